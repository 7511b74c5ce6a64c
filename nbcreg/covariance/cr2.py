"""Bell and McCaffrey's (2002) CR2 covariance for few clusters, and its degrees of freedom.

The working model is weighted least squares of the index on the columns, with the rows' curvatures
as weights. Let Q (n, k) be the orthonormal factor of its weighted regressors, and Q_g the rows of
cluster g. CR2 multiplies that cluster's residuals by

    A_g = (I - Q_g Q_g')^(-1/2).

With the singular value decomposition Q_g = U S V', this is I + U (gain - 1) U', where gain = (1 -
S²)^(-1/2). So no square matrix of the cluster's size is needed.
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

# For a joint test's degrees of freedom, the first bounds the memory (columns times restrictions)
# and the second the time (pairs of rows).
_MOST_PRODUCTS = 1000
_MOST_PAIRS = 4e7


class _ClusterAdjustments:
    """The adjustments A_g of all clusters, computed in batches of clusters of equal size.

    Attributes
    ----------
    parts : list of (s, gain, vt)
        For each batch, the singular values, the gains and V', with a leading axis for its clusters.
    added_residuals : ndarray of shape (n,)
        The adjusted residuals less the raw ones.
    """

    def __init__(self, batches: list[Array], working: WorkingModel) -> None:
        q, self._triangle = working.qr
        residuals = working.residuals
        self.parts = []
        self.added_residuals = np.empty(len(residuals))
        for rows in batches:
            u, s, vt = np.linalg.svd(q[rows], full_matrices=False)
            # A direction that the cluster fits exactly has no residual to enlarge.
            residual_share = 1 - s * s
            gain = np.where(
                residual_share > ROUNDING, 1 / np.sqrt(np.maximum(residual_share, ROUNDING)), 0
            )
            added = (gain - 1) * np.einsum("gis,gi->gs", u, residuals[rows])
            self.added_residuals[rows] = np.einsum("gis,gs->gi", u, added)
            self.parts.append((s, gain, vt))

    def on_q(self, directions: Array) -> Array:
        """Return the coordinates (k, r) in the basis Q of r directions in the parameters."""
        return self._triangle[:, : directions.shape[1]] @ directions.T


class CR2(Cluster):
    """The cluster-robust covariance with each cluster's residuals enlarged for its leverage."""

    # The degrees of freedom are derived for the residuals of the unconstrained fit.
    suits_null_fit = False

    resampling_fault = "They lack CR2's adjustment, so with few clusters they are too small."

    @cached_property
    def _batches(self) -> list[Array]:
        """For each cluster size, the rows of those clusters, as an array (clusters, size)."""
        order = np.argsort(self.groups, kind="stable")
        sizes = np.bincount(self.groups)
        starts = np.cumsum(sizes) - sizes
        return [order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)]

    def _adjustments(self, working: WorkingModel) -> _ClusterAdjustments:
        """Return the adjustments for a fit's working model, which are computed once."""
        if working not in _ADJUSTMENTS:
            _ADJUSTMENTS[working] = _ClusterAdjustments(self._batches, working)
        return _ADJUSTMENTS[working]

    def scores(self, information: Information, directions: Array) -> Array:
        scores = information.row_scores(directions)
        working = information.working
        if working is None:  # Scores of another model, with no leverages to allow for.
            return scores * math.sqrt(self.cluster_factor)
        adjustments = self._adjustments(working)
        return (
            scores + (working.qr[0] @ adjustments.on_q(directions)).T * adjustments.added_residuals
        )

    def small_sample_factor(self, n_parameters: Any) -> Any:
        """Return the factor for absorbed effects that cross clusters, whose leverage A_g omits."""
        rows = self.rows.nobs - self.rows.n_absorbed
        return (rows + self._absorbed_df) / max(rows, 1)

    @property
    def factor_for_means(self) -> float:
        return 1.0

    def fitting_factor(self, factor: Any, columns: Array, directions: Array) -> Any:
        return 1.0

    def degrees_of_freedom(
        self, information: Information, directions: Array
    ) -> list[DegreesOfFreedom]:
        """Return Satterthwaite's degrees of freedom, unless a hypothesis rests on one cluster."""
        assert information.working is not None
        plain = super().degrees_of_freedom(information, directions)
        adjustments = self._adjustments(information.working)
        return [
            unadjusted
            if math.isnan(unadjusted.df)
            else DegreesOfFreedom(_satterthwaite(adjustments, hypothesis))
            for unadjusted, hypothesis in zip(plain, directions, strict=True)
        ]


