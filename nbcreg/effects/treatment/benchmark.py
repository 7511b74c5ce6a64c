"""The sample without the covariates whose strength is a benchmark for a hidden confounder."""

from dataclasses import replace

import numpy as np

from ..._support.checks import listing, suggestion
from ..._support.typing import Array
from ...data.dataset import Dataset
from ...data.expanded import ExpandedDataset
from ...fitting.fitted import Fitted
from .assignment import Assignment
from .sample import Sample


def benchmark_columns(sample: Sample, names: list[str]) -> Array:
    """Return the indices, among the sample's covariates, of the columns that `names` refer to.

    A sensitivity analysis leaves these out, to use their strength as a benchmark for a hidden
    confounder. A name may be that of a variable, which stands for every column that it enters, of a
    formula's term, such as a factor's dummies, or of one column. An ambiguous name is read in that
    order. An unknown one raises ValueError.
    """
    covariates = sample.covariates
    columns_of = {name: [j] for j, name in enumerate(covariates.names)}
    columns_of |= {name: list(columns) for name, columns in covariates.terms.items()}
    columns_of |= {name: columns for name, columns in covariates.variables.items() if columns}
    for name in names:
        if name not in columns_of:
            raise ValueError(
                f"benchmark names {name!r}, which is not a covariate of this effect."
                + suggestion(name, columns_of)
            )
    return np.concatenate([columns_of[name] for name in names])


def without_benchmark(fitted: Fitted, sample: Sample, columns: Array) -> Sample:
    """Return the sample in which nothing adjusts for the covariates at the indices `columns`.

    A sensitivity analysis refits on it, to measure those covariates' strength as confounders. A
    covariate x can also enter through an interaction d:x with the treatment d, so that goes too.

    If d is categorical (has `arms`), the covariates also hold a copy of x for each d:x, since the
    formula may lack x itself. These copies follow the formula's own columns, in the order of the
    interactions, and each goes with its interaction. ValueError is raised if x feeds a machine
    learner whose predictions are among the controls, since those would still adjust for it.
    """
    covariates, treatment = sample.covariates, sample.treatment
    # `sources` gives the position in the design of each of the formula's own columns.
    positions = covariates.sources[columns[columns < len(covariates.sources)]]
    _refuse_learned(fitted.dataset, positions)
    # `main` indexes those of the treatment's columns that no other variable enters.
    interactions = np.setdiff1d(np.arange(len(treatment.positions)), treatment.main)
    # These are all design columns that the removed variables enter, such as x, x² and d:x.
    involved = _of_same_variables(fitted.dataset.as_given, positions)
    is_removed = np.isin(treatment.positions[interactions], involved)
    if treatment.arms is not None:
        columns = np.append(columns, len(covariates.sources) + np.flatnonzero(is_removed))
    return replace(
        sample,
        covariates=covariates.without(columns),
        treatment=_without_columns(treatment, interactions[is_removed]),
    )


def _refuse_learned(dataset: Dataset, positions: Array) -> None:
    """Raise ValueError if a learner given as controls= predicts from the columns at `positions`.

    The learner is a scikit-learn regressor. Its predictions, `expansion.learned`, are derived
    columns that follow the formula's own (`as_given`) in the design. They stay among the controls,
    and so would go on adjusting for columns that a benchmark is meant to leave out.
    """
    if not isinstance(dataset, ExpandedDataset) or not dataset.expansion.learned.size:
        return
    derived = np.arange(len(dataset.as_given.names), len(dataset.names))
    if len(learned := np.intersect1d(positions, dataset.source_columns(derived))):
        raise ValueError(
            f"benchmark= cannot leave out {listing(dataset.names_of(learned))}, because the "
            "regressor in controls= predicts from it. Fit with controls='flexible'."
        )


def _of_same_variables(dataset: Dataset, positions: Array) -> list[int]:
    """Return the design columns that must go if the variables behind `positions` are left out.

    Both are indices of the design's columns. A column at `positions` that is made from one
    variable, such as x or I(x**2), stands for that variable, and brings in every column that it
    enters, such as d:x. A column of several variables, such as x:z, brings in nothing. An index may
    repeat.
    """
    by_variable = list(dataset.variable_columns().values())
    # For each column, the number of variables that enter it.
    n_variables = np.bincount(np.concatenate(by_variable).astype(np.intp))
    of_one_variable = positions[n_variables[positions] == 1]
    return [
        j for columns in by_variable if np.isin(columns, of_one_variable).any() for j in columns
    ]


def _without_columns(treatment: Assignment, removed: Array) -> Assignment:
    """Return the treatment without the interactions at the indices `removed` among its k columns.

    When a covariate x is left out of the model, its interaction d:x with the treatment d must go
    too. `columns` (n, k) are the design's columns that d enters, and `positions` (k,) are their
    indices in the design. Each of `moves` (n, k) is their change if all rows were put in one arm,
    or for a continuous d, their change per unit. `main` indexes the columns of d alone, which all
    stay, and so is only renumbered.
    """
    if not len(removed):
        return treatment
    kept = np.setdiff1d(np.arange(len(treatment.positions)), removed)
    return replace(
        treatment,
        columns=treatment.columns[:, kept],
        positions=treatment.positions[kept],
        main=np.searchsorted(kept, treatment.main),
        moves=[move[:, kept] for move in treatment.moves],
    )
