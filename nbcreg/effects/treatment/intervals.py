"""Intervals that are no multiple of a standard error: of weak ratios, and of quantiles at heaps."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..._support.typing import Array
from ...covariance.estimates import Estimates, fieller_interval
from ...covariance.null_laws import critical, two_sided
from .quantiles import ArmQuantile


class Inversion(ABC):
    """The values that a test does not reject."""

    @abstractmethod
    def interval(self, alpha: float) -> Array: ...

    @property
    @abstractmethod
    def pvalue(self) -> float:
        """Of no effect."""


@dataclass(frozen=True, eq=False)
class Fieller(Inversion):
    """For a ratio, however small its divisor. For an instrument it is Anderson and Rubin's set."""

    effects: Estimates

    def interval(self, alpha: float) -> Array:
        if math.isnan(z := float(critical(alpha, self.effects.df[0]))):
            return np.full(2, np.nan)
        return np.array(fieller_interval(self.effects.values, self.effects.covariance, z))

    @property
    def pvalue(self) -> float:
        return float(self.effects.pvalues[0])


@dataclass(frozen=True, eq=False)
class AtHeap(Inversion):
    """Every difference, or ratio less 1, between the two arms' intervals."""

    after: ArmQuantile
    before: ArmQuantile
    relative: bool
    df: float

    def _limits(self, z: float) -> Array:
        after, before = self.after.interval(z), self.before.interval(z)[::-1]
        if not self.relative:
            return after - before
        if before.min() <= 0:
            return np.array([-np.inf, np.inf])
        ratios = np.divide.outer(after, before) - 1
        return np.array([ratios.min(), ratios.max()])

    def interval(self, alpha: float) -> Array:
        z = float(critical(alpha, self.df))
        return np.full(2, np.nan) if math.isnan(z) else self._limits(z)

    @property
    def pvalue(self) -> float:
        """The largest level at which the interval holds 0, by bisection on the critical value."""
        excluded, held = 0.0, 40.0
        for _ in range(40):
            low, high = self._limits(z := (excluded + held) / 2)
            excluded, held = (excluded, z) if low <= 0 <= high else (z, held)
        return float(two_sided(np.array(excluded), self.df))
