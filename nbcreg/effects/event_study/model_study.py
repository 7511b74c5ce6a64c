"""The event study under parallel trends in the fitted g(y), in the response's units."""

from dataclasses import replace

import numpy as np

from ..._support.typing import Array
from ..._support.warnings import NbcregWarning
from ...covariance.small_samples import few_clusters_warnings, small_sample_warnings
from ...estimation.problem import RowProblem
from ...fitting.fitted import Fitted
from ...opinions.policy import Policy
from ...opinions.policy_controls import PolicyControls
from ...opinions.policy_opinions import IN_FITTED_SCALE, EffectOnMean, policy_notes
from ...opinions.second_opinion import Answer
from ...report.tables import estimates_frame, tidy_frame
from ..effect_table import UNBOUNDED
from ..estimate import Estimate, with_covariance
from ..row_subsets import problem_of_rows
from ..treatment.assignment import Assignment
from .imputation import Imputation
from .panel import Panel, require_few_lags
from .period_effects import PeriodEffects, effect_labels
from .study_sample import StudyColumns, StudySample, clustered_rows
from .untreated_model import UntreatedModel


def effects_by_model(
    fitted: Fitted, treatment: Assignment, panel: Panel, relative: bool, leads: int | None
) -> PeriodEffects:
    """Return an event study: the effect on y in each period since adoption, and their average.

    `UntreatedModel` predicts each row's untreated outcome under parallel trends in g(y), and
    `Imputation` averages the treated rows' gaps from it (Borusyak, Jaravel and Spiess, 2024). With
    `relative`, each effect is divided by its untreated mean. The estimates are up to `leads`
    placebo effects before adoption, then the lags 0, 1, ... since adoption, and last the lags'
    average, in which each counts by its treated rows' weight. The result also has their covariance,
    their influence functions (estimates, n), and notes that compare the average with least squares
    and with a difference in differences on the ranks of y.

    `panel` has each row's unit, period and `event_time`, the periods since its unit adopted the
    `treatment`. Its first rows are those of the user's fit, `fitted`. `sample.estimated` marks the
    n rows whose fixed effects the untreated rows identify, and arrays cover these unless they
    belong to `panel`. `sample.constant` marks the groups with a constant outcome, which count with
    an effect of 0, and `sample.counted` marks both. `among_fitted` is `estimated`, cut to the
    fitted rows.
    """
    sample = StudySample.of(fitted.problem, panel)
    event_time = panel.event_time[sample.estimated]
    lags = np.flatnonzero(np.bincount(event_time[event_time >= 0].astype(np.intp))).tolist()
    require_few_lags(len(lags))
    problem = clustered_rows(fitted, panel, sample)
    columns = StudyColumns.of(fitted, treatment, sample, problem.rows, event_time >= 0)
    response = panel.response[sample.estimated]
    model = UntreatedModel(fitted, panel, sample, columns, response)
    imputation = Imputation(problem, columns.standardized, response, model, event_time)

    # To save memory, each effect's influence is summed within clusters as soon as it is computed.
    by_cluster = _ClusterSums(problem)

    # `_as_reported` counts in the constant groups, and forms the ratio if `relative`.
    def reported(effect: Estimate, period: int | None) -> Estimate:
        return by_cluster.merged(_as_reported(effect, period, relative, panel, sample, imputation))

    lead_periods = panel.lead_periods(sample.estimated, fitted.problem.rows.counts, leads)
    placebos = imputation.leads(event_time == lead_periods[:, None])
    # The leads run from -1 backwards, and collinear ones are dropped from the end.
    effects = [reported(*pair) for pair in zip(placebos, lead_periods, strict=False)][::-1]
    periods = lead_periods[: len(effects)][::-1].tolist() + lags

    treated = event_time >= 0
    lag_of_row = event_time[treated].astype(np.intp)
    shares = np.bincount(lag_of_row, problem.rows.weights[treated]) / (
        problem.rows.weights @ treated
    )
    # Each effect is a weighted sum of the n outcomes, whose `weights` set its degrees of freedom.
    # The average is linear in the lags' effects, and so are those weights and its influence.
    by_lag = np.zeros(len(shares))
    influence, weights = np.zeros((2, len(response)))
    for lag in lags:
        effect = imputation.effect(event_time == lag)
        effects.append(reported(effect, lag))
        by_lag[lag] = effect.value
        influence += shares[lag] * effect.influence
        weights += shares[lag] * effect.weights
    average = replace(effect, value=float(shares @ by_lag), influence=influence, weights=weights)
    effects.append(reported(average, None))
    estimates = with_covariance(by_cluster.problem, effects)

    notes: list[str | NbcregWarning] = [*columns.warnings]
    if sample.constant.any():
        share = panel.weights @ sample.constant / (panel.weights @ sample.counted)
        notes.append(
            f"{share:.0%} of the rows are in groups with no variation in the outcome. They were "
            "left out of the fit, and count here with an effect of 0."
        )
    if fitted.problem.covariance.n_clusters is None:
        notes += few_clusters_warnings(problem)
    notes += small_sample_warnings(effect_labels(periods), estimates.degrees, problem)
    least_squares = None
    if linear := _linear_average(relative, panel, sample, imputation):
        by_least_squares = with_covariance(by_cluster.problem, [by_cluster.merged(linear[0])])
        frame = estimates_frame(by_least_squares, [treatment.name], alpha=0.05)
        least_squares = tidy_frame(frame, alpha=0.05)
        notes.append(
            "If trends are parallel in the response itself, imputation by least squares gives an "
            f"average of {by_least_squares.values[0]:.4g} (standard error "
            f"{by_least_squares.standard_errors[0]:.4g})."
        )
    # Warn if another estimator contradicts the average, which is the `answer` to be checked.
    # `policy` gives them each unit's adoption date. To check the effect's size, they take each
    # treated row's effect to be that of its lag.
    row_effects = np.zeros(len(panel.response))
    row_effects[panel.treated & sample.estimated] = by_lag[lag_of_row]
    policy = panel.policy(treatment)
    notes += policy_notes(
        fitted,
        policy,
        label=treatment.name,
        answer=Answer("the model", IN_FITTED_SCALE, estimates.values[-1], estimates.pvalues[-1]),
        effect=EffectOnMean(row_effects, relative),
        controls=_controls_of_check(fitted, policy, sample, columns, model, imputation),
    )
    return PeriodEffects(
        periods=periods,
        estimates=estimates,
        rows=np.flatnonzero(sample.among_fitted),
        problem=problem,
        influence=by_cluster.on_rows(effects),
        counted=sample.counted[panel.treated],
        units="share of untreated" if relative else "the response's",
        assumption="trends in g(y) would have been parallel",
        notes=notes,
        # A response that is never negative cannot fall by more than 100%.
        bounds=(-1.0, np.inf) if relative and panel.response.min() >= 0 else UNBOUNDED,
        least_squares=least_squares,
    )


