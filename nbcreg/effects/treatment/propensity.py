"""Each row's chance of each arm, and the weights that follow from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._support.tolerances import ROUNDING
from ..._support.typing import Array
from ...estimation.design import Design
from ...estimation.links import PROBIT
from .nuisance import NuisanceFits

# No row weighs more than this many times what it would in an experiment. The regression stands
# in for the rest, and the summary counts such rows.
LARGEST_WEIGHT = 20


class NoOverlapError(ValueError):
    """The controls, or the absorbed effects, determine the arm."""


def comparable_rows(design: Design, arms: Array) -> Array:
    """With one absorbed factor, a level must hold every arm. Several link the levels otherwise."""
    if design.absorption is None or not design.absorption.is_one_way:
        return np.ones(len(arms), bool)
    blocks = design.absorption.finest
    held = [np.bincount(blocks, arms == arm) > 0 for arm in range(arms.max() + 1)]
    return np.all(held, axis=0)[blocks]


def block_means(design: Design, values: Array) -> Array:
    """Return, as one column or as none, what any absorbed effects predict of the values."""
    if (absorption := design.absorption) is None:
        return np.empty((len(values), 0))
    return absorption.by_row(absorption.effects_of(values * 1.0, design.weights))[:, None]


@dataclass(frozen=True, eq=False)
class Propensity:
    """`chances` has a row for each arm, and `shares` are the arms' own."""

    chances: Array
    shares: Array

    @classmethod
    def of(cls, fits: NuisanceFits, design: Design, arms: Array) -> "Propensity":
        shares = np.bincount(arms, design.weights)
        if design.absorption is not None and not design.absorption.is_one_way:
            # Crossed effects can predict the arm perfectly, and still identify a comparison.
            return cls(np.repeat(shares[:, None], len(arms), axis=1), shares)
        chances = []
        for arm in range(len(shares) == 2, len(shares)):
            blocks = np.clip(block_means(design, arms == arm).round(9), ROUNDING, 1 - ROUNDING)
            model = fits.of_indicator(arms == arm, PROBIT.quantile(blocks))
            if model.fit.separated:
                raise NoOverlapError
            chances.append(model.probabilities())
        found = np.array([1 - chances[0], *chances] if len(shares) == 2 else chances) + ROUNDING**2
        return cls(found / found.sum(axis=0), shares)

    @cached_property
    def _relative(self) -> Array:
        return self.chances / self.shares[:, None]

    def _raw_weights(self, arm: int, target: int | None) -> Array:
        return (1 if target is None else self._relative[target]) / self._relative[arm]

    def weights(self, arm: int, target: int | None) -> Array:
        """Return what makes an arm's rows resemble those of the arm `target`, or else all."""
        return np.clip(self._raw_weights(arm, target), ROUNDING, LARGEST_WEIGHT)

    def thin(self, arm: int, target: int | None) -> Array:
        """Return the rows whose like are so rare in the arm that their weight is capped."""
        return self._raw_weights(arm, target) > LARGEST_WEIGHT
