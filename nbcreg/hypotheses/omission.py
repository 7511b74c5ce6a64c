"""The short route for many tests that one slope is zero: stacked fits, in the regular case."""

import math
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from .._kernels.loss import Loss
from .._kernels.omission import OmissionFits
from .._kernels.solver import Status
from .._support.tolerances import NEGLIGIBLE
from .._support.typing import Array
from ..covariance import few_rows
from ..covariance.few_residuals import pooled_degrees
from ..covariance.fit_error import ErrorOfFit
from ..covariance.null_distributions import two_sided
from ..covariance.sandwich import UNBOUNDED, Sandwich, make_sandwich, variance_factor
from ..estimation.bias import bias_factor
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.design import NO_COLUMNS
from ..estimation.fit import Fit
from ..estimation.information import Information, NewtonStep, single_row_weights
from ..estimation.problem import FINAL_TOLERANCE, Problem, Solver, is_crowded
from ..selection.procedures import procedure_of
from .comparison import ALL_BUT_EXPLAINED, EXPLAINED_LABEL
from .evidence import Evidence
from .likelihood_statistics import LikelihoodStatistic
from .statistic import Statistic


class ColumnTest(NamedTuple):
    """One column's test, in the solver's units. `labels` are the short forms of its warnings."""

    labels: tuple[str, ...]
    n_controls: int = 0
    estimate: float = math.nan
    variance: float = math.nan
    statistic: float = math.nan
    pvalue: float = math.nan
    df: float = math.inf
    influence: Array | None = None


def has_short_route(problem: Problem, start: Fit, statistic: Statistic) -> bool:
    """Return whether the compiled kernel for stacks of fits serves these options."""
    options = problem.options
    return (
        isinstance(statistic, LikelihoodStatistic)
        and problem.in_memory
        and procedure_of(problem).refits
        and options.solver != "paper"
        and problem.likelihood.is_plain
        and problem.covariance.stacks
        and not options.use_t
        and problem.design.absorption is None
        and not (options.bias_correction and problem.offset is not None)
        and start.is_good_start
    )


def short_tests(
    problem: Problem, start: Fit, statistic: Statistic, controls: dict[int, list[int]]
) -> dict[int, ColumnTest]:
    """Return, by column, the test that its slope is 0 given the columns `controls[column]`.

    All fits are made in one call of the kernel, and the statistics follow the same formulas as in
    `LikelihoodStatistic.evaluate`. A column is left out of the result if its model is crowded or
    aliased, its slope may be unbounded, or it has no reference distribution. The caller tests those
    by the long route, which gives the warnings.
    """
    assert isinstance(statistic, LikelihoodStatistic)
    models = [[*held, j] for j, held in controls.items() if not is_crowded(problem, len(held) + 1)]
    if not models:
        return {}
    # The tests of rare dummies need the constrained fit's variance. Computing it for all columns
    # costs less than fitting those again.
    may_need_null = statistic.may_use_null_variance and few_rows.may_need_null_variance(problem)
    # They are taken to be common if over a quarter of the columns are stored as sparse.
    has_sparse_columns = 4 * problem.design.standard.sparse.count > len(problem.design.scale)
    at_null = statistic.at_null_fit or (may_need_null and has_sparse_columns)
    fits = _fit_all(problem, start, models, at_null)
    regular = np.flatnonzero(np.isfinite(fits.unexplained))
    if not len(regular):
        return {}
    models = [models[i] for i in regular]
    free_loss = np.asarray(fits.free.loss)[regular]
    dispersion = problem.dispersion(np.array(list(map(len, models))), free_loss)

    free_fits = _Stack(problem, fits.free, regular, models)
    degrees = free_fits.degrees_of_freedom()
    df = np.array([reference.df for reference in degrees])
    test_df = np.array([statistic.reference(problem, reference).df for reference in degrees])

    gain = np.asarray(fits.null.loss)[regular] - free_loss
    gap = np.asarray(fits.free.slopes)[regular, :1]
    free = free_fits.sandwich(dispersion, degrees, at_free_fit=True)

    @cache
    def null() -> Sandwich:
        null_fits = _Stack(problem, fits.null, regular, models)
        return null_fits.sandwich(dispersion, degrees, at_free_fit=False)

    evidence = Evidence(problem.nobs, dispersion, gain, gap, free, null)
    with np.errstate(all="ignore"):
        values = np.maximum(statistic.value(evidence), 0)
        weights = (
            np.ones(len(models))
            if statistic.inverts_covariance
            else evidence.mixture_weights(free)[:, 0]
        )
        pvalues = two_sided(np.sqrt(values / weights), test_df)
        if statistic.may_use_null_variance:
            few = np.flatnonzero(free_fits.need_null_variance())
            known = (fits.null, regular[few]) if at_null else None
            null_weights = _weights_under_null(problem, start, [models[i] for i in few], known)
            null_df = [few_rows.under_null(problem, degrees[i]).df for i in few]
            z = np.sqrt(values[few] / np.maximum(weights[few], null_weights))
            pvalues[few] = np.maximum(pvalues[few], two_sided(z, null_df))
    bread = free.bread[:, 0, 0]
    variance = free.covariance[:, 0, 0] / problem.nobs
    sound = (bread > 0) & (bread <= UNBOUNDED) & (variance > 0) & (gain > -NEGLIGIBLE * free_loss)
    # A test without a reference distribution takes the long route, which says why.
    sound &= ~np.isnan(df)
    explained = np.asarray(fits.unexplained)[regular] < ALL_BUT_EXPLAINED
    corrections = free_fits.bias_factors()
    estimates = corrections * gap[:, 0]
    numbers = np.column_stack([estimates, corrections**2 * variance, values, pvalues, df]).tolist()
    return {
        models[i][-1]: ColumnTest(
            (EXPLAINED_LABEL,) if explained[i] else (), len(models[i]) - 1, *numbers[i]
        )
        for i in np.flatnonzero(sound).tolist()
    }


