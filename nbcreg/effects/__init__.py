"""Effects in the response's units, on arrays. Internal."""
