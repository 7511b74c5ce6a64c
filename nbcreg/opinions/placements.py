"""Mann-Whitney comparisons of one cohort with other units, in the periods of a panel.

For rows i of the cohort and j of the others, in the same period, let the kernel K be 1/2 if i's
value is the higher, -1/2 if j's is, and 0 if they tie. A unit's *score* is the weighted sum of K
over all pairs that hold one of its rows, so the scores of either side add up to the same total.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._support.typing import Array

# Tables with a column for each set of units are built in blocks of this many entries (32 MB).
_BLOCK_ENTRIES = 2**22


class CohortChange(NamedTuple):
    """The change in a cohort's position, for each of N units and each of m target periods.

    Attributes
    ----------
    scores : (N, m) array
        The unit's score in the target period less that in a base period, summed over the bases.
    pairs : (N, m) array
        The total weight of the pairs behind that sum. It is 0 if the unit takes no part.
    """

    scores: Array
    pairs: Array


class RankedPanel:
    """A panel's rows, sorted once by period and value, and then compared for any cohort.

    A unit has the same weight in every period, which is the mean of its rows' total weight over
    the periods in which it is seen. Weights that changed with time would change who is compared.
    Several rows of a unit in one period share that weight in proportion to their own.

    Parameters
    ----------
    units, periods : (n,) arrays of int
        Each row's unit and period, numbered from 0.
    values, weights : (n,) arrays
    n_units : int

    Attributes
    ----------
    seen : (N, T) array of bool
        Whether each unit has a row in each period.
    unit_weights : (N,) array
    """

    def __init__(
        self, units: Array, periods: Array, values: Array, weights: Array, n_units: int
    ) -> None:
        shape = n_units, int(periods.max()) + 1
        cells = units.astype(np.intp) * shape[1] + periods
        cell_weights = np.bincount(cells, weights, shape[0] * shape[1])
        self.seen = cell_weights.reshape(shape) > 0
        self.unit_weights = np.bincount(units, weights, n_units) / self.seen.sum(axis=1).clip(1)
        weights = weights / cell_weights[cells] * self.unit_weights[units]

        order = np.argsort(values)
        # A stable sort of small integers is a radix sort, and far quicker than np.lexsort.
        small_periods = periods.astype(np.min_scalar_type(shape[1]))
        order = order[np.argsort(small_periods[order], kind="stable")]
        self._units, self._periods = units[order], periods[order]
        self._weights = weights[order]
        self._period_starts = np.searchsorted(self._periods, np.arange(shape[1] + 1))
        values = values[order]
        is_new_value = np.append(True, values[1:] != values[:-1])
        is_new_value[self._period_starts[:-1]] = True
        self._tie_starts = np.flatnonzero(is_new_value)

    def compare(self, in_cohort: Array, takes_part: Array, first: int) -> CohortChange:
        """Compare the cohort's position in m target periods with that in the base periods.

        A pair of units counts for a target t and a base s only if both units are seen in both
        periods. So units that enter or leave the panel cannot look like a change in position.

        The time is linear in the rows, times the number of different sets of units among the
        periods. In a balanced panel that is one more than the number of later cohorts.

        Parameters
        ----------
        in_cohort : (N,) array of bool
        takes_part : (N, m) array of bool
            The cohort's units, and those that it may be compared with in each target period.
        first : int
            The target periods are the m from this one on, and the base periods are those before it.
        """
        n_targets = takes_part.shape[1]
        in_targets = takes_part & self.seen[:, first : first + n_targets]
        target_sets, set_of_target = _distinct_columns(in_targets)
        base_sets, set_of_base = _distinct_columns(self.seen[:, :first])
        repeated_bases = base_sets * np.bincount(set_of_base).astype(float)

        # In the base periods, only the units that a target period holds are ranked.
        bins = self._bins(in_cohort, 0, first)
        in_bases = np.empty(target_sets.shape)
        for block in bins.blocks(target_sets.shape[1]):
            by_unit = bins.masses.T @ bins.scores(target_sets[:, block])
            in_bases[:, block] = np.where(in_cohort[:, None], *np.hsplit(by_unit, 2))

        # In the target periods, only the units that a base period holds are ranked.
        bins = self._bins(in_cohort, first, first + n_targets, in_targets)
        by_row = np.zeros(len(bins.units))
        lines = bins.lines()
        for block in bins.blocks(base_sets.shape[1]):
            table = bins.scores(base_sets[:, block])
            of_rows = table.reshape(2 * len(table), -1).take(lines, axis=0)
            by_row += np.einsum("ij,ij->i", of_rows, repeated_bases[:, block].take(bins.units, 0))
        by_cell = np.bincount(bins.cells, bins.weights * by_row, in_targets.size)
        scores = by_cell.reshape(in_targets.shape) - in_bases[:, set_of_target] * in_targets

        pairs = np.empty(target_sets.shape)
        weights = target_sets * self.unit_weights[:, None]
        for side in (in_cohort, ~in_cohort):
            opposite_weights = (base_sets & ~side[:, None]).T @ weights
            pairs[side] = repeated_bases[side] @ opposite_weights
        return CohortChange(scores, (weights * pairs)[:, set_of_target])

    def _bins(
        self, in_cohort: Array, first: int, stop: int, counted: Array | None = None
    ) -> "_Bins":
        """Bin the rows of the periods from `first` to before `stop`.

        `counted` (N, periods) says whose rows keep their weight. By default all do.
        """
        start, end = self._period_starts[[first, stop]]
        units, periods = self._units[start:end], self._periods[start:end] - first
        cells = units * np.intp(stop - first) + periods
        weights = self._weights[start:end]
        if counted is not None:
            weights = weights * counted.ravel()[cells]
        ties = self._tie_starts[slice(*np.searchsorted(self._tie_starts, [start, end]))] - start
        return _Bins(in_cohort, units, periods, cells, weights, ties)


class _Bins:
    """Sorted rows, merged into runs within which the kernel cannot tell rows apart.

    A bin holds tied rows, or neighbouring rows of one side. So a small cohort has few bins.

    Attributes
    ----------
    units, cells, weights : (rows,) arrays
        Each row's unit, its place in a table of units by periods, and its weight.
    masses : sparse (bins, N) matrix
        The weight that each unit has in each bin.
    """

    def __init__(
        self,
        in_cohort: Array,
        units: Array,
        periods: Array,
        cells: Array,
        weights: Array,
        tie_starts: Array,
    ) -> None:
        self.units, self.cells, self.weights = units, cells, weights
        self._in_cohort = in_cohort
        is_cohorts = self._is_cohorts = in_cohort[units]
        # Each group of ties is the cohort's (1), the others' (2), or both sides' (3).
        sides = 2 - is_cohorts.view(np.int8)
        if len(tie_starts) < len(units):
            sides = np.bitwise_or.reduceat(sides, tie_starts)
            periods = periods[tie_starts]
        opens_period = np.append(True, periods[1:] != periods[:-1])
        opens_bin = opens_period | (sides == 3)
        opens_bin[1:] |= sides[1:] != sides[:-1]
        limits = np.append(tie_starts[opens_bin], len(units))
        n_bins = len(limits) - 1
        self._period_limits = np.append(np.flatnonzero(opens_period[opens_bin]), n_bins)
        self._sizes = np.diff(limits)
        parts = weights, units.astype(np.int32), limits.astype(np.int32)
        self.masses = sparse.csr_matrix(parts, (n_bins, len(in_cohort)))

    def lines(self) -> Array:
        """Return twice each row's bin, plus 1 if the row is not the cohort's."""
        return np.repeat(np.arange(0, 2 * len(self._sizes), 2), self._sizes) + ~self._is_cohorts

    def blocks(self, n_sets: int) -> Iterator[slice]:
        """Split the sets of units into blocks whose tables fit in `_BLOCK_ENTRIES`."""
        width = max(_BLOCK_ENTRIES // len(self.units), 1)
        return (slice(start, start + width) for start in range(0, n_sets, width))

    def scores(self, sets: Array) -> Array:
        """Return the score of a row of weight 1 in each bin, against each of the (N, k) `sets`.

        The first k columns are for a row of the cohort, and the last k for a row of the others.
        """
        in_cohort = self._in_cohort[:, None]
        opposite = np.hstack([1.0 * (sets & ~in_cohort), -1.0 * (sets & in_cohort)])
        return self._below_less_above(self.masses @ opposite)

    def _below_less_above(self, masses: Array) -> Array:
        """Return half of the period's mass below each bin, less half of that above it."""
        cumulative = np.zeros((len(masses) + 1, masses.shape[1]))
        np.cumsum(masses, axis=0, out=cumulative[1:])
        at_limits = cumulative[self._period_limits]
        middles = np.repeat(at_limits[:-1] + at_limits[1:], np.diff(self._period_limits), axis=0)
        return (cumulative[:-1] + cumulative[1:] - middles) / 2


def _distinct_columns(sets: Array) -> tuple[Array, Array]:
    """Drop each column that equals the one before it, and return the place of every column."""
    is_new = np.append(True, (sets[:, 1:] != sets[:, :-1]).any(axis=0))
    return sets[:, is_new], np.cumsum(is_new) - 1
