"""Estimators that do not rest on the model, and the check of an answer against them."""
