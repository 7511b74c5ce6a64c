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
        """Return the quadratic that has this value, gradient and curvature at `slopes`."""
        pull = curvature @ slopes - gradient
        return cls(curvature, pull, value + (pull - gradient) @ slopes / 2)

    def in_basis(self, terms: Terms | None) -> "Quadratic":
        """Return the same function of the slopes in the terms' basis, if there are terms."""
        if terms is None:
            return self
        curvature = terms.in_bases(terms.in_bases(self.curvature).T)
        return Quadratic(curvature, terms.in_bases(self.pull), self.constant)

    def as_problem(self, problem: Problem, rate: float) -> Problem:
        """Return a problem with this loss and with the options of `problem`.

        Its design has p + 1 rows, in the layout that `GramLoss` expects. Their counts add up to
        the original n, which the criteria need. `rate` is the factor on a column's cost.
        """
        p = len(self.pull)
        rows = np.vstack([self.curvature, -self.pull])
        size = max(float(np.sqrt((rows * rows).sum(axis=0).max())), TINY)
        design = Design(
            ColumnStore.of(rows / size),
            weights=np.ones(p + 1),
            center=np.zeros(p),
            scale=np.ones(p),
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
        """Return the moments of the given `rows`, or of all rows."""
        matrix = design.matrix
        p = len(design.scale)
        if rows is not None:
            matrix = matrix.take(rows)
            weights = weights[rows]
            response = response[rows]
        standard = StandardColumns(matrix.stored, design.center, 1 / design.scale, weights)
        columns = np.arange(p)
        table = np.empty((p + 2, p + 2))
        table[:p, :p] = correlations(standard, columns)
        for k, values in enumerate((weights * response, weights), start=p):
            products = [*standard.products(columns, values), values @ response, values.sum()]
            table[k] = table[:, k] = products
        return cls(table)

    def least_squares(self) -> Quadratic:
        """Return half the sum of squared residuals, with the intercept profiled out."""
        sums = self.table[-1, :-1]
        total = self.table[-1, -1]
        centred = self.table[:-1, :-1] - np.outer(sums, sums / total)
        return Quadratic(centred[:-1, :-1], centred[-1, :-1], centred[-1, -1] / 2)

    def error(self, slopes: Array, training: "Moments") -> float:
        """Return half the sum of squared residuals, with the intercept of the `training` rows."""
        coefficients = np.append(slopes, -1)
        intercept = -training.table[-1, :-1] @ coefficients / training.table[-1, -1]
        coefficients = np.append(coefficients, intercept)
        return float(coefficients @ self.table @ coefficients) / 2
