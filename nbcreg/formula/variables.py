"""How a variable of the data enters a formula's columns."""

import re
from typing import Any

from ..data.dataset import Variable
from .layout import Layout

_JUMPS = re.compile(r"[<>]|[=!]=|//|%|\b(round|floor|ceil|sign|digitize|isin)\(")


def describe_variable(layout: Layout, name: str) -> Variable:
    return Variable(
        layout.training[name], _factor_levels(layout, name), _has_jumps(layout, name), False
    )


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
