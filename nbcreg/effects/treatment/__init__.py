"""Treatment effects, which do not rely on the model. Internal."""
