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
        """The indices, among the columns added to the covariates, of those that the fit kept."""
        return np.flatnonzero(np.isin(self.added, self.fit.columns))

    def leading_covariates(self) -> Array:
        """Return the indices of the covariates that drive the fit, to name them if it separates.

        They are those behind the columns whose standardized slope is at least a fifth of the
        largest in size. The design has `n_given` columns, and then any splines and products. Each
        of those stands for the columns from which it is made, which `sources` lists for each of its
        factors. The `added` columns, such as the treatment's, are no covariates and are left out.
        """
        sizes = np.abs(self.fit.slopes)
        sources = [] if self.expansion is None else self.expansion.sources()
        n_given = len(self.problem.design.scale) - len(sources)
        parts = [
            np.array([j]) if j < n_given else np.concatenate(sources[j - n_given])
            for j in self.fit.columns[sizes >= 0.2 * sizes.max(initial=0)].tolist()
        ]
        return np.setdiff1d(np.concatenate([self.added, *parts]), self.added)

    def probabilities(self) -> Array:
        """Return a binary model's (n,) fitted P(y = 1 | x) = 1 − F(c − x'β), for its cutpoint c."""
        return self.problem.likelihood.link.sf(self.fit.cutpoints[0] - self.problem.index(self.fit))


class OutcomeModel:
    """A response's predictions, as a function of the columns that were added to its fit.

    It leaves out absorbed effects, each of which holds much of a row's own error.
    """

    def __init__(self, model: NuisanceFit) -> None:
        """Keep a fit's ĝ, its (n,) index x'β, and the (k,) slopes of the columns added to it.

        Those columns, such as the treatment's, will change in their own units. So their slopes are
        converted from the standardized scale.
        """
        design = model.problem.design
        self._g = Transformation(model.problem, model.fit, model.cells)
        self._index = design.standard.combine(model.fit.columns, model.fit.slopes)
        self._slopes = model.fit.slopes_of(model.added) / design.scale[model.added]

    def held_at(self, change: Array) -> "OutcomeModel":
        """Return the model with its added columns, such as an instrument's, at fixed values.

        The (n, k) `change` takes them to those values, and so shifts the index by change @ slopes.
        The slopes are then set to 0, so that the predictions ignore any further change.
        """
        held = copy.copy(self)
        held._index = self._index + change @ self._slopes
        held._slopes = np.zeros_like(self._slopes)
        return held

    def predict(self, functional: Functional, change: Array | None = None) -> Array:
        """Return the (n,) predictions of an estimand, such as E[y | x], under g(y) = x'β + ε.

        A `change` (n, k) in the treatment's or instrument's columns shifts the index x'β by change
        @ slopes. The error has the scale 1.
        """
        shift = 0.0 if change is None else change @ self._slopes
        return functional.value(self._g, self._index + shift, 1.0)

    def derivative(self, functional: Functional, rates: Array) -> Array:
        """Return the (n,) derivative of each row's predicted estimand m in a dose.

        By the chain rule it is m′(x'β) times rates @ slopes, where `rates` (n, k) are the
        derivatives of the dose's columns. The error has the scale 1.
        """
        return functional.slope(self._g, self._index, 1.0) * (rates @ self._slopes)


def fit_response(sample: Sample, added: Array, unpenalized: Array) -> NuisanceFit:
    """Fit the outcome model g(y) = x'β + ε, whose controls and predictions adjust an effect.

    x holds the sample's covariates and the (n, k) `added` columns, which are the treatment's or the
    instrument's. `unpenalized` indexes the added columns that are exempt from selection. The result
    has the selected columns with their slopes, and the cutpoints that estimate g.

    With absorbed fixed effects the model is fitted by the full likelihood of y's ordered distinct
    values (`cells`), which are binned if they are many. Otherwise it is fitted by Zhou and Zou's
    composite likelihood, which sums the binary regressions of 1{y ≥ c} at up to 19 thresholds c,
    with common slopes.
    """
    rows = sample.problem.rows
    y = sample.response
    cells = Cells.of_values(y)
    likelihood: Likelihood
    if rows.absorption is not None:
        likelihood = Full(cells, sample.link).binned(rows.weights)
        return _fit(sample, likelihood, cells, added, unpenalized, absorbs=True)
    # The thresholds are every fifth percentile of y, and count equally in the loss
    # (`weights=None`). Unequal row weights, which sum to 1, are rescaled to act as counts.
    row_weights = None if np.ptp(rows.weights) == 0 else rows.weights * rows.nobs
    thresholds, threshold_weights = make_thresholds(
        y, DEFAULT_THRESHOLDS, weights=None, row_weights=row_weights
    )
    n_thresholds_reached = threshold_levels(y, thresholds) * 1.0
    likelihood = Composite(n_thresholds_reached, thresholds, threshold_weights, link=sample.link)
    return _fit(sample, likelihood, cells, added, unpenalized)


def fit_indicator(sample: Sample, indicator: Array, added: Array) -> NuisanceFit:
    """Fit a probit of the (n,) boolean `indicator` on the covariates and the `added` columns.

    Those (n, k) columns are unpenalized. A probit is the composite likelihood with one threshold,
    at 1, which has the weight 1. The response's two cells are the values 0 and 1.
    """
    likelihood = Composite(indicator * 1.0, thresholds=np.ones(1), threshold_weights=np.ones(1))
    codes = indicator.astype(np.int32)
    cells = Cells(low=np.arange(2.0), high=np.arange(2.0), first=codes, last=codes)
    return _fit(sample, likelihood, cells, added, unpenalized=np.arange(added.shape[1]))


