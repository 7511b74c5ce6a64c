"""The second step of double selection: find the columns that predict what is tested.

The method follows Belloni, Chernozhukov and Hansen (2014). The controls that are already in the
model are projected out first, so a column joins only if it predicts the residual. Throughout, X is
the standardized design with p columns, and products are weighted by the rows' weights.
"""

import math

import numpy as np

from .._kernels.cholesky import unexplained_shares
from .._kernels.scaled_lasso import ScaledLasso
from .._support.tolerances import ROUNDING
from .._support.typing import Array
from ..estimation.design import ALIASED, ALL_BUT_ALIASED, NO_COLUMNS, Design
from ..estimation.factorization import whitened_rows
from ..estimation.fit import Constraint, joined
from ..estimation.problem import Problem

# Eigenvectors reveal collinearity most surely. For more columns than this, they take several times
# as long as everything else in a test, and a Cholesky factor takes their place.
_MOST_EIGENVECTORS = 100


class Correlations:
    """Rows of the columns' correlation matrix that were computed in advance.

    Attributes
    ----------
    rows : ndarray, (k, p)
        The correlations of k columns with all columns.
    slot : ndarray of int, (p,)
        The position of each column in `rows`, or -1 if it is not there.
    """

    def __init__(self, columns: Array, rows: Array) -> None:
        self.rows = rows
        self.slot = np.full(rows.shape[1], -1, np.intp)
        self.slot[columns] = np.arange(len(columns))

    @classmethod
    def of_columns(cls, design: Design, columns: Array) -> "Correlations":
        """Compute the rows of these columns."""
        return cls(columns, design.correlation_rows(columns))

    def of(self, design: Design, columns: Array) -> Array:
        """Return the rows of `columns`. They are computed afresh if any of them is missing."""
        if (self.slot[columns] < 0).any():
            return design.correlation_rows(columns)
        return self.rows[self.slot[columns]]


def span_of(
    rows: Array, columns: Array, mixing: Array | None = None, aliased: float = ALIASED
) -> Array:
    """Return the *span* Q'X, where Q is an orthonormal basis of `X[:, columns]`.

    `rows` is `X[:, columns]'X`. The span S has shape (rank, p), and is all that is needed to
    project Q out: the columns' residuals have the products X'X - S'S. With a `mixing` of shape
    (m, q), the first m columns are replaced by those q combinations of them. A direction with a
    variance below `aliased` is left out.
    """
    if mixing is not None:
        m = len(mixing)
        rows = np.vstack([mixing.T @ rows[:m], rows[m:]]) if mixing.size else rows[m:]
    gram = rows[:, columns]
    if mixing is not None:
        gram = np.hstack([gram[:, :m] @ mixing, gram[:, m:]])
    if len(gram) > _MOST_EIGENVECTORS:
        return whitened_rows(gram, rows, aliased)
    values, vectors = np.linalg.eigh(gram)
    kept = values > aliased
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ rows


def extended_span(span: Array, rows: Array, columns: Array) -> Array:
    """Return the span with `columns` added, given their products `rows` with all columns."""
    if not len(span):
        return span_of(rows, columns)
    return np.vstack([span, span_of(rows - span[:, columns].T @ span, columns)])


