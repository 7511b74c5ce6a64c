"""An estimation problem (data, likelihood and options), and the solver that fits it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from .._kernels.loss import Loss
from .._kernels.screen import Screen
from .._support.parallel import row_threads
from .._support.typing import Array
from .dependence import Covariance
from .design import Design, PicklesFields
from .fit import Constraint, Fit
from .information import Information, NewtonStep
from .known_rows import Rows
from .likelihoods import Likelihood
from .options import PENALTIES, SOLVERS, FitOptions
from .terms import PenaltyGroups, Terms

# The tolerances of the optimality conditions, along a path and for a fit that is reported.
PATH_TOLERANCE = 1e-7
FINAL_TOLERANCE = 1e-10
# With fewer informative rows for each column, uncorrected tests reject noticeably too often.
ROWS_PER_COLUMN = 5
# Counting one cutpoint for this many rows enlarges a standard error by at most 7%.
_ROWS_PER_CUTPOINT = 8


@dataclass(frozen=True, eq=False)
class RowProblem:
    """Rows with a covariance estimator, but with no columns and no response.

    That is all that an estimate with an influence function needs.

    Attributes
    ----------
    covariance : Covariance
        The covariance estimator, which also describes how the rows depend on each other.
    options : FitOptions
        The options of the fit.
    """

    covariance: Covariance
    options: FitOptions

    # Whether values of single rows can be computed. Rows in partitions give only sums.
    in_memory: ClassVar[bool] = True

    def require_rows(self, option: str) -> None:
        """Raise ValueError if the rows are not in memory, where the user's `option` needs them."""

    @property
    def rows(self) -> Rows:
        """The rows' weights, clusters and absorbed factors."""
        return self.covariance.rows

    @property
    def nobs(self) -> int:
        """The number of observations, counting frequency weights."""
        return self.rows.nobs

    @property
    def models_error_scale(self) -> bool:
        """Whether the error's scale depends on columns."""
        return False

    def residual_df(self, n_columns: int) -> int:
        """Return the residual degrees of freedom of a regression with `n_columns` slopes."""
        return self.nobs - n_columns - 1 - self.rows.n_absorbed


