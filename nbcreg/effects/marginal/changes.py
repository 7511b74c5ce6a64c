"""Translate a change in a variable into a change in the columns of a fit.

A variable can enter several columns, through interactions or splines, and can also enter the error
scale and the offset. A marginal effect changes all of these together.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.weightstats import DescrStatsW

from ..._support.checks import check_choice
from ..._support.tolerances import NEGLIGIBLE
from ..._support.typing import Array
from ...data.dataset import Dataset
from ...data.frames import as_numbers
from ...estimation.store import ColumnStore
from ...fitting.fitted import Fitted
from .averages import Change, LevelChange

# A formula is differentiated numerically. The step is this share of the variable's absolute value
# or of its standard deviation, whichever is smaller.
_RELATIVE_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class _Channel:
    """A part of the model through which a variable acts: the index, error scale or offset.

    Attributes
    ----------
    dataset : Dataset
        The data of that part, as observed.
    moved : Dataset
        The same data with the held variables set to their values.
    columns : ndarray of shape (q,)
        The dataset's columns that are in the fit.
    positions : ndarray of shape (q,)
        Their positions among the fit's parameters.
    scale : ndarray of shape (q,)
        The divisors that standardize them.
    """

    dataset: Dataset
    moved: Dataset
    columns: Array
    positions: Array
    scale: Array


def _model_channels(fitted: Fitted) -> list[_Channel]:
    """Return the linear predictors through which a variable can act, each as a `_Channel`.

    The first is the index x'β, and the second is the log error scale z'γ, if it is modelled. Each
    lists its columns in the fit, their coefficients' positions in (β, γ), and the divisors that
    standardize them. `moved` is for the data with some variables held at set values. None is held
    yet, so it is the observed dataset.
    """
    dataset = fitted.dataset
    columns = fitted.fit.columns
    scale = fitted.problem.design.scale[columns]
    channels = [
        _Channel(
            dataset, moved=dataset, columns=columns, positions=np.arange(len(columns)), scale=scale
        )
    ]
    if (error_scale := dataset.error_scale) is not None:
        scale_columns = np.arange(len(error_scale.names))
        # `fitted.scales` lists the divisors of all columns of x, and then those of z.
        scale = fitted.scales[len(dataset.names) :]
        channels.append(
            _Channel(
                error_scale,
                moved=error_scale,
                columns=scale_columns,
                positions=len(columns) + scale_columns,
                scale=scale,
            )
        )
    return channels


def held_values(fitted: Fitted, at: str, atexog: Any) -> list[tuple[dict[str, Any], list[str]]]:
    """Return the covariate settings at which marginal effects are to be evaluated.

    `at` holds every numeric variable at its mean, its median or 0, or none if it is "overall".
    `atexog` maps names or column numbers to a value or a list of values, and overrides `at`.
    Factors keep their observed levels, unless `atexog` names them.

    There is one pair for each combination of the values: a dict from names to values, and the names
    for which `atexog` gave a list, which tell the settings apart in the table's labels.
    """
    check_choice("at", at, ["overall", "mean", "median", "zero"])
    datasets = {
        name: channel.dataset
        for channel in _model_channels(fitted)
        for name in channel.dataset.variable_columns()
    }
    held = {} if at == "overall" else _typical_values(datasets, fitted.problem.weights, at)
    if not (atexog is None or isinstance(atexog, Mapping)):
        raise ValueError("atexog must be a dict from variables to their values.")
    listed = []
    for key, value in (atexog or {}).items():
        name = (
            key if isinstance(key, str) else fitted.names[fitted.dataset.columns("atexog", key)[0]]
        )
        if name not in datasets:
            raise fitted.dataset.unknown("atexog", name)
        held[name] = list(value) if np.ndim(value) else [value]
        if np.ndim(value) > 1 or not held[name] or pd.isna(held[name]).any():
            raise ValueError(f"atexog must give {name!r} a value, or a list of values.")
        if np.ndim(value):
            listed.append(name)
    if held and (not fitted.controls.is_linear or fitted.dataset.offset_name in held):
        raise ValueError(
            "at= and atexog= need linear controls, and an offset that is not a variable too. "
            "Compare calls of predict() instead."
        )
    settings = itertools.product(*held.values())
    return [(dict(zip(held, values, strict=True)), listed) for values in settings]


def _typical_values(datasets: dict[str, Dataset], weights: Array, at: str) -> dict[str, list[Any]]:
    """Return each numeric variable's weighted mean, weighted median or 0, as `at` says.

    `datasets` maps each variable to the dataset that holds it, and `weights` (n,) are the row
    weights. Factors are left out. Each value is a list of one, like the lists of `atexog`.
    """
    typical: dict[str, list[Any]] = {}
    for name, dataset in datasets.items():
        variable = dataset.variable(name)
        if not variable.levels and (numbers := as_numbers(variable.values)) is not None:
            known = ~np.isnan(numbers)
            described = DescrStatsW(numbers[known], weights[known])
            median = described.quantile(0.5, return_pandas=False)[0]
            typical[name] = [{"mean": described.mean, "median": median, "zero": 0.0}[at]]
    return typical


def _with_held_values(channel: _Channel, held: dict[str, Any]) -> _Channel:
    """Return a linear predictor's description with its data rebuilt at the `held` values.

    `held` maps variables to the value that all rows are to take. The rebuilt dataset is stored as
    `moved`. A variable that enters none of the predictor's fitted columns is skipped.
    """
    columns_of = channel.dataset.variable_columns()
    dataset = channel.dataset
    for name, value in held.items():
        if np.isin(columns_of.get(name, []), channel.columns).any():
            dataset = dataset.with_value(name, value)
    return replace(channel, moved=dataset)


class Changes:
    """The changes whose effects are reported for each variable, with some variables `held` fixed.

    Attributes
    ----------
    origin : Change or None
        The move from the observed covariates to the held values, or None if nothing is held.
    """

    def __init__(self, fitted: Fitted, held: dict[str, Any]) -> None:
        """Find the fitted columns that each variable enters, with the `held` variables set.

        `held` maps variables to the value that all rows are to take. `origin` becomes the change in
        the standardized columns from their observed to those values. A channel is one part of the
        model: the index, the log error scale or the offset. `_channels` maps each variable to the
        channels that it enters, each cut down to the fitted columns that involve it.

        A channel has its observed `dataset`, the same data `moved` to the held values, its fitted
        `columns`, their `positions` among the parameters, and the `scale` that standardizes them.
        """
        dataset = fitted.dataset
        channels = _model_channels(fitted)
        self._held = held
        self.origin: Change | None = None
        if held:
            channels = [_with_held_values(channel, held) for channel in channels]
            steps = [
                (c.moved.matrix[:, c.columns] - c.dataset.matrix[:, c.columns]) / c.scale
                for c in channels
            ]
            self.origin = Change(np.concatenate([c.positions for c in channels]), np.hstack(steps))
        self._channels: dict[str, list[_Channel]] = {}
        for channel in channels:
            slot_of = {column: i for i, column in enumerate(channel.columns.tolist())}
            for name, columns in channel.dataset.variable_columns().items():
                slots = np.array(sorted(slot_of[j] for j in columns if j in slot_of), np.intp)
                subset = channel.columns[slots], channel.positions[slots], channel.scale[slots]
                self._channels.setdefault(name, []).append(
                    _Channel(channel.dataset, channel.moved, *subset)
                )
        # A regressor that is also the offset acts through both.
        if dataset.offset_name in self._channels:
            offset = _offset_channel(dataset, fitted.problem.unit)
            self._channels[dataset.offset_name].append(offset)

    @property
    def variables(self) -> list[str]:
        """The names of all variables, whether they were selected or not."""
        return list(self._channels)

    @property
    def in_the_model(self) -> list[str]:
        """The names of the variables that have at least one column in the fit."""
        return [
            name
            for name, channels in self._channels.items()
            if any(len(c.columns) for c in channels)
        ]

    def values(self, name: str) -> pd.Series:
        """Return the observed values of a variable."""
        return self._channels[name][0].dataset.variable(name).values

    def of(self, name: str, dummy: bool, per_log: bool = False) -> Iterator[tuple[str, Change]]:
        """Yield a label and a `Change` for each marginal effect of the variable `name`.

        A `Change` says how the q standardized columns that involve the variable move, and their
        `positions` among the parameters. For a discrete change, `start` and `step` are the columns
        before and after it, less their current values. For a derivative, `step` holds it and
        `start` is None. Each is (n, q), or (1, q) if all rows move alike.

        A number has one effect, and a factor has one for each level but its reference. With
        `dummy`, a 0/1 variable changes from 0 to 1. With `per_log`, as for an elasticity, a
        derivative is taken in the logarithm of the variable v: ∂x/∂log v = v ∂x/∂v. There v is as
        observed, unless the user `held` it at one value.
        """
        held = self._held.get(name)
        for label, change in _changes(name, self._channels[name], dummy, held):
            if per_log and change.start is None:
                values = self.values(name).to_numpy(float) if held is None else np.array([held])
                change = Change(change.positions, change.step * values[:, None])
            yield label, change


def raw_changes(dataset: Dataset, name: str, columns: Array) -> list[tuple[str, Change]]:
    """Return the label and the change in a dataset's `columns` for each effect of a variable.

    The changes are in the columns' own units, since every divisor is 1. A factor changes from its
    reference to each other level, and a 0/1 variable from 0 to 1. Any other number gets the
    columns' derivatives, or a rise by 1 if they are step functions of it.
    """
    channel = _Channel(dataset, dataset, columns, np.arange(len(columns)), np.ones(len(columns)))
    return list(_changes(name, [channel], dummy=True, held=None))


def _offset_channel(dataset: Dataset, unit: float) -> _Channel:
    """Return the offset as a one-column predictor, for a regressor that is also the offset.

    That variable's marginal effect then includes its effect through the offset. The result has a
    dataset of that one column. `moved` would be the data with variables held at set values, and is
    the same since an offset cannot be held. Position -1 among the parameters marks the fixed
    coefficient of 1. `unit` converts the solver's latent scale to the reported one, in which the
    offset is given, so `scale` divides the column by it.
    """
    names = [str(dataset.offset_name)]
    column = ColumnStore.of(dataset.per_row["offset"][:, None])
    offset = Dataset(
        response=dataset.response,
        matrix=column,
        names=names,
        rows=dataset.rows,
        source_index=dataset.source_index,
        labelled=False,
        n_missing=0,
        per_row={},
    )
    return _Channel(
        offset,
        moved=offset,
        columns=np.array([0]),
        positions=np.array([-1]),
        scale=np.array([unit]),
    )


def _changes(
    name: str, channels: list[_Channel], dummy: bool, held: Any
) -> Iterator[tuple[str, Change]]:
    """Yield a label, and the change in q fitted columns, for each marginal effect of a variable.

    `channels` has an entry for each part of the model that the variable enters: the index, the
    error scale or the offset. Each gives its `columns`, their `positions` among the parameters, the
    divisors that standardize them (`scale`), and its data with any held variables set (`moved`).
    `held` is this variable's held value, or None. The change depends on its type:

    - a factor, text or boolean goes from its first level to each other level;
    - a 0/1 number goes from 0 to 1, if `dummy`;
    - a number that enters through a step function rises by 1;
    - any other number gets the columns' derivatives.

    A discrete change is `Change(positions, after, before)`, where both arrays are the standardized
    columns less their values in `moved`. A derivative is `Change(positions, derivatives)`. Each
    array is (n, q), or (1, q) if all rows change alike.
    """
    positions = np.concatenate([channel.positions for channel in channels])
    variables = [channel.dataset.variable(name) for channel in channels]
    series = variables[0].values
    levels = next((variable.levels for variable in variables if variable.levels), [])
    numbers = as_numbers(series)

    def change_at(values: Any) -> Array:
        """Return how the standardized columns change if the variable takes these values."""
        if not len(positions):
            return np.zeros((1, 0))
        return np.hstack([c.moved.change(name, values, c.columns) / c.scale for c in channels])

    if numbers is None or levels or series.dtype.kind == "b":
        levels = levels or sorted(series.dropna().unique().tolist(), key=str)
        changes = _level_changes(name, channels, series, levels, change_at, positions)
        yield from zip((f"{name}[T.{level}]" for level in levels[1:]), changes, strict=True)
    elif dummy and np.isin(numbers, (0, 1)).all():
        at_one = change_at(np.ones(len(series)))
        at_zero = change_at(np.zeros(len(series)))
        yield name, Change(positions, at_one, at_zero)
    elif all(variable.direct for variable in variables):
        # The variable is itself a column, so the standardized column's derivative is 1 / scale.
        yield name, Change(positions, 1 / np.concatenate([c.scale for c in channels])[None])
    elif any(variable.jumps for variable in variables):
        # A step function has no useful derivative, so the variable rises by one unit.
        start = numbers if held is None else np.full(len(numbers), held)
        no_change = np.zeros((1, len(positions)))
        yield f"{name} (+1)", Change(positions, change_at(start + 1), no_change)
    else:
        yield name, Change(positions, _numerical_derivative(change_at, numbers, held))


def _numerical_derivative(change_at: Callable[[Any], Array], numbers: Array, held: Any) -> Array:
    """Return the (n, q) derivatives of q columns in a variable v, by central differences.

    `change_at` maps n values of v to the change in the columns. They are differentiated at the
    observed `numbers` (n,), or at the scalar `held` if it is not None. The step is a small share of
    min(|v|, sd(v)), so that it does not cross 0, where log v is undefined. At v = 0 it is that
    share of sd(v).
    """
    deviation = np.nanstd(numbers)
    lowest = np.nanmin(numbers)
    highest = np.nanmax(numbers)
    if held is not None:
        numbers = np.full(len(numbers), held)
        lowest = min(lowest, held)
        highest = max(highest, held)
    step = _RELATIVE_STEP * np.where(
        numbers == 0, deviation, np.minimum(np.abs(numbers), deviation)
    )
    # Far from 0, a smaller step would be lost when it is added to the number.
    step = np.maximum(step, NEGLIGIBLE / 10 * np.abs(numbers))
    # The difference is one-sided at the ends of the range, beyond which a spline is undefined.
    high = np.minimum(numbers + step, highest)
    low = np.maximum(numbers - step, lowest)
    # A constant variable has high = low, and gets the derivative 0.
    return (change_at(high) - change_at(low)) / np.where(high > low, high - low, 1)[:, None]


def _level_changes(
    name: str,
    channels: list[_Channel],
    series: pd.Series,
    levels: list[Any],
    change_at: Callable[[Any], Array],
    positions: Array,
) -> Iterator[Change]:
    """Yield, for a factor's marginal effects, its q columns' change from level 0 to each other.

    `series` holds the n observed levels. `change_at` maps n new levels to the (n, q) change in the
    standardized columns, by evaluating the formula. Each result is `Change(positions, after,
    before)`, with two such arrays and the columns' `positions` among the parameters.

    If the factor interacts with nothing, its columns depend on the level alone, and one (levels, q)
    table saves evaluating the formula for each. A `LevelChange` then holds the table's rows after
    and before, and subtracts each row's own, `table[codes]`, when it is used. The table is read
    from `channels`, the model's linear predictors, each of which has its data (`moved`), the
    factor's `columns` in it, and the divisors that standardize them (`scale`).
    """
    values = pd.array(levels, series.dtype)
    n = len(series)
    other_levels = range(1, len(levels))

    def at_levels(codes: Array) -> Array:
        return change_at(pd.Series(values.take(codes), dtype=series.dtype))

    codes = pd.Index(values).get_indexer(series)
    if len(positions) and len(levels) <= n and codes.min() >= 0 and _acts_alone(name, channels):
        observed = np.hstack([c.moved.matrix[:, c.columns] / c.scale for c in channels])
        # Take each level's columns from the first row that has it.
        table = observed[np.argmax(codes == np.arange(len(levels))[:, None], axis=1)]
        # Check the table against one evaluation of the formula that cycles through all levels. It
        # can be wrong if a level has no row, or if the factor is held at one level.
        trial = np.arange(n) % len(levels)
        if np.allclose(at_levels(trial), table[trial] - table[codes]):
            for k in other_levels:
                yield LevelChange(positions, table[[k]], table[:1], table=table, codes=codes)
            return
    start = at_levels(np.zeros(n, np.intp))
    for k in other_levels:
        yield Change(positions, at_levels(np.full(n, k)), start)


def _acts_alone(name: str, channels: list[_Channel]) -> bool:
    """Return whether no other variable enters any of this variable's columns."""
    for channel in channels:
        columns = set(channel.columns.tolist())
        columns_of = channel.dataset.variable_columns()
        if any(other != name and columns.intersection(columns_of[other]) for other in columns_of):
            return False
    return True
