"""Predictions, their intervals, and the estimated transformation. Internal."""
