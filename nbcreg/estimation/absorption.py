"""Absorb fixed effects: fit the effects of factors without building their dummy variables."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._kernels.cutpoints import CutpointSystem
from .._support.typing import Array

# With a diagonal preconditioner, conjugate gradients need a step for each link in the chain that
# joins two levels. From this length on, a spanning tree is faster (benchmarks/speed/large_data.py).
_LONG_CHAIN = 40


def is_nested(codes: Array, groups: Array) -> bool:
    """Return whether all rows with the same code belong to the same group."""
    group = np.empty(codes.max() + 1, groups.dtype)
    group[codes] = groups
    return np.array_equal(group[codes], groups)


@dataclass(frozen=True, eq=False)
class Absorption:
    """The factors whose fixed effects are absorbed.

    The effects of all factors are stored in one vector, factor after factor. One factor is *finer*
    than another if it has more levels.

    Attributes
    ----------
    codes : ndarray, (n, factors)
        Each row's level of each factor, numbered from 0 without gaps.
    fitted_share : float
        The weight of these rows, as a share of the weight before the groups with no variation in
        the outcome were dropped.
    """

    codes: Array
    fitted_share: float = 1.0

    @cached_property
    def sizes(self) -> Array:
        """The number of levels of each factor."""
        return self.codes.max(axis=0) + 1

    @cached_property
    def starts(self) -> Array:
        """Where each factor begins in the vector of effects, followed by that vector's length."""
        return np.append(0, np.cumsum(self.sizes))

    @cached_property
    def positions(self) -> Array:
        """The positions of each row's effects in the vector of effects, (n, factors)."""
        return np.ascontiguousarray(self.codes + self.starts[:-1], np.int32)

    @cached_property
    def order(self) -> list[int]:
        """The factors from finest to coarsest. The data break ties, not the formula's order."""
        # The first thousand rows or so are enough to tell two factors apart.
        return sorted(
            range(len(self.sizes)), key=lambda f: (-self.sizes[f], self.codes[:999, f].tolist())
        )

    @property
    def finest(self) -> Array:
        """Each row's level of the factor with the most levels."""
        return self.codes[:, self.order[0]]

    @cached_property
    def ranks(self) -> Array:
        """The degrees of freedom that each factor adds to an intercept and all larger factors."""
        return self.ranks_among(np.ones(len(self.sizes), bool))

    def ranks_among(self, factors: Array) -> Array:
        """Return the degrees of freedom of each factor, if only those in the mask were absorbed.

        The factors enter after an intercept, from the most levels to the fewest. Two factors form a
        graph in which levels are linked if they share a row, and each connected component makes one
        dummy redundant. So a factor adds its number of levels, less the most components that it
        forms with an earlier factor, or less 1 if it is the first. The count is exact for two
        factors, and may be too high for further ones. A factor outside the mask gets 0.
        """
        order = [f for f in self.order if factors[f]]
        ranks = np.zeros(len(self.sizes), np.intp)
        for i, f in enumerate(order):
            n_components = (self._components[finer, f].max() + 1 for finer in order[:i])
            ranks[f] = self.sizes[f] - max(n_components, default=1)
        return ranks

    @property
    def is_one_way(self) -> bool:
        """Whether the dummies of the factor with the most levels span those of all the others."""
        return not self.ranks[self.order[1:]].any()

    @cached_property
    def _components(self) -> dict[tuple[int, int], Array]:
        """The connected components of the levels of each pair (a, b) of fixed-effect factors.

        The graph has a node for each level of either factor, and links two levels if they share a
        row. Within a component, a constant can move from a's effects to b's without changing the
        fit. So the components tell how many dummies are redundant, and which sums of effects are
        identified.

        Each array gives the component's number for a's `sizes[a]` levels, and then for b's. The
        factors are in `order` of decreasing size, and `codes` (n, factors) holds each row's levels.
        """
        components = {}
        for a, b in itertools.combinations(self.order, 2):
            edges = self.codes[:, a], self.sizes[a] + self.codes[:, b]
            shape = (self.sizes[a] + self.sizes[b],) * 2
            graph = sparse.coo_matrix((np.ones(len(self.codes), bool), edges), shape)
            components[a, b] = connected_components(graph, directed=False)[1]
        return components

    def are_connected(self, codes: Array) -> Array:
        """Return whether the sum of each new row's fixed effects can be identified, (m,).

        `codes` (m, factors) holds the new rows' levels. For every two factors, a row's levels must
        lie in one connected component of the graph that links levels if they share a fitted row.
        Otherwise a constant could move between the factors' effects in one component, and change
        the sum.
        """
        linked = np.ones(len(codes), bool)
        for (a, b), component in self._components.items():
            linked &= component[codes[:, a]] == component[self.sizes[a] + codes[:, b]]
        return linked

    def leverages(self, weights: Array) -> Array:
        """Return each row's leverage in a weighted regression on the fixed effects alone.

        It is the sum of the one-way leverages, with the intercept counted once:

            hᵢ = wᵢ [Σ_f s_f / W_f(i) - (Σ_f s_f - 1) / W].

        Here W_f(i) is the weight of row i's level of factor f, W is the total weight, and s_f is
        the share of the factor's degrees of freedom that is not redundant. This is exact for one
        factor and for a balanced panel.
        """
        df_shares = self.ranks / np.maximum(self.sizes - 1, 1)
        by_level = np.repeat(df_shares, self.sizes) / self.level_sums(weights)
        return weights * (self.by_row(by_level) - (df_shares.sum() - 1) / weights.sum())

    def cross(self, groups: Array) -> Array:
        """Return whether each factor has a level that spans several of the clusters `groups`."""
        return np.array([not is_nested(codes, groups) for codes in self.codes.T])

    @cached_property
    def _tree(self) -> tuple[Array, Array, Array] | None:
        """A spanning tree of two factors' levels, to precondition the equations of the effects.

        The two factors are those with the most levels among the ones that are not redundant. Each
        row is an edge between its two levels. The result is None unless some level lies at least
        `_LONG_CHAIN` steps deep, since a diagonal preconditioner is faster on short chains.

        Levels are numbered as in the vector of all effects. The three arrays are the levels in
        breadth-first order, the parent of each level (-1 at a root), and for each row the child end
        of its edge (-1 if the edge is not in the tree).
        """
        pair = [f for f in self.order if self.ranks[f]][:2]
        if len(pair) < 2 or self.sizes[pair[1]] < _LONG_CHAIN:
            return None
        a, b = self.positions[:, pair].T
        # An extra node, joined to one level of each component, lets one search reach them all.
        root = int(self.starts[-1])
        graph = sparse.coo_matrix((np.ones(len(a), bool), (a, b)), (root + 1,) * 2).tocsr()
        component = connected_components(graph, directed=False)[1][:-1]
        first_levels = np.unique(component, return_index=True)[1]
        root_edges = first_levels, np.full(len(first_levels), root)
        graph += sparse.coo_matrix((np.ones(len(first_levels), bool), root_edges), graph.shape)
        order, parent = breadth_first_order(graph, root, directed=False)

        depth = 0
        node = order[-1]  # The last level that the search reached is the deepest.
        while node != root and depth < _LONG_CHAIN:
            depth += 1
            node = parent[node]
        if depth < _LONG_CHAIN:
            return None
        parent = np.where(parent == root, -1, parent)[:-1]
        child = np.where(parent[a] == b, a, np.where(parent[b] == a, b, -1))
        return order[1:].astype(np.int32), parent.astype(np.int32), child.astype(np.int32)

    def preconditioned(self, system: CutpointSystem) -> CutpointSystem:
        """Return the system, preconditioned by the spanning tree if there is one."""
        return system if self._tree is None else system.span(*self._tree)

    def _system(self, weights: Array) -> CutpointSystem:
        """Return the normal equations of a weighted regression on the fixed effects alone.

        Their matrix is D'WD, for the effects' dummies D and the (n,) `weights` scaled to sum to 1.
        The compiled solver is shared with the ordinal likelihood, whose unknowns are -inf, the
        cutpoints, inf and then the effects. Here there are no cutpoints, so the `positions` of each
        row's effects are shifted by 2, and both of its cutpoints are given as the unused unknown 0.
        """
        no_cutpoint = np.zeros(len(weights), np.int32)
        n_effects = self.starts[-1]
        n_cutpoints, tridiagonal = 0, False
        system = CutpointSystem(
            no_cutpoint, no_cutpoint, self.positions + 2, n_cutpoints, n_effects + 2, tridiagonal
        )
        return self.preconditioned(system).weigh(weights / weights.sum())

    def demean(self, matrix: Array, weights: Array) -> None:
        """Replace the (n, k) columns, in place, by their weighted residuals on the fixed effects.

        This is the within transformation. The columns should have a variance of about 1, since the
        iterative solver's tolerance is absolute. The (n,) `weights` are positive, on any scale.
        """
        if not matrix.size:
            return
        system = self._system(weights)
        block = np.zeros((len(matrix), 4), order="F")  # The kernel takes four columns at a time.
        for first in range(0, matrix.shape[1], 4):
            columns = matrix[:, first : first + 4]
            width = columns.shape[1]
            block[:, :width] = columns
            block[:, width:] = 0
            system.weighted_residuals(block)
            # The kernel returns the residuals times the normalized weights, so divide by those.
            np.multiply(block[:, :width], (weights.sum() / weights)[:, None], out=columns)

    def effects_of(self, values: Array, weights: Array) -> Array:
        """Return the effects that fit `values` by weighted least squares."""
        return self._system(weights).coefficients(values)

    def by_row(self, effects: Array) -> Array:
        """Return the sum of each row's effects."""
        return sum(effects[levels] for levels in self.positions.T)  # type: ignore[return-value]

    def level_sums(self, values: Array) -> Array:
        """Return the sum of the rows' `values` in each level, ordered like the effects."""
        return np.concatenate([np.bincount(codes, values) for codes in self.codes.T])

    def centred(self, effects: Array, weights: Array) -> tuple[Array, float]:
        """Return effects of weighted mean 0 in each factor, and the sum of the means taken out.

        `effects` holds the effects of all levels, factor after factor. The means are over the rows,
        whose (n,) `weights` sum to 1.
        """
        means = np.add.reduceat(effects * self.level_sums(weights), self.starts[:-1])
        return effects - np.repeat(means, self.sizes), float(means.sum())


