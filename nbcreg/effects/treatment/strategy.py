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
    """Choose the estimator of a treatment effect that suits what identifies the effect.

    - Under an additive model, as in a difference in differences, it is least squares on the
      formula's columns.
    - For a dose (a numeric treatment) that varies among rows with the same controls, it is least
      squares on selected controls and the outcome model's prediction.
    - For arms that overlap, it is the doubly robust estimator, which combines propensity scores
      with an outcome model. It uses the rows in the mask `identification.comparable`, which leaves
      out factors' levels that lack an arm. Of those it keeps the rows whose scores are all at least
      `trim`, and does not fit the scores again.

    `on_treated` asks for the ATT, and the factors in `identification.blocks` get fixed effects. The
    result holds the estimator, the sample before trimming, and that sample's propensity scores if
    there are any. Raise SeparationError if a fit finds that the controls determine the treatment or
    instrument.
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
    # A dose has no arms, and so no such mask.
    if identification.comparable is None:
        return Strategy(_dose_estimator(sample), comparable=sample)
    require_all_arms(sample, identification.comparable)
    comparable = sample.subset(identification.comparable)
    # Selection for the scores must not drop a factor whose levels are too small to judge.
    propensity = Propensity.of(_with_small_blocks_held(comparable, identification))
    kept = np.ones(len(comparable.rows), bool)
    if trim:
        kept = propensity.scores.min(axis=0) >= trim
        require_all_arms(comparable, kept, trim)
        # Trimming can leave a level of an absorbed factor without one of the arms.
        kept[kept] = rows_in_complete_levels(comparable.subset(kept))
        require_all_arms(comparable, kept, trim)
    trimmed = comparable.subset(kept)
    adjustment, model, _ = _fit_outcome(trimmed)
    trimmed_propensity = propensity.subset(kept, trimmed)
    estimator = DoublyRobust(trimmed, adjustment, model, trimmed_propensity, on_treated)
    return Strategy(estimator, comparable, propensity)


def _with_small_blocks_held(sample: Sample, identification: Identification) -> Sample:
    """Return the sample in which the propensity model cannot drop the dummies of small blocks.

    Blocks are the levels of a factor within which the treatment may have been randomized. A
    propensity score without them would weight each block's effect by its treated rows, and not by
    its size. So a factor among the controls in `identification.examined` is exempt from
    selection if it has several dummies, its levels have too few rows for selection to judge them,
    and the sample has two or more of its levels, each of which holds every arm.
    """
    held: list[Array] = [NO_COLUMNS]
    for factor in identification.examined:
        if factor.is_factor and len(factor.columns) > 1 and has_small_levels(factor, sample):
            # The factor's own codes are from before any rows were left out.
            codes = levels_of_dummies(sample.covariates.matrix.take(columns=factor.columns))
            assert codes is not None
            in_sample = [replace(factor, codes=codes)]
            # The first result is the mask of the rows whose level holds every arm.
            if codes.any() and comparable_rows(sample, in_sample, blocks=in_sample)[0].all():
                held.append(factor.columns)
    return replace(sample, covariates=sample.covariates.holding_linear(np.concatenate(held)))


def require_all_arms(sample: Sample, rows: Array, trim: float | None = None) -> None:
    """Raise ValueError unless the (n,) mask `rows` has two rows of each arm in each group of by=.

    One row would leave an arm's mean without a variance. A numeric treatment has no arms, and
    always passes. `trim` is any bound on the propensity score that gave the mask, for the message.
    """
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
        where += ", within absorbed levels that hold every arm"
        remedy += ", or absorb a coarser factor"
    raise ValueError(
        f"A level of {sample.assigned.name!r} has fewer than two rows{where}, so there is no "
        f"comparison. {remedy}."
    )


def _fit_outcome(sample: Sample) -> tuple[AdjustmentSet, OutcomeModel | None, Array]:
    """Regress the response on the treatment and the covariates, to select what to adjust for.

    `assigned` is the treatment, or the instrument if there is one. Its design `columns` (n, k) are
    its main effects, at the positions `main`, and its interactions. The three results are:

    - the controls that predict the response and, with an instrument, the treatment;
    - the Box-Cox model of the response, for predictions, or None if it could not be fitted;
    - the positions, among those k columns, of the main effects and of the selected interactions.

    Raise SeparationError if the controls and fixed effects leave the main effects collinear.
    """
    assigned = sample.assigned
    if not np.ptp(sample.response):
        raise ValueError(
            f"The response never varies in the rows that allow a comparison of {assigned.name!r}. "
            "Leave out controls that rule out an arm, or give a smaller trim."
        )
    outcome, model = _fit_response(sample, added=assigned.columns, unpenalized=assigned.main)
    selected = [outcome.controls, *_controls_without_assignment(sample)]
    if sample.instrument is not None:
        treatment = sample.treatment.values
        # The first stage. Any fixed effects enter it as one column of their fitted values.
        added = np.column_stack([assigned.columns, absorbed_part(sample, treatment)])
        if np.ptp(treatment):
            selected.append(fit_linear(sample, treatment, added).controls)
        if model is not None and assigned.arms is None:
            # With a numeric instrument fixed at its mean, the prediction depends on the controls
            # alone. So the instrument enters only linearly, as in two-stage least squares.
            model = model.held_at(change=assigned.columns.mean(axis=0) - assigned.columns)
    adjustment = AdjustmentSet.of(sample, selected)
    if not adjustment.leaves_variation_in(sample, assigned.columns[:, assigned.main]):
        # This fit only finds the covariates to name in the error.
        explanation = fit_linear(sample, assigned.values, absorbed_part(sample, assigned.values))
        raise SeparationError(explanation.leading_covariates())
    # `selected_added` has the positions of the selected ones among the columns given as `added`. A
    # least-squares fit appends one for any fixed effects, which is not the treatment's.
    selected_own = outcome.selected_added[outcome.selected_added < assigned.columns.shape[1]]
    return adjustment, model, np.union1d(assigned.main, selected_own)


def _fit_response(
    sample: Sample, added: Array, unpenalized: Array
) -> tuple[NuisanceFit, OutcomeModel | None]:
    """Fit the response, to find the controls that predict it and a model for its predictions.

    The regressors are the sample's covariates and the (n, k) `added` columns, such as the
    treatment's. The first result is the fit, whose `controls` are the covariates that selection
    kept. The second predicts the response, or is None if there is no model to do so.

    Ordinarily the fit is of g(y) = x'β + ε with g unknown, in which the added columns at the
    positions `unpenalized` escape selection. It gives predictions only if it converged. If fixed
    effects keep that model from using all rows, the fit is least squares with every added column
    unpenalized, and gives none. The fixed effects then enter as one column of their fitted values.
    """
    y = sample.response
    # With g unknown, a fixed effect's level is of no use if it has one row, or if its responses are
    # all at one end of the range, which makes the effect infinite. Equal bounds mean no censoring.
    is_usable, _ = informative_rows(list(sample.absorbed_codes.T), sample.counts, low=y, high=y)
    if is_usable.all():
        outcome = fit_response(sample, added, unpenalized)
        return outcome, OutcomeModel(outcome) if outcome.fit.converged else None
    return fit_linear(sample, y, np.column_stack([added, absorbed_part(sample, y)])), None


def _controls_without_assignment(sample: Sample) -> list[Array]:
    """Return the controls that predict the response in a fit that leaves the treatment out.

    Beside the treatment a confounder has less left to explain, and with few rows the selection
    misses it. Double selection chooses this way (Belloni, Chernozhukov and Hansen, 2014). The list
    has one (n, k) array of standardized controls. It is empty unless the sample is short and wide,
    with so many candidate columns that its rows can find only a few.
    """
    if not sample.is_short_and_wide:
        return []
    fit, _ = _fit_response(sample, added=np.empty((len(sample.rows), 0)), unpenalized=NO_COLUMNS)
    return [fit.controls]


def _dose_estimator(sample: Sample) -> Estimator:
    """Return the least-squares estimator of a numeric treatment's effect, averaged over all rows.

    A first fit of g(y) = x'β + ε, with g unknown, selects the controls and the treatment's
    interactions. The estimator regresses y itself on those controls, on the treatment's main and
    selected columns (at the indices `used`), and on that `model`'s prediction if it has one. The
    prediction is curved in the dose as the inverse of g is, so the effect need not be linear.

    An instrument, if there is one, takes the treatment's place. `n_selected` counts the controls
    that were chosen from the data, which cost degrees of freedom.
    """
    adjustment, model, used = _fit_outcome(sample)
    return PooledRegression(
        sample,
        adjustment.controls,
        on_treated=False,
        n_selected=adjustment.n_selected,
        used=used,
        model=model,
    )


def _with_absorbed(sample: Sample, factors: list[Control]) -> Sample:
    """Return the sample in which these factors are absorbed fixed effects, in place of dummies.

    Absorbed effects are removed by demeaning. Each factor's levels are read from its k dummy
    columns among the covariates, and numbered from 0. A factor keeps its dummies if these rows have
    a single level of it, or if the dummies have over k + 1 distinct rows, since absorbing would
    then fit more effects than they do.
    """
    dummy_sets = [factor.columns for factor in dict.fromkeys(factors) if not factor.is_absorbed]
    # The codes are None with over k + 1 distinct rows. That can happen if the sample has rows that
    # the user's fit dropped, whose levels have no dummy.
    codes = [levels_of_dummies(sample.covariates.matrix.take(columns=c)) for c in dummy_sets]
    absorbed = [
        (columns, levels)
        for columns, levels in zip(dummy_sets, codes, strict=True)
        if levels is not None and levels.any()
    ]
    dummies = np.concatenate([NO_COLUMNS, *(columns for columns, _ in absorbed)])
    return sample.absorbing([levels for _, levels in absorbed], dummies)


def _with_controls_held(sample: Sample, identification: Identification) -> Sample:
    """Return the sample in which selection cannot drop the controls that identify the effect.

    Under an additive model the estimate is confounded without them. They are
    `identification.controls`, which determine the treatment, as the units and periods of a
    difference in differences do, and `identification.blocks`, the factors with fixed effects.
    `holding_linear` exempts their columns from penalties, and from splines and products.

    Any such factor with many levels is absorbed by demeaning, in place of its dummies. That changes
    no estimate. It is faster, and lets the covariance allow for a factor that is nested in the
    clusters.
    """
    controls = [*identification.controls, *identification.blocks]
    held = np.concatenate([NO_COLUMNS, *(control.columns for control in controls)])
    sample = replace(sample, covariates=sample.covariates.holding_linear(held))
    sample = _with_absorbed(
        sample, [c for c in controls if c.is_factor and c.n_levels >= MANY_LEVELS]
    )
    # Groups of by= may have different trends, so each gets its own fixed effects and its own slopes
    # for these controls. It is then compared with its own untreated rows.
    return sample.with_effects_by_group(np.unique(held)) if len(sample.groups) > 1 else sample


def _formula_columns(sample: Sample) -> Array | None:
    """Return all covariates that vary, standardized, as (n, k), or None if they need selection.

    They need it if there are fewer than `ROWS_PER_CONTROL` rows for each, after the degrees of
    freedom of any fixed effects, or if they number over `_MOST_UNSELECTED`. If the user's fit has
    no penalty, it asked for no selection, and all are returned.
    """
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
    """Return the least-squares estimator of an effect that an additive model identifies.

    An example is a difference in differences. The response is regressed on the treatment, any fixed
    effects and the `given` controls. These are all of the formula's or, if the rows are too few for
    that, those exempt from selection, such as the units and periods that determine the treatment.
    `on_treated` averages the effect over the treated rows.

    Selection adds more controls only if the user's fit has a penalty, and either the rows are too
    few or that fit has flexible controls (splines and products). The result holds the estimator,
    the whole `sample`, since no rows are trimmed, and the number of such flexible columns that were
    added to the formula's.
    """
    require_all_arms(sample, np.ones(len(sample.rows), bool))
    held = _with_controls_held(sample, identification)
    covariates = held.covariates
    rows, options = held.problem.rows, held.problem.options
    formula_columns = _formula_columns(held)
    if formula_columns is None:  # The rows are too few. Every adjustment holds those in `kept`.
        given = standardized(covariates.matrix[:, covariates.kept], rows.weights)
    else:
        given = formula_columns
    # Selection can choose only among the columns that vary and are penalized.
    is_candidate = covariates.matrix.varies()
    is_candidate[covariates.unpenalized] = False
    selects = formula_columns is None or options.controls == "flexible"
    if options.penalty is None or not selects or not is_candidate.any():
        return Strategy(PooledRegression(held, given, on_treated), comparable=sample)

    controls, _ = distinct_columns([given, *_selected_controls(held)])
    # Selected columns count, for the degrees of freedom, by the rank that they add to the given.
    rank_given, rank = (
        Projection(x, rows.weights, rows.absorption).rank for x in (given, controls)
    )
    n_selected = rank - rank_given
    estimator = PooledRegression(held, controls if n_selected else given, on_treated, n_selected)
    # If all of the formula's columns were given, those that selection adds are splines or products.
    n_splines = 0 if formula_columns is None else n_selected
    return Strategy(estimator, comparable=sample, n_splines=n_splines)


def _selected_controls(sample: Sample) -> list[Array]:
    """Return the controls that selection adds to the regression of an additive model's effect.

    The candidates are the covariates, their splines and their products. The list has an (n, k)
    array of standardized columns from each of up to three fits, and the caller takes their union:

    - The response is fitted with the main effects of `assigned` unpenalized. That is the treatment,
      or the instrument if there is one.
    - A sample with few rows for its columns adds a fit of the response without those effects, since
      they can hide a confounder from the selection.
    - An instrument adds the first stage: a linear fit of the treatment on the instrument, the
      covariates and one column for the fitted values of any fixed effects.
    """
    added = sample.assigned.columns[:, sample.assigned.main]
    outcome, _ = _fit_response(sample, added, unpenalized=np.arange(added.shape[1]))
    selected = [outcome.controls]
    selected += _controls_without_assignment(sample)
    if sample.instrument is not None:
        treatment = sample.treatment.values
        with_effects = np.column_stack([added, absorbed_part(sample, treatment)])
        selected.append(fit_linear(sample, treatment, with_effects).controls)
    return selected


def least_squares(sample: Sample, identification: Identification, strategy: Strategy) -> Estimator:
    """Return the plain regression estimator that a summary shows as a check on the main estimate.

    It regresses the response on the treatment, the main estimator's fixed effects and all of the
    formula's covariates, and averages the effect over all rows. If those covariates are too many
    for the rows, it takes the main estimator's rows and selected controls instead.

    `strategy` holds the main estimator. Under an additive model, as in a difference in differences,
    that is itself least squares. It is then returned as it is, unless selection gave it splines or
    products of the controls, which `n_splines` counts.
    """
    estimator = strategy.estimator
    if identification.is_additive and not strategy.n_splines:
        return estimator
    if identification.is_additive:
        # This sample already has the fixed effects.
        sample = estimator.sample
    else:  # `blocks` are the factors that the main estimator gave fixed effects.
        sample = _with_absorbed(sample, identification.blocks)
    controls = _formula_columns(sample)
    if controls is None:
        return PooledRegression(estimator.sample, estimator.controls, on_treated=False)
    return PooledRegression(sample, controls, on_treated=False)
