"""When each unit of a panel adopts a treatment."""

import itertools
from dataclasses import dataclass

import numpy as np

from .._support.typing import Array
from .._support.warnings import NbcregWarning
from ..data.frames import as_numbers
from ..fitting.fitted import Fitted
from . import effect_messages


@dataclass(frozen=True, eq=False)
class Adoption:
    """For each unit: its first treated period, or inf, and its last untreated one, or -inf."""

    first_treated: Array
    last_untreated: Array

    @classmethod
    def of(cls, units: Array, periods: Array, treated: Array) -> "Adoption":
        first, last = np.full(units.max() + 1, np.inf), np.full(units.max() + 1, -np.inf)
        np.minimum.at(first, units[treated], 1.0 * periods[treated])
        np.maximum.at(last, units[~treated], 1.0 * periods[~treated])
        return cls(first, last)

    @property
    def switches_off(self) -> Array:
        return self.last_untreated >= self.first_treated

    @property
    def adopts(self) -> Array:
        return np.isfinite(self.first_treated) & np.isfinite(self.last_untreated)

    @property
    def is_staggered(self) -> bool:
        return not self.switches_off.any() and len(np.unique(self.first_treated[self.adopts])) > 1


def staggered_concerns(fitted: Fitted, names: list[str]) -> list[NbcregWarning]:
    """Look for a 0/1 variable that absorbed units adopt for good, at several absorbed times."""
    dataset, absorbed = fitted.dataset.as_given, fitted.dataset.absorbed
    if absorbed is None or len(absorbed.names) < 2:
        return []
    for name in (name for name in names if name in dataset.variable_columns()):
        values = as_numbers(dataset.variable(name).values)
        if values is None or not ((values == 0) | (values == 1)).all():
            continue
        for unit, time in itertools.permutations(range(len(absorbed.names)), 2):
            codes = absorbed.codes
            if Adoption.of(codes[:, unit], codes[:, time], values == 1).is_staggered:
                return [effect_messages.staggered(name, absorbed.names[time])]
    return []
