"""What the thresholds say one by one: their own slopes, and a test that those are equal."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize
from scipy.special import ndtri

from .._kernels import core
from .._typing import Array
from ..estimation.options import FitOptions
from ..estimation.problem import Fit, Problem, refit
from .sandwich import guarded_inverse, make_sandwich, score_factors, small_sample_factor

_CHUNK = 8192


def separate_probits(problem: Problem, options: FitOptions, columns: Array) -> tuple[Array, Array]:
    """Return each threshold's own slopes and standard errors, NaN where they are unbounded."""
    slopes, errors = np.empty((2, len(problem.threshold_weights), len(columns)))
    for k in range(len(slopes)):
        binary = replace(problem, level=(problem.level > k) * 1.0, threshold_weights=np.ones(1))
        fit = refit(binary, options, columns)
        covariance = make_sandwich(binary, options, fit, 1.0).slope_covariance(problem.nobs)
        errors[k] = np.sqrt(np.abs(covariance.diagonal())) if fit.converged else np.nan
        slopes[k] = np.where(np.isnan(errors[k]), np.nan, fit.slopes)
    return slopes, errors


@dataclass(frozen=True, eq=False)
class _Terms:
    """A chunk of rows at a fit. Arrays are by row and threshold, without row weights."""

    x: Array
    below: Array  # w m(eta)
    above: Array  # w m(-eta)
    score: Array
    curvature: Array  # observed


def _terms(problem: Problem, fit: Fit, index: Array, rows: slice) -> _Terms:
    eta, w = index[rows, None] - fit.cutpoints, problem.threshold_weights
    (_, up, up_curvature), (_, down, down_curvature) = map(core.probit_terms, (eta, -eta))
    reached = problem.level[rows, None] > np.arange(len(w))
    return _Terms(
        problem.design.standardized(fit.columns, rows),
        w * up,
        w * down,
        w * np.where(reached, up, -down),
        w * np.where(reached, up_curvature, down_curvature),
    )


def _covariance_times(terms: _Terms, vector: Array) -> Array:
    """Multiply each row's covariance of its thresholds' scores by `vector`."""
    later = np.cumsum((terms.above * vector)[:, ::-1], axis=1)[:, ::-1] - terms.above * vector
    return terms.above * np.cumsum(terms.below * vector, axis=1) + terms.below * later


def _assemble(x: Array, basis: Array, products: list[Array], corner: Array) -> Array:
    """Return sum z' A z over rows, given each row's A times each basis vector, and sum A."""
    slopes = np.block([[(x.T * (a @ f)) @ x for f in basis.T] for a in products])
    between = np.vstack([-x.T @ a for a in products])
    return np.block([[slopes, between], [between.T, corner]])


