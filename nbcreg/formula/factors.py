"""A formula's factors: a column as it stands, or Python code that patsy evaluates."""

import ast
import re
from collections import Counter
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._support.checks import listing, suggestion
from .._support.typing import Array
from .._support.warnings import DataWarning, NbcregWarning
from ..data.frames import as_numbers, read_numbers
from .terms import FormulaError

_HANDLES_MISSING = re.compile(r"\b(isna|isnull|notna|notnull|isnan|isfinite|fillna|nan_to_num)\b")
_ARITHMETIC = re.compile(r"I\(|(np|numpy)\.(square|power|multiply)\(")


@dataclass
class Factor:
    """`label` is the column's name or the code. A bare column has no `code`.

    `levels` is None for numbers, of which there are `width` columns. `absent` lists levels that
    were declared but not seen, and `reference` the position of the level that they predict as.
    """

    label: str
    code: str | None
    variables: list[str]
    width: int = 1
    levels: list[Any] | None = None
    absent: list[Any] = field(default_factory=list)
    reference: int = 0

    @property
    def restates_column(self) -> bool:
        """Whether this is one column in another form, as np.log(x) and C(x) are."""
        return bool(self.code) and len(self.variables) == 1 and not _ARITHMETIC.match(self.label)


@dataclass
class Categories:
    """Evaluated categories, with the levels and the contrast that were declared for them."""

    values: pd.Series
    declared: list[Any] | None = None
    contrast: Any = None


def read_factor(code: str, columns: Container[str]) -> tuple[Factor, list[str]]:
    """Return the factor for an atom, and the names in it that are not columns."""
    if code in columns:
        return Factor(code, None, [code]), []
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError as error:
        raise FormulaError(
            f"{code!r} in the formula is neither a column nor Python code. Inside a function, "
            "write an awkward name as Q('name')."
        ) from error
    label = patsy.EvalFactor(code).name()
    if (name := _quoted_name(tree)) is not None and name in columns:
        return Factor(label, None, [name]), []
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    variables: dict[str, None] = {}
    others: list[str] = []
    for node in ast.walk(tree):
        name = node.id if isinstance(node, ast.Name) else _quoted_name(node)
        if name is not None and name in columns and id(node) not in called:
            variables[name] = None
        elif name is not None:
            others.append(name)
    return Factor(label, label, list(variables)), others


def _quoted_name(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=value)]):
            return str(value)
    return None


class Evaluator:
    """Evaluates one factor's code, holding the state of transforms such as center and bs."""

    def __init__(self, factor: Factor, namespace: Mapping[str, Any]) -> None:
        self.factor = factor
        self._patsy = patsy.EvalFactor(factor.code)
        self._state: dict[str, Any] = {}
        environment = patsy.EvalEnvironment([{**namespace, "Q": self._quoted}])
        self._passes = self._patsy.memorize_passes_needed(self._state, environment)
        self._namespace = namespace

    @staticmethod
    def _quoted(name: object) -> Any:
        raise NameError(f"there is no column {name!r}")

    @property
    def stateful(self) -> bool:
        return bool(self._passes)

    def _inputs(self, frame: pd.DataFrame, as_floats: bool) -> dict[str, Any]:
        inputs: dict[str, Any] = {}
        for name in self.factor.variables:
            values = frame[name].reset_index(drop=True)
            # Floats, so that small integers cannot overflow; but C(year) keeps its labels.
            plain_bool = values.dtype == bool
            if as_floats and not plain_bool and (numbers := as_numbers(values)) is not None:
                values = pd.Series(numbers, name=name)
            inputs[name] = values
        known = {**self._namespace, **inputs}
        inputs["Q"] = lambda name: known[str(name)] if str(name) in known else self._quoted(name)
        return inputs

    def learn(self, frame: pd.DataFrame) -> None:
        for which in range(self._passes):
            self._guarded(lambda x, w=which: self._patsy.memorize_chunk(self._state, w, x), frame)
            self._patsy.memorize_finish(self._state, which)

    def _guarded(self, action: Any, frame: pd.DataFrame) -> Any:
        first_error = None
        for as_floats in (not self.factor.label.startswith("C("), False):
            try:
                with np.errstate(all="ignore"):
                    return action(self._inputs(frame, as_floats))
            except patsy.PatsyError as error:
                first_error = first_error or error
        assert first_error is not None
        for name in self.factor.variables:
            read_numbers(frame[name], name, [])  # Stray text is the likeliest cause.
        cause = first_error.__cause__ or first_error
        unknown = getattr(cause, "name", None) if isinstance(cause, NameError) else None
        hint = ""
        if unknown:
            hint = (
                suggestion(unknown, frame.columns) or f" The columns are {listing(frame.columns)}."
            )
        raise FormulaError(
            f"{self.factor.label!r} in the formula cannot be evaluated: {cause}.{hint}"
        ) from first_error

    def input_missing(self, frame: pd.DataFrame) -> Array:
        """Rows that lack an input, which code like I(x > 0) would otherwise count as False."""
        if _HANDLES_MISSING.search(self.factor.label):
            return np.zeros(len(frame), bool)
        return frame[self.factor.variables].isna().any(axis=1).to_numpy(dtype=bool)

    def evaluate(self, frame: pd.DataFrame) -> Array | Categories:
        result = self._guarded(lambda inputs: self._patsy.eval(self._state, inputs), frame)
        boxed = isinstance(result, type(patsy.builtins.C([])))
        data = result.data if boxed else result
        if np.ndim(data) not in ((1,) if boxed else (1, 2)) or len(data) != len(frame):
            raise FormulaError(
                f"{self.factor.label!r} in the formula does not give one value for each of the "
                f"{len(frame)} rows. Make it a column of the data."
            )
        missing = self.input_missing(frame)
        if np.ndim(data) == 2:
            return np.where(missing[:, None], np.nan, np.asarray(data, dtype=float))
        values = pd.Series(data).reset_index(drop=True)
        if not boxed and values.dtype.kind != "b" and (numbers := as_numbers(values)) is not None:
            return np.where(missing, np.nan, numbers)[:, None]
        categories = as_categories(values.astype(object).mask(missing) if missing.any() else values)
        categories.declared = as_categories(values).declared
        if boxed:
            categories.contrast = result.contrast
            if result.levels is not None:
                categories.declared = list(result.levels)
        return categories


