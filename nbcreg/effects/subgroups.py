"""The groups of rows that `by=` names."""

from typing import Any

import numpy as np
import pandas as pd

from .._support.typing import Array
from ..data.dataset import Dataset
from ..data.labels import numbered, several

# More values than this suggest a continuous variable, whose groups would have too few rows.
MOST_SUBGROUPS = 100


def read_subgroups(dataset: Dataset, by: Any) -> list[tuple[dict[str, Any], Array | None]]:
    """Return each group's labels under the names of `by`, and its rows; or one group of all rows.

    With several columns, each combination of their values that occurs is a group.
    """
    if by is None:
        return [({}, None)]
    columns: dict[str, tuple[Array, list[Any]]] = {}
    for column in several(by, "by", (len(dataset.rows), len(dataset.source_index))):
        labels = dataset.identifiers("by", column)
        codes, levels = numbered(labels)
        if (codes < 0).any():
            raise ValueError(
                f"by is missing in {int((codes < 0).sum())} fitted rows. Give them a group, or "
                "drop them before fitting."
            )
        name = "group" if labels.name in (None, "q", "y") else str(labels.name)
        columns[f"{name}{len(columns) + 1}" if name in columns else name] = codes, levels.tolist()
    if not columns:
        raise ValueError("by is empty. Give a column of labels, or leave it out.")
    by_row = np.column_stack([codes for codes, _ in columns.values()])
    combinations = pd.DataFrame(by_row).drop_duplicates().to_numpy()
    if len(combinations) > MOST_SUBGROUPS:
        raise ValueError(
            f"by has {len(combinations)} different values, past the limit of {MOST_SUBGROUPS} "
            "groups. Cut a number into a few with pd.qcut."
        )
    return [
        (
            {name: columns[name][1][j] for name, j in zip(columns, combination, strict=True)},
            (by_row == combination).all(axis=1),
        )
        for combination in sorted(combinations.tolist())
    ]
