"""The power of a test against an alternative."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._support.checks import check_probability, finite_array
from ..covariance.mixture import LocalPower
from ..fitting.fitted import Fitted
from ..storage.registry import StoredFields
from .hypothesis import Hypothesis
from .hypothesis_test import run_test
from .methods import statistic_named
from .run import constraint_of


@dataclass(frozen=True)
class PowerAnalysis(StoredFields, kind="power analysis"):
    """The power of a test against one alternative. ``float()`` of it is the power.

    Attributes
    ----------
    power : float
        The probability of rejecting with `nobs` rows.
    nobs : float
        The number of rows for which `power` holds.
    required_nobs : float
        The fewest rows that reach `target_power`; inf if the alternative is the null.
    target_power : float
        The power aimed at.
    alpha : float
        The test's level.
    """

    power: float
    nobs: float
    required_nobs: float
    target_power: float
    alpha: float

    def __float__(self) -> float:
        return self.power


def analyse_power(
    fitted: Fitted,
    written: Hypothesis,
    effect: Any,
    nobs: float | None,
    target_power: float,
    alpha: float,
    method: str,
) -> PowerAnalysis:
    """Return a test's power with `nobs` rows, and the number of rows that `target_power` needs.

    `written` is the hypothesis Cβ = t as the user gave it, with r restrictions. It is tested at the
    level `alpha` by the statistic that `method` names. The alternative is Cβ − t = `effect`, which
    is one number or (r,). `nobs` defaults to the size of the fitted data, which serve as a pilot.

    With n rows the statistic is distributed as Σⱼ λⱼ (Zⱼ + √n δⱼ)², for r independent standard
    normal Zⱼ (Zhou and Zou, Theorem 2). The power is the probability that this exceeds the critical
    value that it has at δ = 0. The weights λ and the shifts δ are estimated from the pilot. The
    formula holds only for a statistic that is asymptotically a quadratic form in Cβ̂ − t
    (`follows_estimate`), so any other is refused.
    """
    check_probability("alpha", alpha)
    check_probability("target_power", target_power)
    statistic = statistic_named(method)
    if not statistic.follows_estimate:
        raise ValueError(
            f"power() and method={method!r} cannot go together: that test's power depends on the "
            "shape of the effect. Use method='lr', or simulate with nbcreg.simulation."
        )
    if nobs is not None and np.ndim(nobs):
        raise ValueError("nobs must be one number. Call power() once for each sample size.")
    n_rows = float(fitted.problem.nobs if nobs is None else finite_array("nobs", nobs))
    if n_rows <= 0 or target_power <= alpha:
        raise ValueError("nobs must be positive, and target_power above alpha.")
    test = run_test(fitted, written, method)
    gap = finite_array("effect", effect).ravel()
    if test.df != len(written.matrix) or len(gap) not in (1, test.df):
        raise ValueError("effect needs one value for each row of C, and C independent rows.")
    if np.isnan(test.sd).any():
        raise ValueError("The tested coefficients have no variance here, so no power either.")
    # `_comparison` holds the fits with and without the hypothesis. `_hypothesis` is `written` as it
    # was tested, and `_fitted` the model that it was tested in.
    comparison = test._comparison
    # Stated as the right side of a constraint, the effect is converted to the fits' own scale:
    # standardized columns and orthonormal restrictions, before any bias correction.
    alternative = replace(test._hypothesis, target=gap * np.ones(test.df))
    constraint = constraint_of(test._fitted, alternative).on_scale(comparison.problem.bias_factor)
    weights, shifts = comparison.local_distribution(statistic.inverts_covariance, constraint.target)
    curve = LocalPower(weights, shifts, alpha)
    required_nobs = curve.rows_for(target_power)
    return PowerAnalysis(curve.power(n_rows), n_rows, required_nobs, target_power, alpha)
