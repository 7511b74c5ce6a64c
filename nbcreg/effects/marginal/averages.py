"""Point estimates of average marginal effects, from the fitted model's predictions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._support.typing import Array
from ...distribution.transformation import Transformation
from ...estimation.cells import Cells
from ...estimation.fit import Fit
from ...estimation.problem import Problem
from ..estimands import Functional, Logarithm


@dataclass(frozen=True, eq=False)
class Change:
    """A change in one variable, expressed as a change in a fit's standardized columns.

    Attributes
    ----------
    positions : ndarray of shape (q,)
        The positions of those columns among the fit's parameters. Position -1 is the offset.
    step : ndarray of shape (n, q), or (1, q) if all rows change alike
        If `start` is None, the columns' derivatives in the variable. Otherwise, the columns after a
        discrete change, less their observed values.
    start : ndarray of shape (n, q) or (1, q), optional
        The columns before a discrete change, less their observed values.
    """

    positions: Array
    step: Array
    start: Array | None = None

    @cached_property
    def involved(self) -> Array:
        """The positions of the parameters whose columns change in at least one row.

        A column changes if its derivative `step` is not 0 or, for a discrete change, if its value
        after the change, `step`, differs from that before, `start`.
        """
        return self.positions[(self.step != (0 if self.start is None else self.start)).any(axis=0)]

    @property
    def matters(self) -> bool:
        """Whether the change reaches any column of the model."""
        return bool(len(self.involved))

    def moves(self, fit: Fit, columns: Array) -> tuple[Array, Array | float]:
        """Return the changes in the index η = x'β and in the log error scale log σ = z'γ.

        `columns` (n, q) holds changes in q standardized columns, or has one row if all rows change
        alike. `self.positions` locates their coefficients in (β, γ). The results are Δx'β and Δz'γ
        for each row of `columns`. The second is the scalar 0 if no column belongs to z.
        """
        # Position -1 is the offset, whose coefficient is 1.
        coefficients = np.append(fit.parameters, 1)[self.positions]
        in_scale = self.positions >= len(fit.slopes)
        index = columns @ np.where(in_scale, 0, coefficients)
        return index, columns @ np.where(in_scale, coefficients, 0) if in_scale.any() else 0.0

    def weighted_sum(self, weights: Array, columns: Array) -> Array:
        """Return Σᵢ wᵢ columnsᵢ, of shape (q,), for the (n,) `weights` w.

        `columns` is an (n, q) change in the model's columns, or one row that stands for all n.
        """
        return weights @ columns if len(columns) > 1 else weights.sum() * columns[0]

    def by_row(self, columns: Array, n: int) -> Array:
        """Return `columns`, which is `step` or `start`, as an array of shape (n, q)."""
        return np.broadcast_to(columns, (n, columns.shape[1]))


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelChange(Change):
    """A change between two levels of a factor, stored without an array of n rows.

    Here `step` and `start` are single rows of `table`. The methods subtract the observed values.

    Attributes
    ----------
    table : ndarray of shape (levels, q)
        The standardized columns at each level.
    codes : ndarray of shape (n,)
        Each row's observed level.
    """

    table: Array
    codes: Array

    def moves(self, fit: Fit, columns: Array) -> tuple[Array, Array | float]:
        """Return the changes in x'β and in the log error scale if all rows take one factor level.

        `columns` (1, q) holds the factor's columns at that level, `self.table` (levels, q) those at
        every level, and `self.codes` (n,) the rows' observed levels. Both predictors are linear, so
        a row's change is their value at the new level less that at its observed one. The results
        have shape (n,), but the second is 0 if the factor does not enter the scale.
        """
        new_index, new_log_scale = super().moves(fit, columns)
        level_indices, log_scales = super().moves(fit, self.table)
        observed_log_scale = (
            log_scales[self.codes] if isinstance(log_scales, np.ndarray) else log_scales
        )
        return new_index - level_indices[self.codes], new_log_scale - observed_log_scale

    def weighted_sum(self, weights: Array, columns: Array) -> Array:
        """Return Σᵢ wᵢ (c - xᵢ), of shape (q,): the summed change if all rows take one level.

        `columns` (1, q) holds c, the factor's columns at that level. Row i's observed columns xᵢ
        are `table[codes[i]]`, so the (n,) `weights` w can be summed by level first.
        """
        by_level = np.bincount(self.codes, weights, len(self.table))
        return weights.sum() * columns[0] - by_level @ self.table

    def by_row(self, columns: Array, n: int) -> Array:
        """Return the (n, q) change from each row's observed level of a factor to a new level.

        `columns` (1, q) holds the factor's columns at the new level, and `table[codes]` those at
        the observed ones.
        """
        return columns - self.table[self.codes]


@dataclass(frozen=True, eq=False)
class Margin:
    """The specification of one average marginal effect.

    Attributes
    ----------
    functional : Functional
        The estimand that is affected, such as the conditional mean.
    change : Change
        The change in the variable of interest.
    origin : Change, optional
        The move from the observed covariates to the values given by `at` or `atexog`.
    rows : ndarray of shape (n,), optional
        An indicator of the rows to average over. The default is all rows.
    """

    functional: Functional
    change: Change
    origin: Change | None = None
    rows: Array | None = None


def counts_constant_groups(functional: Functional) -> bool:
    """Return whether groups with a constant outcome count in an average, with an effect of 0.

    These are fixed-effect groups whose outcomes all lie at one end of the range, such as all 0.
    Their fixed effect is infinite, so no variable moves their outcome. But an infinite index x'β
    has no change, and an outcome of 0 has no elasticity. Averages of effects on those two estimands
    leave the groups out, as Poisson regression does.
    """
    return not (functional.is_index or isinstance(functional, Logarithm))


class FittedRows:
    """The fitted conditional distribution of each row, and average effects on it.

    Attributes
    ----------
    problem, fit : Problem, Fit
        The estimation problem and its solution.
    fitted_share : float
        The share of the sample that was fitted. The remainder are groups whose outcome is always at
        one end of its range. Their absorbed effects are infinite, so their marginal effects are 0.
    g : Transformation
        The estimated transformation.
    index : ndarray of shape (n,)
        Each row's linear index x'β.
    scale : float or ndarray of shape (n,)
        Each row's error scale.
    """

    def __init__(self, problem: Problem, fit: Fit, cells: Cells, fitted_share: float = 1.0) -> None:
        """Evaluate the fitted model g(y) = η + σε in each row, for computing marginal effects.

        `fit` is the solution of `problem`, and `cells` holds the response's ordered values, from
        which the estimate of g is built. `index` is η = x'β (n,), and `scale` is σ, a number or
        (n,). `fitted_share` is the share of the sample that was fitted. The rest are fixed-effect
        groups whose outcome is always at one end of its range, and whose marginal effects are 0.
        """
        self.problem = problem
        self.fit = fit
        self.fitted_share = fitted_share
        self.g = Transformation(problem, fit, cells)
        self.index = problem.index(fit)
        self.scale = problem.likelihood.error_scales(fit)
        # A cache of (∂m/∂η, ∂m/∂log σ), by the estimand m and the covariates' held values.
        self._slopes: dict[tuple[Functional, Change | None], tuple[Array, Array | float]] = {}

    def weights(self, margin: Margin) -> Array:
        """Return the (n,) weights with which a marginal effect is averaged. They sum to 1.

        They are the fit's row weights, restricted to the subgroup `margin.rows` if there is one.
        """
        weights = self.problem.weights
        return weights if margin.rows is None else weights * margin.rows / (weights @ margin.rows)

    def share(self, margin: Margin) -> float:
        """Return the fitted rows' share of all rows over which a marginal effect is averaged.

        The others are in groups with a constant outcome, which the fit dropped and whose effect is
        0. The share is 1 for an estimand whose average leaves those groups out.
        """
        return self.fitted_share if counts_constant_groups(margin.functional) else 1.0

    def moved(self, margin: Margin, columns: Array | None = None) -> tuple[Array, Any]:
        """Return each row's index x'β (n,) and error scale σ at counterfactual covariates.

        Up to two changes are applied to the observed covariates. `margin.origin` sets variables to
        the values that the user holds them at. `columns`, of shape (n, q) or (1, q), then changes
        the columns of the variable of interest. The scale is a scalar or has shape (n,).
        """
        moves = []
        if margin.origin is not None:
            moves.append(margin.origin.moves(self.fit, margin.origin.step))
        if columns is not None:
            moves.append(margin.change.moves(self.fit, columns))
        index = self.index
        scale = self.scale
        for index_change, log_scale_change in moves:
            index = index + index_change
            scale = scale * np.exp(log_scale_change)
        return index, scale

    def slopes(self, margin: Margin) -> tuple[Array, Array | float]:
        """Return ∂m/∂η and ∂m/∂log σ in each row, for the estimand m of a marginal effect.

        Here m is a function, such as the conditional mean, of the index η = x'β and the error scale
        σ. It is differentiated at the observed covariates, or at the held values `margin.origin`.
        The first result (n,) is NaN where m is not identified, as under censoring. The second is
        (n,), or 0 if the scale is not modelled.
        """
        functional = margin.functional
        key = (margin.functional, margin.origin)
        if key not in self._slopes:
            at = self.g, *self.moved(margin)
            # Adding 0 times the value carries over its NaNs.
            self._slopes[key] = (
                functional.slope(*at) + 0 * functional.value(*at),
                functional.scale_slope(*at) if len(self.fit.error_scale) else 0.0,
            )
        return self._slopes[key]

    def average(self, margin: Margin) -> float:
        """Return the average marginal effect over all rows, fitted or not.

        Rows that the fit dropped for their group's constant outcome add an effect of 0, so the
        fitted rows' average is multiplied by their share.
        """
        return self.share(margin) * self.fitted_average(margin)

    def fitted_average(self, margin: Margin) -> float:
        """Return one average marginal effect, Σᵢ wᵢ dᵢ, over the rows that the fit did not drop.

        The weights w are the fit's row weights, scaled to sum to 1 in any subgroup that `margin`
        names. Row i's effect dᵢ is on the estimand m(η, σ) = `margin.functional`, such as the
        conditional mean, at the index η = x'β and the error scale σ. `margin.change` says how a
        variable v changes the model's columns:

        - If v changes no column, dᵢ is 0.
        - For a derivative, `start` is None and `step` holds the columns' derivatives in v. Then
          dᵢ = ∂m/∂η · ∂η/∂v + ∂m/∂log σ · ∂log σ/∂v.
        - For a discrete change, `start` and `step` give the columns before and after it, and dᵢ is
          m after less m before.
        """
        change = margin.change
        # ∂m/∂η and ∂m/∂log σ in each row.
        slope, scale_slope = self.slopes(margin)
        if not change.matters:
            by_row = 0 * slope  # This stays NaN where the estimand is not identified.
        elif change.start is None:
            # ∂η/∂v and ∂log σ/∂v: the columns' derivatives times their coefficients.
            index_rate, scale_rate = change.moves(self.fit, change.step)
            by_row = slope * index_rate + scale_slope * scale_rate
        else:
            after, before = (
                margin.functional.value(self.g, *self.moved(margin, columns))
                for columns in (change.step, change.start)
            )
            by_row = after - before
        return float(self.weights(margin) @ by_row)
