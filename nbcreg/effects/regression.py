"""Regression adjustment: the average of a weighted regression's predictions, as an `Estimate`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._support.tolerances import HALF_THE_DIGITS, ROUNDING
from .._support.typing import Array
from ..estimation.absorption import Absorption
from ..estimation.problem import RowProblem
from ..estimation.projection import Projection
from .estimate import Estimate

# A residual is taken to keep at least this share of its error's variance. Dividing by less would
# enlarge little but rounding.
LEAST_VARIANCE_KEPT = 0.02
# An extra regressor that the other columns all but explain is extrapolated wildly. It is left out
# if it would add this share to the estimate's variance.
MOST_INFLATION = 0.3


class ExtraRegressor(NamedTuple):
    """One more column for a single average, such as the model's prediction of that response.

    `observed` holds its values in the data, and `counterfactual` those at which to predict.
    """

    observed: Array
    counterfactual: Array


@dataclass
class _Solution:
    """A regression's parts for one response and one target.

    `predictions` has an entry for every row of the data. The other arrays have one for each row
    of the regression: the `residuals`, the `residual_shares` of the errors' variance that they
    keep, and the `balancing_weights` hᵢ for which the estimate is Σ wᵢhᵢyᵢ.
    """

    predictions: Array
    residuals: Array
    residual_shares: Array
    balancing_weights: Array


class Regression:
    """A least-squares `Projection` whose averages come with their influence functions.

    Parameters
    ----------
    problem : RowProblem
        The fit, for its frequency weights and its covariance.
    x : ndarray of shape (n, k)
        Standardized columns. They must include the intercept, unless effects are absorbed.
    weights : ndarray of shape (n,)
        The rows' weights, on any scale.
    arms : ndarray of shape (n,)
        The side of the comparison that each row is on, which estimates carry along.
    rows : slice or ndarray
        The rows to fit, by default all. Absorbed effects need all.
    absorption : Absorption, optional
        The factors whose effects are fitted beside the columns.
    tolerance : float
        A direction of the columns with a smaller share of the variance is left out.
    ridge : ndarray of shape (k,), optional
        Each column's penalty, as a number of rows.
    n_selected : int
        How many columns were selected for their fit to these rows. Each of them takes a second
        degree of freedom from the residuals.
    """

    def __init__(
        self,
        problem: RowProblem,
        x: Array,
        weights: Array,
        arms: Array,
        *,
        rows: Any = slice(None),
        absorption: Absorption | None = None,
        tolerance: float = ROUNDING,
        ridge: Array | None = None,
        n_selected: int = 0,
    ) -> None:
        """Factor the least-squares regression on `x` (n, k) with the row `weights` (n,).

        Effects are estimated by averaging its predictions, and this one factorization serves every
        response. Only `rows` are fitted, beside any fixed effects in `absorption`. `ridge` (k,) is
        each column's penalty, as a number of rows, and a direction of the columns with under
        `tolerance` of the variance is left out. `problem` supplies the frequency weights and the
        kind of covariance. `arms` (n,), each row's treatment group, is passed on to the estimates.

        Residuals understate the errors, so standard errors need Var(residual) / Var(error) for each
        row. That is found here too, allowing for leverage and for `n_selected` columns that were
        chosen on these rows.
        """
        self._problem = problem
        self._arms = arms
        self._rows = rows
        self._absorption = absorption
        self._latest_response: tuple[Array, Array] | None = None
        self._weights = weights[rows] / weights[rows].sum()
        # Under frequency weights, leverage is that of one copy of a row.
        counts = problem.rows.counts
        self._copy_weights = self._weights if counts is None else self._weights / counts[rows]
        # This is 1 / n for equal weights, and in general 1 over Kish's effective sample size.
        share_of_one_row = self._weights @ self._copy_weights

        # Both branches are x[rows]. The second keeps each column contiguous in memory.
        x = x[rows] if isinstance(rows, slice) else x.T.take(rows, axis=1).T
        penalty = None if ridge is None else ridge * share_of_one_row
        self._fit = Projection(x, self._weights, absorption, tolerance=tolerance, ridge=penalty)
        self._x = x
        # The basis is the columns, less any fixed effects, times the matrix that whitens them.
        self._whitening, self._basis = self._fit.whitening, self._fit.basis
        self._residual_shares = self._shares_kept_by_residuals()
        # Columns that were selected for their fit shrink the residuals by more than their leverage,
        # so each is charged a second degree of freedom.
        self._residual_shares /= 1 + n_selected * share_of_one_row

    @cached_property
    def _effects_in_x(self) -> Array:
        """The part of the columns (n, k) that the absorbed effects explain."""
        return self._x - self._fit.within

    def _shares_kept_by_residuals(self) -> Array:
        """Return Var(residualᵢ) / Var(error) = 1 − 2Hᵢᵢ + Σⱼ Hᵢⱼ² for each fitted row.

        The errors' variances are taken as equal. The weighted hat matrix is Hᵢⱼ = bᵢ'bⱼwⱼ, for the
        rows bᵢ of the orthonormal `basis`. Under frequency weights, wⱼ is the weight of one copy of
        row j, and the sum runs over all copies.

        Each absorbed factor adds the same two terms for its level means, Hᵢⱼ = wⱼ / (the level's
        weight), with cross terms left out. A factor that is nested in the clusters takes nothing
        from the clusters' sums, so it is not counted. Nor is one that the other factors make
        redundant.
        """
        basis, weights, copy_weights = self._basis, self._weights, self._copy_weights
        squares = (basis.T * (weights * copy_weights)) @ basis
        shares = 1 + np.einsum("ij,ij->i", basis @ squares, basis)
        shares -= 2 * copy_weights * np.einsum("ij,ij->i", basis, basis)
        if self._absorption is None:
            return shares
        crosses_clusters = self._problem.covariance.crossing_factors(self._absorption)
        for codes in self._absorption.codes.T[crosses_clusters & (self._absorption.ranks > 0)]:
            level_totals = np.bincount(codes, weights)
            level_squares = np.bincount(codes, weights * copy_weights)
            shares += (level_squares / level_totals**2)[codes]
            shares -= copy_weights * (2 / level_totals)[codes]
        return shares

    @property
    def rank(self) -> int:
        """The number of independent columns, given the absorbed effects."""
        return self._fit.rank

    def identifies(self, combination: Array) -> bool:
        """Return whether the rows determine `combination @ slopes`, for a (k,) combination."""
        return self._fit.identifies(combination)

    def slopes(self, response: Array) -> Array:
        """Return the (k,) slopes of a response."""
        return self._fit.slopes(response[self._rows])

    def residuals(self, response: Array) -> Array:
        """Return a response's residuals in the regression's rows, not adjusted for leverage."""
        return self._fit.residuals(response[self._rows])

    @property
    def projection(self) -> Projection:
        """The least-squares fit itself."""
        return self._fit

    def enlarged(self, residuals: Array) -> Array:
        """Return the regression's residuals, rescaled so that each has its error's variance.

        Each is divided by the root of Var(residual) / Var(error), which is 1 − leverage for equal
        weights, as in HC2. The floor keeps a row that is fitted almost exactly from being blown up.
        """
        return residuals / np.sqrt(np.maximum(self._residual_shares, LEAST_VARIANCE_KEPT))

    def average_prediction(
        self, response: Array, target: Array, at: Array, extra: ExtraRegressor | None = None
    ) -> Estimate:
        """Estimate Σᵢ tᵢ ŷ(atᵢ), the mean prediction at counterfactual columns.

        Each row keeps its own absorbed effects. The estimate is linear in the response, Σ wᵢhᵢyᵢ
        with the balancing weights h = X (X'WX)⁻¹ A't, for the regression's weights w, its columns X
        and A = `at`. So its influence function is wᵢhᵢeᵢ + tᵢ(ŷᵢ − estimate), where e are the
        residuals enlarged for their leverage (Wooldridge, 2010, section 21.3).

        Parameters
        ----------
        response : ndarray of shape (n,)
        target : ndarray of shape (n,)
            The weights t of the rows to average over. They sum to 1.
        at : ndarray of shape (n, k)
            The columns at which to predict.
        extra : ExtraRegressor, optional
            One more regressor for this response.
        """
        # Without absorbed effects a prediction is at'b, which has the form of a change.
        if self._absorption is None:
            return self.average_change(response, target, at, extra)
        # With them it is (at − effects in x)'b + effects in y, by Frisch-Waugh-Lovell.
        solution = self._solve(response, target, at - self._effects_in_x, extra, keeps_effects=True)
        effects_in_response = response - self._response_without_effects(response)
        solution.predictions = solution.predictions + effects_in_response
        # The effects in y are Py, for the weighted projection P on the factors' dummies. Since WP
        # is symmetric, t'Py = Σ wᵢ (P(t / w))ᵢ yᵢ. So h gains P(t / w), found by level.
        target_by_level = self._absorption.effects_of(target / self._weights, self._weights)
        solution.balancing_weights += self._absorption.by_row(target_by_level)
        return self._as_estimate(solution, target)

    def average_change(
        self, response: Array, target: Array, change: Array, extra: ExtraRegressor | None = None
    ) -> Estimate:
        """Estimate Σᵢ tᵢ changeᵢ'b, the mean change in the prediction as the columns change.

        Here b are the slopes of `response` (n,), and the weights t = `target` (n,) sum to 1.
        `change` (n, k) holds differences or derivatives of the columns, in which absorbed effects
        cancel. `extra` is one more regressor, whose `counterfactual` is such a change too.
        """
        solution = self._solve(response, target, change, extra, keeps_effects=False)
        return self._as_estimate(solution, target)

    def _solve(
        self,
        response: Array,
        target: Array,
        at: Array,
        extra: ExtraRegressor | None,
        keeps_effects: bool,
    ) -> _Solution:
        """Return the residuals of `response` (n,), its predictions at `at` (n, k), and weights h.

        Let B = XA be the whitened columns, with B'WB = I for the regression's weights w. The slopes
        are A B'Wy. So the mean prediction under the weights t = `target` (n,) is Σ wᵢhᵢyᵢ, with the
        *balancing weights* h = B A' at' t. Any `extra` regressor is then added. `keeps_effects`
        tells it that `at` holds levels, less their absorbed effects, and not changes.
        """
        y = self._response_without_effects(response)
        slopes = self._fit.coordinates(y)  # B'Wy, the slopes on the whitened columns.
        solution = _Solution(
            predictions=at @ (self._whitening @ slopes),
            residuals=y - self._basis @ slopes,
            residual_shares=self._residual_shares,
            balancing_weights=self._basis @ (target @ at @ self._whitening),
        )
        if extra is not None:
            self._add_regressor(solution, y, target, at, extra, keeps_effects)
        return solution

    def _add_regressor(
        self,
        solution: _Solution,
        y: Array,
        target: Array,
        at: Array,
        extra: ExtraRegressor,
        keeps_effects: bool,
    ) -> None:
        """Update a solution in place for one more regressor, by the Frisch-Waugh-Lovell theorem.

        The estimate is the mean prediction of `y` at the columns `at` (n, k), under the weights
        `target` (n,). It equals Σ wᵢhᵢyᵢ, for the balancing weights h. Let u be the `extra`
        regressor's residual on the columns, v = Σ wᵢuᵢ² its variance, and d, the imbalance, the
        target's mean of that residual at the counterfactual values. Its slope is b = Σ wᵢuᵢyᵢ / v.
        The estimate then rises by b·d, and each hᵢ by uᵢ·d / v.

        That adds d² / v to Σ wᵢhᵢ², which is proportional to the estimate's variance. The solution
        stays as it is if the rise would exceed `MOST_INFLATION` of that sum, or if the regressor is
        constant or collinear with the columns.
        """
        weights = self._weights
        observed = extra.observed[self._rows]
        deviation = float(np.std(observed))
        if deviation <= ROUNDING * np.abs(observed).max():
            return
        observed = observed / deviation
        # Regress it on the absorbed effects, and then on the orthonormal basis of the columns. The
        # whitening turns slopes on that basis into slopes on the columns themselves.
        within = self._fit.without_effects(observed)
        slopes_on_basis = self._fit.coordinates(within)
        residual = within - self._basis @ slopes_on_basis
        residual_at = extra.counterfactual / deviation - at @ (self._whitening @ slopes_on_basis)
        # With `keeps_effects` the counterfactual is a value of the regressor, not a change in it.
        # It then holds the regressor's absorbed effects, which must come out.
        if keeps_effects:
            residual_at = residual_at - (observed - within)

        variance = (weights * residual) @ within
        imbalance = target @ residual_at
        # The sum counts as at least 1, its value for a plain mean, in which every hᵢ is 1.
        variance_so_far = max(weights @ solution.balancing_weights**2, 1)
        if variance <= max(imbalance**2 / (MOST_INFLATION * variance_so_far), HALF_THE_DIGITS):
            return

        slope = (weights * residual) @ y / variance
        solution.residuals = solution.residuals - slope * residual
        solution.predictions = solution.predictions + slope * residual_at
        solution.balancing_weights = solution.balancing_weights + residual * (imbalance / variance)
        # The hat matrix gains uᵢuⱼwⱼ / v, which changes each residual's share of its error's
        # variance, 1 − 2Hᵢᵢ + Σⱼ Hᵢⱼ². The cross term, 0 for equal weights, is left out. The copy
        # weights are w divided by any frequency weights.
        squares = (weights * self._copy_weights) @ residual**2 / variance
        leverage_change = residual**2 / variance * (squares - 2 * self._copy_weights)
        solution.residual_shares = solution.residual_shares + leverage_change

    def _as_estimate(self, solution: _Solution, target: Array) -> Estimate:
        """Return the mean prediction Σ tᵢŷᵢ under the weights t = `target`, with its influence.

        The estimate is linear in the outcomes, Σ wᵢhᵢyᵢ, for the regression's weights w and the
        balancing weights h. Its influence is wᵢhᵢeᵢ + tᵢ(ŷᵢ − estimate). The first term is the
        slopes' error, and is 0 outside the regression's rows. The second is the error of averaging
        over a sample of the covariates. As in HC2, eᵢ is the residual divided by the root of its
        share of the error's variance, with a floor for rows that are fitted almost exactly.
        """
        outcome_weights, residuals = np.zeros((2, len(target)))
        outcome_weights[self._rows] = self._weights * solution.balancing_weights
        shares = np.maximum(solution.residual_shares, LEAST_VARIANCE_KEPT)
        residuals[self._rows] = solution.residuals / np.sqrt(shares)
        # Its value is 0 here, since the mean of the predictions supplies the whole estimate.
        error_of_slopes = Estimate.of_weighted_sum(
            self._problem, value=0.0, weights=outcome_weights, residuals=residuals, arms=self._arms
        )
        return error_of_slopes.plus_mean(solution.predictions, target)

    def _response_without_effects(self, response: Array) -> Array:
        """Remove the absorbed effects. The latest result is kept, since averages share it."""
        if self._latest_response is None or self._latest_response[0] is not response:
            self._latest_response = response, self._fit.without_effects(response[self._rows])
        return self._latest_response[1]
