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
    """Return fixed quasi-random draws for the lengths of three correlated normal vectors.

    Each vector holds `df` standard normals, and one of them, Z, is conditioned to be longer than a
    bound. Given Z, each other one is ρZ + aU + bV, for constants ρ, a and b, and independent
    standard normal vectors U and V. With the first axis along Z, its length depends only on ‖Z‖
    and on two parts of U and V. So the three results are, for each of the Sobol points:

    1. The index (points,) of one of `_N_RADII` equally likely values of ‖Z‖.
    2. The first entries (2, points) of U and V.
    3. Bartlett's factor L (2, 2, points) of the Gram matrix LL' of their other entries, which is
       Wishart: L₁₁² ~ χ²(df − 1), L₂₁ ~ N(0, 1) and L₂₂² ~ χ²(df − 2).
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
