"""Build the estimator that suits what identifies the effect."""

from dataclasses import dataclass, replace

import numpy as np

from ..._support.typing import Array
from ...estimation.absorption import informative_rows
from ...estimation.design import NO_COLUMNS
from ...estimation.projection import Projection, standardized
from .adjustment_set import ROWS_PER_CONTROL, AdjustmentSet, distinct_columns
from .comparable_rows import comparable_rows, rows_in_complete_levels
from .discrete_controls import Control, levels_of_dummies
from .doubly_robust import DoublyRobust
from .estimator import Estimator
from .identification_step import MANY_LEVELS, Identification, has_small_levels
from .nuisance import NuisanceFit, OutcomeModel, absorbed_part, fit_linear, fit_response
from .pooled import PooledRegression
from .propensity import Propensity, SeparationError
from .sample import Sample

# Least squares holds all of the formula's columns if they are at most this many.
_MOST_UNSELECTED = 1000


@dataclass(frozen=True, eq=False)
class Strategy:
    """An estimator, with the propensity scores behind it.

    Attributes
    ----------
    estimator : Estimator
    comparable : Sample
        The rows that have a comparison, before any trimming.
    propensity : Propensity or None
        The scores of those rows, if the estimator uses any.
    n_splines : int
        Under an additive model, how many selected columns were added to all of the formula's.
    """

    estimator: Estimator
    comparable: Sample
    propensity: Propensity | None = None
    n_splines: int = 0


def make_strategy(
    sample: Sample, identification: Identification, on_treated: bool, trim: float | None
) -> Strategy:
    """Return the estimator that suits the design, with its rows and any propensity scores.

    - An additive model gets least squares on the formula's columns.
    - A dose under overlap gets least squares on selected controls and the outcome model's fit.
    - Arms under overlap get the doubly robust estimator, on the rows that have a comparison and
      whose propensity scores are all at least `trim`.

    Raise SeparationError if a fit finds that the controls determine the assignment.
    """
    if trim and identification.comparable is None:
        reason = (
            "is a number" if sample.assigned.arms is None else "is studied by an additive model"
        )
        raise ValueError(
            f"trim= needs propensity scores, and {sample.assigned.name!r} {reason}, so it has "
            "none. Leave out trim=."
        )
    if identification.is_additive:
        return _additive_strategy(sample, identification, on_treated)
    sample = _with_absorbed(sample, identification.blocks)
    if identification.comparable is None:
        return Strategy(_dose_estimator(sample), sample)
    require_all_arms(sample, identification.comparable)
    comparable = sample.subset(identification.comparable)
    propensity = Propensity.of(_with_small_blocks_held(comparable, identification))
    kept = np.ones(len(comparable.rows), bool)
    if trim:
        kept = propensity.scores.min(axis=0) >= trim
        require_all_arms(comparable, kept, trim)
        kept[kept] = rows_in_complete_levels(comparable.subset(kept))
        require_all_arms(comparable, kept, trim)
    trimmed = comparable.subset(kept)
    adjustment, model, _ = _fit_outcome(trimmed)
    scores = propensity.subset(kept, trimmed)
    return Strategy(
        DoublyRobust(trimmed, adjustment, model, scores, on_treated), comparable, propensity
    )


def _with_small_blocks_held(sample: Sample, identification: Identification) -> Sample:
    """Protect from selection the factors of a few small levels, each of which holds every arm.

    A propensity score without them would weight each block's effect by its treated rows.
    """
    held: list[Array] = [NO_COLUMNS]
    for factor in identification.examined:
        if factor.is_factor and len(factor.columns) > 1 and has_small_levels(factor, sample):
            codes = levels_of_dummies(sample.covariates.matrix.take(columns=factor.columns))
            assert codes is not None
            in_sample = [replace(factor, codes=codes)]
            if codes.any() and comparable_rows(sample, in_sample, in_sample)[0].all():
                held.append(factor.columns)
    return replace(sample, covariates=sample.covariates.holding_linear(np.concatenate(held)))


