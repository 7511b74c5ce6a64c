"""The second selection: columns that predict what is being tested.

After Belloni, Chernozhukov and Hansen (2014). The controls that are in the model already are
projected out first, so a column joins only if it predicts what they leave.
"""

import math

import numpy as np

from .._kernels.cholesky import unexplained_shares
from .._kernels.scaled_lasso import ScaledLasso
from .._support.tolerances import ROUNDING
from .._support.typing import Array
from ..estimation.design import ALIASED, ALL_BUT_ALIASED, NO_COLUMNS, Design
from ..estimation.fit import Constraint
from ..estimation.problem import Problem


class Correlations:
    """Rows of the columns' correlation matrix that have been computed ahead of need."""

    def __init__(self, columns: Array, rows: Array) -> None:
        self.rows, self.slot = rows, np.full(rows.shape[1], -1, np.intp)
        self.slot[columns] = np.arange(len(columns))

    @classmethod
    def of_columns(cls, design: Design, columns: Array) -> "Correlations":
        return cls(columns, design.correlation_rows(columns))

    def of(self, design: Design, columns: Array) -> Array:
        if (self.slot[columns] < 0).any():
            return design.correlation_rows(columns)
        return self.rows[self.slot[columns]]


def span_of(rows: Array, columns: Array, mixing: Array | None = None) -> Array:
    """Return every column's products with an orthonormal basis of `X[:, columns] @ mixing`.

    `rows` are the products of `columns` with all.
    """
    gram = rows[:, columns]
    if mixing is not None:
        rows, gram = mixing.T @ rows, mixing.T @ gram @ mixing
    values, vectors = np.linalg.eigh(gram)
    kept = values > ALIASED
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ rows


def extended_span(span: Array, rows: Array, columns: Array) -> Array:
    """Return the span with `columns` added, whose products with all are `rows`."""
    return np.vstack([span, span_of(rows - span[:, columns].T @ span, columns)])


class PredictorSearch:
    """Scaled lassos on the columns not `barred`, once a `span` of this `rank` is projected out."""

    def __init__(
        self,
        problem: Problem,
        known: Correlations,
        span: Array,
        barred: Array,
        rank: int | None = None,
    ) -> None:
        design, left = problem.design, 1 - np.einsum("ij,ij->j", span, span)
        taken = (len(span) if rank is None else rank) + 1 + design.n_absorbed
        residual_df = max(design.effective_nobs - taken, 1)
        count = design.n_usable if problem.terms is None else problem.terms.count
        rate = math.sqrt(2 * math.log(max(count, 2)) / residual_df)
        # A column's penalty is in proportion to the standard deviation that it has left.
        self._inverse_rate = 1 / (rate * np.sqrt(np.maximum(left, ALIASED)))
        self._inverse_rate[~design.usable | (left < ALL_BUT_ALIASED)] = 0
        self._inverse_rate[barred] = 0
        self._lasso = ScaledLasso(design.standard, span, known.rows, known.slot)
        self._covariance, self._most = problem.covariance, int(residual_df / 2)

    def of_directions(self, columns: Array, weights: Array) -> Array:
        """Flag the predictors of each `X[:, columns[i]] @ weights[i]`, a row for each.

        A direction is made of held columns, or is a single one.
        """
        inverse_rates = np.tile(self._inverse_rate, (len(columns), 1))
        inverse_rates /= np.sqrt(self._covariance.direction_inflation(columns, weights))
        return self._lasso.predictors(columns, weights, inverse_rates, self._most, ALIASED)

    def of_columns(self, columns: list[int]) -> list[list[int]]:
        if not columns:
            return []
        flags = self.of_directions(np.array(columns, np.intp)[:, None], np.ones((len(columns), 1)))
        return [row.nonzero()[0].tolist() for row in flags]


def tested_directions(constraint: Constraint, n_controls: int) -> tuple[Array, Array]:
    """Return the directions that are tested, and the mixing of all held columns that is not."""
    rows = constraint.slope_rows
    r, m = rows.shape
    mixing = np.eye(m + n_controls)[:, r:]
    if r == m:
        return np.eye(m), mixing
    mixing[:m, : m - r] = np.linalg.svd(rows)[2][r:].T
    # Columns of the projector do not depend on how the hypothesis was written.
    projector = rows.T @ rows
    return projector[unexplained_shares(projector, ROUNDING) >= ROUNDING], mixing


def predictors_of_hypothesis(
    problem: Problem,
    constraint: Constraint,
    controls: Array,
    excluded: Array,
    known: Correlations | None = None,
) -> Array:
    """Return the further columns that predict the directions which `constraint` tests."""
    tested, held = constraint.columns, np.concatenate([constraint.columns, controls])
    if not len(tested) or len(held) == problem.design.n_usable:
        return NO_COLUMNS
    directions, mixing = tested_directions(constraint, len(controls))
    known = known or Correlations.of_columns(problem.design, held)
    span = span_of(known.of(problem.design, held), held, mixing)
    search = PredictorSearch(problem, known, span, np.concatenate([held, excluded]))
    return np.flatnonzero(
        search.of_directions(np.tile(tested, (len(directions), 1)), directions).any(axis=0)
    )


def predictors_within(
    problem: Problem,
    model: Array,
    columns: list[int],
    excluded: Array,
    known: Correlations | None = None,
) -> list[list[int]]:
    """Return the predictors of each of these columns of a model, given the rest of it."""
    if not columns or len(model) == problem.design.n_usable:
        return [[] for _ in columns]
    known = known or Correlations.of_columns(problem.design, model)
    span, barred = (
        span_of(known.of(problem.design, model), model),
        np.concatenate([model, excluded]),
    )
    # One factorization serves all: a column's dual vector is what the rest leave of it.
    duals, found = np.linalg.pinv(span[:, model]), []
    for column in columns:
        own = duals[model == column][0]
        own = own / np.linalg.norm(own)
        rest = span - np.outer(own, own @ span)
        found += PredictorSearch(problem, known, rest, barred, len(span) - 1).of_columns([column])
    return found
