"""Opinions on the effect of a policy: the test on ranks, and for counts Poisson regression."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from .._support.tolerances import TINY
from .._support.typing import Array
from .._support.warnings import NbcregWarning
from ..covariance.estimates import Estimates
from ..estimation.absorption import Absorption
from ..estimation.known_rows import renumbered
from ..fitting.fitted import Fitted
from . import poisson
from .percentile_rises import (
    PERCENTILE_POINTS,
    PercentileRises,
    PolicyPanel,
    Rise,
    with_cluster_covariance,
)
from .policy import Policy
from .policy_controls import PolicyControls
from .second_opinion import TEST_LEVEL, Answer, Check, Opinion, disagreement_warnings

IN_FITTED_SCALE = "trends are parallel in the fitted g(y)"
_SCALE = "the response's scale"
_ON_RANKS = "the adopters would have kept their rank among the other units, on any scale"
# A count's own noise is about 1 / √y of its level. Below this median that is a fifth or more,
# which is enough to bend the fitted g and to move ranks as the level grows.
_SMALL_COUNT = 25
# The test on ranks is left out if it needs more steps than these, which take about a second and
# about as long as a fit.
_QUICK_STEPS = 2e7
_QUICK_STEPS_PER_ROW = 30
# The percentile is nearly linear in the effect, so two steps find its size well within its error.
_SECANT_STEPS = 2


@dataclass(frozen=True, eq=False)
class EffectOnMean:
    """What an answer says of a policy's effect on the mean response.

    Attributes
    ----------
    by_row : (n,) array
        The effect in each of the policy's rows, which is 0 in untreated ones.
    is_relative : bool
        Whether the answer is a share of the untreated mean, and not in the response's units.
    """

    by_row: Array
    is_relative: bool

    def as_answered(
        self, policy: Policy, answer: Answer, opinion: Opinion, amount: float, error: float
    ) -> Opinion:
        """Restate an opinion as this `amount` of the response, in the units of the answer.

        The two estimates are positively correlated, so the larger of their standard errors serves
        as that of their gap.
        """
        if self.is_relative:
            untreated = policy.treated_mean - amount
            amount, error = amount / untreated, error * policy.treated_mean / untreated**2
        error = max(abs(error), abs(answer.value) / max(abs(answer.score), TINY))
        return replace(
            opinion, value=policy.sign * amount, units="", pvalue=math.nan, gap_error=error
        )


def policy_notes(
    fitted: Fitted,
    policy: Policy,
    label: str,
    answer: Answer,
    effect: EffectOnMean | None = None,
    controls: PolicyControls | None = None,
) -> list[str | NbcregWarning]:
    """Check an answer on a policy, and return a warning if another estimator contradicts it.

    Parameters
    ----------
    fitted : Fitted
    policy : Policy
    label : str
        The effect's name.
    answer : Answer
        The answer to check. There is no opinion on one that has no p-value.
    effect : EffectOnMean, optional
        With it, the effect's size is checked too, and not only whether there is one.
    controls : PolicyControls, optional
        By default those of `fitted`, which must then hold the policy.
    """
    if math.isnan(answer.pvalue) or not fitted.dataset.cells.are_exact:
        return []
    if not _is_quick(policy):
        return [
            "The result was not checked against the test on ranks, which takes a while with so "
            f"many periods and cohorts. Compare {_call(policy)}."
        ]
    controls = controls or PolicyControls.of_fit(fitted, policy)
    opinions = _opinions(fitted, policy, answer, effect, controls)
    return [*disagreement_warnings([Check(label, answer, opinions)])]


def _is_quick(policy: Policy) -> bool:
    """Return whether the test on ranks is cheap. `RankedPanel.compare` explains its cost."""
    n_rows, n_periods = len(policy.units), int(policy.periods.max()) + 1
    n_cells = len(policy.first_treated) * n_periods
    steps = n_cells * len(np.unique(policy.first_treated))
    if n_rows < n_cells:  # Each further set of units costs about a sixteenth of a pass.
        steps *= 1 + n_periods // 16
    return steps < max(_QUICK_STEPS, _QUICK_STEPS_PER_ROW * n_rows)


def _opinions(
    fitted: Fitted,
    policy: Policy,
    answer: Answer,
    effect: EffectOnMean | None,
    controls: PolicyControls,
) -> list[Opinion]:
    """Return what other estimators say of a policy's effect, or nothing if ranks give no p-value.

    The test on ranks is the usual opinion, and small counts get Poisson regression beside it. If
    both the answer and the ranks find an effect, and adoption goes with the units' levels, the
    ranks judge the effect's size instead.
    """
    groups = fitted.problem.rows.groups
    sampled = policy.with_sampled_units(groups)
    clusters = sampled.clusters(groups)
    if clusters is None:
        clusters = np.arange(len(sampled.first_treated))
    rows = sampled.units, policy.periods, policy.response, policy.weights
    panel = PolicyPanel(*rows, sampled.first_treated, clusters, controls.strata)
    test = _test_on_ranks(panel, controls)
    if test is None:
        return []
    advice = "The data may not say which holds, so report both."
    if fitted.dataset.absorbed and sampled is policy:  # An event study needs absorbed units.
        advice += f" See {_call(policy)}."
    on_ranks = Opinion(
        "the test on ranks",
        _ON_RANKS,
        policy.sign * test.values[0],
        test.pvalues[0],
        PERCENTILE_POINTS,
        statistic=policy.sign * test.statistics[0],
        depends_on=_SCALE,
        advice=advice,
    )
    if _is_small_count(fitted, policy.response):
        return [on_ranks, *_by_poisson_regression(policy, answer, effect, controls, panel, test)]
    both_find_one = max(answer.pvalue, on_ranks.pvalue) < TEST_LEVEL
    if effect and both_find_one and not on_ranks.contradicts(answer) and _levels_differ(panel):
        return _size_on_ranks(policy, answer, effect, controls, panel, test, on_ranks)
    return [on_ranks]


def _call(policy: Policy) -> str:
    return f"event_study({policy.name!r}, time={policy.time!r}, trends='ranks')"


def _test_on_ranks(panel: PolicyPanel, controls: PolicyControls) -> Estimates | None:
    """Return the average rise in the adopters' percentile, or None if it has no p-value."""
    rises = PercentileRises(controls.adjusted(panel))
    if not rises.event_times:
        return None
    test = with_cluster_covariance([rises.average()], panel.clusters)
    test = replace(test, covariance=test.covariance * controls.inflation)
    return None if np.isnan(test.pvalues[0]) else test


