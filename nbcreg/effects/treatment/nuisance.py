"""The fits that a treatment effect makes for itself: of the response, and of the treatment."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from ..._support.typing import Array
from ...controls.expansions import Expansion
from ...controls.forms import CONTROLS
from ...covariance.kinds import with_options
from ...distribution.transformation import Transformation
from ...estimation.cells import Cells
from ...estimation.fit import Fit, joined
from ...estimation.full import Full
from ...estimation.likelihoods import Composite, LeastSquares, Likelihood
from ...estimation.problem import Problem
from ...estimation.store import ColumnStore
from ...estimation.terms import Terms
from ...estimation.thresholds import DEFAULT_THRESHOLDS, make_thresholds, threshold_levels
from ...selection.procedures import ReportedFit
from ...selection.stepwise import fit_independent
from ..estimands import Functional
from ..row_subsets import design_of_rows
from .sample import Sample

# With this many rows for each column, a separation is no accident.
_ROWS_TO_SEPARATE = 20


@dataclass(frozen=True, eq=False)
class NuisanceFit:
    """A fit on the covariates, then some added columns, and then any splines and products.

    `added` holds the positions of the added columns, such as the treatment's.
    """

    problem: Problem
    fit: Fit
    cells: Cells
    added: Array
    expansion: Expansion | None

    @property
    def controls(self) -> Array:
        """The standardized controls in the model, as an array (n, k)."""
        columns = self.fit.columns[~np.isin(self.fit.columns, self.added)]
        return self.problem.design.standardized(columns)

    @property
    def selected_added(self) -> Array:
        """The places, among the added columns, of those in the model."""
        return np.flatnonzero(np.isin(self.added, self.fit.columns))

    def leading_covariates(self) -> Array:
        """Return the covariates behind the columns with at least a fifth of the largest slope."""
        sizes = np.abs(self.fit.slopes)
        sources = [] if self.expansion is None else self.expansion.sources()
        n_given = len(self.problem.design.scale) - len(sources)
        parts = [
            np.array([j]) if j < n_given else np.concatenate(sources[j - n_given])
            for j in self.fit.columns[sizes >= 0.2 * sizes.max(initial=0)].tolist()
        ]
        return np.setdiff1d(np.concatenate([self.added, *parts]), self.added)

    def probabilities(self) -> Array:
        """Return the fitted P(y = 1 given x) for each row, if the response is binary."""
        return self.problem.likelihood.link.sf(self.fit.cutpoints[0] - self.problem.index(self.fit))


class OutcomeModel:
    """A response's predictions, as a function of the columns that were added to its fit.

    It leaves out absorbed effects, each of which holds much of a row's own error.
    """

    def __init__(self, model: NuisanceFit) -> None:
        design = model.problem.design
        self._g = Transformation(model.problem, model.fit, model.cells)
        self._index = design.standard.combine(model.fit.columns, model.fit.slopes)
        self._slopes = model.fit.slopes_of(model.added) / design.scale[model.added]

    def held_at(self, change: Array) -> "OutcomeModel":
        """Return the model with the added columns fixed at their values after an (n, k) `change`.

        Its predictions then depend on the controls alone, and ignore any further change.
        """
        held = copy.copy(self)
        held._index = self._index + change @ self._slopes
        held._slopes = np.zeros_like(self._slopes)
        return held

    def predict(self, functional: Functional, change: Array | None = None) -> Array:
        """Return each row's prediction, after any (n, k) change in the added columns."""
        shift = 0.0 if change is None else change @ self._slopes
        return functional.value(self._g, self._index + shift, 1.0)

    def derivative(self, functional: Functional, rates: Array) -> Array:
        """Return the derivative of each row's prediction, as the added columns move at `rates`."""
        return functional.slope(self._g, self._index, 1.0) * (rates @ self._slopes)


def fit_response(sample: Sample, added: Array, unpenalized: Array) -> NuisanceFit:
    """Fit the Box-Cox model of the response. `unpenalized` are places among the `added` columns."""
    rows = sample.problem.rows
    y = sample.response
    cells = Cells.of_values(y)
    likelihood: Likelihood
    if rows.absorption is not None:
        likelihood = Full(cells, sample.link).binned(rows.weights)
        return _fit(sample, likelihood, cells, added, unpenalized, absorbs=True)
    row_weights = None if np.ptp(rows.weights) == 0 else rows.weights * rows.nobs
    thresholds, weights = make_thresholds(y, DEFAULT_THRESHOLDS, None, row_weights)
    levels = threshold_levels(y, thresholds) * 1.0
    likelihood = Composite(levels, thresholds, weights, link=sample.link)
    return _fit(sample, likelihood, cells, added, unpenalized)


