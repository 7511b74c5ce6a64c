"""A dataset as the solvers see it."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from .._support.checks import check_choice, listing
from .._support.typing import Array
from ..estimation.design import NO_COLUMNS, Design, make_design
from ..estimation.fit import joined
from ..estimation.likelihoods import Composite, LeastSquares, Likelihood
from ..estimation.options import FitOptions
from ..estimation.problem import Problem
from ..estimation.thresholds import make_thresholds, threshold_levels
from ..inference.covariances import ModelBased
from .dataset import Dataset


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
    return design, wanted[design.usable[wanted]]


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


def _composite(dataset: Dataset, thresholds: Any, weights: Any) -> Composite:
    optimal, response = False, dataset.response
    if isinstance(weights, str):
        check_choice("threshold_weights", weights, ["equal", "optimal"])
        optimal, weights = weights == "optimal", None
    if np.ndim(thresholds):
        thresholds = response.numbers("thresholds", thresholds)
    thresholds, weights = make_thresholds(response.values, thresholds, weights, dataset.row_weights)
    return Composite(
        threshold_levels(response.values, thresholds) * 1.0, thresholds, weights, optimal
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
    )


def box_cox_problem(dataset: Dataset, thresholds: Any, weights: Any, unpenalized: Any) -> Problem:
    likelihood = _composite(dataset, thresholds, weights)
    return make_problem(dataset, *_checked_design(dataset, unpenalized), likelihood)


def linear_problem(dataset: Dataset, unpenalized: Any) -> Problem:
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
