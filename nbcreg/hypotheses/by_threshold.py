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

    The model says that the regressions of y >= c share their slopes at all thresholds c, and a plot
    of these separate estimates checks that. `composite` is the likelihood that sums those
    regressions, and supplies the thresholds and the link. The regressors are the design's
    `columns`. Both results have shape (thresholds, columns). They are for standardized columns,
    have no bias correction, and are NaN where a slope is unbounded or a fit does not converge.
    """
    slopes, standard_errors = np.empty((2, composite.n_intercepts, len(columns)))
    for k in range(len(slopes)):
        # `level` counts the thresholds that a row's response reaches. With threshold k alone, it is
        # 0 or 1, and the composite likelihood is that of a binary regression.
        single_threshold = Composite(
            level=(composite.level > k) * 1.0,
            thresholds=composite.thresholds[[k]],
            threshold_weights=np.ones(1),
            link=composite.link,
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

    The scores are those of the K binary regressions of y >= c. Under the model, entry (j, l) of
    that covariance is belowⱼ · aboveₗ for j <= l, where `terms.below` and `terms.above` are (n, K).
    For v = `vector` (K,), entry j of the product is therefore

        aboveⱼ Σ_{l <= j} belowₗ vₗ + belowⱼ Σ_{l > j} aboveₗ vₗ,

    which running sums give without forming the matrix.
    """
    later = np.cumsum((terms.above * vector)[:, ::-1], axis=1)[:, ::-1] - terms.above * vector
    return terms.above * np.cumsum(terms.below * vector, axis=1) + terms.below * later


def _parameter_matrix(x: Array, basis: Array, products: list[Array], corner: Array) -> Array:
    """Return Σᵢ Zᵢ'AᵢZᵢ, which carries the rows' matrices Aᵢ (K, K) over to the parameters.

    Aᵢ is row i's Hessian, or its score's variance, in its linear predictors at K thresholds. The
    predictor at threshold j is Σ_d f_d[j] xᵢ'β_d − cutpointⱼ, for the rows of `x` (n, k) and the
    columns f_d of `basis` (K, D). Its derivative in the parameters is Zᵢ = [f₀xᵢ', f₁xᵢ', ..., -I],
    so the result is square of size Dk + K. For each f, `products` holds an array (n, K) of the Aᵢf.
    `corner` is Σᵢ Aᵢ, the block of the cutpoints.
    """
    slopes = np.block([[(x.T * (a @ f)) @ x for f in basis.T] for a in products])
    between = np.vstack([-x.T @ a for a in products])
    return np.block([[slopes, between], [between.T, corner]])


def constancy_scores(
    problem: Problem, fit: Fit, columns: Array, degree: int
) -> tuple[Array, Array]:
    """Return the score and its covariance, for a test that slopes are equal at all thresholds.

    Under the alternative, the slopes of `columns` are polynomials of this `degree` in the
    threshold's cutpoint. Under the full likelihood, the columns enter the error scale instead. The
    score is the efficient one, which allows for the estimation of `fit`, times √n. It has `degree`
    entries for each column, ordered by degree and then by column.
    """
    return _constancy_scores(problem.likelihood, problem, fit, columns, degree)


@singledispatch
def _constancy_scores(
    likelihood: Any, problem: Problem, fit: Fit, columns: Array, degree: int
) -> tuple[Array, Array]:
    """Return the efficient score and its covariance, to test that slopes are constant in y.

    This version is for the composite likelihood, a sum of binary regressions of y >= c that share
    their slopes β at all thresholds c. Under the alternative, the slopes of `columns`, which must
    be in `fit`, are β + Σ_d γ_d f_d(uⱼ) at threshold j. The f_d are orthogonal polynomials of
    degree 1 to `degree`, and uⱼ is the threshold's cutpoint in a model without columns.

    The score is that of γ at γ = 0, adjusted for the estimation of β and the cutpoints, times √n.
    Its m = degree · len(columns) entries are ordered by degree and then by column, and its
    covariance is (m, m).
    """
    k = len(fit.columns)
    positions = [fit.columns.tolist().index(j) for j in columns]
    # The parameters are β, then γ₁, γ₂, ... for all k columns of the fit, and then the cutpoints.
    information = _varying_information(problem, likelihood, fit, degree)
    score, variance = _efficient_scores(
        problem, information, added=np.arange(k, k * (degree + 1)), n_columns=k
    )
    chosen = np.add.outer(k * np.arange(degree), positions).ravel()
    return score[chosen], variance[np.ix_(chosen, chosen)]


def _efficient_scores(
    problem: Problem, information: Information, added: Array, n_columns: int
) -> tuple[Array, Array]:
    """Return the efficient score (m,) of the m `added` parameters, times √n, and its covariance.

    These give a score test that the parameters at the indices `added` are 0, which allows for the
    estimation of the others. `information` holds the mean loss's gradient s and Hessian H
    (`curvature`) at the fit without them. With both split into the added parameters (1) and the
    others (0), the efficient score is s₁ - H₁₀ H₀₀⁻¹ s₀ = D s, for D = `directions`. Its (m, m)
    covariance is D V D', for the model-based or robust variance V of one row's gradient, times the
    small-sample factor of a fit with `n_columns` slopes.
    """
    tested = np.isin(np.arange(len(information.gradient)), added)
    directions = np.eye(len(tested))[tested]
    curvature = information.curvature
    directions[:, ~tested] = -curvature[np.ix_(tested, ~tested)] @ guarded_inverse(
        curvature[np.ix_(~tested, ~tested)]
    )
    # Only least squares has a dispersion other than 1, and it has no thresholds to compare.
    variance = problem.covariance.variance(information, directions, dispersion=1.0)
    variance = variance * small_sample_factor(problem, n_columns)
    return np.sqrt(problem.nobs) * directions @ information.gradient, variance


