"""The interface of a likelihood, with the composite likelihood and least squares.

The full likelihood is in the module `full`.
"""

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
    """A response, together with the loss that is minimized to fit it.

    In the methods, `weights` are row weights that sum to 1.

    Attributes
    ----------
    name : str
        The name of the likelihood.
    level : ndarray, (n,)
        The response of each row, coded in a way that keeps its order.
    link : Link
        The error's distribution.
    error_scale : Design or None
        The columns on which the error's scale depends.
    unit, origin : float
        The scale and the centre by which the response was standardized, if it was.
    has_dispersion : bool
        Whether the error's variance is a parameter, as in least squares.
    has_unit_rate : bool
        Whether `column_rate` is at most 1, apart from its correction for degrees of freedom.
    is_plain : bool
        Whether slopes and unconstrained cutpoints are the only parameters. Several models can
        then be fitted at once, as a stack.
    is_uncensored : bool
        Whether every row's cell or level is known.
    """

    name: str
    level: Array
    link: Link = PROBIT
    error_scale: Design | None = None
    unit: float = 1.0
    origin: float = 0.0
    has_dispersion = False
    has_unit_rate = True
    is_plain = True
    is_uncensored = True

    @property
    def n_scale(self) -> int:
        """The number of coefficients in the model of the error's scale."""
        return 0 if self.error_scale is None else len(self.error_scale.scale)

    @property
    def estimates_scale(self) -> bool:
        """Whether the response tells the error's scale, as a binary one does not."""
        return True

    @property
    def is_binary(self) -> bool:
        """Whether the model tells only on which side of one threshold each response lies."""
        # Least squares does not estimate a scale that was given to it, but is not binary.
        return not (self.estimates_scale or self.has_dispersion)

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
        """Return approximate cutpoints for a linear index with this mean and variance."""

    def column_rate(self, loss: Loss, fit: Fit, residual_share: float, calibrated: bool) -> float:
        """Return the factor on a column's cost in an information criterion.

        The `calibrated` criterion scales the cost to the gain in loss that an irrelevant column
        brings by chance. That gain is proportional to its score's variance over its curvature,
        taken at the fit where `loss` is positioned. `residual_share`, which is (n - k - 1) / n for
        k slopes, corrects it for degrees of freedom. The other criteria have the factor 1.
        """
        return self.score_ratio(loss) / residual_share if calibrated else 1.0

    def prediction_errors(self, fit: Fit, index: Array, rows: Array) -> Array:
        """Return the cross-validation loss of each row in the mask `rows`, given their `index`."""
        raise NotImplementedError

    def latent_scores(self, weights: Array) -> Array:
        """Return a first guess at g(y): the normal scores of the rows' mid-ranks, (n,).

        A row's score is Φ⁻¹ of the weight of the lower responses plus half the weight of its ties.
        The `weights` sum to 1, and `level` numbers the responses in their order.
        """
        # A censored row's level may lie halfway between two integers.
        codes = (2 * self.level).astype(np.intp)
        shares = np.bincount(codes, weights)
        mid_ranks = np.clip(np.cumsum(shares) - shares / 2, NEGLIGIBLE, 1 - NEGLIGIBLE)
        return PROBIT.quantile(mid_ranks)[codes]

    def score_ratio(self, loss: Loss) -> float:
        """Return the variance of an irrelevant column's score, divided by its curvature.

        The ratio is taken where `loss` is positioned. It is 1 for a true likelihood.
        """
        return 1.0

    def informative_share(self, weights: Array) -> float:
        """Return the effective share of the rows, which is below 1 if most responses are tied.

        For a binary response it is twice the share of the rarer outcome.
        """
        return 1.0

    def level_shares(self, weights: Array) -> Array:
        """Return the share of the rows in each group of responses that the loss treats as tied.

        By default no responses tie, so each row is a group with its own weight.
        """
        return weights

    def cutpoint_bias(self, weights: Array) -> float:
        """Return n times the slopes' relative bias that comes from estimating the cutpoints."""
        return 0.0

    def dispersion(self, loss: Array | float, residual_share: Array | float) -> Array | float:
        """Return the error variance that divides a statistic. It is 1 where the link fixes it."""
        return 1.0

    def error_scales(self, fit: Fit) -> Array | float:
        """Return the error's scale σ in each row, or 1 if it is not modelled."""
        return 1.0

    def cell_edges(self, fit: Fit) -> Array | None:
        """Return g between adjacent cells of the response, or None if it is not estimated there."""
        return None

    def cutpoint_gradient(self, on_edges: Array) -> Array:
        """Convert a gradient with respect to `cell_edges` to one with respect to the cutpoints."""
        return on_edges

    def for_path(self) -> "Likelihood":
        """Return the likelihood in the parametrization to use with a penalty."""
        return self

    def from_path(self, fit: Fit) -> Fit:
        """Convert a fit of `for_path()` back to this likelihood's parametrization."""
        return fit

    def for_folds(self, weights: Array) -> "Likelihood":
        """Return the likelihood to use in cross-validation."""
        return self

    def first_guess(self, design: Design, columns: Array, null: Array) -> Fit | None:
        """Return starting values for an unpenalized fit, or None to start from slopes of 0.

        `null` holds the cutpoints of the model without columns.
        """
        return None

    def restart(self, fit: Fit, old: Array, new: Array) -> Fit:
        """Return starting values for the row weights `new`, given a fit with the weights `old`."""
        return fit


