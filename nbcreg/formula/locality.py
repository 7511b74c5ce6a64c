"""Checking that a factor's code computes each row's value from that row alone.

Code such as I(x - x.mean()) does not, and would silently mean something else on new rows.
"""

import numpy as np
import pandas as pd

from .._support.typing import Array
from .evaluator import Evaluator, Values, agree
from .levels import Categories, lacks_value


class NotReplayableError(ValueError):
    """A factor cannot be evaluated on rows other than the fitted ones."""

    @classmethod
    def other_rows(cls, label: str) -> "NotReplayableError":
        """Return the error for code whose value in a row depends on other rows."""
        return cls(
            f"{label!r} depends on other rows, or on a column from outside the data, so it cannot "
            "be evaluated on new ones. Use center() or standardize(), or compute it as a column "
            "of the data."
        )

    @classmethod
    def not_as_fitted(cls, label: str) -> "NotReplayableError":
        """Return the error for code that no longer reproduces the fitted design columns."""
        return cls(
            f"{label!r} no longer gives its fitted values: it depends on other rows, or something "
            "that it reads has changed since the fit. Compute it as a column of the data."
        )


def local_values(evaluator: Evaluator, frame: pd.DataFrame) -> Values:
    """Return a factor's values in `frame`, and raise if they depend on other rows.

    As a check, a few rows are evaluated on their own and must give the same values.
    """
    values = evaluator.evaluate(frame)
    for row in _probe_rows(values, frame[evaluator.factor.variables]).tolist():
        twice = [row, row]  # Some functions would treat a single row as a scalar.
        try:
            same = agree(evaluator.evaluate(frame.iloc[twice]), values[twice])
        except ValueError:
            same = False
        if not same:
            raise NotReplayableError.other_rows(evaluator.factor.label)
    return values


def _probe_rows(values: Values, inputs: pd.DataFrame) -> Array:
    """Return the positions of the rows that `local_values` checks.

    They are the first and last row, rows across the range of the result and of each input, and a
    few rows with missing values.
    """
    result = values.values if isinstance(values, Categories) else pd.Series(values[:, 0])
    rows = [np.array([0, len(inputs) - 1]), np.flatnonzero(lacks_value(values))[:1]]
    for column in (result, *(column for _, column in inputs.items())):
        keys = column if column.dtype.kind in "fiu" else column.astype(str)
        codes, first = np.unique(pd.factorize(keys, sort=True)[0], return_index=True)
        first = first[codes >= 0]
        rows.append(first[np.linspace(0, len(first) - 1, min(len(first), 5)).astype(np.intp)])
        missing = np.flatnonzero(column.isna().to_numpy())
        rows += [missing[:2], missing[-2:]]
    return np.unique(np.concatenate(rows))