@_constancy_scores.register
def _error_scale_scores(
    full: Full, problem: Problem, fit: Fit, columns: Array, degree: int
) -> tuple[Array, Array]:
    """Return the efficient score against heteroskedasticity in `columns`, and its covariance.

    This is the test of constant slopes for the `full` likelihood, P(Y <= y) = F((g(y) − x'β) / σ).
    Under the alternative, log σ gains the term x'γ in these m columns, which makes their effects
    differ between thresholds. That has one parameter for each column, so `degree` must be 1. The
    score (m,) is that of γ at γ = 0, adjusted for the estimation of `fit`, times √n. Its covariance
    is (m, m).
    """
    if degree > 1:
        raise ValueError("degree above 1 needs likelihood='composite'. Leave it out.")
    matrix = problem.design.standardized(columns)
    # The scale may depend on some columns already. The new ones follow those.
    fitted_scale = full.error_scale
    if fitted_scale is not None:
        matrix = np.hstack([fitted_scale.standardized(np.arange(full.n_scale)), matrix])
    count = matrix.shape[1]
    # The columns are already standardized, so they have the centre 0 and the scale 1. Each is its
    # own `original`, which means that none is marked as a constant or a duplicate.
    error_scale = Design(
        ColumnStore.of(matrix),
        problem.weights,
        center=np.zeros(count),
        scale=np.ones(count),
        original=np.arange(count),
    )
    alternative = replace(problem, likelihood=replace(full, error_scale=error_scale))
    # The derivatives are those of the larger model, at the present estimates and γ = 0.
    information = alternative.information(
        replace(fit, error_scale=np.pad(fit.error_scale, (0, len(columns))))
    )
    added = len(fit.parameters) + np.arange(len(columns))
    # HC3 and CR2 take leverages from `working`, the regression of iterated least squares at the
    # fit. Without it they make no such correction, as in the composite likelihood's test.
    information = replace(information, working=None)
    return _efficient_scores(problem, information, added, n_columns=len(fit.columns))


def _varying_information(
    problem: Problem, composite: Composite, fit: Fit, degree: int
) -> Information:
    """Return the derivatives at `fit` that a score test against varying slopes needs.

    The composite likelihood sums binary regressions at K thresholds of the response. Here it is
    enlarged so that the linear predictor at threshold j is Σ_d f_d[j] x'β_d − cutpointⱼ, where the
    f_d are orthonormal polynomials of degree 0 to `degree` in the cutpoints of a model without
    columns. At `fit` only β₀ is nonzero. The q parameters are the k slopes of each β_d, and then
    the K cutpoints, which are not profiled out.

    The result holds the gradient (q,) of the mean log-likelihood, minus its Hessian (q, q), and the
    variance (q, q) of one row's score under the model. For a robust covariance that variance is
    left at 0. It comes instead from `row_scores`, which maps directions (r, q) to the rows'
    weighted scores along them, (r, n).
    """
    threshold_weights = composite.threshold_weights
    index = problem.index(fit)
    # Without columns, the linear index has the mean 0 and the variance 0.
    null_cutpoints = composite.null_cutpoints(problem.weights, mean=0, variance=0)
    basis = np.linalg.qr(np.vander(null_cutpoints, degree + 1, increasing=True))[0]
    n_parameters = len(fit.columns) * (degree + 1) + len(threshold_weights)
    gradient = np.zeros(n_parameters)
    curvature = np.zeros((n_parameters, n_parameters))
    variance = np.zeros((n_parameters, n_parameters))

    def chunks() -> Iterator[tuple[ThresholdTerms, Array, Array]]:
        """Yield the terms, weights (m, 1) and weighted parameter scores of each block of m rows.

        `terms.x` (m, k) holds the columns. `terms.score` and `terms.curvature`, (m, K), are the
        log-likelihood's first and minus its second derivative in each threshold's linear predictor.
        """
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
            # For a threshold with weight w, probability P of being reached, and error density h,
            # below = wh / P and above = wh / (1 − P). So the expected Hessian is below · above / w,
            # and a row's scores at the thresholds j <= l have the covariance belowⱼ · aboveₗ.
            diagonals = weights * terms.below * terms.above / threshold_weights
            upper = np.triu((weights * terms.below).T @ terms.above)
            products = [weights * _covariance_times(terms, f) for f in basis.T]
            variance += _parameter_matrix(terms.x, basis, products, upper + np.triu(upper, 1).T)
        else:
            diagonals = weights * terms.curvature
        # For the rows' (K, K) matrices A, `_parameter_matrix` applies the chain rule. It takes each
        # row's A f_d, and the sum of the A.
        products = [diagonals * f for f in basis.T]
        curvature += _parameter_matrix(terms.x, basis, products, np.diag(diagonals.sum(axis=0)))
    return Information(gradient, curvature, variance, row_scores)


def chi2_statistic(score: Array, covariance: Array) -> tuple[float, int]:
    """Return s'V⁻s for the score s (m,) and its covariance V (m, m), and the rank of V.

    V⁻ is the pseudoinverse, so the rank is the χ² statistic's degrees of freedom.
    """
    values, vectors = np.linalg.eigh(covariance)
    kept = values > ROUNDING * abs(values.max())
    if not kept.any():
        return np.nan, 0
    return float(quadratic_form(score @ vectors[:, kept], np.diag(values[kept]))), int(kept.sum())
