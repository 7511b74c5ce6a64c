"""Estimates with their covariance, and the standard errors, intervals and tests that follow."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from .._support.tolerances import ROUNDING
from .._support.typing import Array
from ..estimation.dependence import DegreesOfFreedom
from .null_distributions import critical, pvalue, two_sided

# With this many draws, a simultaneous level or an adjusted p-value of 0.05 has a Monte Carlo error
# of 0.002.
DRAWS = 10_000


@dataclass(frozen=True, eq=False)
class Estimates:
    """Several estimates and their joint sampling distribution.

    Attributes
    ----------
    values : ndarray of shape (m,)
        The point estimates.
    covariance : ndarray of shape (m, m)
        Their covariance. An estimate without a standard error has NaN in its row and column.
    degrees : list of DegreesOfFreedom
        The reference distribution of each estimate's t statistic.
    """

    values: Array
    covariance: Array
    degrees: list[DegreesOfFreedom]

    def to_document(self) -> dict[str, Any]:
        """Return the m estimates as a dict for saving, whose keys are part of the file format.

        It holds the `values` (m,) and their `covariance` (m, m). Each estimate also has a record of
        its `degrees` of freedom, and these are stored as one list of m entries for each field.
        """
        degrees = {
            field: [getattr(reference, field) for reference in self.degrees]
            for field in DegreesOfFreedom._fields
        }
        return {"values": self.values, "covariance": self.covariance, **degrees}

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Estimates":
        """Undo `to_document`. Release 0.3.0 did not count the rows behind an estimate."""
        rows = document.get("rows", [math.inf] * len(document["df"]))
        fields = document["df"], document["clusters"], document["hotelling"], rows
        return cls(document["values"], document["covariance"], list(map(DegreesOfFreedom, *fields)))

    @property
    def standard_errors(self) -> Array:
        return np.sqrt(np.abs(self.covariance.diagonal()))

    @property
    def df(self) -> Array:
        """Each t statistic's degrees of freedom: inf for the normal, NaN if there is no test."""
        return np.array([reference.df for reference in self.degrees], float)

    @property
    def statistics(self) -> Array:
        """The t statistics for the hypotheses that each value is 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.values / self.standard_errors

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values of `statistics`."""
        return two_sided(self.statistics, self.df)

    def intervals(self, alpha: float) -> Array:
        """Return pointwise confidence intervals with coverage 1 - `alpha`, as an array (m, 2)."""
        return self.values[:, None] + np.outer(
            self.standard_errors * critical(alpha, self.df), [-1, 1]
        )

    def simultaneous_level(self, alpha: float, seed: int = 0) -> float:
        """Return the pointwise level at which the intervals have joint coverage 1 - `alpha`.

        This is the sup-t band: the level is 2Φ(-c), where c is the simulated 1 - `alpha` quantile
        of max |Zⱼ|, for standard normal Z with the estimates' correlations. Estimates without an
        interval are left out.
        """
        known = np.flatnonzero((self.standard_errors > 0) & ~np.isnan(self.df))
        if len(known) < 2:
            return alpha
        draws = absolute_draws(self.covariance[np.ix_(known, known)], seed)
        return level_of_largest([batch.max(axis=1) for batch in draws], alpha, len(known))

    def without_standard_errors(self, unknown: Array) -> "Estimates":
        """Return a copy in which the estimates flagged by `unknown` have a NaN covariance."""
        covariance = self.covariance.copy()
        covariance[unknown] = covariance[:, unknown] = np.nan
        return replace(self, covariance=covariance)

    def times(self, factors: Array | float) -> "Estimates":
        """Return the estimates multiplied by known factors, as in a change of units."""
        factors = factors * np.ones(len(self.values))
        covariance = self.covariance * np.outer(factors, factors)
        return replace(self, values=self.values * factors, covariance=covariance)

    def take(self, at: Array) -> "Estimates":
        """Return the estimates at these positions."""
        degrees = [self.degrees[i] for i in at.tolist()]
        return Estimates(self.values[at], self.covariance[np.ix_(at, at)], degrees)

    def wald_test(
        self, contrasts: Array, n_clusters: int | None
    ) -> tuple[float, int, float, float]:
        """Test Cθ = 0 for the `contrasts` C (r, m), by the statistic (Cθ)'(C Σ C')⁻(Cθ).

        Return the statistic, its rank, the degrees of freedom ν of the covariance Σ, and the
        p-value. Here ν is the fewest of any estimate, and at most G - 1 for G clusters. If it is
        finite, Σ is taken to be Wishart, and the reference is Hotelling's T² in place of χ². The
        statistic and p-value are NaN if an estimate or variance is missing, if no contrast has any
        variance, or if ν < r.
        """
        if np.isnan(self.covariance).any() or np.isnan(self.values).any():
            return math.nan, len(contrasts), math.nan, math.nan
        differences = contrasts @ self.values
        covariance = contrasts @ self.covariance @ contrasts.T
        # The rank is judged on correlations, which have no units. The floor keeps a variance that
        # is only rounding from being scaled up to 1.
        deviations = np.sqrt(
            np.maximum(covariance.diagonal(), ROUNDING * self.standard_errors.max() ** 2)
        )
        if not deviations.all():
            return math.nan, len(contrasts), math.nan, math.nan
        eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(deviations, deviations))
        # Redundant contrasts leave eigenvalues that are 0 but for rounding, and do not count.
        kept = eigenvalues > 10 * ROUNDING
        df = float(np.min([*self.df, (n_clusters or math.inf) - 1]))
        if not kept.any() or not df >= len(contrasts):
            return math.nan, len(contrasts), df, math.nan
        statistic = float(
            (((differences / deviations) @ vectors[:, kept]) ** 2 / eigenvalues[kept]).sum()
        )
        rank = int(kept.sum())
        return statistic, rank, df, pvalue(statistic, np.ones(rank), DegreesOfFreedom(df))


