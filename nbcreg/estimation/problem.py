"""A problem for the solvers, a constraint on it, and a fit of it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from .._kernels import core
from .._parallel import RowThreads, row_threads
from .._typing import Array
from .clustering import Clustering
from .design import Design, PicklesFields
from .options import PENALTIES, SOLVERS, FitOptions

# On the optimality conditions: along a path, and for a fit that is reported.
PATH_TOLERANCE = 1e-7
FINAL_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Problem(PicklesFields):
    """The rows as the kernels see them.

    `level` counts the thresholds at or below each response; with `squared` it is the response,
    in a least-squares problem. `weights` sum to 1. With `repeated` they are frequencies, which
    `nobs` totals.
    """

    design: Design
    level: Array
    weights: Array
    threshold_weights: Array
    unpenalized: Array
    nobs: float
    offset: Array | None = None
    repeated: bool = False
    squared: bool = False
    threads: int | None = None
    clustering: Clustering | None = None

    @cached_property
    def sample(self) -> core.Sample:
        return core.Sample(
            self.design.standard,
            self.level,
            self.weights,
            self.offset,
            self.threshold_weights,
            self.squared,
        )

    @property
    def pool(self) -> RowThreads | None:
        return row_threads(self.threads)

    def likelihood(self) -> core.Likelihood:
        return core.Likelihood(self.sample, self.pool)

    @cached_property
    def level_shares(self) -> Array:
        count = len(self.threshold_weights) + 1
        return np.bincount(self.level.astype(np.intp), self.weights, count)

    @cached_property
    def null_cutpoints(self) -> Array:
        """The cutpoints of the model without columns; approximate if there is an offset."""
        mean = variance = 0.0
        if self.offset is not None:
            mean = float(self.weights @ self.offset)
            variance = float(self.weights @ (self.offset - mean) ** 2)
        if self.squared:
            return np.array([mean - self.weights @ self.level])
        below = np.clip(np.cumsum(self.level_shares[:-1]), 1e-12, 1 - 1e-12)
        return mean + np.sqrt(1 + variance) * ndtri(below)

    @cached_property
    def effective_nobs(self) -> float:
        """The number of equally weighted rows that would be as precise (Kish)."""
        return self.nobs if self.repeated else float(1 / (self.weights @ self.weights))

    @cached_property
    def informative_nobs(self) -> float:
        """The sample's size, or less if most responses lie between the same two thresholds."""
        return self.nobs * (1 if self.squared else min(1, 2 * (1 - self.level_shares.max())))

    def for_fit(self, options: FitOptions, threads: int | None = None) -> "Problem":
        if options.groups is None or options.penalty is None:
            return self if threads is None else replace(self, threads=threads)
        clustering = Clustering.of(self.design, options.groups, self.effective_nobs)
        return replace(self, threads=threads, clustering=clustering)

    def reweighted(self, weights: Array) -> "Problem":
        """Return the problem for a fold or a resample, to be run on one thread."""
        return replace(self, weights=weights / weights.sum(), threads=None)


@dataclass(frozen=True, eq=False)
class Constraint:
    """`matrix @ slopes[columns] == target` in the solver's units, with orthonormal rows."""

    columns: Array
    matrix: Array
    target: Array

    @cached_property
    def _key(self) -> tuple[bytes, ...]:
        return self.columns.tobytes(), self.matrix.tobytes(), self.target.tobytes()

    @property
    def is_omission(self) -> bool:
        """Whether it says only that all of its columns have slope 0."""
        return len(self.target) == len(self.columns) and not self.target.any()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constraint) and self._key == other._key

    @classmethod
    def from_rows(cls, columns: Array, rows: Array, target: Array) -> "Constraint":
        """Orthonormalize independent `rows`."""
        lengths = np.sqrt((rows * rows).sum(axis=1))
        rows, target = rows / lengths[:, None], target / lengths
        if len(rows) == 1:
            return cls(columns, np.ascontiguousarray(rows), target)
        # Householder QR stays accurate on badly scaled columns if the large ones come first.
        order = np.argsort(-np.abs(rows).max(axis=0))
        basis, triangle = np.linalg.qr(rows.T[order])
        matrix = np.empty(rows.shape)
        matrix[:, order] = basis.T
        return cls(columns, matrix, np.linalg.solve(triangle.T, target))


@dataclass(frozen=True, eq=False)
class Fit:
    """Slopes of standardized `columns`, the free ones first, and cutpoints to match."""

    columns: Array
    slopes: Array
    cutpoints: Array
    loss: float
    status: int
    lam: float = 0.0

    @property
    def converged(self) -> bool:
        return self.status == core.Status.CONVERGED

    @property
    def separated(self) -> bool:
        return self.status == core.Status.SEPARATED

    @property
    def steers(self) -> bool:
        """Whether it is a good start. One that ran off toward infinity has no curvature left."""
        return self.converged and max(map(abs, self.slopes.tolist()), default=0) <= 20

    def slopes_of(self, columns: Array) -> Array:
        known = dict(zip(self.columns.tolist(), self.slopes.tolist(), strict=True))
        return np.array([known.get(column, 0.0) for column in columns.tolist()])

    def led_by(self, first: Array) -> "Fit":
        """Return the same fit with the columns `first`, in it or not, at the front."""
        columns = joined(first, self.columns)
        return Fit(
            columns, self.slopes_of(columns), self.cutpoints, self.loss, self.status, self.lam
        )

    def index(self, problem: Problem) -> Array:
        """Return the centred linear index of each row, offset included."""
        index = problem.design.standard.combine(self.columns, self.slopes)
        return index if problem.offset is None else index + problem.offset


def make_solver(
    problem: Problem,
    options: FitOptions,
    free: Array,
    constraint: Constraint | None = None,
    penalized: bool = False,
) -> core.Solver:
    """Return a solver on `free`, which a constraint's columns lead, and if `penalized` the rest."""
    penalty = screen = None
    if penalized and options.penalty:
        design = problem.design
        penalty, candidate = PENALTIES[options.penalty](), design.usable.astype(np.uint8)
        candidate[free] = False
        screen = core.Screen(design.standard, candidate, design.coarse)
    solver = SOLVERS[options.solver](problem.sample, free, penalty, screen, problem.pool)
    solver.max_iterations = options.maxiter
    if constraint is not None:
        matrix = np.zeros((len(constraint.target), len(free)))
        matrix[:, : len(constraint.columns)] = constraint.matrix
        solver.constrain(matrix, constraint.target)
    return solver


def refit(
    problem: Problem,
    options: FitOptions,
    columns: Array,
    start: Fit | None = None,
    constraint: Constraint | None = None,
    tolerance: float = FINAL_TOLERANCE,
) -> Fit:
    """Fit `columns` without a penalty."""
    solver = make_solver(problem, options, columns, constraint)
    if start is None or not start.steers:
        solver.start(columns, np.zeros(len(columns)), problem.null_cutpoints)
    else:
        solver.start(columns, start.slopes_of(columns), start.cutpoints)
    status = solver.solve(0, tolerance)
    return Fit(*solver.solution(), solver.loss, status)


def joined(*groups: Array) -> Array:
    """Return the columns of all groups once each, in order of first appearance."""
    return np.fromiter(dict.fromkeys(j for group in groups for j in group.tolist()), np.intp)