class _ClusterSums:
    """Estimates with one entry for each cluster, so that many periods need little memory.

    Attributes
    ----------
    problem : RowProblem
        The problem of the merged estimates. It has one row of each cluster.
    """

    def __init__(self, problem: RowProblem) -> None:
        """Prepare to store each estimate's (n,) influence function as one sum for each cluster.

        That saves memory in a study of many periods. It loses nothing under the plain one-way
        cluster covariance, which depends only on those sums (`_merges`). Under CR2, which adjusts
        for each row's leverage, or under two-way clusters, all n rows are kept.

        The argument `problem` has the rows' weights, their cluster numbers `groups`, and the choice
        of covariance. `_kept` (n,) marks the one row of each cluster that carries its sum, and
        `_clusters` gives those rows' cluster numbers. `self.problem` describes the kept rows alone,
        so that the usual covariance code applies to the sums.
        """
        rows = self._rows = problem.rows
        assert rows.groups is not None
        self._groups = rows.groups
        self._merges = problem.options.cov_type == "cluster" and rows.groups.ndim == 1
        self._kept = np.full(len(rows.weights), not self._merges)
        self.problem = problem
        if self._merges:
            row_of_cluster = np.empty(rows.groups.max() + 1, np.intp)
            # Of a cluster's rows, the last one assigned remains.
            row_of_cluster[rows.groups] = np.arange(len(rows.groups))
            self._kept[row_of_cluster] = True
            self._clusters = rows.groups[self._kept]
            # The sums already allow for frequency weights and fixed effects.
            one_of_each = replace(rows, counts=None, absorption=None).subset(self._kept)
            self.problem = problem_of_rows(one_of_each, problem.options)

    def merged(self, estimate: Estimate) -> Estimate:
        """Return an estimate Σ wᵢyᵢ with its (n,) arrays reduced to one entry for each cluster.

        A one-way cluster covariance needs only each cluster's summed influence, and its degrees of
        freedom only each cluster's Σ wᵢ², so a cluster gets the weight √Σ wᵢ². The residuals and
        arms are not needed, and become 0. Under other covariances the estimate is left as it is.
        """
        if not self._merges:
            return estimate
        squares = estimate.weights**2
        if self._rows.counts is not None:
            # A row with the frequency weight c is c copies, each with the weight w / c.
            squares /= self._rows.counts
        influence = np.bincount(self._groups, estimate.influence)[self._clusters]
        weights = np.sqrt(np.bincount(self._groups, squares))[self._clusters]
        arms = np.zeros(len(weights), np.intp)
        return Estimate(estimate.value, influence, weights, np.zeros(len(weights)), arms)

    def on_rows(self, estimates: list[Estimate]) -> Array:
        """Return the influence of estimates that were reduced to clusters, as (estimates, n).

        Each cluster's summed influence stands in the one row that represents it, and its other rows
        get 0, so the clusters' sums are unchanged. If nothing was reduced, every row keeps its own.
        """
        influence = np.zeros((len(estimates), len(self._kept)))
        influence[:, np.flatnonzero(self._kept)] = [estimate.influence for estimate in estimates]
        return influence


