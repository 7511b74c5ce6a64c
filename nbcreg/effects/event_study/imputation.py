"""Differences in differences by imputation, applied to the residuals of the untreated model."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._support.tolerances import NEGLIGIBLE
from ..._support.typing import Array
from ...estimation.absorption import Absorption
from ...estimation.problem import RowProblem
from ..estimate import Estimate
from ..regression import Regression
from .study_sample import IDENTIFIED, untreated_weights
from .untreated_model import UntreatedModel

# Up to this many levels beside those of the finest factor, a direct solve is the quicker.
_MOST_DIRECT_LEVELS = 600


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
        self._regression = self._regress_on(controls)
        assert problem.rows.absorption is not None
        self._effects = _FixedEffects(problem.rows.absorption, self._regression.projection.weights)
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
        return Estimate.of_weighted_sum(self._problem, value, weights, residuals, self._arms)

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
            slope = regression.average_change(
                self._model_residuals, self._problem.rows.weights, change
            )
            estimates.append(self._with_model_error(slope))
        return estimates

    def _regress_on(self, columns: Array) -> Regression:
        """Return the regression on these columns and the fixed effects, in untreated rows."""
        return Regression(
            self._problem,
            columns,
            self._regression_weights,
            self._arms,
            absorption=self._problem.rows.absorption,
            tolerance=IDENTIFIED,
        )

    def _target(self, rows: Array) -> Array:
        """Return weights that sum to 1 over these rows, and are 0 in the others."""
        return self._problem.rows.weights * rows / (self._problem.rows.weights @ rows)

    def _with_model_error(self, estimate: Estimate) -> Estimate:
        """Add the sampling error of the predictions m to an estimate Σ wᵢ(yᵢ - mᵢ)."""
        through_model = self._model.influence(estimate.weights)
        return replace(estimate, influence=estimate.influence - through_model)


class _FixedEffects:
    """The normal equations D'WD θ = D't of the absorbed effects' dummies D, for many vectors t.

    The finest factor's block is diagonal, so it is eliminated. What remains is the Schur complement
    S = R'WR - B' diag(a)⁻¹ B for the other factors' dummies R, where a holds the finest levels'
    weights and B their weights in each other level. It is inverted once if it is small, as it is
    for periods. Otherwise each t is left to conjugate gradients.
    """

    def __init__(self, absorption: Absorption, weights: Array) -> None:
        self._absorption, self._weights = absorption, weights
        finest, *others = absorption.order
        self._is_direct = absorption.sizes[others].sum() <= _MOST_DIRECT_LEVELS
        if not self._is_direct:
            return
        self._finest = absorption.codes[:, finest].astype(np.intp)
        starts = np.cumsum([0, *absorption.sizes[others]])
        levels = (absorption.codes[:, others] + starts[:-1]).ravel()
        row_starts = np.arange(len(weights) + 1) * len(others)
        self._dummies = sparse.csr_matrix((np.ones(len(levels)), levels, row_starts))
        repeated = np.repeat(weights, len(others))
        self._level_weights = np.bincount(self._finest, weights)
        self._crossed = sparse.csr_matrix(
            (repeated, (np.repeat(self._finest, len(others)), levels))
        )
        weighted = sparse.csr_matrix((repeated, levels, row_starts))
        gram = (self._dummies.T @ weighted).toarray()
        root = sparse.diags(self._level_weights**-0.5) @ self._crossed
        # A dense product is far quicker, unless units are seen in few of the periods.
        root = root.toarray() if root.nnz > np.prod(root.shape) / 4 else root
        scales = np.outer(*[gram.diagonal() ** -0.5] * 2)
        variances, directions = np.linalg.eigh(np.asarray(gram - root.T @ root) * scales)
        kept = variances > NEGLIGIBLE
        self._inverse = (directions[:, kept] / variances[kept]) @ directions[:, kept].T * scales

    def solved(self, totals: Array) -> Array:
        """Return Dθ for the (n,) vector t, which is `totals`."""
        if not self._is_direct:
            effects = self._absorption.effects_of(totals / self._weights, self._weights)
            return self._absorption.by_row(effects)
        of_finest = np.bincount(self._finest, totals) / self._level_weights
        of_others = self._inverse @ (self._dummies.T @ totals - self._crossed.T @ of_finest)
        of_finest -= self._crossed @ of_others / self._level_weights
        return of_finest[self._finest] + self._dummies @ of_others
