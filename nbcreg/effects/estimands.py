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
        """Return the derivative in the error scale's logarithm."""
        wider, narrower = (
            self.value(g, index, scale * np.exp(side * LOG_SCALE_STEP)) for side in (1, -1)
        )
        return (wider - narrower) / (2 * LOG_SCALE_STEP)

    @abstractmethod
    def edge_gradient(self, g: Transformation, index: Array, scale: Any, weights: Array) -> Array:
        """Return the derivative of `weights @ smooth_value` in each of g's edges."""

    def observed(self, response: Array) -> Array | None:
        """Return h(y) if the estimand is E[h(y) | x], and None otherwise."""
        return None


def _by_scale(index: Array, scale: Any) -> Iterator[tuple[float, Any, Any]]:
    """Yield what is needed to interpolate linearly in log σ between tabulated error scales.

    Each item is a tabulated scale, the rows whose scale is next to it, and their interpolation
    weights. A row appears twice, for the tabulated scales below and above its scale.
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
    """The conditional mean, E[y | x] = y₀ + Σ_c Δy_c [1 - F((e_c - η) / σ)].

    Here y₀ is the lowest value of the response, e_c is the edge of g between cells c and c + 1, and
    Δy_c is the difference between those cells' values. The mean is NaN if a cell is open-ended.
    """

    label = "mean"

    def _interpolate(
        self, g: Transformation, index: Array, scale: Any, read: Callable[..., Array]
    ) -> Array:
        """Evaluate `read(table, η / σ, σ)` at the tabulated scales, and interpolate."""
        if g.is_open:
            return np.full(np.shape(index), np.nan)
        result = np.zeros(np.shape(index)) * scale
        for tabulated_scale, rows, weight in _by_scale(index, scale):
            result[rows] += weight * read(
                g.mean_table(tabulated_scale), index[rows] / tabulated_scale, tabulated_scale
            )
        return result

    def value(self, g: Transformation, index: Array, scale: Any) -> Array:
        return self._interpolate(g, index, scale, lambda table, u, _: g.values[0] + table(u))

    def slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        return self._interpolate(g, index, scale, lambda table, u, sigma: table.slope(u) / sigma)

    def edge_gradient(self, g: Transformation, index: Array, scale: Any, weights: Array) -> Array:
        density = np.zeros(len(g.edges))
        for sigma, rows, share in _by_scale(index, scale):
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
        return g.inverse(index + self._error_quantile(g, scale))

    def smooth_value(self, g: Transformation, index: Array, scale: Any) -> Array:
        lowest = g.values[0] if np.isfinite(g.values[0]) else g.cells.high[0]
        return lowest + g.smooth_inverse(_BANDWIDTH)(
            (index + self._error_quantile(g, scale)) / _BANDWIDTH
        )

    def slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        z = index + self._error_quantile(g, scale)
        return g.smooth_inverse(_BANDWIDTH).slope(z / _BANDWIDTH) / _BANDWIDTH

    def scale_slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        return self.slope(g, index, scale) * self._error_quantile(g, scale)

    def edge_gradient(self, g: Transformation, index: Array, scale: Any, weights: Array) -> Array:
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
        return g.link.cdf((g.ceiling(self.limit) - index) / (scale * g.error))

    def slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        scale = scale * g.error
        return -g.link.density((g.ceiling(self.limit) - index) / scale) / scale

    def edge_gradient(self, g: Transformation, index: Array, scale: Any, weights: Array) -> Array:
        """Return the gradient in the edges, with g(limit) interpolated between the nearest two."""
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
        return self.inner.slope(g, index, scale) / self._floored_value(g, index, scale)

    def scale_slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        return self.inner.scale_slope(g, index, scale) / self._floored_value(g, index, scale)

    def edge_gradient(self, g: Transformation, index: Array, scale: Any, weights: Array) -> Array:
        return self.inner.edge_gradient(
            g, index, scale, weights / self._floored_value(g, index, scale)
        )
