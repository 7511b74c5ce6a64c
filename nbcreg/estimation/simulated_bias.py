"""The incidental parameters bias by indirect inference (Gouriéroux, Phillips and Yu, 2010).

Panels are simulated on the fit's own index, with fixed draws, and the index is scaled until their
uncorrected estimate equals the observed one. Each unit appears twice, with the same errors and
opposite indices, which cancels most of the simulation's noise.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import qmc

from .._support.tolerances import ROUNDING, TINY
from .._support.typing import Array
from .absorption import Absorption
from .cells import Cells
from .design import NO_COLUMNS, Design
from .fit import Fit
from .full import Full
from .links import Link
from .problem import Problem, refit

# benchmarks/short_panels.py measures the bias, coverage and time that result from these.
_FEWEST_ROWS, _SHARE_OF_ROWS, _MOST_CELLS = 3600, 0.1, 100
# The most that the rows are multiplied by, to make up for units that will be left out.
_MOST_INFLATION = 3
# The factor hardly depends on a weak index, but could not be measured on one. So it is at least
# this many error standard deviations.
_LEAST_SIGNAL = 0.4
_MOST_ROUNDS, _CLOSE_ENOUGH = 4, 0.04
# A row that occurs more often than this has an effect as well known as it need be.
_MOST_COPIES = 30
# In error standard deviations: further variation of the effects, between which one is chosen.
_EXTRA_DEVIATIONS = np.array([0, 1, 2, 4.0])
# With more cells than this, a response measures the effects well enough by itself.
_COARSE_CELLS = 20
_TOLERANCE, _SOBOL_WIDTH = 1e-3, 16
# Floors on the share of the effects' variance that is real, and on a start's residual share.
_LEAST_REAL_SHARE, _LEAST_RESIDUAL_SHARE = 0.1, 0.05
# A logarithmic step back from a separated panel, and bounds on the estimate's elasticity.
_RETREAT, _ELASTICITIES = 0.3, (0.8, 3)


@dataclass(frozen=True)
class SimulatedBias:
    """`gap` is the logarithm of the last simulated estimate over the observed one."""

    factor: float
    gap: float


@dataclass(frozen=True, eq=False)
class _Observation:
    """How each row's cell is seen: within its limits, and in steps of `width` from `first`.

    `above` and `below` are the rows that were in fact censored at their limits.
    """

    lowest: Array
    highest: Array
    first: Array
    width: Array
    above: Array
    below: Array

    @classmethod
    def of(cls, cells: Cells, rows: Array, generator: np.random.Generator) -> "_Observation":
        first, last, top = cells.first[rows], cells.last[rows], len(cells) - 1
        above, below = (last == top) & (first < last), (first == 0) & (first < last)
        highest = _censoring_points(first, above, top, generator)
        lowest = top - _censoring_points(top - last, below, top, generator)
        width = np.where(above | below, 1, last - first + 1)
        return cls(lowest, highest, first, width, above, below)

    def as_often_censored(self, cell: Array, kept: Array, top: int) -> "_Observation":
        """Units that were censored throughout are gone, so the others' limits are too lenient."""
        highest = _tightened(self.highest, cell, kept, self.above.mean(), top)
        lowest = top - _tightened(top - self.lowest, top - cell, kept, self.below.mean(), top)
        return replace(self, lowest=np.minimum(lowest, highest - 1).clip(0), highest=highest)

    def seen(self, cell: Array, top: int) -> tuple[Array, Array]:
        """Return the intervals (low, high], or exact values, in units of cells."""
        first = self.first + (cell - self.first) // self.width * self.width
        last = first + self.width - 1
        above, below = cell >= self.highest, cell <= self.lowest
        first = np.where(above, self.highest, np.where(below, 0, np.maximum(first, 0)))
        last = np.where(above, top, np.where(below, self.lowest, np.minimum(last, top)))
        return np.where(first == last, first, first - 0.5), last * 1.0


def _tightened(limits: Array, cell: Array, kept: Array, share: float, top: int) -> Array:
    """Lower the limits by whole cells, until about that share of the `kept` rows is censored."""
    room = (limits - cell)[kept & (limits < top)].clip(0)
    censored = np.cumsum(np.bincount(room, minlength=1)) / kept.sum()
    shift = np.abs(censored - share).argmin()
    return np.where(limits < top, np.maximum(limits - shift, np.minimum(limits, 1)), top)


