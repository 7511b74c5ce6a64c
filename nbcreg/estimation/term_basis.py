"""An orthonormal basis of what a term adds to its margins, the lower-order terms within it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._kernels.gram import correlations
from .._support.tolerances import HALF_THE_DIGITS, NEGLIGIBLE
from .._support.typing import Array
from .design import Design

# A term's direction is aliased when its margins and the rest of it leave less than this share.
_MIN_SHARE = 1e-10


@dataclass(frozen=True, eq=False)
class TermBasis:
    """The basis `X[:, columns] @ weights` of one term, where X is the standardized design.

    Attributes
    ----------
    design : Design
        The design X.
    columns : ndarray of int, (k,)
        The columns of the term's margins, followed by those of the term.
    weights : ndarray, (k, width)
        The coefficients of each basis vector.
    level : ndarray of int, (n,), or None
        For each row of the data, its number among the basis's distinct rows, if that is known.
    table : ndarray, (levels, width), or None
        The basis's distinct rows, if they are known without reading the data.
    """

    design: Design
    columns: Array
    weights: Array
    level: Array | None = None
    table: Array | None = None

    @classmethod
    def of(cls, design: Design, term_columns: Array, margins: Array) -> "TermBasis":
        """Regress the term's columns on the columns `margins`, and whiten the residuals."""
        columns = np.concatenate([margins, term_columns])
        k = len(margins)
        gram = correlations(design.standard, columns)
        loadings = gram[:k, k:]
        if k:
            loadings = np.linalg.pinv(gram[:k, :k], NEGLIGIBLE, hermitian=True) @ loadings
        eigenvalues, vectors = np.linalg.eigh(gram[k:, k:] - gram[k:, :k] @ loadings)
        kept = eigenvalues > _MIN_SHARE
        whitening = vectors[:, kept] / np.sqrt(eigenvalues[kept])
        basis = cls(design, columns, np.vstack([-loadings @ whitening, whitening]))
        return basis if basis.width < 2 else basis._with_levels()

    @classmethod
    def of_dummies(cls, design: Design, dummies: Array) -> "TermBasis":
        """Return the basis of mutually exclusive dummies, which follows from their means alone."""
        has_reference_level = design.center[dummies].sum() < 1 - _MIN_SHARE
        if not has_reference_level:
            dummies = dummies[:-1]
        shares = design.center[dummies]
        table = _sparse_contrasts(np.append(1 - shares.sum(), shares))
        weights = design.scale[dummies, None] * (table[1:] - table[0])
        return cls(design, dummies, weights, table=table)

    @property
    def width(self) -> int:
        """The number of basis vectors, which is the term's degrees of freedom."""
        return self.weights.shape[1]

    def _with_levels(self) -> "TermBasis":
        """Return the basis with `level` set. A factor's is also rotated to `_sparse_contrasts`.

        Distinct rows are told apart by an arbitrary linear combination of the basis vectors.
        """
        mixture = self.weights @ np.cos(np.arange(self.width) + 1.0)
        design = self.design.distinct_rows(self.columns)
        labels = design.standard.combine(self.columns, mixture).round(7)
        basis = replace(self, design=design, level=np.unique(labels, return_inverse=True)[1])
        if (shares := basis._factor_shares()) is None:
            return basis
        rotation = basis._distinct_rows().T @ (shares[:, None] * _sparse_contrasts(shares))
        return replace(basis, weights=self.weights @ rotation)

    def _factor_shares(self) -> Array | None:
        """Return the share of the rows in each level if the term is a factor, and else None."""
        if self.level is None or self.level.max() != self.width:
            return None
        return np.bincount(self.level, self.design.weights)

    def _at(self, rows: Any) -> Array:
        """Return these rows of the basis."""
        return self.design.standardized(self.columns, rows) @ self.weights

    def _distinct_rows(self) -> Array:
        """Return one row of the basis for each level."""
        if self.table is not None:
            return self.table
        assert self.level is not None
        examples = np.empty(self.level.max() + 1, np.intp)
        examples[self.level] = np.arange(len(self.level))
        return self._at(examples)

    def values(self) -> Array:
        """Return the basis as an (n, width) matrix.

        A factor's rows are looked up, since rounding in a product would hide their sparsity.
        """
        shares = self._factor_shares()
        return self._at(slice(None)) if shares is None else _sparse_contrasts(shares)[self.level]

    @cached_property
    def probes(self) -> Array:
        """Unit vectors in the basis, as rows, each of which singles out one level of the term."""
        if self.width < 2:
            return np.ones((1, 1))
        values = self._distinct_rows()
        lengths = np.linalg.norm(values, axis=1)
        # A spline has too many distinct rows, so keep a few that span the range of leverages.
        order = np.argsort(lengths)[np.sort(lengths) > HALF_THE_DIGITS]
        if len(order) > (max_probes := 3 * self.width + 3):
            order = order[np.linspace(0, len(order) - 1, max_probes).round().astype(int)]
        return values[order] / lengths[order, None]


def _sparse_contrasts(shares: Array) -> Array:
    """Return orthonormal contrasts of a factor with these shares, as (levels, levels - 1).

    Each contrast is constant except at one level and at the rarest level, which the kernels
    exploit. They come from the Householder reflection that maps the rarest level to the constant.
    """
    roots = np.sqrt(shares)
    rarest = shares.argmin()
    contrasts = np.diag(1 / roots) - roots / (1 + roots[rarest])
    contrasts[rarest] = -roots / roots[rarest]
    return np.delete(contrasts, rarest, axis=1)
