"""The links, each of which is a distribution for the error ε in g(y) = x'β + ε."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from .._kernels import links as kernels
from .._support.typing import Array

# The exponential function overflows a little beyond this.
_LARGEST_EXPONENT = 700


class Link(ABC):
    """The distribution of the error, with the distribution function F.

    Attributes
    ----------
    name : str
        The value of `link=` that selects it.
    mirror_name : str
        The name of the link whose error is -ε.
    kernel : kernels.Link
        The compiled loss and its derivatives.
    variance : float
        The variance of the error.
    reach : float
        Beyond plus or minus this value, F is 0 or 1 up to rounding.
    distribution : str
        The name of the distribution, for summaries.
    meaning : str
        How to interpret a coefficient, for summaries.
    """

    name: str
    mirror_name: str
    kernel: kernels.Link
    variance: float
    reach = 37.0
    distribution: str
    meaning: str

    @property
    def mirror(self) -> "Link":
        """The link whose error is -ε."""
        return LINKS[self.mirror_name]

    def sf(self, t: Array) -> Array:
        """Return 1 - F(t) without cancellation, as the distribution function of -ε at -t."""
        return self.mirror.cdf(-t)

    @abstractmethod
    def cdf(self, t: Array) -> Array: ...

    @abstractmethod
    def density(self, t: Array) -> Array: ...

    @abstractmethod
    def quantile(self, probability: Array) -> Array: ...


class Probit(Link):
    """A standard normal error."""

    name = mirror_name = "probit"
    kernel = kernels.Probit()
    variance = 1.0
    reach = 8.5
    distribution = "standard normal"
    meaning = (
        "Coefficients are in units of the error's standard deviation, after the unknown "
        "transformation."
    )

    def cdf(self, t: Array) -> Array:
        return special.ndtr(t)

    def density(self, t: Array) -> Array:
        return np.exp(-0.5 * t * t) / math.sqrt(2 * math.pi)

    def quantile(self, probability: Array) -> Array:
        return special.ndtri(probability)


class Logit(Link):
    """A standard logistic error, which gives proportional odds."""

    name = mirror_name = "logit"
    kernel = kernels.Logit()
    variance = math.pi**2 / 3
    distribution = "standard logistic"
    meaning = "exp(coef) is the odds ratio of the response's exceeding any given value."

    def cdf(self, t: Array) -> Array:
        return special.expit(t)

    def density(self, t: Array) -> Array:
        return special.expit(t) * special.expit(-t)

    def quantile(self, probability: Array) -> Array:
        return special.logit(probability)


class Cloglog(Link):
    """An error with F(t) = 1 - exp(-exp(t)), which gives proportional hazards."""

    name = "cloglog"
    mirror_name = "loglog"
    kernel = kernels.Cloglog()
    variance = math.pi**2 / 6
    distribution = "minimum Gumbel"
    meaning = (
        "exp(-coef) is a hazard ratio, as in Cox's model: a positive coefficient lowers the "
        "hazard, and raises the response."
    )

    def cdf(self, t: Array) -> Array:
        """Return F(t) = 1 - exp(-exp(t)), with t capped so that exp(t) cannot overflow."""
        return -np.expm1(-np.exp(np.minimum(t, _LARGEST_EXPONENT)))

    def density(self, t: Array) -> Array:
        """Return the minimum Gumbel density exp(t - exp(t)), with t capped against overflow."""
        t = np.minimum(t, _LARGEST_EXPONENT)
        return np.exp(t - np.exp(t))

    def quantile(self, probability: Array) -> Array:
        """Return log(-log(1 - p)), the inverse of F(t) = 1 - exp(-exp(t))."""
        return np.log(-np.log1p(-probability))


class Loglog(Link):
    """An error with F(t) = exp(-exp(-t)), which gives proportional reversed hazards."""

    name = "loglog"
    mirror_name = "cloglog"
    kernel = kernels.Loglog()
    variance = math.pi**2 / 6
    distribution = "maximum Gumbel"
    meaning = (
        "exp(coef) is a reversed hazard ratio: the power to which a unit of the column raises the "
        "probability that the response stays below any given value."
    )

    def cdf(self, t: Array) -> Array:
        """Return F(t) = exp(-exp(-t)), with -t capped so that exp(-t) cannot overflow."""
        return np.exp(-np.exp(np.minimum(-t, _LARGEST_EXPONENT)))

    def density(self, t: Array) -> Array:
        """Return the maximum Gumbel density, which is that of -ε, the minimum Gumbel, at -t."""
        return self.mirror.density(-t)

    def quantile(self, probability: Array) -> Array:
        """Return -log(-log p), the inverse of F(t) = exp(-exp(-t))."""
        return -np.log(-np.log(probability))


LINKS = {link.name: link for link in (Probit(), Logit(), Cloglog(), Loglog())}
PROBIT = LINKS["probit"]
