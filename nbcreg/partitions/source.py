"""The user's Dask collections, and passes over their partitions.

A *pass* calls one function on every partition and adds the results. Dask schedules it: on its
threads by default, or on the active `distributed.Client`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import suggestion
from .._support.dask_data import is_dask, refusal
from .._support.parallel import ONE_BLAS_THREAD, progress_bar
from .._support.typing import Array
from ..data.frames import as_frame, default_names, is_numeric, with_index_levels
from .totals import add_all, hashed, scrambled

# Results are added in a tree, this many at a time, so that few are in memory at once.
_FAN_IN = 4
# Multiplying by an odd number loses no bits. This one is 2⁶⁴ over the golden ratio.
_ODD = np.uint64(0x9E3779B97F4A7C15)


def is_added(name: str | None) -> bool:
    """Return whether a column of a `Source` holds an argument that was not given by name."""
    return name is not None and name.endswith("=")


class Partition:
    """The columns that a model reads, in one partition.

    Attributes
    ----------
    frame : DataFrame
    number : int
        The partition's position.
    """

    def __init__(self, frame: pd.DataFrame, number: int) -> None:
        self.frame = frame
        self.number = number
        self._factorized: dict[str, tuple[Array, pd.Series]] = {}
        self._hashes: dict[str, Array] = {}

    def factorized(self, name: str) -> tuple[Array, pd.Series]:
        """Return each row's code in a column, and the distinct values with any missing one."""
        if name not in self._factorized:
            codes, distinct = pd.factorize(self.frame[name], use_na_sentinel=False)
            self._factorized[name] = codes, pd.Series(distinct, name=name)
        return self._factorized[name]

    def hashes(self, name: str) -> Array:
        """Return a hash of each row's label in a column, which is the same in every partition."""
        if name not in self._hashes:
            codes, distinct = self.factorized(name)
            self._hashes[name] = hashed(distinct)[codes]
        return self._hashes[name]

    def checksum(self, names: Sequence[str]) -> int:
        """Return the sum of the rows' hashes in these columns, which ignores the rows' order."""
        state = np.ones(len(self.frame), np.uint64)
        for name in names:
            column = self.frame[name]
            state *= _ODD
            if is_numeric(column.dtype):
                state += column.to_numpy(float, na_value=np.nan).view(np.uint64)
            else:
                state += self.hashes(name)
            state ^= state >> np.uint64(32)
        return int(scrambled(state).sum())


def _would_shuffle(frame: Any, series: Any) -> bool:
    """Return whether Dask would shuffle the rows by their index to add a series to a frame.

    It does so if they come from different collections whose divisions are unknown. That pairs the
    wrong rows where labels repeat, as they do when each file's index starts at 0.
    """
    if frame.known_divisions and series.known_divisions:
        return False
    if frame.npartitions != series.npartitions:
        return True
    return type(getattr(frame.assign(added=series), "expr", None)).__name__ != "Assign"


def _partition(number: int, names: list[str], table: Any, added: dict[str, Any]) -> Partition:
    """Join one partition of the frame or the matrix with those of the `added` arrays."""
    if not isinstance(table, pd.DataFrame):
        values = table.toarray() if hasattr(table, "toarray") else table
        values = np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else values
        values = np.asfortranarray(values, float) if values.dtype.kind in "fiub" else values
        table = pd.DataFrame(values, columns=default_names(values.shape[1]), copy=False)
    frame = with_index_levels(as_frame(table, "data"), names.__contains__)
    for name, values in added.items():
        if len(values) != len(frame):
            raise ValueError(
                f"{name[:-1]} has {len(values)} rows in partition {number}, and the data have "
                f"{len(frame)}. Split them alike."
            )
        if isinstance(values, pd.Series) and not values.index.equals(frame.index):
            raise ValueError(
                f"{name[:-1]} has a different index from the data in partition {number}. Take "
                "both from one Dask frame."
            )
        frame[name] = np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else values
    return Partition(frame, number)


