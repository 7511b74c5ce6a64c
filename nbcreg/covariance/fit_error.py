"""The sampling error of a fit's parameters, and of smooth functions of them.

A function with gradient c has the variance c'K⁻¹VK⁻¹c / n, where K is the Hessian of the loss and
V is the variance of one row's score. The vector K⁻¹c is called its *direction*.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._support.typing import Array
from ..estimation.dependence import Covariance, DegreesOfFreedom
from ..estimation.fit import Fit
from ..estimation.information import Information
from ..estimation.problem import Problem
from .clusters import FEW_CLUSTERS
from .estimates import Estimates
from .few_residuals import understates_scale
from .few_rows import needs_repair, repaired_variance, row_degrees_of_freedom
from .robust import HC0
from .sampling_error import SamplingError
from .sandwich import Sandwich, Undetermined, make_sandwich, variance_factor

# The errors of averages are corrected for leverage if the residual degrees of freedom are below
# this share of the rows. Above it, the correction 1 / √share would add about 5% or less.
_CROWDED_SHARE = 0.9


class ErrorOfFit(SamplingError):
    """The sampling error of r functions of a fit's k parameters.

    Parameters
    ----------
    problem : Problem
    information : Information
        The derivatives of the loss at the fit.
    columns : ndarray of int
        The fit's columns.
    gradients : ndarray of shape (r, k)
        The derivatives of the functions in the parameters.
    dispersion : float
        The error variance in a linear model, and otherwise 1.
    post_selection : bool
        Whether the variance allows for the selection of the controls, as that of a test does.
    """

    problem: Problem

    def __init__(
        self,
        problem: Problem,
        information: Information,
        columns: Array,
        gradients: Array,
        dispersion: float,
        post_selection: bool = False,
    ) -> None:
        """Set up the delta-method covariance CK⁻¹VK⁻¹C' / n of r functions of a fit's k parameters.

        C holds the functions' `gradients` (r, k). `information` has the Hessian K of the mean loss,
        for the fit on the design's `columns`, and the rows' scores, whose variance is V. The
        `directions` CK⁻¹ (r, k) turn a row's score into minus its influence on the functions.

        A model-based V is multiplied by `dispersion`, which is the error variance in least squares
        and otherwise 1. With `post_selection`, the small-sample factor on the covariance also
        allows for overfitting by selected controls.
        """
        super().__init__(problem, len(columns))
        self.information = information
        self.directions = gradients @ information.inverse
        self._columns = columns
        self._gradients = gradients
        self._dispersion = dispersion
        self._post_selection = post_selection

    def _variance(self) -> Array:
        return self.problem.covariance.variance(self.information, self.directions, self._dispersion)

    def _degrees(self) -> list[DegreesOfFreedom]:
        """Return the degrees of freedom of each of the r functions, tested on its own."""
        return self._degrees_of(self.directions[:, None])

    def _degrees_of(self, hypotheses: Array) -> list[DegreesOfFreedom]:
        """Return the degrees of freedom of m hypotheses, from the clusters or rows behind each.

        `hypotheses` (m, r, k) holds CK⁻¹, for each one's r gradients C and the Hessian K.
        """
        if self._is_clustered:
            return self.problem.covariance.degrees_of_freedom(self.information, hypotheses)
        return row_degrees_of_freedom(self.problem, self.information, hypotheses, self.n_columns)

    @cached_property
    def joint_degrees(self) -> DegreesOfFreedom:
        """The degrees of freedom of a test of all r functions at once."""
        return self._under_use_t(self._degrees_of(self.directions[None])[0])

    def _repaired(self, i: int, variance: float) -> float:
        """Return the `variance` of function i alone, enlarged if it rests on few rows."""
        own = slice(i, i + 1)
        return self.repaired(np.array([[variance]]), self.degrees[i], which=own).item()

    def repaired(
        self,
        variance: Array,
        degrees: DegreesOfFreedom,
        at_free_fit: bool = True,
        which: slice = slice(None),
    ) -> Array:
        """Return a robust variance, enlarged if it rests on so few rows that it may be too small.

        This object holds functions of a fit's parameters, with the gradients C, and `which` picks r
        of them. `variance` (r, r) is n times their covariance, and `degrees.rows` is the effective
        number of rows that determine them. It is returned unchanged if those are many, or if it is
        model-based.

        Otherwise it is raised to at least the pooled variance σ²CK⁻¹C', which homoskedastic errors
        would give, times the design effect of any sampling weights. K is the Hessian, `directions`
        is CK⁻¹, and σ² is the residual variance of `working`, the fit's least-squares
        approximation. An unconstrained fit (`at_free_fit`) shrinks those rows' residuals, so there
        the variance is first corrected for leverage.
        """
        if not needs_repair(self.problem, degrees):
            return variance
        directions = self.directions[which]
        bread = directions @ self._gradients[which].T
        working = self.information.working
        return repaired_variance(self.problem, working, directions, variance, bread, at_free_fit)

    def _factor(self) -> float:
        """Return the small-sample factor on the variance, for the slopes that were fitted."""
        # Any later parameters belong to the error scale, and have no column in the design.
        of_slopes = self.directions[:, : self.n_columns].copy()
        return variance_factor(
            self.problem,
            self.n_columns,
            self._post_selection,
            self._columns,
            of_slopes,
            self.information.working,
        )

    def sandwich(self, of_free_fit: DegreesOfFreedom | None = None) -> Sandwich:
        """Return the matrices for the Wald, score and likelihood-ratio tests of r restrictions.

        Let C (r, k) hold the restrictions' gradients, K and s be the mean loss's Hessian and
        gradient, and V be the variance of a row's score. The result has four parts:

            bread = CK⁻¹C' (r, r),   covariance = CK⁻¹VK⁻¹C' (r, r),
            step = CK⁻¹s (r,),       score = s'K⁻¹s.

        If few effective rows determine the restrictions, a robust covariance is raised to the one
        that homoskedastic errors would give. Every covariance is then multiplied by the
        small-sample factor.

        `of_free_fit` is None if this is the unconstrained fit. At the fit under the null hypothesis
        it is the unconstrained fit's degrees of freedom, whose count of effective rows is reused.
        """
        problem = self.problem
        at_free_fit = of_free_fit is None
        has_few_residuals = understates_scale(problem, self.n_columns)
        if has_few_residuals and problem.covariance.corrects_leverage and not at_free_fit:
            # The tested columns shrank no residual here. In a small sample, enlarging the
            # residuals for their leverage all the same would leave the score test no power.
            # So HC0 takes the place of HC3. Being robust, it ignores the dispersion.
            plain = replace(problem, covariance=HC0(problem.rows, problem.options))
            error = ErrorOfFit(
                plain, self.information, self._columns, self._gradients, dispersion=1.0
            )
            return error.sandwich(of_free_fit)
        sandwich = make_sandwich(problem, self.information, self._gradients, self._dispersion)
        degrees = self.joint_degrees if of_free_fit is None else of_free_fit
        variance = self.repaired(sandwich.covariance, degrees, at_free_fit)
        return replace(sandwich, covariance=variance * self._factor())


class _ErrorOfAverages(ErrorOfFit):
    """The error of estimates that depend on the parameters, and also on each row directly.

    No model says how the direct influence varies with the scores, so the variance is always
    estimated from the rows. It is then robust even if the fit's covariance is model-based, and an
    estimate that rests on few rows is treated as it would be under HC0.
    """

    def __init__(self, of_fit: ErrorOfFit, direct: Array, between_rows: Covariance) -> None:
        """Set up the covariance of r averages over the rows, such as average marginal effects.

        An average varies both with the rows that are sampled and with the fitted parameters. So row
        i's total influence on the averages, which is kept as column i of `_scores` (r, n), is

            directᵢ - CK⁻¹sᵢ.

        `direct` (r, n) is the influence with the parameters held fixed, and is overwritten.
        `of_fit` has the averages' gradients C in the parameters, the Hessian K, and the gradient sᵢ
        of each row's loss.

        `between_rows` estimates the variance of the summed influences. It is the fit's covariance
        estimator, or one that clusters a panel's rows by unit although the fit does not. That
        clustering understates the variance of an average that rests on few units, so `_floors` (r,)
        bounds each variance from below.
        """
        problem = of_fit.problem
        # No model says how the two parts covary, so the variance is always estimated from the rows.
        # It then needs the small-sample corrections of a robust covariance, HC0. A robust
        # covariance ignores the dispersion.
        if problem.covariance.model_based:
            problem = replace(problem, covariance=HC0(problem.rows, problem.options))
        super().__init__(
            problem, of_fit.information, of_fit._columns, of_fit._gradients, dispersion=1.0
        )
        self._of_fit = of_fit
        self._between_rows = between_rows
        self._floors = self._floors_for_few_units(direct)
        direct -= between_rows.scores(self.information, self.directions)
        self._scores = direct

    def _variance(self) -> Array:
        return self._between_rows.variance_of(self._scores) if len(self._scores) else np.eye(0)

    def _degrees(self) -> list[DegreesOfFreedom]:
        """Return the t degrees of freedom of each of r averages, such as average marginal effects.

        An average's variance is always robust, that is, estimated from the rows' influences. If the
        fit's covariance is robust too, the average gets the degrees of freedom of a function of the
        parameters with the same gradient, which the base class computes.

        If the fit's covariance is model-based, that function has two answers: the `usual` one under
        the model (`_of_fit`), and the `robust` one under HC0. The usual one is kept, to agree with
        the fit's own tests, unless so few effective rows determine the average that its robust
        variance is unreliable (`needs_repair`).
        """
        # `self.problem` is the fit's own, or else a copy with HC0 for its model-based covariance.
        if self.problem is self._of_fit.problem:
            return super()._degrees()
        return [
            robust if needs_repair(self.problem, robust) else usual
            for robust, usual in zip(super()._degrees(), self._of_fit.degrees, strict=True)
        ]

    def _repaired(self, i: int, variance: float) -> float:
        """Return estimate i's `variance`, raised to its floors for few units and for few rows."""
        return super()._repaired(i, max(variance, self._floors[i]))

    def _factor(self) -> float:
        """Return the small-sample factor on the variance of averages, such as marginal effects.

        Fitting k slopes shrinks the rows' scores, from which this variance is estimated. The factor
        that makes up for it is that of the averages' covariance estimator `_between_rows`, such as
        n / (n - k) for HC1. The further allowance for selected controls is for tests of slopes, and
        is left out.

        A model-based estimator does not use the rows' scores, so its factor need not allow for
        their shrinkage. If the slopes use up over a tenth of the rows, and no fixed effects are
        absorbed, its factor is therefore raised to at least n / (n - k - 1).
        """
        problem = replace(self._of_fit.problem, covariance=self._between_rows)
        factor = variance_factor(
            problem,
            self.n_columns,
            post_selection=False,
            columns=self._columns,
            directions=self.directions,
            step=self.information.working,
        )
        residual_share = problem.residual_share(self.n_columns)  # (n - k - 1) / n
        has_many_slopes = residual_share < _CROWDED_SHARE and not problem.design.n_absorbed
        return (
            max(factor, 1 / residual_share)
            if problem.covariance.model_based and has_many_slopes
            else factor
        )

    def _floors_for_few_units(self, direct: Array) -> Array:
        """Return lower bounds (r,) on n times the variances of r averages over a panel's rows.

        The averages, such as marginal effects, may be clustered by unit (V_units) although the
        fit's own variance estimator (V_rows) is not. A variable that changes in only a few units
        has scores that sum to almost 0 within each, so V_units misses the error of its slope. An
        average that rests on under `FEW_CLUSTERS` effective units therefore gets the bound

            V_rows(total) + max(V_units(direct) - V_rows(direct), 0).

        This is the unclustered variance, plus what clustering adds to the part that does not
        involve the slopes. `direct` (r, n) is the rows' influence with the parameters held fixed.
        `total` adds -CK⁻¹sᵢ for a row with the score sᵢ, where `directions` (r, k) is CK⁻¹, the
        averages' gradients times the inverse Hessian. All other bounds are 0.
        """
        floors = np.zeros(len(direct))
        by_rows, by_units = self._of_fit.problem.covariance, self._between_rows
        if by_units is by_rows:
            return floors
        # Each estimate is a hypothesis of its own, and `clusters` is its effective number of units.
        by_estimate = by_units.degrees_of_freedom(self.information, self.directions[:, None])
        for i, degrees in enumerate(by_estimate):
            if degrees.clusters < FEW_CLUSTERS:
                own = direct[i : i + 1]
                # A row moves the parameters against its score, so that part is subtracted.
                total = own - by_rows.scores(self.information, self.directions[i : i + 1])
                between_units = by_units.variance_of(own) - by_rows.variance_of(own)
                floors[i] = by_rows.variance_of(total).item() + max(between_units.item(), 0)
        return floors


