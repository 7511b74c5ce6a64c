"""Doubly robust effects of arms: a model predicts, and a weighted regression corrects it."""

import numpy as np

from ..._support.tolerances import ROUNDING
from ..._support.typing import Array
from ...covariance.few_rows import kish_rows
from ..estimands import Functional
from ..estimate import Estimate
from ..regression import ExtraRegressor, Regression
from .adjustment_set import ROWS_PER_CONTROL, AdjustmentSet, side_by_side
from .estimator import Estimator
from .nuisance import OutcomeModel
from .propensity import Propensity
from .sample import Sample

# The ridge penalty, in rows for each shrunk column: as if together they explained a third of what
# the model leaves. Half or twice this changes benchmarks/evidence/treatment_effects.py's errors by
# under 1%.
_RIDGE = 2


class DoublyRobust(Estimator):
    """Inverse-probability-weighted regression adjustment (Wooldridge, 2010, section 21.3.4).

    The mean in arm a is Σᵢ tᵢ ŷₐ(xᵢ), where t are the target rows' weights. The predictions ŷₐ
    come from a regression in that arm, weighted by 1 / P(a | x), on the controls and on the outcome
    model's prediction. The estimate is consistent if either the propensity score or the regression
    is right.

    Arms share any absorbed effects, so then they share one regression too, with common slopes.
    """

    def __init__(
        self,
        sample: Sample,
        adjustment: AdjustmentSet,
        model: OutcomeModel | None,
        propensity: Propensity,
        on_treated: bool,
    ) -> None:
        super().__init__(sample, adjustment.controls, on_treated)
        assert sample.assigned.arms is not None
        self.propensity = propensity
        self._arms = sample.assigned.arms
        self._n_arms = len(sample.assigned.moves)
        self._adjustment = adjustment
        self._model = model
        self._is_pooled = sample.problem.rows.absorption is not None
        self._by_arm: dict[tuple[int, int | None], tuple[Regression, Array]] = {}
        self._pooled: dict[int | None, Regression] = {}

    def arm_weights(self, arm: int, treated: int) -> Array:
        """Return the inverse-propensity weights of an arm's rows, and 0 for the other rows."""
        stabilized = self.propensity.weights(arm, self.target_arm(treated))
        return super().arm_weights(arm, treated) * stabilized / self.propensity.shares[arm]

    def mean(
        self, response: Array, functional: Functional, arm: int, treated: int, group: int
    ) -> Estimate:
        """Average the arm's regression over the target rows, as the class describes."""
        regression, columns = self._regression(arm, treated)
        target = self.sample.target(group, self.target_arm(treated))
        if self._model is None:
            return regression.average_prediction(response, target, columns)
        observed = self._model.predict(functional)
        counterfactual = self._model.predict(functional, self.sample.assigned.moves[arm])
        if self._is_pooled:
            prediction = ExtraRegressor(observed, counterfactual)
            return regression.average_prediction(response, target, columns, prediction)
        clipped = self._within_range(counterfactual, arm)
        prediction = ExtraRegressor(observed, clipped)
        estimate = regression.average_prediction(response, target, columns, prediction)
        # An instrument's regressions serve several responses, of which the model predicts one.
        if self.sample.instrument is not None:
            return estimate
        # Beyond the range of the arm's own predictions, the model stands in for the regression.
        return estimate.plus_mean(counterfactual - clipped, target)

    def effect(
        self, response: Array, functional: Functional, treated: int, group: int
    ) -> tuple[Estimate, Estimate]:
        """Return the mean in arm `treated` less that in arm 0, and the latter."""
        with_treatment = self.mean(response, functional, treated, treated, group)
        baseline = self.mean(response, functional, 0, treated, group)
        return with_treatment - baseline, baseline

    def _regression(self, arm: int, treated: int) -> tuple[Regression, Array]:
        """Return the regression that serves an arm, and its columns with all rows in that arm."""
        target = self.target_arm(treated)
        if not self._is_pooled:
            if (arm, target) not in self._by_arm:
                self._by_arm[arm, target] = self._regression_in_arm(arm, treated)
            return self._by_arm[arm, target]
        if target not in self._pooled:
            self._pooled[target] = self._pooled_regression(treated)
        return self._pooled[target], self._pooled_columns(np.full(len(self._arms), arm))

    def _regression_in_arm(self, arm: int, treated: int) -> tuple[Regression, Array]:
        """Return an arm's weighted ridge regression, and the (n, k) columns at which it predicts.

        The columns are the groups' indicators, the controls and the unselected covariates. For
        prediction they are clipped to their range in the arm.

        The weights and the outcome model remove the confounding, so the slopes can be shrunk. That
        keeps columns which are all but collinear in the arm from being extrapolated. The groups'
        indicators are never shrunk. Nor are the controls that the user protected, if the arm has
        `ROWS_PER_CONTROL` effective rows for each unshrunk column.
        """
        sample = self.sample
        adjustment = self._adjustment
        weights = self.arm_weights(arm, treated)
        x = side_by_side([sample.group_indicators(), adjustment.controls, adjustment.unselected])
        n_unshrunk = len(sample.groups) + adjustment.n_given
        if kish_rows(weights, sample.problem.rows.counts) < ROWS_PER_CONTROL * n_unshrunk:
            n_unshrunk = len(sample.groups)
        is_shrunk = np.arange(x.shape[1]) >= n_unshrunk
        regression = Regression(
            sample.problem,
            x,
            weights,
            self._arms,
            rows=np.flatnonzero(self._arms == arm),
            ridge=_RIDGE * is_shrunk.sum() * is_shrunk,
            n_selected=adjustment.n_selected,
        )
        return regression, self._within_range(x, arm)

    def _pooled_regression(self, treated: int) -> Regression:
        """Return the one weighted regression that all arms share, with absorbed effects."""
        problem = self.sample.problem
        weights = sum(self.arm_weights(arm, treated) for arm in range(self._n_arms))
        return Regression(
            problem,
            self._pooled_columns(self._arms),
            np.maximum(weights, ROUNDING * problem.rows.weights),
            self._arms,
            absorption=problem.rows.absorption,
            n_selected=self._adjustment.n_selected,
        )

    def _pooled_columns(self, arms: Array) -> Array:
        """Return the pooled regression's columns, were the rows in these (n,) `arms`.

        They are an indicator of each group in each arm but the reference, then the groups'
        indicators, and then the controls.
        """
        groups = self.sample.group_indicators()
        in_arms = [groups * (arms == arm)[:, None] for arm in range(1, self._n_arms)]
        return np.column_stack([*in_arms, groups, self.controls])

    def _within_range(self, values: Array, arm: int) -> Array:
        """Clip to the range in an arm's rows, beyond which a regression can be wildly off."""
        in_arm = values.T.compress(self._arms == arm, axis=-1)
        return np.clip(values, in_arm.min(axis=-1), in_arm.max(axis=-1))
