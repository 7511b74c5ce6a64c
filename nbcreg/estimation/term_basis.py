"""An orthonormal basis of what a term adds to its margins, the lower-order terms within it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._kernels.gram import correlations
from .._support.tolerances import HALF_THE_DIGITS, NEGLIGIBLE
from .._support.typing import Array
from .blocks import MOST_DENSE_DUMMIES
from .design import Design
from .store import ColumnStore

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
    """

    design: Design
    columns: Array
    weights: Array
    level: Array | None = None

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
        # Rounding joins the equal rows whose products differ in their last digits.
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
        assert self.level is not None
        examples = np.empty(self.level.max() + 1, np.intp)
        examples[self.level] = np.arange(len(self.level))
        return self._at(examples)

    def stored(self) -> tuple[ColumnStore, Array]:
        """Return (n, width) columns that equal the basis plus constants, and the constants."""
        self.design.matrix.check_dense(self.width, "A term that is selected as a whole")
        return ColumnStore.of(self.values()), np.zeros(self.width)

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

    def by_level(self, products: Array) -> Array:
        """Convert the basis's products with m vectors, (width, m), to those of the `probes`."""
        return self.probes @ products

    def level_weights(self) -> Array:
        """Return the coefficients on `columns` of each of the `probes`, as (k, probes)."""
        return self.weights @ self.probes.T

    def factors(self) -> tuple["Entries", "Entries"]:
        """Return two sparse matrices whose product is `weights`."""
        k, width = self.weights.shape
        each = np.arange(width)
        return (
            Entries(np.arange(k).repeat(width), np.tile(each, k), self.weights.ravel(), k, width),
            Entries(each, each, np.ones(width), width, width),
        )


class Entries(NamedTuple):
    """A sparse matrix of shape (height, width), as the rows, columns and values of its entries."""

    rows: Array
    columns: Array
    values: Array
    height: int
    width: int

    def matrix(self) -> Any:
        """Return it in SciPy's CSR form."""
        return sparse.csr_matrix(
            (self.values, (self.rows, self.columns)), (self.height, self.width)
        )


@dataclass(frozen=True, eq=False)
class FactorBasis:
    """The basis of mutually exclusive dummies. `TermBasis` documents the methods.

    It follows from the dummies' means alone, and its time and memory are proportional to the number
    of levels L. With D for the (n, L) indicators of all levels, the basis is D S less its mean,
    where S is `_contrast_entries(shares)`.

    Attributes
    ----------
    design : Design
    columns : ndarray of int, (L - 1,)
        The dummies of levels 1 to L - 1. The rows in none of them make up level 0.
    shares : ndarray, (L,)
        The weighted share of the rows in each level.
    """

    design: Design
    columns: Array
    shares: Array

    @classmethod
    def of(cls, design: Design, dummies: Array) -> "FactorBasis":
        """Return the basis of these dummies. If they cover all rows, the last is the reference."""
        has_reference_level = design.center[dummies].sum() < 1 - _MIN_SHARE
        if not has_reference_level:
            dummies = dummies[:-1]
        shares = design.center[dummies]
        return cls(design, dummies, np.append(1 - shares.sum(), shares))

    @property
    def width(self) -> int:
        return len(self.columns)

    @cached_property
    def _contrasts(self) -> Entries:
        return _contrast_entries(self.shares)

    @cached_property
    def _deviations(self) -> Array:
        """The standard deviation of each level's indicator."""
        return np.sqrt(self.shares * (1 - self.shares))

    def factors(self) -> tuple[Entries, Entries]:
        """Return the matrix that turns the standardized dummies into D less its mean, and S."""
        dummies = np.arange(self.width)
        scales = self.design.scale[self.columns]
        levels = np.append(0 * dummies, dummies + 1)
        to_levels = Entries(
            np.tile(dummies, 2), levels, np.append(-scales, scales), self.width, self.width + 1
        )
        return to_levels, self._contrasts

    def by_level(self, products: Array) -> Array:
        """Convert the basis's products to those of the levels' standardized indicators."""
        # The rows of S less their mean are the basis's distinct rows. Each has two entries at most,
        # apart from that of the rarest level.
        rarest = self.shares.argmin()
        diagonal, rarest_row = self._contrasts.values.reshape(2, -1)
        sums = np.insert(diagonal[:, None] * products, rarest, rarest_row @ products, axis=0)
        sums -= self.shares @ sums
        sums *= (self.shares / self._deviations)[:, None]
        return sums

    def level_weights(self) -> Array:
        return self.factors()[0].matrix().toarray() / self._deviations

    def stored(self) -> tuple[ColumnStore, Array]:
        numbers = np.arange(1.0, self.width + 1)
        level = np.rint(self.design.matrix.take(columns=self.columns) @ numbers).astype(np.intp)
        if self.width <= MOST_DENSE_DUMMIES:
            values = _sparse_contrasts(self.shares).T.take(level, axis=1).T
            return ColumnStore.of(values), np.zeros(self.width)
        contrasts = self._contrasts.matrix()
        return ColumnStore.of(contrasts[level]), self.shares @ contrasts


def _contrast_entries(shares: Array) -> Entries:
    """Return contrasts S, (levels, levels - 1), that are orthonormal once their means are removed.

    Each contrast is 0 except at one level and at the rarest level, which the kernels exploit. They
    come from the Householder reflection that maps the rarest level to the constant. With r for the
    roots of the `shares`, contrast j is 1 / rⱼ at level j, and rⱼ / (1 + r₀) - rⱼ / r₀ at the
    rarest level, whose root is r₀.
    """
    roots = np.sqrt(shares)
    rarest = shares.argmin()
    others = np.delete(np.arange(len(shares)), rarest)
    at_rarest = roots[others] / (1 + roots[rarest]) - roots[others] / roots[rarest]
    return Entries(
        np.append(others, np.full(len(others), rarest)),
        np.tile(np.arange(len(others)), 2),
        np.append(1 / roots[others], at_rarest),
        len(shares),
        len(others),
    )


def _sparse_contrasts(shares: Array) -> Array:
    """Return the contrasts of `_contrast_entries` less their means, as a dense array."""
    entries = _contrast_entries(shares)
    contrasts = np.zeros((entries.height, entries.width))
    contrasts[entries.rows, entries.columns] = entries.values
    return contrasts - shares @ contrasts
