"""The five statistics of a pair of fits, and their null distributions."""

import math
from functools import cached_property

import numpy as np
from scipy import linalg

from .._kernels import core
from .._typing import Array
from ..estimation.design import ALIASED
from ..estimation.options import FitOptions
from ..estimation.problem import Fit, Problem
from .mixture import mixture_sf
from .procedures import AliasedError, FitPair
from .sandwich import Sandwich, dispersion, guarded_inverse, make_sandwich

METHODS = ("lr", "score", "wald", "wald_godambe", "score_godambe")
ALL_BUT_EXPLAINED = 0.02


def is_crowded(problem: Problem, n_columns: int) -> bool:
    """Whether there are so many columns that tests reject noticeably too often."""
    return 5 * n_columns > problem.informative_nobs


def fitting_factor(problem: Problem, options: FitOptions, n_columns: int) -> float:
    """Return how much V understates the variance of independent rows, as controls were fitted."""
    # The paper's own tests, and the unpenalized ones, are left as they are. Least squares'
    # estimated scale allows for it already, as HC1 does.
    if options.selects_twice and options.cov_type == "nonrobust" and not problem.squared:
        return problem.nobs / (problem.nobs - n_columns - 1)
    return 1.0


class Statistics:
    """Everything that follows from a pair of fits, each part computed when first needed.

    If the free fit leaves a tested slope unbounded, the Wald statistics do not exist and the
    others take their weights from the constrained fit. A statistic that does not exist is NaN.
    """

    def __init__(self, problem: Problem, options: FitOptions, pair: FitPair) -> None:
        self.problem, self.options, self.pair = problem, options, pair
        self.df, self._m = pair.constraint.matrix.shape
        self._scale = dispersion(problem, options, len(pair.free.columns), pair.free.loss)
        self.free = self._sandwich(pair.free)
        if self.free.aliased[: self._m].any():
            aliased = pair.free.columns[self.free.aliased]
            raise AliasedError(aliased[:1], aliased[1:])
        self.unbounded = bool(self.free.unbounded[: self._m].any())
        self._psi, self._tee, _ = self.free.project(pair.constraint.matrix)

    def _sandwich(self, fit: Fit) -> Sandwich:
        problem, size = self.problem, len(fit.columns)
        sandwich = make_sandwich(problem, self.options, fit, self._scale)
        if self.options.selects_twice and problem.clustering is not None:
            slopes = self.pair.constraint.matrix @ sandwich.inverse[: self._m, :size]
            directions = [problem.design.standard.combine(fit.columns, row) for row in slopes]
            sandwich.variance[:] *= problem.clustering.fitting_factor(fit.columns, directions)
        else:
            sandwich.variance[:] *= fitting_factor(problem, self.options, size)
        return sandwich

    @cached_property
    def _null(self) -> Sandwich:
        return self._sandwich(self.pair.null)

    @cached_property
    def _null_projection(self) -> tuple[Array, Array, Array]:
        return self._null.project(self.pair.constraint.matrix)

    @cached_property
    def too_few_clusters(self) -> bool:
        """Whether the scores' variance has a lower rank than the hypothesis."""
        groups = self.options.groups
        return groups is not None and bool(groups.max() < self.df)

    @cached_property
    def weights(self) -> Array:
        """The eigenvalues of Psi^-1 T, largest first."""
        psi, tee = self._null_projection[:2] if self.unbounded else (self._psi, self._tee)
        if self.pair.free.separated or (self.unbounded and psi.diagonal().max() > 1e9):
            return np.full(self.df, np.nan)
        if self.df == 1:
            return tee[0] / psi[0] / self._scale
        return np.maximum(_eigen(tee, psi)[0][::-1], 0) / self._scale

    @property
    def likelihood_ratio(self) -> float:
        """Signed: it can be negative if the two fits selected different columns."""
        return 2 * self.problem.nobs * (self.pair.null.loss - self.pair.free.loss) / self._scale

    def statistic(self, method: str) -> float:
        n, constraint = self.problem.nobs, self.pair.constraint
        if (
            math.isnan(self.weights[0])
            or (self.unbounded and method.startswith("wald"))
            or (self.too_few_clusters and method.endswith("godambe"))
        ):
            return math.nan
        if method == "lr":
            return max(self.likelihood_ratio, 0.0)
        if method == "score":
            gradient = self._null.gradient
            return n * float(gradient @ self._null.inverse @ gradient) / self._scale
        if method == "score_godambe":
            _, tee, step = self._null_projection
            return n * _quadratic_form(step, tee)
        gap = constraint.matrix @ self.pair.free.slopes[: self._m] - constraint.target
        if method == "wald":
            return n * _quadratic_form(gap, self._psi) / self._scale
        return n * _quadratic_form(gap, self._tee)

    def null_weights(self, method: str) -> Array:
        return np.ones(self.df) if method.endswith("godambe") else self.weights

    def pvalue(self, method: str) -> float:
        return mixture_sf(self.statistic(method), self.null_weights(method))

    def effect(self, rows: Array) -> tuple[Array, Array]:
        """Return the estimate and covariance of `rows` times the tested slopes."""
        covariance = self.free.project(rows)[1] / self.problem.nobs
        if self.unbounded:
            undetermined = (rows[:, self.free.unbounded[: self._m]] != 0).any(axis=1)
            covariance[undetermined] = covariance[:, undetermined] = np.nan
        return rows @ self.pair.free.slopes[: self._m], covariance

    def local_law(self, method: str, gap: Array) -> tuple[Array, Array]:
        """Return the weights and, for one row, the shifts of the law when C b - t = `gap`."""
        values, vectors = _eigen(self._tee, self._tee if method.endswith("godambe") else self._psi)
        values = np.maximum(values, 1e-12 * values.max())
        return values, vectors.T @ gap / np.sqrt(values)

    def concerns(self, method: str) -> tuple[str, ...]:
        """Name what makes this test's result missing or doubtful."""
        pair = self.pair
        if pair.free.separated:
            return ("separated",)
        found = {
            "unbounded": self.unbounded,
            "unconverged": not pair.converged,
            "negative": method == "lr" and self.likelihood_ratio < -1e-5,
            "crowded": is_crowded(self.problem, len(pair.free.columns)),
            "explained": self.unexplained_share < ALL_BUT_EXPLAINED,
            "clusters": self.too_few_clusters,
        }
        return tuple(name for name, holds in found.items() if holds)

    @cached_property
    def unexplained_share(self) -> float:
        """The least share of a tested direction's variance that the controls leave."""
        rows, m = self.pair.constraint.matrix, self._m
        if m == 1:
            reversed_order = self.problem.design.correlations(self.pair.free.columns[::-1].copy())
            return float(core.unexplained_shares(reversed_order, ALIASED)[-1])
        correlations = self.problem.design.correlations(self.pair.free.columns)
        alone = rows @ guarded_inverse(correlations[:m, :m]) @ rows.T
        controlled = rows @ guarded_inverse(correlations)[:m, :m] @ rows.T
        return float(
            (alone[0] / controlled[0] if self.df == 1 else _eigen(alone, controlled)[0])[0]
        )


def _quadratic_form(vector: Array, matrix: Array) -> float:
    if len(vector) == 1:
        return float(vector[0] ** 2 / max(matrix[0, 0], 1e-300))
    return float(vector @ guarded_inverse(matrix) @ vector)


def _eigen(matrix: Array, metric: Array) -> tuple[Array, Array]:
    """Solve matrix v = value metric v with v' metric v = 1, even if rounding hurts `metric`."""
    values, vectors = linalg.eigh(metric, check_finite=False)
    whiten = vectors / np.sqrt(np.maximum(values, 1e-15 * values.max() + 1e-300))
    values, vectors = linalg.eigh(whiten.T @ matrix @ whiten, check_finite=False)
    return values, whiten @ vectors
