"""Treatment effects that hold when the model does not."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._support.checks import check_choice
from ..._support.tolerances import NEGLIGIBLE
from ..._support.typing import Array
from ..._support.warnings import NbcregWarning, warn
from ...covariance.estimates import Estimates
from ...covariance.kinds import with_own_leverage
from ...covariance.null_laws import critical
from ...covariance.small_samples import small_sample_warnings
from ...data.labels import StillRows
from ...fitting.fitted import Fitted
from ...report.tables import Grid, estimates_frame, tidy_frame
from ..adjustment import Scored, estimates_of
from ..adoption import staggered_warnings
from ..effect_table import About, EffectTable, Key, functional_keys
from ..estimands import Functional, Quantile
from ..requested import read_functionals
from ..subgroups import read_subgroups
from . import treatment_messages
from .assignment import make_covariates, read_instrument, read_treatment, variable_name
from .augmented import Arms, Dose
from .intervals import AtHeap, Fieller, Inversion
from .nuisance import NuisanceFits, Predictor
from .overlap import carried_by_few, overlap_concerns, overlap_table, varies_enough
from .propensity import NoOverlapError, Propensity, block_means, comparable_rows
from .quantiles import SLOPE_LEVEL, Quantiles
from .study import Study, deviations, standardized

# A ratio is near enough to normal if its divisor is so many standard errors from 0: F = 10.
_CLEAR_BASELINE = treatment_messages.WEAK_INSTRUMENT**0.5


class TreatmentEffect(EffectTable):
    """Doubly robust effects, from ``treatment_effect``.

    Attributes
    ----------
    overlap : DataFrame or None
        For each arm: its rows, their effective number once weighted, the range of the chance of
        being in it, and the share of the rows whose weight is capped. None for a number.
    first_stage : DataFrame or None
        With an instrument, its effect on the treatment, as `tidy` would show it.
    """

    _title = "Treatment Effects"

    def __init__(
        self,
        estimates: Estimates,
        keys: list[Key],
        about: About,
        inversions: dict[int, Inversion],
        overlap: pd.DataFrame | None = None,
        first_stage: pd.DataFrame | None = None,
    ) -> None:
        self._hold(estimates, keys, about)
        self._inversions, self.overlap, self.first_stage = inversions, overlap, first_stage

    def _pvalues(self) -> Array:
        pvalues = self._estimates.pvalues
        pvalues[list(self._inversions)] = [own.pvalue for own in self._inversions.values()]
        return pvalues

    def _intervals(self, alpha: float) -> Array:
        limits = self._estimates.intervals(alpha)
        for i, inversion in self._inversions.items():
            limits[i] = inversion.interval(alpha)
        return limits


@dataclass(frozen=True)
class TreatmentArguments:
    variable: Any
    which: str
    q: Any
    y: Any
    on: str
    by: Any
    relative: bool
    instrument: Any


class _Analysis:
    """One call's study. The `assigned` variable is the instrument if there is one."""

    def __init__(self, fitted: Fitted, asked: TreatmentArguments) -> None:
        check_choice("which", asked.which, ["mean", "median", "quantile", "cdf"])
        check_choice("on", asked.on, ["all", "treated"])
        if asked.relative not in (True, False):
            raise ValueError(f"relative must be True or False, not {asked.relative!r}.")
        self.fitted, self.asked, dataset = fitted, asked, fitted.dataset.as_given
        self.functionals = read_functionals(asked.which, asked.q, asked.y, dataset.response)
        self.of_quantiles = isinstance(self.functionals[0], Quantile)
        name = variable_name(dataset, asked.variable, "variable")
        self.treatment = self.assigned = read_treatment(dataset, name)
        if asked.instrument is not None:
            self.assigned = read_instrument(dataset, asked.instrument)
            if self.treatment.arms is None:  # No one set of rows complies, so as in 2SLS.
                self.assigned = self.assigned.as_number()
        self.groups = read_subgroups(dataset, asked.by)
        self.problem, self.y = with_own_leverage(fitted.controls.problem), dataset.response.values
        self._refuse()
        self.design = self._make_design()
        self.found: list[Scored] = []
        self.keys: list[Key] = []
        self.inversions: dict[int, Inversion] = {}
        self.first_stages: dict[str, Scored] = {}
        self.quantiles = (
            Quantiles(self.design, self.y)
            if self.of_quantiles and isinstance(self.design, Arms)
            else None
        )

    def _refuse(self) -> None:
        asked, dataset, treatment = self.asked, self.fitted.dataset, self.treatment
        name, instrumented = treatment.name, asked.instrument is not None
        still = dataset.absorbed and dataset.absorbed.moving_share < 1
        linear = np.union1d(treatment.positions, self.assigned.positions)
        reasons = {
            "censored": not dataset.cells.are_exact,
            "labels": dataset.response.labels is not None and asked.which != "cdf",
            "learner": len(self.fitted.controls.untestable(linear)),
            "quantiles of a number": self.of_quantiles and treatment.arms is None,
            "treated of a number": asked.on == "treated" and treatment.arms is None,
            "instrument": instrumented and (self.of_quantiles or asked.on == "treated"),
            "instrumented factor": instrumented and len(treatment.labels) > 1,
            "relative compliers": instrumented and asked.relative and treatment.arms is None,
            "still rows": still and (asked.by is not None or self.of_quantiles),
        }
        for reason in (reason for reason, holds in reasons.items() if holds):
            raise ValueError(
                treatment_messages.REFUSALS[reason].format(name=name, y=dataset.response.name)
            )
        if (arms := self.assigned.arms) is None:
            return
        for _, rows in self.groups:
            inside = comparable_rows(self.problem.design, arms) & (True if rows is None else rows)
            counts = self.problem.design.counts
            sizes = np.bincount(arms, inside * (1 if counts is None else counts))
            if sizes.min() < 2:
                raise ValueError(
                    treatment_messages.empty_arm(
                        self.assigned.name, rows is not None, bool(dataset.absorbed)
                    )
                )

    def _make_design(self) -> Arms | Dose:
        problem, assigned, treatment = self.problem, self.assigned, self.treatment
        excluded = np.union1d(treatment.positions, assigned.positions).astype(np.intp)
        covariates = make_covariates(self.fitted, treatment, excluded)
        fits = NuisanceFits(problem, covariates)
        model = fits.of_response(self.fitted.dataset.cells, assigned.columns, assigned.main)
        controls = [model.controls]
        if assigned is not treatment:
            added = np.column_stack(
                [assigned.columns, block_means(problem.design, treatment.values)]
            )
            controls.append(fits.of_number(treatment.values, added).controls)
        predictor = Predictor(model) if model.fit.converged else None
        if predictor is not None and assigned is not treatment and assigned.arms is None:
            predictor = predictor.held(assigned.columns.mean(axis=0) - assigned.columns)
        study = Study.of(problem, covariates, controls, predictor, [own for _, own in self.groups])
        if not varies_enough(study, assigned.columns[:, assigned.main]):
            raise ValueError(treatment_messages.no_overlap(assigned.name))
        if assigned.arms is None:
            used = np.union1d(assigned.main, model.chosen)
            columns = assigned.columns[:, used]
            rates = assigned.moves[0][:, used] / deviations(columns, problem.weights)
            columns = standardized(columns, problem.weights)
            return Dose(study, columns, rates, assigned.moves[0], assigned.step)
        try:
            propensity = Propensity.of(fits, problem.design, assigned.arms)
        except NoOverlapError:
            raise ValueError(treatment_messages.no_overlap(assigned.name)) from None
        # An instrument's regressions serve several responses, of which the model predicts one.
        on_treated, extrapolates = self.asked.on == "treated", assigned is treatment
        return Arms(study, assigned.arms, assigned.moves, propensity, on_treated, extrapolates)

    def run(self) -> None:
        targets = functional_keys(self.asked.q, self.asked.y)
        for arm, label in enumerate(self.treatment.labels, start=1):
            for functional, target in zip(self.functionals, targets, strict=True):
                for group, (within, _) in enumerate(self.groups):
                    self.keys.append(Key(label, target | within))
                    self.found.append(self._effect(functional, arm, group))

    def _effect(self, functional: Functional, arm: int, group: int) -> Scored:
        if isinstance(functional, Quantile):
            return self._quantile_effect(functional.probability, arm, group)
        observed = functional.observed(self.y)
        assert observed is not None
        if not np.ptp(observed):
            raise ValueError(
                f"{functional.label} is {observed[0]:g} in every row. Give y from the lowest "
                f"response, {self.y.min():g}, to below the highest, {self.y.max():g}."
            )
        effect, baseline = self.design.effect(observed, functional, arm, group)
        if self.assigned is not self.treatment:
            return self._complier_effect(effect, observed, functional, group)
        absorbed = self.fitted.dataset.absorbed
        if absorbed and absorbed.still:
            effect, baseline = self._with_still_rows(
                absorbed.still, effect, baseline, functional, arm
            )
        return self._relative(effect, baseline) if self.asked.relative else effect

    def _with_still_rows(
        self, still: StillRows, effect: Scored, baseline: Scored, functional: Functional, arm: int
    ) -> tuple[Scored, Scored]:
        """They have no effect, and their own responses."""
        weights, fitted = still.weights, 1.0
        if isinstance(self.design, Arms):
            fitted = self.design.covered(arm).sum()
        if self.asked.on == "treated" or self.asked.relative:
            arms = self.treatment.arms_of(still.values(self.treatment.name))
            weights = weights * (arms == arm) if self.asked.on == "treated" else weights
        total, observed = fitted + weights.sum(), functional.observed(still.response)
        value = (fitted * baseline.value + weights @ observed) / total
        return effect.times(fitted / total), baseline.times(fitted / total, value)

    def _relative(self, effect: Scored, baseline: Scored) -> Scored:
        if not baseline.value > 0:
            raise ValueError(treatment_messages.no_baseline(self.keys[-1].label, baseline.value))
        both = estimates_of(self.problem, [effect, baseline])
        if baseline.value < _CLEAR_BASELINE * both.errors[1]:
            self.inversions[len(self.found)] = Fieller(both)
        return effect.over(baseline)

    def _quantile_effect(self, probability: float, arm: int, group: int) -> Scored:
        assert self.quantiles is not None
        after, before = (self.quantiles.of(probability, own, arm, group) for own in (arm, 0))
        effect = after.scored - before.scored
        effect = replace(effect, weights=after.weights - before.weights)
        if self.asked.relative:
            effect = self._relative(effect, before.scored)
        if not (after.at_heap or before.at_heap):
            return effect
        found = estimates_of(self.problem, [effect])
        heap = self.inversions[len(self.found)] = AtHeap(
            after, before, self.asked.relative, found.df[0]
        )
        error = np.ptp(heap.interval(SLOPE_LEVEL)) / (2 * critical(SLOPE_LEVEL, found.df[0]))
        factor = error / found.errors[0] if found.errors[0] > 0 and 0 < error < np.inf else 0.0
        return replace(effect, scores=effect.scores * factor)

    def _complier_effect(
        self, reduced: Scored, observed: Array, functional: Functional, group: int
    ) -> Scored:
        """Every regression has the same columns and weights, as in two-stage least squares."""
        treatment = self.treatment.values
        divisor = first = self.design.effect(treatment, functional, 1, group)[0]
        self.first_stages[self.keys[-1].label] = first
        if self.asked.relative:  # The compliers' untreated mean, times their share (Abadie, 2003).
            divisor = self.design.effect(observed * (treatment - 1), functional, 1, group)[0]
        if abs(first.value) <= NEGLIGIBLE * treatment.std() or not divisor.value:
            raise ValueError(
                treatment_messages.no_first_stage(self.assigned.name, self.treatment.name)
            )
        both = estimates_of(self.problem, [reduced, divisor])
        self.inversions[len(self.found)] = Fieller(both)
        return reduced.over(divisor)


