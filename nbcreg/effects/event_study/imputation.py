"""Differences in differences by imputation, applied to the residuals of the untreated model."""

from dataclasses import replace

import numpy as np

from ..._support.tolerances import HALF_THE_DIGITS, ROUNDING
from ..._support.typing import Array
from ...estimation.problem import Problem
from ..estimate import Estimate
from ..regression import Regression
from .untreated_model import UntreatedModel


class Imputation:
    """The imputation estimator of Borusyak, Jaravel and Spiess (2024), on a model's residuals.

    Let r = y - m be the outcome less the model's prediction of the untreated outcome. Fixed
    effects and controls are fitted to r by least squares in the untreated rows, which gives r̂ in
    every row. The effect on a set S of treated rows is the weighted mean over S of r - r̂.

    The regression corrects additive errors of the model. Where g is linear, m lies in the span of
    the regressors and the result is the usual imputation estimate.

    Parameters
    ----------
    problem : Problem
        The study's n rows, with their weights, absorbed factors and covariance.
    controls : (n, k) array
        The standardized controls.
    response : (n,) array
    model : UntreatedModel
    event_time : (n,) array
        Each row's periods since adoption, which is -inf if its unit never adopts.
    """

    def __init__(
        self,
        problem: Problem,
        controls: Array,
        response: Array,
        model: UntreatedModel,
        event_time: Array,
    ) -> None:
        self._problem = problem
        self._controls = controls
        self._response = response
        self._model = model
        self._arms = np.isfinite(event_time).astype(np.intp)
        self._model_residuals = response - model.predictions
        # A negligible weight takes the treated rows out of the regression but keeps them in its
        # arrays, so that they get fitted values.
        self._regression_weights = problem.weights * np.where(event_time >= 0, ROUNDING, 1)
        self._regression = self._regress_on(controls)
        self._row_effects = self._regression.residuals(self._model_residuals)

    def effect(self, rows: Array) -> Estimate:
        """Estimate the mean effect on the treated rows of an (n,) mask."""
        return self._with_model_error(self._imputed(self._model_residuals, self._row_effects, rows))

    def linear_effects(self, row_sets: list[Array]) -> list[Estimate]:
        """Estimate the same effects with no model, which assumes parallel trends in y itself."""
        row_effects = self._regression.residuals(self._response)
        return [self._imputed(self._response, row_effects, rows) for rows in row_sets]

    def _imputed(self, response: Array, row_effects: Array, rows: Array) -> Estimate:
        """Return the mean of `row_effects` in `rows`, with the error of imputing `response`."""
        target = self._target(rows)
        value = float(target @ row_effects)
        imputed = self._regression.average_prediction(response, target, self._controls)
        residuals = np.where(rows, row_effects - value, imputed.residuals)
        return Estimate.of_weighted_sum(
            self._problem, value, target - imputed.weights, residuals, self._arms
        )

    def mean_response(self, rows: Array) -> Estimate:
        """Estimate the mean outcome in the rows of an (n,) mask."""
        return Estimate.of_mean(self._response, self._target(rows), self._arms)

    def leads(self, indicators: Array) -> list[Estimate]:
        """Estimate placebo effects: the slopes of `indicators` in the untreated rows' regression.

        `indicators` has shape (n, leads). If they are collinear with the fixed effects and the
        controls, columns are dropped from the end, so the result may be shorter.
        """
        for n_leads in range(indicators.shape[1], 0, -1):
            columns = np.column_stack([indicators[:, :n_leads], self._controls])
            regression = self._regress_on(columns)
            if regression.rank == self._regression.rank + n_leads:
                break
        else:
            return []
        estimates = []
        for direction in np.eye(n_leads, columns.shape[1]):
            change = np.broadcast_to(direction, columns.shape)
            slope = regression.average_change(self._model_residuals, self._problem.weights, change)
            estimates.append(self._with_model_error(slope))
        return estimates

    def _regress_on(self, columns: Array) -> Regression:
        """Return the regression on these columns and the fixed effects, in untreated rows."""
        return Regression(
            self._problem,
            columns,
            self._regression_weights,
            self._arms,
            absorption=self._problem.design.absorption,
            tolerance=HALF_THE_DIGITS / 10,
        )

    def _target(self, rows: Array) -> Array:
        """Return weights that sum to 1 over these rows, and are 0 in the others."""
        return self._problem.weights * rows / (self._problem.weights @ rows)

    def _with_model_error(self, estimate: Estimate) -> Estimate:
        """Add the sampling error of the predictions m to an estimate Σ wᵢ(yᵢ - mᵢ)."""
        through_model = self._model.influence(estimate.weights)
        return replace(estimate, influence=estimate.influence - through_model)
