"""The composite loss and its derivatives, as sums over partitions that are remembered.

The parameters θ are the slopes of all p standardized columns, followed by the K cutpoints with
their signs reversed. Every pass sums the loss, the gradient and the Hessian in all of them, so one
pass serves any model that is near its point, whichever columns that model has.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._support.typing import Array
from ..estimation.design import Design
from ..estimation.fit import Fit
from ..estimation.information import NewtonStep
from ..estimation.likelihoods import Composite
from ..estimation.thresholds import threshold_levels
from .reading import FittedRows, Reader
from .source import Partition, Source
from .totals import ByLabel, add_all

# Two points are as one if no row's index differs by more than this. The loss and its gradient then
# follow from Taylor's formula to the last digits, and a standard error to seven or more.
SAME_POINT = 1e-7
# The sums at this many points are remembered, which is enough for a fit and its latest tests.
_REMEMBERED_POINTS = 12
# Far from its point the sample's stand-in for the loss can fall without bound. Beyond this distance
# it is infinite, which turns the solver back.
_FARTHEST = 1e4
# The index is tabulated in bins of this width, which lose a millionth of the error's variance.
_INDEX_BIN = 2.0**-8


class LossSums(NamedTuple):
    """What `ThresholdLoss.joint_sums` returns, for the m = p + K parameters."""

    totals: Array
    gradient: Array
    matrices: Array

    def moved(self, step: Array) -> "LossSums":
        """Return the second-order expansion of the observed sums, `step` (m,) away."""
        change = self.matrices[0] @ step
        totals = self.totals + np.array([(self.gradient + change / 2) @ step, 0, 0, 0])
        return LossSums(totals, self.gradient + change, self.matrices)

    def of(self, parameters: Array) -> "LossSums":
        """Return the sums for some of the parameters."""
        matrices = self.matrices[:, parameters[:, None], parameters]
        return LossSums(self.totals, self.gradient[parameters], matrices)


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows of a partition, with the whole sample's standardization and scale of weights."""

    rows: FittedRows
    design: Design
    likelihood: Composite

    def loss_at(self, columns: Array, slopes: Array, cutpoints: Array) -> Any:
        """Return these rows' part of the mean loss, positioned at the given estimates."""
        loss = self.likelihood.loss(self.design, self.design.weights, self.rows.offset, None)
        return loss.move_to(columns, slopes, cutpoints)

    def step_at(self, fit: Fit) -> NewtonStep:
        """Return these rows' derivatives at a fit."""
        loss = self.loss_at(fit.columns, fit.slopes, fit.cutpoints)
        return NewtonStep(self.design, fit.columns, None, loss)

    def index(self, columns: Array, slopes: Array) -> Array:
        """Return each row's centred index, with any offset."""
        index = self.design.standard.combine(columns, slopes)
        return index if self.rows.offset is None else index + self.rows.offset

    def sums_at(self, point: Array, expected: bool) -> LossSums:
        """Return these rows' observed sums at θ = `point`, or those that the model expects."""
        p = len(self.design.scale)
        return LossSums(*self.loss_at(np.arange(p), point[:p], -point[p:]).joint_sums(expected))


@dataclass(frozen=True, eq=False)
class BlockMaker:
    """Turns a partition into blocks. It is small, and is sent to every worker in every pass.

    Attributes
    ----------
    reader : Reader
    center, scale, original : ndarray, (p,)
        Those of the whole sample's `Design`.
    total_weight : float
        The sum of all rows' weights as they were given.
    likelihood : Composite
        Its thresholds, their weights and its link serve every block.
    response_column : int or None
        The column that stands in for the response, without any offset, in a propensity model.
    """

    reader: Reader
    center: Array
    scale: Array
    original: Array
    total_weight: float
    likelihood: Composite
    response_column: int | None = None

    def block(self, rows: FittedRows, total_weight: float) -> Block:
        """Return the block of some rows, whose weights are divided by `total_weight`."""
        if self.response_column is not None:
            rows = rows._replace(response=rows.matrix[:, self.response_column], offset=None)
        weights = rows.weights / total_weight
        design = Design(rows.matrix, weights, self.center, self.scale, self.original, rows.counts)
        level = threshold_levels(rows.response, self.likelihood.thresholds) * 1.0
        return Block(rows, design, replace(self.likelihood, level=level))

    def total(self, function: Callable[[Block], Any], partition: Partition) -> Any:
        """Return the sum of `function` over the blocks of a partition."""
        blocks = (self.block(rows, self.total_weight) for rows in self.reader.blocks(partition))
        return add_all(map(function, blocks))


