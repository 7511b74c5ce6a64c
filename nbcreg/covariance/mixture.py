"""The distribution of a weighted sum of chi-squared variables, Σⱼ wⱼ (Zⱼ + dⱼ)².

The Zⱼ are independent standard normal, the wⱼ are called weights, and the dⱼ shifts. Without shifts
it is the null distribution of the likelihood ratio, Wald and score statistics of a composite
likelihood. With shifts it gives their local power.
"""

import math

import numpy as np
from scipy import optimize, special

from .._support.typing import Array

# The spacing of the trapezoid rule along the contour of integration.
_STEP = 0.06


def _is_scaled_chi2(weights: Array) -> bool:
    """Return whether the weights are all equal, up to rounding."""
    return len(weights) == 1 or weights.min() >= weights.max() * (1 - 1e-12)


def mixture_sf(x: float, weights: Array, shifts: Array | None = None) -> float:
    """Return P(Σⱼ wⱼ (Zⱼ + dⱼ)² > x), for independent standard normal Zⱼ.

    The `weights` w and the `shifts` d, by default 0, have shape (r,). Equal weights without shifts
    give a scaled χ². Otherwise the moment generating function is inverted numerically, with a
    relative error of about 1e-10 in any tail. The result is NaN if no weight is positive.
    """
    largest = max(weights.tolist())
    if math.isnan(x) or not largest > 0:
        return math.nan
    if shifts is None and _is_scaled_chi2(weights):
        return float(special.chdtrc(len(weights), max(x, 0) / largest))
    # The integral expects a largest weight of 1. A negative weight is taken for rounding.
    x = x / largest
    w = np.maximum(weights, 0) / largest
    noncentral = w * (0 if shifts is None else shifts**2)
    # Beyond these limits the probability is 1 or 0 in floating point.
    if x < 1e-40:
        return 1.0
    if x > 1e4 + 10 * (w + noncentral).sum():
        return 0.0
    return _contour_integral(x, w, noncentral)


def _saddle_point(x: float, w: Array, noncentral: Array) -> tuple[float, float]:
    """Return the s in (0, 1/2) that minimizes h(s) = log M(s) - s x - log s, and h''(s)^(-1/2).

    M is the moment generating function of Σⱼ wⱼ (Zⱼ + dⱼ)², for standard normal Zⱼ. The largest of
    the weights `w` (r,) is 1, so M diverges at 1/2. With `noncentral` for wⱼdⱼ²,

        h'(s) = Σⱼ [wⱼ / (1 - 2wⱼs) + wⱼdⱼ² / (1 - 2wⱼs)²] - x - 1 / s.

    The two results are the centre and the width of the integrand that gives the tail beyond x.
    """

    def derivative(s: float) -> float:
        divisor = 1 - 2 * w * s
        return float(((w + noncentral / divisor) / divisor).sum()) - x - 1 / s

    saddle = optimize.brentq(derivative, 1e-300, 0.5 - 1e-14, xtol=1e-300, rtol=1e-6, maxiter=2000)
    divisor = 1 - 2 * w * saddle
    curvature = ((2 * w * w + 4 * w * noncentral / divisor) / divisor**2).sum() + saddle**-2
    return saddle, curvature**-0.5


def _contour_integral(x: float, w: Array, noncentral: Array) -> float:
    """Return P(Σⱼ wⱼ (Zⱼ + dⱼ)² > x) as the integral of M(s) exp(-s x) / (2πi s).

    The largest weight is 1, `noncentral` holds wⱼdⱼ², and M is the moment generating function:

        log M(s) = Σⱼ wⱼdⱼ² s / (1 - 2wⱼs) - log(1 - 2wⱼs) / 2.

    The contour is a hyperbola through the integrand's saddle point. There the integrand is about
    as large as the result, so nothing cancels, and the trapezoid rule converges geometrically. By
    symmetry only the upper half is needed.
    """
    saddle, width = _saddle_point(x, w, noncentral)
    # The contour is s(u) for u >= 0. It bends to the right, where exp(-s x) decays, and stops once
    # that factor has fallen by about exp(-80) or more. The last factor of `terms` is s'(u) / width.
    u = np.arange(0, math.acosh(40 + 200 / (width * x)), _STEP)
    s = saddle + width * (0.4 * (np.cosh(u) - 1) + 1j * np.sinh(u))
    divisors = 1 - 2 * np.multiply.outer(s, w)
    exponent = (noncentral * s[:, None] / divisors - 0.5 * np.log(divisors)).sum(axis=1) - s * x
    # The value at the saddle point is factored out, so that the terms do not underflow.
    peak = exponent[0].real
    terms = (np.exp(exponent - peak) / s * (0.4 * np.sinh(u) + 1j * np.cosh(u))).imag
    return min(1.0, float(math.exp(peak) * width * _STEP * (terms.sum() - terms[0] / 2) / math.pi))


def mixture_isf(probability: float, weights: Array) -> float:
    """Return the x with P(Σⱼ wⱼ χ²(1) > x) = `probability`, for the `weights` w (r,).

    Equal weights give a scaled χ² quantile. Otherwise the root is found on the logarithm of the
    tail, which is nearly linear in x.
    """
    largest = float(weights.max())
    high = largest * float(special.chdtri(len(weights), probability))
    if not largest > 0 or _is_scaled_chi2(weights):
        return high
    low = largest * float(special.chdtri(1, probability))
    # The quantile lies between those of the largest term alone and of equal weights. The bracket is
    # widened a little, since rounding could put the root just outside.
    return optimize.brentq(
        lambda x: math.log(max(mixture_sf(x, weights), 1e-320) / probability),
        low * 0.999,
        high * 1.001,
        xtol=1e-300,
        rtol=1e-11,
    )


class LocalPower:
    """The power of a test at level `alpha`, as a function of the sample size.

    With n rows the statistic is distributed as Σⱼ wⱼ (Zⱼ + √n dⱼ)², for the `weights` w and the
    `shifts` d. This is Theorem 2 of Zhou and Zou.
    """

    def __init__(self, weights: Array, shifts: Array, alpha: float) -> None:
        self._weights = weights
        self._shifts = shifts
        self._critical = mixture_isf(alpha, weights)

    def power(self, rows: float) -> float:
        """Return P(Σⱼ wⱼ (Zⱼ + √n dⱼ)² > critical value), the power with n = `rows` rows."""
        return mixture_sf(self._critical, self._weights, math.sqrt(rows) * self._shifts)

    def rows_for(self, power: float) -> float:
        """Return the least sample size n at which the test rejects with the probability `power`.

        With n rows the statistic is distributed as Σⱼ wⱼ (Zⱼ + √n dⱼ)², for independent standard
        normal Zⱼ, the `_weights` w and the `_shifts` d. The test rejects above `_critical`, and
        `self.power(n)` is the probability of that. The shifts are all 0 if the null hypothesis is
        true, and the result is then inf. `power` must lie between the test's level and 1.
        """
        if not self._shifts.any():
            return math.inf
        # Power rises with n. The bracket starts where the critical value equals n Σ wⱼdⱼ², the
        # noncentral part of the statistic's mean.
        high = self._critical / float(self._weights @ self._shifts**2)
        while self.power(high) < power:
            high *= 2
        return math.ceil(optimize.brentq(lambda rows: self.power(rows) - power, 0, high))
