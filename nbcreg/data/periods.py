"""The order of the rows in time, for event studies and for HAC covariances."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import listing
from .._support.typing import Array
from .._support.warnings import InferenceWarning, NbcregWarning
from .dataset import Dataset
from .frames import as_numbers, is_temporal
from .labels import cluster_codes

# Column names that suggest a time, and names that suggest a panel's unit.
_TIME_NAME = re.compile(r"(?i)(.*[_. ])?(year|date|period|wave)")
_UNIT_NAME = re.compile(r"(?i)(.*[_. ])?(id|unit|firm|state|country|county)")
# Text whose alphabetical order is its order in time, such as 2021-03-31 or 2021Q1.
_ISO_DATE = re.compile(r"\d{4}([-/]\d\d){0,2}([ T]\d\d:.*)?|\d{4}[-: ]?[qQ][1-4]")
# Periods are evenly spaced up to this ratio of the longest step to the shortest. It lets calendar
# months, of 28 to 31 days, pass.
_MOST_STEP_RATIO = 1.2


def _is_ordered_categorical(times: pd.Series) -> bool:
    return isinstance(times.dtype, pd.CategoricalDtype) and bool(times.cat.ordered)


def _distinct(times: pd.Series) -> pd.Series:
    return pd.Series(np.asarray(times.unique(), dtype=object))


def is_named_like_time(name: str) -> bool:
    """Return whether a column's name, such as "fiscal_year", suggests that it holds times."""
    return _TIME_NAME.fullmatch(name) is not None


def has_time_order(times: pd.Series) -> bool:
    """Return whether these are numbers, dates, ISO dates as text, or ordered categories."""
    if _is_ordered_categorical(times):
        return True
    distinct = _distinct(times)
    if as_numbers(distinct) is not None or is_temporal(distinct):
        return True
    return all(_ISO_DATE.fullmatch(str(time)) for time in distinct)


def period_numbers(times: pd.Series) -> Array:
    """Return each row's rank among the distinct times, counted from 0."""
    if times.isna().any():
        raise ValueError(f"time is missing in {int(times.isna().sum())} fitted rows. Drop those.")
    if not has_time_order(times):
        raise ValueError(
            f"time holds text, such as {listing(_distinct(times)[:3])}, whose order is unknown. "
            "Give numbers, dates or an ordered categorical."
        )
    codes, levels = pd.factorize(times, sort=True)
    if _is_ordered_categorical(times):
        return codes
    # An unordered categorical sorts by its list of categories, which may be in any order.
    ranks = np.argsort(np.argsort(np.asarray(levels, dtype=object)))
    return ranks[codes]


def longest_uneven_step(times: pd.Series) -> tuple[Any, Any] | None:
    """Return the two neighbouring times that lie furthest apart, or None if spacing is even.

    Ordered categories have no spacing, and count as even.
    """
    if _is_ordered_categorical(times):
        return None
    distinct = _distinct(times).sort_values(ignore_index=True)
    coordinates = _on_time_axis(distinct)
    if coordinates is None or len(coordinates) < 3:
        return None
    steps = np.diff(coordinates)
    if steps.max() <= _MOST_STEP_RATIO * steps.min():
        return None
    longest = int(steps.argmax())
    return distinct[longest], distinct[longest + 1]


def _on_time_axis(times: pd.Series) -> Array | None:
    """Return numbers whose differences measure the time between these times, if there are any."""
    numbers = as_numbers(times)
    if numbers is not None:
        return numbers
    try:
        if isinstance(times[0], pd.Timedelta):
            return np.array([time.total_seconds() for time in times])
        return np.array([pd.Period(str(time)).start_time.timestamp() for time in times])
    except ValueError:
        return None


def read_periods(dataset: Dataset, time: Any, groups: Any, maxlags: int) -> Array | None:
    """Read the options of a HAC covariance that say how the rows follow each other.

    Return an (n, 2) array with each row's series and period. Return None if neither `time` nor
    `groups` is given, since the rows are then one series in their present order.
    """
    series: Array = np.zeros(len(dataset.rows), np.intp)
    if groups is not None:
        series = cluster_codes(dataset.identifiers("groups", groups))
    if time is None:
        periods = pd.Series(series).groupby(series).cumcount().to_numpy()
    else:
        periods = period_numbers(dataset.fitted_values("time", time))
    if maxlags > periods.max():
        raise ValueError(
            f"maxlags={maxlags} reaches past the {periods.max() + 1} periods. Give fewer lags; for "
            "any dependence within a unit use cov_type='cluster'."
        )
    if time is None and groups is None:
        return None
    return np.column_stack([series, periods])


def order_warnings(dataset: Dataset) -> list[NbcregWarning]:
    """Warn if HAC is to use the rows' present order, and they do not look like one time series."""
    evidence = _evidence_against_one_series(dataset)
    if evidence is None:
        return []
    return [
        InferenceWarning(
            f"HAC takes neighbouring rows as neighbours in time, but {evidence}. Give the order "
            "with cov_kwds={'time': ...}, and for a panel add 'groups'."
        )
    ]


def _is_sorted(times: pd.Series | pd.Index) -> bool:
    return bool(times.is_monotonic_increasing or times.is_monotonic_decreasing)


def _evidence_against_one_series(dataset: Dataset) -> str | None:
    """Return a clause that says why the rows seem to be a panel or out of order, or None."""
    index = dataset.index
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        if _is_sorted(index) and index.is_unique:
            return None
        return "the index's dates repeat or are out of order"
    if dataset.absorbed and len(dataset.absorbed.names) > 1:
        return f"the effects of {listing(dataset.absorbed.names)} suggest a panel"
    if isinstance(index, pd.MultiIndex):
        return "the index's levels suggest a panel"
    source = dataset.source
    if source is None:
        return None
    for name, dtype in source.dtypes.items():
        holds_dates = dtype.kind == "M"
        if not (holds_dates or _TIME_NAME.fullmatch(name)) or name == dataset.response.name:
            continue
        times = source[name].iloc[dataset.rows].dropna()
        if not holds_dates and as_numbers(times) is None:
            continue
        if not _is_sorted(times):
            return f"the rows are not sorted by {name!r}"
        if not times.is_unique and (holds_dates or any(map(_UNIT_NAME.fullmatch, source.columns))):
            return f"{name!r} repeats, as in a panel"
    return None
