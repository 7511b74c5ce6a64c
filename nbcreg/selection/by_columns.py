"""Selection column by column, after the path: for the response, and for what is tested."""

import numpy as np

from .._support.typing import Array
from ..estimation.fit import Constraint, joined, without
from ..estimation.problem import Problem
from .predictors import (
    Correlations,
    PredictorSearch,
    predictors_of_hypothesis,
    predictors_within,
    span_of,
)
from .stepwise import Candidates, ColumnCandidates, Selection, forward_selection


class ByColumns:
    candidates: type[Candidates] = ColumnCandidates

    def __init__(self, problem: Problem, known: Correlations | None = None) -> None:
        self.problem, self.known = problem, known

    def forward(self, chosen: Selection, margin: float) -> Selection:
        """Add what the path overlooked, if it gains `margin` times its cost."""
        return forward_selection(self.candidates, self.problem, chosen, margin)

    def controls(self, chosen: Selection, constraint: Constraint) -> Array:
        """Return the controls of a test before its second selection."""
        return without(chosen.fit.columns, constraint.columns)

    def predictors(self, chosen: Selection, constraint: Constraint, controls: Array) -> Array:
        return predictors_of_hypothesis(
            self.problem, constraint, controls, chosen.aliased, self.known
        )

    def predictors_of_unpenalized(self, chosen: Selection) -> Array:
        # One that the model left out as aliased is predicted by the model itself.
        model = chosen.fit.columns
        wanted = np.intersect1d(self.problem.unpenalized, model).tolist()
        found = predictors_within(self.problem, model, wanted, chosen.aliased)
        return np.array(sorted({j for own in found for j in own}), np.intp)

    def each(self, chosen: Selection, columns: list[int]) -> dict[int, list[int]]:
        """Return all controls for the test of each column alone."""
        problem, model, aliased = self.problem, chosen.fit.columns, chosen.aliased
        known = self.known or Correlations.of_columns(
            problem.design, joined(model, np.array(columns, np.intp))
        )
        held = model.tolist()
        inside, outside = [j for j in columns if j in held], [j for j in columns if j not in held]
        span = span_of(known.of(problem.design, model), model)
        search = PredictorSearch(problem, known, span, np.concatenate([model, aliased]))
        found = search.of_columns(outside) + predictors_within(
            problem, model, inside, aliased, known
        )
        return {
            j: [k for k in held if k != j] + own
            for j, own in zip(outside + inside, found, strict=True)
        }
