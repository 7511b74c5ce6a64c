"""Converting the user's tables and columns to numbers, and catching likely mistakes in them.

The tables may come from pandas, polars, pyarrow, NumPy or SciPy's sparse module.
"""

import decimal
import math
import numbers
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from .._support.checks import listing
from .._support.dask_data import is_dask
from .._support.typing import Array
from .._support.warnings import DataWarning, NbcregWarning
from ..estimation.store import MEMORY_LIMIT, ColumnStore
from .text import MONTH, formula_name, value_label_problem

# Text or categories with more levels than this become dummies only on request.
MAX_IMPLICIT_LEVELS = 100

# Text that stands for a missing value, such as "-", "n/a" or "#DIV/0!".
_PLACEHOLDER = re.compile(r"(?i)[-.?*–— ]*|#?n\.?/?a\.?|nan|null|none|missing|unknown|#\w+[/!?0]*")
# A number that may have a currency sign, separators or a percent sign, such as "$1,200".
_FORMATTED_NUMBER = re.compile(
    r"[-+−(]?\s*[$€£¥]?\s*[-+−]?(\d[\d.,'’\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£¥]?[-)]?"
)
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?|\d{4}-(0[1-9]|1[0-2])"
    rf"|\d\d?[- ]?{MONTH}[- ]?\d{{2,4}})"
    r"([ T].*)?",
    re.IGNORECASE,
)
_ID_NAME = re.compile(r"(?i)(.*[_. ])?(id|index|key)|rownames|unnamed: \d+")
# The pandas dtypes for polars columns with nulls. Int64 holds every other kind of integer.
_NULLABLE_DTYPES = {"Boolean": "boolean", "UInt64": "UInt64"}


def check_memory_limit(memory_limit: Any) -> None:
    if not isinstance(memory_limit, numbers.Real) or not float(memory_limit) > 0:
        raise ValueError(f"memory_limit must be a positive number of bytes, not {memory_limit!r}.")


def as_frame(
    data: Any, argument: str, is_used: Callable[[str], bool] | None = None
) -> pd.DataFrame:
    """Return a table as a pandas frame with unique string names, sharing memory where possible.

    A nested polars column is slow to convert and can hold neither clusters nor weights, so it is
    left out if `is_used` is given and returns False for its name.
    """
    if is_dask(data):
        raise TypeError(
            f"{argument} is a Dask collection, which only NonparametricBoxCox and its predict() "
            f"take. Pass {argument}.compute(), or a sample of it."
        )
    if issparse(data):
        raise TypeError(
            f"{argument} must be a DataFrame, not {type(data).__name__}. Pass "
            f"pd.DataFrame.sparse.from_spmatrix({argument}, columns=...)."
        )
    if _library_of(data) == "polars" and hasattr(data, "get_columns"):
        data = {
            column.name: _from_polars(column)
            for column in data.get_columns()
            if not column.dtype.is_nested() or is_used is None or is_used(column.name)
        }
    elif not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if isinstance(data, dict) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise ValueError(f"The columns of {argument} must be of one length: {error}") from error
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"{argument} must be a DataFrame, not {type(data).__name__}.")
    names = [str(name) for name in data.columns.tolist()]
    if len(set(names)) < len(names):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        raise ValueError(
            f"{argument} has duplicate column names: {listing(repeated)}. Rename them."
        )
    frame = data.copy(deep=False)
    frame.columns = pd.Index(names, dtype=object)
    for name, dtype in zip(names, frame.dtypes.tolist(), strict=True):
        if _is_arrow_dictionary(dtype):
            frame[name] = _from_arrow_dictionary(frame[name])
    return frame


def _library_of(value: Any) -> str:
    """Return the package that defines the type of `value`, without importing that package."""
    return type(value).__module__.partition(".")[0]


