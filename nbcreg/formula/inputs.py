"""Converting columns to types in which a formula's code can safely compute."""

from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import listing
from .._support.warnings import NbcregWarning
from ..data.frames import as_numbers, is_numeric, read_numbers


def _kind(values: pd.Series) -> str:
    """Return "category", or a NumPy kind such as "i", "f" or "b", or "O" for text and objects.

    The kind of an object column is inferred from its values.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "category"
    if values.dtype != object:
        return {"u": "i", "U": "O", "T": "O"}.get(values.dtype.kind, values.dtype.kind)
    kinds = {"integer": "i", "boolean": "b", "floating": "f", "mixed-integer-float": "f"}
    return kinds.get(pd.api.types.infer_dtype(values, skipna=True), "O")


def widened(values: pd.Series) -> pd.Series:
    """Return numbers in 64 bits, so that arithmetic does not overflow a narrow type.

    Integers and booleans keep their kind, and become nullable if any value is missing.
    """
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
    """Return a numeric column as floats, and nullable text as objects. Others are unchanged.

    Comparing Arrow text, which is Dask's default, gives booleans that allow no arithmetic.
    """
    if _kind(values) == "O" and getattr(values.dtype, "na_value", None) is pd.NA:
        return values.astype(object).where(values.notna(), np.nan)
    numbers = None if values.dtype == bool else as_numbers(values)
    return values if numbers is None else pd.Series(numbers, values.index, name=values.name)


def as_python_integers(values: pd.Series) -> pd.Series:
    """Return an integer column as Python's integers, which cannot overflow."""
    if values.dtype.kind != "i":
        return values
    return values.astype(object).where(values.notna(), np.nan)


def conformed(new: pd.Series, fitted: pd.Series, notes: list[NbcregWarning]) -> pd.Series:
    """Return a variable's `new` values in the type of its `fitted` values, or raise.

    The formula's code then treats new rows as it treated the fitted ones.
    """
    fitted_kind = _kind(fitted)
    name = str(fitted.name)
    if new.dtype == fitted.dtype and fitted_kind not in ("O", "category"):
        return new
    if isinstance(new.dtype, pd.CategoricalDtype):
        new = new.astype(object)
    if fitted_kind == "category":
        return _as_categories(new, fitted, notes)
    converted: pd.Series | None = None
    if fitted_kind in "ibf" or (
        as_numbers(fitted[:100]) is not None and fitted[:100].notna().any()
    ):
        converted = _as_same_numbers(new, fitted_kind, read_numbers(new, name, notes))
    elif fitted_kind in "mM":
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


def _as_same_numbers(new: pd.Series, fitted_kind: str, numbers: Any) -> pd.Series | None:
    """Return `new` in the fitted kind of number, or None if it cannot stand for that kind.

    `numbers` is `new` as floats, or None if it is not numeric. Fractions stay floats even if the
    fitted values were integers.
    """
    if numbers is None:
        return None
    if _kind(new) == fitted_kind:
        return widened(new)
    floats = pd.Series(numbers, new.index, name=new.name)
    present = numbers[~np.isnan(numbers)]
    if fitted_kind == "b":
        return widened(floats.astype("boolean")) if np.isin(present, (0, 1)).all() else None
    are_integers = (np.abs(present) <= 2**53).all() and not (present % 1).any()
    return widened(floats.astype("Int64")) if fitted_kind == "i" and are_integers else floats


def _as_times(new: pd.Series, dtype: Any) -> pd.Series | None:
    """Return `new` as dates or durations of this dtype, or None if it cannot be converted."""
    if is_numeric(new.dtype) and new.notna().any():
        return None
    try:
        if dtype.kind == "m":
            return pd.to_timedelta(new).astype(dtype)
        # Only ISO dates are read from text, since others could have day and month either way round.
        return (pd.to_datetime(new, format="ISO8601") if _is_text(new) else new).astype(dtype)
    except (TypeError, ValueError):
        return None


def _as_categories(new: pd.Series, fitted: pd.Series, notes: list[NbcregWarning]) -> pd.Series:
    """Return `new` with the fitted categories. Unseen ones are added, or raise if ordered."""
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
