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
    """Return whether the compiled kernel that makes many fits in one call serves these options.

    It makes unpenalized fits (`refits`) whose only parameters are slopes and cutpoints
    (`is_plain`), with no absorbed effects. All begin at `start`, which must have converged to
    moderate slopes. The covariance must need only each fit's information and rows' scores
    (`stacks`), and the statistic must be a likelihood ratio, score or Wald statistic. The published
    solver ("paper") and the degrees of freedom that `use_t` asks for are not supported.
    """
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
        # The bias correction would rescale the offset differently for each model.
        and not (options.bias_correction and problem.offset is not None)
        and start.is_good_start
    )


def short_tests(
    problem: Problem, start: Fit, statistic: Statistic, controls: dict[int, list[int]]
) -> dict[int, ColumnTest]:
    """Return, by column, the test that its slope is 0 given the columns `controls[column]`.

    Each of the m models is fitted with the column (`free`) and without it (`null`), in one compiled
    call. The statistic T is a likelihood ratio, score or Wald statistic, and is λ χ²(1) under the
    null hypothesis, so √(T / λ) is referred to t. The weight λ is 1 for a robust statistic, and
    otherwise the ratio of the sandwich variance to the inverse Hessian's.

    A column is left out if its model has too many columns for the rows (`is_crowded`), is collinear
    or did not converge, or if its slope may be unbounded or rests on one row. The caller tests
    those one at a time, which gives the warnings.
    """
    assert isinstance(statistic, LikelihoodStatistic)
    models = [[*held, j] for j, held in controls.items() if not is_crowded(problem, len(held) + 1)]
    if not models:
        return {}
    # `at_null` keeps the constrained fits' information. Score tests need it, and so may the tests
    # of rare dummies. If those are many, keeping it for all costs less than fitting them again.
    may_need_null = statistic.may_use_null_variance and few_rows.may_need_null_variance(problem)
    # They are taken to be many if over a quarter of the columns are stored as sparse.
    has_sparse_columns = 4 * problem.design.standard.sparse.count > len(problem.design.scale)
    at_null = statistic.at_null_fit or (may_need_null and has_sparse_columns)
    fits = _fit_all(problem, start, models, at_null)
    # `unexplained` is 1 − R² of the tested column on its controls, or NaN if the fits failed.
    regular = np.flatnonzero(np.isfinite(fits.unexplained))
    if not len(regular):
        return {}
    models = [models[i] for i in regular]
    free_loss = np.asarray(fits.free.loss)[regular]
    dispersion = problem.dispersion(np.array(list(map(len, models))), free_loss)

    free_fits = _Stack(problem, fits.free, regular, models)
    degrees = free_fits.degrees_of_freedom()
    # The t distribution of the estimate has `interval_df`. A test that takes its variance under the
    # null hypothesis may have more degrees of freedom, `test_df`.
    interval_df = np.array([reference.df for reference in degrees])
    test_df = np.array([statistic.reference(problem, reference).df for reference in degrees])

    # `gain` is the mean loss that the column removes, and `gap` (m, 1) is its slope.
    gain = np.asarray(fits.null.loss)[regular] - free_loss
    # A model lists its tested column last, but the kernel returns that slope first.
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
            # An estimate that rests on few rows may have too small a variance at the free fit. So
            # its test is repeated with the larger of both fits' λ, and the larger p-value stands.
            few = np.flatnonzero(free_fits.need_null_variance())
            known = (fits.null, regular[few]) if at_null else None
            null_weights = _weights_under_null(problem, start, [models[i] for i in few], known)
            null_df = [few_rows.under_null(problem, degrees[i]).df for i in few]
            z = np.sqrt(values[few] / np.maximum(weights[few], null_weights))
            pvalues[few] = np.maximum(pvalues[few], two_sided(z, null_df))
    # `bread` is the slope's entry of the inverse Hessian, which is huge if the slope diverges. A
    # negative gain would mean that the free fit is not at its optimum.
    bread = free.bread[:, 0, 0]
    variance = free.covariance[:, 0, 0] / problem.nobs
    sound = (bread > 0) & (bread <= UNBOUNDED) & (variance > 0) & (gain > -NEGLIGIBLE * free_loss)
    # The degrees of freedom are NaN if a single row determines the estimate.
    sound &= ~np.isnan(interval_df)
    nearly_collinear = np.asarray(fits.unexplained)[regular] < ALL_BUT_EXPLAINED
    corrections = free_fits.bias_factors()
    estimates = corrections * gap[:, 0]
    # These are a `ColumnTest`'s estimate, variance, statistic, p-value and degrees of freedom.
    numbers = np.column_stack(
        [estimates, corrections**2 * variance, values, pvalues, interval_df]
    ).tolist()
    return {
        models[i][-1]: ColumnTest(
            (EXPLAINED_LABEL,) if nearly_collinear[i] else (), len(models[i]) - 1, *numbers[i]
        )
        for i in np.flatnonzero(sound).tolist()
    }


