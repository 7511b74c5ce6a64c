"""How a formula's factors become columns, for the fitted rows and for new ones."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import listing
from .._support.tolerances import ROUNDING
from .._support.typing import Array
from .._support.warnings import NbcregWarning
from ..data.frames import copy_columns, find_missing, is_numeric, read_numbers
from .evaluator import Evaluator, Values
from .factors import Factor
from .inputs import conformed
from .levels import Categories, lacks_value, level_codes
from .locality import NotReplayableError, local_values
from .namespace import Namespace


@dataclass(eq=False)
class Block:
    """Products of factors, from column `start` on. A numeric factor's contrast is None.

    `omitted` are the positions, among the products, of those that make no column.
    """

    factors: list[int]
    contrasts: list[Array | None]
    start: int
    omitted: list[int] = field(default_factory=list)

    def _widths(self, factors: list[Factor]) -> list[int]:
        return [
            factors[f].width if contrast is None else contrast.shape[1]
            for f, contrast in zip(self.factors, self.contrasts, strict=True)
        ]

    def span(self, factors: list[Factor]) -> range:
        return range(self.start, self.start + math.prod(self._widths(factors)) - len(self.omitted))

    def combinations(self, factors: list[Factor]) -> list[tuple[int, ...]]:
        """Return each column's choice from each factor. As in patsy, the first runs fastest."""
        choices = itertools.product(*map(range, reversed(self._widths(factors))))
        return [choice[::-1] for i, choice in enumerate(choices) if i not in self.omitted]

    def column(self, choice: tuple[int, ...], values: Mapping[int, Array]) -> Array:
        product: Any = 1.0
        for f, contrast, j in zip(self.factors, self.contrasts, choice, strict=True):
            product = product * (values[f][:, j] if contrast is None else contrast[:, j][values[f]])
        return product