@dataclass(frozen=True)
class _Job:
    """What a pass does with each partition."""

    function: Callable[[Partition], Any]
    checked: tuple[tuple[str, ...], ...]
    is_first: bool

    def run(self, partition: Partition) -> tuple[Any, dict[Any, int], dict[int, ValueError]]:
        """Return the function's result, the checksums, and any error by the partition's number.

        After the first pass an error may mean that the data have changed, so it waits for the
        checksums of all partitions.
        """
        if not len(partition.frame):
            return None, {}, {}
        checksums = {names: partition.checksum(names) for names in self.checked}
        try:
            return self.function(partition), checksums, {}
        except ValueError as error:
            if self.is_first:
                raise
            return None, checksums, {partition.number: error}


class Progress:
    """Counts the passes over a model's data, and shows them in a bar during a public call."""

    def __init__(self) -> None:
        self.passes = 0
        self._bar: Any = None

    @contextmanager
    def shown(self, progress: bool | None) -> Iterator[None]:
        """Show one bar for all passes in this context, unless an outer one has its own."""
        if self._bar is not None:
            yield
            return
        with progress_bar(None, "passes over the data", progress) as self._bar:
            try:
                yield
            finally:
                self._bar = None

    def count(self) -> None:
        """Record a finished pass."""
        self.passes += 1
        if self._bar is not None:
            self._bar.update()


