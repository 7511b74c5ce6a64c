"""A shortlist of sparse columns, for a design with too many for the quadratic solver's Gram matrix.

The shortlist grows in rounds. The response's normal scores are regressed on the columns listed so
far, and the columns that correlate with the residual join. A round costs the design's nonzeros, and
no pass over the thresholds.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._support.tolerances import HALF_THE_DIGITS
from .._support.typing import Array
from ..estimation.design import MAX_GRAM_COLUMNS, MIN_GRAM_ROWS_PER_COLUMN
from ..estimation.fit import without
from ..estimation.problem import Problem
from .criteria import column_cost
from .plan import PathPlan
from .quadratic import normal_scores

# A column is listed if least squares would gain this share of its cost by it alone. That leaves
# room for the difference between the two losses, and lists under 1% of irrelevant columns.
_LENIENCY = 0.4
# At most this many join in a round, since a strong column makes all its neighbours look strong.
_MOST_ADDED = 150
# A round that adds fewer is the last. The forward steps find what further rounds would.
_LEAST_ADDED = 15


def shortlist(problem: Problem) -> Array | None:
    """Screen a wide design down to the columns among which variable selection is to choose.

    The quadratic solver selects on a second-order approximation of the loss, and needs the Gram
    matrix of its candidates, which limits them to `MAX_GRAM_COLUMNS`. The result is the sorted
    indices of at most so many, including the unpenalized ones.

    In each round the response's normal scores, a first guess at g(y), are regressed on the columns
    listed so far. With r for the residuals, the standardized column xⱼ would gain about
    n mean(xⱼ r)² / (2 mean(r²)) in log-likelihood, with means under row weights that sum to 1. It
    joins if that exceeds the share `_LENIENCY` of (log max(n, p) + log p) / 2, which is a column's
    cost in the selection criterion. The strongest `_MOST_ADDED` join in a round.

    Return None, for no screening, if the solver can take all columns, or if the list would be too
    long or add nothing. Screening also needs mostly sparse columns that are selected singly (no
    `terms`), and a later forward selection among all columns, which recovers any that it misses.
    """
    design = problem.design
    n, p = design.matrix.shape
    # The options name the quadratic solver (`on_gram`), but one Gram matrix of all columns is too
    # large (not `keeps_correlations`). A shortlist helps only if the rows suffice for the largest
    # Gram matrix that the solver accepts.
    is_too_wide = design.on_gram and not design.keeps_correlations
    if not (is_too_wide and n >= MIN_GRAM_ROWS_PER_COLUMN * MAX_GRAM_COLUMNS):
        return None
    plan = PathPlan.of(problem)
    # A round is cheap only if most columns, here two thirds, are stored as sparse.
    is_sparse = 3 * design.standard.sparse.count > 2 * p
    if not (is_sparse and plan.steps_forward and problem.terms is None):
        return None
    scores = normal_scores(problem)
    least_gain = _LENIENCY * column_cost("calibrated", problem.nobs, design.n_usable)
    with_scores = design.standard.products(np.arange(p), problem.weights * scores)
    listed, residuals = np.sort(problem.unpenalized), scores
    while True:
        products = design.standard.products(np.arange(p), problem.weights * residuals)
        gains = design.effective_nobs / 2 * products**2 * design.usable
        strong = np.flatnonzero(gains > least_gain * (problem.weights @ residuals**2))
        added = without(strong[np.argsort(-gains[strong], kind="stable")], listed)[:_MOST_ADDED]
        listed = np.union1d(listed, added)
        if len(listed) > MAX_GRAM_COLUMNS:
            return None
        # A round that adds only a few columns is the last.
        if len(added) < _LEAST_ADDED:
            return listed if len(listed) > len(problem.unpenalized) else None
        # The small ridge allows for collinear columns.
        gram = design.correlations(listed) + HALF_THE_DIGITS * np.eye(len(listed))
        slopes = cho_solve(cho_factor(gram, check_finite=False), with_scores[listed])
        residuals = scores - design.standard.combine(listed, slopes)


def on_columns(problem: Problem, columns: Array) -> Problem:
    """Return a regression `problem` cut to a shortlist of `columns`, to select among those alone.

    The columns are sorted indices, and are renumbered from 0. They must include the unpenalized
    ones, and be usable: neither constant nor copies. So each is its own `original`, the column that
    it duplicates. The covariance estimator holds the design, and is rebuilt for the smaller one.

    A column's cost in the selection criterion grows with the number of candidates. The shortlist
    was chosen from the same data, so `n_unlisted` counts those left out, and the cost stays as it
    was.
    """
    design = problem.design
    part = replace(
        design,
        matrix=design.matrix.take(columns=columns),
        center=design.center[columns],
        scale=design.scale[columns],
        original=np.arange(len(columns)),
    )
    return replace(
        problem,
        design=part,
        covariance=type(problem.covariance).of(part, problem.options),
        unpenalized=np.searchsorted(columns, problem.unpenalized),
        n_unlisted=design.n_usable - len(columns),
    )
