"""The power of a test against an alternative."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._support.checks import check_probability, finite_array
from ..covariance.mixture import LocalPower
from ..fitting.fitted import Fitted
from .hypothesis import Hypothesis
from .run import constraint_of, run_test


@dataclass(frozen=True)
class PowerAnalysis:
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
    check_probability("alpha", alpha)
    check_probability("target_power", target_power)
    rows = float(fitted.problem.nobs if nobs is None else finite_array("nobs", nobs))
    if rows <= 0 or target_power <= alpha:
        raise ValueError("nobs must be positive, and target_power above alpha.")
    test, gap = run_test(fitted, written, method), finite_array("effect", effect).ravel()
    if test.df != len(written.matrix) or len(gap) not in (1, test.df):
        raise ValueError("effect needs one value for each row of C, and C independent rows.")
    if np.isnan(test.sd).any():
        raise ValueError("The tested coefficients have no variance here, so no power either.")
    shifted = replace(test._hypothesis, target=gap * np.ones(test.df))
    law = LocalPower(
        *test._comparison.local_law(
            method,
            constraint_of(test._fitted, shifted)
            .on_scale(test._comparison.problem.bias_factor)
            .target,
        ),
        alpha,
    )
    return PowerAnalysis(law.power(rows), rows, law.rows_for(target_power), target_power, alpha)
