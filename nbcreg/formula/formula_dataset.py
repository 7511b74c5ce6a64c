"""A dataset that a formula made, and can make again for new rows."""

import copy
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._support.typing import Array
from .._support.warnings import NbcregWarning
from ..data.dataset import Dataset, Variable
from ..data.frames import named_rows, with_index_levels
from .algebra import split_outside_brackets, tokenize
from .evaluator import agree
from .inputs import conformed
from .layout import Layout
from .levels import Categories, UnseenLevelError
from .locality import NotReplayableError
from .variables import describe_variable


@dataclass(eq=False, kw_only=True)
class FormulaDataset(Dataset):
    layout: Layout

    def __post_init__(self) -> None:
        self.layout.training.index = self.index

    @property
    def formula(self) -> str:
        return self.layout.formula

    def replay(self, frame: pd.DataFrame, columns: Array, notes: list[NbcregWarning]) -> Array:
        try:
            return self.layout.new_rows(
                with_index_levels(frame.copy(deep=False), self.variable_columns().__contains__),
                columns,
                self.matrix,
                notes,
            )
        except (NotReplayableError, UnseenLevelError):
            if (rows := self._own_rows(frame)) is None:
                raise
        out = np.full((len(frame), len(columns) + 1), np.nan)
        out[rows] = np.column_stack([self.matrix[:, columns], np.zeros(len(rows))])
        return out

    def _own_rows(self, frame: pd.DataFrame) -> Array | None:
        """Return where the fitted rows are, if `frame` is the data that they came from."""
        if not any(map(frame.index.equals, (self.source_index, self.index))):
            return None
        rows = self.rows if frame.index.equals(self.source_index) else np.arange(len(frame))
        layout, own = self.layout, frame.iloc[rows]
        direct = named_rows(layout.direct, own, np.arange(len(layout.direct)), [])[:, :-1]
        same = np.array_equal(direct, self.matrix[:, layout.direct_at]) and all(
            agree(Categories(conformed(own[name], values, [])), Categories(values))
            for name, values in layout.training.items()
        )
        return rows if same else None

    def variable_columns(self) -> dict[str, list[int]]:
        return self.layout.variable_columns()

    @property
    def has_compound_terms(self) -> bool:
        products = any(len(block.factors) > 1 for block in self.layout.blocks)
        return products or any(len(columns) > 1 for columns in self.terms.values())

    def named_terms(self) -> dict[str, list[int]]:
        tokens, terms = tokenize(self.formula), self.all_terms()
        if "." not in tokens:
            return terms
        written = {
            "".join(part.split())
            for before, token in itertools.pairwise(tokens)
            for part in split_outside_brackets(token, "|")[:1]
            if before != "-"
        }
        crosses_dot = any(
            {a, b} & {"*", ":", "**", "/", "(", ")"}
            for a, dot, b in zip(tokens, tokens[1:], [*tokens[2:], ""], strict=False)
            if dot == "."
        )
        factors = self.layout.column_factors()
        return {
            name: own
            for name, own in terms.items()
            if all("".join(label.split()) in written for label, _ in factors[own[0]])
            and not (crosses_dot and len(factors[own[0]]) > 1)
        }

    def term_margins(self) -> dict[str, list[str]]:
        """A margin has fewer factors, and no variable that the interaction lacks."""
        factors = self.layout.column_factors()
        parts = {
            name: {f for j in columns for f in factors[j]}
            for name, columns in self.all_terms().items()
        }
        by_variables: dict[frozenset[str], list[str]] = {}
        for name, own in parts.items():
            by_variables.setdefault(
                frozenset().union(*(variables for _, variables in own)), []
            ).append(name)
        return {
            name: sorted(
                (
                    margin
                    for size in range(1, min(len(variables), 4) + 1)
                    for subset in itertools.combinations(sorted(variables), size)
                    for margin in by_variables.get(frozenset(subset), [])
                    if len(parts[margin]) < len(parts[name])
                ),
                key=lambda margin: len(parts[margin]),
            )
            for variables, names in by_variables.items()
            for name in names
            if len(parts[name]) > 1
        }

    def factor_coding(self, columns: list[int]) -> tuple[list[Any], Array] | None:
        for block in self.layout.blocks:
            (f, *others), contrast = block.factors, block.contrasts[0]
            if (
                not others
                and contrast is not None
                and list(block.span(self.layout.factors)) == columns
            ):
                return self.layout.factors[f].levels or [], np.delete(contrast, block.omitted, 1)
        return None

    def with_value(self, name: str, value: Any) -> Dataset:
        moved = super().with_value(name, value)
        if name in self.layout.training.columns and isinstance(moved, FormulaDataset):
            # A shallow copy, so that stateful transforms keep what they learnt from the real rows.
            moved.layout, fitted = copy.copy(self.layout), self.layout.training
            values = conformed(pd.Series(value, fitted.index), fitted[name], [])
            moved.layout.training = fitted.assign(**{name: values.array})
        return moved

    def variable(self, name: str) -> Variable:
        if name not in self.layout.training.columns:
            return Variable(
                pd.Series(self.matrix[:, self.layout.direct_at[self.layout.direct.index(name)]])
            )
        return describe_variable(self.layout, name, self.matrix)

    def change(self, name: str, values: Any, columns: Array) -> Array:
        if name not in self.layout.training.columns:
            return super().change(name, values, columns)
        moved = self.layout.with_variable(name, values, columns)
        if not np.isfinite(moved).all():
            raise ValueError(
                f"The formula is undefined when {name!r} changes. Leave it out of variables=."
            )
        return moved - self.matrix[:, columns]
