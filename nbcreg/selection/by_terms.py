"""The steps of double selection that follow the path, for selection of whole terms."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from .._support.typing import Array
from ..estimation.design import ALIASED, NO_COLUMNS
from ..estimation.fit import Constraint, Fit, joined, without
from ..estimation.problem import Problem
from ..estimation.terms import Terms
from .by_columns import ByColumns
from .predictors import Correlations, PredictorSearch, extended_span, span_of, tested_directions
from .stepwise import Selection
from .term_search import TermCandidates, score_products, term_pvalues

# An unpenalized term with more columns than this counts as a control. The summary does not list its
# slopes, and its predictors are not added to the fit.
MOST_SHOWN = 30
# The least p in the second selection's threshold of 2 log p (Belloni et al., 2014).
_MIN_TERMS = 10


@dataclass(frozen=True, eq=False)
class _Targets:
    """The combinations of columns whose predictors are sought.

    Attributes
    ----------
    columns : ndarray of int, (m,)
        The columns that are combined.
    directions : ndarray, (r, m)
        The weights of each combination.
    correlations : Correlations
        The correlations of `columns` with all columns.
    """

    columns: Array
    directions: Array
    correlations: Correlations


class ByTerms(ByColumns):
    """Selects plain columns as `ByColumns` does, and compound terms by partial F tests.

    A compound term joins as a whole, with its margins. The spans in this class (see `span_of`) have
    one extra column at the end, for the rows' scores at the fit.
    """

    candidates = TermCandidates

    @property
    def terms(self) -> Terms:
        assert self.problem.terms is not None
        return self.problem.terms

    def _correlation_rows(self, columns: Array, fit: Fit | None = None) -> Array:
        """Return the (k, p) correlations of k `columns` with all p columns of the design.

        Selection computes its partial regressions from these, without the rows. They are looked up
        in `known` if correlations were computed in advance.

        Given a `fit`, the result is (k, p + 1), so that the columns can be projected out of the
        fit's residuals too. The last column is X'Ws, for the k standardized columns X and the row
        weights W. The generalized residuals s are the derivatives of the rows' losses in the index
        x'β, scaled to unit variance.
        """
        design = self.problem.design
        rows = self.known.of(design, columns) if self.known else design.correlation_rows(columns)
        if fit is None:
            return rows
        return np.column_stack([rows, self._response_products(fit)[columns]])

    def _extended_span(self, span: Array, columns: Array, fit: Fit) -> Array:
        """Return `span` with `columns` added to the controls that it describes.

        A span is the (rank, p + 1) array Q'[X, s], for an orthonormal basis Q of the controls, the
        standardized design X, and the rows' standardized scores s at `fit`.
        """
        return extended_span(span, self._correlation_rows(columns, fit), columns)

    def controls(self, chosen: Selection, constraint: Constraint) -> Array:
        """Return the controls of a test that come from the model `chosen` for the response.

        They are its columns, the untested columns of the tested terms, and those terms' margins
        (their lower-order terms, such as a and b for a:b). `constraint.barred` are columns that the
        hypothesis names but cannot test, and they may not be controls.

        Where `chosen` left out a column of a compound term (a factor, spline or interaction) as
        collinear, it is put back. Otherwise the test would depend on which one happened to be left
        out.
        """
        terms = self.terms
        aliased = chosen.aliased[terms.is_compound[terms.owner[chosen.aliased]]]
        columns = joined(chosen.fit.columns, aliased, terms.completed(constraint.columns))
        return without(columns, joined(constraint.columns, constraint.barred))

    def _directions(self, constraint: Constraint, directions: Array) -> tuple[Array, Array]:
        """Return the variables that the second step of double selection must find predictors of.

        Variable i is `X[:, columns] @ weights[i]` for the standardized design X, and the result is
        these (m,) columns and (r, m) weights. Ordinarily they are the tested `constraint.columns`
        and `directions`, which has a row of weights on them for each restriction.

        The exception is a hypothesis that fixes every tested slope and covers a whole term of
        several columns, such as all the dummies of a factor. Its predictors must not depend on the
        coding, so the term gives one variable for each level: the standardized indicator, including
        that of the reference level. For a spline or an interaction, a level is a distinct row, and
        its indicator is projected on the term. Each other tested column is a variable of its own.
        """
        terms = self.terms
        tested = constraint.columns
        # `inside` lists the terms that the columns cover. Columns that the hypothesis names but
        # cannot test (`barred`) count toward that. A term's width is its degrees of freedom.
        whole_terms = [
            t for t in terms.inside(joined(tested, constraint.barred)) if terms.widths[t] > 1
        ]
        if len(directions) < len(tested) or not whole_terms:
            return tested, directions
        columns = joined(tested, *(terms.bases[t].columns for t in whole_terms))
        # `position` maps a column of the design to its place in `columns`, and `terms.owner` maps
        # it to its term. The first block has a unit row for each tested column of no whole term.
        position = np.empty(len(terms.owner), np.intp)
        position[columns] = np.arange(len(columns))
        is_single = ~np.isin(terms.owner[tested], whole_terms)
        blocks = [np.eye(len(columns))[: len(tested)][is_single]]
        for term in whole_terms:
            basis = terms.bases[term]
            # Column l holds the coefficients on `basis.columns` that single out level l.
            weights = basis.level_weights()
            by_level = np.zeros((weights.shape[1], len(columns)))
            np.add.at(by_level.T, position[basis.columns], weights)
            blocks.append(by_level)
        return columns, np.vstack(blocks)

    def _candidates(self, constraint: Constraint, model: Array) -> Array:
        """Return the numbers of the compound terms that may become further controls of a test.

        A compound term is a factor, spline or interaction. `model` holds the tested columns and the
        controls so far, and `constraint.barred` the columns that the hypothesis names but cannot
        test. A candidate has a column outside both, and at least one degree of freedom (`widths`).

        An interaction is no candidate if a tested term is among its `margins`, or lower-order
        terms: with a:b in the model, the slope of a would mean something else. `owner` maps a
        column to its term, and `inside` lists the terms that some columns cover wholly.
        """
        terms = self.terms
        tested = set(terms.owner[constraint.columns].tolist())
        inside = set(terms.inside(joined(model, constraint.barred)))
        compound = np.flatnonzero(terms.is_compound & (terms.widths > 0)).tolist()
        return np.array(
            [t for t in compound if t not in inside and tested.isdisjoint(terms.margins[t])],
            np.intp,
        )

    def _response_products(self, fit: Fit) -> Array:
        """Return X'Ws, (p,), for the standardized design X and the row weights W.

        s holds the derivatives of the rows' losses in the index at `fit`, scaled to unit variance.
        """
        if fit not in self._scores:
            self._scores[fit] = score_products(self.problem, fit)[0][0]
        return self._scores[fit]

    @cached_property
    def _scores(self) -> dict[Fit, Array]:
        """The cache of `_response_products`."""
        return {}

    def _pvalues(self, fit: Fit, span: Array, targets: _Targets, candidates: Array) -> Array:
        """Return the (c,) p-values of the `candidates` terms for predicting any of the targets.

        Target i is the tested combination `X[:, targets.columns] @ targets.directions[i]` of the
        standardized design X. `span` is the (rank, p + 1) array Q'[X, s]. Here Q is an orthonormal
        basis of the controls, and s holds the rows' scores at `fit`, scaled to unit variance.

        Let d be a target's residual on Q, scaled to unit variance, and u the residual of s on Q and
        d. Every term gets a partial F test against d. Effects that are too small to detect in d or
        in u can still bias a test if they follow the same pattern in both. A term of several
        columns is therefore also tested against (d + u) / √2 and (d − u) / √2, and gets
        min(p_d, 2 p₊, 2 p₋). The least p-value over the targets is multiplied by their number
        (Bonferroni), so it may exceed 1.
        """
        problem = self.problem
        columns = targets.columns
        score_loadings = span[:, -1]
        span = span[:, :-1]

        # The residuals d and u are never formed. Each target has a row of their products with the p
        # columns, d'X and u'X. `targets.correlations.rows` is `X[:, columns]'X`.
        products = targets.directions @ (targets.correlations.rows - span[:, columns].T @ span)
        variances = np.einsum("ij,ij->i", products[:, columns], targets.directions)
        # A target that the controls determine leaves nothing to predict.
        varies = variances > ALIASED
        if not varies.any():
            return np.ones(len(candidates))
        deviations = np.sqrt(variances[varies, None])
        d = products[varies] / deviations
        # The residual of s on Q has the products `scores` with X, and `overlap` with d.
        scores = self._response_products(fit) - score_loadings @ span
        overlap = (targets.directions[varies] @ scores[columns])[:, None] / deviations
        # u is not rescaled. Its variance is 1 less the share of s that Q and d explain, so the
        # tests of d ± u, which take it as 1, err toward larger p-values.
        u = scores - overlap * d
        residuals = np.array([d, d + u, d - u])
        residuals[1:] /= math.sqrt(2)

        # Clusters inflate the variance of these products. One design effect serves for all: that
        # of a target with the mean absolute weights, averaged over the p columns.
        weights = np.abs(targets.directions).mean(axis=0)
        design_effects = problem.covariance.direction_inflation(columns[None], weights[None])
        inflation = np.mean(design_effects).item()
        # Each of the three holds every candidate's least p-value over the targets.
        p_target, p_sum, p_difference = term_pvalues(
            problem, self.terms, span, residuals, candidates, inflation
        )
        p_any = np.minimum(p_target, 2 * np.minimum(p_sum, p_difference))
        return len(d) * np.where(self.terms.widths[candidates] > 1, p_any, p_target)

    def predictors(self, chosen: Selection, constraint: Constraint, controls: Array) -> Array:
        """Return the further columns to control for, because they predict what `constraint` tests.

        This is the second step of double selection (Belloni, Chernozhukov and Hansen, 2014), which
        catches confounders that `chosen`, the model for the response, missed. The *targets* are the
        tested combinations of `constraint.columns`, and are regressed given the `controls`.

        1. A scaled lasso of each target selects among the plain columns, each a term by itself.
        2. Compound terms (factors, splines and interactions) join one at a time, with their
           lower-order terms. The next is the one with the least p-value in a partial F test for
           predicting a target, alone or together with the response's generalized residuals. It
           needs a p-value below P(χ²₁ > 2 log p), the level that matches the lasso's penalty. Here
           p is the number of terms, and at least `_MIN_TERMS`.

        If a compound term joined, both steps run once more.
        """
        problem = self.problem
        terms = self.terms
        fit = chosen.fit
        model = np.concatenate([constraint.columns, controls])
        n_initial = len(model)
        if not len(constraint.columns) or n_initial == problem.design.n_usable:
            return NO_COLUMNS
        candidates = self._candidates(constraint, model)
        compound_columns = np.flatnonzero(terms.is_compound[terms.owner])
        # The lasso may not select these. `chosen.aliased` were left out as collinear.
        barred = np.concatenate([model, chosen.aliased, compound_columns])
        if not len(candidates) and not len(without(np.flatnonzero(problem.design.usable), barred)):
            return NO_COLUMNS
        directions, untested = tested_directions(constraint)
        # The span is Q'[X, s], for the standardized design X, the generalized residuals s at `fit`,
        # and an orthonormal basis Q of what is projected out: the controls, and the untested
        # combinations of the tested columns. The lasso does not use its last column.
        span = span_of(self._correlation_rows(model, fit), model, mixing=untested)
        # Target i is `X[:, columns] @ directions[i]`. A tested factor has one for each level.
        columns, directions = self._directions(constraint, directions)
        targets = _Targets(
            columns, directions, Correlations(columns, self._correlation_rows(columns))
        )
        level = special.chdtrc(1, 2 * math.log(max(terms.count, _MIN_TERMS)))

        for _ in range(2):  # A term that joins can reveal further plain columns.
            search = PredictorSearch(problem, targets.correlations, span[:, :-1].copy(), barred)
            is_predictor = search.of_directions(np.tile(columns, (len(directions), 1)), directions)
            added = np.flatnonzero(is_predictor.any(axis=0))
            model = joined(model, added)
            span = self._extended_span(span, added, fit)

            n_candidates = len(candidates)
            while len(candidates):
                pvalues = self._pvalues(fit, span, targets, candidates)
                best = pvalues.argmin()
                if not pvalues[best] < level:
                    break
                # `constraint.barred` are columns that the hypothesis names but cannot test.
                added = without(
                    terms.columns_of([candidates[best]]), joined(model, constraint.barred)
                )
                candidates = np.delete(candidates, best)
                model = joined(model, added)
                span = self._extended_span(span, added, fit)
            if len(candidates) == n_candidates:  # No term joined.
                break
        return model[n_initial:]

    def predictors_of_unpenalized(self, chosen: Selection) -> Array:
        """Return the columns to add to the model `chosen`, so that no confounder is left out.

        The unpenalized terms are those whose slopes the user wants to estimate. A column that
        predicts one of them can bias those slopes even if it predicts the response too weakly to be
        chosen. So for each such term, the second step of double selection finds its predictors, as
        for a test that its slopes are 0 with the rest of the model as controls. The result is their
        union. A term with more than `MOST_SHOWN` fitted columns is taken to be a control itself,
        and is skipped. `terms.owner` maps a column to its term.
        """
        terms = self.terms
        model = chosen.fit.columns
        predictors: list[Array] = [NO_COLUMNS]
        for term in dict.fromkeys(terms.owner[self.problem.unpenalized].tolist()):
            fitted = np.intersect1d(terms.columns[term], model)
            if 0 < len(fitted) <= MOST_SHOWN:
                # The term's columns that the fit left out as collinear may not return as controls.
                aliased = without(terms.columns[term], fitted)
                omission = replace(Constraint.omitting(fitted), barred=aliased)
                predictors.append(self.predictors(chosen, omission, without(model, fitted)))
        return joined(*predictors)

    def each(self, chosen: Selection, columns: list[int]) -> dict[int, list[int]]:
        """Map each of `columns` to all the controls for the test that its slope is 0.

        By double selection, they are the controls from the model `chosen` for the response,
        followed by the columns that predict the tested one. Any that are collinear with earlier
        ones are left out.
        """
        controls_by_column = {}
        for column in columns:
            omission = Constraint.omitting(np.array([column], np.intp))
            controls = self.controls(chosen, omission)
            controls = joined(controls, self.predictors(chosen, omission, controls))
            controls_by_column[column] = controls[
                self.problem.design.independent(controls)
            ].tolist()
        return controls_by_column


def selector(problem: Problem, known: Correlations | None = None) -> ByColumns:
    """Return the selector of whole terms if the problem has terms, and else that of columns."""
    return (ByColumns if problem.terms is None else ByTerms)(problem, known)
