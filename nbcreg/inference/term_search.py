"""Terms that matter for a residual: through many small effects, or through one level."""

from typing import Any

import numpy as np
from scipy import special

from .._kernels.shares import joint_share, single_shares
from .._support.typing import Array
from ..estimation.fit import Fit
from ..estimation.problem import Problem
from ..estimation.terms import Terms
from .controls import span_of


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
    rows, widths = terms.in_bases(np.vstack([span, products]).T), terms.widths[candidates]
    shares, ranks, levels, counts = np.zeros((4, len(candidates)))
    single = widths == 1
    shares[single] = single_shares(rows[terms.starts[candidates[single]]], len(span)) / inflation
    for i in np.flatnonzero(widths > 1).tolist():
        own, probes = rows[slice(*terms.starts[candidates[i] :][:2])], terms.probes(candidates[i])
        shares[i], ranks[i] = joint_share(own, len(span))
        levels[i], counts[i] = single_shares(probes @ own, len(span)).max(), len(probes)

    def surprise(share: Array, count: Any) -> Array:
        return special.betainc((df - count) / 2, count / 2, 1 - np.clip(share, 0, 1))

    wide = (widths > 1) & (ranks > 0) & (ranks < df - 1)
    pvalues = np.where(single | wide, surprise(shares, np.where(wide, ranks, 1)), 1)
    return np.where(wide, np.minimum(pvalues, counts * surprise(levels, 1)), pvalues)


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