_ADJUSTMENTS: "WeakKeyDictionary[WorkingModel, _ClusterAdjustments]" = WeakKeyDictionary()


def _satterthwaite(adjustments: _ClusterAdjustments, directions: Array) -> float:
    """Return the degrees of freedom of the HTZ test (Pustejovsky and Tipton, 2018).

    They are those of the Wishart distribution with the same total variance as the estimated
    covariance of the r `directions`, after that is standardized to have the identity as its mean:

        df = r (r + 1) / Σ_g Σ_h [tr(P_gh P_gh) + tr(P_gh)²].

    P_gh = 1(g = h) a_g'a_g - b_g'b_h is the covariance (r, r) of two clusters' adjusted scores.
    Here a_g is A_g times the directions' values in cluster g, and b_g = Q_g'a_g.
    """
    on_q = adjustments.on_q(directions)
    k, r = on_q.shape
    # Both a_g and Q_g are expressed in the basis U of their cluster.
    parts = [
        ((gain * s)[..., None] * (vt @ on_q), s[..., None] * vt, s)
        for s, gain, vt in adjustments.parts
    ]
    mean = np.zeros((r, r))
    for a, _, s in parts:
        mean += ((1 - s * s)[..., None] * a).reshape(-1, r).T @ a.reshape(-1, r)
    eigenvalues, vectors = np.linalg.eigh(mean)
    if not eigenvalues[0] > NEGLIGIBLE * eigenvalues[-1]:
        return math.nan
    whitened = [(a @ (vectors / np.sqrt(eigenvalues)), q) for a, q, _ in parts]
    if r == 1 or k * r <= _MOST_PRODUCTS:
        return r * (r + 1) / _total_variance_by_columns(whitened)
    return r * (r + 1) / _total_variance_by_rows(whitened)


def _total_variance_by_columns(parts: list[tuple[Array, Array]]) -> float:
    """Return the double sum in `_satterthwaite`, given (a_g, Q_g) for each batch of clusters.

    It sums the terms of b_g'b_h over all pairs, and then corrects the pairs with g = h.
    """
    aa = np.concatenate([a.swapaxes(1, 2) @ a for a, _ in parts])
    b = np.concatenate([q.swapaxes(1, 2) @ a for a, q in parts])
    bb = b.swapaxes(1, 2) @ b
    n_clusters, k, r = b.shape
    if n_clusters <= k and r == 1:
        total = _summed_variance(np.einsum("gas,hat->ghst", b, b, optimize=True))
    else:
        gram = (b.reshape(n_clusters, -1).T @ b.reshape(n_clusters, -1)).reshape(k, r, k, r)
        total = float((gram * (gram + gram.transpose(0, 3, 2, 1))).sum())
    return total - _summed_variance(bb) + _summed_variance(aa - bb)


def _total_variance_by_rows(parts: list[tuple[Array, Array]]) -> float:
    """Return the same sum one cluster g at a time, which needs less memory for many restrictions.

    If there are very many rows, the sum is estimated from an evenly spaced sample of the g.
    """
    rows = sum(a.shape[0] * a.shape[1] for a, _ in parts)
    stride = math.ceil(rows**2 / _MOST_PAIRS)
    total = 0.0
    for batch, (batch_a, batch_q) in enumerate(parts):
        sampled = range(0, len(batch_a), stride)
        for g, (other, (a, q)) in itertools.product(sampled, enumerate(parts)):
            products = (a.reshape(-1, a.shape[2]) @ batch_a[g].T).reshape(*a.shape[:2], -1)
            hat = (q.reshape(-1, q.shape[2]) @ batch_q[g].T).reshape(products.shape)
            if other == batch:
                hat[g] -= np.eye(a.shape[1])
            total += _summed_variance(hat.swapaxes(1, 2) @ products) * len(batch_a) / len(sampled)
    return total


def _summed_variance(blocks: Array) -> float:
    """Return the sum of tr(P P) + tr(P)² over a stack of square matrices P."""
    squared_traces = np.trace(blocks, axis1=-2, axis2=-1) ** 2
    return float((blocks * blocks.swapaxes(-1, -2)).sum() + squared_traces.sum())
