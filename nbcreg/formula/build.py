"""Building a dataset from a formula and a data frame."""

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
    find_missing,
    is_numeric,
    read_numbers,
    row_number_warnings,
    with_index_levels,
)
from ..data.response import Response
from ..data.rows import MissingRows, RowOptions, per_row_numbers, subset_positions
from ..data.stores import BYTES_PER_COLUMN, stored_size
from ..data.text import READ_VALUES, category_warnings, formula_name, value_label_problem
from .algebra import Expander, FormulaError, Term, TooManyTermsError, Tree, parse, tokenize
from .bar import split_at_bar
from .code import is_patsys
from .coding import Columns, count_columns, is_treatment, plan_terms
from .evaluator import Evaluator
from .factors import Factor, read_factor
from .formula_dataset import FormulaDataset
from .layout import Block, Layout
from .levels import Categories, as_categories, contrast_of, lacks_value, learn_levels, level_codes
from .namespace import Namespace


def from_formula(
    formula: str,
    data: Any,
    options: RowOptions,
    environment: Mapping[str, Any],
    memory_limit: float,
    error_scale: ErrorScaleReader | None = None,
    drop_cols: Any = None,
) -> Dataset:
    """Return the checked dataset that `formula` makes from `data`.

    `environment` holds the caller's names that the formula may use. `memory_limit` is the largest
    size of the stored design matrix in bytes, and `drop_cols` names design columns to leave out.
    """
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string like 'y ~ a + b', not {type(formula).__name__}.")
    check_memory_limit(memory_limit)
    tokens = tokenize(formula)
    source = as_frame(data, "data", lambda name: name in formula or "." in tokens)
    # A level of the index becomes a column if either formula mentions it, but is no part of '.'.
    data_columns = set(source.columns)
    formula_text = f"{formula} {error_scale.text if error_scale else ''}"
    source = with_index_levels(source, lambda name: name in formula_text)
    positions = subset_positions(options.subset, source)
    frame = (
        source.copy(deep=False)
        if options.subset is None
        else source.iloc[positions].copy(deep=False)
    )
    builder = Builder(frame, environment, memory_limit, drop_cols)

    known_names = {*builder.position, *map(str, filter(None, source.index.names))}
    tokens, absorb = split_at_bar(tokens, known_names, builder.is_boolean)
    if absorb is not None:
        if options.absorb is not None:
            raise ValueError("The formula's bar and absorb= do the same. Give one of them.")
        options = replace(options, absorb=absorb)
    response_code, tree = parse(tokens)
    response = builder.read_response(response_code)
    builder.expand(tree, [*options.named_columns, *set(source.columns) - data_columns])
    if options.upper is not None:
        upper = per_row_numbers("upper", options.upper, source.index, source)[positions]
        builder.check_upper(response, upper)

    arguments = RowArguments(response, options, source.index, source, positions, error_scale)
    builder.evaluate(arguments.missing)
    kept = arguments.choose_rows(builder.from_dot, builder.notes)
    columns = builder.build(formula, kept, arguments.restricted(kept).get("freq_weights"))
    return arguments.dataset(FormulaDataset, kept, lambda: source, labelled=True, **columns)


