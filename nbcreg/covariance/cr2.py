"""Bell and McCaffrey's (2002) CR2 covariance for few clusters, and its degrees of freedom.

The working model is weighted least squares of the index on the columns, with the rows' curvatures
as weights. Let Q (n, k) be the orthonormal factor of its weighted regressors, and Q_g the rows of
cluster g. CR2 multiplies that cluster's residuals by

    A_g = (I - Q_g Q_g')^(-1/2).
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
        """Compute CR2's adjustment of each cluster's residuals, which fitting makes too small.

        `working` is the weighted least-squares regression that approximates the fit, with residuals
        e (n,) and regressors X = QR. CR2 replaces cluster g's residuals e_g by A_g e_g. With the
        singular value decomposition Q_g = U S V' of the cluster's rows of Q, and gain =
        (1 - S²)^(-1/2),

            A_g = (I - Q_g Q_g')^(-1/2) = I + U (gain - 1) U',

        so no square matrix of the cluster's size is needed. Each of `batches` holds the row numbers
        of equally large clusters, as (clusters, size). `added_residuals` (n,) becomes (A_g - I)
        e_g. For the degrees of freedom, `parts` keeps each batch's S, gain and V', and `_triangle`
        keeps R.
        """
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
        """Return R D' (k, r), so that X D' = Q (R D') for the regressors X = QR.

        The r `directions` D refer to the leading columns of X, and are 0 in the others.
        """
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
        """Return the rows' scores (r, n), whose cluster sums give r estimates' CR2 covariance.

        The estimate c'β̂ has the direction d = K⁻¹c, for the Hessian K, and `directions` (r, k)
        holds one for each. In the fit's least-squares approximation, `information.working`, the
        estimate's error is about the sum of the rows' scores (xᵢ'd) eᵢ. Fitting shrinks the
        residuals e, so CR2 replaces those of cluster g by A_g e_g, with A_g = (I - H_gg)^(-1/2) for
        the hat matrix H (Bell and McCaffrey, 2002). Each score thus gains xᵢ'd times the change in
        its residual, which `added_residuals` (n,) holds.
        """
        scores = information.row_scores(directions)
        working = information.working
        # Scores of another model come without leverages, so they get the usual G / (G - 1).
        if working is None:
            return scores * math.sqrt(self.cluster_factor)
        adjustments = self._adjustments(working)
        # With the regressors X = QR and the directions D, `on_q` is RD'. So this is DX', (r, n).
        along_directions = (working.qr[0] @ adjustments.on_q(directions)).T
        return scores + along_directions * adjustments.added_residuals

    def small_sample_factor(self, n_parameters: Any) -> Any:
        """Return (n - a + c) / (n - a), for a absorbed effects of which c cross the clusters.

        CR2's adjustment of the residuals allows for the slopes, so `n_parameters` is not used. It
        omits the absorbed effects' leverage, which matters for those that cross the clusters.
        """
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
        """Return Satterthwaite's degrees of freedom for the t or F test of each of m hypotheses.

        They allow for the noise in a CR2 covariance from few clusters. `directions` (m, r, k) holds
        CK⁻¹ for each hypothesis, where C is its r restrictions on the k parameters and K is the
        Hessian. The clusters' leverages are those of `information.working`, the weighted
        least-squares regression that approximates the fit.

        The plain cluster covariance, the parent class, gives NaN where one cluster dominates a
        hypothesis's variance. No test is valid then, so that result is kept.
        """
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
    """Return the degrees of freedom for a test of r restrictions with the CR2 covariance.

    This is the approximate Hotelling T² test, HTZ, of Pustejovsky and Tipton (2018). The
    restrictions' estimated covariance is standardized to have the identity as its mean, and is
    matched to the Wishart distribution with the same total variance. Over the clusters g and h,

        df = r (r + 1) / Σ_g Σ_h [tr(P_gh P_gh) + tr(P_gh)²].

    P_gh = 1(g = h) a_g'a_g - b_g'b_h is the covariance (r, r) of two clusters' adjusted scores
    under independent errors. Here a_g = A_g X_g D' and b_g = Q_g'a_g, for the regressors X = QR and
    CR2's adjustment A_g = (I - Q_g Q_g')^(-1/2). The `directions` D (r, k) are the restrictions
    times the inverse Hessian. The result is NaN if the mean, Σ_g P_gg, is singular.
    """
    on_q = adjustments.on_q(directions)  # R D', so that X_g D' = Q_g R D'.
    k, r = on_q.shape
    # With the singular value decomposition Q_g = U S V', A_g U is U times gain = (1 - S²)^(-1/2).
    # Each batch of equally large clusters gives (U'a_g, U'Q_g, S), as U cancels in every P_gh.
    parts = [
        ((gain * s)[..., None] * (vt @ on_q), s[..., None] * vt, s)
        for s, gain, vt in adjustments.parts
    ]
    mean = np.zeros((r, r))  # Σ_g P_gg, where P_gg = (U'a_g)' (I - S²) (U'a_g).
    for a, _, s in parts:
        mean += ((1 - s * s)[..., None] * a).reshape(-1, r).T @ a.reshape(-1, r)
    eigenvalues, vectors = np.linalg.eigh(mean)
    if not eigenvalues[0] > NEGLIGIBLE * eigenvalues[-1]:
        return math.nan
    whitened = [(a @ (vectors / np.sqrt(eigenvalues)), q) for a, q, _ in parts]
    # Both routes give the double sum. The first holds (k r)² numbers.
    if r == 1 or k * r <= _MOST_PRODUCTS:
        return r * (r + 1) / _total_variance_by_columns(whitened)
    return r * (r + 1) / _total_variance_by_rows(whitened)


def _total_variance_by_columns(parts: list[tuple[Array, Array]]) -> float:
    """Return the total variance of a CR2 covariance (r, r), for its degrees of freedom.

    Over all pairs of the G clusters it is Σ_g Σ_h f(P_gh), with f(P) = tr(P P) + tr(P)², which
    `_summed_variance` sums over a stack of matrices. The covariance of two clusters' scores is

        P_gh = 1(g = h) a_g'a_g - b_g'b_h,    b_g = Q_g'a_g.

    a_g (s, r) holds the weights of cluster g's errors in r estimates, after CR2's adjustment, and
    Q_g (s, k) holds its rows of the orthonormalized regressors. Both are rotated to s ≤ k rows.
    `parts` has a pair of stacks (a, Q) for each batch of equally large clusters.

    The sum of f(b_g'b_h) is taken over all pairs, and the terms with g = h are then corrected.
    """
    aa = np.concatenate([a.swapaxes(1, 2) @ a for a, _ in parts])
    b = np.concatenate([q.swapaxes(1, 2) @ a for a, q in parts])
    bb = b.swapaxes(1, 2) @ b
    n_clusters, k, r = b.shape
    # With few clusters, the G² pairs are fewer than the k² products of columns.
    if n_clusters <= k and r == 1:
        total = _summed_variance(np.einsum("gas,hat->ghst", b, b, optimize=True))
    else:
        # gram[i, s, j, t] = Σ_g b_g[i, s] b_g[j, t]. Its square sums tr(P)² over the pairs, and its
        # product with itself, s and t exchanged, sums tr(P P).
        gram = (b.reshape(n_clusters, -1).T @ b.reshape(n_clusters, -1)).reshape(k, r, k, r)
        total = float((gram * (gram + gram.transpose(0, 3, 2, 1))).sum())
    return total - _summed_variance(bb) + _summed_variance(aa - bb)


def _total_variance_by_rows(parts: list[tuple[Array, Array]]) -> float:
    """Return the total variance of a CR2 covariance (r, r), one cluster at a time to save memory.

    It is the denominator of Satterthwaite's degrees of freedom. Over the clusters g and h, it is

        Σ_g Σ_h [tr(P_gh P_gh) + tr(P_gh)²],
        P_gh = a_g' M_gh a_h,    M_gh = 1(g = h) I - Q_g Q_h'.

    a_g (s, r) holds the weights of cluster g's errors in r estimates, after CR2's adjustment, and
    Q_g (s, k) holds its rows of the orthonormalized regressors. Both are rotated to s ≤ k rows.
    `parts` has a pair of stacks (a, Q) for each batch of equally large clusters.

    `_summed_variance` sums the bracket over a stack of matrices. Neither trace term changes with
    the sign of P or with cycling its factors, so the small matrices -M_gh a_h a_g' stand in for the
    (r, r) ones. With very many rows, the sum is estimated from an evenly spaced sample of the g.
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
