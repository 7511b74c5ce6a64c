"""A problem, and the solver that fits it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._kernels.loss import Loss
from .._kernels.screen import Screen
from .._support.parallel import row_threads
from .._support.typing import Array
from .dependence import Covariance
from .design import Design, PicklesFields
from .fit import Constraint, Fit
from .information import Information, NewtonStep
from .likelihoods import Likelihood
from .options import PENALTIES, SOLVERS, FitOptions
from .terms import PenaltyGroups, Terms

# On the optimality conditions: along a path, and for a fit that is reported.
PATH_TOLERANCE = 1e-7
FINAL_TOLERANCE = 1e-10
# With fewer informative rows for each column, uncorrected tests reject noticeably too often.
ROWS_A_COLUMN = 5


@dataclass(frozen=True, eq=False)
class Problem(PicklesFields):
    """A model's rows with the options of one fit.

    `weights` sum to 1, and are the design's except in a fold or a resample. `offset` is in the
    solver's units. A bias correction multiplies a fit's slopes and cutpoints by `bias_factor`.
    `terms` are there if selection is to go by them. `penalty_groups` makes the penalty treat runs
    of columns as one.
    """

    design: Design
    likelihood: Likelihood
    covariance: Covariance
    options: FitOptions
    weights: Array
    unpenalized: Array
    offset: Array | None = None
    threads: int | None = None
    bias_factor: float = 1.0
    terms: Terms | None = None
    penalty_groups: PenaltyGroups | None = None

    @property
    def unit(self) -> float:
        """What turns a fit's latent scale into the user's."""
        return self.likelihood.unit * self.bias_factor

    def with_bias_factor(self, factor: float) -> "Problem":
        offset = None if self.offset is None else self.offset * (self.bias_factor / factor)
        return replace(self, bias_factor=factor, offset=offset)

    @property
    def n_candidates(self) -> int:
        """Of columns, or of terms where those are what is selected."""
        return self.design.n_usable if self.penalty_groups is None else self.penalty_groups.count

    def size(self, fit: Fit) -> float:
        """Return the number of columns that would cost as much as the fit's."""
        return (
            len(fit.columns)
            if self.penalty_groups is None
            else self.penalty_groups.cost(fit.columns)
        )

    @cached_property
    def nobs(self) -> int:
        return self.design.nobs

    @cached_property
    def informative_nobs(self) -> float:
        return self.nobs * self.likelihood.informative_share(self.weights)

    @cached_property
    def null_cutpoints(self) -> Array:
        """The cutpoints of the model without columns; approximate if there is an offset."""
        mean = variance = 0.0
        if self.offset is not None:
            mean = float(self.weights @ self.offset)
            variance = float(self.weights @ (self.offset - mean) ** 2)
        return self.likelihood.null_cutpoints(self.weights, mean, variance)

    @cached_property
    def scale_columns(self) -> Array:
        """The kernels number the error scale's columns after the design's."""
        return len(self.design.scale) + np.arange(self.likelihood.n_scale)

    def residual_df(self, n_columns: int) -> int:
        return self.nobs - n_columns - self.likelihood.n_intercepts - self.design.n_absorbed

    def residual_share(self, n_columns: Any) -> Any:
        """Return the share of the degrees of freedom that so many columns leave."""
        taken = 1 + self.likelihood.n_scale + self.design.n_absorbed
        left = self.nobs - n_columns - taken
        return (max(left, 1) if isinstance(left, int) else np.maximum(left, 1)) / self.nobs

    def dispersion(self, n_columns: Any, loss: Any) -> Any:
        return self.likelihood.dispersion(loss, self.residual_share(n_columns))

    def loss(self) -> Loss:
        pool = row_threads(self.threads)
        return self.likelihood.loss(self.design, self.weights, self.offset, pool)

    def loss_at(self, fit: Fit) -> Loss:
        columns = np.concatenate([fit.columns, self.scale_columns])
        return self.loss().move_to(
            columns, fit.parameters, np.concatenate([fit.cutpoints, fit.effects])
        )

    def information(self, fit: Fit) -> Information:
        loss = self.loss_at(fit)
        gradient, curvature, variance = loss.information(self.covariance.model_based)
        working = NewtonStep(self.design, fit.columns, self.likelihood.error_scale, loss)
        return Information(gradient, curvature, variance, loss.row_scores, working)

    def index(self, fit: Fit) -> Array:
        """Return the centred linear index of each row, offset and effects included."""
        index = self.design.standard.combine(fit.columns, fit.slopes)
        if self.design.absorption is not None:
            index += self.design.absorption.by_row(fit.effects)
        return index if self.offset is None else index + self.offset

    def reweighted(self, weights: Array) -> "Problem":
        """Return the problem for a fold or a resample, to be run on one thread."""
        return replace(self, weights=weights / weights.sum(), threads=None)

    def with_fast_solver(self) -> "Problem":
        """Return the problem with Newton's steps in the place of the paper's."""
        if self.options.solver != "paper":
            return self
        return replace(self, options=replace(self.options, solver="fast"))


