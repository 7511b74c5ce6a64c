"""The estimates of one fit, linear constraints on them, and helpers for lists of columns."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._kernels.solver import Status
from .._support.tolerances import LAST_DIGIT, NEGLIGIBLE
from .._support.typing import Array
from .design import NO_COLUMNS
from .factorization import positive_inverse

# A standardized slope beyond this has run off toward infinity, where no curvature is left.
_RUNAWAY_SLOPE = 20

# A larger matrix is inverted by its Cholesky factor, in a third of the time and of the memory.
_MOST_BY_ELIMINATION = 200


@dataclass(frozen=True, eq=False)
class Constraint:
    """The linear constraint `matrix @ values == target`, in the solver's standardized units.

    The values are the slopes of `columns`, followed by the coefficients listed in `error_scale`.

    Attributes
    ----------
    columns : ndarray of int
        The design's columns whose slopes are constrained.
    matrix : ndarray, (restrictions, values)
        The restrictions, as orthonormal rows.
    target : ndarray, (restrictions,)
        The right-hand side.
    error_scale : ndarray of int
        The positions of the constrained coefficients among those of the error scale.
    barred : ndarray of int
        Columns that the hypothesis names but the data cannot identify. They may not be controls.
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
        """Whether it says only that all of its columns have slope 0.

        The rows of `matrix` are independent, so a square one with a `target` of 0 allows only that.
        """
        return self.matrix.shape == (len(self.columns),) * 2 and not self.target.any()

    def positions(self, n_columns: int) -> Array:
        """Return the positions of the constrained values in the `parameters` of a fit.

        Those are the fit's `n_columns` slopes, of which the constraint's come first, and then the
        coefficients of the error's scale, of which `error_scale` lists the constrained ones.
        """
        return np.concatenate([np.arange(len(self.columns)), n_columns + self.error_scale])

    def rows_for(self, n_columns: int, n_scale: int) -> Array:
        """Return `matrix` padded with zeros, to act on all slopes and scale coefficients."""
        rows = np.zeros((len(self.matrix), n_columns + n_scale))
        rows[:, self.positions(n_columns)] = self.matrix
        return rows

    @cached_property
    def slope_rows(self) -> Array:
        """An orthonormal basis, as rows, of the combinations of slopes that are constrained.

        The rows of `matrix` are orthonormal already. If it also constrains coefficients of the
        error's scale, its part for the slopes is not, and an SVD gives a basis of that part's row
        space.
        """
        if not len(self.error_scale):
            return self.matrix
        _, lengths, rows = np.linalg.svd(self.matrix[:, : len(self.columns)], full_matrices=False)
        return rows[lengths > NEGLIGIBLE]

    def on_scale(self, factor: float) -> "Constraint":
        """Return the constraint on slopes β which says that `factor` × β satisfies this one.

        A hypothesis is about bias-corrected slopes, while the solver fits uncorrected ones. The
        coefficients of the error's scale, in the last columns of `matrix`, are not rescaled.
        """
        if factor == 1:
            return self
        rows = self.matrix.copy()
        rows[:, : len(self.columns)] *= factor
        scaled = Constraint.from_rows(self.columns, rows, self.target, self.error_scale)
        # `barred` lists the columns that may not serve as controls, which no scaling changes.
        return replace(scaled, barred=self.barred)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constraint) and self._key == other._key

    @classmethod
    def omitting(cls, columns: Array) -> "Constraint":
        """Return the constraint that the slopes of `columns` are all 0."""
        return cls(columns, np.eye(len(columns)), np.zeros(len(columns)))

    @classmethod
    def from_rows(
        cls, columns: Array, rows: Array, target: Array, error_scale: Array
    ) -> "Constraint":
        """Return the constraint `rows @ values == target`, rewritten with orthonormal rows.

        The values are the slopes of `columns`, and then the coefficients of the error's scale that
        `error_scale` lists. The (restrictions, values) `rows` must be linearly independent. With
        the QR decomposition rows' = QR, the equivalent constraint is Q' values = (R')⁻¹ target.
        """
        lengths = np.sqrt((rows * rows).sum(axis=1))
        rows = rows / lengths[:, None]
        target = target / lengths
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
    """The estimates of one fit, for the standardized columns and before any bias correction.

    Attributes
    ----------
    columns : ndarray of int, (k,)
        The design's columns that are in the model, with the unpenalized ones first.
    slopes : ndarray, (k,)
        Their slopes.
    cutpoints : ndarray
        The values of g at the likelihood's thresholds, on the scale of the centred index.
    loss : float
        The mean loss, without the penalty.
    status : int
        The solver's `Status`.
    lam : float
        The penalty's λ.
    error_scale : ndarray
        The coefficients of the log of the error's scale. It is empty if the scale is constant.
    effects : ndarray
        The absorbed fixed effects, if there are any.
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
        """The parameters that tests refer to: the slopes, then the error scale's coefficients."""
        return np.concatenate([self.slopes, self.error_scale])

    def scaled(self, factor: float) -> "Fit":
        """Return the fit on a latent scale that is `factor` times as large.

        The slopes, the cutpoints and the fixed effects are all in units of that scale.
        """
        return replace(
            self,
            slopes=factor * self.slopes,
            cutpoints=factor * self.cutpoints,
            effects=factor * self.effects,
        )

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
        """Whether the columns predict the response perfectly, so that a slope is unbounded."""
        return self.status == Status.SEPARATED

    @property
    def is_good_start(self) -> bool:
        """Whether the fit converged to moderate slopes, so that another fit may start from it."""
        return self.converged and max(map(abs, self.slopes.tolist()), default=0) <= _RUNAWAY_SLOPE

    def slopes_of(self, columns: Array) -> Array:
        """Return the slopes of `columns`, with 0 for those that are not in the model."""
        slopes = dict(zip(self.columns.tolist(), self.slopes.tolist(), strict=True))
        return np.array([slopes.get(column, 0.0) for column in columns.tolist()])

    def led_by(self, first: Array) -> "Fit":
        """Return the same fit with the columns `first` at the front. New ones get the slope 0."""
        columns = joined(first, self.columns)
        return replace(self, columns=columns, slopes=self.slopes_of(columns))


def guarded_inverse(matrix: Array) -> Array:
    """Invert a positive semidefinite (k, k) matrix, or a stack of them, even if it is singular.

    A ridge of the size of rounding is added first, so that the inverse is huge along a direction of
    the null space. A large matrix is inverted by its Cholesky factor where that exists, for speed.
    """
    # The diagonal is raised in its last digit, and by 1e-20 in case an entry is exactly 0.
    if matrix.ndim == 2 and len(matrix) > _MOST_BY_ELIMINATION:
        inverse = positive_inverse(matrix, LAST_DIGIT * matrix.diagonal() + 1e-20)
        if inverse is not None:
            return inverse
    identity = np.eye(matrix.shape[-1])
    try:
        return np.linalg.inv(matrix + identity * (LAST_DIGIT * matrix + 1e-20))
    except np.linalg.LinAlgError:  # Rounding cancelled the guard exactly.
        return np.linalg.inv(matrix + identity * (100 * LAST_DIGIT * np.abs(matrix).max() + 1e-20))


def joined(*groups: Array) -> Array:
    """Return the columns of all groups once each, in order of first appearance."""
    return np.fromiter(dict.fromkeys(j for group in groups for j in group.tolist()), np.intp)


def without(columns: Array, removed: Array) -> Array:
    """Return the columns that are not in `removed`, in their order."""
    excluded = set(removed.tolist())
    return np.fromiter((j for j in columns.tolist() if j not in excluded), np.intp)
