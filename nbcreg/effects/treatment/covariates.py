"""The columns that remain as controls beside a treatment."""

from dataclasses import dataclass, replace

import numpy as np

from ..._support.typing import Array
from ...data.expanded import ExpandedDataset
from ...estimation.store import ColumnStore
from ...fitting.fitted import Fitted
from .assignment import Assignment


@dataclass(frozen=True, eq=False)
class Covariates:
    """The controls as the user gave them, before any selection.

    Attributes
    ----------
    matrix : ColumnStore of shape (n, p)
        The formula's other columns, and then any that `make_covariates` adds.
    sources : ndarray of int
        The position in the fit's design of each of the formula's columns.
    names : list of str
        The names of the formula's columns.
    terms : dict
        The columns of each term, by name. An added column is a term of its own.
    margins : list of lists of int
        For each term that is an interaction, the numbers of the terms that are its margins.
    variables : dict
        The columns that each variable enters. Splines and products are made of these.
    kept : ndarray of int
        The columns that every regression adjustment holds.
    unpenalized : ndarray of int
        The columns that every nuisance fit holds.
    """

    matrix: ColumnStore
    sources: Array
    names: list[str]
    terms: dict[str, Array]
    margins: list[list[int]]
    variables: dict[str, list[int]]
    kept: Array
    unpenalized: Array

    def without(self, columns: Array) -> "Covariates":
        """Set some columns to 0, so that they adjust for nothing and the rest keep their places."""
        return replace(self, matrix=self.matrix.replacing(columns))

    def with_held(self, columns: Array) -> "Covariates":
        """Append (n, k) columns that every fit holds."""
        added = self.matrix.shape[1] + np.arange(columns.shape[1])
        extended = replace(
            self,
            matrix=ColumnStore.side_by_side([self.matrix, columns]),
            terms=self.terms | {f"added column {j}": np.array([j]) for j in added},
            margins=self.margins + [[] for _ in added],
        )
        return extended.holding_linear(added)

    def holding_linear(self, columns: Array) -> "Covariates":
        """Make every fit hold some columns. Their variables are then never bent or crossed."""
        return replace(
            self,
            kept=np.union1d(self.kept, columns),
            unpenalized=np.union1d(self.unpenalized, columns),
        )


def make_covariates(fitted: Fitted, treatment: Assignment, excluded: Array) -> Covariates:
    """Return the fit's columns but the `excluded`, and what else the fit holds fixed.

    That is any offset, any columns from a regressor given as controls=, and the other factor of
    each interaction with the treatment, which the formula may lack.
    """
    dataset = fitted.dataset.as_given
    is_control = ~np.isin(np.arange(len(dataset.names)), excluded)
    sources = np.flatnonzero(is_control)
    place = np.cumsum(is_control) - 1

    parts: list[ColumnStore | Array] = [dataset.matrix.take(columns=sources)]
    if treatment.arms is not None:
        interactions = np.setdiff1d(np.arange(len(treatment.positions)), treatment.main)
        parts.append((treatment.columns + treatment.moves[-1])[:, interactions].round(12))
    kept = [place[j] for j in fitted.controls.problem.unpenalized if is_control[j]]
    if "offset" in dataset.per_row and dataset.offset_name != treatment.name:
        kept.append(sum(part.shape[1] for part in parts))
        parts.append(dataset.per_row["offset"][:, None])
    first_learned = sum(part.shape[1] for part in parts)
    if isinstance(fitted.dataset, ExpandedDataset):
        parts.append(fitted.dataset.expansion.learned)
    matrix = ColumnStore.side_by_side([parts[0], *(part for part in parts[1:] if part.size)])

    terms = {
        name: place[np.compress(is_control[columns], columns)]
        for name, columns in dataset.all_terms().items()
        if is_control[columns].any()
    }
    number_of = {name: number for number, name in enumerate(terms)}
    terms |= {f"added column {j}": np.array([j]) for j in range(len(sources), matrix.shape[1])}
    margins_of = dataset.term_margins()
    margins = [[number_of[m] for m in margins_of.get(name, []) if m in number_of] for name in terms]
    variables = {
        name: [place[j] for j in columns if is_control[j]]
        for name, columns in dataset.variable_columns().items()
    }
    return Covariates(
        matrix,
        sources,
        dataset.names_of(sources),
        terms,
        margins,
        variables,
        kept=np.array(kept, np.intp),
        unpenalized=np.arange(first_learned, matrix.shape[1]),
    )
