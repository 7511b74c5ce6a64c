"""Building a dataset from a response and a design matrix, given as arrays or frames."""

from typing import Any

import numpy as np
import pandas as pd

from .._support.typing import Array
from .._support.warnings import NbcregWarning
from .arguments import ErrorScaleReader, RowArguments
from .dataset import Dataset
from .frames import (
    as_frame,
    as_matrix,
    by_columns,
    check_dense_size,
    check_memory_limit,
    copy_columns,
    default_names,
    find_missing,
    is_frame,
    numeric_frame,
)
from .response import Response
from .rows import RowOptions, per_row, per_row_numbers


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

    # A numeric array stays an array, `values`. Anything else is read as a `frame`.
    labelled = is_frame(exog)
    frame = None
    if labelled:
        frame = as_frame(exog, "exog")
        if any(isinstance(dtype, pd.SparseDtype) for dtype in frame.dtypes.tolist()):
            check_dense_size(frame.shape, "exog", memory_limit)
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
        scanned = pd.DataFrame(values, copy=False) if frame is None else frame
        arguments.missing.add_columns(names, *find_missing(scanned, np.arange(p)))
    kept = arguments.choose_rows(set(), notes)
    if frame is None and kept.all():
        matrix = by_columns(values)
    else:
        matrix = np.empty((int(kept.sum()), p), order="F")
        frame = pd.DataFrame(values, copy=False) if frame is None else frame
        copy_columns(frame, np.arange(p), slice(None) if kept.all() else kept, matrix, np.arange(p))

    def data() -> pd.DataFrame:
        all_rows = pd.DataFrame(values, copy=False) if frame is None else frame
        return all_rows.set_axis(names, axis=1)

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
