"""Compute the index and the error scale of the rows to predict, which are fitted or new."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import listing
from .._support.typing import Array
from .._support.warnings import DataWarning, NbcregWarning, Notes
from ..data.arrays import new_offset
from ..data.frames import with_index_levels
from ..fitting.fitted import Fitted
from ..formula.error_scale import error_scale_frame


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows to predict.

    Attributes
    ----------
    index : ndarray of shape (n,)
        The linear index of the centred columns, with any offset and absorbed effects.
    labels : pandas.Index or None
        The rows' labels, if the data had any.
    standardized : ndarray of shape (n, k), optional
        The standardized columns of the model, for new rows only.
    error_scale : float or ndarray of shape (n,)
        Each row's error scale, which is 1 unless it is modelled.
    are_new : bool
        Whether they are other rows than the fitted ones.
    """

    index: Array
    labels: pd.Index | None
    standardized: Array | None = None
    error_scale: Array | float = 1.0
    are_new: bool = False

    def label(self, values: Array, name: str | None = None) -> Any:
        """Return one value for each row as a Series, or as it is if the rows have no labels."""
        return values if self.labels is None else pd.Series(values, self.labels, name=name)


def read_rows(
    fitted: Fitted,
    exog: Any = None,
    transform: bool = True,
    offset: Any = None,
    scale: Any = None,
    absorb: Any = None,
) -> Rows:
    """Return the rows of `exog`, or the fitted rows if it is None, given `predict`'s arguments."""
    dataset = fitted.dataset
    fit = fitted.fit
    design = fitted.problem.design
    if exog is None:
        if not (offset is scale is absorb is None):
            raise ValueError("offset=, scale= and absorb= are for new rows. Give exog too.")
        problem = fitted.problem
        labels = dataset.index if dataset.labelled else None
        return Rows(problem.index(fit), labels, None, problem.likelihood.error_scales(fit))
    warnings: list[NbcregWarning] = []
    # The last column of `values` is NaN in incomplete rows and 0 elsewhere.
    values, frame = dataset.new_rows(exog, fit.columns, transform, warnings)
    error_scale = _new_error_scales(fitted, exog, frame, scale, warnings)
    effects = _new_effects(fitted, absorb, frame, len(values), warnings)
    Notes(warnings).issue()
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
    index = index + 0 * error_scale  # A row whose error scale is NaN gets no prediction.
    labels = None if frame is None else frame.index
    return Rows(index, labels, standardized, error_scale, are_new=True)


def _new_effects(
    fitted: Fitted, absorb: Any, frame: pd.DataFrame | None, n: int, warnings: list[NbcregWarning]
) -> Array | float:
    """Return the sum of each new row's absorbed effects, and add to `warnings`.

    The sum is NaN for a level that was not fitted, or for levels that no fitted rows connect.
    """
    absorbed = fitted.dataset.absorbed
    absorption = fitted.problem.design.absorption
    if absorbed is None or absorption is None:
        if absorb is not None:
            raise ValueError(
                "The model absorbs nothing, so new rows take no absorb=. Leave it out."
            )
        return 0.0
    codes = absorbed.new_codes(absorb, frame, n, warnings)
    if (disconnected := (codes >= 0).all(axis=1) & ~absorption.are_connected(codes)).any():
        warnings.append(
            DataWarning(
                f"{disconnected.sum()} rows pair levels of {listing(absorbed.names)} that no "
                "fitted rows connect. The sum of their effects is not identified, so they predict "
                "NaN."
            )
        )
        codes[disconnected] = -1
    return np.where(codes < 0, np.nan, fitted.effects[codes + absorption.starts[:-1]]).sum(axis=1)


def _new_error_scales(
    fitted: Fitted, exog: Any, frame: pd.DataFrame | None, scale: Any, warnings: list[NbcregWarning]
) -> Array | float:
    """Return each new row's error scale exp(z'γ), with z from `scale` or else from `exog`."""
    error_scale = fitted.dataset.error_scale
    names = fitted.dataset.names
    if error_scale is None:
        if scale is not None:
            raise ValueError("The model has no scale=, so new rows take none. Leave it out.")
        return 1.0
    variables = list(error_scale.variable_columns())
    if scale is not None:
        frame = error_scale_frame(scale, variables)
    elif frame is None:
        given = fitted.dataset.as_given
        shared = [name for name in variables if name in given.position]
        positions = np.array([given.position[name] for name in shared], np.intp)
        frame = pd.DataFrame(given.new_rows(exog, positions, False, [])[0][:, :-1], columns=shared)
    frame = with_index_levels(frame, variables.__contains__)
    if absent := [name for name in variables if name not in frame.columns]:
        raise ValueError(
            f"The error scale depends on {listing(absent)}. Add them to the new data, or give "
            "their values with scale=."
        )
    values = error_scale.replay(frame.copy(deep=False), np.arange(len(error_scale.names)), warnings)
    return np.exp(
        values[:, :-1] / fitted.scales[len(names) :] @ fitted.fit.error_scale + values[:, -1]
    )
