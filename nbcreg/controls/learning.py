"""A scikit-learn regressor's predictions, each row's from the other folds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.parallel import Workers
from .._support.typing import Array
from ..estimation.problem import Problem, Task
from ..selection.tuning import assign_folds


def cross_fitted(
    problem: Problem, learner: Any, controls: Array, targets: Array, workers: Workers
) -> Array:
    """Predict each column of `targets` from the design's columns `controls`."""
    task = _Learning(problem, learner, controls, targets, assign_folds(problem))
    folds, predictions = np.unique(task.fold).tolist(), np.empty(targets.shape)
    each = workers.map(_learn, task, [[fold] for fold in folds], "folds", "processes")
    for fold, own in zip(folds, each, strict=True):
        predictions[task.fold == fold] = own
    return predictions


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
