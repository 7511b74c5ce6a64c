"""Tests of hypotheses, on arrays. Internal."""
