"""Opinions on the effect of a policy: the test on ranks, and for counts Poisson regression."""

import math
from dataclasses import replace

import numpy as np
from scipy import stats

from .._support.typing import Array
from .._support.warnings import NbcregWarning
from ..covariance.estimates import Estimates
from ..estimation.absorption import Absorption
from ..estimation.fit import without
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
from .second_opinion import Answer, Check, Opinion, disagreement_warnings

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


def policy_notes(
    fitted: Fitted, policy: Policy, label: str, answer: Answer, effects: Array | float | None = None
) -> list[str | NbcregWarning]:
    """Check an answer on a policy, and return a warning if another estimator contradicts it.

    The arguments are those of `policy_opinions`.
    """
    if not is_quick(policy):
        return [
            "The result was not checked against the test on ranks, which takes a while with so "
            f"many periods and cohorts. Compare {_call(policy)}."
        ]
    opinions = policy_opinions(fitted, policy, answer, effects)
    return [*disagreement_warnings([Check(label, answer, opinions)])]


def is_quick(policy: Policy) -> bool:
    """Return whether the test on ranks is cheap. `RankedPanel.compare` explains its cost."""
    n_rows, n_periods = len(policy.units), int(policy.periods.max()) + 1
    n_cells = len(policy.first_treated) * n_periods
    steps = n_cells * len(np.unique(policy.first_treated))
    if n_rows < n_cells:  # Each further set of units costs about a sixteenth of a pass.
        steps *= 1 + n_periods // 16
    return steps < max(_QUICK_STEPS, _QUICK_STEPS_PER_ROW * n_rows)


def policy_opinions(
    fitted: Fitted, policy: Policy, answer: Answer, effects: Array | float | None = None
) -> list[Opinion]:
    """Return what other estimators say of a policy's effect.

    Parameters
    ----------
    fitted : Fitted
        A fit that holds the policy and its controls.
    policy : Policy
    answer : Answer
        The answer to check. There is no opinion on one that has no p-value.
    effects : float or (n,) array, optional
        If the answer is an effect on the mean response, its size in the treated rows.
    """
    if math.isnan(answer.pvalue) or not fitted.dataset.cells.are_exact:
        return []
    groups = fitted.problem.rows.groups
    controls = _Controls(fitted, policy)
    sampled = policy.with_sampled_units(groups)
    clusters = sampled.clusters(groups)
    if clusters is None:
        clusters = np.arange(len(sampled.first_treated))
    rows = sampled.units, policy.periods, policy.response, policy.weights
    panel = PolicyPanel(*rows, sampled.first_treated, clusters, controls.strata)
    test = _test_on_ranks(controls.adjusted(panel))
    if test is None:
        return []
    on_ranks = Opinion(
        "the test on ranks",
        _ON_RANKS,
        policy.sign * test.values[0],
        test.pvalues[0],
        PERCENTILE_POINTS,
        depends_on=_SCALE,
        advice=f"The data may not say which holds, so report both. See {_call(policy)}.",
    )
    opinions = [on_ranks]
    if _is_small_count(fitted, policy.response):
        opinions += _by_poisson_regression(policy, controls, panel, test)
    elif effects is not None and not on_ranks.contradicts(answer):
        removed = effects * policy.sign * policy.treated
        opinions += _size_on_ranks(on_ranks, answer, removed, controls, panel, test)
    return opinions


def _call(policy: Policy) -> str:
    return f"event_study({policy.name!r}, time={policy.time!r}, trends='ranks')"


def _test_on_ranks(panel: PolicyPanel) -> Estimates | None:
    """Return the average rise in the adopters' percentile, or None if it has no p-value."""
    rises = PercentileRises(panel)
    if not rises.event_times:
        return None
    test = with_cluster_covariance([rises.average()], panel.clusters)
    return None if np.isnan(test.pvalues[0]) else test


class _Controls:
    """The columns, the offset and the absorbed factors that units and periods do not stand for.

    Attributes
    ----------
    columns : list of (fitted rows,) arrays
        The standardized columns, followed by any offset.
    factors : list of (fitted rows,) arrays
    strata : (n,) array or None
        See `Policy.strata`.
    n_rows : int
        The number of the policy's rows for which the controls are known.
    """

    def __init__(self, fitted: Fitted, policy: Policy) -> None:
        self._fitted = fitted
        problem, fit = fitted.problem, fitted.fit
        self.columns: list[Array] = []
        self._index = np.zeros(len(problem.weights))
        columns = without(fit.columns, policy.columns)
        for column, slope in zip(columns.tolist(), fit.slopes_of(columns), strict=True):
            values = fitted.dataset.columns_at(np.array([column]))[:, 0]
            if policy.varies_in_both_ways(values):
                values = (values - problem.design.center[column]) / problem.design.scale[column]
                self.columns.append(values)
                self._index += slope * values
        if problem.offset is not None and policy.varies_in_both_ways(problem.offset):
            self.columns.append(problem.offset / problem.offset.std())
            self._index += problem.offset
        absorption = problem.rows.absorption
        self.strata, others = policy.strata(absorption)
        self.factors: list[Array] = []
        if absorption is not None and (others or self.strata is not None):
            self.factors = [c for c in absorption.codes.T if policy.varies_in_both_ways(c)]
            for factor in others:
                self._index += fitted.effects[absorption.positions[:, factor]]
        self.n_rows = len(self._index if self.columns or self.factors else policy.units)

    def adjusted(self, panel: PolicyPanel) -> PolicyPanel:
        """Return the panel's fitted rows with ĝ(y) - x'β̂ for y, if there are controls."""
        if not self._index.any():
            return panel
        panel = panel.of_rows(slice(self.n_rows))
        return replace(
            panel, values=self._fitted.transformation.forward(panel.values) - self._index
        )


