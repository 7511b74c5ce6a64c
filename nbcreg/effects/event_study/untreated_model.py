"""The model that predicts each row's untreated outcome in an event study."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._support.typing import Array
from ...covariance.kinds import with_options
from ...distribution.smoothing import SmoothSteps
from ...distribution.transformation import Transformation
from ...estimation.absorption import Absorption, informative_rows, is_nested
from ...estimation.cells import Cells
from ...estimation.design import NO_COLUMNS, Design
from ...estimation.fit import Fit, guarded_inverse
from ...estimation.full import Full
from ...estimation.information import Information, NewtonStep
from ...estimation.known_rows import Rows, renumbered
from ...estimation.options import FitOptions
from ...estimation.problem import FINAL_TOLERANCE, Problem, refit
from ...estimation.store import ColumnStore
from ...fitting.fitted import Fitted
from ..estimands import COARSE, Mean
from ..row_subsets import subproblem
from .panel import Panel
from .study_sample import StudyColumns, StudySample, identified_rows


class UntreatedModel:
    """Predictions of the untreated outcome, from a model with a free effect for each treated cell.

    A cell holds the rows of one adoption cohort in one period. The model is::

        g(y_it) = a_i + b_t + x_it'β + τ_(cohort of i, t) d_it + ε_it

    so an effect that changes with time or cohort cannot leak into a, b or g. This is the extended
    two-way fixed effects model of Wooldridge (2021), on the scale of g. Treated rows stay in the
    fit because they tell of g and of the unit effects. A row's prediction is E[y | τ = 0].

    Parameters
    ----------
    fitted : Fitted
        The user's fit, for its weights, offset and link, and as a starting point.
    panel : Panel
    sample : StudySample
        It chooses the study's n rows.
    columns : StudyColumns
    response : (n,) array
    """

    def __init__(
        self,
        fitted: Fitted,
        panel: Panel,
        sample: StudySample,
        columns: StudyColumns,
        response: Array,
    ) -> None:
        """Fit the model from which an event study predicts each row's outcome without treatment.

            g(y) = fixed effects + x'β + τ(cohort, period) · treated + ε

        A cohort holds the units that adopt in the same period. Since τ is free in every cohort and
        period, an effect that varies cannot bias the other parameters. The fit is unpenalized, by
        the full likelihood of y's ordered values, with the link, weights and offset of the user's
        fit, `fitted`. `_fit` holds the estimates, and `_g` the transformation ĝ.

        The study has n rows, which `sample.estimated` marks among the panel's and `among_fitted`
        among the fit's. y is `response` (n,), x is `columns.observed` (n, k), and `event_time`
        counts the periods since adoption. `_codes` (n, factors) holds the rows' levels of the fixed
        effects, with τ among them, and `_untreated_codes` their levels without treatment.
        `_is_fitted` marks the rows on which every fixed effect has a finite estimate. If none of
        them is untreated, nothing is fitted and `_has_fit` is False.
        """
        problem, chosen = fitted.problem, sample.among_fitted
        event_time = panel.event_time[sample.estimated]
        self._columns, self._response, self._treated = columns, response, event_time >= 0
        self._offset = np.zeros(len(response)) if problem.offset is None else problem.offset[chosen]
        self._codes, self._untreated_codes = _factors(
            sample.codes[chosen], panel.periods[sample.estimated], event_time
        )
        counts = None if problem.rows.counts is None else problem.rows.counts[chosen]
        self._is_fitted = _fittable_rows(counts, self._codes, response, self._treated)
        self._has_fit = bool((self._is_fitted & ~self._treated).any())
        if not self._has_fit:
            return

        rows = Rows(problem.weights[chosen], counts).absorbing(self._codes).subset(self._is_fitted)
        # The rows to fit, as a mask of all rows of the user's fit.
        among_all = chosen.copy()
        among_all[chosen] = self._is_fitted
        # The response's sorted distinct values are reused if the response is the same.
        cells = fitted.dataset.cells
        if not np.array_equal(response[self._is_fitted], fitted.dataset.response.values):
            cells = Cells.of_values(response[self._is_fitted])
        likelihood = Full(cells, problem.likelihood.link).binned(rows.weights)
        options = FitOptions(penalty=None, maxiter=problem.options.maxiter)
        # Keep the offset of the user's problem, and swap in the study's rows, columns and
        # likelihood. `unpenalized` and `terms` number the user's columns, so they are cleared.
        template = replace(problem, unpenalized=NO_COLUMNS, terms=None)
        template = with_options(template, options, problem.threads)
        matrix = ColumnStore.of(columns.observed[self._is_fitted])
        self._problem = subproblem(template, among_all, rows, matrix, likelihood)
        self._fit = _fit_usable_columns(self._problem, fitted, among_all)
        self._g = Transformation(self._problem, self._fit, cells)

    @cached_property
    def predictions(self) -> Array:
        """Each row's predicted outcome without treatment, from which effects are measured, (n,).

        It is E[y | η] = E[ĝ⁻¹(η + ε)], at the row's untreated `_index` η = x'β̂ + fixed effects +
        offset. The error ε has the scale 1, since this model lets no covariate change it. Only the
        rows in `_is_predicted` have an identified η. The others, such as those of a unit whose
        untreated outcomes are all at y's minimum, get a mean of observed untreated outcomes.
        """
        predictions: Array = np.zeros(len(self._response))
        if not self._is_predicted.all():
            predictions = _untreated_level_means(
                self._untreated_codes, self._response, self._treated, self._is_fitted
            )
        if self._is_predicted.any():
            predictions[self._is_predicted] = Mean().value(self._g, self._index, 1.0)
        return predictions

    @cached_property
    def _is_predicted(self) -> Array:
        """Whether the model can predict each row's untreated outcome, as an (n,) mask.

        It can if the untreated rows that were fitted identify the sum of the fixed effects that the
        row would have without the treatment.
        """
        if self._is_fitted.all():  # The sample holds only rows that its untreated ones identify.
            return self._is_fitted
        if not self._has_fit:
            return np.zeros(len(self._response), bool)
        return identified_rows(self._untreated_codes, self._is_fitted & ~self._treated)

    @cached_property
    def _effect_positions(self) -> Array:
        """The positions in `fit.effects` of each predicted row's fixed effects without treatment.

        The shape is (factors, predicted rows). `fit.effects` lists one factor after another, so a
        position is the factor's start plus the level's number among the fitted rows.
        """
        levels = self._untreated_codes
        if not self._is_fitted.all():
            # The fit numbers only the levels of its own rows. Stacking the untreated levels under
            # the observed ones gives both that numbering.
            stacked = np.vstack([self._codes, levels])
            is_fitted = np.append(self._is_fitted, np.zeros(len(levels), bool))
            levels = renumbered(stacked, is_fitted)[len(levels) :][self._is_predicted]
        return np.ascontiguousarray((levels + self._absorption.starts[:-1]).T, np.intp)

    @cached_property
    def _index(self) -> Array:
        """Each predicted row's index without the treatment: x'β̂ + fixed effects + offset."""
        effects = self._fit.effects[self._effect_positions].sum(axis=0)
        return self._in_design @ self._fit.slopes + effects + self._offset[self._is_predicted]

    @cached_property
    def _mean_slopes(self) -> Array:
        """∂E[y | η] / ∂η at each predicted row's untreated index η, with an error scale of 1."""
        return Mean().slope(self._g, self._index, 1.0)

    @cached_property
    def _information(self) -> Information:
        return self._problem.information(self._fit)

    @property
    def _absorption(self) -> Absorption:
        assert self._problem.design.absorption is not None
        return self._problem.design.absorption

    @cached_property
    def _in_design(self) -> Array:
        """The regressors without the treatment, which times `fit.slopes` give the untreated x'β̂.

        The shape is (predicted rows, k), for the rows whose untreated outcome the model identifies
        (`_is_predicted`) and the fit's k columns. The slopes belong to columns that were centred,
        scaled and freed of the fixed effects, so the same map must be applied here:

            (x⁰ - mean) / scale - Σ α.

        x⁰ is a column's untreated value, and the mean is under the fitted rows' weights, which sum
        to 1. The α are the fixed effects of the observed standardized column, by least squares in
        the fitted rows. `_effect_positions` (factors, predicted rows) picks those of the levels
        that each row would have without the treatment.
        """
        design: Design = self._problem.design
        transformed = np.empty((self._effect_positions.shape[1], len(self._fit.columns)))
        for place, column in enumerate(self._fit.columns):
            fitted_values = self._columns.observed[self._is_fitted, column]
            mean = design.weights @ fitted_values
            centred = (fitted_values - mean) / design.scale[column]
            effects = self._absorption.effects_of(centred, design.weights)
            values = self._columns.untreated[self._is_predicted, column] - mean
            transformed[:, place] = values / design.scale[column]
            transformed[:, place] -= effects[self._effect_positions].sum(axis=0)
        return transformed

    @property
    def g(self) -> Transformation | None:
        """The estimate of g, or None if no untreated row could be fitted."""
        return self._g if self._has_fit else None

    @property
    def latent(self) -> Array:
        """ĝ(y) in each of the n rows."""
        return self._g.forward(self._response)

    @property
    def index_of_controls(self) -> Array:
        """The part of each row's index that is due to the controls and the offset, x'β̂ + offset.

        It has shape (n,). The controls are the first `n_controls` columns, and the rest involve the
        treatment.
        """
        is_control = self._fit.columns < self._columns.n_controls
        return self._controls @ self._fit.slopes[is_control] + self._offset

    @cached_property
    def _controls(self) -> Array:
        """The k controls that have a slope in the fit, in all n rows, as an (n, k) array.

        They are centred and scaled as the fit's columns are, so that its slopes apply to them.
        Unlike those columns, they are not freed of the fixed effects.
        """
        columns = self._fit.columns[self._fit.columns < self._columns.n_controls]
        design = self._problem.design
        return (self._columns.observed[:, columns] - design.center[columns]) / design.scale[columns]

    def controls_and_influence(self) -> tuple[Array, Array]:
        """Return the (n, k) standardized controls x, and the rows' (k, n) influence on β̂.

        An event study on ranks compares the ranks of ĝ(y) - x'β̂, and needs both to add the error
        of the controls' slopes β̂ to its own. The rows' influences sum to about β̂ - β. Row i's is
        -H⁻¹sᵢ, for the Hessian H of the negative log-likelihood and the row's term sᵢ in its
        gradient, with g and the fixed effects profiled out. It is 0 in a row that was not fitted.
        """
        if not self._controls.shape[1]:
            return np.empty((len(self._response), 0)), np.empty((0, len(self._response)))
        # The controls come before the columns that involve the treatment.
        is_control = self._fit.columns < self._columns.n_controls
        influence = np.zeros(self._controls.shape[::-1])
        # `row_scores` multiplies each sᵢ by these rows of H⁻¹.
        directions = self._information.inverse[is_control]
        influence[:, self._is_fitted] = -self._information.row_scores(directions)
        return self._controls, influence

    @cached_property
    def _grid(self) -> tuple[Array, sparse.spmatrix, sparse.spmatrix]:
        """A grid and two matrices that carry the error of ĝ into each effect's standard error.

        An effect subtracts a sum Σ wᵢ E[y | ηᵢ] of predictions at the untreated indices ηᵢ, with
        its own row weights w. The delta method needs that sum's gradient in g's cutpoints. Let e_c
        be g between the c-th value of y and the next, Δy_c the gap between those values, and F the
        error's distribution function. Then

            E[y | η] = min y + Σ Δy_c (1 - F(e_c - η)),

        so the derivative in e_c is -Δy_c f(e_c), with f(e) = Σ wᵢ F'(e - ηᵢ). To save time, f is
        computed on a grid. Only f depends on w, so all effects share the three results:

            nodes (G,), the grid, which covers the indices η;
            a (G, predicted rows) matrix, which bins the weights linearly on the nodes;
            a (cutpoints, G) matrix, which turns f at the nodes into the gradient.
        """
        # `SmoothSteps` is built only for its grid, which ignores the masses, so any array will do
        # for them. A coarse grid is enough for a standard error.
        nodes = SmoothSteps(
            locations=self._index, masses=self._index, link=self._g.link, fineness=COARSE
        ).nodes
        # `edges` are the e_c, and `values` the sorted values of y.
        at_edges = _interpolation(self._g.edges, nodes, factors=-np.diff(self._g.values))
        likelihood = self._problem.likelihood
        assert isinstance(likelihood, Full)
        # Unless the likelihood bins y, the e_c are its cutpoints. If it does, each is interpolated
        # between the bins' cutpoints, and `edge_scores` holds the points and nodes for that. The
        # chain rule then applies the transpose of that interpolation.
        if likelihood.edge_scores is not None:
            at_edges = _interpolation(*likelihood.edge_scores).T.tocsr() @ at_edges
        return nodes, _interpolation(self._index, nodes).T, at_edges

    @cached_property
    def _level_weights(self) -> Array:
        return self._absorption.level_sums(self._problem.weights)

    def influence(self, weights: Array) -> Array:
        """Return each row's influence on Σ wᵢmᵢ through the model's estimated parameters, (n,).

        Here w are the (n,) `weights`, and mᵢ = E[y | ηᵢ] is the predicted untreated outcome at the
        index ηᵢ. By the delta method the influence of row i is -G'H⁻¹sᵢ. G is the gradient of the
        sum in all parameters (slopes, fixed effects and the cutpoints of g), H is the Hessian of
        the loss, and sᵢ is the row's gradient of the loss. It is 0 in a row that was not fitted.
        Only the rows whose η is identified, `_is_predicted`, enter G.
        """
        influence = np.zeros(len(weights))
        if not self._is_predicted.any():
            return influence
        if not self._is_predicted.all():
            weights = weights[self._is_predicted]
        index_gradient = weights * self._mean_slopes  # wᵢ ∂mᵢ/∂ηᵢ
        # The gradient in the cutpoints is linear in the density Σ wᵢ F'(e - ηᵢ), where F is the
        # error's distribution function. That density is computed on a grid of e.
        nodes, binning, to_cutpoints = self._grid
        density = SmoothSteps(nodes, binning @ weights, self._g.link, COARSE).slope(nodes)
        cutpoint_gradient = to_cutpoints @ density
        # A fixed effect's gradient is the sum over the rows whose untreated index includes it.
        effect_gradient = np.zeros(len(self._fit.effects))
        for positions in self._effect_positions:
            effect_gradient += np.bincount(positions, index_gradient, len(effect_gradient))
        # Adding a constant to the cutpoints and the effects changes nothing, so the gradient
        # along that direction is 0. Remove what rounding has left of it, from each level in
        # proportion to its rows' weight.
        rounding = index_gradient.sum() + cutpoint_gradient.sum()
        effect_gradient -= rounding * self._level_weights

        # H is inverted by blocks, with c for the cutpoints and effects and b for the slopes.
        # `through_cutpoints` returns -G_c' H_cc⁻¹ sᵢ for each fitted row, and -H_bc H_cc⁻¹ G_c.
        working = self._information.working
        assert isinstance(working, NewtonStep)
        through_model, slope_gradient = working.loss.through_cutpoints(
            np.append(cutpoint_gradient, effect_gradient)
        )
        if len(slope_gradient):
            # Add G_b = Σ wᵢ ∂mᵢ/∂ηᵢ xᵢ, for the untreated columns x in `_in_design`. The slopes'
            # rows of H⁻¹sᵢ are `_slope_scores`, of shape (slopes, fitted rows).
            slope_gradient = slope_gradient + index_gradient @ self._in_design
            through_model -= slope_gradient @ self._slope_scores
        if len(through_model) == len(influence):
            return through_model
        influence[self._is_fitted] = through_model
        return influence

    @cached_property
    def _slope_scores(self) -> Array:
        """H⁻¹sᵢ, which is minus row i's influence on the slopes, as an array (slopes, fitted rows).

        H is the loss's Hessian and sᵢ the row's gradient, with g and the fixed effects profiled
        out.
        """
        return self._information.row_scores(self._information.inverse)


