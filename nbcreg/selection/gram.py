"""Quadratics in the slopes, and the small problems that stand for them."""

from dataclasses import dataclass, replace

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
from ..estimation.terms import Terms


@dataclass(frozen=True, eq=False)
class Quadratic:
    """constant - pull'b + b' curvature b / 2, in the slopes b."""

    curvature: Array
    pull: Array
    constant: float

    @classmethod
    def through(cls, slopes: Array, value: float, gradient: Array, curvature: Array) -> "Quadratic":
        """Return the one with this value and gradient at `slopes`."""
        pull = curvature @ slopes - gradient
        return cls(curvature, pull, value + (pull - gradient) @ slopes / 2)

    def in_basis(self, terms: Terms | None) -> "Quadratic":
        if terms is None:
            return self
        curvature = terms.in_bases(terms.in_bases(self.curvature).T)
        return Quadratic(curvature, terms.in_bases(self.pull), self.constant)

    def as_problem(self, problem: Problem, rate: float) -> Problem:
        """Return it with the options of `problem`. `rate` multiplies a column's cost."""
        p, rows = len(self.pull), np.vstack([self.curvature, -self.pull])
        size = max(float(np.sqrt((rows * rows).sum(axis=0).max())), TINY)
        counts = np.append(np.zeros(p), problem.nobs)
        original = problem.design.original if problem.penalty_groups is None else np.arange(p)
        design = Design(
            np.asfortranarray(rows / size),
            np.ones(p + 1),
            np.zeros(p),
            np.ones(p),
            original,
            counts,
        )
        return replace(
            problem,
            design=design,
            likelihood=_GramLikelihood(size, self.constant, rate),
            covariance=Covariance(design, problem.options),
            weights=design.weights,
            offset=None,
        )


@dataclass(frozen=True, eq=False)
class _GramLikelihood(Likelihood):
    size: float
    constant: float
    rate: float

    name, has_unit_rate = "quadratic", False

    @property
    def n_intercepts(self) -> int:
        return 1

    def loss(
        self, design: Design, weights: Array, offset: Array | None, pool: RowThreads | None
    ) -> Loss:
        return GramLoss(design.standard, weights, design.matrix, self.size, self.constant)

    def null_cutpoints(self, weights: Array, mean: float, variance: float) -> Array:
        return np.zeros(1)

    def column_rate(self, loss: Loss, fit: Fit, residual_share: float, calibrated: bool) -> float:
        return self.rate


@dataclass(frozen=True, eq=False)
class Moments:
    """Weighted sums of products among the standardized columns, a response and the constant."""

    table: Array

    @classmethod
    def of(
        cls, design: Design, weights: Array, response: Array, rows: Array | None = None
    ) -> "Moments":
        matrix, p = design.matrix, len(design.scale)
        if rows is not None:
            matrix, weights, response = matrix.T.take(rows, axis=1).T, weights[rows], response[rows]
        columns, every = (
            StandardColumns(matrix, design.center, 1 / design.scale, weights),
            np.arange(p),
        )
        table = np.empty((p + 2, p + 2))
        table[:p, :p] = correlations(columns, every)
        for k, values in enumerate((weights * response, weights), start=p):
            table[k] = table[:, k] = [
                *columns.products(every, values),
                values @ response,
                values.sum(),
            ]
        return cls(table)

    def least_squares(self) -> Quadratic:
        """Return half the sum of squared residuals, with the intercept profiled out."""
        sums, total = self.table[-1, :-1], self.table[-1, -1]
        centred = self.table[:-1, :-1] - np.outer(sums, sums / total)
        return Quadratic(centred[:-1, :-1], centred[-1, :-1], centred[-1, -1] / 2)

    def error(self, slopes: Array, training: "Moments") -> float:
        """Return half the sum of squared residuals, with the intercept of the `training` rows."""
        weights = np.append(slopes, -1)
        weights = np.append(weights, -training.table[-1, :-1] @ weights / training.table[-1, -1])
        return float(weights @ self.table @ weights) / 2
