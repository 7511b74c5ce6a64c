"""The rows' order in time."""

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

_TIME_NAME = re.compile(r"(?i)(.*[_. ])?(year|date|period|wave)")
_UNIT_NAME = re.compile(r"(?i)(.*[_. ])?(id|unit|firm|state|country|county)")
_ISO_DATE = re.compile(r"\d{4}([-/]\d\d){0,2}([ T]\d\d:.*)?|\d{4}[-: ]?[qQ][1-4]")


def period_numbers(times: pd.Series) -> Array:
    """Return each row's place among the distinct times."""
    if times.isna().any():
        raise ValueError(f"time is missing in {int(times.isna().sum())} fitted rows. Drop those.")
    codes, levels = pd.factorize(times, sort=True)
    distinct = pd.Series(np.asarray(levels, dtype=object))
    ordered = isinstance(times.dtype, pd.CategoricalDtype) and times.cat.ordered
    if ordered:
        return codes
    if not (
        as_numbers(distinct) is not None
        or is_temporal(distinct)
        or all(_ISO_DATE.fullmatch(str(level)) for level in distinct)
    ):
        raise ValueError(
            f"time holds text, such as {listing(distinct[:3])}, whose order is unknown. Give "
            "numbers, dates or an ordered categorical."
        )
    return np.argsort(np.argsort(distinct.to_numpy()))[codes]


def read_periods(dataset: Dataset, time: Any, groups: Any, maxlags: int) -> Array | None:
    """Return each row's series and time for HAC, or None for one series in the rows' order."""
    n = len(dataset.rows)
    series = np.zeros(n, np.intp)
    if groups is not None:
        series = cluster_codes(dataset.identifiers("groups", groups))
    if time is None:
        times = pd.Series(series).groupby(series).cumcount().to_numpy()
    else:
        times = period_numbers(dataset.fitted_values("time", time))
    if maxlags > times.max():
        raise ValueError(
            f"maxlags={maxlags} reaches past the {times.max() + 1} periods. Give fewer lags; for "
            "any dependence within a unit use cov_type='cluster'."
        )
    return None if time is None and groups is None else np.column_stack([series, times])


def order_warnings(dataset: Dataset) -> list[NbcregWarning]:
    """For HAC on the rows as they stand: what shows that they are not one series in order."""
    if (sign := _sign_of_disorder(dataset)) is None:
        return []
    return [
        InferenceWarning(
            f"HAC takes neighbouring rows as neighbours in time, but {sign}. Give the order with "
            "cov_kwds={'time': ...}, and for a panel add 'groups'."
        )
    ]


def _is_sorted(times: pd.Series | pd.Index) -> bool:
    return bool(times.is_monotonic_increasing or times.is_monotonic_decreasing)


def _sign_of_disorder(dataset: Dataset) -> str | None:
    index, absorbed, source = dataset.index, dataset.absorbed, dataset.source
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return (
            None
            if _is_sorted(index) and index.is_unique
            else "the index's dates repeat or are out of order"
        )
    if absorbed and len(absorbed.names) > 1:
        return f"the effects of {listing(absorbed.names)} suggest a panel"
    if isinstance(index, pd.MultiIndex):
        return "the index's levels suggest a panel"
    if source is None:
        return None
    for name, dtype in source.dtypes.items():
        dated = dtype.kind == "M"
        if not (dated or _TIME_NAME.fullmatch(name)) or name == dataset.response.name:
            continue
        times = source[name].iloc[dataset.rows].dropna()
        if not dated and as_numbers(times) is None:
            continue
        if not _is_sorted(times):
            return f"the rows are not sorted by {name!r}"
        if not times.is_unique and (dated or any(map(_UNIT_NAME.fullmatch, source.columns))):
            return f"{name!r} repeats, as in a panel"
    return None