@dataclass(frozen=True, eq=False)
class Problem(RowProblem, PicklesFields):
    """The data of a model, together with the options of one fit.

    Attributes
    ----------
    design : Design
        The columns.
    likelihood : Likelihood
        The response and its loss.
    weights : ndarray, (n,)
        The row weights, which sum to 1. They are the design's, except in a fold or a resample.
    unpenalized : ndarray of int
        The columns that are always in the model.
    offset : ndarray, (n,), or None
        A known part of the linear index, in the solver's units.
    threads : int or None
        The number of threads that share the rows.
    bias_factor : float
        The factor by which the bias correction multiplies a fit's slopes and cutpoints.
    terms : Terms or None
        The formula's terms, if whole terms are selected.
    penalty_groups : PenaltyGroups or None
        The groups of adjacent columns that the penalty treats as one, if it is a group penalty.
    n_unlisted : int
        If the design is a shortlist, the number of candidates that are not on it.
    """

    design: Design
    likelihood: Likelihood
    weights: Array
    unpenalized: Array
    offset: Array | None = None
    threads: int | None = None
    bias_factor: float = 1.0
    terms: Terms | None = None
    penalty_groups: PenaltyGroups | None = None
    n_unlisted: int = 0

    @property
    def unit(self) -> float:
        """The factor that converts a fit's latent scale to the one that is reported.

        It undoes the standardization of the response in least squares, and applies the bias
        correction.
        """
        return self.likelihood.unit * self.bias_factor

    def with_bias_factor(self, factor: float) -> "Problem":
        """Return the problem in which the bias correction multiplies all estimates by `factor`.

        The offset must come out as the user gave it, so it is stored divided by the current factor.
        """
        offset = None if self.offset is None else self.offset * (self.bias_factor / factor)
        return replace(self, bias_factor=factor, offset=offset)

    @property
    def n_candidates(self) -> int:
        """The p of an information criterion: how many columns, or terms, selection chooses among.

        Under a group penalty it counts the terms. Otherwise it counts the columns that are neither
        constant nor duplicates, with the `n_unlisted` ones that screening left out of this design.
        """
        groups = self.penalty_groups
        return self.design.n_usable + self.n_unlisted if groups is None else groups.count

    def size(self, fit: Fit) -> float:
        """Return the size of a fit in an information criterion, in units of one column's cost."""
        if self.penalty_groups is None:
            return len(fit.columns)
        return self.penalty_groups.cost(fit.columns)

    @property
    def models_error_scale(self) -> bool:
        return self.likelihood.error_scale is not None

    @cached_property
    def nobs(self) -> int:
        return self.design.nobs

    @cached_property
    def informative_nobs(self) -> float:
        """The number of observations, discounted if most responses are tied or censored."""
        return self.nobs * self.likelihood.informative_share(self.weights)

    @cached_property
    def null_cutpoints(self) -> Array:
        """The cutpoints of the model with all slopes 0, which are the solver's starting values.

        A cutpoint is the transformation g at a threshold of the response. With an offset they are
        approximate: the linear index is then the offset, of which only the mean and the variance
        are used. The row `weights` (n,) sum to 1.
        """
        mean = variance = 0.0
        if self.offset is not None:
            mean = float(self.weights @ self.offset)
            variance = float(self.weights @ (self.offset - mean) ** 2)
        return self.likelihood.null_cutpoints(self.weights, mean, variance)

    @cached_property
    def scale_columns(self) -> Array:
        """The kernels' numbers for the error scale's columns, which follow the design's."""
        return len(self.design.scale) + np.arange(self.likelihood.n_scale)

    def residual_df(self, n_columns: int) -> int:
        """Return the residual degrees of freedom of a fit with `n_columns` slopes."""
        return self.nobs - n_columns - self.cutpoint_df - self.design.n_absorbed

    @property
    def cutpoint_df(self) -> int:
        """The number of parameters, beside slopes and fixed effects, in the k of n / (n - k).

        Before a cap it is `n_intercepts`. The composite likelihood, a sum of binary regressions,
        has an intercept (cutpoint) for each threshold. Any other has one intercept, and the
        `n_scale` coefficients of a model for the error's scale.

        Counting every threshold is harmless in a large sample, but would leave a small one no
        degrees of freedom. So at most one counts for every `_ROWS_PER_CUTPOINT` rows, though one
        intercept and the scale's coefficients always do. `procedure="published"` reproduces the
        published method, and so has no such cap.
        """
        likelihood = self.likelihood
        if self.options.is_published:
            return likelihood.n_intercepts
        most = max(1 + likelihood.n_scale, self.nobs // _ROWS_PER_CUTPOINT)
        return min(likelihood.n_intercepts, most)

    def residual_share(self, n_columns: Any) -> Any:
        """Return (n - k - 1) / n for k slopes, and at least 1 / n. `n_columns` may be an array.

        Absorbed effects and the error scale's coefficients count toward k too.
        """
        other_df = 1 + self.likelihood.n_scale + self.design.n_absorbed
        df = self.nobs - n_columns - other_df
        return (max(df, 1) if isinstance(df, int) else np.maximum(df, 1)) / self.nobs

    def dispersion(self, n_columns: Any, loss: Any) -> Any:
        """Return the error variance of a fit with this loss. It is 1 except in least squares."""
        return self.likelihood.dispersion(loss, self.residual_share(n_columns))

    def loss(self) -> Loss:
        """Return a new compiled loss for these rows."""
        pool = row_threads(self.threads)
        return self.likelihood.loss(self.design, self.weights, self.offset, pool)

    def loss_at(self, fit: Fit) -> Loss:
        """Return a new compiled loss, positioned at the fit's estimates."""
        columns = np.concatenate([fit.columns, self.scale_columns])
        return self.loss().move_to(
            columns, fit.parameters, np.concatenate([fit.cutpoints, fit.effects])
        )

    def step_at(self, fit: Fit) -> NewtonStep:
        """Return the rows' derivatives at a fit, and sums of them."""
        return NewtonStep(self.design, fit.columns, self.likelihood.error_scale, self.loss_at(fit))

    def information(self, fit: Fit) -> Information:
        """Return the gradient, the Hessian and the variance of the score at a fit.

        The cutpoints are profiled out. For a model-based covariance, the Hessian and the variance
        are expectations under the model. Otherwise the Hessian is the observed one and the variance
        is 0, to be estimated from the rows' scores.
        """
        step = self.step_at(fit)
        gradient, curvature, variance = step.loss.information(self.covariance.model_based)
        return Information(gradient, curvature, variance, step.loss.row_scores, step)

    def minimize(
        self, columns: Array, start: Fit | None, constraint: Constraint | None, tolerance: float
    ) -> Fit:
        """Return the unpenalized fit of `columns`, under `constraint` if there is one.

        The constraint's columns must come first. The solver starts from `start`, or else from the
        likelihood's own guess, which ignores an offset and so is not used with one. It starts from
        slopes of 0 if there is neither, or if that fit did not converge to moderate slopes.
        `tolerance` applies to the optimality conditions.
        """
        if start is None and self.offset is None:
            start = self.likelihood.first_guess(self.design, columns, self.null_cutpoints)
        solver = Solver(self, columns, constraint)
        solver.start(columns, start if start is not None and start.is_good_start else None)
        return solver.solution(solver.kernel.solve(0, tolerance))  # The penalty's λ is 0.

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
        """Return the problem with the default solver in place of `solver="paper"`."""
        if self.options.solver != "paper":
            return self
        return replace(self, options=replace(self.options, solver="fast"))


@dataclass(frozen=True, eq=False)
class Task:
    """The base class of the data that all batches of a parallel job share."""

    problem: Problem

    def __sizeof__(self) -> int:
        return self.problem.design.matrix.nbytes  # Dask shares only what it knows to be large.


class Solver:
    """The compiled solver of a problem, with conversions from and to a `Fit`.

    Parameters
    ----------
    problem : Problem
        The problem to solve.
    free : ndarray of int
        The unpenalized columns. Those of the constraint must come first.
    constraint : Constraint, optional
        A linear constraint on the estimates.
    penalized : bool
        Whether the other usable columns may enter under the penalty. Otherwise they are left out.
    """

    def __init__(
        self,
        problem: Problem,
        free: Array,
        constraint: Constraint | None = None,
        penalized: bool = False,
    ) -> None:
        """Set up the compiled solver, `kernel`, to minimize the problem's loss plus any penalty.

        `free` holds the indices of the design's columns that are always in the model. They and the
        coefficients of the error's scale are never penalized. If `penalized`, every other column
        that is not constant or a duplicate is a candidate, and the `Screen` finds those whose
        gradient is large enough to enter. Otherwise they are left out.

        `constraint` is a linear null hypothesis that the estimates must satisfy, as for a test's
        constrained fit. Its columns must come first in `free`.
        """
        design = problem.design
        options = problem.options
        self._problem = problem
        self._n_free = len(free)
        # The kernel treats the error scale's coefficients as slopes, numbered after the design's.
        self._error_scale = problem.scale_columns
        penalty = screen = None
        if penalized and options.penalty:
            penalty = PENALTIES[options.penalty]()
            is_candidate = design.usable.astype(np.uint8)
            is_candidate[free] = False
            # `coarse` is a low-precision copy of the columns, which bounds gradients cheaply.
            screen = Screen(design.standard, is_candidate, design.coarse)
        unpenalized = np.concatenate([free, self._error_scale])
        self.kernel = SOLVERS[options.solver](problem.loss(), unpenalized, penalty, screen)
        self.kernel.max_iterations = options.maxiter
        if screen is not None and problem.penalty_groups is not None:
            # A group penalty: for each column, its term's number of columns and factor on λ.
            self.kernel.group(problem.penalty_groups.widths, problem.penalty_groups.rates)
        if constraint is not None:
            # The constraint is rows @ (the coefficients of `unpenalized`) = target.
            rows = constraint.rows_for(n_columns=len(free), n_scale=len(self._error_scale))
            self.kernel.constrain(rows, constraint.target)

    def start(self, columns: Array, fit: Fit | None = None) -> None:
        """Set the starting values to those of `fit`, or else to the model with slopes of 0.

        `columns` lists the `_n_free` unpenalized ones first. The compiled solver takes two vectors
        of parameters. One holds the slopes, with the error scale's coefficients inserted after the
        unpenalized ones, under the column numbers `_error_scale`. The other holds the cutpoints,
        followed by the fixed effects of all `absorption.starts[-1]` levels, if there are any.
        """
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
        """Return the kernel's current estimates as a `Fit`, with each factor's effects centred.

        The kernel, or compiled solver, keeps the error scale's coefficients among the slopes, under
        the column numbers `_error_scale`, which follow the design's. It keeps the fixed effects
        after the cutpoints. The model depends only on a cutpoint less the index, so the constant
        that centring takes from the effects is taken from the cutpoints too. `status` says how the
        solver stopped.
        """
        columns, slopes, cutpoints = self.kernel.solution()
        fit = Fit(columns, slopes, cutpoints, loss=self.kernel.loss, status=status)
        if len(self._error_scale):
            is_slope = columns < self._error_scale[0]
            fit = replace(
                fit,
                columns=columns[is_slope],
                slopes=slopes[is_slope],
                error_scale=slopes[~is_slope],
            )
        if (absorption := self._problem.design.absorption) is not None:
            n_effects = absorption.starts[-1]
            cutpoints, effects = np.split(fit.cutpoints, [-n_effects])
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
    """Fit `columns` without a penalty. Any constraint's columns must come first."""
    return problem.minimize(columns, start, constraint, tolerance)


def is_crowded(problem: Problem, n_columns: Any) -> Any:
    """Return whether a fit of `n_columns` slopes has so few rows that tests reject too often.

    The rows are discounted if most responses are tied or censored. Without the bias correction,
    each slope needs `ROWS_PER_COLUMN` of them. With it, each needs two, of those that the absorbed
    effects leave. `n_columns` may be an array.
    """
    if problem.options.bias_correction:
        return 2 * n_columns > problem.informative_nobs - problem.design.n_absorbed
    return ROWS_PER_COLUMN * n_columns > problem.informative_nobs