def constancy_scores(
    problem: Problem, options: FitOptions, fit: Fit, degree: int
) -> tuple[Array, Array]:
    """Return the scaled score for slopes that bend with the threshold, and its covariance.

    The alternative is beta + sum_d gamma_d u_k^d, for u_k the normal score of threshold k. The
    result is ordered by d and then by column, with the estimation of `fit` accounted for.
    """
    w, size = problem.threshold_weights, len(fit.columns)
    position = ndtri(np.cumsum(problem.level_shares[:-1]))
    basis = np.linalg.qr(np.vander(position, degree + 1, increasing=True))[0]
    order = size * (degree + 1) + len(w)
    gradient, curvature, variance = np.zeros(order), *np.zeros((2, order, order))
    groups, factors, index = options.groups, score_factors(problem, options), fit.index(problem)
    cluster_sums = np.zeros((0 if groups is None else groups.max() + 1, order))
    for start in range(0, len(index), _CHUNK):
        rows = slice(start, start + _CHUNK)
        terms, weights = _terms(problem, fit, index, rows), problem.weights[rows, None]
        scores = np.hstack([*(terms.x * (terms.score @ f)[:, None] for f in basis.T), -terms.score])
        gradient += weights[:, 0] @ scores
        model_based = options.cov_type == "nonrobust"
        h = weights * (terms.below * terms.above / w if model_based else terms.curvature)
        curvature += _assemble(terms.x, basis, [h * f for f in basis.T], np.diag(h.sum(axis=0)))
        if model_based:
            corner = np.triu((weights * terms.below).T @ terms.above)
            products = [weights * _covariance_times(terms, f) for f in basis.T]
            variance += _assemble(terms.x, basis, products, corner + np.triu(corner, 1).T)
        elif groups is None:
            variance += (scores.T * factors[rows] ** 2) @ scores
        else:
            np.add.at(cluster_sums, groups[rows], scores * factors[rows, None])
    if options.cov_type != "nonrobust":
        variance += cluster_sums.T @ cluster_sums
        variance *= small_sample_factor(problem, options, size + len(w))
    tested = np.zeros(order, bool)
    tested[size : size * (degree + 1)] = True
    projection = np.eye(order)[tested]
    projection[:, ~tested] = -curvature[np.ix_(tested, ~tested)] @ guarded_inverse(
        curvature[np.ix_(~tested, ~tested)]
    )
    return np.sqrt(problem.nobs) * projection @ gradient, projection @ variance @ projection.T


def chi2_statistic(score: Array, covariance: Array) -> tuple[float, int]:
    """Return the quadratic form and its degrees of freedom, over the directions that vary."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-9 * values.max()
    return float(((score @ vectors[:, kept]) ** 2 / values[kept]).sum()), int(kept.sum())


def optimal_weights(problem: Problem, fit: Fit) -> Array:
    """Minimize the trace of the standardized slopes' covariance over the thresholds' weights.

    With the cutpoints profiled out, K = sum_k w_k A_k and V = sum_kl w_k w_l B_kl.
    """
    count, size = len(problem.threshold_weights), len(fit.columns)
    if count == 1 or not size or not fit.converged:
        return problem.threshold_weights
    unit, index = replace(problem, threshold_weights=np.ones(count)), fit.index(problem)
    moments = np.zeros((count, count, size + 1, size + 1))
    for start in range(0, len(index), _CHUNK):
        rows = slice(start, start + _CHUNK)
        terms = _terms(unit, fit, index, rows)
        z = np.column_stack([terms.x, np.ones(len(terms.x))])
        for k, later in zip(*np.triu_indices(count), strict=True):
            covariance = problem.weights[rows] * terms.below[:, k] * terms.above[:, later]
            moments[k, later] += (z.T * covariance) @ z
            moments[later, k] = moments[k, later]
    own = moments[np.arange(count), np.arange(count)]
    means = own[:, :size, size:] / own[:, size:, size:]
    centring = np.concatenate([np.broadcast_to(np.eye(size), (count, size, size)), -means], axis=2)
    b = centring[:, None] @ moments @ centring.transpose(0, 2, 1)[None]
    return _minimize_trace(b[np.arange(count), np.arange(count)], b, problem.threshold_weights)


def _minimize_trace(a: Array, b: Array, start: Array) -> Array:
    def log_trace(w: Array) -> tuple[float, Array]:
        inverse = guarded_inverse(np.tensordot(w, a, 1))
        partial = np.tensordot(w, b, 1)
        covariance = inverse @ np.tensordot(w, partial, 1) @ inverse
        slope = np.tensordot(partial, inverse @ inverse) - np.tensordot(a, covariance @ inverse)
        return np.log(covariance.trace()), 2 * slope / covariance.trace()

    # The trace ignores the weights' sum. A floor keeps every cutpoint in the model.
    bounds = [(0.01 / len(start), 1)] * len(start)
    stop = {"ftol": 1e-14, "gtol": 1e-9}
    w = optimize.minimize(log_trace, start, jac=True, bounds=bounds, options=stop).x
    return w / w.sum()
