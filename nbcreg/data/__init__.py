"""Frames and arrays in, checked arrays out; and hypotheses. Internal."""
