"""The curves that `discover` gives to columns whose effect is not linear.

If a column acts through its logarithm or its square, a line leaves part of its effect over, and
any column that is correlated with that part passes for a discovery. So a column that the search
holds is tested for a curve, first along its normal scores or its logarithm, which undo a skew, and
then along a linear spline. A significant curve becomes part of that column's term.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from .._support.tolerances import NEGLIGIBLE, ROUNDING
from .._support.typing import Array
from ..covariance.null_distributions import partial_f_pvalue
from ..estimation.problem import Problem
from ..estimation.projection import Projection, standardized
from ..estimation.store import ColumnStore

# The spline's knots are at these quantiles, as under controls="flexible".
_KNOTS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


def curve_columns(x: Array, weights: Array, logarithm: bool = False) -> Array:
    """Return standardized columns (n, k) that let the effect of the column x (n,) be nonlinear.

    The first holds x's normal scores, Φ⁻¹ of its weighted mid-ranks. The others are the hinges
    max(x, knot) of a linear spline, with knots at quantiles of x. With `logarithm`, log x takes the
    scores' place, and the hinges are in log x. A column with two values has no curve, so k is 0.
    The row `weights` sum to 1.
    """
    values, cell = np.unique(x, return_inverse=True)
    if len(values) < 3:
        return np.empty((len(x), 0))
    masses = np.bincount(cell, weights)
    cumulative = np.cumsum(masses)
    scores = special.ndtri(np.clip(cumulative - masses / 2, ROUNDING, 1 - ROUNDING))
    if logarithm:
        x, values = np.log(x), np.log(values)
        scores = values
    # A hinge at the least or the greatest value would be x itself, or a constant.
    knots = np.setdiff1d(values[np.searchsorted(cumulative, _KNOTS)], values[[0, -1]])
    # With m values, the column, its scores and m - 3 hinges fit every one.
    hinges = np.maximum(x[:, None], knots[: len(values) - 3])
    return standardized(np.column_stack([scores[cell], hinges]), weights)


def skewed_columns(matrix: ColumnStore, means: Array) -> Array:
    """Flag the columns that reach over twice as far from their mean on one side as on the other."""
    least, greatest = matrix.extremes()
    below, above = means - least, greatest - means
    return np.maximum(below, above) > 2 * np.minimum(below, above)


def score_correlations(matrix: ColumnStore, targets: Array) -> Array:
    """Return how closely each of p columns' normal scores follow the `targets` (n, k), as (p, k).

    The normal scores are s = Φ⁻¹((rank − 1/2) / n), centred. The entry for a target t is
    |s't| / ‖s‖, the absolute correlation up to a factor that is the same for all columns. The
    values only rank the columns, so they ignore the rows' weights.
    """
    closeness = np.empty((matrix.shape[1], targets.shape[1]))
    for columns, values in matrix.chunks():
        scores = special.ndtri((stats.rankdata(values, axis=0) - 0.5) / len(values))
        scores -= scores.mean(axis=0)
        closeness[columns] = np.abs(scores.T @ targets) / np.linalg.norm(scores, axis=0)[:, None]
    return closeness


def products(columns: Array, weights: Array) -> Array:
    """Return the products of all pairs of the (n, k) `columns`, each centred first."""
    centred = columns - weights @ columns
    pairs = [first * second for first, second in combinations(centred.T, 2)]
    return np.reshape(pairs, (len(pairs), len(columns))).T


class _Added(NamedTuple):
    """The residual `variance` of a regression with some added columns, and their `rank`."""

    variance: float
    rank: int


class CurveTests:
    """Partial F tests of columns' curves, in the regression of z on the columns that are held.

    Parameters
    ----------
    problem : Problem
    response : ndarray of shape (n,)
        z, the estimate of g(y).
    held : ndarray of int
        The design's columns.
    """

    def __init__(self, problem: Problem, response: Array, held: Array) -> None:
        """Fit the linear model against which F tests will judge a column's nonlinear effect.

        The `response` (n,) is the transformed outcome ĝ(y). It is regressed, by least squares under
        the rows' weights, on a constant, any absorbed fixed effects and the design's columns at the
        indices `held`. The `residuals` (n,) are what a curve may still explain. The projection is
        kept to take the same regressors out of each candidate curve.
        """
        design = problem.design
        self._design = design
        x = np.column_stack([np.ones(len(response)), design.standardized(held)])
        self._projection = Projection(x, design.weights, design.absorption)
        self.residuals = self._projection.residuals(response)

    def needed(self, x: Array, level: float) -> Array:
        """Return the columns (n, k) that a nonlinear effect of x (n,) needs, by partial F tests.

        Three nested regressions add to the columns already in the model: x itself, then its normal
        scores or its logarithm, whichever fits better, and then the hinges of a linear spline. If
        the hinges are significant at `level`, the result holds the scores (or logarithm) and the
        hinges. Otherwise it holds the scores alone if they are significant, and else no column.
        """
        design, weights = self._design, self._design.weights
        curves = [curve_columns(x, weights)]
        if not curves[0].size:
            return curves[0]
        if x.min() > 0:
            curves.append(curve_columns(x, weights, logarithm=True))
        linear_column = standardized(x[:, None], weights)
        residualized = [
            self._projection.residuals(np.column_stack([linear_column, curve])) for curve in curves
        ]
        best = int(np.argmin([self._fit(columns[:, :2]).variance for columns in residualized]))
        curve, columns = curves[best], residualized[best]
        line, scores, spline = (self._fit(columns[:, :k]) for k in (1, 2, columns.shape[1]))
        df = design.nobs - design.n_absorbed - self._projection.rank

        def pvalue(shorter: _Added, longer: _Added) -> float:
            """Return the partial F test's p-value for two nested fits, or 1 if there is none."""
            n_added, residual_df = longer.rank - shorter.rank, df - longer.rank
            if n_added < 1 or residual_df < 1:
                return 1.0
            return float(partial_f_pvalue(longer.variance / shorter.variance, n_added, residual_df))

        if pvalue(scores, spline) < level:
            return curve
        return curve[:, : int(pvalue(line, scores) < level)]

    def _fit(self, columns: Array) -> _Added:
        """Return the mean squared residual after adding `columns` (n, k), and the rank they add.

        The columns and the response are both residuals on the columns already in the model, so
        regressing one on the other gives the larger model's residuals (Frisch-Waugh-Lovell). The
        floor keeps ratios of these variances defined after a perfect fit.
        """
        projection = Projection(columns, self._design.weights)
        squares = float(self._design.weights @ projection.residuals(self.residuals) ** 2)
        return _Added(max(squares, NEGLIGIBLE), projection.rank)
