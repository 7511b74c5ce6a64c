"""One test for each of many columns, sharing what does not depend on the column."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from statsmodels.stats.multitest import multipletests

from .._parallel import Workers, in_batches
from .._typing import Array
from ..estimation.options import FitOptions
from ..estimation.problem import Constraint, Problem, joined
from .controls import Correlations, PredictorSearch
from .procedures import AliasedError, Estimate, FitPair, TooManyColumnsError, fit_pair, refit_pair
from .statistics import Statistics

# Correlations are kept ahead of need up to this many entries, 32 MB.
_MOST_CORRELATIONS = 2**22
_ONE, _ZERO = np.ones((1, 1)), np.zeros(1)


@dataclass(frozen=True)
class ColumnTest:
    """In the solver's units. `concerns` are those of `Statistics.concerns`, or why it failed."""

    concerns: tuple[str, ...]
    estimate: float = math.nan
    variance: float = math.nan
    statistic: float = math.nan
    pvalue: float = math.nan
    n_controls: int = 0


@dataclass(frozen=True, eq=False)
class _Task:
    problem: Problem
    options: FitOptions
    basis: Estimate
    method: str
    known: Correlations | None

    def __sizeof__(self) -> int:
        return self.problem.design.matrix.nbytes  # Dask shares only what it knows to be large.


def each_column(
    problem: Problem,
    options: FitOptions,
    basis: Estimate,
    columns: list[int],
    method: str,
    workers: Workers,
) -> list[ColumnTest]:
    p, known = len(problem.design.scale), None
    if _shares_search(options) and p * p <= _MOST_CORRELATIONS and 4 * len(columns) > p:
        known = Correlations(problem, np.arange(p))
    size = min(max(_MOST_CORRELATIONS // p, 4), max(200_000 // len(problem.level), 1), 50)
    task = _Task(problem, options, basis, method, known)
    return workers.map(_test_batch, task, in_batches(columns, size), "coefficients", "processes")


def _shares_search(options: FitOptions) -> bool:
    return options.penalty is not None and options.procedure == "double"


def _test_batch(task: _Task, batch: Sequence[int]) -> list[ColumnTest]:
    problem, options, basis = task.problem, task.options, task.basis
    search, screened = None, basis.fit.columns
    if _shares_search(options):
        known = task.known or Correlations(problem, joined(screened, np.array(batch, np.intp)))
        search = PredictorSearch(problem, known, screened).exclude(basis.aliased)
    in_model = set(screened.tolist())

    def pair(column: int) -> FitPair:
        constraint = Constraint(np.array([column], np.intp), _ONE, _ZERO)
        if search is None or column in in_model:
            return fit_pair(problem, options, basis, constraint)
        predictors = np.array(sorted(search.of_direction(constraint.columns, _ONE[0])), np.intp)
        return refit_pair(problem, options, constraint, screened, predictors, basis.fit)

    def test(column: int) -> ColumnTest:
        if not problem.design.usable[column] or column in basis.aliased:
            return ColumnTest(("aliased",))
        try:
            statistics = Statistics(problem, options, pair(column))
        except AliasedError:
            return ColumnTest(("aliased",))
        except TooManyColumnsError:
            return ColumnTest(("crowded",))
        estimate, covariance = statistics.effect(_ONE)
        return ColumnTest(
            statistics.concerns(task.method),
            estimate[0],
            covariance[0, 0],
            statistics.statistic(task.method),
            statistics.pvalue(task.method),
            len(statistics.pair.free.columns) - 1,
        )

    return [test(column) for column in batch]


def adjust_pvalues(pvalues: Array, method: str | None, alpha: float) -> Array:
    """Adjust the p-values that exist for their number."""
    adjusted, known = pvalues.copy(), np.argsort(pvalues)[: (~np.isnan(pvalues)).sum()]
    if method == "holm":
        # statsmodels collects garbage in this one, which takes longer than a hundred tests.
        steps = pvalues[known] * np.arange(len(known), 0, -1)
        adjusted[known] = np.minimum(np.maximum.accumulate(steps), 1)
    elif method is not None and len(known) > 1:
        with np.errstate(divide="ignore"):
            adjusted[known] = multipletests(pvalues[known], alpha, method)[1]
    return adjusted
