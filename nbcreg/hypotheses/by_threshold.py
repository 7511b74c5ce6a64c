"""Slopes that vary by threshold: separate estimates, and a score test that they are equal.

The model says that the binary regressions of y >= c share their slopes at every threshold c. Below,
n counts the rows, k the columns in the model, and K the thresholds.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np

from .._support.tolerances import ROUNDING
from .._support.typing import Array
from ..covariance.fit_error import Linearized
from ..covariance.sandwich import small_sample_factor
from ..estimation.design import Design
from ..estimation.fit import Fit, guarded_inverse
from ..estimation.full import Full
from ..estimation.information import Information
from ..estimation.likelihoods import Composite
from ..estimation.problem import Problem, refit
from ..estimation.store import ColumnStore
from ..estimation.threshold_weights import CHUNK_ROWS, ThresholdTerms, threshold_terms
from .evidence import quadratic_form


def separate_fits(problem: Problem, composite: Composite, columns: Array) -> tuple[Array, Array]:
    """Fit a binary regression at each threshold, and return the slopes and their standard errors.

    Both have shape (K, k), are for standardized columns, and are NaN where a slope is unbounded.
    """
    slopes, standard_errors = np.empty((2, composite.n_intercepts, len(columns)))
    for k in range(len(slopes)):
        single_threshold = Composite(
            (composite.level > k) * 1.0, composite.thresholds[[k]], np.ones(1), link=composite.link
        )
        binary = replace(
            problem,
            likelihood=single_threshold,
            options=replace(problem.options, bias_correction=False),
        )
        fit = refit(binary, columns)
        standard_errors[k] = (
            Linearized(binary, fit).parameters.standard_errors if fit.converged else np.nan
        )
        slopes[k] = np.where(np.isnan(standard_errors[k]), np.nan, fit.slopes)
    return slopes, standard_errors


def _covariance_times(terms: ThresholdTerms, vector: Array) -> Array:
    """Multiply each row's covariance (K, K) of its thresholds' scores by `vector`, giving (n, K).

    Entry (j, l) of that covariance is belowⱼ · aboveₗ for j <= l, so running sums give the product
    without forming the matrix.
    """
    later = np.cumsum((terms.above * vector)[:, ::-1], axis=1)[:, ::-1] - terms.above * vector
    return terms.above * np.cumsum(terms.below * vector, axis=1) + terms.below * later


def _parameter_matrix(x: Array, basis: Array, products: list[Array], corner: Array) -> Array:
    """Return Σᵢ Zᵢ'AᵢZᵢ, which carries the rows' matrices Aᵢ (K, K) over to the parameters.

    Zᵢ = [f₀xᵢ', f₁xᵢ', ..., -I] is the derivative of row i's K linear predictors in the parameters,
    where the f are the columns of `basis`. For each f, `products` holds an array (n, K) of the Aᵢf.
    `corner` is Σᵢ Aᵢ, the block of the cutpoints.
    """
    slopes = np.block([[(x.T * (a @ f)) @ x for f in basis.T] for a in products])
    between = np.vstack([-x.T @ a for a in products])
    return np.block([[slopes, between], [between.T, corner]])


def constancy_scores(
    problem: Problem, fit: Fit, columns: Array, degree: int
) -> tuple[Array, Array]:
    """Return the efficient score against slopes of `columns` that vary, and its covariance.

    The score is multiplied by √n, and allows for the estimation of `fit`. It has `degree` entries
    for each column, ordered by degree and then by column.
    """
    return _constancy_scores(problem.likelihood, problem, fit, columns, degree)


@singledispatch
def _constancy_scores(
    likelihood: Any, problem: Problem, fit: Fit, columns: Array, degree: int
) -> tuple[Array, Array]:
    """Return `constancy_scores` for a composite likelihood.

    Under the alternative the slopes at threshold j are β + Σ_d γ_d uⱼ^d, for d = 1, ..., `degree`.
    Here uⱼ is the cutpoint of that threshold in a model without columns.
    """
    k = len(fit.columns)
    slots = [fit.columns.tolist().index(j) for j in columns]
    information = _varying_information(problem, likelihood, fit, degree)
    score, variance = _efficient_scores(problem, information, np.arange(k, k * (degree + 1)), k)
    chosen = np.add.outer(k * np.arange(degree), slots).ravel()
    return score[chosen], variance[np.ix_(chosen, chosen)]


def _efficient_scores(
    problem: Problem, information: Information, added: Array, n_columns: int
) -> tuple[Array, Array]:
    """Return the efficient score of the `added` parameters, times √n, and its covariance.

    With the gradient s and the Hessian H split into the added parameters (1) and the others (0),
    the efficient score is s₁ - H₁₀ H₀₀⁻¹ s₀.
    """
    tested = np.isin(np.arange(len(information.gradient)), added)
    directions = np.eye(len(tested))[tested]
    curvature = information.curvature
    directions[:, ~tested] = -curvature[np.ix_(tested, ~tested)] @ guarded_inverse(
        curvature[np.ix_(~tested, ~tested)]
    )
    variance = problem.covariance.variance(information, directions, 1.0)
    variance = variance * small_sample_factor(problem, n_columns)
    return np.sqrt(problem.nobs) * directions @ information.gradient, variance


@_constancy_scores.register
def _error_scale_scores(
    full: Full, problem: Problem, fit: Fit, columns: Array, degree: int
) -> tuple[Array, Array]:
    """Return `constancy_scores` for the full likelihood.

    Under the alternative, `columns` also enter the logarithm of the error scale. That makes their
    effects differ between thresholds.
    """
    if degree > 1:
        raise ValueError("degree above 1 needs likelihood='composite'. Leave it out.")
    matrix = problem.design.standardized(columns)
    fitted_scale = full.error_scale
    if fitted_scale is not None:
        matrix = np.hstack([fitted_scale.standardized(np.arange(full.n_scale)), matrix])
    count = matrix.shape[1]
    error_scale = Design(
        ColumnStore.of(matrix), problem.weights, np.zeros(count), np.ones(count), np.arange(count)
    )
    alternative = replace(problem, likelihood=replace(full, error_scale=error_scale))
    information = alternative.information(
        replace(fit, error_scale=np.pad(fit.error_scale, (0, len(columns))))
    )
    added = len(fit.parameters) + np.arange(len(columns))
    information = replace(information, working=None)
    return _efficient_scores(problem, information, added, len(fit.columns))


def _varying_information(
    problem: Problem, composite: Composite, fit: Fit, degree: int
) -> Information:
    """Return the loss's derivatives at `fit`, in the model whose slopes vary by threshold.

    The parameters are k slopes for each orthogonal polynomial of degree 0 to `degree`, and then the
    K cutpoints, which are not profiled out.
    """
    threshold_weights = composite.threshold_weights
    index = problem.index(fit)
    null_cutpoints = composite.null_cutpoints(problem.weights, 0, 0)
    basis = np.linalg.qr(np.vander(null_cutpoints, degree + 1, increasing=True))[0]
    n_parameters = len(fit.columns) * (degree + 1) + len(threshold_weights)
    gradient = np.zeros(n_parameters)
    curvature = np.zeros((n_parameters, n_parameters))
    variance = np.zeros((n_parameters, n_parameters))

    def chunks() -> Iterator[tuple[ThresholdTerms, Array, Array]]:
        """Yield the terms, the weights and the weighted scores of each block of rows."""
        for start in range(0, len(index), CHUNK_ROWS):
            rows = slice(start, start + CHUNK_ROWS)
            terms = threshold_terms(problem, composite, fit, index, rows)
            weights = problem.weights[rows, None]
            scores = [*(terms.x * (terms.score @ f)[:, None] for f in basis.T), -terms.score]
            yield terms, weights, weights * np.hstack(scores)

    def row_scores(directions: Array) -> Array:
        return np.hstack([directions @ scores.T for _, _, scores in chunks()])

    for terms, weights, scores in chunks():
        gradient += scores.sum(axis=0)
        # Each row's Hessian in its K linear predictors is diagonal: expected, or else observed.
        if problem.covariance.model_based:
            diagonals = weights * terms.below * terms.above / threshold_weights
            upper = np.triu((weights * terms.below).T @ terms.above)
            products = [weights * _covariance_times(terms, f) for f in basis.T]
            variance += _parameter_matrix(terms.x, basis, products, upper + np.triu(upper, 1).T)
        else:
            diagonals = weights * terms.curvature
        products = [diagonals * f for f in basis.T]
        curvature += _parameter_matrix(terms.x, basis, products, np.diag(diagonals.sum(axis=0)))
    return Information(gradient, curvature, variance, row_scores)


def chi2_statistic(score: Array, covariance: Array) -> tuple[float, int]:
    """Return s'V⁻s for the score s and its covariance V, and the rank of V."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > ROUNDING * abs(values.max())
    if not kept.any():
        return np.nan, 0
    return float(quadratic_form(score @ vectors[:, kept], np.diag(values[kept]))), int(kept.sum())
