"""Estimate the incidental parameters bias by indirect inference.

Panels are simulated from the fitted linear index, with the data's ties and censoring and with fixed
random draws. The index is rescaled until the uncorrected estimate from the simulated panel equals
the observed one (Gouriéroux, Phillips and Yu, 2010).

A *unit* is a level of the absorbed factor that has the most levels.

The model uses only the order of the responses, so a simulated response is just a rank. A *cell* is
one distinct value of the data's response, or one interval that censoring leaves whole (see
`Cells`). The cells are numbered from 0 for the lowest.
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
from .store import ColumnStore

# benchmarks/evidence/bias_correction.py measures the bias, coverage and time that result from these
# settings.
# The simulation draws this many rows, or this share of the data's rows if that is more.
_MIN_ROWS = 3600
_SHARE_OF_ROWS = 0.1
# It draws up to this many times more, to replace the units with no variation in the outcome.
_MAX_OVERSAMPLING = 3
# A response with more cells than this is binned.
_MAX_CELLS = 100
# A weak index is scaled up to this many error standard deviations. The factor hardly depends on
# the index's strength, but could not be measured on a weak one.
_MIN_SIGNAL = 0.4
# The search ends after this many rounds, or at this relative difference between the estimates.
_MAX_ROUNDS = 4
_CLOSE_ENOUGH = 0.04
# If the fit dropped less than this share of the rows, few extreme effects are missing, and the
# search for the noise that would restore them is skipped.
_FEW_DROPPED = 0.04
# Frequency weights are capped at this, since so many rows determine a unit's effect well enough.
_MAX_COPIES = 30
# Trial values, in units of the error's, for the standard deviation of noise added to the effects.
_EXTRA_DEVIATIONS = np.array([0, 1, 2, 4.0])
# With more cells than this, the estimated effects need no such noise.
_COARSE_CELLS = 20
# The tolerance of the simulated fits. A standard deviation of the index, or a change in the share
# of kept rows, that is smaller than this counts as none.
_TOLERANCE = 1e-3
# A unit with more rows than this takes its errors from several Sobol points.
_MAX_SOBOL_DIMENSION = 16
# At least this share of the estimated effects' variance is taken to be real.
_MIN_RELIABILITY = 0.1
# A floor on 1 - R² in the least-squares starting values.
_MIN_RESIDUAL_SHARE = 0.05
# After a failed fit, the log of the factor is lowered by this much.
_STEP_BACK = 0.3
# Bounds on the elasticity of the estimated slope with respect to the true one.
_ELASTICITIES = (0.8, 3)


@dataclass(frozen=True)
class SimulatedBias:
    """The result of the search for the bias factor.

    Attributes
    ----------
    factor : float
        The factor by which to multiply the slopes. It is at most 1, or NaN if the search failed.
    gap : float
        The log of the ratio of the last simulated estimate to the observed one.
    """

    factor: float
    gap: float


@dataclass(frozen=True, eq=False)
class _Censoring:
    """How the cell of each simulated row is censored. All arrays have one entry for each row.

    Attributes
    ----------
    lower_limit, upper_limit : ndarray
        A cell at or beyond one of these limits is left- or right-censored there.
    origin, width : ndarray
        Between the limits, the cell is known only up to an interval of `width` cells. One of
        these intervals begins at the cell `origin`.
    right_censored, left_censored : ndarray of bool
        Whether the row was censored in the data.
    """

    lower_limit: Array
    upper_limit: Array
    origin: Array
    width: Array
    right_censored: Array
    left_censored: Array

    @classmethod
    def of(cls, cells: Cells, rows: Array, generator: np.random.Generator) -> "_Censoring":
        """Return the censoring to apply to simulated copies of these `rows` of the data.

        The response's ordered values, or cells, are numbered from 0 to `top`, and each row is known
        to lie in the cells `first` to `last`. A range that reaches an end is censoring at a limit.
        For the other rows that limit was not observed, and is drawn at random. Any other range is
        interval censoring, which becomes a grid of intervals of the same width, starting from
        `first`.
        """
        first = cells.first[rows]
        last = cells.last[rows]
        top = len(cells) - 1
        right_censored = (last == top) & (first < last)
        left_censored = (first == 0) & (first < last)
        upper_limit = _censoring_limits(first, right_censored, top, generator)
        # Left censoring is right censoring with the cells numbered in reverse.
        lower_limit = top - _censoring_limits(top - last, left_censored, top, generator)
        width = np.where(right_censored | left_censored, 1, last - first + 1)
        return cls(
            lower_limit,
            upper_limit,
            origin=first,
            width=width,
            right_censored=right_censored,
            left_censored=left_censored,
        )

    def doubled(self) -> "_Censoring":
        """Return the censoring of all rows twice over, since each has an antithetic copy."""
        return _Censoring(*(np.tile(values, 2) for values in vars(self).values()))

    def matching_rates(self, cell: Array, kept: Array, top: int) -> "_Censoring":
        """Return the censoring tightened until simulated rows are censored as often as the data's.

        A panel that is simulated to measure the slopes' bias must be censored like the real one.
        Each row is censored at or beyond its own `lower_limit` and `upper_limit` (n,). These were
        estimated without the units that were always censored, which the fit dropped, so they censor
        too few rows. On each side all limits move inward by one common amount. The target rate is
        the mean of `left_censored` or `right_censored`, the (n,) masks of the rows that were
        censored in the data.

        `cell` (n,) is each simulated response before censoring, as an ordinal value from 0 to
        `top`. Only rows in the (n,) mask `kept` count toward the simulated rates.
        """
        upper = _tightened(self.upper_limit, cell, kept, self.right_censored.mean(), top)
        # Left censoring is right censoring with the values numbered in reverse.
        lower = top - _tightened(
            top - self.lower_limit, top - cell, kept, self.left_censored.mean(), top
        )
        # Keep the lower limit below the upper, so that no row is censored on both sides.
        return replace(self, lower_limit=np.minimum(lower, upper - 1).clip(0), upper_limit=upper)

    def intervals(self, cell: Array, top: int) -> tuple[Array, Array]:
        """Return the two (n,) ends of what censoring lets us see of each simulated response.

        `cell` (n,) is the true response, as an ordinal value from 0 to `top`. At or beyond one of
        its limits, a row is known only to lie between that limit and the end of the range.
        Otherwise it is known up to a block of `width` values, on a grid through `origin`. A row
        that is known to lie in a to b gets the half-open interval (a - 0.5, b], and one whose value
        is known gets equal ends.
        """
        first = self.origin + (cell - self.origin) // self.width * self.width
        last = first + self.width - 1
        above = cell >= self.upper_limit
        below = cell <= self.lower_limit
        first = np.where(above, self.upper_limit, np.where(below, 0, np.maximum(first, 0)))
        last = np.where(above, top, np.where(below, self.lower_limit, np.minimum(last, top)))
        return np.where(first == last, first, first - 0.5), last * 1.0


def _tightened(limits: Array, cell: Array, kept: Array, share: float, top: int) -> Array:
    """Lower all right-censoring `limits` alike, until about this `share` of kept rows is censored.

    `cell` is each row's response as an ordinal value from 0 to `top`, and the row is censored if
    that is at or above its limit. A limit at `top` censors nothing and stays. The arrays have shape
    (n,), and `kept` is a mask.
    """
    distances = (limits - cell)[kept & (limits < top)].clip(0)
    # Entry s is the share of the kept rows that are censored once the limits fall by s.
    share_by_shift = np.cumsum(np.bincount(distances, minlength=1)) / kept.sum()
    shift = np.abs(share_by_shift - share).argmin()
    # No limit is lowered to 0, where it would hide the response altogether.
    return np.where(limits < top, np.maximum(limits - shift, np.minimum(limits, 1)), top)


def _censoring_limits(
    cell: Array, censored: Array, top: int, generator: np.random.Generator
) -> Array:
    """Return the value at which each row is right-censored, or would have been, (n,).

    `cell` (n,) is each row's response as an ordinal value from 0 to `top`, or its limit if it is in
    the mask `censored`. An uncensored row's limit is drawn from the Kaplan-Meier estimate of the
    limits' distribution, given that it lies above the row's value. A limit of `top` censors
    nothing.
    """
    if not censored.any():
        return np.full(len(cell), top)
    # At risk of censoring at j are the rows at or above j, except those observed to equal j.
    at_risk = len(cell) - np.append(0, np.cumsum(np.bincount(cell, minlength=top + 1)))[:-1]
    at_risk = at_risk - np.bincount(cell, ~censored, top + 1)
    hazard = np.bincount(cell, censored, top + 1) / np.maximum(at_risk, 1)
    # The limit falls where the cumulative hazard has grown by a standard exponential draw.
    cumulative = np.cumsum(-np.log(np.maximum(1 - hazard, TINY)))
    drawn = np.searchsorted(cumulative, cumulative[cell] + generator.exponential(size=len(cell)))
    return np.where(censored, cell, np.minimum(drawn, top))


def _sample_units(
    units: Array, counts: Array | None, n_rows: float, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Sample whole units of a panel, with about `n_rows` rows in all, and at least two units.

    `units` (n,) numbers each row's unit from 0. Return the sampled rows' numbers, sorted by unit,
    and their units numbered anew. No unit is drawn again until all have been drawn, and one that is
    drawn again gets a new number. A row is repeated by its frequency weight in `counts`, up to
    `_MAX_COPIES`, which is enough to determine a unit's effect.
    """
    rows = np.argsort(units, kind="stable")
    if counts is not None:
        rows = np.repeat(rows, np.minimum(counts[rows], _MAX_COPIES).astype(np.intp))
    sizes = np.bincount(units[rows])
    starts = np.cumsum(sizes) - sizes
    n_units = max(math.ceil(n_rows / sizes.mean()), 2)
    # `resize` cycles through the permutation if more units are needed than there are.
    drawn = np.resize(generator.permutation(len(sizes)), n_units)
    new_units = np.repeat(np.arange(n_units), sizes[drawn])
    return rows[starts[drawn][new_units] + _position_in_unit(new_units)], new_units


