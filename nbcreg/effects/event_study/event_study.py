"""An event study: a treatment's effect in each period since its adoption."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._support.checks import check_choice, check_count, listing
from ..._support.typing import Array
from ..._support.warnings import DataWarning, Notes
from ...covariance.estimates import Estimates
from ...data.periods import longest_uneven_step, period_numbers
from ...fitting.fitted import Fitted
from ...fitting.identification import is_absorbed
from ...opinions.percentile_rises import PERCENTILE_POINTS
from ...report import plots
from ...report.tables import Grid, probability
from ...storage.migrations import Document
from ..descriptions import About, Key
from ..effect_table import EffectTable
from ..inverted_tests import Interval
from ..joint_test import JointTest
from ..treatment.assignment import Assignment, read_treatment, variable_name
from ..treatment.row_influence import RowInfluence
from ..treatment.treatment_effect import Details, TreatmentEffect
from .model_study import effects_by_model
from .panel import MOST_PERIODS, Panel, read_panel
from .period_effects import PeriodEffects
from .period_labels import searchable_periods
from .rank_study import effects_on_ranks

_AXIS = "periods since adoption"
_ESTIMANDS = {
    "model": "The average effect on the treated rows that untreated ones can be compared with.",
    "ranks": "The average rise in a treated unit's percentile among the units not yet treated.",
}


class EventStudy(EffectTable, kind="event study"):
    """A treatment's effect in each period since its adoption, as returned by ``event_study``.

    Period 0 is the first treated period. The negative periods are leads: placebo effects, which
    are 0 if the study's assumption holds. The effects are in the response's units, or in percentile
    points with ``trends="ranks"``.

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
        """Build an event study's table of effects, and test for trends before adoption.

        `estimates` holds an effect for each of the `periods` since adoption, with their covariance,
        and the periods become the table's labels. `average` is the effect over all treated rows.
        `bounds` is the range in which an effect must lie, and `influence` has each data row's
        influence on each effect.

        Effects in negative periods are leads, which are 0 if trends are parallel. `pretrend_test`
        is the Wald test that all of them are, and is NaN if there are none. `about` holds what the
        printed summary says of the study. The test's p-value is added to its `settings`, and a
        one-row table of the average becomes its `grids`.
        """
        super().__init__(estimates, [Key(period) for period in periods], about, bounds=bounds)
        self._labels = self._labels.rename(_AXIS)
        self.average = average
        self._influence: RowInfluence | None = influence
        leads = np.flatnonzero(self._labels < 0)
        # The statistic, the number of restrictions, the denominator's degrees of freedom, and the
        # p-value.
        test = np.nan, 0, np.nan, np.nan
        if len(leads):
            test = estimates.take(leads).wald_test(np.eye(len(leads)), about.n_clusters)
        self.pretrend_test = JointTest("all leads are 0", *test)
        settings = about.settings | {"Pre-trend p-value": probability(self.pretrend_test.pvalue)}
        frame = average._frame(alpha=0.05).set_axis(["average"]).rename(columns={"coef": "effect"})
        grid = Grid.of_frame(frame, ["P>|z|", "P>|t|"])
        self._about = replace(about, settings=settings, grids=[grid])

    def _to_document(self) -> Document:
        """Return the event study as a dictionary of plain data, to be saved in a file.

        The base class writes the table of effects by period. This adds the average effect, the test
        that the effects before adoption are 0, and each data row's influence on each period's
        effect. The last is None if the study was loaded from an old file that lacks it.
        """
        return super()._to_document() | {
            "average": self.average._to_document(),
            "pretrend_test": self.pretrend_test._to_document(),
            "influence": self._influence and self._influence.to_document(),
        }

    def _restore_details(self, document: Document) -> None:
        """Finish loading a saved event study, once the base class has restored its effects.

        This names the table's axis "periods since adoption". From the dictionary that
        `_to_document` wrote, it rebuilds the average effect, the test that the effects before
        adoption are 0, and each data row's influence on each period's effect. Old files have None
        for the last, which stays None.
        """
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

    def _axis_label(self, alpha: float, simultaneous: bool) -> str:
        label = super()._axis_label(alpha, simultaneous)
        on_ranks = self._about.settings.get("Units") == PERCENTILE_POINTS
        return label.replace("effect on", "rise in the percentile of", on_ranks)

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
    fitted: Fitted,
    variable: Any,
    time: Any,
    unit: str | None,
    relative: bool,
    leads: int | None,
    trends: str,
) -> EventStudy:
    """Estimate a 0/1 treatment's effect in each period since adoption, and their average.

    `fitted` is a panel model with fixed effects, and `variable` is 0 before a unit adopts and 1
    from then on. `time` gives each row's period. `unit` names the absorbed factor of the units, or
    is None to infer it. `leads` is the number of placebo periods before adoption, by default up to
    5.

    With `trends="model"` the untreated outcomes are imputed under parallel trends in g(y). The
    effects are in the response's units, or are shares of the untreated mean if `relative`. With
    "ranks" the effect is the rise in the adopters' percentile among the units not yet treated.

    Either estimator returns the effects, their covariance and each row's influence on them. They
    are split here into the table by period and its `average`, and notes on the design are issued.
    """
    check_choice("trends", trends, ["model", "ranks"])
    if leads is not None:
        check_count("leads", leads, least=0, most=MOST_PERIODS)
    if relative not in (True, False):
        raise ValueError(f"relative must be True or False, not {relative!r}.")
    if relative and trends == "ranks":
        raise ValueError(
            "relative=True and trends='ranks' cannot go together: an effect on ranks is in "
            "percentile points, and is no share of the response. Leave out one of them."
        )
    treatment = _read_binary_treatment(fitted, variable, trends)
    dataset = fitted.dataset.as_given
    panel = read_panel(dataset, fitted.problem.weights, treatment, time, unit)
    if trends == "ranks":
        effects = effects_on_ranks(fitted, treatment, panel, leads)
    else:
        effects = effects_by_model(fitted, treatment, panel, relative, leads)

    notes = _notes_on_design(panel, effects, leads)
    notes.add(*effects.notes)
    notes.issue()
    settings: dict[str, object] = {
        "Treatment": treatment.name,
        "Units": effects.units,  # The effects' units of measurement, and not the panel's units.
        "Adopting units": int(panel.adoption.adopts.sum()),
        "Cohorts": panel.adoption.n_cohorts,
    }
    # The summary reports the study's own covariance, which by default is clustered by unit.
    problem = effects.problem
    about = replace(
        About.of(fitted, settings, notes.sentences),
        cov_type=problem.options.cov_type,
        n_clusters=problem.covariance.n_clusters,
    )
    # The estimates and the rows of their influence hold the periods first, and the average last.
    n_periods = len(effects.periods)
    of_periods = RowInfluence.of_problem(dataset, effects.rows, problem, effects.influence[:-1])
    of_average = replace(of_periods, values=effects.influence[-1:].copy())
    average = TreatmentEffect(
        effects.estimates.take(np.array([n_periods])),
        [Key(treatment.name)],
        about,
        bounds=effects.bounds,
        details=Details(
            influence=of_average,
            least_squares=effects.least_squares,
            design="additive",  # An additive model identifies the effect, and not overlap.
            estimand=_ESTIMANDS[trends],
        ),
    )
    by_period = effects.estimates.take(np.arange(n_periods))
    return EventStudy(
        by_period, effects.periods, about, average, bounds=effects.bounds, influence=of_periods
    )


