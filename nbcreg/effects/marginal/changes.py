"""The change to make in each variable for its effect, and how a fit's columns follow it."""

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
from ...fitting.fitted import Fitted
from .averages import Change, LevelChange

# A formula's derivative is a central difference over this share of the value, or of its deviation.
_RELATIVE_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class _Channel:
    """A dataset's `columns` through which a variable acts, at `positions` of the parameters.

    `moved` is the dataset at the values where effects are taken.
    """

    dataset: Dataset
    moved: Dataset
    columns: Array
    positions: Array
    scale: Array


def _parts(fitted: Fitted) -> list[_Channel]:
    """Return the fit's columns in the design, and in the error scale."""
    dataset, columns = fitted.dataset, fitted.fit.columns
    scale = fitted.problem.design.scale[columns]
    parts = [_Channel(dataset, dataset, columns, np.arange(len(columns)), scale)]
    if (error_scale := dataset.error_scale) is not None:
        own, scale = np.arange(len(error_scale.names)), fitted.scales[len(dataset.names) :]
        parts.append(_Channel(error_scale, error_scale, own, len(columns) + own, scale))
    return parts


def held_values(fitted: Fitted, at: str, atexog: Any) -> list[tuple[dict[str, Any], list[str]]]:
    """Return each setting of the held variables, with the names of those that a list varies.

    Factors keep their rows' levels, unless named.
    """
    check_choice("at", at, ["overall", "mean", "median", "zero"])
    parts, weights = _parts(fitted), fitted.problem.weights
    owners = {name: part.dataset for part in parts for name in part.dataset.variable_columns()}
    held: dict[str, list[Any]] = {}
    for name, dataset in owners.items() if at != "overall" else []:
        variable = dataset.variable(name)
        if not variable.levels and (numbers := as_numbers(variable.values)) is not None:
            known = ~np.isnan(numbers)
            described = DescrStatsW(numbers[known], weights[known])
            median = described.quantile(0.5, return_pandas=False)[0]
            held[name] = [{"mean": described.mean, "median": median, "zero": 0.0}[at]]
    if not (atexog is None or isinstance(atexog, Mapping)):
        raise ValueError("atexog must be a dict from variables to their values.")
    listed = []
    for key, value in (atexog or {}).items():
        name = (
            key if isinstance(key, str) else fitted.names[fitted.dataset.columns("atexog", key)[0]]
        )
        if name not in owners:
            raise fitted.dataset.unknown("atexog", name)
        held[name] = list(value) if np.ndim(value) else [value]
        if np.ndim(value) > 1 or not held[name] or pd.isna(held[name]).any():
            raise ValueError(f"atexog must give {name!r} a value, or a list of values.")
        listed += [name] * np.ndim(value)
    if held and (not fitted.controls.is_linear or fitted.dataset.offset_name in held):
        raise ValueError(
            "at= and atexog= need linear controls, and an offset that is not a variable too. "
            "Compare calls of predict() instead."
        )
    settings = itertools.product(*held.values())
    return [(dict(zip(held, values, strict=True)), listed) for values in settings]


def _moved(part: _Channel, held: dict[str, Any]) -> _Channel:
    entered, dataset = part.dataset.variable_columns(), part.dataset
    for name, value in held.items():
        if np.isin(entered.get(name, []), part.columns).any():
            dataset = dataset.with_value(name, value)
    return replace(part, moved=dataset)


class Changes:
    """The changes of a fit's variables, made where some are `held`. `origin` is the move there."""

    def __init__(self, fitted: Fitted, held: dict[str, Any]) -> None:
        dataset, parts, self._held = fitted.dataset, _parts(fitted), held
        self.origin: Change | None = None
        if held:
            parts = [_moved(part, held) for part in parts]
            steps = [
                (p.moved.matrix[:, p.columns] - p.dataset.matrix[:, p.columns]) / p.scale
                for p in parts
            ]
            self.origin = Change(np.concatenate([p.positions for p in parts]), np.hstack(steps))
        self._channels: dict[str, list[_Channel]] = {}
        for part in parts:
            slot = {column: i for i, column in enumerate(part.columns.tolist())}
            for name, entered in part.dataset.variable_columns().items():
                own = np.array(sorted(slot[j] for j in entered if j in slot), np.intp)
                taken = part.columns[own], part.positions[own], part.scale[own]
                self._channels.setdefault(name, []).append(
                    _Channel(part.dataset, part.moved, *taken)
                )
        if dataset.offset_name in self._channels:
            through = _through_offset(dataset, fitted.problem.unit)
            self._channels[dataset.offset_name].append(through)

    @property
    def variables(self) -> list[str]:
        return list(self._channels)

    @property
    def in_the_model(self) -> list[str]:
        return [name for name, own in self._channels.items() if any(len(c.columns) for c in own)]

    def values(self, name: str) -> pd.Series:
        return self._channels[name][0].dataset.variable(name).values

    def of(self, name: str, dummy: bool, per_log: bool = False) -> Iterator[tuple[str, Change]]:
        """Yield a labelled change for the variable, or for each of its levels in turn.

        With `per_log` a derivative is one in the variable's logarithm.
        """
        held = self._held.get(name)
        for label, change in _changes(name, self._channels[name], dummy, held):
            if per_log and change.start is None:
                values = self.values(name).to_numpy(float) if held is None else np.array([held])
                change = Change(change.positions, change.step * values[:, None])
            yield label, change


