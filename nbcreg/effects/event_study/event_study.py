"""An event study: a treatment's effect in each period since its adoption."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._support.checks import check_count, listing
from ..._support.typing import Array
from ..._support.warnings import DataWarning, InferenceWarning, Notes
from ...covariance.estimates import Estimates
from ...covariance.small_samples import few_clusters_warnings, small_sample_warnings
from ...data.periods import longest_uneven_step, period_numbers
from ...fitting.fitted import Fitted
from ...fitting.identification import is_absorbed
from ...report import plots
from ...report.tables import Grid, estimates_frame, probability, tidy_frame
from ...storage.migrations import Document
from ..descriptions import About, Key
from ..effect_table import UNBOUNDED, EffectTable
from ..estimate import Estimate, with_covariance
from ..inverted_tests import Interval
from ..joint_test import JointTest
from ..treatment.assignment import Assignment, read_treatment, variable_name
from ..treatment.row_influence import RowInfluence
from ..treatment.treatment_effect import Details, TreatmentEffect
from .imputation import Imputation
from .panel import Panel, read_panel
from .period_labels import searchable_periods
from .study_sample import StudySample, make_imputation

# More leads leave fewer periods to compare them with, and weaken their joint test.
_DEFAULT_LEADS = 5
MOST_PERIODS = 500
# Two scales give different answers if these are this many standard errors apart.
_APART = 2
_AXIS = "periods since adoption"


class EventStudy(EffectTable, kind="event study"):
    """A treatment's effect in each period since its adoption, as returned by ``event_study``.

    Period 0 is the first treated period. The negative periods are leads: placebo effects, which
    are 0 if trends are parallel.

    Attributes
    ----------
    average : TreatmentEffect
        The average effect on the treated (ATT), over all treated rows that have a comparison.
    pretrend_test : JointTest
        The test that all leads are 0. Its p-value is NaN if there are no leads.
    """

    _title = "Event Study"

    def __init__(
        self,
        estimates: Estimates,
        periods: list[int],
        about: About,
        average: TreatmentEffect,
        bounds: Interval,
        influence: RowInfluence,
    ) -> None:
        super().__init__(estimates, [Key(period) for period in periods], about, bounds=bounds)
        self._labels = self._labels.rename(_AXIS)
        self.average = average
        self._influence: RowInfluence | None = influence
        leads = np.flatnonzero(self._labels < 0)
        test = np.nan, 0, np.nan, np.nan
        if len(leads):
            test = estimates.take(leads).wald_test(np.eye(len(leads)), about.n_clusters)
        self.pretrend_test = JointTest("all leads are 0", *test)
        settings = about.settings | {"Pre-trend p-value": probability(self.pretrend_test.pvalue)}
        frame = average._frame(0.05).set_axis(["average"]).rename(columns={"coef": "effect"})
        grid = Grid.of_frame(frame, ["P>|z|", "P>|t|"])
        self._about = replace(about, settings=settings, grids=[grid])

    def _to_document(self) -> Document:
        return super()._to_document() | {
            "average": self.average._to_document(),
            "pretrend_test": self.pretrend_test._to_document(),
            "influence": self._influence and self._influence.to_document(),
        }

    def _restore_details(self, document: Document) -> None:
        self._labels = self._labels.rename(_AXIS)
        self.average = TreatmentEffect._from_document(document["average"])
        self.pretrend_test = JointTest._from_document(document["pretrend_test"])
        self._influence = document["influence"] and RowInfluence.from_document(
            document["influence"]
        )

    @property
    def params(self) -> pd.Series:
        """The effects, by the number of periods since adoption."""
        return super().params.set_axis(searchable_periods(self._labels, self._about.absorbed))

    def _compared(self) -> Array:
        """Return the positions of the effects that `test_equal` compares, which are not leads."""
        return np.flatnonzero(self._labels >= 0)

    def plot(self, ax: Any = None, alpha: float = 0.05, simultaneous: bool = False) -> Any:
        """Plot the effects and their intervals against the periods since adoption.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        alpha, simultaneous
            As for `conf_int`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        limits = self._limits(alpha, simultaneous)
        return plots.event_study(self.params, limits, self._axis_label(alpha, simultaneous), ax)


