"""The probability that any of three correlated χ² statistics exceeds its own bound."""

from functools import lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._support.tolerances import ROUNDING, TINY
from .._support.typing import Array

# Sobol points are balanced only in powers of two. More would add digits to a p-value, and time to
# every test.
_N_POINTS = 2048
# Inverting χ² is slow, so the conditioned statistic takes only this many values.
_N_RADII = 64


@lru_cache(16)
def _fixed_points(df: int) -> tuple[Array, Array, Array]:
    """Return quasi-random draws for `union_probability`, the same on every call.

    Given one of the three vectors, the other two are mixtures of two independent vectors of `df`
    standard normals. Only their lengths matter, so each is split into its component along the given
    vector and the rest. The rest enters through its (2, 2) Gram matrix, which is Wishart with df -
    1 degrees of freedom.

    Returns
    -------
    which_radius : ndarray of int, (points,)
        Which of the `_N_RADII` lengths the given vector has.
    along : ndarray of shape (2, points)
        The components along the given vector.
    across : ndarray of shape (2, 2, points)
        Bartlett's triangular factor of that Gram matrix.
    """
    uniforms = qmc.Sobol(6, seed=0).random(_N_POINTS).T
    across = np.zeros((2, 2, _N_POINTS))
    if df > 1:
        across[0, 0] = np.sqrt(special.chdtri(df - 1, uniforms[3]))
        across[1, 0] = special.ndtri(uniforms[4])
    if df > 2:
        across[1, 1] = np.sqrt(special.chdtri(df - 2, uniforms[5]))
    return (uniforms[0] * _N_RADII).astype(np.intp), special.ndtri(uniforms[1:3]), across


def union_probability(tails: Array, correlation: Array, df: int) -> float:
    """Return P(‖Zₖ‖² exceeds its upper `tails[k]` quantile, for some k of three).

    Each Zₖ is a vector of `df` standard normals, and the same entry of the three has the (3, 3)
    `correlation`. The probability is Σₖ tailsₖ · E[1 / N given event k], where N counts the events
    that occur (Owen, Maximov and Chertkov, 2019). Each expectation is a mean over fixed
    quasi-random points. It lies between 1/3 and 1, so the relative error, about 0.3%, does not grow
    in the far tail.
    """
    bounds = special.chdtri(df, np.maximum(tails, TINY))
    which_radius, along, across = _fixed_points(df)
    midpoints = (np.arange(_N_RADII) + 0.5) / _N_RADII
    total = 0.0
    for k in range(3):
        others = [j for j in range(3) if j != k]
        # Draw ‖Zₖ‖ from its tail beyond the bound. By symmetry, Zₖ lies along the first axis.
        radii = np.sqrt(special.chdtri(df, max(tails[k], TINY) * midpoints))[which_radius]
        # Given Zₖ, the other two are `slopes` · Zₖ plus `root` times two independent normal
        # vectors. `along` holds their first entries, and `across` a factor of the rest's Gram
        # matrix.
        slopes = correlation[others, k]
        conditional = correlation[np.ix_(others, others)] - np.outer(slopes, slopes)
        variances, axes = np.linalg.eigh(conditional)
        root = axes * np.sqrt(np.where(variances > ROUNDING, variances, 0))
        squares = (slopes[:, None] * radii + root @ along) ** 2
        if df > 1:
            squares += (np.tensordot(root, across, 1) ** 2).sum(axis=1)
        n_events = 1 + (squares >= bounds[others, None]).sum(axis=0)
        total += tails[k] * np.mean(1 / n_events)
    # A union is at least as likely as its likeliest event.
    return float(np.clip(total, tails.max(), 1))