@dataclass(frozen=True, eq=False)
class Task:
    """What the batches of a parallel job share."""

    problem: Problem

    def __sizeof__(self) -> int:
        return self.problem.design.matrix.nbytes  # Dask shares only what it knows to be large.


class Solver:
    """A kernel on the columns `free`, which a constraint's lead, and if `penalized` the rest."""

    def __init__(
        self,
        problem: Problem,
        free: Array,
        constraint: Constraint | None = None,
        penalized: bool = False,
    ) -> None:
        design, options, penalty, screen = problem.design, problem.options, None, None
        if penalized and options.penalty:
            penalty, candidate = PENALTIES[options.penalty](), design.usable.astype(np.uint8)
            candidate[free] = False
            screen = Screen(design.standard, candidate, design.coarse)
        self._problem, self._n_free, self._error_scale = problem, len(free), problem.scale_columns
        unpenalized = np.concatenate([free, self._error_scale])
        self.kernel = SOLVERS[options.solver](problem.loss(), unpenalized, penalty, screen)
        self.kernel.max_iterations = options.maxiter
        if screen is not None and problem.penalty_groups is not None:
            self.kernel.group(problem.penalty_groups.widths, problem.penalty_groups.rates)
        if constraint is not None:
            rows = constraint.rows_for(len(free), len(self._error_scale))
            self.kernel.constrain(rows, constraint.target)

    def start(self, columns: Array, fit: Fit | None = None) -> None:
        """Set the slopes of `columns`, the free ones first, from `fit` or else to 0."""
        slopes = np.zeros(len(columns)) if fit is None else fit.slopes_of(columns)
        if len(self._error_scale):
            columns = np.insert(columns, self._n_free, self._error_scale)
            error_scale = np.zeros(len(self._error_scale)) if fit is None else fit.error_scale
            slopes = np.insert(slopes, self._n_free, error_scale)
        cutpoints = self._problem.null_cutpoints if fit is None else fit.cutpoints
        if (absorption := self._problem.design.absorption) is not None:
            effects = np.zeros(absorption.starts[-1]) if fit is None else fit.effects
            cutpoints = np.append(cutpoints, effects)
        self.kernel.start(columns, slopes, cutpoints)

    def solution(self, status: int) -> Fit:
        columns, slopes, cutpoints = self.kernel.solution()
        fit = Fit(columns, slopes, cutpoints, self.kernel.loss, status)
        if len(self._error_scale):
            own = fit.columns < self._error_scale[0]
            fit = replace(
                fit, columns=fit.columns[own], slopes=fit.slopes[own], error_scale=fit.slopes[~own]
            )
        if (absorption := self._problem.design.absorption) is not None:
            cutpoints, effects = np.split(fit.cutpoints, [-absorption.starts[-1]])
            effects, constant = absorption.centred(effects, self._problem.design.weights)
            fit = replace(fit, cutpoints=cutpoints - constant, effects=effects)
        return fit


def refit(
    problem: Problem,
    columns: Array,
    start: Fit | None = None,
    constraint: Constraint | None = None,
    tolerance: float = FINAL_TOLERANCE,
) -> Fit:
    """Fit `columns` without a penalty."""
    if start is None and problem.offset is None:
        start = problem.likelihood.first_guess(problem.design, columns, problem.null_cutpoints)
    solver = Solver(problem, columns, constraint)
    solver.start(columns, start if start is not None and start.is_good_start else None)
    return solver.solution(solver.kernel.solve(0, tolerance))


def is_crowded(problem: Problem, n_columns: Any) -> Any:
    """Whether there are so many columns that tests reject noticeably too often."""
    if problem.options.bias_correction:
        return 2 * n_columns > problem.informative_nobs - problem.design.n_absorbed
    return ROWS_A_COLUMN * n_columns > problem.informative_nobs
