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
    """Return the covariate columns of the variables, terms or columns that are named."""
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

    A sensitivity analysis refits on it, to measure those covariates' strength as confounders. The
    treatment d loses its interaction d:x with each such covariate x. If d has arms, the covariates
    also hold a copy of x for each interaction, in order after the formula's own columns, and those
    copies go too.
    """
    covariates, treatment = sample.covariates, sample.treatment
    # `sources` gives the position in the design of each of the formula's own columns.
    positions = covariates.sources[columns[columns < len(covariates.sources)]]
    _refuse_learned(fitted.dataset, positions)
    # `main` indexes those of the treatment's columns that no other variable enters.
    interactions = np.setdiff1d(np.arange(len(treatment.positions)), treatment.main)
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
    """Return all design columns of each variable that is alone in a column at `positions`.

    For the column x, those are x itself, and others such as I(x**2) and d:x.
    """
    by_variable = list(dataset.variable_columns().values())
    n_variables = np.bincount(np.concatenate(by_variable).astype(np.intp))
    of_one_variable = positions[n_variables[positions] == 1]
    return [
        j for columns in by_variable if np.isin(columns, of_one_variable).any() for j in columns
    ]


def _without_columns(treatment: Assignment, removed: Array) -> Assignment:
    """Return the treatment without the interactions at the indices `removed` among its k columns.

    `columns` and each of `moves` are (n, k), and `positions` (k,) places them in the design. `main`
    indexes the columns that are no interactions, which all stay, and so is only renumbered.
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