def _is_arrow_dictionary(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary")


def _from_arrow_dictionary(column: pd.Series) -> pd.Categorical:
    return column.array.__arrow_array__().to_pandas().array


def as_column(value: Any) -> Any:
    """Convert a column from any library to a NumPy array or a pandas extension array.

    ``np.asarray`` alone would lose the order of categories, and would round large integers that
    have missing values among them.
    """
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return value
    if isinstance(value, pd.CategoricalIndex) and value.ordered:
        return value.array
    if issparse(value) and min(value.shape[1:], default=1) == 1:
        return value.toarray()
    library = _library_of(value)
    if library == "polars" and hasattr(value, "get_columns") and value.width == 1:
        value = value.to_series()
    if library == "polars" and hasattr(value, "dtype"):
        if str(value.dtype).startswith("Enum") or value.dtype.is_integer():
            return _from_polars(value)
    elif library == "pyarrow" and getattr(getattr(value, "type", None), "ordered", False):
        return value.to_pandas().array
    return np.asarray(value)


def _from_polars(column: Any) -> Any:
    """Convert a polars column, keeping the order of categories, exact integers and time zones."""
    kind = str(column.dtype)
    if kind.startswith("Enum"):
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if kind.startswith("Categorical"):
        return pd.Categorical(column.to_list())
    if column.dtype.is_nested() or kind in ("Int128", "UInt128"):
        return np.fromiter(column.to_list(), object, len(column))
    if column.null_count() and (column.dtype.is_integer() or kind == "Boolean"):
        return pd.array(column.to_list(), _NULLABLE_DTYPES.get(kind, "Int64"))
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone)
    return column.to_numpy()


def is_numeric(dtype: Any) -> bool:
    """Return whether a dtype holds floats, integers or booleans, and is not categorical."""
    return dtype.kind in "fiub" and not isinstance(dtype, pd.CategoricalDtype)


def is_compressed(dtype: Any) -> bool:
    """Return whether a dtype is that of a sparse column whose entries are 0 unless stored."""
    return (
        isinstance(dtype, pd.SparseDtype)
        and dtype.fill_value is not pd.NA
        and dtype.fill_value == 0
    )


def as_numbers(values: pd.Series) -> Array | None:
    """Return the values as floats with NaN where missing, or None unless all are numbers."""
    if is_numeric(values.dtype):
        return values.to_numpy(dtype=float, na_value=np.nan)
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind != "O":
        return None
    missing = values.isna().to_numpy()
    present = values.to_numpy(dtype=object)[~missing]
    if not all(isinstance(v, numbers.Real | decimal.Decimal | np.bool_) for v in present):
        return None
    result = np.full(len(values), np.nan)
    result[~missing] = present.astype(float)
    return result


def is_temporal(values: pd.Series) -> bool:
    """Return whether a column holds dates, times, durations or periods."""
    kinds = ("datetime", "datetime64", "date", "timedelta", "timedelta64", "period", "time")
    return values.dtype.kind in "mM" or pd.api.types.infer_dtype(values, skipna=True) in kinds


def _spell_dates(texts: list[str]) -> bool:
    """Return whether texts are dates, and not ranges of years such as "2001-02" and "2002-03"."""
    if len(texts) < 3 or not all(map(_DATE.fullmatch, texts)):
        return False
    ranges = [re.fullmatch(r"(\d{4})-(\d\d)", text) for text in set(texts)]
    lengths = {match and (int(match[2]) - int(match[1])) % 100 for match in ranges}
    return len(ranges) == 1 or len(lengths) > 1 or None in lengths


def read_numbers(values: pd.Series, name: str, notes: list[NbcregWarning]) -> Array | None:
    """Return a column as floats, or None if it holds categories.

    Text that spells numbers is converted, and a warning is appended to `notes`. Dates, and numbers
    with stray text among them, raise a ValueError.
    """
    if (result := as_numbers(values)) is not None:
        return result
    if values.dtype.kind == "c":
        raise ValueError(f"Column {name!r} is complex. Give its real and imaginary parts apart.")
    if isinstance(values.dtype, pd.CategoricalDtype):
        return None
    distinct = pd.Series(values.dropna().astype(str).unique(), dtype=object).str.strip()
    sample = distinct[:2000].tolist()
    if is_temporal(values) or _spell_dates(sample):
        raise ValueError(
            f"Column {name!r} holds dates or times. Turn it into a number such as the year, wrap "
            f"it in C(...) for one dummy each, or leave it out with '- {formula_name(name)}'."
        )
    n_numeric = sum(bool(_FORMATTED_NUMBER.fullmatch(text)) for text in sample)
    if not n_numeric:
        return None
    stray = distinct[pd.to_numeric(distinct, errors="coerce").isna()].tolist()
    if not stray:
        notes.append(
            DataWarning(
                f"Column {name!r} is text that spells numbers, and was read as numbers. For "
                f"categories write C({formula_name(name)})."
            )
        )
        text = values.astype(object).where(values.notna(), "nan")
        return np.array([float(value) for value in text])
    n_placeholders = sum(bool(_PLACEHOLDER.fullmatch(text)) for text in sample)
    if n_numeric + n_placeholders == len(sample) or n_numeric >= max(8, 0.8 * len(sample)):
        raise ValueError(
            f"Column {name!r} looks numeric but is text, because of {listing(stray, 4)}. Read the "
            "file with na_values=, decimal= or thousands=, or clean the column and apply "
            f"pd.to_numeric. For categories write C({formula_name(name)})."
        )
    return None


