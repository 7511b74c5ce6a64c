"""A few made-up rows that have the same means and covariances as all rows together.

Much of selection and testing needs only the columns' correlations, and their means in each level
of the response. It runs unchanged on these *moment rows*. With K thresholds and q columns, of which
the offset is one, there are K + 1 + 2q:

- one row for each level of the response, which holds that level's means and has its weight;
- for the pooled covariance within levels, S = Σⱼ sⱼ sⱼ', the rows m ± c sⱼ for j = 1, ..., q.

Here m is the mean of the largest level, which gives half of its weight h to these rows, and
c = √(2q / h).
"""

from dataclasses import dataclass, field, fields
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._support.typing import Array
from ..estimation.design import Design, RowTotals
from ..estimation.store import ColumnStore
from ..estimation.thresholds import threshold_levels
from .reading import FittedRows, Reader
from .refusals import NO_ROWS
from .source import Partition
from .totals import ByLabel, Range, add_all, scrambled

# A term's distinct rows are all kept up to this many, which is above the limit on columns.
_MOST_EXAMPLES = 2048


@dataclass(frozen=True, eq=False)
class Examples:
    """The distinct rows of one term's columns, or a random choice of them if they are many.

    `by_row` has each distinct row's hash as its label. Its sums are the weight of the rows that
    equal it, followed by that weight times the row. The smallest hashes are kept, so the choice
    does not depend on how the rows were split.
    """

    by_row: ByLabel

    @classmethod
    def of(cls, values: Array, weights: Array) -> "Examples":
        """Return the examples among the rows of `values` (n, k)."""
        # Column by column, so that equal rows give exactly equal numbers.
        mixture = sum(np.cos(j + 1.0) * column for j, column in enumerate(values.T))
        codes, distinct = pd.factorize(mixture, use_na_sentinel=False)
        hashes = scrambled((distinct + 0.0).view(np.uint64))
        last = min(len(hashes), _MOST_EXAMPLES) - 1
        kept = np.flatnonzero(hashes <= np.partition(hashes, last)[last])
        kept = kept[np.argsort(hashes[kept])]
        example = np.empty(len(distinct), np.intp)
        example[codes] = np.arange(len(codes))
        rows = np.column_stack([np.ones(len(kept)), values[example[kept]]])
        return cls(ByLabel(hashes[kept], np.bincount(codes, weights)[kept, None] * rows))

    def __add__(self, other: "Examples") -> "Examples":
        both = self.by_row + other.by_row
        return Examples(ByLabel(both.labels[:_MOST_EXAMPLES], both.sums[:_MOST_EXAMPLES]))


class ColumnSums(NamedTuple):
    """Weighted sums of z, which holds the p columns and the offset, each less its `origin`.

    Attributes
    ----------
    products : ndarray, (p + 1, p + 1)
        Σ w z z'.
    by_level : ByLabel
        For each level of the response, its number of observations, Σ w and Σ w z.
    extremes : Range
        That of each column and the offset, as they were given.
    examples : dict of Examples
        By the columns of each term that has several, together with those of its margins.
    """

    products: Array
    by_level: ByLabel
    extremes: Range
    examples: dict[tuple[int, ...], Examples]


def column_sums(
    reader: Reader,
    origin: Array,
    thresholds: Array,
    terms: list[tuple[int, ...]],
    partition: Partition,
) -> ColumnSums | None:
    """Return the sums of one partition. An `origin` near the means keeps their digits."""

    def of_block(rows: FittedRows) -> ColumnSums:
        n, weights = len(rows.weights), rows.weights
        table = np.empty((n, len(origin) + 2), order="F")
        table[:, 0] = 1 if rows.counts is None else rows.counts
        table[:, 1] = weights
        z = table[:, 2:]
        z[:, :-1] = rows.matrix[:, :]
        z[:, -1] = 0 if rows.offset is None else rows.offset
        extremes = Range.of(z)
        examples = {term: Examples.of(z[:, term], weights) for term in terms}
        z -= origin
        z *= np.sqrt(weights)[:, None]
        products = z.T @ z
        z *= np.sqrt(weights)[:, None]
        by_level = ByLabel.of(threshold_levels(rows.response, thresholds), table)
        return ColumnSums(products, by_level, extremes, examples)

    with np.errstate(all="ignore"):  # A column that holds inf is reported later, by name.
        return add_all(map(of_block, reader.blocks(partition)))


