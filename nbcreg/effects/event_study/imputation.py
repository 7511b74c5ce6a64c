"""Differences in differences by imputation (Borusyak, Jaravel and Spiess, 2024), on residuals.

The model's untreated prediction is taken from the response. Absorbed effects and controls are
fitted to what is left in the untreated rows, and what they leave in the treated ones is averaged.
"""

from dataclasses import replace

import numpy as np

from ..._support.tolerances import HALF_THE_DIGITS, ROUNDING
from ..._support.typing import Array
from ...estimation.absorption import Absorption
from ...estimation.problem import Problem
from ..adjustment import Average, Regression, Scored
from ..marginal.averages import Margin
from ..marginal.influence import Influence


def matched_rows(codes: Array, treated: Array) -> Array:
    """Return the rows whose levels the untreated rows hold, and connect."""
    held = [np.bincount(own, ~treated) > 0 for own in codes.T]
    matched = np.all([own[level] for own, level in zip(held, codes.T, strict=True)], axis=0)
    if matched.any():
        renumbered = np.column_stack(
            [(np.cumsum(own) - 1)[level] for own, level in zip(held, codes.T, strict=True)]
        )
        matched[matched] = Absorption(renumbered[~treated]).are_connected(renumbered[matched])
    return matched


class Imputation:
    """`untreated` is the margin whose value in each row is the model's untreated prediction."""

    def __init__(
        self,
        problem: Problem,
        absorption: Absorption,
        controls: Array,
        response: Array,
        influence: Influence,
        untreated: Margin,
        treated: Array,
        sides: Array,
    ) -> None:
        self._problem, self._absorption, self._controls = problem, absorption, controls
        self._influence, self._untreated, self._sides = influence, untreated, sides
        self._response, self._residuals = response, response - influence.predictions(untreated)
        # Treated rows get all but no weight, so that their levels keep their numbers.
        self._weights = problem.weights * np.where(treated, ROUNDING, 1)
        self._regression = self._regress(controls)
        self._gaps = self._regression.residuals(self._residuals)

    def _regress(self, x: Array) -> Regression:
        absorption, counts = self._absorption, self._problem.design.counts
        crossing = self._problem.covariance.crossing_factors(absorption) & (absorption.ranks > 0)
        return Regression(
            x, self._weights, counts, slice(None), absorption, crossing, HALF_THE_DIGITS / 10
        )

    def _scored(self, average: Average) -> Scored:
        """The model is an estimate too, and the rows move the effect through it."""
        found = Scored.of(average, self._sides, self._problem)
        through = self._influence.of_predictions(self._untreated, average.weights)
        return replace(found, scores=found.scores - through)

    def _target(self, rows: Array) -> Array:
        return self._problem.weights * rows / (self._problem.weights @ rows)

    def effect(self, rows: Array) -> Scored:
        """Return the mean effect on these treated rows."""
        target = self._target(rows)
        imputed = self._regression.average(self._residuals, target, self._controls)
        value = float(target @ self._gaps)
        residuals = np.where(rows, self._gaps - value, imputed.residuals)
        return self._scored(Average(value, target - imputed.weights, residuals, 0 * target))

    def mean(self, rows: Array, like: Scored) -> Scored:
        """Return the response's mean in these rows."""
        target = self._target(rows)
        value = float(target @ self._response)
        return Scored(value, target * (self._response - value), target, like.sides)

    def leads(self, indicators: Array) -> list[Scored]:
        """Return the placebo effects of the first of these columns, as many as are identified."""
        x = np.column_stack([indicators, self._controls])
        for count in range(indicators.shape[1], 0, -1):
            own = np.delete(x, np.arange(count, indicators.shape[1]), axis=1)
            if (regression := self._regress(own)).rank == self._regression.rank + count:
                break
        else:
            return []
        target, found = self._problem.weights, []
        for direction in np.eye(own.shape[1])[:count]:
            at = np.broadcast_to(direction, own.shape)
            average = regression.average(self._residuals, target, at, is_change=True)
            found.append(self._scored(average))
        return found