def _interpolation(points: Array, nodes: Array, factors: Array | float = 1.0) -> sparse.csr_matrix:
    """Return the sparse (points, nodes) matrix M that interpolates linearly between sorted nodes.

    For a function f, M @ f(nodes) is about `factors` · f(points), where `factors` is a scalar or
    has an entry for each point. A row has two entries, for the nodes below and above its point. A
    point beyond the nodes takes the value at the nearest one.
    """
    position = np.interp(points, nodes, np.arange(len(nodes)))
    below = np.minimum(position.astype(np.int32), len(nodes) - 2)
    upper = (position - below) * factors
    entries, columns = np.empty(2 * len(points)), np.empty(2 * len(points), np.int32)
    entries[::2], entries[1::2] = factors - upper, upper
    columns[::2], columns[1::2] = below, below + 1
    row_starts = np.arange(0, len(entries) + 1, 2, dtype=np.int32)
    return sparse.csr_matrix((entries, columns, row_starts), (len(points), len(nodes)))


def _factors(codes: Array, periods: Array, event_time: Array) -> tuple[Array, Array]:
    """Return the rows' fixed-effect levels as observed, and as they would be without treatment.

    Both are (n, factors) arrays. The last factor has a level for the untreated rows of each period,
    and one for each treated cell, which is one cohort in one period. Without the treatment, a row
    takes its period's untreated level. That factor replaces any of the sample's factors, `codes`,
    that is constant within periods. `event_time` (n,) counts the periods since adoption.
    """
    others = [factor for factor in codes.T if not is_nested(periods, factor)]
    # Renumber the levels that occur from 0, without gaps.
    others = [(np.cumsum(np.bincount(factor) > 0) - 1)[factor] for factor in others]
    # An untreated row's key is its period. A treated row's is larger, and differs for each pair of
    # event time and period, which determines the cohort.
    keys = np.maximum(event_time + 1, 0).astype(np.intp) * (periods.max() + 1) + periods
    cell_of_key = np.cumsum(np.bincount(keys) > 0) - 1
    observed = np.column_stack([*others, cell_of_key[keys]])
    return observed, np.column_stack([*others, cell_of_key[periods]])


