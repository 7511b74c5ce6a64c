"""Adjustments of many p-values for their number."""

import numpy as np
from scipy import special
from statsmodels.stats.multitest import multipletests

from .._support.tolerances import ROUNDING
from .._support.typing import Array

# An adjusted p-value of 0.05 then has a Monte Carlo error of 0.002.
_DRAWS = 10_000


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
    order, errors = np.argsort(pvalues), np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh((covariance / np.outer(errors, errors))[np.ix_(order, order)])
    root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > ROUNDING / 10]
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    observed, generator = -special.ndtri(pvalues[order] / 2), np.random.default_rng(seed)
    beyond, largest = np.zeros(len(order)), []
    for _ in range(10):
        draws = np.abs(generator.standard_normal((_DRAWS // 10, root.shape[1])) @ root.T)
        of_the_rest = np.maximum.accumulate(draws[:, ::-1], axis=1)[:, ::-1]
        beyond += (of_the_rest >= observed).sum(axis=0)
        largest.append(of_the_rest[:, 0])
    # These bounds always hold, and reach below the draws' resolution.
    holm = pvalues[order] * np.arange(len(order), 0, -1)
    steps = np.clip((beyond + 1) / (_DRAWS + 1), pvalues[order], holm)
    level = 2 * special.ndtr(-np.quantile(largest, 1 - alpha))
    adjusted = np.maximum.accumulate(steps)[np.argsort(order)]
    return adjusted, float(np.clip(level, alpha / len(order), alpha))
