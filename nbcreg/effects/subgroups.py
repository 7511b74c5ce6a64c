"""The groups of rows that `by=` names."""

from typing import Any

from .._support.typing import Array
from ..data.dataset import Dataset
from ..data.labels import numbered

MOST_SUBGROUPS = 100


def read_subgroups(dataset: Dataset, by: Any) -> list[tuple[dict[str, Any], Array | None]]:
    """Return each group's label under the name of `by`, and its rows; or one group of all rows."""
    if by is None:
        return [({}, None)]
    labels = dataset.identifiers("by", by)
    codes, levels = numbered(labels)
    if (codes < 0).any():
        raise ValueError(
            f"by is missing in {int((codes < 0).sum())} fitted rows. Give them a group, or drop "
            "them before fitting."
        )
    if len(levels) > MOST_SUBGROUPS:
        raise ValueError(
            f"by has {len(levels)} different values, past the limit of {MOST_SUBGROUPS} groups. "
            "Cut a number into a few with pd.qcut."
        )
    name = "group" if labels.name in (None, "q", "y") else str(labels.name)
    return [({name: level}, codes == j) for j, level in enumerate(levels.tolist())]


def constant_groups_sentences(dataset: Dataset) -> list[str]:
    """Say how many rows were dropped from the fit because their group's outcome never varies."""
    if not dataset.absorbed or dataset.absorbed.fitted_share == 1:
        return []
    return [
        f"{1 - dataset.absorbed.fitted_share:.0%} of the rows lie in levels whose responses are "
        "all at one end. They were left out of the fit, and count here with an effect of 0."
    ]
