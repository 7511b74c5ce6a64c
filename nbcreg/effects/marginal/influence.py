"""Influence functions of average marginal effects, and the covariance that they give.

Let m(g, η, σ) be an estimand, such as the conditional mean, at the transformation g, the index
η = x'β and the error scale σ. Every effect is a weighted sum of a few terms,

    θ = Σᵢ wᵢ Σₜ aᵢₜ m(g, ηᵢₜ, σᵢₜ).

A discrete change has two terms, with a = 1 and a = -1. A derivative is treated as a central
difference over ±h, so it has two terms with a = ±1 / 2h. By the delta method, row i affects the
estimate of θ in three ways:

- through its summand in the average, because the covariates are a sample;
- through the estimate of g at the edges between the response's cells;
- through the parameters, which are the slopes and the coefficients of the error scale.

The first two make up the row's *direct influence*. The third is given as a gradient, which
`Linearized` combines with the rows' scores. Below, n counts the rows, k the parameters, and K the
cells of the response.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from ..._support.tolerances import NEGLIGIBLE
from ..._support.typing import Array
from ...covariance.estimates import Estimates
from ...covariance.fit_error import Linearized
from ...covariance.kinds import for_averages
from ...covariance.sampling_error import ErrorOfScores
from ...distribution.smoothing import SmoothSteps
from ...estimation.information import NewtonStep
from ..constant_groups import with_constant_groups
from ..estimands import COARSE, LOG_SCALE_STEP
from ..estimate import Estimate
from .averages import Change, FittedRows, Margin


@dataclass(frozen=True, eq=False)
class _Term:
    """One term of an effect: `factor` times the estimand at this `index` and error `scale`.

    `index` has shape (n,). The other two are scalars or have the same shape.
    """

    index: Array
    scale: Any
    factor: Any


class _RowDerivatives(NamedTuple):
    """The derivatives of an effect in each row's index and log error scale, with g held fixed.

    Both have shape (n,), but `on_scale` is 0 if the error scale is not modelled.
    """

    on_index: Array
    on_scale: Any


class _Linearization(NamedTuple):
    """The first-order expansion of an estimated effect.

    Attributes
    ----------
    direct : ndarray of shape (n,)
        Each row's weighted influence, with the parameters held fixed.
    gradient : ndarray of shape (k,)
        The gradient in the parameters, through the observed values of their columns.
    derivatives : _RowDerivatives
        The derivatives from which the gradient through changed columns can be added.
    """

    direct: Array
    gradient: Array
    derivatives: _RowDerivatives


class Influence:
    """The delta method for the average marginal effects of one fit."""

    def __init__(self, rows: FittedRows, linearized: Linearized) -> None:
        self._rows = rows
        self._linearized = linearized
        self._problem = rows.problem
        self._fit = rows.fit
        self._g = rows.g
        self._unit_shifts: dict[tuple[Any, ...], _Linearization] = {}

    def estimates(self, margins: Iterable[Margin]) -> Estimates:
        """Return the effects with their covariance. The margins are read one at a time.

        An effect has no standard error if its variable is not in the model, or if it involves a
        parameter that the data do not determine.
        """
        parts = []
        lacks_standard_error = []
        all_on_index = True
        undetermined = np.append(self._linearized.undetermined.flags, False)  # For the offset.
        for margin in margins:
            estimate = self.estimate(margin)
            is_estimated = margin.change.matters and not np.isnan(estimate.value)
            parts.append(estimate)
            lacks_standard_error.append(
                not is_estimated or undetermined[margin.change.involved].any()
            )
            all_on_index &= margin.functional.is_index
        effects = np.array([part.value for part in parts])
        gradient = np.reshape([p.gradient for p in parts], (len(parts), len(self._fit.parameters)))
        direct = np.reshape([p.influence for p in parts], (len(parts), len(self._rows.index)))
        del parts
        # A control whose slope has run off has pinned its rows to the end of the distribution. Its
        # huge variance says how far the solver went, and not how far the effect may be off.
        gradient[:, self._linearized.undetermined.unbounded] = 0
        if all_on_index:
            estimates = self._index_estimates(effects, gradient, direct)
        else:
            covariance = for_averages(self._problem)
            estimates = self._linearized.of_rows(effects, gradient, direct, covariance)
        return estimates.without_standard_errors(np.array(lacks_standard_error, bool))

    def _index_estimates(self, effects: Array, gradients: Array, direct: Array) -> Estimates:
        """Return effects on x'β, with the sum of the parameters' and the covariates' covariance.

        Here the direct influence depends on the covariates alone, so it is uncorrelated with the
        scores.
        """
        parametric = self._linearized.of_parameters(effects, gradients)
        sampling = ErrorOfScores(self._problem, direct)
        return Estimates(effects, parametric.covariance + sampling.covariance, parametric.degrees)

    def estimate(self, margin: Margin) -> Estimate:
        """Return one effect, with its direct influence and its gradient in the parameters."""
        rows = self._rows
        value = rows.fitted_average(margin)
        if not margin.change.matters or np.isnan(value):
            zeros = np.zeros(len(rows.index)), np.zeros(len(self._fit.parameters))
            return Estimate.of_model(value, *zeros)
        on_fitted_rows = Estimate.of_model(value, *self._linearize(margin))
        return with_constant_groups(on_fitted_rows, rows.weights(margin), rows.share(margin))

    def _linearize(self, margin: Margin) -> tuple[Array, Array]:
        """Return an effect's direct influence (n,) and its gradient in the parameters (k,)."""
        change = margin.change
        weights = self._rows.weights(margin)
        if change.start is None:
            expansion = self._linearize_derivative(margin)
            slope, scale_slope = self._rows.slopes(margin)
            through_change = self._column_change_gradient(
                change, change.step, weights * slope, weights * scale_slope
            )
        else:
            after = _Term(*self._rows.moved(margin, change.step), 1.0)
            before = _Term(*self._rows.moved(margin, change.start), -1.0)
            at_after = self._row_derivatives(margin, after)
            at_before = self._row_derivatives(margin, before)
            expansion = self._linearize_terms(margin, [after, before], [at_after, at_before])
            through_change = self._column_change_gradient(change, change.step, *at_after)
            through_change += self._column_change_gradient(change, change.start, *at_before)
        gradient = expansion.gradient + through_change
        if (origin := margin.origin) is not None:
            gradient += self._column_change_gradient(origin, origin.step, *expansion.derivatives)
        return expansion.direct, gradient

    def _linearize_derivative(self, margin: Margin) -> _Linearization:
        """Linearize an average derivative."""
        index_rate, scale_rate = margin.change.moves(self._fit, margin.change.step)
        if len(index_rate) > 1 or np.any(scale_rate):
            return self._linearize_rates(margin, index_rate, scale_rate)
        # Variables that shift every row's index alike are multiples of one cached linearization.
        key = (margin.functional, margin.origin, id(margin.rows))
        if key not in self._unit_shifts:
            self._unit_shifts[key] = self._linearize_rates(margin, 1.0, 0.0)
        direct, gradient, (on_index, on_scale) = self._unit_shifts[key]
        rate = index_rate[0]
        return _Linearization(
            direct * rate, gradient * rate, _RowDerivatives(on_index * rate, on_scale * rate)
        )

    def _linearize_rates(self, margin: Margin, index_rate: Any, scale_rate: Any) -> _Linearization:
        """Linearize the average of `index_rate` ∂m/∂η + `scale_rate` ∂m/∂log σ."""
        index, scale = self._rows.moved(margin)
        terms = []
        for side in (1, -1):
            # The step follows each row's error scale, which may be far from 1.
            step = side * margin.functional.half_step * scale
            terms.append(_Term(index + step, scale, index_rate / (2 * step)))
        if np.any(scale_rate):
            for step in (2 * LOG_SCALE_STEP, -2 * LOG_SCALE_STEP):
                terms.append(_Term(index, scale * np.exp(step), scale_rate / (2 * step)))
        derivatives = [self._row_derivatives(margin, term) for term in terms]
        return self._linearize_terms(margin, terms, derivatives)

    def _row_derivatives(self, margin: Margin, term: _Term) -> _RowDerivatives:
        """Return wᵢaᵢ ∂m/∂ηᵢ and wᵢaᵢ ∂m/∂log σᵢ for one term."""
        weights = self._rows.weights(margin) * term.factor
        on_scale: Any = 0.0
        if len(self._fit.error_scale):
            on_scale = weights * margin.functional.scale_slope(self._g, term.index, term.scale)
        on_index = weights * margin.functional.slope(self._g, term.index, term.scale)
        return _RowDerivatives(on_index, on_scale)

    def _column_change_gradient(
        self, change: Change, columns: Array, on_index: Array, on_scale: Any
    ) -> Array:
        """Return the part of the gradient (k,) that is due to changing the columns by `columns`."""
        gradient = np.zeros(len(self._fit.parameters) + 1)
        positions = change.positions
        gradient[positions] = change.weighted_sum(on_index, columns)
        if (in_scale := positions >= len(self._fit.slopes)).any():
            gradient[positions[in_scale]] = change.weighted_sum(on_scale, columns)[in_scale]
        return gradient[:-1]  # The last is the offset's.

    def _linearize_terms(
        self, margin: Margin, terms: list[_Term], derivatives: list[_RowDerivatives]
    ) -> _Linearization:
        """Linearize a sum of terms, given the derivatives of each."""
        functional = margin.functional
        weights = self._rows.weights(margin)
        direct: Array = np.zeros(len(weights))
        for term in terms:
            summands = term.factor * functional.smooth_value(self._g, term.index, term.scale)
            direct += weights * (summands - weights @ summands)
        on_index, on_scale = (reduce(np.add, part) for part in zip(*derivatives, strict=True))
        gradient = self._slope_gradient(on_index)
        if (scale := self._problem.likelihood.error_scale) is not None:
            columns = np.arange(len(self._fit.error_scale))
            gradient[len(self._fit.slopes) :] = scale.standard.products(columns, on_scale)
        if not functional.is_index:
            on_edges = self._edge_gradient(margin, terms, weights)
            if self._follows_shares:
                direct_via_g, gradient_via_g = self._through_shares(on_edges)
            else:
                direct_via_g, gradient_via_g = self._through_cutpoints(on_edges, on_index)
            direct = direct + direct_via_g
            gradient = gradient + gradient_via_g
        return _Linearization(direct, gradient, _RowDerivatives(on_index, on_scale))

    def _edge_gradient(self, margin: Margin, terms: list[_Term], weights: Array) -> Array:
        """Return the gradient of a sum of terms in the K - 1 edges of g."""
        scales = [term.scale for term in terms]
        return margin.functional.edge_gradient(
            self._g,
            np.concatenate([term.index for term in terms]),
            scales[0] if np.ndim(scales[0]) == 0 else np.concatenate(scales),
            np.concatenate([weights * term.factor for term in terms]),
        )

    def _slope_gradient(self, on_index: Array) -> Array:
        """Turn derivatives in the rows' indices into the gradient Σᵢ xᵢ ∂θ/∂ηᵢ, of shape (k,)."""
        products = self._problem.design.standard.products(self._fit.columns, on_index)
        return np.pad(products, (0, len(self._fit.error_scale)))

    @cached_property
    def _follows_shares(self) -> bool:
        """Whether each edge e_c of g solves Σᵢ wᵢ F(e_c - ηᵢ) = P(y <= c), given the slopes."""
        plain = self._problem.design.absorption is None and not len(self._fit.error_scale)
        return plain and self._g.cells.are_exact

    @cached_property
    def _density(self) -> Array:
        """The marginal density of g(y) at each edge, f_c = Σᵢ wᵢ F'(e_c - ηᵢ)."""
        marginal = SmoothSteps(self._rows.index, self._problem.weights, self._g.link)
        return np.maximum(marginal.slope(self._g.edges), NEGLIGIBLE)

    def _through_shares(self, on_edges: Array) -> tuple[Array, Array]:
        """Return the direct influence and the gradient due to edges that match the sample's shares.

        Differentiating the equation of edge c shows that row i moves it by
        wᵢ [1(yᵢ <= c) - F(e_c - ηᵢ)] / f_c, and that its gradient in the slopes is
        Σᵢ wᵢ F'(e_c - ηᵢ) xᵢ / f_c. Both are summed over c with the weights `on_edges`.
        """
        g = self._g
        index = self._rows.index
        weights = self._problem.weights
        per_share = on_edges / self._density
        # Both sums run over the events y > c: their probabilities, and their indicators.
        expected = SmoothSteps(g.edges, per_share, g.link.mirror, COARSE)
        observed = np.append(0, np.cumsum(per_share))[g.cells.first]
        influence = expected(index) - observed
        direct = weights * (influence - weights @ influence)
        return direct, self._slope_gradient(weights * expected.slope(index))

    def _through_cutpoints(self, on_edges: Array, on_index: Array) -> tuple[Array, Array]:
        """Return the direct influence and the gradient due to edges that the likelihood estimates.

        The edges are then the full likelihood's cutpoints. Any absorbed effects are estimated with
        them, and are included here.
        """
        problem = self._problem
        working = self._linearized.information.working
        assert isinstance(working, NewtonStep)
        gradient = problem.likelihood.cutpoint_gradient(on_edges)
        if (absorption := problem.design.absorption) is not None:
            # Adding one constant to the effects and the cutpoints changes nothing, so the gradient
            # must sum to exactly 0. This removes the rounding error from that sum.
            balanced = on_index - problem.weights * (on_index.sum() + gradient.sum())
            gradient = np.append(gradient, absorption.level_sums(balanced))
        return working.loss.through_cutpoints(gradient)
