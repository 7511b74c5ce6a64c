"""Turning a dataset into the `Problem` that the solvers take: a design and a likelihood."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._support.checks import check_choice, listing
from .._support.typing import Array
from ..controls.forms import CONTROLS, Controls
from ..covariance.robust import ModelBased
from ..estimation.absorption import Absorption
from ..estimation.design import NO_COLUMNS, Design, make_design, within_matrix
from ..estimation.fit import joined
from ..estimation.full import Full
from ..estimation.likelihoods import Composite, LeastSquares, Likelihood
from ..estimation.links import LINKS, Link
from ..estimation.options import FitOptions
from ..estimation.problem import Problem
from ..estimation.terms import Terms
from ..estimation.thresholds import DEFAULT_THRESHOLDS, make_thresholds, threshold_levels
from .compatibility import FULL, check_pairs
from .dataset import Dataset
from .labels import Absorbed

# A column of scale= is refused if its mean is more than this many standard deviations from 0.
# Slopes are in units of the error scale exp(z'γ) at z = 0, which would be a wild extrapolation.
_FAR_FROM_ZERO = 12


def checked_design(dataset: Dataset, unpenalized: Any) -> tuple[Design, Array]:
    """Return the standardized design, and the positions of its usable unpenalized columns."""
    unpenalized_columns: Array = NO_COLUMNS
    if unpenalized is not None:
        unpenalized_columns = joined(np.array(dataset.columns("unpenalized", unpenalized), np.intp))
    counts = dataset.per_row.get("freq_weights")
    design = make_design(dataset.matrix, dataset.row_weights, unpenalized_columns, counts)
    _check_finite(dataset, design)
    if not design.n_usable:
        raise ValueError(
            f"Every column is constant: {listing(dataset.names)}. Give one that varies."
        )
    if dataset.absorbed is not None:
        design = _absorbed_design(dataset, dataset.absorbed, design, unpenalized_columns)
    return design, unpenalized_columns[design.usable[unpenalized_columns]]


def _absorbed_design(
    dataset: Dataset, absorbed: Absorbed, raw: Design, unpenalized: Array
) -> Design:
    """Return the design after the within transformation, which removes the absorbed effects."""
    absorption = Absorption(absorbed.codes, absorbed.fitted_share)
    design = make_design(
        within_matrix(raw, absorption), dataset.row_weights, unpenalized, raw.counts
    )
    if not design.n_usable:
        raise ValueError(
            f"The effects of {listing(absorbed.names)} absorb every column: "
            f"{listing(dataset.names)}. Give one that varies within their levels."
        )
    return replace(design, absorption=absorption)


def make_terms(dataset: Dataset, design: Design) -> Terms | None:
    """Return the terms and their hierarchy, or None if all are main effects of one column."""
    if not dataset.has_compound_terms:
        return None
    terms = dataset.all_terms()
    margins = dataset.term_margins()
    term_number = {name: t for t, name in enumerate(terms)}
    term_columns = [np.array(columns, np.intp) for columns in terms.values()]
    term_margins = [[term_number[margin] for margin in margins.get(name, [])] for name in terms]
    return Terms(design, term_columns, term_margins)


def _check_finite(dataset: Dataset, design: Design) -> None:
    """Raise if any column's standard deviation is not finite, and say why it is not."""
    not_finite = np.flatnonzero(~np.isfinite(design.scale))
    if not len(not_finite):
        return
    for test, problem in (
        (np.isinf, "hold inf. Drop or replace those values; a logarithm of 0 is a common cause"),
        (np.isnan, "have missing values (NaN). Pass missing='drop', or fill them in"),
    ):
        if columns := [j for j in not_finite if test(dataset.matrix[:, j]).any()]:
            raise ValueError(f"Columns {dataset.quote(columns)} {problem}.")
    raise ValueError(f"Columns {dataset.quote(not_finite)} are too large to square. Rescale them.")


def make_composite(
    dataset: Dataset, link: Link, thresholds: Any = DEFAULT_THRESHOLDS, weights: Any = "equal"
) -> Composite:
    """Return the composite likelihood, given the user's thresholds= and threshold_weights=."""
    response = dataset.response
    optimal = False
    if isinstance(weights, str):
        check_choice("threshold_weights", weights, ["equal", "optimal"])
        optimal = weights == "optimal"
        weights = None
    if np.ndim(thresholds):
        thresholds = response.numbers("thresholds", thresholds)
    thresholds, weights = make_thresholds(response.values, thresholds, weights, dataset.row_weights)
    levels = threshold_levels(response.values, thresholds) * 1.0
    return Composite(levels, thresholds, weights, optimal, link)


