"""The kinds of covariance, the sandwich, null laws, and estimates with their errors. Internal."""
