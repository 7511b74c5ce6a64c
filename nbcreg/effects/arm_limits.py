"""Confidence limits for one side of a comparison, where the normal approximation fails."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from .._support.tolerances import ROUNDING
from .._support.typing import Array
from ..covariance.null_distributions import critical
from ..storage.migrations import Document


@dataclass(frozen=True, eq=False)
class StepCdf:
    """A distribution function that has the values `cdf` at the sorted responses `values`."""

    values: Array
    cdf: Array

    @classmethod
    def of_weights(cls, values: Array, weights: Array) -> "StepCdf":
        """Return the distribution function that puts `weights` (n,) on the sorted `values` (n,).

        Rows with a weight of 0 are dropped, and the rest are scaled to sum to 1. Regression
        adjustment can give negative weights, so the cumulative sums may fall. Sorting them makes
        the function increase: it is the rearrangement of Chernozhukov, Fernández-Val and Galichon
        (2010).
        """
        used = np.abs(weights) > ROUNDING * np.abs(weights).max()
        return cls(values[used], np.sort(np.cumsum(weights[used]) / weights[used].sum()))

    def quantile(self, probability: Array | float) -> Array:
        """Return the smallest value at which the distribution function reaches each probability.

        It may fall short by rounding. A probability that is never reached gives the largest value.
        """
        places = np.searchsorted(self.cdf, probability - ROUNDING)
        return self.values[np.minimum(places, len(self.values) - 1)]

    def largest_mass_point(self, low: float, high: float) -> float:
        """Return the largest probability that tied rows have at one value from `low` to `high`.

        A large mass point near a quantile makes its normal interval unreliable. `values` (n,) has
        each row's response, sorted and with repeats, and `cdf` (n,) the cumulative probability
        through that row. A value's mass is the rise of `cdf` across its run of rows. A value that
        only one row has is no mass point, so the result is 0 without ties. At least one row must
        lie in the range.
        """
        inside = np.flatnonzero((self.values >= low) & (self.values <= high))
        _, first, n_tied = np.unique(self.values[inside], return_index=True, return_counts=True)
        cdf = np.append(0, self.cdf)
        masses = cdf[inside[first] + n_tied] - cdf[inside[first]]
        return float((masses * (n_tied > 1)).max())


class ArmLimits(ABC):
    """An arm's estimate, with limits that need not be symmetric about it."""

    @property
    @abstractmethod
    def estimate(self) -> float:
        """The point estimate."""

    @abstractmethod
    def limits(self, alpha: float, df: float) -> Array:
        """Return the lower and upper limit at coverage 1 − `alpha`."""

    @abstractmethod
    def to_document(self) -> Document:
        """Return plain data, which `restore_arm_limits` reads."""


@dataclass(frozen=True)
class Proportion(ArmLimits):
    """An estimate that moves `scale` times as far as an event `rate` in `n_rows` effective rows."""

    value: float
    rate: float
    n_rows: float
    scale: float

    @property
    def estimate(self) -> float:
        return self.value

    def limits(self, alpha: float, df: float) -> Array:
        """Return the 1 − α confidence limits (2,) of an arm's mean of a response with two values.

        They replace the normal interval when events are rare. With x = `rate` · n events among n
        effective rows, Clopper and Pearson's limits for the rate are the α/2 quantile of
        Beta(x, n - x + 1) and the 1 - α/2 quantile of Beta(x + 1, n - x) (Korn and Graubard, 1998).
        The lower is 0 without events, and the upper is 1 if all rows are events.

        Their distances from the rate are placed around `value`, the arm's adjusted mean. `scale`
        converts them to its units: it is the gap between the response's two values, times the arm's
        total weight in the estimate. Exact limits need no degrees of freedom `df`.
        """
        events = self.rate * self.n_rows
        others = self.n_rows - events
        low = special.betaincinv(events, others + 1, alpha / 2) if events > ROUNDING else 0.0
        high = 1 - special.betaincinv(others, events + 1, alpha / 2) if others > ROUNDING else 1.0
        return self.value + self.scale * (np.array([low, high]) - self.rate)

    def to_document(self) -> Document:
        return {"kind": "proportion", **vars(self)}


