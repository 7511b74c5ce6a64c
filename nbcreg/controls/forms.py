"""One class for each way of modelling the controls: linear, flexible, or with a regressor.

To add a way, subclass `Controls` and list the subclass in `CONTROLS`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._support.parallel import Workers
from .._support.typing import Array
from ..distribution.transformation import Transformation
from ..estimation.cells import Cells
from ..estimation.design import NO_COLUMNS, Design, PicklesFields, make_design
from ..estimation.fit import joined, without
from ..estimation.problem import Problem
from ..estimation.store import ColumnStore
from ..selection.procedures import ReportedFit, procedure_of
from ..selection.stepwise import Selection, fit_independent
from ..selection.tuning import QUIET
from .dictionary import choose_dictionary
from .expansions import CrossFitted, Expansion, append_columns
from .learning import cross_fitted


class ControlledFit(NamedTuple):
    """The result of `Controls.fit`.

    Attributes
    ----------
    problem : Problem
        The problem that was fitted, with any derived columns appended to its design.
    reported : ReportedFit
        The selected model and its estimates.
    expansion : Expansion or None
        How the derived columns are computed. It is None with linear controls.
    """

    problem: Problem
    reported: ReportedFit
    expansion: Expansion | None


@dataclass(frozen=True, eq=False)
class Controls(PicklesFields):
    """Controls that enter linearly. This is also the base class of the other forms.

    Attributes
    ----------
    problem : Problem
        The problem without any derived columns.
    matrix : ColumnStore of shape (observations, columns)
        The design matrix before any fixed effects were absorbed.
    variables : list of lists of int
        For each variable of the data, the design columns that it enters.
    cells : Cells
        The distinct values or intervals of the response.
    learner : scikit-learn regressor or None
        The regressor, for `LearnedControls`.
    names : sequence of str
        The names of the design's columns, which the regressor receives.
    most_pairs : float
        Flexible controls skip their screening if it would examine more pairs of columns than this.
    """

    problem: Problem
    matrix: ColumnStore
    variables: list[list[int]]
    cells: Cells
    learner: Any = None
    names: Sequence[str] = ()
    most_pairs: float = np.inf

    is_linear: ClassVar[bool] = True
    default_covariance: ClassVar[str] = "nonrobust"

    def fit(self, workers: Workers = QUIET, tested: Array = NO_COLUMNS) -> ControlledFit:
        """Select a model and estimate it. The unpenalized and `tested` columns stay linear."""
        return ControlledFit(self.problem, procedure_of(self.problem).estimate(workers), None)

    def with_derived(self, derived: Array) -> Problem:
        """Return the problem with the `derived` columns appended, ready to be fitted."""
        return append_columns(self.problem, derived)

    def untestable(self, columns: Array) -> Array:
        """Return those of the `columns` that have no coefficient, and so cannot be tested."""
        return NO_COLUMNS

    def needs_own_fit(self, tested: Array) -> bool:
        """Return whether a test of these columns needs a new fit in which they stay linear."""
        return False

    @cached_property
    def _linear_selection(self) -> Selection:
        """The model selected with linear controls, from which the other forms start."""
        options = replace(self.problem.options, criterion="calibrated", grid=None)
        procedure = procedure_of(replace(self.problem, options=options))
        return procedure.response_predictors(procedure.estimate(QUIET))


class SplineControls(Controls):
    """Flexible controls: the selection may also choose linear splines and interactions."""

    is_linear = False
    default_covariance = "HC3"

    @cached_property
    def _raw_design(self) -> Design:
        """The design before any fixed effects were absorbed."""
        design = self.problem.design
        if design.absorption is None:
            return design
        return make_design(self.matrix, design.weights, NO_COLUMNS, design.counts)

    def fit(self, workers: Workers = QUIET, tested: Array = NO_COLUMNS) -> ControlledFit:
        linear = joined(tested, self.problem.unpenalized)
        dictionary = choose_dictionary(
            self.problem,
            self._raw_design,
            self._linear_selection,
            linear,
            self._sharing_a_variable(linear),
            self.most_pairs,
        )
        problem = self.with_derived(dictionary.fitted_values(self.matrix))
        return ControlledFit(problem, procedure_of(problem).estimate(workers), dictionary)

    def _sharing_a_variable(self, linear: Array) -> Array:
        """Return the `linear` columns, and every column that shares a variable with one of them.

        If d is tested, a spline in the column I(d**2) would absorb part of the effect of d.
        """
        linear_set = set(linear.tolist())
        related = [
            column
            for columns in self.variables
            if not linear_set.isdisjoint(columns)
            for column in columns
        ]
        return np.concatenate([linear, np.array(related, np.intp)])

    def needs_own_fit(self, tested: Array) -> bool:
        return not np.isin(tested, self.problem.unpenalized).all()


class LearnedControls(Controls):
    """Controls that enter through a cross-fitted scikit-learn regressor.

    The regressor predicts g(y) and each unpenalized column d from the other columns x. With l(x)
    and m(x) for those predictions, the model that is then fitted, without a penalty, is

        g(y) = d'θ + a·l(x) + m(x)'b + ε.

    The score for θ is a product of the residuals of g(y) and of d, so an error in either
    prediction does not bias θ to first order. This is the partialling-out score of double machine
    learning (Chernozhukov et al., 2018, "Double/debiased machine learning for treatment and
    structural parameters", The Econometrics Journal 21).
    """

    is_linear = False
    default_covariance = "HC3"

    def fit(self, workers: Workers = QUIET, tested: Array = NO_COLUMNS) -> ControlledFit:
        problem = self.problem
        linear = problem.unpenalized
        controls = without(np.flatnonzero(problem.design.usable), linear)
        if not len(linear) or not len(controls):
            raise ValueError(
                "When controls= is a regressor, the columns in unpenalized= are estimated and the "
                "others are the controls. Name at least one column in unpenalized=, and leave at "
                "least one out."
            )
        targets = np.column_stack([self._latent_response(), problem.design.standardized(linear)])
        names = [self.names[column] for column in controls]
        predictions = cross_fitted(problem, self.learner, controls, names, targets, workers)

        expanded = self.with_derived(predictions)
        derived = len(problem.design.scale) + np.arange(targets.shape[1])
        columns = joined(linear, derived[expanded.design.usable[derived]])
        selection = fit_independent(expanded, columns, None)
        aliased = np.intersect1d(selection.aliased, linear)
        reported = ReportedFit(selection.fit, selection.fit, None, aliased)
        expansion = CrossFitted(linear, controls, predictions, type(self.learner).__name__)
        return ControlledFit(expanded, reported, expansion)

    def _latent_response(self) -> Array:
        """Return each row's g(y) less any offset, with g estimated under linear controls."""
        transformation = Transformation(self.problem, self._linear_selection.fit, self.cells)
        latent = transformation.scores[self.cells.first]
        return latent if self.problem.offset is None else latent - self.problem.offset

    def with_derived(self, derived: Array) -> Problem:
        options = replace(self.problem.options, penalty=None, grid=None)
        return append_columns(replace(self.problem, terms=None, options=options), derived)

    def untestable(self, columns: Array) -> Array:
        return without(columns, self.problem.unpenalized)


# The class for each value of `FitOptions.controls`.
CONTROLS: dict[str, type[Controls]] = {
    "linear": Controls,
    "flexible": SplineControls,
    "regressor": LearnedControls,
}
