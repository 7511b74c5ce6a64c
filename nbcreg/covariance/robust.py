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
        variance = directions @ information.model_variance @ directions.swapaxes(-1, -2)
        return variance * np.asarray(dispersion)[..., None, None]

    def fitting_factor(self, factor: Any, columns: Array, directions: Array) -> Any:
        return factor


class HC0(Covariance):
    """White's (1980) covariance, in which V is the mean outer product of the rows' scores."""


class HC1(HC0):
    """HC0 multiplied by n / (n - k), for k parameters including any absorbed effects."""

    def small_sample_factor(self, n_parameters: Any) -> Any:
        return self.rows.nobs / residual_df(self, n_parameters + self.rows.n_absorbed)


class HC3(Covariance):
    """HC0 with each score divided by 1 - h, for the row's leverage h, as in the jackknife."""

    stacks = False
    corrects_leverage = True

    def scores(self, information: Information, directions: Array) -> Array:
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

    Scores that are l periods apart get Bartlett's weight, 1 - l / (maxlags + 1). The rows are taken
    to be in time order, unless the options give `periods`. Then the scores of rows with the same
    series and time are summed first, as by Driscoll and Kraay (1998).
    """

    independent_rows = False

    @cached_property
    def _time_index(self) -> Array:
        """Each row's position on a single time axis.

        The series are laid end to end, further apart than the longest lag. Longer gaps are
        shortened.
        """
        if (periods := self.rows.periods) is None:
            return np.arange(len(self.rows.weights))
        span = self.options.maxlags + 1
        times = periods[:, 0] * (periods[:, 1].max() + span) + periods[:, 1]
        distinct, time_of_row = np.unique(times, return_inverse=True)
        return np.append(0, np.cumsum(np.minimum(np.diff(distinct), span)))[time_of_row]

    def variance_of(self, scores: Array) -> Array:
        span = self.options.maxlags + 1
        if self.rows.periods is not None:
            sums = [
                np.bincount(self._time_index, row_scores)
                for row_scores in scores.reshape(-1, scores.shape[-1])
            ]
            scores = np.reshape(sums, (*scores.shape[:-1], self._time_index.max() + 1))
        # Bartlett's weights are the overlaps of moving windows.
        padding = [(0, 0)] * (scores.ndim - 1) + [(span, span - 1)]
        running = np.cumsum(np.pad(scores, padding), axis=-1)
        return self.rows.nobs * outer(running[..., span:] - running[..., :-span]) / span

    def small_sample_factor(self, n_parameters: Any) -> Any:
        n_fitted = n_parameters + self.rows.n_absorbed
        return self.rows.nobs / residual_df(self, n_fitted) if self.options.use_correction else 1.0

    def folds(self, level: Array, generator: np.random.Generator) -> Array:
        """Return folds that are consecutive blocks of time."""
        return self._time_index * self.options.folds // (self._time_index.max() + 1)

    def resample(self, generator: np.random.Generator) -> Array:
        """Draw bootstrap weights that are correlated over time as Bartlett's weights prescribe.

        They are moving sums of gamma variables, with mean 1 and variance 1.
        """
        n = self._time_index.max() + 1
        span = self.options.maxlags + 1
        draws = np.convolve(generator.gamma(1 / span, size=n + span - 1), np.ones(span), "valid")
        return self.rows.weights * np.maximum(draws[self._time_index], NEGLIGIBLE)
