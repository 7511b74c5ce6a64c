"""The fits that a treatment effect makes for itself: of the response, and of the treatment."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from ..._support.typing import Array
from ...controls.forms import CONTROLS
from ...covariance.kinds import with_options
from ...distribution.transformation import Transformation
from ...estimation.cells import Cells
from ...estimation.design import make_design, within_matrix
from ...estimation.fit import Fit, joined
from ...estimation.full import Full
from ...estimation.likelihoods import Composite, LeastSquares, Likelihood
from ...estimation.problem import Problem
from ...estimation.terms import Terms
from ...estimation.thresholds import DEFAULT_THRESHOLDS, make_thresholds, threshold_levels
from ...selection.procedures import ReportedFit
from ...selection.stepwise import fit_independent
from ..estimands import Functional

# With this many rows for each column, a separation is no accident.
_ROWS_TO_SEPARATE = 20


@dataclass(frozen=True, eq=False)
class Covariates:
    """The controls as given: each term's columns and margins, and each variable's columns.

    `kept` are those that every adjustment holds, of which every model holds the `learned`.
    """

    matrix: Array
    terms: list[Array]
    margins: list[list[int]]
    variables: list[list[int]]
    kept: Array
    learned: Array


@dataclass(frozen=True, eq=False)
class Nuisance:
    """A fit on the covariates, then the `added` columns, and then any derived from the first."""

    problem: Problem
    fit: Fit
    cells: Cells
    added: Array

    @property
    def controls(self) -> Array:
        """The standardized controls in the model."""
        columns = self.fit.columns[~np.isin(self.fit.columns, self.added)]
        return self.problem.design.standardized(columns)

    @property
    def chosen(self) -> Array:
        """The places, among the added columns, of those in the model."""
        return np.flatnonzero(np.isin(self.added, self.fit.columns))

    def probabilities(self) -> Array:
        """Of a binary response's being 1."""
        return self.problem.likelihood.link.sf(self.fit.cutpoints[0] - self.problem.index(self.fit))


class Predictor:
    """A response's model as a function of the added columns.

    It leaves out absorbed effects, each of which holds much of a row's own error.
    """

    def __init__(self, model: Nuisance) -> None:
        problem, fit, design = model.problem, model.fit, model.problem.design
        self._g = Transformation(problem, fit, model.cells)
        self._index = design.standard.combine(fit.columns, fit.slopes)
        self._slopes = fit.slopes_of(model.added) / design.scale[model.added]

    def held(self, change: Array) -> "Predictor":
        """Return it as a function of the controls alone, with the added columns so changed."""
        other = copy.copy(self)
        other._index, other._slopes = self._index + change @ self._slopes, 0 * self._slopes
        return other

    def value(self, functional: Functional, change: Array | None = None) -> Array:
        shift = 0.0 if change is None else change @ self._slopes
        return functional.value(self._g, self._index + shift, 1.0)

    def derivative(self, functional: Functional, rates: Array) -> Array:
        return functional.slope(self._g, self._index, 1.0) * (rates @ self._slopes)


class NuisanceFits:
    """They select among flexible controls, unless the user's `problem` has no penalty."""

    def __init__(self, problem: Problem, covariates: Covariates) -> None:
        self._problem, self._covariates = problem, covariates

    def of_response(self, cells: Cells, added: Array, linear: Array) -> Nuisance:
        """Of the `added` columns, those at `linear` are never penalized."""
        design, link = self._problem.design, self._problem.likelihood.link
        if design.absorption is not None:
            return self._fit(Full(cells, link).binned(design.weights), cells, added, linear, True)
        y = cells.low[cells.first]
        rows = None if np.ptp(design.weights) == 0 else design.weights * design.nobs
        thresholds, weights = make_thresholds(y, DEFAULT_THRESHOLDS, None, rows)
        likelihood = Composite(
            threshold_levels(y, thresholds) * 1.0, thresholds, weights, link=link
        )
        return self._fit(likelihood, cells, added, linear)

    def of_indicator(self, indicator: Array, added: Array) -> Nuisance:
        likelihood = Composite(indicator * 1.0, np.ones(1), np.ones(1))
        codes = indicator.astype(np.int32)
        cells = Cells(np.arange(2.0), np.arange(2.0), codes, codes)
        return self._fit(likelihood, cells, added, np.arange(added.shape[1]))

    def of_number(self, values: Array, added: Array) -> Nuisance:
        likelihood = LeastSquares.of(values, self._problem.design.weights)
        return self._fit(likelihood, Cells.of_values(values), added, np.arange(added.shape[1]))

    def _fit(
        self,
        likelihood: Likelihood,
        cells: Cells,
        added: Array,
        linear: Array,
        absorbs: bool = False,
    ) -> Nuisance:
        covariates, given = self._covariates, self._problem
        (n, p), count = covariates.matrix.shape, added.shape[1]
        matrix, own = np.empty((n, p + count), order="F"), p + np.arange(count)
        matrix[:, :p], matrix[:, p:] = covariates.matrix, added
        free = np.concatenate([own[linear], covariates.learned])
        design = make_design(matrix, given.design.weights, free, given.design.counts)
        if absorbs and (absorption := given.design.absorption) is not None:
            within = within_matrix(design, absorption)
            design = make_design(within, design.weights, free, design.counts)
            design = replace(design, absorption=absorption)
        free, terms = free[design.usable[free]], None
        selects = given.options.penalty is not None and design.n_usable > len(free)
        if any(len(columns) > 1 for columns in covariates.terms):
            written = covariates.terms + list(own[:, None])
            terms = Terms(design, written, covariates.margins + [[] for _ in own])
        options = replace(
            given.options,
            penalty="scad" if selects else None,
            procedure="double",
            criterion="calibrated",
            grid=None,
            solver="quadratic",
            select="terms",
            bias_correction=False,
            controls="flexible" if selects and design.usable[:p].any() else "linear",
        )
        problem = Problem(design, likelihood, given.covariance, options, design.weights, free)
        problem = with_options(replace(problem, terms=terms), options)
        variables = [*covariates.variables, own.tolist()]
        # Among more pairs than rows, some products fit by chance and hide the effect's error.
        form = CONTROLS[options.controls](problem, matrix, variables, cells, most_pairs=design.nobs)
        problem, reported, _ = form.fit()
        return Nuisance(problem, _unless_overfitted(problem, reported), cells, own)


def _unless_overfitted(problem: Problem, reported: ReportedFit) -> Fit:
    """Among many candidates, enough columns separate any response. Take the best short of that."""
    fit, path = reported.fit, reported.path
    most = problem.informative_nobs / _ROWS_TO_SEPARATE
    if not fit.separated or path is None or len(fit.columns) < most:
        return fit
    small = [i for i, own in enumerate(path.fits) if len(own.columns) <= most or not i]
    best = path.fits[min(small, key=path.criterion.__getitem__)]
    return fit_independent(problem, joined(problem.unpenalized, best.columns), best).fit
