"""The route of `treatment_effect` on Dask data. `effect_sums` states the estimator."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import check_choice
from .._support.dask_data import refusal
from .._support.warnings import Notes, silenced
from ..covariance.sandwich import Undetermined
from ..covariance.small_samples import small_sample_warnings
from ..data.problems import Choices
from ..effects.descriptions import About, Key
from ..effects.effect_table import UNBOUNDED
from ..effects.treatment.adjustment_set import ROWS_PER_CONTROL
from ..effects.treatment.explanations import outlier_warnings
from ..effects.treatment.identification_step import DESIGNS, NotIdentifiedError
from ..effects.treatment.overlap import overlap_warnings, with_earlier_names
from ..effects.treatment.treatment import treatment_effects
from ..effects.treatment.treatment_effect import Details, TreatmentEffect
from ..estimation.fit import Fit, joined, without
from ..estimation.likelihoods import Composite
from ..estimation.links import PROBIT
from ..estimation.problem import refit
from ..estimation.thresholds import DEFAULT_THRESHOLDS
from ..fitting.fit_model import fit_model
from ..report.tables import Grid
from ..selection.tuning import QUIET
from .effect_sums import (
    ArmRegression,
    ArmSums,
    ErrorOfEffect,
    Models,
    Treatment,
    arm_ranges,
    arm_sums,
)
from .partitioned_fit import PartitionedFit, transformation_of

# A propensity model that has not converged in this many steps is taken to be separated.
_MOST_STEPS = 15
# With fewer rows of an arm in the sample, chance could make it look determined by the controls.
_LEAST_SAMPLED_ARM = 100


def _no_overlap(treatment: Treatment, reason: str) -> ValueError:
    return refusal(
        f"An effect without overlap ({reason} {treatment.name!r})",
        "Leave out the rows that have no like in the other arm, write any product with the "
        "treatment in the formula",
    )


def _check_design(fitted: PartitionedFit, treatment: Treatment, on: str, design: str) -> None:
    """Raise if the sample shows that there is no overlap, as at a discontinuity.

    A probit on the columns as they are cannot see every way in which they determine the treatment,
    so the ordinary route decides on the sample. It is not asked if an arm is rare there.
    """
    sample, options = fitted.sample, fitted.problem.options
    assert sample is not None
    n_treated = sample.matrix[:, treatment.main].sum()
    if min(n_treated, len(sample.rows) - n_treated) < _LEAST_SAMPLED_ARM:
        return
    unset = dict.fromkeys(["criterion", "lam", "cov_kwds", "select", "use_t"])
    arguments = {"penalty": options.penalty, "procedure": "double", "cov_type": "HC0", **unset}
    others: dict[str, Any] = dict.fromkeys(["q", "y", "by", "instrument", "trim"])
    with silenced(lambda warning: True):
        try:
            problem = Choices(DEFAULT_THRESHOLDS, "equal", None, None, "probit").problem(sample)
            of_sample = fit_model(sample, problem, QUIET, False, solver="quadratic", **arguments)
            effect = treatment_effects(
                of_sample, treatment.name, "mean", on=on, relative=False, design=design, **others
            )
        except NotIdentifiedError as error:
            raise _no_overlap(treatment, "the controls determine") from error
        except ValueError:  # What else the sample lacks, all rows may have.
            return
    if effect.design != "overlap":
        raise _no_overlap(treatment, "the controls determine")


def _outcome_model(fitted: PartitionedFit, treatment: Treatment, on_treated: bool) -> Models:
    """Fit the model of the response on all columns, without a penalty."""
    problem, design = fitted.problem, fitted.problem.design
    assert fitted.values is not None
    controls = without(np.flatnonzero(design.usable), treatment.columns)
    controls = controls[design.independent(controls)]
    columns = joined(controls, np.array([treatment.main]), treatment.columns)
    is_independent = design.independent(columns) & design.usable[columns]
    if not is_independent[len(controls)]:
        raise _no_overlap(treatment, "the controls determine")
    fit = refit(problem, columns[is_independent], fitted.fit)
    share = design.center[treatment.main]
    return Models(
        treatment,
        problem.summed_rows.maker.reader,
        controls,
        fit if fit.converged else None,
        transformation_of(problem, fit, fitted.values) if fit.converged else None,
        np.array([1 - share, share]),
        on_treated,
    )


def _propensity_model(fitted: PartitionedFit, models: Models) -> Fit:
    """Fit the probit model of the treatment on the controls, unless they separate the arms."""
    problem, rows, controls = fitted.problem, fitted.problem.summed_rows, models.controls
    likelihood = Composite(np.zeros(len(problem.weights)), np.ones(1), np.ones(1))
    maker = replace(rows.maker, likelihood=likelihood, response_column=models.treatment.main)
    problem = replace(
        problem,
        likelihood=likelihood,
        offset=None,
        options=replace(problem.options, maxiter=_MOST_STEPS),
        data=replace(rows, maker=maker),
    )
    start = Fit(controls, np.zeros(len(controls)), PROBIT.quantile(models.shares[:1]), math.nan, 0)
    fit = refit(problem, controls, start)
    if not fit.converged or Undetermined.at(problem, fit, problem.information(fit)).flags.any():
        names = fitted.dataset.quote(fit.leading_columns)
        raise _no_overlap(models.treatment, f"{names} in some rows determine")
    return fit


def _overlap_table(treatment: Treatment, by_arm: tuple[ArmSums, ...]) -> pd.DataFrame:
    """Return the table of `overlap.overlap_table`."""
    rows = {
        f"{treatment.name} = {level}": {
            "rows": int(sums.rows),
            "effective": round(sums.gram[0, 0] ** 2 / sums.square_gram[0, 0]),
            "min. propensity": sums.scores.least,
            "max. propensity": sums.scores.greatest,
            "share of weights capped": sums.capped,
        }
        for level, sums in zip(treatment.levels, by_arm, strict=True)
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def average_effect(
    fitted: PartitionedFit, variable: Any, which: str, on: str, design: str, **others: Any
) -> TreatmentEffect:
    """Carry out `treatment_effect` for a fit of Dask data. The `others` must not be given."""
    check_choice("on", on, ["all", "treated"])
    check_choice("design", design, DESIGNS)
    refused = [
        f"{name}=" for name, value in others.items() if value is not None and value is not False
    ]
    refused += [f"which={which!r}"] * (which != "mean") + ["design='additive'"] * (
        design == "additive"
    )
    if refused:
        raise refusal(f"treatment_effect() with {' and '.join(refused)}")
    problem, dataset = fitted.problem, fitted.dataset
    if dataset.response.labels is not None:
        raise refusal(
            f"An effect on {dataset.response.name!r}, which holds labels,",
            "Give the labels numbers",
        )
    treatment = Treatment.of(fitted, variable)
    if "offset" in dataset.per_row and dataset.offset_name not in dataset.names:
        # An offset may confound the treatment, and both models' controls are the design's columns.
        raise refusal(
            "treatment_effect() with an offset that is not also a column of the model",
            "Add it as one, as in nbc('y ~ d + x + log_days', data, offset='log_days')",
        )
    _check_design(fitted, treatment, on, design)
    with fitted.showing_progress():
        models = _outcome_model(fitted, treatment, on == "treated")
        ranges = problem.summed_rows.total(partial(arm_ranges, models))
        is_fixed = np.any([each.least == each.greatest for each in ranges], axis=0)[1:-1]
        if is_fixed.any():
            names = dataset.quote(models.controls[is_fixed])
            raise _no_overlap(treatment, f"{names} never vary in one arm of")
        models = replace(models, propensity=_propensity_model(fitted, models))
        by_arm = problem.summed_rows.total(partial(arm_sums, models, ranges))
        overlap = _overlap_table(treatment, by_arm)
        if overlap.effective.min() < ROWS_PER_CONTROL * (len(models.controls) + 1):
            raise refusal(
                f"An arm of {overlap.effective.min()} effective rows for {len(models.controls)} "
                "controls",
                "Use fewer controls",
            )
        regressions = list(map(ArmRegression.of, by_arm, ranges))
        error = ErrorOfEffect(problem, models, regressions)
    estimates = error.estimates(np.array([regressions[1].mean - regressions[0].mean]))
    return _result(fitted, models, estimates, overlap, error.rows_in_variance)


def _result(
    fitted: PartitionedFit, models: Models, estimates: Any, overlap: Any, rows_in_variance: float
) -> TreatmentEffect:
    """Return the table of the one effect, and issue its warnings."""
    treatment, response = models.treatment, fitted.dataset.response
    over = (
        "the treated rows (the ATT)"
        if models.on_treated
        else "all rows (the average treatment effect)"
    )
    estimand = f"The effect of {treatment.name!r} on the mean of {response.name!r} over {over}."
    notes = Notes([f"Estimand: {estimand}"])
    notes.add(
        "Identified by overlap: rows with like controls occur in every arm. Assumed: given the "
        f"controls, {treatment.name!r} is as good as randomly assigned. The estimate is doubly "
        "robust, so the model for the response need not be right.",
        "On Dask data both models take the formula's columns as they are, with no splines or "
        "products added.",
        *overlap_warnings(
            overlap, ["on='treated'"] * (not models.on_treated) + ["leaving them out"]
        ),
        *small_sample_warnings([treatment.label], estimates.degrees, fitted.problem),
        *outlier_warnings({treatment.label: rows_in_variance}, fitted.problem.nobs),
    )
    notes.issue()
    settings: dict[str, object] = {
        "Effect on": "mean",
        "Averaged over": "the treated" if models.on_treated else "all rows",
        "Units": "the response's",
        "Controls": len(models.controls),
    }
    about = replace(About.of(fitted, settings, notes.sentences), grids=[Grid.of_frame(overlap)])
    if fitted.problem.covariance.independent_rows:
        about = replace(about, cov_type="robust")
    bounds = (-1.0, 1.0) if fitted.g.cells.low.tolist() == [0, 1] else UNBOUNDED
    details = Details(design="overlap", estimand=estimand, overlap=with_earlier_names(overlap))
    return TreatmentEffect(estimates, [Key(treatment.label)], about, {}, bounds, details)
