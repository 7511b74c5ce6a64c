"""P-values and critical values, with t and F distributions if the degrees of freedom are finite."""

import math
from typing import Any

import numpy as np
from scipy import special

from .._support.typing import Array
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.problem import RowProblem
from .mixture import mixture_isf, mixture_sf

# SciPy's t distribution does not accept inf. At this value it equals the normal to nine digits.
LARGEST_DF = 1e9
# A tail probability below this cannot be inverted.
_LEAST_TAIL = 1e-280


def conventional_df(problem: RowProblem, n_columns: int) -> int:
    """Return the degrees of freedom that statsmodels uses: G - 1 for G clusters, or else n - k."""
    return (problem.covariance.n_clusters or problem.residual_df(n_columns) + 1) - 1


def two_sided(z: Array, df: Any) -> Array:
    """Return the two-sided p-values of t statistics, which are normal where `df` is inf."""
    z = -np.abs(z)
    df = np.asarray(df)
    return 2 * np.where(np.isinf(df), special.ndtr(z), special.stdtr(np.minimum(df, LARGEST_DF), z))


def critical(alpha: float, df: Any) -> Array:
    """Return the two-sided critical values of t statistics, which are normal where `df` is inf."""
    df = np.asarray(df)
    return -np.where(
        np.isinf(df),
        special.ndtri(alpha / 2),
        special.stdtrit(np.minimum(df, LARGEST_DF), alpha / 2),
    )


def f_distribution(count: int, degrees: DegreesOfFreedom) -> tuple[float, float]:
    """Return the denominator degrees of freedom of an F test, and the factor that turns χ² into F.

    For r = `count` restrictions and a variance with ν degrees of freedom, these are ν and 1 / r.
    For Hotelling's T² they are ν - r + 1 and (ν - r + 1) / (ν r).
    """
    denominator = degrees.df - (count - 1) * degrees.hotelling
    return denominator, denominator / (degrees.df * count)


def pvalue(statistic: float, weights: Array, degrees: DegreesOfFreedom) -> float:
    """Return the p-value of a statistic that is asymptotically Σⱼ wⱼ χ²(1), for the `weights` w.

    If the variance has finite degrees of freedom, the statistic is first mapped to the χ²(r) value
    with the same tail probability, for r weights. That is rescaled and referred to an F
    distribution, which is the usual F or Hotelling test if the weights are equal. The result is NaN
    if F has no denominator degrees of freedom.
    """
    tail = mixture_sf(statistic, weights)
    count = len(weights)
    if math.isinf(degrees.df):
        return tail
    # A tail that is too small to invert falls back on a lower bound for the χ² value.
    chi2 = special.chdtri(count, tail) if tail > _LEAST_TAIL else statistic / weights.max()
    denominator, factor = f_distribution(count, degrees)
    return float(special.fdtrc(count, denominator, chi2 * factor)) if denominator > 0 else math.nan


def critical_value(alpha: float, weights: Array, degrees: DegreesOfFreedom) -> float:
    """Return the critical value at level `alpha` of a statistic that tends to Σⱼ wⱼ χ²(1).

    This inverts `pvalue`. If the variance has finite degrees of freedom, the critical value of F is
    rescaled to a χ²(r) value, for the r `weights` w, and then mapped to the weighted sum's quantile
    with the same tail probability. It is NaN if F has no denominator degrees of freedom.
    """
    if math.isinf(degrees.df):
        return mixture_isf(alpha, weights)
    denominator, factor = f_distribution(len(weights), degrees)
    if not denominator > 0:
        return math.nan
    chi2 = special.fdtri(len(weights), denominator, 1 - alpha) / factor
    tail = special.chdtrc(len(weights), chi2)
    # A tail that is too small to invert falls back on an upper bound for the quantile.
    return mixture_isf(tail, weights) if tail > _LEAST_TAIL else float(chi2 * weights.max())


def partial_f_pvalue(unexplained: Any, n_added: Any, residual_df: Any) -> Any:
    """Return the p-value of the F test that q columns add nothing to a linear regression.

    With u for the ratio of the residual sums of squares with and without them, which is 1 less
    their partial R², the statistic is F = (ν / q) (1 − u) / u. Under the null hypothesis u has the
    distribution Beta(ν / 2, q / 2), whose lower tail is the p-value. The arguments broadcast.

    Parameters
    ----------
    unexplained : float or ndarray
        The ratio u. Rounding may have put it outside [0, 1].
    n_added : int or ndarray
        The rank q that the columns add.
    residual_df : float or ndarray
        The residual degrees of freedom ν of the regression that has them.
    """
    return special.betainc(residual_df / 2, n_added / 2, np.clip(unexplained, 0, 1))
