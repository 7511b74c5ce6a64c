"""The response's distribution in bounded memory, and its exact order statistics.

A response with few distinct values is tabulated exactly. Otherwise values that agree in their
leading bits share a *bin*, and as many bits are kept as the limit on bins allows. The table thus
depends on the values alone, and not on how they were split or added. An order statistic lies in a
known bin, and one more pass tabulates that bin's values.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._support.typing import Array
from ..estimation.cells import Cells
from ..estimation.thresholds import make_thresholds, order_statistics

# With this many bins, a typical one holds some thousands of 100 million rows.
MOST_BINS = 2**16
# g is estimated on at most about this many cells, between which it is close to linear.
MOST_CELLS = 2000


def _ordered_bits(values: Array) -> Array:
    """Return the bits of floats as unsigned integers that are in the same order."""
    bits = (values + 0.0).view(np.uint64)  # Adding 0 turns -0 into 0.
    return np.where(values < 0, ~bits, bits | np.uint64(2**63))


@dataclass(frozen=True, eq=False)
class ValueTable:
    """The B bins of a response, in increasing order.

    Attributes
    ----------
    low, high : ndarray, (B,)
        The least and the greatest value in each bin.
    sums : ndarray, (3, B)
        Each bin's weight, its number of observations, and its weighted sum of the response.
    dropped_bits : int
        The number of trailing bits in which the values of a bin may differ.
    """

    low: Array
    high: Array
    sums: Array
    dropped_bits: int = 0

    @classmethod
    def of(cls, values: Array, weights: Array, counts: Array | None) -> "ValueTable | None":
        """Tabulate the response of some rows, or return None if there are none."""
        if not len(values):
            return None
        order = np.argsort(values)
        values, weights = values[order], weights[order]
        counts = np.ones(len(values)) if counts is None else counts[order]
        return cls(values, values, np.array([weights, counts, weights * values]))._binned()

    def __add__(self, other: "ValueTable") -> "ValueTable":
        order = np.argsort(np.append(self.low, other.low), kind="stable")
        return ValueTable(
            np.append(self.low, other.low)[order],
            np.append(self.high, other.high)[order],
            np.hstack([self.sums, other.sums])[:, order],
            max(self.dropped_bits, other.dropped_bits),
        )._binned()

    def _binned(self) -> "ValueTable":
        """Merge the entries that agree in all but the fewest bits that leave `MOST_BINS` bins."""
        bits = _ordered_bits(self.low)
        differences = bits[1:] ^ bits[:-1]
        dropped_bits = self.dropped_bits
        if len(differences) >= MOST_BINS:
            largest_merged = np.partition(differences, -MOST_BINS)[-MOST_BINS]
            dropped_bits = max(dropped_bits, int(largest_merged).bit_length())
        return self._merged(
            np.append(True, differences >> np.uint64(dropped_bits) > 0), dropped_bits
        )

    def _merged(self, is_first: Array, dropped_bits: int) -> "ValueTable":
        """Return the table in which a new bin begins at each entry that `is_first` flags."""
        starts = np.flatnonzero(is_first)
        high = np.maximum.reduceat(self.high, starts)
        return ValueTable(
            self.low[starts], high, np.add.reduceat(self.sums, starts, 1), dropped_bits
        )

    def within(self, values: Array, weights: Array) -> dict[int, Any]:
        """Tabulate the `values` that lie in each of this table's bins, by the bin's number."""
        at = np.searchsorted(self.low, values, "right") - 1
        inside = (at >= 0) & (values <= self.high[at])
        at, values, weights = at[inside], values[inside], weights[inside]
        return {i: ValueTable.of(values[at == i], weights[at == i], None) for i in set(at.tolist())}

    def refined(self, parts: dict[int, "ValueTable"]) -> "ValueTable":
        """Return the table with some bins, given by number, replaced by finer tables."""
        others = np.setdiff1d(np.arange(len(self.low)), list(parts))
        tables = [ValueTable(self.low[others], self.high[others], self.sums[:, others])]
        tables += parts.values()
        low = np.concatenate([table.low for table in tables])
        order = np.argsort(low)
        high = np.concatenate([table.high for table in tables])
        return ValueTable(low[order], high[order], np.hstack([t.sums for t in tables])[:, order])

    def cells(self) -> tuple[Cells, Array, Array]:
        """Return the cells on which g is estimated, their shares, and whether each is a tied value.

        If the bins are too many, they are merged into cells of equal width in the normal score. A
        value that is wider than that stays alone. A merged cell stands for its mean.
        """
        table = self
        if len(self.low) > MOST_CELLS:
            scores = special.ndtri(np.cumsum(self.sums[0])[:-1].clip(0) / self.sums[0].sum())
            scores = scores.clip(-8, 8)
            steps = np.floor(scores * MOST_CELLS / max(np.ptp(scores), 1))
            is_wide = np.concatenate([[True], np.diff(steps) > 0, [True]])
            stays_alone = np.concatenate([[True], np.diff(steps) > 1, [True]])
            table = self._merged(is_wide | np.roll(stays_alone, 1), self.dropped_bits)
        weights, counts, totals = table.sums
        values = np.clip(totals / weights, table.low, table.high)
        each = np.arange(len(values), dtype=np.int32)
        is_tied = (table.low == table.high) & (counts > 1)
        return Cells(values, values, each, each), weights / weights.sum(), is_tied


def exact_thresholds(
    table: ValueTable,
    thresholds: Any,
    threshold_weights: Any,
    mean_weight: float,
    look_within: Callable[[ValueTable, Array], dict[int, ValueTable]],
) -> tuple[Array, Array]:
    """Return what `make_thresholds` would give on all rows.

    `thresholds` is a count or an array of values, and a row of `mean_weight` counts as one row.
    `look_within(table, bins)` makes a pass, and returns the table of the values in each bin.
    """
    while True:
        weights = table.sums[0] / mean_weight
        if np.ndim(thresholds):
            bins = np.searchsorted(table.low, thresholds, "left") - 1
            bins = bins[(bins >= 0) & (thresholds <= table.high[bins])]
        else:
            values = order_statistics(table.low, int(thresholds), weights)
            bins = np.searchsorted(table.low, values)
            # A statistic in the first bin was moved up to the second, as if it were the minimum.
            bins = np.append(bins, 0) if bins[0] == 1 else bins
        bins = np.unique(bins[table.low[bins] < table.high[bins]])
        if not len(bins):
            break
        table = table.refined(look_within(table, bins))
    values = np.append(table.low, table.high[-1])
    return make_thresholds(values, thresholds, threshold_weights, np.append(weights, 0))
