"""One hypothesis's pair of fits: its statistics, and what makes them missing or doubtful."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._kernels.cholesky import unexplained_shares
from .._support.tolerances import HALF_THE_DIGITS, NEGLIGIBLE, ROUNDING
from .._support.typing import Array
from ..covariance.clusters import FEW_EFFECTIVE
from ..covariance.few_rows import needs_repair, repaired_variance
from ..covariance.null_laws import critical_value, degrees_of_freedom, pvalue
from ..covariance.sandwich import Sandwich, Undetermined, make_sandwich, variance_factor
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.design import ALIASED
from ..estimation.fit import Fit, guarded_inverse
from ..estimation.information import Information
from ..estimation.problem import is_crowded
from ..selection.pairs import AliasedError, FitPair
from ..selection.procedures import procedure_of
from .statistics import Evidence, relative_eigen

# Of a tested direction's variance, left by the controls: a variance inflation factor of 50.
ALL_BUT_EXPLAINED = 0.02
# A test at 5% that is expected to reject more often than this is warned of.
_WORST_SIZE = 0.1


class Comparison:
    """Everything that follows from a pair of fits, each part computed when first needed.

    If the free fit leaves a tested slope unbounded, the Wald statistics do not exist and the
    others take their weights from the constrained fit. A statistic that does not exist is NaN.
    """

    def __init__(self, pair: FitPair) -> None:
        problem, free = pair.problem, pair.free
        self.problem, self.pair, self.df = problem, pair, len(pair.constraint.matrix)
        self._tested = pair.constraint.positions(len(free.columns))
        self._dispersion = problem.dispersion(len(free.columns), free.loss)
        information = problem.information(free)
        flags = Undetermined.at(problem, free, information)
        if flags.aliased[self._tested].any():
            aliased = free.columns[flags.aliased[: len(free.columns)]]
            raise AliasedError(aliased[:1], aliased[1:])
        self._unbounded = flags.unbounded[self._tested]
        self.unbounded = bool(self._unbounded.any())
        directions = (pair.constraint.matrix @ information.inverse[self._tested])[None]
        self.degrees = degrees_of_freedom(problem, information, directions, len(free.columns))[0]
        self._free = self._sandwich(free, information)

    def row_degrees_of_freedom(self, rows: Array) -> list[DegreesOfFreedom]:
        """Return the reference of each of `rows` alone."""
        if self.df == 1 or (math.isinf(self.degrees.df) and math.isinf(self.degrees.clusters)):
            return [self.degrees] * len(rows)
        information = self.problem.information(self.pair.free)
        directions = (rows @ information.inverse[self._tested])[:, None]
        return degrees_of_freedom(
            self.problem, information, directions, len(self.pair.free.columns)
        )

    def _sandwich(self, fit: Fit, information: Information) -> Sandwich:
        size = len(fit.columns)
        rows = self.pair.constraint.rows_for(size, len(fit.error_scale))
        factor = variance_factor(
            self.problem,
            size,
            procedure_of(self.problem).post_selection,
            fit.columns,
            rows @ information.inverse[:, :size],
        )
        sandwich = make_sandwich(self.problem, information, rows, self._dispersion, factor)
        if not needs_repair(self.problem, self.degrees):
            return sandwich
        variance = repaired_variance(
            self.problem,
            information.working,
            rows @ information.inverse,
            sandwich.covariance / factor,
            sandwich.bread,
            at_free_fit=fit is self.pair.free,
        )
        return replace(sandwich, covariance=variance * factor)

    @cached_property
    def _null(self) -> Sandwich:
        null = self._sandwich(self.pair.null, self.problem.information(self.pair.null))
        own = self.problem.covariance.suits_null_fit or self.unbounded
        return null if own else replace(null, covariance=self._free.covariance)

    @property
    def _evidence(self) -> Evidence:
        constraint, free = self.pair.constraint, self.pair.free
        gain = self.pair.null.loss - free.loss
        gap = constraint.matrix @ free.parameters[self._tested] - constraint.target
        return Evidence(
            self.problem.nobs, self._dispersion, gain, gap, self._free, lambda: self._null
        )

    @property
    def too_few_clusters(self) -> bool:
        """Whether the scores' variance has a lower rank than the hypothesis."""
        if (clusters := self.problem.covariance.n_clusters) is None:
            return False
        covariance, spare = (
            self._free.covariance,
            self.degrees.df - (self.df - 1) * self.degrees.hotelling,
        )
        return (
            clusters <= self.df
            or spare <= 0
            or np.linalg.eigvalsh(covariance)[0] < -ROUNDING * covariance.trace()
        )

    @cached_property
    def _weights(self) -> Array:
        sandwich = self._null if self.unbounded else self._free
        if self.pair.free.separated or (
            self.unbounded and sandwich.bread.diagonal().max() > 1 / ROUNDING
        ):
            return np.full(self.df, np.nan)
        return self._evidence.weights("lr", sandwich)

    def degrees_for(self, method: str) -> DegreesOfFreedom:
        robust = not self.problem.covariance.model_based
        few = math.isfinite(self.degrees.rows) and math.isfinite(self.degrees.df)
        if method == "score_godambe" and robust and not self.problem.options.use_t and few:
            return DegreesOfFreedom(rows=self.degrees.rows)
        df = self.problem.covariance.joint_df(self.df) if method.endswith("godambe") else math.inf
        return DegreesOfFreedom(df) if df < self.degrees.df else self.degrees

    def _inverts_noise(self, method: str) -> bool:
        """Whether chi-squared would reject too often, were the clusters' variance Wishart."""
        clusters, own = self.problem.covariance.n_clusters, self.degrees_for(method)
        if (
            clusters is None
            or self.df < 2
            or not method.endswith("godambe")
            or self.too_few_clusters
        ):
            return False
        if math.isnan(own.df) or (math.isfinite(own.df) and own.hotelling):
            return False
        ones = np.ones(self.df)
        return (
            pvalue(critical_value(0.05, ones, own), ones, DegreesOfFreedom(clusters - 1))
            > _WORST_SIZE
        )

    def null_weights(self, method: str) -> Array:
        return np.ones(self.df) if method.endswith("godambe") else self._weights

    @property
    def likelihood_ratio(self) -> float:
        return float(self._evidence.statistic("lr"))

    def statistic(self, method: str) -> float:
        if (
            math.isnan(self._weights[0])
            or (self.unbounded and method.startswith("wald"))
            or (self.too_few_clusters and method.endswith("godambe"))
        ):
            return math.nan
        return max(float(self._evidence.statistic(method)), 0.0)

    def pvalue(self, method: str) -> float:
        return pvalue(self.statistic(method), self.null_weights(method), self.degrees_for(method))

    def effect(self, rows: Array) -> tuple[Array, Array]:
        """Return the estimate and covariance of `rows`, in the constraint's span, times slopes."""
        rows = (
            np.where(self._tested < len(self.pair.free.columns), self.problem.bias_factor, 1) * rows
        )
        mixing = rows @ self.pair.constraint.matrix.T
        covariance = mixing @ self._free.covariance @ mixing.T / self.problem.nobs
        if self.unbounded:
            undetermined = (rows[:, self._unbounded] != 0).any(axis=1)
            covariance[undetermined] = covariance[:, undetermined] = np.nan
        return rows @ self.pair.free.parameters[self._tested], covariance

    def influence(self) -> Array:
        """Return each row's score along each tested direction, at the free fit."""
        information = self.problem.information(self.pair.free)
        return self.problem.covariance.scores(
            information, self.pair.constraint.matrix @ information.inverse[self._tested]
        )

    def local_law(self, method: str, gap: Array) -> tuple[Array, Array]:
        """Return the weights and, for one row, the shifts of the law when C b - t = `gap`."""
        bread, covariance = self._free.bread, self._free.covariance
        values, vectors = relative_eigen(
            covariance, covariance if method.endswith("godambe") else bread
        )
        values = np.maximum(values, NEGLIGIBLE * values.max())
        return values, vectors.T @ gap / np.sqrt(values)

    def concerns(self, method: str) -> tuple[str, ...]:
        """Name what makes this test's result missing or doubtful."""
        pair = self.pair
        if pair.free.separated:
            return ("separated",)
        found = {
            "unbounded": self.unbounded,
            "unconverged": not pair.converged,
            "negative": method == "lr" and self.likelihood_ratio < -10 * HALF_THE_DIGITS,
            "crowded": is_crowded(self.problem, len(pair.free.columns)),
            "explained": self.unexplained_share < ALL_BUT_EXPLAINED,
            "clusters": self.too_few_clusters,
            "restrictions": self._inverts_noise(method),
            "one cluster": self.degrees.on_one_cluster,
            "one row": self.degrees.on_one_row,
            "few clusters": math.isinf(self.degrees.df) and self.degrees.clusters < FEW_EFFECTIVE,
        }
        return tuple(name for name, holds in found.items() if holds)

    @cached_property
    def unexplained_share(self) -> float:
        """The least share of a tested direction's variance that the controls leave."""
        rows, m = self.pair.constraint.slope_rows, len(self.pair.constraint.columns)
        if not m:
            return 1.0
        if m == 1:
            reversed_order = self.problem.design.correlations(self.pair.free.columns[::-1].copy())
            return float(unexplained_shares(reversed_order, ALIASED)[-1])
        correlations = self.problem.design.correlations(self.pair.free.columns)
        alone = rows @ guarded_inverse(correlations[:m, :m]) @ rows.T
        controlled = rows @ guarded_inverse(correlations)[:m, :m] @ rows.T
        if len(rows) == 1:
            return float(alone[0, 0] / controlled[0, 0])
        return float(relative_eigen(alone, controlled)[0][0])
