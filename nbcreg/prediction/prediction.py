"""Predictions with intervals: the route of `get_prediction`, and its result."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import check_choice, check_probability
from .._support.parallel import Workers
from .._support.typing import Array
from .._support.warnings import ConvergenceWarning, warn
from ..data.arrays import new_offset
from ..distribution.transformation import Transformation
from ..effects.estimands import Functional, Mean, Quantile
from ..fitting.fitted import Fitted
from ..storage.migrations import Document
from ..storage.outdated import Correction
from ..storage.registry import StoredResult
from .fitted_range import warn_if_cut_short
from .folds import cross_validate, exchangeable_units, unsupported_option
from .intervals import ConformalIntervals, Intervals, ModelIntervals, restore_intervals
from .new_rows import Rows, read_rows
from .predict import code_name, predicted_values, warn_if_censored

# The model's intervals are warned of if selection may have hidden this share of the error variance.
# benchmarks/evidence/predictions.py measures their coverage on both sides of it.
_MOST_OPTIMISM = 0.07
# They are warned of too below this many clusters. If clusters explain most of the error, a 95%
# interval from 10 of them covers 90% of a new cluster's rows, as the t distribution shows.
_FEWEST_CLUSTERS = 10


class Prediction(StoredResult, kind="prediction"):
    """Predictions with intervals for new observations, from ``get_prediction``."""

    def __init__(
        self, transformation: Transformation, rows: Rows, intervals: Intervals, units: str | None
    ) -> None:
        self._transformation = transformation
        self._rows = rows
        self._intervals = intervals
        self._units = units

    def _to_document(self) -> Document:
        return {
            "transformation": self._transformation.to_document(),
            "index": self._rows.index,
            "labels": self._rows.labels,
            "error_scale": self._rows.error_scale,
            "are_new": self._rows.are_new,
            "units": self._units,
            "intervals": self._intervals.to_document(),
        }

    @classmethod
    def _from_document(cls, document: Document) -> "Prediction":
        rows = Rows(document["index"], document["labels"], None, document["error_scale"])
        rows = replace(rows, are_new=document["are_new"])
        g = Transformation.from_document(document["transformation"])
        return cls(g, rows, restore_intervals(document["intervals"]), document["units"])

    def _corrections(self) -> list[Correction]:
        subject = (
            "conformal intervals, which were too short with clusters or where they reached the "
            "range of the fitted responses, and too long with frequency weights"
        )
        return [Correction("0.5.0", subject)] * isinstance(self._intervals, ConformalIntervals)

    def _predicted(self, functional: Functional) -> Array:
        is_checked = self._rows.are_new and self._units is None
        return predicted_values(self._transformation, self._rows, functional, is_checked)

    @property
    def predicted(self) -> Array:
        """The predicted medians."""
        return self._predicted(Quantile(0.5))

    @property
    def predicted_mean(self) -> Array:
        """The predicted means."""
        return self._predicted(Mean())

    def conf_int(self, obs: bool = True, alpha: float = 0.05) -> Array:
        """Return equal-tailed prediction intervals.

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
        index = self._rows.index
        limits = self._intervals.limits(self._transformation, index, alpha)
        warn_if_censored(self._transformation, limits, index[:, None])
        if self._units is None:  # Labels have no values beyond their last.
            is_cut = self._intervals.is_cut_short(self._transformation, index, alpha)
            warn_if_cut_short(self._transformation, is_cut, "interval")
        return limits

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


def predict_with_intervals(
    fitted: Fitted,
    exog: Any,
    transform: bool,
    offset: Any,
    scale: Any,
    absorb: Any,
    method: str,
    workers: Workers,
) -> Prediction:
    """Carry out `get_prediction`, whose docstring describes the arguments."""
    check_choice("method", method, ["model", "conformal"])
    rows = read_rows(fitted, exog, transform, offset, scale, absorb)
    if method == "model":
        intervals = _model_intervals(fitted, rows)
    else:
        intervals = _conformal_intervals(fitted, rows, exog, transform, offset, workers)
    return Prediction(fitted.transformation, rows, intervals, code_name(fitted))


