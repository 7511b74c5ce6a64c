"""The design-based covariance of a survey that samples clusters within strata."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from .._support.tolerances import NEGLIGIBLE
from .._support.typing import Array
from ..estimation.dependence import DegreesOfFreedom, outer
from ..estimation.design import Design
from ..estimation.information import Information
from ..estimation.known_rows import Rows
from ..estimation.options import FitOptions
from .clusters import Cluster


class Stratified(Cluster):
    """The linearization variance for clusters drawn with replacement in each stratum.

    The reference is t with `design_df` degrees of freedom, and Korn and Graubard's (1990) F for
    joint tests.
    """

    def __init__(self, rows: Rows, options: FitOptions, design: Design | None = None) -> None:
        """Set up a survey's variance, which centres the clusters' summed scores within strata.

        `rows.strata` (G,) gives the stratum of each cluster, not of each row, numbered from 0.
        `_sizes` (H,) counts the clusters in each of the H strata. `_stratum_means` is the (H, G)
        matrix that averages the clusters of each stratum.
        """
        super().__init__(rows, options, design)
        assert rows.strata is not None
        self._strata = rows.strata
        self._sizes = np.bincount(self._strata)
        n = len(self._strata)
        self._stratum_means = sparse.csr_matrix(
            (1 / self._sizes[self._strata], (self._strata, np.arange(n)))
        )

    @property
    def design_df(self) -> int:
        """The number of clusters less that of strata, among those with rows, and at least 1."""
        # `_strata` has each cluster's stratum, and the clusters without rows come last.
        return max(self.n_clusters - len(np.unique(self._strata[: self.n_clusters])), 1)

    def variance_of(self, scores: Array) -> Array:
        """Return Binder's (1983) linearization variance (r, r) of the `scores` (r, n), times n.

        If stratum h has n_h clusters, whose summed scores s_g have the mean s̄_h, then

            V = n Σ_h n_h / (n_h - 1) Σ_g (s_g - s̄_h)(s_g - s̄_h)'.

        The factor n_h / (n_h - 1) needs `use_correction`. A cluster of the survey that has no row
        in the fit comes last and counts with s_g = 0, as in the analysis of a subpopulation.
        """
        sums = np.zeros((len(self._strata), len(scores)))
        for i, row_scores in enumerate(scores):
            sums[: self.n_clusters, i] = self._cluster_sums @ row_scores
        sums -= (self._stratum_means @ sums)[self._strata]
        if self.options.use_correction:
            sums *= np.sqrt(self._sizes / (self._sizes - 1))[self._strata, None]
        return self.rows.nobs * outer(sums.T)

    @property
    def cluster_factor(self) -> float:
        """1, since `variance_of` gives each stratum its own n_h / (n_h - 1)."""
        return 1.0

    def small_sample_factor(self, n_parameters: Any) -> Any:
        return 1.0

    def degrees_of_freedom(
        self, information: Information, directions: Array
    ) -> list[DegreesOfFreedom]:
        """Return the degrees of freedom of each hypothesis's t or F test in a stratified survey.

        They are `design_df`, the number of clusters less that of strata, whatever the hypothesis.
        The unstratified cluster covariance still examines each one, and its effective number of
        clusters is kept. So is its `df` of NaN, for no test, if one cluster determines the
        estimate.

        `information` describes the fit. `directions` (hypotheses, r, k) holds CK⁻¹, for a
        hypothesis's r restrictions C on the k parameters and the Hessian K.
        """
        df = self.design_df
        return [
            plain if math.isnan(plain.df) else plain._replace(df=df)
            for plain in super().degrees_of_freedom(information, directions)
        ]

    def resample(self, generator: np.random.Generator) -> Array:
        """Return the row weights (n,) of one draw of Rao and Wu's (1988) rescaled bootstrap.

        From each stratum's n_h clusters, n_h - 1 are drawn with replacement. A cluster that is
        drawn m times has its rows' weights multiplied by m n_h / (n_h - 1), which has mean 1. One
        that is not drawn keeps a negligible weight, so that no level or response value is lost.
        """
        # `_strata` has each cluster's stratum, and `groups` each row's cluster.
        factors = np.empty(len(self._strata))
        for stratum, size in enumerate(self._sizes.tolist()):
            draws = generator.multinomial(size - 1, np.full(size, 1 / size))
            factors[self._strata == stratum] = draws * size / (size - 1)
        return self.rows.weights * np.maximum(factors, NEGLIGIBLE)[self.groups]
