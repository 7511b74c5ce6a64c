"""From one partition to the response and the design's columns in its fitted rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support.checks import listing
from .._support.typing import Array
from ..data.arguments import RowArguments
from ..data.frames import is_numeric, read_numbers
from ..data.response import Response
from ..data.rows import MissingRows, RowOptions
from ..estimation.store import MEMORY_LIMIT, ColumnStore
from ..formula.evaluator import Evaluator
from ..formula.factors import Factor
from ..formula.layout import Layout
from ..formula.levels import Categories, lacks_value, level_codes
from .source import Partition

# The design is built for this many entries at a time, 16 MB, however large a partition is.
_BLOCK_ENTRIES = 2**21


class Coded(NamedTuple):
    """Values that are not numbers: each row's position `codes` among the `distinct` ones."""

    codes: Array
    distinct: pd.Series


def as_numbers_or_raise(values: pd.Series, name: str) -> Array:
    """Return floats from a column that is numeric in other partitions."""
    numbers = read_numbers(values, name, [])
    if numbers is None:
        text = values[pd.to_numeric(values, errors="coerce").isna()].dropna().unique().tolist()
        raise ValueError(
            f"Column {name!r} looks numeric but is text, because of {listing(text, 4)}. Clean the "
            "column and apply pd.to_numeric."
        )
    return numbers


def _evaluated(factor: Factor, namespace: dict[str, Any], partition: Partition) -> Array | Coded:
    """Return a factor's numbers (n, width) or its categories, in all rows of a partition."""
    frame = partition.frame
    name = factor.variables[0]
    if factor.code is None:
        if is_numeric(frame[name].dtype):
            return frame[name].to_numpy(float, na_value=np.nan)[:, None]
        return Coded(*partition.factorized(name))
    evaluator = Evaluator(factor, namespace)
    is_label = factor.code.startswith("C(") or not is_numeric(frame[name].dtype)
    if len(factor.variables) == 1 and is_label:  # It is enough to evaluate each level once.
        codes, distinct = partition.factorized(name)
        values = evaluator.evaluate(distinct.to_frame())
        return Coded(codes, values.values) if isinstance(values, Categories) else values[codes]
    values = evaluator.evaluate(frame)
    if not isinstance(values, Categories):
        return values
    codes, levels = pd.factorize(values.values, use_na_sentinel=False)
    return Coded(codes, pd.Series(levels))


class Evaluated(NamedTuple):
    """A model's variables in the m rows of one partition.

    Attributes
    ----------
    response : Response
    factors : dict
        Each factor's numbers (m, width) or `Coded` categories, by `key_of`.
    arguments : dict of ndarray, (m,)
        Those of freq_weights, weights and offset that were given.
    missing : MissingRows
    kept : ndarray of bool, (m,)
        Whether a row is fitted: it is complete, and has positive weight.
    """

    response: Response
    factors: dict[tuple[bool, str], Array | Coded]
    arguments: dict[str, Array]
    missing: MissingRows
    kept: Array

    def weights(self, rows: Any) -> Array:
        """Return the sampling or frequency weights of some rows as they were given, or ones."""
        weights = self.arguments.get("weights", self.arguments.get("freq_weights"))
        return np.ones(len(self.response.values[rows])) if weights is None else weights[rows]

    def counts(self, rows: Any) -> Array | None:
        """Return the frequency weights of some rows, if there are any."""
        return self.arguments["freq_weights"][rows] if "freq_weights" in self.arguments else None


def key_of(factor: Factor) -> tuple[bool, str]:
    """Return what tells a factor from all others: whether it is a column, and its name or code."""
    return factor.code is None, factor.code or factor.variables[0]


