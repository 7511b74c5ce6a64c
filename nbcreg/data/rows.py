"""Per-row arguments such as weights, the rows of subset=, and rows with missing values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import check_choice, listing, suggestion
from .._support.typing import Array
from .._support.warnings import DataWarning, NbcregWarning
from .compatibility import check_pairs
from .frames import as_column, as_numbers, read_numbers
from .text import READ_VALUES, formula_name, value_label_problem

# Doubles hold every whole number up to this one.
MOST_OBSERVATIONS = 2**53


@dataclass(frozen=True)
class RowOptions:
    """The model's arguments that concern rows, as the user gave them.

    `missing` is the policy for missing values, and `subset` chooses rows. Each of the others holds
    a value for every row, or names a column of the data. `NonparametricBoxCox` documents them all.
    """

    missing: str = "none"
    subset: Any = None
    freq_weights: Any = None
    weights: Any = None
    offset: Any = None
    status: Any = None
    upper: Any = None
    absorb: Any = None

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ["none", "drop", "raise"])
        check_pairs(f"{name}=" for name in self.given)

    @property
    def given(self) -> dict[str, Any]:
        """The numeric per-row arguments that are not None, by name."""
        names = ("freq_weights", "weights", "offset", "status", "upper")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def named_columns(self) -> list[str]:
        """The columns of the data that these arguments name, which a formula's '.' leaves out."""
        absorb = self.absorb if isinstance(self.absorb, list | tuple) else [self.absorb]
        candidates = list(self.given.values())
        for item in absorb[:100]:  # A long list holds a label for each row, and not names.
            candidates += item if isinstance(item, tuple) else [item]
        return [name for name in candidates if isinstance(name, str)]


def per_row(argument: str, value: Any, index: pd.Index, frame: pd.DataFrame | None) -> pd.Series:
    """Return a per-row argument as a Series with one value for each label of `index`.

    `value` is a Series, an array, or the name of a column of `frame` or of a level of `index`.
    `argument` is the name of the user's argument, for error messages.
    """
    if isinstance(value, str):
        if frame is not None and value in frame.columns:
            return frame[value]
        if value not in index.names:
            known_names = [*filter(None, index.names), *([] if frame is None else frame.columns)]
            raise ValueError(
                f"{argument}={value!r} is not a column of the data. Give the values themselves."
                + suggestion(value, known_names)
            )
        return pd.Series(index.get_level_values(value), index, name=value)
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    if not isinstance(value, pd.Series):
        array = as_column(value)
        array = array[:, 0] if array.shape[1:] == (1,) else array
        if array.shape != (len(index),):
            raise ValueError(
                f"{argument} has shape {array.shape}. Give one value for each of the "
                f"{len(index)} rows."
            )
        return pd.Series(array, index=index, copy=False)
    if len(value) != len(index):
        raise ValueError(f"{argument} has {len(value)} rows and the data {len(index)}. Match them.")
    if frame is not None and not value.index.equals(index):
        raise ValueError(
            f"{argument} has a different index from the data. Reindex it, or pass "
            ".to_numpy() to match by position."
        )
    return value


def per_row_numbers(
    argument: str, value: Any, index: pd.Index, frame: pd.DataFrame | None
) -> Array:
    """Return a per-row argument as floats, and raise if they are not valid for that argument."""
    series = per_row(argument, value, index, frame)
    numbers = as_numbers(series)
    if numbers is None:
        read_numbers(series, argument, [])  # Raises a more specific error for dates or stray text.
        problem = value_label_problem(str(series.name), series)
        if not problem:
            problem = READ_VALUES if series.dtype == "category" else ""
        raise ValueError(
            f"{argument} must hold numbers, and {series.name!r} does not. {problem}".strip()
        )
    if argument == "status" and len(
        invalid := np.setdiff1d(numbers[~np.isnan(numbers)], (1, 0, -1))
    ):
        raise ValueError(
            f"status holds {listing(invalid, 3)}. Give 1 for an observed response, 0 for one that "
            "is right-censored and -1 for one that is left-censored. From R's 1 and 2, subtract 1."
        )
    if argument != "upper" and np.isinf(numbers).any():
        raise ValueError(f"{argument} holds inf. Give finite numbers.")
    if argument.endswith("weights") and (numbers < 0).any():
        raise ValueError(f"{argument} must not be negative.")
    if argument == "freq_weights" and (numbers % 1 > 0).any():
        raise ValueError("freq_weights must be whole counts. For sampling weights use weights=.")
    if argument == "freq_weights" and np.nansum(numbers / MOST_OBSERVATIONS) > 1:
        raise ValueError(
            f"freq_weights add up to over {MOST_OBSERVATIONS:.0e} observations, which cannot be "
            "counted exactly. For sampling weights use weights=."
        )
    return numbers


