"""The information at a fit, and the least-squares problem of a Newton step from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from .._kernels.loss import Loss
from .._support.tolerances import LAST_DIGIT
from .._support.typing import Array
from .design import Design
from .fit import guarded_inverse


class WorkingModel(ABC):
    """A weighted least-squares problem. Its rows are given times the roots of their weights.

    Leverages, and so HC3, CR2 and the clusters that an estimate rests on, are this problem's.
    """

    @abstractmethod
    def regressors(self) -> Array:
        """Return a new matrix, with the columns that directions refer to first."""

    @property
    @abstractmethod
    def residuals(self) -> Array: ...

    @abstractmethod
    def exposures(self, directions: Array) -> Array:
        """Return the rows' values of `directions`: by part of the model, row and direction."""

    @property
    def absorbed_leverages(self) -> Array | float:
        """What effects that are projected out of the regressors add to each row's leverage."""
        return 0.0

    @cached_property
    def qr(self) -> tuple[Array, Array]:
        return linalg.qr(self.regressors(), mode="economic", overwrite_a=True, check_finite=False)


class NewtonStep(WorkingModel):
    """The index on a fit's `columns`, weighted by the rows' curvatures, where `loss` stands."""

    def __init__(
        self, design: Design, columns: Array, error_scale: Design | None, loss: Loss
    ) -> None:
        self._design, self.columns, self._error_scale, self.loss = (
            design,
            columns,
            error_scale,
            loss,
        )

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        slopes, curvatures = self.loss.row_derivatives()
        return slopes, np.maximum(curvatures, 10 * LAST_DIGIT * self._design.weights)

    def regressors(self) -> Array:
        design, weights = self._design, self._derivatives[1]
        x = np.asfortranarray(design.standardized(self.columns))
        if design.absorption is None:
            x = np.column_stack([x - weights @ x / weights.sum(), np.ones(len(x))])
        else:
            design.absorption.demean(x, weights)
        x *= np.sqrt(weights)[:, None]
        return x

    @property
    def residuals(self) -> Array:
        slopes, weights = self._derivatives
        return slopes / np.sqrt(weights)

    @property
    def absorbed_leverages(self) -> Array | float:
        absorption = self._design.absorption
        return 0.0 if absorption is None else absorption.leverages(self._derivatives[1])

    def exposures(self, directions: Array) -> Array:
        design, k = self._design, len(self.columns)
        parts = [[design.standard.combine(self.columns, d[:k].copy()) for d in directions]]
        if (scale := self._error_scale) is not None:
            values = directions[:, k:] @ scale.standardized(np.arange(len(scale.scale))).T
            parts.append(list(values - (values @ design.weights)[:, None]))
        return (np.array(parts) * np.sqrt(design.weights)).swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class Information:
    """Means over the rows at a fit, on its parameters, with the cutpoints profiled out.

    The arrays may be stacked, for many fits. `row_scores` takes directions of the slopes, one a
    row, and gives each data row's weighted gradient along them. One fit's also has its `working`
    model.
    """

    gradient: Array
    curvature: Array
    model_variance: Array
    row_scores: Callable[[Array], Array]
    working: WorkingModel | None = None

    @cached_property
    def inverse(self) -> Array:
        return guarded_inverse(self.curvature)
