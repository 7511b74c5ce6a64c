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
    """Check marginal effects against other regressions on the fit's own columns."""

    def __init__(self, rows: FittedRows, response: Array) -> None:
        """Prepare to check a model's average marginal effects against simpler regressions.

        `rows` is the fitted model g(y) = x'β + ε with each row's predicted distribution, and
        `response` (n,) is y. `_design` has the model's columns and row weights, which the other
        regressions use too. `_regressions` caches, by estimand, the slopes and weighted residuals
        from regressing the model's residuals on those columns. `_examined` collects each effect's
        other estimates for `warnings`.
        """
        self._rows = rows
        self._response = response
        self._design = rows.problem.design
        self._regressions: dict[Functional, tuple[Array, Array] | None] = {}
        self._examined: list[_Examined] = []

    def examine(self, label: str, margin: Margin, is_binary: bool, position: int | None) -> None:
        """Estimate a marginal effect by other regressions, and store the results for `warnings`.

        - An effect on the logarithm of the mean is compared with Poisson regression.
        - For an estimand E[h(y) | x], the residuals h(y) − Ê[h(y) | x] are regressed on the
          columns. That adds nothing to the effect if the model is right. Least squares on y would
          not serve, since its slope is not the average effect even then.
        - With crossed fixed effects, such as units and years, it matters whether they add up in y
          or in g(y), and the residuals may not show that. So the effect of a 0/1 variable
          (`is_binary`) on the mean is also compared with least squares on y.

        `position` is the effect's row in the reported table, or None if that holds only subgroups.
        Nothing is checked if the variable changes no column, or if the response is censored.
        """
        if not margin.change.matters or not self._rows.g.cells.are_exact:
            return
        functional = margin.functional
        others = []
        if functional == Logarithm(Mean()) and self._poisson is not None:
            # The Poisson regression may have the offset as a last column, which is held fixed.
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
        """Return a warning if other regressions contradict the model's marginal effects, or [].

        `estimates` is the model's table of effects. Each effect that was `_examined` has its
        `position` there, or else a stored `value`, which counts as known, as does one without a
        standard error. Each of its `others` is a triple: a description of another regression
        (`opinion`), that regression's estimate, and its standard error.

        A `Check` pairs the model's answer with those opinions. `disagreement_warnings` divides each
        gap between them by `gap_error`, and refers it to t(G − 1) for G clusters, or else to the
        normal. An opinion contradicts the model if the gap is significant at 2.5%, after
        Bonferroni's correction for the number of effects, and exceeds a tenth of the model's
        effect.
        """
        df = (self._rows.problem.covariance.n_clusters or math.inf) - 1
        errors = np.nan_to_num(estimates.standard_errors)
        checks = []
        for label, position, value, others in self._examined:
            own_error = 0.0
            if position is not None:
                value, own_error = estimates.values[position], errors[position]
            # The regression of the model's residuals (`_CORRECTED`) estimates the gap itself. The
            # others estimate the effect, and are positively correlated with the model, so the
            # larger of the two standard errors stands in for the unknown one of their gap.
            opinions = [
                replace(opinion, value=value + other, gap_error=error, gap_df=df)
                if opinion is _CORRECTED
                else replace(opinion, value=other, gap_error=max(error, own_error), gap_df=df)
                for opinion, other, error in others
            ]
            checks.append(
                Check(label, Answer("the model", assumption=_ONLY_SHIFTS, value=value), opinions)
            )
        return disagreement_warnings(checks)

    def _mean_change(self, margin: Margin) -> Array:
        """Return the mean change m (k,) in the k standardized columns behind a marginal effect.

        A linear regression on those columns with slopes b has the average marginal effect m'b.

        `margin.change` says how the variable moves the columns at its `positions`. For a continuous
        variable, `step` has their derivatives in each row and `start` is None. For a discrete
        change, `step` and `start` have the columns after and before it, each less the observed
        values. m is the mean of `step` − `start` under the row weights, which sum to 1. It is
        multiplied by the fitted rows' `share` of all that are averaged over, since groups dropped
        for a constant outcome have no effect.
        """
        fit, weights, change = self._rows.fit, self._rows.problem.weights, margin.change
        # The entries for the error scale and the offset (position -1) are cut off at the end.
        mean_change = np.zeros(len(fit.parameters) + 1)
        mean_change[change.positions] = change.weighted_sum(weights, change.step)
        if change.start is not None:
            mean_change[change.positions] -= change.weighted_sum(weights, change.start)
        return mean_change[: len(fit.columns)] * self._rows.share(margin)

    def _effect_in(self, regression: tuple[Array, Array], margin: Margin) -> tuple[float, float]:
        """Return a linear regression's average marginal effect m'b, with its standard error.

        `regression` holds the slopes b (k,) and the weighted residuals wᵢeᵢ (n,). The vector m is
        the mean change in the standardized columns X that the effect is for. Row i has the
        influence wᵢeᵢ xᵢ'(X'WX)⁻¹m.
        """
        slopes, weighted_residuals = regression
        change = self._mean_change(margin)
        loadings = self._design.standard.combine(
            self._rows.fit.columns, self._inverse_gram @ change
        )
        return float(change @ slopes), self._standard_error(loadings * weighted_residuals)

    def _standard_error(self, influence: Array) -> float:
        """Return the sandwich standard error of an estimate whose error is Σᵢ `influence`ᵢ, (n,).

        The variance follows the fit's clusters or lags, and is multiplied by n / (n - k - 1) for
        its k coefficients, as in HC1.
        """
        problem = self._rows.problem
        factor = 1 / problem.residual_share(len(self._rows.fit.columns))
        # A variance with two-way clusters can be negative.
        return math.sqrt(abs(ErrorOfScores(problem, influence[None], factor).covariance.item()))

    @cached_property
    def _poisson(self) -> poisson.PoissonFit | None:
        """The Poisson regression of y on the fit's columns and absorbed effects, or None.

        It is a second opinion on the model's effects on log E[y | x], such as elasticities, since
        it is consistent whenever that logarithm is linear in the columns. It has their slopes and
        each row's influence on them.

        An offset that varies is one more column with a free slope, since it is on the scale of g
        and not of log E[y]. The model's fitted means are the starting values. The result is None if
        it does not converge, if y can be negative, or if y has only two distinct values (`cells`):
        a probability is bounded, so its logarithm is known not to be linear.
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
        """Regress the model's residuals on its columns, to find effects that the model misses.

        The estimand `functional` is E[h(y) | x], where h(y) is y or an indicator, and the residuals
        are h(y) − Ê[h(y) | x]. If the model is right, their slopes are 0 up to noise. The result,
        which is cached, holds the least-squares slopes (k,) and that regression's residuals times
        the row weights (n,). It is None for an estimand that has no such h, such as a quantile.
        """
        if functional not in self._regressions:
            rows, observed = self._rows, functional.observed(self._response)
            if observed is None:
                return None
            # `observed` is h(y). Its prediction follows from ĝ, x'β and the error's scale.
            residuals = observed - functional.value(rows.g, rows.index, rows.scale)
            self._regressions[functional] = self._regress(residuals)
        return self._regressions[functional]

    @cached_property
    def _of_response(self) -> tuple[Array, Array]:
        """The least-squares slopes (k,) and weighted residuals (n,) of y on the fit's columns."""
        return self._regress(self._response.astype(float))

    @cached_property
    def _inverse_gram(self) -> Array:
        """(X'WX)⁻¹ for the fit's k standardized columns X and the row weights W, (k, k)."""
        return guarded_inverse(self._design.correlations(self._rows.fit.columns))

    def _regress(self, residuals: Array) -> tuple[Array, Array]:
        """Fit least squares on the model's own columns, as a check on its marginal effects.

        The (n,) array `residuals` is the dependent variable r, which is y or the model's residuals.
        It is regressed on an intercept, any absorbed effects and the fit's k standardized columns
        X, under row weights w that sum to 1. The result is the slopes b (k,) and the products wᵢeᵢ
        (n,), from which standard errors are computed. The new residuals e overwrite the argument.

        X is already centred and free of the absorbed effects, so b = (X'WX)⁻¹X'Wr, and e is r − Xb
        less its mean and its absorbed effects. `products` gives X'v and `combine` gives Xb, without
        a dense copy of X.
        """
        design = self._design
        columns = self._rows.fit.columns
        slopes = self._inverse_gram @ design.standard.products(columns, design.weights * residuals)
        residuals -= design.standard.combine(columns, slopes) + design.weights @ residuals
        if (absorption := design.absorption) is not None:
            residuals -= absorption.by_row(absorption.effects_of(residuals, design.weights))
        return slopes, design.weights * residuals
