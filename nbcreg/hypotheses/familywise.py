"""Adjustments of p-values for multiple testing."""

import numpy as np
from scipy import special
from statsmodels.stats.multitest import multipletests

from .._support.typing import Array
from ..covariance.estimates import DRAWS, absolute_draws, level_of_largest


def adjust_pvalues(pvalues: Array, method: str | None, alpha: float) -> Array:
    """Return the (m,) p-values adjusted for multiple testing. NaNs stay, and do not count as tests.

    `method` is one of statsmodels' `multipletests`, or None for no adjustment. The level `alpha` is
    passed on, since the two-stage false discovery rate methods depend on it.
    """
    adjusted = pvalues.copy()
    # These are the positions in increasing order of p-value. NaNs sort last, and are cut off.
    known = np.argsort(pvalues)[: (~np.isnan(pvalues)).sum()]
    if method == "holm":
        # Holm's method multiplies the jth smallest of m by m − j + 1, and takes running maxima.
        # statsmodels' version runs the garbage collector, which is slower than a hundred tests.
        steps = pvalues[known] * np.arange(len(known), 0, -1)
        adjusted[known] = np.minimum(np.maximum.accumulate(steps), 1)
    elif method is not None and len(known) > 1:
        with np.errstate(divide="ignore"):
            adjusted[known] = multipletests(pvalues[known], alpha, method)[1]
    return adjusted


def romano_wolf(pvalues: Array, covariance: Array, alpha: float, seed: int) -> tuple[Array, float]:
    """Return Romano and Wolf's (2005) step-down p-values, and the simultaneous intervals' level.

    `pvalues` (m,) are two-sided, and `covariance` (m, m) is that of the estimates. With the
    hypotheses ordered from most to least significant, step j estimates P(max of |Zₗ| over l >= j
    exceeds the observed |zⱼ|). The adjusted p-values are the running maxima of these. Z is drawn
    from the normal distribution with the correlations of `covariance`, which is equivalent to a
    bootstrap of the influence functions with normal multipliers. The level is the one at which m
    separate intervals cover jointly with probability 1 − `alpha`.
    """
    order = np.argsort(pvalues)
    observed = -special.ndtri(pvalues[order] / 2)
    exceedances = np.zeros(len(order))
    largest = []
    for draws in absolute_draws(covariance[np.ix_(order, order)], seed):
        running_maxima = np.maximum.accumulate(draws[:, ::-1], axis=1)[:, ::-1]
        exceedances += (running_maxima >= observed).sum(axis=0)
        largest.append(running_maxima[:, 0])
    # The raw and Holm's p-values always bound a step's, even where it is too small to simulate.
    holm = pvalues[order] * np.arange(len(order), 0, -1)
    steps = np.clip((exceedances + 1) / (DRAWS + 1), pvalues[order], holm)
    adjusted = np.maximum.accumulate(steps)[np.argsort(order)]
    return adjusted, level_of_largest(largest, alpha, len(order))
