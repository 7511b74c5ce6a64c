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
        """Impute each row's untreated outcome, from which an event study's effects are averaged.

        `model` predicts the untreated outcome as m (n,). Its residuals r = y - m, for the
        `response` y, are regressed on the `controls` (n, k) and the fixed effects of `problem` in
        the untreated rows. The imputed outcome is m + r̂, for the fitted values r̂. Treated rows
        get a negligible weight, so they have fitted values but do not affect the fit.

        `event_time` (n,) counts the periods since adoption. It is at least 0 in treated rows, and
        -inf in units that never adopt, so `_arms` is 1 for adopters and 0 for the rest.
        `_row_effects` (n,) is r - r̂: a treated row's estimated effect, and an untreated row's
        residual. `_adjusted_residuals` divides it by about √(1 - leverage), as in HC2, for the
        variances.
        """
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
        # This solves the fixed effects' normal equations, for every regression with these weights.
        self._effects = SolvedEffects(
            problem.rows.absorption.codes, weights=self._regression_weights
        )
        self._regression = self._regress_on(controls)
        self._row_effects = self._regression.residuals(self._model_residuals)
        self._adjusted_residuals = self._regression.enlarged(self._row_effects)

    def effect(self, rows: Array) -> Estimate:
        """Return the mean effect on the treated rows of an (n,) mask, with its influence function.

        This is the imputation estimator of Borusyak, Jaravel and Spiess (2024): the weighted mean
        of `_row_effects`, each row's outcome less its imputed untreated outcome. For the variance,
        a row of the mask has its deviation from that mean as its residual. An untreated row has its
        regression residual, enlarged for leverage. The error of the model's predictions is added.
        """
        target = self._target(rows)
        value = float(target @ self._row_effects)
        residuals = np.where(rows, self._row_effects - value, self._adjusted_residuals)
        return self._with_model_error(self._imputed(value, target, residuals))

    def linear_average(self) -> Estimate:
        """Return the average effect on all treated rows, under parallel trends in y itself.

        This is the imputation estimator of Borusyak, Jaravel and Spiess (2024), without the model
        of g. Fixed effects and controls are fitted to y in the untreated rows, and the estimate is
        the weighted mean of y - ŷ in the treated ones. For the variance, a treated row's residual
        is its y - ŷ less the mean of those with the same lag, or number of periods since adoption.
        An untreated row's is enlarged for leverage.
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
        """Return an imputation estimate `value` as a weighted sum of outcomes, with its influence.

        The estimate is Σ tᵢ(rᵢ - r̂ᵢ), where t is `target`, the weights of the treated rows, and r̂
        is the least-squares fit to an outcome r in the untreated rows. So it equals Σ (tᵢ - hᵢ) rᵢ
        with h = W Z (Z'WZ)⁻ Z't, for that regression's weights W and its dummies and controls Z.
        Row i's influence is tᵢ - hᵢ times its entry of `residuals`. All arrays have shape (n,).
        """
        fit = self._regression.projection
        # Z (Z'WZ)⁻ Z't is the sum of a part for the dummies and BB't, where the `basis` B holds the
        # controls, made orthonormal and orthogonal to the dummies under W.
        balancing = self._effects.solved(target)
        if fit.rank:
            balancing += fit.basis @ (target @ fit.basis)
        weights = target - fit.weights * balancing
        return self._weighted_sum(value, weights, residuals)

    @property
    def inflation(self) -> float:
        """The factor by which estimating the controls' slopes multiplies the average's variance.

        The average effect is Σ (tᵢ - hᵢ) yᵢ, where t weights the treated rows and h are the weights
        by which the untreated rows' regression imputes their mean. For independent errors of equal
        variance, the factor is the ratio of Σ (tᵢ - hᵢ)² with and without the controls. It is kept
        at 1 or more.
        """
        fit = self._regression.projection
        target = self._target(self._event_time >= 0)
        # h = W [D (D'WD)⁻ D't + BB't], for the regression's weights W, the fixed effects' dummies
        # D, and the controls B, made orthonormal and orthogonal to D. `solved` gives the first term
        # in the brackets, and `basis` is B.
        without_controls = target - fit.weights * self._effects.solved(target)
        with_controls = without_controls - fit.weights * (fit.basis @ (target @ fit.basis))
        return max(
            float(with_controls @ with_controls / (without_controls @ without_controls)), 1.0
        )

    def _weighted_sum(self, value: float, weights: Array, residuals: Array) -> Estimate:
        """Return the estimate `value` = Σ wᵢyᵢ, on which row i has the influence wᵢeᵢ.

        The outcomes' `weights` w and the `residuals` e have shape (n,). Under the CR2 covariance,
        the residuals are first adjusted for their cluster's leverage.
        """
        if self._problem.options.cov_type == "CR2":
            return Estimate.of_weighted_sum(self._problem, value, weights, residuals, self._arms)
        return Estimate(value, weights * residuals, weights, residuals, self._arms)

    def mean_response(self, rows: Array) -> Estimate:
        """Estimate the mean outcome in the rows of an (n,) mask."""
        return Estimate.of_mean(self._response, self._target(rows), self._arms)

    def leads(self, indicators: Array) -> Iterator[Estimate]:
        """Yield placebo effects for the periods before adoption, with their influence functions.

        `indicators` (leads, n) marks the rows in each such period. The effects are their slopes
        when the model's residuals are regressed on them, the controls and the fixed effects in the
        untreated rows (Borusyak, Jaravel and Spiess, 2024). Indicators are dropped from the end
        until each adds to the regression's rank, so there may be fewer effects, or none.
        """
        for n_leads in range(len(indicators), 0, -1):
            columns = np.vstack([indicators[:n_leads], self._controls.T]).T
            regression = self._regress_on(columns)
            if regression.rank == self._regression.rank + n_leads:
                break
        else:
            return
        fit = regression.projection
        # For the variance, the regression's residuals are enlarged for their leverage, as in HC2.
        residuals = regression.enlarged(regression.residuals(self._model_residuals))
        # Let X be the columns less their fixed effects, W the weights and r the model's residuals.
        # The `basis` B = XA is orthonormal under W, for the `whitening` matrix A, so the slopes are
        # A B'W r. Slope j is thus a weighted sum of r, with the weights W B aⱼ for row aⱼ of A.
        for coordinates in fit.whitening[:n_leads]:
            weights = fit.weights * (fit.basis @ coordinates)
            value = float(weights @ self._model_residuals)
            yield self._with_model_error(self._weighted_sum(value, weights, residuals))

    def _regress_on(self, columns: Array) -> Regression:
        """Return the regression on `columns` (n, k) and the fixed effects in the untreated rows.

        It imputes the treated rows' outcomes without treatment or, with indicators of the periods
        before adoption among the columns, estimates placebo effects. The result is a least-squares
        projection that can be applied to any response. Untreated rows have their sampling weights.
        Treated rows have a negligible one, so they get fitted values but do not affect the fit.
        """
        return Regression(
            self._problem,
            columns,
            self._regression_weights,
            self._arms,  # Whether each row's unit ever adopts, which the estimates carry along.
            absorption=self._effects,
            # A column that varies only in treated rows keeps less variance than this, and is cut.
            tolerance=IDENTIFIED,
        )

    def _target(self, rows: Array) -> Array:
        """Return the row weights (n,), rescaled to sum to 1 in the mask `rows` and 0 outside it."""
        return self._problem.rows.weights * rows / (self._problem.rows.weights @ rows)

    def _with_model_error(self, estimate: Estimate) -> Estimate:
        """Add the sampling error of the model's predictions m to an estimate Σ wᵢ(yᵢ - mᵢ).

        The given influence (n,) takes m as fixed. Each row also moves Σ wᵢmᵢ through the model's
        estimated parameters, and that influence is subtracted, as m is.
        """
        through_model = self._model.influence(estimate.weights)
        return replace(estimate, influence=estimate.influence - through_model)
