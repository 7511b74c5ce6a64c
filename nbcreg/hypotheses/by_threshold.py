"""What the thresholds say one by one: their own slopes, and a test that those are equal."""

from collections.abc import Iterator
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np

from .._support.tolerances import ROUNDING
from .._support.typing import Array
from ..covariance.estimates import Linearized
from ..covariance.sandwich import small_sample_factor
from ..estimation.design import Design
from ..estimation.fit import Fit, guarded_inverse
from ..estimation.full import Full
from ..estimation.information import Information
from ..estimation.likelihoods import Composite
from ..estimation.problem import Problem, refit
from ..estimation.threshold_weights import CHUNK_ROWS, ThresholdTerms, threshold_terms
from .evidence import quadratic_form


def separate_fits(problem: Problem, composite: Composite, columns: Array) -> tuple[Array, Array]:
    """Return each threshold's own slopes and standard errors, NaN where they are unbounded."""
    slopes, errors = np.empty((2, composite.n_intercepts, len(columns)))
    for k in range(len(slopes)):
        one = Composite(
            (composite.level > k) * 1.0, composite.thresholds[[k]], np.ones(1), link=composite.link
        )
        binary = replace(
            problem, likelihood=one, options=replace(problem.options, bias_correction=False)
        )
        fit = refit(binary, columns)
        errors[k] = Linearized(binary, fit).parameters.standard_errors if fit.converged else np.nan
        slopes[k] = np.where(np.isnan(errors[k]), np.nan, fit.slopes)
    return slopes, errors


def _covariance_times(terms: ThresholdTerms, vector: Array) -> Array:
    """Multiply each row's covariance of its thresholds' scores by `vector`."""
    later = np.cumsum((terms.above * vector)[:, ::-1], axis=1)[:, ::-1] - terms.above * vector
    return terms.above * np.cumsum(terms.below * vector, axis=1) + terms.below * later


def _assemble(x: Array, basis: Array, products: list[Array], corner: Array) -> Array:
    """Return sum z' A z over rows, given each row's A times each basis vector, and sum A."""
    slopes = np.block([[(x.T * (a @ f)) @ x for f in basis.T] for a in products])
    between = np.vstack([-x.T @ a for a in products])
    return np.block([[slopes, between], [between.T, corner]])


def constancy_scores(
    problem: Problem, fit: Fit, columns: Array, degree: int
) -> tuple[Array, Array]:
    """Return the scaled score for slopes of `columns` that are not constant, and its covariance.

    The result is ordered by degree and then by column, with the estimation of `fit` accounted for.
    """
    return _scores(problem.likelihood, problem, fit, columns, degree)


@singledispatch
def _scores(
    likelihood: Any, problem: Problem, fit: Fit, columns: Array, degree: int
) -> tuple[Array, Array]:
    """The alternative is beta + sum_d gamma_d u_k^d, for u_k the link's quantile at threshold k."""
    size, slots = len(fit.columns), [fit.columns.tolist().index(j) for j in columns]
    information = _varying_information(problem, likelihood, fit, degree)
    score, variance = _efficient_scores(
        problem, information, np.arange(size, size * (degree + 1)), size
    )
    chosen = np.add.outer(size * np.arange(degree), slots).ravel()
    return score[chosen], variance[np.ix_(chosen, chosen)]


def _efficient_scores(
    problem: Problem, information: Information, added: Array, size: int
) -> tuple[Array, Array]:
    """Return the scaled score of the `added` parameters given the rest, and its covariance."""
    tested = np.isin(np.arange(len(information.gradient)), added)
    directions, curvature = np.eye(len(tested))[tested], information.curvature
    directions[:, ~tested] = -curvature[np.ix_(tested, ~tested)] @ guarded_inverse(
        curvature[np.ix_(~tested, ~tested)]
    )
    variance = problem.covariance.variance(information, directions, 1.0)
    variance = variance * small_sample_factor(problem, size)
    return np.sqrt(problem.nobs) * directions @ information.gradient, variance


@_scores.register
def _error_scale_scores(
    full: Full, problem: Problem, fit: Fit, columns: Array, degree: int
) -> tuple[Array, Array]:
    """The alternative is a error scale that follows the columns, which tilts their slopes."""
    if degree > 1:
        raise ValueError("degree above 1 needs likelihood='composite'. Leave it out.")
    matrix, own = problem.design.standardized(columns), full.error_scale
    if own is not None:
        matrix = np.hstack([own.standardized(np.arange(full.n_scale)), matrix])
    count = matrix.shape[1]
    error_scale = Design(
        np.asfortranarray(matrix),
        problem.weights,
        np.zeros(count),
        np.ones(count),
        np.arange(count),
    )
    wider = replace(problem, likelihood=replace(full, error_scale=error_scale))
    information = wider.information(
        replace(fit, error_scale=np.pad(fit.error_scale, (0, len(columns))))
    )
    added = len(fit.parameters) + np.arange(len(columns))
    information = replace(information, working=None)
    return _efficient_scores(problem, information, added, len(fit.columns))


def _varying_information(
    problem: Problem, composite: Composite, fit: Fit, degree: int
) -> Information:
    """On the slopes, their polynomial terms and then the cutpoints, which are not profiled out."""
    w, index = composite.threshold_weights, problem.index(fit)
    position = composite.null_cutpoints(problem.weights, 0, 0)
    basis = np.linalg.qr(np.vander(position, degree + 1, increasing=True))[0]
    order = len(fit.columns) * (degree + 1) + len(w)
    gradient, curvature, variance = np.zeros(order), *np.zeros((2, order, order))

    def chunks() -> Iterator[tuple[ThresholdTerms, Array, Array]]:
        for start in range(0, len(index), CHUNK_ROWS):
            rows = slice(start, start + CHUNK_ROWS)
            terms, weights = (
                threshold_terms(problem, composite, fit, index, rows),
                problem.weights[rows, None],
            )
            scores = [*(terms.x * (terms.score @ f)[:, None] for f in basis.T), -terms.score]
            yield terms, weights, weights * np.hstack(scores)

    for terms, weights, scores in chunks():
        gradient += scores.sum(axis=0)
        h = weights * terms.curvature
        if problem.covariance.model_based:
            h = weights * terms.below * terms.above / w
            corner = np.triu((weights * terms.below).T @ terms.above)
            products = [weights * _covariance_times(terms, f) for f in basis.T]
            variance += _assemble(terms.x, basis, products, corner + np.triu(corner, 1).T)
        curvature += _assemble(terms.x, basis, [h * f for f in basis.T], np.diag(h.sum(axis=0)))
    return Information(
        gradient, curvature, variance, lambda d: np.hstack([d @ c[2].T for c in chunks()])
    )


def chi2_statistic(score: Array, covariance: Array) -> tuple[float, int]:
    """Return the score statistic and its degrees of freedom, over the directions that vary."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > ROUNDING * abs(values.max())
    if not kept.any():
        return np.nan, 0
    return float(quadratic_form(score @ vectors[:, kept], np.diag(values[kept]))), int(kept.sum())