@dataclass(frozen=True, eq=False)
class Variables:
    """What a model reads in each row. Every factor is computed from that row alone.

    Attributes
    ----------
    response : Factor
    factors : list of Factor
    namespace : dict
        The caller's names that the factors' code uses.
    options : RowOptions
        The per-row arguments, each as the name of a column.
    """

    response: Factor
    factors: list[Factor]
    namespace: dict[str, Any]
    options: RowOptions

    @property
    def columns(self) -> list[str]:
        """The columns of the data that are read."""
        variables = [name for factor in (self.response, *self.factors) for name in factor.variables]
        return list(dict.fromkeys([*variables, *self.options.named_columns]))

    def _response(self, partition: Partition) -> Response:
        factor = self.response
        if factor.code is None:
            return Response.read(factor.label, partition.frame[factor.variables[0]], [])
        values = Evaluator(factor, self.namespace).evaluate(partition.frame)
        if isinstance(values, Categories):
            return Response.read(factor.label, values.values, [])
        return Response(factor.label, values[:, 0])

    def evaluate(self, partition: Partition) -> Evaluated:
        """Return the variables of a partition, and which of its rows are fitted."""
        frame = partition.frame
        response = self._response(partition)
        every_row: Any = slice(None)
        given = RowArguments(
            response, self.options, frame.index, frame, np.arange(len(frame)), None
        )
        factors = {}
        for factor in self.factors:
            values = factors[key_of(factor)] = _evaluated(factor, self.namespace, partition)
            if isinstance(values, Coded):
                given.missing.add(factor.label, values.distinct.isna().to_numpy()[values.codes])
            else:
                given.missing.add(factor.label, lacks_value(values))
        rows = Evaluated(
            response, factors, given.restricted(every_row), given.missing, ~given.missing.mask
        )
        return rows._replace(kept=rows.kept & (rows.weights(every_row) > 0))


class FittedRows(NamedTuple):
    """Some of a partition's fitted rows, n in number.

    Attributes
    ----------
    matrix : ColumnStore, (n, p)
        The design's columns, in the user's units.
    response : ndarray, (n,)
    weights : ndarray, (n,)
        The sampling or frequency weights as they were given, or ones.
    counts, offset : ndarray, (n,), or None
    partition : Partition
    positions : slice or ndarray
        Where the rows are in the partition.
    """

    matrix: ColumnStore
    response: Array
    weights: Array
    counts: Array | None
    offset: Array | None
    partition: Partition
    positions: Any


@dataclass(frozen=True, eq=False)
class Reader:
    """Makes the same `n_columns` columns in every partition, whichever levels that one holds.

    `layout` is the formula's, with the levels of all partitions. Without a formula it is None, and
    the factors are the columns.
    """

    variables: Variables
    layout: Layout | None
    n_columns: int

    @classmethod
    def of(cls, variables: Variables, layout: Layout | None, n_columns: int) -> "Reader":
        """Return a reader without the layout's rows and compiled code, so it is cheap to send."""
        if layout is not None:
            layout = replace(layout, training=pd.DataFrame(), counts=None, _evaluators={})
        return cls(variables, layout, n_columns)

    def _coded(self, factor: Factor, rows: Evaluated) -> Array:
        """Return a factor's numbers (m, width) or level codes (m,). Only fitted rows are valid."""
        values = rows.factors[key_of(factor)]
        if not isinstance(values, Coded):
            return values
        if factor.levels is None:
            return as_numbers_or_raise(values.distinct, factor.label)[values.codes, None]
        is_fitted = np.bincount(values.codes[rows.kept], minlength=len(values.distinct)) > 0
        levels = values.distinct.astype(object).where(is_fitted)
        return level_codes(factor, levels, [])[values.codes]

    def blocks(self, partition: Partition) -> Iterator[FittedRows]:
        """Yield the partition's fitted rows, some thousands at a time."""
        rows = self.variables.evaluate(partition)
        layout = self.layout
        direct, in_blocks = self.variables.factors, []
        if layout is not None:
            direct = [Factor(name, None, [name]) for name in layout.direct]
            in_blocks = [self._coded(factor, rows) for factor in layout.factors]
        numbers = [self._coded(factor, rows)[:, 0] for factor in direct]
        offset = rows.arguments.get("offset")

        kept = np.flatnonzero(rows.kept)
        size = _BLOCK_ENTRIES // max(self.n_columns, 32)
        for start in range(0, len(kept), size):
            block = slice(start, start + size)
            at = block if len(kept) == len(rows.kept) else kept[block]
            response = np.ascontiguousarray(rows.response.values[at])
            values = np.empty((len(response), len(numbers)), order="F")
            for j, column in enumerate(numbers):
                values[:, j] = column[at]
            if layout is None or not layout.blocks:
                matrix = ColumnStore.of(values)
            else:
                coded = {f: factor[at] for f, factor in enumerate(in_blocks)}
                frame = pd.DataFrame(values, columns=layout.direct, copy=False)
                with np.errstate(all="ignore"):
                    matrix = layout.store(coded, frame, np.ones(len(frame), bool), MEMORY_LIMIT)
            shift = None if offset is None else offset[at]
            yield FittedRows(
                matrix, response, rows.weights(at), rows.counts(at), shift, partition, at
            )
