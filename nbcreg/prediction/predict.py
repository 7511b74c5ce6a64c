"""Point predictions on the response's scale."""

from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import check_choice
from .._support.typing import Array
from .._support.warnings import InferenceWarning, warn
from ..distribution.transformation import Transformation
from ..effects.censoring import unidentified_range
from ..effects.estimands import Functional, Probability
from ..effects.requested import FUNCTIONALS, read_q_or_y
from ..fitting.fitted import Fitted
from .fitted_range import is_cut_short, warn_if_cut_short
from .new_rows import Rows

# which="prob" gives a column to each of at most this many counts, or this many other values.
_MOST_COUNTS = 1000
_MOST_CATEGORIES = 100


def predicted_values(
    g: Transformation, rows: Rows, functional: Functional, checks_range: bool = False
) -> Array:
    """Return an estimand in each row. With `checks_range`, warn if the fitted range cuts it short.

    The fitted rows' own responses lie inside that range, and so do all labels of an ordinal one.
    """
    values = functional.value(g, rows.index, rows.error_scale)
    warn_if_censored(g, values, rows.index)
    if checks_range:
        is_cut = is_cut_short(g, functional, rows.index, rows.error_scale)
        warn_if_cut_short(g, is_cut, "prediction")
    return values


def warn_if_censored(g: Transformation, values: Array, index: Array) -> None:
    """Warn if some values are NaN because they lie in a tail that censoring hides."""
    if g.is_open and (np.isnan(values) & ~np.isnan(index)).any():
        warn(InferenceWarning(unidentified_range(g.cells)))


def code_name(fitted: Fitted, y: Any = None) -> str | None:
    """Return the name of predictions that are codes of an ordinal response's labels."""
    response = fitted.dataset.response
    return (
        f"category code of {response.name}" if response.labels is not None and y is None else None
    )


def _as_column(rows: Rows) -> Rows:
    """Return the rows as a column, which broadcasts against a list of q or y."""
    return Rows(rows.index[:, None], None, None, np.reshape(rows.error_scale, (-1, 1)))


def predict_response(fitted: Fitted, rows: Rows, which: str, q: Any, y: Any) -> Any:
    """Carry out `predict`, whose docstring describes the arguments."""
    check_choice("which", which, [*FUNCTIONALS, "prob"])
    if which == "prob":
        if q is not None or y is not None:
            raise ValueError("which='prob' gives every category, and takes no q= or y=.")
        return _category_probabilities(fitted, rows)
    at = read_q_or_y(which, q, y, fitted.dataset.response)
    functional = FUNCTIONALS[which](at)
    if functional.is_index:
        return rows.label(fitted.on_latent_scale(rows.index))
    is_paired = isinstance(y, pd.Series | np.ndarray) and at.shape == rows.index.shape
    if isinstance(y, pd.Series) and not (
        is_paired and (rows.labels is None or y.index.equals(rows.labels))
    ):
        raise ValueError("y as a Series must have the index of the rows. Otherwise pass a list.")
    g = fitted.transformation
    checks_range = code_name(fitted) is None and (rows.are_new or q is not None)
    if is_paired or at.ndim == 0:
        return rows.label(predicted_values(g, rows, functional, checks_range), code_name(fitted, y))
    values = predicted_values(g, _as_column(rows), functional, checks_range)
    if rows.labels is None:
        return values
    columns = pd.Index(list(y if q is None else q), name=code_name(fitted, y))
    return pd.DataFrame(values, rows.labels, columns)


def _category_probabilities(fitted: Fitted, rows: Rows) -> Any:
    """Return P(Y = c) = P(Y ≤ c) − P(Y < c) in each row, for each observed value c."""
    response = fitted.dataset.response
    cells = fitted.dataset.cells
    categories = cells.low
    are_counts = bool((categories == np.round(categories)).all())
    if not cells.are_exact or len(cells) > (_MOST_COUNTS if are_counts else _MOST_CATEGORIES):
        kind = f"has {len(cells)} distinct values" if cells.are_exact else "is censored"
        raise ValueError(
            f"which='prob' is for an ordinal or count response, and {response.name!r} {kind}. Use "
            "which='cdf' with y=."
        )
    checks_range = rows.are_new and response.labels is None
    functional = Probability(categories)
    cumulative = predicted_values(fitted.transformation, _as_column(rows), functional, checks_range)
    probabilities = np.diff(cumulative, axis=1, prepend=0)
    if rows.labels is None:
        return probabilities
    names = categories.astype(int) if are_counts else categories
    if response.labels is not None:
        names = np.array(response.labels, object)[names]
    return pd.DataFrame(probabilities, rows.labels, pd.Index(names.tolist(), name=response.name))


def predict_linear_model(fitted: Fitted, rows: Rows) -> Any:
    """Return a linear model's fitted means, whose intercept is minus the solver's cutpoint."""
    means = fitted.problem.likelihood.origin + (rows.index - fitted.fit.cutpoints[0]) * fitted.unit
    return rows.label(means, code_name(fitted))