def _is_small_count(fitted: Fitted, response: Array) -> bool:
    return bool(
        fitted.dataset.response.labels is None
        and len(fitted.dataset.cells) > 2
        and response.min() >= 0
        and np.array_equal(response, np.floor(response))
        and 2 * np.count_nonzero(response < _SMALL_COUNT) > len(response)
    )


def _by_poisson_regression(
    policy: Policy, controls: _Controls, panel: PolicyPanel, test: Estimates
) -> list[Opinion]:
    """Return the policy's slope in a Poisson regression with unit and period effects.

    It has the clusters and the degrees of freedom of the `test` on ranks.
    """
    n = controls.n_rows
    factors = [policy.units[:n], policy.periods[:n], *controls.factors]
    codes = np.column_stack([np.unique(f, return_inverse=True)[1] for f in factors])
    x = np.column_stack([policy.sign * policy.treated[:n], *controls.columns])
    fit = poisson.fit_poisson(
        policy.response[:n], x, policy.weights[:n], Absorption(codes.astype(np.int32))
    )
    combination = np.eye(x.shape[1])[0]
    if fit is None or not fit.last_step.identifies(combination):
        return []
    influence = np.bincount(panel.units[:n], fit.influence(combination), len(panel.clusters))
    slope = Rise(fit.slopes[0], influence, test.degrees[0])
    return [
        Opinion(
            "Poisson regression",
            "trends are parallel in the logarithm of the mean, which suits small counts better "
            "than ranks do",
            slope.value,
            with_cluster_covariance([slope], panel.clusters).pvalues[0],
            "in the log of the mean",
            depends_on=_SCALE,
            advice=poisson.ADVICE,
        )
    ]


def _size_on_ranks(
    on_ranks: Opinion,
    answer: Answer,
    removed: Array,
    controls: _Controls,
    panel: PolicyPanel,
    test: Estimates,
) -> list[Opinion]:
    """Return the size of effect that the ranks support, where both find an effect.

    If the answer is right, taking its (n,) effects, `removed`, out of the treated rows leaves no
    rise in their percentile. The multiple that would leave none (Hodges and Lehmann, 1963) is found
    by one secant step. The effect is taken out as the same amount in every row, and as the same
    share. The answer stands if it lies between the two results, and otherwise faces the nearer.

    Ranks weigh a large effect on few units less than a mean does. So they are asked only where the
    scale can matter, which is where the adopters start from another level than the rest.
    """
    rise, error = test.values[0], test.standard_errors[0]
    if max(answer.pvalue, on_ranks.pvalue) > 0.05 or not _levels_differ(panel):
        return []
    removals = [removed]
    level = np.average(panel.values, weights=panel.weights * (panel.event_time >= 0))
    if panel.values.min() >= 0 and level > 0:
        removals.append(removed * panel.values / level)
    opinions = []
    for removal in removals:
        rest = _test_on_ranks(controls.adjusted(replace(panel, values=panel.values - removal)))
        if rest is None or not (rise - rest.values[0]) / rise > 0:
            return []
        per_point = answer.value / (rise - rest.values[0])
        answers_error = abs(answer.value / answer.score)
        opinion = replace(
            on_ranks,
            value=per_point * rise,
            pvalue=math.nan,
            units="",
            assumption=f"{_ON_RANKS}, and that the effect is alike in all treated units",
            gap_error=max(abs(per_point) * max(error, rest.standard_errors[0]), answers_error),
            gap_df=test.df[0],
        )
        if not opinion.contradicts(answer):
            return []
        opinions.append(opinion)
    gaps = [opinion.value - answer.value for opinion in opinions]
    return [opinions[int(np.argmin(np.abs(gaps)))]] if min(gaps) * max(gaps) > 0 else []


def _levels_differ(panel: PolicyPanel) -> bool:
    """Return whether the date of adoption goes with a unit's level before the first adoption."""
    starts = panel.first_treated
    first_adoption = starts[starts > panel.periods.min()].min()
    rows = (panel.periods < first_adoption) & (panel.periods < starts[panel.units])
    sizes = np.bincount(panel.units, rows, len(starts))
    levels = (
        np.bincount(panel.units, panel.values * rows, len(starts))[sizes > 0] / sizes[sizes > 0]
    )
    if len(np.unique(levels)) < 2 or len(np.unique(starts[sizes > 0])) < 2:
        return False
    return bool(stats.spearmanr(levels, starts[sizes > 0]).pvalue < 0.05)
