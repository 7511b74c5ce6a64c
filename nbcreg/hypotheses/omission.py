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
    """Return whether many tests that one slope is 0 can be made in a batch, by `short_tests`.

    Each test needs a fit with and a fit without its column. The short route makes all of these in
    one compiled call, which is faster than testing the columns one at a time. It requires:

    - a likelihood ratio, score or Wald statistic, on data in memory;
    - unpenalized fits (`refits`), by any solver but the published one ("paper");
    - no parameters but slopes and cutpoints (`is_plain`), and no absorbed effects;
    - a covariance that can be computed for many fits at once (`stacks`), which excludes clusters
      and HAC, and no request for t distributions (`use_t`);
    - a fit `start`, from which all fits begin, that converged to moderate slopes.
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
    """Test in one batch, for each column j in `controls`, that its slope is 0 given `controls[j]`.

    The result maps j to its test: any warning's label, the number of controls, the standardized
    slope, its variance, the statistic, the p-value and the degrees of freedom of the slope's t
    interval.

    Each of the m models is fitted with its column (`free`) and without it (`null`), in one compiled
    call that begins at the estimates of `start`. The statistic T is a likelihood ratio, score or
    Wald statistic, and is λ χ²(1) under the null hypothesis, so √(T / λ) is referred to t. The
    weight λ is 1 for a robust statistic (`inverts_covariance`), and otherwise the ratio of the
    sandwich variance to the inverse Hessian's.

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
    # This is each model's error variance in least squares, and otherwise 1.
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

    # Every statistic is a formula in these. The `null` sandwich is computed only if it is used.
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
    # Any bias correction multiplies a slope by a factor, and so its variance by the square.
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
    """Return λ (m,) of m tests' null distributions λ χ²(1), estimated with the tested slope at 0.

    If a slope rests on few rows, the unconstrained fit understates λ, so its test also needs this
    one. λ is the slope's entry of the sandwich K⁻¹VK⁻¹ over its entry of K⁻¹, for the Hessian K and
    the score's variance V at the constrained fit. An undefined ratio gives 0.

    Each of the `models` lists its columns, with the tested one last. `known` holds the constrained
    fits and the models' positions among them, if they were kept. Otherwise they are made again,
    beginning at the estimates of `start`.
    """
    if not models:
        return np.empty(0)
    if known is None:
        known = _fit_all(problem, start, models, at_null=True).null, np.arange(len(models))
    fits, positions = known
    stack = _Stack(problem, fits, positions, models)
    # Only model-based tests of the composite likelihood get here. Its link fixes the error variance
    # (`dispersion`) at 1, and `degrees` would serve only to correct a robust variance.
    sandwich = stack.sandwich(dispersion=1.0, degrees=[], at_free_fit=False)
    return np.nan_to_num(sandwich.covariance[:, 0, 0] / sandwich.bread[:, 0, 0])