class MomentRows(NamedTuple):
    """The m moment rows: their columns (m, p), and their offset, level, weight and count (m,)."""

    matrix: Array
    offset: Array
    level: Array
    weights: Array
    counts: Array

    @classmethod
    def of(cls, sums: ColumnSums, origin: Array) -> "MomentRows":
        """Return the rows that the module describes. A column that overflows holds inf."""
        counts, weights, totals = np.split(sums.by_level.sums, [1, 2], axis=1)
        least, greatest = sums.extremes.least, sums.extremes.greatest
        varies = np.isfinite(sums.products.diagonal()) & (least < greatest)
        shares = weights[:, 0] / weights.sum()
        means = totals[:, varies] / weights
        within = sums.products[np.ix_(varies, varies)] / weights.sum() - (means.T * shares) @ means

        # Correlations have the same precision in every direction, whatever the columns' units.
        sizes = np.sqrt(sums.products.diagonal()[varies] / weights.sum())
        values, vectors = np.linalg.eigh(within / np.outer(sizes, sizes))
        spread = (vectors * np.sqrt(np.maximum(values, 0))).T * sizes
        largest = shares.argmax()
        q = len(spread)
        spread *= np.sqrt(2 * q / shares[largest])

        at = np.append(np.arange(len(shares)), np.full(2 * q, largest))
        portion = np.append(np.ones(len(shares)), np.full(2 * q, 1 / max(4 * q, 1)))
        portion[largest] = 0.5 if q else 1.0
        z = np.empty((len(at), len(origin)), order="F")
        z[:] = greatest
        z[:, varies] = np.vstack([means, means[largest] + spread, means[largest] - spread])
        z[:, varies] += origin[varies]
        z[0, ~varies] = least[~varies]
        level = sums.by_level.labels[at] * 1.0
        return cls(z[:, :-1], z[:, -1].copy(), level, shares[at] * portion, counts[at, 0] * portion)


class RowCounts(NamedTuple):
    """The numbers of real rows and of observations, and Kish's effective number of those."""

    n_rows: int
    nobs: int
    effective_nobs: float


class RealTotals(RowTotals):
    """A mixin for a holder of moment rows, whose numbers of observations are the real rows'."""

    real: RowCounts

    @property
    def nobs(self) -> int:
        return self.real.nobs

    @property
    def effective_nobs(self) -> float:
        return self.real.effective_nobs


@dataclass(frozen=True, eq=False, kw_only=True)
class MomentDesign(RealTotals, Design):
    """The design of moment rows. Its numbers of rows and observations are those of the real rows.

    Attributes
    ----------
    real : RowCounts
    examples : dict of Examples
        As in `ColumnSums`. A loaded design has none.
    """

    real: RowCounts
    examples: dict[tuple[int, ...], Examples] = field(default_factory=dict)

    @classmethod
    def of(cls, design: Design, **others: object) -> "MomentDesign":
        """Return a design that was made of moment rows, with the further fields in `others`."""
        return cls(**{each.name: getattr(design, each.name) for each in fields(design)}, **others)  # type: ignore[arg-type]

    @property
    def n_rows(self) -> int:
        return self.real.n_rows

    @property
    def keeps_correlations(self) -> bool:
        return True

    def exclusive_runs(self, dummies: Array) -> Array:
        """Number the runs from the correlations, which give the share of rows in two dummies."""
        scale, center = self.scale[dummies], self.center[dummies]
        in_both = self.correlations(dummies) * np.outer(scale, scale) + np.outer(center, center)
        runs = np.zeros(len(dummies), np.intp)
        for j in range(1, len(dummies)):
            overlaps = in_both[j, :j][runs[:j] == runs[j - 1]].max() > 0.5 / self.nobs
            runs[j] = runs[j - 1] + overlaps
        return runs

    def distinct_rows(self, columns: Array) -> Design:
        """Return a design of the examples of the smallest term that has these columns."""
        if not self.examples:
            raise ValueError(NO_ROWS)
        holding = [term for term in self.examples if np.isin(columns, self.original[[*term]]).all()]
        term = np.array(min(holding, key=len))
        weights, totals = np.split(self.examples[tuple(term)].by_row.sums, [1], axis=1)
        standardized = (totals / weights - self.center[term]) / self.scale[term]
        # A duplicate stands for the column that it repeats, up to its sign.
        term, standardized = (
            term[self.original[term] >= 0],
            standardized[:, self.original[term] >= 0],
        )
        signs = np.sign(self.correlation_rows(term)[np.arange(len(term)), self.original[term]])
        p = len(self.scale)
        matrix = np.zeros((len(weights), p), order="F")
        matrix[:, self.original[term]] = standardized * signs
        return Design(
            ColumnStore.of(matrix),
            weights[:, 0] / weights.sum(),
            np.zeros(p),
            np.ones(p),
            self.original,
        )
