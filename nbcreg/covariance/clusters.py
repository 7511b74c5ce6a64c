"""Cluster-robust covariances, for one-way and two-way clustering.

The methods that these classes override are documented in `estimation.dependence.Covariance`.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._support.tolerances import NEGLIGIBLE, ROUNDING, TINY
from .._support.typing import Array
from ..estimation.absorption import Absorption
from ..estimation.blocks import CHUNK_ENTRIES
from ..estimation.dependence import Covariance, DegreesOfFreedom, outer
from ..estimation.design import Design
from ..estimation.information import Information, NewtonStep
from ..estimation.known_rows import Rows
from ..estimation.options import FitOptions
from .robust import residual_df

# An estimate rests on a single cluster if that cluster holds more than this share of its variance.
# The value lies midway between the share of a lone treated cluster, 1, and that of one of two, 1/2.
ONE_CLUSTER = 0.75
# The usual rule of thumb (Cameron and Miller, 2015, put it between 20 and 50).
FEW_CLUSTERS = 30

# Below this many effective clusters, a 5% test with the plain cluster covariance rejects a true
# hypothesis 8% of the time or more (benchmarks/evidence/factors_and_clusters.py).
FEW_EFFECTIVE = 10
# With at least this many restrictions, a two-way Wald test uses Hotelling's distribution. With
# fewer it uses the same distribution as statsmodels, under which a 5% test of two restrictions
# has size 11% with 32 clusters each way (benchmarks/evidence/factors_and_clusters.py).
_MANY_RESTRICTIONS = 3
# The two-way variance is expected to lie between half and all of the sum of the one-way variances.
# In no direction may it fall below the first share of that sum. If it does so among many
# restrictions, other directions are too small from noise too, and the second share is the floor.
_LEAST_OF_BOUND = 0.05
_LEAST_OF_BOUND_AMONG_MANY = 0.35


def whitening_of(products: Array) -> Array:
    """Return W (r, rank) with W'PW = I, for the Gram matrix P = `products` (r, r) of r vectors.

    The vectors times W are orthonormal. Directions whose eigenvalue is 0 but for rounding are
    dropped.
    """
    eigenvalues, vectors = np.linalg.eigh(products)
    kept = eigenvalues > NEGLIGIBLE * eigenvalues.max()
    return vectors[:, kept] / np.sqrt(eigenvalues[kept])


def cluster_degrees(rank: int, sum_of_squared_shares: float, on_one: bool) -> DegreesOfFreedom:
    """Return a hypothesis's degrees of freedom, with its effective number of clusters.

    That number is r² / Σ_g γ_g² (Carter et al., 2017), where γ_g is cluster g's share of the
    variance, summed over the r = `rank` restrictions. It is only recorded, for warnings. The
    degrees of freedom are inf, for the normal or χ² distribution, or NaN, for no test, if `on_one`
    says that one cluster determines the estimate.
    """
    clusters = rank**2 / sum_of_squared_shares if rank else math.inf
    return DegreesOfFreedom(math.nan if on_one else math.inf, clusters)


class Cluster(Covariance):
    """The one-way cluster-robust covariance, V = n Σ_g s_g s_g', where s_g sums cluster g's scores.

    The selection of columns also needs *design effects*: the factors by which clustering multiplies
    the variance of a mean.

    Attributes
    ----------
    groups : ndarray of shape (n,)
        Each row's cluster, numbered from 0.
    n_clusters : int
        The number of clusters, G.
    """

    n_clusters: int
    stacks = False
    independent_rows = False

    def __init__(self, rows: Rows, options: FitOptions, design: Design | None = None) -> None:
        """Set up the cluster-robust covariance, from each row's cluster in `rows.groups` (n,).

        The G clusters are numbered from 0. `_cluster_sums` is the (G, n) 0/1 matrix that sums the
        rows' scores by cluster. `_cluster_size` is the mean size m in Moulton's factor
        1 + (m - 1)ρ, by which an intra-cluster correlation ρ inflates a variance.
        """
        super().__init__(rows, options, design)
        assert rows.groups is not None
        self.groups = rows.groups
        self.n_clusters = int(rows.groups.max()) + 1
        n = len(self.groups)
        self._cluster_sums = sparse.csr_matrix((np.ones(n), (self.groups, np.arange(n))))
        # With n_g rows in cluster g, m = Σ n_g² / n. That is the design effect of a constant, for
        # which ρ = 1, and computing it so also allows for unequal weights.
        self._cluster_size = float(self._design_effect(np.ones((n, 1)))[0])

    def _design_effect(self, values: Array) -> Array:
        """Return the factor by which clustering multiplies the variance of each column's mean.

        For a column v of `values` (n, q) with mean square 1, it is n_e Σ_g (Σ_{i in g} wᵢvᵢ)². The
        row weights w sum to 1, and n_e is Kish's effective sample size, so independent rows would
        give the mean the variance 1 / n_e. The result has shape (q,).
        """
        sums = self._cluster_sums @ (values * self.rows.weights[:, None])
        return self.rows.effective_nobs * (sums**2).sum(axis=0)

    @cached_property
    def _column_summaries(self) -> Array:
        """Each column's design effect, and its share of variance between clusters, as (2, p).

        The design effect is the factor by which clustering multiplies the variance of the column's
        mean, and selection raises its penalties by it. A share of 1 marks a column that is constant
        within clusters.

        Let the row weights w sum to 1, and let x be a column with weighted mean 0 and variance 1.
        With S_g = Σ_{i in g} wᵢxᵢ and W_g = Σ_{i in g} wᵢ for cluster g, the design effect is n_e
        Σ_g S_g², for Kish's effective sample size n_e. The share is Σ_g S_g² / W_g.
        """
        design = self.design
        n, p = design.matrix.shape
        weighted_sums = self._cluster_sums @ sparse.diags(self.rows.weights)
        cluster_weights = self._cluster_sums @ self.rows.weights
        # The two summaries' multipliers of S_g², as (2, G).
        factors = np.array(
            [np.full(len(cluster_weights), self.rows.effective_nobs), 1 / cluster_weights]
        )
        summaries = np.empty((2, p))
        # Centring would fill a sparse column, so Σ_g (sum - center · W_g)² is expanded instead.
        # That would cost digits if the mean exceeded the standard deviation.
        is_sparse = design.matrix.is_sparse() & (np.abs(design.center) <= design.scale)
        if is_sparse.any():
            sums = weighted_sums @ design.matrix.take(columns=is_sparse).compressed()
            center = design.center[is_sparse]
            squares = factors @ sums.multiply(sums) - 2 * center * (
                (factors * cluster_weights) @ sums
            )
            squares += np.outer(factors @ cluster_weights**2, center**2)
            summaries[:, is_sparse] = squares / design.scale[is_sparse] ** 2
        dense = np.flatnonzero(~is_sparse)
        for chunk in np.array_split(dense, 1 + n * len(dense) // CHUNK_ENTRIES):
            summaries[:, chunk] = factors @ (weighted_sums @ design.standardized(chunk)) ** 2
        return summaries

    @property
    def _column_design_effects(self) -> Array:
        return self._column_summaries[0]

    def _inflation(self, effect: Any) -> Array:
        """Return the design effect of each column's product with another variable.

        This is Moulton's factor, 1 + (a - 1)(b - 1) / (m - 1), where a = `effect` is that
        variable's design effect, b is the column's, and m is the mean cluster size. A negative
        intra-cluster correlation (a or b below 1) counts as 0. The result has the shape of
        `effect`, and then an axis for the p columns.
        """
        excess = np.multiply.outer(
            np.maximum(effect - 1, 0), np.maximum(self._column_design_effects - 1, 0)
        )
        return 1 + excess / max(self._cluster_size - 1, ROUNDING)

    def variance_of(self, scores: Array) -> Array:
        """Return n Σ_g s_g s_g' as (r, r), where s_g sums the `scores` (r, n) of cluster g."""
        sums = np.empty((len(scores), self.n_clusters))
        for i, row_scores in enumerate(scores):
            sums[i] = self._cluster_sums @ row_scores
        return self.rows.nobs * outer(sums)

    @property
    def cluster_factor(self) -> float:
        """The small-sample factor G / (G - 1), or 1 without `use_correction`."""
        return self.n_clusters / (self.n_clusters - 1) if self.options.use_correction else 1.0

    @cached_property
    def _absorbed_df(self) -> int:
        """The number of fixed effects that count toward k in the correction (n - 1) / (n - k).

        That correction enlarges the cluster-robust variance for the k fitted parameters. The
        absorbed fixed effects have `n_absorbed` degrees of freedom in all. Those of a factor whose
        levels each lie within one cluster do not count, since they leave the clusters' summed
        scores unchanged.
        """
        absorption = self.rows.absorption
        if absorption is None:
            return 0
        # The degrees of freedom of each factor that is nested in the clusters, not crossing them.
        nested = absorption.ranks_among(~self.crossing_factors(absorption))
        return max(self.rows.n_absorbed - int(nested.sum()), 0)

    def small_sample_factor(self, n_parameters: Any) -> Any:
        """Return G / (G - 1) · (n - 1) / (n - k) for G clusters, or 1 without `use_correction`.

        Here k is `n_parameters` plus the absorbed effects that are not nested in the clusters.
        """
        if not self.options.use_correction:
            return 1.0
        row_factor = (self.rows.nobs - 1) / residual_df(self, n_parameters + self._absorbed_df)
        return self.cluster_factor * row_factor

    @property
    def factor_for_means(self) -> float:
        return self.cluster_factor

    def crossing_factors(self, absorption: Absorption) -> Array:
        return absorption.cross(self.groups)

    def nested_columns(self, columns: Array) -> int:
        """Return how many of `columns` are constant within clusters.

        Those are the columns whose share of variance between clusters is 1.
        """
        return int((self._column_summaries[1, columns] > 1 - ROUNDING).sum())

    def degrees_of_freedom(
        self, information: Information, directions: Array
    ) -> list[DegreesOfFreedom]:
        """Return each hypothesis's effective number of clusters, and whether it can be tested.

        `directions` (hypotheses, r, k) holds CK⁻¹, for a hypothesis's r restrictions C on the k
        parameters and the Hessian K. `information.working` holds the fit's rows. With sampling
        weights w, row i's *loading* wᵢ CK⁻¹xᵢ multiplies its error in the r estimates. Once the
        loadings are orthonormalized, their sum of squares in cluster g is its share γ_g of the
        variance. The effective number of clusters is r² / Σ_g γ_g² (Carter et al., 2017).

        Each result records that number as `clusters`, to warn if it is small. Its `df` is inf,
        since this covariance uses the normal or χ² distribution. It is NaN, for no test, if one
        cluster holds over the share `ONE_CLUSTER` of some tested contrast's variance.
        """
        assert information.working is not None
        degrees = []
        for hypothesis in directions:
            # The shape is (parts, n, r). The parts are the index and any modelled error scale.
            loadings = information.working.error_loadings(hypothesis)
            loadings = loadings @ whitening_of(np.sum([part.T @ part for part in loadings], 0))
            shares = self._cluster_sums @ np.einsum("pnr,pnr->n", loadings, loadings)
            on_one = self._one_cluster_dominates(loadings, shares)
            degrees.append(cluster_degrees(loadings.shape[2], shares @ shares, on_one))
        return degrees

    def _one_cluster_dominates(self, loadings: Array, shares: Array) -> bool:
        """Return whether one cluster holds over `ONE_CLUSTER` of some contrast's variance.

        `loadings` (parts, n, r) are the orthonormalized multipliers of the rows' errors in r
        estimates. A cluster's largest share in any combination of those is the squared spectral
        norm of its rows. That is at most their sum of squares, given in `shares` (G,), so only
        clusters with a large entry there are examined.
        """
        return any(
            np.linalg.norm(np.vstack(list(loadings[:, self.groups == g])), 2) ** 2 > ONE_CLUSTER
            for g in np.flatnonzero(shares > ONE_CLUSTER)
        )

    def fitting_factor(self, factor: Any, columns: Array, directions: Array) -> Any:
        """Return 1 + (1 - 1/d) k′ / (G - k′), which enlarges V for the fitted `columns`.

        A column that is constant within clusters uses up one of the G degrees of freedom, so k′ is
        the sum of the columns' intra-cluster correlations, (design effect - 1) / (cluster
        size - 1). The cap of G / 2 on k′ keeps the result below 2. The loss matters only as far as
        the tested combinations of columns, `directions` (r, k), vary between clusters too, which
        their mean design effect d measures. `factor` serves only the model-based covariance.
        """
        excess = np.maximum(self._column_design_effects[columns] - 1, 0).sum()
        df_used = min(excess / max(self._cluster_size - 1, 1), self.n_clusters / 2)
        design_effects = self._design_effects_along(columns, directions)
        return 1 + (1 - 1 / max(design_effects.mean(), 1)) * df_used / (self.n_clusters - df_used)

    def _design_effects_along(self, columns: Array, directions: Array) -> Array:
        """Return the design effect of each combination of `columns` in `directions` (r, k)."""
        values = np.column_stack([self.design.standard.combine(columns, d) for d in directions])
        return self._design_effect(values) / np.maximum(self.rows.weights @ values**2, TINY)

    def _slope_squares(self, step: NewtonStep) -> tuple[float, float]:
        """Return Σ_g (Σ_{i in g} sᵢ)² and Σᵢ sᵢ², whose ratio is the design effect of s.

        Here sᵢ is the weighted derivative of row i's loss in its linear index, a generalized
        residual. In the second sum, a row with frequency weight c counts as c rows of sᵢ / c.
        """
        scores = step.row_derivatives[0]
        by_row = scores if self.rows.counts is None else scores / self.rows.counts
        return ((self._cluster_sums @ scores) ** 2).sum(), scores @ by_row

    def response_inflation(self, step: NewtonStep) -> float:
        """Return the factor by which clustering multiplies the variance of a column's score.

        That score sums the column times the rows' generalized residuals at the fit `step`. So the
        factor is Moulton's, for the residuals' design effect, and it is averaged over the columns.
        """
        by_cluster, by_row = self._slope_squares(step)
        design_effect = by_cluster / max(by_row, TINY)
        return float(self._inflation(design_effect)[self.design.usable].mean())

    def direction_inflation(self, columns: Array, weights: Array) -> Array | float:
        """Return the design effects (r, p) of each column's product with r linear combinations.

        Combination i is X[:, columns[i]] @ weights[i]. Its own design effect is approximated by the
        mean of its columns', weighted by their squared coefficients, and enters Moulton's factor.
        """
        return self._inflation(np.average(self._column_design_effects[columns], 1, weights**2))

    def folds(self, level: Array, generator: np.random.Generator) -> Array:
        """Return each row's cross-validation fold, dealing out whole clusters at random."""
        return (generator.permutation(self.n_clusters) % self.options.folds)[self.groups]

    def resample(self, generator: np.random.Generator) -> Array:
        """Return the row weights (n,) of a Bayesian bootstrap, with one Exp(1) draw a cluster."""
        return self.rows.weights * generator.exponential(size=self.n_clusters)[self.groups]


