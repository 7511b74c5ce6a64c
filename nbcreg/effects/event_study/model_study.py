"""The event study under parallel trends in the fitted g(y), in the response's units."""

import numpy as np

from ..._support.typing import Array
from ..._support.warnings import NbcregWarning
from ...covariance.estimates import Estimates
from ...covariance.small_samples import few_clusters_warnings, small_sample_warnings
from ...fitting.fitted import Fitted
from ...opinions.policy_opinions import IN_FITTED_SCALE, policy_notes
from ...opinions.second_opinion import Answer
from ...report.tables import estimates_frame, tidy_frame
from ..effect_table import UNBOUNDED
from ..estimate import Estimate, with_covariance
from ..marginal.refitting import fit_of_test
from ..treatment.assignment import Assignment
from .imputation import Imputation
from .panel import Panel, require_few_lags
from .period_effects import PeriodEffects, effect_labels
from .study_sample import StudyColumns, StudySample, clustered_rows
from .untreated_model import UntreatedModel


def effects_by_model(
    fitted: Fitted, treatment: Assignment, panel: Panel, relative: bool, leads: int | None
) -> PeriodEffects:
    """Impute each treated row's untreated outcome, and average the gaps in each period."""
    sample = StudySample.of(fitted.problem, panel)
    event_time = panel.event_time[sample.estimated]
    lags = np.flatnonzero(np.bincount(event_time[event_time >= 0].astype(np.intp))).tolist()
    require_few_lags(len(lags))
    problem = clustered_rows(fitted, panel, sample)
    columns = StudyColumns.of(fitted, treatment, sample, problem.rows, event_time >= 0)
    response = panel.response[sample.estimated]
    model = UntreatedModel(fitted, panel, sample, columns, response)
    imputation = Imputation(problem, columns.standardized, response, model, event_time)

    lag_effects = [imputation.effect(event_time == lag) for lag in lags]
    lag_shares = np.bincount(event_time.clip(-1).astype(np.intp) + 1, problem.rows.weights)[1:]
    average = Estimate.average(lag_effects, lag_shares[lags])
    lead_periods = panel.lead_periods(sample.estimated, fitted.problem.rows.counts, leads)
    lead_effects = imputation.leads((event_time[:, None] == lead_periods).astype(float))
    periods = lead_periods[: len(lead_effects)][::-1].tolist() + lags

    reported = [
        _as_reported(effect, period, relative, panel, sample, imputation)
        for effect, period in zip(
            [*reversed(lead_effects), *lag_effects, average], [*periods, None], strict=True
        )
    ]
    estimates = with_covariance(problem, reported)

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
        by_least_squares = with_covariance(problem, linear)
        least_squares = tidy_frame(estimates_frame(by_least_squares, [treatment.name], 0.05), 0.05)
        notes.append(
            "If trends are parallel in the response itself, imputation by least squares gives an "
            f"average of {by_least_squares.values[0]:.4g} (standard error "
            f"{by_least_squares.standard_errors[0]:.4g})."
        )
    by_lag = np.zeros(len(lag_shares))
    by_lag[lags] = [effect.value for effect in lag_effects]
    row_effects = np.zeros(len(panel.response))
    row_effects[sample.estimated] = by_lag[event_time.clip(0).astype(np.intp)]
    notes += _second_opinion(fitted, treatment, panel, estimates, row_effects)
    return PeriodEffects(
        periods,
        estimates,
        np.flatnonzero(sample.among_fitted),
        problem,
        np.array([effect.influence for effect in reported]),
        sample.counted[panel.treated],
        "share of untreated" if relative else "the response's",
        "trends in g(y) would have been parallel",
        notes,
        (-1.0, np.inf) if relative and panel.response.min() >= 0 else UNBOUNDED,
        least_squares,
    )


def _as_reported(
    effect: Estimate,
    period: int | None,
    relative: bool,
    panel: Panel,
    sample: StudySample,
    imputation: Imputation,
) -> Estimate:
    """Extend the effect in a period since adoption, or the average if that is None, to all rows.

    Groups with no variation in the outcome add an effect of 0. If `relative`, the result is then
    divided by the untreated mean, which is the observed mean less the effect.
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
    observed = imputation.mean_response(rows[sample.estimated]).times(estimated_share, mean)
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
    """Return the linear imputation's average as reported, or nothing if it has no baseline."""
    try:
        return [
            _as_reported(imputation.linear_average(), None, relative, panel, sample, imputation)
        ]
    except ValueError:
        return []


def _second_opinion(
    fitted: Fitted, treatment: Assignment, panel: Panel, estimates: Estimates, row_effects: Array
) -> list[str | NbcregWarning]:
    """Check the average, which is the last of the `estimates`. Skewed errors alone can bend g."""
    if len(fitted.names) > len(treatment.positions):
        tested = treatment.positions[treatment.main]
        fitted = fit_of_test(fitted.form_for(tested), tested)
    answer = Answer("the model", IN_FITTED_SCALE, estimates.values[-1], estimates.pvalues[-1])
    return policy_notes(fitted, panel.policy(treatment), treatment.name, answer, row_effects)