def _is_small_count(fitted: Fitted, response: Array) -> bool:
    return bool(
        fitted.dataset.response.labels is None
        and len(fitted.dataset.cells) > 2
        and response.min() >= 0
        and np.array_equal(response, np.floor(response))
        and 2 * np.count_nonzero(response < _SMALL_COUNT) > len(response)
    )


def _by_poisson_regression(
    policy: Policy,
    answer: Answer,
    effect: EffectOnMean | None,
    controls: PolicyControls,
    panel: PolicyPanel,
    test: Estimates,
) -> list[Opinion]:
    """Return the policy's slope in a Poisson regression with unit and period effects.

    It has the clusters and the degrees of freedom of the `test` on ranks. With one date of
    adoption, a slope b is also an effect of (1 - exp(-b)) times the treated rows' mean.
    """
    rows = controls.rows
    factors = np.column_stack([policy.units[rows], policy.periods[rows], *controls.factors])
    absorption = Absorption(renumbered(factors, np.ones(len(factors), bool)))
    x = np.column_stack([1.0 * policy.treated[rows], *controls.columns])
    fit = poisson.fit_poisson(policy.response[rows], x, policy.weights[rows], absorption)
    combination = np.eye(x.shape[1])[0]
    if fit is None or not fit.last_step.identifies(combination):
        return []
    influence = np.bincount(panel.units[rows], fit.influence(combination), len(panel.clusters))
    slope = with_cluster_covariance(
        [Rise(fit.slopes[0], influence, test.degrees[0])], panel.clusters
    )
    opinion = Opinion(
        "Poisson regression",
        "trends are parallel in the logarithm of the mean, which suits small counts best",
        policy.sign * slope.values[0],
        slope.pvalues[0],
        "in the log of the mean",
        depends_on=_SCALE,
        advice=poisson.ADVICE,
        statistic=policy.sign * slope.statistics[0],
        gap_df=test.df[0],
    )
    if effect is None or policy.is_staggered or opinion.contradicts(answer):
        return [opinion]
    untreated = policy.treated_mean * math.exp(-slope.values[0])
    amount, error = policy.treated_mean - untreated, untreated * slope.standard_errors[0]
    return [effect.as_answered(policy, answer, opinion, amount, error)]


