"""A dataset that was made from a formula, and can make the same columns for new rows."""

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
from .layout import Layout, contrast_matrix
from .levels import Categories, UnseenLevelError
from .locality import NotReplayableError
from .variables import describe_variable


@dataclass(eq=False, kw_only=True)
class FormulaDataset(Dataset):
    """A dataset made from a formula. `Dataset` documents the methods that it overrides.

    Attributes
    ----------
    layout : Layout
        How the design columns are computed from the variables of the data.
    """

    layout: Layout

    def __post_init__(self) -> None:
        super().__post_init__()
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
            # The user's original data can still be predicted, from the stored design matrix.
            if (rows := self._fitted_rows_in(frame)) is None:
                raise
        out = np.full((len(frame), len(columns) + 1), np.nan)
        out[rows] = np.column_stack([self.matrix[:, columns], np.zeros(len(rows))])
        return out

    def _fitted_rows_in(self, frame: pd.DataFrame) -> Array | None:
        """Return the fitted rows' positions in `frame`, or None unless it is the original data."""
        if not any(map(frame.index.equals, (self.source_index, self.index))):
            return None
        rows = self.rows if frame.index.equals(self.source_index) else np.arange(len(frame))
        layout = self.layout
        candidates = frame.iloc[rows]
        direct = named_rows(layout.direct, candidates, np.arange(len(layout.direct)), [])[:, :-1]
        same = np.array_equal(direct, self.matrix[:, layout.direct_at]) and all(
            agree(Categories(conformed(candidates[name], values, [])), Categories(values))
            for name, values in layout.training.items()
        )
        return rows if same else None

    def variable_columns(self) -> dict[str, list[int]]:
        return self.layout.variable_columns()

    @property
    def has_compound_terms(self) -> bool:
        has_interactions = any(len(block.factors) > 1 for block in self.layout.blocks)
        return has_interactions or any(len(columns) > 1 for columns in self.terms.values())

    def named_terms(self) -> dict[str, list[int]]:
        tokens = tokenize(self.formula)
        terms = self.all_terms()
        if "." not in tokens:
            return terms
        # The factors that are written out and not subtracted, without their spaces.
        written = {
            "".join(part.split())
            for before, token in itertools.pairwise(tokens)
            for part in split_outside_brackets(token, "|")[:1]
            if before != "-"
        }
        # If '.' is crossed with anything, an interaction of written factors may come from it.
        crosses_dot = any(
            {before, after} & {"*", ":", "**", "/", "(", ")"}
            for before, token, after in zip(tokens, tokens[1:], [*tokens[2:], ""], strict=False)
            if token == "."
        )
        factors = self.layout.column_factors()
        return {
            name: columns
            for name, columns in terms.items()
            if all("".join(label.split()) in written for label, _ in factors[columns[0]])
            and not (crosses_dot and len(factors[columns[0]]) > 1)
        }

    def term_margins(self) -> dict[str, list[str]]:
        """Return the lower-order terms of each interaction, those with the fewest factors first.

        Such a term has fewer factors than the interaction, and no variable that the interaction
        lacks. Terms of more than four variables are not considered.
        """
        column_factors = self.layout.column_factors()
        term_factors = {
            name: {factor for j in columns for factor in column_factors[j]}
            for name, columns in self.all_terms().items()
        }
        terms_by_variables: dict[frozenset[str], list[str]] = {}
        for name, factors in term_factors.items():
            term_variables = frozenset().union(*(variables for _, variables in factors))
            terms_by_variables.setdefault(term_variables, []).append(name)

        def margins(name: str, variables: frozenset[str]) -> list[str]:
            lower_order = (
                margin
                for size in range(1, min(len(variables), 4) + 1)
                for subset in itertools.combinations(sorted(variables), size)
                for margin in terms_by_variables.get(frozenset(subset), [])
                if len(term_factors[margin]) < len(term_factors[name])
            )
            return sorted(lower_order, key=lambda margin: len(term_factors[margin]))

        return {
            name: margins(name, variables)
            for variables, names in terms_by_variables.items()
            for name in names
            if len(term_factors[name]) > 1
        }

    def factor_coding(self, columns: list[int]) -> tuple[list[Any], Any] | None:
        factors = self.layout.factors
        for block in self.layout.blocks:
            contrast = block.contrasts[0]
            if len(block.factors) > 1 or contrast is None:
                continue
            if list(block.span(factors)) == columns:
                kept = [choice for (choice,) in block.combinations(factors)]
                return factors[block.factors[0]].levels or [], contrast_matrix(contrast)[:, kept]
        return None

    def with_value(self, name: str, value: Any) -> Dataset:
        counterfactual = super().with_value(name, value)
        if name in self.layout.training.columns and isinstance(counterfactual, FormulaDataset):
            # A shallow copy, so that stateful transforms keep what they learnt from the real rows.
            counterfactual.layout = copy.copy(self.layout)
            fitted = self.layout.training
            values = conformed(pd.Series(value, fitted.index), fitted[name], [])
            counterfactual.layout.training = fitted.assign(**{name: values.array})
        return counterfactual

    def variable(self, name: str) -> Variable:
        if name not in self.layout.training.columns:
            column = self.layout.direct_at[self.layout.direct.index(name)]
            return Variable(pd.Series(self.matrix[:, column]))
        return describe_variable(self.layout, name, self.matrix)

    def change(self, name: str, values: Any, columns: Array) -> Array:
        if name not in self.layout.training.columns:
            return super().change(name, values, columns)
        new_columns = self.layout.with_variable(name, values, columns)
        if not np.isfinite(new_columns).all():
            raise ValueError(
                f"The formula is undefined when {name!r} changes. Leave it out of variables=."
            )
        return new_columns - self.matrix[:, columns]
