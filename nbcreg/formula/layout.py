"""How a formula's factors become columns, for the fitted rows and for new ones."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._support.checks import listing
from .._support.tolerances import ROUNDING
from .._support.typing import Array
from .._support.warnings import NbcregWarning
from ..data.frames import copy_columns, find_missing, is_numeric, read_numbers
from ..data.stores import frame_blocks, is_stored_as_doubles
from ..estimation.blocks import ALL_ROWS, MOST_DENSE_DUMMIES, Coded, Dense, StoredBlock
from ..estimation.store import ColumnStore
from .evaluator import Evaluator, Values
from .factors import Factor
from .inputs import conformed
from .levels import Categories, lacks_value, level_codes
from .locality import NotReplayableError, local_values
from .namespace import Namespace


@dataclass(eq=False)
class Block:
    """Consecutive design columns that are all the products of some factors' coded columns.

    Attributes
    ----------
    factors : list of int
        The factors' positions in the layout's list of factors.
    contrasts : list of ndarray or None
        Each factor's contrast matrix, of shape (levels, coded columns). None if it is numeric.
        Dummies are held without their zeros, as a vector: each level's column, or -1 for none.
    start : int
        The position of the block's first column in the design matrix.
    omitted : list of int
        The positions, among the products, of those that drop_cols leaves out.
    """

    factors: list[int]
    contrasts: list[Array | None]
    start: int
    omitted: list[int] = field(default_factory=list)

    def _widths(self, factors: list[Factor]) -> list[int]:
        """Return the number of coded columns of each factor."""
        return [
            factors[f].width if contrast is None else contrast_width(contrast)
            for f, contrast in zip(self.factors, self.contrasts, strict=True)
        ]

    def span(self, factors: list[Factor]) -> range:
        """Return the positions of the block's columns in the design matrix."""
        return range(self.start, self.start + math.prod(self._widths(factors)) - len(self.omitted))

    def combinations(self, factors: list[Factor]) -> list[tuple[int, ...]]:
        """Return, for each design column, which coded column of each factor it multiplies.

        As in patsy, the first factor varies fastest.
        """
        choices = itertools.product(*map(range, reversed(self._widths(factors))))
        omitted = set(self.omitted)
        return [choice[::-1] for i, choice in enumerate(choices) if i not in omitted]

    def column(self, choice: tuple[int, ...], values: Mapping[int, Array]) -> Array:
        """Return the design column for one of the `combinations`, given the factors' values."""
        product: Any = 1.0
        for f, contrast, j in zip(self.factors, self.contrasts, choice, strict=True):
            if contrast is None:
                product = product * values[f][:, j]
            else:
                by_level = contrast == j if contrast.ndim == 1 else contrast[:, j]
                product = product * by_level[values[f]]
        return product

    def _dummies(self) -> list[int]:
        """Return the places, among the block's factors, of those that are coded by dummies."""
        return [i for i, c in enumerate(self.contrasts) if c is not None and c.ndim == 1]

    def n_coded(self, factors: list[Factor]) -> int:
        """Return how many stored blocks `coded` makes, or 0 if the columns are better dense."""
        widths = self._widths(factors)
        n_cells = math.prod(widths[i] for i in self._dummies())
        return math.prod(widths) // n_cells if n_cells > MOST_DENSE_DUMMIES else 0

    def coded(
        self, factors: list[Factor], values: Mapping[int, Array]
    ) -> Iterator[tuple[Coded, Array]]:
        """Yield the columns as stored blocks of codes, each with its positions in the design.

        Each row lies in at most one *cell*, a product of dummies. The block's other factors give it
        a value there, so there is a stored block for each combination of their columns.
        """
        widths = self._widths(factors)
        steps = np.cumprod([1, *widths])  # The first factor varies fastest among the products.
        dummies = self._dummies()
        others = [i for i in range(len(widths)) if i not in dummies]
        cell: Any = 0
        in_cell: Any = True
        first_products = np.zeros(1, np.intp)  # Each cell's first column, among the products.
        for i in dummies:
            own = np.asarray(self.contrasts[i])[values[self.factors[i]]]
            cell, in_cell = cell + len(first_products) * own, in_cell & (own >= 0)
            first_products = np.add.outer(steps[i] * np.arange(widths[i]), first_products).ravel()
        codes = np.where(in_cell, cell, -1).astype(np.int32)
        is_kept = ~np.isin(np.arange(steps[-1]), self.omitted)
        position = self.start + np.cumsum(is_kept) - 1
        rest = Block([self.factors[i] for i in others], [self.contrasts[i] for i in others], 0)
        for choice in rest.combinations(factors):
            products = first_products + int(steps[others] @ np.array(choice, np.intp))
            block = Coded(codes, len(products), rest.column(choice, values) if others else None)
            kept = np.flatnonzero(is_kept[products])
            yield block.take(ALL_ROWS, kept) if self.omitted else block, position[products[kept]]


