"""Reference laws with finite degrees of freedom: t and F in place of the normal and chi-squared."""

import math
from typing import Any

import numpy as np
from scipy import special

from .._support.typing import Array
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.information import Information
from ..estimation.problem import Problem
from .few_rows import row_degrees_of_freedom
from .mixture import mixture_isf, mixture_sf

# SciPy's t law takes no inf, and is the normal's to nine digits here.
LARGEST_DF = 1e9
# A tail probability below this cannot be inverted.
_LEAST_TAIL = 1e-280


def conventional_df(problem: Problem, n_columns: int) -> int:
    """statsmodels' choice: the clusters less one, or else the residual degrees of freedom."""
    return (problem.covariance.n_clusters or problem.residual_df(n_columns) + 1) - 1


def degrees_of_freedom(
    problem: Problem, information: Information, directions: Array, n_columns: int
) -> list[DegreesOfFreedom]:
    """Return the covariance's own, or under `use_t` the conventional ones where it has none."""
    if problem.covariance.n_clusters is None:
        found = row_degrees_of_freedom(problem, information, directions, n_columns)
    else:
        found = problem.covariance.degrees_of_freedom(information, directions)
    if not problem.options.use_t:
        return found
    df = conventional_df(problem, n_columns)
    return [own._replace(df=df, hotelling=False) if math.isinf(own.df) else own for own in found]


def two_sided(z: Array, df: Any) -> Array:
    z, df = -np.abs(z), np.asarray(df)
    return 2 * np.where(np.isinf(df), special.ndtr(z), special.stdtr(np.minimum(df, LARGEST_DF), z))


def critical(alpha: float, df: Any) -> Array:
    df = np.asarray(df)
    return -np.where(
        np.isinf(df),
        special.ndtri(alpha / 2),
        special.stdtrit(np.minimum(df, LARGEST_DF), alpha / 2),
    )


def f_distribution(count: int, degrees: DegreesOfFreedom) -> tuple[float, float]:
    """Return the denominator's degrees of freedom, and what turns chi-squared into F."""
    denominator = degrees.df - (count - 1) * degrees.hotelling
    return denominator, denominator / (degrees.df * count)


def pvalue(statistic: float, weights: Array, degrees: DegreesOfFreedom) -> float:
    """A mixture is first turned into the chi-squared that is as far in its tail."""
    tail, count = mixture_sf(statistic, weights), len(weights)
    if math.isinf(degrees.df):
        return tail
    chi2 = special.chdtri(count, tail) if tail > _LEAST_TAIL else statistic / weights.max()
    denominator, factor = f_distribution(count, degrees)
    return float(special.fdtrc(count, denominator, chi2 * factor)) if denominator > 0 else math.nan


def critical_value(alpha: float, weights: Array, degrees: DegreesOfFreedom) -> float:
    if math.isinf(degrees.df):
        return mixture_isf(alpha, weights)
    denominator, factor = f_distribution(len(weights), degrees)
    if not denominator > 0:
        return math.nan
    chi2 = special.fdtri(len(weights), denominator, 1 - alpha) / factor
    tail = special.chdtrc(len(weights), chi2)
    return mixture_isf(tail, weights) if tail > _LEAST_TAIL else float(chi2 * weights.max())
