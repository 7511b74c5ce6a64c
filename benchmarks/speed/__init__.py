"""Studies of time and memory. Run them on a machine that has nothing else to do."""
