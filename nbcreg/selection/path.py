"""The regularization path: penalized fits along a decreasing grid of λ."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._kernels.solver import Status
from .._support.tolerances import HALF_THE_DIGITS, ROUNDING
from .._support.typing import Array
from ..estimation.fit import Constraint, Fit, joined
from ..estimation.problem import FINAL_TOLERANCE, PATH_TOLERANCE, Problem, Solver, refit
from .criteria import LEAST_RESIDUAL_SHARE, Criterion
from .plan import PathPlan

# The first 50 values fall to 0.05 of the largest. The rest, down to 1e-4, are reached only while
# the criterion still improves, as it does on tall or nearly collinear designs.
USUAL_POINTS = 50
RELATIVE_GRID = 0.05 ** (np.arange(152) / (USUAL_POINTS - 1))
# A plan's slack loosens the tolerance in proportion to λ, but never beyond this.
_LOOSEST_TOLERANCE = 1e-3
# A fit of all columns bounds the loss, and so can end the path sooner. Its cost grows with the
# square of the columns, and without many rows for each it overfits, so that the bound is too low to
# help. These limits are judgements of where it saves more time than it takes.
_MOST_COLUMNS_FOR_FLOOR = 100
_LEAST_ROWS_A_COLUMN_FOR_FLOOR = 50


@dataclass(frozen=True, eq=False)
class Path:
    """The fits along a path, and the choice among them.

    Attributes
    ----------
    lams : ndarray
        The values of λ, in decreasing order.
    fits : list of Fit
        The fit at each λ. Where the solution does not change, the same object repeats.
    criterion : ndarray
        The information criterion, or the cross-validated error, at each λ.
    chosen : int
        The position of the chosen λ.
    """

    lams: Array
    fits: list[Fit]
    criterion: Array
    chosen: int

    @cached_property
    def columns(self) -> Array:
        """Every column that is in the model somewhere on the path."""
        return np.unique(np.concatenate([fit.columns for fit in self.fits]))

    @property
    def complete(self) -> bool:
        """Whether the path ended by its rule, and not because the solver gave up."""
        return self.fits[-1].status != Status.EXHAUSTED

    @cached_property
    def best(self) -> Fit:
        """The chosen fit, with its λ."""
        return replace(self.fits[self.chosen], lam=float(self.lams[self.chosen]))

    def converted(self, convert: Callable[[Fit], Fit]) -> "Path":
        """Return the path with `convert` applied once to each distinct fit."""
        distinct = {fit: convert(fit) for fit in dict.fromkeys(self.fits)}
        return replace(self, fits=[distinct[fit] for fit in self.fits])


class PathSolver:
    """A solver that moves along a path, and starts each fit from the one before.

    Attributes
    ----------
    solver : Solver
        The penalized solver.
    plan : PathPlan
        How finely the path is followed.
    fit : Fit
        The latest fit. At first it has only the unpenalized columns `free`.
    grid : ndarray
        The default grid, which starts at the λ below which the first column enters.
    """

    def __init__(self, problem: Problem, free: Array, constraint: Constraint | None) -> None:
        """Prepare a path of penalized fits: fit the unpenalized columns, and lay out a grid of λ.

        `free` lists the unpenalized columns, and any linear `constraint` on their slopes holds in
        every fit. `fit` is always the latest fit, from which the next one starts.

        The grid falls geometrically from the λ below which the first penalized column enters. That
        is the largest absolute gradient of the loss in such a column (`largest_pull`), at the fit
        of `free` alone. The `plan` says how finely the path is followed: one that only proposes
        columns to a later step may take every `stride`-th value of `RELATIVE_GRID`.
        """
        self.solver = Solver(problem, free, constraint, penalized=True)
        self.solver.start(free)
        self.plan = PathPlan.of(problem)
        # At an infinite λ no penalized column enters.
        self.fit = self.solver.solution(self.solver.kernel.solve(math.inf, FINAL_TOLERANCE))
        max_lam = self.solver.kernel.largest_pull()
        # The margin keeps rounding from letting a column in at the first point.
        self.grid = (1 + HALF_THE_DIGITS) * max_lam * RELATIVE_GRID[:: self.plan.stride]

    def solve(self, lam: float, tolerance: float = PATH_TOLERANCE) -> Fit:
        """Minimize the penalized loss at λ = `lam`, starting from the latest fit, and return it.

        The solver stops when no optimality condition is violated by more than `tolerance`. A path
        that only proposes columns for cross-validated refits needs less precision, so its tolerance
        is loosened to `plan.slack` × λ, up to `_LOOSEST_TOLERANCE`. Other paths have a slack of 0.

        The result becomes `self.fit`, and its `status` says whether it converged. If neither the
        parameters (`moved`) nor the status changed, it is the same object as before, so that
        callers can skip it.
        """
        tolerance = max(tolerance, min(self.plan.slack * lam, _LOOSEST_TOLERANCE))
        status = self.solver.kernel.solve(lam, tolerance)
        if self.solver.kernel.moved or status != self.fit.status:
            self.fit = self.solver.solution(status)
        return self.fit

    def follow(self, grid: Array, tolerance: float = PATH_TOLERANCE) -> Iterator[Fit]:
        """Yield the penalized fit at each λ of a decreasing `grid`, and stop after a failed one.

        The values of the default grid, `self.grid`, that lie above it are solved first and not
        yielded.
        """
        # A concave penalty has many minima: arrive at the one that the default path finds.
        for lam in self.grid[self.grid > grid[0]].tolist():
            if not self.solve(lam, tolerance).converged:
                break
        for lam in grid.tolist():
            yield self.solve(lam, tolerance)
            if not self.fit.converged:
                return

    def polish(self, path: Path) -> Path:
        """Return the path with the fit at its chosen λ solved again, to `FINAL_TOLERANCE`.

        Fits along a path are only precise enough to choose λ, and a reported fit needs more digits.
        The path is returned unchanged if the chosen fit or the new one did not converge.

        `path.best` is a copy of `path.fits[path.chosen]` that also records its λ. The original is
        repeated in `path.fits` wherever neighbouring λ have the same solution, and every such entry
        is replaced.
        """
        best = path.best
        if not best.converged:
            return path
        self.solver.start(best.columns, best)
        rough = path.fits[path.chosen]
        polished = self.solve(best.lam, FINAL_TOLERANCE)
        if not polished.converged:
            return path
        return replace(path, fits=[polished if fit is rough else fit for fit in path.fits])


def trace_path(
    problem: Problem, free: Array, constraint: Constraint | None = None
) -> tuple[Path, PathSolver]:
    """Select a model: fit the penalized regression along a decreasing grid of λ, and choose one λ.

    The columns `free` are unpenalized, and any linear `constraint` holds in every fit. The chosen λ
    minimizes the information criterion n × mean loss + cost × columns. A column's cost is the
    penalty of the criterion that the options name, such as log n, times a factor for the scores'
    variance at the best fit.

    The grid is the user's if there is one. Otherwise it is the default, which is followed only
    while a larger model could still win. A lower bound on the loss, `loss_floor`, tells that
    sooner.

    Return the path (each λ, its fit and its criterion, and the position of the chosen one) and its
    solver, which can then solve the chosen fit more precisely.
    """
    tracer = PathSolver(problem, free, constraint)
    criterion = Criterion(problem, tracer.fit)
    if problem.options.grid is None:
        criterion.loss_floor = _loss_floor(problem, free, constraint)
        grid = tracer.grid
        fits = _descend(tracer, criterion, problem)
    else:
        grid = problem.options.grid
        fits = list(tracer.follow(grid))
        # A column's cost is evaluated at the best fit, so that fit must be found first.
        for fit in fits:
            criterion.consider(fit)
    values = criterion.values(fits)
    # Among fits that are equal up to rounding, take the one with the largest λ.
    chosen = int(np.argmax(values <= values.min() + ROUNDING))
    return Path(lams=grid[: len(fits)], fits=fits, criterion=values, chosen=chosen), tracer


def _descend(tracer: PathSolver, criterion: Criterion, problem: Problem) -> list[Fit]:
    """Return the penalized fits along the default grid of λ, until no larger model is worth trying.

    `tracer` solves each λ from the fit before, and starts with only the unpenalized columns. The
    information `criterion`, n × mean loss + cost × size, keeps the best fit so far. A fit's size is
    its number of columns, or under a group penalty its terms' cost in units of one column's.

    From the best fit the criterion derives `max_size`, the largest penalized size worth fitting. On
    an `exhaustive` path, that is where the cost alone rules out a better fit. On other paths, and
    after the first `USUAL_POINTS` values of λ, it is also at most a limited way beyond the best
    fit. The path ends after a fit that exceeds that size or fails, or once all usable columns are
    in and the fit no longer changes. Entry i of the result belongs to `tracer.grid[i]`.
    """
    fits = [tracer.fit]
    n_usable = problem.design.n_usable
    max_size = criterion.most_columns(tracer.plan.exhaustive)
    size = 0.0  # The size of the latest fit, without its unpenalized columns.
    ended = len(tracer.fit.columns) == n_usable or not tracer.fit.converged
    for step, lam in enumerate(tracer.grid[1:].tolist(), start=1):
        previous = fits[-1]
        if step == USUAL_POINTS:
            max_size = criterion.most_columns(exhaustive=False)
        if ended or size > max_size:
            break
        # The solver gives up, as OVERSIZED, once more slopes than this have grown so large that the
        # concave penalty no longer shrinks them.
        tracer.solver.kernel.max_unshrunk = max_size
        fit = tracer.solve(lam, tracer.plan.tolerance)
        if fit.status == Status.OVERSIZED:
            break
        # Under a group penalty, a wide term can be cheap and yet leave too few degrees of freedom.
        if (
            problem.penalty_groups
            and problem.residual_share(len(fit.columns)) < LEAST_RESIDUAL_SHARE
        ):
            break
        fits.append(fit)
        if fit is not previous:  # The solver returns the same object if nothing moved.
            size = problem.size(fit) - problem.size(fits[0])
            ended = not fit.converged
            criterion.consider(fit)
            max_size = criterion.most_columns(
                exhaustive=tracer.plan.exhaustive and step < USUAL_POINTS
            )
        elif len(fit.columns) == n_usable:
            break
    return fits


def _loss_floor(problem: Problem, free: Array, constraint: Constraint | None) -> float:
    """Return a lower bound on the mean loss of any model on the path.

    It is the loss of the unpenalized fit of all columns, under any `constraint`, if the columns are
    few and the rows many. Otherwise, or if that fit fails, it is 0. The `free` columns go first,
    since the constraint refers to the leading columns.
    """
    design = problem.design
    p = design.n_usable
    if p > _MOST_COLUMNS_FOR_FLOOR or len(design.weights) < _LEAST_ROWS_A_COLUMN_FOR_FLOOR * p:
        return 0.0
    columns = joined(free, np.flatnonzero(design.usable))
    full = refit(problem.with_fast_solver(), columns, constraint=constraint)
    return full.loss if full.converged else 0.0