def absolute_draws(covariance: Array, seed: int) -> Iterator[Array]:
    """Yield `DRAWS` draws of |Z|, for standard normal Z with the correlations of `covariance`.

    Simultaneous intervals and familywise p-values of m estimates come from the distribution of
    max |Zⱼ|, which these draws simulate. `covariance` is (m, m), with a positive diagonal, and may
    be singular. The draws come in ten batches of shape (`DRAWS` / 10, m), to bound the memory.
    """
    standard_errors = np.sqrt(covariance.diagonal())
    generator = np.random.default_rng(seed)
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(standard_errors, standard_errors))
    root = (vectors * np.sqrt(np.maximum(eigenvalues, 0)))[:, eigenvalues > ROUNDING]
    # Dropping the null directions took a little from each variance, which this restores to 1.
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    for _ in range(10):
        yield np.abs(generator.standard_normal((DRAWS // 10, root.shape[1])) @ root.T)


def level_of_largest(largest: Iterable[Array], alpha: float, count: int) -> float:
    """Return the pointwise level that gives `count` intervals joint coverage 1 - `alpha`.

    `largest` holds batches of draws of max |Zⱼ|, for correlated standard normal Z. The level is
    2Φ(-c), where c is their 1 - `alpha` quantile. The exact level lies between Bonferroni's and
    `alpha`, so the simulated one is kept there.
    """
    level = 2 * special.ndtr(-np.quantile(list(largest), 1 - alpha))
    return float(np.clip(level, alpha / count, alpha))


def fieller_interval(values: Array, covariance: Array, z: float) -> tuple[float, float]:
    """Return Fieller's (1954) confidence interval for the ratio a / b of the two `values`.

    It holds the r for which |a - r b| is at most `z` standard errors of a - r b. With the (2, 2)
    `covariance` Σ, its ends solve

        (b² - z² Σ_bb) r² - 2 (a b - z² Σ_ab) r + (a² - z² Σ_aa) = 0.

    If b is within `z` standard errors of 0, the set is unbounded, and the whole line is returned.
    """
    a, b = values
    aa, ab = z * z * covariance[0]
    bb = z * z * covariance[1, 1]
    leading = b * b - bb
    middle = a * b - ab
    if not leading > 0 or math.isnan(middle):
        return -math.inf, math.inf
    root = math.sqrt(max(middle * middle - leading * (a * a - aa), 0))
    return float((middle - root) / leading), float((middle + root) / leading)
