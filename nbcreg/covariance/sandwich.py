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
from ..estimation.information import Information
from ..estimation.problem import Problem
from .few_residuals import understates_scale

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
    """Return the covariance estimator's usual small-sample factor, such as n / (n - k) for HC1.

    Here k counts the cutpoints and `n_columns` slopes. `n_columns` is an array for a stack of fits,
    and `columns` (slopes,) are a single fit's positions in the design.

    Absorbed effects that are nested in the clusters do not count toward k. If whole terms are
    selected, such effects can enter as columns instead, and should cost no more. So a column is
    exempt if it is constant within clusters and its term is *compound*: it has several columns, as
    a factor does, or needs lower-order terms, as an interaction does. A plain regressor always
    counts.
    """
    if problem.terms is not None:
        # `owner` gives each column's term.
        compound = problem.terms.is_compound[problem.terms.owner[columns]]
        n_columns = n_columns - problem.covariance.nested_columns(columns[compound])
    return problem.covariance.small_sample_factor(n_columns + problem.cutpoint_df)


def variance_factor(
    problem: Problem, n_columns: Any, post_selection: bool, columns: Array, directions: Array
) -> Any:
    """Return the factor on a sandwich variance that makes up for k = `n_columns` fitted slopes.

    It is built in three steps:

    1. Start from the estimator's usual factor, such as n / (n - k) for HC1.
    2. In a test after double selection (`post_selection`), or a model-based one with a bias
       correction, allow for overfitting by `fitting_factor`. That is n / (n - k - 1) for a
       model-based variance, and 1 for a robust one without clusters. For G clusters it is up to
       G / (G - k′), where k′ sums the columns' intra-cluster correlations.
    3. If few residuals estimate the error's scale, its square is too small by (n - k - 1) / n. So
       raise the factor to at least the inverse of that. HC3 and the clustered covariances have
       their own corrections, and skip this step.

    `columns` (k,) are the fit's columns, and `directions` (r, k) the tested combinations of them.
    Only clustered covariances read those two. For a stack of fits, `n_columns` and the result are
    arrays.
    """
    covariance = problem.covariance
    residual_factor = 1 / problem.residual_share(n_columns)  # n / (n - k - 1)
    if covariance.model_based and problem.likelihood.has_dispersion:
        residual_factor = 1.0  # Least squares already divides its σ̂² by n - k - 1.
    factor = small_sample_factor(problem, n_columns, columns)
    if post_selection or (problem.options.bias_correction and covariance.model_based):
        factor = factor * covariance.fitting_factor(residual_factor, columns, directions)
    if covariance.corrects_leverage or covariance.n_clusters is not None:
        return factor
    return np.where(
        understates_scale(problem, n_columns), np.maximum(factor, residual_factor), factor
    )


def make_sandwich(
    problem: Problem, information: Information, rows: Array, dispersion: Any
) -> Sandwich:
    """Return CK⁻¹C', CK⁻¹VK⁻¹C', CK⁻¹s and s'K⁻¹s, before any small-sample factor.

    C = `rows` (r, k) holds the restrictions. K is the Hessian of the mean loss, s is its gradient,
    and V is the variance of one row's score, for one fit or a stack. `dispersion` is the error
    variance in least squares, and otherwise 1.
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
        """Flag the parameters whose variance is huge, and tell collinearity from separation.

        A parameter's diagonal entry of the inverse Hessian K⁻¹ is divided by its column's variance
        inflation factor. If that factor is itself huge, the column is aliased. If the quotient is
        huge, the loss is flat for another reason. The estimate is then unbounded if a further
        Newton step would still move it, or if the quotient is extreme. If the solver found complete
        separation, every parameter is unbounded.
        """
        inverse_curvature = np.abs(information.inverse.diagonal())
        no_flags = np.zeros(len(inverse_curvature), bool)
        if fit.separated or not (inverse_curvature > UNBOUNDED).any():
            return cls(unbounded=no_flags | fit.separated, aliased=no_flags)
        # Only slopes with a huge or NaN entry can be flagged, so the others are not examined.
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
    """Return the variance inflation factors of the `wanted` positions among `columns`.

    They are diagonal entries of the inverse correlation matrix, and are huge if that is singular.
    """
    if len(columns) > MAX_GRAM_COLUMNS and len(wanted) and not design.keeps_correlations:
        # A factor and a few solves take a third of the time of an inverse. The design keeps no
        # matrix as large as this, so it may be overwritten.
        # With the Cholesky factor L, entry j is |L⁻¹eⱼ|². If L drops an aliased column, the guarded
        # inverse below is used after all.
        units = 1.0 * (np.arange(len(columns))[:, None] == wanted)
        solved = whitened_rows(design.correlations(columns), units, ALIASED)
        if len(solved) == len(columns):
            return np.einsum("ij,ij->j", solved, solved)
    return np.abs(guarded_inverse(design.correlations(columns)).diagonal())[wanted]