def fit_linear(sample: Sample, values: Array, added: Array) -> NuisanceFit:
    """Fit (n,) `values` by least squares on the covariates and the (n, k) `added` columns.

    The added columns are exempt from any selection, and no fixed effects are absorbed.
    """
    likelihood = LeastSquares.of(values, sample.problem.rows.weights)
    return _fit(sample, likelihood, Cells.of_values(values), added, np.arange(added.shape[1]))


def absorbed_part(sample: Sample, values: Array) -> Array:
    """Return one column that stands for all fixed effects in a regression of the (n,) `values`.

    It is the least-squares fit of `values` by the absorbed fixed effects alone, under the rows'
    sampling weights. A fit that selects controls without absorbing those effects takes it as a
    regressor in their place. It has shape (n, 1), or (n, 0) if nothing is absorbed.
    """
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
    """Select and fit a nuisance model for a treatment effect: of the outcome or of the treatment.

    `likelihood` holds the modelled variable and its loss, and `cells` its ordered distinct values,
    with each row's place among them. The regressors are the sample's covariates and then the (n, k)
    `added` columns, such as the treatment's. `unpenalized` indexes the added columns that are
    exempt from selection. The sample's fixed effects are in the model only if it `absorbs` them.

    If the user's fit has a penalty, SCAD selects whole terms among the covariates and their splines
    and products. Otherwise all columns are used as they are. A selection that predicts the variable
    perfectly, but with so many columns that any would, gives way to a smaller one from its path.
    The result holds the design with any splines and products appended, the fit of the chosen
    columns, and the added columns' positions.
    """
    covariates = sample.covariates
    user_problem = sample.problem
    n_covariates = covariates.matrix.shape[1]
    added_at = n_covariates + np.arange(added.shape[1])
    matrix = ColumnStore.side_by_side([covariates.matrix, added])

    exempt = np.concatenate([added_at[unpenalized], covariates.unpenalized])
    rows = user_problem.rows if absorbs else replace(user_problem.rows, absorption=None)
    # Of columns that are copies of each other, an exempt one is `preferred` and stays usable.
    design = design_of_rows(rows, matrix, preferred=exempt)
    # A constant or duplicate column is not usable.
    exempt = exempt[design.usable[exempt]]
    terms = None
    # A term's columns are selected together. Its margins are its lower-order terms.
    if any(len(columns) > 1 for columns in covariates.terms.values()):
        term_columns = [*covariates.terms.values(), *added_at[:, None]]
        terms = Terms(design, term_columns, covariates.margins + [[] for _ in added_at])

    selects = user_problem.options.penalty is not None and design.n_usable > len(exempt)
    # The method is fixed here, whichever the user's own fit had. Double selection adds the columns
    # that predict the exempt ones. The calibrated criterion, a BIC whose cost grows with the number
    # of candidates, picks the penalty on the default grid. The solver selects on a quadratic
    # approximation of the loss, and "flexible" controls offer the splines and products.
    options = replace(
        user_problem.options,
        penalty="scad" if selects else None,
        procedure="double",
        criterion="calibrated",
        grid=None,
        solver="quadratic",
        select="terms",
        bias_correction=False,
        controls="flexible" if selects and design.usable[:n_covariates].any() else "linear",
    )
    problem = Problem(
        user_problem.covariance, options, design, likelihood, design.weights, unpenalized=exempt
    )
    problem = with_options(replace(problem, terms=terms), options)
    # Each variable's columns. The added ones count as one variable, so that none of them gets a
    # spline or a product if any is exempt.
    variables = [*covariates.variables.values(), added_at.tolist()]
    # No products are offered if the pairs of variables outnumber the rows, since some would fit by
    # chance and hide the effect's error.
    controls = CONTROLS[options.controls](problem, matrix, variables, cells, most_pairs=design.nobs)
    # The problem comes back with the splines and products appended, as `expansion` defines them.
    problem, reported, expansion = controls.fit()
    return NuisanceFit(problem, _unless_overfitted(problem, reported), cells, added_at, expansion)


def _unless_overfitted(problem: Problem, reported: ReportedFit) -> Fit:
    """Return the selected fit, or a smaller one if it separates the response only by its size.

    Among many candidates, enough columns separate any response. So a separated fit with at most
    `_ROWS_TO_SEPARATE` rows for each column is replaced. The candidates are the first fit of the
    penalized path, and those that have at least so many rows for each column. The one with the
    least selection criterion is refitted without a penalty. Rows are discounted if most responses
    are tied, as with a rare treatment (`informative_nobs`).
    """
    fit = reported.fit
    path = reported.path
    most_columns = problem.informative_nobs / _ROWS_TO_SEPARATE
    if not fit.separated or path is None or len(fit.columns) < most_columns:
        return fit
    small = [i for i, step in enumerate(path.fits) if len(step.columns) <= most_columns or not i]
    best = path.fits[min(small, key=path.criterion.__getitem__)]
    return fit_independent(problem, joined(problem.unpenalized, best.columns), start=best).fit