def make_problem(
    dataset: Dataset, design: Design, unpenalized: Array, likelihood: Likelihood
) -> Problem:
    """Return the estimation problem of a model, with the default options of fit()."""
    offset = dataset.per_row.get("offset")
    options = FitOptions()
    return Problem(
        ModelBased.of(design, options),
        options,
        design,
        likelihood,
        design.weights,
        unpenalized,
        None if offset is None else offset / likelihood.unit,
        terms=make_terms(dataset, design),
    )


def make_full(dataset: Dataset, link: Link) -> Full:
    """Return the full likelihood. With absorbed effects, a response of many values is binned."""
    error_scale = None
    if dataset.error_scale is not None:
        error_scale = _error_scale_design(dataset, dataset.error_scale)
    full = Full(dataset.cells, link, error_scale)
    if dataset.absorbed is None:
        return full
    weights = dataset.row_weights
    if weights is None:
        weights = np.ones(len(dataset.rows))
    return full.binned(weights / weights.sum())


def _error_scale_design(dataset: Dataset, error_scale: Dataset) -> Design:
    """Return the design of scale=, and raise if a column is constant, collinear or far from 0.

    The columns are scaled but not centred, so the error has its standard distribution at z = 0.
    """
    design = make_design(error_scale.matrix, dataset.row_weights, NO_COLUMNS)
    _check_finite(error_scale, design)
    columns = np.arange(len(error_scale.names))
    if len(constant := columns[design.original < 0]):
        raise ValueError(
            f"scale has constant columns: {error_scale.quote(constant)}. The transformation "
            "already sets the overall error scale; remove them."
        )
    if len(aliased := columns[~design.independent(columns)]):
        raise ValueError(
            f"scale has columns that others add up to: {error_scale.quote(aliased)}. Remove them."
        )
    if len(far := columns[np.abs(design.center) > _FAR_FROM_ZERO * design.scale]):
        raise ValueError(
            f"scale has columns far from 0: {error_scale.quote(far)}. Slopes are in units of the "
            "error scale where those are 0, so subtract a typical value, as center() does."
        )
    return replace(design, center=np.zeros(len(columns)))


@dataclass(frozen=True)
class Choices:
    """The arguments of `NonparametricBoxCox` that choose the likelihood and unpenalized columns.

    They are held as the user gave them, and that class documents them.
    """

    thresholds: Any
    threshold_weights: Any
    unpenalized: Any
    likelihood: str | None
    link: str

    def __post_init__(self) -> None:
        check_choice("likelihood", self.likelihood, [None, "composite", "full"])
        check_choice("link", self.link, list(LINKS))

    def problem(self, dataset: Dataset) -> Problem:
        """Return the estimation problem, with the full likelihood if any argument needs it."""
        given = [*dataset.arguments, f"likelihood={self.likelihood!r}"]
        if not np.array_equal(self.thresholds, DEFAULT_THRESHOLDS):
            given.append("thresholds=")
        if not np.array_equal(self.threshold_weights, "equal"):
            given.append("threshold_weights=")
        check_pairs(given)
        link = LINKS[self.link]
        likelihood: Likelihood
        if set(FULL).intersection(given):
            likelihood = make_full(dataset, link)
        else:
            likelihood = make_composite(dataset, link, self.thresholds, self.threshold_weights)
        design, unpenalized = checked_design(dataset, self.unpenalized)
        return make_problem(dataset, design, unpenalized, likelihood)


def linear_problem(dataset: Dataset, unpenalized: Any) -> Problem:
    """Return the least-squares problem of `PartialPenalizedOLS`."""
    if dataset.absorbed is not None:
        raise ValueError(
            "PartialPenalizedOLS absorbs no effects. Write the part after the bar as C(...)."
        )
    design, unpenalized_columns = checked_design(dataset, unpenalized)
    likelihood = LeastSquares.of(dataset.response.values, design.weights)
    return make_problem(dataset, design, unpenalized_columns, likelihood)


def with_variance(problem: Problem, variance: Any) -> Problem:
    """Return a least-squares problem with the error variance fixed at `variance`, if given."""
    if variance is None:
        return problem
    if not (isinstance(variance, numbers.Real) and 0 < float(variance) < np.inf):
        raise ValueError(f"scale must be a positive error variance or None, not {variance!r}.")
    free = problem.likelihood
    fixed = LeastSquares(free.level, free.origin, free.unit, float(variance) / free.unit**2)
    return replace(problem, likelihood=fixed)


def make_controls(dataset: Dataset, problem: Problem, learner: Any = None) -> Controls:
    """Return the linear or nonlinear controls that the option controls= asks for."""
    kind = CONTROLS[problem.options.controls]
    # Linear controls never read the variables, and listing 100,000 of them takes as long as a fit.
    variables = [] if kind.is_linear else list(dataset.variable_columns().values())
    return kind(problem, dataset.matrix, variables, dataset.cells, learner, dataset.names)