class Linearized:
    """The delta method at a fit, for its parameters and for smooth functions of them."""

    def __init__(self, problem: Problem, fit: Fit) -> None:
        self.problem = problem
        self.fit = fit

    @cached_property
    def information(self) -> Information:
        """The derivatives of the loss at the fit."""
        return self.problem.information(self.fit)

    @cached_property
    def undetermined(self) -> Undetermined:
        """The parameters that have no standard error, because they are unbounded or aliased."""
        return Undetermined.at(self.problem, self.fit, self.information)

    @cached_property
    def parameters(self) -> Estimates:
        """The estimates of the parameters themselves, for the standardized columns."""
        estimates = self.of_parameters(self.fit.parameters, np.eye(len(self.fit.parameters)))
        return estimates.without_standard_errors(self.undetermined.flags)

    def error(self, gradients: Array) -> ErrorOfFit:
        """Return the sampling error of the functions that have these `gradients` (m, k)."""
        fit = self.fit
        dispersion = self.problem.dispersion(len(fit.columns), fit.loss)
        return ErrorOfFit(self.problem, self.information, fit.columns, gradients, dispersion)

    def of_parameters(self, values: Array, gradients: Array) -> Estimates:
        """Return functions of the parameters alone, with their covariance by the delta method.

        They have the `values` (m,), and the `gradients` (m, k) in the parameters.
        """
        return self.error(gradients).estimates(values)

    def of_rows(
        self, values: Array, gradients: Array, rows: Array, covariance: Covariance
    ) -> Estimates:
        """Return estimates that depend on the parameters, and also on each row directly.

        Parameters
        ----------
        values : ndarray of shape (m,)
        gradients : ndarray of shape (m, k)
            The derivatives of the values in the parameters.
        rows : ndarray of shape (m, n)
            Each row's direct influence. The array is overwritten.
        covariance : Covariance
            The fit's own, or one that clusters a panel's rows by unit although the fit does not.
        """
        return _ErrorOfAverages(self.error(gradients), rows, covariance).estimates(values)
