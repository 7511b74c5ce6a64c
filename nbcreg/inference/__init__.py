"""Covariances, tests, the transformation and effects, on arrays. Internal."""