class Builder:
    """Builds the design columns of a formula in three steps.

    `expand` finds the terms. `evaluate` computes the factors and reports their missing values.
    Once the caller has chosen the rows to fit, `build` makes the columns.

    Attributes
    ----------
    frame : DataFrame
        The candidate rows. Text that spells numbers is converted in place.
    environment : mapping
        The caller's names that the formula may use.
    limit : float
        The largest size of the design matrix, in bytes.
    dropped : dict of bool
        The names in drop_cols, and whether each has matched a column yet.
    position : dict of int
        The position of each column of `frame`.
    factors : list of Factor
        The distinct factors. Throughout, `f` is a position in this list.
    numbering : dict of int
        Each factor's position, by (whether it is a plain column, its name or code).
    namespace : dict
        The part of `environment` that the formula uses.
    notes : list of NbcregWarning
    terms : list of Term
    from_dot : set of str
        The columns that entered through '.', and that the formula does not name.
    response_variables : list of str
        The columns of the data that the response is computed from.
    values : dict
        The evaluated factors, by `f`. Plain numeric columns stay in `frame`.
    stateful : dict of Evaluator
        The factors with a stateful transform such as center(), which wait for the fitted rows.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        environment: Mapping[str, Any],
        limit: float,
        drop_cols: Any = None,
    ) -> None:
        dropped = [] if drop_cols is None else np.atleast_1d(drop_cols).tolist()
        self.dropped = {name: False for name in dropped if name != "Intercept"}
        self.frame = frame
        self.environment = environment
        self.limit = limit
        self.position = {name: j for j, name in enumerate(frame.columns.tolist())}
        self.factors: list[Factor] = []
        self.numbering: dict[tuple[bool, str], int] = {}
        self.namespace: dict[str, Any] = {}
        self.notes: list[NbcregWarning] = []
        self.terms: list[Term] = []
        self.from_dot: set[str] = set()
        self.response_variables: list[str] = []
        self.values: dict[int, Array | Categories] = {}
        self.stateful: dict[int, Evaluator] = {}

    def read(self, code: str) -> Factor:
        """Return the factor for `code`, and add the outside names that it uses to `namespace`."""
        factor, outside_names = read_factor(code, self.position)
        for name, is_called in outside_names:
            if is_called and name in FOREIGN_FUNCTIONS and not callable(self.environment.get(name)):
                raise FormulaError(
                    f"{name}() has no meaning in a formula here: {FOREIGN_FUNCTIONS[name]}."
                )
            if is_called and is_patsys(name, self.environment):
                continue
            if name in self.environment:
                self.namespace[name] = self.environment[name]
            elif name == "np":
                self.namespace[name] = np
        return factor

    def _factor_number(self, factor: Factor) -> int:
        """Return a factor's position in `factors`, adding it if it is new."""
        key = (factor.code is None, factor.code or factor.variables[0])
        if key not in self.numbering:
            self.numbering[key] = len(self.factors)
            self.factors.append(factor)
        return self.numbering[key]

    def is_boolean(self, code: str) -> bool:
        """Return whether `code` is a boolean column, or evaluates to booleans."""
        try:
            factor = self.read(code)
            if factor.code is None:
                return self.frame[factor.variables[0]].dtype.kind == "b"
            values = Evaluator(factor, self.namespace).evaluate(self.frame)
        except ValueError:
            return False
        return isinstance(values, Categories) and values.declared == [False, True]

    def read_response(self, code: str) -> Response:
        """Evaluate the left-hand side of the formula."""
        factor = self.read(code)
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
        self.notes += evaluator.value_warnings(values, self.frame)
        return Response(factor.label, values[:, 0])

    def check_upper(self, response: Response, upper: Array) -> None:
        """Raise if the formula transforms the response, but `upper` seems to be untransformed.

        It seems so if it is never below the raw variable, and is typically closer to that than to
        the transformed response.
        """
        if len(self.response_variables) != 1:
            return
        raw = as_numbers(self.frame[self.response_variables[0]])
        if raw is None or not (rows := np.isfinite(raw + upper + response.values)).any():
            return
        distance_to_raw = np.median(np.abs(upper - raw)[rows])
        distance_to_response = np.median(np.abs(upper - response.values)[rows])
        if (upper >= raw)[rows].all() and distance_to_raw < distance_to_response:
            raise ValueError(
                f"upper seems to be in the units of {self.response_variables[0]!r}, and the "
                f"response is {response.name!r}. Write the response as it is: the model finds the "
                "transformation."
            )

    def _memory_error(self, columns: int, size: float) -> ValueError:
        """Return the error for a design of this many columns and bytes, which is too large."""
        return ValueError(
            f"The formula expands to {columns:,} columns or more on {len(self.frame):,} rows, "
            f"about {size / 1e9:.3g} GB, which passes memory_limit={self.limit:.3g} bytes. Use "
            "fewer interactions or levels, or raise memory_limit."
        )

    def expand(self, tree: Tree, reserved: list[str]) -> None:
        """Expand the parsed right-hand side into `terms`.

        '.' stands for every column of the data except the response's variables, the `reserved`
        columns, and those that a term such as np.log(x) or C(x) already stands for.
        """
        # A term is taken to be as large as the data's average column, which may be sparse.
        all_columns = np.arange(len(self.position))
        size = stored_size(self.frame, all_columns, len(self.frame))
        bytes_per_term = size / max(len(all_columns), 1) + BYTES_PER_COLUMN
        max_terms = int(min(self.limit / bytes_per_term, 1e18))
        expander = Expander(lambda code: self._factor_number(self.read(code)), [], max_terms)
        try:
            self.terms = expander.terms(tree)
            if expander.saw_dot:
                # The first pass, with '.' empty, found the explicit terms. Now '.' can be filled.
                main_effects = [self.factors[term[0]] for term in self.terms if len(term) == 1]
                restated = [
                    factor.variables[0] for factor in main_effects if factor.restates_column
                ]
                excluded = {*self.response_variables, *reserved, *restated}
                dot_columns = [name for name in self.position if name not in excluded]
                self.from_dot = {name for name in dot_columns if (True, name) not in self.numbering}
                expander.dot = [
                    self._factor_number(Factor(name, None, [name])) for name in dot_columns
                ]
                expander.unmatched = []
                self.terms = expander.terms(tree)
                self._check_subtracted(expander.unmatched)
        except TooManyTermsError as error:
            raise self._memory_error(error.count, float(error.count) * bytes_per_term) from None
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
        """Raise if a subtracted name is no column, as a misspelt '- id' would leave id in."""
        for factor in (self.factors[term[0]] for term in unmatched if len(term) == 1):
            if factor.code is not None:
                raise FormulaError(
                    f"The formula subtracts {factor.label!r}, which is not a column of the data."
                    + suggestion(factor.label, self.position)
                )

    def evaluate(self, missing: MissingRows) -> None:
        """Evaluate the factors, and record their missing values in `missing`.

        Stateful factors are left for `build`, since they must learn from the fitted rows alone.
        """
        dtypes = self.frame.dtypes.tolist()
        numeric = []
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
        """Evaluate a factor that is code, or only find its missing inputs if it is stateful."""
        evaluator = Evaluator(self.factors[f], self.namespace)
        if evaluator.stateful:
            self.stateful[f] = evaluator
            is_missing = evaluator.input_missing(self.frame)
        else:
            values = self.values[f] = evaluator.evaluate(self.frame)
            is_missing = lacks_value(values)
            self.notes += evaluator.value_warnings(values, self.frame)
        missing.add(evaluator.factor.label, is_missing)

    def _code_factors(
        self, kept: Array, counts: Array | None
    ) -> tuple[dict[int, Array], dict[int, Any]]:
        """Return the evaluated factors in the `kept` rows, and the contrasts declared for them.

        A numeric factor gives an array (n, width), and a categorical one gives level codes (n,).
        Each factor's width or levels are recorded in it. `counts` are the frequency weights.
        """
        evaluated = {f: values[kept] for f, values in self.values.items()}
        for f, evaluator in self.stateful.items():
            rows = self.frame[evaluator.factor.variables][kept]
            evaluator.learn(rows, counts)
            evaluated[f] = evaluator.evaluate(rows)
        values = {}
        contrasts = {}
        for f, result in evaluated.items():
            factor = self.factors[f]
            if not isinstance(result, Categories):
                values[f] = result
                factor.width = result.shape[1]
                continue
            learn_levels(factor, result, self.notes)
            # Code is checked too, since Python adds and multiplies text without complaint.
            if not (factor.code or "").startswith("C("):
                self._check_dummies(factor, result)
            if factor.code is None and result.declared is None:
                self.notes += category_warnings(factor.variables[0], factor.levels or [])
            values[f] = level_codes(factor, result.values, [])
            contrasts[f] = contrast_of(factor, result)
        return values, contrasts

    def _check_dummies(self, factor: Factor, result: Categories) -> None:
        """Raise or warn if a factor that is not wrapped in C(...) gives doubtful dummies."""
        name = factor.code or factor.variables[0]
        count = len(factor.levels or [])
        dtype = result.values.dtype
        problem = value_label_problem(name, result.values)
        if getattr(dtype, "ordered", False) and dtype.categories.dtype.kind in "fiu":
            problem = (
                f"Column {name!r} is a categorical of numbers, as value labels make. {READ_VALUES}"
            )
        try:
            note = check_level_count(name, count, len(result.values), name in self.from_dot)
        except ValueError as error:
            raise ValueError(f"{problem} {error}" if problem else str(error)) from None
        if problem and factor.code is None:
            note = DataWarning(
                f"{problem} It became {count - 1} dummies; if those are meant, write "
                f"C({formula_name(name)})."
            )
        if note:
            self.notes.append(note)

    def _name_columns(self, contrasts: dict[int, Any], n: int) -> Columns:
        """Return the coded and named design columns, after checking that n rows fit in memory."""
        plan = plan_terms(self.terms, self.factors)
        count, n_stored = count_columns(plan, self.factors, contrasts, n)
        main_effects = [self.factors[term[0]] for term in self.terms if len(term) == 1]
        direct = [f.variables[0] for f in main_effects if f.code is None and f.levels is None]
        size = stored_size(self.frame, np.array([self.position[v] for v in direct], np.intp), n)
        size += 8.0 * n * (n_stored - len(direct)) + count * BYTES_PER_COLUMN
        # A factor that is not coded by dummies has a contrast matrix of about levels × levels.
        size += sum(
            8.0 * len(self.factors[f].levels or []) ** 2
            for f, contrast in contrasts.items()
            if not is_treatment(contrast)
        )
        if size > self.limit:
            raise self._memory_error(count, size)
        columns = Columns(self.factors, contrasts, self.dropped)
        for term, parts in plan:
            columns.add(term, parts)
        if unmatched := [name for name, matched in self.dropped.items() if not matched]:
            raise FormulaError(
                f"drop_cols names {listing(unmatched)}, and the formula gives no such column."
                + suggestion(unmatched[0], columns.names)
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
        """Return the `FormulaDataset` fields that describe the columns, for the `kept` rows.

        `counts` are those rows' frequency weights, which stateful transforms take into account.
        """
        values, contrasts = self._code_factors(kept, counts)
        columns = self._name_columns(contrasts, int(kept.sum()))

        # The layout keeps only the factors that blocks use. Other columns are copied directly.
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

        coded = {renumbered[f]: result for f, result in values.items() if f in renumbered}
        # A plain numeric column inside an interaction has not been read from the frame yet.
        unread = [i for i in range(len(in_blocks)) if i not in coded]
        coded |= {f: layout.coded(f, layout.evaluate(f, layout.training, []), []) for f in unread}
        with np.errstate(all="ignore"):
            matrix = layout.store(coded, self.frame, kept, self.limit)
        from_dot = [j for f, j in columns.direct.items() if self.factors[f].label in self.from_dot]
        self.notes += row_number_warnings(matrix, columns.names, from_dot)
        return {
            "matrix": matrix,
            "names": columns.names,
            "terms": columns.terms,
            "layout": layout,
            "notes": self.notes,
        }
