"""The full likelihood, with a cutpoint between each two cells of the response."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._kernels.cutpoints import CutpointSystem
from .._kernels.intervals import IntervalLoss
from .._kernels.loss import Loss
from .._support.parallel import RowThreads
from .._support.tolerances import HALF_THE_DIGITS, LAST_DIGIT, NEGLIGIBLE, TINY
from .._support.typing import Array
from .cells import Cells
from .design import Design
from .fit import Fit, guarded_inverse
from .likelihoods import Likelihood
from .links import PROBIT, Link

_FOLD_CELLS, _MANY_CELLS = 20, 1000
# With absorbed effects, more distinct values than the first are put in about as many bins as the
# second.
_MOST_EXACT, _BINS = 20_000, 2000
# The slopes' relative bias from cutpoints without ties, times the rows. It is fitted to
# simulations of 100 to 800 rows, and benchmarks/panels.py shows the bias that remains.
_CUTPOINT_BIAS = 1.8
# Of an average cell's probability: a floor, so that a few outliers do not decide the log score.
_LEAST_PROBABILITY = 0.02


@dataclass(frozen=True, eq=False)
class Full(Likelihood):
    """The error scale is the exponential of `error_scale`'s columns times their coefficients.

    If the `cells` are bins, `edge_scores` places the response's own edges, and theirs, on one
    scale.
    """

    cells: Cells
    link: Link = PROBIT
    error_scale: Design | None = None
    edge_scores: tuple[Array, Array] | None = None
    name = "full"

    def binned(self, weights: Array) -> "Full":
        """Return it with bins of equal width in normal scores, if it has very many cells."""
        if len(self.cells) <= _MOST_EXACT or not self.cells.known.all():
            return self
        scores = PROBIT.quantile(np.cumsum(self.cells.shares(weights))[:-1].clip(0, 1 - LAST_DIGIT))
        kept = np.searchsorted(scores, np.linspace(scores[0], scores[-1], _BINS))
        kept = np.unique(kept.clip(0, len(scores) - 1))
        return replace(self, cells=self.cells.merged(kept + 1), edge_scores=(scores, scores[kept]))

    @cached_property
    def level(self) -> Array:  # type: ignore[override]
        return (self.cells.first + self.cells.last) / 2

    @property
    def thresholds(self) -> Array:
        return self.cells.low[1:]

    @property
    def threshold_weights(self) -> Array:
        raise AttributeError(
            "The full likelihood has no threshold_weights, which are the composite likelihood's."
        )

    @property
    def n_intercepts(self) -> int:
        """Further cutpoints only give the response its scale, as a linear model's variance does."""
        return 1 + self.n_scale

    @cached_property
    def is_plain(self) -> bool:  # type: ignore[override]
        return self.error_scale is None and bool(self.cells.own_weights(None).all())

    @property
    def is_uncensored(self) -> bool:  # type: ignore[override]
        return bool(self.cells.known.all())

    @cached_property
    def _slots(self) -> tuple[Array, bool]:
        """Each row's upper cutpoint, and whether every row with two lies between neighbours."""
        cells = self.cells
        one_sided = (cells.first == 0) | (cells.last == len(cells) - 1)
        return cells.last + 1, bool((cells.known | one_sided).all())

    def loss(
        self, design: Design, weights: Array, offset: Array | None, pool: RowThreads | None
    ) -> Loss:
        count, (high, tridiagonal) = len(self.cells), self._slots
        effects, slots = np.empty((len(weights), 0), np.int32), count + 1
        if (absorption := design.absorption) is not None:
            effects, tridiagonal = absorption.positions + np.int32(slots), False
            slots += absorption.starts[-1]
        system = CutpointSystem(self.cells.first, high, effects, count - 1, slots, tridiagonal)
        if absorption is not None:
            system = absorption.preconditioned(system)
        soft = None
        if not (self.is_plain and weights is design.weights):
            empty = self.cells.own_weights(weights) == 0
            soft = empty / design.nobs if empty[1:-1].any() else None
        error_scale = None if self.error_scale is None else self.error_scale.standard
        return IntervalLoss(
            design.standard, weights, offset, self.link.kernel, system, error_scale, soft
        )

    def null_cutpoints(self, weights: Array, mean: float, variance: float) -> Array:
        shares = self.cells.shares(weights) + HALF_THE_DIGITS / len(weights)
        below = np.cumsum(shares[:-1]) / shares.sum()
        return mean + np.sqrt(1 + variance) * self.link.quantile(below)

    def informative_share(self, weights: Array) -> float:
        """Below 1 if most responses are tied at one value, or censored on one side."""
        cells = self.cells
        ends = weights @ (cells.first == 0), weights @ (cells.last == len(cells) - 1)
        return min(1, 2 * (1 - max(cells.own_weights(weights).max(), min(max(ends), 0.999))))

    def level_shares(self, weights: Array) -> Array:
        return self.cells.shares(weights)

    def cutpoint_bias(self, weights: Array) -> float:
        shares = self.level_shares(weights)
        return _CUTPOINT_BIAS * max(1 - 2 * float(shares @ shares), 0)

    def error_scales(self, fit: Fit) -> Array | float:
        if self.error_scale is None:
            return 1.0
        return np.exp(self.error_scale.standard.combine(np.arange(self.n_scale), fit.error_scale))

    def cell_edges(self, fit: Fit) -> Array:
        return (
            fit.cutpoints
            if self.edge_scores is None
            else np.interp(*self.edge_scores, fit.cutpoints)
        )

    def cutpoint_gradient(self, on_edges: Array) -> Array:
        if self.edge_scores is None:
            return on_edges
        count = len(self.edge_scores[1])
        position = np.interp(*self.edge_scores, np.arange(count))
        below = np.minimum(position.astype(np.intp), count - 2)
        upper = on_edges * (position - below)
        return np.bincount(below, on_edges - upper, count) + np.bincount(below + 1, upper, count)

    def for_path(self) -> "Full":
        """Centre the error scale's columns, or shrinking the error would evade the penalty."""
        if self.error_scale is None:
            return self
        means = self.error_scale.weights @ self.error_scale.matrix
        return replace(self, error_scale=replace(self.error_scale, center=means))

    def from_path(self, fit: Fit) -> Fit:
        if self.error_scale is None:
            return fit
        return fit.scaled(np.exp(self.error_scale.weights @ np.log(self.error_scales(fit))))

    def for_folds(self, weights: Array) -> "Full":
        """Merge the cells, so that the other folds tell of every cell of a held-out row."""
        below = np.cumsum(self.cells.shares(weights))[:-1]
        starts = np.searchsorted(below, np.arange(1, _FOLD_CELLS) / _FOLD_CELLS - NEGLIGIBLE)
        return replace(self, cells=self.cells.merged(np.unique(starts.clip(0, len(below) - 1)) + 1))

    def prediction_errors(self, fit: Fit, index: Array, rows: Array) -> Array:
        """The log score."""
        edges = np.concatenate([[-np.inf], fit.cutpoints, [np.inf]])
        error_scale = np.broadcast_to(self.error_scales(fit), len(rows))[rows]
        high, low = (
            self.link.cdf((edges[j[rows]] - index) / error_scale)
            for j in (self.cells.last + 1, self.cells.first)
        )
        return -np.log(high - low + _LEAST_PROBABILITY / len(self.cells))

    def first_guess(self, design: Design, columns: Array, null: Array) -> Fit | None:
        """Least squares on the rows' scores. From 0, Newton's method only doubles the scale."""
        if not len(columns) or len(self.cells) < _MANY_CELLS or not self.cells.known.all():
            return None
        scores = np.append(null, null[-1])[self.cells.first]
        scores -= design.weights @ scores
        products = design.standard.products(columns, design.weights * scores)
        slopes = guarded_inverse(design.correlations(columns)) @ products
        scores -= design.standard.combine(columns, slopes)
        guess = Fit(columns, slopes, null, np.nan, 0, error_scale=np.zeros(self.n_scale))
        if (absorption := design.absorption) is not None:
            guess = replace(guess, effects=absorption.effects_of(scores, design.weights))
            scores -= absorption.by_row(guess.effects)
        left = design.weights @ scores**2
        return guess.scaled(np.sqrt(self.link.variance / max(left, 1e-3)))

    def restart(self, fit: Fit, old: Array, new: Array) -> Fit:
        """Stretch each gap by its cell's change of weight, which Newton's method does slowly.

        About one cutpoint in each unit of the error stays, or the gaps would add up to a drift.
        """
        cuts = fit.cutpoints
        ratio = (self.cells.own_weights(new) + TINY) / (self.cells.own_weights(old) + TINY)
        moved = np.append(0, np.cumsum(np.diff(cuts) * ratio[1:-1]))
        fixed = np.append(np.unique(np.floor(cuts), return_index=True)[1], len(cuts) - 1)
        return replace(fit, cutpoints=np.interp(moved, moved[fixed], cuts[fixed]))
