"""Covariances for clustered rows: one-way and two-way."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._support.tolerances import NEGLIGIBLE, ROUNDING, TINY
from .._support.typing import Array
from ..estimation.absorption import Absorption
from ..estimation.dependence import Covariance, DegreesOfFreedom, outer, row_variance
from ..estimation.design import Design
from ..estimation.information import Information
from ..estimation.options import FitOptions
from .robust import residual_df

# A direction of which one cluster holds more than this share rests on that cluster alone. It lies
# midway between one treated cluster's share and each of two's.
_ONE_CLUSTER = 0.75
# The usual rule of thumb (Cameron and Miller, 2015, put it between 20 and 50).
FEW_CLUSTERS = 30

# Below this many effective clusters, the plain cluster covariance rejects over 8% at 5%
# (benchmarks/panels.py).
FEW_EFFECTIVE = 10
# From so many restrictions on, a two-way Wald test takes Hotelling's law (benchmarks/panels.py).
# Below, it keeps statsmodels' law, which rejects 10% at 5% for two and 32 clusters each way.
_MANY_RESTRICTIONS = 3
# The two-way variance is expected to be from half to all of the two one-way variances' sum. No
# direction is left below this share of it. If one of many is, others fall short by chance too, and
# all are raised to the second share.
_LEAST_OF_BOUND = 0.05
_LEAST_OF_BOUND_AMONG_MANY = 0.35


class Cluster(Covariance):
    """Independent clusters of rows.

    Their design effect on a product of two variables is Moulton's: 1 + (a - 1)(b - 1) / (m - 1),
    for clusters of size m and variables whose own means have design effects a and b.
    """

    n_clusters: int
    stacks = independent_rows = False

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
    def _column_summaries(self) -> Array:
        """Each column's design effect, and the share of its variance that lies between clusters."""
        (n, p), weights, summaries = self.design.matrix.shape, self.design.weights, []
        for part in np.array_split(np.arange(p), min(p, 1 + n * p // 2_000_000)):
            squares = (self._summing @ (self.design.standardized(part) * weights[:, None])) ** 2
            between = 1 / (self._summing @ weights) @ squares
            summaries.append([self.design.effective_nobs * squares.sum(axis=0), between])
        return np.hstack(summaries)

    @property
    def _column_effects(self) -> Array:
        return self._column_summaries[0]

    def _inflation(self, effect: Any) -> Array:
        excess = np.multiply.outer(
            np.maximum(effect - 1, 0), np.maximum(self._column_effects - 1, 0)
        )
        return 1 + excess / max(self._size - 1, ROUNDING)

    def variance_of(self, scores: Array) -> Array:
        sums = np.empty((len(scores), self.n_clusters))
        for i, row_scores in enumerate(scores):
            sums[i] = self._summing @ row_scores
        return self.design.nobs * outer(sums)

    @property
    def cluster_factor(self) -> float:
        return self.n_clusters / (self.n_clusters - 1) if self.options.use_correction else 1.0

    @cached_property
    def _absorbed_df(self) -> int:
        """Effects that are nested in the clusters leave the clusters' sums as they are."""
        absorption = self.design.absorption
        if absorption is None:
            return 0
        nested = absorption.ranks_among(~self.crossing_factors(absorption))
        return max(self.design.n_absorbed - int(nested.sum()), 0)

    def small_sample_factor(self, n_parameters: Any) -> Any:
        if not self.options.use_correction:
            return 1.0
        rows = (self.design.nobs - 1) / residual_df(self, n_parameters + self._absorbed_df)
        return self.cluster_factor * rows

    @property
    def factor_for_means(self) -> float:
        return self.cluster_factor

    def crossing_factors(self, absorption: Absorption) -> Array:
        return absorption.cross(self.groups)

    def nested_columns(self, columns: Array) -> int:
        return int((self._column_summaries[1, columns] > 1 - ROUNDING).sum())

    def degrees_of_freedom(
        self, information: Information, directions: Array
    ) -> list[DegreesOfFreedom]:
        """A cluster counts by its share of a direction's variance (Carter et al., 2017)."""
        assert information.working is not None
        found = []
        for rows in directions:
            parts = information.working.exposures(rows)
            lengths, vectors = np.linalg.eigh(sum(part.T @ part for part in parts))
            kept = lengths > NEGLIGIBLE * lengths.max()
            parts = parts @ (vectors[:, kept] / np.sqrt(lengths[kept]))
            shares = self._summing @ np.einsum("pnr,pnr->n", parts, parts)
            alone = any(
                np.linalg.norm(np.vstack(list(parts[:, self.groups == g])), 2) ** 2 > _ONE_CLUSTER
                for g in np.flatnonzero(shares > _ONE_CLUSTER)
            )
            clusters = kept.sum() ** 2 / (shares @ shares) if kept.any() else math.inf
            found.append(DegreesOfFreedom(math.nan if alone else math.inf, clusters))
        return found

    def fitting_factor(self, factor: Any, columns: Array, directions: Array) -> Any:
        """A column takes one of the clusters' degrees of freedom if it is constant within them.

        That matters only as far as the tested directions vary between clusters too.
        """
        excess = np.maximum(self._column_effects[columns] - 1, 0).sum()
        taken = min(excess / max(self._size - 1, 1), self.n_clusters / 2)
        values = np.column_stack([self.design.standard.combine(columns, d) for d in directions])
        effects = self._design_effect(values) / np.maximum(self.design.weights @ values**2, TINY)
        return 1 + (1 - 1 / max(effects.mean(), 1)) * taken / (self.n_clusters - taken)

    def response_inflation(self, row_slopes: Callable[[], Array]) -> float:
        slopes = row_slopes()
        together = self.design.nobs * ((self._summing @ slopes) ** 2).sum()
        effect = together / max(row_variance(self.design, slopes[None]).item(), TINY)
        return float(self._inflation(effect)[self.design.usable].mean())

    def direction_inflation(self, columns: Array, weights: Array) -> Array | float:
        return self._inflation(np.average(self._column_effects[columns], 1, weights**2))

    def folds(self, level: Array, generator: np.random.Generator) -> Array:
        return (generator.permutation(self.n_clusters) % self.options.folds)[self.groups]

    def resample(self, generator: np.random.Generator) -> Array:
        return self.design.weights * generator.exponential(size=self.n_clusters)[self.groups]


def _made_definite(variance: Array, bound: Array) -> Array:
    """Raise the directions that fall far below their `bound`, and keep each estimate's variance."""
    if len(variance) < 2:
        return variance
    sizes = np.sqrt(np.maximum(bound.diagonal(), TINY))
    values, vectors = np.linalg.eigh(bound / np.outer(sizes, sizes))
    kept = values > ROUNDING
    whiten = vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]
    shares, turn = np.linalg.eigh(whiten.T @ variance @ whiten)
    if not kept.any() or (kept.all() and shares[0] >= _LEAST_OF_BOUND):
        return variance
    least = _LEAST_OF_BOUND if len(variance) < _MANY_RESTRICTIONS else _LEAST_OF_BOUND_AMONG_MANY
    root = bound @ whiten @ turn * np.sqrt(np.maximum(shares, least))
    root *= np.sqrt(variance.diagonal() / np.maximum((root * root).sum(axis=1), TINY))[:, None]
    return root @ root.T


class TwoWay(Cluster):
    """Two crossed clusterings (Cameron, Gelbach and Miller, 2011). The coarser deals the folds."""

    resampling_fault = "They are conservative for two-way clusters, by a factor of up to 1.7."

    def __init__(self, design: Design, options: FitOptions) -> None:
        assert options.groups is not None
        coarse, fine = sorted(options.groups.T, key=np.max)
        both = np.unique(coarse * (fine.max() + 1) + fine, return_inverse=True)[1]
        self._ways = [Cluster(design, replace(options, groups=g)) for g in (coarse, fine, both)]
        super().__init__(design, self._ways[0].options)
        self.options = options

    def variance_of(self, scores: Array) -> Array:
        first, second, both = (way.variance_of(scores) * way.cluster_factor for way in self._ways)
        variance = first + second - both
        # The difference can be negative. The sum is then a safe bound.
        failed = np.flatnonzero(variance.diagonal() <= 0)
        variance[failed, failed] = (first + second)[failed, failed]
        return _made_definite(variance, first + second)

    def joint_df(self, restrictions: int) -> float:
        """Each way's variance is about Wishart, and their errors add up."""
        if restrictions < _MANY_RESTRICTIONS:
            return math.inf
        return max(1 / sum(1 / (way.n_clusters - 1) for way in self._ways[:2]), restrictions + 1)

    @property
    def cluster_factor(self) -> float:
        return 1.0

    def crossing_factors(self, absorption: Absorption) -> Array:
        return self._ways[0].crossing_factors(absorption) & self._ways[1].crossing_factors(
            absorption
        )

    def degrees_of_freedom(
        self, information: Information, directions: Array
    ) -> list[DegreesOfFreedom]:
        each = zip(
            *(way.degrees_of_freedom(information, directions) for way in self._ways[:2]),
            strict=True,
        )
        return [min(pair, key=lambda own: (not math.isnan(own.df), own.clusters)) for pair in each]

    def response_inflation(self, row_slopes: Callable[[], Array]) -> float:
        return sum(way.response_inflation(row_slopes) for way in self._ways[:2]) - 1

    def direction_inflation(self, columns: Array, weights: Array) -> Array | float:
        return sum(way.direction_inflation(columns, weights) for way in self._ways[:2]) - 1

    def resample(self, generator: np.random.Generator) -> Array:
        first, second = (way.resample(generator) for way in self._ways[:2])
        return first * second / self.design.weights
