"""A fit, and a constraint on it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._kernels.solver import Status
from .._support.tolerances import LAST_DIGIT, NEGLIGIBLE
from .._support.typing import Array
from .design import NO_COLUMNS

# A standardized slope beyond this has run off toward infinity, where no curvature is left.
_RUNAWAY_SLOPE = 20


@dataclass(frozen=True, eq=False)
class Constraint:
    """`matrix @ values == target` in the solver's units, with orthonormal rows.

    The values are the slopes of `columns`, and then the error scale's coefficients at
    `error_scale`. `barred` columns, which the hypothesis named but the data cannot identify, are no
    controls.
    """

    columns: Array
    matrix: Array
    target: Array
    error_scale: Array = field(default_factory=lambda: NO_COLUMNS)
    barred: Array = field(default_factory=lambda: NO_COLUMNS)

    @cached_property
    def _key(self) -> tuple[bytes, ...]:
        return tuple(
            a.tobytes()
            for a in (self.columns, self.matrix, self.target, self.error_scale, self.barred)
        )

    @property
    def is_omission(self) -> bool:
        """Whether it says only that all of its columns have slope 0."""
        return self.matrix.shape == (len(self.columns),) * 2 and not self.target.any()

    def positions(self, n_columns: int) -> Array:
        """Return its values' places among so many slopes, its own first, and the error scale."""
        return np.concatenate([np.arange(len(self.columns)), n_columns + self.error_scale])

    def rows_for(self, n_columns: int, n_scale: int) -> Array:
        rows = np.zeros((len(self.matrix), n_columns + n_scale))
        rows[:, self.positions(n_columns)] = self.matrix
        return rows

    @cached_property
    def slope_rows(self) -> Array:
        """Orthonormal rows for the directions of the slopes that it involves."""
        if not len(self.error_scale):
            return self.matrix
        _, lengths, rows = np.linalg.svd(self.matrix[:, : len(self.columns)], full_matrices=False)
        return rows[lengths > NEGLIGIBLE]

    def on_scale(self, factor: float) -> "Constraint":
        """Return the constraint on slopes that are to be multiplied by `factor`."""
        if factor == 1:
            return self
        rows = self.matrix.copy()
        rows[:, : len(self.columns)] *= factor
        return Constraint.from_rows(self.columns, rows, self.target, self.error_scale)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constraint) and self._key == other._key

    @classmethod
    def omitting(cls, columns: Array) -> "Constraint":
        return cls(columns, np.eye(len(columns)), np.zeros(len(columns)))

    @classmethod
    def from_rows(
        cls, columns: Array, rows: Array, target: Array, error_scale: Array
    ) -> "Constraint":
        """Orthonormalize independent `rows`."""
        lengths = np.sqrt((rows * rows).sum(axis=1))
        rows, target = rows / lengths[:, None], target / lengths
        if len(rows) == 1:
            return cls(columns, np.ascontiguousarray(rows), target, error_scale)
        # Householder QR stays accurate on badly scaled columns if the large ones come first.
        order = np.argsort(-np.abs(rows).max(axis=0))
        basis, triangle = np.linalg.qr(rows.T[order])
        matrix = np.empty(rows.shape)
        matrix[:, order] = basis.T
        return cls(columns, matrix, np.linalg.solve(triangle.T, target), error_scale)


@dataclass(frozen=True, eq=False)
class Fit:
    """Slopes of standardized `columns`, the free ones first, and cutpoints to match.

    `error_scale` holds the coefficients of the error scale, if that is modelled, and `effects`
    the absorbed effects, if there are any.
    """

    columns: Array
    slopes: Array
    cutpoints: Array
    loss: float
    status: int
    lam: float = 0.0
    error_scale: Array = field(default_factory=lambda: np.empty(0))
    effects: Array = field(default_factory=lambda: np.empty(0))

    @property
    def parameters(self) -> Array:
        """What tests and covariances are about."""
        return np.concatenate([self.slopes, self.error_scale])

    def scaled(self, factor: float) -> "Fit":
        """Return the fit on a latent scale that is `factor` times as large."""
        scaled = factor * self.slopes, factor * self.cutpoints, factor * self.effects
        return replace(self, slopes=scaled[0], cutpoints=scaled[1], effects=scaled[2])

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def leading_columns(self) -> Array:
        """The columns whose slopes are at least a tenth of the largest, from the largest down."""
        sizes = np.abs(self.slopes)
        return self.columns[np.argsort(-sizes)[: (sizes >= 0.1 * sizes.max(initial=0)).sum()]]

    @property
    def separated(self) -> bool:
        return self.status == Status.SEPARATED

    @property
    def is_good_start(self) -> bool:
        return self.converged and max(map(abs, self.slopes.tolist()), default=0) <= _RUNAWAY_SLOPE

    def slopes_of(self, columns: Array) -> Array:
        known = dict(zip(self.columns.tolist(), self.slopes.tolist(), strict=True))
        return np.array([known.get(column, 0.0) for column in columns.tolist()])

    def led_by(self, first: Array) -> "Fit":
        """Return the same fit with the columns `first`, in it or not, at the front."""
        columns = joined(first, self.columns)
        return replace(self, columns=columns, slopes=self.slopes_of(columns))


def guarded_inverse(matrix: Array) -> Array:
    """Invert a positive semidefinite matrix, or a stack. A null direction comes out huge."""
    identity = np.eye(matrix.shape[-1])
    try:
        return np.linalg.inv(matrix + identity * (LAST_DIGIT * matrix + 1e-20))
    except np.linalg.LinAlgError:  # Rounding cancelled the guard exactly.
        return np.linalg.inv(matrix + identity * (100 * LAST_DIGIT * np.abs(matrix).max() + 1e-20))


def joined(*groups: Array) -> Array:
    """Return the columns of all groups once each, in order of first appearance."""
    return np.fromiter(dict.fromkeys(j for group in groups for j in group.tolist()), np.intp)


def without(columns: Array, removed: Array) -> Array:
    gone = set(removed.tolist())
    return np.fromiter((j for j in columns.tolist() if j not in gone), np.intp)
