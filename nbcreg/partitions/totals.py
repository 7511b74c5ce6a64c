"""Results of partitions that can be added, in any grouping, to give the result of all rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._support.typing import Array


def add(first: Any, second: Any) -> Any:
    """Add two results, entry by entry if they are tuples or dicts. None is that of no rows."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, tuple):
        entries = map(add, first, second)
        return first._make(entries) if hasattr(first, "_make") else tuple(entries)
    if isinstance(first, dict):
        return {key: add(first.get(key), second.get(key)) for key in first | second}
    return first | second if isinstance(first, set) else first + second


def add_all(results: Iterable[Any]) -> Any:
    """Add any number of results."""
    return reduce(add, results, None)


@dataclass(frozen=True, eq=False)
class Range:
    """The least and the greatest value of some quantities, which may be arrays."""

    least: Any
    greatest: Any

    @classmethod
    def of(cls, values: Array) -> "Range":
        """Return the range of each column of `values`. That of no rows is from inf to -inf."""
        return cls(values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf))

    def __add__(self, other: "Range") -> "Range":
        return Range(np.minimum(self.least, other.least), np.maximum(self.greatest, other.greatest))


@dataclass(frozen=True, eq=False)
class ByLabel:
    """Sums by label, such as by cluster. A label may occur in any number of partitions.

    Attributes
    ----------
    labels : ndarray, (G,)
        The distinct labels, as increasing integers.
    sums : ndarray, (G, m)
    """

    labels: Array
    sums: Array

    @classmethod
    def of(cls, labels: Array, values: Array) -> "ByLabel":
        """Sum the rows of `values` (n, m) by their `labels` (n,)."""
        codes, distinct = pd.factorize(labels, sort=True)
        n = len(codes)
        summing = sparse.csc_matrix((np.ones(n), codes, np.arange(n + 1)), (len(distinct), n))
        return cls(distinct, summing @ values)

    def __add__(self, other: "ByLabel") -> "ByLabel":
        # A stable sort merges the two increasing runs in linear time.
        both = np.sort(np.append(self.labels, other.labels), kind="stable")
        labels = np.append(both[:1], both[1:][both[1:] != both[:-1]])
        sums = np.zeros((len(labels), self.sums.shape[1]))
        for part in (self, other):
            sums[np.searchsorted(labels, part.labels)] += part.sums
        return ByLabel(labels, sums)


def scrambled(bits: Array) -> Array:
    """Return a hash of 64-bit patterns, by the last steps of SplitMix64 (Steele et al., 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def hashed(labels: pd.Series) -> Array:
    """Return a 64-bit hash of each label, which is the same in every partition.

    A whole number has one hash whether it is held as an integer or, beside a NaN, as a float.
    """
    if isinstance(labels.dtype, pd.CategoricalDtype):
        of_categories = np.append(hashed(pd.Series(labels.cat.categories)), np.uint64(0))
        return of_categories[labels.cat.codes.to_numpy()]
    labels = labels.infer_objects()
    if labels.dtype.kind in "iub":
        return scrambled(labels.fillna(labels.dtype.type(0)).to_numpy(np.int64).view(np.uint64))
    if labels.dtype.kind == "f":
        values = labels.to_numpy(float, na_value=np.nan)
        is_whole = (values == np.round(values)) & (np.abs(values) < 2.0**63)
        whole = np.where(is_whole, values, 0).astype(np.int64)
        return scrambled(np.where(is_whole, whole, values.view(np.int64)).view(np.uint64))
    return pd.util.hash_array(labels.astype(str).to_numpy(object), categorize=False)
