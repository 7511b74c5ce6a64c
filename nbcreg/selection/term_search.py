"""Terms that matter for a residual: through many small effects, or through one level."""

from typing import Any

import numpy as np
from scipy import special

from .._kernels.shares import joint_share, single_shares
from .._support.tolerances import ROUNDING, TINY
from .._support.typing import Array
from ..estimation.fit import Fit, joined, without
from ..estimation.problem import Problem
from ..estimation.terms import DummyRuns, Terms
from .criteria import LEAST_RESIDUAL_SHARE, column_cost
from .predictors import extended_span, span_of
from .stepwise import Candidates, Selection, fit_independent

# Rare dummies exclude each other by chance. A factor's cover at least this share of the rows.
_FACTOR_COVERAGE = 0.3
# The familywise level of the warning about a neglected factor.
_NEGLECT_LEVEL = 0.01


def term_pvalues(
    problem: Problem,
    terms: Terms,
    span: Array,
    products: Array,
    candidates: Array,
    inflation: float = 1.0,
) -> Array:
    """Return each candidate's Bonferroni-adjusted partial F test, on the residual it fits best.

    `products` has a row for each residual of unit variance: its products with the columns. A stack
    of such matrices gives a stack of answers. A term has two F tests given `span`, of all its
    columns and of its most extreme level.
    """
    design = problem.design
    df = max(design.effective_nobs - len(span) - 1 - design.n_absorbed, 2)
    residuals, widths = products.reshape(-1, products.shape[-1]), terms.widths[candidates]
    rows, single = terms.in_bases(np.column_stack([span.T, residuals.T])), widths == 1
    ranks, counts = np.zeros((2, len(candidates)))
    each = np.zeros((2, len(candidates), len(residuals)))
    each[0, single] = single_shares(rows[terms.starts[candidates[single]]], len(span)) / inflation
    for i in np.flatnonzero(widths > 1).tolist():
        term = candidates[i]
        own, probes = rows[terms.starts[term] : terms.starts[term + 1]], terms.bases[term].probes
        each[0, i], ranks[i] = joint_share(own, len(span))
        each[1, i], counts[i] = single_shares(probes @ own, len(span)).max(axis=0), len(probes)
    best = each.reshape(2, len(candidates), *products.shape[:-1]).max(axis=-1)
    shares, levels = np.moveaxis(best, 1, -1)

    def f_tail(share: Array, count: Any) -> Array:
        return special.betainc((df - count) / 2, count / 2, 1 - np.clip(share, 0, 1))

    wide = (widths > 1) & (ranks > 0) & (ranks < df - 1)
    pvalues = np.where(single | wide, f_tail(shares, np.where(wide, ranks, 1)), 1)
    return np.where(wide, np.minimum(pvalues, counts * f_tail(levels, 1)), pvalues)


def score_products(problem: Problem, fit: Fit) -> tuple[Array, float]:
    """Return the columns' products with the rows' scores of unit variance, and their inflation."""
    design, slopes = problem.design, problem.loss_at(fit).row_derivatives()[0]
    length = np.sqrt(max(slopes @ (slopes / design.weights), TINY))
    products = design.standard.products(np.arange(len(design.scale)), slopes / length)
    return products[None], problem.covariance.response_inflation(lambda: slopes)


class TermCandidates(Candidates):
    """The term of the smallest p-value is next, with its margins."""

    def __init__(self, problem: Problem, chosen: Selection, margin: float) -> None:
        super().__init__(problem, chosen, margin)
        assert problem.terms is not None
        self._terms, columns = problem.terms, chosen.fit.columns
        cost = column_cost("calibrated", problem.nobs, self._terms.count)
        self._level, self._open = special.chdtrc(1, 2 * margin * cost), self._terms.widths > 0
        self._span = span_of(problem.design.correlation_rows(columns), columns)

    def most_promising(self, chosen: Selection) -> Array | None:
        if not len(candidates := np.flatnonzero(self._open)):
            return None
        products, inflation = score_products(self.problem, chosen.fit)
        pvalues = term_pvalues(
            self.problem, self._terms, self._span, products, candidates, inflation
        )
        if pvalues.min() >= self._level:
            return None
        self._open[best := candidates[pvalues.argmin()]] = False
        return without(self._terms.columns_of([best]), joined(chosen.fit.columns, chosen.aliased))

    def admit(self, chosen: Selection, added: Array) -> Selection:
        problem, columns = self.problem, np.concatenate([chosen.fit.columns, added])
        if problem.residual_share(len(columns)) < LEAST_RESIDUAL_SHARE:
            return chosen
        if not (larger := fit_independent(problem, columns, chosen.fit)).fit.converged:
            return chosen
        self._span = extended_span(self._span, problem.design.correlation_rows(added), added)
        return Selection(larger.fit, joined(chosen.aliased, larger.aliased))


def neglected_factors(problem: Problem, fit: Fit) -> list[Array]:
    """Return the runs of dummies, in no term, whose dropped ones matter jointly for the fit."""
    design, held = problem.design, set(fit.columns.tolist())
    is_dummy = np.abs(design.scale**2 - design.center * (1 - design.center)) < ROUNDING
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
    runs = [
        run
        for run in runs
        if len(run) > 2 and not held.issuperset(run) and design.center[run].sum() > _FACTOR_COVERAGE
    ]
    if not runs:
        return []
    terms = DummyRuns(design, [np.array(run, np.intp) for run in runs], [[] for _ in runs])
    span = span_of(design.correlation_rows(fit.columns), fit.columns)
    pvalues = term_pvalues(
        problem, terms, span, score_products(problem, fit)[0], np.arange(len(runs))
    )
    return [terms.written[t] for t in np.flatnonzero(pvalues < _NEGLECT_LEVEL / len(runs))]
