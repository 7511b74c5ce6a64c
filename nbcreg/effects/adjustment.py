"""Regression adjustment: averages of a weighted regression's predictions, and their errors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._support.tolerances import HALF_THE_DIGITS, ROUNDING, TINY
from .._support.typing import Array
from ..covariance.estimates import Estimates
from ..covariance.null_laws import degrees_of_freedom
from ..estimation.absorption import Absorption
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.information import Information, WorkingModel
from ..estimation.problem import Problem

# Of an error's variance, left in its residual. Less would enlarge little but rounding.
_LEAST_RESIDUAL_SHARE = 0.02
# A predictor that the other columns all but explain is extrapolated wildly. It is left out if it
# would add so many times the estimate's variance, which about triples its error.
_MOST_INFLATION = 9


@dataclass(frozen=True, eq=False)
class Average:
    """An estimate, `weights @ response`, with the residuals and each row's `own` weighted term.

    The residuals are enlarged for their leverage.
    """

    value: float
    weights: Array
    residuals: Array
    own: Array

    def plus(self, values: Array, target: Array) -> "Average":
        """Return it with the average of known `values` added."""
        mean = float(target @ values)
        return replace(self, value=self.value + mean, own=self.own + target * (values - mean))


def _deviation(values: Array) -> float:
    """Return the standard deviation, or 0 if it is only the rounding of a constant."""
    deviation = float(np.std(values))
    return deviation if deviation > ROUNDING * np.abs(values).max() else 0.0


class Regression:
    """Weighted least squares on the columns `x` of some `rows`, and on any absorbed effects.

    `leveraged` are the absorbed factors whose effects take something from the clusters' sums.
    A direction of the columns with less variance than `least` is left out. `ridge` has each
    column's penalty, in rows. So many of the columns were `selected` for their fit to these rows,
    and each takes a second degree of freedom from the residuals.
    """

    def __init__(
        self,
        x: Array,
        weights: Array,
        counts: Array | None,
        rows: Any = slice(None),
        absorption: Absorption | None = None,
        leveraged: Array | None = None,
        least: float = ROUNDING,
        ridge: Array | None = None,
        selected: int = 0,
    ) -> None:
        self._x = x[rows] if isinstance(rows, slice) else x.T.take(rows, axis=1).T
        self._rows, self._absorption, self._n = rows, absorption, len(weights)
        self._latest: tuple[Array, Array] | None = None
        self._weights = weights = weights[rows] / weights[rows].sum()
        self._single = weights if counts is None else weights / counts[rows]
        within = self._within(self._x)
        gram, row_share = (within.T * weights) @ within, weights @ self._single
        values, vectors = np.linalg.eigh(
            gram if ridge is None else gram + np.diag(ridge * row_share)
        )
        kept = values > least * values.max(initial=1)
        self._whiten = vectors[:, kept] / np.sqrt(values[kept])
        self._basis = basis = within @ self._whiten
        self._x_effects = None if absorption is None else self._x - within
        # With equal error variances a residual's is 1 - 2 H_ii + sum_j H_ij^2.
        squares = (basis.T * (weights * self._single)) @ basis
        self._left = 1 + np.einsum(
            "ij,ij->i", basis @ squares - 2 * self._single[:, None] * basis, basis
        )
        for codes in [] if absorption is None else absorption.codes.T[leveraged]:
            totals, squares = (np.bincount(codes, weights * w)[codes] for w in (1, self._single))
            self._left += squares / totals**2 - 2 * self._single / totals
        self._left /= 1 + selected * row_share

    @property
    def rank(self) -> int:
        return self._basis.shape[1]

    def residuals(self, response: Array) -> Array:
        within = self._response_within(response)
        return within - self._basis @ ((self._weights * within) @ self._basis)

    def _response_within(self, response: Array) -> Array:
        """The latest is remembered, since many averages share a response."""
        if self._latest is None or self._latest[0] is not response:
            size = max(float(np.std(response)), TINY)
            self._latest = response, self._within(response[self._rows] / size) * size
        return self._latest[1]

    def _within(self, x: Array) -> Array:
        if self._absorption is None or not x.size:
            return x
        x = np.array(x, order="F")
        self._absorption.demean(x.reshape(len(x), -1, order="F"), self._weights)
        return x

    def average(
        self,
        response: Array,
        target: Array,
        at: Array,
        predictor: tuple[Array, Array] | None = None,
        is_change: bool = False,
    ) -> Average:
        """Average the predictions at the columns `at`, with the `target` weights, which sum to 1.

        `predictor` is one more column: as observed, and at `at`. If those are changes of the
        columns, the absorbed effects drop out.
        """
        basis, weights, rows, left = self._basis, self._weights, self._rows, self._left
        y = self._response_within(response)
        keeps_effects = self._x_effects is not None and not is_change
        if keeps_effects:
            at = at - self._x_effects
        slopes, aim = (weights * y) @ basis, target @ at @ self._whiten
        residuals, implied = y - basis @ slopes, basis @ aim
        predicted = at @ (self._whiten @ slopes)
        if predictor is not None and (deviation := _deviation(predictor[0][rows])):
            observed, moved = predictor[0][rows] / deviation, predictor[1] / deviation
            within = self._within(observed)
            loadings = (weights * within) @ basis
            rest = within - basis @ loadings
            moved = moved - at @ (self._whiten @ loadings)
            moved = moved - (observed - within) if keeps_effects else moved
            least = (target @ moved) ** 2 / (_MOST_INFLATION * max(weights @ implied**2, 1))
            if (variance := (weights * rest) @ within) > max(least, HALF_THE_DIGITS):
                slope = (weights * rest) @ y / variance
                residuals, predicted = residuals - slope * rest, predicted + slope * moved
                implied = implied + rest * (target @ moved / variance)
                squares = (weights * self._single) @ rest**2 / variance
                left = left + rest**2 / variance * (squares - 2 * self._single)
        if keeps_effects:
            assert self._absorption is not None
            predicted = predicted + response - y
            effects = self._absorption.effects_of(target / weights, weights)
            implied = implied + self._absorption.by_row(effects)
        value, found = float(target @ predicted), np.zeros((2, self._n))
        found[0, rows] = weights * implied
        found[1, rows] = residuals / np.sqrt(np.maximum(left, _LEAST_RESIDUAL_SHARE))
        return Average(value, found[0], found[1], target * (predicted - value))


class _ImpliedWeights(WorkingModel):
    """An average as a regression on its own weights, apart on each of the `sides` of a comparison.

    That gives it the leverages of a difference in means, which are what few clusters lack.
    """

    def __init__(
        self, weights: Array, residuals: Array, sides: Array, counts: Array | None
    ) -> None:
        self._roots = 1.0 if counts is None else np.sqrt(counts)
        self._weights, self._residuals, self._sides = weights, residuals, sides
        self._used = (
            np.flatnonzero(np.bincount(sides, weights != 0)) if weights.any() else sides[:1]
        )

    def regressors(self) -> Array:
        return (self._weights / self._roots * (self._sides == self._used[:, None])).T

    @property
    def residuals(self) -> Array:
        return self._residuals * self._roots

    def exposures(self, directions: Array) -> Array:
        return (self.regressors() @ directions.T)[None]

    def linearized(self) -> tuple[Information, Array]:
        """Return its information, and the direction of the average."""
        count = len(self._used)

        def row_scores(directions: Array) -> Array:
            return self.exposures(directions)[0].T * self.residuals

        information = Information(np.zeros(count), np.eye(count), np.eye(count), row_scores, self)
        return information, np.ones((1, count))


@dataclass(frozen=True, eq=False)
class Scored:
    """A value with the rows' scores, and the `weights` that they have in it, by their `sides`."""

    value: float
    scores: Array
    weights: Array
    sides: Array

    @classmethod
    def of(cls, average: Average, sides: Array, problem: Problem) -> "Scored":
        counts = problem.design.counts
        working = _ImpliedWeights(average.weights, average.residuals, sides, counts)
        scores = problem.covariance.scores(*working.linearized())[0] + average.own
        return cls(average.value, scores, average.weights, sides)

    @classmethod
    def average(cls, parts: list["Scored"], shares: Array) -> "Scored":
        shares = shares / shares.sum()
        scores, weights = np.zeros((2, len(parts[0].scores)))
        for part, share in zip(parts, shares, strict=True):
            scores, weights = scores + share * part.scores, weights + share * part.weights
        return cls(float(shares @ [part.value for part in parts]), scores, weights, parts[0].sides)

    def times(self, factor: float, value: float | None = None) -> "Scored":
        value = factor * self.value if value is None else value
        return Scored(value, factor * self.scores, factor * self.weights, self.sides)

    def __sub__(self, other: "Scored") -> "Scored":
        scores, weights = self.scores - other.scores, self.weights - other.weights
        return Scored(self.value - other.value, scores, weights, self.sides)

    def over(self, other: "Scored") -> "Scored":
        """The delta method. The ratio rests on the clusters that its numerator does."""
        ratio = self.value / other.value
        return replace(self, value=ratio, scores=(self.scores - ratio * other.scores) / other.value)

    def degrees(self, problem: Problem) -> DegreesOfFreedom:
        if not self.weights.any():
            return DegreesOfFreedom()
        working = _ImpliedWeights(self.weights, self.weights, self.sides, problem.design.counts)
        information, direction = working.linearized()
        return degrees_of_freedom(problem, information, direction[None], 1)[0]


def estimates_of(problem: Problem, found: list[Scored]) -> Estimates:
    return Estimates.of_scores(
        np.array([own.value for own in found]),
        np.array([own.scores for own in found]),
        problem.covariance,
        [own.degrees(problem) for own in found],
        problem.covariance.factor_for_means,
    )