class Details(NamedTuple):
    """The sums that are needed at a finished fit, but not on the way to it.

    Attributes
    ----------
    expected : LossSums
        The model's Hessian and score variance.
    mean_square_score : float
        As for `NewtonStep`.
    by_index : ByLabel
        The distribution of the rows' index: each bin's weight, and its weighted sum of the index.
    """

    expected: LossSums
    mean_square_score: float
    by_index: ByLabel

    @classmethod
    def of(cls, point: Array, block: Block) -> "Details":
        """Return a block's part of the sums at θ = `point`."""
        p = len(block.design.scale)
        columns = np.flatnonzero(point[:p])
        weights = block.design.weights
        scores = block.loss_at(columns, point[columns], -point[p:]).row_derivatives()[0]
        index = block.index(columns, point[columns])
        bins = np.floor(np.clip(index / _INDEX_BIN, -(2.0**62), 2.0**62)).astype(np.int64)
        by_bin = ByLabel.of(bins, np.column_stack([weights, weights * index]))
        return cls(block.sums_at(point, expected=True), scores @ (scores / weights), by_bin)


@dataclass(eq=False)
class Expansion:
    """The `observed` sums over all rows at one `point` θ, and the `details` once they are known."""

    point: Array
    observed: LossSums
    details: Details | None = None


def _observed(point: Array, block: Block) -> LossSums:
    return block.sums_at(point, expected=False)


def _with_details(point: Array, function: Callable[[Block], Any], block: Block) -> tuple[Any, Any]:
    return function(block), Details.of(point, block)


