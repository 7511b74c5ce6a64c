"""The response variable, and the interval in which each censored response lies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import listing
from .._support.habits import EXPOSURE_ADVICE
from .._support.typing import Array
from .._support.warnings import DataWarning, NbcregWarning
from ..estimation.cells import Cells
from .frames import read_numbers
from .text import nonresponse_labels, value_label_problem


@dataclass(eq=False)
class Response:
    """The response of n rows, as numbers.

    Attributes
    ----------
    name : str
    values : ndarray of shape (n,)
        Floats, with NaN where the response is missing.
    labels : list or None
        The categories in order, if the response is an ordered categorical that is not a set of
        increasing numbers. `values` then holds their codes 0, 1, ...
    """

    name: str
    values: Array
    labels: list[Any] | None = None

    @classmethod
    def read(cls, name: str, series: pd.Series, notes: list[NbcregWarning]) -> "Response":
        """Return the response in a column of numbers or ordered categories, or raise."""
        if isinstance(series.dtype, pd.CategoricalDtype) and series.cat.ordered:
            categories = series.cat.categories
            codes = series.cat.codes.to_numpy()
            if categories.dtype.kind in "fiu" and categories.is_monotonic_increasing:
                return cls(name, np.append(categories.to_numpy(dtype=float), np.nan)[codes])
            notes += _label_warnings(name, series)
            return cls(name, np.where(codes < 0, np.nan, codes), categories.tolist())
        values = read_numbers(series, name, notes)
        if values is None:
            raise ValueError(
                value_label_problem(name, series)
                or f"The response {name!r} is text or unordered, and needs an order. "
                "Use numbers, or pd.Categorical(values, categories=[low, ..., high], ordered=True)."
            )
        return cls(name, values)

    @property
    def code_note(self) -> list[str]:
        """The note that output in the response's units needs if those units are category codes."""
        if self.labels is None:
            return []
        codes = listing([f"{j} = {label}" for j, label in enumerate(self.labels)], 3)
        return [f"Means and quantiles of {self.name!r} are in category codes: {codes}."]

    def restricted(self, rows: Any) -> "Response":
        """Return a copy with only the given rows."""
        return Response(self.name, np.array(self.values[rows]), self.labels)

    def numbers(self, argument: str, values: Any) -> Array:
        """Return values on the response's scale as floats, replacing category labels by codes."""
        if self.labels is not None:
            code = {label: j for j, label in enumerate(self.labels)}
            flat = [code.get(value, value) for value in np.ravel(np.asarray(values, dtype=object))]
            values = np.reshape(np.array(flat, dtype=object), np.shape(values))
        try:
            if isinstance(values, pd.Series):
                return values.to_numpy(dtype=float, na_value=np.nan)
            return np.asarray(values, dtype=float)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{argument} must hold values of the response {self.name!r}."
            ) from error

    def bounds(self, per_row: dict[str, Array]) -> tuple[Array, Array]:
        """Return the lower and upper end of the interval in which each response is known to lie.

        The ends are equal for an uncensored row. `per_row` may hold "upper", or "status", which is
        1 for an observed response, 0 for a right-censored one and -1 for a left-censored one.
        """
        values = self.values
        status = per_row.get("status")
        if status is None:
            return values, per_row.get("upper", values)
        return np.where(status < 0, -np.inf, values), np.where(status == 0, np.inf, values)

    def cells(self, per_row: dict[str, Array]) -> Cells:
        """Return the ordered values, or intervals if any are censored, that responses lie in."""
        return Cells.of_intervals(*self.bounds(per_row))

    def check(self, per_row: dict[str, Array]) -> None:
        """Raise unless the response and its censoring are valid and some rows surely differ."""
        values = self.values
        upper = per_row.get("upper")
        # The lower end of a censoring interval may be -inf.
        if np.isinf(values if upper is None else values[values > 0]).any():
            raise ValueError(
                f"The response {self.name!r} holds inf. Drop those rows. If it is a logarithm, "
                "use the variable itself: the model finds the transformation."
            )
        if upper is not None and (n_invalid := int(((upper < values) | (upper == -np.inf)).sum())):
            raise ValueError(
                f"upper is below the response {self.name!r}, or is -inf, in {n_invalid} rows. The "
                "response is a censoring interval's lower end, and upper its upper end."
            )
        if "status" in per_row and not (per_row["status"] == 1).any():
            raise ValueError(
                "status says that every row is censored. It is 1 where the response is observed. "
                "If no response is, give the intervals with upper=."
            )
        if "status" in per_row or upper is not None:
            if len(self.cells(per_row)) < 2:
                raise ValueError(
                    f"Given {'status' if upper is None else 'upper'}, one value of {self.name!r} "
                    "would fit every row, as when all are censored on one side. The model needs "
                    "rows that are known to differ."
                )
        elif values.min() == values.max():
            raise ValueError(
                f"The response {self.name!r} is constant. It needs two values or more."
            )


def count_offset_warnings(response: Response, per_row: dict[str, Array]) -> list[NbcregWarning]:
    """Warn if a count has an offset, which is then most likely meant as a Poisson exposure.

    An offset is in units of the error's scale. A logarithmic exposure is not, so its coefficient
    of 1 is wrong, and the slopes of columns that are correlated with it make up the difference.
    """
    is_censored = "status" in per_row or "upper" in per_row
    if "offset" not in per_row or is_censored or response.labels is not None:
        return []
    values = response.values
    is_count = values.min() >= 0 and (values % 1 == 0).all() and len(np.unique(values)) > 2
    if not is_count or np.ptp(per_row["offset"]) == 0:
        return []
    return [
        DataWarning(
            f"The response {response.name!r} looks like a count, and the model has an offset. An "
            "offset is added to g(y), in units of the error's scale, and not to the logarithm of "
            "the mean. If it stands for an exposure, the slopes are biased and may have the wrong "
            f"sign. {EXPOSURE_ADVICE}."
        )
    ]


def _label_warnings(name: str, series: pd.Series) -> list[NbcregWarning]:
    """Warn if an ordered response mixes numbers with value labels, or ranks a non-response."""
    if problem := value_label_problem(name, series):
        consequence = "As the response it became category codes 0, 1, ..., which are ranks."
        return [DataWarning(f"{problem} {consequence}")]
    if labels := nonresponse_labels(series.dropna().unique().tolist()):
        return [
            DataWarning(
                f"The response {name!r} has the labels {listing(labels)}, which were ranked with "
                "the answers. If they mean a missing one, apply .cat.remove_categories()."
            )
        ]
    return []
