"""Bell and McCaffrey's (2002) covariance for few clusters, with Satterthwaite's degrees of freedom.

The working model is weighted least squares of the index on the columns, with the rows' curvatures
as weights. Q is its whitened, orthonormal design, and a cluster's residuals are multiplied by
(I - Q_g Q_g')^(-1/2). The singular values of Q_g give that without a matrix of the cluster's size.
"""

import itertools
import math
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .._support.tolerances import NEGLIGIBLE, ROUNDING
from .._support.typing import Array
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.information import Information, WorkingModel
from .clusters import Cluster

# These bound the memory and the time of a joint test's degrees of freedom.
_MOST_PRODUCTS, _MOST_PAIRS = 1000, 4e7


class _ByCluster:
    """For each batch of clusters of one size: S, the gains, and V'. And what the residuals gain."""

    def __init__(self, batches: list[Array], working: WorkingModel) -> None:
        (q, self._triangle), residuals = working.qr, working.residuals
        self.parts, self.added_residuals = [], np.empty(len(residuals))
        for rows in batches:
            u, s, vt = np.linalg.svd(q[rows], full_matrices=False)
            # A direction that the cluster fits exactly has no residual to enlarge.
            left = 1 - s * s
            gain = np.where(left > ROUNDING, 1 / np.sqrt(np.maximum(left, ROUNDING)), 0)
            added = (gain - 1) * np.einsum("gis,gi->gs", u, residuals[rows])
            self.added_residuals[rows] = np.einsum("gis,gs->gi", u, added)
            self.parts.append((s, gain, vt))

    def on_q(self, directions: Array) -> Array:
        return self._triangle[:, : directions.shape[1]] @ directions.T


class CR2(Cluster):
    # Its degrees of freedom are those of the free fit's residuals.
    suits_null_fit = False

    resampling_fault = "They lack CR2's adjustment, so with few clusters they are too small."

    @cached_property
    def _batches(self) -> list[Array]:
        """The rows of the clusters of each size."""
        order, sizes = np.argsort(self.groups, kind="stable"), np.bincount(self.groups)
        starts = np.cumsum(sizes) - sizes
        return [order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)]

    def _by_cluster(self, working: WorkingModel) -> _ByCluster:
        if working not in _BY_CLUSTER:
            _BY_CLUSTER[working] = _ByCluster(self._batches, working)
        return _BY_CLUSTER[working]

    def scores(self, information: Information, directions: Array) -> Array:
        scores, working = information.row_scores(directions), information.working
        if working is None:  # Scores of another model, with no leverages to allow for.
            return scores * math.sqrt(self.cluster_factor)
        model = self._by_cluster(working)
        return scores + (working.qr[0] @ model.on_q(directions)).T * model.added_residuals

    def small_sample_factor(self, n_parameters: Any) -> Any:
        """The working model leaves out the leverage of absorbed effects that cross the clusters."""
        rows = self.design.nobs - self.design.n_absorbed
        return (rows + self._absorbed_df) / max(rows, 1)

    @property
    def factor_for_means(self) -> float:
        return 1.0

    def fitting_factor(self, factor: Any, columns: Array, directions: Array) -> Any:
        return 1.0

    def degrees_of_freedom(
        self, information: Information, directions: Array
    ) -> list[DegreesOfFreedom]:
        assert information.working is not None
        plain = super().degrees_of_freedom(information, directions)
        model = self._by_cluster(information.working)
        return [
            own if math.isnan(own.df) else DegreesOfFreedom(_satterthwaite(model, rows))
            for own, rows in zip(plain, directions, strict=True)
        ]


_BY_CLUSTER: "WeakKeyDictionary[WorkingModel, _ByCluster]" = WeakKeyDictionary()


def _satterthwaite(model: _ByCluster, directions: Array) -> float:
    """Match a Wishart law's total variance (Pustejovsky and Tipton, 2018, their HTZ).

    With a_g the adjusted directions in cluster g and b_g = Q_g' a_g, the covariance of clusters g
    and h is P_gh = [g = h] a_g' a_g - b_g' b_h.
    """
    on_q = model.on_q(directions)
    parts = [
        ((gain * s)[..., None] * (vt @ on_q), s[..., None] * vt, s) for s, gain, vt in model.parts
    ]
    (k, r), mean = on_q.shape, np.zeros((on_q.shape[1],) * 2)
    for a, _, s in parts:
        mean += ((1 - s * s)[..., None] * a).reshape(-1, r).T @ a.reshape(-1, r)
    values, vectors = np.linalg.eigh(mean)
    if not values[0] > NEGLIGIBLE * values[-1]:
        return math.nan
    whitened = [(a @ (vectors / np.sqrt(values)), q) for a, q, _ in parts]
    total = _by_columns if r == 1 or k * r <= _MOST_PRODUCTS else _by_rows
    return r * (r + 1) / total(whitened)


def _by_columns(parts: list[tuple[Array, Array]]) -> float:
    """Return the sum over all pairs of clusters, through the products of the b_g."""
    own = np.concatenate([a.swapaxes(1, 2) @ a for a, _ in parts])
    b = np.concatenate([q.swapaxes(1, 2) @ a for a, q in parts])
    shared, (count, k, r) = b.swapaxes(1, 2) @ b, b.shape
    if count <= k and r == 1:
        total = _variance(np.einsum("gas,hat->ghst", b, b, optimize=True))
    else:
        gram = (b.reshape(count, -1).T @ b.reshape(count, -1)).reshape(k, r, k, r)
        total = float((gram * (gram + gram.transpose(0, 3, 2, 1))).sum())
    return total - _variance(shared) + _variance(own - shared)


def _by_rows(parts: list[tuple[Array, Array]]) -> float:
    """Return the same sum one cluster at a time. Of very many, an even sample stands for all."""
    rows = sum(a.shape[0] * a.shape[1] for a, _ in parts)
    stride, total = math.ceil(rows**2 / _MOST_PAIRS), 0.0
    for part, (own_a, own_q) in enumerate(parts):
        sampled = range(0, len(own_a), stride)
        for g, (other, (a, q)) in itertools.product(sampled, enumerate(parts)):
            products = (a.reshape(-1, a.shape[2]) @ own_a[g].T).reshape(*a.shape[:2], -1)
            hat = (q.reshape(-1, q.shape[2]) @ own_q[g].T).reshape(products.shape)
            if other == part:
                hat[g] -= np.eye(a.shape[1])
            total += _variance(hat.swapaxes(1, 2) @ products) * len(own_a) / len(sampled)
    return total


def _variance(blocks: Array) -> float:
    squared_traces = np.trace(blocks, axis1=-2, axis2=-1) ** 2
    return float((blocks * blocks.swapaxes(-1, -2)).sum() + squared_traces.sum())
