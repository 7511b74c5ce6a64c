"""A formula and a frame, turned into a dataset."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import listing, suggestion
from .._support.habits import FOREIGN_FUNCTIONS
from .._support.typing import Array
from .._support.warnings import DataWarning, NbcregWarning
from ..data.arguments import ErrorScaleReader, RowArguments
from ..data.dataset import Dataset
from ..data.frames import (
    as_frame,
    as_numbers,
    check_level_count,
    check_memory_limit,
    copy_columns,
    find_missing,
    is_numeric,
    read_numbers,
    row_number_warnings,
    with_index_levels,
)
from ..data.response import Response
from ..data.rows import MissingRows, RowOptions, per_row_numbers, subset_positions
from ..data.text import READ_VALUES, category_warnings, formula_name, value_label_problem
from .algebra import Expander, FormulaError, Term, TooManyTermsError, Tree, parse, tokenize
from .bar import split_at_bar
from .code import is_patsys
from .coding import Columns, count_columns, plan_terms
from .evaluator import Evaluator
from .factors import Factor, read_factor
from .formula_dataset import FormulaDataset
from .layout import Block, Layout
from .levels import Categories, as_categories, contrast_of, lacks_value, learn_levels, level_codes
from .namespace import Namespace

# About what a column's name and bookkeeping take, beside its numbers.
_BYTES_PER_TERM = 2000


def from_formula(
    formula: str,
    data: Any,
    options: RowOptions,
    environment: Mapping[str, Any],
    memory_limit: float,
    error_scale: ErrorScaleReader | None = None,
    drop_cols: Any = None,
) -> Dataset:
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string like 'y ~ a + b', not {type(formula).__name__}.")
    check_memory_limit(memory_limit)
    tokens = tokenize(formula)
    source = as_frame(data, "data", lambda name: name in formula or "." in tokens)
    given, named = set(source.columns), f"{formula} {error_scale.text if error_scale else ''}"
    source = with_index_levels(source, lambda name: name in named)
    positions = subset_positions(options.subset, source)
    frame = (
        source.copy(deep=False)
        if options.subset is None
        else source.iloc[positions].copy(deep=False)
    )
    builder = Builder(frame, environment, memory_limit, drop_cols)
    tokens, absorb = split_at_bar(
        tokens, {*builder.position, *map(str, filter(None, source.index.names))}, builder.is_boolean
    )
    if absorb is not None:
        if options.absorb is not None:
            raise ValueError("The formula's bar and absorb= do the same. Give one of them.")
        options = replace(options, absorb=absorb)
    response_code, tree = parse(tokens)
    response = builder.read_response(response_code)
    builder.expand(tree, [*options.named_columns, *set(source.columns) - given])
    if options.upper is not None:
        builder.check_upper(
            response, per_row_numbers("upper", options.upper, source.index, source)[positions]
        )

    arguments = RowArguments(response, options, source.index, source, positions, error_scale)
    builder.evaluate(arguments.missing)
    kept = arguments.choose_rows(builder.swept, builder.notes)
    columns = builder.build(formula, kept, arguments.restricted(kept).get("freq_weights"))
    return arguments.dataset(FormulaDataset, kept, lambda: source, labelled=True, **columns)


class Builder:
    """Takes a formula through its stages: terms, values, rows, columns."""

    def __init__(
        self,
        frame: pd.DataFrame,
        environment: Mapping[str, Any],
        limit: float,
        drop_cols: Any = None,
    ) -> None:
        dropped = [] if drop_cols is None else np.atleast_1d(drop_cols).tolist()
        self.dropped = {name: False for name in dropped if name != "Intercept"}
        self.frame, self.environment, self.limit = frame, environment, limit
        self.position = {name: j for j, name in enumerate(frame.columns.tolist())}
        self.factors: list[Factor] = []
        self.numbering: dict[tuple[bool, str], int] = {}
        self.namespace: dict[str, Any] = {}
        self.notes: list[NbcregWarning] = []
        self.terms: list[Term] = []
        self.swept: set[str] = set()
        self.response_variables: list[str] = []
        self.values: dict[int, Array | Categories] = {}
        self.stateful: dict[int, Evaluator] = {}

    def _read(self, code: str) -> Factor:
        factor, others = read_factor(code, self.position)
        for name, called in others:
            if called and name in FOREIGN_FUNCTIONS and not callable(self.environment.get(name)):
                raise FormulaError(
                    f"{name}() has no meaning in a formula here: {FOREIGN_FUNCTIONS[name]}."
                )
            if called and is_patsys(name, self.environment):
                continue
            if name in self.environment:
                self.namespace[name] = self.environment[name]
            elif name == "np":
                self.namespace[name] = np
        return factor

    def _number(self, factor: Factor) -> int:
        key = (factor.code is None, factor.code or factor.variables[0])
        if key not in self.numbering:
            self.numbering[key] = len(self.factors)
            self.factors.append(factor)
        return self.numbering[key]

    def is_boolean(self, code: str) -> bool:
        try:
            factor = self._read(code)
            if factor.code is None:
                return self.frame[factor.variables[0]].dtype.kind == "b"
            values = Evaluator(factor, self.namespace).evaluate(self.frame)
        except ValueError:
            return False
        return isinstance(values, Categories) and values.declared == [False, True]

    def read_response(self, code: str) -> Response:
        factor = self._read(code)
        self.response_variables = factor.variables
        if factor.code is None:
            return Response.read(factor.label, self.frame[factor.variables[0]], self.notes)
        evaluator = Evaluator(factor, self.namespace)
        evaluator.learn(self.frame[~evaluator.input_missing(self.frame)])
        values = evaluator.evaluate(self.frame)
        if isinstance(values, Categories):
            return Response.read(factor.label, values.values, self.notes)
        if values.shape[1] != 1:
            raise FormulaError(f"The response {factor.label!r} must be one column.")
        self.notes += evaluator.concerns(values, self.frame)
        return Response(factor.label, values[:, 0])

    def check_upper(self, response: Response, upper: Array) -> None:
        """A response that the formula transforms needs its upper end transformed alike."""
        if len(self.response_variables) != 1:
            return
        raw = as_numbers(self.frame[self.response_variables[0]])
        if raw is None or not (rows := np.isfinite(raw + upper + response.values)).any():
            return
        as_given, as_written = (
            np.median(np.abs(upper - low)[rows]) for low in (raw, response.values)
        )
        if (upper >= raw)[rows].all() and as_given < as_written:
            raise ValueError(
                f"upper seems to be in the units of {self.response_variables[0]!r}, and the "
                f"response is {response.name!r}. Write the response as it is: the model finds the "
                "transformation."
            )

    def _refuse(self, columns: int, size: float) -> ValueError:
        return ValueError(
            f"The formula expands to {columns:,} columns or more on {len(self.frame):,} rows, "
            f"about {size / 1e9:.3g} GB, which passes memory_limit={self.limit:.3g} bytes. Use "
            "fewer interactions or levels, or raise memory_limit."
        )

    def expand(self, tree: Tree, reserved: list[str]) -> None:
        """Find the terms. `.` is every column without another role or a term in its place."""
        per_term = 8 * len(self.frame) + _BYTES_PER_TERM
        most = int(min(self.limit / per_term, 1e18))
        expander = Expander(lambda code: self._number(self._read(code)), [], most)
        try:
            self.terms = expander.terms(tree)
            if expander.saw_dot:
                alone = [self.factors[term[0]] for term in self.terms if len(term) == 1]
                restated = [factor.variables[0] for factor in alone if factor.restates_column]
                taken = {*self.response_variables, *reserved, *restated}
                rest = [name for name in self.position if name not in taken]
                self.swept = {name for name in rest if (True, name) not in self.numbering}
                expander.dot = [self._number(Factor(name, None, [name])) for name in rest]
                expander.unmatched = []
                self.terms = expander.terms(tree)
                self._check_subtracted(expander.unmatched)
        except TooManyTermsError as error:
            raise self._refuse(error.count, float(error.count) * per_term) from None
        for f in dict.fromkeys(expander.lone_powers):
            self.notes.append(
                DataWarning(
                    f"'**' crosses terms, so a power of {self.factors[f].label!r} alone is itself. "
                    f"For a square write I({self.factors[f].label}**2)."
                )
            )
        if not self.terms:
            raise FormulaError("The formula has no terms. The cutpoints stand for the intercept.")

    def _check_subtracted(self, unmatched: list[Term]) -> None:
        """A misspelt '- id' must not leave the id in the model."""
        for factor in (self.factors[term[0]] for term in unmatched if len(term) == 1):
            if factor.code is not None:
                raise FormulaError(
                    f"The formula subtracts {factor.label!r}, which is not a column of the data."
                    + suggestion(factor.label, self.position)
                )

    def evaluate(self, missing: MissingRows) -> None:
        """Evaluate all but the stateful factors, which must learn from the kept rows alone."""
        dtypes, numeric = self.frame.dtypes.tolist(), []
        for f in dict.fromkeys(f for term in self.terms for f in term):
            factor = self.factors[f]
            if factor.code is not None:
                self._evaluate_code(f, missing)
                continue
            name = factor.variables[0]
            if not is_numeric(dtypes[self.position[name]]):
                numbers = read_numbers(self.frame[name], name, self.notes)
                if numbers is None:
                    self.values[f] = as_categories(self.frame[name])
                    missing.add(name, self.frame[name].isna().to_numpy())
                    continue
                self.frame[name] = numbers
            numeric.append(name)
        positions = np.array([self.position[name] for name in numeric], np.intp)
        missing.add_columns(numeric, *find_missing(self.frame, positions))

    def _evaluate_code(self, f: int, missing: MissingRows) -> None:
        evaluator = Evaluator(self.factors[f], self.namespace)
        if evaluator.stateful:
            self.stateful[f] = evaluator
            lacking = evaluator.input_missing(self.frame)
        else:
            values = self.values[f] = evaluator.evaluate(self.frame)
            lacking = lacks_value(values)
            self.notes += evaluator.concerns(values, self.frame)
        missing.add(evaluator.factor.label, lacking)

    def _settle_factors(
        self, kept: Array, counts: Array | None
    ) -> tuple[dict[int, Array], dict[int, Any]]:
        """Return the kept rows' numbers or level codes, and the declared contrasts."""
        evaluated = {f: values[kept] for f, values in self.values.items()}
        for f, evaluator in self.stateful.items():
            rows = self.frame[evaluator.factor.variables][kept]
            evaluator.learn(rows, counts)
            evaluated[f] = evaluator.evaluate(rows)
        values, contrasts = {}, {}
        for f, result in evaluated.items():
            factor = self.factors[f]
            if not isinstance(result, Categories):
                values[f], factor.width = result, result.shape[1]
                continue
            learn_levels(factor, result, self.notes)
            # Code is checked too, since Python adds and multiplies text without complaint.
            if not (factor.code or "").startswith("C("):
                self._check_dummies(factor, result)
            if factor.code is None and result.declared is None:
                self.notes += category_warnings(factor.variables[0], factor.levels or [])
            values[f], contrasts[f] = (
                level_codes(factor, result.values, []),
                contrast_of(factor, result),
            )
        return values, contrasts

    def _check_dummies(self, factor: Factor, result: Categories) -> None:
        """They were not asked for by C(...)."""
        name, count = factor.code or factor.variables[0], len(factor.levels or [])
        dtype = result.values.dtype
        problem = value_label_problem(name, result.values)
        if getattr(dtype, "ordered", False) and dtype.categories.dtype.kind in "fiu":
            problem = (
                f"Column {name!r} is a categorical of numbers, as value labels make. {READ_VALUES}"
            )
        try:
            note = check_level_count(name, count, len(result.values), name in self.swept)
        except ValueError as error:
            raise ValueError(f"{problem} {error}" if problem else str(error)) from None
        if problem and factor.code is None:
            note = DataWarning(
                f"{problem} It became {count - 1} dummies; if those are meant, write "
                f"C({formula_name(name)})."
            )
        self.notes += [note] if note else []

    def _name_columns(self, contrasts: dict[int, Any], n: int) -> Columns:
        plan = plan_terms(self.terms, self.factors)
        count = count_columns(plan, self.factors)
        size = count * (8.0 * n + _BYTES_PER_TERM)
        size += sum(8.0 * len(self.factors[f].levels or []) ** 2 for f in contrasts)
        if size > self.limit:
            raise self._refuse(count, size)
        columns = Columns(self.factors, contrasts, self.dropped)
        for term, parts in plan:
            columns.add(term, parts)
        if unmet := [name for name, met in self.dropped.items() if not met]:
            raise FormulaError(
                f"drop_cols names {listing(unmet)}, and the formula gives no such column."
                + suggestion(unmet[0], columns.names)
            )
        if not columns.names:
            raise FormulaError("The formula gives no columns: each of its factors has one level.")
        if repeated := [name for name, times in Counter(columns.names).items() if times > 1]:
            raise FormulaError(
                f"The formula gives two columns the same name: {listing(repeated)}. Rename the "
                "columns or levels concerned."
            )
        return columns

    def build(self, formula: str, kept: Array, counts: Array | None) -> dict[str, Any]:
        """Return the fields of a dataset that describe its columns."""
        values, contrasts = self._settle_factors(kept, counts)
        columns = self._name_columns(contrasts, int(kept.sum()))
        in_blocks = list(dict.fromkeys(f for block in columns.blocks for f in block.factors))
        renumbered = {f: i for i, f in enumerate(in_blocks)}
        variables = list(dict.fromkeys(v for f in in_blocks for v in self.factors[f].variables))
        layout = Layout(
            formula,
            [self.factors[f].variables[0] for f in columns.direct],
            np.fromiter(columns.direct.values(), np.intp),
            [self.factors[f] for f in in_blocks],
            [
                Block([renumbered[f] for f in b.factors], b.contrasts, b.start, b.omitted)
                for b in columns.blocks
            ],
            Namespace(self.namespace),
            self.frame[variables][kept].copy(),
            counts,
        )
        matrix = np.empty((int(kept.sum()), len(columns.names)), order="F")
        positions = np.array([self.position[name] for name in layout.direct], np.intp)
        rows = slice(None) if kept.all() else kept
        copy_columns(self.frame, positions, rows, matrix, layout.direct_at)
        ready = {renumbered[f]: result for f, result in values.items() if f in renumbered}
        bare = [i for i in range(len(in_blocks)) if i not in ready]
        ready |= {f: layout.coded(f, layout.evaluate(f, layout.training, []), []) for f in bare}
        with np.errstate(all="ignore"):
            layout.fill_blocks(ready, matrix, {j: j for j in range(matrix.shape[1])})
        swept = [j for f, j in columns.direct.items() if self.factors[f].label in self.swept]
        self.notes += row_number_warnings(matrix, columns.names, swept)
        return {
            "matrix": matrix,
            "names": columns.names,
            "terms": columns.terms,
            "layout": layout,
            "notes": self.notes,
        }
