"""Factors whose effects are fitted without ever building their dummies."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._kernels.cutpoints import CutpointSystem
from .._support.typing import Array

# Conjugate gradients on a diagonal need a step for each link between two levels. Past so many
# links a spanning tree serves better (benchmarks/option_speed.py).
_LONG_CHAIN = 40


def is_nested(codes: Array, groups: Array) -> bool:
    """Whether each level lies within one group."""
    group = np.empty(codes.max() + 1, groups.dtype)
    group[codes] = groups
    return np.array_equal(group[codes], groups)


@dataclass(frozen=True, eq=False)
class Absorption:
    """`codes` has a column for each factor, which numbers its levels from 0 with no gap.

    Effects come in one vector, factor after factor. The rows have `fitted_share` of the weight that
    they share with levels that were left out for lying at one end of the response.
    """

    codes: Array
    fitted_share: float = 1.0

    @cached_property
    def sizes(self) -> Array:
        return self.codes.max(axis=0) + 1

    @cached_property
    def starts(self) -> Array:
        return np.append(0, np.cumsum(self.sizes))

    @cached_property
    def positions(self) -> Array:
        """Each row's places in the vector of effects."""
        return np.ascontiguousarray(self.codes + self.starts[:-1], np.int32)

    @cached_property
    def order(self) -> list[int]:
        """The factors from the finest on, however they were written."""
        return sorted(
            range(len(self.sizes)), key=lambda f: (-self.sizes[f], self.codes[:999, f].tolist())
        )

    @property
    def finest(self) -> Array:
        return self.codes[:, self.order[0]]

    @cached_property
    def ranks(self) -> Array:
        """The degrees of freedom that each factor adds to an intercept and the finer ones."""
        return self.ranks_among(np.ones(len(self.sizes), bool))

    def ranks_among(self, factors: Array) -> Array:
        """They are exact for two factors, and may overstate a third's."""
        order, ranks = [f for f in self.order if factors[f]], np.zeros(len(self.sizes), np.intp)
        for i, f in enumerate(order):
            shared = (self._components[finer, f].max() + 1 for finer in order[:i])
            ranks[f] = self.sizes[f] - max(shared, default=1)
        return ranks

    @property
    def is_one_way(self) -> bool:
        """Whether the finest factor's effects hold those of any others."""
        return not self.ranks[self.order[1:]].any()

    @cached_property
    def _components(self) -> dict[tuple[int, int], Array]:
        """For two factors, the connected group of each level of the first, and then the second."""
        found = {}
        for a, b in itertools.combinations(self.order, 2):
            ends = self.codes[:, a], self.sizes[a] + self.codes[:, b]
            shape = (self.sizes[a] + self.sizes[b],) * 2
            graph = sparse.coo_matrix((np.ones(len(self.codes), bool), ends), shape)
            found[a, b] = connected_components(graph, directed=False)[1]
        return found

    def are_connected(self, codes: Array) -> Array:
        """Return whether fitted rows link each new row's levels, so that their sum is known."""
        linked = np.ones(len(codes), bool)
        for (a, b), group in self._components.items():
            linked &= group[codes[:, a]] == group[self.sizes[a] + codes[:, b]]
        return linked

    def leverages(self, weights: Array) -> Array:
        """Return each row's under these weights: exact for one factor, or for a balanced panel."""
        shares = self.ranks / np.maximum(self.sizes - 1, 1)
        each = np.repeat(shares, self.sizes) / self.level_sums(weights)
        return weights * (self.by_row(each) - (shares.sum() - 1) / weights.sum())

    def cross(self, groups: Array) -> Array:
        """Return whether each factor is not nested in the clusters."""
        return np.array([not is_nested(codes, groups) for codes in self.codes.T])

    @cached_property
    def _tree(self) -> tuple[Array, Array, Array] | None:
        """A spanning tree of the two finest factors' levels, if they form a long chain."""
        pair = [f for f in self.order if self.ranks[f]][:2]
        if len(pair) < 2 or self.sizes[pair[1]] < _LONG_CHAIN:
            return None
        (a, b), count = self.positions[:, pair].T, int(self.starts[-1])
        graph = sparse.coo_matrix((np.ones(len(a), bool), (a, b)), (count + 1,) * 2).tocsr()
        roots = np.unique(connected_components(graph, directed=False)[1][:-1], return_index=True)[1]
        # One more node joins the components, so that one search serves all.
        graph += sparse.coo_matrix(
            (np.ones(len(roots), bool), (roots, np.full(len(roots), count))), graph.shape
        )
        order, parent = breadth_first_order(graph, count, directed=False)
        depth, node = 0, order[-1]
        while node != count and depth < _LONG_CHAIN:
            depth, node = depth + 1, parent[node]
        if depth < _LONG_CHAIN:
            return None
        parent = np.where(parent == count, -1, parent)[:-1]
        edge = np.where(parent[a] == b, a, np.where(parent[b] == a, b, -1))
        return order[1:].astype(np.int32), parent.astype(np.int32), edge.astype(np.int32)

    def preconditioned(self, system: CutpointSystem) -> CutpointSystem:
        return system if self._tree is None else system.span(*self._tree)

    def _system(self, weights: Array) -> CutpointSystem:
        none = np.zeros(len(weights), np.int32)
        system = CutpointSystem(none, none, self.positions + 2, 0, self.starts[-1] + 2, False)
        return self.preconditioned(system).weigh(weights / weights.sum())

    def demean(self, matrix: Array, weights: Array) -> None:
        """Replace standardized columns by their weighted residuals on the effects."""
        system, four = self._system(weights), np.zeros((len(matrix), 4), order="F")
        for first in range(0, matrix.shape[1], 4):
            columns = matrix[:, first : first + 4]
            four[:, : columns.shape[1]], four[:, columns.shape[1] :] = columns, 0
            system.weighted_residuals(four)
            np.multiply(
                four[:, : columns.shape[1]], (weights.sum() / weights)[:, None], out=columns
            )

    def effects_of(self, values: Array, weights: Array) -> Array:
        """Return the effects that fit `values` by weighted least squares."""
        return self._system(weights).coefficients(values)

    def by_row(self, effects: Array) -> Array:
        return sum(effects[own] for own in self.positions.T)  # type: ignore[return-value]

    def level_sums(self, values: Array) -> Array:
        return np.concatenate([np.bincount(codes, values) for codes in self.codes.T])

    def centred(self, effects: Array, weights: Array) -> tuple[Array, float]:
        """Return effects of mean 0 in each factor, and the constant that was taken out."""
        means = np.add.reduceat(effects * self.level_sums(weights), self.starts[:-1])
        return effects - np.repeat(means, self.sizes), float(means.sum())


def informative_rows(
    codes: list[Array], counts: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Return which rows tell of the slopes, and which of the others lie at one end.

    A level whose responses all lie at the top, or all at the bottom, has an infinite effect.
    The rest are singletons. Dropping rows can expose more of either kind.
    """
    kept, still = np.ones(len(low), bool), np.zeros(len(low), bool)
    while kept.any():
        highest, lowest = low[kept].max(), high[kept].min()
        open_at_top = (kept & (low == highest) & (high > low)).any()
        above = (high > highest) | ((high == highest) & ~open_at_top)
        below = (low < lowest) | ((low == lowest) & (high == low))
        alone, at_end = np.zeros((2, len(low)), bool)
        for own in codes:
            alone |= (np.bincount(own, counts * kept) == 1)[own]
            for end in (above, below):
                at_end |= (np.bincount(own, kept & ~end) == 0)[own]
        if not (kept & (alone | at_end)).any():
            break
        still |= kept & at_end & ~alone
        kept &= ~(alone | at_end)
    return kept, still
