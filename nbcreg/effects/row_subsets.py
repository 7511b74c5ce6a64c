"""Labels and options of a fit, restricted to some of its rows."""

from dataclasses import replace

import numpy as np

from .._support.typing import Array
from ..covariance.kinds import with_options, with_plain_robust_covariance
from ..estimation.absorption import Absorption
from ..estimation.dependence import Covariance
from ..estimation.design import NO_COLUMNS, make_design
from ..estimation.likelihoods import LeastSquares
from ..estimation.options import FitOptions
from ..estimation.problem import Problem


def renumbered(codes: Array, rows: Array) -> Array:
    """Renumber each factor's levels from 0, keeping only the levels that occur in `rows`.

    `codes` has a column for each factor, and so has the result. Other levels become -1.
    """
    columns = []
    for factor in codes.T:
        occurs = np.bincount(factor, rows) > 0
        columns.append(np.where(occurs, np.cumsum(occurs) - 1, -1)[factor])
    return np.column_stack(columns).astype(np.int32)


def options_for_rows(options: FitOptions, rows: Array) -> FitOptions:
    """Restrict the options that have a value in each row: the clusters, and HAC's periods."""
    if options.groups is not None:
        groups = renumbered(options.groups.reshape(len(rows), -1), rows)[rows].astype(np.intp)
        if groups.max(axis=0).min() < 1:
            raise ValueError(
                "The rows that can be compared all lie in one cluster. Cluster at a finer level."
            )
        options = replace(options, groups=groups if options.groups.ndim == 2 else groups[:, 0])
    if options.periods is not None:
        options = replace(options, periods=options.periods[rows])
    return options


def problem_of_rows(
    weights: Array, counts: Array | None, codes: Array | None, options: FitOptions
) -> Problem:
    """Return a problem that only says how rows are weighted, grouped and dependent.

    That is all that an estimate with an influence function needs. The design and the likelihood
    hold the rows' numbers, as placeholders.

    Parameters
    ----------
    weights : ndarray of shape (n,)
    counts : ndarray of shape (n,) or None
        Frequency weights.
    codes : ndarray of shape (n, factors) or None
        The absorbed factors, each numbered from 0 with no gap.
    options : FitOptions
        Their clusters and periods must be those of these rows.
    """
    numbers = np.arange(len(weights), dtype=float)
    design = make_design(np.asfortranarray(numbers[:, None]), weights, NO_COLUMNS, counts)
    if codes is not None:
        design = replace(design, absorption=Absorption(codes.astype(np.int32)))
    likelihood = LeastSquares.of(numbers, design.weights)
    covariance = Covariance(design, options)
    problem = Problem(design, likelihood, covariance, options, design.weights, NO_COLUMNS)
    return with_plain_robust_covariance(with_options(problem, replace(options, solver="fast")))