def informative_rows(
    codes: list[Array], counts: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Return masks of the rows to fit, and of the groups with no variation in the outcome.

    Two kinds of level carry no information about the slopes. One is a singleton. The other has
    all its responses at the top of the range, or all at the bottom, so that its effect is
    infinite. The second mask marks the rows of that kind. Dropping rows can create more levels of
    either kind, so the search repeats.

    `codes` has an array of levels for each factor, and `counts` are the frequency weights. Each
    response lies in (low, high], or is exact if the two are equal.
    """
    kept = np.ones(len(low), bool)
    no_variation = np.zeros(len(low), bool)
    while kept.any():
        # A row is at the top if no kept row is known to lie above it, and likewise at the bottom.
        # An interval that is open at its low end lies above a response equal to that.
        highest_low = low[kept].max()
        lowest_high = high[kept].min()
        open_at_top = (kept & (low == highest_low) & (high > low)).any()
        at_top = (high > highest_low) | ((high == highest_low) & ~open_at_top)
        at_bottom = (low < lowest_high) | ((low == lowest_high) & (high == low))
        singleton = np.zeros(len(low), bool)
        infinite_effect = np.zeros(len(low), bool)
        for levels in codes:
            singleton |= (np.bincount(levels, counts * kept) == 1)[levels]
            for at_end in (at_top, at_bottom):
                infinite_effect |= (np.bincount(levels, kept & ~at_end) == 0)[levels]
        dropped = kept & (singleton | infinite_effect)
        if not dropped.any():
            break
        no_variation |= dropped & ~singleton
        kept &= ~dropped
    return kept, no_variation
