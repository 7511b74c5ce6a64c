"""A model of Dask data, from its arguments to a fit.

Making the model reads no row. Its first use takes two or three passes:

1. `survey` counts the rows, tabulates the response, and draws a sample with every level.
2. If the response has very many values, one more pass finds the exact thresholds.
3. `column_sums` gives the moment rows, which stand in for the data wherever rows are not summed.
"""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import listing
from .._support.dask_data import is_dask, refusal
from .._support.parallel import Workers
from .._support.typing import Array
from .._support.warnings import DataWarning, NbcregWarning
from ..covariance.kinds import with_options
from ..data.arrays import from_arrays
from ..data.dataset import Dataset
from ..data.frames import is_numeric, with_index_levels
from ..data.problems import Choices, checked_design, make_problem
from ..data.response import count_offset_warnings
from ..data.rows import MissingRows, RowOptions
from ..estimation.likelihoods import Composite
from ..estimation.links import LINKS
from ..estimation.store import ColumnStore
from ..estimation.thresholds import make_thresholds
from ..fitting.fit_arguments import read_options
from ..fitting.fit_model import announce
from ..fitting.fit_warnings import fit_warnings, report_data
from ..formula.algebra import FormulaError, parse, tokenize
from ..formula.bar import split_at_bar
from ..formula.build import Builder, from_formula
from ..formula.evaluator import Evaluator, undefined_message
from ..formula.factors import Factor
from ..formula.formula_dataset import FormulaDataset
from ..selection.procedures import procedure_of
from .loss_sums import BlockMaker, SummedRows
from .moment_rows import MomentDesign, MomentRows, RowCounts, column_sums
from .partitioned_fit import PartitionedFit, with_summed_covariance
from .reading import Reader, Variables, as_numbers_or_raise
from .refusals import MOST_COLUMNS, MOST_SUMMED_THRESHOLDS, check_fit_arguments
from .source import Partition, Source, is_added
from .summed_problem import SummedProblem
from .survey import Survey, survey
from .value_table import ValueTable, exact_thresholds

# Selection expands the loss in all columns, which takes at least this many rows for each.
_ROWS_TO_SELECT = 2


def _check_arguments(options: RowOptions, choices: Choices, error_scale: Any) -> None:
    """Raise for the arguments of a model that need the rows in memory."""
    if options.subset is not None:
        raise refusal("subset=", "Choose the rows first, as in data[data.year > 2000]")
    if options.absorb is not None:
        raise refusal("absorb= (or effects after a bar)", "Write the factor as C(...)")
    is_optimal = isinstance(choices.threshold_weights, str) and choices.threshold_weights != "equal"
    in_use = {
        "status=": options.status is not None,
        "upper=": options.upper is not None,
        "scale=": error_scale is not None,
        "likelihood='full'": choices.likelihood == "full",
        f"threshold_weights={choices.threshold_weights!r}": is_optimal,
    }
    for option, is_used in in_use.items():
        if is_used:
            raise refusal(option)
    count = choices.thresholds if isinstance(choices.thresholds, numbers.Real) else None
    if float(np.size(choices.thresholds) if count is None else count) > MOST_SUMMED_THRESHOLDS:
        raise refusal(f"thresholds= of more than {MOST_SUMMED_THRESHOLDS}", "Give fewer")


def _check_width(n_columns: int) -> None:
    if n_columns > MOST_COLUMNS:
        raise refusal(f"A model of more than {MOST_COLUMNS} columns", "Use fewer columns or levels")


def _check_factor(factor: Factor, namespace: dict[str, Any], empty: pd.DataFrame) -> None:
    """Raise unless a factor's value in a row surely depends on that row alone."""
    if factor.code is None:
        return
    evaluator = Evaluator(factor, namespace)
    if evaluator.code.is_elementwise and factor.variables and not evaluator.stateful:
        return
    try:
        evaluator.evaluate(empty)
    except FormulaError as error:
        if "is not defined" in str(error):  # A misspelt name has its usual error.
            raise
    raise refusal(
        f"{factor.label!r}, whose value in a row may depend on other rows,",
        "Compute it as a column, as in data.assign(z=data.x - data.x.mean())",
    )