def raw_changes(dataset: Dataset, name: str, columns: Array) -> list[tuple[str, Change]]:
    """Return a variable's changes of its `columns`, in the data's units. 0/1 goes from 0 to 1."""
    channel = _Channel(dataset, dataset, columns, np.arange(len(columns)), np.ones(len(columns)))
    return list(_changes(name, [channel], True, None))


def _through_offset(dataset: Dataset, unit: float) -> _Channel:
    names, column = [str(dataset.offset_name)], dataset.per_row["offset"][:, None]
    own = Dataset(dataset.response, column, names, dataset.rows, dataset.source_index, False, 0, {})
    return _Channel(own, own, np.array([0]), np.array([-1]), np.array([unit]))


def _changes(
    name: str, channels: list[_Channel], dummy: bool, held: Any
) -> Iterator[tuple[str, Change]]:
    positions = np.concatenate([channel.positions for channel in channels])
    variables = [channel.dataset.variable(name) for channel in channels]
    series, levels = variables[0].values, next((v.levels for v in variables if v.levels), [])
    numbers = as_numbers(series)

    def at(values: Any) -> Array:
        if not len(positions):
            return np.zeros((1, 0))
        return np.hstack([c.moved.change(name, values, c.columns) / c.scale for c in channels])

    if numbers is None or levels or series.dtype.kind == "b":
        levels = levels or sorted(series.dropna().unique().tolist(), key=str)
        each = _level_changes(name, channels, series, levels, at, positions)
        yield from zip((f"{name}[T.{level}]" for level in levels[1:]), each, strict=True)
    elif dummy and np.isin(numbers, (0, 1)).all():
        yield name, Change(positions, at(np.ones(len(series))), at(np.zeros(len(series))))
    elif all(variable.direct for variable in variables):
        yield name, Change(positions, 1 / np.concatenate([c.scale for c in channels])[None])
    elif any(variable.jumps for variable in variables):
        yield (
            f"{name} (+1)",
            Change(
                positions,
                at((numbers if held is None else np.full(len(numbers), held)) + 1),
                np.zeros((1, len(positions))),
            ),
        )
    else:
        deviation, ends = np.nanstd(numbers), [np.nanmin(numbers), np.nanmax(numbers)]
        if held is not None:
            numbers, ends = np.full(len(numbers), held), [min(ends[0], held), max(ends[1], held)]
        step = _RELATIVE_STEP * np.where(
            numbers == 0, deviation, np.minimum(np.abs(numbers), deviation)
        )
        step = np.maximum(step, NEGLIGIBLE / 10 * np.abs(numbers))
        # One-sided at the ends of the range, beyond which a spline is undefined.
        high = np.minimum(numbers + step, ends[1])
        low = np.maximum(numbers - step, ends[0])
        slopes = (at(high) - at(low)) / np.where(high > low, high - low, 1)[:, None]
        yield name, Change(positions, slopes)


def _level_changes(
    name: str,
    channels: list[_Channel],
    series: pd.Series,
    levels: list[Any],
    at: Callable[[Any], Array],
    positions: Array,
) -> Iterator[Change]:
    """From the first level to each other. One table serves a factor that interacts with nothing."""
    values, n, others = pd.array(levels, series.dtype), len(series), range(1, len(levels))

    def at_levels(codes: Array) -> Array:
        return at(pd.Series(values.take(codes), dtype=series.dtype))

    codes = pd.Index(values).get_indexer(series)
    if len(positions) and len(levels) <= n and codes.min() >= 0 and _acts_alone(name, channels):
        observed = np.hstack([c.moved.matrix[:, c.columns] / c.scale for c in channels])
        table = observed[np.argmax(codes == np.arange(len(levels))[:, None], axis=1)]
        trial = np.arange(n) % len(levels)
        if np.allclose(at_levels(trial), table[trial] - table[codes]):
            for k in others:
                yield LevelChange(positions, table[[k]], table[:1], table=table, codes=codes)
            return
    start = at_levels(np.zeros(n, np.intp))
    for k in others:
        yield Change(positions, at_levels(np.full(n, k)), start)


def _acts_alone(name: str, channels: list[_Channel]) -> bool:
    for channel in channels:
        own, entered = set(channel.columns.tolist()), channel.dataset.variable_columns()
        if any(other != name and own.intersection(entered[other]) for other in entered):
            return False
    return True
