"""The model that predicts each row's untreated outcome in an event study."""

from dataclasses import replace

import numpy as np

from ..._support.typing import Array
from ...covariance.kinds import with_options
from ...distribution.transformation import Transformation
from ...estimation.absorption import Absorption, informative_rows, is_nested
from ...estimation.cells import Cells
from ...estimation.design import NO_COLUMNS, Design
from ...estimation.fit import Fit
from ...estimation.full import Full
from ...estimation.information import NewtonStep
from ...estimation.known_rows import renumbered
from ...estimation.options import FitOptions
from ...estimation.problem import Problem, refit
from ...estimation.store import ColumnStore
from ..estimands import Mean
from ..row_subsets import subproblem


def identified_rows(codes: Array, rows: Array) -> Array:
    """Return whether `rows` alone identify the sum of each row's fixed effects.

    Each of a row's levels must occur in `rows`, and `rows` must connect those levels.
    """
    codes = renumbered(codes, rows)
    identified = np.asarray((codes >= 0).all(axis=1))
    if identified.any():
        identified[identified] = Absorption(codes[rows]).are_connected(codes[identified])
    return identified


def panel_problem(
    problem: Problem, chosen: Array, response: Array, matrix: ColumnStore | Array, codes: Array
) -> Problem:
    """Return the full-likelihood problem of the `chosen` rows, with other factors absorbed.

    `response`, the columns in `matrix` and the factors in `codes` have a value for every row of
    `problem`.
    """
    rows = problem.rows.absorbing(codes).subset(chosen)
    likelihood = Full(Cells.of_values(response[chosen]), problem.likelihood.link)
    matrix = ColumnStore.of(matrix).take(chosen)
    return subproblem(problem, chosen, rows, matrix, likelihood.binned(rows.weights))


def for_other_columns(problem: Problem) -> Problem:
    """Return the problem without what refers to its columns by number."""
    return replace(problem, unpenalized=NO_COLUMNS, terms=None)


class UntreatedModel:
    """Predictions of the untreated outcome, from a model with a free effect for each treated cell.

    A cell holds the rows of one adoption cohort in one period. The model is::

        g(y_it) = a_i + b_t + x_it'β + τ_(cohort of i, t) d_it + ε_it

    so an effect that changes with time or cohort cannot leak into a, b or g. This is the extended
    two-way fixed effects model of Wooldridge (2021), on the scale of g. Treated rows stay in the
    fit because they tell of g and of the unit effects. A row's prediction is E[y | τ = 0].

    Parameters
    ----------
    problem : Problem
        The study's n rows, with their weights and absorbed factors.
    response : (n,) array
    columns, untreated_columns : (n, k) arrays
        The design's columns as observed, and as they would be without the treatment.
    periods : (n,) array
        Each row's period, numbered from 0.
    event_time : (n,) array
        Each row's periods since adoption. It is negative in untreated rows.

    Attributes
    ----------
    predictions : (n,) array
        The predicted mean of the untreated outcome.
    """

    def __init__(
        self,
        problem: Problem,
        response: Array,
        columns: Array,
        untreated_columns: Array,
        periods: Array,
        event_time: Array,
    ) -> None:
        treated = event_time >= 0
        codes, untreated_codes = _factors(problem, periods, event_time)
        self._is_fitted = _fittable_rows(problem, codes, response, treated)
        self._is_predicted = np.zeros(len(response), bool)
        self.predictions = _untreated_level_means(
            untreated_codes, response, treated, self._is_fitted
        )
        if not (self._is_fitted & ~treated).any():
            return

        options = FitOptions(penalty=None, maxiter=problem.options.maxiter)
        plain = with_options(for_other_columns(problem), options, problem.threads)
        self._problem = panel_problem(plain, self._is_fitted, response, columns, codes)
        self._fit = _fit_usable_columns(self._problem)
        cells = Cells.of_values(response[self._is_fitted])
        self._g = Transformation(self._problem, self._fit, cells)

        # Stack the rows without their treatment under the rows as fitted, to number both alike.
        n = len(response)
        stacked = np.vstack([codes, untreated_codes])
        is_fitted = np.append(self._is_fitted, np.zeros(n, bool))
        self._is_predicted = identified_rows(untreated_codes, self._is_fitted & ~treated)
        levels = renumbered(stacked, is_fitted)[n:][self._is_predicted]
        self._effect_positions = levels + self._absorption.starts[:-1]
        self._columns = self._as_in_design(columns, untreated_columns)
        self._index = self._columns @ self._fit.slopes
        self._index += self._fit.effects[self._effect_positions].sum(axis=1)
        if problem.offset is not None:
            self._index += problem.offset[self._is_predicted]
        self.predictions[self._is_predicted] = Mean().value(self._g, self._index, 1.0)
        self._slopes = Mean().slope(self._g, self._index, 1.0)
        self._information = self._problem.information(self._fit)

    @property
    def _absorption(self) -> Absorption:
        assert self._problem.design.absorption is not None
        return self._problem.design.absorption

    def _as_in_design(self, columns: Array, untreated_columns: Array) -> Array:
        """Return the predicted rows' untreated columns, demeaned and scaled like the design's."""
        design: Design = self._problem.design
        transformed = np.empty((len(self._effect_positions), len(self._fit.columns)))
        for place, column in enumerate(self._fit.columns):
            fitted_values = columns[self._is_fitted, column]
            mean = design.weights @ fitted_values
            centred = (fitted_values - mean) / design.scale[column]
            effects = self._absorption.effects_of(centred, design.weights)
            values = (untreated_columns[self._is_predicted, column] - mean) / design.scale[column]
            transformed[:, place] = values - effects[self._effect_positions].sum(axis=1)
        return transformed

    def influence(self, weights: Array) -> Array:
        """Return each row's influence, through the model's estimates, on `weights @ predictions`.

        By the delta method the influence of row i is -G' H^-1 s_i. Here G is the gradient of the
        weighted sum in all parameters (slopes, fixed effects and the cutpoints of g), H is the
        Hessian of the loss and s_i is the row's score. Both arrays have shape (n,).
        """
        influence = np.zeros(len(weights))
        if not self._is_predicted.any():
            return influence
        weights = weights[self._is_predicted]
        index_gradient = weights * self._slopes
        edge_gradient = Mean().edge_gradient(self._g, self._index, 1.0, weights)
        cutpoint_gradient = self._problem.likelihood.cutpoint_gradient(edge_gradient)
        effect_gradient = np.zeros(len(self._fit.effects))
        for positions in self._effect_positions.T:
            effect_gradient += np.bincount(positions, index_gradient, len(effect_gradient))
        # Adding a constant to the cutpoints and the effects changes nothing, so the gradient
        # along that direction is 0. Remove what rounding has left of it.
        rounding = index_gradient.sum() + cutpoint_gradient.sum()
        effect_gradient -= rounding * self._absorption.level_sums(self._problem.weights)

        working = self._information.working
        assert isinstance(working, NewtonStep)
        given_slopes, slope_gradient = working.loss.through_cutpoints(
            np.append(cutpoint_gradient, effect_gradient)
        )
        slope_gradient = slope_gradient + index_gradient @ self._columns
        through_slopes = self._information.row_scores(
            slope_gradient[None] @ self._information.inverse
        )[0]
        influence[self._is_fitted] = given_slopes - through_slopes
        return influence


