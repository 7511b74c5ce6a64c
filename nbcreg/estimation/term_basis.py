"""An orthonormal basis of what a term adds to its margins."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._kernels.gram import correlations
from .._support.tolerances import HALF_THE_DIGITS, NEGLIGIBLE
from .._support.typing import Array
from .design import Design

# A term's direction is aliased when its margins and the rest of it leave less than this share.
_LEAST_SHARE = 1e-10


@dataclass(frozen=True, eq=False)
class TermBasis:
    """The design's standardized `columns` times `weights`.

    If known, `level` numbers each row among the basis's distinct rows, which `table` lists.
    """

    design: Design
    columns: Array
    weights: Array
    level: Array | None = None
    table: Array | None = None

    @classmethod
    def of(cls, design: Design, own: Array, margins: Array) -> "TermBasis":
        columns, k = np.concatenate([margins, own]), len(margins)
        gram = correlations(design.standard, columns)
        loadings = gram[:k, k:]
        if k:
            loadings = np.linalg.pinv(gram[:k, :k], NEGLIGIBLE, hermitian=True) @ loadings
        values, vectors = np.linalg.eigh(gram[k:, k:] - gram[k:, :k] @ loadings)
        whiten = vectors[:, values > _LEAST_SHARE] / np.sqrt(values[values > _LEAST_SHARE])
        basis = cls(design, columns, np.vstack([-loadings @ whiten, whiten]))
        return basis if basis.width < 2 else basis._with_levels()

    @classmethod
    def of_dummies(cls, design: Design, own: Array) -> "TermBasis":
        """Dummies that exclude each other have a basis that follows from their shares alone."""
        own = own if design.center[own].sum() < 1 - _LEAST_SHARE else own[:-1]
        table = _sparse_contrasts(np.append(1 - design.center[own].sum(), design.center[own]))
        return cls(design, own, design.scale[own, None] * (table[1:] - table[0]), table=table)

    @property
    def width(self) -> int:
        return self.weights.shape[1]

    def _with_levels(self) -> "TermBasis":
        """Number the levels. A factor is also turned to the contrasts that the kernels like."""
        mixture = self.weights @ np.cos(np.arange(self.width) + 1.0)
        labels = self.design.standard.combine(self.columns, mixture).round(7)
        basis = replace(self, level=np.unique(labels, return_inverse=True)[1])
        if (shares := basis._factor_shares()) is None:
            return basis
        turn = basis._distinct_rows().T @ (shares[:, None] * _sparse_contrasts(shares))
        return replace(basis, weights=self.weights @ turn)

    def _factor_shares(self) -> Array | None:
        if self.level is None or self.level.max() != self.width:
            return None
        return np.bincount(self.level, self.design.weights)

    def _at(self, rows: Any) -> Array:
        return self.design.standardized(self.columns, rows) @ self.weights

    def _distinct_rows(self) -> Array:
        if self.table is not None:
            return self.table
        assert self.level is not None
        examples = np.empty(self.level.max() + 1, np.intp)
        examples[self.level] = np.arange(len(self.level))
        return self._at(examples)

    def values(self) -> Array:
        """A factor's come from its table, since rounding would hide that they are sparse."""
        shares = self._factor_shares()
        return self._at(slice(None)) if shares is None else _sparse_contrasts(shares)[self.level]

    @cached_property
    def probes(self) -> Array:
        """Unit directions in the basis that single out rows: a factor's levels."""
        if self.width < 2:
            return np.ones((1, 1))
        values = self._distinct_rows()
        lengths = np.linalg.norm(values, axis=1)
        # Of the many rows of a spline, a range of leverages will do.
        order = np.argsort(lengths)[np.sort(lengths) > HALF_THE_DIGITS]
        if len(order) > (most := 3 * self.width + 3):
            order = order[np.linspace(0, len(order) - 1, most).round().astype(int)]
        return values[order] / lengths[order, None]


def _sparse_contrasts(shares: Array) -> Array:
    """Return orthonormal contrasts, each constant but for its own level and the rarest.

    They come from the reflection that takes the rarest level to the constant.
    """
    roots, rarest = np.sqrt(shares), shares.argmin()
    contrasts = np.diag(1 / roots) - roots / (1 + roots[rarest])
    contrasts[rarest] = -roots / roots[rarest]
    return np.delete(contrasts, rarest, axis=1)
