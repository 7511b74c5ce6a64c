"""Estimands: the features of the conditional distribution of y that are predicted or affected.

In the model g(y) = η + σε, with index η = x'β and an error ε whose distribution function is F, each
estimand is a function m(g, η, σ). Its derivatives give marginal effects and their standard errors.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._support.tolerances import TINY
from .._support.typing import Array
from ..distribution.smoothing import SmoothSteps
from ..distribution.transformation import Transformation
from ..estimation.links import PROBIT

# Means are tabulated at error scales whose logarithms are multiples of this.
LOG_SCALE_STEP = 1 / 32
# The inverse of an estimated g is rough, so it is smoothed before its slope is taken. This is the
# bandwidth, in error standard deviations. benchmarks/evidence/marginal_effects.py measures the
# coverage that results.
_BANDWIDTH = 0.2
# The `fineness` of the `SmoothSteps` that are rebuilt for each effect's standard error. A coarse
# grid is enough, since a standard error needs only three digits.
COARSE = 16


class Functional(ABC):
    """An estimand m(g, η, σ), such as the conditional mean or a conditional quantile of y.

    In every method, `index` is η with shape (n,), and `scale` is σ, either 1 or of the same shape.
    """

    # Half the width of the difference that stands for a derivative, in the error's units.
    half_step: ClassVar[float] = 0.125
    # Whether it depends on the index alone, and not on g.
    is_index: ClassVar[bool] = False

    @property
    @abstractmethod
    def label(self) -> str:
        """The estimand's name in printed output."""

    @abstractmethod
    def value(self, g: Transformation, index: Array, scale: Any) -> Array:
        """Return the estimand in each row."""

    @abstractmethod
    def slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        """Return the derivative in the index."""

    def smooth_value(self, g: Transformation, index: Array, scale: Any) -> Array:
        """Return the estimand, smoothed if necessary, whose derivative is `slope`."""
        return self.value(g, index, scale)

    def scale_slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        """Return ∂m / ∂log σ (n,), for the estimand m and the error scale σ = `scale`.

        It is a central difference, with the step `LOG_SCALE_STEP` in log σ.
        """
        wider, narrower = (
            self.value(g, index, scale * np.exp(side * LOG_SCALE_STEP)) for side in (1, -1)
        )
        return (wider - narrower) / (2 * LOG_SCALE_STEP)

    @abstractmethod
    def edge_gradient(self, g: Transformation, index: Array, scale: Any, weights: Array) -> Array:
        """Return the derivative of `weights @ smooth_value` in each edge of g, as (cells - 1,).

        An *edge* is the value of g between two neighbouring values, or cells, of the response.
        """

    def observed(self, response: Array) -> Array | None:
        """Return h(y) if the estimand is E[h(y) | x], and None otherwise."""
        return None


def _by_scale(index: Array, scale: Any) -> Iterator[tuple[float, Any, Any]]:
    """Yield what is needed to interpolate linearly in log σ between tabulated error scales.

    The tabulated scales are exp(j · `LOG_SCALE_STEP`) for integers j. Each item is one of them, a
    mask of the rows whose `scale` σ is next to it, and those rows' interpolation weights. A row
    appears twice, for the tabulated scales below and above its own. `index` (n,) gives only the
    shape. If σ is the number 1, a single item covers all rows.
    """
    if np.ndim(scale) == 0 and scale == 1:
        yield 1.0, ..., 1.0
        return
    position = np.broadcast_to(np.log(scale) / LOG_SCALE_STEP, index.shape)
    below = np.floor(position)
    for node in np.unique(below[~np.isnan(below)]).astype(int).tolist():
        rows = below == node
        for near in (node, node + 1):
            yield float(np.exp(near * LOG_SCALE_STEP)), rows, 1 - np.abs(position[rows] - near)