def _weights_under_null(
    problem: Problem, start: Fit, models: list[list[int]], known: tuple[Any, Array] | None
) -> Array:
    """Return λ (m,) of each test's null distribution λ χ²(1), taken at its constrained fit.

    Each of the m `models` lists its columns, with the tested one last. λ is that slope's entry of
    the sandwich K⁻¹VK⁻¹ over its entry of K⁻¹, for the Hessian K and the score's variance V. An
    undefined ratio gives 0. `known` holds the constrained fits and the models' positions among
    them, if they were kept. Otherwise they are made again.
    """
    if not models:
        return np.empty(0)
    if known is None:
        known = _fit_all(problem, start, models, at_null=True).null, np.arange(len(models))
    fits, positions = known
    stack = _Stack(problem, fits, positions, models)
    # Empty `degrees` leave out the correction of a robust variance for few rows.
    sandwich = stack.sandwich(dispersion=1.0, degrees=[], at_free_fit=False)
    return np.nan_to_num(sandwich.covariance[:, 0, 0] / sandwich.bread[:, 0, 0])


def _fit_all(problem: Problem, start: Fit, models: list[list[int]], at_null: bool) -> OmissionFits:
    """Fit each model, a list of columns, with and without its last column, in one compiled call.

    The result stacks the fits with that column as `free`, and those without as `null`. Every fit
    begins at the estimates of `start`. With `at_null`, the `null` fits keep their slopes, gradient
    and information, and not only their loss and cutpoints.
    """
    # The starting slopes (p,) cover all of the design's columns, so any model can take its own.
    slopes = np.zeros(len(problem.design.scale))
    slopes[start.columns] = start.slopes
    solver = Solver(problem, np.arange(len(slopes)))
    model_based = problem.covariance.model_based
    fits = OmissionFits(
        solver.kernel, slopes, start.cutpoints, model_based, at_null, FINAL_TOLERANCE
    )
    # The models' columns are passed end to end, and model i begins at `starts[i]`.
    starts = np.cumsum([0, *map(len, models)], dtype=np.intp)
    fits.fit(np.array([j for model in models for j in model], np.intp), starts)
    return fits


