"""The terms among which `discover` searches."""

import numpy as np

from .._support.typing import Array
from ..data.dataset import Dataset
from ..estimation.design import Design


class Candidates:
    """The model's terms, numbered from 0: first the single columns, then those of several.

    Constant and unpenalized columns are no candidates. Of exact copies only the first is one.

    Attributes
    ----------
    singles : ndarray of int
        The column of each candidate that has one.
    compound : dict
        The columns of each factor or spline, by the candidate's number.
    curved : dict
        By the candidate's number, the column of each compound one that is a column with its curve.
    """

    def __init__(
        self,
        dataset: Dataset,
        design: Design,
        unpenalized: Array,
        curves: dict[int, Array] | None = None,
    ) -> None:
        """Number the candidates: single columns, then factors and splines, then curved columns.

        `curves` maps a column to the extra columns that model its nonlinear effect, which follow
        the dataset's columns in `design`. A column and those extra ones are one candidate.
        Constant and `unpenalized` columns are none, and exact copies count once.

        `singles` lists the candidates of one column. `compound` maps the number of every other
        candidate to its columns, and `curved` that of a curved one to the column that it extends.
        """
        self._dataset = dataset
        # `original` maps an exact copy to the column that it copies, a constant to -1, and any
        # other column to itself.
        self._original = design.original[: len(dataset.names)]
        self._is_single = (self._original >= 0) & ~np.isin(self._original, unpenalized)
        terms = {}
        for name, columns in dataset.terms.items():
            if len(columns) > 1:
                self._is_single[columns] = False
                distinct = np.setdiff1d(design.original[columns], [-1, *unpenalized])
                if len(distinct):
                    terms[name] = distinct.astype(np.intp)
        singles = np.unique(self._original[self._is_single]).astype(np.intp)
        is_curved = np.isin(singles, list(curves or {}))
        self.singles = singles[~is_curved]
        self.compound = dict(enumerate(terms.values(), len(self.singles)))
        self._compound_names = dict(enumerate(terms, len(self.singles)))
        self.curved = dict(enumerate(singles[is_curved].tolist(), len(self)))
        for candidate, column in self.curved.items():
            self.compound[candidate] = np.append(column, (curves or {})[column])
        if not len(self):
            raise ValueError(
                "discover() has no candidates, since every column is constant or in unpenalized=. "
                "Use test_each() for those."
            )

    def __len__(self) -> int:
        return len(self.singles) + len(self.compound)

    def columns(self, candidate: int) -> Array:
        """Return a candidate's columns: several for a factor, spline or curve, and else one."""
        return self.compound.get(candidate, self.singles[candidate : candidate + 1])

    def names(self, candidate: int) -> dict[str, list[str]]:
        """Return the candidate and its exact copies by name, each with its columns' names."""
        dataset = self._dataset
        if candidate in self._compound_names:
            name = self._compound_names[candidate]
            return {name: dataset.names_of(dataset.terms[name])}
        copies = np.flatnonzero(self._is_single & (self._original == self.columns(candidate)[0]))
        return {dataset.names[j]: [dataset.names[j]] for j in copies}
