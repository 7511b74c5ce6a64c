"""Checks and plots of a fitted model. Internal."""
