"""A scikit-learn regressor's predictions, each row's from the other folds."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import listing
from .._support.parallel import Workers
from .._support.typing import Array
from ..estimation.problem import Problem, Task
from ..selection.tuning import assign_folds

# NumPy's generators take any seed, but scikit-learn takes only those below this.
_SKLEARN_SEED_LIMIT = 2**32


def check_learner(learner: Any) -> None:
    usage = "controls must be 'linear', 'flexible' or a scikit-learn regressor, such as Ridge()"
    if isinstance(learner, type) or not (
        hasattr(learner, "fit") and hasattr(learner, "get_params")
    ):
        raise ValueError(f"{usage}.")
    if find_spec("sklearn") is None:
        raise ImportError("controls= as a regressor needs scikit-learn: nbcreg's extra 'learners'.")
    if (kind := _kind(learner)) != "regressor":
        binary = " A regressor serves a binary column too." * (kind == "classifier")
        raise ValueError(
            f"{usage}, and {type(learner).__name__} is a {kind.replace('_', ' ')}.{binary}"
        )


def _kind(learner: Any) -> str:
    """Go by scikit-learn's tags, and by the methods of an estimator that has none."""
    import sklearn.utils

    try:
        kind = sklearn.utils.get_tags(learner).estimator_type
    except AttributeError:
        kind = getattr(learner, "_estimator_type", None)
    if kind is None and hasattr(learner, "predict"):
        return "classifier" if hasattr(learner, "predict_proba") else "regressor"
    return kind or "transformer"


def _seeded(learner: Any, seed: int) -> Any:
    """Return a copy of the regressor in which every `random_state` that was None is the seed."""
    from sklearn.base import clone

    learner = clone(learner)
    _fill_in_seeds(learner, seed % _SKLEARN_SEED_LIMIT)
    return learner


def _fill_in_seeds(part: Any, seed: int) -> None:
    """Seed, in place, all estimators and splitters inside `part` that have no seed.

    `get_params` lists nested estimators, but not those inside a list or a dict, such as the
    candidates in a search's grid. So containers are searched too.
    """
    from sklearn.base import clone

    if isinstance(part, dict):
        _fill_in_seeds(list(part.values()), seed)
    elif isinstance(part, list | tuple) or (isinstance(part, np.ndarray) and part.dtype == object):
        for item in part:
            _fill_in_seeds(item, seed)
    elif isinstance(part, type):
        return
    elif hasattr(part, "get_n_splits"):
        if getattr(part, "random_state", 0) is None:
            part.random_state = seed
    # A frozen estimator is its own clone, so it is still the user's object and must not change.
    elif hasattr(part, "get_params") and clone(part) is not part:
        unseeded = [
            name
            for name, value in part.get_params().items()
            if name.endswith("random_state") and value is None
        ]
        part.set_params(**dict.fromkeys(unseeded, seed))
        _fill_in_seeds(part.get_params(deep=False), seed)


def _weight_arguments(learner: Any) -> list[str]:
    """Return the arguments of its `fit` by which weights reach the regressor at its end."""
    from sklearn.compose import TransformedTargetRegressor
    from sklearn.model_selection._search import BaseSearchCV
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    if isinstance(learner, Pipeline):
        name, last = learner.steps[-1]
        return [f"{name}__{argument}" for argument in _weight_arguments(last)]
    if isinstance(learner, BaseSearchCV):
        return _weight_arguments(learner.estimator)
    if isinstance(learner, TransformedTargetRegressor) and learner.regressor is not None:
        return _weight_arguments(learner.regressor)
    members = getattr(learner, "estimators", [])  # Of a stack or a vote.
    if any(_weight_arguments(own) != ["sample_weight"] for _, own in members if own != "drop"):
        return []
    takes = has_fit_parameter(learner, "sample_weight") or bool(members)
    return ["sample_weight"] if takes or isinstance(learner, TransformedTargetRegressor) else []


def cross_fitted(
    problem: Problem,
    learner: Any,
    controls: Array,
    names: list[str],
    targets: Array,
    workers: Workers,
) -> Array:
    """Predict each column of `targets` from the design's columns `controls`."""
    import sklearn

    if np.ptp(problem.weights) > 0 and not _weight_arguments(learner):
        raise ValueError(
            f"The model has weights, and {type(learner).__name__} in controls= cannot take them. "
            "Give a regressor whose fit() has sample_weight, or use controls='flexible'."
        )
    task = _Learning(
        problem,
        _seeded(learner, problem.options.seed),
        controls,
        names,
        targets,
        assign_folds(problem),
        sklearn.get_config(),
    )
    folds, predictions = np.unique(task.fold).tolist(), np.empty(targets.shape)
    each = workers.map(_learn, task, [[fold] for fold in folds], "folds", "processes")
    for fold, own in zip(folds, each, strict=True):
        predictions[task.fold == fold] = own
    return predictions


@dataclass(frozen=True, eq=False)
class _Learning(Task):
    learner: Any
    controls: Array
    names: list[str]
    targets: Array
    fold: Array
    sklearn_config: dict[str, Any]


def _learn(task: _Learning, folds: Sequence[int]) -> list[Array]:
    x = pd.DataFrame(task.problem.design.matrix[:, task.controls], columns=task.names)
    try:
        predictions = [_held_out(task, x, task.fold == fold) for fold in folds]
    except Exception as error:  # Some learners refuse a frame, or names such as 'f[T.b]'.
        try:
            predictions = [_held_out(task, x.to_numpy(), task.fold == fold) for fold in folds]
        except Exception:
            raise ValueError(
                f"The regressor in controls= failed on the columns {listing(task.names)}: {error}"
            ) from error
    if not all(np.isfinite(own).all() for own in predictions):
        raise ValueError("The regressor in controls= predicted NaN or inf. Try another.")
    return predictions


def _held_out(task: _Learning, x: Any, held_out: Array) -> Array:
    import sklearn

    design = task.problem.design
    arguments = _weight_arguments(task.learner) if np.ptp(design.weights) > 0 else []
    weights = dict.fromkeys(arguments, (design.weights * design.nobs)[~held_out])
    # Under metadata routing, each step would have to ask for the weights.
    routing = {key: False for key in task.sklearn_config if weights and key.endswith("routing")}
    with sklearn.config_context(**task.sklearn_config | routing):
        fits = (
            sklearn.clone(task.learner).fit(x[~held_out], y, **weights)
            for y in task.targets[~held_out].T
        )
        return np.column_stack([fit.predict(x[held_out]) for fit in fits])
