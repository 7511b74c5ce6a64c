"""Confidence sets that invert a test, and so are no multiple of a standard error."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support.tolerances import ROUNDING
from .._support.typing import Array
from ..covariance.estimates import Estimates, fieller_interval
from ..covariance.null_distributions import critical, two_sided
from ..storage.migrations import Document
from .arm_limits import ArmLimits, restore_arm_limits

Interval = tuple[float, float]
# The normal score of the smallest p-value that a search by bisection returns, about 1e-299.
_LARGEST_SCORE = 37.0


class InvertedTest(ABC):
    """The values of an effect that a test does not reject."""

    @abstractmethod
    def interval(self, alpha: float) -> Array:
        """Return the smallest interval that holds the confidence set."""

    def pieces(self, alpha: float) -> list[Interval]:
        """Return the confidence set itself, as disjoint intervals."""
        low, high = self.interval(alpha)
        return [(float(low), float(high))]

    @abstractmethod
    def pvalue(self) -> float:
        """Return the p-value of no effect."""

    @abstractmethod
    def to_document(self) -> Document:
        """Return plain data, which `restore_inverted_test` reads."""


@dataclass(frozen=True, eq=False)
class Fieller(InvertedTest):
    """The ratios r for which a − r·b is not significant, given `estimates` of a and b.

    The set holds however small the divisor b is (Fieller, 1954). For an instrument, it is
    Anderson and Rubin's (1949).
    """

    estimates: Estimates

    def interval(self, alpha: float) -> Array:
        """Return the smallest interval (2,) that holds Fieller's confidence set for a / b.

        The critical value has the degrees of freedom of the numerator a. If those are NaN there is
        no test, and the limits are NaN too.
        """
        z = float(critical(alpha, self.estimates.df[0]))
        if math.isnan(z):
            return np.full(2, np.nan)
        return np.array(fieller_interval(self.estimates.values, self.estimates.covariance, z))

    def pieces(self, alpha: float) -> list[Interval]:
        """Return Fieller's confidence set for a / b at level 1 − `alpha`, as (low, high) pairs.

        `estimates` holds the two values (a, b) and their covariance (2, 2). The set has the r with
        (a − r·b)² ≤ z² Var(a − r·b), for the critical value z on the degrees of freedom of a. That
        is the quadratic inequality r²·square − 2r·cross + constant ≤ 0.

        If b is significant then `square` is positive, and the set is the interval between the
        roots. Otherwise it is the two rays outside the roots, or the whole line if there are none.
        """
        z = float(critical(alpha, self.estimates.df[0]))
        values = self.estimates.values
        form = np.outer(values, values) - z**2 * self.estimates.covariance
        constant, cross, square = form[0, 0], form[0, 1], form[1, 1]
        discriminant = cross**2 - constant * square
        if not (square < 0 < discriminant):
            # The set is one interval, perhaps the whole line, which this takes from `interval`.
            return super().pieces(alpha)
        low, high = sorted((cross + side * math.sqrt(discriminant)) / square for side in (1, -1))
        return [(-math.inf, float(low)), (float(high), math.inf)]

    def pvalue(self) -> float:
        """Return the p-value of a / b = 0, which in Fieller's test is that of a = 0."""
        return float(self.estimates.pvalues[0])

    def to_document(self) -> Document:
        return {"kind": "fieller", "estimates": self.estimates.to_document()}


