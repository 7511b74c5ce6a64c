"""The design matrix with its standardization, and the columns that carry no information."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._kernels.cholesky import unexplained_shares
from .._kernels.coarse import CoarseColumns
from .._kernels.design import FEW_COLUMNS, StandardColumns, column_moments
from .._kernels.gram import correlations
from .._support.typing import Array
from .absorption import Absorption

# A column is aliased when others leave less than this share of its variance. Rounding in the
# correlations is about 1e-15, so much less could not be told from an exact dependence.
ALIASED = 1e-12
# A column with less than this left is no candidate: its partial correlations would be rounding.
ALL_BUT_ALIASED = 1e3 * ALIASED

# A Gram matrix of all columns pays with so many rows for each, and up to so many of them.
_ROWS_FOR_GRAM, _MOST_FOR_GRAM = 2, 1000
NO_COLUMNS = np.empty(0, np.intp)


class PicklesFields:
    """Pickles a dataclass's fields, and not the kernel objects that it has cached."""

    def __getstate__(self: Any) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True, eq=False)
class Design(PicklesFields):
    """A matrix stored by columns in the user's units, with row weights that sum to 1.

    `original[j]` is j, or the column that j duplicates up to origin and unit, or -1 if j is
    constant. `counts` says how many times each row occurs, if not once. With an
    `absorption`, the matrix holds the columns less their absorbed effects, and keeps their means.
    """

    matrix: Array
    weights: Array
    center: Array
    scale: Array
    original: Array
    counts: Array | None = None
    absorption: Absorption | None = None
    on_gram: bool = False

    @property
    def keeps_correlations(self) -> bool:
        """Whether selection is to run on one Gram matrix, and the design's shape suits that."""
        rows, columns = self.matrix.shape
        return self.on_gram and columns <= min(rows / _ROWS_FOR_GRAM, _MOST_FOR_GRAM)

    def for_gram(self) -> "Design":
        other = replace(self, on_gram=True)
        other.__dict__["standard"] = self.standard
        return other

    @property
    def n_absorbed(self) -> int:
        return 0 if self.absorption is None else int(self.absorption.ranks.sum())

    @cached_property
    def nobs(self) -> int:
        return len(self.weights) if self.counts is None else int(self.counts.sum())

    @cached_property
    def effective_nobs(self) -> float:
        """The number of equally weighted rows that would be as precise (Kish)."""
        return float(1 / (self.weights @ self.weights)) if self.counts is None else self.nobs

    @cached_property
    def usable(self) -> Array:
        return self.original == np.arange(len(self.original))

    @cached_property
    def n_usable(self) -> int:
        return int(self.usable.sum())

    @cached_property
    def standard(self) -> StandardColumns:
        return StandardColumns(self.matrix, self.center, 1 / self.scale, self.weights)

    @cached_property
    def coarse(self) -> CoarseColumns | None:
        """It pays once the design outgrows the cache, until many rows make its bounds too wide."""
        worthwhile = self.matrix.size > 2**17 and len(self.matrix) <= 20_000
        return CoarseColumns(self.standard) if worthwhile else None

    @cached_property
    def _latest(self) -> list[tuple[bytes, Array]]:
        return [(b"", np.empty((0, 0)))]

    def correlations(self, columns: Array) -> Array:
        """The latest are remembered, and must not be changed."""
        key, known = self._latest[0]
        if key != columns.tobytes():
            if self._wants_all(columns):
                known = self._all_correlations[np.ix_(columns, columns)]
            else:
                known = correlations(self.standard, columns)
            self._latest[0] = columns.tobytes(), known
        return known

    def _wants_all(self, columns: Array) -> bool:
        """Selection asks again and again for a good part of a small matrix."""
        many = len(columns) > FEW_COLUMNS and len(self.scale) <= 6 * len(columns)
        return self.keeps_correlations or (many and len(self.scale) <= _MOST_FOR_GRAM)

    @cached_property
    def _all_correlations(self) -> Array:
        return correlations(self.standard, np.arange(len(self.scale)))

    @cached_property
    def _recent_rows(self) -> dict[int, Array]:
        return {}

    def correlation_rows(self, columns: Array) -> Array:
        """Return the correlations of `columns` with all, remembered to spare a pass over all."""
        if self._wants_all(columns):
            return self._all_correlations[columns]
        if len(columns) > FEW_COLUMNS:  # Or a row's last digit would depend on earlier calls.
            return self.standard.correlations(columns)
        n, p = self.matrix.shape
        recent, wanted = self._recent_rows.copy(), columns.tolist()  # Other threads may clear it.
        if missing := [j for j in wanted if j not in recent]:
            rows = self.standard.correlations(np.array(missing, np.intp))
            recent.update(zip(missing, rows, strict=True))
            self._recent_rows.update(recent)
            if len(recent) > max(n // 16, 2**19 // p):
                self._recent_rows.clear()
        return np.array([recent[j] for j in wanted]).reshape(-1, p)

    def independent(self, columns: Array) -> Array:
        """Return whether each column adds something to those before it."""
        return unexplained_shares(self.correlations(columns), ALIASED) >= ALIASED

    def standardized(self, columns: Array, rows: Any = slice(None)) -> Array:
        rows = rows if isinstance(rows, slice) else np.arange(len(self.weights))[rows, None]
        values = self.matrix[rows, columns]
        values -= self.center[columns]
        values /= self.scale[columns]
        return values


def make_design(
    matrix: Array, row_weights: Array | None, preferred: Array, counts: Array | None = None
) -> Design:
    """Standardize `matrix`. Of duplicate columns a `preferred` one stays, or else the first.

    A column that holds NaN or inf, or overflows, gets a scale that is not finite.
    """
    n, p = matrix.shape
    weights = np.full(n, 1 / n) if row_weights is None else row_weights / row_weights.sum()
    probes = np.random.default_rng(0).random((2, n)) / np.sqrt(n)
    center, variance, *fingerprints = column_moments(matrix, weights, probes)
    scale = np.sqrt(variance)
    constant = np.isfinite(scale) & (scale <= 4e-16 * np.abs(center))
    scale[constant] = 1
    design = Design(matrix, weights, center, scale, np.where(constant, -1, np.arange(p)), counts)
    if np.isfinite(scale).all():
        _mark_duplicates(design, np.abs(fingerprints) / scale, set(preferred.tolist()))
    return design


def within_matrix(raw: Design, absorption: Absorption) -> Array:
    """Return the columns less their effects. One that those explain becomes exactly constant."""
    matrix = raw.matrix - raw.center
    matrix /= raw.scale
    absorption.demean(matrix, raw.weights)
    left = np.array([raw.weights @ column**2 for column in matrix.T])
    matrix *= raw.scale * (left > 10 * ALIASED)
    matrix += raw.center
    return matrix


def _mark_duplicates(design: Design, fingerprints: Array, preferred: set[int]) -> None:
    """Compare only the columns whose products with a random vector agree to single precision.

    Chance agreements grow with the square of the columns' number, so a second vector sifts them.
    """
    order = np.flatnonzero(design.original >= 0)
    order = order[np.argsort(fingerprints[0, order])]
    apart = np.diff(fingerprints[0, order]) >= 1e-7
    if apart.all():
        return
    in_run = ~(np.append(True, apart) & np.append(apart, True))
    order, runs = order[in_run], np.append(0, np.cumsum(apart))[in_run]
    order = order[np.lexsort((fingerprints[1, order], runs))]
    close = np.flatnonzero((np.diff(runs) == 0) & (np.diff(fingerprints[1, order]) < 1e-5))
    if not len(close):
        return
    for run in np.split(close, np.flatnonzero(np.diff(close) > 1) + 1):
        left = sorted(order[run[0] : run[-1] + 2].tolist(), key=lambda j: (j not in preferred, j))
        while len(left) > 1:
            first, rest = np.array(left[:1]), np.array(left[1:])
            same = 1 - design.standard.correlations(first, rest)[0] ** 2 < ALIASED
            design.original[rest[same]] = left[0]
            left = rest[~same].tolist()
