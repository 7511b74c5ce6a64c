"""Covariances without clusters: model-based, heteroscedasticity-robust (HC) and HAC.

The methods that these classes override are documented in `estimation.dependence.Covariance`.
"""

from functools import cached_property
from typing import Any

import numpy as np

from .._support.tolerances import HALF_THE_DIGITS, NEGLIGIBLE
from .._support.typing import Array
from ..estimation.dependence import Covariance, outer
from ..estimation.information import Information


def residual_df(covariance: Covariance, n_parameters: Any) -> Any:
    """Return the number of rows less `n_parameters`, and raise ValueError unless it is positive."""
    nobs = covariance.rows.nobs
    if nobs <= np.max(n_parameters):
        raise ValueError(
            f"cov_type={covariance.options.cov_type!r} needs more rows than the "
            f"{np.max(n_parameters)} parameters, and there are {nobs:g}. Use fewer columns."
        )
    return nobs - n_parameters


class ModelBased(Covariance):
    """The "nonrobust" covariance, in which V is the scores' variance under the model."""

    model_based = True

    def variance(self, information: Information, directions: Array, dispersion: Any) -> Array:
        """Return φ D V D' (r, r), where V is the variance of one row's score under the model.

        D is `directions` (r, k), and the `dispersion` φ is the error variance in least squares, and
        otherwise 1. All may have a leading axis for a stack of fits.
        """
        variance = directions @ information.model_variance @ directions.swapaxes(-1, -2)
        return variance * np.asarray(dispersion)[..., None, None]

    def fitting_factor(self, factor: Any, columns: Array, directions: Array) -> Any:
        """Return `factor` unchanged: the caller's n / (n - k - 1) for k estimated slopes, or 1."""
        return factor


class HC0(Covariance):
    """White's (1980) covariance, in which V is the mean outer product of the rows' scores."""


class HC1(HC0):
    """HC0 multiplied by n / (n - k)."""

    def small_sample_factor(self, n_parameters: Any) -> Any:
        """Return n / (n - k), where k counts `n_parameters` and any absorbed effects."""
        return self.rows.nobs / residual_df(self, n_parameters + self.rows.n_absorbed)


class HC3(Covariance):
    """HC0 with each score divided by 1 - h, for the row's leverage h, as in the jackknife."""

    stacks = False
    corrects_leverage = True

    def scores(self, information: Information, directions: Array) -> Array:
        """Return the rows' scores (r, n) along `directions` (r, k), each divided by 1 - h.

        The leverage h is the row's diagonal entry of the hat matrix QQ' in the fit's least-squares
        approximation, `working`, plus that of any absorbed effects. Under frequency weights it is
        the leverage of one copy of the row. Scores without such a regression are left as they are.
        """
        scores = information.row_scores(directions)
        counts = self.rows.counts
        if information.working is None:
            return scores
        q = information.working.qr[0]
        leverages = np.einsum("ij,ij->i", q, q) + information.working.absorbed_leverages
        if counts is not None:
            leverages /= counts
        # A row that is fitted exactly has no residual to enlarge.
        return scores / np.where(leverages < 1 - HALF_THE_DIGITS, 1 - leverages, 1)


class HAC(Covariance):
    """Newey and West's (1987) covariance, robust to heteroscedasticity and autocorrelation.

    The rows are taken to be in time order, unless the options give `periods`.
    """

    independent_rows = False

    @cached_property
    def _time_index(self) -> Array:
        """Each row's position (n,) on a single time axis.

        Without `periods`, whose columns are each row's series and time, it is the row's number.
        Otherwise the series are laid end to end, more than `maxlags` apart, so that no lag joins
        two of them. A longer gap is cut to maxlags + 1, which changes no lag's weight and keeps the
        axis short.
        """
        if (periods := self.rows.periods) is None:
            return np.arange(len(self.rows.weights))
        span = self.options.maxlags + 1
        times = periods[:, 0] * (periods[:, 1].max() + span) + periods[:, 1]
        distinct, time_of_row = np.unique(times, return_inverse=True)
        return np.append(0, np.cumsum(np.minimum(np.diff(distinct), span)))[time_of_row]

    def variance_of(self, scores: Array) -> Array:
        """Return Newey and West's (1987) n Σₜ Σᵤ max(1 - |t - u| / (L + 1), 0) sₜsᵤ', as (r, r).

        L is `maxlags`, and sₜ is column t of `scores` (r, n), which may be a stack. If the rows
        have `periods`, sₜ sums the rows of one series and time, as by Driscoll and Kraay (1998).
        """
        span = self.options.maxlags + 1
        if self.rows.periods is not None:
            sums = [
                np.bincount(self._time_index, row_scores)
                for row_scores in scores.reshape(-1, scores.shape[-1])
            ]
            scores = np.reshape(sums, (*scores.shape[:-1], self._time_index.max() + 1))
        # Two times l apart share L + 1 - l windows of length L + 1. So the outer products of all
        # moving sums, divided by L + 1, give Bartlett's weights.
        padding = [(0, 0)] * (scores.ndim - 1) + [(span, span - 1)]
        running = np.cumsum(np.pad(scores, padding), axis=-1)
        return self.rows.nobs * outer(running[..., span:] - running[..., :-span]) / span

    def small_sample_factor(self, n_parameters: Any) -> Any:
        """Return n / (n - k) under `use_correction`, with any absorbed effects counted in k."""
        n_fitted = n_parameters + self.rows.n_absorbed
        return self.rows.nobs / residual_df(self, n_fitted) if self.options.use_correction else 1.0

    def folds(self, level: Array, generator: np.random.Generator) -> Array:
        """Return folds that are consecutive blocks of time."""
        return self._time_index * self.options.folds // (self._time_index.max() + 1)

    def resample(self, generator: np.random.Generator) -> Array:
        """Return the row weights (n,) of one bootstrap draw, with multipliers correlated in time.

        Each multiplier is a moving sum of L + 1 independent Gamma(1 / (L + 1)) variables, for
        L = `maxlags`. So it has mean 1 and variance 1, and two that are l periods apart have
        Bartlett's weight 1 - l / (L + 1) as their correlation. The floor keeps every weight
        positive.
        """
        n = self._time_index.max() + 1
        span = self.options.maxlags + 1
        draws = np.convolve(generator.gamma(1 / span, size=n + span - 1), np.ones(span), "valid")
        return self.rows.weights * np.maximum(draws[self._time_index], NEGLIGIBLE)
