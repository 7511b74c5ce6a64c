"""The options of a fit, its fitted state and its coefficients. Internal."""
