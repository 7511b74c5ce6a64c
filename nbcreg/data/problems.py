"""A dataset as the solvers see it."""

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

# Standard deviations from 0, beyond which exp(z'γ) at z = 0 is a wild extrapolation.
_FAR_FROM_ZERO = 12


def _checked_design(dataset: Dataset, unpenalized: Any) -> tuple[Design, Array]:
    """Return the design, and the positions of its usable unpenalized columns."""
    wanted = NO_COLUMNS
    if unpenalized is not None:
        wanted = joined(np.array(dataset.columns("unpenalized", unpenalized), np.intp))
    counts = dataset.per_row.get("freq_weights")
    design = make_design(dataset.matrix, dataset.row_weights, wanted, counts)
    _check_finite(dataset, design)
    if not design.n_usable:
        raise ValueError(
            f"Every column is constant: {listing(dataset.names)}. Give one that varies."
        )
    if dataset.absorbed is not None:
        design = _absorbed_design(dataset, dataset.absorbed, design, wanted)
    return design, wanted[design.usable[wanted]]


def _absorbed_design(dataset: Dataset, absorbed: Absorbed, raw: Design, wanted: Array) -> Design:
    absorption = Absorption(absorbed.codes, absorbed.fitted_share)
    design = make_design(within_matrix(raw, absorption), dataset.row_weights, wanted, raw.counts)
    if not design.n_usable:
        raise ValueError(
            f"The effects of {listing(absorbed.names)} absorb every column: "
            f"{listing(dataset.names)}. Give one that varies within their levels."
        )
    return replace(design, absorption=absorption)


def make_terms(dataset: Dataset, design: Design) -> Terms | None:
    """Return the terms, unless each is a column that may enter alone."""
    if not dataset.has_compound_terms:
        return None
    columns, margins = dataset.all_terms(), dataset.term_margins()
    number = {name: t for t, name in enumerate(columns)}
    written = [np.array(own, np.intp) for own in columns.values()]
    return Terms(design, written, [[number[m] for m in margins.get(name, [])] for name in columns])


def _check_finite(dataset: Dataset, design: Design) -> None:
    bad = np.flatnonzero(~np.isfinite(design.scale))
    if not len(bad):
        return
    for test, problem in (
        (np.isinf, "hold inf. Drop or replace those values; a logarithm of 0 is a common cause"),
        (np.isnan, "have missing values (NaN). Pass missing='drop', or fill them in"),
    ):
        if found := [j for j in bad if test(dataset.matrix[:, j]).any()]:
            raise ValueError(f"Columns {dataset.quote(found)} {problem}.")
    raise ValueError(f"Columns {dataset.quote(bad)} are too large to square. Rescale them.")


def make_composite(
    dataset: Dataset, link: Link, thresholds: Any = DEFAULT_THRESHOLDS, weights: Any = "equal"
) -> Composite:
    optimal, response = False, dataset.response
    if isinstance(weights, str):
        check_choice("threshold_weights", weights, ["equal", "optimal"])
        optimal, weights = weights == "optimal", None
    if np.ndim(thresholds):
        thresholds = response.numbers("thresholds", thresholds)
    thresholds, weights = make_thresholds(response.values, thresholds, weights, dataset.row_weights)
    return Composite(
        threshold_levels(response.values, thresholds) * 1.0, thresholds, weights, optimal, link
    )


def make_problem(
    dataset: Dataset, design: Design, unpenalized: Array, likelihood: Likelihood
) -> Problem:
    """Return a model's problem, under the default options."""
    offset, options = dataset.per_row.get("offset"), FitOptions()
    return Problem(
        design,
        likelihood,
        ModelBased(design, options),
        options,
        design.weights,
        unpenalized,
        None if offset is None else offset / likelihood.unit,
        terms=make_terms(dataset, design),
    )


def make_full(dataset: Dataset, link: Link) -> Full:
    error_scale = (
        None if dataset.error_scale is None else _error_scale_design(dataset, dataset.error_scale)
    )
    full, weights = Full(dataset.cells, link, error_scale), dataset.row_weights
    if dataset.absorbed is None:
        return full
    weights = np.ones(len(dataset.rows)) if weights is None else weights
    return full.binned(weights / weights.sum())


def _error_scale_design(dataset: Dataset, error_scale: Dataset) -> Design:
    """Scaled but not centred: the error has its standard law where the columns are 0."""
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
    """The arguments of `NonparametricBoxCox` that say what is fitted to the data."""

    thresholds: Any
    threshold_weights: Any
    unpenalized: Any
    likelihood: str | None
    link: str

    def __post_init__(self) -> None:
        check_choice("likelihood", self.likelihood, [None, "composite", "full"])
        check_choice("link", self.link, list(LINKS))

    def problem(self, dataset: Dataset) -> Problem:
        given = [*dataset.arguments, f"likelihood={self.likelihood!r}"]
        given += ["thresholds="] * (not np.array_equal(self.thresholds, DEFAULT_THRESHOLDS))
        given += ["threshold_weights="] * (not np.array_equal(self.threshold_weights, "equal"))
        check_pairs(given)
        likelihood: Likelihood
        if set(FULL).intersection(given):
            likelihood = make_full(dataset, LINKS[self.link])
        else:
            likelihood = make_composite(
                dataset, LINKS[self.link], self.thresholds, self.threshold_weights
            )
        return make_problem(dataset, *_checked_design(dataset, self.unpenalized), likelihood)


def linear_problem(dataset: Dataset, unpenalized: Any) -> Problem:
    if dataset.absorbed is not None:
        raise ValueError(
            "PartialPenalizedOLS absorbs no effects. Write the part after the bar as C(...)."
        )
    design, free = _checked_design(dataset, unpenalized)
    likelihood = LeastSquares.of(dataset.response.values, design.weights)
    return make_problem(dataset, design, free, likelihood)


def with_variance(problem: Problem, variance: Any) -> Problem:
    """Return a linear model's problem with its error variance fixed, unless that is None."""
    if variance is None:
        return problem
    if not (isinstance(variance, numbers.Real) and 0 < float(variance) < np.inf):
        raise ValueError(f"scale must be a positive error variance or None, not {variance!r}.")
    free = problem.likelihood
    fixed = LeastSquares(free.level, free.origin, free.unit, float(variance) / free.unit**2)
    return replace(problem, likelihood=fixed)


def make_controls(dataset: Dataset, problem: Problem, learner: Any = None) -> Controls:
    """Return the controls that the problem's options name."""
    kind = CONTROLS[problem.options.controls]
    # Linear controls never read them, and listing 100,000 takes as long as a fit.
    variables = [] if kind.is_linear else list(dataset.variable_columns().values())
    return kind(problem, dataset.matrix, variables, dataset.cells, learner, dataset.names)
