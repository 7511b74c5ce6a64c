"""Formulas, frames, hypotheses and saved files, turned into arrays. Internal."""