def treatment_effects(
    fitted: Fitted,
    variable: Any,
    which: str,
    *,
    q: Any,
    y: Any,
    on: str,
    by: Any,
    relative: bool,
    instrument: Any,
) -> TreatmentEffect:
    asked = TreatmentArguments(variable, which, q, y, on, by, relative, instrument)
    analysis = _Analysis(fitted, asked)
    analysis.run()
    problem, design, assigned = analysis.problem, analysis.design, analysis.assigned
    estimates, labels = estimates_of(problem, analysis.found), [k.label for k in analysis.keys]
    estimates = estimates.without_errors(estimates.errors == 0)
    found: list[NbcregWarning] = small_sample_warnings(labels, estimates.degrees, problem)
    grids, overlap, first_stage, inversions = [], None, None, analysis.inversions
    text = treatment_messages.assumptions(
        assigned.name, analysis.treatment.name, assigned.arms is None, fitted.dataset
    )
    if isinstance(design, Arms):
        overlap = overlap_table(design, assigned)
        grids.append(Grid.of_frame(overlap))
        found += overlap_concerns(design, overlap, assigned.name)
    if analysis.first_stages:
        first = estimates_of(problem, list(analysis.first_stages.values()))
        frame = estimates_frame(first, list(analysis.first_stages), 0.05)
        first_stage = tidy_frame(frame, 0.05)
        grids.insert(
            0, Grid.of_frame(frame.rename(columns={"coef": "first stage"}), ["P>|z|", "P>|t|"])
        )
        if (weakest := float(np.min(first.statistics**2))) < treatment_messages.WEAK_INSTRUMENT:
            found.append(treatment_messages.weak_instrument(assigned.name, weakest))
    elif ratios := [labels[i] for i, own in inversions.items() if isinstance(own, Fieller)]:
        found.append(treatment_messages.weak_baseline(ratios))
    if heaps := [labels[i] for i, own in inversions.items() if isinstance(own, AtHeap)]:
        text.append(treatment_messages.at_heaps(heaps))
    if not analysis.of_quantiles:
        found += carried_by_few(labels, analysis.found, problem.design)
    found += staggered_warnings(fitted, [analysis.treatment.name])
    for warning in found:
        warn(warning)
    functionals = analysis.functionals
    over = (
        "compliers"
        if analysis.first_stages
        else {"all": "all rows", "treated": "the treated"}[asked.on]
    )
    settings: dict[str, object] = {
        "Effect on": functionals[0].label if len(functionals) == 1 else asked.which,
        "Averaged over": over,
        "Units": "share of untreated"
        if asked.relative
        else "the response's"
        if asked.y is None
        else "probability",
        "Controls": design.study.controls.shape[1],
    }
    about = replace(About.of(fitted, settings, [*text, *map(str, found)]), grids=grids)
    if problem.covariance.independent_rows:
        about = replace(about, cov_type="robust")
    return TreatmentEffect(estimates, analysis.keys, about, inversions, overlap, first_stage)
