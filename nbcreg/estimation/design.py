"""The design matrix, its standardization and correlations, and its redundant columns."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._kernels.cholesky import unexplained_shares
from .._kernels.coarse import CoarseColumns
from .._kernels.correlations import FEW_COLUMNS, correlations_between, correlations_of_pairs
from .._kernels.design import StandardColumns
from .._kernels.gram import correlations
from .._support.tolerances import ROUNDING
from .._support.typing import Array
from .absorption import Absorption
from .store import ColumnStore

# A column is aliased when others leave less than this share of its variance. Rounding in the
# correlations is about 1e-15, so much less could not be told from an exact dependence.
ALIASED = 1e-12
# A column with less than this share left cannot be selected, as its partial correlations are noise.
ALL_BUT_ALIASED = 1e3 * ALIASED

# The Gram matrix of all columns saves time only within these limits.
MIN_GRAM_ROWS_PER_COLUMN = 2
MAX_GRAM_COLUMNS = 1000
NO_COLUMNS = np.empty(0, np.intp)


class PicklesFields:
    """A mixin that pickles only a dataclass's fields, and not its cached kernel objects."""

    def __getstate__(self: Any) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


class RowTotals:
    """The numbers of rows and of absorbed effects, for a class that holds the rows' weights."""

    weights: Array
    counts: Array | None
    absorption: Absorption | None

    @cached_property
    def nobs(self) -> int:
        """The number of observations, counting frequency weights."""
        return len(self.weights) if self.counts is None else int(self.counts.sum())

    @cached_property
    def effective_nobs(self) -> float:
        """The number of equally weighted rows that would be as precise (Kish, 1965).

        It is 1 / Σ wᵢ² for weights that sum to 1. Frequency weights count real observations, and so
        give their total.
        """
        return float(1 / (self.weights @ self.weights)) if self.counts is None else self.nobs

    @property
    def n_absorbed(self) -> int:
        """The degrees of freedom that the absorbed effects use, beyond an intercept."""
        return 0 if self.absorption is None else int(self.absorption.ranks.sum())


