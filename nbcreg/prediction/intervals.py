"""Prediction intervals: from the model's own error distribution, or cross-conformal."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._support.tolerances import ROUNDING
from .._support.typing import Array
from .._support.warnings import InferenceWarning, warn
from ..distribution.transformation import Transformation
from ..storage.migrations import Document
from .fitted_range import is_beyond

_BISECTIONS = 24


class Intervals(ABC):
    """Equal-tailed prediction intervals for m rows, at any level."""

    @abstractmethod
    def limits(self, g: Transformation, index: Array, alpha: float) -> Array:
        """Return the (m, 2) limits, given the whole fit's g and the rows' linear index."""

    def is_cut_short(self, g: Transformation, index: Array, alpha: float) -> Array:
        """Flag the limits that stop at the range of the fitted responses, as an array (m, 2)."""
        return np.zeros((len(index), 2), bool)

    @abstractmethod
    def to_document(self) -> Document:
        """Return plain data, which `restore_intervals` reads."""


@dataclass(frozen=True, eq=False)
class ModelIntervals(Intervals):
    """g⁻¹(x'β̂ + s·F⁻¹(q)), where the `error_scale` s allows for the error in the slopes.

    Any `doubt` about their coverage is issued as a warning with the limits.
    """

    error_scale: Array
    doubt: str | None = None

    def limits(self, g: Transformation, index: Array, alpha: float) -> Array:
        if self.doubt:
            warn(InferenceWarning(self.doubt))
        return g.inverse(self._latent_limits(g, index, alpha))

    def is_cut_short(self, g: Transformation, index: Array, alpha: float) -> Array:
        return is_beyond(g, self._latent_limits(g, index, alpha))

    def _latent_limits(self, g: Transformation, index: Array, alpha: float) -> Array:
        errors = g.link.quantile(np.array([alpha / 2, 1 - alpha / 2]))
        return index[:, None] + np.outer(self.error_scale, errors)

    def to_document(self) -> Document:
        return {"kind": "model", **vars(self)}


@dataclass(frozen=True, eq=False)
class ConformalIntervals(Intervals):
    """CV+ (Barber, Candès, Ramdas and Tibshirani, 2021), on the scale of ĝ.

    Each training row i, held out in fold k, proposes the value ĝₖ⁻¹(x'β̂ₖ + rᵢ) for a new row x.
    The limits are the ⌊α(n + 1) / 2⌋-th smallest and largest of these n values. They are found by
    bisection on the number of proposals below a value, so no matrix of rows by rows is formed.

    With G clusters, each cluster weighs as one of G + 1 units, the last being the new cluster. Each
    limit then leaves the share (α(G + 1) / 2 − 1) / G of the proposals outside (Lee, Barber and
    Willett, 2023).

    Attributes
    ----------
    transformations : list of Transformation
        Each fold's ĝ.
    residuals, weights : list of ndarray
        Each fold's sorted residuals, and their rows' shares of the sample.
    indices : ndarray of shape (folds, m)
        Each fold's linear index for the new rows.
    n_units : float
        The effective number of exchangeable units.
    units : {"rows", "clusters"}
        What they are.
    """

    transformations: list[Transformation]
    residuals: list[Array]
    weights: list[Array]
    indices: Array
    n_units: float
    units: str

    def limits(self, g: Transformation, index: Array, alpha: float) -> Array:
        n_units, units = self.n_units, self.units
        rank = alpha / 2 * (n_units + 1) + ROUNDING
        is_known = ~np.isnan(self.indices.sum(axis=0))
        limits = np.full((len(is_known), 2), np.nan)
        if rank < 1:
            warn(
                InferenceWarning(
                    f"Conformal intervals at alpha={alpha:g} need at least "
                    f"{np.ceil(2 / alpha - 1 - ROUNDING):.0f} {units}, and there are in effect "
                    f"{n_units:.0f}, so they are unbounded. Give an alpha of at least "
                    f"{math.ceil(2000 / (n_units + 1) - ROUNDING) / 1000:g}, or fit more {units}."
                )
            )
            limits[is_known] = -np.inf, np.inf
            return limits
        if units == "clusters":
            shares = [(rank - 1) / n_units + ROUNDING, 1 - (rank - 1) / n_units]
        else:
            shares = [math.floor(rank) / n_units, 1 - (math.floor(rank) - 1) / n_units]
        for side, share in enumerate(shares):
            limits[is_known, side] = self._quantile(self.indices[:, is_known], share - ROUNDING)
        return limits

    def _quantile(self, indices: Array, share: float) -> Array:
        """Return, for each row, the smallest proposal that has this share at or below it."""
        cumulative = [np.append(0, np.cumsum(weights)) for weights in self.weights]
        folds = list(zip(self.transformations, self.residuals, cumulative, indices, strict=True))
        # A quantile of the mixture lies between the folds' own.
        by_fold = [
            g.inverse(index + residuals[np.searchsorted(sums[1:], share * sums[-1])])
            for g, residuals, sums, index in folds
        ]
        low, high = np.min(by_fold, axis=0), np.max(by_fold, axis=0)
        lowest = low
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            share_below = sum(
                sums[np.searchsorted(residuals, g.ceiling(middle) - index, "right")]
                for g, residuals, sums, index in folds
            )
            low, high = np.where(share_below >= share, (low, middle), (middle, high))
        # The answer is a proposal, so that the limits of a count are counts.
        for g, residuals, _, index in folds:
            n_below = np.searchsorted(residuals, g.ceiling(high) - index + ROUNDING, "right")
            nearest = g.inverse(index + residuals[np.maximum(n_below - 1, 0)])
            lowest = np.where(n_below > 0, np.maximum(lowest, np.minimum(nearest, high)), lowest)
        return lowest

    def to_document(self) -> Document:
        transformations = [g.to_document() for g in self.transformations]
        return {"kind": "conformal", **vars(self), "transformations": transformations}


def restore_intervals(document: Document) -> Intervals:
    """Build the intervals that `Intervals.to_document` described."""
    if document["kind"] == "model":
        return ModelIntervals(document["error_scale"], document.get("doubt"))
    transformations = list(map(Transformation.from_document, document["transformations"]))
    keys = "residuals", "weights", "indices", "n_units", "units"
    return ConformalIntervals(transformations, *(document[key] for key in keys))
