"""Choose the splines and interactions that flexible controls offer to the model selection.

The model is g(y) = d'θ + f(x) + ε. The *linear columns* d are the tested and the unpenalized ones.
The function f is approximated by the controls x and a *dictionary* of columns derived from them.
All splines and interactions of all controls would be too many, so the dictionary is built from a
few *bases*, each a linear combination of controls:

- The controls with the largest linear effect, on the response or on a linear column, each get a
  linear spline, and are all interacted with each other.
- The best linear prediction of each linear column gets a spline, because the conditional mean of a
  binary or skewed column is usually curved along that prediction.
- The other controls are screened. They get a spline or an interaction only if it is among those
  most correlated with the residuals of the linear fits.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._support.tolerances import HALF_THE_DIGITS, NEGLIGIBLE, ROUNDING, TINY
from .._support.typing import Array
from ..estimation.blocks import CHUNK_ENTRIES
from ..estimation.design import Design
from ..estimation.fit import Constraint, guarded_inverse, joined, without
from ..estimation.problem import Problem
from ..estimation.thresholds import order_statistics
from ..selection.by_terms import MOST_SHOWN, selector
from ..selection.stepwise import Selection
from .expansions import CLIP, NO_SECOND_BASE, Dictionary

# The sizes of the dictionary's parts. benchmarks/evidence/flexible_controls.py measures the tests'
# size with these.
_LEADING_BASES = 8  # Bases that get a spline, and all interactions with each other.
_SCREENED_SPLINES = 6  # Further columns that get a spline.
_SCREENED_PAIRS = 24  # Further pairs of columns that get an interaction.
_MAX_PAIRED_COLUMNS = 64  # Only the pairs among this many columns are screened.
_MAX_TARGETS = 4  # Linear columns whose dependence on the controls is examined.
# Screening reads about this many entries of the design, from evenly spaced rows.
_SCREENED_ENTRIES = 400_000
_MIN_SCREENED_ROWS = 4000
# A spline's knots are every other one of this many quantiles: 10, 30, 50, 70 and 90%.
_KNOT_QUANTILES = 9
# Without this floor, a target that the controls nearly determine would outweigh the response.
_MIN_RESIDUAL_SD = 1e-3


class _Base(NamedTuple):
    """A linear combination of the design's standardized `columns`."""

    columns: Array
    coefficients: Array

    @classmethod
    def of_column(cls, column: int) -> "_Base":
        """Return the base that is a single column."""
        return cls(np.array([column]), np.ones(1))


def choose_dictionary(
    problem: Problem,
    raw: Design,
    linear_selection: Selection,
    linear: Array,
    barred: Array,
    most_pairs: float,
) -> Dictionary:
    """Return the candidate splines and interactions, as the module's docstring describes.

    Parameters
    ----------
    problem : Problem
        The model with linear controls.
    raw : Design
        Its design before any fixed effects were absorbed. Derived columns are built from this.
    linear_selection : Selection
        The model that was selected with linear controls.
    linear : array of int
        The tested and the unpenalized columns.
    barred : array of int
        The columns from which nothing may be derived.
    most_pairs : float
        Screening is skipped if it would examine more pairs of columns than this.
    """
    terms = problem.terms
    is_eligible = problem.design.usable.copy()
    is_eligible[barred] = False
    slopes, residuals = _linear_fits(problem, linear_selection, _targets(problem, linear))
    slopes *= is_eligible
    # A plain column is a term by itself, and so no part of a factor, spline or interaction.
    is_plain = is_eligible if terms is None else is_eligible & ~terms.is_compound[terms.owner]

    leading = _leading_bases(problem, slopes, is_plain)
    predictions = [
        _Base(np.flatnonzero(row), row[row != 0]) for row in slopes[1:] if np.count_nonzero(row) > 1
    ]
    curved_columns: list[int] = []
    column_pairs: list[tuple[int, int]] = []
    if is_plain.any() and math.comb(min(is_plain.sum(), _MAX_PAIRED_COLUMNS), 2) <= most_pairs:
        strength = np.abs(slopes).max(axis=0)
        curved_columns, column_pairs = _screen(raw, np.flatnonzero(is_plain), residuals, strength)

    bases = leading + predictions
    with_spline = list(range(len(bases)))
    base_of_column = {
        int(base.columns[0]): b for b, base in enumerate(leading) if len(base.columns) == 1
    }
    for column in itertools.chain(curved_columns, *column_pairs):
        if column not in base_of_column:
            base_of_column[column] = len(bases)
            bases.append(_Base.of_column(column))
    with_spline += [base_of_column[column] for column in curved_columns]
    products = list(itertools.combinations(range(len(leading)), 2))
    for pair in column_pairs:
        first, second = sorted(base_of_column[column] for column in pair)
        products.append((first, second))
    return _assemble(
        raw, linear, bases, list(dict.fromkeys(with_spline)), list(dict.fromkeys(products))
    )


