"""Exact limits for an effect on a binary response that has few events."""

from typing import NamedTuple

import numpy as np

from ..._support.tolerances import ROUNDING
from ..._support.typing import Array
from ...covariance.few_rows import kish_rows
from ...estimation.problem import RowProblem
from ..arm_limits import Proportion
from ..estimate import Estimate, with_covariance
from ..inverted_tests import ArmComparison

# The normal approximation needs this many expected events, and as many rows without one, on each
# side of the comparison. It also needs this many observed ones.
_LEAST_EXPECTED = 15
_LEAST_OBSERVED = 10


class _Side(NamedTuple):
    """The rows whose weights have one sign: their event rate, number and total weight."""

    rate: float
    n_rows: float
    weight: float


def rare_event_test(
    problem: RowProblem, response: Array, effect: Estimate, baseline: Estimate, relative: bool
) -> ArmComparison | None:
    """Return exact limits for an effect, or None unless the response is binary with few events.

    The `effect` is Σ wᵢyᵢ, for the (n,) `response` y. The rows with positive and with negative
    weights are the two sides of a comparison of proportions: in an experiment, the two arms. Events
    are few if a side has too few of either outcome, observed or expected at the pooled rate, for
    the normal approximation.

    Each side's rate gets Clopper and Pearson's limits on Kish's effective number of rows (Korn and
    Graubard, 1998). Under clusters or lags that number is divided by the design effect, which is
    the effect's estimated variance over its binomial one, and at least 1. The limits are placed
    around the untreated mean `baseline` and around `baseline` + `effect`. The result combines them
    into limits for the effect, or if `relative` for its ratio to the baseline.
    """
    lowest, highest = response.min(), response.max()
    is_event = response == highest
    if not (is_event | (response == lowest)).all():
        return None
    sides = []
    for sign in (1, -1):
        weights = np.maximum(sign * effect.weights, 0)
        if weights.max() <= ROUNDING * np.abs(effect.weights).max():
            return None  # All weights have one sign, so there are not two sides to compare.
        rate = float(np.clip(np.average(is_event, weights=weights), 0, 1))
        sides.append(
            _Side(rate, n_rows=kish_rows(weights, problem.rows.counts), weight=weights.sum())
        )
    pooled_rate = np.average([s.rate for s in sides], weights=[s.n_rows for s in sides])
    expected = min(side.n_rows for side in sides) * min(pooled_rate, 1 - pooled_rate)
    observed = min(side.n_rows * min(side.rate, 1 - side.rate) for side in sides)
    if expected >= _LEAST_EXPECTED and observed >= _LEAST_OBSERVED:
        return None

    usual = with_covariance(problem, [effect])
    # A side adds ±step · weight · rate to the effect, since y need not be coded as 0 and 1.
    step = highest - lowest
    design_effect = 1.0
    if not problem.covariance.independent_rows:
        binomial = sum((step * s.weight) ** 2 * s.rate * (1 - s.rate) / s.n_rows for s in sides)
        design_effect = max(usual.covariance.item() / binomial, 1.0) if binomial else 1.0
    values = baseline.value + effect.value, baseline.value
    treated, control = (
        Proportion(
            value, side.rate, n_rows=side.n_rows / design_effect, scale=float(step * side.weight)
        )
        for value, side in zip(values, sides, strict=True)
    )
    return ArmComparison(treated, control, relative, df=float(usual.df[0]))
