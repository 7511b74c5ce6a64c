"""The thresholds' scores row by row, and the weights that make the slopes most precise."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from .._support.tolerances import LAST_DIGIT, ROUNDING
from .._support.typing import Array
from .fit import Fit, guarded_inverse
from .likelihoods import Composite
from .problem import Problem

CHUNK_ROWS = 8192


# Of an equal weight. This floor under the optimal weights keeps every cutpoint in the model.
_LEAST_WEIGHT = 0.01


@dataclass(frozen=True, eq=False)
class ThresholdTerms:
    """A chunk of rows at a fit. Arrays are by row and threshold, without row weights."""

    x: Array
    below: Array  # w f / P(reached)
    above: Array  # w f / P(not reached)
    score: Array
    curvature: Array  # observed


def threshold_terms(
    problem: Problem, composite: Composite, fit: Fit, index: Array, rows: slice
) -> ThresholdTerms:
    eta, w = index[rows, None] - fit.cutpoints, composite.threshold_weights
    terms = composite.link.kernel.terms
    (_, up, up_curvature), (_, down, down_curvature) = terms(eta), terms(eta, False)
    reached = composite.level[rows, None] > np.arange(len(w))
    return ThresholdTerms(
        problem.design.standardized(fit.columns, rows),
        w * up,
        -w * down,
        w * np.where(reached, up, down),
        w * np.where(reached, up_curvature, down_curvature),
    )


def optimal_weights(problem: Problem, composite: Composite, fit: Fit) -> Array:
    """Minimize the trace of the standardized slopes' covariance over the thresholds' weights.

    With the cutpoints profiled out, K = sum_k w_k A_k and V = sum_kl w_k w_l B_kl.
    """
    count, size = len(composite.threshold_weights), len(fit.columns)
    if count == 1 or not size or not fit.converged:
        return composite.threshold_weights
    unit, index = replace(composite, threshold_weights=np.ones(count)), problem.index(fit)
    moments = np.zeros((count, count, size + 1, size + 1))
    for start in range(0, len(index), CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        terms = threshold_terms(problem, unit, fit, index, rows)
        z = np.column_stack([terms.x, np.ones(len(terms.x))])
        for k, later in zip(*np.triu_indices(count), strict=True):
            covariance = problem.weights[rows] * terms.below[:, k] * terms.above[:, later]
            moments[k, later] += (z.T * covariance) @ z
            moments[later, k] = moments[k, later]
    own = moments[np.arange(count), np.arange(count)]
    means = own[:, :size, size:] / own[:, size:, size:]
    centring = np.concatenate([np.broadcast_to(np.eye(size), (count, size, size)), -means], axis=2)
    b = centring[:, None] @ moments @ centring.transpose(0, 2, 1)[None]
    return _minimize_trace(b[np.arange(count), np.arange(count)], b, composite.threshold_weights)


def _minimize_trace(a: Array, b: Array, start: Array) -> Array:
    def log_trace(w: Array) -> tuple[float, Array]:
        inverse = guarded_inverse(np.tensordot(w, a, 1))
        partial = np.tensordot(w, b, 1)
        covariance = inverse @ np.tensordot(w, partial, 1) @ inverse
        slope = np.tensordot(partial, inverse @ inverse) - np.tensordot(a, covariance @ inverse)
        return np.log(covariance.trace()), 2 * slope / covariance.trace()

    # The trace ignores the weights' sum.
    bounds = [(_LEAST_WEIGHT / len(start), 1)] * len(start)
    stop = {"ftol": 10 * LAST_DIGIT, "gtol": ROUNDING}
    w = optimize.minimize(log_trace, start, jac=True, bounds=bounds, options=stop).x
    return w / w.sum()
