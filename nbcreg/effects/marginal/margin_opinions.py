"""Second opinions on marginal effects: least squares, and Poisson regression for an elasticity."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._support.typing import Array
from ..._support.warnings import NbcregWarning
from ...covariance.estimates import Estimates
from ...covariance.sampling_error import ErrorOfScores
from ...estimation.fit import guarded_inverse
from ...opinions import poisson
from ...opinions.second_opinion import Answer, Check, Opinion, disagreement_warnings
from ..estimands import Functional, Logarithm, Mean
from .averages import FittedRows, Margin

_ONLY_SHIFTS = "each variable only shifts g(y)"
_CORRECTED = Opinion(
    "least squares on its residuals",
    "what the model misses is about linear in the columns",
    math.nan,
    depends_on="the model, which its residuals contradict",
    advice="Use treatment_effect(), which holds when the model does not.",
)
_LINEAR = Opinion(
    "least squares",
    "the absorbed effects add up in the response itself, and not in the fitted g(y)",
    math.nan,
    depends_on="the response's scale",
    advice="treatment_effect() gives that estimate with its interval.",
)
_LOG_LINEAR = Opinion(
    "Poisson regression",
    "the logarithm of the mean is linear in the columns, whatever the rest of the distribution",
    math.nan,
    depends_on="the model of the mean",
    advice=f"Report both. {poisson.ADVICE}",
)


class _Estimated(NamedTuple):
    """Another estimator's value and standard error for one margin."""

    opinion: Opinion
    value: float
    standard_error: float


class _Examined(NamedTuple):
    """A margin's label, its place in the table or else its value, and the opinions on it."""

    label: str
    position: int | None
    value: float
    others: list[_Estimated]