def _weights_under_null(
    problem: Problem, start: Fit, models: list[list[int]], known: tuple[Any, Array] | None
) -> Array:
    """Return the weight of each model's null distribution, taken at its constrained fit.

    `known` holds those fits and the models' positions among them, if they were kept.
    """
    if not models:
        return np.empty(0)
    if known is None:
        known = _fit_all(problem, start, models, at_null=True).null, np.arange(len(models))
    fits, positions = known
    stack = _Stack(problem, fits, positions, models)
    sandwich = stack.sandwich(1.0, [], at_free_fit=False)
    return np.nan_to_num(sandwich.covariance[:, 0, 0] / sandwich.bread[:, 0, 0])


def _fit_all(problem: Problem, start: Fit, models: list[list[int]], at_null: bool) -> OmissionFits:
    """Fit each model with and without its last column, in one call of the kernel."""
    slopes = np.zeros(len(problem.design.scale))
    slopes[start.columns] = start.slopes
    solver = Solver(problem, np.arange(len(slopes)))
    model_based = problem.covariance.model_based
    fits = OmissionFits(
        solver.kernel, slopes, start.cutpoints, model_based, at_null, FINAL_TOLERANCE
    )
    starts = np.cumsum([0, *map(len, models)], dtype=np.intp)
    fits.fit(np.array([j for model in models for j in model], np.intp), starts)
    return fits


