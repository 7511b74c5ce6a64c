"""The estimated transformation g, and the distribution of the response that follows from it.

This package is internal. `transformation` estimates g given the slopes, `smoothing` evaluates the
long sums that this needs, and `box_cox` finds the Box-Cox power that is closest to g.
"""
