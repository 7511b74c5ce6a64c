"""The link seam: the distribution of the error."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from .._kernels import links as kernels
from .._support.typing import Array


class Link(ABC):
    """The error's distribution function F, and its compiled loss, `kernel`.

    `mirror_name` names the link of minus the error. F is 0 or 1 to rounding beyond `reach`.
    `distribution` and `meaning` are for summaries.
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
        return LINKS[self.mirror_name]

    def sf(self, t: Array) -> Array:
        """Return 1 - F, without cancellation."""
        return self.mirror.cdf(-t)

    @abstractmethod
    def cdf(self, t: Array) -> Array: ...

    @abstractmethod
    def density(self, t: Array) -> Array: ...

    @abstractmethod
    def quantile(self, probability: Array) -> Array: ...


class Probit(Link):
    name = mirror_name = "probit"
    kernel, variance, reach, distribution = kernels.Probit(), 1.0, 8.5, "standard normal"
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
    name = mirror_name = "logit"
    kernel, variance, distribution = kernels.Logit(), math.pi**2 / 3, "standard logistic"
    meaning = "exp(coef) is the odds ratio of the response's exceeding any given value."

    def cdf(self, t: Array) -> Array:
        return special.expit(t)

    def density(self, t: Array) -> Array:
        return special.expit(t) * special.expit(-t)

    def quantile(self, probability: Array) -> Array:
        return special.logit(probability)


class Cloglog(Link):
    name, mirror_name = "cloglog", "loglog"
    kernel, variance, distribution = kernels.Cloglog(), math.pi**2 / 6, "minimum Gumbel"
    meaning = (
        "exp(-coef) is a hazard ratio, as in Cox's model: a positive coefficient lowers the "
        "hazard, and raises the response."
    )

    def cdf(self, t: Array) -> Array:
        return -np.expm1(-np.exp(np.minimum(t, 700)))

    def density(self, t: Array) -> Array:
        t = np.minimum(t, 700)
        return np.exp(t - np.exp(t))

    def quantile(self, probability: Array) -> Array:
        return np.log(-np.log1p(-probability))


class Loglog(Link):
    name, mirror_name = "loglog", "cloglog"
    kernel, variance, distribution = kernels.Loglog(), math.pi**2 / 6, "maximum Gumbel"
    meaning = (
        "exp(coef) is a reversed hazard ratio: the power to which a unit of the column raises the "
        "chance that the response stays below any given value."
    )

    def cdf(self, t: Array) -> Array:
        return np.exp(-np.exp(np.minimum(-t, 700)))

    def density(self, t: Array) -> Array:
        return self.mirror.density(-t)

    def quantile(self, probability: Array) -> Array:
        return -np.log(-np.log(probability))


LINKS = {link.name: link for link in (Probit(), Logit(), Cloglog(), Loglog())}
PROBIT = LINKS["probit"]