def require_all_arms(sample: Sample, rows: Array, trim: float | None = None) -> None:
    """Refuse unless the rows of a mask hold each arm twice, in every group."""
    arms = sample.assigned.arms
    if arms is None:
        return
    sizes = [np.bincount(arms, sample.counts * (rows & group)) for group in sample.groups]
    if np.min(sizes) >= 2:
        return
    where = " in some group of by=" if len(sample.groups) > 1 else ""
    remedy = "Merge rare levels or groups"
    if len(sample.groups) > 1:
        remedy = "For effects by period or by cohort, use event_study(). Otherwise merge groups"
    if trim:
        where += f" once trim={trim:g} is applied"
        remedy = "Give a smaller trim, or merge rare levels or groups"
    elif sample.problem.rows.absorption is not None:
        where += ", within absorbed levels that hold all"
        remedy += ", or absorb a coarser factor"
    raise ValueError(
        f"A level of {sample.assigned.name!r} has fewer than two rows{where}, so there is no "
        f"comparison. {remedy}."
    )


def _fit_outcome(sample: Sample) -> tuple[AdjustmentSet, OutcomeModel | None, Array]:
    """Return the controls to adjust for, the outcome model, and the assignment's columns to use.

    The controls are those that predict the response and, with an instrument, those that predict the
    treatment. The model is None if it cannot predict. The columns are places in `assigned.columns`:
    its main ones, and the interactions that the response's fit selected.
    """
    assigned = sample.assigned
    if not np.ptp(sample.response):
        raise ValueError(
            f"The response never varies in the rows that allow a comparison of {assigned.name!r}. "
            "Leave out controls that rule out an arm, or give a smaller trim."
        )
    outcome, model = _fit_response(sample, assigned.columns, assigned.main)
    selected = [outcome.controls, *_controls_without_assignment(sample)]
    if sample.instrument is not None:
        treatment = sample.treatment.values
        added = np.column_stack([assigned.columns, absorbed_part(sample, treatment)])
        if np.ptp(treatment):
            selected.append(fit_linear(sample, treatment, added).controls)
        if model is not None and assigned.arms is None:
            model = model.held_at(assigned.columns.mean(axis=0) - assigned.columns)
    adjustment = AdjustmentSet.of(sample, selected)
    if not adjustment.leaves_variation_in(sample, assigned.columns[:, assigned.main]):
        explanation = fit_linear(sample, assigned.values, absorbed_part(sample, assigned.values))
        raise SeparationError(explanation.leading_covariates())
    selected_own = outcome.selected_added[outcome.selected_added < assigned.columns.shape[1]]
    return adjustment, model, np.union1d(assigned.main, selected_own)


def _fit_response(
    sample: Sample, added: Array, unpenalized: Array
) -> tuple[NuisanceFit, OutcomeModel | None]:
    """Return the fit that selects the response's controls, and its model if that can predict."""
    y = sample.response
    # The Box-Cox model has no finite effect for a level whose outcome never varies.
    if informative_rows(list(sample.absorbed_codes.T), sample.counts, y, y)[0].all():
        outcome = fit_response(sample, added, unpenalized)
        return outcome, OutcomeModel(outcome) if outcome.fit.converged else None
    return fit_linear(sample, y, np.column_stack([added, absorbed_part(sample, y)])), None


def _controls_without_assignment(sample: Sample) -> list[Array]:
    """With few rows for the columns, return the response's predictors in a fit of the controls.

    Beside the assignment a confounder has less left to explain, and with few rows the selection
    misses it. Double selection chooses this way (Belloni, Chernozhukov and Hansen, 2014).
    """
    if not sample.is_short_and_wide:
        return []
    return [_fit_response(sample, np.empty((len(sample.rows), 0)), NO_COLUMNS)[0].controls]


def _dose_estimator(sample: Sample) -> Estimator:
    adjustment, model, used = _fit_outcome(sample)
    return PooledRegression(sample, adjustment.controls, False, adjustment.n_selected, used, model)


def _with_absorbed(sample: Sample, factors: list[Control]) -> Sample:
    """Absorb those of these factors that are still among the covariates."""
    written = [factor.columns for factor in dict.fromkeys(factors) if not factor.is_absorbed]
    codes = [levels_of_dummies(sample.covariates.matrix.take(columns=c)) for c in written]
    # Rows that were added back can hold a level of which the factor has no column.
    absorbed = [(c, k) for c, k in zip(written, codes, strict=True) if k is not None and k.any()]
    dummies = np.concatenate([NO_COLUMNS, *(columns for columns, _ in absorbed)])
    return sample.absorbing([levels for _, levels in absorbed], dummies)


