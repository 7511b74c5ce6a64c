"""How a variable of the data enters a formula's columns."""

from typing import Any

import numpy as np

from .._support.typing import Array
from ..data.dataset import Variable
from ..data.frames import as_numbers
from .layout import Layout
from .levels import Categories


def describe_variable(layout: Layout, name: str, fitted: Array) -> Variable:
    own = [f for f, factor in enumerate(layout.factors) if name in factor.variables]
    beside = {f for block in layout.blocks if set(own) & set(block.factors) for f in block.factors}
    for f in filter(layout.is_opaque, sorted(beside)):
        layout.checked_values(f, layout.training[:0], fitted)
    jumps = any(_jumps(layout, f, name) for f in own)
    return Variable(layout.training[name], _factor_levels(layout, name), jumps, False)


def _factor_levels(layout: Layout, name: str) -> list[Any]:
    """Return a factor's levels, the reference first, if they are the variable's own values."""
    for factor in layout.factors:
        levels = factor.levels if factor.variables == [name] else None
        if levels and set(levels) == set(layout.training[name].dropna()):
            reference = levels[factor.reference]
            return [reference, *(level for level in levels if level != reference)]
    return []


def _jumps(layout: Layout, f: int, name: str) -> bool:
    factor = layout.factors[f]
    if factor.levels is not None or factor.code is None:
        return factor.levels is not None
    return layout.evaluator(f).code.shows_jumps or (
        layout.is_opaque(f) and _survives_halving(layout, f, name)
    )


def _survives_halving(layout: Layout, f: int, name: str, count: int = 256) -> bool:
    """Halve short intervals, keeping the half that changes more. Only a jump does not shrink."""
    if (numbers := as_numbers(layout.training[name])) is None:
        return True
    rows = layout.training.iloc[np.linspace(0, len(numbers) - 1, count).astype(np.intp)]
    rows = rows.reset_index(drop=True) if rows.index.dtype.kind == "i" else rows

    def at(values: Array) -> Array:
        result = layout.evaluate(f, rows.assign(**{name: values}), [])
        return np.full((count, 1), np.nan) if isinstance(result, Categories) else result

    grid = np.nanquantile(numbers, np.linspace(0, 1, count + 1))
    low, high = grid[:-1], grid[1:]
    try:
        start, end = at(low), at(high)
        largest = np.abs(end - start).max()
        for _ in range(30):
            value = at(middle := (low + high) / 2)
            left = np.abs(value - start).max(axis=1) > np.abs(end - value).max(axis=1)
            low, high = np.where(left, low, middle), np.where(left, middle, high)
            start, end = np.where(left[:, None], start, value), np.where(left[:, None], value, end)
    except ValueError:
        return True
    return not np.abs(end - start).max() <= 1e-2 * largest