@dataclass(frozen=True)
class Mean(Functional):
    """The conditional mean, E[y | x]."""

    label = "mean"

    def _interpolate(
        self, g: Transformation, index: Array, scale: Any, read: Callable[..., Array]
    ) -> Array:
        """Return E[y | x] or its slope for each row (n,), in the model g(y) = η + σε.

        η is `index` and σ is `scale`. For each σ on a grid, a table maps η / σ to the conditional
        mean less the lowest response, and `read(table, η / σ, σ)` takes the wanted quantity from
        it. Each row is interpolated linearly in log σ, between the two grid scales around its own.
        The result is NaN if g `is_open`: censoring then leaves a tail of the response unknown.
        """
        if g.is_open:
            return np.full(np.shape(index), np.nan)
        result = np.zeros(np.shape(index)) * scale  # A row whose scale is NaN stays NaN.
        for tabulated_scale, rows, weight in _by_scale(index, scale):
            result[rows] += weight * read(
                g.mean_table(tabulated_scale), index[rows] / tabulated_scale, tabulated_scale
            )
        return result

    def value(self, g: Transformation, index: Array, scale: Any) -> Array:
        """Return E[y | x] = y₀ + Σ_c Δy_c [1 - F((e_c - η) / σ)] for each row, as (n,).

        Here η is `index`, σ is `scale` and F is the error's distribution function. The response
        starts at y₀, and rises by Δy_c where g(y) passes the edge e_c. `table` holds the sum, as a
        function of u = η / σ.
        """
        return self._interpolate(g, index, scale, lambda table, u, _: g.values[0] + table(u))

    def slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        """Return ∂E[y | x] / ∂η = Σ_c Δy_c f((e_c - η) / σ) / σ for each row, as (n,).

        Here η is `index`, σ is `scale` and f is the error's density. The response rises by Δy_c
        where g(y) passes the edge e_c. `table` holds the mean, less a constant, as a function of
        u = η / σ.
        """
        return self._interpolate(g, index, scale, lambda table, u, sigma: table.slope(u) / sigma)

    def edge_gradient(self, g: Transformation, index: Array, scale: Any, weights: Array) -> Array:
        """Return the derivative of Σᵢ wᵢ E[y | xᵢ] in each edge e_c of g, as (K - 1,).

        The delta method needs it to carry the error of the estimated g into an effect's standard
        error. In the model g(y) = η + σε, the response has K ordered values `g.values`. The edge
        e_c is the value of g between two neighbouring ones, which differ by Δy_c. So

            E[y | xᵢ] = (lowest value) + Σ_c Δy_c (1 - F((e_c - ηᵢ) / σᵢ)),

        for the error's distribution function F = `g.link`. With its density f, the derivative is

            -Δy_c Σᵢ wᵢ f((e_c - ηᵢ) / σᵢ) / σᵢ.

        Here η is `index` (n,), w is `weights` (n,), and σ is `scale`, a number or (n,).
        """
        density = np.zeros(len(g.edges))
        for sigma, rows, share in _by_scale(index, scale):
            # Each row is shared between the two values of σ on a grid that are next to its own.
            # `table` approximates u ↦ Σ w F(u - η / σ) by binning, and `slope` is its derivative. A
            # standard error needs few digits, so the bins are `COARSE`.
            table = SmoothSteps(index[rows] / sigma, share * weights[rows], g.link, COARSE)
            density += table.slope(g.edges / sigma) / sigma
        return -np.diff(g.values) * density

    def observed(self, response: Array) -> Array:
        return response


@dataclass(frozen=True, eq=False)
class Quantile(Functional):
    """The conditional quantile g⁻¹(η + σ F⁻¹(q)), where q is `probability`.

    Derivatives use g⁻¹ after smoothing it with a normal kernel.
    """

    probability: Any

    half_step = _BANDWIDTH / 4

    @property
    def label(self) -> str:
        return "median" if self.probability == 0.5 else f"quantile {self.probability:g}"

    def _error_quantile(self, g: Transformation, scale: Any) -> Array:
        """Return σ F⁻¹(q), with σ widened by any bias correction."""
        return scale * g.error * g.link.quantile(self.probability)

    def value(self, g: Transformation, index: Array, scale: Any) -> Array:
        """Return g⁻¹(η + σ F⁻¹(q)) (n,), for the `index` η and the error's quantile σ F⁻¹(q)."""
        return g.inverse(index + self._error_quantile(g, scale))

    def smooth_value(self, g: Transformation, index: Array, scale: Any) -> Array:
        """Return the conditional quantile (n,), with g⁻¹ smoothed by a normal kernel.

        It is y₀ + Σ_c Δy_c Φ((z - e_c) / h), where z is the `index` plus the error's quantile and h
        is `_BANDWIDTH`. The response starts at y₀, and rises by Δy_c where g(y) passes the edge
        e_c.
        """
        # A lowest cell that is censored from below counts as its finite end.
        lowest = g.values[0] if np.isfinite(g.values[0]) else g.cells.high[0]
        return lowest + g.smooth_inverse(_BANDWIDTH)(
            (index + self._error_quantile(g, scale)) / _BANDWIDTH
        )

    def slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        """Return the smoothed quantile's derivative in the index, Σ_c Δy_c φ((z - e_c) / h) / h.

        Here z (n,) is the `index` plus the error's quantile, φ is the normal density and h is
        `_BANDWIDTH`. The response rises by Δy_c where g(y) passes the edge e_c.
        """
        z = index + self._error_quantile(g, scale)
        return g.smooth_inverse(_BANDWIDTH).slope(z / _BANDWIDTH) / _BANDWIDTH

    def scale_slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        """Return the derivative of g⁻¹(η + σ F⁻¹(q)) in log σ: that in η, times σ F⁻¹(q)."""
        return self.slope(g, index, scale) * self._error_quantile(g, scale)

    def edge_gradient(self, g: Transformation, index: Array, scale: Any, weights: Array) -> Array:
        """Return the derivative of Σᵢ wᵢ (smoothed quantile)ᵢ in each edge e_c, as (cells - 1,).

        The response rises by Δy_c where g(y) passes e_c, so the derivative is

            -Δy_c Σᵢ wᵢ φ((e_c - zᵢ) / h) / h,

        where zᵢ is the `index` plus the error's quantile, and w is `weights` (n,). The normal
        density φ is the smoothing kernel, whatever the error's distribution, and h is `_BANDWIDTH`.
        """
        table = SmoothSteps(
            (index + self._error_quantile(g, scale)) / _BANDWIDTH, weights, PROBIT, COARSE
        )
        return -g.finite_rises * table.slope(g.edges / _BANDWIDTH) / _BANDWIDTH