def _with_controls_held(sample: Sample, identification: Identification) -> Sample:
    """Protect the controls on which an additive model rests, and absorb those of many levels.

    Absorbing changes no estimate. It is faster, and lets clusters be nested in a factor.
    """
    controls = [*identification.controls, *identification.blocks]
    held = np.concatenate([NO_COLUMNS, *(control.columns for control in controls)])
    sample = replace(sample, covariates=sample.covariates.holding_linear(held))
    sample = _with_absorbed(
        sample, [c for c in controls if c.is_factor and c.n_levels >= MANY_LEVELS]
    )
    # Each group of by= is compared with its own untreated rows, since groups' trends may differ.
    return sample.with_effects_by_group(np.unique(held)) if len(sample.groups) > 1 else sample


def _formula_columns(sample: Sample) -> Array | None:
    """Return all covariates, standardized, or None if the rows are too few to hold them all."""
    problem = sample.problem
    matrix = sample.covariates.matrix
    varying = np.flatnonzero(matrix.varies())
    most = min((problem.nobs - problem.rows.n_absorbed) / ROWS_PER_CONTROL, _MOST_UNSELECTED)
    if len(varying) > most and problem.options.penalty is not None:
        return None
    return standardized(matrix[:, varying], problem.rows.weights)


def _additive_strategy(
    sample: Sample, identification: Identification, on_treated: bool
) -> Strategy:
    """Return least squares on the formula's columns.

    Controls are selected only if the rows are too few for them all, or if the user's fit has
    flexible controls. Those that determine the treatment are never dropped, shrunk or interacted.
    """
    require_all_arms(sample, np.ones(len(sample.rows), bool))
    held = _with_controls_held(sample, identification)
    covariates = held.covariates
    rows, options = held.problem.rows, held.problem.options
    formula_columns = _formula_columns(held)
    if formula_columns is None:
        given = standardized(covariates.matrix[:, covariates.kept], rows.weights)
    else:
        given = formula_columns
    is_candidate = covariates.matrix.varies()
    is_candidate[covariates.unpenalized] = False
    selects = formula_columns is None or options.controls == "flexible"
    if options.penalty is None or not selects or not is_candidate.any():
        return Strategy(PooledRegression(held, given, on_treated), sample)

    controls = distinct_columns([given, *_selected_controls(held)])[0]
    rank_given, rank = (
        Projection(x, rows.weights, rows.absorption).rank for x in (given, controls)
    )
    n_selected = rank - rank_given
    estimator = PooledRegression(held, controls if n_selected else given, on_treated, n_selected)
    return Strategy(estimator, sample, n_splines=0 if formula_columns is None else n_selected)


def _selected_controls(sample: Sample) -> list[Array]:
    """Return the flexible controls that predict the response, and any instrumented treatment."""
    added = sample.assigned.columns[:, sample.assigned.main]
    selected = [_fit_response(sample, added, np.arange(added.shape[1]))[0].controls]
    selected += _controls_without_assignment(sample)
    if sample.instrument is not None:
        treatment = sample.treatment.values
        with_effects = np.column_stack([added, absorbed_part(sample, treatment)])
        selected.append(fit_linear(sample, treatment, with_effects).controls)
    return selected


def least_squares(sample: Sample, identification: Identification, strategy: Strategy) -> Estimator:
    """Return plain least squares on the formula's controls, for the reader to compare.

    If those are too many for the rows, it takes the controls that the `strategy` selected.
    """
    estimator = strategy.estimator
    if identification.is_additive and not strategy.n_splines:
        return estimator
    if identification.is_additive:
        sample = estimator.sample
    else:
        sample = _with_absorbed(sample, identification.blocks)
    controls = _formula_columns(sample)
    if controls is None:
        return PooledRegression(estimator.sample, estimator.controls, False)
    return PooledRegression(sample, controls, False)
