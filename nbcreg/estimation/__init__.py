"""Thresholds, penalties, the path of fits and its criteria, on arrays. Internal."""
