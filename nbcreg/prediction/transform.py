"""The estimated transformation, its inverse, and the nearest Box-Cox power."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._support.typing import Array
from ..distribution.box_cox import BoxCoxFit
from ..fitting.fitted import Fitted
from ..storage.registry import StoredFields
from .new_rows import read_rows


@dataclass(frozen=True)
class BoxCoxPower(StoredFields, kind="nearest power"):
    """The Box-Cox power nearest to the estimated g, over the middle 98% of the rows.

    Distances are root mean squares in error standard deviations. Below about 0.1, the
    transformation would have served.

    Attributes
    ----------
    power : float
        The nearest power, between -3 and 3; 0 is the logarithm.
    shift : float
        What was added to the response first: 0 if it is positive, else one minus its minimum.
    distance : float
        How far that power is from g.
    r_squared : float
        The share of g's variance that it explains.
    log_distance, linear_distance : float
        How far the logarithm, and the response as it is, are from g.
    """

    power: float
    shift: float
    distance: float
    r_squared: float
    log_distance: float
    linear_distance: float


def _shaped_like(template: Any, values: Array) -> Any:
    """Return `values` as a Series, an array or a scalar, whichever `template` is."""
    if isinstance(template, pd.Series):
        return pd.Series(values, template.index, name=template.name)
    return values[()]


def to_latent(fitted: Fitted, y: Any) -> Any:
    """Return g(y), on the scale of x'β."""
    g = fitted.transformation.forward(fitted.dataset.response.numbers("y", y))
    return _shaped_like(y, fitted.on_latent_scale(g))


def to_response(fitted: Fitted, z: Any) -> Any:
    """Return g⁻¹(z), for z on the scale of x'β."""
    centred = (np.asarray(z, dtype=float) - fitted.index_origin(fitted.fit)) / fitted.problem.unit
    return _shaped_like(z, np.asarray(fitted.transformation.inverse(centred)))


def residuals(fitted: Fitted) -> Any:
    """Return (g(y) - x'β) / σ for each fitted row, with its error scale σ.

    It is NaN where the response is censored over several cells, or lies in an open-ended one.
    """
    rows = read_rows(fitted)
    cells = fitted.dataset.cells
    scores = fitted.transformation.scores
    unknown = ~cells.known | np.isinf(cells.high - cells.low)[cells.first]
    return rows.label(
        np.where(unknown, np.nan, scores[cells.first] - rows.index)
        * fitted.problem.unit
        / rows.error_scale
    )


def nearest_power(fitted: Fitted) -> BoxCoxPower:
    """Return the Box-Cox power that approximates the estimated g best."""
    if len(fitted.transformation.known_points()[0]) < 3:
        raise ValueError(
            "The response is known at two values or fewer, so every power serves equally well."
        )
    fit = BoxCoxFit(fitted.transformation)
    power = fit.nearest()
    deviation = fitted.transformation.link.variance**0.5 / fitted.problem.unit
    explained = 1 - fit.distance(power) ** 2 / float(fit.scores.var())
    return BoxCoxPower(
        power=power,
        shift=fit.shift,
        distance=fit.distance(power) / deviation,
        r_squared=explained,
        log_distance=fit.distance(0) / deviation,
        linear_distance=fit.distance(1) / deviation,
    )
