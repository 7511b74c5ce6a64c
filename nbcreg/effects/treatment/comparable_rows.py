"""The rows that have a comparison: those whose level of each factor holds every arm."""

import numpy as np
from scipy import special

from ..._support.typing import Array
from ...estimation.design import NO_COLUMNS
from .discrete_controls import Control, least_surprise
from .sample import Sample


def comparable_rows(
    sample: Sample, factors: list[Control], blocks: list[Control]
) -> tuple[Array, list[Control]]:
    """Return the (n,) mask of the rows that have a comparison, and the factors that left any out.

    A treatment's effect is identified only where the arms overlap. So a row has a comparison if its
    level of each of the categorical `factors` holds every treatment arm. `blocks` are the factors
    that get a fixed effect for each level. Their levels that lack an arm are always left out, since
    a level's own effect takes up all that it could tell.

    A small level of another factor may lack an arm by chance. Such levels are left out only if the
    empty cells of the factor's table of levels by arms are too unlikely under random assignment:
    their −log P (`_surprise`) must pass Bonferroni's 5% limit over all terms (`least_surprise`).
    Leaving out rows can empty other cells, so the search repeats.
    """
    # Each row's arm and level (`codes`) are numbered from 0, `counts` are its frequency weights,
    # and `moves` has one entry for each arm.
    arms = sample.assigned.arms
    assert arms is not None
    n_arms = len(sample.assigned.moves)
    comparable = np.ones(len(arms), bool)
    limiting = []
    is_settled = False
    while not is_settled and comparable.any():
        is_settled = True
        for factor in factors:
            cells = factor.codes * n_arms + arms
            table: Array = np.bincount(cells, sample.counts * comparable, factor.n_levels * n_arms)
            table = table.reshape(-1, n_arms)
            left_out = comparable & (table == 0).any(axis=1)[factor.codes]
            if left_out.any() and (factor in blocks or _surprise(table) > least_surprise(sample)):
                comparable &= ~left_out
                limiting.append(factor)
                is_settled = False
    return comparable, list(dict.fromkeys(limiting))


def _surprise(table: Array) -> float:
    """Return −log of a bound on the chance of the zeros in a table of counts (levels, arms).

    If an arm's m rows fall among all n at random, they miss a given s rows with the probability
    C(n − s, m) / C(n, m). Some k of L levels are missed at most C(L, k) times as often. The bound
    is the least of these over the arms, and over the k largest levels that an arm misses.
    """
    table = table[table.any(axis=1)]
    sizes = table.sum(axis=1)
    surprise = 0.0
    for in_arm in table.T:
        # An arm with no rows at all is missing from every level, which is never put down to chance.
        if not in_arm.any():
            return np.inf
        missed = np.cumsum(np.sort(sizes[in_arm == 0])[::-1])
        by_chance = (
            _log_choose(sizes.sum() - missed, in_arm.sum())
            - _log_choose(sizes.sum(), in_arm.sum())
            + _log_choose(len(table), 1 + np.arange(len(missed)))
        )
        surprise = max(surprise, -by_chance.min(initial=0))
    return surprise


def _log_choose(n: Array | float, k: Array | float) -> Array:
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)


def rows_in_complete_levels(sample: Sample) -> Array:
    """Return the (n,) mask of the rows whose level of each absorbed factor holds every arm."""
    absorbed = [Control("", codes, NO_COLUMNS) for codes in sample.absorbed_codes.T]
    return comparable_rows(sample, absorbed, absorbed)[0]
