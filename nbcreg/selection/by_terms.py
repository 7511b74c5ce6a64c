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
        """Return the correlations of `columns` with all columns, and with any fit's scores."""
        design = self.problem.design
        rows = self.known.of(design, columns) if self.known else design.correlation_rows(columns)
        if fit is None:
            return rows
        return np.column_stack([rows, self._response_products(fit)[columns]])

    def _extended_span(self, span: Array, columns: Array, fit: Fit) -> Array:
        return extended_span(span, self._correlation_rows(columns, fit), columns)

    def controls(self, chosen: Selection, constraint: Constraint) -> Array:
        """Return the selected columns, with the rest of the tested terms and their margins.

        The aliased columns of compound terms are put back. Otherwise the test would depend on
        which of a term's columns happened to be left out.
        """
        terms = self.terms
        aliased = chosen.aliased[terms.is_compound[terms.owner[chosen.aliased]]]
        columns = joined(chosen.fit.columns, aliased, terms.completed(constraint.columns))
        return without(columns, joined(constraint.columns, constraint.barred))

    def _directions(self, constraint: Constraint, directions: Array) -> tuple[Array, Array]:
        """Return the columns and the weights of the combinations whose predictors are sought.

        A term that is tested as a whole gives one combination for each level, including the
        reference level, so that the coding does not matter. Otherwise `directions` are kept.
        """
        terms = self.terms
        tested = constraint.columns
        whole_terms = [
            t for t in terms.inside(joined(tested, constraint.barred)) if terms.widths[t] > 1
        ]
        if len(directions) < len(tested) or not whole_terms:
            return tested, directions
        columns = joined(tested, *(terms.bases[t].columns for t in whole_terms))
        position = np.empty(len(terms.owner), np.intp)
        position[columns] = np.arange(len(columns))
        is_single = ~np.isin(terms.owner[tested], whole_terms)
        blocks = [np.eye(len(columns))[: len(tested)][is_single]]
        for term in whole_terms:
            basis = terms.bases[term]
            weights = basis.level_weights()
            by_level = np.zeros((weights.shape[1], len(columns)))
            np.add.at(by_level.T, position[basis.columns], weights)
            blocks.append(by_level)
        return columns, np.vstack(blocks)

    def _candidates(self, constraint: Constraint, model: Array) -> Array:
        """Return the compound terms that may join the columns `model` as controls.

        An interaction with a tested term may not, since it would change the hypothesis's meaning.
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
        """Return the products of all columns with the rows' standardized scores at the fit."""
        if fit not in self._scores:
            self._scores[fit] = score_products(self.problem, fit)[0][0]
        return self._scores[fit]

    @cached_property
    def _scores(self) -> dict[Fit, Array]:
        """The cache of `_response_products`."""
        return {}

    def _pvalues(self, fit: Fit, span: Array, targets: _Targets, candidates: Array) -> Array:
        """Return each candidate term's Bonferroni-adjusted p-value for predicting the targets.

        Let d be a target's standardized residual on the span, and u the residual of the rows'
        scores on the span and d. Every term is tested against d. Effects that are too small to
        detect in d or in u can still bias a test if they follow the same pattern in both. A term
        of several columns is therefore also tested against (d + u) / √2 and (d - u) / √2.
        """
        problem = self.problem
        columns = targets.columns
        score_loadings = span[:, -1]
        span = span[:, :-1]

        # The residuals d and u are represented by their products with all columns.
        products = targets.directions @ (targets.correlations.rows - span[:, columns].T @ span)
        variances = np.einsum("ij,ij->i", products[:, columns], targets.directions)
        varies = variances > ALIASED
        if not varies.any():
            return np.ones(len(candidates))
        deviations = np.sqrt(variances[varies, None])
        d = products[varies] / deviations
        scores = self._response_products(fit) - score_loadings @ span
        overlap = (targets.directions[varies] @ scores[columns])[:, None] / deviations
        u = scores - overlap * d
        residuals = np.array([d, d + u, d - u])
        residuals[1:] /= math.sqrt(2)

        weights = np.abs(targets.directions).mean(axis=0)
        design_effects = problem.covariance.direction_inflation(columns[None], weights[None])
        p_target, p_sum, p_difference = term_pvalues(
            problem, self.terms, span, residuals, candidates, np.mean(design_effects).item()
        )
        p_any = np.minimum(p_target, 2 * np.minimum(p_sum, p_difference))
        return len(d) * np.where(self.terms.widths[candidates] > 1, p_any, p_target)

    def predictors(self, chosen: Selection, constraint: Constraint, controls: Array) -> Array:
        """Return the further columns that predict what `constraint` tests, given `controls`.

        A scaled lasso selects plain columns. Compound terms then join one at a time, as long as
        the smallest p-value is below P(χ²₁ > 2 log p), where p is the number of terms.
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
        barred = np.concatenate([model, chosen.aliased, compound_columns])
        if not len(candidates) and not len(without(np.flatnonzero(problem.design.usable), barred)):
            return NO_COLUMNS
        directions, untested = tested_directions(constraint)
        span = span_of(self._correlation_rows(model, fit), model, untested)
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
                added = without(
                    terms.columns_of([candidates[best]]), joined(model, constraint.barred)
                )
                candidates = np.delete(candidates, best)
                model = joined(model, added)
                span = self._extended_span(span, added, fit)
            if len(candidates) == n_candidates:
                break
        return model[n_initial:]

    def predictors_of_unpenalized(self, chosen: Selection) -> Array:
        """Return the further columns that predict an unpenalized term, as if each were tested."""
        terms = self.terms
        model = chosen.fit.columns
        predictors: list[Array] = [NO_COLUMNS]
        for term in dict.fromkeys(terms.owner[self.problem.unpenalized].tolist()):
            fitted = np.intersect1d(terms.columns[term], model)
            if 0 < len(fitted) <= MOST_SHOWN:
                aliased = without(terms.columns[term], fitted)
                omission = replace(Constraint.omitting(fitted), barred=aliased)
                predictors.append(self.predictors(chosen, omission, without(model, fitted)))
        return joined(*predictors)

    def each(self, chosen: Selection, columns: list[int]) -> dict[int, list[int]]:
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