@dataclass(eq=False)
class Layout:
    """`direct` names the data's columns that are copied as they are, to columns `direct_at`.

    `blocks` make the other columns. `training` holds the fitted rows of their variables, from
    which stateful transforms learn again after loading, each as often as `counts` says, and at
    which effects are averaged.
    """

    formula: str
    direct: list[str]
    direct_at: Array
    factors: list[Factor]
    blocks: list[Block]
    namespace: Namespace
    training: pd.DataFrame
    counts: Array | None = None
    _evaluators: dict[int, Evaluator] = field(default_factory=dict)

    def evaluator(self, f: int) -> Evaluator:
        if f not in self._evaluators:
            evaluator = Evaluator(self.factors[f], self.namespace.values)
            evaluator.learn(self.training, self.counts)
            self._evaluators[f] = evaluator
        return self._evaluators[f]

    def evaluate(self, f: int, frame: pd.DataFrame, notes: list[NbcregWarning]) -> Values:
        factor = self.factors[f]
        if factor.code is not None:
            return self.evaluator(f).evaluate(frame)
        if factor.levels is not None:
            return Categories(frame[factor.variables[0]])
        return _numbers(frame[factor.variables[0]], factor.label, notes)[:, None]

    def coded(self, f: int, values: Values, notes: list[NbcregWarning]) -> Array:
        """Return numbers with NaN, or level codes with -1, where a value is missing."""
        factor = self.factors[f]
        if lacks_value(values).all():
            n = len(lacks_value(values))
            return np.full((n, factor.width), np.nan) if factor.levels is None else np.full(n, -1)
        if isinstance(values, Categories) != (factor.levels is not None):
            raise ValueError(f"{factor.label!r} must hold the same kind of values as in the fit.")
        return (
            level_codes(factor, values.values, notes) if isinstance(values, Categories) else values
        )

    def is_opaque(self, f: int) -> bool:
        return self.factors[f].code is not None and not self.evaluator(f).code.is_elementwise

    def checked_values(self, f: int, new: pd.DataFrame, fitted: Array) -> Values:
        """Return opaque code's values on `new` rows, if it treats them as it did the `fitted`."""
        label, n = self.factors[f].label, len(self.training)
        blocks = [block for block in self.blocks if f in block.factors]
        try:
            alone = local_values(self.evaluator(f), self.training)
        except ValueError as error:
            raise NotReplayableError.other_rows(label) from error
        own = self.factors[f].variables
        both = pd.concat([_like(self.training[own], new[own]), new[own]]) if len(new) else None
        values = alone if both is None else local_values(self.evaluator(f), both)
        columns = [j for block in blocks for j in block.span(self.factors)]
        try:
            again = self._columns(blocks, self.training, columns, {f: values[:n]})
        except ValueError as error:
            raise NotReplayableError.not_as_fitted(label) from error
        if not np.allclose(again, fitted[:, columns], rtol=1e-6, atol=ROUNDING):
            raise NotReplayableError.not_as_fitted(label)
        return values[n:]

    def _columns(
        self, blocks: list[Block], frame: pd.DataFrame, columns: list[int], ready: dict[int, Values]
    ) -> Array:
        """Return design `columns`, which are 0 unless `blocks` make them."""
        values = {
            f: self.coded(f, ready[f] if f in ready else self.evaluate(f, frame, []), [])
            for f in {f for block in blocks for f in block.factors}
        }
        out = np.zeros((len(frame), len(columns)), order="F")
        slot = {column: j for j, column in enumerate(columns)}
        replace(self, blocks=blocks).fill_blocks(values, out, slot)
        for result in values.values():
            out[lacks_value(result)] = np.nan
        return out

    def fill_blocks(self, values: Mapping[int, Array], out: Array, slot: Mapping[int, int]) -> None:
        """Write each design column in `slot` whose factors are in `values` to its slot of `out`."""
        for block in self.blocks:
            if all(f in values for f in block.factors):
                for j, choice in enumerate(block.combinations(self.factors), block.start):
                    if j in slot:
                        out[:, slot[j]] = block.column(choice, values)

    def new_rows(
        self, frame: pd.DataFrame, columns: Array, fitted: Array, notes: list[NbcregWarning]
    ) -> Array:
        """Return design `columns` for new data, and whether each row lacks any variable."""
        needed = dict.fromkeys([*self.direct, *self.training.columns])
        if absent := [name for name in needed if name not in frame.columns]:
            raise ValueError(f"The new data lacks the columns {listing(absent)}. Add them.")
        if not len(frame):
            return np.empty((0, len(columns) + 1))
        positions = frame.columns.get_indexer(self.direct)
        dtypes = frame.dtypes.tolist()
        for position, name in zip(positions.tolist(), self.direct, strict=True):
            if not is_numeric(dtypes[position]):
                frame[name] = _numbers(frame[name], name, notes)
        missing = find_missing(frame, positions)[0]
        slot = {column: j for j, column in enumerate(columns.tolist())}
        wanted = np.isin(self.direct_at, columns)
        # The extra column carries NaN for incomplete rows even when no column is asked for.
        out = np.zeros((len(frame), len(columns) + 1), order="F")
        at = np.array([slot[column] for column in self.direct_at[wanted].tolist()], np.intp)
        copy_columns(frame, positions[wanted], slice(None), out, at)
        read = dict.fromkeys(v for factor in self.factors if factor.code for v in factor.variables)
        for name in read:
            frame[name] = conformed(frame[name], self.training[name], notes).array
        evaluated = [
            self.checked_values(f, frame, fitted)
            if self.is_opaque(f)
            else self.evaluate(f, frame, notes)
            for f in range(len(self.factors))
        ]
        for own in evaluated:
            missing |= lacks_value(own)
        for own in evaluated:  # An incomplete row may have any level.
            if isinstance(own, Categories) and missing.any():
                own.values = own.values.astype(object).mask(missing)
        values = {f: self.coded(f, own, notes) for f, own in enumerate(evaluated)}
        self.fill_blocks(values, out, slot)
        out[missing] = np.nan
        return out

    def with_variable(self, name: str, values: Any, columns: Array) -> Array:
        """Return design `columns` at the fitted rows with one variable replaced.

        Columns that do not involve the variable are left at 0.
        """
        involved = {f for f, factor in enumerate(self.factors) if name in factor.variables}
        blocks = [block for block in self.blocks if involved.intersection(block.factors)]
        blocks = [b for b in blocks if np.isin(b.span(self.factors), columns).any()]
        frame = self.training.copy(deep=False)
        moved = pd.Series(values, name=name).set_axis(frame.index)
        frame[name] = conformed(moved, frame[name], []).array
        out = self._columns(blocks, frame, columns.tolist(), {})
        if name in self.direct:
            own = columns == self.direct_at[self.direct.index(name)]
            out[:, own] = _numbers(frame[name], name, [])[:, None]
        return out

    def column_factors(self) -> dict[int, list[tuple[str, frozenset[str]]]]:
        """Return the factors of each design column, each with the variables that it reads."""
        found = {
            j: [(name, frozenset([name]))]
            for name, j in zip(self.direct, self.direct_at.tolist(), strict=True)
        }
        for block in self.blocks:
            factors = [self.factors[f] for f in block.factors]
            own = [
                (factor.label, frozenset(factor.variables or [factor.label])) for factor in factors
            ]
            found |= dict.fromkeys(block.span(self.factors), own)
        return found

    def variable_columns(self) -> dict[str, list[int]]:
        """Return the design columns that each variable of the data enters."""
        entered = {name: [j] for name, j in zip(self.direct, self.direct_at.tolist(), strict=True)}
        for block in self.blocks:
            span = block.span(self.factors)
            for name in {v: None for f in block.factors for v in self.factors[f].variables}:
                entered.setdefault(name, []).extend(span)
        return dict(sorted(((k, v) for k, v in entered.items() if v), key=lambda kv: min(kv[1])))


def _like(fitted: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """New rows may have added categories, and joining frames whose categories differ loses them."""
    return fitted.astype(
        {k: v for k, v in new.dtypes.items() if isinstance(v, pd.CategoricalDtype)}
    )


def _numbers(values: pd.Series, name: str, notes: list[NbcregWarning]) -> Array:
    numbers = read_numbers(values, name, notes)
    if numbers is None:
        raise ValueError(f"Column {name!r} held numbers in the fit, and now does not. Convert it.")
    return numbers