def _as_reported(
    effect: Estimate,
    period: int | None,
    relative: bool,
    panel: Panel,
    sample: StudySample,
    imputation: Imputation,
) -> Estimate:
    """Return an effect θ that allows for unfitted groups, or θ / (ȳ - θ) if `relative`.

    `effect` is for a `period` since adoption, or for all treated rows if that is None. It averages
    only the panel's rows in the mask `sample.estimated`. Groups with no variation in the outcome,
    `sample.constant`, have an effect of 0. θ is the mean over both kinds, `sample.counted`, so it
    is `effect` times the estimated rows' share, which is taken as known.

    ȳ is the observed mean of the same rows, so ȳ - θ is their mean without the treatment. The
    ratio's influence function follows from the delta method.
    """
    if not (relative or sample.constant.any()):
        return effect
    rows = panel.treated if period is None else panel.event_time == period
    counted_weights = panel.weights * (rows & sample.counted)
    estimated_share = counted_weights[sample.estimated].sum() / counted_weights.sum()
    effect = effect.times(estimated_share)
    if not relative:
        return effect
    mean = np.average(panel.response, weights=counted_weights)
    # ȳ has the value `mean`, and only the estimated rows add to its sampling error.
    observed = imputation.mean_response(rows[sample.estimated]).times(estimated_share, value=mean)
    untreated = observed - effect
    if not untreated.value > 0:
        raise ValueError(
            "relative=True needs an untreated value above 0, and the untreated mean is "
            f"{untreated.value:.4g} in some period. Leave out relative=."
        )
    return effect.over(untreated)


def _linear_average(
    relative: bool, panel: Panel, sample: StudySample, imputation: Imputation
) -> list[Estimate]:
    """Return the average effect under parallel trends in y itself, to show beside that in g(y).

    `linear_average` fits the fixed effects and controls to y by least squares in the untreated
    rows, and averages y - ŷ over the treated rows (Borusyak, Jaravel and Spiess, 2024).
    `_as_reported` makes that comparable with the main estimate: groups with a constant outcome
    count with an effect of 0, and a `relative` effect is divided by the untreated mean. The period
    None stands for all treated rows.

    The result is a list of that one estimate. It is empty if the divisor is not positive, which
    raises the ValueError that is caught: a comparison must not stop the study.
    """
    try:
        return [
            _as_reported(imputation.linear_average(), None, relative, panel, sample, imputation)
        ]
    except ValueError:
        return []


def _controls_of_check(
    fitted: Fitted,
    policy: Policy,
    sample: StudySample,
    columns: StudyColumns,
    model: UntreatedModel,
    imputation: Imputation,
) -> PolicyControls:
    """Return what the estimators that check an event study must adjust for, to be comparable.

    They allow for the units and periods of `policy`, the panel with each unit's adoption date. The
    result adds the fit's other absorbed factors, the study's k standardized controls, and any
    offset that neither unit nor period effects can stand for. The offset becomes one more column,
    scaled like the others. The columns cover only the study's m `rows` among the fit's.

    One check is a difference in differences on the ranks of ĝ(y) - x'β̂, so the result also has ĝ
    and the (m,) index x'β̂. Both come from `model`, which has an effect for each cohort in each
    period, so that an effect that changes over time cannot bias them. If it has no fit, only the
    factors are returned. `inflation` is the factor by which estimating the controls' slopes raises
    the effect's variance in least squares, and the test on ranks borrows it.
    """
    controls = PolicyControls.of_factors(fitted, policy)
    rows = np.flatnonzero(sample.among_fitted)
    standardized = list(columns.standardized.T)
    offset = fitted.problem.offset
    if offset is not None and policy.varies_in_both_ways(offset):
        standardized.append(offset[rows] / offset.std())
    if not standardized or model.g is None:
        return controls
    return controls.with_columns(
        rows, standardized, index=model.index_of_controls, g=model.g, inflation=imputation.inflation
    )
