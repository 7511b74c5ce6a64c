"""How the design's columns move when one variable of the data does."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._support.typing import Array
from ..data.dataset import Move
from ..data.frames import as_numbers
from .layout import Layout

_JUMPS = re.compile(r"[<>]|[=!]=|//|%|\b(round|floor|ceil|sign|digitize|isin)\(")


def variable_moves(
    layout: Layout, name: str, columns: Array, observed: Array, dummy: bool
) -> Iterator[Move]:
    """Yield the moves of design `columns`, whose values are `observed`, with a variable."""

    def at(values: Any) -> Array:
        moved = layout.with_variable(name, values, columns)
        if not np.isfinite(moved).all():
            raise ValueError(
                f"The formula is undefined when {name!r} changes. Leave it out of variables=."
            )
        return moved

    series = layout.training[name]
    numbers, levels = as_numbers(series), _factor_levels(layout, name)
    if numbers is None or levels or series.dtype.kind == "b":
        reference, *others = levels or sorted(series.dropna().unique().tolist(), key=str)
        start = at(_constant(series, reference)) - observed
        for level in others:
            yield f"{name}[T.{level}]", at(_constant(series, level)) - observed, start
    elif dummy and np.isin(numbers, (0, 1)).all():
        yield name, at(1.0) - observed, at(0.0) - observed
    elif _has_jumps(layout, name):
        yield f"{name} (+1)", at(numbers + 1) - observed, np.zeros((1, len(columns)))
    else:
        spread = np.nanstd(numbers)
        step = 1e-5 * np.where(numbers == 0, spread, np.minimum(np.abs(numbers), spread))
        step = np.maximum(step, 1e-13 * np.abs(numbers))
        # One-sided at the ends of the range, beyond which a spline is undefined.
        high = np.minimum(numbers + step, np.nanmax(numbers))
        low = np.maximum(numbers - step, np.nanmin(numbers))
        yield name, (at(high) - at(low)) / np.where(high > low, high - low, 1)[:, None], None


def _factor_levels(layout: Layout, name: str) -> list[Any]:
    """Return a factor's levels, the reference first, if they are the variable's own values."""
    for factor in layout.factors:
        levels = factor.levels if factor.variables == [name] else None
        if levels and set(levels) == set(layout.training[name].dropna()):
            reference = levels[factor.reference]
            return [reference, *(level for level in levels if level != reference)]
    return []


def _has_jumps(layout: Layout, name: str) -> bool:
    return any(
        factor.levels is not None or (factor.code is not None and _JUMPS.search(factor.code))
        for factor in layout.factors
        if name in factor.variables
    )


def _constant(series: pd.Series, level: Any) -> pd.Series:
    return pd.Series([level] * len(series), dtype=series.dtype)
