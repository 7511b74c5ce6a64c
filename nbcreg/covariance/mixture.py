"""The law of sum_j w_j (Z_j + d_j)^2 for independent standard normal Z."""

import math

import numpy as np
from scipy import optimize, special

from .._support.typing import Array

_STEP = 0.06


def _is_scaled_chi2(weights: Array) -> bool:
    return len(weights) == 1 or weights.min() >= weights.max() * (1 - 1e-12)


def mixture_sf(x: float, weights: Array, shifts: Array | None = None) -> float:
    """Return the probability of exceeding `x`, to about 1e-10 relative in any tail.

    It is the integral of M(s) exp(-s x) / (2 pi i s), M the moment generating function, along a
    hyperbola through the integrand's saddle point. There the integrand is about as large as the
    result, so nothing cancels, and the trapezoid rule converges geometrically.
    """
    largest = max(weights.tolist())
    if math.isnan(x) or not largest > 0:
        return math.nan
    if shifts is None and _is_scaled_chi2(weights):
        return float(special.chdtrc(len(weights), max(x, 0) / largest))
    x, w = x / largest, np.maximum(weights, 0) / largest
    noncentral = w * (0 if shifts is None else shifts**2)
    if x < 1e-40:
        return 1.0
    if x > 1e4 + 10 * (w + noncentral).sum():
        return 0.0

    def slope(s: float) -> float:
        room = 1 - 2 * w * s
        return float(((w + noncentral / room) / room).sum()) - x - 1 / s

    saddle = optimize.brentq(slope, 1e-300, 0.5 - 1e-14, xtol=1e-300, rtol=1e-6, maxiter=2000)
    room = 1 - 2 * w * saddle
    width = (((2 * w * w + 4 * w * noncentral / room) / room**2).sum() + saddle**-2) ** -0.5
    u = np.arange(0, math.acosh(40 + 200 / (width * x)), _STEP)
    s = saddle + width * (0.4 * (np.cosh(u) - 1) + 1j * np.sinh(u))
    rooms = 1 - 2 * np.multiply.outer(s, w)
    exponent = (noncentral * s[:, None] / rooms - 0.5 * np.log(rooms)).sum(axis=1) - s * x
    peak = exponent[0].real
    terms = (np.exp(exponent - peak) / s * (0.4 * np.sinh(u) + 1j * np.cosh(u))).imag
    return min(1.0, float(math.exp(peak) * width * _STEP * (terms.sum() - terms[0] / 2) / math.pi))


def mixture_isf(probability: float, weights: Array) -> float:
    """Return the value that the central mixture exceeds with the given probability."""
    largest = float(weights.max())
    high = largest * float(special.chdtri(len(weights), probability))
    if not largest > 0 or _is_scaled_chi2(weights):
        return high
    low = largest * float(special.chdtri(1, probability))
    return optimize.brentq(
        lambda x: math.log(max(mixture_sf(x, weights), 1e-320) / probability),
        low * 0.999,
        high * 1.001,
        xtol=1e-300,
        rtol=1e-11,
    )


class LocalPower:
    """A test's power when its statistic has these weights, and these shifts for one row."""

    def __init__(self, weights: Array, shifts: Array, alpha: float) -> None:
        self._weights, self._shifts = weights, shifts
        self._critical = mixture_isf(alpha, weights)

    def power(self, rows: float) -> float:
        return mixture_sf(self._critical, self._weights, math.sqrt(rows) * self._shifts)

    def rows_for(self, power: float) -> float:
        if not self._shifts.any():
            return math.inf
        high = self._critical / float(self._weights @ self._shifts**2)
        while self.power(high) < power:
            high *= 2
        return math.ceil(optimize.brentq(lambda rows: self.power(rows) - power, 0, high))
