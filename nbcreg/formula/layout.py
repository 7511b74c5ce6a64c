"""How a formula's factors become columns, for the fitted rows and for new ones."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import listing
from .._support.typing import Array
from .._support.warnings import NbcregWarning
from ..data.frames import as_numbers, copy_columns, find_missing, is_numeric, read_numbers
from .factors import Categories, Evaluator, Factor, level_codes
from .namespace import Namespace


@dataclass(eq=False)
class Block:
    """Products of factors, from column `start` on. A numeric factor's contrast is None."""

    factors: list[int]
    contrasts: list[Array | None]
    start: int

    def combinations(self, factors: list[Factor]) -> list[tuple[int, ...]]:
        """Return each column's choice from each factor. As in patsy, the first runs fastest."""
        widths = [
            factors[f].width if contrast is None else contrast.shape[1]
            for f, contrast in zip(self.factors, self.contrasts, strict=True)
        ]
        return [choice[::-1] for choice in itertools.product(*map(range, reversed(widths)))]

    def column(self, choice: tuple[int, ...], values: Mapping[int, Array]) -> Array:
        product: Any = 1.0
        for f, contrast, j in zip(self.factors, self.contrasts, choice, strict=True):
            product = product * (values[f][:, j] if contrast is None else contrast[:, j][values[f]])
        return product


@dataclass(eq=False)
class Layout:
    """`direct` names the data's columns that are copied as they are, to columns `direct_at`.

    `blocks` make the other columns. `training` holds the fitted rows of their variables, from
    which stateful transforms learn again after loading, and at which effects are averaged.
    """

    formula: str
    direct: list[str]
    direct_at: Array
    factors: list[Factor]
    blocks: list[Block]
    namespace: Namespace
    training: pd.DataFrame

    @cached_property
    def evaluators(self) -> dict[int, Evaluator]:
        evaluators = {}
        for f, factor in enumerate(self.factors):
            if factor.code is not None:
                evaluator = Evaluator(factor, self.namespace.values)
                evaluator.learn(self.training)
                self._check_row_by_row(evaluator)
                evaluators[f] = evaluator
        return evaluators

    def _check_row_by_row(self, evaluator: Evaluator) -> None:
        """Code like x - x.mean() would mean something else on other rows."""
        if not evaluator.factor.variables:
            return
        rows = np.arange(0, len(self.training), 3)[::-1]
        whole, part = (
            evaluator.evaluate(self.training),
            evaluator.evaluate(self.training.iloc[rows]),
        )
        if isinstance(whole, Categories):
            same = isinstance(part, Categories) and (
                list(map(str, whole.values.iloc[rows])) == list(map(str, part.values))
            )
        else:
            same = np.allclose(whole[rows], np.asarray(part), rtol=1e-9, atol=1e-12)
        if not same:
            raise ValueError(
                f"{evaluator.factor.label!r} depends on other rows, so it cannot be evaluated on "
                "new ones. Use center() or standardize(), or compute it as a column of the data."
            )

    def factor_values(
        self, frame: pd.DataFrame, which: list[int], notes: list[NbcregWarning]
    ) -> dict[int, Array]:
        """Return numbers with NaN, or level codes with -1, where a value is missing."""
        values = {}
        for f in which:
            factor = self.factors[f]
            result: Array | Categories
            if factor.code is not None:
                result = self.evaluators[f].evaluate(frame)
            elif factor.levels is None:
                result = _numbers(frame[factor.variables[0]], factor.label, notes)[:, None]
            else:
                result = Categories(frame[factor.variables[0]])
            if isinstance(result, Categories) != (factor.levels is not None):
                raise ValueError(
                    f"{factor.label!r} must hold the same kind of values as in the fit."
                )
            if isinstance(result, Categories):
                result = level_codes(factor, result.values, notes)
            values[f] = result
        return values

    def fill_blocks(self, values: Mapping[int, Array], out: Array, slot: Mapping[int, int]) -> None:
        """Write each design column in `slot` whose factors are in `values` to its slot of `out`."""
        for block in self.blocks:
            if all(f in values for f in block.factors):
                for j, choice in enumerate(block.combinations(self.factors), block.start):
                    if j in slot:
                        out[:, slot[j]] = block.column(choice, values)

    def new_rows(self, frame: pd.DataFrame, columns: Array, notes: list[NbcregWarning]) -> Array:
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
        values = self.factor_values(frame, list(range(len(self.factors))), notes)
        for evaluated in values.values():
            missing |= is_missing(evaluated)
        self.fill_blocks(values, out, slot)
        out[missing] = np.nan
        return out

    def with_variable(self, name: str, values: Any, columns: Array) -> Array:
        """Return design `columns` at the fitted rows with one variable replaced.

        Columns that do not involve the variable are left at 0.
        """
        involved = {f for f, factor in enumerate(self.factors) if name in factor.variables}
        blocks = [block for block in self.blocks if involved.intersection(block.factors)]
        frame = self.training.copy(deep=False)
        frame[name] = values
        out = np.zeros((len(frame), len(columns)), order="F")
        slot = {column: j for j, column in enumerate(columns.tolist())}
        needed = sorted({f for block in blocks for f in block.factors})
        evaluated = self.factor_values(frame, needed, [])
        replace(self, blocks=blocks).fill_blocks(evaluated, out, slot)
        if name in self.direct and (j := self.direct_at[self.direct.index(name)]) in slot:
            out[:, slot[j]] = as_numbers(frame[name])
        for result in evaluated.values():
            out[is_missing(result)] = np.nan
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
            found |= dict.fromkeys(
                range(block.start, block.start + len(block.combinations(self.factors))), own
            )
        return found

    def variable_columns(self) -> dict[str, list[int]]:
        """Return the design columns that each variable of the data enters."""
        entered = {name: [j] for name, j in zip(self.direct, self.direct_at.tolist(), strict=True)}
        for block in self.blocks:
            span = range(block.start, block.start + len(block.combinations(self.factors)))
            for name in {v: None for f in block.factors for v in self.factors[f].variables}:
                entered.setdefault(name, []).extend(span)
        return dict(sorted(((k, v) for k, v in entered.items() if v), key=lambda kv: min(kv[1])))


def is_missing(evaluated: Array) -> Array:
    return evaluated < 0 if evaluated.ndim == 1 else np.asarray(np.isnan(evaluated).any(axis=1))


def _numbers(values: pd.Series, name: str, notes: list[NbcregWarning]) -> Array:
    numbers = read_numbers(values, name, notes)
    if numbers is None:
        raise ValueError(f"Column {name!r} held numbers in the fit, and now does not. Convert it.")
    return numbers
