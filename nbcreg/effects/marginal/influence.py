"""Each row's influence on a marginal effect: through the parameters, g, and its own term.

An effect is a signed sum of a functional's values at some points, since a derivative is taken as
a short difference. Its gradient in the rows' indices and in g's edges then gives the rest.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from ..._support.tolerances import NEGLIGIBLE
from ..._support.typing import Array
from ...covariance.estimates import Estimates, Linearized
from ...covariance.kinds import for_averages
from ...distribution.smoothing import SmoothSteps
from ...estimation.information import NewtonStep
from ..estimands import COARSE, LOG_SCALE_STEP
from .averages import Change, FittedRows, Margin


@dataclass(frozen=True, eq=False)
class _Point:
    index: Array
    scale: Any
    factor: Any


class _Linearization(NamedTuple):
    """Each row's weighted influence given the parameters, and the gradient in those.

    `pulls` are the derivatives in each row's index and log error scale, with g held still.
    """

    rows: Array
    gradient: Array
    pulls: tuple[Array, Any]


class Influence:
    def __init__(self, rows: FittedRows, linearized: Linearized) -> None:
        self._rows, self._linearized = rows, linearized
        self._problem, self._fit, self._g = rows.problem, rows.fit, rows.g
        self._unit: dict[tuple[Any, ...], _Linearization] = {}

    def estimates(self, margins: Iterable[Margin]) -> Estimates:
        """Return the effects with their covariance. The margins are read one at a time."""
        values, gradients, influences, unknown, on_index = [], [], [], [], True
        flags = np.append(self._linearized.undetermined.flags, False)
        for margin in margins:
            values.append(self._rows.average(margin))
            moves = margin.change.matters and not np.isnan(values[-1])
            rows, gradient = self._of(margin) if moves else self._nothing()
            influences.append(rows)
            gradients.append(gradient)
            unknown.append(not moves or flags[margin.change.involved].any())
            on_index &= margin.functional.is_index
        effects, count = np.array(values), len(values)
        gradient = np.reshape(gradients, (count, len(self._fit.parameters)))
        rows = np.reshape(influences, (count, len(self._rows.index)))
        del influences
        if on_index:  # The rows' own terms then follow the columns alone, and not the scores.
            found = self._linearized.of_parameters(effects, gradient)
            own = Estimates.of_scores(effects, rows, self._problem.covariance, found.degrees)
            found = Estimates(effects, found.covariance + own.covariance, found.degrees)
        else:
            found = self._linearized.of_rows(effects, gradient, rows, for_averages(self._problem))
        return found.without_standard_errors(np.array(unknown, bool))

    def predictions(self, margin: Margin) -> Array:
        """Return the functional in each row, once the change is made."""
        return margin.functional.value(self._g, *self._rows.moved(margin, margin.change.step))

    def of_predictions(self, margin: Margin, weights: Array) -> Array:
        """Return each row's influence, through the fit alone, on `weights @ predictions`."""
        change, factors = margin.change, weights / self._problem.weights
        point = _Point(*self._rows.moved(margin, change.step), factors)
        pulls = self._pulls(margin, point)
        rows, gradient, _ = self._through(margin, [point], [pulls], own_terms=False)
        gradient = gradient + self._pulled(change, change.step, *pulls)
        information = self._linearized.information
        return rows - information.row_scores(gradient[None] @ information.inverse)[0]

    def _nothing(self) -> tuple[Array, Array]:
        return np.zeros(len(self._rows.index)), np.zeros(len(self._fit.parameters))

    def _of(self, margin: Margin) -> tuple[Array, Array]:
        change, weights = margin.change, self._rows.weights(margin)
        if change.start is None:
            found = self._of_derivative(margin)
            slopes = self._rows.slopes(margin)
            direct = self._pulled(change, change.step, weights * slopes[0], weights * slopes[1])
        else:
            ends = [(change.step, 1.0), (change.start, -1.0)]
            points = [_Point(*self._rows.moved(margin, columns), sign) for columns, sign in ends]
            pulls = [self._pulls(margin, point) for point in points]
            found = self._through(margin, points, pulls)
            direct = self._pulled(change, change.step, *pulls[0])
            direct += self._pulled(change, change.start, *pulls[1])
        gradient = found.gradient + direct
        if margin.origin is not None:
            gradient += self._pulled(margin.origin, margin.origin.step, *found.pulls)
        if (share := self._rows.share(margin)) == 1:
            return found.rows, gradient
        # The share of rows that move is an estimate too. This term has its binomial variance.
        binomial = weights * self._rows.average(margin) * np.sqrt(1 - share)
        return share * found.rows + binomial, share * gradient

    def _of_derivative(self, margin: Margin) -> _Linearization:
        shift, widening = margin.change.moves(self._fit, margin.change.step)
        if len(shift) > 1 or np.any(widening):
            return self._of_rates(margin, shift, widening)
        # Columns that move all rows alike share one linearization.
        if (key := (margin.functional, margin.origin, id(margin.rows))) not in self._unit:
            self._unit[key] = self._of_rates(margin, 1.0, 0.0)
        (rows, gradient, pulls), rate = self._unit[key], shift[0]
        return _Linearization(rows * rate, gradient * rate, (pulls[0] * rate, pulls[1] * rate))

    def _of_rates(self, margin: Margin, shift: Any, widening: Any) -> _Linearization:
        (index, scale), step = self._rows.moved(margin), margin.functional.half_step
        # The index is in units of the error scale where its columns are 0, which may be rare.
        steps = [side * step * scale for side in (1, -1)]
        points = [_Point(index + step, scale, shift / (2 * step)) for step in steps]
        for step in (2 * LOG_SCALE_STEP, -2 * LOG_SCALE_STEP) if np.any(widening) else ():
            points.append(_Point(index, scale * np.exp(step), widening / (2 * step)))
        return self._through(margin, points, [self._pulls(margin, point) for point in points])

    def _pulls(self, margin: Margin, point: _Point) -> tuple[Array, Any]:
        weights, at = self._rows.weights(margin) * point.factor, (self._g, point.index, point.scale)
        by_scale = margin.functional.scale_slope(*at) if len(self._fit.error_scale) else None
        return weights * margin.functional.slope(
            *at
        ), 0.0 if by_scale is None else weights * by_scale

    def _pulled(self, change: Change, columns: Array, on_index: Array, on_scale: Any) -> Array:
        """Return the gradient in the parameters that comes from a move of their columns."""
        gradient, positions = np.zeros(len(self._fit.parameters) + 1), change.positions
        gradient[positions] = change.weighted_sum(on_index, columns)
        if (in_scale := positions >= len(self._fit.slopes)).any():
            gradient[positions[in_scale]] = change.weighted_sum(on_scale, columns)[in_scale]
        return gradient[:-1]  # The last is the offset's.

    def _through(
        self,
        margin: Margin,
        points: list[_Point],
        pulls: list[tuple[Array, Any]],
        own_terms: bool = True,
    ) -> _Linearization:
        functional, weights, g = margin.functional, self._rows.weights(margin), self._g
        rows = np.zeros(len(weights))
        for point in points if own_terms else []:
            own = point.factor * functional.smooth_value(g, point.index, point.scale)
            rows += weights * (own - weights @ own)
        on_index, on_scale = (reduce(np.add, part) for part in zip(*pulls, strict=True))
        gradient = self._on_columns(on_index)
        if (scale := self._problem.likelihood.error_scale) is not None:
            columns = np.arange(len(self._fit.error_scale))
            gradient[len(self._fit.slopes) :] = scale.standard.products(columns, on_scale)
        if not functional.is_index:
            scales = [point.scale for point in points]
            on_edges = functional.edge_gradient(
                g,
                np.concatenate([point.index for point in points]),
                scales[0] if np.ndim(scales[0]) == 0 else np.concatenate(scales),
                np.concatenate([weights * point.factor for point in points]),
            )
            through_g = self._through_shares if self._follows_shares else self._through_cutpoints
            more_rows, more_gradient = through_g(on_edges, on_index)
            rows, gradient = rows + more_rows, gradient + more_gradient
        return _Linearization(rows, gradient, (on_index, on_scale))

    def _on_columns(self, pull: Array) -> Array:
        products = self._problem.design.standard.products(self._fit.columns, pull)
        return np.pad(products, (0, len(self._fit.error_scale)))

    @cached_property
    def _follows_shares(self) -> bool:
        """Whether the edges solve mean_i F(e_c - index_i) = P(y <= c), given the slopes."""
        plain = self._problem.design.absorption is None and not len(self._fit.error_scale)
        return plain and self._g.cells.are_exact

    @cached_property
    def _density(self) -> Array:
        marginal = SmoothSteps(self._rows.index, self._problem.weights, self._g.link)
        return np.maximum(marginal.slope(self._g.edges), NEGLIGIBLE)

    def _through_shares(self, on_edges: Array, on_index: Array) -> tuple[Array, Array]:
        g, index, weights = self._g, self._rows.index, self._problem.weights
        per_share = on_edges / self._density
        above = SmoothSteps(g.edges, per_share, g.link.mirror, COARSE)
        own = above(index) - np.append(0, np.cumsum(per_share))[g.cells.first]
        return weights * (own - weights @ own), self._on_columns(weights * above.slope(index))

    def _through_cutpoints(self, on_edges: Array, on_index: Array) -> tuple[Array, Array]:
        """The edges are the full likelihood's own estimates, and so are any absorbed effects."""
        problem, working = self._problem, self._linearized.information.working
        assert isinstance(working, NewtonStep)
        gradient = problem.likelihood.cutpoint_gradient(on_edges)
        if (absorption := problem.design.absorption) is not None:
            # A constant may pass from the effects to the cutpoints. Rounding must not pull on it.
            balanced = on_index - problem.weights * (on_index.sum() + gradient.sum())
            gradient = np.append(gradient, absorption.level_sums(balanced))
        return working.loss.through_cutpoints(gradient)