def _fittable_rows(counts: Array | None, codes: Array, response: Array, treated: Array) -> Array:
    """Return an (n,) mask of the rows on which every fixed effect has a finite estimate.

    `codes` (n, factors) holds the rows' levels, and `counts` any frequency weights. The last factor
    has a level for each treated cell, which is one cohort in one period. A cell is left out if it
    has one row, which its effect would fit exactly, or if its outcomes all lie above or all below
    the untreated rows' range. Such cells say nothing of untreated rows. Any level whose outcomes
    all lie at one end of the range is left out too, since its effect is infinite.
    """
    cells = codes[:, -1]
    reaches_down = np.bincount(cells, response <= response[~treated].max()) > 0
    reaches_up = np.bincount(cells, response >= response[~treated].min()) > 0
    rows = (reaches_down & reaches_up)[cells]
    # The first mask of `informative_rows` drops singletons and levels at one end of the range.
    # Counting untreated rows twice keeps one that is alone in its unit, whose effect is needed.
    counts = np.where(treated, 1 if counts is None else counts, 2)
    y = response[rows]
    rows[rows] = informative_rows(list(codes[rows].T), counts[rows], low=y, high=y)[0]
    return rows


def _untreated_level_means(codes: Array, response: Array, treated: Array, fitted: Array) -> Array:
    """Return (n,) predictions of the untreated outcome for the rows that the model cannot predict.

    `codes` (n, factors) holds the rows' fixed-effect levels, and `treated` and `fitted` are masks.
    A level has no fitted untreated row if its untreated outcomes lie at one end of the response's
    range. Its effect is infinite, and the model's prediction tends to the mean of those outcomes,
    which its rows get here. Every other row gets the mean of all untreated outcomes.
    """
    means = np.full(len(response), response[~treated].mean())
    for factor in codes.T:
        sizes = np.bincount(factor, ~treated)
        totals = np.bincount(factor, response * ~treated)
        is_unfitted = (np.bincount(factor, fitted & ~treated) == 0)[factor]
        means[is_unfitted] = (totals / np.maximum(sizes, 1))[factor[is_unfitted]]
    return means


