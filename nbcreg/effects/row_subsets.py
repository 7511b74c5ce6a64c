"""Problems on other rows than a fit's own: with columns and a response, or without."""

from dataclasses import replace

from .._support.typing import Array
from ..covariance.kinds import covariance_of, with_options, with_plain_robust_covariance
from ..estimation.design import Design, make_design, within_matrix
from ..estimation.known_rows import Rows
from ..estimation.likelihoods import Likelihood
from ..estimation.options import FitOptions
from ..estimation.problem import Problem, RowProblem
from ..estimation.store import ColumnStore
from ..estimation.terms import Terms


def problem_of_rows(rows: Rows, options: FitOptions) -> RowProblem:
    """Return the rows with a robust covariance estimator, for estimates with influence functions.

    The clusters and periods are those of `rows`, whatever `options` hold. Independent rows get HC0,
    since such estimates already adjust their residuals for leverage.
    """
    options = rows.written_into(options)
    return with_plain_robust_covariance(RowProblem(covariance_of(rows, options), options))


def design_of_rows(rows: Rows, matrix: ColumnStore, preferred: Array) -> Design:
    """Return the standardized columns of `matrix` (n, p), less any effects that `rows` absorb.

    The within transformation changes the columns' variances, so they are standardized again after
    it. Among duplicate columns, one whose position is in `preferred` is kept.
    """
    design = make_design(matrix, rows.weights, preferred, rows.counts)
    if rows.absorption is None:
        return design
    within = within_matrix(design, rows.absorption)
    design = make_design(within, rows.weights, preferred, rows.counts)
    return replace(design, absorption=rows.absorption)


def subproblem(
    problem: Problem, chosen: Array, rows: Rows, matrix: ColumnStore, likelihood: Likelihood
) -> Problem:
    """Return the problem of some of a problem's n rows, standardized anew.

    It keeps the offset, the terms, the unpenalized columns and the options of `problem`.

    Parameters
    ----------
    problem : Problem
    chosen : ndarray of bool, (n,)
        The m rows to keep.
    rows : Rows
        Their weights, clusters, periods and fixed effects: usually `problem.rows.subset(chosen)`.
    matrix : ColumnStore, (m, p)
        Their columns in the user's units.
    likelihood : Likelihood
        Their response and its loss.
    """
    design = design_of_rows(rows, matrix, problem.unpenalized)
    restricted = replace(
        problem,
        design=design,
        likelihood=likelihood,
        weights=design.weights,
        # A column that is constant or a duplicate in these rows is no longer usable.
        unpenalized=problem.unpenalized[design.usable[problem.unpenalized]],
        offset=None if problem.offset is None else problem.offset[chosen],
        # The same groups of columns, with the same lower-order terms, on the new design.
        terms=problem.terms and Terms(design, problem.terms.written, problem.terms.margins),
    )
    # The options hold each row's cluster and period, so these must be the chosen rows' own.
    options = rows.written_into(problem.options)
    return with_options(restricted, options, problem.threads)
