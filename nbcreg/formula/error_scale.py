"""The design columns of the error scale, which scale= gives as a formula or as values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._support.typing import Array
from ..data.dataset import Dataset
from ..data.frames import as_frame, as_matrix, is_frame
from ..data.rows import MissingRows, per_row
from ..estimation.store import MEMORY_LIMIT
from .algebra import parse_terms, tokenize
from .build import Builder
from .formula_dataset import FormulaDataset

# The columns are limited, because each takes a pass over the rows in every Newton step.
MAX_COLUMNS = 200


def error_scale_frame(scale: Any, names: list[str] | None = None) -> pd.DataFrame:
    """Return the values of scale= as a frame. Unnamed columns get `names`, or z1, z2, ..."""
    if isinstance(scale, pd.Series):
        scale = scale.to_frame(names[0] if names else "z1" if scale.name is None else scale.name)
    if is_frame(scale):
        return as_frame(scale, "scale")
    frame = pd.DataFrame(as_matrix(scale, "scale"))
    if names is not None and len(names) != frame.shape[1]:
        raise ValueError(f"scale has {frame.shape[1]} columns, and the model's {len(names)}.")
    return frame.set_axis(names or [f"z{j + 1}" for j in range(frame.shape[1])], axis=1)


class ErrorScale:
    """Reads the argument scale=. `ErrorScaleReader` describes its methods.

    Values are treated as a frame with the formula ".", so that both forms take the same route.
    """

    def __init__(self, scale: Any, environment: Mapping[str, Any]) -> None:
        self._scale = scale
        self._environment = environment

    @property
    def text(self) -> str:
        return self._scale if isinstance(self._scale, str) else ""

    def read(
        self, index: pd.Index, source: pd.DataFrame | None, positions: Any, missing: MissingRows
    ) -> None:
        scale = self._scale
        if isinstance(scale, str):
            if source is None or not len(source.columns):
                raise ValueError("scale as a formula needs a DataFrame. Give its columns' values.")
            frame = source
            self._text = scale.strip().removeprefix("~")
        else:
            frame = error_scale_frame(scale)
            self._text = "."
            # The first column serves to check that the length and the index match the data's.
            first = frame.iloc[:, 0]
            per_row("scale", first if hasattr(scale, "iloc") else first.to_numpy(), index, source)
        self._builder = Builder(
            frame.iloc[positions].copy(deep=False), self._environment, MEMORY_LIMIT
        )
        self._builder.expand(parse_terms(tokenize(self._text)), [])
        if isinstance(scale, str) and self._builder.from_dot:
            raise ValueError(
                "scale cannot hold '.', since its columns are not selected. Name them."
            )
        self._builder.from_dot = set()
        self._builder.evaluate(missing)

    def build(self, main: Dataset, kept: Array) -> Dataset:
        columns = self._builder.build(self._text, kept, main.per_row.get("freq_weights"))
        if (count := len(columns["names"])) > MAX_COLUMNS:
            raise ValueError(
                f"scale has {count} columns, past the limit of {MAX_COLUMNS}. None of them is "
                "selected, so merge levels or name fewer."
            )
        if not isinstance(self._scale, str):
            _name_copies(columns, main)
        main.notes += columns.pop("notes")
        return FormulaDataset(
            main.response,
            rows=main.rows,
            source_index=main.source_index,
            labelled=main.labelled,
            n_missing=0,
            per_row={},
            **columns,
        )


def _name_copies(columns: dict[str, Any], main: Dataset) -> None:
    """Give each error-scale column that equals a design column the name of that column.

    The two then count as one variable in predictions and marginal effects.
    """
    layout = columns["layout"]
    variables = main.variable_columns()
    for i, j in enumerate(layout.direct_at.tolist()):
        values = columns["matrix"][:, j]
        # The first 50 rows rule out most columns cheaply.
        for k in np.flatnonzero((main.matrix[:50] == values[:50, None]).all(axis=0)).tolist():
            name = main.names[k]
            if (
                name in variables
                and name not in layout.direct
                and np.array_equal(main.matrix[:, k], values)
            ):
                layout.direct[i] = columns["names"][j] = name
                break