def _fit_usable_columns(problem: Problem, whole: Fitted, rows: Array) -> Fit:
    """Return the unpenalized fit of `problem`, or raise ValueError if it does not converge.

    It leaves out each column that is collinear with the fixed effects and the columns before it.
    The starting values come from the user's fit, `whole`, among whose rows the mask `rows` marks
    those of `problem`.
    """
    usable = np.flatnonzero(problem.design.usable)
    columns = usable[problem.design.independent(usable)]
    # Beyond a thousand rows, the last digits cost a Newton step and are far below any error.
    tolerance = FINAL_TOLERANCE * max(len(problem.weights) / 1000, 1)
    fit = refit(problem, columns, _start_from(whole, rows, problem, columns), tolerance=tolerance)
    if not fit.converged:
        raise ValueError(
            "The model of the untreated outcome did not converge. Its fixed effects and controls "
            "may predict the response exactly: use fewer of them, or refit with a larger maxiter."
        )
    return fit


def _start_from(whole: Fitted, rows: Array, problem: Problem, columns: Array) -> Fit | None:
    """Return starting values for fitting `columns` in `problem`, or None if there are no good ones.

    `problem` holds the `rows` (a mask) of the user's fit, `whole`. The slopes and fixed effects are
    those of least squares on that fit's index, less the offset. Each cutpoint of g is interpolated
    from that fit's at the same quantile of the response. The quantiles are matched through
    `null_cutpoints`, which are about F⁻¹(share of rows below the cutpoint) for the link F.

    The user's fit must have converged, with a constant error scale and at least two cutpoints to
    interpolate between, and the new cutpoints must increase.
    """
    fit, design = whole.fit, problem.design
    if not fit.converged or len(fit.error_scale) or len(fit.cutpoints) < 2:
        return None
    cutpoints = np.interp(problem.null_cutpoints, whole.problem.null_cutpoints, fit.cutpoints)
    if not (np.diff(cutpoints) > 0).all():
        return None
    assert design.absorption is not None
    index = whole.problem.index(fit)[rows] - (0 if problem.offset is None else problem.offset)
    products = design.standard.products(columns, design.weights * index)
    slopes = guarded_inverse(design.correlations(columns)) @ products if len(columns) else products
    return Fit(
        columns,
        slopes,
        cutpoints,
        loss=np.nan,
        status=0,  # This is the solver's code for convergence.
        effects=design.absorption.effects_of(index, design.weights),
    )
