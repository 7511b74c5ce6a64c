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
        """Set up the doubly robust estimator of the effects of a treatment with several arms.

        `sample` holds the n rows and each one's arm, numbered from 0 for the reference.
        `adjustment` holds the controls, `model` predicts the outcome if there is one, and
        `propensity` has P(arm | controls). With `on_treated` the effects are averaged over the
        treated (ATT), and otherwise over all rows.

        The regressions that predict each arm's outcomes are made when first needed. Each arm has
        its own, cached in `_by_arm` by the arm and the arm averaged over (None for all rows).
        Absorbed fixed effects are common to the arms, so with them there is one regression, cached
        in `_pooled` by the latter.
        """
        super().__init__(sample, adjustment.controls, on_treated)
        assert sample.assigned.arms is not None
        self.propensity = propensity
        self._arms = sample.assigned.arms
        self._n_arms = len(sample.assigned.moves)  # `moves` has an entry for each arm.
        self._adjustment = adjustment
        self._model = model
        self._is_pooled = sample.problem.rows.absorption is not None
        self._by_arm: dict[tuple[int, int | None], tuple[Regression, Array]] = {}
        self._pooled: dict[int | None, Regression] = {}

    def arm_weights(self, arm: int, treated: int) -> Array:
        """Return the (n,) inverse-propensity weights of an arm's rows, and 0 for the other rows.

        For arm a they are wᵢ / P(a | xᵢ), where w are the sampling weights. For the effect on the
        rows of arm t = `treated`, they are also multiplied by P(t | xᵢ) / P(t). The stabilized
        weight, which has the further factor P(a), is capped before that factor is divided out.
        """
        stabilized = self.propensity.weights(arm, self.target_arm(treated))
        return super().arm_weights(arm, treated) * stabilized / self.propensity.shares[arm]

    def mean(
        self, response: Array, functional: Functional, arm: int, treated: int, group: int
    ) -> Estimate:
        """Estimate the mean of the (n,) `response` that the target rows would have in `arm`.

        The target is the rows of subgroup `group`, or for the ATT those of them in arm `treated`.
        With their weights t, the estimate is Σᵢ tᵢ ŷ(xᵢ). The predictions ŷ for `arm` come from a
        regression weighted by inverse propensities (Wooldridge, 2010, section 21.3.4). Its
        regressors are the controls and, if there is an outcome model, that model's prediction m of
        `functional`.

        The regression is fitted to m at the observed arms, and predicts from m with every row put
        in `arm`. With absorbed effects all arms share one pooled regression. Otherwise the arm has
        its own, and m is clipped to its range in the arm. Σᵢ tᵢ(mᵢ − clipped mᵢ) is then added to
        the estimate, unless the arms are an instrument's.
        """
        regression, columns = self._regression(arm, treated)
        target = self.sample.target(group, self.target_arm(treated))
        if self._model is None:
            return regression.average_prediction(response, target, columns)
        observed = self._model.predict(functional)
        # `moves[arm]` is the change in the treatment's columns that puts every row in the arm.
        counterfactual = self._model.predict(functional, self.sample.assigned.moves[arm])
        if self._is_pooled:
            prediction = ExtraRegressor(observed, counterfactual)
            return regression.average_prediction(response, target, columns, prediction)
        clipped = self._within_range(counterfactual, arm)
        prediction = ExtraRegressor(observed, clipped)
        estimate = regression.average_prediction(response, target, columns, prediction)
        # With an instrument `response` may be the treatment, which m does not predict.
        if self.sample.instrument is not None:
            return estimate
        # Beyond the range of the arm's own predictions, the model stands in for the regression.
        return estimate.plus_mean(counterfactual - clipped, target)

    def effect(
        self, response: Array, functional: Functional, treated: int, group: int
    ) -> tuple[Estimate, Estimate]:
        """Return the mean of `response` in arm `treated` less that in arm 0, and the latter.

        Both are averages over the same rows: those of subgroup `group`, or for the ATT those of
        them in arm `treated`.
        """
        with_treatment = self.mean(response, functional, arm=treated, treated=treated, group=group)
        baseline = self.mean(response, functional, arm=0, treated=treated, group=group)
        return with_treatment - baseline, baseline

    def _regression(self, arm: int, treated: int) -> tuple[Regression, Array]:
        """Return the regression that predicts every row's outcome under the treatment level `arm`.

        It is least squares on the controls, weighted by inverse propensities, and can be applied to
        any response. The second result is the (n, k) regressors at which to predict, as if all rows
        were in `arm`. Each arm has its own regression, unless fixed effects are absorbed. Those are
        common to the arms, so then all share one (`_is_pooled`).

        `treated` is the arm whose effect is wanted. The weights depend on it only through the rows
        that are averaged over, `target`: that arm for the ATT, or None for all rows. So that is the
        cache's key.
        """
        target = self.target_arm(treated)
        if not self._is_pooled:
            if (arm, target) not in self._by_arm:
                self._by_arm[arm, target] = self._regression_in_arm(arm, treated)
            return self._by_arm[arm, target]
        if target not in self._pooled:
            self._pooled[target] = self._pooled_regression(treated)
        return self._pooled[target], self._pooled_columns(np.full(len(self._arms), arm))

    def _regression_in_arm(self, arm: int, treated: int) -> tuple[Regression, Array]:
        """Return the ridge regression, fitted in one treatment arm, that predicts its outcomes.

        It can be applied to any response. The second result is the (n, k) regressors of all rows,
        at which it is to predict, clipped to their range in `arm`. They are an indicator of each
        subgroup of by=, the controls, and any covariates that selection left out (`unselected`).
        The arm's rows have the inverse-propensity weights that make them resemble all rows or, for
        the ATT, those of arm `treated`.

        The weights and the outcome model remove the confounding, so the slopes can be shrunk. That
        keeps columns which are all but collinear in the arm from being extrapolated. The groups'
        indicators are never shrunk. Nor are the controls that the user protected, if the arm has
        `ROWS_PER_CONTROL` effective rows, (Σ w)² / Σ w², for each unshrunk column.
        """
        sample = self.sample
        adjustment = self._adjustment
        weights = self.arm_weights(arm, treated)
        x = side_by_side([sample.group_indicators(), adjustment.controls, adjustment.unselected])
        # The first `n_given` controls are those that no selection chose.
        n_unshrunk = len(sample.groups) + adjustment.n_given
        if kish_rows(weights, sample.problem.rows.counts) < ROWS_PER_CONTROL * n_unshrunk:
            n_unshrunk = len(sample.groups)
        is_shrunk = np.arange(x.shape[1]) >= n_unshrunk
        regression = Regression(
            sample.problem,
            x,
            weights,
            arms=self._arms,
            rows=np.flatnonzero(self._arms == arm),
            # Each of m shrunk columns has a penalty worth `_RIDGE` × m rows.
            ridge=_RIDGE * is_shrunk.sum() * is_shrunk,
            # Controls that were selected on these rows each cost a further degree of freedom.
            n_selected=adjustment.n_selected,
        )
        return regression, self._within_range(x, arm)

    def _pooled_regression(self, treated: int) -> Regression:
        """Return one regression that predicts outcomes in all treatment arms, with fixed effects.

        The absorbed effects are common to the arms, so the arms cannot be fitted apart. The
        regressors `x` are an intercept for each arm in each subgroup of by=, and the controls with
        common slopes. The result is a least-squares projection that can be applied to any response.

        Each row has the inverse-propensity weight of its own arm, which makes that arm resemble all
        rows or, for the ATT, those of arm `treated`. The weights are kept above 0, so that each
        absorbed level's weighted mean is defined. Each of the `n_selected` controls that were
        chosen on these rows costs a further degree of freedom.
        """
        problem = self.sample.problem
        # An arm's weights are 0 outside it, so the sum gives each row those of its own arm.
        weights = sum(self.arm_weights(arm, treated) for arm in range(self._n_arms))
        return Regression(
            problem,
            x=self._pooled_columns(self._arms),
            weights=np.maximum(weights, ROUNDING * problem.rows.weights),
            arms=self._arms,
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
        """Clip each column of `values`, (n,) or (n, k), to its range among the rows of `arm`.

        Beyond that range a regression that was fitted in the arm can be wildly off.
        """
        in_arm = values.T.compress(self._arms == arm, axis=-1)
        return np.clip(values, in_arm.min(axis=-1), in_arm.max(axis=-1))