def contrast_width(contrast: Array) -> int:
    """Return the number of columns of a contrast, in either of the forms that a `Block` holds."""
    return int(contrast.max(initial=-1)) + 1 if contrast.ndim == 1 else contrast.shape[1]


def contrast_matrix(contrast: Array) -> Any:
    """Return a contrast, in either of the forms that a `Block` holds, as a sparse CSR array."""
    if contrast.ndim == 1:
        return sparse.csr_array(Coded(contrast, contrast_width(contrast)).compressed())
    return sparse.csr_array(contrast)


@dataclass(eq=False)
class Layout:
    """The recipe that computes a formula's design columns from the variables of the data.

    Attributes
    ----------
    formula : str
    direct : list of str
        The numeric columns of the data that are copied unchanged into the design matrix.
    direct_at : ndarray of int
        Their positions in the design matrix.
    factors : list of Factor
        The factors that the blocks use. Throughout, `f` is a position in this list.
    blocks : list of Block
        They make all the other design columns.
    namespace : Namespace
        The caller's names that the factors' code uses.
    training : DataFrame of n rows
        The fitted rows of the factors' variables. Stateful transforms such as center() learn from
        it again after loading, and marginal effects are averaged over it.
    counts : ndarray of shape (n,), or None
        The frequency weights with which stateful transforms learn.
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
        """Return the evaluator of factor `f`, which on first use learns from the fitted rows."""
        if f not in self._evaluators:
            evaluator = Evaluator(self.factors[f], self.namespace.values)
            evaluator.learn(self.training, self.counts)
            self._evaluators[f] = evaluator
        return self._evaluators[f]

    def evaluate(self, f: int, frame: pd.DataFrame, notes: list[NbcregWarning]) -> Values:
        """Return the numbers or categories of factor `f` in the rows of `frame`."""
        factor = self.factors[f]
        if factor.code is not None:
            return self.evaluator(f).evaluate(frame)
        if factor.levels is not None:
            return Categories(frame[factor.variables[0]])
        return _numbers(frame[factor.variables[0]], factor.label, notes)[:, None]

    def coded(self, f: int, values: Values, notes: list[NbcregWarning]) -> Array:
        """Return a factor's values as numbers (rows, width), or as level codes (rows,).

        A missing value is NaN among numbers, and -1 among codes.
        """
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
        """Return whether factor `f` is code whose value in a row might depend on other rows."""
        return self.factors[f].code is not None and not self.evaluator(f).code.is_elementwise

    def checked_values(self, f: int, new: pd.DataFrame, fitted: ColumnStore) -> Values:
        """Return the values of an opaque factor in the `new` rows, or raise NotReplayableError.

        The code runs on the fitted rows and the new ones together. Its values are trusted only if
        that reproduces its columns of the design matrix `fitted`.
        """
        label = self.factors[f].label
        n = len(self.training)
        blocks = [block for block in self.blocks if f in block.factors]
        try:
            training_values = local_values(self.evaluator(f), self.training)
        except ValueError as error:
            raise NotReplayableError.other_rows(label) from error
        variables = self.factors[f].variables
        values = training_values
        if len(new):
            training = _with_categories_of(self.training[variables], new[variables])
            values = local_values(self.evaluator(f), pd.concat([training, new[variables]]))
        columns = [j for block in blocks for j in block.span(self.factors)]
        try:
            recomputed = self._columns(blocks, self.training, columns, {f: values[:n]})
        except ValueError as error:
            raise NotReplayableError.not_as_fitted(label) from error
        if not np.allclose(recomputed, fitted[:, columns], rtol=1e-6, atol=ROUNDING):
            raise NotReplayableError.not_as_fitted(label)
        return values[n:]

    def _columns(
        self,
        blocks: list[Block],
        frame: pd.DataFrame,
        columns: list[int],
        evaluated: dict[int, Values],
    ) -> Array:
        """Return design `columns` for `frame`. Those that `blocks` do not make are 0.

        `evaluated` holds the values of any factors that need not be evaluated again.
        """
        values = {
            f: self.coded(f, evaluated[f] if f in evaluated else self.evaluate(f, frame, []), [])
            for f in {f for block in blocks for f in block.factors}
        }
        out = np.zeros((len(frame), len(columns)), order="F")
        slot = {column: j for j, column in enumerate(columns)}
        replace(self, blocks=blocks).fill_blocks(values, out, slot)
        for result in values.values():
            out[lacks_value(result)] = np.nan
        return out

    def fill_blocks(self, values: Mapping[int, Array], out: Array, slot: Mapping[int, int]) -> None:
        """Write design column j to ``out[:, slot[j]]``, for each j in `slot` that a block makes.

        `values` holds the factors' coded values. A block with a factor that it lacks is skipped.
        """
        for block in self.blocks:
            if all(f in values for f in block.factors):
                for j, choice in enumerate(block.combinations(self.factors), block.start):
                    if j in slot:
                        out[:, slot[j]] = block.column(choice, values)

    def store(
        self, values: Mapping[int, Array], frame: pd.DataFrame, kept: Array, memory_limit: float
    ) -> ColumnStore:
        """Return the design matrix of the `kept` rows of `frame`, with large factors as codes.

        `values` holds all factors' coded values in those rows, of which none may be missing.
        """
        positions = frame.columns.get_indexer(self.direct)
        as_doubles = is_stored_as_doubles(frame, positions)
        placed: list[tuple[StoredBlock, Array]] = [
            (block, self.direct_at[~as_doubles][places])
            for block, places in frame_blocks(frame, positions[~as_doubles], kept)
        ]
        dense_blocks = []
        for block in self.blocks:
            if block.n_coded(self.factors):
                placed += block.coded(self.factors, values)
            else:
                dense_blocks.append(block)

        # All other columns share one array, which is the whole design in the simplest case.
        spans = [np.array(block.span(self.factors), np.intp) for block in dense_blocks]
        columns = np.sort(np.concatenate([self.direct_at[as_doubles], *spans]))
        matrix = np.empty((int(kept.sum()), len(columns)), order="F")
        at = np.searchsorted(columns, self.direct_at[as_doubles])
        copy_columns(frame, positions[as_doubles], slice(None) if kept.all() else kept, matrix, at)
        slot = {column: j for j, column in enumerate(columns.tolist())}
        replace(self, blocks=dense_blocks).fill_blocks(values, matrix, slot)
        return ColumnStore.of_blocks([(Dense(matrix), columns), *placed], memory_limit)

    def new_rows(
        self, frame: pd.DataFrame, columns: Array, fitted: ColumnStore, notes: list[NbcregWarning]
    ) -> Array:
        """Return design `columns` for new data, and a last column that is NaN in incomplete rows.

        `fitted` is the design matrix of the fit. Columns of `frame` are converted in place.
        """
        needed = dict.fromkeys([*self.direct, *self.training.columns])
        if absent := [name for name in needed if name not in frame.columns]:
            raise ValueError(f"The new data lacks the columns {listing(absent)}. Add them.")
        if not len(frame):
            return np.empty((0, len(columns) + 1))

        # Copy the columns that enter unchanged.
        positions = frame.columns.get_indexer(self.direct)
        dtypes = frame.dtypes.tolist()
        for position, name in zip(positions.tolist(), self.direct, strict=True):
            if not is_numeric(dtypes[position]):
                frame[name] = _numbers(frame[name], name, notes)
        missing = find_missing(frame, positions)[0]
        slot = {column: j for j, column in enumerate(columns.tolist())}
        is_requested = np.isin(self.direct_at, columns)
        # The extra column carries NaN for incomplete rows even when no column is asked for.
        out = np.zeros((len(frame), len(columns) + 1), order="F")
        at = np.array([slot[column] for column in self.direct_at[is_requested].tolist()], np.intp)
        copy_columns(frame, positions[is_requested], slice(None), out, at)

        # Compute the other columns from the factors.
        code_variables = dict.fromkeys(
            v for factor in self.factors if factor.code for v in factor.variables
        )
        for name in code_variables:
            frame[name] = conformed(frame[name], self.training[name], notes).array
        evaluated = [
            self.checked_values(f, frame, fitted)
            if self.is_opaque(f)
            else self.evaluate(f, frame, notes)
            for f in range(len(self.factors))
        ]
        for factor_values in evaluated:
            missing |= lacks_value(factor_values)
        for factor_values in evaluated:  # An unseen level is no error in an incomplete row.
            if isinstance(factor_values, Categories) and missing.any():
                factor_values.values = factor_values.values.astype(object).mask(missing)
        values = {
            f: self.coded(f, factor_values, notes) for f, factor_values in enumerate(evaluated)
        }
        self.fill_blocks(values, out, slot)
        out[missing] = np.nan
        return out

    def with_variable(self, name: str, values: Any, columns: Array) -> Array:
        """Return design `columns` at the fitted rows with one variable replaced.

        Columns that do not involve the variable are left at 0.
        """
        involved = {f for f, factor in enumerate(self.factors) if name in factor.variables}
        blocks = [block for block in self.blocks if involved.intersection(block.factors)]
        blocks = [block for block in blocks if np.isin(block.span(self.factors), columns).any()]
        frame = self.training.copy(deep=False)
        new_values = pd.Series(values, name=name).set_axis(frame.index)
        frame[name] = conformed(new_values, frame[name], []).array
        out = self._columns(blocks, frame, columns.tolist(), {})
        if name in self.direct:
            is_direct_column = columns == self.direct_at[self.direct.index(name)]
            out[:, is_direct_column] = _numbers(frame[name], name, [])[:, None]
        return out

    def column_factors(self) -> dict[int, list[tuple[str, frozenset[str]]]]:
        """Return the factors of each design column, as pairs (label, variables that it reads)."""
        by_column = {
            j: [(name, frozenset([name]))]
            for name, j in zip(self.direct, self.direct_at.tolist(), strict=True)
        }
        for block in self.blocks:
            factors = [self.factors[f] for f in block.factors]
            block_factors = [
                (factor.label, frozenset(factor.variables or [factor.label])) for factor in factors
            ]
            by_column |= dict.fromkeys(block.span(self.factors), block_factors)
        return by_column

    def variable_columns(self) -> dict[str, list[int]]:
        """Return the design columns that each variable of the data enters."""
        entered = {name: [j] for name, j in zip(self.direct, self.direct_at.tolist(), strict=True)}
        for block in self.blocks:
            span = block.span(self.factors)
            for name in {v: None for f in block.factors for v in self.factors[f].variables}:
                entered.setdefault(name, []).extend(span)
        nonempty = [(name, columns) for name, columns in entered.items() if columns]
        return dict(sorted(nonempty, key=lambda item: min(item[1])))


def _with_categories_of(fitted: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Return `fitted` with the categorical dtypes of `new`, which may have more categories.

    Concatenating frames whose categories differ would lose the categorical dtype.
    """
    return fitted.astype(
        {
            name: dtype
            for name, dtype in new.dtypes.items()
            if isinstance(dtype, pd.CategoricalDtype)
        }
    )


def _numbers(values: pd.Series, name: str, notes: list[NbcregWarning]) -> Array:
    """Return a column that was numeric in the fit as floats, or raise."""
    numbers = read_numbers(values, name, notes)
    if numbers is None:
        raise ValueError(f"Column {name!r} held numbers in the fit, and now does not. Convert it.")
    return numbers
