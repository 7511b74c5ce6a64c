"""Columns of the data that were computed from the treatment, such as "agesq" beside "age".

A formula would show that `I(age**2)` moves with `age`. A column that the user made beforehand looks
like a control, which cannot be held fixed while the treatment changes.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._support.tolerances import NEGLIGIBLE
from ..._support.typing import Array
from ...estimation.design import NO_COLUMNS
from ...estimation.projection import Projection
from ...estimation.store import ColumnStore
from .assignment import Assignment

# Candidates are screened in about this many rows, and then verified in all.
_SCREENED_ROWS = 200
# A column counts as a function if less than this share of its variance is left. Data stored in
# single precision leave about 1e-14.
_LEFT_BY_ROUNDING = 1e-10
# Any column is a cubic in a dose that has four values.
_LEAST_DOSES = 6
# A product must be nonzero in this many rows, or rare columns would match by chance.
_LEAST_NONZERO = 8
# The search for products compares pairs of columns, so its cost grows with their square.
_MOST_COLUMNS_FOR_PRODUCTS = 500


def with_dependent_columns(
    treatment: Assignment, matrix: ColumnStore, taken: Array = NO_COLUMNS
) -> Assignment:
    """Add to a treatment, or an instrument, the columns of `matrix` that are functions of it.

    These are its polynomials up to the cube, its logarithm, root and inverse, and its products
    with one other column. The columns at the positions `taken` belong to another variable.
    """
    if treatment.is_step or len(treatment.labels) > 1:
        return treatment
    others = np.setdiff1d(np.arange(matrix.shape[1]), np.append(treatment.positions, taken))
    derivatives = {} if treatment.arms is not None else _curves(treatment.values, matrix, others)
    n_main = len(derivatives)
    others = np.setdiff1d(others, list(derivatives))
    if len(others) <= _MOST_COLUMNS_FOR_PRODUCTS:
        derivatives |= _products(treatment.values, matrix, others)
    if not derivatives:
        return treatment

    positions = np.array(list(derivatives), np.intp)
    rates = np.column_stack(list(derivatives.values()))
    if treatment.arms is None:
        added_moves = [rates]
    else:
        added_moves = [rates * (arm - treatment.values)[:, None] for arm in (0, 1)]
    return replace(
        treatment.with_columns(matrix[:, positions], added_moves),
        positions=np.append(treatment.positions, positions),
        main=np.append(treatment.main, treatment.columns.shape[1] + np.arange(n_main)),
        computed=positions.tolist(),
    )


def _bases(dose: Array) -> Iterator[tuple[Array, Array]]:
    """Yield families of functions of the dose, each with its derivatives, as (n, k) arrays."""
    z = (dose - dose.mean()) / dose.std()
    rates = np.column_stack([np.ones_like(z), 2 * z, 3 * z**2]) / dose.std()
    yield np.column_stack([z, z**2, z**3]), rates
    if dose.min() > -1:
        yield np.log1p(dose)[:, None], 1 / (1 + dose)[:, None]
    if dose.min() > 0:
        column = dose[:, None]
        yield np.log(column), 1 / column
        yield np.sqrt(column), 0.5 / np.sqrt(column)
        yield 1 / column, -1 / column**2


def _curves(dose: Array, matrix: ColumnStore, candidates: Array) -> dict[int, Array]:
    """Return the derivative of each candidate column that is a curve in the dose alone."""
    if len(np.unique(dose)) < _LEAST_DOSES or not len(candidates):
        return {}
    screened = _screened_rows(np.arange(len(dose)))
    screened_columns = matrix.take(screened, candidates)
    derivatives = {}
    for basis, rates in _bases(dose):
        fits = [_exact_fits(basis[screened], chunk)[0] for _, chunk in screened_columns.chunks()]
        for j in candidates[np.concatenate(fits)].tolist():
            is_exact, slopes = _exact_fits(basis, matrix[:, [j]])
            # A straight line in the dose is a duplicate of it, which identifies nothing.
            if is_exact[0] and not _exact_fits(dose[:, None], matrix[:, [j]])[0][0]:
                derivatives[j] = rates @ slopes[:, 0]
    return derivatives


def _products(treatment: Array, matrix: ColumnStore, candidates: Array) -> dict[int, Array]:
    """Return the (n,) derivative in the treatment d of each candidate column that is a product.

    Column j is a product if it equals d·(a + b·x) for another candidate x. So it is 0 wherever d
    is, and elsewhere its ratio to d is a straight line in x. Its derivative is a + b·x.
    """
    is_treated = treatment != 0
    screened = _screened_rows(np.flatnonzero(is_treated))
    if len(screened) < _LEAST_NONZERO:
        return {}
    columns = matrix[screened, candidates]
    is_zero_if_untreated = np.ones(len(candidates), bool)
    for chunk, values in matrix.take(~is_treated, candidates).chunks():
        is_zero_if_untreated[chunk] = ~values.any(axis=0)
    derivatives = {}
    for j in candidates[is_zero_if_untreated].tolist():
        ratio = matrix[screened, j] / treatment[screened]
        if np.count_nonzero(matrix[:, j]) < _LEAST_NONZERO or not np.ptp(ratio):
            continue
        for k in candidates[_exact_fits(ratio[:, None], columns)[0]].tolist():
            if k == j or (not matrix[~is_treated, k].any() and not is_treated.all()):
                continue
            ratios = matrix[is_treated, j] / treatment[is_treated]
            is_exact, slope = _exact_fits(matrix[is_treated, k][:, None], ratios[:, None])
            if is_exact[0]:
                centred = matrix[:, k] - matrix[is_treated, k].mean()
                derivatives[j] = ratios.mean() + slope.item() * centred
                break
    return derivatives


def _screened_rows(rows: Array) -> Array:
    return rows[:: max(len(rows) // _SCREENED_ROWS, 1)]


def _exact_fits(basis: Array, columns: Array) -> tuple[Array, Array]:
    """Return which varying columns a basis and a constant fit exactly, and the (k, m) slopes."""
    basis = basis - basis.mean(axis=0)
    varies = np.ptp(columns, axis=0) > 0
    columns = columns - columns.mean(axis=0)
    sizes = np.where(np.ptp(basis, axis=0) > 0, basis.std(axis=0), np.inf)
    slopes = Projection(basis / sizes, tolerance=NEGLIGIBLE).slopes(columns) / sizes[:, None]
    left = ((columns - basis @ slopes) ** 2).sum(axis=0)
    return varies & (left < _LEFT_BY_ROUNDING * (columns**2).sum(axis=0)), slopes
