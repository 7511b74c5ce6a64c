"""Divide the response's range into cells: its distinct values, or intervals if it is censored."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support.typing import Array

# The share of each EM step that is spread evenly, so that no cell is ever empty.
_EVEN_SHARE = 0.001


@dataclass(frozen=True, eq=False)
class Cells:
    """The K ordered cells of a response, and the cells in which each of the n rows may lie.

    Attributes
    ----------
    low, high : ndarray, (K,)
        The ends of each cell. They are equal for an exact value.
    first, last : ndarray, (n,)
        The first and last cell in which each row may lie. They differ only for a censored row.
    """

    low: Array
    high: Array
    first: Array
    last: Array

    @classmethod
    def of_values(cls, response: Array) -> "Cells":
        """Return a cell for each distinct value of an uncensored response."""
        values, position = np.unique(response, return_inverse=True)
        position = position.astype(np.int32)
        return cls(values, values, position, position)

    @classmethod
    def of_intervals(cls, low: Array, high: Array) -> "Cells":
        """Return Turnbull's (1976) innermost intervals of a censored response.

        Each row lies in (low, high], or is exact if the two are equal. An innermost interval runs
        from the start of a row to the end of a row, with no other start or end in between.

        These intervals are the cells, and the nonparametric estimate of the distribution puts all
        its mass on them. Each row gets the first and the last cell that its own interval covers.
        """
        if np.array_equal(low, high):
            return cls.of_values(low)
        values, rank = np.unique(np.concatenate([low, high]), return_inverse=True)
        # An endpoint is coded as 3 * rank + kind, so that ties sort in the right order: the start
        # of an exact row (kind 0), the end of any row (1), and the open start of an interval (2).
        starts = 3 * rank[: len(low)] + 2 * (low < high)
        ends = 3 * rank[len(low) :] + 1
        endpoints = np.union1d(starts, ends)
        is_end = endpoints % 3 == 1
        innermost = np.flatnonzero(~is_end[:-1] & is_end[1:])
        cell_starts = endpoints[innermost]
        cell_ends = endpoints[innermost + 1]
        first = np.searchsorted(cell_starts, starts).astype(np.int32)
        last = (np.searchsorted(cell_ends, ends, "right") - 1).astype(np.int32)
        return cls(values[cell_starts // 3], values[cell_ends // 3], first, last)

    def __len__(self) -> int:
        return len(self.low)

    @cached_property
    def known(self) -> Array:
        """Whether each row is known to lie in one cell, as censoring may leave it several."""
        return self.first == self.last

    @property
    def are_exact(self) -> bool:
        """Whether no row is censored."""
        return bool(self.known.all()) and np.array_equal(self.low, self.high)

    def weights_of_known_rows(self, weights: Array | None) -> Array:
        """Return the weight, or number, of the rows that are known to lie in each cell."""
        known_weights = self.known if weights is None else self.known * weights
        return np.bincount(self.first, known_weights, len(self))

    def shares(self, weights: Array, steps: int = 20) -> Array:
        """Return the estimated probability of each cell, given row weights w that sum to 1.

        If some rows span several cells, this takes `steps` steps of Turnbull's EM algorithm,

            pⱼ ← pⱼ Σᵢ wᵢ / Pᵢ,

        where the sum is over the rows that span cell j, and Pᵢ is the total p of row i's cells.
        Each step is mixed with a little of the uniform distribution, so that no cell gets 0.
        """
        if self.known.all():
            return np.bincount(self.first, weights, len(self))
        shares = np.full(len(self), 1 / len(self))
        for _ in range(steps):
            cumulative = np.append(0, np.cumsum(shares))
            ratios = weights / (cumulative[self.last + 1] - cumulative[self.first])
            # A row's wᵢ / Pᵢ enters a running sum at its first cell, and leaves after its last.
            # That sum is never negative, except by rounding.
            jumps = np.bincount(self.first, ratios, len(self) + 1)
            jumps -= np.bincount(self.last + 1, ratios, len(self) + 1)
            shares = (1 - _EVEN_SHARE) * shares * np.maximum(np.cumsum(jumps[:-1]), 0)
            shares += _EVEN_SHARE / len(self)
        return shares / shares.sum()

    def merged(self, starts: Array) -> "Cells":
        """Return a coarser partition of the response's range, made by joining adjacent cells.

        A new cell begins at old cell 0, and at each of the increasing, positive cell numbers
        `starts`. Each row's `first` and `last` possible cell are renumbered to match.
        """
        low = np.append(self.low[0], self.low[starts])
        high = self.high[np.append(starts - 1, -1)]
        merged = np.searchsorted(starts, np.arange(len(self)), "right").astype(np.int32)
        return Cells(low, high, merged[self.first], merged[self.last])
