"""What is known of a sample's rows, apart from their columns and their response."""

from dataclasses import dataclass, replace

import numpy as np

from .._support.typing import Array
from .absorption import Absorption
from .design import Design, PicklesFields, RowTotals
from .options import FitOptions

# The options of a fit that say how rows are grouped. `Rows` holds them under the same names.
_PER_ROW_OPTIONS = ("groups", "periods", "strata")


def renumbered(codes: Array, chosen: Array) -> Array:
    """Renumber each factor's levels from 0, keeping only those that occur in the `chosen` rows.

    `codes` and the result have shape (n, factors), and `chosen` is an (n,) mask. Other levels
    become -1.
    """
    columns = []
    for factor in codes.T:
        occurs = np.bincount(factor, chosen) > 0
        columns.append(np.where(occurs, np.cumsum(occurs) - 1, -1)[factor])
    return np.column_stack(columns).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Rows(RowTotals, PicklesFields):
    """How n rows are weighted and grouped, which is all that a covariance needs of them.

    Attributes
    ----------
    weights : ndarray, (n,)
        The row weights, which sum to 1.
    counts : ndarray, (n,), or None
        The frequency weights, if there are any.
    absorption : Absorption or None
        The factors whose effects are absorbed.
    groups : ndarray, (n,) or (n, 2), or None
        Each row's cluster, numbered from 0. It has two columns for two-way clustering.
    periods : ndarray, (n, 2), or None
        The number of each row's series and time period, for the HAC covariance.
    strata : ndarray or None
        Each cluster's stratum in a survey. Clusters of the design that have no row come last.
    """

    weights: Array
    counts: Array | None = None
    absorption: Absorption | None = None
    groups: Array | None = None
    periods: Array | None = None
    strata: Array | None = None

    @classmethod
    def of(cls, design: Design, options: FitOptions) -> "Rows":
        """Return the rows of a design, grouped as the options of a fit say."""
        return cls(design.weights, design.counts, design.absorption).grouped_as(options)

    def grouped_as(self, options: FitOptions) -> "Rows":
        """Return these rows with the clusters and periods of `options`."""
        return replace(self, **{name: getattr(options, name) for name in _PER_ROW_OPTIONS})

    def written_into(self, options: FitOptions) -> FitOptions:
        """Return `options` with the clusters and periods of these rows."""
        return replace(options, **{name: getattr(self, name) for name in _PER_ROW_OPTIONS})

    def absorbing(self, codes: Array) -> "Rows":
        """Return these rows with the factors `codes` (n, factors) absorbed in place of their own.

        Each factor's levels are numbered from 0, with no gap.
        """
        return replace(self, absorption=Absorption(codes.astype(np.int32)))

    def subset(self, chosen: Array) -> "Rows":
        """Return the rows in the (n,) mask `chosen`, with levels and clusters numbered anew.

        The levels are those of the absorbed factors. `groups` holds each row's cluster, (n,), or
        (n, 2) under two-way clustering. `counts` are frequency weights, and `periods` place each
        row in time.
        """
        weights = self.weights[chosen]
        absorption = groups = strata = None
        if self.absorption is not None:
            absorption = Absorption(renumbered(self.absorption.codes, chosen)[chosen])
        if self.groups is not None:
            # One column of cluster numbers for each way of clustering. Each needs two clusters.
            ways = renumbered(self.groups.reshape(len(chosen), -1), chosen)[chosen].astype(np.intp)
            if ways.max(axis=0).min() < 1:
                raise ValueError(
                    "The rows that can be compared all lie in one cluster. Cluster at a finer "
                    "level."
                )
            groups = ways if self.groups.ndim == 2 else ways[:, 0]
            if self.strata is not None:
                # `strata` has an entry for each cluster. Those left without a row are still part of
                # the survey's design, and move to the end to match the new numbers.
                is_empty = np.bincount(self.groups, chosen, len(self.strata)) == 0
                strata = self.strata[np.argsort(is_empty, kind="stable")]
        return Rows(
            weights=weights / weights.sum(),
            counts=None if self.counts is None else self.counts[chosen],
            absorption=absorption,
            groups=groups,
            periods=None if self.periods is None else self.periods[chosen],
            strata=strata,
        )