@dataclass(frozen=True, eq=False)
class ArmComparison(InvertedTest):
    """A difference between two arms, or their ratio less 1, from each arm's own limits.

    `worst_case` is for quantiles at mass points, where a limit says nothing of a variance.
    """

    treated: ArmLimits
    control: ArmLimits
    relative: bool
    df: float
    worst_case: bool = False

    def interval(self, alpha: float) -> Array:
        """Return the limits (2,) of treated − control, or of treated / control − 1 if relative.

        They are NaN if `df` is, which marks an effect that rests on one row or one cluster.
        """
        if math.isnan(self.df):
            return np.full(2, np.nan)
        return self._ratio(alpha) - 1 if self.relative else self._difference(alpha)

    def _difference(self, alpha: float) -> Array:
        """Return the limits (2,) for the treated arm's value less the control arm's.

        The lower limit pairs the treated arm's lower limit with the control arm's upper one, and
        the upper limit the other two. Their distances from the arms' estimates add in squares, as
        standard errors do. This is the method of variance estimates recovery, MOVER (Zou and
        Donner, 2008). For a quantile at tied values a limit says nothing of a variance, so with
        `worst_case` the distances themselves add.
        """
        treated = self.treated.limits(alpha, self.df)
        control = self.control.limits(alpha, self.df)[::-1]
        if self.worst_case:
            return treated - control
        margins = np.hypot(treated - self.treated.estimate, control - self.control.estimate)
        return self.treated.estimate - self.control.estimate + margins * np.array([-1, 1])

    def _ratio(self, alpha: float) -> Array:
        """Return the limits (2,) for a / b, the treated arm's value over the control arm's.

        By the method of variance estimates recovery, MOVER (Zou and Donner, 2008), the lower limit
        is the r at which the lower limit of a − r·b is 0:

            (a − r·b)² = (a − a_low)² + r²(b_high − b)².

        The upper limit is 1 over the lower limit of b / a, or inf if that is not positive. With
        `worst_case`, for mass points, the limits are the extreme ratios of the arms' own limits,
        and are infinite if b may be 0 or an arm is unbounded.
        """
        treated = self.treated.limits(alpha, self.df)
        control = self.control.limits(alpha, self.df)
        if self.worst_case:
            if control[0] <= 0 or np.isinf([*treated, *control]).any():
                return np.array([-np.inf, np.inf])
            ratios = np.divide.outer(treated, control)
            return np.array([ratios.min(), ratios.max()])
        # The equation holds for a, b ≥ 0, so a negative estimate of a is taken as 0.
        numerator = max(self.treated.estimate, 0.0)
        divisor = self.control.estimate
        low = _least_ratio(numerator, treated[0], divisor, control[1])
        least_inverse = _least_ratio(divisor, control[0], numerator, treated[1])
        return np.array([low, 1 / least_inverse if least_inverse > 0 else np.inf])

    def pvalue(self) -> float:
        return self._pvalue

    @cached_property
    def _pvalue(self) -> float:
        """The p-value of no effect: the largest α at which the difference's interval holds 0.

        A ratio is 1 exactly if the difference is 0, so this serves both. The bisection runs on the
        normal score z, with α = 2Φ(−z), so that small p-values keep their relative accuracy. A
        larger z gives a wider interval.
        """
        if math.isnan(self.df):
            return math.nan
        excludes_zero, holds_zero = 0.0, _LARGEST_SCORE
        # These halvings find the normal score to within 1e-9.
        for _ in range(36):
            score = (excludes_zero + holds_zero) / 2
            low, high = self._difference(float(two_sided(np.array(score), np.inf)))
            if low <= 0 <= high:
                holds_zero = score
            else:
                excludes_zero = score
        return float(two_sided(np.array(excludes_zero), np.inf))

    def to_document(self) -> Document:
        """Return this comparison of two treatment arms as a dictionary of plain data, for saving.

        It holds all that is needed to compute the effect's confidence interval at any level: each
        arm's estimate with what gives its limits, whether the effect is a ratio less 1 (`relative`)
        or a difference, the degrees of freedom, and whether the arms' margins of error add outright
        (`worst_case`) or in squares. "kind" tells `restore_inverted_test` which class to rebuild.
        """
        return {
            "kind": "arms",
            "treated": self.treated.to_document(),
            "control": self.control.to_document(),
            "relative": self.relative,
            "df": self.df,
            "worst_case": self.worst_case,
        }


def _least_ratio(a: float, a_low: float, b: float, b_high: float) -> float:
    """Return the lower confidence limit of a / b, for estimates a, b ≥ 0.

    Given a's lower limit and b's upper one, the method of variance estimates recovery (Zou and
    Donner, 2008) solves (a − r·b)² = (a − a_low)² + r²(b_high − b)², which is
    r²·square − 2ab·r + constant = 0. The limit is the root between 0 and a / b. It is -inf if a may
    be negative, and 0 if a may be 0 or b has no upper limit.
    """
    if a_low < -ROUNDING * b:
        return -math.inf
    if a_low <= 0 or math.isinf(b_high):
        return 0.0
    constant = a_low * (2 * a - a_low)
    square = b_high * (2 * b - b_high)
    # This form of the root stays accurate when `square` is near 0 or negative.
    divisor = a * b + math.sqrt(max((a * b) ** 2 - constant * square, 0))
    return constant / divisor if divisor > 0 else 0.0


def restore_inverted_test(document: Document) -> InvertedTest:
    """Build the test that `InvertedTest.to_document` described."""
    if document["kind"] == "fieller":
        return Fieller(Estimates.from_document(document["estimates"]))
    return ArmComparison(
        restore_arm_limits(document["treated"]),
        restore_arm_limits(document["control"]),
        document["relative"],
        document["df"],
        document["worst_case"],
    )