@dataclass(frozen=True, eq=False)
class Probability(Functional):
    """The conditional probability P(y <= limit | x) = F((g(limit) - η) / σ).

    Attributes
    ----------
    limit : float or ndarray
        The limit, on the response's numeric scale.
    written : optional
        The limit as the user wrote it, such as the name of an ordered level, for the label.
    """

    limit: Any
    written: Any = None

    @property
    def label(self) -> str:
        return f"P(Y <= {self.limit if self.written is None else self.written})"

    def value(self, g: Transformation, index: Array, scale: Any) -> Array:
        """Return P(y <= limit | x) = F((z - η) / σ) for each row, as (n,).

        F is the error's distribution function, η is `index`, and z is the largest latent value
        whose response is at most the limit. σ is `scale`, widened by `g.error` after a bias
        correction.
        """
        return g.link.cdf((g.ceiling(self.limit) - index) / (scale * g.error))

    def slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        """Return the derivative of P(y <= limit | x) in the `index` η, -f((z - η) / σ) / σ.

        Here f is the error's density, and z is the largest latent value whose response is at most
        the limit. σ is `scale`, widened by `g.error` after a bias correction.
        """
        scale = scale * g.error
        return -g.link.density((g.ceiling(self.limit) - index) / scale) / scale

    def edge_gradient(self, g: Transformation, index: Array, scale: Any, weights: Array) -> Array:
        """Return the derivative of Σᵢ wᵢ P(y <= limit | xᵢ) in each edge of g, as (cells - 1,).

        The edges are the values of g between neighbouring responses. The probability depends on
        g(limit) - η, so its derivative in g(limit) is minus that in the `index` η. That is shared
        between the two nearest edges, as if g(limit) were interpolated linearly between them.
        """
        edges = np.arange(len(g.edges))
        position = np.interp(g.ceiling(self.limit), g.edges, edges)
        return -(weights @ self.slope(g, index, scale)) * np.maximum(1 - abs(edges - position), 0)

    def observed(self, response: Array) -> Array:
        return 1.0 * (response <= self.limit)


@dataclass(frozen=True)
class Index(Functional):
    """The linear index x'β, multiplied by the factor of any bias correction."""

    label = "linear"
    is_index = True

    def value(self, g: Transformation, index: Array, scale: Any) -> Array:
        return index * g.bias_factor

    def slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        return np.full(np.shape(index), g.bias_factor)

    def edge_gradient(self, g: Transformation, index: Array, scale: Any, weights: Array) -> Array:
        return np.zeros(len(g.edges))


@dataclass(frozen=True)
class Logarithm(Functional):
    """The logarithm of a positive estimand, `inner`. Effects on it are semi-elasticities."""

    inner: Functional

    half_step = Quantile.half_step

    @property
    def label(self) -> str:
        return self.inner.label

    def _check_positive(self, values: Array) -> Array:
        """Return `values` unchanged, or raise ValueError if any is 0 or negative.

        They are the rows' (n,) predictions of an estimand such as the mean, which `self.label`
        names. An elasticity is an effect on their logarithm, so they must be positive. A NaN, which
        marks a prediction that is not identified, passes.
        """
        if (values <= 0).any():
            raise ValueError(
                f"The predicted {self.label} is not positive in every row, so it has no "
                "elasticity. Use method='dydx', or treatment_effect(relative=True)."
            )
        return values

    def _floored_value(self, g: Transformation, index: Array, scale: Any) -> Array:
        """Return the smoothed inner estimand, kept above 0 so that it can be divided by."""
        return np.maximum(self.inner.smooth_value(g, index, scale), TINY)

    def value(self, g: Transformation, index: Array, scale: Any) -> Array:
        return np.log(self._check_positive(self.inner.value(g, index, scale)))

    def smooth_value(self, g: Transformation, index: Array, scale: Any) -> Array:
        return np.log(self._floored_value(g, index, scale))

    def slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        """Return ∂log m / ∂η = (∂m / ∂η) / m (n,), for the inner estimand m and the `index` η."""
        return self.inner.slope(g, index, scale) / self._floored_value(g, index, scale)

    def scale_slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        """Return (∂m / ∂log σ) / m (n,), for the inner estimand m and the error `scale` σ."""
        return self.inner.scale_slope(g, index, scale) / self._floored_value(g, index, scale)

    def edge_gradient(self, g: Transformation, index: Array, scale: Any, weights: Array) -> Array:
        """Return the derivative of Σᵢ wᵢ log mᵢ in the edges of g, for the inner estimand m.

        By the chain rule it is that of Σᵢ vᵢ mᵢ, with the weights vᵢ = wᵢ / mᵢ held fixed.
        """
        return self.inner.edge_gradient(
            g, index, scale, weights / self._floored_value(g, index, scale)
        )
