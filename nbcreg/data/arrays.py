"""A response and a matrix, as arrays or frames, turned into a dataset."""

from typing import Any

import numpy as np
import pandas as pd

from .._support.typing import Array
from .._support.warnings import NbcregWarning
from .arguments import RowArguments, SpreadReader
from .dataset import Dataset
from .frames import as_frame, by_columns, copy_columns, find_missing, named_rows, numeric_frame
from .response import Response
from .rows import RowOptions, per_row, per_row_numbers


def is_frame(value: Any) -> bool:
    return isinstance(value, pd.DataFrame | dict) or hasattr(value, "columns")


def as_matrix(exog: Any, argument: str) -> Array:
    if hasattr(exog, "toarray"):
        raise TypeError(f"{argument} is sparse. Pass {argument}.toarray().")
    if np.ma.isMaskedArray(exog):
        exog = np.ma.filled(exog.astype(float), np.nan)
    values = np.asarray(exog)
    if values.ndim not in (1, 2):
        raise ValueError(f"{argument} must be a matrix with a row for each observation.")
    return values


def _default_names(count: int) -> list[str]:
    return [f"x{j}" for j in range(1, count + 1)]


def from_arrays(
    endog: Any, exog: Any, options: RowOptions, spread: SpreadReader | None = None
) -> Dataset:
    notes: list[NbcregWarning] = []
    exog = (
        exog.to_frame("x1" if exog.name is None else exog.name)
        if isinstance(exog, pd.Series)
        else exog
    )
    if np.ma.isMaskedArray(endog):
        endog = np.ma.filled(endog.astype(float), np.nan)
    labelled, frame = is_frame(exog), None
    if labelled:
        frame = as_frame(exog, "exog")
    else:
        values = as_matrix(exog, "exog")
        values = values[:, None] if values.ndim == 1 else values
        if values.dtype.kind not in "fiub":
            frame = pd.DataFrame(values, columns=_default_names(values.shape[1]))
    if frame is not None:
        frame = numeric_frame(frame, notes)
    n, p = values.shape if frame is None else frame.shape
    if not p:
        raise ValueError("exog has no columns. Give at least one.")
    names = _default_names(p) if frame is None else frame.columns.tolist()

    # Whichever of the two has an index sets the one that every other Series must share.
    source = frame if isinstance(exog, pd.DataFrame) else None
    if source is None and isinstance(endog, pd.Series | pd.DataFrame) and len(endog) == n:
        source, labelled = pd.DataFrame(index=endog.index), True
    index = pd.RangeIndex(n) if source is None else source.index
    series = per_row("endog", endog, index, source)
    response = Response.read("y" if series.name is None else str(series.name), series, notes)
    arguments = RowArguments(response, options, index, source, np.arange(n), spread)
    # Otherwise NaN shows in the columns' means, which saves a pass over a large matrix.
    if options.missing == "drop":
        scanned = pd.DataFrame(values, copy=False) if frame is None else frame
        arguments.missing.add_columns(names, *find_missing(scanned, np.arange(p)))
    kept = arguments.settle(set(), notes)
    if frame is None and kept.all():
        matrix = by_columns(values)
    else:
        matrix = np.empty((int(kept.sum()), p), order="F")
        frame = pd.DataFrame(values, copy=False) if frame is None else frame
        copy_columns(frame, np.arange(p), slice(None) if kept.all() else kept, matrix, np.arange(p))
    return arguments.dataset(
        Dataset, kept, matrix=matrix, names=names, labelled=labelled, notes=notes
    )


def new_rows(
    dataset: Dataset, exog: Any, columns: Array, transform: bool, notes: list[NbcregWarning]
) -> tuple[Array, pd.DataFrame | None]:
    """Return design `columns` and one more, which is NaN in incomplete rows, and any frame."""
    names = dataset.names
    if isinstance(exog, pd.Series):
        single_row = dataset.formula is not None or len(names) > 1
        exog = exog.to_frame().T.infer_objects() if single_row else exog.to_frame(names[0])
    elif isinstance(exog, dict) and not any(map(np.ndim, exog.values())):
        exog = pd.DataFrame([exog])
    frame = as_frame(exog, "exog") if is_frame(exog) else None
    if dataset.formula is not None and transform:
        if frame is None:
            raise TypeError(
                "exog must be a DataFrame with the formula's variables. For a ready design "
                "matrix pass transform=False."
            )
        return dataset.replay(frame, columns, notes), frame
    if frame is None or (names == _default_names(len(names)) and names[0] not in frame.columns):
        values = as_matrix(exog, "exog")
        if values.ndim == 1:
            values = values[:, None] if len(names) == 1 else values[None]
        if values.shape[1] != len(names):
            raise ValueError(f"exog has {values.shape[1]} columns, and the model {len(names)}.")
        return named_rows(names, pd.DataFrame(values, columns=names), columns, notes), frame
    return named_rows(names, frame, columns, notes), frame


def new_offset(dataset: Dataset, offset: Any, frame: pd.DataFrame | None, n: int) -> Array:
    if offset is None and frame is not None and dataset.offset_name in frame.columns:
        offset = dataset.offset_name
    if offset is None and "offset" in dataset.per_row:
        raise ValueError("The model has an offset. Give the new rows' with offset=, or offset=0.")
    if not isinstance(offset, str) and np.ndim(offset) == 0:
        offset = np.full(n, offset or 0.0)
    return per_row_numbers(
        "offset", offset, pd.RangeIndex(n) if frame is None else frame.index, frame
    )
