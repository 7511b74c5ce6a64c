"""The values, or intervals, among which a response's distribution can be told apart."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support.typing import Array

# The share of each EM step that is spread evenly, so that no cell is ever empty.
_EVEN_SHARE = 0.001


@dataclass(frozen=True, eq=False)
class Cells:
    """Cell j reaches from `low[j]` to `high[j]`, which are equal for an exact value.

    Row i lies in one of the cells from `first[i]` to `last[i]`.
    """

    low: Array
    high: Array
    first: Array
    last: Array

    @classmethod
    def of_values(cls, response: Array) -> "Cells":
        values, position = np.unique(response, return_inverse=True)
        position = position.astype(np.int32)
        return cls(values, values, position, position)

    @classmethod
    def of_intervals(cls, low: Array, high: Array) -> "Cells":
        """Return Turnbull's (1976) innermost intervals. A row is (low, high], or else exact."""
        if np.array_equal(low, high):
            return cls.of_values(low)
        values, rank = np.unique(np.concatenate([low, high]), return_inverse=True)
        # At one value, an exact row begins, then rows end, and then open ones begin.
        begins, ends = 3 * rank[: len(low)] + 2 * (low < high), 3 * rank[len(low) :] + 1
        marks = np.union1d(begins, ends)
        innermost = np.flatnonzero((marks[:-1] % 3 != 1) & (marks[1:] % 3 == 1))
        left, right = marks[innermost], marks[innermost + 1]
        first, last = np.searchsorted(left, begins), np.searchsorted(right, ends, "right") - 1
        return cls(
            values[left // 3], values[right // 3], first.astype(np.int32), last.astype(np.int32)
        )

    def __len__(self) -> int:
        return len(self.low)

    @cached_property
    def known(self) -> Array:
        """Whether each row's cell is known."""
        return self.first == self.last

    @property
    def are_exact(self) -> bool:
        """Whether no row is censored."""
        return bool(self.known.all()) and np.array_equal(self.low, self.high)

    def own_weights(self, weights: Array | None) -> Array:
        """Return the weight, or number, of the rows that are known to lie in each cell."""
        own = self.known if weights is None else self.known * weights
        return np.bincount(self.first, own, len(self))

    def shares(self, weights: Array, steps: int = 20) -> Array:
        """Return the cells' shares of the rows; if some are censored, by so many steps of EM."""
        if self.known.all():
            return np.bincount(self.first, weights, len(self))
        shares = np.full(len(self), 1 / len(self))
        for _ in range(steps):
            below = np.append(0, np.cumsum(shares))
            claim = weights / (below[self.last + 1] - below[self.first])
            change = np.bincount(self.first, claim, len(self) + 1)
            change -= np.bincount(self.last + 1, claim, len(self) + 1)
            shares = (1 - _EVEN_SHARE) * shares * np.maximum(np.cumsum(change[:-1]), 0)
            shares += _EVEN_SHARE / len(self)
        return shares / shares.sum()

    def merged(self, starts: Array) -> "Cells":
        """Return fewer cells, in which a new one begins at each of the cells `starts`."""
        low, high = np.append(self.low[0], self.low[starts]), self.high[np.append(starts - 1, -1)]
        merged = np.searchsorted(starts, np.arange(len(self)), "right").astype(np.int32)
        return Cells(low, high, merged[self.first], merged[self.last])
