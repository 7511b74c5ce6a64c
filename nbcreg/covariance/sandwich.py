"""The sandwich covariance K⁻¹VK⁻¹, its small-sample factors, and the slopes that have none.

K is the Hessian of the mean loss, and V is the variance of one row's score.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.typing import Array
from ..estimation.design import ALIASED, MAX_GRAM_COLUMNS, NO_COLUMNS, Design
from ..estimation.factorization import whitened_rows
from ..estimation.fit import Fit, guarded_inverse
from ..estimation.information import Information, WorkingModel
from ..estimation.problem import Problem
from .few_residuals import understates_scale
from .tied_panels import factor_for_ties

# A slope whose entry of K^-1 is this many times what collinearity explains may rest on rows that
# the fit predicts perfectly. Ordinary fits stay below 1e3, and separated ones stop above 1e6.
UNBOUNDED = 1e5
# Beyond this many times, it is unbounded wherever the solver stopped.
_SURELY_UNBOUNDED = 1e14
# A slope is still diverging if another Newton step would change it by this share.
_DRIFT = 1e-4
# A column with a larger variance inflation factor is aliased. One that only just counts as
# independent has about 1 / ALIASED = 1e12, and `guarded_inverse` gives an exact dependence up to
# 1e15. This lies midway on a logarithmic scale.
_ALIASED_INFLATION = 30 / ALIASED


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The matrices from which tests of r restrictions Cβ = t are computed, at one fit.

    Below, s is the fit's gradient. The arrays may have one more leading axis, for a stack of fits.

    Attributes
    ----------
    bread : ndarray of shape (r, r)
        C K⁻¹ C'.
    covariance : ndarray of shape (r, r)
        C K⁻¹ V K⁻¹ C', which is n times the covariance of the estimate of Cβ.
    step : ndarray of shape (r,)
        C K⁻¹ s, by which a Newton step would lower Cβ.
    score : ndarray of shape ()
        s' K⁻¹ s, which is the score statistic divided by n.
    """

    bread: Array
    covariance: Array
    step: Array
    score: Array


def small_sample_factor(problem: Problem, n_columns: Any, columns: Array = NO_COLUMNS) -> Any:
    """Return the usual degrees-of-freedom factor by which a sandwich covariance is multiplied.

    It is n / (n - k) for HC1, and G / (G - 1) · (n - 1) / (n - k) for G clusters.
    `problem.covariance` applies its own formula. Here k counts `n_columns` slopes, the intercepts
    (`cutpoint_df`), and the absorbed fixed effects that are not nested in the clusters. For a stack
    of fits, `n_columns` and the result are arrays.

    Nested fixed effects should be left out of k also when they enter as dummy columns. That can
    happen if selection keeps or drops the formula's terms whole (`problem.terms` is set). So among
    a single fit's `columns`, its positions in the design, one is not counted if it is constant
    within clusters and its term is *compound*: a factor with several columns, say, or an
    interaction. A plain regressor always counts.
    """
    if problem.terms is not None:
        # `owner` gives each column's term.
        compound = problem.terms.is_compound[problem.terms.owner[columns]]
        n_columns = n_columns - problem.covariance.nested_columns(columns[compound])
    return problem.covariance.small_sample_factor(n_columns + problem.cutpoint_df)


def variance_factor(
    problem: Problem,
    n_columns: Any,
    post_selection: bool,
    columns: Array,
    directions: Array,
    step: WorkingModel | None = None,
) -> Any:
    """Return the factor that enlarges a test's variance for having fitted k = `n_columns` slopes.

    A fit's residuals are smaller than the errors, so the plain variance is too small. The factor is
    built in three steps:

    1. Start from the covariance estimator's usual factor, such as n / (n - k) for HC1.
    2. Multiply by `fitting_factor` if the test selected its controls (`post_selection`), or is
       model-based with a bias correction. That factor is n / (n - k - 1) for a model-based
       variance, and 1 for CR2 or a robust one without clusters. For G clusters it is
       1 + (1 - 1/d) k′ / (G - k′), where k′ sums the columns' intra-cluster correlations and d is
       the design effect of the tested combinations. In a panel with a tied response, a model-based
       variance needs more, which `factor_for_ties` finds from the Newton `step` at the fit.
    3. If the error's scale is estimated from few residuals (`understates_scale`), its square is too
       small by (n - k - 1) / n. So raise the factor to at least the inverse of that. HC3 and the
       clustered covariances have their own corrections, and skip this step.

    `columns` (k,) are the fit's positions in the design, and `directions` (r, k) the tested
    combinations of them. Only clustered covariances read those two. For a stack of fits,
    `n_columns` and the result are arrays.
    """
    covariance = problem.covariance
    residual_factor = 1 / problem.residual_share(n_columns)  # n / (n - k - 1)
    if covariance.model_based and problem.likelihood.has_dispersion:
        residual_factor = 1.0  # Least squares already divides its σ̂² by n - k - 1.
    factor = small_sample_factor(problem, n_columns, columns)
    if post_selection or (problem.options.bias_correction and covariance.model_based):
        residual_factor = factor_for_ties(problem, step, n_columns) or residual_factor
        factor = factor * covariance.fitting_factor(residual_factor, columns, directions)
    if covariance.corrects_leverage or covariance.n_clusters is not None:
        return factor
    return np.where(
        understates_scale(problem, n_columns), np.maximum(factor, residual_factor), factor
    )


