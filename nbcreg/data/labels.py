"""Group labels: those of clusters, and those of factors whose fixed effects are absorbed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import listing
from .._support.typing import Array
from .._support.warnings import DataWarning, NbcregWarning
from .frames import as_frame, is_frame
from .rows import per_row


class Names(list):
    """A list of column names, which `several` never mistakes for a label for each row."""


def several(value: Any, argument: str, n_rows: tuple[int, ...]) -> list[Any]:
    """Split an argument that may stand for several columns into a list with an item for each.

    An item is a column's name or its values. `n_rows` lists the lengths that one column may have: a
    plain list of such a length is taken as one column of labels, and not as several names.
    """
    if is_frame(value):
        frame = as_frame(value, argument)
        return [
            column if isinstance(value, pd.DataFrame) else column.array
            for _, column in frame.items()
        ]
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return list(value.T if len(value) in n_rows else value)
    if isinstance(value, Names) or (isinstance(value, list | tuple) and len(value) not in n_rows):
        return list(value)
    return [value]


def numbered(labels: pd.Series) -> tuple[Array, pd.Index]:
    """Return each row's integer code, which is -1 for a missing label, and the sorted levels.

    The levels are sorted so that seeded folds and resamples do not depend on the order of the rows.
    """
    try:
        return pd.factorize(labels, sort=True)
    except TypeError:  # Labels of mixed types cannot be compared, so they are sorted as text.
        codes, levels = pd.factorize(labels)
        order = np.argsort(levels.astype(str))
        return np.append(np.argsort(order), -1)[codes], levels[order]


def cluster_codes(groups: pd.Series) -> Array:
    """Return each row's cluster number, and raise if any is missing or all are the same."""
    if groups.isna().any():
        raise ValueError(
            f"groups is missing in {int(groups.isna().sum())} fitted rows. Drop those rows, or "
            "give them a cluster."
        )
    codes = numbered(groups)[0]
    if codes.max() < 1:
        raise ValueError("groups has one cluster. Give at least two, and preferably 30 or more.")
    return codes.astype(np.intp)


def factor_labels(
    absorb: Any, index: pd.Index, source: pd.DataFrame | None
) -> list[tuple[list[str], pd.Series]]:
    """Return a pair for each factor of absorb=: the columns it is read from, and its labels.

    The list of columns is empty if the labels were given as values. A tuple of names within a list
    stands for one factor, whose levels are the combinations of those columns' values.
    """
    factors = []
    for i, item in enumerate(several(absorb, "absorb", (len(index),))):
        if isinstance(item, tuple) and all(isinstance(name, str) for name in item):
            parts = [per_row("absorb", name, index, source) for name in item]
            labels = pd.Series(list(zip(*parts, strict=True)), index, name=":".join(item))
            is_missing = pd.concat(parts, axis=1).isna().any(axis=1).to_numpy()
            factors.append((list(item), labels.mask(is_missing)))
            continue
        labels = per_row("absorb", item, index, source)
        name = f"absorb{i + 1}" if labels.name is None else str(labels.name)
        factors.append(([item] if isinstance(item, str) else [], labels.rename(name)))
    if not factors:
        raise ValueError("absorb is empty. Give a column of labels, or leave it out.")
    return factors


@dataclass(eq=False)
class ConstantGroups:
    """The m rows of the absorbed groups that have no variation in the outcome.

    All responses in such a group are at the lowest value, or all at the highest. Its fixed effect
    is then infinite, so its rows are not fitted. They are recorded for use in average effects.

    Attributes
    ----------
    weights : ndarray of shape (m,)
        Each row's weight, divided by the total weight of the fitted rows.
    response : ndarray of shape (m,)
        NaN after loading a file of format 2, which did not store it.
    variables : DataFrame of m rows
        The absorbed labels and the model's variables. It has no columns after loading format 2.
    rows : ndarray of shape (m,), or None
        The rows' positions in the user's data. They are not saved, so a loaded model has None.
    """

    weights: Array
    response: Array
    variables: pd.DataFrame
    rows: Array | None = None

    def values(self, name: str) -> pd.Series:
        """Return a variable's values in these rows, and raise if they were not recorded."""
        if name not in self.variables.columns:
            raise ValueError(
                f"Levels whose responses all lie at one end were not fitted, and their values of "
                f"{name!r} are unknown. Make it a variable of the model, and fit the data again."
            )
        return self.variables[name]


