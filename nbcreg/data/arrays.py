"""Building a dataset from a response and a design matrix, given as arrays or frames."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from .._support.typing import Array
from .._support.warnings import NbcregWarning
from ..estimation.store import ColumnStore
from .arguments import ErrorScaleReader, RowArguments
from .dataset import Dataset
from .frames import (
    as_frame,
    as_matrix,
    check_dense_size,
    check_memory_limit,
    default_names,
    find_missing,
    is_compressed,
    is_frame,
    numeric_frame,
)
from .response import Response
from .rows import RowOptions, per_row, per_row_numbers
from .stores import array_store, frame_blocks, missing_in, sparse_store


def from_arrays(
    endog: Any,
    exog: Any,
    options: RowOptions,
    memory_limit: float,
    error_scale: ErrorScaleReader | None = None,
) -> Dataset:
    """Return the checked dataset for the response `endog` and the design matrix `exog`."""
    check_memory_limit(memory_limit)
    notes: list[NbcregWarning] = []
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if np.ma.isMaskedArray(endog):
        endog = np.ma.filled(endog.astype(float), np.nan)

    # A numeric array or a sparse matrix becomes `values`. Anything else is read as a `frame`.
    labelled = is_frame(exog)
    frame = None
    values: Array | ColumnStore
    if labelled:
        frame = as_frame(exog, "exog")
        filled = [d for d in frame.dtypes if isinstance(d, pd.SparseDtype) and not is_compressed(d)]
        check_dense_size(
            (len(frame), len(filled)), "exog, whose fill value is not 0,", memory_limit
        )
    elif issparse(exog):
        values = sparse_store(exog, "exog", memory_limit)
    else:
        values = as_matrix(exog, "exog", memory_limit)
        values = values[:, None] if values.ndim == 1 else values
        if values.dtype.kind not in "fiub":
            frame = pd.DataFrame(values, columns=default_names(values.shape[1]))
    if frame is not None:
        frame = numeric_frame(frame, notes)
    n, p = values.shape if frame is None else frame.shape
    if not p:
        raise ValueError("exog has no columns. Give at least one.")
    names = default_names(p) if frame is None else frame.columns.tolist()

    # Every other Series must share the index of exog, or that of endog if exog has none.
    source = frame if isinstance(exog, pd.DataFrame) else None
    if source is None and isinstance(endog, pd.Series | pd.DataFrame) and len(endog) == n:
        source = pd.DataFrame(index=endog.index)
        labelled = True
    index = pd.RangeIndex(n) if source is None else source.index
    series = per_row("endog", endog, index, source)
    response = Response.read("y" if series.name is None else str(series.name), series, notes)
    arguments = RowArguments(response, options, index, source, np.arange(n), error_scale)

    # Unless rows are to be dropped, NaN is caught later, when the columns are standardized. That
    # saves a pass over a large matrix.
    if options.missing == "drop":
        missing = missing_in(values) if frame is None else find_missing(frame, np.arange(p))
        arguments.missing.add_columns(names, *missing)
    kept = arguments.choose_rows(set(), notes)
    if frame is not None:
        matrix = ColumnStore.of_blocks(frame_blocks(frame, np.arange(p), kept), memory_limit)
    elif isinstance(values, ColumnStore):
        matrix = values if kept.all() else values.take(kept)
    else:
        matrix = array_store(values, kept, memory_limit)

    def data() -> pd.DataFrame:
        """Return all rows of the columns, which absorbed effects need of the rows they drop."""
        if frame is not None:
            return frame
        dense = values.dense("absorb=") if isinstance(values, ColumnStore) else values
        return pd.DataFrame(dense, columns=names, copy=False)

    return arguments.dataset(
        Dataset, kept, data, matrix=matrix, names=names, labelled=labelled, notes=notes
    )


def new_offset(dataset: Dataset, offset: Any, frame: pd.DataFrame | None, n: int) -> Array:
    """Return the offset of n new rows, from the argument `offset` or from a column of `frame`."""
    if offset is None and frame is not None and dataset.offset_name in frame.columns:
        offset = dataset.offset_name
    if offset is None and "offset" in dataset.per_row:
        raise ValueError("The model has an offset. Give the new rows' with offset=, or offset=0.")
    if not isinstance(offset, str) and np.ndim(offset) == 0:
        offset = np.full(n, offset or 0.0)
    return per_row_numbers(
        "offset", offset, pd.RangeIndex(n) if frame is None else frame.index, frame
    )
