"""Average marginal effects, which rely on the model. Internal."""
