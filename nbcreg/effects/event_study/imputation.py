"""Differences in differences by imputation, applied to the residuals of the untreated model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._support.typing import Array
from ...estimation.problem import RowProblem
from ..estimate import Estimate
from ..regression import Regression
from .solved_effects import SolvedEffects
from .study_sample import IDENTIFIED, untreated_weights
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
    problem : RowProblem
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
        problem: RowProblem,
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
        self._event_time = event_time
        self._regression_weights = untreated_weights(problem.rows, event_time >= 0)
        self._regression_weights /= self._regression_weights.sum()
        assert problem.rows.absorption is not None
        self._effects = SolvedEffects(
            problem.rows.absorption.codes, weights=self._regression_weights
        )
        self._regression = self._regress_on(controls)
        self._row_effects = self._regression.residuals(self._model_residuals)
        self._adjusted_residuals = self._regression.enlarged(self._row_effects)

    def effect(self, rows: Array) -> Estimate:
        """Estimate the mean effect on the treated rows of an (n,) mask."""
        target = self._target(rows)
        value = float(target @ self._row_effects)
        residuals = np.where(rows, self._row_effects - value, self._adjusted_residuals)
        return self._with_model_error(self._imputed(value, target, residuals))

    def linear_average(self) -> Estimate:
        """Estimate the average with no model, which assumes parallel trends in y itself.

        A treated row's residual is measured from the effect in its period since adoption.
        """
        row_effects = self._regression.residuals(self._response)
        treated = self._event_time >= 0
        target = self._target(treated)
        lags = self._event_time[treated].astype(np.intp)
        totals = np.bincount(lags, (target * row_effects)[treated])
        residuals = self._regression.enlarged(row_effects)
        lag_effects = totals[lags] / np.bincount(lags, target[treated])[lags]
        residuals[treated] = row_effects[treated] - lag_effects
        return self._imputed(float(totals.sum()), target, residuals)

    def _imputed(self, value: float, target: Array, residuals: Array) -> Estimate:
        """Return the estimate Σ (tᵢ - hᵢ) rᵢ, where Σ hᵢrᵢ is the mean of r̂ under the `target` t.

        With Z for the dummies and the controls, h = W Z (Z'WZ)⁻ Z't.
        """
        fit = self._regression.projection
        balancing = self._effects.solved(target)
        if fit.rank:
            balancing += fit.basis @ (target @ fit.basis)
        weights = target - fit.weights * balancing
        return self._weighted_sum(value, weights, residuals)

    @property
    def inflation(self) -> float:
        """The factor by which estimating the controls' slopes multiplies the average's variance.

        It is the ratio of Σ (tᵢ - hᵢ)² with and without them, which holds for independent errors.
        """
        fit = self._regression.projection
        target = self._target(self._event_time >= 0)
        without = target - fit.weights * self._effects.solved(target)
        weights = without - fit.weights * (fit.basis @ (target @ fit.basis))
        return max(float(weights @ weights / (without @ without)), 1.0)

    def _weighted_sum(self, value: float, weights: Array, residuals: Array) -> Estimate:
        if self._problem.options.cov_type == "CR2":  # It alone adjusts the clusters' residuals.
            return Estimate.of_weighted_sum(self._problem, value, weights, residuals, self._arms)
        return Estimate(value, weights * residuals, weights, residuals, self._arms)

    def mean_response(self, rows: Array) -> Estimate:
        """Estimate the mean outcome in the rows of an (n,) mask."""
        return Estimate.of_mean(self._response, self._target(rows), self._arms)

    def leads(self, indicators: Array) -> Iterator[Estimate]:
        """Estimate placebo effects: the slopes of `indicators` in the untreated rows' regression.

        `indicators` has shape (leads, n). If they are collinear with the fixed effects and the
        controls, columns are dropped from the end, so the result may be shorter.
        """
        for n_leads in range(len(indicators), 0, -1):
            columns = np.vstack([indicators[:n_leads], self._controls.T]).T
            regression = self._regress_on(columns)
            if regression.rank == self._regression.rank + n_leads:
                break
        else:
            return
        fit = regression.projection
        residuals = regression.enlarged(regression.residuals(self._model_residuals))
        for coordinates in fit.whitening[:n_leads]:
            weights = fit.weights * (fit.basis @ coordinates)
            value = float(weights @ self._model_residuals)
            yield self._with_model_error(self._weighted_sum(value, weights, residuals))

    def _regress_on(self, columns: Array) -> Regression:
        """Return the regression on these columns and the fixed effects, in untreated rows."""
        return Regression(
            self._problem,
            columns,
            self._regression_weights,
            self._arms,
            absorption=self._effects,
            tolerance=IDENTIFIED,
        )

    def _target(self, rows: Array) -> Array:
        """Return weights that sum to 1 over these rows, and are 0 in the others."""
        return self._problem.rows.weights * rows / (self._problem.rows.weights @ rows)

    def _with_model_error(self, estimate: Estimate) -> Estimate:
        """Add the sampling error of the predictions m to an estimate Σ wᵢ(yᵢ - mᵢ)."""
        through_model = self._model.influence(estimate.weights)
        return replace(estimate, influence=estimate.influence - through_model)
