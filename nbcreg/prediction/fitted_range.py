"""What the range of the fitted responses does to predictions.

The data say nothing of g beyond that range, so the model's predictions stop at its ends, and a
warning says when one does. Conformal intervals hold for any increasing g, so they continue it.
"""

from typing import Any

import numpy as np

from .._support.typing import Array
from .._support.warnings import InferenceWarning, warn
from ..distribution.transformation import Transformation
from ..effects.estimands import Functional, Probability, Quantile

# A tied end of the range is taken for a bound of the response if it holds this share of the rows,
_HEAP = 0.05
# or if the response has at most this many values, as a rating scale from 0 to 10 has.
_MOST_CATEGORIES = 11


def open_ends(g: Transformation) -> tuple[bool, bool]:
    """Return whether a new response could lie below the fitted ones, and whether above them.

    It cannot pass 0, a heap such as a top code, or the end of a scale of categories. At a censored
    end the predictions are NaN, and have a warning of their own.
    """
    cells = g.cells
    low, high = (
        cells.low[end] == cells.high[end] != 0
        and len(cells) > 2
        and not (g.is_tied(end) and (g.masses[end] >= _HEAP or len(cells) <= _MOST_CATEGORIES))
        for end in (0, -1)
    )
    return bool(low), bool(high)


def is_beyond(g: Transformation, latent: Array) -> Array:
    """Flag the values on the scale of g that lie beyond an open end of the fitted range."""
    below, above = open_ends(g)
    return (below & (latent < g.scores[0])) | (above & (latent > g.scores[-1]))


def is_cut_short(
    g: Transformation, functional: Functional, index: Array, error_scale: Array | float
) -> Array:
    """Flag the predictions of an estimand that the fitted range cuts short.

    Every mean loses a little of its tails. It is flagged if the median lies beyond the range.
    """
    probability: Any = functional.probability if isinstance(functional, Quantile) else 0.5
    is_cut = is_beyond(g, index + error_scale * g.error * g.link.quantile(probability))
    if isinstance(functional, Probability):  # Inside the range it needs g at its limit alone.
        limit = functional.limit
        return is_cut & ((limit < g.cells.low[0]) | (limit >= g.cells.high[-1]))
    return is_cut


def warn_if_cut_short(g: Transformation, is_cut: Array, what: str) -> None:
    """Warn of the rows whose `what`, such as "interval", is flagged in `is_cut` (rows, ...)."""
    if not (n_cut := int(np.any(is_cut, axis=tuple(range(1, is_cut.ndim))).sum())):
        return
    warn(
        InferenceWarning(
            f"In {n_cut} of {len(is_cut)} rows the {what} is cut short by the range of the fitted "
            f"responses, {g.cells.low[0]:.4g} to {g.cells.high[-1]:.4g}, beyond which the "
            "transformation is unknown. The intervals of get_prediction(method='conformal') go "
            "beyond it. To extrapolate far, use a linear model on the scale that nearest_power() "
            "suggests."
        )
    )
