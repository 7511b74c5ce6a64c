"""What absorbed effects, or other columns, leave unidentified."""

import numpy as np
import pandas as pd

from .._support.tolerances import ROUNDING
from ..data.frames import as_numbers
from .fitted import Fitted


def is_absorbed(fitted: Fitted, name: str) -> bool:
    """Whether the absorbed effects leave a variable no variation of its own."""
    design, dataset = fitted.problem.design, fitted.dataset
    if design.absorption is None or name not in dataset.variable_columns():
        return False
    if name in dataset.position:
        return bool(design.original[dataset.position[name]] < 0)
    values = dataset.variable(name).values
    if (numbers := as_numbers(values)) is None:
        numbers = np.cos(1.0 + pd.factorize(values)[0])  # Levels in general position.
    numbers = np.nan_to_num(numbers - np.nanmean(numbers))
    effects = design.absorption.effects_of(numbers, design.weights)
    return bool(np.var(numbers - design.absorption.by_row(effects)) <= ROUNDING * np.var(numbers))


def unidentified_variables(fitted: Fitted, names: list[str]) -> set[str]:
    """Return those that are absorbed, or that act through an aliased column."""
    entered, design = fitted.dataset.variable_columns(), fitted.problem.design
    unidentified = set(fitted.unidentified.tolist())
    # A dummy that merely completes a factor is aliased too, and the others stand for it.
    left_out = {*fitted.reported.aliased.tolist(), *np.flatnonzero(~design.usable).tolist()}
    return {
        name
        for name in names
        if name in entered
        and (
            is_absorbed(fitted, name)
            or left_out.issuperset(entered[name])
            or not unidentified.isdisjoint(entered[name])
        )
    }
