"""Fits whose controls may bend and interact: through a dictionary, or through a learner."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._support.parallel import Workers
from .._support.typing import Array
from ..distribution.transformation import Transformation
from ..estimation.cells import Cells
from ..estimation.design import NO_COLUMNS, Design, PicklesFields, make_design
from ..estimation.fit import joined, without
from ..estimation.problem import Problem, Task
from ..selection.by_columns import Selection, fit_independent
from ..selection.procedures import ReportedFit, estimate, start_for_tests
from ..selection.tuning import QUIET, assign_folds
from .dictionary import choose_dictionary
from .expansions import CrossFitted, Expansion, expanded


@dataclass(frozen=True, eq=False)
class Flexible(PicklesFields):
    """A problem with linear controls, its design `matrix` as given, and each variable's columns."""

    problem: Problem
    matrix: Array
    variables: list[list[int]]

    @cached_property
    def _linear(self) -> Selection:
        problem = replace(
            self.problem, options=replace(self.problem.options, criterion="calibrated", grid=None)
        )
        basis = start_for_tests(problem, estimate(problem, QUIET))
        return Selection(basis.fit, basis.aliased)

    @cached_property
    def _raw(self) -> Design:
        design = self.problem.design
        if design.absorption is None:
            return design
        return make_design(self.matrix, design.weights, NO_COLUMNS, design.counts)

    def linear_columns(self, tested: Array) -> Array:
        return joined(tested, self.problem.unpenalized)

    def fit(
        self, tested: Array, workers: Workers = QUIET
    ) -> tuple[Problem, ReportedFit, Expansion]:
        """Select again, with splines and interactions of what shares no variable with `tested`."""
        linear = self.linear_columns(tested)
        kept = set(linear.tolist())
        related = [j for own in self.variables if not kept.isdisjoint(own) for j in own]
        barred = np.concatenate([linear, np.array(related, np.intp)])
        dictionary = choose_dictionary(self.problem, self._raw, self._linear, linear, barred)
        problem = expanded(self.problem, dictionary.fitted_values(self.matrix))
        return problem, estimate(problem, workers), dictionary

    def cross_fit(
        self, learner: Any, cells: Cells, workers: Workers
    ) -> tuple[Problem, ReportedFit, Expansion]:
        """Fit the unpenalized columns beside a learner's predictions of them, and of g(y).

        Their scores are then products of two residuals, which neither learner's error moves to
        first order (Chernozhukov et al., 2018).
        """
        problem, linear = self.problem, self.problem.unpenalized
        controls = without(np.flatnonzero(problem.design.usable), linear)
        if not len(linear) or not len(controls):
            raise ValueError(
                "controls= as a regressor estimates the columns in unpenalized= given the others. "
                "Name some of the columns there, and not all."
            )
        latent = Transformation(problem, self._linear.fit, cells).scores[cells.first]
        latent = latent - (0 if problem.offset is None else problem.offset)
        targets = np.column_stack([latent, problem.design.standardized(linear)])
        task = _Learning(problem, learner, controls, targets, assign_folds(problem))
        folds = np.unique(task.fold).tolist()
        predictions = np.empty(targets.shape)
        for fold, own in zip(
            folds,
            workers.map(_learn, task, [[f] for f in folds], "folds", "processes"),
            strict=True,
        ):
            predictions[task.fold == fold] = own
        wider = expanded(unselected(problem), predictions)
        derived = len(problem.design.scale) + np.arange(targets.shape[1])
        chosen = fit_independent(wider, joined(linear, derived[wider.design.usable[derived]]), None)
        reported = ReportedFit(chosen.fit, chosen.fit, None, np.intersect1d(chosen.aliased, linear))
        return wider, reported, CrossFitted(linear, controls, predictions, type(learner).__name__)


def unselected(problem: Problem) -> Problem:
    return replace(problem, terms=None, options=replace(problem.options, penalty=None, grid=None))


@dataclass(frozen=True, eq=False)
class _Learning(Task):
    learner: Any
    controls: Array
    targets: Array
    fold: Array


def _learn(task: _Learning, folds: Sequence[int]) -> list[Array]:
    from sklearn.base import clone
    from sklearn.utils.validation import has_fit_parameter

    design, learner = task.problem.design, clone(task.learner)
    # Pipelines and searches hold their seeds at any depth.
    unseeded = [
        k for k, v in learner.get_params().items() if k.endswith("random_state") and v is None
    ]
    learner.set_params(**dict.fromkeys(unseeded, task.problem.options.seed))
    x, predictions = design.matrix[:, task.controls], []
    for held_out in (task.fold == fold for fold in folds):
        weighted = np.ptp(design.weights) > 0 and has_fit_parameter(learner, "sample_weight")
        weights = {"sample_weight": (design.weights * design.nobs)[~held_out]} if weighted else {}
        fits = (clone(learner).fit(x[~held_out], y, **weights) for y in task.targets[~held_out].T)
        predictions.append(np.column_stack([fit.predict(x[held_out]) for fit in fits]))
    if not all(np.isfinite(own).all() for own in predictions):
        raise ValueError("The regressor in controls= predicted NaN or inf. Try another.")
    return predictions