def as_categories(values: pd.Series) -> Categories:
    declared = None
    if isinstance(values.dtype, pd.CategoricalDtype):
        declared = values.cat.categories.tolist()
    elif values.dtype.kind == "b":
        declared = [False, True]
    return Categories(values.reset_index(drop=True), declared)


def learn_levels(factor: Factor, categories: Categories, notes: list[NbcregWarning]) -> None:
    """Record the levels that the fitted rows hold, in their declared order or else sorted."""
    counts = categories.values.astype(object).value_counts(sort=False)
    seen = dict(zip(counts.index.tolist(), counts.tolist(), strict=True))
    if categories.declared is None:
        try:
            factor.levels = sorted(seen)
        except TypeError:
            factor.levels = sorted(seen, key=str)
    else:
        factor.levels = [level for level in categories.declared if level in seen]
        factor.absent = [level for level in categories.declared if level not in seen]
    spellings = Counter(level.strip().casefold() for level in seen if isinstance(level, str))
    if alike := [v for v in seen if isinstance(v, str) and spellings[v.strip().casefold()] > 1]:
        notes.append(
            DataWarning(
                f"{factor.label!r} has levels that differ only in case or spaces: "
                f"{listing(alike)}. If they are the same, apply .str.strip().str.lower()."
            )
        )
    if len(factor.levels) == 1:
        notes.append(DataWarning(f"{factor.label!r} is constant: it has one level, and no dummy."))
    elif single := [level for level in factor.levels if seen[level] == 1]:
        notes.append(
            DataWarning(
                f"{factor.label!r} has levels seen only once: {listing(single, 3)}. A coefficient "
                "for one of them would rest on a single row; consider merging rare levels."
            )
        )


def level_codes(factor: Factor, values: pd.Series, notes: list[NbcregWarning]) -> Array:
    """Return each row's position among the factor's levels, or -1 where it is missing."""
    codes, distinct = pd.factorize(values.astype(object))
    position = {level: i for i, level in enumerate(factor.levels or [])}
    if new := [level for level in distinct if level not in position]:
        if unseen := [level for level in new if level not in factor.absent]:
            raise ValueError(
                f"{factor.label!r} has levels that the model has not seen: {listing(unseen)}. "
                f"Recode them as one of {listing(position)}, or drop those rows."
            )
        notes.append(
            DataWarning(
                f"Levels {listing(new)} of {factor.label!r} had no rows in the fit, and are "
                f"predicted as the reference level, {list(position)[factor.reference]!r}."
            )
        )
    return np.array([*(position.get(level, factor.reference) for level in distinct), -1])[codes]
