"""Absorbed effects whose normal equations are solved once, for many right-hand sides."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._support.tolerances import NEGLIGIBLE
from ..._support.typing import Array
from ...estimation.absorption import Absorption

# Up to this many levels beside those of the finest factor, a direct solve is the quicker.
_MOST_DIRECT_LEVELS = 600
# A dense product is far quicker than a sparse one, once this share of the entries is filled.
_DENSE_SHARE = 0.25


@dataclass(frozen=True, eq=False, kw_only=True)
class SolvedEffects(Absorption):
    """The equations D'WD θ = D't for the dummies D, under one set of `weights` W that sum to 1.

    The finest factor's block is diagonal, so it is eliminated. What remains is the Schur complement
    S = R'WR - B' diag(a)⁻¹ B for the other factors' dummies R, where a holds the finest levels'
    weights and B their weights in each other level. It is inverted once if it is small, as it is
    for periods. Otherwise each t is left to conjugate gradients.
    """

    weights: Array

    @cached_property
    def _is_direct(self) -> bool:
        return bool(self.sizes[self.order[1:]].sum() <= _MOST_DIRECT_LEVELS)

    @cached_property
    def _finest(self) -> tuple[Array, Array]:
        """Each row's finest level, and the levels' weights a."""
        levels = self.finest.astype(np.intp)
        return levels, np.bincount(levels, self.weights)

    @cached_property
    def _others(self) -> tuple[sparse.csr_matrix, sparse.csr_matrix, Array]:
        """R, B and a generalized inverse of S."""
        finest, level_weights = self._finest
        others = self.order[1:]
        levels = (self.codes[:, others] + np.cumsum([0, *self.sizes[others]])[:-1]).ravel()
        row_starts = np.arange(len(finest) + 1) * len(others)
        weights = np.repeat(self.weights, len(others))
        dummies = sparse.csr_matrix((np.ones(len(levels)), levels, row_starts))
        gram = (dummies.T @ sparse.csr_matrix((weights, levels, row_starts))).toarray()
        crossed = sparse.csr_matrix((weights, (np.repeat(finest, len(others)), levels)))
        root = sparse.diags(level_weights**-0.5) @ crossed
        if root.nnz > _DENSE_SHARE * np.prod(root.shape):
            root = root.toarray()
        scales = np.outer(gram.diagonal(), gram.diagonal()) ** -0.5
        variances, directions = np.linalg.eigh(np.asarray(gram - root.T @ root) * scales)
        kept = variances > NEGLIGIBLE
        inverse = (directions[:, kept] / variances[kept]) @ directions[:, kept].T * scales
        return dummies, crossed, inverse

    def solved(self, totals: Array) -> Array:
        """Return Dθ for the (n,) vector t, which is `totals`."""
        if not self._is_direct:
            return self.by_row(self.effects_of(totals / self.weights, self.weights))
        finest, level_weights = self._finest
        dummies, crossed, inverse = self._others
        of_finest = np.bincount(finest, totals) / level_weights
        of_others = inverse @ (dummies.T @ totals - crossed.T @ of_finest)
        of_finest -= crossed @ of_others / level_weights
        return of_finest[finest] + dummies @ of_others

    def demean(self, matrix: Array, weights: Array) -> None:
        if not (self._is_direct and np.abs(weights / self.weights - 1).max() < NEGLIGIBLE):
            super().demean(matrix, weights)
            return
        for column in matrix.T:
            column -= self.solved(weights * column)
