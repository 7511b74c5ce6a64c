"""Which linear splines and interactions of the controls become candidates.

The controls that matter most, for the response or for a linear column, get all of theirs. So does
the best linear prediction of each linear column, since a binary or skewed one is curved along it.
Of the other controls, only the hinges and products that follow a residual most closely are kept.
"""

import itertools
import math

import numpy as np

from .._support.tolerances import HALF_THE_DIGITS, NEGLIGIBLE, ROUNDING, TINY
from .._support.typing import Array
from ..estimation.design import Design
from ..estimation.fit import Constraint, guarded_inverse, joined, without
from ..estimation.problem import Problem
from ..estimation.thresholds import order_statistics
from ..selection.by_terms import MOST_SHOWN, selector
from ..selection.stepwise import Selection
from .expansions import CLIP, Dictionary

# The bases that get all splines and interactions, the screened ones, the columns whose pairs are
# screened, and the linear columns screened for. benchmarks/flexible.py measures size with these.
_LEADING, _SCREENED, _MOST_PAIRED, _MOST_TARGETS = 8, 24, 64, 4
# Screening reads about this many entries, of evenly spaced rows.
_SCREENED_ENTRIES = 400_000
_FEWEST_SCREENED_ROWS = 4000
# A spline's knots are every other one of so many quantiles: 10, 30, 50, 70 and 90%.
_KNOT_QUANTILES = 9
# A column that the controls all but explain would otherwise outweigh the response.
_LEAST_RESIDUAL = 1e-3


def choose_dictionary(
    problem: Problem,
    raw: Design,
    chosen: Selection,
    linear: Array,
    barred: Array,
    most_pairs: float,
) -> Dictionary:
    """`raw` is the design before any absorption. No `barred` column takes part.

    Nothing is screened if that would look at more than `most_pairs`.
    """
    design, terms = problem.design, problem.terms
    eligible = design.usable.copy()
    eligible[barred] = False
    targets = [
        j
        for j in linear.tolist()
        if design.usable[j] and (terms is None or len(terms.written[terms.owner[j]]) <= MOST_SHOWN)
    ]
    slopes, residuals = _linear_fits(problem, chosen, np.array(targets[:_MOST_TARGETS], np.intp))
    slopes *= eligible
    plain = eligible if terms is None else eligible & ~terms.is_compound[terms.owner]
    # A base is a plain column, or else a factor's or a spline's part of one of the linear fits.
    bases = [
        (np.array([j]), np.ones(1), np.abs(slopes[:, j]).max())
        for j in np.flatnonzero(plain & slopes.any(axis=0))
    ]
    for term in [] if terms is None else np.flatnonzero(terms.is_compound).tolist():
        assert terms is not None
        if not terms.margins[term] and slopes[:, own := terms.columns[term]].any():
            sizes = np.einsum(
                "ri,ij,rj->r", slopes[:, own], design.correlations(own), slopes[:, own]
            )
            bases.append((own, slopes[sizes.argmax(), own], np.sqrt(sizes.max())))
    leading = [base[:2] for base in sorted(bases, key=lambda base: -base[2])[:_LEADING]]
    indices = [
        (np.flatnonzero(own), own[own != 0]) for own in slopes[1:] if np.count_nonzero(own) > 1
    ]
    plain = plain & (math.comb(min(plain.sum(), _MOST_PAIRED), 2) <= most_pairs)
    curved, pairs = _screen(raw, np.flatnonzero(plain), residuals, np.abs(slopes).max(axis=0))
    singles = {int(own[0]): b for b, (own, _) in enumerate(leading) if len(own) == 1}
    bases_used = leading + indices
    for j in dict.fromkeys([*curved, *itertools.chain(*pairs)]):
        if j not in singles:
            singles[j] = len(bases_used)
            bases_used.append((np.array([j]), np.ones(1)))
    hinged = dict.fromkeys([*range(len(leading) + len(indices)), *(singles[j] for j in curved)])
    products = [
        *itertools.combinations(range(len(leading)), 2),
        *(tuple(sorted((singles[a], singles[b]))) for a, b in pairs),
    ]
    return _assemble(raw, linear, bases_used, list(hinged), list(dict.fromkeys(products)))


