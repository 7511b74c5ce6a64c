"""Find the variables whose effects are not identified, given absorbed effects or other columns."""

import numpy as np
import pandas as pd

from .._support.tolerances import ROUNDING
from ..data.frames import as_numbers
from .fitted import Fitted


def is_absorbed(fitted: Fitted, name: str) -> bool:
    """Return whether the absorbed effects explain all of a variable's variation."""
    design = fitted.problem.design
    dataset = fitted.dataset
    if design.absorption is None or name not in dataset.variable_columns():
        return False
    if name in dataset.position:
        # A column that the effects explain was made constant, which `original` marks by -1.
        return bool(design.original[dataset.position[name]] < 0)
    values = dataset.variable(name).values
    if (numbers := as_numbers(values)) is None:
        # Give each level an arbitrary number. These are absorbed only if the whole factor is.
        numbers = np.cos(1.0 + pd.factorize(values)[0])
    numbers = np.nan_to_num(numbers - np.nanmean(numbers))
    effects = design.absorption.effects_of(numbers, design.weights)
    return bool(np.var(numbers - design.absorption.by_row(effects)) <= ROUNDING * np.var(numbers))


def unidentified_variables(fitted: Fitted, names: list[str]) -> set[str]:
    """Return the variables among `names` that are absorbed, or that act through aliased columns."""
    columns_of = fitted.dataset.variable_columns()
    design = fitted.problem.design
    unidentified = set(fitted.unidentified.tolist())
    # One aliased dummy just becomes a factor's reference, so all its columns must be left out.
    left_out = {*fitted.reported.aliased.tolist(), *np.flatnonzero(~design.usable).tolist()}
    return {
        name
        for name in names
        if name in columns_of
        and (
            is_absorbed(fitted, name)
            or left_out.issuperset(columns_of[name])
            or not unidentified.isdisjoint(columns_of[name])
        )
    }