def _with_row_arguments(source: Source, options: RowOptions) -> tuple[Source, RowOptions]:
    """Return the source with the weights and the offset as columns, and their names as options."""
    names: dict[str, Any] = {}
    for argument, value in options.given.items():
        source, names[argument] = source.with_argument(argument, value)
    return source, replace(options, **names)


class _CountedMissing(MissingRows):
    """The missing values of all partitions, of which only the numbers are known."""

    def __init__(self, found: Survey) -> None:
        self.counts, self._found = found.lacking, found

    @property
    def n_rows(self) -> int:
        return self._found.n_rows

    @property
    def n_incomplete(self) -> int:
        return self._found.n_incomplete


def _values_within(variables: Variables, bins: ValueTable, part: Partition) -> Any:
    rows = variables.evaluate(part)
    return bins.within(rows.response.values[rows.kept], rows.weights(rows.kept))


@dataclass(frozen=True, eq=False)
class PartitionedModel:
    """A model whose rows Dask holds.

    Attributes
    ----------
    source : Source
    variables : Variables
    choices : Choices
    dataset_of : callable
        Makes the ordinary dataset of some rows, given as a frame of the source's columns.
    from_dot : set of str
        The columns that entered through a formula's '.'.
    """

    source: Source
    variables: Variables
    choices: Choices
    dataset_of: Callable[[pd.DataFrame], Dataset]
    from_dot: set[str]

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        options: RowOptions,
        choices: Choices,
        environment: Mapping[str, Any],
        memory_limit: float,
        error_scale: Any,
        drop_cols: Any,
    ) -> "PartitionedModel":
        """Check a formula against the columns of a Dask frame, without reading any row."""
        source = Source.of(data)
        if not isinstance(formula, str):
            raise TypeError(f"formula must be a string like 'y ~ a', not {type(formula).__name__}.")
        if not source.is_frame:
            raise TypeError("data must be a DataFrame. For arrays, use NonparametricBoxCox(y, X).")
        given = source.empty_frame
        empty = with_index_levels(given, lambda name: name in formula)
        builder = Builder(empty, environment, memory_limit)
        tokens, absorb = split_at_bar(tokenize(formula), set(empty.columns), builder.is_boolean)
        _check_arguments(replace(options, absorb=absorb or options.absorb), choices, error_scale)
        source, options = _with_row_arguments(source, options)
        response_code, tree = parse(tokens)
        response = builder.read(response_code)
        builder.response_variables = response.variables
        index_levels = [name for name in empty.columns if name not in given.columns]
        builder.expand(tree, [*options.named_columns, *index_levels])
        _check_width(len(builder.terms))
        used = dict.fromkeys(f for term in builder.terms for f in term)
        factors = [builder.factors[f] for f in used]
        for factor in (response, *factors):
            _check_factor(factor, builder.namespace, empty)
        variables = Variables(response, factors, dict(builder.namespace), options)
        names = dict(builder.namespace)

        def dataset_of(sample: pd.DataFrame) -> Dataset:
            # Columns that were not read come back empty, so that '.' and '- id' mean the same.
            frame = sample.reindex(columns=list(dict.fromkeys([*empty.columns, *sample.columns])))
            frame = frame.set_index(index_levels) if index_levels else frame
            return from_formula(formula, frame, options, names, memory_limit, None, drop_cols)

        return cls(
            source.reading(variables.columns), variables, choices, dataset_of, builder.from_dot
        )

    @classmethod
    def from_arrays(
        cls,
        endog: Any,
        exog: Any,
        options: RowOptions,
        choices: Choices,
        memory_limit: float,
        error_scale: Any,
    ) -> "PartitionedModel":
        """Check a response and a Dask matrix or frame of columns, without reading any row."""
        if not is_dask(exog):
            raise TypeError("endog is a Dask collection, and exog is not. Call endog.compute().")
        _check_arguments(options, choices, error_scale)
        source = Source.of(exog)
        names = source.empty_frame.columns.tolist()
        if not names:
            raise ValueError("exog has no columns. Give at least one.")
        _check_width(len(names))
        is_series = hasattr(endog, "to_frame")
        response_name = str(endog.name) if is_series and endog.name is not None else "y"
        is_frame = source.is_frame
        source, column = source.with_argument("endog", endog)
        source, options = _with_row_arguments(source, options)
        factors = [Factor(name, None, [name]) for name in names]
        variables = Variables(Factor(response_name, None, [column]), factors, {}, options)

        def dataset_of(sample: pd.DataFrame) -> Dataset:
            y = sample[column].rename(response_name)
            given = {name: sample[at].to_numpy() for name, at in options.given.items()}
            columns = sample[names] if is_frame else sample[names].to_numpy()
            dataset = from_arrays(y, columns, replace(options, **given), memory_limit)
            return replace(dataset, labelled=is_frame or is_series, offset_name=options.offset)

        return cls(source.reading(variables.columns), variables, choices, dataset_of, set())

    def _sample_dataset(self, found: Survey) -> Dataset:
        """Check what the first pass found, and return the dataset of its sample."""
        notes: list[NbcregWarning] = [
            DataWarning(undefined_message(label, count))
            for label, count in found.undefined.items()
            if count
        ]
        _CountedMissing(found).check(self.variables.options.missing, self.from_dot, notes)
        if not found.n_fitted:
            raise ValueError("The weights are 0 in every row. Give some rows weight.")
        if len(found.labels) > 1:
            raise ValueError(
                f"The categories of {self.variables.response.label!r} differ between partitions: "
                f"{listing(sorted(found.labels, key=str), 2)}. Give all one list, with "
                ".astype(pd.CategoricalDtype([...], ordered=True))."
            )
        frame = found.sample.frame
        for name, dtype in self.source.empty_frame.dtypes.items():
            if name in frame and is_numeric(dtype) and not is_numeric(frame[name].dtype):
                as_numbers_or_raise(frame[name], name)
        dataset = self.dataset_of(frame)
        _check_width(len(dataset.names))
        dataset.notes += notes + count_offset_warnings(dataset.response, dataset.per_row)
        dataset.n_missing = found.n_incomplete
        dataset.offset_name = None if is_added(dataset.offset_name) else dataset.offset_name
        return dataset

    def _thresholds(self, found: Survey, sample: Dataset) -> tuple[Array, Array]:
        """Return the exact thresholds and their weights."""
        thresholds, weights = self.choices.thresholds, self.choices.threshold_weights
        weights = None if isinstance(weights, str) else weights
        if np.ndim(thresholds):
            thresholds = sample.response.numbers("thresholds", thresholds)
        # The sample has the extreme responses, so this raises whatever all rows would.
        make_thresholds(sample.response.values, thresholds, weights, None)
        total_weight = found.values.sums[0].sum()
        mean_weight = total_weight / found.n_fitted if "weights" in sample.per_row else 1.0

        def look_within(table: ValueTable, bins: Array) -> dict[int, ValueTable]:
            ends = ValueTable(table.low[bins], table.high[bins], table.sums[:, bins])
            parts = self.source.total(partial(_values_within, self.variables, ends))
            return {int(bins[i]): part for i, part in parts.items()}

        return exact_thresholds(found.values, thresholds, weights, mean_weight, look_within)

    @cached_property
    def _read(self) -> tuple[Dataset, SummedProblem, Dataset, ValueTable]:
        """The dataset and the problem of the moment rows, the sample, and the response's table."""
        found = self.source.total(partial(survey, self.variables)) or Survey(0, 0, 0, {}, {})
        sample = self._sample_dataset(found)
        thresholds, threshold_weights = self._thresholds(found, sample)
        layout = sample.layout if isinstance(sample, FormulaDataset) else None
        reader = Reader.of(self.variables, layout, len(sample.names))
        shuffled = np.argsort(found.sample.draws)[: found.sample.is_random.sum()]
        guide = next(reader.blocks(Partition(found.sample.frame.iloc[shuffled], 0)))
        offset = np.zeros(1) if guide.offset is None else guide.offset
        with np.errstate(all="ignore"):
            origin = np.nan_to_num(np.append(guide.matrix[:, :].mean(axis=0), offset.mean()))

        terms = _compound_terms(sample)
        sums = self.source.total(partial(column_sums, reader, origin, thresholds, terms))
        moments = MomentRows.of(sums, origin)
        dataset = _dataset_of_moments(sample, moments, thresholds)
        design, unpenalized = checked_design(dataset, self.choices.unpenalized)
        total_weight, nobs, _ = found.values.sums.sum(axis=1)
        real = RowCounts(found.n_fitted, int(nobs), float(total_weight**2 / found.square_weight))
        design = MomentDesign.of(design, real=real, examples=sums.examples)
        link = LINKS[self.choices.link]
        likelihood = Composite(moments.level, thresholds, threshold_weights, False, link)
        maker = BlockMaker(
            reader, design.center, design.scale, design.original, total_weight, likelihood
        )
        weights = found.single_weights
        rows = SummedRows(
            self.source,
            maker,
            guide,
            sums.extremes.least[:-1],
            sums.extremes.greatest[:-1],
            (weights.least / total_weight, weights.greatest / total_weight),
        )
        problem = SummedProblem.of(make_problem(dataset, design, unpenalized, likelihood), rows)
        dataset.per_row = {name: dataset.per_row[name] for name in sample.per_row}
        report_data(dataset, design)
        return dataset, problem, sample, found.values

    def read(self) -> tuple[Dataset, SummedProblem]:
        """Return the dataset and the problem of the moment rows. The first call reads the data."""
        with self.source.progress.shown(None):
            return self._read[:2]

    def fit(self, workers: Workers, disp: bool, **arguments: Any) -> PartitionedFit:
        """Fit the model and issue its warnings. `arguments` are those of the public `fit`."""
        check_fit_arguments(arguments)
        source, keywords, groups, name = self.source, arguments["cov_kwds"], None, ""
        if isinstance(keywords, Mapping) and (groups := keywords.get("groups")) is not None:
            source, name = source.with_argument("groups", groups)
            source = source.reading([name])
        with source.progress.shown(workers.progress):
            dataset, problem, sample, values = self._read
            # Each moment row stands in as a cluster, so that the arguments have their usual checks.
            labelled = replace(dataset, source=pd.DataFrame({name: dataset.rows}))
            if groups is not None:
                arguments["cov_kwds"] = {**keywords, "groups": name}
            arguments |= {"solver": "quadratic", "bias_correction": False}
            options, warnings = read_options(labelled, problem, **arguments)
            design = problem.design
            if options.penalty and design.n_rows < _ROWS_TO_SELECT * len(design.scale):
                raise refusal(
                    f"Selection among {len(design.scale)} columns on {design.n_rows} rows"
                )
            problem = replace(problem, data=replace(problem.summed_rows, source=source))
            problem = with_summed_covariance(with_options(problem, options), name)
            reported = procedure_of(problem).estimate(workers)
            fitted = PartitionedFit.of(dataset, problem, reported, warnings, values, sample)
            fitted.warnings.extend(fit_warnings(fitted, 0.0, sample))
            _ = fitted.estimates  # So that the standard errors outlive the data.
        announce(fitted, disp)
        return fitted


