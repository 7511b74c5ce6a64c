"""Estimates with their covariance, and the standard errors, intervals and tests that follow.

`Estimates` holds the numbers. `Linearized` computes them for functions of a fit, by the delta
method.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from .._support.tolerances import ROUNDING
from .._support.typing import Array
from ..estimation.dependence import Covariance, DegreesOfFreedom
from ..estimation.fit import Fit
from ..estimation.information import Information
from ..estimation.problem import Problem
from .clusters import FEW_CLUSTERS
from .few_rows import needs_repair, repaired_variance
from .null_distributions import critical, degrees_of_freedom, pvalue, two_sided
from .robust import HC0
from .sandwich import Undetermined, variance_factor

# With this many draws, a simultaneous level or an adjusted p-value of 0.05 has a Monte Carlo error
# of 0.002.
DRAWS = 10_000
# Standard errors are corrected for leverage if the residual degrees of freedom are below this share
# of the rows.
_CROWDED_SHARE = 0.9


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

    @classmethod
    def of_scores(
        cls,
        values: Array,
        scores: Array,
        covariance: Covariance,
        degrees: list[DegreesOfFreedom],
        factor: float = 1.0,
    ) -> "Estimates":
        """Return estimates whose sampling errors are the row sums of `scores`, of shape (m, n).

        The scores are as `Covariance.scores` returns them. `factor` multiplies the covariance.
        """
        variance = covariance.variance_of(scores) if len(scores) else np.empty((0, 0))
        return cls(values, factor * variance / covariance.rows.nobs, degrees)

    def to_document(self) -> dict[str, Any]:
        """Return plain data, whose keys are part of the file format."""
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
        """Return the pointwise level at which the intervals have joint coverage 1 - `alpha`."""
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

        Return the statistic, its rank, the degrees of freedom of the covariance Σ, and the p-value.
        A clustered covariance is taken to be Wishart, so several restrictions are referred to
        Hotelling's distribution. The statistic and p-value are NaN if there is no valid test.
        """
        if np.isnan(self.covariance).any() or np.isnan(self.values).any():
            return math.nan, len(contrasts), math.nan, math.nan
        differences = contrasts @ self.values
        covariance = contrasts @ self.covariance @ contrasts.T
        deviations = np.sqrt(
            np.maximum(covariance.diagonal(), ROUNDING * self.standard_errors.max() ** 2)
        )
        if not deviations.all():
            return math.nan, len(contrasts), math.nan, math.nan
        eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(deviations, deviations))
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

    They come in ten batches, each with a row for a draw and a column for an estimate.
    """
    standard_errors = np.sqrt(covariance.diagonal())
    generator = np.random.default_rng(seed)
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(standard_errors, standard_errors))
    root = (vectors * np.sqrt(np.maximum(eigenvalues, 0)))[:, eigenvalues > ROUNDING]
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    for _ in range(10):
        yield np.abs(generator.standard_normal((DRAWS // 10, root.shape[1])) @ root.T)


def level_of_largest(largest: Iterable[Array], alpha: float, count: int) -> float:
    """Return the pointwise level that gives `count` intervals joint coverage 1 - `alpha`.

    `largest` holds batches of draws of max |Z|. The result is kept between Bonferroni's level and
    `alpha`, which always bound it.
    """
    level = 2 * special.ndtr(-np.quantile(list(largest), 1 - alpha))
    return float(np.clip(level, alpha / count, alpha))


class Linearized:
    """The delta method at a fit, for its parameters and for smooth functions of them.

    A function with gradient c has the variance c'K⁻¹VK⁻¹c / n, where K is the Hessian of the loss
    and V is the variance of one row's score. The vector K⁻¹c is called its *direction*.
    """

    def __init__(self, problem: Problem, fit: Fit) -> None:
        self.problem = problem
        self.fit = fit

    @cached_property
    def information(self) -> Information:
        """The derivatives of the loss at the fit."""
        return self.problem.information(self.fit)

    @cached_property
    def undetermined(self) -> Undetermined:
        """The parameters that have no standard error, because they are unbounded or aliased."""
        return Undetermined.at(self.problem, self.fit, self.information)

    @cached_property
    def parameters(self) -> Estimates:
        """The estimates of the parameters themselves, for the standardized columns."""
        estimates = self.of_parameters(self.fit.parameters, np.eye(len(self.fit.parameters)))
        return estimates.without_standard_errors(self.undetermined.flags)

    def degrees(self, gradients: Array) -> list[DegreesOfFreedom]:
        """Return the degrees of freedom of each function, given the `gradients` (m, k)."""
        directions = (gradients @ self.information.inverse)[:, None]
        return degrees_of_freedom(self.problem, self.information, directions, len(self.fit.columns))

    def _variance_factor(self, problem: Problem) -> float:
        """Return the small-sample factor that multiplies V under this problem's covariance."""
        columns = self.fit.columns
        return variance_factor(problem, len(columns), False, columns, self.information.inverse)

    def of_parameters(self, values: Array, gradients: Array) -> Estimates:
        """Return the estimates of functions of the parameters alone, given their `gradients` (m,
        k).
        """
        problem = self.problem
        information = self.information
        dispersion = problem.dispersion(len(self.fit.columns), self.fit.loss)
        directions = gradients @ information.inverse
        variance = problem.covariance.variance(information, directions, dispersion)
        degrees = self.degrees(gradients)
        variance = self._repair_few_rows(problem, variance, gradients, degrees)
        variance = (variance + variance.T) * (self._variance_factor(problem) / (2 * problem.nobs))
        return Estimates(values, variance, degrees)

    def _repair_few_rows(
        self, problem: Problem, variance: Array, gradients: Array, degrees: list[DegreesOfFreedom]
    ) -> Array:
        """Enlarge, in place, the robust variances of the estimates that rest on few rows."""
        for i, reference in enumerate(degrees):
            if needs_repair(problem, reference):
                direction = gradients[i : i + 1] @ self.information.inverse
                bread = direction @ gradients[i : i + 1].T
                variance[i, i] = repaired_variance(
                    problem, self.information.working, direction, variance[i, i, None, None], bread
                ).item()
        return variance

    def of_rows(
        self, values: Array, gradients: Array, rows: Array, covariance: Covariance
    ) -> Estimates:
        """Return estimates that depend on the parameters, and also on each row directly.

        No model says how the direct influence varies with the scores, so the variance is always
        estimated from the rows.

        Parameters
        ----------
        values : ndarray of shape (m,)
        gradients : ndarray of shape (m, k)
            The derivatives of the values in the parameters.
        rows : ndarray of shape (m, n)
            Each row's direct influence. The array is overwritten.
        covariance : Covariance
            The fit's own, or one that clusters a panel's rows by unit although the fit does not.
        """
        directions = gradients @ self.information.inverse
        floors = self._floors_for_few_units(directions, rows, covariance)
        rows -= covariance.scores(self.information, directions)
        factor = self._variance_factor(replace(self.problem, covariance=covariance))
        if covariance.model_based:
            # Its own factor allows for no leverage, which shrinks the scores if columns are many.
            share = self.problem.residual_share(len(self.fit.columns))
            if share < _CROWDED_SHARE and not self.problem.design.n_absorbed:
                factor /= share
        robust, degrees = self._as_robust(gradients, directions)
        variance = covariance.variance_of(rows) if len(rows) else np.empty((0, 0))
        variance[np.diag_indices(len(rows))] = np.maximum(variance.diagonal(), floors)
        variance = self._repair_few_rows(robust, variance, gradients, degrees)
        return Estimates(values, factor * variance / self.problem.nobs, degrees)

    def _as_robust(
        self, gradients: Array, directions: Array
    ) -> tuple[Problem, list[DegreesOfFreedom]]:
        """Return the problem and the degrees of freedom for a variance estimated from the rows.

        Such a variance is robust even if the fit's covariance is model-based. So an estimate that
        rests on few rows takes the degrees of freedom that it would have under HC0.
        """
        problem = self.problem
        degrees = self.degrees(gradients)
        if not problem.covariance.model_based:
            return problem, degrees
        robust = replace(problem, covariance=HC0(problem.rows, problem.options))
        under_hc0 = degrees_of_freedom(
            robust, self.information, directions[:, None], len(self.fit.columns)
        )
        return robust, [
            reference if needs_repair(robust, reference) else usual
            for reference, usual in zip(under_hc0, degrees, strict=True)
        ]

    def _floors_for_few_units(self, directions: Array, rows: Array, by_units: Covariance) -> Array:
        """Return the least variance of each estimate, which is 0 unless it rests on few units.

        A variable that changes in a few units has scores that sum to almost 0 within each, so
        clustering by unit loses their variance. The floor takes the scores as the fit's covariance
        does, and clusters only the rows' direct influence.
        """
        floors = np.zeros(len(rows))
        by_rows = self.problem.covariance
        if by_units is by_rows:
            return floors
        references = by_units.degrees_of_freedom(self.information, directions[:, None])
        for i, reference in enumerate(references):
            if reference.clusters < FEW_CLUSTERS:
                direct = rows[i : i + 1]
                total = direct - by_rows.scores(self.information, directions[i : i + 1])
                between_units = by_units.variance_of(direct) - by_rows.variance_of(direct)
                floors[i] = by_rows.variance_of(total).item() + max(between_units.item(), 0)
        return floors


def fieller_interval(values: Array, covariance: Array, z: float) -> tuple[float, float]:
    """Return Fieller's confidence interval for the ratio a / b of the two `values`.

    It holds the r for which |a - r b| is at most `z` standard errors of a - r b, and its ends solve
    a quadratic in r. If that set is not a bounded interval, the whole line is returned.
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
