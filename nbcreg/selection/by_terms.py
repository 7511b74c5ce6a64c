"""Selection by whole terms, after the path."""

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

# An unpenalized term of more columns than this is a control, whose own slopes are not reported.
MOST_SHOWN = 30
# The second selection's threshold, 2 log p (Belloni et al., 2014), counts at least so many terms.
_FEWEST_TERMS = 10


@dataclass(frozen=True, eq=False)
class _Aim:
    """Directions, as weights on `columns`, whose correlations with all are `known`."""

    columns: Array
    directions: Array
    known: Correlations


class ByTerms(ByColumns):
    """Plain columns go as before. Other terms join whole, with their margins, by `term_pvalues`."""

    candidates = TermCandidates

    @property
    def terms(self) -> Terms:
        assert self.problem.terms is not None
        return self.problem.terms

    def _rows(self, columns: Array, fit: Fit | None = None) -> Array:
        """Return correlations with all columns, and then with the scores of any `fit`."""
        design = self.problem.design
        rows = self.known.of(design, columns) if self.known else design.correlation_rows(columns)
        return (
            rows if fit is None else np.column_stack([rows, self._response_products(fit)[columns]])
        )

    def _extended(self, span: Array, columns: Array, fit: Fit) -> Array:
        return extended_span(span, self._rows(columns, fit), columns)

    def controls(self, chosen: Selection, constraint: Constraint) -> Array:
        """A term's aliased columns come back, or the test would depend on which those are."""
        terms, aliased = self.terms, chosen.aliased
        aliased = aliased[terms.is_compound[terms.owner[aliased]]]
        columns = joined(chosen.fit.columns, aliased, terms.completed(constraint.columns))
        return without(columns, joined(constraint.columns, constraint.barred))

    def _directions(self, constraint: Constraint, directions: Array) -> tuple[Array, Array]:
        """For terms that are tested whole, each level is a direction, the reference too."""
        terms, tested = self.terms, constraint.columns
        whole = terms.inside(joined(tested, constraint.barred))
        if len(directions) < len(tested) or not (
            whole := [t for t in whole if terms.widths[t] > 1]
        ):
            return tested, directions
        columns = joined(tested, *(terms.bases[t].columns for t in whole))
        place = np.empty(len(terms.owner), np.intp)
        place[columns] = np.arange(len(columns))
        parts = [np.eye(len(columns))[: len(tested)][~np.isin(terms.owner[tested], whole)]]
        for basis in (terms.bases[term] for term in whole):
            parts.append(np.zeros((len(basis.probes), len(columns))))
            np.add.at(parts[-1].T, place[basis.columns], basis.weights @ basis.probes.T)
        return columns, np.vstack(parts)

    def _candidates(self, constraint: Constraint, held: Array) -> Array:
        """An interaction with a tested term would change what the hypothesis means."""
        terms = self.terms
        tested = set(terms.owner[constraint.columns].tolist())
        inside = set(terms.inside(joined(held, constraint.barred)))
        compound = np.flatnonzero(terms.is_compound & (terms.widths > 0)).tolist()
        return np.array(
            [t for t in compound if t not in inside and tested.isdisjoint(terms.margins[t])],
            np.intp,
        )

    def _response_products(self, fit: Fit) -> Array:
        if fit not in self._scores:
            self._scores[fit] = score_products(self.problem, fit)[0][0]
        return self._scores[fit]

    @cached_property
    def _scores(self) -> dict[Fit, Array]:
        return {}

    def _pvalues(self, fit: Fit, span: Array, aim: _Aim, candidates: Array) -> Array:
        """Return each candidate's Bonferroni-adjusted partial F test for the directions.

        Effects too small to see in a direction or in the response can bias a test if they are the
        same in both. They then show in the sum or the difference of the two.
        """
        problem, columns, loadings, span = self.problem, aim.columns, span[:, -1], span[:, :-1]
        products = aim.directions @ (aim.known.rows - span[:, columns].T @ span)
        variances = np.einsum("ij,ij->i", products[:, columns], aim.directions)
        if not (left := variances > ALIASED).any():
            return np.ones(len(candidates))
        lengths = np.sqrt(variances[left, None])
        products, weights = products[left] / lengths, np.abs(aim.directions).mean(axis=0)
        inflation = np.mean(
            problem.covariance.direction_inflation(columns[None], weights[None])
        ).item()
        response = self._response_products(fit) - loadings @ span
        overlap = (aim.directions[left] @ response[columns])[:, None] / lengths
        response = response - overlap * products
        stack = np.array([products, products + response, products - response])
        stack[1:] /= math.sqrt(2)
        alone, *shared = term_pvalues(problem, self.terms, span, stack, candidates, inflation)
        wide = self.terms.widths[candidates] > 1
        return len(products) * np.where(wide, np.minimum(alone, 2 * np.minimum(*shared)), alone)

    def predictors(self, chosen: Selection, constraint: Constraint, controls: Array) -> Array:
        problem, terms, tested = self.problem, self.terms, constraint.columns
        held = found = np.concatenate([tested, controls])
        if not len(tested) or len(held) == problem.design.n_usable:
            return NO_COLUMNS
        directions, mixing = tested_directions(constraint, len(controls))
        span, candidates = (
            span_of(self._rows(held, chosen.fit), held, mixing),
            self._candidates(constraint, held),
        )
        columns, directions = self._directions(constraint, directions)
        aim = _Aim(columns, directions, Correlations(columns, self._rows(columns)))
        barred = np.concatenate(
            [held, chosen.aliased, np.flatnonzero(terms.is_compound[terms.owner])]
        )
        level = special.chdtrc(1, 2 * math.log(max(terms.count, _FEWEST_TERMS)))
        for _ in range(2):  # A term that joins can bring plain columns to light.
            search = PredictorSearch(problem, aim.known, span[:, :-1].copy(), barred)
            flags = search.of_directions(np.tile(columns, (len(directions), 1)), directions)
            added, before = np.flatnonzero(flags.any(axis=0)), len(candidates)
            found, span = joined(found, added), self._extended(span, added, chosen.fit)
            while (
                len(candidates)
                and (pvalues := self._pvalues(chosen.fit, span, aim, candidates)).min() < level
            ):
                best, candidates = (
                    candidates[pvalues.argmin()],
                    np.delete(candidates, pvalues.argmin()),
                )
                added = without(terms.columns_of([best]), joined(found, constraint.barred))
                found, span = joined(found, added), self._extended(span, added, chosen.fit)
            if len(candidates) == before:
                break
        return found[len(held) :]

    def predictors_of_unpenalized(self, chosen: Selection) -> Array:
        terms, model, found = self.terms, chosen.fit.columns, [NO_COLUMNS]
        for term in dict.fromkeys(terms.owner[self.problem.unpenalized].tolist()):
            own = np.intersect1d(terms.columns[term], model)
            if 0 < len(own) <= MOST_SHOWN:
                omission = replace(
                    Constraint.omitting(own), barred=without(terms.columns[term], own)
                )
                found.append(self.predictors(chosen, omission, without(model, own)))
        return joined(*found)

    def each(self, chosen: Selection, columns: list[int]) -> dict[int, list[int]]:
        found = {}
        for column in columns:
            omission = Constraint.omitting(np.array([column], np.intp))
            controls = self.controls(chosen, omission)
            controls = joined(controls, self.predictors(chosen, omission, controls))
            found[column] = controls[self.problem.design.independent(controls)].tolist()
        return found


def selector(problem: Problem, known: Correlations | None = None) -> ByColumns:
    return (ByColumns if problem.terms is None else ByTerms)(problem, known)
