"""Each row's influence on average effects on the mean, through the slopes, g and its own term.

The mean is S(u) = y_0 + sum_c dy_c (1 - F(e_c - u)), where the edges e_c of the response's cells
solve mean_i F(e_c - index_i) = P(y <= c). An effect is a signed sum of S at some indices.
"""

import numpy as np

from .._support.parallel import in_batches
from .._support.tolerances import NEGLIGIBLE
from .._support.typing import Array
from ..distribution.smoothing import SmoothSteps
from ..distribution.transformation import Transformation
from .marginal import Change, EffectsTask

# Half the width of the difference that stands for a derivative, in the error's units.
_HALF_STEP = 0.125
# Of the tables that each effect needs anew. A standard error needs three digits.
_FINENESS = 16


def has_influence(task: EffectsTask) -> bool:
    """Whether g follows from the slopes and the response's own distribution, as above."""
    problem, cells = task.problem, task.cells
    plain = problem.design.absorption is None and not len(task.fit.error_scale)
    exact = np.array_equal(cells.low, cells.high) and not problem.options.bias_correction
    return task.which == "mean" and task.origin is None and plain and exact


class Influence:
    def __init__(self, task: EffectsTask) -> None:
        problem, self._fit = task.problem, task.fit
        g = Transformation(problem, task.fit, task.cells)
        self._problem, self._link, self._edges = problem, g.link, g.edges
        self._index, self._weights = problem.index(task.fit), problem.weights
        self._x, self._cell = problem.design.standardized(task.fit.columns), task.cells.first
        rises = np.diff(task.cells.low)
        self._mean = SmoothSteps(g.edges, rises, g.link.mirror)
        density = SmoothSteps(self._index, self._weights, g.link).slope(g.edges)
        self._per_share = rises / np.maximum(density, NEGLIGIBLE)
        self._unit = self._through(*self._derivative(np.ones(len(self._index))))

    def _derivative(self, rate: Array) -> tuple[Array, Array, Array]:
        return self._index + _HALF_STEP, self._index - _HALF_STEP, rate / (2 * _HALF_STEP)

    def _through(self, end: Array, start: Array, factor: Array) -> tuple[Array, Array]:
        """For the average of factor (S(end) - S(start)): the rows' influence, given the slopes,
        and its gradient in the slopes, given the change."""
        weights, mean, link = self._weights * factor, self._mean, self._link
        both = SmoothSteps(np.append(start, end), np.append(weights, -weights), link, _FINENESS)
        shares = self._per_share * both.slope(self._edges)
        above = SmoothSteps(self._edges, shares, link.mirror, _FINENESS)
        own = factor * (mean(end) - mean(start)) + above(self._index)
        own -= np.append(0, np.cumsum(shares))[self._cell]
        pull = weights * (mean.slope(end) - mean.slope(start))
        pull += self._weights * above.slope(self._index)
        return own - self._weights @ own, pull @ self._x

    def _of(self, change: Change) -> tuple[Array, Array]:
        def pulled(index: Array, columns: Array) -> Array:
            return change.weighted_sum(self._weights * self._mean.slope(index), columns)

        move = change.moves(self._fit, change.step)[0]
        if change.start is not None:
            end, start = (self._index + m for m in (move, change.moves(self._fit, change.start)[0]))
            rows, gradient = self._through(end, start, np.ones(len(end)))
            direct = pulled(end, change.step) - pulled(start, change.start)
        else:
            scaled = (self._unit[0] * move[0], self._unit[1] * move[0])
            rows, gradient = scaled if len(move) == 1 else self._through(*self._derivative(move))
            direct = pulled(self._index, change.step)
        gradient[change.positions[change.positions >= 0]] += direct[change.positions >= 0]
        return rows, gradient

    def errors(self, changes: list[Change]) -> Array:
        """Return the standard errors, NaN for the changes that move nothing."""
        problem, errors = self._problem, np.full(len(changes), np.nan)
        information = problem.information(self._fit)
        moving = [i for i, change in enumerate(changes) if change.matters]
        for batch in in_batches(moving, max(2**16 // len(self._index), 1)):
            rows, gradients = map(
                np.array, zip(*(self._of(changes[i]) for i in batch), strict=True)
            )
            scores = self._weights * rows - information.row_scores(gradients @ information.inverse)
            variances = [problem.covariance.variance_of(own[None])[0, 0] for own in scores]
            errors[list(batch)] = np.sqrt(np.maximum(variances, 0) / problem.nobs)
        return errors
