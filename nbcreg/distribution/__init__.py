"""The estimated transformation, and the response's distribution that follows from it. Internal."""
