"""How a variable of the data enters a formula's columns."""

from typing import Any

import numpy as np

from .._support.typing import Array
from ..data.dataset import Variable
from ..data.frames import as_numbers
from ..estimation.store import ColumnStore
from .layout import Layout
from .levels import Categories


def describe_variable(layout: Layout, name: str, fitted: ColumnStore) -> Variable:
    """Return a variable's fitted values and levels, and whether the design jumps in it.

    `fitted` is the design matrix. Raise NotReplayableError if the variable's columns cannot be
    recomputed at other values.
    """
    its_factors = [f for f, factor in enumerate(layout.factors) if name in factor.variables]
    block_factors = {
        f for block in layout.blocks if set(its_factors) & set(block.factors) for f in block.factors
    }
    for f in filter(layout.is_opaque, sorted(block_factors)):
        layout.checked_values(f, layout.training[:0], fitted)
    jumps = any(_jumps(layout, f, name) for f in its_factors)
    return Variable(layout.training[name], _factor_levels(layout, name), jumps, False)


def _factor_levels(layout: Layout, name: str) -> list[Any]:
    """Return the levels, reference first, of a factor whose levels are the variable's values.

    The list is empty if the variable enters through no such factor.
    """
    for factor in layout.factors:
        levels = factor.levels if factor.variables == [name] else None
        if levels and set(levels) == set(layout.training[name].dropna().drop_duplicates()):
            reference = levels[factor.reference]
            return [reference, *(level for level in levels if level != reference)]
    return []


def _jumps(layout: Layout, f: int, name: str) -> bool:
    """Return whether factor `f` is a discontinuous function of the variable `name`."""
    factor = layout.factors[f]
    if factor.levels is not None or factor.code is None:
        return factor.levels is not None
    return layout.evaluator(f).code.shows_jumps or (
        layout.is_opaque(f) and _bisection_finds_jump(layout, f, name)
    )


def _bisection_finds_jump(layout: Layout, f: int, name: str, count: int = 256) -> bool:
    """Test numerically whether factor `f` has a jump as a function of the variable `name`.

    The variable's range is cut into `count` intervals at its quantiles. Each is bisected 30 times,
    keeping the half over which the factor changes more. The change of a continuous function then
    shrinks to nearly 0, and that across a jump does not. If the test cannot be run, return True.
    """
    if (numbers := as_numbers(layout.training[name])) is None:
        return True
    rows = layout.training.iloc[np.linspace(0, len(numbers) - 1, count).astype(np.intp)]
    rows = rows.reset_index(drop=True) if rows.index.dtype.kind == "i" else rows

    def evaluate_at(values: Array) -> Array:
        result = layout.evaluate(f, rows.assign(**{name: values}), [])
        return np.full((count, 1), np.nan) if isinstance(result, Categories) else result

    grid = np.nanquantile(numbers, np.linspace(0, 1, count + 1))
    low = grid[:-1]
    high = grid[1:]
    try:
        at_low = evaluate_at(low)
        at_high = evaluate_at(high)
        initial_change = np.abs(at_high - at_low).max()
        for _ in range(30):
            middle = (low + high) / 2
            at_middle = evaluate_at(middle)
            keep_lower = np.abs(at_middle - at_low).max(axis=1) > np.abs(at_high - at_middle).max(
                axis=1
            )
            low = np.where(keep_lower, low, middle)
            high = np.where(keep_lower, middle, high)
            at_low = np.where(keep_lower[:, None], at_low, at_middle)
            at_high = np.where(keep_lower[:, None], at_middle, at_high)
    except ValueError:
        return True
    return not np.abs(at_high - at_low).max() <= 1e-2 * initial_change