def _model_intervals(fitted: Fitted, rows: Rows) -> Intervals:
    """Widen the error's scale by the variance of the estimated index, x'Var(β̂)x."""
    problem = fitted.problem
    g = fitted.transformation
    x = rows.standardized
    if x is None:
        x = problem.design.standardized(fitted.fit.columns)
    # An unbounded slope has no variance to add; the fit has warned of it.
    covariance = np.nan_to_num(fitted.linearized.parameters.covariance[: x.shape[1], : x.shape[1]])
    variance = np.maximum(np.einsum("ij,ij->i", x @ covariance, x), 0)
    # The absorbed effects are estimates too, each from a few rows.
    variance += problem.design.n_absorbed / problem.nobs * g.link.variance * g.error**2
    error_scale = np.sqrt((rows.error_scale * g.error) ** 2 + variance / g.link.variance)
    return ModelIntervals(
        error_scale, _doubt_from_clusters(fitted) or _doubt_from_selection(fitted)
    )


def _doubt_from_clusters(fitted: Fitted) -> str | None:
    """Say so if the clusters are too few to show how far a new cluster can lie from the rest."""
    n_clusters = fitted.problem.covariance.n_clusters
    if not n_clusters or n_clusters >= _FEWEST_CLUSTERS or fitted.dataset.absorbed is not None:
        return None
    return (
        f"The model was fitted on {n_clusters} clusters. These intervals are for further rows of "
        "those, and are probably too short for rows of a new cluster. Fit more clusters."
    )


def _doubt_from_selection(fitted: Fitted) -> str | None:
    """Say so if selection has probably made the model's intervals too short.

    The best k of p useless columns explain about k(1 + 2 log(p / k)) / n of the error variance.
    """
    problem = fitted.problem
    n_selected = len(np.setdiff1d(fitted.fit.columns, problem.unpenalized))
    n_candidates = problem.design.n_usable - len(problem.unpenalized)
    if problem.options.penalty is None or not 0 < n_selected < n_candidates:
        return None
    optimism = n_selected * (1 + 2 * math.log(n_candidates / n_selected)) / problem.nobs
    if optimism <= _MOST_OPTIMISM:
        return None
    remedy = "Use get_prediction(..., method='conformal'), which repeats the selection in folds."
    if unsupported_option(fitted) is not None:
        remedy = "Check their coverage on rows that were not fitted."
    return (
        f"The model selected {n_selected} of {n_candidates} columns on {problem.nobs} rows. These "
        "intervals take that selection as given, so they are probably too short for new rows. "
        + remedy
    )


def _conformal_intervals(
    fitted: Fitted, rows: Rows, exog: Any, transform: bool, offset: Any, workers: Workers
) -> Intervals:
    """Evaluate each fold's model on the new rows, to which its residuals will be added."""
    folds = cross_validate(fitted, workers)
    if n_failed := sum(not fold.converged for fold in folds):
        warn(
            ConvergenceWarning(
                f"The fit did not converge in {n_failed} of {len(folds)} folds. The conformal "
                "intervals still hold, but may be wide. Use fewer columns, or a larger lam."
            )
        )
    dataset = fitted.dataset.as_given
    inputs = np.unique(np.concatenate([fold.model.inputs for fold in folds]))
    if exog is None:
        values = dataset.matrix[:, inputs]
        shift = dataset.per_row.get("offset", 0.0)
    else:
        values, frame = dataset.new_rows(exog, inputs, transform, [])
        if np.isinf(values).any():
            infinite = inputs[np.isinf(values[:, :-1]).any(axis=0)]
            raise ValueError(f"Columns {dataset.quote(infinite)} of exog hold inf. Replace it.")
        shift = values[:, -1] + new_offset(dataset, offset, frame, len(values))
    # A row that the whole fit cannot predict gets no interval either.
    shift = shift + 0 * rows.index
    return ConformalIntervals(
        [fold.model.g for fold in folds],
        [fold.residuals for fold in folds],
        [fold.weights for fold in folds],
        np.array([fold.model.index(values, inputs) + shift for fold in folds]),
        *exchangeable_units(fitted.problem),
    )
