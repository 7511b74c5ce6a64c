"""Find the terms that predict a residual, through many small effects or through one level."""

import numpy as np
from scipy import special

from .._kernels.shares import joint_share, single_shares
from .._support.tolerances import TINY
from .._support.typing import Array
from ..covariance.null_distributions import partial_f_pvalue
from ..estimation.design import NO_COLUMNS
from ..estimation.fit import Fit, joined, without
from ..estimation.problem import Problem
from ..estimation.terms import DummyRuns, Terms, undeclared_factors
from .criteria import LEAST_RESIDUAL_SHARE, column_cost
from .predictors import extended_span, span_of
from .stepwise import ForwardCandidates, Selection, fit_independent

# Exclusive dummies count as a factor if they cover this share of the rows. The bar is low, since
# they then enter only if a joint test finds that they matter.
_LEAST_COVERED = 0.3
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
    """Return the p-value of each candidate term for predicting the residual that it fits best.

    A term of several columns gets two partial F tests: one of all its columns, and one of its most
    extreme level, with a Bonferroni adjustment for the number of levels. The smaller p-value is
    returned. It is not adjusted for the number of residuals.

    Parameters
    ----------
    problem : Problem
        The problem, which gives the degrees of freedom.
    terms : Terms
        All terms.
    span : ndarray, (rank, p)
        Q'X, for the standardized design X and an orthonormal basis Q of the controls.
    products : ndarray, (..., m, p)
        The products with the p columns of m residuals on the controls, each of unit variance.
    candidates : ndarray of int, (c,)
        The terms to test.
    inflation : float
        The design effect, which divides the partial R² of a term that has a single column.

    Returns
    -------
    ndarray, (..., c)
    """
    design = problem.design
    rank = len(span)
    # The residual degrees of freedom of the controls. The floor leaves one after a column is added.
    df = max(design.effective_nobs - rank - 1 - design.n_absorbed, 2)
    residuals = products.reshape(-1, products.shape[-1])
    widths = terms.widths[candidates]
    is_single = widths == 1
    # A term is tested through an orthonormal basis of it, whose number of vectors is its width.
    # Here is a row for each vector, with its products with the span and then with the residuals.
    rows = terms.in_bases(np.column_stack([span.T, residuals.T]))

    # The partial R² of each whole term, and that of its best level, for each residual.
    r_squared = np.zeros((2, len(candidates), len(residuals)))
    term_df = np.zeros(len(candidates))
    n_levels = np.zeros(len(candidates))
    single_rows = rows[terms.starts[candidates[is_single]]]
    r_squared[0, is_single] = single_shares(single_rows, rank) / inflation
    for i in np.flatnonzero(widths > 1).tolist():
        term = candidates[i]
        term_rows = rows[terms.starts[term] : terms.starts[term + 1]]
        by_level = terms.bases[term].by_level(term_rows)
        r_squared[0, i], term_df[i] = joint_share(term_rows, rank)
        r_squared[1, i] = single_shares(by_level, rank).max(axis=0)
        n_levels[i] = len(by_level)
    # Keep the largest partial R² over the m residuals.
    largest = r_squared.reshape(2, len(candidates), *products.shape[:-1]).max(axis=-1)
    term_r_squared, level_r_squared = np.moveaxis(largest, 1, -1)

    # A term of several columns gets the p-value 1 if it adds no rank to the controls, or so much
    # that at most one residual degree of freedom is left.
    is_joint = (widths > 1) & (term_df > 0) & (term_df < df - 1)
    n_added = np.where(is_joint, term_df, 1)
    pvalues = partial_f_pvalue(1 - term_r_squared, n_added, df - n_added)
    pvalues = np.where(is_single | is_joint, pvalues, 1)
    level_pvalues = n_levels * partial_f_pvalue(1 - level_r_squared, 1, df - 1)
    return np.where(is_joint, np.minimum(pvalues, level_pvalues), pvalues)


def score_products(problem: Problem, fit: Fit) -> tuple[Array, float]:
    """Return X'Ws as a (1, p) array, and the design effect of any clusters on its variance.

    X is the standardized design and W holds the row weights. The scores s are the derivatives of
    the rows' losses in the index at `fit`, scaled to unit variance. They play the part of
    standardized residuals: X'Ws is the loss's gradient in all p slopes, over the scores' root mean
    square.
    """
    step = problem.step_at(fit)
    products = step.gradient_of_all / np.sqrt(max(step.mean_square_score, TINY))
    return products[None], problem.covariance.response_inflation(step)


def _enlarged(problem: Problem, chosen: Selection, added: Array) -> Selection | None:
    """Refit with the `added` columns. Return None if the rows are too few or the fit fails."""
    columns = np.concatenate([chosen.fit.columns, added])
    if problem.residual_share(len(columns)) < LEAST_RESIDUAL_SHARE:
        return None
    larger = fit_independent(problem, columns, chosen.fit)
    if not larger.fit.converged:
        return None
    return Selection(larger.fit, joined(chosen.aliased, larger.aliased))


