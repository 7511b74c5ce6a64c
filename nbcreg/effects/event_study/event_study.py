"""An event study: a treatment's effect in each period since its adoption."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._support.checks import check_count, listing
from ..._support.typing import Array
from ..._support.warnings import DataWarning, NbcregWarning, warn
from ...covariance.estimates import Estimates, Linearized
from ...covariance.kinds import by_units
from ...data.labels import Absorbed, numbered
from ...data.periods import period_numbers
from ...estimation.absorption import Absorption, is_nested
from ...estimation.fit import Constraint, without
from ...estimation.problem import Problem
from ...fitting import fit_messages
from ...fitting.concerns import cluster_concerns, few_clusters
from ...fitting.fitted import Fitted
from ...fitting.identification import is_absorbed
from ...hypotheses.run import compare
from ...report import plots
from ...report.tables import Grid, estimates_frame, probability
from ..adjustment import Scored, estimates_of
from ..adoption import Adoption
from ..effect_table import About, EffectTable, JointTest, Key
from ..estimands import Mean
from ..marginal import marginal_messages
from ..marginal.averages import Change, FittedRows, Margin
from ..marginal.influence import Influence
from ..treatment import treatment_messages
from ..treatment.assignment import Assignment, read_treatment, variable_name
from ..treatment.treatment import TreatmentEffect
from . import event_study_messages
from .imputation import Imputation, matched_rows

# More leads leave fewer periods to compare them with, and weaken their joint test.
_DEFAULT_LEADS = 5
MOST_PERIODS = 500


class EventStudy(EffectTable):
    """Effects by the periods since adoption, from ``event_study``. Those before 0 are placebos.

    Attributes
    ----------
    average : TreatmentEffect
        The mean effect over all treated rows.
    pretrend_test : JointTest
        That all leads are 0. Its p-value is NaN if there are none.
    """

    _title = "Event Study"

    def __init__(
        self, estimates: Estimates, periods: list[int], about: About, average: Estimates, name: str
    ) -> None:
        self._hold(estimates, [Key(period) for period in periods], about)
        self._labels = self._labels.rename("periods since adoption")
        self.average = TreatmentEffect(average, [Key(name)], about, {})
        leads = np.flatnonzero(self._labels < 0)
        test = np.nan, 0, np.nan, np.nan
        if len(leads):
            test = estimates.take(leads).wald_test(np.eye(len(leads)), about.n_clusters)
        self.pretrend_test = JointTest("all leads are 0", *test)
        settings = about.settings | {"Pre-trend p-value": probability(self.pretrend_test.pvalue)}
        frame = estimates_frame(average, ["average"], 0.05).rename(columns={"coef": "effect"})
        self._about = replace(
            about, settings=settings, grids=[Grid.of_frame(frame, ["P>|z|", "P>|t|"])]
        )

    def _compared(self) -> Array:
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


@dataclass(frozen=True, eq=False)
class _Panel:
    """The fitted rows, and then the still ones. `since` is -inf in a unit that never adopts."""

    units: Array
    periods: Array
    treated: Array
    since: Array
    weights: Array
    response: Array
    adoption: Adoption

    @classmethod
    def of(
        cls, fitted: Fitted, absorbed: Absorbed, treatment: Assignment, time: Any, unit: str | None
    ) -> "_Panel":
        times, weights, y = (
            fitted.dataset.fitted_values("time", time),
            fitted.problem.weights,
            fitted.dataset.response.values,
        )
        unit = _unit_name(absorbed, period_numbers(times), unit)
        units, arms = absorbed.codes[:, absorbed.names.index(unit)], treatment.values
        if still := absorbed.still:
            times = pd.concat([times, still.values(str(times.name))])
            units = numbered(
                pd.concat([absorbed.labels(absorbed.names.index(unit)), still.values(unit)])
            )[0]
            arms = np.append(arms, treatment.arms_of(still.values(treatment.name)))
            weights, y = np.append(weights, still.weights), np.append(y, still.response)
        periods, treated = period_numbers(times), arms == 1
        adoption = Adoption.of(units, periods, treated)
        if count := int(adoption.switches_off.sum()):
            raise ValueError(
                f"{treatment.name!r} switches off, or differs within a period, in {count} levels "
                f"of {unit!r}. An event study needs a treatment that stays on: code it as 1 from "
                "each unit's first treated period, or use treatment_effect()."
            )
        return cls(
            units, periods, treated, periods - adoption.first_treated[units], weights, y, adoption
        )


def _unit_name(absorbed: Absorbed, periods: Array, unit: str | None) -> str:
    """By default the finest factor whose levels span several periods."""
    spanning = [
        absorbed.names[f]
        for f in Absorption(absorbed.codes).order
        if not is_nested(absorbed.codes[:, f], periods)
    ]
    if not spanning or unit not in (None, *spanning):
        raise ValueError(
            f"unit must be an absorbed factor whose levels span several periods, and those are: "
            f"{listing(spanning) or 'none'}. Write 'y ~ treated | unit + year'."
        )
    return unit or spanning[0]


def _model_with(fitted: Fitted, treatment: Assignment) -> tuple[Fitted, Linearized]:
    """Return a fit that holds the treatment, and the controls that predict it."""
    main = treatment.positions[treatment.main]
    if np.isin(main, fitted.problem.unpenalized).all() or not fitted.procedure.post_selection:
        return fitted, fitted.linearized
    form = fitted.form_for(main)
    pair = compare(form, Constraint.omitting(main)).pair
    return form, Linearized(pair.problem, pair.free)


def _imputation(
    problem: Problem, fitted: Fitted, treatment: Assignment, panel: _Panel
) -> tuple[Imputation, Array]:
    """Return it with the rows that untreated ones can be compared with."""
    (form, model), n = _model_with(fitted, treatment), len(problem.weights)
    design, columns, absorption = model.problem.design, model.fit.columns, problem.design.absorption
    assert absorption is not None
    if not model.fit.converged:
        raise ValueError(
            f"The fit with {treatment.name!r} did not converge. {fit_messages.UNCONVERGED}"
        )
    held = np.isin(treatment.positions, columns)
    places = np.array([columns.tolist().index(j) for j in treatment.positions[held]], np.intp)
    untreated = Change(places, treatment.moves[0][:, held] / design.scale[columns[places]])
    periods, treated = panel.periods[:n], panel.treated[:n]
    if not any(is_nested(codes, periods) for codes in absorption.codes.T):
        periods = np.unique(periods, return_inverse=True)[1].astype(np.int32)
        absorption = Absorption(np.column_stack([absorption.codes, periods]))
    influence = Influence(FittedRows(model.problem, model.fit, form.dataset.cells), model)
    imputation = Imputation(
        problem,
        absorption,
        design.standardized(without(columns, treatment.positions)),
        panel.response[:n],
        influence,
        Margin(Mean(), untreated),
        treated,
        np.isfinite(panel.since[:n]) * 1,
    )
    return imputation, matched_rows(absorption.codes, treated)


def _lead_periods(since: Array, leads: int | None) -> Array:
    """Return them from -1 back. Earlier rows are their baseline, and by default not a mere few."""
    periods, rows = (own[::-1] for own in np.unique(since.astype(int), return_counts=True))
    if leads is None:
        baseline = len(since) - np.cumsum(rows)
        leads = min(_DEFAULT_LEADS, int(np.argmin(2 * baseline >= rows)))
    return periods[: min(leads, len(periods) - 1)]


def _read(
    fitted: Fitted, variable: Any, relative: bool, leads: int | None
) -> tuple[Absorbed, Assignment]:
    dataset = fitted.dataset.as_given
    if leads is not None:
        check_count("leads", leads, least=0, most=MOST_PERIODS)
    if relative not in (True, False):
        raise ValueError(f"relative must be True or False, not {relative!r}.")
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
    return dataset.absorbed, treatment


def study_event(
    fitted: Fitted, variable: Any, time: Any, unit: str | None, relative: bool, leads: int | None
) -> EventStudy:
    absorbed, treatment = _read(fitted, variable, relative, leads)
    panel, problem = _Panel.of(fitted, absorbed, treatment, time, unit), fitted.controls.problem
    n, found = len(problem.weights), list[NbcregWarning]()
    if problem.covariance.n_clusters is None:
        units = np.unique(panel.units[:n], return_inverse=True)[1]
        options = replace(problem.options, cov_type="cluster")
        problem = replace(problem, covariance=by_units(problem, units), options=options)
        found += few_clusters(problem)
    imputation, matched = _imputation(problem, fitted, treatment, panel)
    has_untreated = (np.bincount(panel.periods, ~panel.treated) > 0)[panel.periods]
    adopts = panel.adoption.adopts[panel.units]
    counted = panel.treated & adopts & np.append(matched, has_untreated[n:])
    periods = np.unique(panel.since[:n][counted[:n]]).astype(int).tolist()
    if not 0 < len(periods) <= MOST_PERIODS:
        raise ValueError(
            f"{len(periods)} periods since adoption have both treated and untreated units. There "
            f"must be from 1 to {MOST_PERIODS}: add units that adopt later or never, or merge "
            "periods."
        )

    def scaled(effect: Scored, rows: Array) -> Scored:
        """Still rows count with no effect."""
        share = panel.weights[:n] @ rows[:n] / (panel.weights @ rows)
        if not relative:
            return effect.times(share)
        mean = np.average(panel.response, weights=panel.weights * rows)
        baseline = imputation.mean(rows[:n], effect).times(share, mean) - effect.times(share)
        if not baseline.value > 0:
            raise ValueError(treatment_messages.no_baseline(treatment.name, baseline.value))
        return effect.times(share).over(baseline)

    effects = [imputation.effect((counted & (panel.since == h))[:n]) for h in periods]
    shares = np.array([panel.weights[:n] @ (counted & (panel.since == h))[:n] for h in periods])
    average = scaled(Scored.average(effects, shares), counted)
    effects = [
        scaled(own, counted & (panel.since == h)) for h, own in zip(periods, effects, strict=True)
    ]
    earlier = _lead_periods(panel.since[:n][adopts[:n] & ~panel.treated[:n]], leads)
    placebos = imputation.leads(1.0 * (panel.since[:n, None] == earlier))
    for lead, own in zip(earlier.tolist(), placebos, strict=False):
        periods, effects = [lead, *periods], [scaled(own, panel.since == lead), *effects]
    both = estimates_of(problem, [*effects, average])
    labels = [f"period {h}" for h in periods] + ["average"]
    found += cluster_concerns(labels, both.degrees, problem)
    adoption = panel.adoption
    always = int(np.isinf(adoption.last_untreated).sum())
    unmatched = int((panel.treated & adopts & ~counted).sum())
    late = int((adoption.adopts & (adoption.first_treated > adoption.last_untreated + 1)).sum())
    text = event_study_messages.of_event_study(always, unmatched, late, len(placebos))
    if leads is not None and len(placebos) < leads:
        found.append(
            DataWarning(
                f"Of leads={leads}, the untreated rows identify {len(placebos)}. Ask for so many."
            )
        )
    for warning in found:
        warn(warning)
    settings: dict[str, object] = {
        "Treatment": treatment.name,
        "Units": "share of untreated" if relative else "the response's",
        "Adopting units": int(adoption.adopts.sum()),
        "Cohorts": len(np.unique(adoption.first_treated[adoption.adopts])),
    }
    text += marginal_messages.still_rows(fitted.dataset) + list(map(str, found))
    about = About.of(replace(fitted, problem=problem), settings, text)
    each, last = np.arange(len(periods)), np.array([len(periods)])
    return EventStudy(both.take(each), periods, about, both.take(last), treatment.name)
