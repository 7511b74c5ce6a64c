"""The transformation g given the slopes, and the response's distribution that follows from it."""

from functools import cached_property

import numpy as np

from .._support.tolerances import TINY
from .._support.typing import Array
from ..estimation.cells import Cells
from ..estimation.fit import Fit
from ..estimation.links import PROBIT
from ..estimation.problem import Problem
from .smoothing import SmoothSteps


class Transformation:
    """g at the edges between the response's cells, and a score inside each.

    Edges that the fit lacks solve mean_i F(g - index_i) = the empirical distribution. A value seen
    once has its score alone. A tied value or an interval owns the whole interval between its edges,
    so predictions of a discrete response stay on its support. Inside a cell that is open-ended,
    nothing is known, and results are NaN.
    """

    def __init__(self, problem: Problem, fit: Fit, cells: Cells) -> None:
        self.cells, self.link = cells, problem.likelihood.link
        self.masses, index = cells.shares(problem.weights), problem.index(fit)
        if (edges := problem.likelihood.cell_edges(fit)) is None:
            marginal, below = SmoothSteps(index, problem.weights, self.link), np.cumsum(self.masses)
            edges, self.scores = (
                marginal.inverse(below[:-1]),
                marginal.inverse(below - self.masses / 2),
            )
        else:
            error_scale = float(np.mean(problem.likelihood.error_scales(fit)))
            self.scores = self._between(edges, index, error_scale)
        self.edges, interval = edges, cells.low < cells.high
        spanning = interval | (cells.own_weights(problem.design.counts) > 1)
        # An interval at an end has no outer edge, and is taken to be centred on its score.
        outer = (
            self.scores[[0, -1]]
            + interval[[0, -1]] * (self.scores - np.append(edges, edges[-1]))[[0, -1]]
        )
        starts = np.where(spanning, np.append(outer[0], edges), self.scores)
        ends = np.where(spanning, np.append(edges, outer[1]), self.scores)
        self._z = np.column_stack([starts, ends]).ravel()
        self._y = np.column_stack([cells.low, cells.high]).ravel()
        self._z, self._y = self._z[np.isfinite(self._y)], self._y[np.isfinite(self._y)]
        self._beyond = [np.nan if np.isinf(end) else None for end in (cells.low[0], cells.high[-1])]
        # The fit's own scale understates the error. Its means are right on average all the same,
        # since the noise in its index makes up for that; so are the chances of a binary response.
        self.error = 1 / problem.bias_factor if len(cells) > 2 else 1.0
        self.bias_factor = problem.bias_factor
        self._means: dict[float, SmoothSteps] = {}
        self._inverses: dict[float, SmoothSteps] = {}

    def _between(self, edges: Array, index: Array, error_scale: float) -> Array:
        """Return each cell's median under the error's law, stretched to about the latent one."""
        center, width = index.mean(), np.sqrt(error_scale**2 + index.var() / self.link.variance)
        below = np.concatenate([[0], self.link.cdf((edges - center) / width), [1]])
        middle = np.clip((below[1:] + below[:-1]) / 2, TINY, 1 - 1e-16)
        scores = center + width * self.link.quantile(middle)
        return np.clip(scores, np.append(-np.inf, edges), np.append(edges, np.inf))

    @property
    def is_open(self) -> bool:
        """Whether the data leave a tail of the response unknown."""
        return any(end is not None for end in self._beyond)

    def known_points(self) -> tuple[Array, Array, Array]:
        """Return values of the response, the shares that they stand for, and g at them."""
        cells, exact = self.cells, self.cells.low == self.cells.high
        at_edge = ~exact & (np.arange(len(cells)) < len(cells) - 1)
        kept, scores = exact | at_edge, np.where(exact, self.scores, np.append(self.edges, 0))
        return cells.high[kept], self.masses[kept] / self.masses[kept].sum(), scores[kept]

    @cached_property
    def _curve(self) -> tuple[Array, Array]:
        exact = np.repeat(self.cells.low == self.cells.high, 2)
        finite = np.isfinite(np.column_stack([self.cells.low, self.cells.high]).ravel())
        return self._y, np.where(exact[finite], np.repeat(self.scores, 2)[finite], self._z)

    def forward(self, y: Array) -> Array:
        return np.interp(y, *self._curve, *self._beyond)

    def inverse(self, z: Array) -> Array:
        return np.interp(z, self._z, self._y, *self._beyond)

    def ceiling(self, y: Array) -> Array:
        """Return the z for which Y <= y exactly when the latent variable is at most z."""
        knots, z = self._y, self._z
        j = np.clip(np.searchsorted(knots, y, side="right") - 1, 0, len(knots) - 2)
        with np.errstate(invalid="ignore", divide="ignore"):
            along = np.where(y == knots[j + 1], 1, (y - knots[j]) / (knots[j + 1] - knots[j]))
        inside = z[j] + np.clip(along, 0, 1) * (z[j + 1] - z[j])
        if self._beyond[1] is None:
            inside = np.where(y >= knots[-1], np.inf, inside)
        else:
            inside = np.where(y > knots[-1], np.nan, inside)
        return np.where(y < knots[0], self._beyond[0] or -np.inf, inside)

    @cached_property
    def values(self) -> Array:
        """What each cell adds to a mean: an interval, its middle."""
        return (self.cells.low + self.cells.high) / 2

    def mean_table(self, size: float) -> SmoothSteps:
        """Return the mean less the lowest value, by the index over an error scale of this size."""
        if size not in self._means:
            rises = np.diff(self.values)
            self._means[size] = SmoothSteps(self.edges / size, rises, self.link.mirror)
        return self._means[size]

    @cached_property
    def finite_rises(self) -> Array:
        """From each cell to the next. An open-ended one counts as the value at which it begins."""
        ends = np.where(np.isinf(self.cells.high), self.cells.low, self.cells.high)
        return np.diff(np.where(np.isinf(self.values), ends, self.values))

    def smooth_inverse(self, bandwidth: float) -> SmoothSteps:
        """Return the inverse less its lowest value, smoothed by a normal, by z over `bandwidth`."""
        if bandwidth not in self._inverses:
            table = SmoothSteps(self.edges / bandwidth, self.finite_rises, PROBIT)
            self._inverses[bandwidth] = table
        return self._inverses[bandwidth]
