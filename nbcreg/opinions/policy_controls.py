"""The controls of a policy, in the form that the other estimators need."""

from dataclasses import dataclass, replace

import numpy as np

from .._support.tolerances import ROUNDING
from .._support.typing import Array
from ..distribution.transformation import Transformation
from ..estimation.absorption import is_nested
from ..estimation.fit import without
from ..estimation.projection import Projection
from ..fitting.fitted import Fitted
from .percentile_rises import PolicyPanel
from .policy import Policy


@dataclass(frozen=True, eq=False)
class PolicyControls:
    """The columns, the offset and the absorbed factors that units and periods do not stand for.

    Attributes
    ----------
    rows : slice or array of int
        The m rows of the policy in which the controls are known.
    columns : list of (m,) arrays
        The standardized columns, followed by any offset.
    factors : list of (m,) arrays
    strata : (n,) array or None
        See `Policy.strata`.
    index : (m,) array
        The controls' part x'β̂ of the latent response.
    g : Transformation or None
        The estimate that goes with `index`. It is None if that is 0.
    inflation : float
        The factor by which estimating the columns' slopes multiplies the variance of the effect in
        least squares. The test on ranks takes it over, where `event_study` would measure it.
    """

    rows: Array | slice
    columns: list[Array]
    factors: list[Array]
    strata: Array | None
    index: Array
    g: Transformation | None
    inflation: float = 1.0

    @classmethod
    def of_factors(cls, fitted: Fitted, policy: Policy) -> "PolicyControls":
        """Return the fit's absorbed factors alone."""
        absorption = fitted.problem.rows.absorption
        strata, others = policy.strata(absorption)
        index = np.zeros(len(fitted.problem.weights))
        if absorption is None or (strata is None and not others):
            return cls(slice(None), [], [], None, index, None)
        factors = [codes for codes in absorption.codes.T if policy.varies_in_both_ways(codes)]
        for factor in others:
            index += fitted.effects[absorption.positions[:, factor]]
        g = fitted.transformation if others else None
        return cls(slice(len(index)), [], factors, strata, index, g)

    @classmethod
    def of_fit(cls, fitted: Fitted, policy: Policy) -> "PolicyControls":
        """Return all controls of a fit that holds the policy, with that fit's slopes."""
        controls = cls.of_factors(fitted, policy)
        problem, fit = fitted.problem, fitted.fit
        columns, index = [], np.zeros(len(problem.weights))
        candidates = without(fit.columns, policy.columns)
        if len(candidates):
            # A column that only tells adopters before and after from the rest is the policy again.
            stages = np.isfinite(policy.first_treated)[policy.units] + 1 * policy.treated
        for column, slope in zip(candidates.tolist(), fit.slopes_of(candidates), strict=True):
            values = fitted.dataset.columns_at(np.array([column]))[:, 0]
            if policy.varies_in_both_ways(values) and not is_nested(stages[: len(values)], values):
                columns.append(
                    (values - problem.design.center[column]) / problem.design.scale[column]
                )
                index += slope * columns[-1]
        if problem.offset is not None and policy.varies_in_both_ways(problem.offset):
            columns.append(problem.offset / problem.offset.std())
            index += problem.offset
        if not columns:
            return controls
        inflation = _variance_inflation(policy, columns)
        return controls.with_columns(
            slice(len(index)), columns, index, fitted.transformation, inflation
        )

    def with_columns(
        self,
        rows: Array | slice,
        columns: list[Array],
        index: Array,
        g: Transformation,
        inflation: float,
    ) -> "PolicyControls":
        """Add columns, with their part of the latent response, in some of the fitted rows."""
        factors = [codes[rows] for codes in self.factors]
        return PolicyControls(
            rows, columns, factors, self.strata, self.index[rows] + index, g, inflation
        )

    def adjusted(self, panel: PolicyPanel) -> PolicyPanel:
        """Return the panel with ĝ(y) - x'β̂ for y, if there are controls."""
        if self.g is None:
            return panel
        panel = panel.of_rows(self.rows)
        return replace(panel, values=self.g.forward(panel.values) - self.index)


def _variance_inflation(policy: Policy, columns: list[Array]) -> float:
    """Return 1 / (1 - R²) of the treatment's regression on the columns, within units and periods.

    One sweep of demeaning is exact in a balanced panel, and near enough in others.
    """
    n = len(columns[0])
    within = np.array([policy.treated[:n], *columns], float)
    for codes in (policy.units[:n], policy.periods[:n]):
        sizes = np.bincount(codes).clip(1)
        for values in within:
            values -= (np.bincount(codes, values) / sizes)[codes]
    treated = within[0]
    residuals = Projection(within[1:].T).residuals(treated)
    return float(1 / max(residuals @ residuals / (treated @ treated), ROUNDING))
