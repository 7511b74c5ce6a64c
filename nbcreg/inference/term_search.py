"""Terms that matter for a residual: through many small effects, or through one level."""

from typing import Any

import numpy as np
from scipy import special

from .._support.typing import Array
from ..estimation.fit import Fit
from ..estimation.problem import Problem
from ..estimation.terms import Terms
from .controls import span_of

# Less than this share of a direction's variance is left by the columns that are held.
_EXPLAINED = 1e-9


def term_pvalues(
    problem: Problem,
    terms: Terms,
    span: Array,
    products: Array,
    candidates: Array,
    inflation: Any = 1.0,
) -> Array:
    """Return how surprising each candidate term is, for the residual that it best explains.

    `products` has a row for each residual of unit variance: its products with the columns. A term
    has two F tests given `span`, of all its columns and of its most extreme level.
    """
    design = problem.design
    df = max(design.effective_nobs - len(span) - 1 - design.n_absorbed, 2)
    span, products, pvalues = span @ terms.mixing, products @ terms.mixing, np.ones(len(candidates))

    def surprise(share: Array, count: int) -> Array:
        return special.betainc((df - count) / 2, count / 2, 1 - np.clip(share, 0, 1))

    single = terms.widths[candidates] == 1
    at = terms.starts[candidates[single]]
    left = 1 - np.einsum("ij,ij->j", span[:, at], span[:, at])
    shares = products[:, at] ** 2 / np.where(left > _EXPLAINED, left, np.inf)
    pvalues[single] = surprise(shares.max(axis=0) / inflation, 1)
    for i in np.flatnonzero(terms.widths[candidates] > 1).tolist():
        own, probes = slice(*terms.starts[candidates[i] :][:2]), terms.probes(candidates[i])
        # What is left of the term is the identity, less a matrix of the span's rank.
        _, overlaps, axes = np.linalg.svd(span[:, own], full_matrices=False)
        left, along = 1 - overlaps**2, products[:, own] @ axes.T
        rank = probes.shape[1] - int((left <= _EXPLAINED).sum())
        if not 0 < rank < df - 1:
            continue
        extra = np.where(left > _EXPLAINED, 1 / np.maximum(left, _EXPLAINED), 0) - 1
        joint = (products[:, own] ** 2).sum(axis=1) + along**2 @ extra
        left = 1 - (probes @ axes.T) ** 2 @ overlaps**2
        levels = (products[:, own] @ probes.T) ** 2 / np.where(left > _EXPLAINED, left, np.inf)
        pvalues[i] = min(surprise(joint.max(), rank), len(probes) * surprise(levels.max(), 1))
    return pvalues


def score_products(problem: Problem, fit: Fit) -> tuple[Array, float]:
    """Return the columns' products with the rows' scores of unit variance, and their inflation."""
    design, slopes = problem.design, problem.loss_at(fit).row_derivatives()[0]
    length = np.sqrt(max(slopes @ (slopes / design.weights), 1e-300))
    products = design.standard.products(np.arange(len(design.scale)), slopes / length)
    return products[None], problem.covariance.response_inflation(lambda: slopes)


def neglected_factors(problem: Problem, fit: Fit) -> list[Array]:
    """Return the runs of dummies, in no term, whose dropped ones matter jointly for the fit."""
    design, held = problem.design, set(fit.columns.tolist())
    is_dummy = np.abs(design.scale**2 - design.center * (1 - design.center)) < 1e-9
    if problem.terms is not None:
        is_dummy &= ~problem.terms.is_compound[problem.terms.owner]
    runs: list[list[int]] = []
    taken = np.ones(len(design.weights), bool)
    for j in np.flatnonzero(is_dummy & design.usable).tolist():
        ones = design.matrix[:, j] != 0
        if (ones & taken).any():
            runs.append([])
            taken = np.zeros_like(ones)
        runs[-1].append(j)
        taken |= ones
    # Rare dummies exclude each other by chance. A factor's cover a good part of the rows.
    runs = [
        run
        for run in runs
        if len(run) > 2 and not held.issuperset(run) and design.center[run].sum() > 0.3
    ]
    if not runs:
        return []
    terms = Terms(design, [np.array(run, np.intp) for run in runs], [[] for _ in runs])
    span = span_of(design.correlation_rows(fit.columns), fit.columns)
    pvalues = term_pvalues(
        problem, terms, span, score_products(problem, fit)[0], np.arange(len(runs))
    )
    return [terms.written[t] for t in np.flatnonzero(pvalues < 0.01 / len(runs))]
