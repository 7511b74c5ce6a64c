"""The likelihood seam, with the paper's composite likelihood and least squares."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._kernels.links import SquaredError
from .._kernels.loss import Loss
from .._kernels.thresholds import ThresholdLoss
from .._support.parallel import RowThreads
from .._support.tolerances import NEGLIGIBLE, TINY
from .._support.typing import Array
from .design import Design
from .fit import Fit
from .links import PROBIT, Link


class Likelihood(ABC):
    """The response as a loss sees it. `level` orders the rows; `weights` are theirs, of sum 1."""

    name: str
    level: Array
    link: Link = PROBIT
    # The columns on which the error scale depends.
    error_scale: Design | None = None
    # The solver's slopes, times `unit`, are the user's, and its index is measured from `origin`.
    unit: float = 1.0
    origin: float = 0.0
    # Whether the error's variance is estimated, with an allowance for the fitted columns.
    has_dispersion = False
    # Whether `column_rate` is at most 1 but for the fitted columns, as a log-likelihood's is.
    has_unit_rate = True
    # Whether slopes and cutpoints are all there is, so that a stack of fits can be made at once.
    is_plain = True
    is_uncensored = True

    @property
    def n_scale(self) -> int:
        return 0 if self.error_scale is None else len(self.error_scale.scale)

    @property
    @abstractmethod
    def n_intercepts(self) -> int:
        """The degrees of freedom that the cutpoints take."""

    @abstractmethod
    def loss(
        self, design: Design, weights: Array, offset: Array | None, pool: RowThreads | None
    ) -> Loss:
        """Return the compiled loss, which gives the rows' scores and the information too."""

    @abstractmethod
    def null_cutpoints(self, weights: Array, mean: float, variance: float) -> Array:
        """Return about the cutpoints of an index with this mean and variance."""

    def column_rate(self, loss: Loss, fit: Fit, residual_share: float, calibrated: bool) -> float:
        """Return what multiplies a column's cost in a criterion. `loss` stands at the fit."""
        return self.score_ratio(loss) / residual_share if calibrated else 1.0

    def prediction_errors(self, fit: Fit, index: Array, rows: Array) -> Array:
        """Return the errors that cross-validation sums, of the `rows` whose `index` is given."""
        raise NotImplementedError

    def latent_scores(self, weights: Array) -> Array:
        """Return a first guess at g(y): the normal scores of the rows' middle ranks."""
        codes = (2 * self.level).astype(np.intp)
        shares = np.bincount(codes, weights)
        middles = np.clip(np.cumsum(shares) - shares / 2, NEGLIGIBLE, 1 - NEGLIGIBLE)
        return PROBIT.quantile(middles)[codes]

    def score_ratio(self, loss: Loss) -> float:
        """Return a null column's score variance over its curvature, where `loss` stands."""
        return 1.0

    def informative_share(self, weights: Array) -> float:
        return 1.0

    def level_shares(self, weights: Array) -> Array:
        """Return the shares of the groups of rows whose responses it cannot tell apart."""
        return weights

    def cutpoint_bias(self, weights: Array) -> float:
        """Return the slopes' relative bias from the cutpoints' own errors, times the rows."""
        return 0.0

    def dispersion(self, loss: Array | float, residual_share: Array | float) -> Array | float:
        """Return the error variance that divides a statistic."""
        return 1.0

    def error_scales(self, fit: Fit) -> Array | float:
        return 1.0

    def cell_edges(self, fit: Fit) -> Array | None:
        """Return g between each two cells of the response, if the fit estimates it there."""
        return None

    def cutpoint_gradient(self, on_edges: Array) -> Array:
        """Turn a gradient in `cell_edges` into one in the cutpoints."""
        return on_edges

    def for_path(self) -> "Likelihood":
        """Return the form that suits a penalty. `from_path` converts its fits back."""
        return self

    def from_path(self, fit: Fit) -> Fit:
        return fit

    def for_folds(self, weights: Array) -> "Likelihood":
        return self

    def first_guess(self, design: Design, columns: Array, null: Array) -> Fit | None:
        """Return a start for an unpenalized fit, if one is much better than 0."""
        return None

    def restart(self, fit: Fit, old: Array, new: Array) -> Fit:
        """Return a start under `new` weights, from a fit under the `old`."""
        return fit


@dataclass(frozen=True, eq=False)
class Composite(Likelihood):
    """One binary regression for each of the `thresholds`, of which `level` counts those reached.

    With `optimal`, a fit goes on to choose the thresholds' weights.
    """

    level: Array
    thresholds: Array
    threshold_weights: Array
    optimal: bool = False
    link: Link = PROBIT
    name = "composite"

    @property
    def n_intercepts(self) -> int:
        return len(self.thresholds)

    def loss(
        self, design: Design, weights: Array, offset: Array | None, pool: RowThreads | None
    ) -> Loss:
        rows = self.link.kernel, self.level, self.threshold_weights
        return ThresholdLoss(design.standard, weights, offset, *rows, pool)

    def level_shares(self, weights: Array) -> Array:
        return np.bincount(self.level.astype(np.intp), weights, len(self.thresholds) + 1)

    def null_cutpoints(self, weights: Array, mean: float, variance: float) -> Array:
        below = np.clip(np.cumsum(self.level_shares(weights)[:-1]), NEGLIGIBLE, 1 - NEGLIGIBLE)
        return mean + np.sqrt(1 + variance) * self.link.quantile(below)

    def score_ratio(self, loss: Loss) -> float:
        return loss.score_ratio()

    def prediction_errors(self, fit: Fit, index: Array, rows: Array) -> Array:
        """The ranked probability score. Being bounded, it is not decided by a few outliers."""
        reached = self.level[rows, None] > np.arange(len(self.thresholds))
        errors: Array = reached - self.link.sf(fit.cutpoints - index[:, None])
        return errors**2 @ self.threshold_weights

    def informative_share(self, weights: Array) -> float:
        """Below 1 if most responses lie between the same two thresholds."""
        return min(1, 2 * (1 - self.level_shares(weights).max()))


@dataclass(frozen=True, eq=False)
class LeastSquares(Likelihood):
    """Half the squared error of the standardized response, whose `variance` may be fixed."""

    level: Array
    origin: float
    unit: float
    variance: float | None = None
    name, has_dispersion, has_unit_rate = "least squares", True, False

    @classmethod
    def of(cls, response: Array, weights: Array) -> "LeastSquares":
        origin = float(weights @ response)
        unit = float(np.sqrt(weights @ (response - origin) ** 2))
        return cls((response - origin) / unit, origin, unit)

    @property
    def n_intercepts(self) -> int:
        return 1

    def loss(
        self, design: Design, weights: Array, offset: Array | None, pool: RowThreads | None
    ) -> Loss:
        rows = SquaredError(), self.level, np.ones(1)
        return ThresholdLoss(design.standard, weights, offset, *rows, pool)

    def null_cutpoints(self, weights: Array, mean: float, variance: float) -> Array:
        return np.array([mean - weights @ self.level])

    def column_rate(self, loss: Loss, fit: Fit, residual_share: float, calibrated: bool) -> float:
        return float(self.dispersion(fit.loss, residual_share))

    def prediction_errors(self, fit: Fit, index: Array, rows: Array) -> Array:
        return (self.level[rows] - index + fit.cutpoints[0]) ** 2

    def latent_scores(self, weights: Array) -> Array:
        return self.level

    def dispersion(self, loss: Array | float, residual_share: Array | float) -> Array | float:
        return self.variance or np.maximum(2 * loss / residual_share, TINY)
