"""A dataset with derived columns after its own."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._support.typing import Array
from .._support.warnings import NbcregWarning
from ..controls.expansions import Expansion
from .dataset import Dataset, Variable


@dataclass(eq=False, kw_only=True)
class ExpandedDataset(Dataset):
    """Its `matrix` stays that of the `given` dataset, and its `names` go on past it."""

    given: Dataset
    expansion: Expansion

    @classmethod
    def of(cls, given: Dataset, expansion: Expansion | None) -> Dataset:
        if expansion is None:
            return given
        term = {j: name for name, own in given.terms.items() if len(own) > 1 for j in own}

        def name(columns: Array) -> str:
            parts = list(dict.fromkeys(term.get(j, given.names[j]) for j in columns.tolist()))
            return (
                parts[0]
                if len(parts) == 1
                else f"index({', '.join(parts[:3])}{', ...' * (len(parts) > 3)})"
            )

        names = [
            " × ".join(map(name, parts)) if len(parts) == 2 else f"bend({name(parts[0])})"
            for parts in expansion.sources()
        ]
        shared = {field.name: getattr(given, field.name) for field in fields(Dataset)}
        shared["names"] = given.names + names
        return cls(**shared, given=given, expansion=expansion)

    @property
    def as_given(self) -> Dataset:
        return self.given

    def describe_derived(self, selected: list[str]) -> list[str]:
        return [self.expansion.describe(selected)]

    def source_columns(self, columns: Array) -> Array:
        p, sources = len(self.given.names), self.expansion.sources()
        parts = [part for j in columns[columns >= p].tolist() for part in sources[j - p]]
        return np.concatenate([columns[columns < p], *parts])

    def all_terms(self) -> dict[str, list[int]]:
        return self.given.all_terms()

    @cached_property
    def _entered(self) -> dict[str, list[int]]:
        p, sources = len(self.given.names), self.expansion.sources()
        derived: dict[int, list[int]] = {}
        for k, parts in enumerate(sources, p):
            for j in {j for part in parts for j in part.tolist()}:
                derived.setdefault(j, []).append(k)
        return {
            name: own + sorted({k for j in own for k in derived.get(j, [])})
            for name, own in self.given.variable_columns().items()
        }

    def variable_columns(self) -> dict[str, list[int]]:
        return self._entered

    def variable(self, name: str) -> Variable:
        own = self.given.variable(name)
        direct = own.direct and self._entered[name][-1] < len(self.given.names)
        return Variable(own.values, own.levels, own.jumps, direct)

    def columns_at(self, columns: Array) -> Array:
        if (columns < len(self.given.names)).all():
            return self.matrix[:, columns]
        return np.hstack([self.matrix, self.expansion.fitted_values(self.matrix)])[:, columns]

    def change(self, name: str, values: Any, columns: Array) -> Array:
        p, inputs = len(self.given.names), self.expansion.inputs
        own, derived = (
            np.array(self.given.variable_columns()[name], np.intp),
            columns[columns >= len(self.given.names)],
        )
        moves, out = (
            self.given.change(name, values, own),
            np.empty((len(self.matrix), len(columns))),
        )
        place = {j: i for i, j in enumerate(own.tolist())}
        out[:, columns < p] = moves[:, [place[j] for j in columns[columns < p].tolist()]]
        if not len(derived):
            return out
        before, moved = self.matrix[:, inputs], np.isin(inputs, own)
        after = before.copy()
        after[:, moved] += moves[:, [place[j] for j in inputs[moved].tolist()]]
        out[:, columns >= p] = self.expansion.of_columns(
            after, derived - p
        ) - self.expansion.of_columns(before, derived - p)
        return out

    def new_rows(
        self, exog: Any, columns: Array, transform: bool, notes: list[NbcregWarning]
    ) -> tuple[Array, pd.DataFrame | None]:
        p, inputs = len(self.given.names), self.expansion.inputs
        own = np.union1d(columns[columns < p], inputs).astype(np.intp)
        values, frame = self.given.new_rows(exog, own, transform, notes)
        out = np.empty((len(values), len(columns) + 1))
        out[:, :-1][:, columns < p], out[:, -1] = (
            values[:, np.searchsorted(own, columns[columns < p])],
            values[:, -1],
        )
        derived = self.expansion.of_columns(
            values[:, np.searchsorted(own, inputs)], columns[columns >= p] - p
        )
        out[:, :-1][:, columns >= p] = derived
        return out, frame
