"""The names that a formula takes from its caller, in a form that can be saved."""

import copy
import importlib
import sys
import types
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import cloudpickle
import numpy as np


class Namespace:
    """Holds live values, or their saved descriptions until the values are first needed."""

    def __init__(
        self, values: dict[str, Any] | None = None, described: dict[str, Any] | None = None
    ) -> None:
        self._values = values and {name: _snapshot(value) for name, value in values.items()}
        self._described = described

    @property
    def values(self) -> dict[str, Any]:
        if self._values is None:
            self._values = {k: _restore(k, v) for k, v in (self._described or {}).items()}
        return self._values

    def describe(self) -> dict[str, Any]:
        if self._described is not None:
            return self._described
        return {name: _describe(name, value) for name, value in self.values.items()}


def _snapshot(value: Any) -> Any:
    """A copy lets the caller go on to change a dict or an array. Code is checked when it runs."""
    try:
        return value if callable(value) else copy.deepcopy(value)
    except Exception:  # A module, or something that holds a resource.
        return value


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    if type(value) is np.ndarray:
        return value.dtype.kind in "fiubU"
    return value is None or isinstance(
        value, str | int | float | np.number | np.bool_ | np.datetime64
    )


def _describe(name: str, value: Any) -> dict[str, Any]:
    if _is_plain(value):
        return {"value": value}
    if isinstance(value, types.ModuleType):
        return {"module": value.__name__}
    module = getattr(value, "__module__", None) or "numpy"
    attribute = getattr(value, "__name__", "")
    if module != "__main__" and getattr(sys.modules.get(module), attribute, None) is value:
        return {"module": module, "attribute": attribute}
    try:
        return {"pickle": np.frombuffer(cloudpickle.dumps(value), np.uint8)}
    except Exception as error:
        raise ValueError(
            f"{name!r} in the formula cannot be saved ({error}). Compute what it gives as a "
            "column of the data."
        ) from error


def _restore(name: str, described: dict[str, Any]) -> Any:
    try:
        if "module" in described:
            module = importlib.import_module(described["module"])
            return getattr(module, described["attribute"]) if "attribute" in described else module
        return (
            cloudpickle.loads(described["pickle"]) if "pickle" in described else described["value"]
        )
    except Exception as error:
        raise ValueError(
            f"{name!r} in the saved formula cannot be restored here ({error}). Predict with the "
            "Python version and the modules that it was saved with."
        ) from error


def caller_environment(eval_env: Any) -> Mapping[str, Any]:
    """Return the names that a formula sees, for a function that the user has called."""
    eval_env = 0 if eval_env is None else eval_env
    if not isinstance(eval_env, int):
        return getattr(eval_env, "namespace", eval_env)
    if eval_env < 0:
        return {}
    frame = sys._getframe(eval_env + 2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)