def _size_on_ranks(
    policy: Policy,
    answer: Answer,
    effect: EffectOnMean,
    controls: PolicyControls,
    panel: PolicyPanel,
    test: Estimates,
    on_ranks: Opinion,
) -> list[Opinion]:
    """Return the size of effect that the ranks support, if it is not the answer's.

    If the answer is right, taking its effect out of the treated rows leaves no rise in their
    percentile. The multiple that would leave none (Hodges and Lehmann, 1963) is found by secant
    steps. The effect is taken out as the same amount in every row, and as the same share. The
    answer stands if it lies between the two results, and otherwise faces the nearer.
    """
    assumption = f"{_ON_RANKS}, and that the effect is alike in all treated units"
    on_ranks = replace(on_ranks, assumption=assumption, gap_df=test.df[0])
    amount = np.average(effect.by_row, weights=policy.weights * policy.treated)
    removals = [effect.by_row]
    if panel.values.min() >= 0 and policy.treated_mean > 0:
        removals.append(effect.by_row * panel.values / policy.treated_mean)
    opinions = []
    for removal in removals:
        multiple = 1.0
        for _ in range(_SECANT_STEPS):
            less_effect = replace(panel, values=panel.values - multiple * removal)
            rest = _test_on_ranks(less_effect, controls)
            if rest is None or not rest.values[0] / test.values[0] < 1:
                return []
            per_point = multiple / (test.values[0] - rest.values[0])
            multiple = per_point * test.values[0]
            error = amount * per_point * max(test.standard_errors[0], rest.standard_errors[0])
            opinion = effect.as_answered(policy, answer, on_ranks, amount * multiple, error)
            if not opinion.contradicts(answer):
                return []
        opinions.append(opinion)
    gaps = [opinion.value - answer.value for opinion in opinions]
    return [opinions[int(np.argmin(np.abs(gaps)))]] if min(gaps) * max(gaps) > 0 else []


def _levels_differ(panel: PolicyPanel) -> bool:
    """Return whether the date of adoption goes with a unit's level before the first adoption.

    Only then can the scale matter much. Elsewhere a gap in size would mostly show that ranks weigh
    a large effect on few units less than a mean does.
    """
    starts = panel.first_treated
    first_adoption = starts[starts > panel.periods.min()].min()
    rows = (panel.periods < first_adoption) & (panel.periods < starts[panel.units])
    sizes = np.bincount(panel.units, rows, len(starts))
    levels = (
        np.bincount(panel.units, panel.values * rows, len(starts))[sizes > 0] / sizes[sizes > 0]
    )
    if len(np.unique(levels)) < 2 or len(np.unique(starts[sizes > 0])) < 2:
        return False
    return bool(stats.spearmanr(levels, starts[sizes > 0]).pvalue < TEST_LEVEL)
