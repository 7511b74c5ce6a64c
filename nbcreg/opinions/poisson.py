"""Poisson regression with absorbed effects, as an opinion on a relative effect."""

from dataclasses import dataclass

import numpy as np

from .._support.tolerances import ROUNDING
from .._support.typing import Array
from ..estimation.absorption import Absorption
from ..estimation.projection import Projection

# Newton's method squares its error, so after a step of this size in the log means, which is a root
# mean square, the slopes are right to about four digits.
_LAST_STEP = 0.02
_MOST_STEPS = 25
# A step may raise a log mean by at most this. Beyond it, the quadratic model of exp overshoots.
_LONGEST_RISE = 2.0
# A starting mean is at least this share of the mean response. One that is far too low would make
# the first step overshoot.
_LEAST_START = 0.01
ADVICE = "pyfixest's fepois() fits that Poisson regression."


@dataclass(frozen=True, eq=False)
class PoissonFit:
    """The pseudo-likelihood estimate of log E[y | x] = x'b + absorbed effects.

    It solves Σ wᵢ (yᵢ - μᵢ) xᵢ = 0, so it needs only the mean to be right, and y need not be a
    count (Gourieroux, Monfort and Trognon, 1984).

    Attributes
    ----------
    slopes : (k,) array
    last_step : Projection
        The weighted regression of the last Newton step.
    errors : (n,) array
        wᵢ (yᵢ - μᵢ), divided by Σ wᵢ μᵢ.
    """

    slopes: Array
    last_step: Projection
    errors: Array

    def influence(self, combination: Array) -> Array:
        """Return each row's contribution to the error of `combination @ slopes`."""
        return self.last_step.basis @ (combination @ self.last_step.whitening) * self.errors


def fit_poisson(
    response: Array,
    x: Array,
    weights: Array,
    absorption: Absorption | None,
    start: Array | None = None,
) -> PoissonFit | None:
    """Fit by iterated least squares, and return None if that does not converge.

    `response` (n,) must not be negative, and the columns of `x` (n, k) have about unit variance.
    `start` (n,) may give a guess at the means.
    """
    mean = np.average(response, weights=weights)
    response = response / mean
    means = np.ones(len(response)) if start is None else np.maximum(start / mean, _LEAST_START)
    # Matching each factor's totals in turn is cheap, and starts close to the solution. A level
    # whose responses are all 0 gets a mean, and so a weight, that is negligible.
    for codes in [] if absorption is None else absorption.codes.T:
        ratios = np.bincount(codes, weights * response) / np.bincount(codes, weights * means)
        means = np.maximum(means * ratios[codes], ROUNDING)
    log_means = np.log(means)
    columns = np.empty((len(x), x.shape[1] + 1), order="F")
    columns[:, :-1] = x
    for _ in range(_MOST_STEPS):
        working_weights = weights * means
        working_weights /= working_weights.sum()
        working_response = log_means + response / means - 1
        columns[:, -1] = working_response
        # The columns keep their residuals from the last step, which have the same projection.
        if absorption is None:
            columns -= working_weights @ columns
        else:
            absorption.demean(columns, working_weights)
        projection = Projection(columns[:, :-1], working_weights)
        step = working_response - projection.residuals(columns[:, -1]) - log_means
        log_means = np.maximum(log_means + np.minimum(step, _LONGEST_RISE), np.log(ROUNDING))
        means = np.exp(log_means)
        if working_weights @ step**2 < _LAST_STEP**2:
            errors = weights * (response - means) / (weights @ means)
            return PoissonFit(projection.slopes(columns[:, -1]), projection, errors)
    return None
