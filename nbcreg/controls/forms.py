"""The controls seam: linear, with linear splines and interactions, or through a learner."""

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
from ..selection.procedures import ReportedFit, procedure_of
from ..selection.stepwise import Selection, fit_independent
from ..selection.tuning import QUIET
from .dictionary import choose_dictionary
from .expansions import CrossFitted, Expansion, expanded
from .learning import cross_fitted


class ControlledFit(NamedTuple):
    """The problem has the expansion's columns after its own."""

    problem: Problem
    reported: ReportedFit
    expansion: Expansion | None


@dataclass(frozen=True, eq=False)
class Controls(PicklesFields):
    """A problem with no derived columns. The answers given here are those of linear controls.

    `matrix` is its design as given, `variables` each variable's columns, and `cells` its response.
    No more than `most_pairs` of columns are screened for interactions.
    """

    problem: Problem
    matrix: Array
    variables: list[list[int]]
    cells: Cells
    learner: Any = None
    names: Sequence[str] = ()
    most_pairs: float = np.inf

    is_linear: ClassVar[bool] = True
    default_covariance: ClassVar[str] = "nonrobust"

    def fit(self, workers: Workers = QUIET, tested: Array = NO_COLUMNS) -> ControlledFit:
        """Select and estimate, with nothing derived from the unpenalized or `tested` columns."""
        return ControlledFit(self.problem, procedure_of(self.problem).estimate(workers), None)

    def with_derived(self, derived: Array) -> Problem:
        return expanded(self.problem, derived)

    def untestable(self, columns: Array) -> Array:
        """Return those of the columns that have no slope of their own to test."""
        return NO_COLUMNS

    def needs_own_fit(self, tested: Array) -> bool:
        """Whether the reported fit may hold columns that are derived from these."""
        return False

    @cached_property
    def _linear_selection(self) -> Selection:
        options = replace(self.problem.options, criterion="calibrated", grid=None)
        procedure = procedure_of(replace(self.problem, options=options))
        return procedure.start_for_tests(procedure.estimate(QUIET))


class SplineControls(Controls):
    is_linear, default_covariance = False, "HC3"

    @cached_property
    def _raw(self) -> Design:
        design = self.problem.design
        if design.absorption is None:
            return design
        return make_design(self.matrix, design.weights, NO_COLUMNS, design.counts)

    def fit(self, workers: Workers = QUIET, tested: Array = NO_COLUMNS) -> ControlledFit:
        linear = joined(tested, self.problem.unpenalized)
        kept = set(linear.tolist())
        related = [j for own in self.variables if not kept.isdisjoint(own) for j in own]
        barred = np.concatenate([linear, np.array(related, np.intp)])
        dictionary = choose_dictionary(
            self.problem, self._raw, self._linear_selection, linear, barred, self.most_pairs
        )
        problem = self.with_derived(dictionary.fitted_values(self.matrix))
        return ControlledFit(problem, procedure_of(problem).estimate(workers), dictionary)

    def needs_own_fit(self, tested: Array) -> bool:
        return not np.isin(tested, self.problem.unpenalized).all()


class LearnedControls(Controls):
    """The unpenalized columns are fitted beside a learner's predictions of them, and of g(y).

    Their scores are then products of two residuals, which neither learner's error moves to first
    order (Chernozhukov et al., 2018).
    """

    is_linear, default_covariance = False, "HC3"

    def fit(self, workers: Workers = QUIET, tested: Array = NO_COLUMNS) -> ControlledFit:
        problem, linear, cells = self.problem, self.problem.unpenalized, self.cells
        controls = without(np.flatnonzero(problem.design.usable), linear)
        if not len(linear) or not len(controls):
            raise ValueError(
                "controls= as a regressor estimates the columns in unpenalized= given the others. "
                "Name some of the columns there, and not all."
            )
        latent = Transformation(problem, self._linear_selection.fit, cells).scores[cells.first]
        latent = latent - (0 if problem.offset is None else problem.offset)
        targets = np.column_stack([latent, problem.design.standardized(linear)])
        predictions = cross_fitted(
            problem, self.learner, controls, [self.names[j] for j in controls], targets, workers
        )
        wider = self.with_derived(predictions)
        derived = len(problem.design.scale) + np.arange(targets.shape[1])
        chosen = fit_independent(wider, joined(linear, derived[wider.design.usable[derived]]), None)
        reported = ReportedFit(chosen.fit, chosen.fit, None, np.intersect1d(chosen.aliased, linear))
        expansion = CrossFitted(linear, controls, predictions, type(self.learner).__name__)
        return ControlledFit(wider, reported, expansion)

    def with_derived(self, derived: Array) -> Problem:
        options = replace(self.problem.options, penalty=None, grid=None)
        return expanded(replace(self.problem, terms=None, options=options), derived)

    def untestable(self, columns: Array) -> Array:
        return without(columns, self.problem.unpenalized)


CONTROLS: dict[str, type[Controls]] = {
    "linear": Controls,
    "flexible": SplineControls,
    "regressor": LearnedControls,
}
