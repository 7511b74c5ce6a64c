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

    The block of the finest factor, which has the most levels, is diagonal, so it is eliminated. The
    system that remains is inverted once if it is small, as it is for periods. Otherwise each t is
    left to conjugate gradients.
    """

    weights: Array

    @cached_property
    def _is_direct(self) -> bool:
        """Whether the factors beside the largest have few enough levels to invert their system."""
        return bool(self.sizes[self.order[1:]].sum() <= _MOST_DIRECT_LEVELS)

    @cached_property
    def _finest(self) -> tuple[Array, Array]:
        """Each row's level (n,) of the factor with the most levels, and those levels' weights."""
        levels = self.finest.astype(np.intp)
        return levels, np.bincount(levels, self.weights)

    @cached_property
    def _others(self) -> tuple[sparse.csr_matrix, sparse.csr_matrix, Array]:
        """The matrices R, B and S⁻ that solve the fixed effects' normal equations by elimination.

        The finest factor, that with the most levels, has L levels with the total weights a. R
        (n, M) holds the dummies of all other factors, and B (L, M) the weight that each finest
        level shares with each of their levels. Eliminating the finest factor leaves the Schur
        complement S = R'WR - B' diag(a)⁻¹ B, of shape (M, M), for the row weights W. The dummies
        are collinear, so S is singular, and S⁻ is a generalized inverse.
        """
        finest, level_weights = self._finest
        others = self.order[1:]
        # Number the other factors' levels consecutively, as the columns of R.
        levels = (self.codes[:, others] + np.cumsum([0, *self.sizes[others]])[:-1]).ravel()
        row_starts = np.arange(len(finest) + 1) * len(others)
        weights = np.repeat(self.weights, len(others))
        dummies = sparse.csr_matrix((np.ones(len(levels)), levels, row_starts))
        gram = (dummies.T @ sparse.csr_matrix((weights, levels, row_starts))).toarray()
        crossed = sparse.csr_matrix((weights, (np.repeat(finest, len(others)), levels)))
        root = sparse.diags(level_weights**-0.5) @ crossed
        # A dense product is quicker, unless the matrix is mostly empty.
        if root.nnz > _DENSE_SHARE * np.prod(root.shape):
            root = root.toarray()
        # Scale by the diagonal of R'WR, so that one tolerance finds the null directions of S.
        scales = np.outer(gram.diagonal(), gram.diagonal()) ** -0.5
        eigenvalues, vectors = np.linalg.eigh(np.asarray(gram - root.T @ root) * scales)
        kept = eigenvalues > NEGLIGIBLE
        inverse = (vectors[:, kept] / eigenvalues[kept]) @ vectors[:, kept].T * scales
        return dummies, crossed, inverse

    def solved(self, totals: Array) -> Array:
        """Return D (D'WD)⁻ D't, of shape (n,), for the fixed effects' dummies D and t = `totals`.

        This is the least-squares fit of the fixed effects to t / w, under the row weights w. A
        small system is solved by block elimination. Let F be the dummies of the factor with the
        most levels, a its levels' weights, R the other dummies, B = F'WR, and S⁻ the `inverse` of
        the Schur complement. The effects are θ_R = S⁻ (R't - B'(F't / a)) and
        θ_F = (F't - Bθ_R) / a.
        """
        if not self._is_direct:
            return self.by_row(self.effects_of(totals / self.weights, self.weights))
        finest, level_weights = self._finest
        dummies, crossed, inverse = self._others
        of_finest = np.bincount(finest, totals) / level_weights
        of_others = inverse @ (dummies.T @ totals - crossed.T @ of_finest)
        of_finest -= crossed @ of_others / level_weights
        return of_finest[finest] + dummies @ of_others

    def demean(self, matrix: Array, weights: Array) -> None:
        """Replace each column of `matrix` (n, k), in place, by its residual on the fixed effects.

        The residual is x - D (D'WD)⁻ D'Wx, for the dummies D and the (n,) `weights` W. The stored
        inverse serves only for the weights that it was computed with. Other weights, and systems
        too large to invert, go to the iterative solver.
        """
        if not (self._is_direct and np.abs(weights / self.weights - 1).max() < NEGLIGIBLE):
            super().demean(matrix, weights)
            return
        for column in matrix.T:
            column -= self.solved(weights * column)
