"""Making a `ColumnStore` of the user's matrix or frame, with each column as compact as it came."""

import mmap
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._kernels.stored import KINDS, copy_by_columns
from .._support.typing import Array
from ..estimation.blocks import Compressed, Dense
from ..estimation.store import MEMORY_LIMIT, ColumnStore
from .frames import copy_columns, find_missing, is_compressed

# The approximate memory that a column's name and bookkeeping take, besides its values.
BYTES_PER_COLUMN = 2000
_DOUBLE = np.dtype(float)


def sparse_store(matrix: Any, argument: str, memory_limit: float) -> ColumnStore:
    """Return the store of a copy of a SciPy sparse matrix or array. A vector is one column."""
    if matrix.dtype.kind == "c":
        raise ValueError(f"{argument} is complex. Give its real and imaginary parts apart.")
    if len(matrix.shape) not in (1, 2):
        raise ValueError(f"{argument} must be a matrix with a row for each observation.")
    if len(matrix.shape) == 1:
        matrix = matrix.reshape(-1, 1)
    if (size := BYTES_PER_COLUMN * matrix.shape[1]) > max(memory_limit, MEMORY_LIMIT):
        raise ValueError(
            f"{argument} has {matrix.shape[1]:,} columns. Their names and sums alone would take "
            f"about {size / 1e9:.3g} GB, which passes memory_limit={memory_limit:.3g} bytes. Drop "
            "the empty and the rarest columns, or raise memory_limit."
        )
    try:
        return ColumnStore.of(matrix, memory_limit)
    except ValueError as error:
        raise ValueError(
            f"{argument} is not a valid sparse matrix: {error}. Build it again."
        ) from error


def array_store(values: Array, kept: Array, memory_limit: float) -> ColumnStore:
    """Return the store of the `kept` rows of a numeric (n, p) array.

    The array is copied, since the user may change it later. A read-only memory map is not.
    """
    if not kept.all():
        matrix = np.empty((int(kept.sum()), values.shape[1]), _stored_dtype(values.dtype), "F")
        columns = np.arange(values.shape[1])
        copy_columns(pd.DataFrame(values, copy=False), columns, kept, matrix, columns)
    elif _is_read_only_map(values) and values.dtype in KINDS and values.flags.aligned:
        matrix = values
    else:
        matrix = _by_columns(values)
    return ColumnStore.of(Dense(matrix), memory_limit)


def _is_read_only_map(values: Array) -> bool:
    owner: Any = values
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return isinstance(owner, mmap.mmap) and memoryview(owner).readonly


def _stored_dtype(dtype: Any) -> Any:
    """Return `dtype` itself if the kernels can read it, and otherwise that of doubles."""
    return dtype if isinstance(dtype, np.dtype) and dtype in KINDS else _DOUBLE


def _by_columns(values: Array) -> Array:
    """Return a copy of a numeric matrix, in column-major (Fortran) order."""
    dtype = _stored_dtype(values.dtype)
    is_by_rows = values.strides[1] == values.itemsize and not values.flags.f_contiguous
    if values.dtype != dtype or not is_by_rows or not values.flags.aligned:
        return np.array(values, dtype=dtype, order="F")
    matrix = np.empty(values.shape, dtype, order="F")
    copy_by_columns(values[..., None].view(np.uint8), matrix.T[..., None].view(np.uint8))
    return matrix


def _by_storage(frame: pd.DataFrame, positions: Array) -> dict[Any, Array]:
    """Group the places in `positions` by the dtype in which they are stored, None if compressed."""
    dtypes = frame.dtypes.to_numpy()[positions].tolist()
    storage = {dtype: None if is_compressed(dtype) else _stored_dtype(dtype) for dtype in {*dtypes}}
    places: dict[Any, list[int]] = {}
    for place, dtype in enumerate(dtypes):
        places.setdefault(storage[dtype], []).append(place)
    return {dtype: np.array(each, np.intp) for dtype, each in places.items()}


def is_stored_as_doubles(frame: pd.DataFrame, positions: Array) -> Array:
    """Return whether each of the columns at `positions` has no more compact form."""
    as_doubles = np.zeros(len(positions), bool)
    as_doubles[_by_storage(frame, positions).get(_DOUBLE, [])] = True
    return as_doubles


def stored_size(frame: pd.DataFrame, positions: Array, n: int) -> float:
    """Return the bytes that n rows of these columns take in a store. Sparse ones count as none."""
    groups = _by_storage(frame, positions).items()
    return float(
        sum(n * len(places) * dtype.itemsize for dtype, places in groups if dtype is not None)
    )


def frame_blocks(
    frame: pd.DataFrame, positions: Array, kept: Array
) -> list[tuple[Dense | Compressed, Array]]:
    """Copy the `kept` rows of the numeric columns at `positions`, to one block for each storage.

    Return each block with the places of its columns among `positions`.
    """
    rows = slice(None) if kept.all() else kept
    blocks: list[tuple[Dense | Compressed, Array]] = []
    for dtype, places in _by_storage(frame, positions).items():
        columns = np.arange(len(places))
        if dtype is None:
            block = _compressed(frame.iloc[:, positions[places]])
            blocks.append((block if kept.all() else block.take(kept, columns), places))
        else:
            matrix = np.empty((int(kept.sum()), len(places)), dtype, order="F")
            copy_columns(frame, positions[places], rows, matrix, columns)
            blocks.append((Dense(matrix), places))
    return blocks


def _compressed(frame: pd.DataFrame) -> Compressed:
    """Return the block of a frame of sparse columns whose fill value is 0."""
    columns = [column.array for _, column in frame.items()]
    values = np.concatenate([column.sp_values for column in columns], dtype=float)
    rows = np.concatenate([column.sp_index.to_int_index().indices for column in columns])
    starts = np.cumsum([0, *(len(column.sp_values) for column in columns)])
    return Compressed.of(sparse.csc_matrix((values, rows, starts), frame.shape))


def missing_in(values: ColumnStore | Array) -> tuple[Array, Array]:
    """Do as `find_missing` does, for a numeric array or for the result of `sparse_store`."""
    n, p = values.shape
    if isinstance(values, np.ndarray):
        return find_missing(pd.DataFrame(values, copy=False), np.arange(p))
    matrix: Any = values.blocks[0].values
    entries = np.flatnonzero(np.isnan(matrix.data))
    rows = np.zeros(n, bool)
    rows[matrix.indices[entries]] = True
    return rows, np.bincount(np.searchsorted(matrix.indptr, entries, "right") - 1, minlength=p)
