"""Evaluating a factor's Python code on rows of data."""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._support.checks import listing, suggestion
from .._support.tolerances import NEGLIGIBLE, ROUNDING
from .._support.typing import Array
from .._support.warnings import DataWarning, NbcregWarning
from ..data.frames import as_numbers, is_numeric, read_numbers
from ..data.text import READ_VALUES, value_label_problem
from .algebra import FormulaError
from .code import HELPERS, Code, function_name
from .factors import Factor
from .inputs import as_floats, as_python_integers, widened
from .levels import Categories, as_categories, lacks_value

# An evaluated factor: numbers of shape (rows, width), or categories.
Values = Array | Categories
Convert = Callable[[pd.Series], pd.Series]
# A stateful transform learns from rows repeated by their frequency weights. Weights with a larger
# total are scaled down to about this many rows.
MAX_REPEATED_ROWS = 5_000_000
# The type in which patsy's C() wraps its data, levels and contrast.
_CATEGORICAL_BOX = type(patsy.builtins.C([]))


class Evaluator:
    """Evaluates one factor's code, and holds the state of transforms such as center() and bs().

    Call `learn` with the fitted rows before `evaluate`, if the factor is `stateful`.
    """

    def __init__(self, factor: Factor, namespace: Mapping[str, Any]) -> None:
        self.factor = factor
        self._namespace = {**namespace, **HELPERS}
        self.code = Code(factor.label, factor.variables, namespace)
        self._patsy = patsy.EvalFactor(self._runnable(self.code.tree))
        self._state: dict[str, Any] = {}
        environment = patsy.EvalEnvironment([self._namespace])
        self._passes = self._patsy.memorize_passes_needed(self._state, environment)

    @property
    def stateful(self) -> bool:
        """Whether the code has a transform that must learn from the fitted rows."""
        return bool(self._passes)

    def _runnable(self, node: ast.AST) -> str:
        return self.code.runnable(node, guarded=not self.factor.on_floats)

    def _inputs(self, frame: pd.DataFrame, convert: Convert) -> dict[str, Any]:
        """Return the names that the code sees: its variables after `convert`, and Q()."""
        # Copies, since code could write to what it is given.
        inputs: dict[str, Any] = {
            variable: convert(frame[variable]).copy() for variable in self.factor.variables
        }
        if self.factor.on_floats:
            inputs = {name: values.reset_index(drop=True) for name, values in inputs.items()}
        known = {**self._namespace, **inputs}

        def quoted(name: object) -> Any:
            if str(name) not in known:
                raise NameError(f"there is no column {name!r}")
            return known[str(name)]

        return inputs | {"_patsy_Q": quoted}

    def _run(self, action: Callable[[dict[str, Any]], Any], frame: pd.DataFrame) -> Any:
        """Return ``action(inputs)``, trying the variables in a second type if the first fails.

        Integers and booleans normally keep their type at first. Much of NumPy cannot take pandas'
        nullable types, so floats are the second try. Decimals, and code from a file of format 1,
        are tried as floats first.
        """
        kinds = (pd.api.types.infer_dtype(frame[name]) for name in self.factor.variables)
        floats_first = self.factor.on_floats or "decimal" in kinds
        floats_first &= function_name(self.code.tree) != "C"
        errors = []
        for convert in (as_floats, pd.Series) if floats_first else (widened, as_floats):
            try:
                with np.errstate(all="ignore"):
                    return action(self._inputs(frame, convert))
            except Exception as error:  # The user's code can raise anything.
                errors.append(error)
        raise self._evaluation_error(errors[0].__cause__ or errors[0], frame) from errors[0]

    def _evaluation_error(self, cause: BaseException, frame: pd.DataFrame) -> FormulaError:
        """Return the error for code that raised `cause`, with a hint at the likely reason."""
        hint = ""
        if isinstance(cause, NameError) and cause.name:
            columns = f" The columns are {listing(frame.columns)}."
            hint = suggestion(cause.name, frame.columns) or columns
        elif text := self._numbers_as_text(frame):
            hint = f" {text}"
        elif any(frame[name].dtype == "category" for name in self.factor.variables):
            hint = f" Value labels may have made a column categorical. {READ_VALUES}"
        return FormulaError(
            f"{self.factor.label!r} in the formula cannot be evaluated: {cause}.{hint}"
        )

    def _numbers_as_text(self, frame: pd.DataFrame) -> str | None:
        """Return a message if a variable holds numbers as text or with value labels, else None."""
        for name in self.factor.variables:
            if problem := value_label_problem(name, frame[name]):
                return problem
            conversion_warnings: list[NbcregWarning] = []
            if frame[name].dtype.kind not in "mM":
                read_numbers(
                    frame[name], name, conversion_warnings
                )  # Raises if there is stray text too.
            if conversion_warnings:
                return f"Column {name!r} looks numeric but is text. Apply pd.to_numeric to it."
        return None

    def learn(self, frame: pd.DataFrame, counts: Array | None = None) -> None:
        """Let stateful transforms learn from `frame`, whose frequency weights are `counts`."""
        if counts is not None and self.stateful:
            counts = np.ceil(counts * min(MAX_REPEATED_ROWS / counts.sum(), 1)).astype(np.intp)
            frame = frame[self.factor.variables].iloc[np.repeat(np.arange(len(frame)), counts)]
        for which in range(self._passes):
            self._run(lambda x, w=which: self._patsy.memorize_chunk(self._state, w, x), frame)  # type: ignore[misc]
            try:
                self._patsy.memorize_finish(self._state, which)
            except Exception as error:
                raise self._evaluation_error(error, frame) from error

    def input_missing(self, frame: pd.DataFrame) -> Array:
        """Return a mask of the rows in which the factor is missing because an input is.

        The result alone would not show them, since I(x > 0) is False where x is NaN. Code that
        handles missing values itself, such as x.fillna(0), is trusted, except for variables that
        it compares without filling them.
        """
        is_missing = {name: frame[name].isna().to_numpy() for name in self.factor.variables}
        required = {name for name, rows in is_missing.items() if rows.any()}
        if required and not self.factor.on_floats:
            other_filling = [
                call for call in self.code.unknown_calls if self._fills_missing(call, frame)
            ]
            if filling := self.code.calls_for_missing + other_filling:
                required &= self.code.compared - self.code.variables_in(*filling)
        elif self.code.calls_for_missing:
            required = set()
        return np.any(
            [np.zeros(len(frame), bool), *(is_missing[name] for name in required)], axis=0
        )

    def _fills_missing(self, call: ast.AST, frame: pd.DataFrame) -> bool:
        """Return whether a call seems to fill in missing values.

        It does if it gives values where an input is missing, and elsewhere reproduces an input or
        has as many distinct values. The second condition rules out indicators and binning.
        """
        given = frame[sorted(self.code.variables_in(call))]
        try:
            scope = self._namespace | self._inputs(frame, as_floats)
            result = self._aligned(eval(self._runnable(call), scope), frame)
            result = pd.Series(result).set_axis(frame.index)
        except Exception:
            return False
        complete = given.notna().all(axis=1).to_numpy()
        return bool(result[~complete].notna().any()) and any(
            result[complete].nunique() >= max(values.nunique(), 3)
            or result[complete].tolist() == values.tolist()
            for _, values in given[complete].items()
        )

    def _aligned(self, data: Any, frame: pd.DataFrame) -> Any:
        """Return the code's result in the row order of `frame`, matching by index if it has one."""
        labelled = isinstance(data, pd.Series | pd.DataFrame) and not self.factor.on_floats
        if not labelled or data.index.equals(frame.index):
            return data
        uses_outside_pandas = any(
            isinstance(value, pd.Series | pd.DataFrame) for value in self.code.outside_values
        )
        matches = data.index.is_unique and frame.index.isin(data.index).all()
        if data.index.equals(pd.RangeIndex(len(frame))) and not (uses_outside_pandas and matches):
            return data
        if not matches or data.isna().to_numpy().all():
            raise FormulaError(
                f"{self.factor.label!r} in the formula gives values whose index does not match "
                "the data's. Make it a column of the data, or use .to_numpy() to go by position."
            )
        return data.reindex(frame.index)

    def _values(self, inputs: dict[str, Any], frame: pd.DataFrame) -> Values:
        """Run the code on `inputs`, and return its result as numbers or categories."""
        result = self._patsy.eval(self._state, inputs)
        boxed = isinstance(result, _CATEGORICAL_BOX)
        data = self._aligned(result.data if boxed else result, frame)
        if np.ndim(data) not in ((1,) if boxed else (1, 2)) or len(data) != len(frame):
            raise FormulaError(
                f"it does not give one value for each of the {len(frame)} rows. Make it a column "
                "of the data"
            )
        if np.ndim(data) == 2:
            return np.asarray(data, dtype=float)
        values = pd.Series(data)
        if not boxed and values.dtype.kind != "b" and (numbers := as_numbers(values)) is not None:
            return numbers[:, None]
        categories = as_categories(values)
        if boxed:
            categories.contrast = result.contrast
            if result.levels is not None:
                categories.declared = list(result.levels)
        return categories

    def _without_overflow(self, values: Values, frame: pd.DataFrame) -> Values:
        """Return `values`, or recomputed ones if 64-bit integer arithmetic overflowed.

        The code is run again on floats. If that disagrees, it is run on Python's unbounded
        integers, which decide. If it cannot run on those, the floats' result is used.
        """
        present = ~self.input_missing(frame)
        recomputed = []
        for convert in (as_floats, as_python_integers):
            try:
                with np.errstate(all="ignore"):
                    inputs = self._inputs(frame, lambda v, c=convert: c(widened(v)))  # type: ignore[misc]
                    recomputed.append(self._values(inputs, frame))
            except Exception:
                break
            if agree(recomputed[-1][present], values[present]):
                return values
        return recomputed[-1] if recomputed else values

    def evaluate(self, frame: pd.DataFrame) -> Values:
        """Return the factor's values in the rows of `frame`, missing where `input_missing` is."""
        values = self._run(lambda inputs: self._values(inputs, frame), frame)
        kinds = (widened(frame[name]).dtype.kind for name in self.factor.variables)
        if self.code.may_overflow and not self.factor.on_floats and "i" in kinds:
            values = self._without_overflow(values, frame)
        if not (missing := self.input_missing(frame)).any():
            return values
        if isinstance(values, Categories):
            values.values = values.values.astype(object).mask(missing)
            return values
        return np.where(missing[:, None], np.nan, values)

    def value_warnings(self, values: Values, frame: pd.DataFrame) -> list[NbcregWarning]:
        """Warn if the code makes values missing unexpectedly, or does arithmetic on text."""
        label = self.factor.label
        missing = self.input_missing(frame)
        messages = []
        count = int((lacks_value(values) & ~missing).sum())
        if count and not self.code.calls_for_missing:
            messages.append(undefined_message(label, count))
        if missing.any() and any(callable(value) for value in self.code.outside_values):
            raw = self._run(lambda inputs: self._values(inputs, frame), frame)
            if count := int((missing & ~lacks_value(raw)).sum()):
                messages.append(
                    f"{label!r} gives values in {count} rows that lack an input, and they count "
                    "as missing all the same. To keep them, fill the input with .fillna()."
                )
        is_text = not all(is_numeric(frame[name].dtype) for name in self.factor.variables)
        if is_text and self.code.is_arithmetic and (text := self._numbers_as_text(frame)):
            messages.append(f"{label!r} computes with text. {text}")
        return [DataWarning(text) for text in messages]


def undefined_message(label: str, count: int) -> str:
    """Say that a factor's code gives NaN in `count` rows that have all of its inputs."""
    return (
        f"{label!r} is undefined (NaN) in {count} rows whose inputs are present. They count as "
        "missing; check the function's domain."
    )


def agree(first: Values, second: Values) -> bool:
    """Return whether two evaluations of a factor are equal, up to rounding."""
    if isinstance(first, Categories) and isinstance(second, Categories):
        a, b = (v.values.astype(object).where(v.values.notna(), None) for v in (first, second))
        return bool(a.tolist() == b.tolist())
    if isinstance(first, Categories) or isinstance(second, Categories):
        return bool(lacks_value(first).all() and lacks_value(second).all())
    return first.shape == second.shape and np.allclose(
        first, second, ROUNDING, NEGLIGIBLE, equal_nan=True
    )
