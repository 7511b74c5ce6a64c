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
    """Return the *span* S = Q'X, (rank, p), for an orthonormal basis Q of `X[:, columns]`.

    X is the standardized design, and `rows` is the (k, p) array `X[:, columns]'X`. If the Gram
    matrix of the k columns is VΛV', then S = Λ^(-1/2) V' `rows`. S is all that is needed to project
    Q out: the columns' residuals have the products X'X − S'S.

    With a `mixing` of shape (m, q), the first m columns are replaced by those q combinations of
    them. A direction with a variance below `aliased` is collinear, and is left out.
    """
    if mixing is not None:
        m = len(mixing)
        rows = np.vstack([mixing.T @ rows[:m], rows[m:]]) if mixing.size else rows[m:]
    gram = rows[:, columns]
    if mixing is not None:
        gram = np.hstack([gram[:, :m] @ mixing, gram[:, m:]])
    # A Cholesky factor gives another basis of the same space, and is faster for many columns.
    if len(gram) > _MOST_EIGENVECTORS:
        return whitened_rows(gram, rows, aliased)
    values, vectors = np.linalg.eigh(gram)
    kept = values > aliased
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ rows


def extended_span(span: Array, rows: Array, columns: Array) -> Array:
    """Return the span Q'X, (rank, p), after k `columns` join the orthonormal basis Q.

    X is the standardized design, and `rows` is the (k, p) array `X[:, columns]'X`. This is a block
    step of Gram-Schmidt: the added rows are the span of those columns' residuals on Q.
    """
    if not len(span):
        return span_of(rows, columns)
    return np.vstack([span, span_of(rows - span[:, columns].T @ span, columns)])


