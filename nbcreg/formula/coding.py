"""The order, contrasts and names of a formula's columns.

They follow patsy's rules for a model with an intercept, whose place the cutpoints take.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import patsy
from patsy.contrasts import code_contrast_matrix
from patsy.redundancy import pick_contrasts_for_term

from .._support.checks import listing
from .._support.typing import Array
from ..estimation.blocks import MOST_DENSE_DUMMIES
from .algebra import FormulaError, Term
from .factors import Factor
from .layout import Block

# patsy spells the names of this many levels at a time, since it makes a matrix of their square.
_NAMED_AT_ONCE = 256

# Each term with its parts, each of which becomes a block of columns. A part maps its categorical
# factors to True for a column for every level, or to False for a contrast with one column fewer.
Plan = list[tuple[Term, list[dict[int, bool]]]]


def plan_terms(terms: list[Term], factors: list[Factor]) -> Plan:
    """Order the terms, and choose codings that leave no column redundant with an intercept."""
    # As in patsy, terms are grouped by their numeric factors. The empty term is the intercept.
    buckets: dict[frozenset[int], list[Term]] = {frozenset(): [()]}
    for term in terms:
        buckets.setdefault(frozenset(f for f in term if factors[f].levels is None), []).append(term)
    plan: Plan = []
    for numeric, bucket in buckets.items():
        if len(bucket) == 1 and len(bucket[0]) == len(numeric):
            plan.append((bucket[0], [{}]))
            continue
        used: set[Any] = set()
        for term in sorted(bucket, key=len):
            plan.append((term, pick_contrasts_for_term(patsy.Term(term), numeric, used)))
    return plan[1:]  # Without the intercept.


def count_columns(
    plan: Plan, factors: list[Factor], contrasts: Mapping[int, Any], n: int
) -> tuple[int, int]:
    """Return the number of design columns that a plan gives, without making them.

    Also return how many numbers they store for each of n rows. Many dummies store one, their code.
    Dummies that outnumber the rows are mostly empty, and likely a mistake, so they count in full.
    """

    def width(f: int, part: dict[int, bool]) -> int:
        if (levels := factors[f].levels) is None:
            return factors[f].width
        return len(levels) - (not part[f]) if f in part else 1

    n_columns = n_stored = 0
    for term, parts in plan:
        for part in parts:
            count = math.prod(width(f, part) for f in term)
            n_cells = math.prod(width(f, part) for f in part if is_treatment(contrasts.get(f)))
            n_columns += count
            n_stored += count // n_cells if MOST_DENSE_DUMMIES < n_cells <= n else count
    return n_columns, n_stored


def is_treatment(contrast: Any) -> bool:
    """Return whether a declared contrast, or None for the default, codes a factor by dummies."""
    return contrast is None or contrast is patsy.Treatment or type(contrast) is patsy.Treatment


class _Coding(NamedTuple):
    """A factor's contrast, in one of the forms that a `Block` holds, and its columns' suffixes."""

    matrix: Array
    column_suffixes: list[str]


def _dummy_coding(levels: list[Any], contrast: Any, full: bool) -> _Coding:
    """Return the dummies of `patsy.Treatment`, without making its matrix of levels × levels."""
    groups = (levels[i : i + _NAMED_AT_ONCE] for i in range(0, len(levels), _NAMED_AT_ONCE))
    suffixes = [
        suffix
        for group in groups
        for suffix in patsy.Treatment().code_with_intercept(group).column_suffixes
    ]
    columns: Array = np.arange(len(levels))
    if full:
        return _Coding(columns, suffixes)
    reference = getattr(contrast, "reference", None)
    if reference is None:
        position = 0
    elif reference in levels:
        position = levels.index(reference)
    elif isinstance(reference, int) and -len(levels) <= reference < len(levels):
        position = reference % len(levels)
    else:
        raise patsy.PatsyError(f"its reference level {reference!r} is not among {listing(levels)}")
    del suffixes[position]
    columns = np.where(columns == position, -1, columns - (columns > position))
    return _Coding(columns, [f"[T.{suffix[1:]}" for suffix in suffixes])


@dataclass
class Columns:
    """Collects the names and the blocks of the design columns, one term at a time.

    Attributes
    ----------
    factors : list of Factor
    contrasts : mapping
        The contrast that was declared for each categorical factor, by its number.
    dropped : dict of bool
        The names of columns to leave out, and whether each has matched a column yet.
    names : list of str
        The names of the design columns so far.
    direct : dict of int
        The design column of each plain numeric factor that is a term on its own.
    blocks : list of Block
        They make all the other columns.
    terms : dict of list of int
        The columns of each term that is not itself a column.
    """

    factors: list[Factor]
    contrasts: Mapping[int, Any]
    dropped: dict[str, bool]
    names: list[str] = field(default_factory=list)
    direct: dict[int, int] = field(default_factory=dict)
    blocks: list[Block] = field(default_factory=list)
    terms: dict[str, list[int]] = field(default_factory=dict)
    _coded: dict[tuple[int, bool], Any] = field(default_factory=dict)

    def add(self, term: Term, parts: list[dict[int, bool]]) -> None:
        """Append the columns of one term of a plan."""
        first = self.factors[term[0]]
        start = len(self.names)
        if len(term) == 1 and first.code is None and first.levels is None:
            if not self._drops(first.label):
                self.direct[term[0]] = start
                self.names.append(first.label)
            return
        for part in parts:
            self._add_block([f for f in term if self.factors[f].levels is None or f in part], part)
        name = ":".join(self.factors[f].label for f in term)
        if self.names[start:] != [name]:
            self.terms[name] = list(range(start, len(self.names)))

    def _add_block(self, members: list[int], part: dict[int, bool]) -> None:
        """Append the block of columns that are products of the factors `members`."""
        coded = [self._contrast(f, part[f]) if f in part else None for f in members]
        block = Block(members, [c and c.matrix for c in coded], len(self.names))
        suffixes = [
            contrast.column_suffixes if contrast else _numeric_suffixes(self.factors[f].width)
            for f, contrast in zip(members, coded, strict=True)
        ]
        self.blocks.append(block)
        names = [
            ":".join(
                self.factors[f].label + suffix[j]
                for f, suffix, j in zip(members, suffixes, choice, strict=True)
            )
            for choice in block.combinations(self.factors)
        ]
        block.omitted = [i for i, name in enumerate(names) if self._drops(name)]
        self.names += [name for name in names if name not in self.dropped]

    def _drops(self, name: str) -> bool:
        """Return whether the column `name` is to be left out, and if so record the match."""
        if name in self.dropped:
            self.dropped[name] = True
        return name in self.dropped

    def _contrast(self, f: int, full: bool) -> Any:
        """Return the contrast and suffixes of factor `f`, with a column per level if `full`."""
        if (f, full) not in self._coded:
            factor = self.factors[f]
            levels = factor.levels or []
            try:
                if is_treatment(contrast := self.contrasts.get(f)):
                    coded = _dummy_coding(levels, contrast, full)
                else:
                    coded = code_contrast_matrix(full, levels, contrast)
            except patsy.PatsyError as error:
                raise FormulaError(f"{factor.label!r} cannot be coded: {error}") from error
            if len(coded.matrix) != len(levels):
                raise FormulaError(
                    f"The contrast of {factor.label!r} has {len(coded.matrix)} rows, and the "
                    f"fitted rows hold {len(levels)} levels. Give it one row for each."
                )
            # The reference level is the one that is coded as all zeros, if there is one.
            is_zero = coded.matrix < 0 if coded.matrix.ndim == 1 else ~coded.matrix.any(axis=1)
            if len(zero_rows := np.flatnonzero(is_zero)):
                factor.reference = int(zero_rows[0])
            self._coded[f, full] = coded
        return self._coded[f, full]


def _numeric_suffixes(width: int) -> list[str]:
    return [f"[{j}]" for j in range(width)] if width > 1 else [""]
