"""Average marginal effects: the changes that a model's own predictions show."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._support.typing import Array
from ...distribution.transformation import Transformation
from ...estimation.cells import Cells
from ...estimation.fit import Fit
from ...estimation.problem import Problem
from ..estimands import Functional


@dataclass(frozen=True, eq=False)
class Change:
    """How one variable moves the standardized columns at `positions` of a fit's parameters.

    Without `start`, `step` is their derivative. With it, they move from `start` to `step`, both
    measured from their observed values. A single row stands for all rows. Position -1 is the
    offset.
    """

    positions: Array
    step: Array
    start: Array | None = None

    @cached_property
    def involved(self) -> Array:
        """The positions that it moves."""
        return self.positions[(self.step != (0 if self.start is None else self.start)).any(axis=0)]

    @property
    def matters(self) -> bool:
        return bool(len(self.involved))

    def moves(self, fit: Fit, columns: Array) -> tuple[Array, Array | float]:
        """Return how these changes of the columns move the index and the log error scale."""
        values = np.append(fit.parameters, 1)[self.positions]
        in_scale = self.positions >= len(fit.slopes)
        index = columns @ np.where(in_scale, 0, values)
        return index, columns @ np.where(in_scale, values, 0) if in_scale.any() else 0.0

    def weighted_sum(self, weights: Array, columns: Array) -> Array:
        return weights @ columns if len(columns) > 1 else weights.sum() * columns[0]

    def by_row(self, columns: Array, n: int) -> Array:
        return np.broadcast_to(columns, (n, columns.shape[1]))


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelChange(Change):
    """Between two rows of `table`, the columns at each level. The data's rows are at `codes`."""

    table: Array
    codes: Array

    def moves(self, fit: Fit, columns: Array) -> tuple[Array, Array | float]:
        index, error_scale = super().moves(fit, columns)
        indices, error_scales = super().moves(fit, self.table)
        observed = (
            error_scales[self.codes] if isinstance(error_scales, np.ndarray) else error_scales
        )
        return index - indices[self.codes], error_scale - observed

    def weighted_sum(self, weights: Array, columns: Array) -> Array:
        by_level = np.bincount(self.codes, weights, len(self.table))
        return weights.sum() * columns[0] - by_level @ self.table

    def by_row(self, columns: Array, n: int) -> Array:
        return columns - self.table[self.codes]


@dataclass(frozen=True, eq=False)
class Margin:
    """The average of a change's effect on a functional, from an `origin`, over some `rows`."""

    functional: Functional
    change: Change
    origin: Change | None = None
    rows: Array | None = None


class FittedRows:
    """A fit's distribution in each row, and the average effects on it.

    Rows that absorbed effects put at an end of the response were not fitted. No change moves them,
    and `fitted_share` is that of the others.
    """

    def __init__(self, problem: Problem, fit: Fit, cells: Cells, fitted_share: float = 1.0) -> None:
        self.problem, self.fit, self.fitted_share = problem, fit, fitted_share
        self.g, self.index = Transformation(problem, fit, cells), problem.index(fit)
        self.scale = problem.likelihood.error_scales(fit)
        self._slopes: dict[tuple[Functional, Change | None], tuple[Array, Array | float]] = {}

    def weights(self, margin: Margin) -> Array:
        weights = self.problem.weights
        return weights if margin.rows is None else weights * margin.rows / (weights @ margin.rows)

    def share(self, margin: Margin) -> float:
        return 1.0 if margin.functional.is_index else self.fitted_share

    def moved(self, margin: Margin, columns: Array | None = None) -> tuple[Array, Any]:
        """Return the index and error scale at the origin, with the change at any `columns`."""
        index, scale, origin = self.index, self.scale, margin.origin
        moves = [] if origin is None else [origin.moves(self.fit, origin.step)]
        moves += [] if columns is None else [margin.change.moves(self.fit, columns)]
        for shift, widening in moves:
            index, scale = index + shift, scale * np.exp(widening)
        return index, scale

    def slopes(self, margin: Margin) -> tuple[Array, Array | float]:
        """Return the derivatives in the index and the log error scale: NaN if not identified."""
        functional, key = margin.functional, (margin.functional, margin.origin)
        if key not in self._slopes:
            at = self.g, *self.moved(margin)
            self._slopes[key] = (
                functional.slope(*at) + 0 * functional.value(*at),
                functional.scale_slope(*at) if len(self.fit.error_scale) else 0.0,
            )
        return self._slopes[key]

    def average(self, margin: Margin) -> float:
        change, (slope, scale_slope) = margin.change, self.slopes(margin)
        if not change.matters:
            by_row = 0 * slope
        elif change.start is None:
            shift, widening = change.moves(self.fit, change.step)
            by_row = slope * shift + scale_slope * widening
        else:
            after, before = (
                margin.functional.value(self.g, *self.moved(margin, columns))
                for columns in (change.step, change.start)
            )
            by_row = after - before
        return self.share(margin) * float(self.weights(margin) @ by_row)