def _read_binary_treatment(fitted: Fitted, variable: Any, trends: str) -> Assignment:
    """Return an event study's treatment `variable`, with each row's arm: 0 untreated, 1 treated.

    Raise ValueError unless all of these hold:

    - The model absorbs fixed effects, among which the panel's units must be.
    - The response is observed exactly (`are_exact`), and not censored. With `trends="model"`, which
      estimates effects on its mean, it must also be a number.
    - The variable has exactly two levels.
    - The fixed effects do not explain all of its variation, as they would if every unit adopted at
      the same time.
    """
    dataset = fitted.dataset.as_given
    if dataset.absorbed is None:
        raise ValueError("event_study() needs absorbed units. Write 'y ~ treated | unit + year'.")
    # Ordered labels have ranks but no mean, so only trends="model" refuses them.
    if not dataset.cells.are_exact or (dataset.response.labels is not None and trends == "model"):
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


def _notes_on_design(panel: Panel, effects: PeriodEffects, leads_wanted: int | None) -> Notes:
    """Return notes on what an event study assumes, which rows it omits, and how it counts time.

    `effects` holds the estimates, where negative periods are leads (placebo effects before
    adoption), and `counted` marks the treated rows that enter the average. `leads_wanted` is the
    number of leads that the user asked for, if any.
    """
    n_leads = sum(period < 0 for period in effects.periods)
    assumptions = (
        f"The study assumes that, without the treatment, {effects.assumption}. It also assumes "
        "that no unit responded before it adopted."
    )
    if n_leads:
        check = "Each lead is compared with the periods before all leads, which partly tests both."
    else:
        check = "No lead could be estimated to test either."
    notes = Notes([f"{assumptions} {check}"])

    adoption = panel.adoption
    # A unit `adopts` only if it is seen both untreated and treated.
    n_always_treated = int((np.isfinite(adoption.first_treated) & ~adoption.adopts).sum())
    n_unmatched = int((adoption.adopts[panel.units[panel.treated]] & ~effects.counted).sum())
    if n_always_treated or n_unmatched:
        notes.add(
            f"The study leaves out {n_always_treated} units that are always treated, and "
            f"{n_unmatched} treated rows that have no untreated row to be compared with in their "
            "unit, period or other absorbed level."
        )
    if adoption.is_uncertain.any():
        notes.add(
            f"{int(adoption.is_uncertain.sum())} units have a gap just before their first treated "
            "row, and may have adopted during that gap. The study dates adoption at that row."
        )
    times = panel.times.drop_duplicates()
    is_empty = np.bincount(panel.periods, minlength=len(times))[period_numbers(times)] == 0
    if is_empty.any():
        notes.add(
            DataWarning(
                f"No row has a response at the times {listing(times[is_empty].unique())}. "
                "They still count as periods and date adoption, but they leave a gap: some periods "
                "since adoption are averages over fewer cohorts than their neighbours."
            )
        )
    step = longest_uneven_step(times)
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
