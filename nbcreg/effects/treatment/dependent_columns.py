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

    A column such as "agesq" cannot be held fixed as a control while "age" changes. Those found are
    the polynomials in a dose d up to the cube, log d, log(1 + d), √d and 1 / d, and the products of
    d with one other column. The columns at the positions `taken` belong to another variable. A
    treatment of more than two arms, or in which the formula jumps, is returned as it is.

    The added columns' `moves` are their derivatives in a dose. For two arms they are the changes if
    a row were put in arm a, which for a product are the derivative times a − d.
    """
    if treatment.is_step or len(treatment.labels) > 1:
        return treatment
    others = np.setdiff1d(np.arange(matrix.shape[1]), np.append(treatment.positions, taken))
    derivatives = {} if treatment.arms is not None else _curves(treatment.values, matrix, others)
    n_curves = len(derivatives)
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
        # The main columns are those that involve no other variable, so curves but not products.
        main=np.append(treatment.main, treatment.columns.shape[1] + np.arange(n_curves)),
        computed=positions.tolist(),
    )


def _bases(dose: Array) -> Iterator[tuple[Array, Array]]:
    """Yield bases with which to recognize a column, such as age², as a function of a treatment.

    For the numeric treatment d, `dose` (n,), they are a cubic polynomial and then, where d's range
    allows, log(1 + d), log d, √d and 1 / d. Each comes as a pair of (n, k) arrays: its k functions,
    and their derivatives in d. The cubic uses standardized d, for numerical stability.
    """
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
    """Return, by position, the (n,) derivative of each column that is a curve in the dose alone.

    A column of `matrix` among the `candidates` is such a curve if a constant and one of the
    families of `_bases` (a cubic, a logarithm, a root or an inverse) fit it exactly. Its derivative
    is that of the fit. To save time, each family is first tried on a subsample of the rows.
    """
    if len(np.unique(dose)) < _LEAST_DOSES or not len(candidates):
        return {}
    screened = _screened_rows(np.arange(len(dose)))
    screened_columns = matrix.take(screened, candidates)
    derivatives = {}
    for basis, basis_derivatives in _bases(dose):
        fits = [_exact_fits(basis[screened], chunk)[0] for _, chunk in screened_columns.chunks()]
        for j in candidates[np.concatenate(fits)].tolist():
            is_exact, slopes = _exact_fits(basis, matrix[:, [j]])
            # A straight line in the dose is a duplicate of it, which identifies nothing.
            if is_exact[0] and not _exact_fits(dose[:, None], matrix[:, [j]])[0][0]:
                derivatives[j] = basis_derivatives @ slopes[:, 0]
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
        # A rare column could match by chance, and a constant ratio is only a multiple of d.
        if np.count_nonzero(matrix[:, j]) < _LEAST_NONZERO or not np.ptp(ratio):
            continue
        for k in candidates[_exact_fits(ratio[:, None], columns)[0]].tolist():
            # A column that is also 0 wherever d is may be a product itself, so it cannot be x.
            if k == j or (not matrix[~is_treated, k].any() and not is_treated.all()):
                continue
            # The match was found in a subsample. Verify it in all rows with d ≠ 0.
            ratios = matrix[is_treated, j] / treatment[is_treated]
            is_exact, slope = _exact_fits(matrix[is_treated, k][:, None], ratios[:, None])
            if is_exact[0]:
                centred = matrix[:, k] - matrix[is_treated, k].mean()
                derivatives[j] = ratios.mean() + slope.item() * centred
                break
    return derivatives


def _screened_rows(rows: Array) -> Array:
    """Return evenly spaced `rows`: at least `_SCREENED_ROWS` of them, or else all."""
    return rows[:: max(len(rows) // _SCREENED_ROWS, 1)]


def _exact_fits(basis: Array, columns: Array) -> tuple[Array, Array]:
    """Regress each of the (n, m) `columns` on the (n, k) `basis` and a constant.

    Return the (m,) mask of the columns that vary and are fitted exactly, up to rounding, and the
    (k, m) least-squares slopes.
    """
    basis = basis - basis.mean(axis=0)
    varies = np.ptp(columns, axis=0) > 0
    columns = columns - columns.mean(axis=0)
    # An infinite scale gives a constant column of the basis a slope of 0.
    scales = np.where(np.ptp(basis, axis=0) > 0, basis.std(axis=0), np.inf)
    slopes = Projection(basis / scales, tolerance=NEGLIGIBLE).slopes(columns) / scales[:, None]
    residual_squares = ((columns - basis @ slopes) ** 2).sum(axis=0)
    return varies & (residual_squares < _LEFT_BY_ROUNDING * (columns**2).sum(axis=0)), slopes