def make_sandwich(
    problem: Problem, information: Information, rows: Array, dispersion: Any
) -> Sandwich:
    """Return the four quantities from which tests of r restrictions Cβ = t are computed at a fit.

    C is `rows` (r, k). `information` holds the gradient s (k,) of the mean loss and the inverse of
    its Hessian K (k, k). V is the variance of one row's score, as `problem.covariance` estimates
    it: from the model, robustly or by cluster. No small-sample factor is applied.

    - `bread` (r, r) is CK⁻¹C'. Against `covariance` it calibrates the likelihood ratio.
    - `covariance` (r, r) is CK⁻¹VK⁻¹C', which is n times the covariance of Cβ̂.
    - `step` (r,) is CK⁻¹s, by which a Newton step from the fit would lower Cβ.
    - `score` is s'K⁻¹s, the score statistic divided by n.

    For a stack of fits, each has one more leading axis. `dispersion` scales a model-based V. It is
    the error variance in least squares, and otherwise 1.
    """
    directions = rows @ information.inverse
    gradient = information.gradient[..., None]
    return Sandwich(
        bread=directions @ rows.T,
        covariance=problem.covariance.variance(information, directions, dispersion),
        step=(directions @ gradient)[..., 0],
        score=(gradient * (information.inverse @ gradient)).sum(axis=(-1, -2)),
    )


@dataclass(frozen=True, eq=False)
class Undetermined:
    """Flags for the parameters of a fit that the data do not determine.

    Attributes
    ----------
    unbounded : ndarray of bool, shape (k,)
        The estimate diverges, because its column predicts some rows perfectly.
    aliased : ndarray of bool, shape (k,)
        The column is a linear combination of others.
    """

    unbounded: Array
    aliased: Array

    @property
    def flags(self) -> Array:
        return self.unbounded | self.aliased

    @classmethod
    def at(cls, problem: Problem, fit: Fit, information: Information) -> "Undetermined":
        """Flag the parameters that the data do not determine, through collinearity or separation.

        Such parameters have no valid standard error. The result has two (k,) masks over
        `fit.parameters`, which are the slopes of `fit.columns` and then any coefficients of the
        error's scale. `aliased` marks a column that is a linear combination of others. `unbounded`
        marks an estimate that diverges, because its column predicts some rows perfectly.

        Both show as a huge diagonal entry of K⁻¹ = `information.inverse`, the inverse Hessian of
        the mean loss. The columns are standardized, so fixed thresholds serve. If a column's
        variance inflation factor is huge, it is aliased. If the entry is still huge when divided by
        that factor, the loss is flat for another reason. The estimate is then unbounded if a
        further Newton step would still move it, or if the quotient is extreme. If the solver found
        complete separation, every parameter is unbounded.
        """
        inverse_curvature = np.abs(information.inverse.diagonal())
        no_flags = np.zeros(len(inverse_curvature), bool)
        if fit.separated or not (inverse_curvature > UNBOUNDED).any():
            return cls(unbounded=no_flags | fit.separated, aliased=no_flags)
        # Inflation factors are costly, so only slopes with a huge or NaN entry get one.
        suspects = np.flatnonzero(~(inverse_curvature[: len(fit.columns)] <= UNBOUNDED))
        collinearity = np.ones(len(inverse_curvature))
        collinearity[suspects] = _variance_inflation(problem.design, fit.columns, suspects)
        aliased = collinearity > _ALIASED_INFLATION
        flatness = inverse_curvature / collinearity
        # An outlier or a very good fit flattens K too, but then Newton's method has converged.
        newton_step = np.abs(information.inverse @ information.gradient)
        diverging = newton_step > _DRIFT * np.abs(fit.parameters)
        unbounded = ((flatness > UNBOUNDED) & diverging) | (flatness > _SURELY_UNBOUNDED)
        return cls(unbounded=unbounded & ~aliased, aliased=aliased)


def _variance_inflation(design: Design, columns: Array, wanted: Array) -> Array:
    """Return the variance inflation factors 1 / (1 - R²) of some of a fit's columns, as (m,).

    They tell whether collinearity explains a slope's huge variance. `columns` (k,) are the fit's
    positions in the `design`, and `wanted` (m,) are positions among those k. The factors are
    diagonal entries of the inverse of the columns' (k, k) correlation matrix. For a collinear
    column, `guarded_inverse` gives a huge entry, which may have either sign.
    """
    if len(columns) > MAX_GRAM_COLUMNS and len(wanted) and not design.keeps_correlations:
        # For many columns, a Cholesky factor L and a few solves take a third of the time of an
        # inverse: entry j is |L⁻¹eⱼ|², for the unit vector eⱼ. Factoring overwrites the matrix,
        # which is safe because this design does not cache it (`keeps_correlations`).
        units = 1.0 * (np.arange(len(columns))[:, None] == wanted)
        # This is L⁻¹ `units`, less a row for each column whose 1 - R² is below `ALIASED`. If any
        # row is missing, the inverse is needed after all.
        solved = whitened_rows(design.correlations(columns), units, ALIASED)
        if len(solved) == len(columns):
            return np.einsum("ij,ij->j", solved, solved)
    return np.abs(guarded_inverse(design.correlations(columns)).diagonal())[wanted]
