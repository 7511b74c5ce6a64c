"""Each row's propensity score for each arm, and the weights that follow from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._support.tolerances import ROUNDING
from ..._support.typing import Array
from ...estimation.links import PROBIT
from .nuisance import fit_indicator
from .sample import Sample

# Stabilized inverse-propensity weights are capped at 20. The regression adjustment stands in for
# the rest, and the summary counts such rows.
LARGEST_WEIGHT = 20
# For the ATT of a rare treatment that cap would bind at modest propensity scores. So it never binds
# below these odds of treatment.
_LARGEST_ODDS = 20


class SeparationError(Exception):
    """A fit found that the covariates in `columns` determine the assignment."""

    def __init__(self, columns: Array) -> None:
        super().__init__()
        self.columns = columns


@dataclass(frozen=True, eq=False)
class Propensity:
    """The `scores` P(arm | controls), as an array (arms, n), and each arm's share of the rows."""

    scores: Array
    shares: Array

    @classmethod
    def of(cls, sample: Sample) -> "Propensity":
        """Fit a probit for each arm. An absorbed level enters through its share of that arm."""
        arms = sample.assigned.arms
        assert arms is not None
        shares = np.bincount(arms, sample.problem.rows.weights)
        is_binary = len(shares) == 2
        scores = []
        for arm in range(1 if is_binary else 0, len(shares)):
            # Rounding makes the shares equal that differ only in their last digits.
            level_shares = _shares_in_levels(sample, arms == arm).round(9)
            added = PROBIT.quantile(np.clip(level_shares, ROUNDING, 1 - ROUNDING))
            model = fit_indicator(sample, arms == arm, added)
            if model.fit.separated:
                raise SeparationError(model.leading_covariates())
            scores.append(model.probabilities())
        positive = np.array([1 - scores[0], *scores] if is_binary else scores) + ROUNDING**2
        return cls(positive / positive.sum(axis=0), shares)

    def subset(self, rows: Array, sample: Sample) -> "Propensity":
        """Keep the scores of the rows in a mask, which make up the smaller `sample`."""
        assert sample.assigned.arms is not None
        shares = np.bincount(sample.assigned.arms, sample.problem.rows.weights)
        return Propensity(self.scores[:, rows], shares)

    @cached_property
    def _ratios(self) -> Array:
        return self.scores / self.shares[:, None]

    def _uncapped_weights(self, arm: int, target: int | None) -> Array:
        return (1 if target is None else self._ratios[target]) / self._ratios[arm]

    def _cap(self, arm: int, target: int | None) -> float:
        if target is None:
            return LARGEST_WEIGHT
        return max(LARGEST_WEIGHT, _LARGEST_ODDS * self.shares[arm] / self.shares[target])

    def weights(self, arm: int, target: int | None) -> Array:
        """Return stabilized weights that make an arm resemble the arm `target`, or else all rows.

        They are P(a) / P(a | x) for all rows, times P(t | x) / P(t) for a target arm t.
        """
        return np.clip(self._uncapped_weights(arm, target), ROUNDING, self._cap(arm, target))

    def is_capped(self, arm: int, target: int | None) -> Array:
        """Flag the rows whose like are so rare in the arm that their weight is capped."""
        return self._uncapped_weights(arm, target) > self._cap(arm, target)


def _shares_in_levels(sample: Sample, in_arm: Array) -> Array:
    """Return the arm's share of each row's level, as an array (n, absorbed factors).

    A factor that adds nothing to finer ones has no column.
    """
    rows = sample.problem.rows
    if rows.absorption is None:
        return np.empty((len(in_arm), 0))
    shares = rows.absorption.level_sums(rows.weights * in_arm) / rows.absorption.level_sums(
        rows.weights
    )
    return shares[rows.absorption.positions[:, rows.absorption.ranks > 0]]
