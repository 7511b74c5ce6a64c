"""Whether the residuals hold an effect that the model's own marginal effect lacks."""

from functools import cached_property

import numpy as np

from ..._support.tolerances import TINY
from ..._support.typing import Array
from ...estimation.fit import guarded_inverse
from ..estimands import Functional
from .averages import FittedRows, Margin


class ResidualCheck:
    """Regress the residuals on the fit's columns, and make the same change in that regression."""

    def __init__(self, rows: FittedRows, response: Array) -> None:
        self._rows, self._response, self._design = rows, response, rows.problem.design
        self._regressions: dict[Functional, tuple[Array, Array] | None] = {}

    @cached_property
    def _inverse(self) -> Array:
        return guarded_inverse(self._design.correlations(self._rows.fit.columns))

    def _regression(self, functional: Functional) -> tuple[Array, Array] | None:
        rows, design, columns = self._rows, self._design, self._rows.fit.columns
        if (observed := functional.observed(self._response)) is None:
            return None
        residuals = observed - functional.value(rows.g, rows.index, rows.scale)
        slopes = self._inverse @ design.standard.products(columns, design.weights * residuals)
        residuals -= design.standard.combine(columns, slopes) + design.weights @ residuals
        if (absorption := design.absorption) is not None:
            residuals -= absorption.by_row(absorption.effects_of(residuals, design.weights))
        return slopes, design.weights * residuals

    def correction(self, margin: Margin) -> tuple[float, float]:
        """Return what the effect lacks, and its standard error; or 0 and inf, if unchecked."""
        if margin.functional not in self._regressions:
            self._regressions[margin.functional] = self._regression(margin.functional)
        if (regression := self._regressions[margin.functional]) is None:
            return 0.0, np.inf
        change, fit, problem = margin.change, self._rows.fit, self._rows.problem
        moves = np.zeros(len(fit.parameters) + 1)
        moves[change.positions] = change.weighted_sum(problem.weights, change.step)
        if change.start is not None:
            moves[change.positions] -= change.weighted_sum(problem.weights, change.start)
        moves = moves[: len(fit.columns)] * self._rows.moving_share
        scores = self._design.standard.combine(fit.columns, self._inverse @ moves) * regression[1]
        variance = problem.covariance.variance_of(scores[None]).item() / problem.nobs
        variance /= problem.residual_share(len(fit.columns))
        return float(moves @ regression[0]), float(np.sqrt(max(variance, TINY)))
