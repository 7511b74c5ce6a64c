"""Build the estimator that suits what identifies the effect."""

from dataclasses import dataclass, replace

import numpy as np

from ..._support.tolerances import ROUNDING
from ..._support.typing import Array
from ...estimation.absorption import informative_rows
from ...estimation.design import NO_COLUMNS
from .adjustment_set import ROWS_PER_CONTROL, AdjustmentSet, distinct_columns, standardized
from .doubly_robust import DoublyRobust
from .estimator import Estimator
from .identification_step import FINE_LEVELS, Identification, rows_in_complete_levels
from .nuisance import OutcomeModel, absorbed_part, fit_linear, fit_response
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
    """

    estimator: Estimator
    comparable: Sample
    propensity: Propensity | None = None


def make_strategy(
    sample: Sample, identification: Identification, on_treated: bool, trim: float | None
) -> Strategy:
    """Return the estimator. Raise SeparationError if a fit finds the assignment determined."""
    if trim and identification.comparable is None:
        reason = (
            "is a number" if sample.assigned.arms is None else "is studied by an additive model"
        )
        raise ValueError(
            f"trim= needs propensity scores, and {sample.assigned.name!r} {reason}, so it has "
            "none. Leave out trim=."
        )
    if identification.is_additive:
        return Strategy(_additive_estimator(sample, identification, on_treated), sample)
    if identification.comparable is None:
        return Strategy(_dose_estimator(sample), sample)
    require_all_arms(sample, identification.comparable)
    comparable = sample.subset(identification.comparable)
    propensity = Propensity.of(comparable)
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
    """Return the controls, the outcome model, and the assignment's columns that it holds."""
    assigned = sample.assigned
    if not np.ptp(sample.response):
        raise ValueError(
            f"The response never varies in the rows that allow a comparison of {assigned.name!r}. "
            "Leave out controls that rule out an arm, or give a smaller trim."
        )
    outcome = fit_response(sample, assigned.columns, assigned.main)
    selected = [outcome.controls]
    model = OutcomeModel(outcome) if outcome.fit.converged else None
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
    return adjustment, model, np.union1d(assigned.main, outcome.selected_added)


def _dose_estimator(sample: Sample) -> Estimator:
    adjustment, model, used = _fit_outcome(sample)
    return PooledRegression(sample, adjustment.controls, False, adjustment.n_selected, used, model)


def _with_factors_absorbed(sample: Sample, identification: Identification) -> Sample:
    """Absorb the factors of many levels, and protect the other determining controls.

    Absorbing changes no estimate. It is faster, and lets clusters be nested in a factor.
    """
    written = [control for control in identification.controls if not control.is_absorbed]
    factors = [c for c in written if c.is_saturated and c.n_levels >= FINE_LEVELS]
    held = np.concatenate([NO_COLUMNS, *(control.columns for control in written)])
    sample = replace(sample, covariates=sample.covariates.holding_linear(held))
    dummies = np.concatenate([NO_COLUMNS, *(factor.columns for factor in factors)])
    sample = sample.absorbing([factor.codes for factor in factors], dummies)
    # Each group of by= is compared with its own untreated rows, since groups' trends may differ.
    return sample.with_effects_by_group(held) if len(sample.groups) > 1 else sample


def _formula_columns(sample: Sample) -> Array | None:
    """Return all covariates, standardized, or None if the rows are too few to hold them all."""
    problem = sample.problem
    matrix = sample.covariates.matrix
    varying = np.flatnonzero(matrix.varies())
    most = min((problem.nobs - problem.rows.n_absorbed) / ROWS_PER_CONTROL, _MOST_UNSELECTED)
    if len(varying) > most and problem.options.penalty is not None:
        return None
    return standardized(matrix[:, varying], problem.rows.weights)


def _additive_estimator(
    sample: Sample, identification: Identification, on_treated: bool
) -> Estimator:
    """Return least squares on the formula's columns, with any selected splines of other controls.

    The controls that determine the treatment are never dropped, shrunk or interacted.
    """
    require_all_arms(sample, np.ones(len(sample.rows), bool))
    sample = _with_factors_absorbed(sample, identification)
    covariates = sample.covariates
    problem = sample.problem
    given = _formula_columns(sample)
    if given is None:
        given = standardized(covariates.matrix[:, covariates.kept], problem.rows.weights)
    parts = [given]
    is_candidate = covariates.matrix.varies()
    is_candidate[covariates.unpenalized] = False
    if problem.options.penalty is not None and is_candidate.any():
        parts += _selected_controls(sample)
    controls = distinct_columns(parts)[0]
    rank_given, rank = (_rank_within(sample, columns) for columns in (given, controls))
    if rank == rank_given:
        controls = given
    return PooledRegression(sample, controls, on_treated, rank - rank_given)


def _selected_controls(sample: Sample) -> list[Array]:
    """Return the flexible controls that predict the response, and any instrumented treatment."""
    added = sample.assigned.columns[:, sample.assigned.main]
    y = sample.response
    linear_responses = [sample.treatment.values] if sample.instrument else []
    selected = []
    # The Box-Cox model has no finite effect for a level whose outcome never varies.
    if informative_rows(list(sample.absorbed_codes.T), sample.counts, y, y)[0].all():
        selected.append(fit_response(sample, added, np.arange(added.shape[1])).controls)
    else:
        linear_responses.append(y)
    for values in linear_responses:
        with_effects = np.column_stack([added, absorbed_part(sample, values)])
        selected.append(fit_linear(sample, values, with_effects).controls)
    return selected


def _rank_within(sample: Sample, columns: Array) -> int:
    """Return the number of independent columns, once absorbed effects are removed."""
    if not columns.size:
        return 0
    weights = sample.problem.rows.weights
    within = np.array(columns, order="F")
    if (absorption := sample.problem.rows.absorption) is not None:
        absorption.demean(within, weights)
    return int(np.linalg.matrix_rank((within.T * weights) @ within, ROUNDING, hermitian=True))


def least_squares(sample: Sample, identification: Identification, strategy: Strategy) -> Estimator:
    """Return plain least squares on the formula's controls, for the reader to compare.

    If those are too many for the rows, it takes the controls that the `strategy` selected.
    """
    if identification.is_additive:
        sample = strategy.estimator.sample
    controls = _formula_columns(sample)
    if controls is None:
        return PooledRegression(strategy.estimator.sample, strategy.estimator.controls, False)
    return PooledRegression(sample, controls, False)
