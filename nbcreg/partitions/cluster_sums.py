"""The clustered covariance of rows in partitions, from sums by cluster.

A cluster may span any partitions, since sums are merged by a hash of its label.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._support.typing import Array
from ..covariance.clusters import ONE_CLUSTER, Cluster, cluster_degrees, whitening_of
from ..estimation.dependence import Covariance, DegreesOfFreedom
from ..estimation.design import Design
from ..estimation.fit import Fit
from ..estimation.information import Information, NewtonStep
from ..estimation.known_rows import Rows
from ..estimation.options import FitOptions
from .loss_sums import Block, SummedRows
from .summed_problem import SummedStep
from .totals import ByLabel, add_all

# One pass holds at most about this many sums, 128 MB. If clusters times columns are more, the
# clusters are dealt among several passes.
MOST_SUMS = 2**24


def _by_cluster(
    name: str, values: Callable[[Block], Array], hand: int, hands: int, block: Block
) -> ByLabel:
    """Sum `values(block)`, (n, m), by the clusters whose hashes are `hand` modulo `hands`."""
    labels = block.rows.partition.hashes(name)[block.rows.positions]
    chosen: Any = slice(None) if hands == 1 else labels % np.uint64(hands) == hand
    return ByLabel.of(labels[chosen], values(block)[chosen])


def _weights(block: Block) -> Array:
    return block.design.weights[:, None]


def _weights_and_missing(name: str, block: Block) -> tuple[ByLabel, int]:
    is_missing = block.rows.partition.frame[name].iloc[block.rows.positions].isna()
    return _by_cluster(name, _weights, 0, 1, block), int(is_missing.sum())


def _weighted_columns(block: Block) -> Array:
    design = block.design
    return _weights(block) * np.column_stack(
        [np.ones(len(design.weights)), design.standardized(np.arange(len(design.scale)))]
    )


def _row_slopes(fit: Fit, block: Block) -> Array:
    """Return each row's weighted derivative in its index, and its observations' sum of squares."""
    slopes = block.step_at(fit).row_derivatives[0]
    counts = 1 if block.rows.counts is None else block.rows.counts
    return np.column_stack([slopes, slopes**2 / counts])


def _scores(fit: Fit, directions: Array, block: Block) -> Array:
    return block.loss_at(fit.columns, fit.slopes, fit.cutpoints).joint_scores(directions).T


def _shares(fit: Fit, directions: Array, starts: Array, block: Block) -> Array:
    """Return each row's share of each hypothesis, whose directions begin at `starts`."""
    return np.add.reduceat(block.step_at(fit).error_loadings(directions)[0] ** 2, starts, axis=1)


def _loading_products(fit: Fit, directions: Array, block: Block) -> Array:
    """Return Σ e e' (r, r), for the multipliers e of the rows' errors in r estimates."""
    loadings = block.step_at(fit).error_loadings(directions)[0]
    return loadings.T @ loadings


def _products_by_cluster(
    fit: Fit, directions: Array, name: str, labels: Array, block: Block
) -> Any:
    """Return Σ e e' over the rows of each cluster in `labels`, for their loadings e."""
    loadings = block.step_at(fit).error_loadings(directions)[0]
    of_rows = block.rows.partition.hashes(name)[block.rows.positions]
    return np.array([loadings[of_rows == g].T @ loadings[of_rows == g] for g in labels])