class _Stack:
    """The free fits, or the constrained fits, of many models.

    `fits` is the kernel's `StackedFits`, of which those at `positions` belong to `models`. A model
    lists its tested column last, so a fit's parameters are in the reverse order.
    """

    def __init__(
        self, problem: Problem, fits: Any, positions: Array, models: list[list[int]]
    ) -> None:
        self._problem = problem
        self._columns = [np.array(model[::-1], np.intp) for model in models]
        self._slopes = np.asarray(fits.slopes)[positions]
        self._cutpoints = np.asarray(fits.cutpoints)[positions]
        self._losses = np.asarray(fits.loss)[positions]
        self._loss = problem.loss()
        self._information = Information(
            np.asarray(fits.gradient)[positions],
            np.asarray(fits.curvature)[positions],
            np.asarray(fits.variance)[positions],
            self._row_scores,
        )

    def _loss_at(self, i: int) -> Loss:
        """Move the shared loss to fit i. That invalidates the working model of any other fit."""
        return self._loss.move_to(self._columns[i], self._slopes[i], self._cutpoints[i])

    def _error(self, i: int) -> ErrorOfFit:
        """Return the sampling error of fit i's tested slope. It is valid until the loss moves."""
        columns = self._columns[i]
        k = len(columns)
        stacked = self._information
        working = NewtonStep(self._problem.design, columns, None, self._loss_at(i))
        matrices = stacked.curvature[i, :k, :k], stacked.model_variance[i, :k, :k]
        information = Information(
            stacked.gradient[i, :k], *matrices, working.loss.row_scores, working
        )
        return ErrorOfFit(self._problem, information, columns, np.eye(1, k), 1.0)

    def _row_scores(self, directions: Array) -> Array:
        """Return each fit's row scores along its own `directions`, as an array (m, r, n)."""
        scores = []
        for i, columns in enumerate(self._columns):
            loss = self._loss_at(i)
            loss.information(False)
            scores.append(loss.row_scores(directions[i, :, : len(columns)].copy()))
        return np.array(scores)

    @cached_property
    def _variance_shares(self) -> Array:
        """Each row's share of each tested slope's variance, up to a factor, as an array (m, n)."""
        design = self._problem.design
        directions = np.ascontiguousarray(self._information.inverse[:, 0])
        exposures = np.array(list(map(design.standard.combine, self._columns, directions)))
        return exposures**2 * (design.weights * single_row_weights(design))

    def need_null_variance(self) -> Array:
        """Flag the tests for which `few_rows.needs_null_variance` holds."""
        problem = self._problem
        if not few_rows.may_need_null_variance(problem):
            return np.zeros(len(self._columns), bool)
        rows = few_rows.effective_rows(self._variance_shares, problem.design.counts)
        return rows < few_rows.FEW_FOR_THE_MODEL

    def degrees_of_freedom(self) -> list[DegreesOfFreedom]:
        """Return each tested slope's reference. Only those that may rest on few rows need work."""
        problem = self._problem
        sizes = list(map(len, self._columns))
        by_size = {size: pooled_degrees(problem, size) for size in set(sizes)}
        degrees = [by_size[size] for size in sizes]
        if few_rows.needs_count(problem):
            for i in np.flatnonzero(few_rows.may_be_few(problem, self._variance_shares)).tolist():
                degrees[i] = self._error(i).joint_degrees
        return degrees

    def sandwich(
        self, dispersion: Any, degrees: list[DegreesOfFreedom], at_free_fit: bool
    ) -> Sandwich:
        """Return the stacked sandwiches of the tested slopes, as `ErrorOfFit.sandwich` would."""
        problem = self._problem
        first = np.eye(1, self._information.gradient.shape[1])
        sandwich = make_sandwich(problem, self._information, first, dispersion)
        for i, reference in enumerate(degrees):
            if few_rows.needs_repair(problem, reference):
                variance = sandwich.covariance[i]
                variance[:] = self._error(i).repaired(variance, reference, at_free_fit)
        sizes = np.array(list(map(len, self._columns)))
        post_selection = procedure_of(problem).post_selection
        factor = variance_factor(problem, sizes, post_selection, NO_COLUMNS, NO_COLUMNS)
        sandwich.covariance[:] *= np.asarray(factor)[..., None, None]
        return sandwich

    def bias_factors(self) -> Array:
        """Return the factor by which the bias correction, if there is one, multiplies each fit."""
        factors = np.ones(len(self._columns))
        for i, columns in enumerate(self._columns if self._problem.options.bias_correction else []):
            slopes = self._slopes[i, : len(columns)]
            fit = Fit(columns, slopes, self._cutpoints[i], self._losses[i], Status.CONVERGED)
            factors[i] = bias_factor(self._problem, fit)
        return factors
