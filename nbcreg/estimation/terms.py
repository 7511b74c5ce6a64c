"""The terms of a formula, for selecting each term as a whole.

A term's *margins* are the lower-order terms that it needs, such as a and b for a:b. The penalty
acts on an orthonormal basis of what each term adds to its margins. The selection therefore does not
depend on a factor's coding or on a variable's origin.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from .._support.typing import Array
from .design import NO_COLUMNS, Design, PicklesFields
from .fit import Fit
from .store import ColumnStore
from .term_basis import Entries, FactorBasis, TermBasis


@dataclass(frozen=True, eq=False)
class PenaltyGroups:
    """The groups of adjacent columns that a group penalty selects together.

    Attributes
    ----------
    widths : ndarray of int, (p,)
        The number of columns in each column's group.
    rates : ndarray, (p,)
        The factor on λ for each column's group.
    costs : ndarray, (p,)
        Each column's part of its group's cost, in units of the cost of a single column.
    count : int
        The number of groups.
    """

    widths: Array
    rates: Array
    costs: Array
    count: int

    def cost(self, columns: Array) -> float:
        """Return the cost of these columns, in units of the cost of a single column."""
        return float(self.costs[columns].sum())


@dataclass(frozen=True, eq=False)
class Terms(PicklesFields):
    """The terms of a design, and the conversions between its columns and the terms' bases.

    Attributes
    ----------
    design : Design
        The design that holds the terms' columns.
    written : list of ndarray
        The columns of each term as the formula coded it, including constants and duplicates.
    margins : list of list of int
        The margins of each term.
    """

    design: Design
    written: list[Array]
    margins: list[list[int]]

    @cached_property
    def owner(self) -> Array:
        """The term of each column."""
        owner = np.zeros(len(self.design.scale), np.intp)
        for term, columns in enumerate(self.written):
            owner[columns] = term
        return owner

    @cached_property
    def columns(self) -> list[Array]:
        """Each term's usable columns. A duplicate is replaced by the column that it repeats.

        `written` has the columns as the formula coded them. `design.original` maps a duplicate to
        the column that it repeats, and a constant to -1, which is dropped.
        """
        originals = (self.design.original[columns] for columns in self.written)
        return [
            columns[columns >= 0] if len(columns) == 1 else np.unique(columns[columns >= 0])
            for columns in originals
        ]

    @cached_property
    def is_compound(self) -> Array:
        """Whether each of the formula's terms must be selected as a group, as a mask (terms,).

        A term must if the formula coded it as several columns (`written`), as for a factor or a
        spline, or if it needs lower-order terms (`margins`), as a:b needs a and b. Any other term
        is a plain column, which can enter or leave a model alone.
        """
        return np.array(
            [
                len(columns) > 1 or bool(margins)
                for columns, margins in zip(self.written, self.margins, strict=True)
            ]
        )

    def columns_of(self, terms: Iterable[int]) -> Array:
        """Return the columns of these terms and of their margins, the margins first.

        A term's margins are the lower-order terms that it needs, such as a and b for a:b. No column
        is listed twice.
        """
        needed = dict.fromkeys(u for t in terms for u in (*self.margins[t], t))
        return np.fromiter(
            dict.fromkeys(j for t in needed for j in self.columns[t].tolist()), np.intp
        )

    def completed(self, columns: Array) -> Array:
        """Return all columns of these columns' terms, and of the lower-order terms they need."""
        return self.columns_of(dict.fromkeys(self.owner[columns].tolist()))

    def inside(self, columns: Array) -> list[int]:
        """Return the formula's terms that have all of their columns among these.

        `written[t]` lists term t's columns as the formula coded them. `self.columns[t]` drops the
        constant ones, and replaces each duplicate by the column that it repeats. All of the second
        list must be present. So must one of the first, or a term that only repeats the columns of
        others would count too.
        """
        present = np.zeros(len(self.owner), bool)
        present[columns] = True
        # Only terms with a present column need checking. `original` maps a duplicate to the column
        # that it repeats and a constant to -1, and `owner` gives each column's term.
        touched = np.unique(self.owner[present[self.design.original] & (self.design.original >= 0)])
        return [
            t
            for t in touched.tolist()
            if present[self.columns[t]].all() and present[self.written[t]].any()
        ]

    def _basis_of(self, term: int) -> TermBasis | FactorBasis:
        """Return an orthonormal basis of what a term adds to its lower-order terms, or margins.

        A group penalty on this basis does not depend on how the term was coded. `TermBasis(design,
        columns, W)` stands for X[:, columns] W, (n, width), with X the standardized design.

        A compound term has several columns, or has margins. Its basis spans its columns' residuals
        on the margins. For a factor's dummies alone, `FactorBasis` has that in closed form. A plain
        term of one column is its own basis, with W = 1. Its width is 0 if the column is constant,
        or repeats another plain term, so that no column is a candidate twice.
        """
        columns = self.columns[term]
        if self.is_compound[term]:
            # `exclusive_runs` splits the dummies into runs, numbered from 0, within which no two
            # are 1 in the same row. They are one factor's if the last dummy is still in run 0.
            are_dummies = len(columns) > 1 and self.design.is_dummy[columns].all()
            if (
                are_dummies
                and not self.margins[term]
                and not self.design.exclusive_runs(columns)[-1]
            ):
                return FactorBasis.of(self.design, columns)
            return TermBasis.of(self.design, columns, self.columns_of(self.margins[term]))
        # `columns` omits a constant and has a duplicate's original, whose term may be another one.
        owner = self.owner[columns[0]] if len(columns) else term
        repeats_plain_column = owner != term and not self.is_compound[owner]
        width = 0 if repeats_plain_column else len(columns)
        return TermBasis(self.design, columns, np.ones((len(columns), width)))

    @cached_property
    def bases(self) -> list[TermBasis | FactorBasis]:
        return [self._basis_of(term) for term in range(len(self.written))]

    @cached_property
    def widths(self) -> Array:
        """The number of basis vectors of each term."""
        return np.array([basis.width for basis in self.bases], np.intp)

    @cached_property
    def starts(self) -> Array:
        """The first column of each term in `basis`, followed by the total number of columns."""
        return np.append(0, np.cumsum(self.widths))

    @cached_property
    def count(self) -> int:
        """The number of terms whose basis is not empty."""
        return int((self.widths > 0).sum())

    @cached_property
    def _mixing(self) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        """Sparse L and R such that X L R holds the orthonormal bases of all terms, side by side.

        X is the (n, p) standardized design. The product L R converts slopes on the bases, where the
        group penalty acts, to slopes on X. It is kept in two parts since it is dense within a
        factor, whose many levels would take quadratic memory.

        Each term's basis is X[:, basis.columns] Lₜ Rₜ, and `factors` gives those two matrices as
        `Entries`, or lists of nonzero entries. L has the Lₜ side by side, in the rows of their
        columns of X. R is the block diagonal of the Rₜ, in which term t's columns begin at
        `starts[t]`.
        """
        lefts, rights = zip(*(basis.factors() for basis in self.bases), strict=True)
        # Where each term begins in the inner dimension of the product.
        middles = np.cumsum([0, *(left.width for left in lefts)])
        n_columns = len(self.owner)
        left = Entries(
            rows=np.concatenate(
                [b.columns[e.rows] for b, e in zip(self.bases, lefts, strict=True)]
            ),
            columns=np.concatenate([e.columns + middles[t] for t, e in enumerate(lefts)]),
            values=np.concatenate([e.values for e in lefts]),
            height=n_columns,
            width=middles[-1],
        )
        right = Entries(
            rows=np.concatenate([e.rows + middles[t] for t, e in enumerate(rights)]),
            columns=np.concatenate([e.columns + self.starts[t] for t, e in enumerate(rights)]),
            values=np.concatenate([e.values for e in rights]),
            height=middles[-1],
            width=self.starts[-1],
        )
        return left.matrix(), right.matrix()

    @cached_property
    def _transposed(self) -> list[sparse.csr_matrix]:
        return [factor.T.tocsr() for factor in self._mixing]

    def in_bases(self, products: Array) -> Array:
        """Convert the design's products X'A with m vectors, (p, m), to those of the terms' bases.

        The bases are X M, for an M that is kept as two sparse factors, so the result is M'X'A.
        """
        left, right = self._transposed
        return right @ (left @ products)

    def to_columns(self, slopes: Array) -> Array:
        """Convert the slopes b of the terms' bases to the (p,) slopes of the standardized design X.

        The bases are X M, for an M that is kept as two sparse factors, so the result is M b.
        """
        left, right = self._mixing
        return left @ (right @ slopes)

    def basis(self, left_out: Array = NO_COLUMNS) -> Design:
        """Return the design whose columns are the orthonormal bases of all terms, side by side.

        A group penalty on these columns does not depend on how the terms were coded. Term t takes
        the `widths[t]` columns from `starts[t]` on. A plain column is its own basis. A compound
        term, which has several columns or lower-order terms, is replaced by `bases[t]`.

        `left_out` numbers the compound terms that are too wide for the penalized fit. They keep
        their places as columns of zeros.

        A design stores a `matrix`, and the bases are its standardized columns, (matrix - center) /
        scale. `original` has each column's own number, or -1 for a constant one, which no fit uses.
        """
        design = self.design
        count = self.starts[-1]
        center, scale, original = np.zeros(count), np.ones(count), np.arange(count)
        # A plain column is its own basis, and is not copied. These are stored first and the
        # compound terms after them, and `order` then puts the columns in the order of the terms.
        is_plain = (self.widths > 0) & ~self.is_compound
        plain = np.array([self.columns[t][0] for t in np.flatnonzero(is_plain)], np.intp)
        places = self.starts[:-1][is_plain]
        center[places], scale[places] = design.center[plain], design.scale[plain]
        parts = [design.matrix.take(columns=plain)]
        order = np.empty(count, np.intp)
        order[places] = np.arange(len(plain))
        n_stored = len(plain)
        for term in np.flatnonzero((self.widths > 0) & self.is_compound).tolist():
            own = slice(*self.starts[term : term + 2])
            width = self.widths[term]
            if term in left_out:
                part, original[own] = ColumnStore.of(sparse.csc_matrix((design.n_rows, width))), -1
            else:
                # The stored columns are the basis plus constants, which centring removes.
                part, center[own] = self.bases[term].stored()
            parts.append(part)
            order[own], n_stored = n_stored + np.arange(width), n_stored + width
        matrix = ColumnStore.side_by_side(parts).take(columns=order)
        return replace(design, matrix=matrix, center=center, scale=scale, original=original)

    def penalty_groups(self, single: float, by_column: bool) -> PenaltyGroups:
        """Return penalties under which an irrelevant term enters as rarely as an irrelevant column.

        `single` is the χ² statistic that one column must reach. A term of d columns must reach the
        quantile q of χ² on d degrees of freedom that has the same tail probability. Its λ is
        multiplied by the rate √(q / single). In an information criterion it costs as much as
        q / single columns, or as d columns if `by_column` is true. That cost is divided equally
        among its d columns.
        """
        # `self.widths` holds each term's d. The arrays below repeat a term's value d times.
        widths = np.repeat(self.widths, self.widths)
        quantiles = special.chdtri(widths, special.chdtrc(1, single))
        ratios = np.where(widths > 1, quantiles / single, 1)
        costs = np.ones(len(widths)) if by_column else ratios / widths
        return PenaltyGroups(widths, rates=np.sqrt(ratios), costs=costs, count=self.count)

    def in_basis(self, columns: Array) -> Array:
        """Return the numbers of the basis vectors for the terms of these design columns.

        The lower-order terms (margins) that they need are included. Term t has the vectors from
        `starts[t]` up to `starts[t + 1]`, and `owner` gives each column's term.
        """
        terms = dict.fromkeys(
            u for t in self.owner[columns].tolist() for u in (*self.margins[t], t)
        )
        return np.concatenate([NO_COLUMNS, *(np.arange(*self.starts[t : t + 2]) for t in terms)])

    def columns_in_basis(self, columns: Array) -> Array:
        """Return the design's columns for the terms that own the basis vectors `columns`.

        The lower-order terms that they need are included. Term t's vectors begin at `starts[t]`.
        """
        terms = np.searchsorted(self.starts, columns, "right") - 1
        return self.columns_of(dict.fromkeys(terms.tolist()))

    def from_basis(self, fit: Fit) -> Fit:
        """Convert a fit on the terms' orthonormal bases to one on the design's columns.

        The linear index is the same. The result has all columns of the fit's terms, and those of
        their lower-order terms, of which a basis vector is partly made.
        """
        slopes = np.zeros(self.starts[-1])
        slopes[fit.columns] = fit.slopes
        columns = self.columns_in_basis(fit.columns)
        return replace(fit, columns=columns, slopes=self.to_columns(slopes)[columns])


class DummyRuns(Terms):
    """Runs of adjacent, mutually exclusive dummies, treated as factors that no formula declared."""

    def _basis_of(self, term: int) -> FactorBasis:
        return FactorBasis.of(self.design, self.written[term])


def undeclared_factors(
    source: Design | ColumnStore, dummies: Array, means: Array, least_covered: float
) -> list[Array]:
    """Return the places among `dummies` of each set of 0/1 columns that looks like a factor.

    That is a run of three or more of which no two are 1 in the same row, as `pd.get_dummies` makes
    them. Rare dummies often exclude each other by chance, so the run must also cover enough rows.

    Parameters
    ----------
    source : Design or ColumnStore
    dummies : ndarray of int, (k,)
        The positions of 0/1 columns in `source`, in order. Other columns may stand between them.
    means : ndarray, (k,)
        The share of the rows in which each is 1.
    least_covered : float
        A factor's `means` sum to more than this.
    """
    run = source.exclusive_runs(dummies)
    is_factor = (np.bincount(run) > 2) & (np.bincount(run, means) > least_covered)
    return [np.flatnonzero(run == number) for number in np.flatnonzero(is_factor)]