class SummedCluster(Cluster):
    """The one-way clustered covariance, with each of its sums by cluster taken in a pass.

    The rows `data` have their labels in the column `name`. A loaded fit has neither.
    """

    def __init__(
        self,
        rows: Rows,
        options: FitOptions,
        design: Design,
        data: SummedRows | None,
        name: str = "",
        n_clusters: int = 0,
    ) -> None:
        Covariance.__init__(self, rows, options, design)
        self._data, self._name, self.n_clusters = data, name, n_clusters
        if data is None:
            return
        by_cluster, n_missing = data.total(partial(_weights_and_missing, name))
        self.n_clusters = len(by_cluster.labels)
        if n_missing:
            raise ValueError(
                f"groups is missing in {n_missing} fitted rows. Drop those rows, or give them a "
                "cluster."
            )
        if self.n_clusters < 2:
            raise ValueError(
                "groups has one cluster. Give at least two, and preferably 30 or more."
            )
        self._cluster_size = float(rows.effective_nobs * (by_cluster.sums**2).sum())

    def total(
        self, values: Callable[[Block], Array], width: int, function: Callable[[ByLabel], Any]
    ) -> Any:
        """Sum the rows' `values` (n, width) by cluster, and add up `function` of the sums."""
        assert self._data is not None
        hands = math.ceil(self.n_clusters * (width + 1) / MOST_SUMS)
        return add_all(
            function(self._data.total(partial(_by_cluster, self._name, values, hand, hands)))
            for hand in range(hands)
        )

    @cached_property
    def _column_products(self) -> tuple[Array, Array]:
        """Σ S S' (p, p) and Σ S² / W (p,), for each cluster's weight W and columns' sums S."""

        def products(by_cluster: ByLabel) -> tuple[Array, Array]:
            weights, sums = np.split(by_cluster.sums, [1], axis=1)
            return sums.T @ sums, (sums**2 / weights).sum(axis=0)

        return self.total(_weighted_columns, len(self.design.scale) + 1, products)

    @cached_property
    def _column_summaries(self) -> Array:
        products, between = self._column_products
        return np.array([self.rows.effective_nobs * products.diagonal(), between])

    def _design_effects_along(self, columns: Array, directions: Array) -> Array:
        clustered, plain = (
            np.einsum("ij,ij->i", directions @ matrix, directions)
            for matrix in (
                self._column_products[0][np.ix_(columns, columns)],
                self.design.correlations(columns),
            )
        )
        return self.rows.effective_nobs * clustered / np.maximum(plain, np.finfo(float).tiny)

    def _slope_squares(self, step: NewtonStep) -> tuple[float, float]:
        assert isinstance(step, SummedStep)
        return self.total(
            partial(_row_slopes, step.fit),
            2,
            lambda found: (found.sums[:, 0] @ found.sums[:, 0], found.sums[:, 1].sum()),
        )

    def variance(self, information: Information, directions: Array, dispersion: Any) -> Array:
        step = information.working
        assert isinstance(step, SummedStep)
        if not directions.size:
            return np.zeros((len(directions),) * 2)
        scores = partial(_scores, step.fit, directions @ step.profiling)
        return self.rows.nobs * self.total(scores, len(directions), lambda g: g.sums.T @ g.sums)

    def degrees_of_freedom(
        self, information: Information, directions: Array
    ) -> list[DegreesOfFreedom]:
        step = information.working
        assert isinstance(step, SummedStep)
        if not directions.size:
            return [DegreesOfFreedom()] * len(directions)
        if math.isclose(self.rows.effective_nobs, self.rows.nobs):
            # With equal sampling weights, the columns' correlations save a pass.
            products = self.design.correlations(step.columns) / self.rows.nobs
        else:
            each_slope = np.eye(len(step.columns))
            products = step.rows.total(partial(_loading_products, step.fit, each_slope))
        bases = [whitening_of(each @ products @ each.T).T @ each for each in directions]
        starts = np.cumsum([0, *map(len, bases)])

        def of_shares(found: ByLabel) -> tuple[Array, dict[int, list[int]]]:
            is_large = found.sums > ONE_CLUSTER
            large = {i: found.labels[flags].tolist() for i, flags in enumerate(is_large.T)}
            return (found.sums**2).sum(axis=0), large

        shares = partial(_shares, step.fit, np.vstack(bases), starts[:-1])
        squares, large = self.total(shares, len(bases), of_shares)
        return [
            cluster_degrees(len(basis), squares[i], self._dominates(step, basis, large[i]))
            for i, basis in enumerate(bases)
        ]

    def _dominates(self, step: SummedStep, basis: Array, labels: list[int]) -> bool:
        """Return whether a combination of `basis` rests on one of the clusters `labels`."""
        if not labels or len(basis) == 1:
            return bool(labels)
        of_clusters = np.array(labels, np.uint64)
        products = step.rows.total(
            partial(_products_by_cluster, step.fit, basis, self._name, of_clusters)
        )
        return bool(np.linalg.eigvalsh(products).max() > ONE_CLUSTER)