def _linear_fits(problem: Problem, chosen: Selection, targets: Array) -> tuple[Array, Array]:
    """Return the response's and the targets' slopes, over their residuals' size, and those."""
    design, fit = problem.design, chosen.fit
    slopes = np.zeros((1 + len(targets), len(design.scale)))
    slopes[0, fit.columns] = fit.slopes
    residuals = [problem.loss_at(fit).row_derivatives()[0] / design.weights]
    for row, target in zip(slopes[1:], targets[:, None], strict=True):
        omission, choose = Constraint.omitting(target), selector(problem)
        controls = choose.controls(chosen, omission)
        controls = without(joined(controls, choose.predictors(chosen, omission, controls)), target)
        controls = controls[design.independent(controls)]
        own = (
            guarded_inverse(design.correlations(controls))
            @ design.standard.correlations(target, controls)[0]
        )
        residuals.append(design.standardized(target)[:, 0] - design.standard.combine(controls, own))
        row[controls] = own / max(np.sqrt(design.weights @ residuals[-1] ** 2), _LEAST_RESIDUAL)
    return slopes, np.array(
        [own / max(np.sqrt(design.weights @ own**2), TINY) for own in residuals]
    )


def _screen(
    raw: Design, columns: Array, residuals: Array, strength: Array
) -> tuple[list[int], list[tuple[int, int]]]:
    """Return the columns whose hinges, and the pairs whose products, follow a residual best."""
    if not len(columns):
        return [], []
    n = len(raw.weights)
    rows = slice(
        None, None, max(n // max(_SCREENED_ENTRIES // len(columns), _FEWEST_SCREENED_ROWS), 1)
    )
    z, weights = raw.standardized(columns, rows).clip(-CLIP, CLIP), raw.weights[rows]
    weights = weights / weights.sum()
    weighted = weights * (residuals[:, rows] - (residuals[:, rows] @ weights)[:, None])
    z -= weights @ z
    variances, curvatures = np.maximum(weights @ z**2, NEGLIGIBLE), np.zeros(len(columns))
    for shape in (np.abs(z), z * z * z):
        shape = shape - weights @ shape - z * (weights @ (shape * z) / variances)
        deviations = np.sqrt(weights @ shape**2)
        curvatures = np.maximum(
            curvatures,
            np.abs(weighted @ shape).max(axis=0)
            / np.where(deviations > HALF_THE_DIGITS, deviations, np.inf),
        )
    order = np.argsort(-curvatures, kind="stable")
    paired = np.sort(np.argsort(-(strength[columns] + curvatures), kind="stable")[:_MOST_PAIRED])
    z = z[:, paired]
    deviations = (z.T**2 * weights) @ z**2 - ((z.T * weights) @ z) ** 2
    scores = np.max([np.abs((z.T * own) @ z) for own in weighted], axis=0) / np.sqrt(
        np.maximum(deviations, HALF_THE_DIGITS)
    )
    first, second = np.triu_indices(len(paired), 1)
    best = np.argsort(-scores[first, second], kind="stable")[:_SCREENED]
    pairs = zip(
        columns[paired[first[best]]].tolist(), columns[paired[second[best]]].tolist(), strict=True
    )
    return columns[order[curvatures[order] > 0][: _SCREENED // 4]].tolist(), list(pairs)


def _assemble(
    raw: Design,
    linear: Array,
    bases: list[tuple[Array, Array]],
    hinged: list[int],
    products: list[tuple[int, ...]],
) -> Dictionary:
    columns = joined(*(own for own, _ in bases))
    place = {j: i for i, j in enumerate(columns.tolist())}
    weights = np.zeros((len(columns), len(bases)))
    for b, (own, slopes) in enumerate(bases):
        weights[[place[j] for j in own.tolist()], b] = slopes
    values = weights.T @ raw.standardized(columns).T
    deviations = np.sqrt(values**2 @ raw.weights)
    values, weights = values / deviations[:, None], weights / deviations / raw.scale[columns, None]
    features: list[tuple[float, ...]] = [(a, b, 0.0, 0.0) for a, b in products]
    counts = None if np.ptp(raw.weights) == 0 else raw.weights * raw.nobs
    for b in hinged:
        knots = np.unique(order_statistics(values[b].round(9), _KNOT_QUANTILES, counts)[::2])
        for knot in knots[knots < values[b].max() - 10 * ROUNDING]:
            features.append((b, -1, knot, raw.weights @ (np.maximum(values[b], knot) * values[b])))
    first, second, knots, tilts = np.reshape(features, (-1, 4)).T
    return Dictionary(
        linear,
        columns,
        raw.center[columns],
        weights,
        first.astype(np.intp),
        second.astype(np.intp),
        knots,
        tilts,
    )