def _factors(problem: Problem, periods: Array, event_time: Array) -> tuple[Array, Array]:
    """Return the model's absorbed factors as observed, and as they would be without treatment.

    The last factor has a level for the untreated rows of each period, and one for each treated
    cell. It replaces any factor that is constant within periods.
    """
    assert problem.design.absorption is not None
    others = [codes for codes in problem.design.absorption.codes.T if not is_nested(periods, codes)]
    stage = np.maximum(event_time + 1, 0).astype(np.intp)
    cell_keys, cells = np.unique(stage * (periods.max() + 1) + periods, return_inverse=True)
    untreated_cells = np.searchsorted(cell_keys, periods)
    return np.column_stack([*others, cells]), np.column_stack([*others, untreated_cells])


def _fittable_rows(problem: Problem, codes: Array, response: Array, treated: Array) -> Array:
    """Return the rows on which every fixed effect has a finite estimate.

    A treated cell is left out if it has one row, which its effect would fit exactly, or if its
    outcomes all lie beyond the untreated rows' range. Such cells say nothing of untreated rows.
    """
    cells = codes[:, -1]
    reaches_down = np.bincount(cells, response <= response[~treated].max()) > 0
    reaches_up = np.bincount(cells, response >= response[~treated].min()) > 0
    rows = (reaches_down & reaches_up)[cells]
    counts = np.ones(len(response)) if problem.design.counts is None else problem.design.counts
    # Counting untreated rows twice keeps one that is alone in its unit, whose effect is needed.
    counts = np.where(treated, counts, 2)
    y = response[rows]
    rows[rows] = informative_rows(list(codes[rows].T), counts[rows], y, y)[0]
    return rows


def _untreated_level_means(codes: Array, response: Array, treated: Array, fitted: Array) -> Array:
    """Return predictions for rows that the model cannot predict, as a level of theirs is unfitted.

    The untreated outcomes of such a level lie at one end of the response's range. Its effect is
    infinite, and the model's prediction tends to the mean of those outcomes.
    """
    means = np.full(len(response), response[~treated].mean())
    for factor in codes.T:
        sizes = np.bincount(factor, ~treated)
        totals = np.bincount(factor, response * ~treated)
        is_unfitted = (np.bincount(factor, fitted & ~treated) == 0)[factor]
        means[is_unfitted] = (totals / np.maximum(sizes, 1))[factor[is_unfitted]]
    return means


def _fit_usable_columns(problem: Problem) -> Fit:
    """Fit the columns that the fixed effects, and the columns before them, do not determine."""
    usable = np.flatnonzero(problem.design.usable)
    fit = refit(problem, usable[problem.design.independent(usable)])
    if not fit.converged:
        raise ValueError(
            "The model of the untreated outcome did not converge. Its fixed effects and controls "
            "may predict the response exactly: use fewer of them, or refit with a larger maxiter."
        )
    return fit
