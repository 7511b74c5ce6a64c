"""The steps of double selection that follow the path, for selection of single columns."""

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
from .stepwise import ColumnCandidates, ForwardCandidates, Selection, forward_selection


class ByColumns:
    """Takes forward steps for the response, and selects the predictors of what is tested.

    Attributes
    ----------
    problem : Problem
        The problem whose columns are selected.
    known : Correlations or None
        Rows of the correlation matrix that were computed in advance.
    """

    candidates: type[ForwardCandidates] = ColumnCandidates

    def __init__(self, problem: Problem, known: Correlations | None = None) -> None:
        self.problem = problem
        self.known = known

    def forward(self, chosen: Selection, margin: float) -> Selection:
        """Return the model `chosen` after forward selection, which adds what the path missed.

        A candidate joins if it lowers n times the mean loss by more than `margin` times its cost in
        the information criterion.
        """
        return forward_selection(self.candidates, self.problem, chosen, margin)

    def controls(self, chosen: Selection, constraint: Constraint) -> Array:
        """Return the controls of a test that were selected because they predict the response."""
        return without(chosen.fit.columns, constraint.columns)

    def predictors(self, chosen: Selection, constraint: Constraint, controls: Array) -> Array:
        """Return the further columns that predict what `constraint` tests, given `controls`."""
        return predictors_of_hypothesis(
            self.problem, constraint, controls, chosen.aliased, self.known
        )

    def predictors_of_unpenalized(self, chosen: Selection) -> Array:
        """Return the sorted indices of the further columns that predict an unpenalized column.

        This is the second step of double selection. An unpenalized column is typically a treatment,
        whose slope is biased if a confounder is left out for predicting the response only weakly.
        So the reported fit also includes these columns.

        `chosen` is the first step's model of the response. For each unpenalized column in it, a
        scaled lasso selects predictors from outside the model, given the model's other columns. It
        may not select `chosen.aliased`, the columns that the model left out as collinear.
        """
        model = chosen.fit.columns
        # An unpenalized column that was left out as aliased is already predicted by the model.
        targets = np.intersect1d(self.problem.unpenalized, model).tolist()
        predictors = predictors_within(self.problem, model, targets, chosen.aliased)
        return np.array(sorted({j for columns in predictors for j in columns}), np.intp)

    def each(self, chosen: Selection, columns: list[int]) -> dict[int, list[int]]:
        """Map each of `columns` to the indices of the controls for the test of that column alone.

        Double selection guards the test of column j against omitted confounders. Its controls are
        the other columns of the model `chosen`, which predict the response, followed by those that
        a scaled lasso selects for predicting column j given them. The lasso may not select
        `chosen.aliased`, the columns that the model left out as collinear.

        The lasso needs only the columns' correlations, `known`. It projects the model out through
        `span`, which is Q'X for the standardized design X and an orthonormal basis Q of the model.
        """
        problem = self.problem
        model = chosen.fit.columns
        # The correlations of these columns with all others, unless they were computed in advance.
        known = self.known or Correlations.of_columns(
            problem.design, joined(model, np.array(columns, np.intp))
        )
        selected = model.tolist()
        inside = [j for j in columns if j in selected]
        outside = [j for j in columns if j not in selected]
        # The tests of all columns outside the model project out the same controls, and so share one
        # search. A column inside the model must first be taken out of the controls.
        span = span_of(known.of(problem.design, model), model)
        search = PredictorSearch(
            problem, known, span, barred=np.concatenate([model, chosen.aliased])
        )
        all_predictors = search.of_columns(outside)
        all_predictors += predictors_within(
            problem, model, inside, excluded=chosen.aliased, known=known
        )
        return {
            j: [k for k in selected if k != j] + predictors
            for j, predictors in zip(outside + inside, all_predictors, strict=True)
        }
