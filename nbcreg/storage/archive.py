"""Plain data in one file: a zip of a JSON document and NumPy arrays. See docs/saving.md."""

import datetime
import decimal
import io
import json
import os
import shutil
import uuid
import zipfile
from typing import IO, Any

import numpy as np
import pandas as pd

from .migrations import migrate

FORMAT_VERSION = 2


def write_archive(document: dict[str, Any], target: Any) -> None:
    """Write to an open file, or to a path, which keeps its old contents if anything fails."""
    if hasattr(target, "write"):
        _write(document, target)
        return
    path = os.path.realpath(os.fspath(target))
    folder = os.path.dirname(path)
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"Cannot save to {str(target)!r}: its folder does not exist.")
    temporary = os.path.join(folder, f".nbcreg-{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            _write(document, file)
            file.flush()
            os.fsync(file.fileno())
        if os.path.exists(path):
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
    finally:
        if os.path.exists(temporary):
            os.remove(temporary)


def to_bytes(document: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    _write(document, buffer)
    return buffer.getvalue()


def _write(document: dict[str, Any], file: IO[bytes]) -> None:
    arrays: list[np.ndarray] = []
    content = {"format": "nbcreg", "version": FORMAT_VERSION, "content": _encode(document, arrays)}
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("nbcreg.json", json.dumps(content), zipfile.ZIP_DEFLATED)
        for i, array in enumerate(arrays):
            with archive.open(f"{i}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(source: Any) -> dict[str, Any]:
    """Read a path, an open file or bytes."""
    label = repr(os.fspath(source)) if isinstance(source, str | os.PathLike) else "The data"
    if isinstance(source, str | os.PathLike):
        os.stat(source)  # A missing file is not a damaged one.
    try:
        with zipfile.ZipFile(
            io.BytesIO(source) if isinstance(source, bytes) else source
        ) as archive:
            header = json.loads(archive.read("nbcreg.json"))
            if header["version"] <= FORMAT_VERSION:
                return migrate(_decode(header["content"], archive), header["version"])
    except PermissionError:
        raise
    except Exception as error:  # Damage surfaces as almost any kind of error.
        raise ValueError(
            f"{label} is truncated, damaged or not a file from nbcreg's save() ({error}). Copy or "
            "save it again; open a pickle with pickle.load."
        ) from error
    raise ValueError(
        f"{label} has format version {header['version']}, newer than this nbcreg reads "
        f"({FORMAT_VERSION}). Upgrade nbcreg."
    )


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """JSON's own values stand for themselves; anything else is {tag: contents}."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    tag, parts = _take_apart(value)
    return {tag: _encode(parts, arrays)}


def _take_apart(value: Any) -> tuple[str, list[Any]]:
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
            return "zoned", [value.dt.tz_convert(None), str(value.dt.tz)]
        case pd.Series() if isinstance(value.dtype, np.dtype) and value.dtype != object:
            return "series", [value.to_numpy(), None]
        case pd.Series():
            return "series", [
                value.astype(object).where(value.notna(), None).tolist(),
                _name(value.dtype),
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


def _name(dtype: Any) -> str:
    return "float64" if isinstance(dtype, pd.SparseDtype) else str(dtype)


def _series(values: Any, dtype: str | None) -> pd.Series:
    if dtype is None:
        return pd.Series(values)
    series = pd.Series(values, dtype=object)
    try:
        typed = series.astype(dtype)
    except (TypeError, ValueError, ImportError, NotImplementedError):
        return series  # A dtype of another pandas, or of pyarrow, which is not installed here.
    return typed if typed.isna().equals(series.isna()) else series


_BUILDERS: dict[str, Any] = {
    "tuple": lambda *items: items,
    "frame": lambda rows, columns: pd.DataFrame(columns, index=pd.RangeIndex(rows)),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "categorical": lambda *parts: pd.Series(pd.Categorical.from_codes(*parts)),
    "zoned": lambda values, zone: values.dt.tz_localize("UTC").dt.tz_convert(zone),
    "series": _series,
    "interval": pd.Interval,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": pd.Timedelta,
    "decimal": decimal.Decimal,
    "bytes": bytes.fromhex,
    "uuid": uuid.UUID,
}


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, contents),) = value.items()
    if tag == "dict":
        return {key: _decode(item, archive) for key, item in contents.items()}
    if tag == "array":
        with archive.open(f"{contents}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)
    return _BUILDERS[tag](*_decode(contents, archive))
