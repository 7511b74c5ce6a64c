"""Tests of linear hypotheses, one at a time or many at once. Internal."""