def _targets(problem: Problem, linear: Array) -> Array:
    """Return the linear columns whose dependence on the controls guides the dictionary.

    An unpenalized term with very many columns is itself a control, and is skipped.
    """
    terms = problem.terms
    targets = [
        column
        for column in linear.tolist()
        if problem.design.usable[column]
        and (terms is None or len(terms.written[terms.owner[column]]) <= MOST_SHOWN)
    ]
    return np.array(targets[:_MAX_TARGETS], np.intp)


def _linear_fits(problem: Problem, selection: Selection, targets: Array) -> tuple[Array, Array]:
    """Return the slopes and residuals of the response, and of each target, on linear controls.

    Row 0 of both arrays is for the response, and comes from the selected model. Its residuals are
    the derivatives of each row's loss. The other rows come from the least-squares regression of
    each target on the controls that a test of that target would use.

    Returns
    -------
    slopes : array of shape (1 + targets, columns)
        Slopes on the standardized design, in units of each fit's residual standard deviation, so
        that the rows can be compared.
    residuals : array of shape (1 + targets, observations)
        Residuals, scaled to a mean square of 1.
    """
    design = problem.design

    def root_mean_square(values: Array) -> float:
        return np.sqrt(design.weights @ values**2)

    slopes = np.zeros((1 + len(targets), len(design.scale)))
    slopes[0, selection.fit.columns] = selection.fit.slopes
    residuals = [problem.loss_at(selection.fit).row_derivatives()[0] / design.weights]
    for row, target in enumerate(targets[:, None], start=1):
        controls = _controls_of_test(problem, selection, target)
        correlations = design.correlations_between(target, controls)[0]
        coefficients = guarded_inverse(design.correlations(controls)) @ correlations
        prediction = design.standard.combine(controls, coefficients)
        residual = design.standardized(target)[:, 0] - prediction
        residuals.append(residual)
        slopes[row, controls] = coefficients / max(root_mean_square(residual), _MIN_RESIDUAL_SD)
    scaled = [residual / max(root_mean_square(residual), TINY) for residual in residuals]
    return slopes, np.array(scaled)


def _controls_of_test(problem: Problem, selection: Selection, tested: Array) -> Array:
    """Return the linearly independent controls that double selection gives a test of `tested`."""
    omission = Constraint.omitting(tested)
    search = selector(problem)
    controls = search.controls(selection, omission)
    predictors = search.predictors(selection, omission, controls)
    controls = without(joined(controls, predictors), tested)
    return controls[problem.design.independent(controls)]


def _leading_bases(problem: Problem, slopes: Array, is_plain: Array) -> list[_Base]:
    """Return the controls that contribute most to any of the linear fits, the largest first.

    A factor or a spline of the formula counts as one base: its fitted contribution, in the fit
    where that has the largest standard deviation. So the base does not depend on how the term is
    coded. The formula's interactions are no bases.
    """
    terms = problem.terms
    columns = np.flatnonzero(is_plain & slopes.any(axis=0))
    bases = [_Base.of_column(column) for column in columns.tolist()]
    sizes = [np.abs(slopes[:, column]).max() for column in columns]
    if terms is not None:
        for term in np.flatnonzero(terms.is_compound).tolist():
            term_columns = terms.columns[term]
            term_slopes = slopes[:, term_columns]
            if terms.margins[term] or not term_slopes.any():
                continue
            correlations = problem.design.correlations(term_columns)
            variances = np.einsum("ri,ij,rj->r", term_slopes, correlations, term_slopes)
            bases.append(_Base(term_columns, term_slopes[variances.argmax()]))
            sizes.append(np.sqrt(variances.max()))
    largest_first = sorted(range(len(bases)), key=lambda b: -sizes[b])
    return [bases[b] for b in largest_first[:_LEADING_BASES]]