def _compound_terms(dataset: Dataset) -> list[tuple[int, ...]]:
    """Return the columns of each term that has several, together with those of its margins."""
    terms, margins = dataset.all_terms(), dataset.term_margins()
    return [
        tuple(sorted({j for part in (name, *margins.get(name, [])) for j in terms[part]}))
        for name, columns in terms.items()
        if len(columns) > 1
    ]


def _dataset_of_moments(sample: Dataset, moments: MomentRows, thresholds: Array) -> Dataset:
    """Return the sample's dataset with the moment rows in place of its own, so with no real row.

    Its weights are the moment rows' shares, and its frequency weights their counts.
    """
    m = len(moments.level)
    level_values = np.append(np.nextafter(thresholds[0], -np.inf), thresholds)
    per_row = {"weights": moments.weights, "freq_weights": moments.counts}
    if "offset" in sample.per_row:
        per_row["offset"] = moments.offset
    fields: dict[str, Any] = {}
    if isinstance(sample, FormulaDataset):
        # New rows are converted to the types of these columns, whose values do not matter.
        types = sample.layout.training.iloc[np.zeros(m, int)].reset_index(drop=True)
        zeros = {
            name: pd.Series(np.zeros(m)).astype(dtype)
            for name, dtype in types.dtypes.items()
            if is_numeric(dtype)
        }
        fields["layout"] = replace(sample.layout, training=types.assign(**zeros), counts=None)
    return replace(
        sample,
        response=replace(sample.response, values=level_values[moments.level.astype(np.intp)]),
        matrix=ColumnStore.of(moments.matrix),
        rows=np.arange(m),
        source_index=pd.RangeIndex(m),
        per_row=per_row,
        source=None,
        **fields,
    )
