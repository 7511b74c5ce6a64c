"""Linear, spline and learned controls. Internal."""