@dataclass(frozen=True, eq=False)
class Composite(Likelihood):
    """Zhou and Zou's composite likelihood: K binary regressions that share their slopes.

    With row weights vᵢ, threshold weights wₖ and cutpoints bₖ = g(cₖ), the loss is

        L = -Σᵢ Σₖ vᵢ wₖ log Pᵢₖ,

    where Pᵢₖ is F(bₖ - xᵢ'β) if yᵢ < cₖ, and 1 - F(bₖ - xᵢ'β) otherwise.

    Attributes
    ----------
    level : ndarray, (n,)
        The number of thresholds at or below each row's response.
    thresholds : ndarray, (K,)
        The increasing thresholds c, in the response's units.
    threshold_weights : ndarray, (K,)
        The weights w, which sum to 1.
    optimal : bool
        Whether a first fit is to be followed by one with the optimal threshold weights.
    link : Link
        The error's distribution F.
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

    @property
    def estimates_scale(self) -> bool:
        return len(self.thresholds) > 1

    def loss(
        self, design: Design, weights: Array, offset: Array | None, pool: RowThreads | None
    ) -> Loss:
        """Return the compiled object that evaluates Zhou and Zou's loss and its derivatives.

        The loss -Σᵢ Σₖ vᵢ wₖ log Pᵢₖ pools K binary regressions with common slopes β, one for each
        threshold cₖ of the response. Here v are the row `weights` (n,), and w the
        `threshold_weights` (K,). For the link's distribution function F and the cutpoints
        bₖ = g(cₖ), Pᵢₖ is F(bₖ - ηᵢ) if yᵢ < cₖ, and 1 - F(bₖ - ηᵢ) otherwise. The index ηᵢ is xᵢ'β
        on the standardized `design`, plus any `offset` (n,).

        The response enters as `level` (n,), the number of thresholds at or below each yᵢ. The
        threads of any `pool` share the rows.
        """
        return ThresholdLoss(
            design.standard,
            weights,
            offset,
            self.link.kernel,
            self.level,
            self.threshold_weights,
            pool,
        )

    def level_shares(self, weights: Array) -> Array:
        """Return the weighted share of the rows in each of the K + 1 intervals between thresholds.

        `level` counts the thresholds at or below each row's response, and so numbers its interval.
        """
        return np.bincount(self.level.astype(np.intp), weights, len(self.thresholds) + 1)

    def null_cutpoints(self, weights: Array, mean: float, variance: float) -> Array:
        """Return starting cutpoints, for a linear index with this `mean` and `variance`.

        Cutpoint k is mean + √(1 + variance) F⁻¹(Pₖ), where F is the link and Pₖ is the weighted
        share of the rows below threshold k. That is exact for a constant index, or a normal one
        under the probit. The clip keeps the cutpoints finite.
        """
        below = np.clip(np.cumsum(self.level_shares(weights)[:-1]), NEGLIGIBLE, 1 - NEGLIGIBLE)
        return mean + np.sqrt(1 + variance) * self.link.quantile(below)

    def score_ratio(self, loss: Loss) -> float:
        """Return the variance of an irrelevant column's score, divided by its expected curvature.

        It is 1 for a true likelihood, but not for this sum of dependent binary regressions.
        """
        return loss.score_ratio()

    def prediction_errors(self, fit: Fit, index: Array, rows: Array) -> Array:
        """Return the ranked probability score of each held-out row, for cross-validation.

        It is Σₖ wₖ (1{y ≥ cₖ} - P(y ≥ cₖ))², over the thresholds cₖ with the weights wₖ. It is
        bounded, so outliers cannot dominate it. `rows` is an (n,) mask, and `index` holds the
        linear index of those rows only. `level` counts the thresholds that each row's response
        reaches.
        """
        reached = self.level[rows, None] > np.arange(len(self.thresholds))
        residuals: Array = reached - self.link.sf(fit.cutpoints - index[:, None])
        return residuals**2 @ self.threshold_weights

    def informative_share(self, weights: Array) -> float:
        """Return the effective share of the rows, which is below 1 if most responses are tied.

        It is min(1, 2 (1 - s)), for the largest share s of rows that no threshold separates. For a
        binary response that is twice the share of the rarer outcome.
        """
        return min(1, 2 * (1 - self.level_shares(weights).max()))


@dataclass(frozen=True, eq=False)
class LeastSquares(Likelihood):
    """The linear model, whose loss is half the mean squared error of the standardized response.

    Its one cutpoint is minus the intercept.

    Attributes
    ----------
    level : ndarray, (n,)
        The standardized response.
    origin, unit : float
        The response's mean and standard deviation.
    variance : float or None
        The error variance of the standardized response, or None to estimate it.
    """

    level: Array
    origin: float
    unit: float
    variance: float | None = None
    name = "least squares"
    has_dispersion = True
    has_unit_rate = False

    @classmethod
    def of(cls, response: Array, weights: Array) -> "LeastSquares":
        """Standardize a response, with row weights that sum to 1."""
        origin = float(weights @ response)
        unit = float(np.sqrt(weights @ (response - origin) ** 2))
        return cls((response - origin) / unit, origin, unit)

    @property
    def n_intercepts(self) -> int:
        return 1

    @property
    def estimates_scale(self) -> bool:
        """Whether the error's variance is estimated, as it is unless it was given."""
        return self.variance is None

    def loss(
        self, design: Design, weights: Array, offset: Array | None, pool: RowThreads | None
    ) -> Loss:
        """Return the compiled loss Σᵢ wᵢ (yᵢ - ηᵢ + b)² / 2, for the linear index η.

        `level` is the standardized response y. The composite likelihood's kernel computes it, with
        a single threshold of weight 1 whose cutpoint b is minus the intercept.
        """
        return ThresholdLoss(
            design.standard, weights, offset, SquaredError(), self.level, np.ones(1), pool
        )

    def null_cutpoints(self, weights: Array, mean: float, variance: float) -> Array:
        """Return minus the intercept, (1,), for a linear index with this `mean`.

        The intercept is the weighted mean of the standardized response `level`, less that of the
        index.
        """
        return np.array([mean - weights @ self.level])

    def column_rate(self, loss: Loss, fit: Fit, residual_share: float, calibrated: bool) -> float:
        """Return the error variance, as the factor on a column's cost in an information criterion.

        The squared-error loss is a log-likelihood only once it is divided by that variance, so
        every criterion needs the factor. `residual_share` is (n - k - 1) / n, for k slopes.
        """
        return float(self.dispersion(fit.loss, residual_share))

    def prediction_errors(self, fit: Fit, index: Array, rows: Array) -> Array:
        """Return the squared error of each row in the (n,) mask `rows`, given their linear `index`.

        `level` is the standardized response, and the one cutpoint is minus the intercept.
        """
        return (self.level[rows] - index + fit.cutpoints[0]) ** 2

    def latent_scores(self, weights: Array) -> Array:
        """Return g(y), which in the linear model is the standardized response itself."""
        return self.level

    def dispersion(self, loss: Array | float, residual_share: Array | float) -> Array | float:
        """Return the error variance: the given one, or else the estimate RSS / (n - k - 1).

        `loss` is RSS / 2n, and `residual_share` is (n - k - 1) / n for k slopes. The floor lets a
        statistic be divided by the result after an exact fit.
        """
        return self.variance or np.maximum(2 * loss / residual_share, TINY)
