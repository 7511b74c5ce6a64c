"""Covariances for independent rows, and for rows that follow each other in time."""

from typing import Any

import numpy as np
from scipy import linalg

from .._support.tolerances import NEGLIGIBLE
from .._support.typing import Array
from ..estimation.dependence import Covariance, outer
from ..estimation.design import Design
from ..estimation.fit import Information


def residual_df(covariance: Covariance, n_parameters: Any) -> Any:
    nobs = covariance.design.nobs
    if nobs <= np.max(n_parameters):
        raise ValueError(
            f"cov_type={covariance.options.cov_type!r} needs more rows than the "
            f"{np.max(n_parameters)} slopes and cutpoints, and there are {nobs:g}. Use fewer "
            "thresholds or columns."
        )
    return nobs - n_parameters


def working_model(design: Design, information: Information) -> tuple[Array, Array, Array]:
    """Return Q and R of the columns, and the residuals, weighted by the rows' curvatures.

    That is the least-squares problem of a Newton step. Absorbed effects are projected out of it.
    """
    assert information.columns is not None and information.row_derivatives is not None
    slopes, curvatures = information.row_derivatives()
    weights = np.maximum(curvatures, 1e-14 * design.weights)
    x = np.asfortranarray(design.standardized(information.columns))
    if design.absorption is None:
        x = np.column_stack([x - weights @ x / weights.sum(), np.ones(len(x))])
    else:
        design.absorption.demean(x, weights)
    x *= np.sqrt(weights)[:, None]
    q, triangle = linalg.qr(x, mode="economic", overwrite_a=True, check_finite=False)
    return q, triangle, slopes / np.sqrt(weights)


class ModelBased(Covariance):
    model_based = True

    def variance(self, information: Information, directions: Array, dispersion: Any) -> Array:
        variance = directions @ information.model_variance @ directions.swapaxes(-1, -2)
        return variance * np.asarray(dispersion)[..., None, None]

    def fitting_factor(self, factor: Any, columns: Array, directions: Array) -> Any:
        return factor


class HC0(Covariance):
    def variance(self, information: Information, directions: Array, dispersion: Any) -> Array:
        return self.variance_of(information.row_scores(directions))


class HC1(HC0):
    def small_sample_factor(self, n_parameters: Any) -> Any:
        return self.design.nobs / residual_df(self, n_parameters + self.design.n_absorbed)


class HC3(Covariance):
    """Each score is divided by one less its row's leverage, as leaving the row out would."""

    stacks = False

    def variance(self, information: Information, directions: Array, dispersion: Any) -> Array:
        scores, design = information.row_scores(directions), self.design
        if information.columns is not None:
            q = working_model(design, information)[0]
            leverages = np.einsum("ij,ij->i", q, q) / (
                1 if design.counts is None else design.counts
            )
            # A row that is fitted exactly has no residual to enlarge.
            scores = scores / np.where(leverages < 1 - 1e-7, 1 - leverages, 1)
        return self.variance_of(scores)

    def small_sample_factor(self, n_parameters: Any) -> Any:
        return self.design.nobs / residual_df(self, self.design.n_absorbed)


class HAC(Covariance):
    """Newey and West's (1987), with Bartlett's weights, on the rows in their order."""

    def variance(self, information: Information, directions: Array, dispersion: Any) -> Array:
        return self.variance_of(information.row_scores(directions))

    def variance_of(self, scores: Array) -> Array:
        span = self.options.maxlags + 1
        # Bartlett's weights are the overlaps of moving windows.
        padding = [(0, 0)] * (scores.ndim - 1) + [(span, span - 1)]
        running = np.cumsum(np.pad(scores, padding), axis=-1)
        return self.design.nobs * outer(running[..., span:] - running[..., :-span]) / span

    def small_sample_factor(self, n_parameters: Any) -> Any:
        taken = n_parameters + self.design.n_absorbed
        return self.design.nobs / residual_df(self, taken) if self.options.use_correction else 1.0

    def folds(self, level: Array, generator: np.random.Generator) -> Array:
        return np.arange(len(level)) * self.options.folds // len(level)

    def resample(self, generator: np.random.Generator) -> Array:
        """Moving averages of gamma variables, with mean and variance 1 and Bartlett's overlaps."""
        n, span = len(self.design.weights), self.options.maxlags + 1
        draws = np.convolve(generator.gamma(1 / span, size=n + span - 1), np.ones(span), "valid")
        return self.design.weights * np.maximum(draws, NEGLIGIBLE)
