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
        """Number the terms among which `discover` searches for those that affect the response.

        A candidate is a set of columns that enters or leaves the model as a whole. There are three
        kinds, numbered from 0 in this order:

        - Single columns. `singles` has the index of each.
        - Terms of several columns, such as factors and splines. `compound` maps each one's number
          to its columns' indices.
        - Curved columns. `curves` maps a column to extra ones that model its nonlinear effect, and
          that follow the dataset's columns in `design`. `compound` has all of these columns, and
          `curved` maps the candidate's number to the original one.

        `unpenalized` has the indices of the columns that are always in the model. Neither they nor
        constant columns are candidates, and exact copies of a column count once.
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
        """Return the names under which `discover` reports a candidate term, given its number.

        The result maps a term's name to its columns' names. A factor or spline has one entry, such
        as {"C(g)": ["C(g)[T.b]", "C(g)[T.c]"]}. A single column has one for itself and one for each
        exact copy, such as {"x": ["x"], "x2": ["x2"]}, since the data cannot tell which of them
        matters.
        """
        dataset = self._dataset
        if candidate in self._compound_names:
            name = self._compound_names[candidate]
            return {name: dataset.names_of(dataset.terms[name])}
        # `_original` maps each column to the first one that equals it, and `_is_single` marks those
        # that are searched on their own. The extra columns of a fitted curve are not named.
        copies = np.flatnonzero(self._is_single & (self._original == self.columns(candidate)[0]))
        return {dataset.names[j]: [dataset.names[j]] for j in copies}
