"""Predictions for Dask data, as Dask collections that compute nothing until they are asked to."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._support.dask_data import is_dask, refusal
from .._support.warnings import InferenceWarning, silenced
from ..fitting.fitted import Fitted
from ..prediction.new_rows import Rows, read_rows
from ..prediction.predict import predict_response
from .partitioned_fit import PartitionedFit
from .reading import Reader
from .source import Partition, Source


@dataclass(frozen=True, eq=False)
class _Predictor:
    """A fit and the arguments of `predict`. It goes to a worker as the fit's saved form."""

    fitted: Fitted
    which: str
    q: Any
    y: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return _loaded_predictor, (self.fitted.to_bytes(), self.which, self.q, self.y)

    def of_rows(self, rows: Rows) -> Any:
        # Each partition would repeat the warning on the fitted range, for its own rows.
        with silenced(lambda warning: isinstance(warning, InferenceWarning)):
            return predict_response(self.fitted, rows, self.which, self.q, self.y)

    def of_new(self, exog: Any, offset: Any, transform: bool) -> Any:
        """Predict the rows of one partition of new data."""
        return self.of_rows(read_rows(self.fitted, exog, transform, offset))

    def of_fitted(self, reader: Reader, labelled: bool, partition: Partition) -> Any:
        """Predict the rows of one partition that were fitted."""
        fit, design = self.fitted.fit, self.fitted.problem.design
        slopes = fit.slopes / design.scale[fit.columns]
        indices, positions = [np.empty(0)], [np.empty(0, np.intp)]
        for rows in reader.blocks(partition) if len(partition.frame) else []:
            index = (rows.matrix[:, fit.columns] - design.center[fit.columns]) @ slopes
            indices.append(index if rows.offset is None else index + rows.offset)
            positions.append(np.arange(len(partition.frame))[rows.positions])
        labels = partition.frame.index[np.concatenate(positions)] if labelled else None
        return self.of_rows(Rows(np.concatenate(indices), labels))

    def empty_result(self, index: pd.Index | None) -> Any:
        """Return a prediction of no rows, which also checks the arguments."""
        result = self.of_rows(Rows(np.zeros(1), None if index is None else pd.RangeIndex(1)))
        return result[:0] if index is None else result.iloc[:0].set_axis(index)


def _loaded_predictor(saved: bytes, *arguments: Any) -> _Predictor:
    return _Predictor(Fitted.from_bytes(saved), *arguments)


def _as_array(parts: list[Any], lengths: tuple[float, ...], empty: Any) -> Any:
    """Return the Dask array whose blocks of rows are the delayed `parts`."""
    import dask.array

    shapes = [(length, *empty.shape[1:]) for length in lengths]
    blocks = map(partial(dask.array.from_delayed, meta=empty), parts, shapes)
    return dask.array.concatenate(list(blocks), allow_unknown_chunksizes=True)


def _on_frame(frame: pd.DataFrame, predictor: _Predictor, offset: Any, transform: bool) -> Any:
    return predictor.of_new(frame, offset, transform)


def _on_fitted_frame(frame: pd.DataFrame, predictor: _Predictor, reader: Reader, read: Any) -> Any:
    return predictor.of_fitted(reader, True, read(frame))


def predict_lazily(
    fitted: Fitted, exog: Any, which: str, q: Any, y: Any, offset: Any, transform: bool
) -> Any:
    """Carry out `predict` for the Dask data `exog`, or else for the fit's own Dask data."""
    import dask

    if is_dask(y) or isinstance(y, pd.Series):
        raise refusal("y= with a value for each row", "Give one value or a list")
    predictor = _Predictor(fitted, which, q, y.tolist() if isinstance(y, np.ndarray) else y)
    shared = dask.delayed(predictor, traverse=False)
    if exog is None:
        return _of_fitted_rows(predictor, shared, offset)
    source = Source.of(exog)
    if offset is not None and (is_dask(offset) or isinstance(offset, str) or np.ndim(offset)):
        source, offset = source.with_argument("offset", offset)
    if source.is_frame:
        if source.arrays:
            raise refusal("offset= from outside the frame", "Make it a column of the Dask data")
        predictor.of_new(source.empty_frame, offset, transform)  # A missing column is told now.
        empty = predictor.empty_result(source.empty_frame.index)
        return source.table.map_partitions(_on_frame, shared, offset, transform, meta=empty)
    predictor.of_new(
        np.empty((0, source.table.shape[1])), 0 if source.arrays else offset, transform
    )
    blocks = source.table.to_delayed().ravel()
    offsets = source.arrays[offset].to_delayed() if source.arrays else [offset] * len(blocks)
    of_new: Callable[..., Any] = dask.delayed(_Predictor.of_new)
    parts = [of_new(shared, block, offsets[i], transform) for i, block in enumerate(blocks)]
    return _as_array(parts, source.table.chunks[0], predictor.empty_result(None))


def _of_fitted_rows(predictor: _Predictor, shared: Any, offset: Any) -> Any:
    """Return the predictions of the rows that were fitted, as a Dask series, frame or array."""
    import dask

    fitted = predictor.fitted
    assert isinstance(fitted, PartitionedFit)
    if offset is not None:
        raise ValueError("offset= is for new rows. Give exog too.")
    rows = fitted.problem.summed_rows
    source = rows.source
    reader = dask.delayed(rows.maker.reader, traverse=False)
    if source.is_frame and not source.arrays:
        # Dask then knows that the partitions match the frame's. Otherwise it would shuffle the rows
        # in `data.assign(prediction=...)`, and mix up those whose labels repeat.
        empty = predictor.empty_result(source.empty_frame.index)
        read = source.partition_of()
        return source.table.map_partitions(_on_fitted_frame, shared, reader, read, meta=empty)
    of_fitted = dask.delayed(_Predictor.of_fitted)
    parts = [of_fitted(shared, reader, source.is_frame, each) for each in source.partitions]
    if source.is_frame:
        import dask.dataframe

        empty = predictor.empty_result(source.empty_frame.index)
        return dask.dataframe.from_delayed(parts, meta=empty, verify_meta=False)
    are_all_fitted = source.table.shape[0] == fitted.problem.design.n_rows
    lengths = source.table.chunks[0] if are_all_fitted else (np.nan,) * len(parts)
    return _as_array(parts, lengths, predictor.empty_result(None))
