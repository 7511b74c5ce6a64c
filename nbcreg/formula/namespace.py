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
    """The functions, modules and constants that a formula takes from its caller.

    It is made from live `values`, or from the `described` form in a saved file. The saved form is
    restored only when `values` is first read, as that may import modules or unpickle functions.
    """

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
        """Return the values as plain data that can be saved."""
        if self._described is not None:
            return self._described
        return {name: _describe(name, value) for name, value in self.values.items()}


def _snapshot(value: Any) -> Any:
    """Return a deep copy where possible, so that the caller may later change the original.

    Functions are not copied. They are checked against the fitted columns when they are run again.
    """
    try:
        return value if callable(value) else copy.deepcopy(value)
    except Exception:  # A module, or something that holds a resource.
        return value


def _is_plain(value: Any) -> bool:
    """Return whether a value can be saved as it is, without pickling."""
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    if type(value) is np.ndarray:
        return value.dtype.kind in "fiubU"
    return value is None or isinstance(
        value, str | int | float | np.number | np.bool_ | np.datetime64
    )


def _describe(name: str, value: Any) -> dict[str, Any]:
    """Return a value's saved form: the value itself, where to import it from, or a pickle."""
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
    """Return the value whose saved form is `described`."""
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
    """Return the names that a formula can use, given statsmodels' argument eval_env.

    It must be called directly from the function that the user called. An integer counts stack
    frames up from the user's, and a negative one gives no names.
    """
    eval_env = 0 if eval_env is None else eval_env
    if not isinstance(eval_env, int):
        return getattr(eval_env, "namespace", eval_env)
    if eval_env < 0:
        return {}
    frame = sys._getframe(eval_env + 2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)
