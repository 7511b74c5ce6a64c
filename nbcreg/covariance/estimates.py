"""The seam for estimates: from values and the rows' influence to errors, intervals and tests."""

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

# A simultaneous level or an adjusted p-value of 0.05 then has a Monte Carlo error of 0.002.
DRAWS = 10_000
# Once columns leave less than this share of the degrees of freedom, it shows in a standard error.
_CROWDED_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class Estimates:
    """Values with their covariance, NaN where there is none, and each one's degrees of freedom."""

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
        """Each value's error is the sum of its row of `scores`, from `Covariance.scores`."""
        variance = covariance.variance_of(scores) if len(scores) else np.empty((0, 0))
        return cls(values, factor * variance / covariance.design.nobs, degrees)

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
        """inf for the normal law, and NaN for no law."""
        return np.array([own.df for own in self.degrees], float)

    @property
    def statistics(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.values / self.standard_errors

    @property
    def pvalues(self) -> Array:
        return two_sided(self.statistics, self.df)

    def intervals(self, alpha: float) -> Array:
        return self.values[:, None] + np.outer(
            self.standard_errors * critical(alpha, self.df), [-1, 1]
        )

    def simultaneous_level(self, alpha: float, seed: int = 0) -> float:
        """Return the level at which all intervals cover at once with probability 1 - `alpha`."""
        known = np.flatnonzero((self.standard_errors > 0) & ~np.isnan(self.df))
        if len(known) < 2:
            return alpha
        draws = absolute_draws(self.covariance[np.ix_(known, known)], seed)
        return level_of_largest([own.max(axis=1) for own in draws], alpha, len(known))

    def without_standard_errors(self, unknown: Array) -> "Estimates":
        covariance = self.covariance.copy()
        covariance[unknown] = covariance[:, unknown] = np.nan
        return replace(self, covariance=covariance)

    def times(self, factors: Array | float) -> "Estimates":
        factors = factors * np.ones(len(self.values))
        covariance = self.covariance * np.outer(factors, factors)
        return replace(self, values=self.values * factors, covariance=covariance)

    def take(self, at: Array) -> "Estimates":
        degrees = [self.degrees[i] for i in at.tolist()]
        return Estimates(self.values[at], self.covariance[np.ix_(at, at)], degrees)

    def wald_test(
        self, contrasts: Array, n_clusters: int | None
    ) -> tuple[float, int, float, float]:
        """Return the statistic that `contrasts` are 0, its rank, the variance's df, and p.

        A covariance from clusters is taken as Wishart, so several restrictions get Hotelling's law.
        """
        if np.isnan(self.covariance).any() or np.isnan(self.values).any():
            return math.nan, len(contrasts), math.nan, math.nan
        gaps, covariance = contrasts @ self.values, contrasts @ self.covariance @ contrasts.T
        sizes = np.sqrt(
            np.maximum(covariance.diagonal(), ROUNDING * self.standard_errors.max() ** 2)
        )
        if not sizes.all():
            return math.nan, len(contrasts), math.nan, math.nan
        values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
        kept = values > 10 * ROUNDING
        df = float(np.min([*self.df, (n_clusters or math.inf) - 1]))
        if not kept.any() or not df >= len(contrasts):
            return math.nan, len(contrasts), df, math.nan
        statistic = float((((gaps / sizes) @ vectors[:, kept]) ** 2 / values[kept]).sum())
        rank = int(kept.sum())
        return statistic, rank, df, pvalue(statistic, np.ones(rank), DegreesOfFreedom(df))


def absolute_draws(covariance: Array, seed: int) -> Iterator[Array]:
    """Yield, in parts, the absolute values of standardized normal draws with this covariance."""
    errors, generator = np.sqrt(covariance.diagonal()), np.random.default_rng(seed)
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > ROUNDING]
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    for _ in range(10):
        yield np.abs(generator.standard_normal((DRAWS // 10, root.shape[1])) @ root.T)


def level_of_largest(largest: Iterable[Array], alpha: float, count: int) -> float:
    """It is kept between Bonferroni's level and `alpha`, which always bound it."""
    level = 2 * special.ndtr(-np.quantile(list(largest), 1 - alpha))
    return float(np.clip(level, alpha / count, alpha))


class Linearized:
    """Estimates that are smooth functions of a fit: its parameters, and its marginal effects."""

    def __init__(self, problem: Problem, fit: Fit) -> None:
        self.problem, self.fit = problem, fit

    @cached_property
    def information(self) -> Information:
        return self.problem.information(self.fit)

    @cached_property
    def undetermined(self) -> Undetermined:
        return Undetermined.at(self.problem, self.fit, self.information)

    @cached_property
    def parameters(self) -> Estimates:
        """In the solver's units."""
        found = self.of_parameters(self.fit.parameters, np.eye(len(self.fit.parameters)))
        return found.without_standard_errors(self.undetermined.flags)

    def degrees(self, gradients: Array) -> list[DegreesOfFreedom]:
        directions = (gradients @ self.information.inverse)[:, None]
        return degrees_of_freedom(self.problem, self.information, directions, len(self.fit.columns))

    def _factor(self, problem: Problem) -> float:
        columns = self.fit.columns
        return variance_factor(problem, len(columns), False, columns, self.information.inverse)

    def of_parameters(self, values: Array, gradients: Array) -> Estimates:
        """For values that depend on the data through the parameters alone."""
        problem, information = self.problem, self.information
        dispersion = problem.dispersion(len(self.fit.columns), self.fit.loss)
        directions = gradients @ information.inverse
        variance = problem.covariance.variance(information, directions, dispersion)
        degrees = self.degrees(gradients)
        variance = self._repaired(problem, variance, gradients, degrees)
        variance = (variance + variance.T) * (self._factor(problem) / (2 * problem.nobs))
        return Estimates(values, variance, degrees)

    def _repaired(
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
        factor = self._factor(replace(self.problem, covariance=covariance))
        if covariance.model_based:
            # Its own factor allows for no leverage, which shrinks the scores if columns are many.
            share = self.problem.residual_share(len(self.fit.columns))
            factor /= share if share < _CROWDED_SHARE and not self.problem.design.n_absorbed else 1
        robust = self.problem
        degrees = self.degrees(gradients)
        if robust.covariance.model_based:  # This variance is robust, so few rows need that guard.
            robust = replace(robust, covariance=HC0(robust.design, robust.options))
            guarded = degrees_of_freedom(
                robust, self.information, directions[:, None], len(self.fit.columns)
            )
            degrees = [
                reference if needs_repair(robust, reference) else usual
                for reference, usual in zip(guarded, degrees, strict=True)
            ]
        variance = covariance.variance_of(rows) if len(rows) else np.empty((0, 0))
        variance[np.diag_indices(len(rows))] = np.maximum(variance.diagonal(), floors)
        variance = self._repaired(robust, variance, gradients, degrees)
        return Estimates(values, factor * variance / self.problem.nobs, degrees)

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
    """Return the ratios r for which a - r b is within z errors of 0, or else all of them."""
    (a, b), (aa, ab), bb = values, z * z * covariance[0], z * z * covariance[1, 1]
    leading, middle = b * b - bb, a * b - ab
    if not leading > 0 or math.isnan(middle):
        return -math.inf, math.inf
    root = math.sqrt(max(middle * middle - leading * (a * a - aa), 0))
    return float((middle - root) / leading), float((middle + root) / leading)