class TermCandidates(ForwardCandidates):
    """Whole terms as candidates. The one with the smallest p-value is next, with its margins."""

    def __init__(self, problem: Problem, chosen: Selection, margin: float) -> None:
        """Prepare forward selection of a formula's whole terms, starting from the model `chosen`.

        A term, such as a factor or a spline, has several columns, so it is judged by an F test. The
        test's `_level` is set to be as strict as the rule for a single column, which joins if it
        lowers n times the mean loss by `margin` times its cost in the information criterion. An
        irrelevant column lowers that by χ²₁ / 2, so

            `_level` = P(χ²₁ > 2 × `margin` × cost).

        The cost is that of the "calibrated" criterion, the only one under which forward steps are
        taken. `_untried` flags the terms that remain candidates: at first, all whose number of
        degrees of freedom (`widths`) is not 0.
        """
        super().__init__(problem, chosen, margin)
        assert problem.terms is not None
        self._terms = problem.terms
        cost = column_cost("calibrated", problem.nobs, self._terms.count)
        self._level = special.chdtrc(1, 2 * margin * cost)
        self._untried = self._terms.widths > 0
        # `_span` will be Q'X, (rank, p), for the standardized design X and an orthonormal basis Q
        # of the model's columns. It starts empty, and takes in `_not_in_span` when it is next used.
        self._span: Array = np.empty((0, len(problem.design.scale)))
        self._not_in_span = chosen.fit.columns

    def most_promising(self, chosen: Selection) -> Array | None:
        """Return the new columns of the term to try next and of its lower-order terms, or None.

        Each term that is neither in the model nor already tried gets a partial F test of whether it
        predicts the rows' scores at the current fit, given the model's columns. The term with the
        smallest p-value is next, if that is below `_level`. `_span` is Q'X, (rank, p), for the
        standardized design X and an orthonormal basis Q of the model's columns.
        """
        self._untried[self._terms.inside(joined(chosen.fit.columns, chosen.aliased))] = False
        candidates = np.flatnonzero(self._untried)
        if not len(candidates):
            return None
        # The span is extended only now, since that is costly after a factor of many levels.
        if len(added := self._not_in_span):
            rows = self.problem.design.correlation_rows(added)
            self._span, self._not_in_span = extended_span(self._span, rows, added), NO_COLUMNS
        products, inflation = score_products(self.problem, chosen.fit)
        pvalues = term_pvalues(
            self.problem, self._terms, self._span, products, candidates, inflation
        )
        if pvalues.min() >= self._level:
            return None
        best = candidates[pvalues.argmin()]
        self._untried[best] = False
        return without(self._terms.columns_of([best]), joined(chosen.fit.columns, chosen.aliased))

    def admit(self, chosen: Selection, added: Array) -> Selection:
        """Take one step of forward selection: refit the model `chosen` with a term's columns.

        `added` holds those columns' positions in the design. The term has already passed its F
        test, so its fall in the loss is not checked. Return the larger unpenalized model, or
        `chosen` itself if the refit would leave too few residual degrees of freedom or does not
        converge.
        """
        larger = _enlarged(self.problem, chosen, added)
        if larger is None:
            return chosen
        # The next F tests are given the model's columns, so their basis must take these in.
        self._not_in_span = added
        return larger


def _dummy_runs(problem: Problem) -> list[Array]:
    """Return the columns of each factor that was given as separate 0/1 columns.

    That is a run of three or more dummies of which no two are 1 in the same row, and which together
    cover over the share `_LEAST_COVERED` of the rows. The dummies of a factor or an interaction in
    the formula are left out, since such a compound term is already selected as a whole.
    """
    design = problem.design
    is_dummy = design.is_dummy & design.usable
    if problem.terms is not None:
        is_dummy &= ~problem.terms.is_compound[problem.terms.owner]
    dummies = np.flatnonzero(is_dummy)
    # A dummy's centre is its mean, which is the share of the rows that it covers.
    runs = undeclared_factors(design, dummies, design.center[dummies], _LEAST_COVERED)
    return [dummies[run] for run in runs]


def neglected_factors(problem: Problem, fit: Fit) -> list[Array]:
    """Return the columns of each undeclared factor whose unselected dummies matter jointly.

    An undeclared factor is a run of three or more mutually exclusive dummies that were candidates
    one by one. Such selection can drop many small effects that are significant together.

    Each run that is not wholly in `fit` is tested for predicting the rows' scores at that fit,
    given its columns, by the partial F tests of `term_pvalues`. The level is `_NEGLECT_LEVEL` over
    the number of runs (Bonferroni). These tests take the rows as independent.
    """
    design = problem.design
    selected = set(fit.columns.tolist())
    runs = [run for run in _dummy_runs(problem) if not selected.issuperset(run.tolist())]
    if not runs:
        return []
    # Each run becomes a term without lower-order terms, and `terms.written[t]` is run t. The fit's
    # columns are projected out through `span`, which is Q'X for an orthonormal basis Q of them.
    terms = DummyRuns(design, runs, [[] for _ in runs])
    span = span_of(design.correlation_rows(fit.columns), fit.columns)
    products, _ = score_products(problem, fit)
    pvalues = term_pvalues(problem, terms, span, products, np.arange(len(runs)))
    return [terms.written[t] for t in np.flatnonzero(pvalues < _NEGLECT_LEVEL / len(runs))]


def with_neglected_factors(problem: Problem, chosen: Selection, judged_by: Fit) -> Selection:
    """Return `chosen` with all the dummies of each factor that the fit `judged_by` neglects.

    A factor here is a run of mutually exclusive dummies that were candidates one by one. It is
    neglected if those that a fit lacks are jointly significant. The search is repeated at the
    enlarged fit, because a weak factor may only show once a strong one is in the model. It ends
    without a round's factors if there are too few rows for them, or if their fit fails.
    """
    while factors := neglected_factors(problem, judged_by):
        added = without(joined(*factors), joined(chosen.fit.columns, chosen.aliased))
        larger = _enlarged(problem, chosen, added) if len(added) else None
        if larger is None:
            break
        chosen = larger
        judged_by = chosen.fit
        # Another search is costly beside a large factor, and is in vain if nothing is left to add.
        taken = joined(chosen.fit.columns, chosen.aliased)
        if all(np.isin(run, taken).all() for run in _dummy_runs(problem)):
            break
    return chosen