def _position_in_unit(unit: Array) -> Array:
    """Number the rows of each unit from 0. The rows must be sorted by unit."""
    sizes = np.bincount(unit)
    return np.arange(len(unit)) - (np.cumsum(sizes) - sizes)[unit]


def _split_index(
    index: Array, unit: Array, link: Link, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Return the mean linear index of each row's unit, and the row's deviation from that mean.

    `unit` numbers each row's unit of the panel, and all arrays have shape (n,). The deviations are
    the regressor of a simulation that measures a slope's relative bias. That bias hardly depends on
    their size, but cannot be measured if they are small. So they are scaled up to `_MIN_SIGNAL`
    standard deviations of the error, and random ones are drawn if there are practically none.
    """
    sizes = np.bincount(unit)
    unit_means = (np.bincount(unit, index) / sizes)[unit]
    within = index - unit_means
    if within.std() < _TOLERANCE:
        within = generator.standard_normal(len(index))
        within -= (np.bincount(unit, within) / sizes)[unit]
    within *= max(_MIN_SIGNAL * link.variance**0.5 / within.std(), 1)
    return unit_means, within


class _Simulation:
    """A simulated panel whose random draws are fixed, and whose true slope can be varied.

    The method `estimate` states the model.
    """

    def __init__(self, problem: Problem, fit: Fit) -> None:
        """Draw all that is random in a panel like the fitted one, for indirect inference.

        Whole units, the levels of the largest absorbed factor, are sampled from the data. A unit's
        mean fitted index becomes its effect, and the rows' deviations from it become the one
        regressor. The rows keep their weights and censoring, and the errors are quasi-random draws
        from the link. Each unit appears twice, with the same errors and the opposite regressor.
        This antithetic pairing cancels most of the Monte Carlo error.
        """
        likelihood = problem.likelihood
        design = problem.design
        assert isinstance(likelihood, Full) and design.absorption is not None
        link = likelihood.link
        generator = np.random.default_rng(problem.options.seed)
        self._problem = problem
        self._fitted_share = design.absorption.fitted_share

        n_rows = max(_MIN_ROWS, _SHARE_OF_ROWS * len(design.weights))
        # The fit kept only `fitted_share` of the rows, since a unit whose responses are all at one
        # end is dropped. The simulation will lose as many, so it draws more.
        n_rows /= max(self._fitted_share, 1 / _MAX_OVERSAMPLING)
        if len(likelihood.cells) == 2:  # The cells are the response's distinct values.
            n_rows *= 2  # A binary response is noisier, and quicker to fit.
        unit_in_data = design.absorption.finest
        rows, unit = _sample_units(unit_in_data, design.counts, n_rows, generator)
        sizes = np.bincount(unit)
        n_units = len(sizes)
        # Rows with frequency weights (`counts`) were repeated instead, and so weigh equally.
        weights = design.weights[rows] if design.counts is None else np.ones(len(rows))
        unit_means, within = _split_index(problem.index(fit)[rows], unit, link, generator)
        cells = _binned(likelihood.cells, design.weights)
        self.rows_per_unit = len(rows) / n_units
        # An effect that is estimated from T rows has a sampling variance of about var(ε) / T.
        self._effect_noise_variance = link.variance * np.mean(1 / sizes[unit])
        # The data's distribution function, which the simulated responses are cut to match. Under
        # censoring it is found by `steps` steps of Turnbull's EM algorithm.
        self._cumulative_shares = np.cumsum(cells.shares(design.weights, steps=60))[:-1]

        # The second half of each array is the antithetic copy of the first.
        self._censoring = _Censoring.of(cells, rows, generator).doubled()
        self._errors = np.tile(_sobol_errors(link, unit, problem.options.seed), 2)
        self._within = np.append(within, -within)
        self._unit = np.append(unit, unit + n_units)
        self._effects = np.tile(unit_means - unit_means.mean(), 2)
        self._weights = np.tile(weights, 2)
        # The dropped units had the most extreme effects. To restore them, `estimate` adds a normal
        # draw to each unit's effect, with a standard deviation that it sets on its first call.
        self._effect_draws = generator.standard_normal(n_units)[self._unit % n_units]
        self._extra_deviation: float | None = None

    def _observe(self, latent: Array) -> tuple[Array, Array, Array]:
        """Turn simulated (n,) `latent` responses into ordinal, censored ones like the data's.

        Return the two ends of each row's observed interval, and whether the row's unit is kept. The
        latent values are cut at their quantiles, so that the ordinal values 0 to `top` have the
        data's shares. As in the real fit, a unit is dropped if all its responses are at the bottom,
        or all at the top. The data's shares are those among the kept units, so the cuts and the
        kept units are updated in turn, for at most three rounds.
        """
        kept = np.ones(len(latent), bool)
        for _ in range(3):
            ranks = np.minimum(self._cumulative_shares * kept.sum(), kept.sum() - 1).astype(int)
            edges = np.sort(latent[kept])[ranks]
            cell = np.searchsorted(edges, latent, "right")
            top = len(edges)
            low, high = self._censoring.matching_rates(cell, kept, top).intervals(cell, top)
            leaves_bottom = np.bincount(self._unit, low > 0) > 0
            leaves_top = np.bincount(self._unit, high < top) > 0
            previous_share = kept.mean()
            kept = (leaves_bottom & leaves_top)[self._unit]
            if abs(kept.mean() - previous_share) < _TOLERANCE or not kept.any():
                break
        return low, high, kept

    def _extra_effect_deviation(self, latent: Array) -> float:
        """Return the standard deviation τ of normal noise to add to the simulated units' effects.

        The fit dropped the units with no variation in the outcome, which have the most extreme
        effects, and kept `_fitted_share` of the rows. τ is chosen so that the simulation drops the
        same share. Noise of a few trial sizes is added to the (n,) `latent` responses, and τ² is
        interpolated between them. It is 0 if few rows were dropped, or if the response has many
        distinct values.
        """
        if self._fitted_share > 1 - _FEW_DROPPED or len(self._cumulative_shares) >= _COARSE_CELLS:
            return 0.0
        deviations = _EXTRA_DEVIATIONS * self._problem.likelihood.link.variance**0.5
        dropped_shares = []
        for deviation in deviations:
            _, _, kept = self._observe(latent + deviation * self._effect_draws)
            dropped_shares.append(1 - kept.mean())
        return float(np.interp(1 - self._fitted_share, dropped_shares, deviations**2)) ** 0.5

    def estimate(self, true_slope: float) -> float:
        """Return the fixed-effects estimate of the slope in a panel simulated with `true_slope`.

        With the true slope b, the latent response of row t of unit i is

            b (xᵢₜ + √ρ αᵢ) + τ zᵢ + εᵢₜ.

        Here αᵢ is the unit's mean fitted index, and xᵢₜ is the row's deviation from it. The
        reliability ρ is the share of the variance of bα that is not estimation noise. The standard
        normal zᵢ restore the extreme effects that the real fit dropped, and their scale τ is set on
        the first call. The response is cut and censored like the data's, and is fitted on x without
        a bias correction. The result is NaN if that fit fails, or if its slope is not positive and
        so has no log.
        """
        effect_variance = true_slope**2 * self._effects.var()
        noise_share = self._effect_noise_variance / max(effect_variance, TINY)
        reliability = max(1 - noise_share, _MIN_RELIABILITY)
        latent = true_slope * (self._within + reliability**0.5 * self._effects) + self._errors
        if self._extra_deviation is None:
            self._extra_deviation = self._extra_effect_deviation(latent)
        low, high, kept = self._observe(latent + self._extra_deviation * self._effect_draws)
        if not kept.any():
            return math.nan
        # Renumber the kept units without gaps.
        unit = (np.cumsum(np.bincount(self._unit[kept]) > 0) - 1)[self._unit[kept]]
        problem = self._panel_problem(Cells.of_intervals(low[kept], high[kept]), kept, unit)
        start = _starting_values(problem, unit)
        fit = refit(problem, start.columns, start, tolerance=_TOLERANCE)
        return float(fit.slopes[0]) if fit.converged and fit.slopes[0] > 0 else math.nan

    def _panel_problem(self, cells: Cells, kept: Array, unit: Array) -> Problem:
        """Return the problem of fitting one slope and the units' effects to a simulated panel.

        `kept` masks the simulated rows to fit. `cells` holds their responses, and `unit` numbers
        their units from 0. The regressor `_within` is left unstandardized, so that its slope
        compares directly with the true one. The link and the options are those of the real fit.
        """
        weights = self._weights[kept] / self._weights[kept].sum()
        design = Design(
            ColumnStore.of(self._within[kept, None]),
            weights,
            center=np.zeros(1),
            scale=np.ones(1),
            original=np.zeros(1, np.intp),
            absorption=Absorption(unit[:, None].astype(np.int32)),
        )
        return replace(
            self._problem,
            design=design,
            likelihood=Full(cells, self._problem.likelihood.link),
            weights=weights,
            unpenalized=NO_COLUMNS,
            offset=None,
            terms=None,
        )


def _starting_values(problem: Problem, unit: Array) -> Fit:
    """Return starting values for a panel with one regressor, which save most Newton steps.

    The response's normal scores are regressed by least squares on the regressor and on effects for
    `unit`, which numbers each row's unit. The regressor has mean 0 in each unit, so the two fits
    are separate. The scores have about the error's variance, which the residuals alone should have,
    so all estimates are divided by √(1 - R²). A floor on 1 - R² keeps them finite.
    """
    likelihood = problem.likelihood
    x = problem.design.matrix[:, 0]
    scores = likelihood.latent_scores(problem.weights) * likelihood.link.variance**0.5
    effects = np.bincount(unit, scores) / np.bincount(unit)
    slope = x @ scores / (x @ x)
    residual_share = np.var(scores - effects[unit] - slope * x) / scores.var()
    start = Fit(
        columns=np.zeros(1, np.intp),
        slopes=np.array([slope]),
        cutpoints=problem.null_cutpoints,
        loss=math.nan,
        status=0,  # Converged, so that the solver accepts these values.
        effects=effects,
    )
    return start.scaled(max(residual_share, _MIN_RESIDUAL_SHARE) ** -0.5)


def _binned(cells: Cells, weights: Array) -> Cells:
    """Merge the response's ordered values into about `_MAX_CELLS` bins, if there are more.

    This keeps simulated fits small, since they have a cutpoint between each two values. `cells`
    holds the K ordered values, or censoring intervals, and those in which each row may lie. The
    result holds the same for the bins. They are cut at the quantiles under the (n,) row `weights`,
    which sum to 1, so they have about equal weight.
    """
    if len(cells) <= _MAX_CELLS:
        return cells
    # Entry j is P(y ≤ value j). A cut at j falls just above that value, so a bin starts at j + 1.
    cumulative = np.cumsum(cells.shares(weights))[:-1]
    edges = np.searchsorted(cumulative, np.arange(1, _MAX_CELLS) / _MAX_CELLS)
    # A value that outweighs a bin is also cut off from those below, to be a bin of its own.
    below_mass_points = np.flatnonzero(np.diff(cumulative) > 1 / _MAX_CELLS)
    return cells.merged(np.union1d(edges.clip(0, len(cumulative) - 1), below_mass_points) + 1)


def _sobol_errors(link: Link, unit: Array, seed: int) -> Array:
    """Return (n,) quasi-random errors with the link's distribution, for a simulated panel.

    `unit` numbers each row's unit, and is sorted. A unit's errors are the quantiles at the
    coordinates of one scrambled Sobol point, so that their differences within units are evenly
    distributed. A unit with more than `_MAX_SOBOL_DIMENSION` rows takes several points.
    """
    dimension = min(np.bincount(unit).max(), _MAX_SOBOL_DIMENSION)
    coordinate = _position_in_unit(unit) % dimension
    point = np.cumsum(coordinate == 0) - 1
    # Sobol points are drawn in powers of 2. The clip keeps the quantiles finite.
    points = qmc.Sobol(dimension, seed=seed).random_base2(math.ceil(math.log2(point[-1] + 1)))
    return link.quantile(np.clip(points[point, coordinate], ROUNDING, 1 - ROUNDING))


def simulated_bias(problem: Problem, fit: Fit) -> SimulatedBias:
    """Return the factor on the slopes that removes their incidental parameters bias in a panel.

    A fixed effect for each unit, estimated from its few rows, inflates the slopes of `fit`. The
    units are the levels of the absorbed factor that has the most levels. The inflation is measured
    by indirect inference (Gouriéroux, Phillips and Yu, 2010).

    Take the fitted index x'β̂ as a single regressor. In the data its estimated slope is 1, by
    construction. `simulation.estimate(b)` is its estimated slope in a panel simulated with the true
    slope b. The factor is the b at which that is 1 too, so that bβ̂ is the corrected estimate. The
    secant method finds the log b at which the gap, log `estimate(b)`, is 0. It starts from the
    factor of least squares, b = √(1 - 1/T), for the mean number T of rows per unit.

    The result holds the factor, capped at 1 so that it only shrinks, and the last gap, which shows
    how nearly the search converged. They are NaN and inf if the last simulated fit failed.
    """
    simulation = _Simulation(problem, fit)
    log_factors = [0.5 * math.log(1 - 1 / simulation.rows_per_unit)]
    gaps: list[float] = []
    for _ in range(_MAX_ROUNDS):
        gap = math.log(simulation.estimate(math.exp(log_factors[-1])))
        if math.isnan(gap):
            # The index was so strong that it separated the responses. Restart with a weaker one.
            log_factors = [log_factors[-1] - _STEP_BACK]
            gaps = []
            continue
        gaps.append(gap)
        # The estimate is about proportional to the true slope, until it nears separation.
        elasticity = 1.0
        if len(gaps) > 1:
            elasticity = (gaps[-1] - gaps[-2]) / (log_factors[-1] - log_factors[-2])
        # Bounds on the secant's slope keep one noisy difference from causing a wild step.
        log_factors.append(log_factors[-1] - gap / np.clip(elasticity, *_ELASTICITIES))
        if abs(gap) < _CLOSE_ENOUGH:
            break
    if not gaps:
        return SimulatedBias(factor=math.nan, gap=math.inf)
    return SimulatedBias(factor=min(math.exp(log_factors[-1]), 1), gap=gaps[-1])
