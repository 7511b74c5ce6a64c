"""The change to make in each variable for its effect, and how a fit's columns follow it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import suggestion
from .._support.typing import Array
from ..data.dataset import Dataset
from ..data.frames import as_numbers
from ..inference.effects import Change
from .fitted import Fitted


@dataclass(frozen=True, eq=False)
class _Channel:
    """A dataset's `columns` through which a variable acts, at `positions` of the parameters."""

    dataset: Dataset
    columns: Array
    positions: Array
    scale: Array


def variable_changes(fitted: Fitted, variables: Any, dummy: bool) -> dict[str, Change]:
    """Return a labelled change for each variable, or each level of one."""
    dataset, columns = fitted.dataset, fitted.fit.columns
    parts = [(dataset, columns, 0, fitted.problem.design.scale)]
    if dataset.spread is not None:
        own = np.arange(len(dataset.spread.names))
        parts.append((dataset.spread, own, len(columns), fitted.scales[len(dataset.names) :]))
    channels: dict[str, list[_Channel]] = {}
    for part, used, first, scale in parts:
        slot = {column: i for i, column in enumerate(used.tolist())}
        for name, entered in part.variable_columns().items():
            at = np.array(sorted(slot[j] for j in entered if j in slot), np.intp)
            channels.setdefault(name, []).append(
                _Channel(part, used[at], first + at, scale[used[at]])
            )
    if dataset.offset_name in channels:
        channels[dataset.offset_name].append(_through_offset(dataset, fitted.problem.unit))
    if variables is None:
        variables = [name for name, own in channels.items() if any(len(c.columns) for c in own)]
    changes: dict[str, Change] = {}
    for name in [variables] if isinstance(variables, str) else variables:
        if name not in channels:
            raise ValueError(
                f"variables names {name!r}, which is not a variable of the model."
                + suggestion(name, channels)
            )
        changes.update(_changes(name, channels[name], dummy))
    return changes


def _through_offset(dataset: Dataset, unit: float) -> _Channel:
    names, column = [str(dataset.offset_name)], dataset.per_row["offset"][:, None]
    own = Dataset(dataset.response, column, names, dataset.rows, dataset.source_index, False, 0, {})
    return _Channel(own, np.array([0]), np.array([-1]), np.array([unit]))


def _changes(name: str, channels: list[_Channel], dummy: bool) -> Iterator[tuple[str, Change]]:
    positions = np.concatenate([channel.positions for channel in channels])
    variables = [channel.dataset.variable(name) for channel in channels]
    series, levels = variables[0].values, next((v.levels for v in variables if v.levels), [])
    numbers = as_numbers(series)

    def at(values: Any) -> Array:
        if not len(positions):
            return np.zeros((1, 0))
        return np.hstack([c.dataset.change(name, values, c.columns) / c.scale for c in channels])

    def constant(level: Any) -> pd.Series:
        return pd.Series([level], dtype=series.dtype).repeat(len(series)).reset_index(drop=True)

    if numbers is None or levels or series.dtype.kind == "b":
        reference, *others = levels or sorted(series.dropna().unique().tolist(), key=str)
        start = at(constant(reference))
        for level in others:
            yield f"{name}[T.{level}]", Change(positions, at(constant(level)), start)
    elif dummy and np.isin(numbers, (0, 1)).all():
        yield name, Change(positions, at(np.ones(len(series))), at(np.zeros(len(series))))
    elif all(variable.direct for variable in variables):
        yield name, Change(positions, 1 / np.concatenate([c.scale for c in channels])[None])
    elif any(variable.jumps for variable in variables):
        yield f"{name} (+1)", Change(positions, at(numbers + 1), np.zeros((1, len(positions))))
    else:
        spread = np.nanstd(numbers)
        step = 1e-5 * np.where(numbers == 0, spread, np.minimum(np.abs(numbers), spread))
        step = np.maximum(step, 1e-13 * np.abs(numbers))
        # One-sided at the ends of the range, beyond which a spline is undefined.
        high = np.minimum(numbers + step, np.nanmax(numbers))
        low = np.maximum(numbers - step, np.nanmin(numbers))
        slopes = (at(high) - at(low)) / np.where(high > low, high - low, 1)[:, None]
        yield name, Change(positions, slopes)
