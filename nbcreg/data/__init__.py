"""Reading the user's frames and arrays into a checked dataset. Internal."""
