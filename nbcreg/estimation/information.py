"""The information matrix at a fit, and the least-squares problem of a Newton step from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import linalg

from .._kernels.loss import Loss
from .._support.tolerances import LAST_DIGIT
from .._support.typing import Array
from .design import Design
from .fit import guarded_inverse

# From this many directions on, one matrix product is faster than a pass over the design for each.
_MANY_DIRECTIONS = 8
# The matrix product standardizes this many entries of the design at a time.
_BLOCK_ENTRIES = 2**20

Sum = TypeVar("Sum")


class WorkingModel(ABC):
    """The weighted least-squares problem that an estimator resembles near its solution.

    HC3, CR2 and the count of the rows or clusters behind an estimate are defined for least
    squares, so they are computed in this problem. Each row of its regressors and residuals is
    multiplied by the square root of the row's weight.

    A *direction* is a vector d with one entry for each parameter. The error of the estimate c'β̂
    is about the sum of the rows' scores along d = K⁻¹c, where K is the loss's Hessian.
    """

    @abstractmethod
    def regressors(self) -> Array:
        """Return a new matrix of regressors. Directions refer to its leading columns."""

    @property
    @abstractmethod
    def residuals(self) -> Array:
        """The weighted residual of each row."""

    @abstractmethod
    def exposures(self, directions: Array) -> Array:
        """Return x'd for each row x and each of r directions d, as an array (parts, n, r).

        The parts are the linear index and, if it is modelled, the error scale. For the direction
        of one slope, x'd is proportional to that column's residual on the other columns.
        """

    def error_loadings(self, directions: Array) -> Array:
        """Return the multiplier of each row's error in each of r estimates, as (parts, n, r).

        The parts are the linear index and, if it is modelled, the error scale. A multiplier's
        square is proportional to the row's share of the estimate's variance if all errors have the
        same variance. A row with a frequency weight stands for all its repetitions. By default the
        multiplier is x'd, for the row's regressors x and each of the (r, k) `directions` d.
        """
        return self.exposures(directions)

    def fitted_error_loadings(self, directions: Array) -> Array:
        """Return `error_loadings` for errors that have the variances which the fit implies."""
        return self.error_loadings(directions)

    @property
    def absorbed_leverages(self) -> Array | float:
        """The leverage that absorbed fixed effects add to each row."""
        return 0.0

    @cached_property
    def qr(self) -> tuple[Array, Array]:
        """The thin QR decomposition of the regressors."""
        return linalg.qr(self.regressors(), mode="economic", overwrite_a=True, check_finite=False)


class NewtonStep(WorkingModel):
    """The least-squares problem of one Newton step from a fit, as in iterated least squares.

    The regressors are the fit's `columns` and a constant. Each row is weighted by the second
    derivative of its loss in the linear index. `loss` must be positioned at the fit.
    """

    def __init__(
        self, design: Design, columns: Array, error_scale: Design | None, loss: Loss
    ) -> None:
        self.design = design
        self._error_scale = error_scale
        self.columns = columns
        self.loss = loss

    def total(self, function: Callable[["NewtonStep"], Sum]) -> Sum:
        """Return `function(self)`, which must be a sum over the rows.

        Code that asks in this way also serves rows in partitions, where the function is called on
        each partition's step and the results are added. So it must be picklable.
        """
        return function(self)

    @cached_property
    def row_derivatives(self) -> Array:
        """Each row's weighted first and second derivatives in the index, as an array (2, n)."""
        return self.loss.row_derivatives()

    @property
    def gradient_of_all(self) -> Array:
        """The loss's gradient in the slopes of all p columns, whether or not the fit has them."""
        design = self.design
        return design.standard.products(np.arange(len(design.scale)), self.row_derivatives[0])

    @property
    def mean_square_score(self) -> float:
        """The weighted mean of the rows' squared derivatives in the index.

        It is Σ wᵢuᵢ², for the derivative uᵢ of row i's loss. `row_derivatives` holds wᵢuᵢ.
        """
        scores = self.row_derivatives[0]
        return float(scores @ (scores / self.design.weights))

    @property
    def mean_curvature(self) -> float:
        """The weighted mean of the rows' second derivatives in the index.

        `row_derivatives` includes the weights, which sum to 1, so its sum is that mean.
        """
        return float(self.row_derivatives[1].sum())

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        """Each row's weighted first and second derivatives of the loss in the index, both (n,).

        The second has a tiny positive floor, since it serves as a weight and as a divisor.
        """
        scores, curvatures = self.row_derivatives
        return scores, np.maximum(curvatures, 10 * LAST_DIGIT * self.design.weights)

    def regressors(self) -> Array:
        """Return the regressors √hᵢ xᵢ of the least-squares problem that gives a Newton step.

        The leverages of HC3 and CR2 are defined for least squares, so they are taken from these.

        The weight hᵢ is the second derivative of row i's weighted loss in its linear index. The k
        standardized columns are centred under these weights and followed by a constant, (n, k + 1).
        With fixed effects they are replaced by their weighted residuals on those instead, (n, k).
        """
        design = self.design
        _, curvatures = self._derivatives
        x = np.asfortranarray(design.standardized(self.columns))
        if design.absorption is None:
            x = np.column_stack([x - curvatures @ x / curvatures.sum(), np.ones(len(x))])
        else:
            design.absorption.demean(x, curvatures)
        x *= np.sqrt(curvatures)[:, None]
        return x

    @property
    def residuals(self) -> Array:
        """Each row's weighted working residual uᵢ / √hᵢ, with the sign of fitted less observed.

        Here uᵢ and hᵢ are the first and second derivatives of its weighted loss in the linear
        index.
        """
        scores, curvatures = self._derivatives
        return scores / np.sqrt(curvatures)

    @property
    def residual_variance(self) -> float:
        """The rows' mean squared score over their mean curvature: σ² in least squares."""
        return self.mean_square_score / max(self.mean_curvature, 10 * LAST_DIGIT)

    @property
    def absorbed_leverages(self) -> Array | float:
        """Each row's leverage in a regression on the fixed effects alone, or 0 without any.

        As in a Newton step, the rows are weighted by their losses' second derivatives in the index.
        """
        absorption = self.design.absorption
        _, curvatures = self._derivatives
        return 0.0 if absorption is None else absorption.leverages(curvatures)

    def exposures(self, directions: Array) -> Array:
        """Return √wᵢ xᵢ'd for each row i and each of the (r, k) `directions` d, as (parts, n, r).

        Here wᵢ is the row's weight, and xᵢ holds its centred, standardized columns. The parts are
        the linear index and, if it is modelled, the error scale.
        """
        return (self._along(directions) * np.sqrt(self.design.weights)).swapaxes(1, 2)

    def error_loadings(self, directions: Array) -> Array:
        """Return the multiplier of each row's error in each of r estimates, as (parts, n, r).

        The estimate with the direction d, a row of `directions` (r, k), errs by about Σ wᵢ xᵢ'd εᵢ,
        for the weights w and the centred columns x. A row with the frequency weight mᵢ averages mᵢ
        errors, so its multiplier is wᵢ xᵢ'd / √mᵢ. The parts are the linear index and any error
        scale.
        """
        values = self._along(directions)
        values *= np.sqrt(self.design.weights * single_row_weights(self.design))
        return values.swapaxes(1, 2)

    def fitted_error_loadings(self, directions: Array) -> Array:
        """Return the multiplier of each row's error in r estimates, under the fitted variances.

        A multiplier's square is proportional to the row's share of an estimate's variance, so these
        show whether the estimate rests on few rows. The shape is (1, n, r), or (2, n, r) if the
        error's scale is modelled, with the columns of that model as x in the second slice.

        The error of c'β̂ is about the sum of the rows' scores times xᵢ'd, where d = K⁻¹c is a row
        of `directions` (r, k) and K is the loss's Hessian. Under the model a score's variance is
        proportional to wᵢhᵢ, where wᵢ is the weight of one occurrence of the row, and hᵢ is its
        weighted loss's second derivative in the index. So the multiplier is √(wᵢhᵢ) xᵢ'd, with xᵢ'd
        centred under h because an intercept is fitted too.
        """
        _, curvatures = self._derivatives
        values = self._along(directions)  # xᵢ'd, with the rows on the last axis.
        values -= (values @ curvatures / curvatures.sum())[..., None]
        values *= np.sqrt(curvatures * single_row_weights(self.design))
        return values.swapaxes(1, 2)

    def _along(self, directions: Array) -> Array:
        """Return x'd for each row's centred columns x and each direction d, as (parts, r, n).

        A direction is a change in the parameters: the slopes, and then any coefficients of the log
        of the error's scale, whose columns are the design `_error_scale`. Part 0 is the resulting
        change in each row's linear index. Part 1 is that in its log scale, if the scale is
        modelled.
        """
        n_slopes = len(self.columns)
        of_index = self._index_along(directions[:, :n_slopes])
        if self._error_scale is None:
            return of_index[None]
        scale_columns = self._error_scale.standardized(np.arange(len(self._error_scale.scale)))
        of_scale = directions[:, n_slopes:] @ scale_columns.T
        # Unlike the design's, the error scale's columns need not be centred already.
        of_scale -= (of_scale @ self.design.weights)[:, None]
        return np.array([of_index, of_scale])

    def _index_along(self, directions: Array) -> Array:
        """Return `directions @ X.T`, (r, n), for the fit's k standardized columns X.

        A few of the (r, k) `directions` take one pass over the design each. For many, a matrix
        product is faster, and is done in blocks of rows to bound the memory.
        """
        design = self.design
        values = np.empty((len(directions), len(design.weights)))
        if len(directions) < _MANY_DIRECTIONS:
            for i, direction in enumerate(directions):
                values[i] = design.standard.combine(self.columns, direction.copy())
            return values
        block = max(_BLOCK_ENTRIES // max(len(self.columns), 1), 1)
        for start in range(0, values.shape[1], block):
            rows = slice(start, start + block)
            values[:, rows] = directions @ design.standardized(self.columns, rows).T
        return values


def single_row_weights(design: Design) -> Array:
    """Return the weight of one occurrence of each row, undoing any frequency weights."""
    return design.weights if design.counts is None else design.weights / design.counts


@dataclass(frozen=True, eq=False)
class Information:
    """The derivatives of the mean loss at a fit, with the cutpoints profiled out.

    The arrays may have one more leading axis, for a stack of fits.

    Attributes
    ----------
    gradient : ndarray, (k,)
        The gradient in the k parameters.
    curvature : ndarray, (k, k)
        The Hessian K: expected under the model for a model-based covariance, and else observed.
    model_variance : ndarray, (k, k)
        The variance V of one row's gradient under the model. It is 0 for a robust covariance.
    row_scores : callable
        Maps directions (r, k) to each row's weighted gradient along them, (r, n).
    working : WorkingModel or None
        The least-squares problem at the fit. A stack of fits has none.
    """

    gradient: Array
    curvature: Array
    model_variance: Array
    row_scores: Callable[[Array], Array]
    working: WorkingModel | None = None

    @cached_property
    def inverse(self) -> Array:
        """K⁻¹. A direction without curvature comes out huge instead of raising an error."""
        return guarded_inverse(self.curvature)