def check_level_count(name: str, count: int, rows: int, from_dot: bool) -> DataWarning | None:
    """Guard against a text column with many levels becoming dummies without C(...).

    Return None if its `count` levels are few. Otherwise raise if they outnumber half of the rows
    or the column entered through a formula's '.' (`from_dot`), and else return a warning.
    """
    nearly_unique = count > max(10, rows / 2)
    if not nearly_unique and count <= MAX_IMPLICIT_LEVELS:
        return None
    message = (
        f"Column {name!r} has {count} different values in {rows} rows, each of which becomes a "
        f"dummy. If it is an id or a label, leave it out with '- {formula_name(name)}'; if the "
        f"dummies are meant, write C({formula_name(name)})."
    )
    if from_dot or nearly_unique:
        raise ValueError(message)
    return DataWarning(message)


def row_number_warnings(
    matrix: ColumnStore, names: list[str], from_dot: list[int]
) -> list[DataWarning]:
    """Warn of columns that entered through '.' and look like row numbers or identifiers.

    Such a column starts with whole numbers, and increases strictly or has a name like "id".
    """
    # The first 20 rows rule out most columns cheaply.
    head = matrix[:20, from_dot]
    integer_columns = np.asarray(from_dot, np.intp)[(head == np.round(head)).all(axis=0)]
    steps = np.diff(matrix[:20, integer_columns], axis=0)
    rising = set(integer_columns[(steps > 0).all(axis=0)].tolist()) if len(matrix) > 10 else set()
    return [
        DataWarning(
            f"'.' took in {names[j]!r}, which looks like an id or a row number, as a numeric "
            f"column. Leave it out with '- {formula_name(names[j])}', or name it in the formula."
        )
        for j in integer_columns.tolist()
        if (j in rising and (np.diff(matrix[:, j]) > 0).all())
        or (_ID_NAME.fullmatch(names[j]) and len(np.unique(matrix[:, j])) > 10)
    ]


