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
    """Return a test that the slope is 0 for each of `columns`, computed in parallel batches.

    `start` is the selected model, from which each test chooses its controls. `cells` are the
    response's distinct values or intervals. `with_influence` keeps each row's influence on each
    estimate, for Romano and Wolf's adjustment.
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
    # Without the compiled kernel (the short route), the time goes to Python, where threads would
    # take turns.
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
    """Test each column after a flexible fit that derives no control from that column."""
    tests = []
    for column in batch:
        tested = without(np.array([column], np.intp), task.problem.unpenalized)
        problem, reported, _ = task.controls.fit(tested=tested)
        of_column = _Task(
            problem,
            procedure_of(problem).start_for_tests(reported),
            task.controls.cells,
            task.statistic,
            None,
            task.with_influence,
        )
        tests += _test_batch(of_column, [column])
    return tests


def _all_correlations(design: Design, n_jobs: int | None) -> Correlations:
    """Compute the whole correlation matrix, which pays when most columns are tested."""
    p = len(design.scale)
    columns = np.arange(p)
    rows = np.empty((p, p))
    # Ctrl-C waits for the parts that threads have begun.
    size = min(max(2**31 // design.matrix.size, 1), 128)
    parts = [slice(start, start + size) for start in range(0, p, size)]
    run_on_threads(
        [partial(design.correlations_between, columns[part], out=rows[part]) for part in parts],
        n_jobs,
    )
    return Correlations(columns, rows)


def _test_batch(task: _Task, batch: Sequence[int]) -> list[ColumnTest]:
    """Return a test that the slope is 0 for each column in `batch`, given its own controls.

    The *short route* makes all fits in one compiled call, but serves only some options, leaves out
    irregular columns, and keeps no row's influence. The rest take the *long route*, a pair of fits
    each. A constant or aliased column gets NaN.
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
    """Test that one slope is 0 given `controls`, by a pair of fits as in `linear_hypothesis`.

    The estimate is for the standardized column. If the column is aliased, or the controls are too
    many for the rows, the result holds only a label that says so.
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
        tuple(Notes(outcome.warnings).labels),
        len(pair.free.columns) - 1,
        estimate[0],
        covariance[0, 0],
        outcome.value,
        outcome.pvalue,
        comparison.degrees.df,
        comparison.influence()[0] if task.with_influence else None,
    )