class PredictorSearch:
    """Scaled lasso regressions on the columns, after the controls have been projected out."""

    def __init__(
        self,
        problem: Problem,
        known: Correlations,
        span: Array,
        barred: Array,
        rank: int | None = None,
    ) -> None:
        """Set each column's penalty in the scaled lasso (Sun and Zhang, 2012).

        Column j's penalty is σ̂ sⱼ √(2 log p / m), for p candidates and m residual degrees of
        freedom. The kernel estimates the residual standard deviation σ̂. Here sⱼ² is the variance
        that the controls leave in the standardized column: 1 less the squared length of column j of
        `span`, which is the (k, p) array Q'X for an orthonormal basis Q of the controls.

        `known` holds correlations that need not be computed again. The `barred` columns may not be
        selected. `rank` is that of the span, if it is less than k.
        """
        design = problem.design
        unexplained = 1 - np.einsum("ij,ij->j", span, span)
        model_df = (len(span) if rank is None else rank) + 1 + design.n_absorbed
        residual_df = max(design.effective_nobs - model_df, 1)
        n_candidates = design.n_usable if problem.terms is None else problem.terms.count
        rate = math.sqrt(2 * math.log(max(n_candidates, 2)) / residual_df)
        # An inverse rate of 0 is an infinite penalty. It keeps out the columns that are constant,
        # duplicates, all but determined by the controls, or barred.
        self._inverse_rate = 1 / (rate * np.sqrt(np.maximum(unexplained, ALIASED)))
        self._inverse_rate[~design.usable | (unexplained < ALL_BUT_ALIASED)] = 0
        self._inverse_rate[barred] = 0
        self._lasso = ScaledLasso(design.standard, span, known.rows, known.slot)
        self._covariance = problem.covariance
        # A search ends early once it has used half of the residual degrees of freedom.
        self._max_size = int(residual_df / 2)

    def of_directions(self, columns: Array, weights: Array) -> Array:
        """Return an (r, p) mask. Row i marks the predictors of `X[:, columns[i]] @ weights[i]`.

        `columns` and `weights` have shape (r, m). The predictors are the columns with a nonzero
        slope in the scaled lasso regression of that target, given the controls. Clusters raise the
        variance of a column's score by a design effect, so its penalty is multiplied by the root of
        that.

        Each target must be a single column, or a combination of columns that may not be selected,
        since the kernel keeps only a target's first column from predicting it.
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
    """Split the constraint's m columns into the combinations that are tested and the others.

    Let C, the (r, m) `slope_rows`, hold the restrictions on the slopes as orthonormal rows. The
    tested combinations are r linearly independent rows of the projector C'C, as an (r, m) array.
    The others are an orthonormal basis of the null space of C, as the columns of an (m, m − r)
    array. The hypothesis leaves their slopes free, so they act as controls.
    """
    rows = constraint.slope_rows
    r, m = rows.shape
    if r == m:
        return np.eye(m), np.empty((m, 0))
    mixing = np.linalg.svd(rows)[2][r:].T
    # Unlike the constraint's rows, the projector does not depend on how the hypothesis was written.
    projector = rows.T @ rows
    # Keep the rows that are linearly independent of those before them.
    return projector[unexplained_shares(projector, ROUNDING) >= ROUNDING], mixing


def predictors_of_hypothesis(
    problem: Problem,
    constraint: Constraint,
    controls: Array,
    excluded: Array,
    known: Correlations | None = None,
) -> Array:
    """Return the further columns, except `excluded`, that predict what `constraint` tests.

    This is the second step of double selection (Belloni, Chernozhukov and Hansen, 2014). A scaled
    lasso regresses each tested combination of columns on the columns outside the model, after the
    `controls` and the untested combinations are projected out. The result is the union of what
    these regressions select. `known` holds any correlations that were computed in advance.
    """
    tested = constraint.columns
    model = np.concatenate([tested, controls])
    # Nothing is tested, or no column is left to select.
    if (
        not len(tested)
        or problem.design.usable[joined(model, excluded)].sum() == problem.design.n_usable
    ):
        return NO_COLUMNS
    directions, untested = tested_directions(constraint)
    known = known or Correlations.of_columns(problem.design, model)
    # The span is Q'X, for the standardized design X and an orthonormal basis Q of all that is
    # projected out. `mixing` replaces the tested columns by their untested combinations.
    span = span_of(known.of(problem.design, model), model, mixing=untested)
    search = PredictorSearch(problem, known, span, barred=np.concatenate([model, excluded]))
    # Row i of this (r, p) mask marks the predictors of `X[:, tested] @ directions[i]`.
    is_predictor = search.of_directions(np.tile(tested, (len(directions), 1)), directions)
    return np.flatnonzero(is_predictor.any(axis=0))


def predictors_within(
    problem: Problem,
    model: Array,
    columns: list[int],
    excluded: Array,
    known: Correlations | None = None,
) -> list[list[int]]:
    """Return, for each of some `columns` of a `model`, a list of the columns that predict it.

    This is the second step of double selection for columns that are already in the model: their
    predictors become further controls, since leaving those out could bias their slopes. A scaled
    lasso regresses each on the columns that are neither in the model nor `excluded`, after the
    model's other columns are projected out.

    The projection uses the model's *span*, the (rank, p) array Q'X for the standardized design X
    and an orthonormal basis Q of the model's columns. `known` holds any correlations that were
    computed in advance.
    """
    if not columns or len(model) == problem.design.n_usable:
        return [[] for _ in columns]
    known = known or Correlations.of_columns(problem.design, model)
    span = span_of(known.of(problem.design, model), model)
    barred = np.concatenate([model, excluded])
    # A column's row of the pseudoinverse points along its residual on the model's other columns.
    # Removing that direction leaves their span, so one factorization serves for all columns.
    pseudoinverse = np.linalg.pinv(span[:, model])
    predictors = []
    for column in columns:
        residual = pseudoinverse[model == column][0]
        residual = residual / np.linalg.norm(residual)
        span_of_others = span - np.outer(residual, residual @ span)
        search = PredictorSearch(problem, known, span_of_others, barred, rank=len(span) - 1)
        predictors += search.of_columns([column])
    return predictors
