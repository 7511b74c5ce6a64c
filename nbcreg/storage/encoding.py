"""Encoding Python, NumPy and pandas values as standard JSON plus a list of arrays, and back."""

import datetime
import decimal
import math
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._support.warnings import DataWarning, warn

# Longer bytes, such as a saved fit inside a saved test, are stored as an array.
_MAX_INLINE_BYTES = 4096


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Return `value` as data that JSON can hold, appending the arrays in it to `arrays`.

    None, strings, finite numbers and lists stand for themselves. Anything else becomes
    {tag: contents}, where the tag names its type. An array's contents are its position in `arrays`.
    """
    if isinstance(value, np.timedelta64 | np.datetime64 | np.complexfloating | np.longdouble):
        return {"scalar": encode([np.array([value])], arrays)}
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": [str(value)]}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"dict": {key: encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, bytes) and len(value) > _MAX_INLINE_BYTES:
        return {"buffer": encode([np.frombuffer(value, np.uint8)], arrays)}
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    tag, parts = _tag_and_parts(value)
    return {tag: encode(parts, arrays)}


def _tag_and_parts(value: Any) -> tuple[str, list[Any]]:
    """Return a value's tag, and the arguments from which `_BUILDERS[tag]` rebuilds it."""
    match value:
        case tuple():
            return "tuple", list(value)
        case pd.DataFrame():
            return "frame", [len(value), dict(value.items())]
        case pd.RangeIndex():
            return "range", [value.start, value.stop, value.step, value.name]
        case pd.MultiIndex():
            return "multi", [value.get_level_values(i) for i in range(value.nlevels)]
        case pd.Index():
            return "index", [pd.Series(value, dtype=value.dtype), value.name]
        case pd.Series(dtype=pd.CategoricalDtype()):
            return "categorical", [
                value.cat.codes.to_numpy(),
                value.cat.categories,
                value.cat.ordered,
            ]
        case pd.Series(dtype=pd.DatetimeTZDtype()):
            return "zoned", [value.dt.tz_convert(None), _zone_name(value)]
        case pd.Series() if isinstance(value.dtype, np.dtype) and value.dtype != object:
            return "series", [value.to_numpy(), None]
        case pd.Series():
            return "series", [
                value.astype(object).where(value.notna(), None).tolist(),
                _dtype_name(value.dtype),
            ]
        case pd.Interval():
            return "interval", [value.left, value.right, value.closed]
        case pd.Period():
            return "period", [value.ordinal, value.freqstr]
        case datetime.datetime():
            return "timestamp", [value.isoformat()]
        case datetime.date():
            return "date", [value.isoformat()]
        case datetime.time():
            return "time", [value.isoformat()]
        case datetime.timedelta():
            return "timedelta", [pd.Timedelta(value).value]
        case decimal.Decimal():
            return "decimal", [str(value)]
        case bytes():
            return "bytes", [value.hex()]
        case uuid.UUID():
            return "uuid", [str(value)]
    raise ValueError(
        f"The data's index or levels hold {value!r}, of a type that cannot be saved. Convert such "
        "labels to text before fitting."
    )


def _zone_name(times: pd.Series) -> str:
    """Return a time zone name that pandas knows and that gives the same local times.

    The candidates are the zone's own name, the name of its dateutil file, and the fixed UTC offset
    of the first time. If none of them works, warn and return "UTC".
    """
    zone = times.dt.tz
    local_times = times.dt.tz_localize(None)
    candidates = [str(zone)]
    if file := str(getattr(zone, "_filename", "")).replace("\\", "/").split("zoneinfo/")[-1]:
        candidates.append(f"dateutil/{file}")
    for time in times.dropna()[:1]:
        offset = time.strftime("UTC%z")  # Such as "UTC+0530", which pandas spells "UTC+05:30".
        candidates.append(f"{offset[:6]}:{offset[6:8]}")
    for name in candidates:
        try:
            if times.dt.tz_convert(name).dt.tz_localize(None).equals(local_times):
                return name
        except (KeyError, ValueError, OSError):
            continue
    warn(DataWarning(f"The time zone {zone} has no name, so its times are saved in UTC."))
    return "UTC"


def _dtype_name(dtype: Any) -> str:
    """Return the name under which a dtype is saved. A sparse column is saved as dense floats."""
    return "float64" if isinstance(dtype, pd.SparseDtype) else str(dtype)


def _series(values: Any, dtype: str | None) -> pd.Series:
    """Rebuild a Series. It stays of objects if `dtype` is unknown or changes what is missing."""
    if dtype is None:
        return pd.Series(values)
    series = pd.Series(values, dtype=object)
    try:
        typed = series.astype(dtype)
    except (TypeError, ValueError, ImportError, NotImplementedError):
        return series  # A dtype of another pandas, or of pyarrow, which is not installed here.
    return typed if typed.isna().equals(series.isna()) else series


# For each tag, the function that rebuilds a value from its decoded parts.
_BUILDERS: dict[str, Any] = {
    "tuple": lambda *items: items,
    "frame": lambda rows, columns: pd.DataFrame(columns, index=pd.RangeIndex(rows)),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "categorical": lambda *parts: pd.Series(pd.Categorical.from_codes(*parts)),
    "zoned": lambda values, zone: values.dt.tz_localize("UTC").dt.tz_convert(zone),
    "series": _series,
    "float": float,
    "scalar": lambda array: array[0],
    "interval": pd.Interval,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": pd.Timedelta,
    "decimal": decimal.Decimal,
    "bytes": bytes.fromhex,
    "buffer": np.ndarray.tobytes,
    "uuid": uuid.UUID,
}


def decode(value: Any, array: Callable[[int], np.ndarray]) -> Any:
    """Return the value that `encode` was given. `array(i)` must return its i-th array."""
    if isinstance(value, list):
        return [decode(item, array) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, contents),) = value.items()
    if tag == "dict":
        return {key: decode(item, array) for key, item in contents.items()}
    if tag == "array":
        return array(contents)
    return _BUILDERS[tag](*decode(contents, array))