@dataclass(frozen=True, eq=False)
class SummedRows:
    """All fitted rows of a model, which are read only to be summed.

    Attributes
    ----------
    source : Source
    maker : BlockMaker
    sample : FittedRows
        A random sample of the rows, which guides the solver.
    least, greatest : ndarray, (p,)
        Each column's extremes.
    weight_range : tuple of float
        The least and the greatest weight of one observation, on the scale where all sum to 1.
    """

    source: Source
    maker: BlockMaker
    sample: FittedRows
    least: Array
    greatest: Array
    weight_range: tuple[float, float]

    def total(self, function: Callable[[Block], Any]) -> Any:
        """Make one pass, and return the sum of `function` over all blocks."""
        return self.source.total(partial(self.maker.total, function))

    @cached_property
    def sample_block(self) -> Block:
        """The sample, with weights that sum to 1."""
        return self.maker.block(self.sample, self.sample.weights.sum())

    @cached_property
    def reach(self) -> Array:
        """The largest absolute value of each standardized column."""
        maker = self.maker
        return np.maximum(self.greatest - maker.center, maker.center - self.least) / maker.scale

    def point(self, columns: Array, slopes: Array, cutpoints: Array) -> Array:
        """Return θ for the estimates of a model with some of the columns."""
        point = np.append(np.zeros(len(self.reach)), -cutpoints)
        point[columns] = slopes
        return point

    def point_of(self, fit: Fit) -> Array:
        return self.point(fit.columns, fit.slopes, fit.cutpoints)

    def parameters(self, columns: Array) -> Array:
        """Return the positions in θ of these columns' slopes and of the cutpoints."""
        return np.append(columns, len(self.reach) + np.arange(self.maker.likelihood.n_intercepts))

    def distance(self, first: Array, second: Array) -> float:
        """Return a bound on the change in any row's index less a cutpoint, between two points."""
        slopes, cutpoints = np.split(np.abs(first - second), [len(self.reach)])
        return float(slopes @ self.reach + cutpoints.max())

    @cached_property
    def _remembered(self) -> list[Expansion]:
        """The latest expansions, of which the one that was used last comes last."""
        return []

    def nearest(self, point: Array) -> Expansion | None:
        """Return the remembered expansion that is nearest to `point`, if there is any."""
        if not self._remembered:
            return None
        nearest = min(self._remembered, key=lambda each: self.distance(each.point, point))
        self._remembered.sort(key=lambda each: each is nearest)
        return nearest

    def at(self, point: Array, with_details: bool = False) -> Expansion:
        """Return the sums at `point`. That takes a pass, unless they are remembered."""
        expansion = self.nearest(point)
        if expansion is None or not self.distance(expansion.point, point) <= SAME_POINT:
            observed = partial(_observed, point)
            if with_details:
                expansion = Expansion(point, *self.total(partial(_with_details, point, observed)))
            else:
                expansion = Expansion(point, self.total(observed))
            self._remembered[:] = [*self._remembered[1 - _REMEMBERED_POINTS :], expansion]
        return expansion

    def details_at(self, point: Array) -> Details:
        """Return the further sums at `point`, which take a pass unless they are remembered."""
        expansion = self.at(point, with_details=True)
        if expansion.details is None:
            expansion.details = self.total(partial(Details.of, expansion.point))
        return expansion.details

    def total_at(self, point: Array, function: Callable[[Block], Any]) -> Any:
        """Return `total(function)`. The same pass sums the details, if `point` lacks them."""
        expansion = self.at(point)
        if expansion.details is not None:
            return self.total(function)
        result, expansion.details = self.total(partial(_with_details, expansion.point, function))
        return result

    def supply(self, columns: Array, slopes: Array, cutpoints: Array, expected: bool) -> LossSums:
        """Return the sums over all rows at some estimates, as `SummedLoss` asks for them."""
        point = self.point(columns, slopes, cutpoints)
        expansion = self.at(point, with_details=expected)
        sums = expansion.observed.moved(point - expansion.point)
        if expected:
            of_model = self.details_at(point).expected
            totals = np.append(sums.totals[:2], of_model.totals[2:])
            sums = LossSums(totals, sums.gradient, of_model.matrices)
        return sums.of(self.parameters(columns))

    def guide(self, expansion: Expansion) -> Callable[[Array, Array, Array, bool], LossSums]:
        """Return the `supply` of a stand-in for the loss L, which takes no pass to evaluate.

        With L₂ for a second-order expansion at the point of `expansion`, and S for the loss of the
        sample, the stand-in is L₂ + S − S₂. The sample thus supplies only the terms of third and
        higher order. Its minimum is about √m times nearer to that of L than Newton's step is, for
        a sample of m rows. Jordan, Lee and Yang (2019) correct a sample's loss in the same way, to
        first order.
        """
        sample = self.sample_block
        of_sample = sample.sums_at(expansion.point, expected=False)
        excess = LossSums(*(a - b for a, b in zip(expansion.observed, of_sample, strict=True)))

        def supply(columns: Array, slopes: Array, cutpoints: Array, expected: bool) -> LossSums:
            point, parameters = self.point(columns, slopes, cutpoints), self.parameters(columns)
            if not self.distance(point, expansion.point) <= _FARTHEST:
                return expansion.observed._replace(totals=np.full(4, np.inf)).of(parameters)
            known = excess.moved(point - expansion.point).of(parameters)
            local = sample.loss_at(columns, slopes, cutpoints).joint_sums(False)
            sums = LossSums(*(a + b for a, b in zip(known, local, strict=True)))
            sums.totals[1] = expansion.observed.totals[1]  # Only all rows can show a separation.
            return sums

        return supply
