"""Quadratic losses in the slopes, which are minimized from a Gram matrix without the rows."""

from dataclasses import dataclass

import numpy as np

from .._kernels.design import StandardColumns
from .._kernels.gram import correlations
from .._kernels.gram_loss import GramLoss
from .._kernels.loss import Loss
from .._support.parallel import RowThreads
from .._support.tolerances import TINY
from .._support.typing import Array
from ..estimation.dependence import Covariance
from ..estimation.design import Design
from ..estimation.fit import Fit
from ..estimation.likelihoods import Likelihood
from ..estimation.problem import Problem
from ..estimation.store import ColumnStore
from ..estimation.terms import Terms


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The function `constant - pull @ b + b @ curvature @ b / 2` of p standardized slopes b.

    Attributes
    ----------
    curvature : ndarray, (p, p)
        The Hessian, which is X'WX in least squares.
    pull : ndarray, (p,)
        Minus the gradient at b = 0, which is X'Wy in least squares.
    constant : float
        The value at b = 0.
    """

    curvature: Array
    pull: Array
    constant: float

    @classmethod
    def through(cls, slopes: Array, value: float, gradient: Array, curvature: Array) -> "Quadratic":
        """Return the quadratic that has this value, gradient and curvature at `slopes`.

        With b₀ for the (p,) `slopes`, g for the gradient and H for the (p, p) curvature, it is
        value + g'(b − b₀) + (b − b₀)'H(b − b₀) / 2. Written as c − a'b + b'Hb / 2, it has
        a = Hb₀ − g, which is called `pull`, and c = value + (a − g)'b₀ / 2.
        """
        pull = curvature @ slopes - gradient
        return cls(curvature, pull, value + (pull - gradient) @ slopes / 2)

    def in_basis(self, terms: Terms | None) -> "Quadratic":
        """Return the same quadratic in the coefficients of the terms' bases, if there are terms.

        The columns of XM are an orthonormal basis of each term of the design X, and
        `terms.in_bases` multiplies by M'. Putting b = Mθ in c − a'b + b'Hb / 2 turns the curvature
        H into M'HM, and the linear coefficient a, called `pull`, into M'a.
        """
        if terms is None:
            return self
        curvature = terms.in_bases(terms.in_bases(self.curvature).T)
        return Quadratic(curvature, terms.in_bases(self.pull), self.constant)

    def as_problem(self, problem: Problem, rate: float) -> Problem:
        """Disguise this quadratic as a regression problem, so that selection needs no data rows.

        The quadratic c − a'b + b'Hb / 2 stands for the loss of `problem` in its p slopes b. H is
        the (p, p) `curvature`, a is `pull` (p,) and c is `constant`. In least squares, H = X'WX and
        a = X'Wy. The result has this loss and the penalty options of `problem`, so the ordinary
        solver can trace its penalized path.

        In place of a design matrix stands the (p + 1, p) array [H; −a'], whose transpose times
        (b, 1) is the gradient Hb − a. It is stored divided by `size`, which the loss undoes, and is
        neither centred nor scaled further. Its rows' counts add up to the original n, which the
        information criteria need. `rate` multiplies their penalty for each column, as the error
        variance does in least squares.
        """
        p = len(self.pull)
        rows = np.vstack([self.curvature, -self.pull])
        # Dividing by the longest column's length leaves none longer than a standardized column.
        size = max(float(np.sqrt((rows * rows).sum(axis=0).max())), TINY)
        design = Design(
            ColumnStore.of(rows / size),
            weights=np.ones(p + 1),
            center=np.zeros(p),
            scale=np.ones(p),
            # This marks constant and duplicate columns. The terms' bases are taken to have none.
            original=problem.design.original if problem.penalty_groups is None else np.arange(p),
            counts=np.append(np.zeros(p), problem.nobs),
        )
        return Problem(
            options=problem.options,
            unpenalized=problem.unpenalized,
            terms=problem.terms,
            penalty_groups=problem.penalty_groups,
            design=design,
            likelihood=_GramLikelihood(size, self.constant, rate),
            covariance=Covariance.of(design, problem.options),
            weights=design.weights,
            n_unlisted=problem.n_unlisted,
        )


@dataclass(frozen=True, eq=False)
class _GramLikelihood(Likelihood):
    """The likelihood of `Quadratic.as_problem`.

    Attributes
    ----------
    size : float
        The number by which the design's entries were divided.
    constant : float
        The loss when all slopes are 0.
    rate : float
        The factor on a column's cost, which is the same at every fit.
    """

    size: float
    constant: float
    rate: float

    name = "quadratic"
    has_unit_rate = False

    @property
    def n_intercepts(self) -> int:
        return 1

    def loss(
        self, design: Design, weights: Array, offset: Array | None, pool: RowThreads | None
    ) -> Loss:
        return GramLoss(design.standard, weights, design.matrix.plain, self.size, self.constant)

    def null_cutpoints(self, weights: Array, mean: float, variance: float) -> Array:
        return np.zeros(1)

    def column_rate(self, loss: Loss, fit: Fit, residual_share: float, calibrated: bool) -> float:
        return self.rate


@dataclass(frozen=True, eq=False)
class Moments:
    """The sufficient statistics of a weighted least-squares problem.

    Attributes
    ----------
    table : ndarray, (p + 2, p + 2)
        Z'WZ, where Z holds the p standardized columns, the response and a constant, in that order.
    """

    table: Array

    @classmethod
    def of(
        cls, design: Design, weights: Array, response: Array, rows: Array | None = None
    ) -> "Moments":
        """Reduce the rows at the indices `rows`, or all rows, to their cross products Z'WZ.

        This (p + 2, p + 2) table is all that weighted least squares needs, so a penalized path or a
        fold of cross-validation can be fitted without reading the rows again.

        Z = [X, y, 1] holds the design's p standardized columns, the (n,) `response` and a constant,
        and W is the diagonal of the (n,) `weights`. X keeps the centres and scales of the whole
        design, so that the tables of disjoint rows add up.
        """
        matrix = design.matrix
        p = len(design.scale)
        if rows is not None:
            matrix = matrix.take(rows)
            weights = weights[rows]
            response = response[rows]
        standard = StandardColumns(matrix.stored, design.center, 1 / design.scale, weights)
        columns = np.arange(p)
        table = np.empty((p + 2, p + 2))
        # `correlations` computes X'WX, which under these weights need not have a unit diagonal.
        table[:p, :p] = correlations(standard, columns)
        # The last two rows are Z'Wy and Z'W1, and `products` gives X' times a vector.
        for k, values in enumerate((weights * response, weights), start=p):
            products = [*standard.products(columns, values), values @ response, values.sum()]
            table[k] = table[:, k] = products
        return cls(table)

    def least_squares(self) -> Quadratic:
        """Return half the weighted sum of squared residuals, as a quadratic in the p slopes b.

        `table` is Z'WZ for Z = [X, y, 1]. Profiling out the intercept centres X and y at their
        weighted means, which leaves y'Wy / 2 − b'X'Wy + b'X'WXb / 2 in the centred variables.
        """
        sums = self.table[-1, :-1]
        total = self.table[-1, -1]
        centred = self.table[:-1, :-1] - np.outer(sums, sums / total)
        return Quadratic(centred[:-1, :-1], centred[-1, :-1], centred[-1, -1] / 2)

    def error(self, slopes: Array, training: "Moments") -> float:
        """Return half the weighted sum of squared residuals of these rows, at the (p,) `slopes` b.

        `table` is Z'WZ for Z = [X, y, 1], so the result is v'Z'WZv / 2 for v = (b, −1, a). The
        intercept a is the weighted mean of y − Xb in the `training` rows.
        """
        coefficients = np.append(slopes, -1)
        intercept = -training.table[-1, :-1] @ coefficients / training.table[-1, -1]
        coefficients = np.append(coefficients, intercept)
        return float(coefficients @ self.table @ coefficients) / 2
