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
        """Set up the delta method for average marginal effects in the model g(y) = x'β + ε.

        `rows` holds the fit, the estimate of g and each row's index x'β, over which effects are
        averaged. `linearized` holds the loss's Hessian and the rows' scores, which give the
        parameters' sampling error. `_unit_shifts` caches the expansion of an average derivative in
        the index, since all variables that enter linearly share it up to their slope.
        """
        self._rows = rows
        self._linearized = linearized
        self._problem = rows.problem
        self._fit = rows.fit
        self._g = rows.g
        self._unit_shifts: dict[tuple[Any, ...], _Linearization] = {}

    def estimates(self, margins: Iterable[Margin]) -> Estimates:
        """Return m average marginal effects with their (m, m) covariance, by the delta method.

        An effect's error is about Σᵢ directᵢ + gradient'(b̂ - b), for the k parameters b. The
        direct influence (m, n) is that of each row with b held fixed, and the gradient is (m, k).
        If all effects are on the index x'β, the two parts are uncorrelated and their covariances
        add. Otherwise they are summed in each row, and the covariance is a sandwich of those sums.

        An effect has no standard error if its variable is not in the model, or if it involves a
        parameter that is unbounded or aliased. `margins` is read one effect at a time.
        """
        parts = []
        lacks_standard_error = []
        all_on_index = True
        # The appended entry serves position -1, the offset, whose coefficient is known.
        undetermined = np.append(self._linearized.undetermined.flags, False)
        for margin in margins:
            estimate = self.estimate(margin)
            # `involved` lists the parameters whose columns change, and `matters` says if any do.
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
        # A control with an unbounded slope predicts its rows perfectly (separation). That slope's
        # huge variance says how far the solver went, and not how far the effect may be off.
        gradient[:, self._linearized.undetermined.unbounded] = 0
        if all_on_index:
            estimates = self._index_estimates(effects, gradient, direct)
        else:
            covariance = for_averages(self._problem)
            estimates = self._linearized.of_rows(effects, gradient, direct, covariance)
        return estimates.without_standard_errors(np.array(lacks_standard_error, bool))

    def _index_estimates(self, effects: Array, gradients: Array, direct: Array) -> Estimates:
        """Return m average effects on the index x'β, with the covariance G V G' + Var(Σᵢ directᵢ).

        G is `gradients` (m, k), and V is the parameters' covariance. `direct` (m, n) is each row's
        influence with the parameters held fixed. For the index it depends on the covariates alone,
        so it is uncorrelated with the scores, and the two covariances add. The degrees of freedom
        are those of the first part.
        """
        parametric = self._linearized.of_parameters(effects, gradients)
        sampling = ErrorOfScores(self._problem, direct)
        return Estimates(effects, parametric.covariance + sampling.covariance, parametric.degrees)

    def estimate(self, margin: Margin) -> Estimate:
        """Return one average marginal effect θ, with what the delta method needs for its variance.

        `margin` names the estimand, such as the mean of y, the change in a variable, and the rows
        to average over. The result has the value, each row's influence (n,) with the parameters
        held fixed, and the gradient (k,) in the parameters. The last two are 0 if the variable
        changes no column (`change.matters` is False), or if θ is not identified, and so NaN.

        A fit with fixed effects drops the groups whose outcome is constant. Where the average
        includes them they have the effect 0, so θ is multiplied by the fitted rows' `share` of all
        rows, and the influence allows for that share being estimated.
        """
        rows = self._rows
        value = rows.fitted_average(margin)
        if not margin.change.matters or np.isnan(value):
            zeros = np.zeros(len(rows.index)), np.zeros(len(self._fit.parameters))
            return Estimate.of_model(value, *zeros)
        on_fitted_rows = Estimate.of_model(value, *self._linearize(margin))
        return with_constant_groups(on_fitted_rows, rows.weights(margin), rows.share(margin))

    def _linearize(self, margin: Margin) -> tuple[Array, Array]:
        """Return an effect's row influence (n,) at fixed parameters, and its gradient (k,) in them.

        The effect averages an estimand m(η) at counterfactual columns x + Δx, with η = (x + Δx)'β.
        So its gradient in β has a part through the observed x, which is in `expansion`, and a part
        through Δx, which is added here. The error scale's coefficients are treated alike.

        A discrete change is m at Δx = `change.step` less m at Δx = `change.start`. Without a
        `start`, the effect is the mean of ∂m/∂η · step'β, whose second factor adds the mean of
        ∂m/∂η · step. `margin.origin` is a further Δx, which holds covariates at given values.
        """
        change = margin.change
        weights = self._rows.weights(margin)
        if change.start is None:
            expansion = self._linearize_derivative(margin)
            slope, scale_slope = self._rows.slopes(margin)
            through_change = self._column_change_gradient(
                change, change.step, weights * slope, weights * scale_slope
            )
        else:
            # `moved` gives the rows' index and error scale after a change Δx.
            after = _Term(*self._rows.moved(margin, change.step), factor=1.0)
            before = _Term(*self._rows.moved(margin, change.start), factor=-1.0)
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
        """Return what the delta method needs for the variance of an average derivative in v.

        For a variable v, the effect is θ = Σᵢ wᵢ (∂m/∂η · ∂η/∂v + ∂m/∂log σ · ∂log σ/∂v). Here m is
        the estimand, such as the mean of y, η is the index x'β, σ is the error scale, and the
        weights w sum to 1. The rates ∂η/∂v and ∂log σ/∂v are held fixed, and the caller adds their
        own dependence on the parameters.

        The result holds the rows' influence (n,) at fixed parameters, θ's gradient (k,) in the
        parameters, and its derivatives (n,) in each row's η and log σ. All are linear in the rates.
        """
        # `step` holds the columns' derivatives in v, which `moves` multiplies by the coefficients.
        index_rate, scale_rate = margin.change.moves(self._fit, margin.change.step)
        # `index_rate` has n entries, or a single one if all rows have the same rate.
        if len(index_rate) > 1 or np.any(scale_rate):
            return self._linearize_rates(margin, index_rate, scale_rate)
        # Here ∂η/∂v is one number for all rows and σ does not move, so the expansion is that number
        # times the one for ∂η/∂v = 1, which is cached. It depends only on the estimand, any values
        # at which covariates are held (`origin`), and the rows that are averaged over.
        key = (margin.functional, margin.origin, id(margin.rows))
        if key not in self._unit_shifts:
            self._unit_shifts[key] = self._linearize_rates(margin, index_rate=1.0, scale_rate=0.0)
        direct, gradient, (on_index, on_scale) = self._unit_shifts[key]
        rate = index_rate[0]
        return _Linearization(
            direct * rate, gradient * rate, _RowDerivatives(on_index * rate, on_scale * rate)
        )

    def _linearize_rates(self, margin: Margin, index_rate: Any, scale_rate: Any) -> _Linearization:
        """Linearize the average derivative of an estimand in a variable x, for its standard error.

        The estimand m, such as a mean or a quantile, depends on the index η and the error scale σ.
        `margin` names it, with the rows to average over and any covariates that are held at set
        values. By the chain rule the effect is the mean of a ∂m/∂η + b ∂m/∂log σ. The rates a =
        ∂η/∂x (`index_rate`) and b = ∂log σ/∂x (`scale_rate`) are scalars or have shape (n,).

        Each derivative is replaced by a central difference, such as a [m(η + h) - m(η - h)] / 2h.
        The effect is then a weighted sum of values of m, each a `_Term(η, σ, multiplier)`, whose
        expansion needs no second derivative of m. The result holds the effect's gradient in the k
        parameters (k,), and each row's influence with those held fixed (n,).
        """
        index, scale = self._rows.moved(margin)
        terms = []
        for side in (1, -1):
            # The step follows each row's error scale, which may be far from 1.
            step = side * margin.functional.half_step * scale
            terms.append(_Term(index + step, scale, index_rate / (2 * step)))
        if np.any(scale_rate):
            # Means are tabulated on a grid of log σ. These steps span whole cells of that grid.
            for step in (2 * LOG_SCALE_STEP, -2 * LOG_SCALE_STEP):
                terms.append(_Term(index, scale * np.exp(step), scale_rate / (2 * step)))
        derivatives = [self._row_derivatives(margin, term) for term in terms]
        return self._linearize_terms(margin, terms, derivatives)

    def _row_derivatives(self, margin: Margin, term: _Term) -> _RowDerivatives:
        """Return the derivatives of Σᵢ wᵢaᵢ m(ηᵢ, σᵢ) in each row's index ηᵢ and in log σᵢ.

        Here m is the estimand and w are the weights of the average. `term` gives η, the error scale
        σ and the multiplier a, such as ±1 for the two sides of a discrete change. Both results have
        shape (n,), but the second is 0 if the scale is not modelled.
        """
        weights = self._rows.weights(margin) * term.factor
        on_scale: Any = 0.0
        if len(self._fit.error_scale):
            on_scale = weights * margin.functional.scale_slope(self._g, term.index, term.scale)
        on_index = weights * margin.functional.slope(self._g, term.index, term.scale)
        return _RowDerivatives(on_index, on_scale)

    def _column_change_gradient(
        self, change: Change, columns: Array, on_index: Array, on_scale: Any
    ) -> Array:
        """Return the part of an effect θ's gradient (k,) due to a counterfactual change Δx.

        θ is evaluated at the index η = (x + Δx)'β and the log error scale log σ = (z + Δz)'γ, and
        the k parameters are β and then γ. By the chain rule the change adds Σᵢ Δxᵢ ∂θ/∂ηᵢ to the
        gradient in β, and Σᵢ Δzᵢ ∂θ/∂log σᵢ to that in γ. `on_index` and `on_scale` (n,) are those
        two derivatives.

        `columns` gives the changes in q columns, as (n, q) or as one row for all.
        `change.positions` (q,) locates their parameters, and `change.weighted_sum(a, columns)` is
        Σᵢ aᵢΔxᵢ.
        """
        gradient = np.zeros(len(self._fit.parameters) + 1)
        positions = change.positions
        gradient[positions] = change.weighted_sum(on_index, columns)
        if (in_scale := positions >= len(self._fit.slopes)).any():
            gradient[positions[in_scale]] = change.weighted_sum(on_scale, columns)[in_scale]
        return gradient[:-1]  # The extra entry took position -1, the offset, which is no parameter.

    def _linearize_terms(
        self, margin: Margin, terms: list[_Term], derivatives: list[_RowDerivatives]
    ) -> _Linearization:
        """Return what the delta method needs for the variance of θ = Σᵢ wᵢ Σₜ aᵢₜ m(g, ηᵢₜ, σᵢₜ).

        θ is a marginal effect in the model g(y) = η + σε, and the row weights w sum to 1. Each of
        `terms` gives a multiplier a, and the index η and error scale σ at which to evaluate the
        estimand m, such as the mean of y. `derivatives` holds each term's derivatives in the rows'
        η and log σ. The result has three parts:

        - Each row's influence (n,) with the parameters held fixed, wᵢ(Σₜ aᵢₜmᵢₜ - θ).
        - The gradient (k,), which is Σᵢ xᵢ ∂θ/∂ηᵢ for the slopes and Σᵢ zᵢ ∂θ/∂log σᵢ for the
          scale's coefficients, at the observed columns x and z.
        - The derivatives ∂θ/∂ηᵢ and ∂θ/∂log σᵢ, summed over the terms.

        Unless m is the index itself, the first two gain a part through the estimate of g, whose
        edges are its values between neighbouring values of y.
        """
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
            # Without fixed effects, a modelled scale or censoring, the error of ĝ is derived from
            # equations that match the fitted P(y <= c) to the sample's share at each value c.
            # Otherwise it comes from the likelihood's Hessian in g's cutpoints.
            if self._follows_shares:
                direct_via_g, gradient_via_g = self._through_shares(on_edges)
            else:
                direct_via_g, gradient_via_g = self._through_cutpoints(on_edges, on_index)
            direct = direct + direct_via_g
            gradient = gradient + gradient_via_g
        return _Linearization(direct, gradient, _RowDerivatives(on_index, on_scale))

    def _edge_gradient(self, margin: Margin, terms: list[_Term], weights: Array) -> Array:
        """Return the gradient (K - 1,) of Σᵢ wᵢ Σₜ aᵢₜ m(g, ηᵢₜ, σᵢₜ) in the edges of g.

        The edges are g's values between the K ordered values or intervals of y. Each of `terms`
        gives a multiplier a, and the index η and error scale σ of the estimand m. The terms are
        stacked as further rows, with the weights wᵢaᵢₜ. A scalar σ is the same in all terms.
        """
        scales = [term.scale for term in terms]
        return margin.functional.edge_gradient(
            self._g,
            np.concatenate([term.index for term in terms]),
            scales[0] if np.ndim(scales[0]) == 0 else np.concatenate(scales),
            np.concatenate([weights * term.factor for term in terms]),
        )

    def _slope_gradient(self, on_index: Array) -> Array:
        """Return the gradient Σᵢ xᵢ ∂θ/∂ηᵢ of an effect θ in the slopes, by the chain rule.

        `on_index` (n,) holds ∂θ/∂ηᵢ for the indices ηᵢ = xᵢ'β of the standardized columns. Zeros
        are appended for the error scale's coefficients, which gives the shape (k,).
        """
        products = self._problem.design.standard.products(self._fit.columns, on_index)
        return np.pad(products, (0, len(self._fit.error_scale)))

    @cached_property
    def _follows_shares(self) -> bool:
        """Whether g's sampling error is derived from the equations Σᵢ wᵢ F(e_c - ηᵢ) = P̂(y <= c).

        They match the model's share of rows up to each value c of y to the sample's. Here e_c is g
        just above c, η is the index and F the error's distribution function. They serve only
        without absorbed effects, a modelled error scale or censoring.
        """
        plain = self._problem.design.absorption is None and not len(self._fit.error_scale)
        return plain and self._g.cells.are_exact

    @cached_property
    def _density(self) -> Array:
        """The marginal density of g(y) = η + ε at the K - 1 edges, f_c = Σᵢ wᵢ F'(e_c - ηᵢ).

        Edge e_c is g between the c-th value of y and the next, η is the index, and F is the
        distribution function of ε. The density is kept above 0, because it serves as a divisor.
        """
        marginal = SmoothSteps(self._rows.index, self._problem.weights, self._g.link)
        return np.maximum(marginal.slope(self._g.edges), NEGLIGIBLE)

    def _through_shares(self, on_edges: Array) -> tuple[Array, Array]:
        """Return the row influence (n,) and parameter gradient (k,) that an effect θ gets from ĝ.

        The edge e_c is g just above the c-th value of y, and `on_edges` (K - 1,) holds ∂θ/∂e_c. The
        edge solves Σᵢ wᵢ F(e_c - ηᵢ) = P̂(y <= c), for the index η = x'β and the error's
        distribution function F. With the density f_c = Σᵢ wᵢ F'(e_c - ηᵢ), differentiation shows
        that row i moves it by wᵢ [1(yᵢ <= c) - F(e_c - ηᵢ)] / f_c, and that its gradient in the
        slopes is Σᵢ wᵢ F'(e_c - ηᵢ) xᵢ / f_c. Both are summed over c with the weights ∂θ/∂e_c.
        """
        g = self._g
        index = self._rows.index
        weights = self._problem.weights
        per_share = on_edges / self._density
        # The bracket equals P(y > c | η) - 1(y > c). `expected` sums the probabilities over c, as a
        # function of η: `SmoothSteps` is η ↦ Σ_c per_share_c F*(η - e_c), where `mirror` is the law
        # F* of -ε. `observed` sums the indicators, where `cells.first` numbers each row's y.
        expected = SmoothSteps(g.edges, per_share, g.link.mirror, COARSE)
        observed = np.append(0, np.cumsum(per_share))[g.cells.first]
        influence = expected(index) - observed
        direct = weights * (influence - weights @ influence)
        return direct, self._slope_gradient(weights * expected.slope(index))

    def _through_cutpoints(self, on_edges: Array, on_index: Array) -> tuple[Array, Array]:
        """Return what estimating g adds to an effect θ's row influence (n,) and gradient (k,).

        Both enter θ's delta-method variance. The likelihood estimates g at cutpoints of y. Those
        values and any absorbed fixed effects are nuisance parameters c, beside the k parameters b.
        With the loss's Hessian H, row i moves ĉ by -H_cc⁻¹ sᵢ, for its gradient sᵢ in c, and ĉ
        follows b at the rate -H_cc⁻¹ H_cb. So for d = ∂θ/∂c the results are -d'H_cc⁻¹ sᵢ and
        -H_bc H_cc⁻¹ d. This method assembles d, and `loss.through_cutpoints` solves for them.

        The cutpoints' part of d comes from `on_edges` (K - 1,), θ's derivatives in g between the K
        values of y. A fixed effect's entry is the sum over its rows of `on_index` (n,), θ's
        derivatives in the rows' indices.
        """
        problem = self._problem
        working = self._linearized.information.working
        assert isinstance(working, NewtonStep)
        gradient = problem.likelihood.cutpoint_gradient(on_edges)
        if (absorption := problem.design.absorption) is not None:
            # Adding one constant to the effects and the cutpoints changes nothing, so the gradient
            # must sum to exactly 0. Any rounding error in the sum is taken from the rows in
            # proportion to their weights, which sum to 1.
            balanced = on_index - problem.weights * (on_index.sum() + gradient.sum())
            gradient = np.append(gradient, absorption.level_sums(balanced))
        return working.loss.through_cutpoints(gradient)
