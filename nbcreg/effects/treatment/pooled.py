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
        """Set up regression adjustment by one least-squares fit that pools the rows of all arms.

        It estimates the effect of a dose (a numeric treatment), or of arms under an additive model.
        The (n, p) regressors `_x` are the treatment's standardized columns once for each subgroup
        of by=, an intercept for each subgroup, and the standardized (n, k) `controls`, whose slopes
        all subgroups share. Any fixed effects are absorbed, and the response is given later.

        `sample.assigned` is the treatment, or the instrument if there is one. `used` indexes those
        of its columns to include, by default all, and `_scales` are their standard deviations.
        `on_treated` averages effects over the treated rows only (the ATT). `n_selected` of the
        controls were chosen for their fit to these rows, which costs degrees of freedom. For a
        dose, the prediction of an outcome `model` g(y) = x'β + ε can be one more regressor. It lets
        the effect bend as the transformation g does.
        """
        super().__init__(sample, controls, on_treated)
        problem = sample.problem
        assigned = sample.assigned
        self._model = model
        self._used = np.arange(assigned.columns.shape[1]) if used is None else used
        # Each row's arm, or whether its cluster is ever treated, for the degrees of freedom.
        self._sides = _sides_of_comparison(sample)
        columns = assigned.columns[:, self._used]
        self._scales = deviations(columns, problem.rows.weights)
        self._groups = sample.group_indicators()
        # The row and the group of each 1 among those indicators.
        self._members = self._groups.nonzero()
        self._latest: dict[str, tuple[int, Array]] = {}  # The cache of `_remembered`.
        treatment_columns = self._by_group(standardized(columns, problem.rows.weights))
        self._x = np.column_stack([treatment_columns, self._groups, controls])
        self._regression = Regression(
            problem,
            self._x,
            problem.rows.weights,
            self._sides,
            absorption=problem.rows.absorption,
            n_selected=n_selected,
        )

    def _by_group(self, columns: Array) -> Array:
        """Return the products of (n, k) columns with each group's indicator, as (n, groups · k)."""
        return np.column_stack([columns * rows[:, None] for rows in self._groups.T])

    def _change(self, move: Array) -> Array:
        """Return the (n, p) change in all regressors, if the treatment's columns change by `move`.

        `move` has a row for each of the n rows, and is in the columns' original units. The
        regressors begin with one standardized copy of the used treatment columns for each group of
        by=. A row's change goes into its own group's copy, and the intercepts and the controls do
        not change.
        """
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
        """Estimate the mean of the (n,) `response`, were every target row put in `arm`.

        This is regression adjustment: Σᵢ tᵢ ŷᵢ, where ŷᵢ is the least-squares prediction with row
        i's treatment columns set to `arm`. The weights t sum to 1 over the target rows: those of
        the `group` of by=, or for the ATT those of them in the arm `treated`. `functional` is not
        needed, since no outcome model is a regressor when the treatment has arms.
        """
        target = self.sample.target(group, self.target_arm(treated))
        # How each row's treatment columns would change, were it in `arm`.
        move = self.sample.assigned.moves[arm]
        # The (n, p) regressors after that change are cached, since all groups share them.
        x_in_arm = self._remembered("at", arm, lambda: self._x + self._change(move))
        return self._regression.average_prediction(response, target, x_in_arm)

    def effect(
        self, response: Array, functional: Functional, treated: int, group: int
    ) -> tuple[Estimate, Estimate]:
        """Estimate the effect on the mean of the (n,) `response`, and the effect's baseline.

        The effect is Σᵢ tᵢ Δxᵢ'b, for the least-squares slopes b. The weights t sum to 1 over the
        rows of the `group` of by=, or for the ATT over those of them in the arm `treated`. Δx is
        the regressors' change from arm 0 to `treated`, or per unit of a dose (a numeric treatment).
        The effect is NaN if collinearity leaves that combination of slopes undetermined.

        The baseline is the adjusted mean in arm 0, or for a dose the observed mean. Any outcome
        model's prediction of the estimand `functional` is one more regressor.
        """
        assigned = self.sample.assigned
        target = self.sample.target(group, self.target_arm(treated))
        # `moves` has the change in the treatment's columns per unit of a dose, or else for each arm
        # their change were every row put in it.
        if assigned.arms is None:
            move = assigned.moves[0]
            baseline = Estimate.of_mean(response, target, self._sides)
        else:
            move = assigned.moves[treated] - assigned.moves[0]
            baseline = self.mean(response, functional, arm=0, treated=treated, group=group)
        change = self._remembered("change", treated, lambda: self._change(move))
        if not self._regression.identifies(target @ change):
            return Estimate.unidentified(self._sides), baseline
        prediction = self._prediction(functional)
        return self._regression.average_change(response, target, change, prediction), baseline

    def _prediction(self, functional: Functional) -> ExtraRegressor | None:
        """Return the regressor that lets a dose's effect be nonlinear, or None without a model.

        It is the prediction m(x) of the estimand `functional`, such as E[y | x], by the outcome
        model g(y) = x'β + ε. Least squares gives it a slope b, so it adds b ∂m/∂dose to each row's
        effect. The result therefore has two (n,) parts: m at the observed dose, and ∂m/∂dose.

        If the formula is a step function of the dose, the change for one more unit replaces the
        derivative. `moves[0]` (n, k) holds that derivative or change for the dose's own k columns.
        """
        if self._model is None:
            return None
        assigned = self.sample.assigned
        observed = self._model.predict(functional)
        if assigned.is_step:
            stepped = self._model.predict(functional, assigned.moves[0])
            return ExtraRegressor(observed, stepped - observed)
        return ExtraRegressor(observed, self._model.derivative(functional, assigned.moves[0]))


def _sides_of_comparison(sample: Sample) -> Array:
    """Return the side of the comparison that each row is on, as (n,) integers.

    A variance's degrees of freedom treat the effect as a comparison of these sides' means. A side
    is an arm, and a dose has a single side. Under one-way clustering the sides are whole clusters:
    1 for those with any row outside the reference arm 0, and 0 for the never treated.
    """
    arms = sample.assigned.arms
    clusters = sample.problem.options.groups
    if arms is None:
        return np.zeros(len(sample.rows), np.intp)
    if clusters is None or clusters.ndim > 1:
        return arms
    return (np.bincount(clusters, arms) > 0)[clusters].astype(np.intp)
