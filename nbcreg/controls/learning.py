"""Cross-fit a scikit-learn regressor: predict each row from the folds that do not contain it.

scikit-learn is optional, so it is imported only inside the functions that need it.
"""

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
    """Raise unless `learner` is an instance of a scikit-learn regressor."""
    usage = "controls must be 'linear', 'flexible' or a scikit-learn regressor, such as Ridge()"
    is_estimator = hasattr(learner, "fit") and hasattr(learner, "get_params")
    if isinstance(learner, type) or not is_estimator:
        raise ValueError(f"{usage}.")
    if find_spec("sklearn") is None:
        raise ImportError(
            "A regressor in controls= needs scikit-learn. Install it, or nbcreg's extra 'learners'."
        )
    kind = _estimator_type(learner)
    if kind != "regressor":
        message = f"{usage}, but {type(learner).__name__} is a {kind.replace('_', ' ')}."
        if kind == "classifier":
            message += " Use a regressor even if the column to predict is binary."
        raise ValueError(message)


def _estimator_type(learner: Any) -> str:
    """Return "regressor", "classifier" and so on, from the estimator's tags or else its methods."""
    import sklearn.utils

    try:
        kind = sklearn.utils.get_tags(learner).estimator_type
    except AttributeError:  # The estimator, or this version of scikit-learn, has no such tags.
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
    """Return the keywords of `learner.fit` that pass row weights to the innermost regressor.

    For a pipeline that is, for example, ["ridge__sample_weight"]. The list is empty if the
    regressor cannot take weights.
    """
    from sklearn.compose import TransformedTargetRegressor
    from sklearn.model_selection._search import BaseSearchCV
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    if isinstance(learner, Pipeline):
        name, last_step = learner.steps[-1]
        return [f"{name}__{argument}" for argument in _weight_arguments(last_step)]
    if isinstance(learner, BaseSearchCV):
        return _weight_arguments(learner.estimator)
    if isinstance(learner, TransformedTargetRegressor):
        # Its default regressor is least squares, which takes weights.
        inner = learner.regressor
        return ["sample_weight"] if inner is None else _weight_arguments(inner)
    # A stacking or voting regressor passes `sample_weight` to every one of its members.
    members = getattr(learner, "estimators", [])
    for _, member in members:
        if member != "drop" and _weight_arguments(member) != ["sample_weight"]:
            return []
    return ["sample_weight"] if members or has_fit_parameter(learner, "sample_weight") else []


def cross_fitted(
    problem: Problem,
    learner: Any,
    controls: Array,
    names: list[str],
    targets: Array,
    workers: Workers,
) -> Array:
    """Return out-of-fold predictions of `targets`, an array of shape (observations, targets).

    For each fold and each target, a copy of `learner` is fitted to the other folds. Its features
    are the design's columns `controls`, which are called `names`. Folds keep clusters whole.
    """
    import sklearn

    if np.ptp(problem.weights) > 0 and not _weight_arguments(learner):
        raise ValueError(
            f"The model has weights, and {type(learner).__name__} in controls= cannot take them. "
            "Give a regressor whose fit() has sample_weight, or use controls='flexible'."
        )
    task = _CrossFitting(
        problem,
        _seeded(learner, problem.options.seed),
        controls,
        names,
        targets,
        assign_folds(problem),
        sklearn.get_config(),
    )
    folds = np.unique(task.fold_of_row).tolist()
    by_fold = workers.map(_predict_folds, task, [[fold] for fold in folds], "folds", "processes")
    predictions = np.empty(targets.shape)
    for fold, fold_predictions in zip(folds, by_fold, strict=True):
        predictions[task.fold_of_row == fold] = fold_predictions
    return predictions


@dataclass(frozen=True, eq=False)
class _CrossFitting(Task):
    """What a worker needs to predict a fold: the arguments of `cross_fitted`, and two more fields.

    `fold_of_row` numbers each row's fold. `sklearn_config` is the caller's configuration of
    scikit-learn, which is local to a thread and so would not otherwise reach a worker.
    """

    learner: Any
    controls: Array
    names: list[str]
    targets: Array
    fold_of_row: Array
    sklearn_config: dict[str, Any]


def _predict_folds(task: _CrossFitting, folds: Sequence[int]) -> list[Array]:
    """Return the predictions for each fold, from a DataFrame or, if that fails, from an array."""

    def predict_from(features: Any) -> list[Array]:
        return [_predict_held_out(task, features, task.fold_of_row == fold) for fold in folds]

    controls = task.problem.design.matrix.take(columns=task.controls)
    frame = pd.DataFrame(controls.dense("A regressor in controls="), columns=task.names)
    try:
        predictions = predict_from(frame)
    except Exception as error:  # Some regressors refuse a DataFrame, or names such as 'f[T.b]'.
        try:
            predictions = predict_from(frame.to_numpy())
        except Exception:
            raise ValueError(
                f"The regressor in controls= failed on the columns {listing(task.names)}: {error}"
            ) from error
    if not all(np.isfinite(values).all() for values in predictions):
        raise ValueError("The regressor in controls= predicted NaN or inf. Try another regressor.")
    return predictions


def _predict_held_out(task: _CrossFitting, features: Any, held_out: Array) -> Array:
    """Fit each target on the rows that are not `held_out`, and predict the rows that are."""
    import sklearn

    design = task.problem.design
    keywords = _weight_arguments(task.learner) if np.ptp(design.weights) > 0 else []
    weight_arguments = dict.fromkeys(keywords, (design.weights * design.nobs)[~held_out])
    config = dict(task.sklearn_config)
    if weight_arguments and "enable_metadata_routing" in config:
        # With routing on, every step of a pipeline would have to request the weights.
        config["enable_metadata_routing"] = False
    predictions = []
    with sklearn.config_context(**config):
        for target in task.targets[~held_out].T:
            model = sklearn.clone(task.learner).fit(features[~held_out], target, **weight_arguments)
            predictions.append(model.predict(features[held_out]))
    return np.column_stack(predictions)
