"""The rows' scores at each threshold, and the threshold weights that minimize the variance."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from .._support.tolerances import LAST_DIGIT, ROUNDING
from .._support.typing import Array
from .fit import Fit, guarded_inverse
from .likelihoods import Composite
from .problem import Problem

# Arrays with a column for each threshold are built for this many rows at a time.
CHUNK_ROWS = 8192
# No weight falls below this share of an equal weight, so that every cutpoint stays identified.
_MIN_WEIGHT = 0.01


@dataclass(frozen=True, eq=False)
class ThresholdTerms:
    """The derivatives of the K binary regressions for a chunk of m rows, without row weights.

    Below, w is a threshold's weight, f is the error's density at its cutpoint minus the index, and
    P is the probability that the response reaches it. Under the model, a row's scores at the
    thresholds k ≤ l have the covariance `below[:, k] * above[:, l]`.

    Attributes
    ----------
    x : ndarray, (m, slopes)
        The standardized columns of the fit.
    below : ndarray, (m, K)
        w f / P.
    above : ndarray, (m, K)
        w f / (1 - P).
    score : ndarray, (m, K)
        The derivative of the weighted log-likelihood in the index.
    curvature : ndarray, (m, K)
        The observed second derivative of the weighted loss in the index.
    """

    x: Array
    below: Array
    above: Array
    score: Array
    curvature: Array


def threshold_terms(
    problem: Problem, composite: Composite, fit: Fit, index: Array, rows: slice
) -> ThresholdTerms:
    """Return the derivatives of each threshold's binary regression in m `rows`, each as (m, K).

    `index` (n,) is the fit's linear index. Let w be a threshold's weight, P the probability that
    the response reaches it, and f the derivative of P in the index. The score is w f / P if the
    response reaches the threshold, and -w f / (1 - P) if not. `below` and `above` are the sizes of
    these two, so named because a row's scores at thresholds k ≤ l have the covariance
    `below[:, k] * above[:, l]`. The curvature is minus the score's derivative in the index.
    """
    margins = index[rows, None] - fit.cutpoints
    weights = composite.threshold_weights
    # `terms` returns the summed loss, which is not needed, and the unweighted score and curvature.
    # Its flag, true by default, says whether the response reaches the threshold.
    _, score_if_reached, curvature_if_reached = composite.link.kernel.terms(margins)
    _, score_if_not, curvature_if_not = composite.link.kernel.terms(margins, False)
    # `level` counts the thresholds at or below each row's response.
    reached = composite.level[rows, None] > np.arange(len(weights))
    return ThresholdTerms(
        x=problem.design.standardized(fit.columns, rows),
        below=weights * score_if_reached,
        above=-weights * score_if_not,
        score=weights * np.where(reached, score_if_reached, score_if_not),
        curvature=weights * np.where(reached, curvature_if_reached, curvature_if_not),
    )


def optimal_weights(problem: Problem, composite: Composite, fit: Fit) -> Array:
    """Return the weights (K,) of the composite likelihood that make its slopes most precise.

    That likelihood adds up K binary regressions, of whether the response reaches threshold k, with
    the weights wₖ. They share the p slopes, and each has its own intercept, or cutpoint. Let Bₖₗ
    (p, p) be the covariance of the slopes' scores at the thresholds k and l, at the pilot `fit` and
    with the cutpoints profiled out. The slopes' covariance is proportional to H⁻¹VH⁻¹, where

        H = Σₖ wₖ Bₖₖ   and   V = Σₖ Σₗ wₖ wₗ Bₖₗ.

    The result minimizes the trace of that for standardized columns, and sums to 1. The current
    weights are returned if there is one threshold or no slope, or if the fit did not converge.
    """
    n_thresholds = len(composite.threshold_weights)
    p = len(fit.columns)
    if n_thresholds == 1 or not p or not fit.converged:
        return composite.threshold_weights
    # The covariances before profiling, (K, K, p + 1, p + 1), with the intercept last.
    moments = _score_moments(problem, composite, fit)
    # Profiling out cutpoint k centres the columns at their means under that threshold's curvature.
    diagonal = np.diag_indices(n_thresholds)
    information = moments[diagonal]
    means = information[:, :p, p:] / information[:, p:, p:]
    # With Cₖ = [I, -meansₖ] of shape (p, p + 1), Bₖₗ is Cₖ momentsₖₗ Cₗ'.
    centring = np.concatenate([np.broadcast_to(np.eye(p), (n_thresholds, p, p)), -means], axis=2)
    covariances = centring[:, None] @ moments @ centring.transpose(0, 2, 1)[None]
    return _minimize_trace(covariances[diagonal], covariances, composite.threshold_weights)


def _score_moments(problem: Problem, composite: Composite, fit: Fit) -> Array:
    """Return the model's covariances between the scores of every two of the K thresholds.

    The scores are those of the p slopes and an intercept, so the shape is (K, K, p + 1, p + 1). For
    thresholds k ≤ l, without their weights, the block is

        Σᵢ vᵢ (fᵢₖ / Pᵢₖ) (fᵢₗ / (1 - Pᵢₗ)) zᵢzᵢ'.

    Here vᵢ is the row's weight, zᵢ is its columns and a 1, Pᵢₖ is its probability of reaching
    threshold k, and fᵢₖ is the error's density there. `threshold_terms` gives the first ratio as
    `below` and the second as `above`, with a column for each threshold.
    """
    n_thresholds = len(composite.threshold_weights)
    size = len(fit.columns) + 1
    unweighted = replace(composite, threshold_weights=np.ones(n_thresholds))
    index = problem.index(fit)
    moments = np.zeros((n_thresholds, n_thresholds, size, size))
    for start in range(0, len(index), CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        terms = threshold_terms(problem, unweighted, fit, index, rows)
        z = np.column_stack([terms.x, np.ones(len(terms.x))])
        for k, later in zip(*np.triu_indices(n_thresholds), strict=True):
            covariance = problem.weights[rows] * terms.below[:, k] * terms.above[:, later]
            moments[k, later] += (z.T * covariance) @ z
            moments[later, k] = moments[k, later]
    return moments


def _minimize_trace(hessians: Array, covariances: Array, start: Array) -> Array:
    """Return the (K,) weights w, summing to 1, that minimize the trace of S = H⁻¹VH⁻¹.

    Here H = Σₖ wₖBₖₖ and V = Σₖ Σₗ wₖwₗBₖₗ, for the `hessians` Bₖₖ (K, p, p) and the `covariances`
    Bₖₗ (K, K, p, p). L-BFGS-B minimizes the log of the trace from the weights `start`, using

        ∂ tr S / ∂wₖ = 2 tr(Σₗ wₗBₗₖ H⁻²) - 2 tr(Bₖₖ S H⁻¹).

    Every weight has a small floor, so that its threshold's cutpoint stays identified.
    """

    def log_trace_and_gradient(w: Array) -> tuple[float, Array]:
        inverse = guarded_inverse(np.tensordot(w, hessians, 1))
        partial_sums = np.tensordot(w, covariances, 1)
        sandwich = inverse @ np.tensordot(w, partial_sums, 1) @ inverse
        through_variance = np.tensordot(partial_sums, inverse @ inverse)
        through_hessian = np.tensordot(hessians, sandwich @ inverse)
        trace = sandwich.trace()
        return np.log(trace), 2 * (through_variance - through_hessian) / trace

    # The trace does not depend on the weights' sum, so they are normalized afterward.
    bounds = [(_MIN_WEIGHT / len(start), 1)] * len(start)
    options = {"ftol": 10 * LAST_DIGIT, "gtol": ROUNDING}
    w = optimize.minimize(log_trace_and_gradient, start, jac=True, bounds=bounds, options=options).x
    return w / w.sum()
