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

_BISECTIONS = 24


class Intervals(ABC):
    """Equal-tailed prediction intervals for m rows, at any level."""

    @abstractmethod
    def limits(self, g: Transformation, index: Array, alpha: float) -> Array:
        """Return the (m, 2) limits, given the whole fit's g and the rows' linear index."""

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
        errors = g.link.quantile(np.array([alpha / 2, 1 - alpha / 2]))
        return g.inverse(index[:, None] + np.outer(self.error_scale, errors))

    def to_document(self) -> Document:
        return {"kind": "model", **vars(self)}


@dataclass(frozen=True, eq=False)
class ConformalIntervals(Intervals):
    """CV+ (Barber, Candès, Ramdas and Tibshirani, 2021), on the scale of ĝ.

    Each training row i, held out in fold k, proposes the value ĝₖ⁻¹(x'β̂ₖ + rᵢ) for a new row x.
    The limits are the ⌊α(n + 1) / 2⌋-th smallest and largest of these n values. They are found by
    bisection on the number of proposals below a value, so no matrix of rows by rows is formed.

    Attributes
    ----------
    transformations : list of Transformation
        Each fold's ĝ.
    residuals, weights : list of ndarray
        Each fold's sorted residuals, and their rows' shares of the sample.
    indices : ndarray of shape (folds, m)
        Each fold's linear index for the new rows.
    """

    transformations: list[Transformation]
    residuals: list[Array]
    weights: list[Array]
    indices: Array

    def limits(self, g: Transformation, index: Array, alpha: float) -> Array:
        # Kish's effective number of rows, which is their number if the weights are equal.
        n_rows = 1 / sum(weights @ weights for weights in self.weights)
        rank = math.floor(alpha / 2 * (n_rows + 1) + ROUNDING)
        is_known = ~np.isnan(self.indices.sum(axis=0))
        limits = np.full((len(is_known), 2), np.nan)
        if rank < 1:
            warn(
                InferenceWarning(
                    f"Conformal intervals at alpha={alpha:g} need at least "
                    f"{math.ceil(2 / alpha - 1 - ROUNDING)} rows, and there are {n_rows:.0f}, so "
                    "they are unbounded. Give a larger alpha, or fit more rows."
                )
            )
            limits[is_known] = -np.inf, np.inf
            return limits
        for side, share in enumerate([rank / n_rows, 1 - (rank - 1) / n_rows]):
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
    return ConformalIntervals(
        transformations, document["residuals"], document["weights"], document["indices"]
    )
