"""Predictions on the response's scale, and their intervals."""

from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import check_probability
from .._support.typing import Array
from .._support.warnings import InferenceWarning, warn
from ..distribution.transformation import Transformation
from ..effects.censoring import unidentified_range
from ..effects.estimands import Functional, Mean, Quantile
from ..effects.requested import FUNCTIONALS, read_target
from ..fitting.fitted import Fitted
from .new_rows import Rows


def _predicted(g: Transformation, rows: Rows, functional: Functional) -> Array:
    return _flagged(g, functional.value(g, rows.index, rows.error_scale), rows.index)


def _flagged(g: Transformation, values: Array, index: Array) -> Array:
    if g.is_open and (np.isnan(values) & ~np.isnan(index)).any():
        warn(InferenceWarning(unidentified_range(g.cells)))
    return values


class Prediction:
    """Predictions with intervals for new observations, from ``get_prediction``."""

    def __init__(
        self, transformation: Transformation, rows: Rows, index_variance: Array, units: str | None
    ) -> None:
        self._transformation, self._rows, self._units = transformation, rows, units
        self._error_scale = np.sqrt(
            (rows.error_scale * transformation.error) ** 2
            + index_variance / transformation.link.variance
        )

    @property
    def predicted(self) -> Array:
        """The predicted medians."""
        return _predicted(self._transformation, self._rows, Quantile(0.5))

    @property
    def predicted_mean(self) -> Array:
        """The predicted means."""
        return _predicted(self._transformation, self._rows, Mean())

    def conf_int(self, obs: bool = True, alpha: float = 0.05) -> Array:
        """Return equal-tailed prediction intervals, widened for the error in the slopes.

        Parameters
        ----------
        obs : bool, default True
            Must be True: the intervals are for a new observation, not for its mean.
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        ndarray
            A row of lower and upper limits for each row.
        """
        if obs is not True:
            raise ValueError("Only obs=True is available: intervals for a new observation.")
        check_probability("alpha", alpha)
        margins = np.outer(
            self._error_scale,
            self._transformation.link.quantile(np.array([alpha / 2, 1 - alpha / 2])),
        )
        index = self._rows.index[:, None]
        return _flagged(self._transformation, self._transformation.inverse(index + margins), index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions and their intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        DataFrame
            ``median``, ``mean``, ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        values = np.column_stack([self.predicted, self.predicted_mean, self.conf_int(alpha=alpha)])
        columns = ["median", "mean", "obs_ci_lower", "obs_ci_upper"]
        return pd.DataFrame(values, self._rows.labels, pd.Index(columns, name=self._units))

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _repr_html_(self) -> str:
        return self.summary_frame()._repr_html_()


def _code_name(fitted: Fitted, y: Any = None) -> str | None:
    response = fitted.dataset.response
    return (
        f"category code of {response.name}" if response.labels is not None and y is None else None
    )


def predict_response(fitted: Fitted, rows: Rows, which: str, q: Any, y: Any) -> Any:
    at = read_target(which, q, y, fitted.dataset.response)
    if (functional := FUNCTIONALS[which](at)).is_index:
        return rows.label(fitted.on_latent_scale(rows.index))
    paired = isinstance(y, pd.Series | np.ndarray) and at.shape == rows.index.shape
    if isinstance(y, pd.Series) and not (
        paired and (rows.labels is None or y.index.equals(rows.labels))
    ):
        raise ValueError("y as a Series must have the index of the rows. Otherwise pass a list.")
    if paired or at.ndim == 0:
        return rows.label(
            _predicted(fitted.transformation, rows, functional), _code_name(fitted, y)
        )
    across = Rows(rows.index[:, None], None, None, np.reshape(rows.error_scale, (-1, 1)))
    values = _predicted(fitted.transformation, across, functional)
    if rows.labels is None:
        return values
    columns = pd.Index(list(y if q is None else q), name=_code_name(fitted, y))
    return pd.DataFrame(values, rows.labels, columns)


def predict_with_intervals(fitted: Fitted, rows: Rows) -> Prediction:
    x = rows.standardized
    if x is None:
        x = fitted.problem.design.standardized(fitted.fit.columns)
    # An unbounded slope has no variance to add; the fit has warned of it.
    covariance = np.nan_to_num(fitted.linearized.parameters.covariance[: x.shape[1], : x.shape[1]])
    variance = np.maximum(np.einsum("ij,ij->i", x @ covariance, x), 0)
    # The absorbed effects are estimates too, each from a few rows.
    absorbed = fitted.problem.design.n_absorbed / fitted.problem.nobs
    variance += absorbed * fitted.transformation.link.variance * fitted.transformation.error**2
    return Prediction(fitted.transformation, rows, variance, _code_name(fitted))


def predict_linear_model(fitted: Fitted, rows: Rows) -> Any:
    origin = fitted.problem.likelihood.origin
    return rows.label(
        origin + (rows.index - fitted.fit.cutpoints[0]) * fitted.unit, _code_name(fitted)
    )
