"""A column as formula code receives it: the user's values, in a type that is safe to compute in."""

from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import listing
from .._support.warnings import NbcregWarning
from ..data.frames import as_numbers, is_numeric, read_numbers


def _kind(values: pd.Series) -> str:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "category"
    if values.dtype != object:
        return {"u": "i", "U": "O", "T": "O"}.get(values.dtype.kind, values.dtype.kind)
    kinds = {"integer": "i", "boolean": "b", "floating": "f", "mixed-integer-float": "f"}
    return kinds.get(pd.api.types.infer_dtype(values, skipna=True), "O")


def widened(values: pd.Series) -> pd.Series:
    """Return numbers in 64 bits. Integers and booleans stay so, nullable if need be."""
    kind = _kind(values)
    if kind not in "ibf" or values.dtype in (np.float64, np.int64, np.bool_):
        return values
    if isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    if kind == "f":
        return as_floats(values)
    if kind == "i" and values.dropna().astype(float).abs().max() >= 2.0**63:
        return values
    plain, nullable = ("int64", "Int64") if kind == "i" else ("bool", "boolean")
    return values.astype(nullable if values.hasnans else plain)


def as_floats(values: pd.Series) -> pd.Series:
    numbers = None if values.dtype == bool else as_numbers(values)
    return values if numbers is None else pd.Series(numbers, values.index, name=values.name)


def as_python_integers(values: pd.Series) -> pd.Series:
    if values.dtype.kind != "i":
        return values
    return values.astype(object).where(values.notna(), np.nan)


def conformed(new: pd.Series, fitted: pd.Series, notes: list[NbcregWarning]) -> pd.Series:
    """Return a variable's new values in the type that its fitted ones have, or raise."""
    was, name = _kind(fitted), str(fitted.name)
    if new.dtype == fitted.dtype and was not in ("O", "category"):
        return new
    if isinstance(new.dtype, pd.CategoricalDtype):
        new = new.astype(object)
    if was == "category":
        return _as_categories(new, fitted, notes)
    converted: pd.Series | None = None
    if was in "ibf" or (as_numbers(fitted[:100]) is not None and fitted[:100].notna().any()):
        converted = _as_same_numbers(new, was, read_numbers(new, name, notes))
    elif was in "mM":
        converted = _as_times(new, fitted.dtype)
    elif new.isna().all() or not is_numeric(widened(new).dtype) or not _is_text(fitted):
        converted = new if _kind(new) == "O" else new.astype(object)
    if converted is None:
        raise ValueError(
            f"Column {name!r} must hold the same kind of values as in the fit ({fitted.dtype}), "
            f"not {listing(new.dropna().unique()[:3].tolist())}. Convert it."
        )
    return converted


def _is_text(values: pd.Series) -> bool:
    return pd.api.types.infer_dtype(values, skipna=True) == "string"


def _as_same_numbers(new: pd.Series, was: str, numbers: Any) -> pd.Series | None:
    if numbers is None:
        return None
    if _kind(new) == was:
        return widened(new)
    floats, present = pd.Series(numbers, new.index, name=new.name), numbers[~np.isnan(numbers)]
    if was == "b":
        return widened(floats.astype("boolean")) if np.isin(present, (0, 1)).all() else None
    whole = (np.abs(present) <= 2**53).all() and not (present % 1).any()
    return widened(floats.astype("Int64")) if was == "i" and whole else floats


def _as_times(new: pd.Series, dtype: Any) -> pd.Series | None:
    if is_numeric(new.dtype) and new.notna().any():
        return None
    try:
        if dtype.kind == "m":
            return pd.to_timedelta(new).astype(dtype)
        # Any other spelling could have its day and month either way round.
        return (pd.to_datetime(new, format="ISO8601") if _is_text(new) else new).astype(dtype)
    except (TypeError, ValueError):
        return None


def _as_categories(new: pd.Series, fitted: pd.Series, notes: list[NbcregWarning]) -> pd.Series:
    levels = fitted.cat.categories
    if not new.dropna().isin(levels).all():
        new = conformed(new, pd.Series(levels, name=fitted.name), notes)
    unseen = new[new.notna() & ~new.isin(levels)].unique().tolist()
    if unseen and fitted.cat.ordered:
        raise ValueError(
            f"{fitted.name!r} has levels that the model has not seen: {listing(unseen)}. Recode "
            f"them as one of {listing(levels)}, or drop those rows."
        )
    if unseen:
        levels = levels.append(pd.Index(unseen))
    return new.astype(object).astype(pd.CategoricalDtype(levels, fitted.cat.ordered))