class MarginOpinions:
    """Make each margin's change of the columns in other regressions, on the fit's own columns.

    - If the model is right, the residuals h(y) − Ê[h(y) | x] are unrelated to the columns, so their
      regression adds nothing to an effect. Least squares on y itself would not serve here, since
      its slope is not the average effect even if the model is right.
    - Under crossed absorbed effects both models can fit the means of a 0/1 variable, so that the
      residuals show nothing. That effect is compared with least squares on y too.
    - An effect on the logarithm of the mean is compared with Poisson regression.
    """

    def __init__(self, rows: FittedRows, response: Array) -> None:
        self._rows = rows
        self._response = response
        self._design = rows.problem.design
        self._regressions: dict[Functional, tuple[Array, Array] | None] = {}
        self._examined: list[_Examined] = []

    def examine(self, label: str, margin: Margin, is_binary: bool, position: int | None) -> None:
        """Get the opinions on a margin over all rows, which has this `position` in the table.

        The position is None if the table holds only the margins of subgroups.
        """
        if not margin.change.matters or not self._rows.g.cells.are_exact:
            return
        functional = margin.functional
        others = []
        if functional == Logarithm(Mean()) and self._poisson is not None:
            change = np.append(self._mean_change(margin), 0)[: len(self._poisson.slopes)]
            error = self._standard_error(self._poisson.influence(change))
            others.append(_Estimated(_LOG_LINEAR, change @ self._poisson.slopes, error))
        if (regression := self._of_residuals(functional)) is not None:
            others.append(_Estimated(_CORRECTED, *self._effect_in(regression, margin)))
        absorption = self._design.absorption
        if is_binary and functional == Mean() and absorption and not absorption.is_one_way:
            others.append(_Estimated(_LINEAR, *self._effect_in(self._of_response, margin)))
        if others:
            value = self._rows.average(margin) if position is None else math.nan
            self._examined.append(_Examined(label, position, value, others))

    def warnings(self, estimates: Estimates) -> list[NbcregWarning]:
        """Warn of the examined effects that an opinion contradicts, given the table's own."""
        df = (self._rows.problem.covariance.n_clusters or math.inf) - 1
        errors = np.nan_to_num(estimates.standard_errors)
        checks = []
        for label, position, value, others in self._examined:
            own_error = 0.0
            if position is not None:
                value, own_error = estimates.values[position], errors[position]
            # A correction is itself the gap. Two estimates of one effect are positively
            # correlated, so the larger of their standard errors serves as that of their gap.
            opinions = [
                replace(opinion, value=value + other, gap_error=error, gap_df=df)
                if opinion is _CORRECTED
                else replace(opinion, value=other, gap_error=max(error, own_error), gap_df=df)
                for opinion, other, error in others
            ]
            checks.append(Check(label, Answer("the model", _ONLY_SHIFTS, value), opinions))
        return disagreement_warnings(checks)

    def _mean_change(self, margin: Margin) -> Array:
        """Return the margin's mean change m in the fit's standardized columns, over all rows."""
        fit, weights, change = self._rows.fit, self._rows.problem.weights, margin.change
        mean_change = np.zeros(len(fit.parameters) + 1)
        mean_change[change.positions] = change.weighted_sum(weights, change.step)
        if change.start is not None:
            mean_change[change.positions] -= change.weighted_sum(weights, change.start)
        return mean_change[: len(fit.columns)] * self._rows.share(margin)

    def _effect_in(self, regression: tuple[Array, Array], margin: Margin) -> tuple[float, float]:
        """Return m'b for a linear regression's slopes b, with its standard error.

        Here m is the margin's `_mean_change`. With the standardized columns X, the weights W and
        the residuals e, row i has the influence wᵢeᵢ xᵢ'(X'WX)⁻¹m.
        """
        slopes, weighted_residuals = regression
        change = self._mean_change(margin)
        loadings = self._design.standard.combine(
            self._rows.fit.columns, self._inverse_gram @ change
        )
        return float(change @ slopes), self._standard_error(loadings * weighted_residuals)

    def _standard_error(self, influence: Array) -> float:
        """Return the robust standard error of Σ influence, corrected for the fit's columns."""
        problem = self._rows.problem
        factor = 1 / problem.residual_share(len(self._rows.fit.columns))
        return math.sqrt(abs(ErrorOfScores(problem, influence[None], factor).covariance.item()))

    @cached_property
    def _poisson(self) -> poisson.PoissonFit | None:
        """The regression on the fit's columns and any offset, or None if it does not apply.

        A probability is bounded, so its logarithm is known not to be linear.
        """
        if self._response.min() < 0 or len(self._rows.g.cells) == 2:
            return None
        problem = self._rows.problem
        x = self._design.standardized(self._rows.fit.columns)
        if problem.offset is not None and np.ptp(problem.offset):
            x = np.column_stack([x, problem.offset / problem.offset.std()])
        rows = self._rows
        start = Mean().value(rows.g, rows.index, rows.scale)
        return poisson.fit_poisson(
            self._response, x, problem.weights, self._design.absorption, start
        )

    def _of_residuals(self, functional: Functional) -> tuple[Array, Array] | None:
        """Regress an estimand's residuals on the columns. A quantile has none, so gives None."""
        if functional not in self._regressions:
            rows, observed = self._rows, functional.observed(self._response)
            self._regressions[functional] = None
            if observed is not None:
                residuals = observed - functional.value(rows.g, rows.index, rows.scale)
                self._regressions[functional] = self._regress(residuals)
        return self._regressions[functional]

    @cached_property
    def _of_response(self) -> tuple[Array, Array]:
        return self._regress(self._response.astype(float))

    @cached_property
    def _inverse_gram(self) -> Array:
        return guarded_inverse(self._design.correlations(self._rows.fit.columns))

    def _regress(self, residuals: Array) -> tuple[Array, Array]:
        """Return the slopes of an (n,) array, which is overwritten, and its weighted residuals.

        Unlike a `Projection`, this makes no dense copy of the columns, whose Gram matrix is known.
        """
        design = self._design
        columns = self._rows.fit.columns
        slopes = self._inverse_gram @ design.standard.products(columns, design.weights * residuals)
        residuals -= design.standard.combine(columns, slopes) + design.weights @ residuals
        if (absorption := design.absorption) is not None:
            residuals -= absorption.by_row(absorption.effects_of(residuals, design.weights))
        return slopes, design.weights * residuals
