"""A dataset whose design columns are followed by the derived columns of nonlinear controls."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._support.typing import Array
from .._support.warnings import NbcregWarning
from ..controls.expansions import Expansion
from ..estimation.store import ColumnStore
from .dataset import Dataset, Variable


@dataclass(eq=False, kw_only=True)
class ExpandedDataset(Dataset):
    """A dataset of p given columns and further derived ones, such as splines and products.

    The derived columns are numbered from p on. `names` includes them, but `matrix` holds only the
    given columns: use `columns_at` to get the values of any column.

    Attributes
    ----------
    given : Dataset
        The dataset without the derived columns.
    expansion : Expansion
        Computes the derived columns from the given ones.
    """

    given: Dataset
    expansion: Expansion

    @classmethod
    def of(cls, given: Dataset, expansion: Expansion | None) -> Dataset:
        """Return `given` with the expansion's columns added, or unchanged if there is none."""
        if expansion is None:
            return given
        shared = {field.name: getattr(given, field.name) for field in fields(Dataset)}
        shared["names"] = given.names + _derived_names(given, expansion)
        return cls(**shared, given=given, expansion=expansion)

    @property
    def as_given(self) -> Dataset:
        return self.given

    def describe_derived(self, selected: list[str]) -> list[str]:
        return [self.expansion.describe(selected)]

    def source_columns(self, columns: Array) -> Array:
        p = len(self.given.names)
        sources = self.expansion.sources()
        parts = [part for j in columns[columns >= p].tolist() for part in sources[j - p]]
        return np.concatenate([columns[columns < p], *parts])

    def all_terms(self) -> dict[str, list[int]]:
        return self.given.all_terms()

    @cached_property
    def _columns_by_variable(self) -> dict[str, list[int]]:
        """The given columns that each variable enters, followed by those derived from them."""
        derived_from: dict[int, list[int]] = {}
        for k, parts in enumerate(self.expansion.sources(), start=len(self.given.names)):
            for j in {j for part in parts for j in part.tolist()}:
                derived_from.setdefault(j, []).append(k)
        return {
            name: columns + sorted({k for j in columns for k in derived_from.get(j, [])})
            for name, columns in self.given.variable_columns().items()
        }

    def variable_columns(self) -> dict[str, list[int]]:
        return self._columns_by_variable

    def variable(self, name: str) -> Variable:
        variable = self.given.variable(name)
        # A variable that also enters a derived column is no longer a single untransformed column.
        direct = variable.direct and self._columns_by_variable[name][-1] < len(self.given.names)
        return Variable(variable.values, variable.levels, variable.jumps, direct)

    def columns_at(self, columns: Array) -> Array:
        if (columns < len(self.given.names)).all():
            return self.matrix[:, columns]
        derived = self.expansion.fitted_values(self.matrix)
        return ColumnStore.side_by_side([self.matrix, derived])[:, columns]

    def change(self, name: str, values: Any, columns: Array) -> Array:
        p = len(self.given.names)
        is_given = columns < p
        given_columns = np.array(self.given.variable_columns()[name], np.intp)
        given_changes = self.given.change(name, values, given_columns)
        position = {j: i for i, j in enumerate(given_columns.tolist())}
        changes = np.empty((len(self.matrix), len(columns)))
        changes[:, is_given] = given_changes[:, [position[j] for j in columns[is_given].tolist()]]
        if is_given.all():
            return changes

        # The derived columns are nonlinear, so they are evaluated before and after the change.
        inputs = self.expansion.inputs
        is_changed = np.isin(inputs, given_columns)
        before = self.matrix[:, inputs]
        after = before.copy()
        after[:, is_changed] += given_changes[:, [position[j] for j in inputs[is_changed].tolist()]]
        derived = columns[~is_given] - p
        evaluate = self.expansion.of_columns
        changes[:, ~is_given] = evaluate(after, derived) - evaluate(before, derived)
        return changes

    def new_rows(
        self, exog: Any, columns: Array, transform: bool, notes: list[NbcregWarning]
    ) -> tuple[Array, pd.DataFrame | None]:
        p = len(self.given.names)
        is_given = columns < p
        inputs = self.expansion.inputs
        needed = np.union1d(columns[is_given], inputs).astype(np.intp)
        given_values, frame = self.given.new_rows(exog, needed, transform, notes)
        out = np.empty((len(given_values), len(columns) + 1))
        out[:, -1] = given_values[:, -1]  # The column that marks rows with missing values.
        design = out[:, :-1]
        design[:, is_given] = given_values[:, np.searchsorted(needed, columns[is_given])]
        design[:, ~is_given] = self.expansion.of_columns(
            given_values[:, np.searchsorted(needed, inputs)], columns[~is_given] - p
        )
        return out, frame


def _derived_names(given: Dataset, expansion: Expansion) -> list[str]:
    """Name each derived column: "a × b" for a product, and "bend(a)" for any other."""
    term_of_column = {
        j: term for term, columns in given.terms.items() if len(columns) > 1 for j in columns
    }

    def base_name(columns: Array) -> str:
        """Name a linear combination by its one term, or as an index of its first three."""
        terms = list(dict.fromkeys(term_of_column.get(j, given.names[j]) for j in columns.tolist()))
        if len(terms) == 1:
            return terms[0]
        if len(terms) > 3:
            terms = [*terms[:3], "..."]
        return f"index({', '.join(terms)})"

    return [
        " × ".join(map(base_name, parts)) if len(parts) == 2 else f"bend({base_name(parts[0])})"
        for parts in expansion.sources()
    ]