class _Stack:
    """The free fits, or the constrained fits, of many models."""

    def __init__(
        self, problem: Problem, fits: Any, positions: Array, models: list[list[int]]
    ) -> None:
        """Take the fits of m `models` from the kernel's arrays `fits`, at these `positions`.

        A model lists its tested column last. The kernel reverses that order, so that the tested
        slope is first in every fit, whose arrays are padded to the size of the largest model.
        """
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
        """Return the compiled loss, positioned at the estimates of fit i.

        All fits share that one object, so whatever refers to it for another fit becomes invalid.
        """
        return self._loss.move_to(self._columns[i], self._slopes[i], self._cutpoints[i])

    def _error(self, i: int) -> ErrorOfFit:
        """Return the sampling error of fit i's tested slope, which is the first of its k slopes.

        The stacked arrays are padded to the largest model, so they are cut back to k. The result
        reads the loss object that all fits share, and is valid until that moves to another fit.
        """
        columns = self._columns[i]
        k = len(columns)
        stacked = self._information
        # This is the weighted regression of iterated least squares at the fit.
        working = NewtonStep(self._problem.design, columns, error_scale=None, loss=self._loss_at(i))
        information = Information(
            gradient=stacked.gradient[i, :k],
            curvature=stacked.curvature[i, :k, :k],
            model_variance=stacked.model_variance[i, :k, :k],
            row_scores=working.loss.row_scores,
            working=working,
        )
        first_slope = np.eye(1, k)
        return ErrorOfFit(
            self._problem, information, columns, gradients=first_slope, dispersion=1.0
        )

    def _row_scores(self, directions: Array) -> Array:
        """Return d'sᵢ for each fit's directions d and each row's gradient sᵢ, as (m, r, n).

        `directions` (m, r, k) holds r vectors for each of the m fits, padded to the largest model.
        """
        scores = []
        for i, columns in enumerate(self._columns):
            loss = self._loss_at(i)
            # `row_scores` needs the derivatives that this call leaves in `loss`. False asks for the
            # observed ones, and not their expectations under the model.
            loss.information(False)
            scores.append(loss.row_scores(directions[i, :, : len(columns)].copy()))
        return np.array(scores)

    @cached_property
    def _variance_shares(self) -> Array:
        """Each row's share of each tested slope's variance, up to a factor, as an array (m, n).

        With d for the tested slope's row of the inverse Hessian, xᵢ'd is proportional to the tested
        column's residual on the controls. For errors of equal variance, row i's share is (wᵢ
        xᵢ'd)². A row with a frequency weight c counts as c rows of weight wᵢ / c.
        """
        design = self._problem.design
        directions = np.ascontiguousarray(self._information.inverse[:, 0])
        exposures = np.array(list(map(design.standard.combine, self._columns, directions)))
        return exposures**2 * (design.weights * single_row_weights(design))

    def need_null_variance(self) -> Array:
        """Flag the tests (m,) that must also take their variance at the constrained fit.

        The unconstrained fit understates a model-based composite likelihood's variance if the slope
        rests on few rows. Their effective number is (Σ sᵢ)² / Σ sᵢ², for the rows' shares sᵢ of the
        variance. This is `few_rows.needs_null_variance` for a stack of fits.
        """
        problem = self._problem
        if not few_rows.may_need_null_variance(problem):
            return np.zeros(len(self._columns), bool)
        rows = few_rows.effective_rows(self._variance_shares, problem.design.counts)
        return rows < few_rows.FEW_FOR_THE_MODEL

    def degrees_of_freedom(self) -> list[DegreesOfFreedom]:
        """Return the degrees of freedom of each tested slope's variance.

        Most slopes rest on all rows, and get n − k − 1 for k slopes, or inf in a large sample. If
        a slope's variance may come from few rows, as a rare dummy's does, its degrees of freedom
        are computed as in a single test, from the effective number of those rows.
        """
        problem = self._problem
        sizes = list(map(len, self._columns))
        by_size = {size: pooled_degrees(problem, size) for size in set(sizes)}
        degrees = [by_size[size] for size in sizes]
        # That number matters only to a robust variance, or if most responses are tied.
        if few_rows.needs_count(problem):
            for i in np.flatnonzero(few_rows.may_be_few(problem, self._variance_shares)).tolist():
                degrees[i] = self._error(i).joint_degrees
        return degrees

    def sandwich(
        self, dispersion: Any, degrees: list[DegreesOfFreedom], at_free_fit: bool
    ) -> Sandwich:
        """Return the sandwich K⁻¹VK⁻¹ and its parts for m tested slopes, as arrays (m, 1, 1).

        K is a fit's Hessian and V its score's variance, and the tested slope is its first. As in
        `ErrorOfFit.sandwich`, a robust variance that rests on few rows, by that slope's `degrees`,
        is `repaired`: corrected for leverage if `at_free_fit`, and raised to at least the pooled
        variance. An empty `degrees` skips that. Every variance then gets its small-sample factor.
        """
        problem = self._problem
        first = np.eye(1, self._information.gradient.shape[1])
        sandwich = make_sandwich(problem, self._information, first, dispersion)
        for i, reference in enumerate(degrees):
            if few_rows.needs_repair(problem, reference):
                variance = sandwich.covariance[i]
                variance[:] = self._error(i).repaired(variance, reference, at_free_fit)
        sizes = np.array(list(map(len, self._columns)))
        post_selection = procedure_of(problem).post_selection
        # Only clustered covariances read `columns` and `directions`, and those are never stacked.
        factor = variance_factor(
            problem, sizes, post_selection, columns=NO_COLUMNS, directions=NO_COLUMNS
        )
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
