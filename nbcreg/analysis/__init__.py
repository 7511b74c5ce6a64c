"""One verb a file, on a fitted state, in the user's names and units. Internal."""
