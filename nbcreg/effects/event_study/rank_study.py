"""The event study on ranks, in percentile points. `opinions.percentile_rises` has its estimator."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._support.checks import listing
from ..._support.tolerances import ROUNDING
from ..._support.typing import Array
from ..._support.warnings import InferenceWarning, NbcregWarning
from ...covariance.small_samples import small_sample_warnings
from ...estimation.absorption import is_nested
from ...estimation.known_rows import Rows
from ...estimation.problem import RowProblem
from ...fitting.fitted import Fitted
from ...opinions.percentile_rises import (
    PERCENTILE_POINTS,
    PercentileRises,
    PolicyPanel,
    Rise,
    with_cluster_covariance,
)
from ...opinions.policy import Policy
from ..row_subsets import problem_of_rows
from ..treatment.assignment import Assignment
from ..treatment.row_identity import is_same_partition
from .panel import Panel, require_few_lags
from .period_effects import PeriodEffects, effect_labels
from .study_sample import StudyColumns, StudySample
from .untreated_model import UntreatedModel

# The estimator keeps a few numbers for each unit in each period, whether or not it has a row.
# This many take about 4 GB.
_MOST_CELLS = 5e7
# Ties warn if two rows of a period tie with this probability, as counts with a mean of 10 or less
# do. The simulated counts of benchmarks/evidence/placebo_laws.py have 0.2, and on them a third of
# the tests of a law that does nothing reject.
_MOST_TIES = 0.05
# Adopters outside the others' range warn if their share is this much more than chance would give.
_MOST_OUTSIDE = 0.2
# The effects are differentiated in the controls' slopes over a step of this many standard errors.
# Ranks change in jumps, so the step must be as large as the errors that it stands for.
_STEP = 2.0
# A column is compared with the clusters in this many rows first, which rules out nearly all.
_SCREENED_ROWS = 1000


def effects_on_ranks(
    fitted: Fitted, treatment: Assignment, panel: Panel, leads: int | None
) -> PeriodEffects:
    """Return the rise in the adopters' percentile in each period since adoption, and its average.

    This is a difference in differences on ranks (Athey and Imbens, 2006): the change since before
    adoption in 100 P(an adopter's y exceeds that of a unit not yet treated), with ties counted as
    half. With controls or an offset, ĝ(y) - x'β̂ is ranked instead of y, and the standard errors
    include the error of β̂. Only the rows whose fixed effects the untreated rows identify,
    `sample.estimated`, are then used. Up to `leads` periods before adoption get a placebo effect.

    `panel` holds each row's unit, period, response and treatment status, and `treatment` locates
    the treatment in the design of `fitted`. The result has the effects of m periods and then their
    average, with their covariance by cluster and their (m + 1, rows used) influence functions.
    """
    # `policy` gives each unit's period of adoption. `ranked` adds its cluster, and holds the values
    # to rank. The mask `rows` marks the panel's rows that are used.
    policy = panel.policy(treatment)
    ranked = _policy_panel(fitted, policy)
    rows: Array = np.ones(len(panel.units), bool)
    notes: list[str | NbcregWarning] = []
    model = None
    # The treatment enters the design's columns at `positions`. Any others are controls.
    if len(fitted.names) > len(treatment.positions) or fitted.problem.offset is not None:
        sample = StudySample.of(fitted.problem, panel)
        require_few_lags(len(np.unique(panel.event_time[sample.estimated & panel.treated])))
        model = _model_of_controls(fitted, treatment, panel, sample, policy, notes)
        if model is not None:
            rows = sample.estimated
            # `latent` is ĝ(y), and `index_of_controls` is x'β̂ plus any offset.
            ranked = replace(ranked.of_rows(rows), values=model.latent - model.index_of_controls)

    # The last cohort, or the units that never adopt, have no later units to be compared with.
    is_compared = (policy.first_treated < policy.first_treated.max())[panel.units]
    lead_periods = panel.lead_periods(rows & is_compared, fitted.problem.rows.counts, leads)
    n_leads = -int(lead_periods.min(initial=0))
    # This computes the effects, each with one influence value for each unit.
    rises = PercentileRises(ranked, n_leads)
    periods = rises.event_times
    require_few_lags(sum(period >= 0 for period in periods))
    effects = [*map(rises.at, periods), rises.average()]
    if model is not None:
        effects = _with_error_of_slopes(effects, ranked, n_leads, model)
    estimates = with_cluster_covariance(effects, ranked.clusters)

    # From here on, leave out the units that took part in no comparison.
    rows = rows & rises.compared_units[panel.units]
    problem = _clustered_rows(fitted, panel, ranked.clusters, rows)
    labels = effect_labels(periods)
    notes += small_sample_warnings(labels, estimates.degrees, problem)
    # NaN degrees of freedom mean that one cluster dominates, which is a different failure.
    has_no_variance = np.isnan(estimates.standard_errors) & ~np.isnan(estimates.df)
    if has_no_variance.any():
        notes.append(
            InferenceWarning(
                f"The estimate for {listing(np.compress(has_no_variance, labels).tolist())} has no "
                "standard error or p-value, because all adopters moved alike among the other "
                "units, or none moved. Add units of the adopters' size, or use trends='model'."
            )
        )
    notes += _warnings_on_ties(fitted, panel) + _warnings_on_range(ranked)

    # The result needs the influence by row, (effects, rows used). A unit's rows share a cluster, so
    # its influence may stand on any one of them.
    units = panel.units[rows]
    row_of_unit = np.zeros(len(ranked.clusters), np.intp)
    row_of_unit[units] = np.arange(len(units))
    members = np.flatnonzero(rises.compared_units)
    influence = np.zeros((len(effects), len(units)))
    influence[:, row_of_unit[members]] = [effect.influence[members] for effect in effects]
    # Mark the treated rows that enter the average: those whose unit has an effect at that lag.
    lags = panel.event_time[panel.treated].astype(np.intp)
    counted = rows[panel.treated]
    counted[counted] = rises.has_effect(panel.units[panel.treated][counted], lags[counted])
    return PeriodEffects(
        periods=periods,
        estimates=estimates,
        rows=np.flatnonzero(rows),
        problem=problem,
        influence=influence,
        counted=counted,
        units=PERCENTILE_POINTS,
        assumption="the adopters would have kept their rank among the units not yet treated"
        + ", given the controls" * (model is not None),
        notes=notes,
        bounds=(-100.0, 100.0),
    )


def _policy_panel(fitted: Fitted, policy: Policy) -> PolicyPanel:
    """Return the data for an event study on ranks, or raise ValueError if the fit rules one out.

    `policy` describes a treatment that stays on once a unit adopts it. It gives each row's unit,
    period, response and weight (n,), and each unit's period of adoption, `first_treated` (N,). The
    result copies those, with the responses as the values to rank, and adds two things from the fit:

    - `clusters` (N,) is each unit's cluster, or the unit itself if the fit has none.
    - `strata` (n,) is each row's region, if the fit absorbs region × period effects, and otherwise
      None. Units are then compared only within their region.

    The study is refused if the table of units by periods would be too large and mostly empty, if
    clusters split a unit or are two-way, or if the fit absorbs a factor that strata cannot stand
    for. `others` holds the positions of such factors.
    """
    n_units, n_periods = len(policy.first_treated), int(policy.periods.max()) + 1
    if n_units * n_periods > max(_MOST_CELLS, 2 * len(policy.units)):
        raise ValueError(
            f"trends='ranks' would need too much memory for {n_units} units in {n_periods} "
            "periods, most of which have no row. Give time= in longer periods."
        )
    # `policy` includes rows that the fit dropped for a constant outcome. They need clusters too.
    clusters = policy.clusters(_groups_of_all_rows(fitted, policy))
    if clusters is None:
        raise ValueError(
            "trends='ranks' and these cov_kwds={'groups': ...} cannot go together. Ranks follow "
            "each unit over time, so they need one set of clusters that hold whole units. Fit "
            "again with groups set to the unit, or to a coarser factor."
        )
    strata, others = policy.strata(fitted.problem.rows.absorption)
    if others:
        assert fitted.dataset.absorbed is not None
        name = fitted.dataset.absorbed.names[others[0]]
        raise ValueError(
            f"trends='ranks' and the absorbed factor {name!r} cannot go together. Beside units and "
            "periods, ranks can absorb only each region's own periods, as in 'region:year'. Write "
            f"{name!r} before the bar with C(), where it is a control."
        )
    return PolicyPanel(
        units=policy.units,
        periods=policy.periods,
        values=policy.response,
        weights=policy.weights,
        first_treated=policy.first_treated,
        clusters=clusters,
        strata=strata,
    )


def _groups_of_all_rows(fitted: Fitted, policy: Policy) -> Array | None:
    """Return the rows' cluster numbers, extended if possible to the groups that were not fitted.

    The fit drops groups with a constant outcome, and knows only the clusters of its own rows. So
    this looks for a column of the user's data that partitions the fitted rows as the clusters do,
    and reads the dropped rows' clusters from it. The fit's own clusters, or None, are returned if
    there is no such column, if they are two-way, or if none of them spans several units.
    """
    groups, dataset = fitted.problem.rows.groups, fitted.dataset.as_given
    dropped = dataset.absorbed.constant_groups if dataset.absorbed else None
    if groups is None or groups.ndim == 2 or dropped is None or dropped.rows is None:
        return groups
    if dataset.source is None or is_nested(groups, policy.units[: len(groups)]):
        return groups
    # `source` is the user's data frame, and each `rows` holds positions in it.
    positions = np.append(dataset.rows, dropped.rows)
    # A column is first compared in a sample of the rows, which is quick and rules out most.
    screened = slice(None, None, len(groups) // _SCREENED_ROWS + 1)
    for name, labels in dataset.source.iloc[dataset.rows[screened]].items():
        if is_same_partition(labels.astype(str).to_numpy(), groups[screened]):
            codes = pd.factorize(dataset.source[name].iloc[positions], use_na_sentinel=False)[0]
            if is_same_partition(codes[: len(groups)], groups):
                return codes
    return groups


def _model_of_controls(
    fitted: Fitted,
    treatment: Assignment,
    panel: Panel,
    sample: StudySample,
    policy: Policy,
    notes: list[str | NbcregWarning],
) -> UntreatedModel | None:
    """Return the model whose ĝ and slopes β̂ adjust an event study's ranks, as ĝ(y) - x'β̂.

    The model is g(y) = unit effect + period effect + x'β + τ + ε, for the controls x. Treated rows
    get a free τ for each adoption cohort and period, so the treatment's effect cannot leak into β̂.
    `panel` holds the rows' responses and treatment status, and `sample` marks the rows to fit.
    `treatment` tells which of the design's columns are not controls. `policy` serves only to check
    whether an offset varies both within units and within periods.

    The result is None if no untreated row can be fitted, which leaves `model.g` None. It is also
    None if there is nothing to adjust for: no control has an identified slope, and any offset is
    constant within units or within periods. Warnings about controls that the untreated rows do not
    identify are added to `notes`.
    """
    # `estimated` marks the study's rows among the panel's, and `among_fitted` among the fit's.
    # `codes` holds the levels of the fixed effects, which always include the periods.
    rows = fitted.problem.rows.absorbing(sample.codes).subset(sample.among_fitted)
    columns = StudyColumns.of(fitted, treatment, sample, rows, panel.treated[sample.estimated])
    notes += columns.warnings
    offset = fitted.problem.offset
    if not columns.n_controls and (offset is None or not policy.varies_in_both_ways(offset)):
        return None
    # The model sees only the order of y, so that no increasing transformation can change it.
    order = np.unique(panel.response[sample.estimated], return_inverse=True)[1]
    model = UntreatedModel(fitted, panel, sample, columns, order.astype(float))
    return None if model.g is None else model


def _with_error_of_slopes(
    effects: list[Rise], ranked: PolicyPanel, n_leads: int, model: UntreatedModel
) -> list[Rise]:
    """Return an event study's effects on ranks, with the error of the controls' slopes added.

    Each of `effects` has a `value` θ in percentile points, and an `influence` (N,): each unit's
    contribution to its error, with β̂ held fixed. But the values that are ranked, `ranked.values` =
    ĝ(y) - x'β̂, depend on the k slopes β̂ that `model` estimated. By the delta method, a unit gains
    the influence ∂θ/∂β' times its influence on β̂.

    Let the units' influence on β̂ be the (k, N) matrix with the SVD U S V'. Column j of U S is one
    standard error along a principal direction, and row j of V' is the units' influence on that
    error. Ranks change in jumps, so the derivative along each direction is a forward difference
    over `_STEP` standard errors. Directions with no variance are skipped.
    """
    n_units = len(ranked.clusters)
    # The controls x are (n, k), and the rows' influence on β̂ is (k, n).
    controls, by_row = model.controls_and_influence()
    if not len(by_row):
        return effects
    by_unit = np.array([np.bincount(ranked.units, each, n_units) for each in by_row])
    directions, errors, influences = np.linalg.svd(by_unit, full_matrices=False)
    values = np.array([effect.value for effect in effects])
    added = np.zeros((len(effects), n_units))
    for j in np.flatnonzero(errors > ROUNDING * errors[0]):
        moved = ranked.values - controls @ (_STEP * errors[j] * directions[:, j])
        # Recompute all effects, in the same order and with the same `n_leads` placebo periods.
        changes = PercentileRises(replace(ranked, values=moved), n_leads).values - values
        added += np.outer(changes / _STEP, influences[j])
    return [
        replace(effect, influence=effect.influence + more)
        for effect, more in zip(effects, added, strict=True)
    ]


def _clustered_rows(fitted: Fitted, panel: Panel, clusters: Array, rows: Array) -> RowProblem:
    """Return the weights and clusters of the panel's `rows`, given each unit's cluster."""
    counts = panel.counts(fitted.problem.rows.counts)
    known = Rows(panel.weights, counts, groups=clusters[panel.units]).subset(rows)
    return problem_of_rows(known, replace(fitted.problem.options, cov_type="cluster"))


def _warnings_on_ties(fitted: Fitted, panel: Panel) -> list[NbcregWarning]:
    """Return a warning if two rows of a period tie with a probability of `_MOST_TIES` or more.

    The study on ranks takes y to be an increasing function of a unit's latent rank, which heavy
    ties contradict. The probability is estimated by the share of tied pairs,
    Σ s(s - 1) / Σ n(n - 1), where s counts the rows with one value in one period, and n those of a
    period.
    """
    # These are the sorted distinct values of y, and `first` numbers each fitted row's value.
    distinct = fitted.dataset.cells
    n_fitted = len(distinct.first)
    if len(distinct) == len(panel.response):
        return []
    # The rows that were not fitted come last, and have the lowest or the highest value.
    ends = np.where(panel.response[n_fitted:] > distinct.low[0], len(distinct) - 1, 0)
    # Each pair of a value and a period gets its own key.
    keys = np.append(distinct.first, ends) * (panel.periods.max() + np.int64(1)) + panel.periods
    tie_sizes = np.unique(keys, return_counts=True)[1]
    period_sizes = np.bincount(panel.periods)
    share = tie_sizes @ (tie_sizes - 1) / (period_sizes @ (period_sizes - 1))
    if share < _MOST_TIES:
        return []
    return [
        InferenceWarning(
            f"{fitted.dataset.response.name!r} has many ties, as small counts do: {share:.0%} of "
            "the pairs of rows in a period. Ranks then drift as the level changes, even without "
            "an effect, unless the adopters start out like the others. For counts use Poisson "
            "regression, such as pyfixest's fepois(), or add up the counts over longer periods."
        )
    ]


def _warnings_on_range(ranked: PolicyPanel) -> list[NbcregWarning]:
    """Return a warning if many adopters start above or below all units that adopt later or never.

    Their percentile cannot move further out, so an effect on them goes unseen. Each row before
    adoption is compared with the m untreated rows of later cohorts in its period and stratum. If
    they are exchangeable, it falls outside their range with the probability 2 / (m + 1). The
    warning comes if the weighted share outside exceeds the mean of that by `_MOST_OUTSIDE`.
    """
    starts, cohorts = np.unique(ranked.first_treated, return_inverse=True)
    untreated = ranked.of_rows(ranked.event_time < 0)
    cohort, values = cohorts[untreated.units], untreated.values
    places = untreated.periods
    if untreated.strata is not None:
        places = np.unique(untreated.strata * (places.max() + 1) + places, return_inverse=True)[1]
    # The table has a row for each cohort in order of adoption, and an empty one after the last. Its
    # columns are the `places`: the periods, or the periods of each stratum.
    shape = len(starts) + 1, places.max() + 1
    cells = cohort * shape[1] + places

    def over_later_cohorts(combine: np.ufunc, empty: float, entries: Array | float) -> Array:
        """Combine, for each row, the `entries` of later cohorts' rows in its period and stratum."""
        table = np.full(shape[0] * shape[1], empty)
        combine.at(table, cells, entries)
        # Accumulate from the last cohort backwards, and read the entry of the next cohort.
        return np.asarray(
            combine.accumulate(table.reshape(shape)[::-1])[::-1].ravel()[cells + shape[1]]
        )

    n_others = over_later_cohorts(np.add, 0.0, 1.0)
    is_outside = values < over_later_cohorts(np.minimum, np.inf, values)
    is_outside |= values > over_later_cohorts(np.maximum, -np.inf, values)
    weights = untreated.weights * (n_others > 0)
    share = np.average(is_outside, weights=weights)
    if share - np.average(2 / (n_others + 1), weights=weights) < _MOST_OUTSIDE:
        return []
    return [
        InferenceWarning(
            f"Before adoption, {share:.0%} of the adopters' rows lie outside the range of the "
            "units that they are compared with. Their percentile cannot move further out, so an "
            "effect on them goes unseen. Add untreated units of their size, or compare "
            "trends='model', which extrapolates."
        )
    ]
