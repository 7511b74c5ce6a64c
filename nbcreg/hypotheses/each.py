"""One test for each of many columns, sharing what does not depend on the column."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._support.parallel import Workers, in_batches, run_on_threads
from .._support.warnings import Notes
from ..controls.forms import Controls
from ..estimation.cells import Cells
from ..estimation.design import Design
from ..estimation.fit import Constraint, without
from ..estimation.problem import Problem, Task
from ..selection.pairs import AliasedError, TooManyColumnsError
from ..selection.predictors import Correlations
from ..selection.procedures import procedure_of
from ..selection.stepwise import Selection
from .comparison import CROWDED_LABEL, Comparison
from .omission import ColumnTest, has_short_route, short_tests
from .statistic import Statistic

# Correlations are kept ahead of need up to this many entries, 32 MB.
_MOST_CORRELATIONS = 2**22
ALIASED_TEST = ColumnTest(("constant or aliased",))


@dataclass(frozen=True, eq=False)
class _Task(Task):
    start: Selection
    cells: Cells
    statistic: Statistic
    known: Correlations | None
    with_influence: bool


def each_column(
    problem: Problem,
    start: Selection,
    cells: Cells,
    columns: list[int],
    statistic: Statistic,
    with_influence: bool,
    workers: Workers,
) -> list[ColumnTest]:
    """Test, for each of `columns` in turn, that its slope is 0, in parallel batches.

    The result has a record for each column, in order, with the standardized column's slope, its
    variance, the value of the test `statistic`, the p-value and any warnings.

    `start` is the model selected for the response. Each test takes its controls from it, and under
    double selection (`post_selection`) adds the columns that predict the tested one. `cells` are
    the response's distinct values or intervals. `with_influence` keeps each row's influence on each
    estimate, for Romano and Wolf's multiple-testing adjustment.
    """
    p = len(problem.design.scale)
    # Double selection needs each tested column's correlations with all p columns. If over a quarter
    # are tested, and memory allows, the whole matrix is computed once.
    correlations = None
    if (
        procedure_of(problem).post_selection
        and p * p <= _MOST_CORRELATIONS
        and 4 * len(columns) > p
    ):
        correlations = _all_correlations(problem.design, workers.n_jobs)
    # A batch shares one call of the kernel. It is kept small enough for its correlations and its
    # rows' scores to take little memory, and for the workers to get even shares.
    size = min(max(_MOST_CORRELATIONS // p, 4), max(200_000 // len(problem.weights), 1), 50)
    task = _Task(problem, start, cells, statistic, correlations, with_influence)
    # The "short route" makes a batch's fits in one compiled call, which threads can run at once.
    # Without it the time goes to Python, where they would take turns.
    prefer = "threads" if has_short_route(problem, start.fit, statistic) else "processes"
    return workers.map(_test_batch, task, in_batches(columns, size), "coefficients", prefer)


@dataclass(frozen=True, eq=False)
class _FlexibleTask(Task):
    controls: Controls
    statistic: Statistic
    with_influence: bool


def each_with_own_fit(
    controls: Controls,
    columns: list[int],
    statistic: Statistic,
    with_influence: bool,
    workers: Workers,
) -> list[ColumnTest]:
    """Test each of `columns` after a flexible fit of its own.

    The fits cannot be shared, because no spline or product may be derived from the tested column.
    """
    task = _FlexibleTask(controls.problem, controls, statistic, with_influence)
    return workers.map(_flexible_batch, task, in_batches(columns, 10), "coefficients", "processes")


def _flexible_batch(task: _FlexibleTask, batch: Sequence[int]) -> list[ColumnTest]:
    """Test that each column in `batch` has the slope 0, with nonlinear controls chosen for it.

    The candidate controls include splines and products. Any that were derived from the tested
    column would take up its effect, so the model is selected anew for each column, without those.
    The result has a record for each column, with its slope, variance, statistic and p-value.
    """
    tests = []
    for column in batch:
        # Unpenalized columns stay linear in any case, so they need not be named.
        tested = without(np.array([column], np.intp), task.problem.unpenalized)
        # `problem` has the derived columns appended, and `reported` is the model selected from it.
        # `start_for_tests` takes from that model the columns that predict the response.
        problem, reported, _ = task.controls.fit(tested=tested)
        of_column = _Task(
            problem,
            start=procedure_of(problem).start_for_tests(reported),
            cells=task.controls.cells,
            statistic=task.statistic,
            known=None,  # No correlations of columns were computed in advance.
            with_influence=task.with_influence,
        )
        tests += _test_batch(of_column, [column])
    return tests


def _all_correlations(design: Design, n_jobs: int | None) -> Correlations:
    """Compute the whole correlation matrix, which pays when most columns are tested."""
    p = len(design.scale)
    columns = np.arange(p)
    rows = np.empty((p, p))
    # A part has `size` rows of the result, each of n·p multiplications. It is kept to about 2³¹ of
    # those, because Ctrl-C waits for the parts that threads have begun.
    size = min(max(2**31 // design.matrix.size, 1), 128)
    parts = [slice(start, start + size) for start in range(0, p, size)]
    run_on_threads(
        [partial(design.correlations_between, columns[part], out=rows[part]) for part in parts],
        n_jobs,
    )
    return Correlations(columns, rows)


def _test_batch(task: _Task, batch: Sequence[int]) -> list[ColumnTest]:
    """Test that each column in `batch` has the slope 0, given controls that are chosen for it.

    The result has a record for each column, in order, with its slope, variance, statistic and
    p-value. These are NaN for a column that is constant, a duplicate, or collinear with the model.

    A column's controls come from `task.start`, the model selected for the response. Double
    selection adds the columns that predict the tested one, using any correlations `known` in
    advance. Each test compares the fits with and without its column.

    For speed, `short_tests` makes all these fits in one compiled call, if it supports the model and
    covariance (`has_short_route`) and the rows' influences on the estimates are not needed. It
    skips a column that needs a warning, as for collinearity or a failure to converge. `_long_test`
    gives the remaining columns the same test, one at a time.
    """
    problem = task.problem
    start = task.start
    aliased = set(start.aliased.tolist())
    columns = [j for j in batch if problem.design.usable[j] and j not in aliased]
    controls = procedure_of(problem).controls_of_each(start, columns, task.known)
    tests = {}
    if has_short_route(problem, start.fit, task.statistic) and not task.with_influence:
        tests = short_tests(problem, start.fit, task.statistic, controls)
    tests |= {j: _long_test(task, j, controls[j]) for j in columns if j not in tests}
    return [tests.get(j, ALIASED_TEST) for j in batch]


def _long_test(task: _Task, column: int, controls: list[int]) -> ColumnTest:
    """Test that `column` has the slope 0, by fitting the `controls` with and without it.

    This is the general route, which serves every model and covariance. `task.start` is the selected
    model that the fits start from, and `task.statistic` the test, such as the likelihood ratio.

    The result holds the standardized column's slope and variance at the fit with it (`pair.free`),
    the statistic with its p-value and denominator `df`, and short `labels` of any warnings. On
    request it also holds each row's `influence` (n,) on the slope. If the column is collinear with
    the controls, or they are too many for the rows, it holds only a label that says so.
    """
    omission = Constraint.omitting(np.array([column], np.intp))
    try:
        pair = procedure_of(task.problem).fit_pair(
            task.start, omission, np.array(controls, np.intp)
        )
        comparison = Comparison(pair, task.cells)
    except AliasedError:
        return ALIASED_TEST
    except TooManyColumnsError:
        return ColumnTest((CROWDED_LABEL,))
    estimate, covariance = comparison.effect(omission.matrix)
    outcome = task.statistic.evaluate(comparison)
    return ColumnTest(
        labels=tuple(Notes(outcome.warnings).labels),
        n_controls=len(pair.free.columns) - 1,
        estimate=estimate[0],
        variance=covariance[0, 0],
        statistic=outcome.value,
        pvalue=outcome.pvalue,
        df=comparison.degrees.df,
        influence=comparison.influence()[0] if task.with_influence else None,
    )