@dataclass(frozen=True, eq=False)
class TiedQuantile(ArmLimits):
    """A quantile whose limits invert the normal interval for the distribution function at it."""

    distribution: StepCdf
    probability: float
    cdf_standard_error: float

    @property
    def estimate(self) -> float:
        return float(self.distribution.quantile(self.probability))

    def limits(self, alpha: float, df: float) -> Array:
        """Return the limits F̂⁻¹(p - c·s) and F̂⁻¹(p + c·s) of the quantile at probability p.

        Here s is the standard error of the distribution function F̂ at the quantile, and c is the
        critical value of t with `df` degrees of freedom. No density is needed, so the limits hold
        at mass points too (Chernozhukov, Fernández-Val, Melly and Wüthrich, 2020).
        """
        margin = critical(alpha, df) * self.cdf_standard_error
        return self.distribution.quantile(self.probability + margin * np.array([-1, 1]))

    def to_document(self) -> Document:
        """Return plain data from which a saved quantile's confidence limits can be recomputed.

        They are the estimated distribution function (`values` and `cdf`), the quantile's level
        `probability`, and that function's standard error at the quantile. `kind` tells
        `restore_arm_limits` which class to rebuild.
        """
        return vars(self.distribution) | {
            "kind": "tied quantile",
            "probability": self.probability,
            "cdf_standard_error": self.cdf_standard_error,
        }


@dataclass(frozen=True, eq=False)
class OrderStatistics(ArmLimits):
    """A quantile whose limits are two order statistics of `n_rows` effective rows."""

    distribution: StepCdf
    probability: float
    n_rows: int

    @property
    def estimate(self) -> float:
        return float(self.distribution.quantile(self.probability))

    def limits(self, alpha: float, df: float) -> Array:
        """Return the distribution-free limits of the quantile at p: two order statistics.

        Of n effective rows, the number below the true quantile is Binomial(n, p). The lower limit's
        rank is that distribution's α/2 quantile, and the upper one's is found likewise from the
        top. Rank j is read from the weighted distribution at j / n. A rank outside 1 to n means
        that the data set no limit on that side. The interval is widened, if need be, to hold the
        estimate. Exact limits need no `df`.
        """
        # Adjustment for covariates can move p outside (0, 1).
        probability = float(np.clip(self.probability, ROUNDING, 1 - ROUNDING))
        lower_rank = stats.binom.ppf(alpha / 2, self.n_rows, probability)
        upper_rank = self.n_rows + 1 - stats.binom.ppf(alpha / 2, self.n_rows, 1 - probability)
        low, high = self.distribution.quantile(np.array([lower_rank, upper_rank]) / self.n_rows)
        low = min(low, self.estimate) if lower_rank >= 1 else -math.inf
        high = max(high, self.estimate) if upper_rank <= self.n_rows else math.inf
        return np.array([low, high])

    def to_document(self) -> Document:
        """Return plain data from which a saved quantile's confidence limits can be recomputed.

        They are the estimated distribution function (`values` and `cdf`), the quantile's level
        `probability`, and the effective number of rows, which sets the limits' ranks. `kind` tells
        `restore_arm_limits` which class to rebuild.
        """
        return vars(self.distribution) | {
            "kind": "order statistics",
            "probability": self.probability,
            "n_rows": self.n_rows,
        }


def restore_arm_limits(document: Document) -> ArmLimits:
    """Rebuild a saved estimate for one treatment arm, which gives confidence limits at any level.

    `document` is the dictionary that its `to_document` wrote. Its `kind` names the method: Clopper
    and Pearson's limits for a proportion, an inverted interval for the distribution function at a
    quantile with ties, or else two order statistics around a quantile.
    """
    if document["kind"] == "proportion":
        return Proportion(*(document[key] for key in ("value", "rate", "n_rows", "scale")))
    distribution = StepCdf(document["values"], document["cdf"])
    if document["kind"] == "tied quantile":
        return TiedQuantile(distribution, document["probability"], document["cdf_standard_error"])
    return OrderStatistics(distribution, document["probability"], document["n_rows"])
