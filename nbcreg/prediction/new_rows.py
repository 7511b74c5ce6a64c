"""The rows to predict: the fitted ones, or new data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import listing
from .._support.typing import Array
from .._support.warnings import DataWarning, NbcregWarning, warn
from ..data.arrays import new_offset
from ..data.frames import with_index_levels
from ..fitting.fitted import Fitted
from ..formula.error_scale import error_scale_frame


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows to predict: their centred index, labels, columns if they are new, and error scale."""

    index: Array
    labels: pd.Index | None
    standardized: Array | None = None
    error_scale: Array | float = 1.0

    def label(self, values: Array, name: str | None = None) -> Any:
        return values if self.labels is None else pd.Series(values, self.labels, name=name)


def read_rows(
    fitted: Fitted,
    exog: Any = None,
    transform: bool = True,
    offset: Any = None,
    scale: Any = None,
    absorb: Any = None,
) -> Rows:
    dataset, fit, design = fitted.dataset, fitted.fit, fitted.problem.design
    if exog is None:
        if not (offset is scale is absorb is None):
            raise ValueError("offset=, scale= and absorb= are for new rows. Give exog too.")
        problem, labels = fitted.problem, dataset.index if dataset.labelled else None
        return Rows(problem.index(fit), labels, None, problem.likelihood.error_scales(fit))
    found: list[NbcregWarning] = []
    values, frame = dataset.new_rows(exog, fit.columns, transform, found)
    error_scale = _new_error_scales(fitted, exog, frame, scale, found)
    effects = _new_effects(fitted, absorb, frame, len(values), found)
    for warning in found:
        warn(warning)
    if np.isinf(values).any():
        infinite = fit.columns[np.isinf(values[:, :-1]).any(axis=0)]
        raise ValueError(f"Columns {dataset.quote(infinite)} of exog hold inf. Replace it.")
    standardized = (values[:, :-1] - design.center[fit.columns]) / design.scale[fit.columns]
    index = standardized @ fit.slopes + values[:, -1] + effects
    index += new_offset(dataset, offset, frame, len(index)) / fitted.problem.unit
    if np.shape(error_scale) not in ((), index.shape):
        raise ValueError(
            f"scale has {np.size(error_scale)} rows and exog {len(index)}. Match them."
        )
    return Rows(
        index + 0 * error_scale, None if frame is None else frame.index, standardized, error_scale
    )


def _new_effects(
    fitted: Fitted, absorb: Any, frame: pd.DataFrame | None, n: int, notes: list[NbcregWarning]
) -> Array | float:
    absorbed, absorption = fitted.dataset.absorbed, fitted.problem.design.absorption
    if absorbed is None or absorption is None:
        if absorb is not None:
            raise ValueError(
                "The model absorbs nothing, so new rows take no absorb=. Leave it out."
            )
        return 0.0
    codes = absorbed.new_codes(absorb, frame, n, notes)
    if (apart := (codes >= 0).all(axis=1) & ~absorption.are_connected(codes)).any():
        notes.append(
            DataWarning(
                f"{apart.sum()} rows pair levels of {listing(absorbed.names)} that no fitted rows "
                "connect. The sum of their effects is not identified, so they predict NaN."
            )
        )
        codes[apart] = -1
    return np.where(codes < 0, np.nan, fitted.effects[codes + absorption.starts[:-1]]).sum(axis=1)


def _new_error_scales(
    fitted: Fitted, exog: Any, frame: pd.DataFrame | None, scale: Any, notes: list[NbcregWarning]
) -> Array | float:
    error_scale, names = fitted.dataset.error_scale, fitted.dataset.names
    if error_scale is None:
        if scale is not None:
            raise ValueError("The model has no scale=, so new rows take none. Leave it out.")
        return 1.0
    variables = list(error_scale.variable_columns())
    if scale is not None:
        frame = error_scale_frame(scale, variables)
    elif frame is None:
        frame = pd.DataFrame(np.reshape(exog, (-1, len(names))), columns=names)
    frame = with_index_levels(frame, variables.__contains__)
    if absent := [name for name in variables if name not in frame.columns]:
        raise ValueError(
            f"The error scale depends on {listing(absent)}. Add them to the new data, or give "
            "their values with scale=."
        )
    values = error_scale.replay(frame.copy(deep=False), np.arange(len(error_scale.names)), notes)
    return np.exp(
        values[:, :-1] / fitted.scales[len(names) :] @ fitted.fit.error_scale + values[:, -1]
    )