@dataclass(frozen=True, eq=False)
class Source:
    """A Dask frame or matrix, with any per-row arguments, seen as partitions of one frame.

    Attributes
    ----------
    table : dask DataFrame or dask Array
        The frame, or the matrix in blocks of whole rows. Its columns are then x1, x2 and so on.
    arrays : dict of dask Array or Series
        Further columns, each split as the table is.
    wanted : tuple of tuples of str
        The columns to read. Each group has one checksum, which every pass must reproduce.
    checksums : dict of int
        Those of the first pass that read each group.
    progress : Progress
    """

    table: Any
    arrays: dict[str, Any] = field(default_factory=dict)
    wanted: tuple[tuple[str, ...], ...] = ()
    checksums: dict[tuple[str, ...], int] = field(default_factory=dict)
    progress: Progress = field(default_factory=Progress)

    @classmethod
    def of(cls, table: Any) -> "Source":
        """Return the source of a Dask frame, series or array."""
        if hasattr(table, "to_frame"):
            table = table.to_frame("x1" if table.name is None else table.name)
        elif not hasattr(table, "columns"):
            if table.ndim not in (1, 2):
                raise ValueError("exog must be a matrix with a row for each observation.")
            table = table[:, None] if table.ndim == 1 else table
            table = table.rechunk({1: -1}) if table.numblocks[1] > 1 else table
        return cls(table)

    @property
    def is_frame(self) -> bool:
        """Whether the table is a Dask frame, and not an array."""
        return hasattr(self.table, "columns")

    @property
    def empty_frame(self) -> pd.DataFrame:
        """A frame without rows that has the table's columns, with the types that Dask expects."""
        if self.is_frame:
            return as_frame(self.table._meta, "data")
        return pd.DataFrame(columns=default_names(self.table.shape[1]), dtype=self.table.dtype)

    def with_argument(self, argument: str, value: Any) -> tuple["Source", str]:
        """Return the source with a per-row argument as a column, and that column's name."""
        if isinstance(value, str):
            names = [*self.empty_frame.columns, *filter(None, self.empty_frame.index.names)]
            if value not in names:
                raise ValueError(
                    f"{argument}={value!r} is not a column of the data.{suggestion(value, names)}"
                )
            return self, value
        name = f"{argument}="
        if self.is_frame and is_dask(value) and hasattr(value, "to_frame"):
            if not _would_shuffle(self.table, value):
                return replace(self, table=self.table.assign(**{name: value})), name
            if value.npartitions != self.table.npartitions:
                raise ValueError(
                    f"{argument} has {value.npartitions} partitions, and the data have "
                    f"{self.table.npartitions}. Take both from one Dask frame."
                )
            return replace(self, arrays=self.arrays | {name: value}), name
        return replace(self, arrays=self.arrays | {name: self._split_alike(argument, value)}), name

    def _split_alike(self, argument: str, value: Any) -> Any:
        """Return a per-row argument as a Dask array that is split as the table is."""
        import dask.array

        chunks = (np.nan,) * self.table.npartitions if self.is_frame else self.table.chunks[0]
        if hasattr(value, "to_dask_array"):
            value = value.to_dask_array()
        elif not is_dask(value):
            if np.isnan(chunks).any():
                raise refusal(f"{argument} in memory", "Make it a column of the Dask data")
            value = dask.array.from_array(np.asarray(value))
        value = value[:, 0] if value.shape[1:] == (1,) else value
        if value.ndim != 1 or abs(value.shape[0] - sum(chunks)) > 0:
            raise ValueError(f"{argument} has shape {value.shape}. Give one value for each row.")
        if not np.isnan([*chunks, *value.chunks[0]]).any():
            return value.rechunk((chunks,))
        if value.numblocks[0] != len(chunks):
            raise ValueError(
                f"{argument} has {value.numblocks[0]} partitions, and the data have "
                f"{len(chunks)}. Split them alike."
            )
        return value

    def reading(self, names: Sequence[str]) -> "Source":
        """Return the source that also reads these columns."""
        return replace(self, wanted=(*self.wanted, tuple(dict.fromkeys(names))))

    @cached_property
    def partitions(self) -> list[Any]:
        """Each `Partition`, as a delayed object. Only the wanted columns are read from files."""
        import dask

        names = [name for group in self.wanted for name in group]
        # Arrays that are not optimized apart share the tasks that they have in common.
        added = {name: each.to_delayed(optimize_graph=False) for name, each in self.arrays.items()}
        if not self.is_frame:
            tables = self.table.to_delayed(optimize_graph=False).ravel()
        elif added:  # Choosing columns lets Dask merge partitions, which would misalign the arrays.
            tables = self.table.to_delayed(optimize_graph=False)
        else:
            tables = self.table[[c for c in self.table.columns if str(c) in names]].to_delayed()
        return [
            dask.delayed(_partition)(i, names, table, {name: added[name][i] for name in added})
            for i, table in enumerate(tables)
        ]

    def partition_of(self) -> Callable[[pd.DataFrame], Partition]:
        """Return the function that makes a `Partition` of one of a frame without `arrays`."""
        return partial(_partition, 0, [name for group in self.wanted for name in group], added={})

    def total(self, function: Callable[[Partition], Any]) -> Any:
        """Make one pass, and return the sum of `function` over the partitions that have rows."""
        import dask

        job = dask.delayed(_Job(function, self.wanted, not self.checksums), traverse=False)
        results = [dask.delayed(_Job.run)(job, partition) for partition in self.partitions]
        while len(results) > 1:
            groups = range(0, len(results), _FAN_IN)
            results = [dask.delayed(add_all)(results[i : i + _FAN_IN]) for i in groups]
        with ONE_BLAS_THREAD, self.progress.shown(None):
            result, checksums, errors = results[0].compute()
            self.progress.count()
        for names in self.wanted:
            checksum = checksums.get(names, 0) % 2**64
            if self.checksums.setdefault(names, checksum) != checksum:
                raise ValueError(
                    "The data changed between two passes over them, so sums from those passes do "
                    "not go together. A file may have been added or rewritten, or a step may draw "
                    "random numbers without a seed. Hold the data still, for example with "
                    "data.persist() or a copy in Parquet, and make the model again."
                )
        if errors:
            raise errors[min(errors)]
        return result
