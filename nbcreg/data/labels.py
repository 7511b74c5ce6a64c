"""Labels by row: of clusters, and of the factors whose effects are absorbed."""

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
    """Names of columns, however many rows there are."""


def several(value: Any, argument: str, n_rows: tuple[int, ...]) -> list[Any]:
    """Split what may be several columns' names or values. `n_rows` are a column's lengths."""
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
    """Sorted, so that seeded folds and resamples do not depend on the order of the rows."""
    try:
        return pd.factorize(labels, sort=True)
    except TypeError:
        codes, levels = pd.factorize(labels)
        order = np.argsort(levels.astype(str))
        return np.append(np.argsort(order), -1)[codes], levels[order]


def cluster_codes(groups: pd.Series) -> Array:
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
    """Return each factor's columns in the data, if it has any, and its labels.

    A tuple of names in a list stands for their combinations.
    """
    factors = []
    for i, item in enumerate(several(absorb, "absorb", (len(index),))):
        if isinstance(item, tuple) and all(isinstance(name, str) for name in item):
            parts = [per_row("absorb", name, index, source) for name in item]
            labels = pd.Series(list(zip(*parts, strict=True)), index, name=":".join(item))
            factors.append(
                (list(item), labels.mask(pd.concat(parts, axis=1).isna().any(axis=1).to_numpy()))
            )
            continue
        labels = per_row("absorb", item, index, source)
        name = f"absorb{i + 1}" if labels.name is None else str(labels.name)
        factors.append(([item] if isinstance(item, str) else [], labels.rename(name)))
    if not factors:
        raise ValueError("absorb is empty. Give a column of labels, or leave it out.")
    return factors


@dataclass(eq=False)
class ConstantGroups:
    """Rows that were not fitted, as all responses in their level lie at one end.

    `weights` are shares of the fitted rows' total. `variables` holds the model's variables and the
    absorbed labels. A file of format 2 has neither those nor the `response`, which is then NaN.
    """

    weights: Array
    response: Array
    variables: pd.DataFrame
    rows: Array | None = None

    def values(self, name: str) -> pd.Series:
        if name not in self.variables.columns:
            raise ValueError(
                f"Levels whose responses all lie at one end were not fitted, and their values of "
                f"{name!r} are unknown. Make it a variable of the model, and fit the data again."
            )
        return self.variables[name]


@dataclass(eq=False)
class Absorbed:
    """Factors by `names`. `codes` gives each fitted row's position among their `levels`.

    `variables` are the columns of the data that each was read from. The next two count the rows
    that were dropped as alone in their level, or as lying at one end of the response. The last are
    `still`.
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
        """The fitted rows' share in the weight of those and the still ones."""
        return (
            1.0
            if self.constant_groups is None
            else float(1 / (1 + self.constant_groups.weights.sum()))
        )

    def labels(self, factor: int) -> pd.Series:
        """Return a factor's level in each fitted row."""
        return pd.Series(self.levels[factor].take(self.codes[:, factor]), name=self.names[factor])

    def new_codes(
        self, absorb: Any, frame: pd.DataFrame | None, n: int, notes: list[NbcregWarning]
    ) -> Array:
        """Return new rows' codes, which are -1 where a level is missing or was not fitted."""
        if absorb is None:
            wanted = [own or [name] for name, own in zip(self.names, self.variables, strict=True)]
            known = [] if frame is None else [*frame.columns, *frame.index.names]
            if any(name not in known for own in wanted for name in own):
                raise ValueError(
                    f"The model absorbs {listing(self.names)}. Add them to the new data, or give "
                    "their labels with absorb=."
                )
            absorb = Names(own[0] if len(own) == 1 else tuple(own) for own in wanted)
        index = pd.RangeIndex(n) if frame is None else frame.index
        factors = factor_labels(absorb, index, frame)
        if len(factors) != len(self.names):
            raise ValueError(f"absorb must give labels for each of {listing(self.names)}.")
        codes = []
        for name, levels, (_, labels) in zip(self.names, self.levels, factors, strict=True):
            own, distinct = pd.factorize(labels)
            places = pd.Index(levels, dtype=object, tupleize_cols=False).get_indexer(
                pd.Index(distinct, dtype=object, tupleize_cols=False)
            )
            if (places < 0).any():
                notes.append(
                    DataWarning(
                        f"{name!r} has levels with no fitted effect, which are unseen or were "
                        f"dropped: {listing(distinct[places < 0], 3)}. Their rows predict NaN."
                    )
                )
            codes.append(np.append(places, -1)[own])
        return np.column_stack(codes)