def _fit_all(problem: Problem, start: Fit, models: list[list[int]], at_null: bool) -> OmissionFits:
    """Make the two unpenalized fits behind each of m tests that a slope is 0, in one compiled call.

    Each of the `models` lists its columns, with the tested one last. Every fit begins at the
    estimates of `start`. The result has the fits with the tested column as `free`, and those
    without as `null`. Both hold arrays with a row for each model: the mean loss, the cutpoints, the
    slopes, and the gradient, Hessian and score variance from which the statistics are computed.
    Unless `at_null`, the `null` fits keep only their loss and cutpoints.
    """
    # The starting slopes (p,) cover all of the design's columns, so any model can take its own.
    slopes = np.zeros(len(problem.design.scale))
    slopes[start.columns] = start.slopes
    solver = Solver(problem, np.arange(len(slopes)))
    # A model-based covariance needs the expected Hessian, and a robust one the observed Hessian.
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
        """Gather m fits, each for a test of one slope, so as to compute their variances together.

        `fits` holds the compiled solver's arrays for a batch of fits, and `positions` (m,) picks
        the rows that belong to the `models`. A model lists its columns with the tested one last.
        The solver reverses that order, so that the tested slope is first, and pads every fit to the
        largest model's k slopes.

        `_information` holds the derivatives in the slopes, with the cutpoints profiled out: the
        mean loss's gradient (m, k) and Hessian, `curvature` (m, k, k), the `variance` (m, k, k) of
        one row's gradient under the model, and a function that gives the rows' own gradients for a
        robust variance. That function evaluates `_loss`, one compiled loss that is moved from fit
        to fit.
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
        """Return the object with which a single test would analyse the variance of fit i's slope.

        Stacked arrays cannot treat a tested slope that rests on few rows, such as a rare dummy's.
        This `ErrorOfFit` can: it gives the degrees of freedom of the slope's sandwich variance
        (`joint_degrees`), and corrects that variance for few rows (`repaired`).

        It is built from the fit's gradient (k,), its Hessian `curvature` (k, k) and the score's
        variance under the model (k, k), each cut back from the padded stack to the fit's own k
        slopes. It reads the loss object that all fits share, and so is valid only until that moves
        to another fit.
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
        first_slope = np.eye(1, k)  # The tested slope is the first.
        # Neither of the two uses reads the error variance, so `dispersion` is a placeholder.
        return ErrorOfFit(
            self._problem, information, columns, gradients=first_slope, dispersion=1.0
        )

    def _row_scores(self, directions: Array) -> Array:
        """Return the rows' scores (m, r, n) along given directions, for m fits' robust variances.

        Row i's score sᵢ is its weighted contribution to the gradient of the mean loss in a fit's
        slopes, with the cutpoints profiled out. `directions` (m, r, k) holds r vectors d for each
        fit, padded to the largest model's k slopes, and the result holds d'sᵢ. If d is a row of the
        inverse Hessian, that is the row's influence on a slope, up to sign, and the sandwich
        variance sums its squares.
        """
        scores = []
        for i, columns in enumerate(self._columns):
            loss = self._loss_at(i)  # The compiled loss, at this fit's estimates.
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
        """Return a mask (m,) of the tests of one slope that need a variance under the null too.

        A test takes the score's variance at its unconstrained fit. If the tested slope rests on few
        rows, as a rare dummy's does, that fit moves them to the outer thresholds, where scores vary
        less. The variance is then too small, and the test would reject too often. This concerns
        only a model-based variance of the composite likelihood with several thresholds
        (`may_need_null_variance`).

        A test is flagged if its effective number of rows, (Σ sᵢ)² / Σ sᵢ², is below
        `FEW_FOR_THE_MODEL`. Here sᵢ is row i's share of the slope's variance, from
        `_variance_shares` (m, n), and a row counts as often as its frequency weight in `counts`.
        """
        problem = self._problem
        if not few_rows.may_need_null_variance(problem):
            return np.zeros(len(self._columns), bool)
        rows = few_rows.effective_rows(self._variance_shares, problem.design.counts)
        return rows < few_rows.FEW_FOR_THE_MODEL

    def degrees_of_freedom(self) -> list[DegreesOfFreedom]:
        """Return the degrees of freedom of the t distribution for each of the m fits' tested slope.

        Each entry is a record of those, `df`, and of the effective number of `rows` behind the
        slope's variance if they were counted. Most slopes rest on all n rows. `pooled_degrees`
        gives them n − k − 1 for a model of k slopes, or inf in a large sample.

        A slope such as a rare dummy's rests on few rows, and its variance is less certain.
        `may_be_few` screens for that, by each row's share of each variance, `_variance_shares`
        (m, n). For the slopes that it flags, `joint_degrees` counts the effective rows and derives
        `df` as a single test would.
        """
        problem = self._problem
        sizes = list(map(len, self._columns))
        by_size = {size: pooled_degrees(problem, size) for size in set(sizes)}
        degrees = [by_size[size] for size in sizes]
        # The number of rows matters only to a robust variance, or if most responses are tied.
        if few_rows.needs_count(problem):
            for i in np.flatnonzero(few_rows.may_be_few(problem, self._variance_shares)).tolist():
                degrees[i] = self._error(i).joint_degrees
        return degrees

    def sandwich(
        self, dispersion: Any, degrees: list[DegreesOfFreedom], at_free_fit: bool
    ) -> Sandwich:
        """Return the sandwich variance of m fits' tested slopes, with the parts that tests need.

        Let K be a fit's Hessian, s its gradient and V the variance of one row's score. The tested
        slope is the first. The result has its entries of K⁻¹ as `bread` (m, 1, 1), of K⁻¹VK⁻¹ as
        `covariance` (m, 1, 1), which is n times its variance, and of K⁻¹s as `step` (m, 1), and has
        s'K⁻¹s as `score` (m,). `dispersion` is the error variance (m,) in least squares, and
        otherwise 1.

        `degrees` has each slope's effective number of rows, or is empty to skip the following
        repair. A robust variance from few rows can be small by chance, so it is raised to at least
        the variance under equal error variances. Before that it is corrected for leverage, if these
        are the unconstrained fits (`at_free_fit`). Every variance then gets its small-sample
        factor, such as n / (n − k) for HC1.
        """
        problem = self._problem
        first = np.eye(1, self._information.gradient.shape[1])
        sandwich = make_sandwich(problem, self._information, first, dispersion)
        for i, reference in enumerate(degrees):
            if few_rows.needs_repair(problem, reference):
                variance = sandwich.covariance[i]
                variance[:] = self._error(i).repaired(variance, reference, at_free_fit)
        sizes = np.array(list(map(len, self._columns)))
        # The factor also allows for overfitting if the controls were selected on these rows.
        post_selection = procedure_of(problem).post_selection
        # Only clustered covariances read `columns` and `directions`, and those are never stacked.
        factor = variance_factor(
            problem, sizes, post_selection, columns=NO_COLUMNS, directions=NO_COLUMNS
        )
        sandwich.covariance[:] *= np.asarray(factor)[..., None, None]
        return sandwich

    def bias_factors(self) -> Array:
        """Return the factors (m,) by which to multiply the m fits' slopes to remove their bias.

        Maximum likelihood with many parameters for the rows inflates all slopes by a relative
        amount r (the incidental parameters bias). `bias_factor` estimates r for one fit, and
        returns √(1 − 2r), which is about 1 − r. All factors are 1 unless the user asked for
        `bias_correction`.
        """
        factors = np.ones(len(self._columns))
        for i, columns in enumerate(self._columns if self._problem.options.bias_correction else []):
            # Cut off the stack's padding. Only fits that converged are in a stack.
            slopes = self._slopes[i, : len(columns)]
            fit = Fit(columns, slopes, self._cutpoints[i], self._losses[i], Status.CONVERGED)
            factors[i] = bias_factor(self._problem, fit)
        return factors
