"""The rows to predict: the fitted ones, or new data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._support.typing import Array
from .._support.warnings import (
    NbcregWarning,
    warn,
)
from ..data.arrays import new_offset, new_rows
from .fitted import Fitted


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows to predict: their centred index, their labels, and their columns if they are new."""

    index: Array
    labels: pd.Index | None
    standardized: Array | None = None

    def label(self, values: Array) -> Any:
        return values if self.labels is None else pd.Series(values, self.labels)


def read_rows(fitted: Fitted, exog: Any = None, transform: bool = True, offset: Any = None) -> Rows:
    dataset, fit, design = fitted.dataset, fitted.fit, fitted.problem.design
    if exog is None:
        if offset is not None:
            raise ValueError("offset= is for new rows. Give exog too.")
        return Rows(fitted.problem.index(fit), dataset.index if dataset.labelled else None)
    found: list[NbcregWarning] = []
    values, frame = new_rows(dataset, exog, fit.columns, transform, found)
    for warning in found:
        warn(warning)
    if np.isinf(values).any():
        infinite = fit.columns[np.isinf(values[:, :-1]).any(axis=0)]
        raise ValueError(f"Columns {dataset.quote(infinite)} of exog hold inf. Replace it.")
    standardized = (values[:, :-1] - design.center[fit.columns]) / design.scale[fit.columns]
    index = standardized @ fit.slopes + values[:, -1]
    index += new_offset(dataset, offset, frame, len(index)) / fitted.unit
    return Rows(index, None if frame is None else frame.index, standardized)