class PredictorSearch:
    """Scaled lasso regressions on the columns, after a span has been projected out.

    The penalty is σ̂ √(2 log p / m), where σ̂ is the regression's residual standard deviation and m
    its residual degrees of freedom. Each column's penalty is multiplied by its own residual
    standard deviation, and by the square root of any design effect.

    Parameters
    ----------
    problem : Problem
        The problem whose columns are searched.
    known : Correlations
        Rows of the correlation matrix that need not be computed again.
    span : ndarray, (k, p)
        The controls to project out, from `span_of`.
    barred : ndarray of int
        The columns that may not be selected.
    rank : int, optional
        The rank of the span, if it is less than k.
    """

    def __init__(
        self,
        problem: Problem,
        known: Correlations,
        span: Array,
        barred: Array,
        rank: int | None = None,
    ) -> None:
        design = problem.design
        unexplained = 1 - np.einsum("ij,ij->j", span, span)
        model_df = (len(span) if rank is None else rank) + 1 + design.n_absorbed
        residual_df = max(design.effective_nobs - model_df, 1)
        n_candidates = design.n_usable if problem.terms is None else problem.terms.count
        rate = math.sqrt(2 * math.log(max(n_candidates, 2)) / residual_df)
        # An inverse rate of 0 is an infinite penalty, which keeps a column out.
        self._inverse_rate = 1 / (rate * np.sqrt(np.maximum(unexplained, ALIASED)))
        self._inverse_rate[~design.usable | (unexplained < ALL_BUT_ALIASED)] = 0
        self._inverse_rate[barred] = 0
        self._lasso = ScaledLasso(design.standard, span, known.rows, known.slot)
        self._covariance = problem.covariance
        self._max_size = int(residual_df / 2)

    def of_directions(self, columns: Array, weights: Array) -> Array:
        """Return an (r, p) mask. Row i marks the predictors of `X[:, columns[i]] @ weights[i]`.

        Each of the r targets must be a single column, or a combination of barred columns.
        """
        inverse_rates = np.tile(self._inverse_rate, (len(columns), 1))
        inverse_rates /= np.sqrt(self._covariance.direction_inflation(columns, weights))
        return self._lasso.predictors(columns, weights, inverse_rates, self._max_size, ALIASED)

    def of_columns(self, columns: list[int]) -> list[list[int]]:
        """Return the list of predictors of each of these columns."""
        if not columns:
            return []
        flags = self.of_directions(np.array(columns, np.intp)[:, None], np.ones((len(columns), 1)))
        return [row.nonzero()[0].tolist() for row in flags]


def tested_directions(constraint: Constraint) -> tuple[Array, Array]:
    """Split the model's columns into the combinations that are tested and those that are not.

    With r restrictions on m columns, return the tested combinations as the rows of an (r, m) array.
    Also return the `mixing` for `span_of`, whose columns are the other combinations.
    """
    rows = constraint.slope_rows
    r, m = rows.shape
    if r == m:
        return np.eye(m), np.empty((m, 0))
    mixing = np.linalg.svd(rows)[2][r:].T
    # Unlike the constraint's rows, the projector does not depend on how the hypothesis was written.
    projector = rows.T @ rows
    return projector[unexplained_shares(projector, ROUNDING) >= ROUNDING], mixing


def predictors_of_hypothesis(
    problem: Problem,
    constraint: Constraint,
    controls: Array,
    excluded: Array,
    known: Correlations | None = None,
) -> Array:
    """Return the further columns, except `excluded`, that predict what `constraint` tests."""
    tested = constraint.columns
    model = np.concatenate([tested, controls])
    if (
        not len(tested)
        or problem.design.usable[joined(model, excluded)].sum() == problem.design.n_usable
    ):
        return NO_COLUMNS
    directions, mixing = tested_directions(constraint)
    known = known or Correlations.of_columns(problem.design, model)
    span = span_of(known.of(problem.design, model), model, mixing)
    search = PredictorSearch(problem, known, span, np.concatenate([model, excluded]))
    is_predictor = search.of_directions(np.tile(tested, (len(directions), 1)), directions)
    return np.flatnonzero(is_predictor.any(axis=0))


def predictors_within(
    problem: Problem,
    model: Array,
    columns: list[int],
    excluded: Array,
    known: Correlations | None = None,
) -> list[list[int]]:
    """Return the predictors of each of these `columns` of a `model`, given its other columns."""
    if not columns or len(model) == problem.design.n_usable:
        return [[] for _ in columns]
    known = known or Correlations.of_columns(problem.design, model)
    span = span_of(known.of(problem.design, model), model)
    barred = np.concatenate([model, excluded])
    # A column's row of the pseudoinverse points along its residual on the model's other columns.
    # Removing that direction leaves their span, so one factorization serves for all columns.
    duals = np.linalg.pinv(span[:, model])
    predictors = []
    for column in columns:
        residual = duals[model == column][0]
        residual = residual / np.linalg.norm(residual)
        span_of_others = span - np.outer(residual, residual @ span)
        search = PredictorSearch(problem, known, span_of_others, barred, len(span) - 1)
        predictors += search.of_columns([column])
    return predictors
