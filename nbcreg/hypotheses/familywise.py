"""Adjustments of many p-values for their number."""

import numpy as np
from scipy import special
from statsmodels.stats.multitest import multipletests

from .._support.typing import Array
from ..covariance.estimates import DRAWS, absolute_draws, level_of_largest


def adjust_pvalues(pvalues: Array, method: str | None, alpha: float) -> Array:
    """Adjust the p-values that exist."""
    adjusted, known = pvalues.copy(), np.argsort(pvalues)[: (~np.isnan(pvalues)).sum()]
    if method == "holm":
        # statsmodels collects garbage in this one, which takes longer than a hundred tests.
        steps = pvalues[known] * np.arange(len(known), 0, -1)
        adjusted[known] = np.minimum(np.maximum.accumulate(steps), 1)
    elif method is not None and len(known) > 1:
        with np.errstate(divide="ignore"):
            adjusted[known] = multipletests(pvalues[known], alpha, method)[1]
    return adjusted


def romano_wolf(pvalues: Array, covariance: Array, alpha: float, seed: int) -> tuple[Array, float]:
    """Return Romano and Wolf's (2005) step-down p-values, and each simultaneous interval's level.

    Influence functions times normal multipliers are normal with `covariance`, so that is drawn.
    """
    order = np.argsort(pvalues)
    observed, beyond, largest = -special.ndtri(pvalues[order] / 2), np.zeros(len(order)), []
    for draws in absolute_draws(covariance[np.ix_(order, order)], seed):
        of_the_rest = np.maximum.accumulate(draws[:, ::-1], axis=1)[:, ::-1]
        beyond += (of_the_rest >= observed).sum(axis=0)
        largest.append(of_the_rest[:, 0])
    # These bounds always hold, and reach below the draws' resolution.
    holm = pvalues[order] * np.arange(len(order), 0, -1)
    steps = np.clip((beyond + 1) / (DRAWS + 1), pvalues[order], holm)
    adjusted = np.maximum.accumulate(steps)[np.argsort(order)]
    return adjusted, level_of_largest(largest, alpha, len(order))
