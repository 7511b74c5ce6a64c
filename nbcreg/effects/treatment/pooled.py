"""Effects from one regression on all rows: of a dose, and in an additive model."""

from collections.abc import Callable

import numpy as np

from ..._support.typing import Array
from ...estimation.projection import deviations, standardized
from ..estimands import Functional
from ..estimate import Estimate
from ..regression import ExtraRegressor, Regression
from .estimator import Estimator
from .nuisance import OutcomeModel
from .sample import Sample


class PooledRegression(Estimator):
    """Least squares of a response on the treatment's columns T, the controls and absorbed effects.

    With an instrument, T is the instrument. The sample calls either one `assigned`.

    Each group of rows has its own slopes b for T. The effect is Σᵢ tᵢ ΔTᵢ'b over the target rows,
    where ΔT is the change from arm 0 to another, or the derivative in the dose.

    Parameters
    ----------
    sample : Sample
    controls : ndarray of shape (n, k)
        Standardized columns.
    on_treated : bool
        Whether to average over the treated rows only.
    n_selected : int
        How many of the controls were chosen for their fit to these rows.
    used : ndarray of int, optional
        The indices of the columns of T to include, by default all.
    model : OutcomeModel, optional
        For a dose, a model whose prediction is one more regressor. It lets the effect bend as g
        does. Without it the estimate is plain least squares.
    """

    def __init__(
        self,
        sample: Sample,
        controls: Array,
        on_treated: bool,
        n_selected: int = 0,
        used: Array | None = None,
        model: OutcomeModel | None = None,
    ) -> None:
        super().__init__(sample, controls, on_treated)
        problem = sample.problem
        assigned = sample.assigned
        self._model = model
        self._used = np.arange(assigned.columns.shape[1]) if used is None else used
        self._sides = _sides_of_comparison(sample)
        columns = assigned.columns[:, self._used]
        self._scales = deviations(columns, problem.rows.weights)
        self._groups = sample.group_indicators()
        self._members = self._groups.nonzero()
        self._latest: dict[str, tuple[int, Array]] = {}
        own_columns = self._by_group(standardized(columns, problem.rows.weights))
        self._x = np.column_stack([own_columns, self._groups, controls])
        self._regression = Regression(
            problem,
            self._x,
            problem.rows.weights,
            self._sides,
            absorption=problem.rows.absorption,
            n_selected=n_selected,
        )

    def _by_group(self, columns: Array) -> Array:
        return np.column_stack([columns * rows[:, None] for rows in self._groups.T])

    def _change(self, move: Array) -> Array:
        """Return the change in all regressors, for this change in the assignment's columns."""
        change = np.zeros(self._x.shape)
        rows, groups = self._members
        own_columns = len(self._used) * groups[:, None] + np.arange(len(self._used))
        change[rows[:, None], own_columns] = (move[:, self._used] / self._scales)[rows]
        return change

    def _remembered(self, kind: str, arm: int, compute: Callable[[], Array]) -> Array:
        """Return the latest array of this kind if it was for `arm`. All groups of by= share it."""
        if kind not in self._latest or self._latest[kind][0] != arm:
            self._latest[kind] = arm, compute()
        return self._latest[kind][1]

    def mean(
        self, response: Array, functional: Functional, arm: int, treated: int, group: int
    ) -> Estimate:
        """Average the regression's predictions, with every target row put in `arm`."""
        target = self.sample.target(group, self.target_arm(treated))
        move = self.sample.assigned.moves[arm]
        at = self._remembered("at", arm, lambda: self._x + self._change(move))
        return self._regression.average_prediction(response, target, at)

    def effect(
        self, response: Array, functional: Functional, treated: int, group: int
    ) -> tuple[Estimate, Estimate]:
        """Average the change in the predictions. It is NaN if the rows do not identify it."""
        assigned = self.sample.assigned
        target = self.sample.target(group, self.target_arm(treated))
        if assigned.arms is None:
            move = assigned.moves[0]
            baseline = Estimate.of_mean(response, target, self._sides)
        else:
            move = assigned.moves[treated] - assigned.moves[0]
            baseline = self.mean(response, functional, 0, treated, group)
        change = self._remembered("change", treated, lambda: self._change(move))
        if not self._regression.identifies(target @ change):
            return Estimate.unidentified(self._sides), baseline
        prediction = self._prediction(functional)
        return self._regression.average_change(response, target, change, prediction), baseline

    def _prediction(self, functional: Functional) -> ExtraRegressor | None:
        """Return the model's prediction, with its derivative in the dose."""
        if self._model is None:
            return None
        assigned = self.sample.assigned
        observed = self._model.predict(functional)
        if assigned.is_step:
            stepped = self._model.predict(functional, assigned.moves[0])
            return ExtraRegressor(observed, stepped - observed)
        return ExtraRegressor(observed, self._model.derivative(functional, assigned.moves[0]))


def _sides_of_comparison(sample: Sample) -> Array:
    """Return the groups whose clusters are counted apart: the arms, or ever and never treated."""
    arms = sample.assigned.arms
    clusters = sample.problem.options.groups
    if arms is None:
        return np.zeros(len(sample.rows), np.intp)
    if clusters is None or clusters.ndim > 1:
        return arms
    return (np.bincount(clusters, arms) > 0)[clusters].astype(np.intp)
