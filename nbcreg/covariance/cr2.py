"""Bell and McCaffrey's (2002) covariance for few clusters, with Satterthwaite's degrees of freedom.

The working model is weighted least squares of the index on the columns, with the rows' curvatures
as weights. Q is its whitened, orthonormal design, and a cluster's residuals are multiplied by
(I - Q_g Q_g')^(-1/2). The singular values of Q_g give that without a matrix of the cluster's size.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .._support.tolerances import NEGLIGIBLE, ROUNDING
from .._support.typing import Array
from ..estimation.dependence import DegreesOfFreedom, outer
from ..estimation.design import Design
from ..estimation.fit import Information
from .clusters import Cluster
from .robust import working_model


class _WorkingModel:
    """For each batch of clusters of one size: their numbers, S, V' and U' times the residuals."""

    def __init__(
        self, design: Design, batches: list[tuple[Array, Array]], information: Information
    ) -> None:
        q, self._triangle, residuals = working_model(design, information)
        self.parts = []
        for clusters, rows in batches:
            u, s, vt = np.linalg.svd(q[rows], full_matrices=False)
            # A direction that the cluster fits exactly has no residual to enlarge.
            left = 1 - s * s
            gain = np.where(left > ROUNDING, 1 / np.sqrt(np.maximum(left, ROUNDING)), 0)
            self.parts.append((clusters, s, gain, vt, np.einsum("gis,gi->gs", u, residuals[rows])))

    def loadings(self, directions: Array) -> Iterator[tuple[tuple[Array, ...], Array]]:
        """Yield each batch with U' times the rows' values of the directions."""
        on_q = self._triangle[:, : directions.shape[1]] @ directions.T
        for part in self.parts:
            yield part, part[1][..., None] * (part[3] @ on_q)


class CR2(Cluster):
    # Its degrees of freedom are those of the free fit's residuals.
    suits_null_fit = False

    @cached_property
    def _batches(self) -> list[tuple[Array, Array]]:
        """The clusters of each size, and their rows."""
        order, sizes = np.argsort(self.groups, kind="stable"), np.bincount(self.groups)
        starts = np.cumsum(sizes) - sizes
        alike = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        return [(own, order[starts[own, None] + np.arange(sizes[own[0]])]) for own in alike]

    def _working(self, information: Information) -> _WorkingModel:
        if information not in _WORKING:
            _WORKING[information] = _WorkingModel(self.design, self._batches, information)
        return _WORKING[information]

    def variance(self, information: Information, directions: Array, dispersion: Any) -> Array:
        sums = self._summing @ information.row_scores(directions).T
        if information.columns is None:  # Scores of another model, with no leverages to allow for.
            return self.design.nobs * outer(sums.T) * self.cluster_factor
        for (clusters, _, gain, _, residuals), loadings in self._working(information).loadings(
            directions
        ):
            sums[clusters] += np.einsum("gs,gsr->gr", (gain - 1) * residuals, loadings)
        return self.design.nobs * outer(sums.T)

    def small_sample_factor(self, n_parameters: Any) -> Any:
        """The working model leaves out the leverage of absorbed effects that cross the clusters."""
        rows = self.design.nobs - self.design.n_absorbed
        return (rows + self._absorbed_df) / max(rows, 1)

    def fitting_factor(self, factor: Any, columns: Array, directions: Array) -> Any:
        return 1.0

    def degrees_of_freedom(
        self, information: Information, directions: Array
    ) -> list[DegreesOfFreedom]:
        plain, model = (
            super().degrees_of_freedom(information, directions),
            self._working(information),
        )
        return [
            own if math.isnan(own.df) else DegreesOfFreedom(_degrees_of_freedom(model, rows))
            for own, rows in zip(plain, directions, strict=True)
        ]


_WORKING: "WeakKeyDictionary[Information, _WorkingModel]" = WeakKeyDictionary()


def _degrees_of_freedom(model: _WorkingModel, directions: Array) -> float:
    """Match a Wishart law's total variance (Pustejovsky and Tipton, 2018, their HTZ).

    With a_g the adjusted directions in cluster g and b_g = Q_g' a_g, the covariance of clusters g
    and h is P_gh = [g = h] a_g' a_g - b_g' b_h.
    """
    squares, projections = [], []
    for (_, s, gain, vt, _), loadings in model.loadings(directions):
        a = gain[..., None] * loadings
        squares.append(a.swapaxes(1, 2) @ a)
        projections.append(vt.swapaxes(1, 2) @ (s[..., None] * a))
    own, b = np.concatenate(squares), np.concatenate(projections)
    shared = b.swapaxes(1, 2) @ b
    values, vectors = np.linalg.eigh((own - shared).sum(axis=0))
    if not values[0] > NEGLIGIBLE * values[-1]:
        return math.nan
    whiten = vectors / np.sqrt(values)
    own, shared, b = whiten.T @ own @ whiten, whiten.T @ shared @ whiten, b @ whiten
    count, k, r = b.shape
    if count <= k:
        total = _variance(np.einsum("gas,hat->ghst", b, b, optimize=True))
    else:
        gram = (b.reshape(count, -1).T @ b.reshape(count, -1)).reshape(k, r, k, r)
        total = float((gram * (gram + gram.transpose(0, 3, 2, 1))).sum())
    return r * (r + 1) / (total - _variance(shared) + _variance(own - shared))


def _variance(blocks: Array) -> float:
    squared_traces = np.trace(blocks, axis1=-2, axis2=-1) ** 2
    return float((blocks * blocks.swapaxes(-1, -2)).sum() + squared_traces.sum())
