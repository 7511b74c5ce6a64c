"""The columns that remain as controls beside a treatment."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._support.tolerances import ROUNDING
from ..._support.typing import Array
from ...data.dataset import Dataset
from ...data.expanded import ExpandedDataset
from ...estimation.store import ColumnStore
from ...estimation.terms import undeclared_factors
from ...fitting.fitted import Fitted
from .assignment import Assignment

# Exclusive dummies count as a factor if they cover at least half of the rows. The bar is higher
# than in `selection.term_search`, since here they become one term without any test.
_LEAST_COVERED = 0.5 - ROUNDING
# How the name of a term begins that stands for no variable of the user's.
UNNAMED = "added column"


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
        """Return the controls with further `columns` (n, k) that selection may not drop.

        This adds what an estimate requires and the formula lacks, such as the products of controls
        with subgroup indicators. Each new column is a term of its own, under a placeholder name.
        `terms` maps names to column indices. `margins` lists each term's lower-order terms, such as
        a and b for a:b, and the new terms have none.
        """
        added = self.matrix.shape[1] + np.arange(columns.shape[1])
        extended = replace(
            self,
            matrix=ColumnStore.side_by_side([self.matrix, columns]),
            terms=self.terms | {f"{UNNAMED} {j}": np.array([j]) for j in added},
            margins=self.margins + [[] for _ in added],
        )
        return extended.holding_linear(added)

    def holding_linear(self, columns: Array) -> "Covariates":
        """Return the controls with the `columns` at these indices forced into every fit.

        This is for controls that identify a treatment effect, such as the units and periods of a
        difference in differences, which selection must not drop. `kept` lists the columns that
        every least-squares adjustment includes. `unpenalized` lists those that the penalized models
        of the outcome and the treatment always include. Those models add no splines or products of
        them.
        """
        return replace(
            self,
            kept=np.union1d(self.kept, columns),
            unpenalized=np.union1d(self.unpenalized, columns),
        )


def make_covariates(
    fitted: Fitted, treatment: Assignment, instrument: Assignment | None
) -> Covariates:
    """Return the controls for a treatment effect, with their grouping into terms and variables.

    The columns are, in this order:

    - the formula's columns that neither the treatment nor the instrument enters;
    - x for each interaction d:x of a treatment or instrument d that has arms, since the formula may
      lack x itself;
    - any offset, which every regression adjustment keeps;
    - the predictions of any learner given as controls=, which no nuisance fit penalizes.

    `terms` and `variables` map the names of the formula's terms and variables to these columns.
    Dummies that together code a factor become one term, so that they are selected together. The
    columns that the user's fit left unpenalized are `kept` in every adjustment, like the offset.
    """
    dataset = fitted.dataset.as_given  # This lacks any splines or predictions that the fit derived.
    assigned = [treatment] if instrument is None else [treatment, instrument]
    excluded = np.concatenate([variable.positions for variable in assigned])
    is_control = ~np.isin(np.arange(len(dataset.names)), excluded)
    sources = np.flatnonzero(is_control)
    # For each control among the design's columns, its index among the controls.
    place = np.cumsum(is_control) - 1

    parts: list[ColumnStore | Array] = [dataset.matrix.take(columns=sources)]
    for variable in assigned:
        if variable.arms is not None:
            interactions = np.setdiff1d(np.arange(variable.columns.shape[1]), variable.main)
            # Adding `moves[-1]` puts every row in the last arm, where d:x equals x. Rounding
            # removes the error of that addition.
            parts.append((variable.columns + variable.moves[-1])[:, interactions].round(12))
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
    variables = {
        name: [place[j] for j in columns if is_control[j]]
        for name, columns in dataset.variable_columns().items()
    }
    # An interaction's margins are its lower-order terms, such as a and b for a:b.
    margins_of = dataset.term_margins()
    # Merge the dummies of each undeclared factor, which are sought among the terms without margins.
    factor_of = _factor_names(matrix, {n: c for n, c in terms.items() if not margins_of.get(n)})
    terms = {name: np.array(columns) for name, columns in _merged(terms, factor_of).items()}
    variables = _merged(variables, factor_of)
    number_of = {name: number for number, name in enumerate(terms)}
    number_of |= {dummy: number_of[factor] for dummy, factor in factor_of.items()}
    # Each column past the formula's own is a term by itself. The x of a d:x is named after x, if
    # the formula lacks it.
    added = range(len(sources), matrix.shape[1])
    added_names = dict(enumerate(_other_factors(dataset, treatment, variables), len(sources)))
    for j in added:
        name = added_names.get(j)
        terms[name if name and name not in terms else f"{UNNAMED} {j}"] = np.array([j])
    margins = [[number_of[m] for m in margins_of.get(name, []) if m in number_of] for name in terms]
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


def _other_factors(
    dataset: Dataset, treatment: Assignment, variables: dict[str, list[int]]
) -> list[str]:
    """Return a name for x in each column d:x that interacts a discrete treatment d with some x.

    Each such x is added to the controls, and needs a name if the formula lacks it. So "y ~ d + d:x"
    gives ["x"]. "y ~ d * x" gives [""], since x is already a control and its copy stays unnamed.
    The name joins the column's other variables that enter no control. `variables` maps each
    variable to its columns among the controls.

    The interactions are the treatment's design columns, `positions`, other than its `main` ones.
    Those that the user `computed` outside the formula come last, and are skipped. A continuous
    treatment has no `arms` and adds no x, so its list is empty.
    """
    if treatment.arms is None:
        return []
    columns_of = dataset.variable_columns()
    lacking = [
        name for name, columns in variables.items() if not columns and name != treatment.name
    ]
    return [
        ":".join(name for name in lacking if position in columns_of[name])
        for position in np.delete(treatment.positions, treatment.main).tolist()
        if position not in treatment.computed
    ]


def _factor_names(matrix: ColumnStore, terms: dict[str, Array]) -> dict[str, str]:
    """Map each term that is one dummy of an undeclared factor to a name for that factor.

    Such a factor is a run of mutually exclusive 0/1 columns of `matrix`, as `pd.get_dummies` makes
    them, and is named "first to last". `terms` gives each term's columns. Selecting the dummies one
    by one would miss those that matter only together.
    """
    means, variances = matrix.moments(np.ones(len(matrix)))
    least, greatest = matrix.extremes()
    # A column within [0, 1] has the variance m(1 − m), for its mean m, only if it is 0 or 1.
    is_dummy = (least == 0) & (greatest == 1) & (abs(variances - means * (1 - means)) < ROUNDING)
    names = [name for name, columns in terms.items() if len(columns) == 1 and is_dummy[columns[0]]]
    dummies = np.array([terms[name][0] for name in names], np.intp)
    return {
        names[place]: f"{names[run[0]]} to {names[run[-1]]}"
        for run in undeclared_factors(matrix, dummies, means[dummies], _LEAST_COVERED)
        for place in run
    }


def _merged(columns_of: Mapping[str, Any], factor_of: dict[str, str]) -> dict[str, list[int]]:
    """Put the columns of each factor's dummies under that factor's name."""
    merged: dict[str, list[int]] = {}
    for name, columns in columns_of.items():
        merged.setdefault(factor_of.get(name, name), []).extend(columns)
    return merged
