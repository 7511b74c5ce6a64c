"""Whether code gives each row a value that comes from that row alone."""

import numpy as np
import pandas as pd

from .._support.typing import Array
from .evaluator import Evaluator, Values, agree
from .levels import Categories, lacks_value


class NotReplayableError(ValueError):
    """A factor cannot be evaluated on rows other than the fitted ones."""

    @classmethod
    def other_rows(cls, label: str) -> "NotReplayableError":
        return cls(
            f"{label!r} depends on other rows, or on a column from outside the data, so it cannot "
            "be evaluated on new ones. Use center() or standardize(), or compute it as a column "
            "of the data."
        )

    @classmethod
    def not_as_fitted(cls, label: str) -> "NotReplayableError":
        return cls(
            f"{label!r} no longer gives its fitted values: it depends on other rows, or something "
            "that it reads has changed since the fit. Compute it as a column of the data."
        )


def local_values(evaluator: Evaluator, frame: pd.DataFrame) -> Values:
    """Return the values on `frame`, having checked that telling rows get the same when alone."""
    whole = evaluator.evaluate(frame)
    for row in _telling_rows(whole, frame[evaluator.factor.variables]).tolist():
        twice = [row, row]  # One row alone is a scalar to some functions.
        try:
            same = agree(evaluator.evaluate(frame.iloc[twice]), whole[twice])
        except ValueError:
            same = False
        if not same:
            raise NotReplayableError.other_rows(evaluator.factor.label)
    return whole


def _telling_rows(values: Values, inputs: pd.DataFrame) -> Array:
    """Return rows from all over the range of the result and of each input, and some with gaps."""
    result = values.values if isinstance(values, Categories) else pd.Series(values[:, 0])
    rows = [np.array([0, len(inputs) - 1]), np.flatnonzero(lacks_value(values))[:1]]
    for column in (result, *(column for _, column in inputs.items())):
        keys = column if column.dtype.kind in "fiu" else column.astype(str)
        codes, first = np.unique(pd.factorize(keys, sort=True)[0], return_index=True)
        first = first[codes >= 0]
        rows.append(first[np.linspace(0, len(first) - 1, min(len(first), 5)).astype(np.intp)])
        gaps = np.flatnonzero(column.isna().to_numpy())
        rows += [gaps[:2], gaps[-2:]]
    return np.unique(np.concatenate(rows))
