"""Studies of size, power and coverage. Their figures are the same on every run."""
