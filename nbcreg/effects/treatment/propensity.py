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
        """Estimate the propensity scores P(arm | controls), for inverse-propensity weighting.

        The result holds the scores (arms, n), and each arm's share (arms,) of the rows' weights,
        which sum to 1. `sample.assigned.arms` (n,) numbers each row's arm of the treatment, or of
        the instrument if there is one.

        Each arm gets a probit against the rest on the sample's covariates, and each row's fitted
        probabilities are rescaled to sum to 1. Two arms need only one probit. A factor with fixed
        effects enters through one unpenalized regressor Φ⁻¹(s), where s is the arm's share of the
        row's level. Raise SeparationError if a probit predicts its arm perfectly.
        """
        arms = sample.assigned.arms
        assert arms is not None
        shares = np.bincount(arms, sample.problem.rows.weights)
        is_binary = len(shares) == 2
        scores = []
        for arm in range(1 if is_binary else 0, len(shares)):
            # Rounding makes the shares equal that differ only in their last digits.
            level_shares = _shares_in_levels(sample, arms == arm).round(9)
            probit_of_shares = PROBIT.quantile(np.clip(level_shares, ROUNDING, 1 - ROUNDING))
            model = fit_indicator(sample, arms == arm, probit_of_shares)
            if model.fit.separated:
                raise SeparationError(model.leading_covariates())
            scores.append(model.probabilities())
        # The tiny addition keeps every score above 0, since the weights divide by them.
        positive = np.array([1 - scores[0], *scores] if is_binary else scores) + ROUNDING**2
        return cls(positive / positive.sum(axis=0), shares)

    def subset(self, rows: Array, sample: Sample) -> "Propensity":
        """Keep the scores of the rows in a mask, which make up the smaller `sample`."""
        assert sample.assigned.arms is not None
        shares = np.bincount(sample.assigned.arms, sample.problem.rows.weights)
        return Propensity(self.scores[:, rows], shares)

    @cached_property
    def _ratios(self) -> Array:
        """P(arm | x) / P(arm), as an array (arms, n). By Bayes' rule it is f(x | arm) / f(x)."""
        return self.scores / self.shares[:, None]

    def _uncapped_weights(self, arm: int, target: int | None) -> Array:
        """Return the (n,) stabilized inverse-propensity weights P(a) / P(a | x) of the arm a.

        They make that arm's covariates resemble those of all rows. For a `target` arm t they are
        multiplied by P(t | x) / P(t), so that the covariates resemble that arm's, as the ATT needs.
        """
        return (1 if target is None else self._ratios[target]) / self._ratios[arm]

    def _cap(self, arm: int, target: int | None) -> float:
        """Return the largest stabilized inverse-propensity weight that the arm a may have.

        For an effect on all rows (`target` is None) it is a constant. For an effect on the arm t,
        the weight is the odds P(t | x) / P(a | x) times P(a) / P(t), which is large even at modest
        odds if t is rare. So the cap is raised until it binds only at odds above `_LARGEST_ODDS`.
        """
        if target is None:
            return LARGEST_WEIGHT
        return max(LARGEST_WEIGHT, _LARGEST_ODDS * self.shares[arm] / self.shares[target])

    def weights(self, arm: int, target: int | None) -> Array:
        """Return (n,) stabilized inverse-propensity weights for the arm a, at every row's x.

        They are P(a) / P(a | x), which makes the arm resemble all rows. To resemble a `target` arm
        t instead, they are multiplied by P(t | x) / P(t). They are kept above 0, and are capped so
        that a few rows cannot dominate the variance.
        """
        return np.clip(self._uncapped_weights(arm, target), ROUNDING, self._cap(arm, target))

    def is_capped(self, arm: int, target: int | None) -> Array:
        """Flag the rows whose covariates are so rare in `arm` that its weight there is capped.

        The mask has shape (n,). `target` is the arm over which the effect is averaged, or None for
        all rows.
        """
        return self._uncapped_weights(arm, target) > self._cap(arm, target)


def _shares_in_levels(sample: Sample, in_arm: Array) -> Array:
    """Return the weighted share of an arm's rows in each row's level of each absorbed factor.

    `in_arm` is the (n,) mask of the arm, and the result has shape (n, factors). An absorbed factor
    is one with fixed effects. It has no column if its rank is 0, which means that factors with more
    levels already span its effects.
    """
    rows = sample.problem.rows
    if rows.absorption is None:
        return np.empty((len(in_arm), 0))
    shares = rows.absorption.level_sums(rows.weights * in_arm) / rows.absorption.level_sums(
        rows.weights
    )
    return shares[rows.absorption.positions[:, rows.absorption.ranks > 0]]
