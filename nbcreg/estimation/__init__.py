"""Likelihoods, links, penalties, the path and its criteria, on arrays. Internal."""