def _make_positive_definite(variance: Array, bound: Array) -> Array:
    """Return a positive definite version of the two-way `variance` (r, r), with its diagonal.

    V₁ + V₂ - V₁₂ can be indefinite or nearly singular, which would inflate a Wald statistic. Its
    generalized eigenvalues relative to `bound` = V₁ + V₂ are the shares of that sum which it keeps
    in each direction. If one is below `_LEAST_OF_BOUND`, or `bound` is singular, they are raised to
    a floor, and the matrix is rebuilt and rescaled to the original variances.
    """
    if len(variance) < 2:
        return variance
    # `whiten` turns `bound` into the identity. Going through correlations frees it of the units.
    deviations = np.sqrt(np.maximum(bound.diagonal(), TINY))
    eigenvalues, vectors = np.linalg.eigh(bound / np.outer(deviations, deviations))
    kept = eigenvalues > ROUNDING
    whiten = vectors[:, kept] / np.sqrt(eigenvalues[kept]) / deviations[:, None]
    shares, rotation = np.linalg.eigh(whiten.T @ variance @ whiten)
    if not kept.any() or (kept.all() and shares[0] >= _LEAST_OF_BOUND):
        return variance
    # Among many restrictions, one share that is too small from noise means that others are too.
    floor = _LEAST_OF_BOUND if len(variance) < _MANY_RESTRICTIONS else _LEAST_OF_BOUND_AMONG_MANY
    root = bound @ whiten @ rotation * np.sqrt(np.maximum(shares, floor))
    root *= np.sqrt(variance.diagonal() / np.maximum((root * root).sum(axis=1), TINY))[:, None]
    return root @ root.T


