"""Estimate the transformation g, given the slopes, and map between y and the latent scale."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from .._support.tolerances import TINY
from .._support.typing import Array
from ..estimation.cells import Cells
from ..estimation.fit import Fit
from ..estimation.links import LINKS, PROBIT, Link
from ..estimation.problem import Problem
from .smoothing import SmoothSteps

# A continued g is linear for this many error scales beyond the fitted range.
_REACH = 1e3


class Transformation:
    """The estimate of the increasing function g in g(y) = x'β + ε.

    The response is divided into K *cells*: its distinct values, or intervals if it is censored. The
    estimate consists of an *edge*, the value of g between each cell and the next, and a *score*,
    the value of g that stands for each cell. The variable z = g(y) is called the latent response.

    The full likelihood estimates the edges itself. Otherwise edge k solves

        Σᵢ wᵢ F(edgeₖ - xᵢ'β) = the share of the rows in cells 0 to k,

    where F is the error's distribution function and the row weights w sum to 1. Score k solves the
    same equation with only half of cell k counted, which is its mid-rank.

    A value that occurs once corresponds to its score alone, and g is linear between such values. A
    tied value or an interval corresponds to the whole range of z between its two edges, so
    predictions of a discrete response stay on its support. The data say nothing about the inside
    of an open-ended cell, such as "over 100", so results there are NaN.

    Attributes
    ----------
    cells : Cells
        The cells of the response.
    link : Link
        The distribution of the error.
    masses : array of shape (K,)
        The share of the rows in each cell.
    edges : array of shape (K - 1,)
        The value of g between neighbouring cells.
    scores : array of shape (K,)
        The value of g that stands for each cell.
    error : float
        The scale of the error to use in quantiles and prediction intervals. It is 1 unless the
        slopes were corrected for bias.
    bias_factor : float
        The factor by which the bias correction multiplies the slopes.
    """

    def __init__(self, problem: Problem, fit: Fit, cells: Cells) -> None:
        self.cells = cells
        self.link = problem.likelihood.link
        self.masses = cells.shares(problem.weights)
        self.edges, self.scores = self._estimate(problem, fit)
        self._complete(cells.weights_of_known_rows(problem.design.counts) > 1, problem.bias_factor)

    @classmethod
    def of_distributions(
        cls, link: Link, cells: Cells, masses: Array, is_tied: Array, index: Array, weights: Array
    ) -> "Transformation":
        """Return the estimate from the distributions of the response and of the index alone.

        The K `cells` have these `masses`, and `is_tied` flags those whose value several rows have.
        The values `index` of x'β have `weights` that sum to 1.
        """
        g = object.__new__(cls)
        g.cells, g.link, g.masses = cells, link, masses
        g.edges, g.scores = g._matching(index, weights)
        g._complete(is_tied, bias_factor=1.0)
        return g

    def _complete(self, is_tied: Array, bias_factor: float) -> None:
        """Set the attributes that follow from the edges and the scores."""
        cells = self.cells
        self._y_knots, self._z_knots = self._knots(is_tied)
        # What interpolation gives beyond the knots. None repeats the value at the nearest knot.
        self._fill_below = np.nan if np.isinf(cells.low[0]) else None
        self._fill_above = np.nan if np.isinf(cells.high[-1]) else None
        # An overfitted model understates the error's scale, so quantiles need it widened. Means
        # do not, since the noise in the fitted index makes up for it on average. The same holds
        # for the probabilities of a binary response.
        self.error = 1 / bias_factor if len(cells) > 2 else 1.0
        self.bias_factor = bias_factor
        self._mean_tables: dict[float, SmoothSteps] = {}
        self._smooth_inverses: dict[float, SmoothSteps] = {}

    def to_document(self) -> dict[str, Any]:
        """Return the estimate as plain data. The keys are part of the format of saved results."""
        cells = self.cells
        return {
            "link": self.link.name,
            "cells": {
                "low": cells.low,
                "high": cells.high,
                "first": cells.first,
                "last": cells.last,
            },
            "masses": self.masses,
            "edges": self.edges,
            "scores": self.scores,
            "latent_knots": self._z_knots,
            "response_knots": self._y_knots,
            "beyond": [self._fill_below, self._fill_above],
            "error_scale": self.error,
            "bias_factor": self.bias_factor,
        }

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Transformation":
        """Return the estimate that `to_document` described, without needing its model."""
        restored = object.__new__(cls)
        restored.link = LINKS[document["link"]]
        restored.cells = Cells(**document["cells"])
        restored.masses = document["masses"]
        restored.edges = document["edges"]
        restored.scores = document["scores"]
        restored._z_knots = document["latent_knots"]
        restored._y_knots = document["response_knots"]
        restored._fill_below, restored._fill_above = document["beyond"]
        restored.error = document["error_scale"]
        restored.bias_factor = document["bias_factor"]
        restored._mean_tables = {}
        restored._smooth_inverses = {}
        return restored

    def _estimate(self, problem: Problem, fit: Fit) -> tuple[Array, Array]:
        """Return the edges and the scores."""
        index = problem.index(fit)
        edges = problem.likelihood.cell_edges(fit)
        if edges is not None:
            error_scale = float(np.mean(problem.likelihood.error_scales(fit)))
            return edges, self._scores_between(edges, index, error_scale)
        return self._matching(index, problem.weights)

    def _matching(self, index: Array, weights: Array) -> tuple[Array, Array]:
        """Return the edges and the scores at which the model gives each cell its share of rows."""
        latent_cdf = SmoothSteps(index, weights, self.link)
        cumulative = np.cumsum(self.masses)
        return latent_cdf.inverse(cumulative[:-1]), latent_cdf.inverse(cumulative - self.masses / 2)

    def _scores_between(self, edges: Array, index: Array, error_scale: float) -> Array:
        """Return the approximate median of the latent response within each cell.

        The latent response is taken to have the error's distribution, shifted by the mean of the
        index and stretched to the variance of the index plus the error.
        """
        center = index.mean()
        width = np.sqrt(error_scale**2 + index.var() / self.link.variance)
        cumulative = np.concatenate([[0], self.link.cdf((edges - center) / width), [1]])
        midpoints = np.clip((cumulative[1:] + cumulative[:-1]) / 2, TINY, 1 - 1e-16)
        scores = center + width * self.link.quantile(midpoints)
        return np.clip(scores, np.append(-np.inf, edges), np.append(edges, np.inf))

    def _knots(self, is_tied: Array) -> tuple[Array, Array]:
        """Return the y and the z of the points through which the inverse of g is interpolated.

        Each cell gives two points, for its start and its end. An infinite end gives none.
        """
        cells, edges, scores = self.cells, self.edges, self.scores
        is_interval = cells.low < cells.high
        spans_edges = is_interval | is_tied
        # The first and last cells have no outer edge. An interval there is centred on its score.
        lowest = scores[0] + (scores[0] - edges[0]) if is_interval[0] else scores[0]
        highest = scores[-1] + (scores[-1] - edges[-1]) if is_interval[-1] else scores[-1]
        starts = np.where(spans_edges, np.append(lowest, edges), scores)
        ends = np.where(spans_edges, np.append(edges, highest), scores)
        y = np.column_stack([cells.low, cells.high]).ravel()
        z = np.column_stack([starts, ends]).ravel()
        is_finite = np.isfinite(y)
        return y[is_finite], z[is_finite]

    @property
    def is_open(self) -> bool:
        """Whether the first or last cell is open-ended, so that a tail of y is unknown."""
        return self._fill_below is not None or self._fill_above is not None

    def is_tied(self, end: int) -> bool:
        """Return whether several rows have the lowest value (`end` 0) or the highest (-1)."""
        first, second = self._z_knots[:2] if end == 0 else self._z_knots[-2:]
        return bool(first < second)

    def continued(self, lowest: float | None, highest: float | None) -> "Transformation":
        """Return a copy whose g goes on linearly down to y = `lowest`, and up to `highest`.

        Either may be infinite, or None to leave that end as it is. The slope is that of the chord
        over the outer tenth of the range of g, and over at least one error scale, since the last
        few points alone are too noisy. The copy serves `forward`, `inverse` and `ceiling` only.
        """
        y, z, g = self._y_knots, self._z_knots, self._g_at_knots
        width = max(1.0, (z[-1] - z[0]) / 10)
        for bound, end, side in ((lowest, 0, -1), (highest, -1, 1)):
            if bound is None:
                continue
            y_end, z_end = self._y_knots[end], self._z_knots[end]
            slope = abs(y_end - self.inverse(z_end - side * width)) / width
            slope = slope or np.ptp(self._y_knots) / np.ptp(self._z_knots)
            reach = min(abs(bound - y_end) / slope, _REACH)
            at = len(y) if end else 0
            y = np.insert(y, at, bound if reach < _REACH else y_end + side * reach * slope)
            z, g = (np.insert(knots, at, z_end + side * reach) for knots in (z, g))
        continued = copy.copy(self)
        continued._y_knots, continued._z_knots, continued._g_at_knots = y, z, g
        return continued

    def known_points(self) -> tuple[Array, Array, Array]:
        """Return the values of y at which g is estimated, their shares of the rows, and g there.

        An exact value gives its score. An interval gives the edge at its upper end, so the last
        cell gives nothing if it is an interval.
        """
        cells = self.cells
        is_exact = cells.low == cells.high
        has_upper_edge = np.arange(len(cells)) < len(cells) - 1
        is_known = is_exact | has_upper_edge
        g = np.where(is_exact, self.scores, np.append(self.edges, 0))
        shares = self.masses[is_known]
        return cells.high[is_known], shares / shares.sum(), g[is_known]

    @cached_property
    def _g_at_knots(self) -> Array:
        """The value of g at each knot. Both knots of a tied value get that value's score."""
        is_exact = np.repeat(self.cells.low == self.cells.high, 2)
        is_finite = np.isfinite(np.column_stack([self.cells.low, self.cells.high]).ravel())
        return np.where(is_exact[is_finite], np.repeat(self.scores, 2)[is_finite], self._z_knots)

    def forward(self, y: Array) -> Array:
        """Return g(y). Beyond the observed range it is constant, or NaN in an open-ended cell."""
        return np.interp(y, self._y_knots, self._g_at_knots, self._fill_below, self._fill_above)

    def inverse(self, z: Array) -> Array:
        """Return the response that corresponds to each latent value `z`."""
        return np.interp(z, self._z_knots, self._y_knots, self._fill_below, self._fill_above)

    def ceiling(self, y: Array) -> Array:
        """Return the largest latent z whose response is at most `y`.

        So P(Y ≤ y given x) = F(z - x'β). At a tied value this is the upper edge of its cell,
        whereas `forward` gives the cell's score.
        """
        y_knots, z_knots = self._y_knots, self._z_knots
        segment = np.clip(np.searchsorted(y_knots, y, side="right") - 1, 0, len(y_knots) - 2)
        y_start, y_end = y_knots[segment], y_knots[segment + 1]
        z_start, z_end = z_knots[segment], z_knots[segment + 1]
        with np.errstate(invalid="ignore", divide="ignore"):
            fraction = np.where(y == y_end, 1, (y - y_start) / (y_end - y_start))
        z = z_start + np.clip(fraction, 0, 1) * (z_end - z_start)
        if self._fill_above is None:
            z = np.where(y >= y_knots[-1], np.inf, z)
        else:
            z = np.where(y > y_knots[-1], np.nan, z)
        return np.where(y < y_knots[0], -np.inf if self._fill_below is None else np.nan, z)

    @cached_property
    def values(self) -> Array:
        """The value that each cell contributes to a mean. For an interval it is the midpoint."""
        return (self.cells.low + self.cells.high) / 2

    def mean_table(self, size: float) -> SmoothSteps:
        """Return the conditional mean of y as a function, when the error has the scale `size`.

        With vₖ for `values`, the mean is

            E[y given x] = v₀ + Σₖ (vₖ₊₁ - vₖ) · P(x'β + size · ε > edgeₖ).

        The function that is returned takes x'β / size, and gives the sum without v₀.
        """
        if size not in self._mean_tables:
            rises = np.diff(self.values)
            self._mean_tables[size] = SmoothSteps(self.edges / size, rises, self.link.mirror)
        return self._mean_tables[size]

    @cached_property
    def finite_rises(self) -> Array:
        """The increase in y from each cell to the next. An open cell counts as its finite end."""
        finite_ends = np.where(np.isinf(self.cells.high), self.cells.low, self.cells.high)
        return np.diff(np.where(np.isinf(self.values), finite_ends, self.values))

    def smooth_inverse(self, bandwidth: float) -> SmoothSteps:
        """Return the inverse of g, smoothed by a normal kernel so that it has a derivative.

        The function that is returned takes z / bandwidth, and gives y less its lowest value.
        """
        if bandwidth not in self._smooth_inverses:
            table = SmoothSteps(self.edges / bandwidth, self.finite_rises, PROBIT)
            self._smooth_inverses[bandwidth] = table
        return self._smooth_inverses[bandwidth]