def study_event(
    fitted: Fitted, variable: Any, time: Any, unit: str | None, relative: bool, leads: int | None
) -> EventStudy:
    """Carry out `event_study`, whose docstring describes the arguments."""
    if leads is not None:
        check_count("leads", leads, least=0, most=MOST_PERIODS)
    if relative not in (True, False):
        raise ValueError(f"relative must be True or False, not {relative!r}.")
    treatment = _read_binary_treatment(fitted, variable)
    panel = read_panel(fitted.dataset.as_given, fitted.problem.weights, treatment, time, unit)
    sample = StudySample.of(fitted.problem, panel)
    lags = _lag_periods(panel, sample)
    problem, imputation = make_imputation(fitted, treatment, panel, sample)

    event_time = panel.event_time
    estimated_time = event_time[sample.estimated]
    lag_effects = [imputation.effect(estimated_time == lag) for lag in lags]
    lag_shares = np.array([problem.weights @ (estimated_time == lag) for lag in lags])
    average = Estimate.average(lag_effects, lag_shares)
    lead_periods = _lead_periods(estimated_time, leads)
    lead_effects = imputation.leads((estimated_time[:, None] == lead_periods).astype(float))
    periods = lead_periods[: len(lead_effects)][::-1].tolist() + lags

    effects = [*reversed(lead_effects), *lag_effects, average]
    row_sets = [event_time == period for period in periods] + [panel.treated]
    reported = [
        _as_reported(effect, rows, relative, panel, sample, imputation)
        for effect, rows in zip(effects, row_sets, strict=True)
    ]
    estimates = with_covariance(problem, reported)

    notes = _notes_on_design(panel, sample, len(lead_effects), leads)
    if fitted.problem.covariance.n_clusters is None:
        notes.add(*few_clusters_warnings(problem))
    labels = [f"period {period}" for period in periods] + ["average"]
    notes.add(*small_sample_warnings(labels, estimates.degrees, problem))
    linear_effects = imputation.linear_effects([estimated_time == lag for lag in lags])
    linear = _linear_average(
        Estimate.average(linear_effects, lag_shares), relative, panel, sample, imputation
    )
    linear_estimates = with_covariance(problem, linear)
    notes.add(*_notes_on_scale(estimates, linear_estimates))
    notes.issue()
    settings: dict[str, object] = {
        "Treatment": treatment.name,
        "Units": "share of untreated" if relative else "the response's",
        "Adopting units": int(panel.adoption.adopts.sum()),
        "Cohorts": panel.adoption.n_cohorts,
    }
    about = replace(
        About.of(fitted, settings, notes.sentences),
        cov_type=problem.options.cov_type,
        n_clusters=problem.covariance.n_clusters,
    )
    by_period = estimates.take(np.arange(len(periods)))
    bounds = (-1.0, np.inf) if relative and panel.response.min() >= 0 else UNBOUNDED
    values = np.array([effect.influence for effect in reported])
    rows = np.flatnonzero(sample.among_fitted)
    of_periods = RowInfluence.of_problem(fitted.dataset.as_given, rows, problem, values[:-1])
    influence = replace(of_periods, values=values[-1:])
    least_squares = None
    if linear:
        least_squares = tidy_frame(estimates_frame(linear_estimates, [treatment.name], 0.05), 0.05)
    overall = TreatmentEffect(
        estimates.take(np.array([len(periods)])),
        [Key(treatment.name)],
        about,
        bounds=bounds,
        details=Details(influence=influence, least_squares=least_squares),
    )
    return EventStudy(by_period, periods, about, overall, bounds, of_periods)


def _read_binary_treatment(fitted: Fitted, variable: Any) -> Assignment:
    """Return the treatment, after checking that it and the model suit an event study."""
    dataset = fitted.dataset.as_given
    if dataset.absorbed is None:
        raise ValueError("event_study() needs absorbed units. Write 'y ~ treated | unit + year'.")
    if not dataset.cells.are_exact or dataset.response.labels is not None:
        raise ValueError(
            f"event_study() needs a number in every row, and {dataset.response.name!r} is censored "
            "or holds labels. Study a 0/1 indicator of it instead."
        )
    treatment = read_treatment(dataset, variable_name(dataset, variable, "variable"))
    if len(treatment.levels or []) != 2:
        raise ValueError(f"{treatment.name!r} must be 0 before a unit adopts, and 1 from then on.")
    if is_absorbed(fitted, treatment.name):
        raise ValueError(
            f"The absorbed effects determine {treatment.name!r}. It must be 1 only in a treated "
            "unit's periods from its adoption on, and some units must adopt later or never."
        )
    return treatment


def _lag_periods(panel: Panel, sample: StudySample) -> list[int]:
    """Return the periods since adoption, from 0 on, in which an effect can be estimated."""
    lags = np.unique(panel.event_time[sample.estimated & panel.treated]).astype(int).tolist()
    if not 0 < len(lags) <= MOST_PERIODS:
        raise ValueError(
            f"{len(lags)} periods since adoption have both treated and untreated units. There "
            f"must be from 1 to {MOST_PERIODS}: add units that adopt later or never, or merge "
            "periods."
        )
    return lags


