"""From an estimator to one row of a table: an absolute, relative, quantile or complier effect."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._support.tolerances import NEGLIGIBLE
from ..._support.typing import Array
from ...covariance.null_distributions import critical
from ...data.labels import ConstantGroups
from ..constant_groups import with_constant_groups
from ..estimands import Functional, Quantile
from ..estimate import Estimate, with_covariance
from ..inverted_tests import ArmComparison, Fieller, InvertedTest
from ..quantile_average import QuantileAverage
from .estimator import Estimator
from .quantiles import SLOPE_LEVEL, ArmQuantile, ArmQuantiles
from .rare_events import rare_event_test

# Staiger and Stock's (1997) rule: a divisor is weak if its squared t statistic is below this.
WEAK_DIVISOR = 10
# A ratio is near enough to normal if its divisor is this many standard errors from 0.
_PRECISE_DIVISOR = 5


@dataclass(frozen=True, eq=False)
class EffectRow:
    """One effect.

    Attributes
    ----------
    estimate : Estimate
    test : InvertedTest or None
        The source of its interval and p-value, if the normal approximation does not hold.
    first_stage : Estimate or None
        With an instrument, the instrument's effect on the treatment.
    has_weak_baseline : bool
        Whether it is relative to a baseline that is poorly determined.
    """

    estimate: Estimate
    test: InvertedTest | None = None
    first_stage: Estimate | None = None
    has_weak_baseline: bool = False


class Comparisons:
    """The effects that one estimator gives.

    Parameters
    ----------
    estimator : Estimator
    relative : bool
        Whether effects are divided by their baseline.
    constant_groups : ConstantGroups or None
        The groups that the fit dropped because their outcome never varies. They are added back
        with an effect of 0, and with the observed outcome as their baseline.
    """

    def __init__(
        self, estimator: Estimator, relative: bool, constant_groups: ConstantGroups | None
    ) -> None:
        """Prepare to turn an `estimator` of the arms' adjusted means into rows of an effect table.

        With `relative`, each effect is divided by its baseline, such as the untreated mean.
        `constant_groups` are any levels of the fixed effects that the fit dropped because their
        outcome never varies. Averages count their rows with an effect of 0. `_sample` holds the
        estimator's data, and `_problem` the rows' weights and clusters, for standard errors.
        """
        self._estimator = estimator
        self._sample = estimator.sample
        self._problem = estimator.sample.problem
        self._relative = relative
        self._constant_groups = constant_groups

    def estimate(self, functional: Functional, arm: int, group: int, label: str) -> EffectRow:
        """Return the effect of `arm`, against arm 0, on the estimand `functional` in a subgroup.

        For an estimand E[h(y)], such as a mean or a probability, it is the estimator's effect on
        h(y). With an instrument it is the effect on the compliers. A relative effect is divided by
        the baseline, which is the estimand in arm 0, or for a dose its observed value. A binary
        h(y) with few events gets exact limits. `group` numbers the subgroup of by=, and `label` is
        for messages.
        """
        if isinstance(functional, Quantile):
            return self._quantile_effect(functional.probability, arm, group, label)
        if isinstance(functional, QuantileAverage):
            return self._average_quantile_effect(functional.probabilities, arm, group, label)
        response = functional.observed(self._sample.response)
        assert response is not None
        effect, baseline = self._estimator.effect(response, functional, arm, group)
        # The subgroup's rows do not identify the effect.
        if math.isnan(effect.value):
            return EffectRow(effect, first_stage=effect if self._sample.instrument else None)
        if self._sample.instrument is not None:
            return self._complier_effect(effect, response, functional, group, label)
        # Count the absorbed levels that the fit dropped because their outcome never varies.
        effect = self._over_all_rows(effect, arm)
        baseline = self._over_all_rows(baseline, arm, of=functional)
        row = self._ratio(effect, baseline, label) if self._relative else EffectRow(effect)
        is_dose = self._sample.treatment.arms is None
        # A ratio's exact limits divide by the untreated arm's rate, and a dose has no such arm.
        if self._relative and is_dose:
            return row
        exact = rare_event_test(self._problem, response, effect, baseline, self._relative)
        return row if exact is None else replace(row, test=exact)

    def _ratio(self, effect: Estimate, baseline: Estimate, label: str) -> EffectRow:
        """Return effect / baseline, with Fieller's interval if the ratio is not near normal.

        The delta method serves if the baseline is at least `_PRECISE_DIVISOR` standard errors above
        0, and the effect does not rest on few rows. The baseline is flagged as weak if its squared
        t statistic is below `WEAK_DIVISOR`.
        """
        _require_positive(baseline.value, label)
        both = with_covariance(self._problem, [effect, baseline])
        standard_error = both.standard_errors[1]
        # The effect's degrees of freedom record its effective number of rows only if that is small.
        has_few_rows = math.isfinite(both.degrees[0].rows)
        is_normal = baseline.value >= _PRECISE_DIVISOR * standard_error and not has_few_rows
        return EffectRow(
            effect.over(baseline),
            test=None if is_normal else Fieller(both),
            has_weak_baseline=baseline.value**2 < WEAK_DIVISOR * standard_error**2,
        )

    def _over_all_rows(
        self, estimate: Estimate, arm: int, of: Functional | None = None, factor: float = 1.0
    ) -> Estimate:
        """Turn an average θ over the fitted rows into one over all rows, as the user asked for.

        The fit dropped the levels of fixed effects whose outcome never varies, such as units whose
        binary outcome is always 0. The result is sθ + (1 − s)m, with an influence function that
        allows for estimating s. Here s is the fitted rows' share of the weight that is averaged
        over: that of all rows, or for the ATT that of the rows in `arm`.

        m is the average in the dropped rows. If θ is an effect, `of` is None and m is 0. If θ is
        the baseline `of` an estimand E[h(y)], m is `factor` times their mean of h(y). The factor is
        1, except that with an instrument it is the compliers' share.
        """
        dropped = self._constant_groups
        if dropped is None:
            return estimate
        treatment = self._sample.treatment
        target_arm = self._estimator.target_arm(arm)  # This is `arm` for the ATT, or else None.
        # Both weights are in units of the total weight of all rows that the user's model fitted.
        # `share` is the part of that which the estimator uses, after any trimming.
        dropped_weights = dropped.weights
        fitted_weight = self._sample.share
        if target_arm is not None:
            dropped_weights = dropped_weights * (
                treatment.arms_of(dropped.values(treatment.name)) == arm
            )
            fitted_weight *= self._problem.rows.weights @ (treatment.arms == arm)
        if not dropped_weights.any():
            return estimate
        mean = 0.0
        if of is not None:
            if self._relative and np.isnan(dropped.response).any():
                # A model loaded from an old file lacks these rows' data. Asking for any of it
                # raises the error that says so.
                dropped.values(treatment.name)
            observed = of.observed(dropped.response)
            assert observed is not None
            mean = factor * float(np.average(observed, weights=dropped_weights))
        share = fitted_weight / (fitted_weight + dropped_weights.sum())
        averaging_weights = self._sample.target(group=0, arm=target_arm)
        return with_constant_groups(estimate, averaging_weights, share, in_constant_groups=mean)

    @cached_property
    def _quantiles(self) -> ArmQuantiles:
        return ArmQuantiles(self._estimator)

    def _difference_of_quantiles(
        self, treated: list[ArmQuantile], control: list[ArmQuantile], label: str
    ) -> EffectRow:
        """Return the effect on a quantile, or on a mean of several, as a row of the effect table.

        `treated` and `control` hold the two arms' covariate-adjusted quantiles Q₁(p) and Q₀(p), at
        the same probabilities p. The effect is the plain mean of Q₁(p) − Q₀(p), and its influence
        function is the same mean of theirs. A relative effect is divided by the mean of Q₀(p).
        `label` names the effect in the error that is raised if that divisor is not positive.
        """
        with_treatment, baseline = (
            Estimate.average([quantile.estimate for quantile in arm], np.ones(len(arm)))
            for arm in (treated, control)
        )
        # The degrees of freedom of an estimate Σ wᵢyᵢ come from its (n,) `weights` and `residuals`.
        # A quantile is no such sum, so it borrows the weights of the arm's distribution function
        # F̂(c) = Σ wᵢ1{yᵢ ≤ c} at its first quantile c (`cdf_estimate`). F̂'s residuals say nothing
        # of a variance in y's units, and are set to 0.
        weights = treated[0].cdf_estimate.weights - control[0].cdf_estimate.weights
        effect = replace(with_treatment - baseline, weights=weights, residuals=0 * weights)
        return self._ratio(effect, baseline, label) if self._relative else EffectRow(effect)

    def _average_quantile_effect(
        self, probabilities: Array, arm: int, group: int, label: str
    ) -> EffectRow:
        """Return the effect of `arm` on the mean of several quantiles, such as a trimmed mean.

        It is the mean of Q₁(p) − Q₀(p) over the `probabilities` p. Q₁ and Q₀ are the quantile
        functions that the rows of subgroup `group` would have in `arm` and in arm 0. For the ATT
        both are those of the treated, which are the subgroup's rows in `arm`.
        """
        treated, control = (
            [self._quantiles.estimate(p, arm=side, treated=arm, group=group) for p in probabilities]
            for side in (arm, 0)
        )
        return self._difference_of_quantiles(treated, control, label)

    def _quantile_effect(self, probability: float, arm: int, group: int, label: str) -> EffectRow:
        """Return the quantile treatment effect Q₁(p) − Q₀(p), as a row of the effect table.

        Q₁ and Q₀ are the quantiles at p = `probability` that the rows of subgroup `group` would
        have in `arm` and in arm 0. For the ATT both are for its rows in the arm `treated=`. A
        relative effect is divided by Q₀, and `label` names it in errors.

        The normal approximation fails if either quantile is near a mass point (`is_tied`), or has
        few rows beyond it (`is_extreme`). The row then gets a `test`, which supplies its interval
        and p-value by combining limits for each arm's quantile. They come from order statistics if
        rows are few (`by_ranks`), and otherwise from inverting an interval for the distribution
        function (`by_ties`). The distances to the limits add in squares (Zou and Donner, 2008). At
        a mass point a distance says nothing of a variance, so they add as they are (`worst_case`).
        """
        treated = self._quantiles.estimate(probability, arm=arm, treated=arm, group=group)
        control = self._quantiles.estimate(probability, arm=0, treated=arm, group=group)
        row = self._difference_of_quantiles([treated], [control], label)
        is_tied = treated.is_tied or control.is_tied
        is_extreme = treated.is_extreme or control.is_extreme
        if not is_tied and not is_extreme:
            return row
        usual = with_covariance(self._problem, [row.estimate])
        df = float(usual.df[0])
        if is_extreme:
            test = ArmComparison(
                treated.by_ranks, control.by_ranks, self._relative, df, worst_case=is_tied
            )
        else:
            test = ArmComparison(
                treated.by_ties, control.by_ties, self._relative, df, worst_case=True
            )
        # Rescale the influence function so that the standard error restates the interval's width.
        # Where that cannot be done it becomes 0, and the table shows no standard error.
        low, high = test.interval(SLOPE_LEVEL)  # This is the 95% interval.
        standard_error = (high - low) / (2 * critical(SLOPE_LEVEL, df))
        is_known = usual.standard_errors[0] > 0 and 0 < standard_error < np.inf
        factor = standard_error / usual.standard_errors[0] if is_known else 0.0
        estimate = replace(row.estimate, influence=row.estimate.influence * factor)
        return replace(row, estimate=estimate, test=test)

    def _complier_effect(
        self,
        reduced_form: Estimate,
        response: Array,
        functional: Functional,
        group: int,
        label: str,
    ) -> EffectRow:
        """Return the local average treatment effect (LATE), as reduced form over first stage.

        `reduced_form` is the instrument's effect on the (n,) `response` y in subgroup `group`, and
        the first stage is its effect on the treatment d. Every regression has the same columns and
        weights, as in two-stage least squares. The result holds the ratio, the first stage, and
        Fieller's test, whose interval stays valid for a weak instrument.

        For a relative effect the divisor is instead the instrument's effect on y·(d − 1), which is
        the compliers' untreated mean times their share (Abadie, 2003). The first stage is that
        share and cancels, which leaves the LATE over the untreated mean. That mean must be
        positive, and `label` names the effect in the error if it is not.
        """
        sample = self._sample
        treatment = sample.treatment.values
        # `effect` compares the instrument's arm 1 with its arm 0, and also returns a baseline.
        # `functional` only names the outcome model's prediction that serves as a regressor.
        first_stage = self._estimator.effect(treatment, functional, treated=1, group=group)[0]
        if abs(first_stage.value) <= NEGLIGIBLE * treatment.std() or not np.ptp(treatment):
            raise ValueError(
                f"{sample.assigned.name!r} does not move {sample.treatment.name!r} at all. Give "
                "another instrument."
            )
        # Add back the levels of fixed effects that the fit dropped for a constant outcome. They
        # count with an effect of 0, and are taken to have the same share of compliers.
        reduced_form = self._over_all_rows(reduced_form, arm=1)
        divisor = first_stage
        if self._relative:
            product = response * (treatment - 1)
            divisor = self._estimator.effect(product, functional, treated=1, group=group)[0]
            # Their part of the divisor is their observed mean of y times the compliers' share.
            divisor = self._over_all_rows(divisor, arm=1, of=functional, factor=first_stage.value)
            _require_positive(divisor.value / first_stage.value, label)
        test = Fieller(with_covariance(self._problem, [reduced_form, divisor]))
        return EffectRow(reduced_form.over(divisor), test, first_stage)


def _require_positive(baseline: float, label: str) -> None:
    """Refuse a relative effect whose baseline is not above 0."""
    if not baseline > 0:
        raise ValueError(
            f"relative=True needs an untreated value above 0, and that of {label!r} is "
            f"{baseline:.4g}. Leave out relative=, or ask for a higher quantile."
        )
