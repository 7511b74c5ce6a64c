"""The kinds of covariance."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._support.typing import Array
from ..estimation.covariance import Covariance
from ..estimation.design import Design
from ..estimation.fit import Information
from ..estimation.options import FitOptions
from ..estimation.problem import Problem


def _outer(scores: Array) -> Array:
    return scores @ scores.swapaxes(-1, -2)


def _row_variance(design: Design, scores: Array) -> Array:
    """Sum the rows' outer products. A row that occurs several times is several rows."""
    return design.nobs * _outer(scores if design.counts is None else scores / design.counts**0.5)


def _residual_df(covariance: Covariance, n_parameters: Any) -> Any:
    nobs = covariance.design.nobs
    if nobs <= np.max(n_parameters):
        raise ValueError(
            f"cov_type={covariance.options.cov_type!r} needs more rows than the "
            f"{np.max(n_parameters)} slopes and cutpoints, and there are {nobs:g}. Use fewer "
            "thresholds or columns."
        )
    return nobs - n_parameters


class ModelBased(Covariance):
    model_based = True

    def variance(self, information: Information, directions: Array, dispersion: Any) -> Array:
        variance = directions @ information.model_variance @ directions.swapaxes(-1, -2)
        return variance * np.asarray(dispersion)[..., None, None]

    def fitting_factor(self, factor: Any, columns: Array, directions: Array) -> Any:
        return factor


class HC0(Covariance):
    def variance(self, information: Information, directions: Array, dispersion: Any) -> Array:
        return _row_variance(self.design, information.row_scores(directions))


class HC1(HC0):
    def small_sample_factor(self, n_parameters: Any) -> Any:
        return self.design.nobs / _residual_df(self, n_parameters)


class Cluster(Covariance):
    """Independent clusters of rows.

    Their design effect on a product of two variables is Moulton's: 1 + (a - 1)(b - 1) / (m - 1),
    for clusters of size m and variables whose own means have design effects a and b.
    """

    n_clusters: int

    def __init__(self, design: Design, options: FitOptions) -> None:
        super().__init__(design, options)
        assert options.groups is not None
        self.groups, self.n_clusters = options.groups, int(options.groups.max()) + 1
        rows = np.arange(len(self.groups))
        self._summing = sparse.csr_matrix((np.ones(len(rows)), (self.groups, rows)))
        self._size = float(self._design_effect(np.ones((len(rows), 1)))[0])

    def _design_effect(self, values: Array) -> Array:
        """Of the mean of each column of `values`, whose mean square is 1."""
        sums = self._summing @ (values * self.design.weights[:, None])
        return self.design.effective_nobs * (sums**2).sum(axis=0)

    @cached_property
    def _column_effects(self) -> Array:
        n, p = self.design.matrix.shape
        parts = np.array_split(np.arange(p), min(p, 1 + n * p // 2_000_000))
        return np.concatenate([self._design_effect(self.design.standardized(j)) for j in parts])

    def _inflation(self, effect: Any) -> Array:
        excess = np.multiply.outer(
            np.maximum(effect - 1, 0), np.maximum(self._column_effects - 1, 0)
        )
        return 1 + excess / max(self._size - 1, 1e-9)

    def variance(self, information: Information, directions: Array, dispersion: Any) -> Array:
        return self.design.nobs * _outer((self._summing @ information.row_scores(directions).T).T)

    def small_sample_factor(self, n_parameters: Any) -> Any:
        rows = (self.design.nobs - 1) / _residual_df(self, n_parameters)
        return self.n_clusters / (self.n_clusters - 1) * rows

    def fitting_factor(self, factor: Any, columns: Array, directions: Array) -> Any:
        """A column takes one of the clusters' degrees of freedom if it is constant within them.

        That matters only as far as the tested directions vary between clusters too.
        """
        excess = np.maximum(self._column_effects[columns] - 1, 0).sum()
        taken = min(excess / max(self._size - 1, 1), self.n_clusters / 2)
        values = np.column_stack([self.design.standard.combine(columns, d) for d in directions])
        effects = self._design_effect(values) / np.maximum(self.design.weights @ values**2, 1e-300)
        return 1 + (1 - 1 / max(effects.mean(), 1)) * taken / (self.n_clusters - taken)

    def response_inflation(self, row_slopes: Callable[[], Array]) -> float:
        slopes = row_slopes()
        together = self.design.nobs * ((self._summing @ slopes) ** 2).sum()
        effect = together / max(_row_variance(self.design, slopes[None]).item(), 1e-300)
        return float(self._inflation(effect)[self.design.usable].mean())

    def direction_inflation(self, columns: Array, weights: Array) -> Array | float:
        return self._inflation(np.average(self._column_effects[columns], 1, weights**2))

    def folds(self, level: Array, generator: np.random.Generator) -> Array:
        return (generator.permutation(self.n_clusters) % self.options.folds)[self.groups]

    def resample(self, generator: np.random.Generator) -> Array:
        return self.design.weights * generator.exponential(size=self.n_clusters)[self.groups]


COVARIANCES: dict[str, type[Covariance]] = {
    "nonrobust": ModelBased,
    "HC0": HC0,
    "HC1": HC1,
    "cluster": Cluster,
}


def with_options(problem: Problem, options: FitOptions, threads: int | None = None) -> Problem:
    covariance = COVARIANCES[options.cov_type](problem.design, options)
    return replace(problem, options=options, covariance=covariance, threads=threads)