def _chunks(frame: pd.DataFrame, positions: Array) -> Any:
    """Yield the columns at `positions` as blocks of floats, each with its start in `positions`.

    A block takes about 16 MB, so that a large frame is never copied whole.
    """
    width = max(1, 2_000_000 // max(len(frame), 1))
    for start in range(0, len(positions), width):
        chosen = positions[start : start + width]
        consecutive = (np.diff(chosen) == 1).all()
        piece = frame.iloc[:, slice(chosen[0], chosen[-1] + 1) if consecutive else chosen]
        try:
            yield start, piece.to_numpy(dtype=float)
        except (TypeError, ValueError):  # pd.NA
            yield start, np.array([as_numbers(column) for _, column in piece.items()]).T


def find_missing(frame: pd.DataFrame, positions: Array) -> tuple[Array, Array]:
    """Return a mask of the rows with NaN in the columns at `positions`, and each column's count."""
    rows = np.zeros(len(frame), bool)
    counts = np.zeros(len(positions), np.intp)
    dtypes = frame.dtypes.to_numpy()[positions].tolist()
    # NumPy's integers and booleans hold no NaN, and a sparse column only among its stored values.
    unread = {
        dtype
        for dtype in set(dtypes)
        if is_compressed(dtype) or (isinstance(dtype, np.dtype) and dtype.kind in "iub")
    }
    places: Array = np.arange(len(positions))
    if unread:
        places = places[[dtype not in unread for dtype in dtypes]]
        for place in [k for k, dtype in enumerate(dtypes) if is_compressed(dtype)]:
            if dtypes[place].kind == "f":
                column = frame.iloc[:, positions[place]].array
                at = column.sp_index.to_int_index().indices[np.isnan(column.sp_values)]
                rows[at], counts[place] = True, len(at)
    for start, values in _chunks(frame, positions[places]):
        missing = np.isnan(values)
        if missing.any():
            rows |= missing.any(axis=1)
            counts[places[start : start + values.shape[1]]] = missing.sum(axis=0)
    return rows, counts


def copy_columns(frame: pd.DataFrame, positions: Array, rows: Any, out: Array, at: Array) -> None:
    """Write `rows` of the numeric columns at `positions` to columns `at` of `out`."""
    for start, values in _chunks(frame, positions):
        out[:, at[start : start + values.shape[1]]] = values[rows]


def numeric_frame(frame: pd.DataFrame, notes: list[NbcregWarning]) -> pd.DataFrame:
    """Convert every column of `frame` to numbers in place, and raise if one holds categories."""
    for name, dtype in frame.dtypes.items():
        if not is_numeric(dtype):
            numbers = read_numbers(frame[name], name, notes)
            if numbers is None:
                raise ValueError(
                    value_label_problem(name, frame[name])
                    or f"Column {name!r} of exog holds text or categories. Use from_formula, which "
                    "makes the dummies."
                )
            frame[name] = numbers
    return frame


def named_rows(
    names: list[str], frame: pd.DataFrame, columns: Array, notes: list[NbcregWarning]
) -> Array:
    """Return the design `columns` of new rows, taking the design's `names` from `frame`.

    The result has one extra last column of zeros. A row with a missing value in any of `names` is
    NaN throughout, including that column.
    """
    if absent := [name for name in names if name not in frame.columns]:
        raise ValueError(f"The new data lacks the columns {listing(absent)}. Add them.")
    chosen = numeric_frame(frame[names].copy(deep=False), notes)
    out = np.zeros((len(chosen), len(columns) + 1), order="F")
    copy_columns(chosen, columns, slice(None), out, np.arange(len(columns)))
    out[find_missing(chosen, np.arange(len(names)))[0]] = np.nan
    return out


def is_frame(value: Any) -> bool:
    """Return whether `value` is a table with named columns, from any library."""
    if issparse(value):  # SciPy's DOK format is a subclass of dict.
        return False
    return isinstance(value, pd.DataFrame | dict) or hasattr(value, "columns")


def check_dense_size(shape: tuple[int, ...], argument: str, memory_limit: float) -> None:
    """Raise if a sparse matrix of this shape would exceed `memory_limit` bytes when made dense."""
    if (size := 8.0 * math.prod(shape)) > memory_limit:
        raise ValueError(
            f"{argument} is sparse, and would take {size / 1e9:.3g} GB when made dense, which "
            f"passes memory_limit={memory_limit:.3g} bytes. Raise memory_limit, or give fewer "
            "columns."
        )


def with_index_levels(frame: pd.DataFrame, is_wanted: Callable[[str], bool]) -> pd.DataFrame:
    """Return the frame with the wanted levels of its index added as columns."""
    levels = {
        name: frame.index.get_level_values(name)
        for name in frame.index.names
        if isinstance(name, str) and name not in frame.columns and is_wanted(name)
    }
    return frame.assign(**levels) if levels else frame


def as_matrix(exog: Any, argument: str, memory_limit: float = MEMORY_LIMIT) -> Array:
    """Return `exog` as a dense array of one or two dimensions, with NaN for masked entries."""
    if hasattr(exog, "toarray"):
        check_dense_size(exog.shape, argument, memory_limit)
        exog = exog.toarray()
    if np.ma.isMaskedArray(exog):
        exog = np.ma.filled(exog.astype(float), np.nan)
    values = np.asarray(exog)
    if values.ndim not in (1, 2):
        raise ValueError(f"{argument} must be a matrix with a row for each observation.")
    return values


def default_names(count: int) -> list[str]:
    """Return the names x1, x2, ... of columns that have none."""
    return [f"x{j}" for j in range(1, count + 1)]