def _screen(
    raw: Design, columns: Array, residuals: Array, strength: Array
) -> tuple[list[int], list[tuple[int, int]]]:
    """Return the `columns` that look most curved, and the pairs that look most like interactions.

    `residuals` has a row for each linear fit. `strength` is the largest absolute slope of each
    column of the design. With its curvature, it decides which columns have their pairs examined.
    """
    wanted_rows = max(_SCREENED_ENTRIES // len(columns), _MIN_SCREENED_ROWS)
    rows = slice(None, None, max(len(raw.weights) // wanted_rows, 1))
    weights = raw.weights[rows] / raw.weights[rows].sum()
    residuals = residuals[:, rows]
    weighted_residuals = weights * (residuals - (residuals @ weights)[:, None])

    def clipped(some: Array) -> Array:
        z = raw.standardized(some, rows).clip(-CLIP, CLIP)
        z -= weights @ z
        return z

    # A dummy has no curvature. The other columns go in chunks, as they may be very many.
    curvature = np.zeros(len(columns))
    places = np.flatnonzero(~raw.is_dummy[columns])
    for chunk in np.array_split(places, 1 + len(places) * len(weights) // CHUNK_ENTRIES):
        curvature[chunk] = _curvature_scores(clipped(columns[chunk]), weights, weighted_residuals)
    ranking = np.argsort(-curvature, kind="stable")
    most_curved = ranking[curvature[ranking] > 0][:_SCREENED_SPLINES]

    promise = strength[columns] + curvature
    paired = np.sort(np.argsort(-promise, kind="stable")[:_MAX_PAIRED_COLUMNS])
    scores = _interaction_scores(clipped(columns[paired]), weights, weighted_residuals)
    first, second = np.triu_indices(len(paired), 1)
    best = np.argsort(-scores[first, second], kind="stable")[:_SCREENED_PAIRS]
    first_columns = columns[paired[first[best]]].tolist()
    second_columns = columns[paired[second[best]]].tolist()
    return columns[most_curved].tolist(), list(zip(first_columns, second_columns, strict=True))


def _curvature_scores(z: Array, weights: Array, weighted_residuals: Array) -> Array:
    """Return, for each column of `z`, the largest |correlation| of a curve in it with a residual.

    The curves are |z| and z³, each less its regression on z. A binary column has no curve, and
    scores 0. `z` is centred, with shape (observations, columns). `weighted_residuals` are centred
    residuals of variance 1 times `weights`, with shape (fits, observations).
    """
    variances = np.maximum(weights @ z**2, NEGLIGIBLE)
    scores = np.zeros(z.shape[1])
    for curve in (np.abs(z), z * z * z):
        trend = weights @ (curve * z) / variances
        detrended = curve - weights @ curve - z * trend
        sd = np.sqrt(weights @ detrended**2)
        covariance = np.abs(weighted_residuals @ detrended).max(axis=0)
        scores = np.maximum(scores, covariance / np.where(sd > HALF_THE_DIGITS, sd, np.inf))
    return scores


def _interaction_scores(z: Array, weights: Array, weighted_residuals: Array) -> Array:
    """Return the matrix whose entry (j, k) is the largest |correlation| of zⱼzₖ with a residual.

    The arguments are as in `_curvature_scores`.
    """
    variances = (z.T**2 * weights) @ z**2 - ((z.T * weights) @ z) ** 2
    covariances = np.max([np.abs((z.T * residual) @ z) for residual in weighted_residuals], axis=0)
    return covariances / np.sqrt(np.maximum(variances, HALF_THE_DIGITS))


def _assemble(
    raw: Design,
    linear: Array,
    bases: list[_Base],
    with_spline: list[int],
    products: list[tuple[int, int]],
) -> Dictionary:
    """Scale the bases to variance 1, place the knots, and return the dictionary.

    `with_spline` and `products` refer to bases by their position in `bases`.
    """
    columns = joined(*(base.columns for base in bases))
    position = {column: i for i, column in enumerate(columns.tolist())}
    coefficients = np.zeros((len(columns), len(bases)))
    for b, base in enumerate(bases):
        coefficients[[position[column] for column in base.columns.tolist()], b] = base.coefficients
    values = coefficients.T @ raw.standardized(columns).T
    sd = np.sqrt(values**2 @ raw.weights)
    values = values / sd[:, None]

    # One entry for each derived column: its first base, second base, knot and tilt.
    entries: list[tuple[float, ...]] = [(first, second, 0.0, 0.0) for first, second in products]
    row_counts = None if np.ptp(raw.weights) == 0 else raw.weights * raw.nobs
    for b in with_spline:
        knots = np.unique(order_statistics(values[b].round(9), _KNOT_QUANTILES, row_counts)[::2])
        # A knot at the maximum would give a constant column.
        for knot in knots[knots < values[b].max() - 10 * ROUNDING]:
            tilt = raw.weights @ (np.maximum(values[b], knot) * values[b])
            entries.append((b, NO_SECOND_BASE, knot, tilt))
    first_bases, second_bases, knots, tilts = np.reshape(entries, (-1, 4)).T
    return Dictionary(
        linear=linear,
        columns=columns,
        center=raw.center[columns],
        weights=coefficients / sd / raw.scale[columns, None],
        first=first_bases.astype(np.intp),
        second=second_bases.astype(np.intp),
        knots=knots,
        tilts=tilts,
    )