class TwoWay(Cluster):
    """The two-way cluster-robust covariance (Cameron, Gelbach and Miller, 2011).

    The inherited attributes and the cross-validation folds follow the factor with fewer clusters.
    """

    resampling_fault = "They are conservative for two-way clusters, by a factor of up to 1.7."

    def __init__(self, rows: Rows, options: FitOptions, design: Design | None = None) -> None:
        """Set up the two-way cluster-robust variance V₁ + V₂ - V₁₂, from three one-way estimators.

        `rows.groups` (n, 2) has each row's cluster under two factors, such as firm and year,
        numbered from 0. V₁ clusters by the `coarse` factor, which has fewer clusters, and V₂ by the
        `fine` one. Rows that share both clusters are counted twice, so V₁₂ clusters by the pairs
        that occur, which `both` numbers.
        """
        assert rows.groups is not None
        coarse, fine = sorted(rows.groups.T, key=np.max)
        both = np.unique(coarse * (fine.max() + 1) + fine, return_inverse=True)[1]
        self._one_way = [
            Cluster(replace(rows, groups=g), options, design) for g in (coarse, fine, both)
        ]
        # Inherited attributes, such as `n_clusters`, follow the coarse factor. `rows` keeps both.
        super().__init__(self._one_way[0].rows, options, design)
        self.rows = rows

    def variance_of(self, scores: Array) -> Array:
        """Return V₁ + V₂ - V₁₂ for the `scores` (r, n), as a positive definite (r, r) matrix.

        V₁ and V₂ cluster by each of the two factors, and V₁₂ by their intersection, which both have
        counted (Cameron, Gelbach and Miller, 2011). Each has its own factor G / (G - 1).
        """
        first, second, both = (
            way.variance_of(scores) * way.cluster_factor for way in self._one_way
        )
        variance = first + second - both
        # A variance that comes out as 0 or less is replaced by its upper bound, V₁ + V₂.
        failed = np.flatnonzero(variance.diagonal() <= 0)
        variance[failed, failed] = (first + second)[failed, failed]
        return _make_positive_definite(variance, first + second)

    def joint_df(self, restrictions: int) -> float:
        """Return the degrees of freedom of V for Hotelling's test, or inf for few restrictions.

        Each one-way covariance is approximately Wishart, and their sampling variances add up. That
        gives ν = 1 / (1 / (G₁ - 1) + 1 / (G₂ - 1)). For r restrictions ν is at least r + 1, so that
        the F distribution keeps ν - r + 1 ≥ 2 denominator degrees of freedom.
        """
        if restrictions < _MANY_RESTRICTIONS:
            return math.inf
        return max(1 / sum(1 / (way.n_clusters - 1) for way in self._one_way[:2]), restrictions + 1)

    @property
    def cluster_factor(self) -> float:
        """1, since `variance_of` gives each of its three terms its own G / (G - 1)."""
        return 1.0

    def crossing_factors(self, absorption: Absorption) -> Array:
        """Flag the absorbed factors that are nested in neither of the two clusterings."""
        first, second = (way.crossing_factors(absorption) for way in self._one_way[:2])
        return first & second

    def degrees_of_freedom(
        self, information: Information, directions: Array
    ) -> list[DegreesOfFreedom]:
        """Return each hypothesis's degrees of freedom under the less favourable of two clusterings.

        A two-way variance is no more reliable than either of its one-way parts. Each part gives the
        effective number of `clusters` behind the estimate, and a `df` that is NaN if one cluster
        determines it, so that there is no test. A result with NaN is taken first, and otherwise the
        one with fewer effective clusters.

        `information` describes the fit. `directions` (hypotheses, r, k) holds CK⁻¹, for a
        hypothesis's r restrictions C on the k parameters and the Hessian K.
        """
        first, second = (
            way.degrees_of_freedom(information, directions) for way in self._one_way[:2]
        )
        return [
            min(pair, key=lambda degrees: (not math.isnan(degrees.df), degrees.clusters))
            for pair in zip(first, second, strict=True)
        ]

    def response_inflation(self, step: NewtonStep) -> float:
        """Return d₁ + d₂ - 1, the design effect of two-way clustering on a column's score.

        This is V₁ + V₂ - V₁₂ in units of the variance under independence, with the intersection's
        design effect taken as 1.
        """
        return sum(way.response_inflation(step) for way in self._one_way[:2]) - 1

    def direction_inflation(self, columns: Array, weights: Array) -> Array | float:
        """Return d₁ + d₂ - 1, for the two factors' design effects (r, p) on products of columns.

        This is V₁ + V₂ - V₁₂ in units of the variance under independence, with the intersection's
        design effect taken as 1.
        """
        return sum(way.direction_inflation(columns, weights) for way in self._one_way[:2]) - 1

    def resample(self, generator: np.random.Generator) -> Array:
        """Return bootstrap weights (n,): each row's weight times a draw for both its clusters."""
        first, second = (way.resample(generator) for way in self._one_way[:2])
        # Both include the row's own weight, which must count once.
        return first * second / self.rows.weights
