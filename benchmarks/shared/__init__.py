"""What the studies share: designs, data, peers, and the means to simulate, time and report."""
