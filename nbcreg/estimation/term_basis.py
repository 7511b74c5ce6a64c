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
        """Return an orthonormal basis of what a formula term adds to its lower-order terms.

        `term_columns` and `margins` list the design's columns of the term and of those others. With
        R for the correlations, m for the margins and t for the term, the term's regression on the
        margins has the coefficients A = Rₘₘ⁻Rₘₜ, and residuals with the covariance Rₜₜ - RₜₘA =
        UEU'. The basis is (Xₜ - XₘA) UE^(-1/2), without the directions whose eigenvalue is about 0.
        """
        columns = np.concatenate([margins, term_columns])
        k = len(margins)
        gram = correlations(design.standard, columns)
        coefficients = gram[:k, k:]
        if k:
            coefficients = np.linalg.pinv(gram[:k, :k], NEGLIGIBLE, hermitian=True) @ coefficients
        eigenvalues, vectors = np.linalg.eigh(gram[k:, k:] - gram[k:, :k] @ coefficients)
        kept = eigenvalues > _MIN_SHARE
        whitening = vectors[:, kept] / np.sqrt(eigenvalues[kept])
        # The basis is the standardized columns [Xₘ, Xₜ] times `weights`.
        basis = cls(design, columns, weights=np.vstack([-coefficients @ whitening, whitening]))
        # With several vectors, the basis's distinct rows (its levels) are numbered too, so that
        # selection can test each level alone.
        return basis if basis.width < 2 else basis._with_levels()

    @property
    def width(self) -> int:
        """The number of basis vectors, which is the term's degrees of freedom."""
        return self.weights.shape[1]

    def _with_levels(self) -> "TermBasis":
        """Return the basis with its distinct rows numbered, so that each can be tested as a level.

        A formula term's orthonormal basis is its k standardized `columns` times `weights`
        (k, width). The result's `level` (n,) gives each row's number among the distinct rows, which
        are told apart by an arbitrary linear combination of the basis vectors.

        With width + 1 levels the term is a factor, and `_factor_shares` gives the levels' shares of
        the rows. Its basis B is then rotated into contrasts C that each take one value at all but
        two levels, so that the solver can treat them as sparse. Both are orthonormal bases of one
        space, so the rotation is B'WC, where B and C have a row for each level and the diagonal W
        holds the shares.
        """
        mixture = self.weights @ np.cos(np.arange(self.width) + 1.0)
        # Data in memory give the design itself. Partitioned data give one row for each level.
        design = self.design.distinct_rows(self.columns)
        # Rounding joins the equal rows whose products differ in their last digits.
        labels = design.standard.combine(self.columns, mixture).round(7)
        basis = replace(self, design=design, level=np.unique(labels, return_inverse=True)[1])
        if (shares := basis._factor_shares()) is None:
            return basis
        rotation = basis._distinct_rows().T @ (shares[:, None] * _sparse_contrasts(shares))
        return replace(basis, weights=self.weights @ rotation)

    def _factor_shares(self) -> Array | None:
        """Return the share of the rows in each level if the term is a factor, and else None.

        `level` numbers the basis's distinct rows from 0. A term acts as a factor if it has one more
        of them than it has basis vectors, since it then fits any value at each.
        """
        if self.level is None or self.level.max() != self.width:
            return None
        return np.bincount(self.level, self.design.weights)

    def _at(self, rows: Any) -> Array:
        """Return these rows of the basis."""
        return self.design.standardized(self.columns, rows) @ self.weights

    def _distinct_rows(self) -> Array:
        """Return the basis's distinct rows, (levels, width), in the order that `level` numbers."""
        assert self.level is not None
        examples = np.empty(self.level.max() + 1, np.intp)
        # Of the rows with the same level, any one will do.
        examples[self.level] = np.arange(len(self.level))
        return self._at(examples)

    def stored(self) -> tuple[ColumnStore, Array]:
        """Return (n, width) columns that equal the basis plus constants, and the constants."""
        self.design.matrix.check_dense(self.width, "A term that is selected as a whole")
        return ColumnStore.of(self.values()), np.zeros(self.width)

    def values(self) -> Array:
        """Return the basis as an (n, width) matrix.

        If the term is a factor, each row is looked up by its `level` in the contrasts that equal
        the basis. Each contrast has one value at all but two levels, which rounding in a product
        would hide.
        """
        shares = self._factor_shares()
        return self._at(slice(None)) if shares is None else _sparse_contrasts(shares)[self.level]

    @cached_property
    def probes(self) -> Array:
        """Unit vectors, (levels, width), with which to test each level of a formula term alone.

        The term has the orthonormal basis B, (n, width), and a level is a distinct row b of B. The
        combination Bb is proportional to the projection of that level's indicator on the basis, so
        b / |b| singles out the level. Rows of length 0 have no direction, and are skipped. A term
        of one column has the single vector (1).
        """
        if self.width < 2:
            return np.ones((1, 1))
        values = self._distinct_rows()
        lengths = np.linalg.norm(values, axis=1)
        order = np.argsort(lengths)[np.sort(lengths) > HALF_THE_DIGITS]
        # A spline has too many levels to test, so keep about three for each basis vector, evenly
        # spaced in the order of their leverages |b|².
        if len(order) > (max_probes := 3 * self.width + 3):
            order = order[np.linspace(0, len(order) - 1, max_probes).round().astype(int)]
        return values[order] / lengths[order, None]

    def by_level(self, products: Array) -> Array:
        """Convert the basis's products with m vectors, (width, m), to products for single levels.

        Each row of `probes` is the unit combination of basis vectors that singles out one level of
        the term. The result has shape (probes, m).
        """
        return self.probes @ products

    def level_weights(self) -> Array:
        """Return the coefficients on the k standardized `columns` that single out each level.

        `weights` (k, width) turns the columns into the term's basis, and each row of `probes` is
        the combination of basis vectors for one level. The result has shape (k, probes).
        """
        return self.weights @ self.probes.T

    def factors(self) -> tuple["Entries", "Entries"]:
        """Return sparse matrices A and S such that XAS is the formula term's orthonormal basis.

        X holds the k standardized columns of the term and its lower-order terms. The pair serves to
        convert slopes between the basis, on which whole terms are penalized, and those columns.
        Here A is the (k, width) `weights` and S is an identity. There are two only to match
        `FactorBasis.factors`, whose matrices are sparse although their product is not. `Entries`
        lists a sparse matrix's entries by row, column and value.
        """
        k, width = self.weights.shape
        each = np.arange(width)
        return (
            Entries(
                rows=np.arange(k).repeat(width),
                columns=np.tile(each, k),
                values=self.weights.ravel(),
                height=k,
                width=width,
            ),
            Entries(rows=each, columns=each, values=np.ones(width), height=width, width=width),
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
    """The basis of mutually exclusive dummies, with the same methods as `TermBasis`.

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
        """Return the orthonormal basis of mutually exclusive `dummies`, from their means alone.

        A dummy's mean, in `design.center`, is its level's share of the rows. The rows in none of
        them form the reference level, which comes first. If there are none, the last dummy's level
        does.
        """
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
        """Return sparse matrices A and S such that XAS is the factor's orthonormal basis.

        X holds the `width` = L - 1 standardized dummies of a factor with L levels. The product AS
        is dense, so keeping the two apart lets slopes be converted between the basis and the
        dummies in time proportional to L. `Entries` lists a sparse matrix's nonzero entries.

        A is (L - 1, L), and XA holds the centred indicators of all levels. That of level j + 1 is
        dummy j times its standard deviation, and that of the reference level 0 is minus their sum.
        S is (L, L - 1), and holds the contrasts that make those indicators orthonormal.
        """
        dummies = np.arange(self.width)
        scales = self.design.scale[self.columns]
        levels = np.append(0 * dummies, dummies + 1)
        to_levels = Entries(
            rows=np.tile(dummies, 2),
            columns=levels,
            values=np.append(-scales, scales),
            height=self.width,
            width=self.width + 1,
        )
        return to_levels, self._contrasts

    def by_level(self, products: Array) -> Array:
        """Return the inner products of each level's standardized indicator with m vectors, (L, m).

        `products` (L - 1, m) holds those of the orthonormal basis of a factor with L levels. Let pₗ
        be level l's share of the rows, sₗ = √(pₗ(1 - pₗ)) its indicator's standard deviation, and
        bₗ the basis's row at that level. The standardized indicator has the coordinates pₗbₗ / sₗ
        in the basis, so row l of the result is (pₗ / sₗ) bₗ' `products`.
        """
        # The bₗ are the rows of the (L, L - 1) contrasts, less their mean under p. The contrasts
        # are a diagonal matrix with a full row inserted for the rarest level, and their `values`
        # list the diagonal and then that row.
        rarest = self.shares.argmin()
        diagonal, rarest_row = self._contrasts.values.reshape(2, -1)
        sums = np.insert(diagonal[:, None] * products, rarest, rarest_row @ products, axis=0)
        sums -= self.shares @ sums  # Row l is now bₗ' products.
        sums *= (self.shares / self._deviations)[:, None]
        return sums

    def level_weights(self) -> Array:
        """Return the coefficients that turn the standardized dummies into each level's indicator.

        The shape is (L - 1, L) for L levels, and each indicator has mean 0 and variance 1.
        """
        return self.factors()[0].matrix().toarray() / self._deviations

    def stored(self) -> tuple[ColumnStore, Array]:
        """Return the factor's orthonormal basis as uncentred columns (n, L - 1), and their means.

        In the design on which whole terms are penalized, these columns replace the `width` = L - 1
        dummies of a factor with L levels, so that the penalty does not depend on the coding. That
        design subtracts the means (L - 1,) whenever it uses a column.

        Each row holds its level's row of the sparse (L, L - 1) `_contrasts`, which are orthonormal
        under the levels' `shares` of the rows once they are centred. With few levels they are
        centred here and stored dense, so the means are 0. With many, centring would fill in their
        zeros, so they are stored as they are.
        """
        # At most one dummy is 1 in a row, so this product is its number, or 0 for the reference.
        numbers = np.arange(1.0, self.width + 1)
        level = np.rint(self.design.matrix.take(columns=self.columns) @ numbers).astype(np.intp)
        if self.width <= MOST_DENSE_DUMMIES:
            values = _sparse_contrasts(self.shares).T.take(level, axis=1).T
            return ColumnStore.of(values), np.zeros(self.width)
        contrasts = self._contrasts.matrix()
        return ColumnStore.of(contrasts[level]), self.shares @ contrasts


def _contrast_entries(shares: Array) -> Entries:
    """Return sparse contrasts for a factor, (levels, levels - 1), given its levels' `shares`.

    Let r hold the square roots of the shares, with r₀ for the rarest level. Every other level j has
    a contrast that is 1 / rⱼ at j, rⱼ / (1 + r₀) - rⱼ / r₀ at the rarest level, and 0 elsewhere.
    Once their means are removed, the contrasts are orthonormal under the shares. Multiplied by r
    entry by entry, they are then columns of the Householder reflection that maps the rarest level's
    unit vector to -r.
    """
    roots = np.sqrt(shares)
    rarest = shares.argmin()
    others = np.delete(np.arange(len(shares)), rarest)
    at_rarest = roots[others] / (1 + roots[rarest]) - roots[others] / roots[rarest]
    return Entries(
        rows=np.append(others, np.full(len(others), rarest)),
        columns=np.tile(np.arange(len(others)), 2),
        values=np.append(1 / roots[others], at_rarest),
        height=len(shares),
        width=len(others),
    )


def _sparse_contrasts(shares: Array) -> Array:
    """Return a factor's contrasts as a dense (levels, levels - 1) array.

    Under the levels' `shares` of the rows, they have mean 0 and are orthonormal. Each takes one
    value at all but two levels.
    """
    entries = _contrast_entries(shares)
    contrasts = np.zeros((entries.height, entries.width))
    contrasts[entries.rows, entries.columns] = entries.values
    return contrasts - shares @ contrasts
