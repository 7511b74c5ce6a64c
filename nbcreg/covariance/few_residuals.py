"""The rule for fits that have few residual degrees of freedom.

With n rows and k slopes, a fit estimates the error's scale from ν = n − k − 1 residuals, and
understates its square by the factor ν / n. Where ν is small, the variance is divided by that
factor and the reference is t with ν degrees of freedom. For least squares that is the exact t test.
The cutpoints do not count toward k: together they play the part of the intercept and the scale.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from ..estimation.dependence import DegreesOfFreedom
from ..estimation.problem import Problem

# With this many residuals and four slopes, a 5% test without the rule rejects about 7%.
_FEW_RESIDUALS = 50


@lru_cache(64)
def far_tail_limit(n_columns: int) -> float:
    """Return the degrees of freedom below which t is needed to test this many columns at once.

    Bonferroni's correction reads the tail at z = Φ⁻¹(1 - 0.025 / p) for p columns. There the
    tail of t with ν degrees of freedom is about exp(z⁴ / 4ν) times the normal's. The limit
    ν = z⁴ / 2 keeps that factor below 1.65.
    """
    return float(special.ndtri(0.025 / max(n_columns, 1)) ** 4 / 2)


def n_residuals(problem: Problem, n_columns: Any) -> Any:
    """Return the residual degrees of freedom n - k - 1, for k = `n_columns` slopes.

    Absorbed effects and the error scale's coefficients count toward k too. The result is at least
    1, and is an array if `n_columns` is.
    """
    return np.round(problem.residual_share(n_columns) * problem.nobs)


def understates_scale(problem: Problem, n_columns: Any) -> Any:
    """Return whether a fit of `n_columns` slopes estimates the error's scale from few residuals.

    With ν residual degrees of freedom, the squared scale is too small by the factor ν / n. A binary
    response has no scale to estimate, and `procedure="published"` makes no correction.
    """
    if problem.options.is_published or not problem.likelihood.estimates_scale:
        return False
    return n_residuals(problem, n_columns) < _FEW_RESIDUALS


def pooled_degrees(problem: Problem, n_columns: int) -> DegreesOfFreedom:
    """Return the degrees of freedom for t and F tests of an estimate that rests on all n rows.

    A fit of k = `n_columns` slopes leaves ν = n - k - 1, less any absorbed effects. They are used
    in two cases. One is that the error's scale is estimated from fewer than 50 residuals
    (`understates_scale`). The other is that t(ν) has a markedly heavier tail than the normal at
    Bonferroni's critical value for testing all usable columns (ν < `far_tail_limit`).

    Otherwise the result is the default of inf, which gives normal and χ² tests. That is always so
    under `procedure="published"`, which makes no small-sample correction. Only one scale is
    estimated, so joint tests use F and not Hotelling's T².
    """
    df = float(n_residuals(problem, n_columns))
    matters_for_many_tests = df < far_tail_limit(problem.design.n_usable)
    if understates_scale(problem, n_columns) or (
        matters_for_many_tests and not problem.options.is_published
    ):
        return DegreesOfFreedom(df, hotelling=False)
    return DegreesOfFreedom()