def _censoring_points(
    cell: Array, censored: Array, top: int, generator: np.random.Generator
) -> Array:
    """Return the cell from which each row is censored, or would have been, by Kaplan and Meier."""
    if not censored.any():
        return np.full(len(cell), top)
    at_risk = len(cell) - np.append(0, np.cumsum(np.bincount(cell, minlength=top + 1)))[:-1]
    at_risk = at_risk - np.bincount(cell, ~censored, top + 1)
    hazard = np.bincount(cell, censored, top + 1) / np.maximum(at_risk, 1)
    cumulative = np.cumsum(-np.log(np.maximum(1 - hazard, TINY)))
    drawn = np.searchsorted(cumulative, cumulative[cell] + generator.exponential(size=len(cell)))
    return np.where(censored, cell, np.minimum(drawn, top))


def _sampled_rows(
    units: Array, counts: Array | None, count: float, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Return about so many rows, of whole units, and their new units."""
    rows = np.argsort(units, kind="stable")
    if counts is not None:
        rows = np.repeat(rows, np.minimum(counts[rows], _MOST_COPIES).astype(np.intp))
    sizes = np.bincount(units[rows])
    wanted = max(math.ceil(count / sizes.mean()), 2)
    chosen = np.resize(generator.permutation(len(sizes)), wanted)
    unit, starts = np.repeat(np.arange(wanted), sizes[chosen]), np.cumsum(sizes) - sizes
    place = np.arange(len(unit)) - (np.cumsum(sizes[chosen]) - sizes[chosen])[unit]
    return rows[starts[chosen][unit] + place], unit


class _Simulation:
    def __init__(self, problem: Problem, fit: Fit) -> None:
        full, design = problem.likelihood, problem.design
        assert isinstance(full, Full) and design.absorption is not None
        self._problem, link = problem, full.link
        generator = np.random.default_rng(problem.options.seed)
        self._moving_share = design.absorption.fitted_share
        count = max(_FEWEST_ROWS, _SHARE_OF_ROWS * len(design.weights))
        count /= max(self._moving_share, 1 / _MOST_INFLATION)
        count *= 2 if len(full.cells) == 2 else 1  # A binary response is noisier, and quicker.
        rows, unit = _sampled_rows(design.absorption.finest, design.counts, count, generator)
        weights = design.weights[rows] if design.counts is None else np.ones(len(rows))
        index, sizes = problem.index(fit)[rows], np.bincount(unit)
        levels = (np.bincount(unit, index) / sizes)[unit]
        within = index - levels
        if within.std() < _TOLERANCE:
            within = generator.standard_normal(len(rows))
            within -= (np.bincount(unit, within) / sizes)[unit]
        within *= max(_LEAST_SIGNAL * link.variance**0.5 / within.std(), 1)
        self._noise = link.variance * np.mean(1 / sizes[unit])
        cells = _coarse(full.cells, design.weights)
        self._below = np.cumsum(cells.shares(design.weights, steps=60))[:-1]
        seen = _Observation.of(cells, rows, generator)
        self._observation = _Observation(*(np.tile(own, 2) for own in vars(seen).values()))
        self._errors = np.tile(_even_errors(link, unit, problem.options.seed), 2)
        self._index, self._unit = np.append(within, -within), np.append(unit, unit + len(sizes))
        self._levels, self._weights = np.tile(levels - levels.mean(), 2), np.tile(weights, 2)
        self._draws = generator.standard_normal(len(sizes))[self._unit % len(sizes)]
        self._extra: float | None = None
        self.rows_a_unit = len(rows) / len(sizes)

    def _observed(self, latent: Array) -> tuple[Array, Array, Array]:
        """Return each row's interval, and whether its unit tells of the slope."""
        kept = np.ones(len(latent), bool)
        for _ in range(3):  # The observed shares are those of the units that were kept.
            places = np.minimum(self._below * kept.sum(), kept.sum() - 1).astype(int)
            edges = np.sort(latent[kept])[places]
            cell, top = np.searchsorted(edges, latent, "right"), len(edges)
            low, high = self._observation.as_often_censored(cell, kept, top).seen(cell, top)
            moves = [np.bincount(self._unit, own) > 0 for own in (low > 0, high < top)]
            before, kept = kept, (moves[0] & moves[1])[self._unit]
            if abs(kept.mean() - before.mean()) < _TOLERANCE or not kept.any():
                break
        return low, high, kept

    def _hidden_variation(self, latent: Array) -> float:
        """The units that move have the milder effects. The others' share tells how wild all are."""
        if self._moving_share > 1 - _CLOSE_ENOUGH or len(self._below) >= _COARSE_CELLS:
            return 0.0
        sizes = _EXTRA_DEVIATIONS * self._problem.likelihood.link.variance**0.5
        still = [1 - self._observed(latent + size * self._draws)[2].mean() for size in sizes]
        return float(np.interp(1 - self._moving_share, still, sizes**2)) ** 0.5

    def estimate(self, factor: float) -> float:
        """Return the uncorrected slope of the index, when the true one is `factor`."""
        # The estimated effects vary by their own errors too.
        variance = factor**2 * self._levels.var()
        true_share = max(1 - self._noise / max(variance, TINY), _LEAST_REAL_SHARE)
        latent = factor * (self._index + true_share**0.5 * self._levels) + self._errors
        if self._extra is None:
            self._extra = self._hidden_variation(latent)
        low, high, kept = self._observed(latent + self._extra * self._draws)
        if not kept.any():
            return math.nan
        unit = (np.cumsum(np.bincount(self._unit[kept]) > 0) - 1)[self._unit[kept]]
        weights, cells = (
            self._weights[kept] / self._weights[kept].sum(),
            Cells.of_intervals(low[kept], high[kept]),
        )
        one = np.zeros(1, np.intp)
        design = Design(
            self._index[kept, None],
            weights,
            np.zeros(1),
            np.ones(1),
            one,
            absorption=Absorption(unit[:, None].astype(np.int32)),
        )
        problem = replace(
            self._problem,
            design=design,
            likelihood=Full(cells, self._problem.likelihood.link),
            weights=weights,
            unpenalized=NO_COLUMNS,
            offset=None,
            terms=None,
        )
        fit = refit(problem, one, _start(problem, unit), tolerance=_TOLERANCE)
        return float(fit.slopes[0]) if fit.converged and fit.slopes[0] > 0 else math.nan


def _start(problem: Problem, unit: Array) -> Fit | None:
    """Least squares on the normal scores, which saves most of Newton's steps."""
    likelihood, x = problem.likelihood, problem.design.matrix[:, 0]
    scores = likelihood.latent_scores(problem.weights) * likelihood.link.variance**0.5
    effects = np.bincount(unit, scores) / np.bincount(unit)
    slope = x @ scores / (x @ x)
    left = np.var(scores - effects[unit] - slope * x) / scores.var()
    start = Fit(
        np.zeros(1, np.intp),
        np.array([slope]),
        problem.null_cutpoints,
        math.nan,
        0,
        effects=effects,
    )
    return start.scaled(max(left, _LEAST_RESIDUAL_SHARE) ** -0.5)


def _coarse(cells: Cells, weights: Array) -> Cells:
    if len(cells) <= _MOST_CELLS:
        return cells
    below = np.cumsum(cells.shares(weights))[:-1]
    starts = np.searchsorted(below, np.arange(1, _MOST_CELLS) / _MOST_CELLS)
    # A heap keeps both of its edges.
    heaps = np.flatnonzero(np.diff(below) > 1 / _MOST_CELLS)
    return cells.merged(np.union1d(starts.clip(0, len(below) - 1), heaps) + 1)


def _even_errors(link: Link, unit: Array, seed: int) -> Array:
    """Sobol's points, one for each unit, so that errors differ within units just as they should."""
    sizes = np.bincount(unit)
    place, width = (
        np.arange(len(unit)) - (np.cumsum(sizes) - sizes)[unit],
        min(sizes.max(), _SOBOL_WIDTH),
    )
    point = np.cumsum(place % width == 0) - 1
    points = qmc.Sobol(width, seed=seed).random_base2(math.ceil(math.log2(point[-1] + 1)))
    return link.quantile(np.clip(points[point, place % width], ROUNDING, 1 - ROUNDING))


def simulated_bias(problem: Problem, fit: Fit) -> SimulatedBias:
    """Return the factor for the finest absorbed effects; NaN if no simulated fit converges."""
    simulation = _Simulation(problem, fit)
    tried, gaps = [0.5 * math.log(1 - 1 / simulation.rows_a_unit)], list[float]()
    for _ in range(_MOST_ROUNDS):
        if math.isnan(gap := math.log(simulation.estimate(math.exp(tried[-1])))):
            # The panel was separated, so the index was too strong.
            tried, gaps = [tried[-1] - _RETREAT], []
            continue
        gaps.append(gap)
        # The estimate is about proportional to the truth, until it nears separation.
        rate = (gaps[-1] - gaps[-2]) / (tried[-1] - tried[-2]) if len(gaps) > 1 else 1.0
        tried.append(tried[-1] - gap / np.clip(rate, *_ELASTICITIES))
        if abs(gap) < _CLOSE_ENOUGH:
            break
    return (
        SimulatedBias(min(math.exp(tried[-1]), 1), gaps[-1])
        if gaps
        else SimulatedBias(math.nan, math.inf)
    )