@dataclass(eq=False)
class Absorbed:
    """The k factors whose fixed effects are absorbed, in the n fitted rows.

    Attributes
    ----------
    names : list of str
    variables : list of list of str
        The columns of the data that each factor was read from. Empty if it was given as values.
    levels : list of Index
        Each factor's levels that have a fitted row.
    codes : ndarray of shape (n, k)
        Each row's position among each factor's `levels`.
    singletons : int
        The number of observations that were dropped for being alone in their level.
    uninformative : int
        The number that were dropped for being in a group with no variation in the outcome.
    constant_groups : ConstantGroups or None
        The rows that `uninformative` counts.
    dropped : DataFrame or None
        The labels and variables of the other rows that were not fitted, such as singletons and
        incomplete rows, indexed by position in the user's data. It is not saved.
    """

    names: list[str]
    variables: list[list[str]]
    levels: list[pd.Index]
    codes: Array
    singletons: int
    uninformative: int
    constant_groups: ConstantGroups | None = None
    dropped: pd.DataFrame | None = None

    @property
    def fitted_share(self) -> float:
        """The fitted rows' share of the total weight of the fitted rows and `constant_groups`."""
        if self.constant_groups is None:
            return 1.0
        return float(1 / (1 + self.constant_groups.weights.sum()))

    def labels(self, factor: int) -> pd.Series:
        """Return a factor's level in each fitted row."""
        return pd.Series(self.levels[factor].take(self.codes[:, factor]), name=self.names[factor])

    def new_codes(
        self, absorb: Any, frame: pd.DataFrame | None, n: int, notes: list[NbcregWarning]
    ) -> Array:
        """Return the (n, k) codes of n new rows, with -1 for a missing or unfitted level.

        The labels come from `absorb`, or from the columns of `frame` if that is None.
        """
        if absorb is None:
            absorb = self._columns_in(frame)
        index = pd.RangeIndex(n) if frame is None else frame.index
        factors = factor_labels(absorb, index, frame)
        if len(factors) != len(self.names):
            raise ValueError(f"absorb must give labels for each of {listing(self.names)}.")
        codes = []
        for name, levels, (_, labels) in zip(self.names, self.levels, factors, strict=True):
            label_codes, distinct = pd.factorize(labels)
            fitted_codes = pd.Index(levels, dtype=object, tupleize_cols=False).get_indexer(
                pd.Index(distinct, dtype=object, tupleize_cols=False)
            )
            if (fitted_codes < 0).any():
                notes.append(
                    DataWarning(
                        f"{name!r} has levels with no fitted effect, which are unseen or were "
                        f"dropped: {listing(distinct[fitted_codes < 0], 3)}. Their rows predict "
                        "NaN."
                    )
                )
            # A missing label has the code -1, which selects the -1 that is appended here.
            codes.append(np.append(fitted_codes, -1)[label_codes])
        return np.column_stack(codes)

    def _columns_in(self, frame: pd.DataFrame | None) -> Names:
        """Return the absorb= that reads the factors from new data, and raise if any is absent."""
        factor_columns = [
            variables or [name] for name, variables in zip(self.names, self.variables, strict=True)
        ]
        available = [] if frame is None else [*frame.columns, *frame.index.names]
        if any(name not in available for columns in factor_columns for name in columns):
            raise ValueError(
                f"The model absorbs {listing(self.names)}. Add them to the new data, or give "
                "their labels with absorb=."
            )
        return Names(
            columns[0] if len(columns) == 1 else tuple(columns) for columns in factor_columns
        )
