"""The functional seam: what is predicted or affected, given the index and the error scale."""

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
# The inverse of an estimated g is rough, so its slope is taken after smoothing by so many error
# standard deviations. benchmarks/margins.py measures the coverage that results.
_BANDWIDTH = 0.2
# Of the tables that each effect needs anew. A standard error needs three digits.
COARSE = 16


class Functional(ABC):
    """A feature of the response's distribution in each row. `scale` is 1, or one for each row."""

    # Half the width of the difference that stands for a derivative, in the error's units.
    half_step: ClassVar[float] = 0.125
    # Whether it depends on the index alone, and not on g.
    is_index: ClassVar[bool] = False

    @property
    @abstractmethod
    def label(self) -> str: ...

    @abstractmethod
    def value(self, g: Transformation, index: Array, scale: Any) -> Array: ...

    @abstractmethod
    def slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        """Return the derivative in the index."""

    def smooth_value(self, g: Transformation, index: Array, scale: Any) -> Array:
        """Return the value of which `slope` is the derivative."""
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
        """Return what it is the conditional mean of, if anything."""
        return None


def _by_scale(index: Array, scale: Any) -> Iterator[tuple[float, Any, Any]]:
    """Yield each tabulated error scale, with the rows near it and its share in them."""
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
    """y_0 + sum_c dy_c (1 - F((e_c - index) / scale)), over the edges e_c between the cells."""

    label = "mean"

    def _read(
        self, g: Transformation, index: Array, scale: Any, read: Callable[..., Array]
    ) -> Array:
        if g.is_open:
            return np.full(np.shape(index), np.nan)
        result = np.zeros(np.shape(index)) * scale
        for size, rows, share in _by_scale(index, scale):
            result[rows] += share * read(g.mean_table(size), index[rows] / size, size)
        return result

    def value(self, g: Transformation, index: Array, scale: Any) -> Array:
        return self._read(g, index, scale, lambda table, u, _: g.values[0] + table(u))

    def slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        return self._read(g, index, scale, lambda table, u, size: table.slope(u) / size)

    def edge_gradient(self, g: Transformation, index: Array, scale: Any, weights: Array) -> Array:
        density = np.zeros(len(g.edges))
        for size, rows, share in _by_scale(index, scale):
            table = SmoothSteps(index[rows] / size, share * weights[rows], g.link, COARSE)
            density += table.slope(g.edges / size) / size
        return -np.diff(g.values) * density

    def observed(self, response: Array) -> Array:
        return response


@dataclass(frozen=True, eq=False)
class Quantile(Functional):
    probability: Any

    half_step = _BANDWIDTH / 4

    @property
    def label(self) -> str:
        return "median" if self.probability == 0.5 else f"quantile {self.probability:g}"

    def _margin(self, g: Transformation, scale: Any) -> Array:
        return scale * g.error * g.link.quantile(self.probability)

    def value(self, g: Transformation, index: Array, scale: Any) -> Array:
        return g.inverse(index + self._margin(g, scale))

    def smooth_value(self, g: Transformation, index: Array, scale: Any) -> Array:
        lowest = g.values[0] if np.isfinite(g.values[0]) else g.cells.high[0]
        return lowest + g.smooth_inverse(_BANDWIDTH)((index + self._margin(g, scale)) / _BANDWIDTH)

    def slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        z = index + self._margin(g, scale)
        return g.smooth_inverse(_BANDWIDTH).slope(z / _BANDWIDTH) / _BANDWIDTH

    def scale_slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        return self.slope(g, index, scale) * self._margin(g, scale)

    def edge_gradient(self, g: Transformation, index: Array, scale: Any, weights: Array) -> Array:
        table = SmoothSteps((index + self._margin(g, scale)) / _BANDWIDTH, weights, PROBIT, COARSE)
        return -g.finite_rises * table.slope(g.edges / _BANDWIDTH) / _BANDWIDTH


@dataclass(frozen=True, eq=False)
class Probability(Functional):
    """Of a response at most `limit`, which the user wrote as `written`."""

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
        """The limit's own g moves with the two edges around it."""
        edges = np.arange(len(g.edges))
        position = np.interp(g.ceiling(self.limit), g.edges, edges)
        return -(weights @ self.slope(g, index, scale)) * np.maximum(1 - abs(edges - position), 0)

    def observed(self, response: Array) -> Array:
        return 1.0 * (response <= self.limit)


@dataclass(frozen=True)
class Index(Functional):
    """x'β, on the scale that the bias correction gives it."""

    label, is_index = "linear", True

    def value(self, g: Transformation, index: Array, scale: Any) -> Array:
        return index * g.bias_factor

    def slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        return np.full(np.shape(index), g.bias_factor)

    def edge_gradient(self, g: Transformation, index: Array, scale: Any, weights: Array) -> Array:
        return np.zeros(len(g.edges))


@dataclass(frozen=True)
class Logarithm(Functional):
    """Of a positive functional. Its changes are semi-elasticities."""

    inner: Functional

    half_step = Quantile.half_step

    @property
    def label(self) -> str:
        return self.inner.label

    def _positive(self, values: Array) -> Array:
        if (values <= 0).any():
            raise ValueError(
                f"The predicted {self.label} is not positive in every row, so it has no "
                "elasticity. Use method='dydx', or treatment_effect(relative=True)."
            )
        return values

    def _level(self, g: Transformation, index: Array, scale: Any) -> Array:
        return np.maximum(self.inner.smooth_value(g, index, scale), TINY)

    def value(self, g: Transformation, index: Array, scale: Any) -> Array:
        return np.log(self._positive(self.inner.value(g, index, scale)))

    def smooth_value(self, g: Transformation, index: Array, scale: Any) -> Array:
        return np.log(self._level(g, index, scale))

    def slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        return self.inner.slope(g, index, scale) / self._level(g, index, scale)

    def scale_slope(self, g: Transformation, index: Array, scale: Any) -> Array:
        return self.inner.scale_slope(g, index, scale) / self._level(g, index, scale)

    def edge_gradient(self, g: Transformation, index: Array, scale: Any, weights: Array) -> Array:
        return self.inner.edge_gradient(g, index, scale, weights / self._level(g, index, scale))