def subset_positions(subset: Any, frame: pd.DataFrame) -> Array:
    """Return the positions of the rows that subset= chooses: a mask, a slice or index labels."""
    if subset is None:
        return np.arange(len(frame))
    if isinstance(subset, slice):
        return np.arange(len(frame))[
            frame.index.slice_indexer(subset.start, subset.stop, subset.step)
        ]
    if isinstance(subset, str):
        raise ValueError("subset must be a mask or a list of index labels, not a string.")
    if type(subset).__module__.startswith(("polars", "pyarrow")):
        subset = np.array(subset.to_list() if hasattr(subset, "to_list") else subset.to_pylist())
    if pd.api.types.infer_dtype(subset, skipna=True) == "boolean":
        mask = per_row("subset", subset, frame.index, frame)
        return np.flatnonzero(mask.astype("boolean").fillna(False).to_numpy(dtype=bool))
    if absent := [label for label in subset if label not in frame.index]:
        raise ValueError(f"subset has labels that the data's index lacks: {listing(absent)}.")
    return pd.Series(np.arange(len(frame)), frame.index).loc[list(subset)].to_numpy()


class MissingRows:
    """Collects the rows that have a missing value, and the columns in which they have it.

    Attributes
    ----------
    mask : ndarray of bool, of shape (n,)
        Whether each row has a missing value in any column so far.
    counts : dict of int
        The number of missing values in each column that has any.
    """

    def __init__(self, n: int) -> None:
        self.mask = np.zeros(n, bool)
        self.counts: dict[str, int] = {}

    @property
    def n_rows(self) -> int:
        return len(self.mask)

    @property
    def n_incomplete(self) -> int:
        return int(self.mask.sum())

    def add(self, name: str, missing: Array) -> None:
        """Record one column, given the mask of its missing values."""
        if missing.any():
            self.mask |= missing
            self.counts[name] = int(missing.sum())

    def add_columns(self, names: list[str], missing: Array, counts: Array) -> None:
        """Record several columns, given the rows that lack any of them and each one's count."""
        self.mask |= missing
        self.counts.update({names[j]: int(counts[j]) for j in np.flatnonzero(counts)})

    def check(self, policy: str, from_dot: set[str], notes: list[NbcregWarning]) -> None:
        """Raise if the incomplete rows cannot be dropped, and warn if they are over a quarter.

        `policy` is the user's missing=. Even under "drop" it is an error to lose every row, or to
        lose over half when the emptiest column is in `from_dot`: it entered through a formula's
        '.', so the user may not know that it is in the model.
        """
        n, n_lost = self.n_rows, self.n_incomplete
        if not n:
            raise ValueError("The data has no rows. Check the file, and subset= if it is given.")
        emptiest = sorted(self.counts, key=lambda name: -self.counts[name])
        details = ", ".join(f"{name!r} lacks {self.counts[name]}" for name in emptiest[:5])
        if n_lost and policy != "drop":
            raise ValueError(
                f"{n_lost} of {n} rows have missing values (NaN): {details}. Pass missing='drop', "
                "or fill them in."
            )
        if 4 * n_lost <= n:
            return
        message = (
            f"Dropping rows with missing values leaves {n - n_lost} of {n} rows: {details}. "
            "Fill in such columns, or leave them out"
        )
        if 2 * n_lost > n and emptiest[0] in from_dot:
            removable = [name for name in emptiest if name in from_dot]
            often_missing = [name for name in removable if 4 * self.counts[name] > n]
            to_remove = often_missing or removable
            removal = " ".join(f"- {formula_name(name)}" for name in to_remove[:10])
            raise ValueError(
                f"{message} with '{removal}'. To accept the loss, drop the rows first."
            )
        if n_lost == n:
            raise ValueError(f"{message}.")
        notes.append(DataWarning(f"{message}."))
