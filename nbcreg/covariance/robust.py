"""Covariances for independent rows, and for rows that follow each other in time."""

from functools import cached_property
from typing import Any

import numpy as np

from .._support.tolerances import HALF_THE_DIGITS, NEGLIGIBLE
from .._support.typing import Array
from ..estimation.dependence import Covariance, outer
from ..estimation.information import Information


def residual_df(covariance: Covariance, n_parameters: Any) -> Any:
    nobs = covariance.design.nobs
    if nobs <= np.max(n_parameters):
        raise ValueError(
            f"cov_type={covariance.options.cov_type!r} needs more rows than the "
            f"{np.max(n_parameters)} slopes and cutpoints, and there are {nobs:g}. Use fewer "
            "thresholds or columns."
        )
    return nobs - n_parameters


class ModelBased(Covariance):
    model_based = True

    def variance(self, information: Information, directions: Array, dispersion: Any) -> Array:
        variance = directions @ information.model_variance @ directions.swapaxes(-1, -2)
        return variance * np.asarray(dispersion)[..., None, None]

    def fitting_factor(self, factor: Any, columns: Array, directions: Array) -> Any:
        return factor


class HC0(Covariance):
    """White's (1980), which allows for heteroscedasticity."""


class HC1(HC0):
    def small_sample_factor(self, n_parameters: Any) -> Any:
        return self.design.nobs / residual_df(self, n_parameters + self.design.n_absorbed)


class HC3(Covariance):
    """Each score is divided by one less its row's leverage, as leaving the row out would."""

    stacks = False
    corrects_leverage = True

    def scores(self, information: Information, directions: Array) -> Array:
        scores, counts = information.row_scores(directions), self.design.counts
        if information.working is None:
            return scores
        q = information.working.qr[0]
        leverages = np.einsum("ij,ij->i", q, q) + information.working.absorbed_leverages
        leverages /= 1 if counts is None else counts
        # A row that is fitted exactly has no residual to enlarge.
        return scores / np.where(leverages < 1 - HALF_THE_DIGITS, 1 - leverages, 1)


class HAC(Covariance):
    """Newey and West's (1987), with Bartlett's weights, on the rows in their order or `periods`.

    Rows of one series and time are summed, as by Driscoll and Kraay (1998). Series are laid end to
    end, beyond the reach of each other's lags.
    """

    independent_rows = False

    @cached_property
    def _places(self) -> Array:
        if (periods := self.options.periods) is None:
            return np.arange(len(self.design.weights))
        span = self.options.maxlags + 1
        times = periods[:, 0] * (periods[:, 1].max() + span) + periods[:, 1]
        distinct, place = np.unique(times, return_inverse=True)
        return np.append(0, np.cumsum(np.minimum(np.diff(distinct), span)))[place]

    def variance_of(self, scores: Array) -> Array:
        span = self.options.maxlags + 1
        if self.options.periods is not None:
            sums = [np.bincount(self._places, own) for own in scores.reshape(-1, scores.shape[-1])]
            scores = np.reshape(sums, (*scores.shape[:-1], self._places.max() + 1))
        # Bartlett's weights are the overlaps of moving windows.
        padding = [(0, 0)] * (scores.ndim - 1) + [(span, span - 1)]
        running = np.cumsum(np.pad(scores, padding), axis=-1)
        return self.design.nobs * outer(running[..., span:] - running[..., :-span]) / span

    def small_sample_factor(self, n_parameters: Any) -> Any:
        taken = n_parameters + self.design.n_absorbed
        return self.design.nobs / residual_df(self, taken) if self.options.use_correction else 1.0

    def folds(self, level: Array, generator: np.random.Generator) -> Array:
        return self._places * self.options.folds // (self._places.max() + 1)

    def resample(self, generator: np.random.Generator) -> Array:
        """Moving averages of gamma variables, with mean and variance 1 and Bartlett's overlaps."""
        n, span = self._places.max() + 1, self.options.maxlags + 1
        draws = np.convolve(generator.gamma(1 / span, size=n + span - 1), np.ones(span), "valid")
        return self.design.weights * np.maximum(draws[self._places], NEGLIGIBLE)