def _lead_periods(event_time: Array, leads: int | None) -> Array:
    """Return the periods that get a placebo effect, from -1 backwards.

    The adopters' rows before the earliest lead are the baseline. By default, the leads stop before
    one whose baseline would have under half as many rows as the lead itself.
    """
    before_adoption = event_time[np.isfinite(event_time) & (event_time < 0)].astype(int)
    periods, n_rows = np.unique(before_adoption, return_counts=True)
    periods = periods[::-1]
    n_rows = n_rows[::-1]
    if leads is None:
        n_baseline_rows = len(before_adoption) - np.cumsum(n_rows)
        leads = min(_DEFAULT_LEADS, int(np.argmin(2 * n_baseline_rows >= n_rows)))
    return periods[: min(leads, len(periods) - 1)]


def _as_reported(
    effect: Estimate,
    rows: Array,
    relative: bool,
    panel: Panel,
    sample: StudySample,
    imputation: Imputation,
) -> Estimate:
    """Extend an effect on the estimated rows among `rows` to all counted rows among them.

    Groups with no variation in the outcome add an effect of 0. If `relative`, the result is then
    divided by the untreated mean, which is the observed mean less the effect.
    """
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
    effect: Estimate, relative: bool, panel: Panel, sample: StudySample, imputation: Imputation
) -> list[Estimate]:
    """Return the linear imputation's average as reported, or nothing if it has no baseline."""
    try:
        return [_as_reported(effect, panel.treated, relative, panel, sample, imputation)]
    except ValueError:
        return []


def _notes_on_scale(estimates: Estimates, linear: Estimates) -> list[str | InferenceWarning]:
    """Give the average under parallel trends in y, as a warning if it is another answer.

    The average is the last of `estimates`. Skewed errors alone can bend the fitted g.
    """
    if not len(linear.values):
        return []
    sentence = (
        "If trends are parallel in the response itself, imputation by least squares gives an "
        f"average of {linear.values[0]:.4g} (standard error {linear.standard_errors[0]:.4g})."
    )
    gap = abs(estimates.values[-1] - linear.values[0])
    if not gap > _APART * estimates.standard_errors[-1]:
        return [sentence]
    return [
        InferenceWarning(
            f"The effect depends on the response's scale. Its average is "
            f"{estimates.values[-1]:.4g} if trends are parallel in the fitted g(y), as assumed "
            f"here. {sentence} The data may not say which holds, so report both. The second is "
            "in average.least_squares."
        )
    ]


def _notes_on_design(
    panel: Panel, sample: StudySample, n_leads: int, leads_wanted: int | None
) -> Notes:
    """Say what the study assumes, which rows it leaves out, and how it counts time."""
    assumptions = (
        "The study assumes that trends in g(y) would have been parallel without the treatment, "
        "and that no unit responded before it adopted."
    )
    if n_leads:
        check = "Each lead is compared with the periods before all leads, which partly tests this."
    else:
        check = "No lead could be estimated to test this."
    notes = Notes([f"{assumptions} {check}"])

    adoption = panel.adoption
    n_always_treated = int((np.isfinite(adoption.first_treated) & ~adoption.adopts).sum())
    n_unmatched = int((panel.treated & adoption.adopts[panel.units] & ~sample.counted).sum())
    if n_always_treated or n_unmatched:
        notes.add(
            f"The study leaves out {n_always_treated} units that are always treated, and "
            f"{n_unmatched} treated rows that have no untreated row to be compared with in their "
            "unit, period or other absorbed level."
        )
    if sample.constant.any():
        share = panel.weights @ sample.constant / (panel.weights @ sample.counted)
        notes.add(
            f"{share:.0%} of the rows are in groups with no variation in the outcome. They were "
            "left out of the fit, and count here with an effect of 0."
        )
    if adoption.is_uncertain.any():
        notes.add(
            f"{int(adoption.is_uncertain.sum())} units have a gap just before their first treated "
            "row, and may have adopted during that gap. The study dates adoption at that row."
        )
    is_empty = ~np.isin(period_numbers(panel.times), panel.periods)
    if is_empty.any():
        notes.add(
            DataWarning(
                f"No row has a response at the times {listing(panel.times[is_empty].unique())}. "
                "They still count as periods and date adoption, but they leave a gap: some periods "
                "since adoption are averages over fewer cohorts than their neighbours."
            )
        )
    step = longest_uneven_step(panel.times)
    if step is not None:
        notes.add(
            DataWarning(
                f"time is unevenly spaced: the longest gap is from {step[0]} to {step[1]}. Each "
                "distinct time counts as one period, so a period since adoption may mean different "
                "lengths of time for different cohorts. The average is not affected. If that is "
                "as intended, give time as an ordered categorical."
            )
        )
    if leads_wanted is not None and n_leads < leads_wanted:
        notes.add(
            DataWarning(
                f"leads={leads_wanted} was asked for, but the untreated rows identify only "
                f"{n_leads}. Pass leads={n_leads}."
            )
        )
    return notes
