"""Terms that are selected whole, and a basis for them that no coding or origin changes."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from .._support.typing import Array
from .design import NO_COLUMNS, Design, PicklesFields
from .fit import Fit
from .term_basis import TermBasis


@dataclass(frozen=True, eq=False)
class PenaltyGroups:
    """For each column: the width of its run, its factor on lambda, and its share of the cost."""

    widths: Array
    rates: Array
    costs: Array
    count: int

    def cost(self, columns: Array) -> float:
        return float(self.costs[columns].sum())


@dataclass(frozen=True, eq=False)
class Terms(PicklesFields):
    """Term t has the design's columns `written[t]`, and needs the terms `margins[t]`."""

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
        """Each term's usable columns. A duplicate of another term's column stands as that one."""
        originals = (self.design.original[own] for own in self.written)
        return [own[own >= 0] if len(own) == 1 else np.unique(own[own >= 0]) for own in originals]

    @cached_property
    def is_compound(self) -> Array:
        """Whether each term is more than a column that may enter alone."""
        return np.array(
            [len(own) > 1 or bool(m) for own, m in zip(self.written, self.margins, strict=True)]
        )

    def columns_of(self, terms: Iterable[int]) -> Array:
        """Return the columns of these terms and of their margins, the margins first."""
        needed = dict.fromkeys(u for t in terms for u in (*self.margins[t], t))
        return np.fromiter(
            dict.fromkeys(j for t in needed for j in self.columns[t].tolist()), np.intp
        )

    def completed(self, columns: Array) -> Array:
        return self.columns_of(dict.fromkeys(self.owner[columns].tolist()))

    def inside(self, columns: Array) -> list[int]:
        """Return the terms that have all of their columns among these."""
        present = np.zeros(len(self.owner), bool)
        present[columns] = True
        touched = np.unique(self.owner[present[self.design.original] & (self.design.original >= 0)])
        return [
            t
            for t in touched.tolist()
            if present[self.columns[t]].all() and present[self.written[t]].any()
        ]

    def _basis_of(self, term: int) -> TermBasis:
        own = self.columns[term]
        if self.is_compound[term]:
            return TermBasis.of(self.design, own, self.columns_of(self.margins[term]))
        first = self.owner[own[0]] if len(own) else term
        repeats = first != term and not self.is_compound[first]
        return TermBasis(self.design, own, np.ones((len(own), 0 if repeats else len(own))))

    @cached_property
    def bases(self) -> list[TermBasis]:
        return [self._basis_of(term) for term in range(len(self.written))]

    @cached_property
    def widths(self) -> Array:
        return np.array([basis.width for basis in self.bases], np.intp)

    @cached_property
    def starts(self) -> Array:
        return np.append(0, np.cumsum(self.widths))

    @cached_property
    def count(self) -> int:
        return int((self.widths > 0).sum())

    @cached_property
    def mixing(self) -> sparse.csr_matrix:
        """The standardized design times this is the basis."""
        rows = np.concatenate([np.repeat(own.columns, own.width) for own in self.bases])
        places = np.concatenate(
            [
                np.tile(start + np.arange(own.width), len(own.columns))
                for start, own in zip(self.starts, self.bases, strict=False)
            ]
        )
        values = np.concatenate([own.weights.ravel() for own in self.bases])
        return sparse.csr_matrix((values, (rows, places)), (len(self.owner), self.starts[-1]))

    @cached_property
    def _transposed(self) -> sparse.csr_matrix:
        return self.mixing.T.tocsr()

    def in_bases(self, products: Array) -> Array:
        """Turn the design's products with some vectors, a column for each, into the basis's."""
        return self._transposed @ products

    @cached_property
    def basis(self) -> Design:
        count = self.starts[-1]
        matrix = np.empty((len(self.design.weights), count), order="F")
        for term in np.flatnonzero(self.widths).tolist():
            matrix[:, self.starts[term] : self.starts[term + 1]] = self.bases[term].values()
        standard = np.zeros(count), np.ones(count), np.arange(count)
        return replace(
            self.design, matrix=matrix, center=standard[0], scale=standard[1], original=standard[2]
        )

    def penalty_groups(self, single: float, by_column: bool) -> PenaltyGroups:
        """A null term beats its cost as rarely as a null column, unless it pays `by_column`.

        `single` is the chi-squared that one column must reach.
        """
        widths = np.repeat(self.widths, self.widths)
        ratios = np.where(widths > 1, special.chdtri(widths, special.chdtrc(1, single)) / single, 1)
        return PenaltyGroups(
            widths,
            np.sqrt(ratios),
            np.ones(len(widths)) if by_column else ratios / widths,
            self.count,
        )

    def in_basis(self, columns: Array) -> Array:
        """Return the basis's columns for the terms of these columns, and for their margins."""
        terms = dict.fromkeys(
            u for t in self.owner[columns].tolist() for u in (*self.margins[t], t)
        )
        return np.concatenate([NO_COLUMNS, *(np.arange(*self.starts[t : t + 2]) for t in terms)])

    def columns_in_basis(self, columns: Array) -> Array:
        """Return the design's columns of the terms, and margins, that hold these of the basis."""
        terms = np.searchsorted(self.starts, columns, "right") - 1
        return self.columns_of(dict.fromkeys(terms.tolist()))

    def from_basis(self, fit: Fit) -> Fit:
        """Return the same fit on the design, with all columns of its terms and their margins."""
        slopes = np.zeros(self.starts[-1])
        slopes[fit.columns] = fit.slopes
        columns = self.columns_in_basis(fit.columns)
        return replace(fit, columns=columns, slopes=(self.mixing @ slopes)[columns])


class DummyRuns(Terms):
    """Runs of dummies that exclude each other, and belong to no term of a formula."""

    def _basis_of(self, term: int) -> TermBasis:
        return TermBasis.of_dummies(self.design, self.written[term])
