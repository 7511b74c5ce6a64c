"""The link seam: the law of the error."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from .._kernels import links as kernels
from .._support.typing import Array


class Link(ABC):
    """The error's distribution function F, and its compiled loss, `kernel`."""

    name: str
    kernel: kernels.RowLoss

    @abstractmethod
    def cdf(self, t: Array) -> Array: ...

    @abstractmethod
    def sf(self, t: Array) -> Array:
        """Return 1 - F, without cancellation."""

    @abstractmethod
    def density(self, t: Array) -> Array: ...

    @abstractmethod
    def quantile(self, probability: Array) -> Array: ...


class Probit(Link):
    name, kernel = "probit", kernels.Probit()

    def cdf(self, t: Array) -> Array:
        return special.ndtr(t)

    def sf(self, t: Array) -> Array:
        return special.ndtr(-t)

    def density(self, t: Array) -> Array:
        return np.exp(-0.5 * t * t) / math.sqrt(2 * math.pi)

    def quantile(self, probability: Array) -> Array:
        return special.ndtri(probability)


PROBIT = Probit()
