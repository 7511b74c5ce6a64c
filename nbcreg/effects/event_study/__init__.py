"""Event studies under staggered adoption. Internal."""