def fit_indicator(sample: Sample, indicator: Array, added: Array) -> NuisanceFit:
    """Fit a probit model of a boolean array. The `added` columns are unpenalized."""
    likelihood = Composite(indicator * 1.0, np.ones(1), np.ones(1))
    codes = indicator.astype(np.int32)
    cells = Cells(np.arange(2.0), np.arange(2.0), codes, codes)
    return _fit(sample, likelihood, cells, added, np.arange(added.shape[1]))


def fit_linear(sample: Sample, values: Array, added: Array) -> NuisanceFit:
    """Fit a linear model of some values, with no absorbed effects. `added` are unpenalized."""
    likelihood = LeastSquares.of(values, sample.problem.rows.weights)
    return _fit(sample, likelihood, Cells.of_values(values), added, np.arange(added.shape[1]))


def absorbed_part(sample: Sample, values: Array) -> Array:
    """Return what any absorbed effects predict of the values, as one column or as none."""
    absorption = sample.problem.rows.absorption
    if absorption is None:
        return np.empty((len(values), 0))
    return absorption.by_row(absorption.effects_of(values * 1.0, sample.problem.rows.weights))[
        :, None
    ]


def _fit(
    sample: Sample,
    likelihood: Likelihood,
    cells: Cells,
    added: Array,
    unpenalized: Array,
    absorbs: bool = False,
) -> NuisanceFit:
    """Fit a likelihood on the sample's covariates and the (n, k) `added` columns.

    If the user's fit has a penalty, SCAD selects among the covariates and their splines and
    products. Otherwise all columns are used as they are. `unpenalized` are places among the added
    columns. The sample's absorbed effects are in the model only if it `absorbs` them.
    """
    covariates = sample.covariates
    given = sample.problem
    n_covariates = covariates.matrix.shape[1]
    added_at = n_covariates + np.arange(added.shape[1])
    matrix = ColumnStore.side_by_side([covariates.matrix, added])

    free = np.concatenate([added_at[unpenalized], covariates.unpenalized])
    rows = given.rows if absorbs else replace(given.rows, absorption=None)
    design = design_of_rows(rows, matrix, free)
    free = free[design.usable[free]]
    terms = None
    if any(len(columns) > 1 for columns in covariates.terms.values()):
        term_columns = [*covariates.terms.values(), *added_at[:, None]]
        terms = Terms(design, term_columns, covariates.margins + [[] for _ in added_at])

    selects = given.options.penalty is not None and design.n_usable > len(free)
    options = replace(
        given.options,
        penalty="scad" if selects else None,
        procedure="double",
        criterion="calibrated",
        grid=None,
        solver="quadratic",
        select="terms",
        bias_correction=False,
        controls="flexible" if selects and design.usable[:n_covariates].any() else "linear",
    )
    problem = Problem(given.covariance, options, design, likelihood, design.weights, free)
    problem = with_options(replace(problem, terms=terms), options)
    variables = [*covariates.variables.values(), added_at.tolist()]
    # Among more pairs than rows, some products fit by chance and hide the effect's error.
    form = CONTROLS[options.controls](problem, matrix, variables, cells, most_pairs=design.nobs)
    problem, reported, expansion = form.fit()
    return NuisanceFit(problem, _unless_overfitted(problem, reported), cells, added_at, expansion)


def _unless_overfitted(problem: Problem, reported: ReportedFit) -> Fit:
    """Return the reported fit, or a smaller one if it separates the response only by its size.

    Among many candidates, enough columns separate any response. So a separated fit with fewer than
    `_ROWS_TO_SEPARATE` rows for each column is replaced. Among the path's fits that have so many
    rows for each, the one with the best criterion is refitted.
    """
    fit = reported.fit
    path = reported.path
    most_columns = problem.informative_nobs / _ROWS_TO_SEPARATE
    if not fit.separated or path is None or len(fit.columns) < most_columns:
        return fit
    small = [i for i, step in enumerate(path.fits) if len(step.columns) <= most_columns or not i]
    best = path.fits[min(small, key=path.criterion.__getitem__)]
    return fit_independent(problem, joined(problem.unpenalized, best.columns), best).fit