@dataclass(frozen=True, eq=False)
class Design(RowTotals, PicklesFields):
    """The design matrix, with its row weights and the moments that standardize it.

    Attributes
    ----------
    matrix : ColumnStore, (n, p)
        The columns in the user's units. If effects are absorbed, each column is its residual on the
        effects plus its mean.
    weights : ndarray, (n,)
        The row weights, which sum to 1.
    center, scale : ndarray, (p,)
        The weighted mean and standard deviation of each column. A constant has the scale 1.
    original : ndarray, (p,)
        Entry j is -1 if column j is constant. It is the number of another column if j duplicates
        that one up to origin and unit. Otherwise it is j.
    counts : ndarray, (n,), or None
        The frequency weights, if there are any.
    absorption : Absorption or None
        The factors whose effects are absorbed.
    on_gram : bool
        Whether selection should run on the Gram matrix, as under `solver="quadratic"`.
    """

    matrix: ColumnStore
    weights: Array
    center: Array
    scale: Array
    original: Array
    counts: Array | None = None
    absorption: Absorption | None = None
    on_gram: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "matrix", ColumnStore.of(self.matrix))

    @property
    def keeps_correlations(self) -> bool:
        """Whether selection is to run on one Gram matrix, and the design's shape suits that.

        The Gram matrix holds the correlations of all p columns. Computing it once saves time only
        if p is small, both in itself and against the n rows.
        """
        n, p = self.matrix.shape
        return self.on_gram and p <= min(n / MIN_GRAM_ROWS_PER_COLUMN, MAX_GRAM_COLUMNS)

    def for_gram(self) -> "Design":
        """Return a copy with `on_gram` set, which shares the cached standardized columns."""
        other = replace(self, on_gram=True)
        other.__dict__["standard"] = self.standard
        return other

    @property
    def n_rows(self) -> int:
        """The number of rows, whatever their frequency weights."""
        return len(self.weights)

    @cached_property
    def usable(self) -> Array:
        """Whether each column is neither constant nor a duplicate.

        `original[j]` is -1 for a constant, the repeated column for a duplicate, and otherwise j.
        """
        return self.original == np.arange(len(self.original))

    @cached_property
    def n_usable(self) -> int:
        return int(self.usable.sum())

    @cached_property
    def is_dummy(self) -> Array:
        """Whether each column looks like a 0/1 dummy: its variance is m(1 - m), for its mean m.

        This needs no pass over the rows. Among columns within [0, 1], only a dummy has that
        variance.
        """
        variance = self.scale**2
        return np.abs(variance - self.center * (1 - self.center)) < ROUNDING * variance

    @cached_property
    def standard(self) -> StandardColumns:
        """The kernel that computes with the standardized columns, without copying the matrix."""
        return StandardColumns(self.matrix.stored, self.center, 1 / self.scale, self.weights)

    @cached_property
    def coarse(self) -> CoarseColumns | None:
        """A low-precision copy of the columns, or None if it would not save time.

        It gives cheap bounds on the loss's gradient in each column, so that the penalized solver
        can rule out most columns without reading them. It helps once the matrix outgrows the
        processor's cache, until many rows widen the bounds.
        """
        worthwhile = self.matrix.size > 2**17 and len(self.matrix) <= 20_000
        return CoarseColumns(self.standard) if worthwhile else None

    @cached_property
    def _latest(self) -> list[tuple[bytes, Array]]:
        """A one-item cache of the last call to `correlations`: its columns and its result."""
        return [(b"", np.empty((0, 0)))]

    def correlations(self, columns: Array) -> Array:
        """Return the weighted correlation matrix of k `columns`, (k, k). Do not modify it.

        The latest result is cached in `_latest`. Where it pays to keep the correlations of all
        columns (`_wants_all`, which `keeps_correlations` implies), it is cut from that matrix.
        """
        if len(columns) > MAX_GRAM_COLUMNS and not self.keeps_correlations:  # Too large to keep.
            return correlations(self.standard, columns)
        key, matrix = self._latest[0]
        if key != columns.tobytes():
            if self._wants_all(columns):
                matrix = self._all_correlations[np.ix_(columns, columns)]
            else:
                matrix = correlations(self.standard, columns)
            self._latest[0] = columns.tobytes(), matrix
        return matrix

    def _wants_all(self, columns: Array) -> bool:
        """Return whether to compute the correlations of all columns once, and look these up.

        That is faster when selection repeatedly asks for a large part of a small matrix.
        """
        # From a sixth of the columns on, a few requests for their rows cost as much as all rows.
        is_large_part = len(columns) > FEW_COLUMNS and len(self.scale) <= 6 * len(columns)
        return self.keeps_correlations or (is_large_part and len(self.scale) <= MAX_GRAM_COLUMNS)

    @cached_property
    def _all_correlations(self) -> Array:
        return correlations(self.standard, np.arange(len(self.scale)))

    @cached_property
    def _recent_rows(self) -> dict[int, Array]:
        """The cache of `correlation_rows`, by column."""
        return {}

    def correlation_rows(self, columns: Array) -> Array:
        """Return the correlations of k `columns` with all p columns, as a (k, p) array.

        They are looked up in the correlation matrix of all columns, if that is worth computing.
        Otherwise small requests are cached by column, in `_recent_rows`.
        """
        if self._wants_all(columns):
            return self._all_correlations[columns]
        # A large request is computed with other rounding errors than a small one. Caching it would
        # make results depend on past calls.
        if len(columns) > FEW_COLUMNS:
            return self.correlations_between(columns)
        p = len(self.scale)
        recent = self._recent_rows.copy()  # Another thread may clear the cache.
        requested = columns.tolist()
        if missing := [j for j in requested if j not in recent]:
            rows = self.correlations_between(np.array(missing, np.intp))
            recent.update(zip(missing, rows, strict=True))
            self._recent_rows.update(recent)
            # The cache may take a sixteenth of the design's memory, or 4 MB if that is more.
            if len(recent) * p > max(self.matrix.nbytes // 128, 2**19):
                self._recent_rows.clear()
        return np.array([recent[j] for j in requested]).reshape(-1, p)

    def correlations_between(
        self, left: Array, right: Array | None = None, out: Array | None = None
    ) -> Array:
        """Return the correlations of the columns `left` with the columns `right`, without a cache.

        The result has a row for each of `left`. `right` defaults to all columns.
        """
        return correlations_between(self.standard, left, right, out)

    def independent(self, columns: Array) -> Array:
        """Return whether each of `columns` is linearly independent of those before it.

        It is if 1 - R² in its regression on them is at least `ALIASED`, the allowance for rounding.
        """
        return unexplained_shares(self.correlations(columns), ALIASED) >= ALIASED

    def exclusive_runs(self, dummies: Array) -> Array:
        """Number the runs of consecutive `dummies` of which no two are 1 in the same row."""
        return self.matrix.exclusive_runs(dummies)

    def distinct_rows(self, columns: Array) -> "Design":
        """Return a design that has each distinct row of one term's `columns`, with its weight.

        Rows may repeat, so a design in memory serves as it is. One that summarizes rows in
        partitions overrides this.
        """
        return self

    def standardized(self, columns: Array, rows: Any = slice(None)) -> Array:
        """Return a standardized copy of these rows of `columns`, which is an array of numbers."""
        values = self.matrix[rows, columns]
        values -= self.center[columns]
        values /= self.scale[columns]
        return values


def make_design(
    matrix: ColumnStore | Array,
    row_weights: Array | None,
    preferred: Array,
    counts: Array | None = None,
) -> Design:
    """Return the design of `matrix`, with its constant and duplicate columns marked.

    The design holds the weighted mean and standard deviation of each of the (n, p) columns.
    `row_weights` (n,) may have any scale, and `counts` (n,) are the frequency weights. Among
    duplicates, a column listed in `preferred` is kept, or else the first. A column that holds NaN
    or inf, or overflows, gets a scale that is not finite.
    """
    matrix = ColumnStore.of(matrix)
    n, p = matrix.shape
    weights = np.full(n, 1 / n) if row_weights is None else row_weights / row_weights.sum()
    # A column's fingerprints are its centred products with two random vectors. Duplicates share
    # them up to sign and unit, so few pairs of columns need an exact comparison.
    random_vectors = np.random.default_rng(0).random((2, n)) / np.sqrt(n)
    center, variance, *fingerprints = matrix.stored.moments(weights, random_vectors)
    scale = np.sqrt(variance)
    # Rounding alone can give a constant a deviation of about two units in its last place.
    constant = np.isfinite(scale) & (scale <= 4e-16 * np.abs(center))
    scale[constant] = 1
    # Entry j is -1 for a constant, and otherwise j until it is found to duplicate another column.
    original = np.where(constant, -1, np.arange(p))
    design = Design(matrix, weights, center, scale, original, counts)
    if np.isfinite(scale).all():
        _mark_duplicates(design, np.abs(fingerprints) / scale, preferred)
    return design


def within_matrix(raw: Design, absorption: Absorption) -> ColumnStore:
    """Return the within transformation of the columns, with their means added back.

    Each of the (n, p) columns of `raw` becomes its weighted residual on the fixed effects plus its
    mean, in its own units. One that is collinear with the effects becomes exactly constant.
    """
    # Constant columns, which `original` marks by -1, stay as they are. They include the dummies of
    # a factor that was absorbed.
    varying = np.flatnonzero(raw.original >= 0)
    center, scale = raw.center[varying], raw.scale[varying]
    columns = raw.matrix.take(columns=varying)
    matrix = np.subtract(columns.dense(need="absorb=, like any fixed effects,"), center, order="F")
    matrix /= scale
    if len(varying):
        absorption.demean(matrix, raw.weights)
    unexplained = np.array([raw.weights @ column**2 for column in matrix.T])
    # `unexplained` is 1 - R² on the effects. They are solved for iteratively, so a collinear column
    # keeps more than rounding, and is set to 0 by ten times the usual tolerance.
    matrix *= scale * (unexplained > 10 * ALIASED)
    matrix += center
    if len(varying) == len(raw.scale):
        return ColumnStore.of(matrix, raw.matrix.memory_limit)
    return raw.matrix.replacing(varying, matrix)


def _mark_duplicates(design: Design, fingerprints: Array, preferred: Array) -> None:
    """Record in `design.original` which columns duplicate others, up to origin and unit.

    A column duplicates another if their squared correlation is 1 up to rounding, and `original`
    then holds the other's number. Only columns in a group with nearly equal `fingerprints` are
    compared. These (2, p) numbers are the standardized columns' absolute products with two random
    vectors. In each round, the first column of every group is kept and its duplicates are removed.
    Columns listed in `preferred` come first.
    """
    columns, groups = _possible_duplicates(np.flatnonzero(design.original >= 0), fingerprints)
    if not len(columns):
        return
    order = np.lexsort((columns, ~np.isin(columns, preferred), groups))
    columns, groups = columns[order], groups[order]
    while len(columns):
        is_first = np.append(True, np.diff(groups) > 0)
        # For each of the other columns, the first column of its group.
        kept = columns[is_first][np.cumsum(is_first) - 1][~is_first]
        columns, groups = columns[~is_first], groups[~is_first]
        is_duplicate = 1 - correlations_of_pairs(design.standard, kept, columns) ** 2 < ALIASED
        design.original[columns[is_duplicate]] = kept[is_duplicate]
        columns, groups = columns[~is_duplicate], groups[~is_duplicate]


def _possible_duplicates(columns: Array, fingerprints: Array) -> tuple[Array, Array]:
    """Return those of `columns` whose fingerprints nearly agree with another's, and their groups.

    The fingerprints, of shape (2, p), are the standardized columns' absolute products with two
    random vectors. Sorting them avoids comparing all pairs. Accidental agreements in the first
    grow as p², so the second is used to weed them out. The tolerances allow for rounding, and a
    false match costs only the exact comparison that follows.
    """
    order = columns[np.argsort(fingerprints[0, columns])]
    differs_from_next = np.diff(fingerprints[0, order]) >= 1e-7
    if differs_from_next.all():
        return NO_COLUMNS, NO_COLUMNS
    # A run is a stretch of sorted columns whose first fingerprints agree. Lone columns drop out.
    in_run = ~(np.append(True, differs_from_next) & np.append(differs_from_next, True))
    runs = np.append(0, np.cumsum(differs_from_next))[in_run]
    order = order[in_run]
    # Within each run, neighbours whose second fingerprints agree too form a group.
    order = order[np.lexsort((fingerprints[1, order], runs))]
    matches_next = (np.diff(runs) == 0) & (np.diff(fingerprints[1, order]) < 1e-5)
    has_match = np.append(False, matches_next) | np.append(matches_next, False)
    return order[has_match], np.append(0, np.cumsum(~matches_next))[has_match]
