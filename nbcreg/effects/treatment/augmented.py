"""Doubly robust effects: the model predicts, and a weighted regression corrects it.

For arms this is inverse-probability-weighted regression adjustment (Wooldridge, 2010, 21.3.4),
with the model's prediction as one more regressor.
"""

from dataclasses import replace

import numpy as np

from ..._support.tolerances import ROUNDING
from ..._support.typing import Array
from ..adjustment import Regression, Scored
from ..estimands import Functional
from .propensity import Propensity, comparable_rows
from .study import ROWS_A_CONTROL, Study, side_by_side

# The ridge penalty, in rows for each shrunk column: as if together they explained a third of what
# the model leaves. Half or twice this changes benchmarks/treatment.py's errors by under 1%.
_RIDGE = 2


def effective_rows(weights: Array, counts: Array | None) -> float:
    """Kish's number of equally weighted rows that would be as precise."""
    return float(weights.sum() ** 2 / (weights**2 / (1 if counts is None else counts)).sum())


class Arms:
    """Rows in `arms` 0, 1, ... Were all in arm a, the model's columns would move by `moves[a]`.

    If it `extrapolates`, the model stands in beyond the range of an arm's own predictions.
    """

    def __init__(
        self,
        study: Study,
        arms: Array,
        moves: list[Array],
        propensity: Propensity,
        on_treated: bool,
        extrapolates: bool,
    ) -> None:
        self.study, self.arms, self.propensity = study, arms, propensity
        self._moves, self._on_treated, self._extrapolates = moves, on_treated, extrapolates
        self.comparable = comparable_rows(study.problem.design, arms)
        self._of_arm: dict[tuple[int, int | None], tuple[Regression, Array]] = {}
        self._pooled: dict[int | None, Regression] = {}

    def target_arm(self, treated: int) -> int | None:
        return treated if self._on_treated else None

    def covered(self, treated: int) -> Array:
        """Return the weights of the rows that an arm's effect is on."""
        rows = self.comparable & (self.arms == treated) if self._on_treated else self.comparable
        return self.study.problem.weights * rows

    def weights(self, arm: int, treated: int) -> Array:
        """Return the inverse-probability weights of an arm's rows, and 0 for the others."""
        own = self.propensity.weights(arm, self.target_arm(treated)) * (self.arms == arm)
        return self.study.problem.weights * own * self.comparable / self.propensity.shares[arm]

    def _own_regression(self, arm: int, treated: int) -> tuple[Regression, Array]:
        """The weights and the model remove the confounding, so the controls' slopes can be shrunk.

        That keeps columns which are all but collinear in the arm from being extrapolated.
        """
        study, weights = self.study, self.weights(arm, treated)
        x = side_by_side([study.indicators, study.controls, study.spare])
        free = len(study.groups) + study.n_given
        if effective_rows(weights, study.problem.design.counts) < ROWS_A_CONTROL * free:
            free = len(study.groups)
        ridge = _RIDGE * (x.shape[1] - free) * (np.arange(x.shape[1]) >= free)
        regression = study.regression(x, weights, np.flatnonzero(self.arms == arm), ridge)
        return regression, self._within_range(x, arm)

    def _pooled_columns(self, arms: Array) -> Array:
        """Arms share the absorbed effects, and so one regression, in which slopes are common."""
        indicators = self.study.indicators
        own = [indicators * (arms == arm)[:, None] for arm in range(1, len(self._moves))]
        return np.column_stack([*own, indicators, self.study.controls])

    def _regression(self, arm: int, treated: int) -> tuple[Regression, Array]:
        """Return the regression that serves an arm, and its columns with all rows in that arm."""
        study, target = self.study, self.target_arm(treated)
        if study.problem.design.absorption is None:
            if (arm, target) not in self._of_arm:
                self._of_arm[arm, target] = self._own_regression(arm, treated)
            return self._of_arm[arm, target]
        if target not in self._pooled:
            weights = sum(self.weights(own, treated) for own in range(len(self._moves)))
            weights = np.maximum(weights, ROUNDING * study.problem.weights)
            self._pooled[target] = study.regression(self._pooled_columns(self.arms), weights)
        return self._pooled[target], self._pooled_columns(np.full(len(self.arms), arm))

    def _within_range(self, values: Array, arm: int) -> Array:
        """A regression is not followed beyond the arm's own rows, where it can be wildly off."""
        own = values.T.compress(self.arms == arm, axis=-1)
        return np.clip(values, own.min(axis=-1), own.max(axis=-1))

    def mean(
        self, response: Array, functional: Functional, arm: int, treated: int, group: int
    ) -> Scored:
        """Return the response's mean in `arm`, over the rows that the effect of `treated` is on."""
        (regression, x), model = self._regression(arm, treated), self.study.predictor
        target = self.study.target(group, self.covered(treated))
        if model is None:
            return Scored.of(regression.average(response, target, x), self.arms, self.study.problem)
        moved = model.value(functional, self._moves[arm])
        inside = self._within_range(moved, arm)
        average = regression.average(response, target, x, (model.value(functional), inside))
        if self._extrapolates:
            average = average.plus(moved - inside, target)
        return Scored.of(average, self.arms, self.study.problem)

    def effect(
        self, response: Array, functional: Functional, treated: int, group: int
    ) -> tuple[Scored, Scored]:
        """Return the effect of an arm against arm 0, and the mean without it."""
        after, before = (
            self.mean(response, functional, arm, treated, group) for arm in (treated, 0)
        )
        return after - before, before


class Dose:
    """A number, whose standardized `columns` change at `rates`, or else by that `step`.

    `moves` is the same change in the units of the predictor's columns.
    """

    def __init__(
        self, study: Study, columns: Array, rates: Array, moves: Array, step: bool
    ) -> None:
        self.study, self._moves, self._step, indicators = study, moves, step, study.indicators
        others = np.column_stack([indicators, study.controls])
        observed, moved = (
            np.column_stack([own * rows[:, None] for rows in indicators.T])
            for own in (columns, rates)
        )
        self._regression = study.regression(
            np.column_stack([observed, others]), study.problem.weights
        )
        self._at = np.column_stack([moved, np.zeros_like(others)])

    def effect(
        self, response: Array, functional: Functional, treated: int, group: int
    ) -> tuple[Scored, Scored]:
        """Return the average derivative, and the response's mean."""
        study, model, predictor = self.study, self.study.predictor, None
        if model is not None:
            observed = model.value(functional)
            if self._step:
                predictor = observed, model.value(functional, self._moves) - observed
            else:
                predictor = observed, model.derivative(functional, self._moves)
        target, sides = study.target(group, study.problem.weights), np.zeros(len(response), np.intp)
        average = self._regression.average(response, target, self._at, predictor, is_change=True)
        effect, mean = Scored.of(average, sides, study.problem), float(target @ response)
        return effect, replace(
            effect, value=mean, scores=target * (response - mean), weights=target
        )
