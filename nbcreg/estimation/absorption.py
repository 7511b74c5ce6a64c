"""Factors whose effects are fitted without ever building their dummies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._kernels.cutpoints import CutpointSystem
from .._support.typing import Array


def is_nested(codes: Array, groups: Array) -> bool:
    """Whether each level lies within one group."""
    group = np.empty(codes.max() + 1, groups.dtype)
    group[codes] = groups
    return np.array_equal(group[codes], groups)


@dataclass(frozen=True, eq=False)
class Absorption:
    """`codes` has a column for each factor, which numbers its levels from 0 with no gap.

    Effects come in one vector, factor after factor.
    """

    codes: Array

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
    def ranks(self) -> Array:
        """The degrees of freedom that each factor adds to an intercept and those before it.

        They are exact for two factors, and may overstate a third's.
        """
        shared = [
            max((self._components(f, earlier) for earlier in range(f)), default=1)
            for f in range(len(self.sizes))
        ]
        return self.sizes - shared

    def _components(self, a: int, b: int) -> int:
        ends, size = (self.codes[:, a], self.sizes[a] + self.codes[:, b]), self.sizes[[a, b]].sum()
        graph = sparse.coo_matrix((np.ones(len(self.codes), bool), ends), (size, size))
        return int(connected_components(graph, directed=False)[0])

    def cross(self, groups: Array) -> Array:
        """Return whether each factor is not nested in the clusters."""
        return np.array([not is_nested(codes, groups) for codes in self.codes.T])

    def _system(self, weights: Array) -> CutpointSystem:
        none = np.zeros(len(weights), np.int32)
        system = CutpointSystem(none, none, self.positions + 2, 0, self.starts[-1] + 2, False)
        return system.weigh(weights / weights.sum())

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
