"""The second selection: columns that predict what is being tested.

After Belloni, Chernozhukov and Hansen (2014). The controls that are in the model already are
projected out first, so a column joins only if it predicts what they leave.
"""

import math

import numpy as np

from .._kernels.cholesky import unexplained_shares
from .._kernels.scaled_lasso import ScaledLasso
from .._support.typing import Array
from ..estimation.design import ALIASED, NO_COLUMNS, Design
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

    def of(self, columns: Array) -> Array:
        return self.rows[self.slot[columns]]


class PredictorSearch:
    """Scaled lassos on the columns not `excluded`, once `X[:, held] @ mixing` is projected out."""

    def __init__(
        self,
        problem: Problem,
        known: Correlations,
        held: Array,
        excluded: Array,
        mixing: Array | None = None,
    ) -> None:
        rows = known.of(held)
        gram = rows[:, held]
        if mixing is not None:
            rows, gram = mixing.T @ rows, mixing.T @ gram @ mixing
        values, vectors = np.linalg.eigh(gram)
        kept = values > ALIASED
        basis = (vectors[:, kept] / np.sqrt(values[kept])).T @ rows
        left = 1 - np.einsum("ij,ij->j", basis, basis)
        residual_df = max(problem.design.effective_nobs - len(basis) - 1, 1)
        rate = math.sqrt(2 * math.log(max(problem.design.n_usable, 2)) / residual_df)
        # A column's penalty is in proportion to the spread that it has left.
        self._inverse_rate = 1 / (rate * np.sqrt(np.maximum(left, ALIASED)))
        self._inverse_rate[~problem.design.usable | (left < 1e3 * ALIASED)] = 0
        self._inverse_rate[held] = self._inverse_rate[excluded] = 0
        self._lasso = ScaledLasso(problem.design.standard, basis, known.rows, known.slot)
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


def predictors_of_hypothesis(
    problem: Problem,
    constraint: Constraint,
    controls: Array,
    excluded: Array,
    known: Correlations | None = None,
) -> Array:
    """Return the further columns that predict the directions which `constraint` tests."""
    tested, rows = constraint.columns, constraint.slope_rows
    m, r = len(tested), len(rows)
    held = np.concatenate([tested, controls])
    if not r or len(held) == problem.design.n_usable:
        return NO_COLUMNS
    mixing = np.eye(len(held))[:, r:]
    if r == m:
        directions = np.eye(m)
    else:
        mixing[:m, : m - r] = np.linalg.svd(rows)[2][r:].T
        # Columns of the projector do not depend on how the hypothesis was written.
        projector = rows.T @ rows
        directions = projector[unexplained_shares(projector, 1e-9) >= 1e-9]
    known = known or Correlations.of_columns(problem.design, held)
    search = PredictorSearch(problem, known, held, excluded, mixing)
    return np.flatnonzero(
        search.of_directions(np.tile(tested, (len(directions), 1)), directions).any(axis=0)
    )


def predictors_of_unpenalized(problem: Problem, model: Array, excluded: Array) -> Array:
    """Return the columns that predict an unpenalized one, given the rest of `model`."""
    if not len(problem.unpenalized) or len(model) == problem.design.n_usable:
        return NO_COLUMNS
    known, found = Correlations.of_columns(problem.design, model), set()
    # One that the model left out as aliased is predicted by the model itself.
    for column in np.intersect1d(problem.unpenalized, model):
        search = PredictorSearch(problem, known, model[model != column], excluded)
        found.update(search.of_columns([column])[0])
    return np.array(sorted(found), np.intp)
