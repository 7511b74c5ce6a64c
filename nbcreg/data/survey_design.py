"""A survey's clusters and strata, from the labels that the user gives."""

from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import listing
from .._support.typing import Array
from .dataset import Dataset
from .labels import numbered, several
from .rows import per_row


def read_strata(dataset: Dataset, groups: Any, strata: Any) -> tuple[Array, Array]:
    """Return each fitted row's cluster, (n,), and each cluster's stratum.

    A cluster's label is read within its stratum, so every stratum may number its own from 1. The
    clusters that have fitted rows come first. After them come those whose rows were all dropped,
    which still belong to the design.
    """
    if len(several(groups, "groups", (len(dataset.rows), len(dataset.source_index)))) != 1:
        raise ValueError(
            "strata and two-way groups cannot go together. Give as groups the one column that "
            "labels the survey's primary sampling units."
        )
    labels = {
        argument: _fitted_then_dropped(dataset, argument, value)
        for argument, value in {"strata": strata, "groups": groups}.items()
    }
    n_fitted = len(dataset.rows)
    for argument, values in labels.items():
        if n_missing := int(values.iloc[:n_fitted].isna().sum()):
            raise ValueError(
                f"{argument} is missing in {n_missing} fitted rows. Drop those rows, or label them."
            )
    table = pd.DataFrame(labels).dropna()
    stratum, names = numbered(table["strata"])
    unit = numbered(table["groups"])[0]
    _, first_rows, cluster = np.unique(
        stratum * (unit.max() + 1) + unit, return_index=True, return_inverse=True
    )
    order = np.argsort(first_rows >= n_fitted, kind="stable")
    of_cluster = stratum[first_rows][order]
    # A stratum without fitted rows adds nothing to any variance.
    in_use = np.unique(stratum[:n_fitted])
    of_cluster = of_cluster[np.isin(of_cluster, in_use)]
    if len(lonely := np.flatnonzero(np.bincount(of_cluster) == 1)):
        raise ValueError(
            f"These strata have one cluster each, so their variance cannot be estimated: "
            f"{listing(names[lonely].tolist())}. Give each the label of a similar stratum, keeping "
            "the clusters' labels distinct. If the data are a subpopulation, keep the other rows "
            "and set their response to NaN."
        )
    clusters = np.argsort(order)[cluster[:n_fitted]]
    if clusters.max() < 1:
        raise ValueError("The fitted rows all lie in one cluster. Give rows of at least two.")
    return clusters.astype(np.intp), np.searchsorted(in_use, of_cluster)


def _fitted_then_dropped(dataset: Dataset, argument: str, value: Any) -> pd.Series:
    """Return the labels of the fitted rows, followed by those of the dropped rows if known."""
    labels = dataset.identifiers(argument, value)
    is_in_data = isinstance(value, str) and dataset.source is not None and value in dataset.source
    if is_in_data or (np.ndim(value) and len(value) == len(dataset.source_index)):
        every = per_row(argument, value, dataset.source_index, dataset.source)
        labels = pd.concat([labels, every.iloc[np.delete(np.arange(len(every)), dataset.rows)]])
    return labels.reset_index(drop=True)
