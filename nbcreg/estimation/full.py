"""The full likelihood, which has a cutpoint between every two adjacent cells of the response."""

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

# Cross-validation merges the cells into this many bins.
_FOLD_CELLS = 20
# From this many cells on, least-squares starting values save time.
_MANY_CELLS = 1000
# With absorbed effects, a response with over `_MOST_EXACT` values is put in about `_BINS` bins.
_MOST_EXACT = 20_000
_BINS = 2000
# Without ties, estimating the cutpoints gives the slopes a relative bias of this over n. The value
# is fitted to simulations of 100 to 800 rows, and benchmarks/evidence/bias_correction.py shows the
# bias that remains.
_CUTPOINT_BIAS = 1.8
# This share of the mean cell probability is added in the log score, to bound outliers' influence.
_LEAST_PROBABILITY = 0.02


@dataclass(frozen=True, eq=False)
class Full(Likelihood):
    """The likelihood of the cells in which the responses lie.

    If row i has the weight wᵢ and lies between the cutpoints aᵢ < bᵢ, the loss is

        L = -Σᵢ wᵢ log[F((bᵢ - xᵢ'β) / σᵢ) - F((aᵢ - xᵢ'β) / σᵢ)],   σᵢ = exp(zᵢ'γ).

    Attributes
    ----------
    cells : Cells
        The cells of the response, which may have been merged into bins.
    link : Link
        The error's distribution F.
    error_scale : Design or None
        The columns z. Without them, σ is 1.
    edge_scores : tuple of two ndarrays, or None
        If the cells are bins, the normal scores of the edges between the original cells, and of the
        edges between the bins. They serve to interpolate g inside a bin.
    """

    cells: Cells
    link: Link = PROBIT
    error_scale: Design | None = None
    edge_scores: tuple[Array, Array] | None = None
    name = "full"

    def binned(self, weights: Array) -> "Full":
        """Return the likelihood with the response grouped into bins, if it has very many values.

        That saves cutpoints to estimate. The cells are the response's distinct values, and the
        normal score of an edge between two is Φ⁻¹ of the share of the (n,) `weights` below it.
        About `_BINS` edges are kept, evenly spaced in that score. The scores of all edges and of
        the kept ones are stored, to interpolate g inside a bin. Nothing is binned if censoring
        hides some row's cell.
        """
        if len(self.cells) <= _MOST_EXACT or not self.cells.known.all():
            return self
        scores = PROBIT.quantile(np.cumsum(self.cells.shares(weights))[:-1].clip(0, 1 - LAST_DIGIT))
        kept = np.searchsorted(scores, np.linspace(scores[0], scores[-1], _BINS))
        kept = np.unique(kept.clip(0, len(scores) - 1))
        return replace(self, cells=self.cells.merged(kept + 1), edge_scores=(scores, scores[kept]))

    @cached_property
    def level(self) -> Array:  # type: ignore[override]
        """Each row's response as an ordinal number: the middle of the cells in which it may lie."""
        return (self.cells.first + self.cells.last) / 2

    @property
    def thresholds(self) -> Array:
        """The values of the response at which g has a cutpoint: where each later cell begins."""
        return self.cells.low[1:]

    @property
    def threshold_weights(self) -> Array:
        raise AttributeError(
            "The full likelihood has no threshold_weights, which are the composite likelihood's."
        )

    @property
    def n_intercepts(self) -> int:
        """The degrees of freedom taken by parameters other than slopes and fixed effects.

        One cutpoint counts, as the intercept. The others play the part of a linear model's
        variance. Each of the `n_scale` coefficients of the error's scale counts too.
        """
        return 1 + self.n_scale

    @property
    def estimates_scale(self) -> bool:
        """Whether the response tells the error's scale, which takes more than two values."""
        return len(self.cells) > 2

    @cached_property
    def is_plain(self) -> bool:  # type: ignore[override]
        """Whether slopes and unconstrained cutpoints are the only parameters.

        That needs a constant error scale, and a row known to lie in each cell of the response. Such
        a row keeps the cell's two cutpoints apart, so that their order need not be imposed.
        """
        return self.error_scale is None and bool(self.cells.weights_of_known_rows(None).all())

    @property
    def is_uncensored(self) -> bool:  # type: ignore[override]
        return bool(self.cells.known.all())

    @cached_property
    def _slots(self) -> tuple[Array, bool]:
        """The number of each row's upper cutpoint, and whether their Hessian is tridiagonal.

        Cutpoint 0 is -inf, so cell j of the response lies between the cutpoints j and j + 1. A
        row's loss couples its two cutpoints, unless one is infinite. The Hessian is thus
        tridiagonal if every row lies in a single cell, or reaches the lowest or the highest.
        """
        cells = self.cells
        one_sided = (cells.first == 0) | (cells.last == len(cells) - 1)
        return cells.last + 1, bool((cells.known | one_sided).all())

    def _cutpoint_system(self, design: Design, n_rows: int) -> CutpointSystem:
        """Return the compiled solver of Hx = v, for the Hessian H in the cutpoints and effects.

        The loss solves such systems to profile the cutpoints and any absorbed fixed effects out of
        a Newton step. If H couples only adjacent cutpoints, it is `tridiagonal` and is solved
        directly. Otherwise preconditioned conjugate gradients solve it.

        The vector x has a position, or slot, for -inf, each cutpoint, inf, and then each fixed
        effect. So the response's jth ordered value, or cell, lies between the slots j and j + 1.
        `lower` and `upper` (n,) are the slots of the cutpoints around each row's response, and
        `effects` (n, factors) are those of its fixed effects.
        """
        lower = self.cells.first
        upper, tridiagonal = self._slots
        n_cutpoints = len(self.cells) - 1
        n_slots = n_cutpoints + 2
        absorption = design.absorption
        if absorption is None:
            no_effects = np.empty((n_rows, 0), np.int32)
            return CutpointSystem(lower, upper, no_effects, n_cutpoints, n_slots, tridiagonal)
        effects = absorption.positions + np.int32(n_slots)
        n_slots += absorption.starts[-1]  # The number of levels of all factors together.
        tridiagonal = False  # Effects couple distant slots.
        system = CutpointSystem(lower, upper, effects, n_cutpoints, n_slots, tridiagonal)
        return absorption.preconditioned(system)

    def loss(
        self, design: Design, weights: Array, offset: Array | None, pool: RowThreads | None
    ) -> Loss:
        """Return the compiled loss -Σᵢ wᵢ log[F((bᵢ - ηᵢ) / σᵢ) - F((aᵢ - ηᵢ) / σᵢ)].

        Row i has the weight wᵢ, the linear index ηᵢ with its `offset`, and the error scale σᵢ. It
        lies between the cutpoints aᵢ < bᵢ, and F is the link. This loss uses no thread `pool`.

        A cell is the range of the response between two adjacent cutpoints. If no row is known to
        lie in it, as under censoring or in a training fold, its width could shrink to 0. The loss
        then gains a vanishing multiple of -log(width) / n, a log barrier that keeps the cell open.
        """
        system = self._cutpoint_system(design, len(weights))
        barrier_weights = None
        # `is_plain` implies that every cell has a row, so only other weights can leave one empty.
        if not (self.is_plain and weights is design.weights):
            is_empty = self.cells.weights_of_known_rows(weights) == 0
            if is_empty[1:-1].any():  # The two end cells are infinitely wide.
                barrier_weights = is_empty / design.nobs
        error_scale = None if self.error_scale is None else self.error_scale.standard
        return IntervalLoss(
            design.standard, weights, offset, self.link.kernel, system, error_scale, barrier_weights
        )

    def null_cutpoints(self, weights: Array, mean: float, variance: float) -> Array:
        """Return starting cutpoints, for a linear index with this `mean` and `variance`.

        Cutpoint k is mean + √(1 + variance) F⁻¹(Pₖ), where F is the link and Pₖ is the weighted
        share of the responses below it. That is exact for a constant index, or a normal one under
        the probit.
        """
        # A tiny share for every cell keeps the cutpoints finite and strictly increasing.
        shares = self.cells.shares(weights) + HALF_THE_DIGITS / len(weights)
        cumulative = np.cumsum(shares[:-1]) / shares.sum()
        return mean + np.sqrt(1 + variance) * self.link.quantile(cumulative)

    def informative_share(self, weights: Array) -> float:
        """Return the effective share of the rows, which is below 1 if most responses are tied.

        Tied rows say little about the slopes. Rules that depend on the sample size, such as the
        limit on a model's columns, therefore multiply n by this share.

        It is min(1, 2 (1 - s)), which is 1 for a balanced binary response, and twice the share of
        the rarer outcome for any other. Here s is the largest share of the (n,) `weights`, which
        sum to 1, in rows that cannot be told apart: those tied at one value, or those that may have
        the lowest value, or the highest. The values are the ordered `cells`, and a censored row
        lies anywhere from its `first` cell to its `last`.
        """
        cells = self.cells
        at_bottom = weights @ (cells.first == 0)
        at_top = weights @ (cells.last == len(cells) - 1)
        # The cap keeps the result above 0 where every row is censored at one end.
        largest_share = max(
            cells.weights_of_known_rows(weights).max(), min(max(at_bottom, at_top), 0.999)
        )
        return min(1, 2 * (1 - largest_share))

    def level_shares(self, weights: Array) -> Array:
        """Return the estimated share of the rows in each cell (distinct value) of the response."""
        return self.cells.shares(weights)

    def cutpoint_bias(self, weights: Array) -> float:
        """Return n times the slopes' relative bias that comes from estimating the cutpoints.

        Without ties it is `_CUTPOINT_BIAS`, a constant fitted to simulations. That is multiplied by
        max(1 - 2t, 0), for the probability t that two rows tie. A binary response has t >= 1/2, and
        so no such bias.
        """
        shares = self.level_shares(weights)
        return _CUTPOINT_BIAS * max(1 - 2 * float(shares @ shares), 0)

    def error_scales(self, fit: Fit) -> Array | float:
        """Return each row's error scale exp(z'γ), for its scale columns z, or 1 without those."""
        if self.error_scale is None:
            return 1.0
        return np.exp(self.error_scale.standard.combine(np.arange(self.n_scale), fit.error_scale))

    def cell_edges(self, fit: Fit) -> Array:
        """Return the transformation g at each edge between adjacent values of the response.

        These are the fit's cutpoints, unless the values were grouped into bins. Then `edge_scores`
        holds the normal scores of all edges and of the bins' edges, and g is interpolated linearly
        in them.
        """
        if self.edge_scores is None:
            return fit.cutpoints
        return np.interp(*self.edge_scores, fit.cutpoints)

    def cutpoint_gradient(self, on_edges: Array) -> Array:
        """Return a quantity's gradient in the fitted cutpoints b, by the chain rule.

        `on_edges` is its gradient in the transformation g at each edge between two adjacent values
        of the response. Each edge has its own cutpoint, unless the values were grouped into bins.
        Then `edge_scores` is a pair, the normal scores of all edges and of the cutpoints, and g at
        an edge is (1 - t) bⱼ + t bⱼ₊₁, by linear interpolation in those scores. So the edge's entry
        of `on_edges` goes to bⱼ and bⱼ₊₁ in the shares 1 - t and t.
        """
        if self.edge_scores is None:
            return on_edges
        n_cutpoints = len(self.edge_scores[1])
        # Each edge's j + t. The last edge takes t = 1, so that j + 1 exists.
        position = np.interp(*self.edge_scores, np.arange(n_cutpoints))
        below = np.minimum(position.astype(np.intp), n_cutpoints - 2)
        upper_part = on_edges * (position - below)
        return np.bincount(below, on_edges - upper_part, n_cutpoints) + np.bincount(
            below + 1, upper_part, n_cutpoints
        )

    def for_path(self) -> "Full":
        """Return the likelihood for penalized fits, with the error scale's columns z centred.

        The error's scale exp(z'γ) then has the geometric mean 1. Otherwise a fit could evade the
        penalty by shrinking the error and all slopes together.
        """
        if self.error_scale is None:
            return self
        means = self.error_scale.weights @ self.error_scale.matrix
        return replace(self, error_scale=replace(self.error_scale, center=means))

    def from_path(self, fit: Fit) -> Fit:
        """Convert a penalized fit, made with the error scale's columns z centred, to these columns.

        Centring divided every row's error scale exp(z'γ) by their weighted geometric mean.
        Multiplying the slopes, cutpoints and effects by that mean leaves all probabilities as they
        were.
        """
        if self.error_scale is None:
            return fit
        return fit.scaled(float(np.exp(self.error_scale.weights @ np.log(self.error_scales(fit)))))

    def for_folds(self, weights: Array) -> "Full":
        """Return the likelihood for cross-validation, with the response grouped into a few bins.

        A held-out value that no training row has would get the probability 0. So the response is
        cut at its weighted quantiles into at most `_FOLD_CELLS` bins, which the training rows can
        cover.
        """
        cumulative = np.cumsum(self.cells.shares(weights))[:-1]
        # The small shift keeps rounding from moving a cut that falls exactly on a cell's edge.
        starts = np.searchsorted(cumulative, np.arange(1, _FOLD_CELLS) / _FOLD_CELLS - NEGLIGIBLE)
        return replace(
            self, cells=self.cells.merged(np.unique(starts.clip(0, len(cumulative) - 1)) + 1)
        )

    def prediction_errors(self, fit: Fit, index: Array, rows: Array) -> Array:
        """Return the log score of each held-out row, for cross-validation.

        It is -log[F((b - η) / σ) - F((a - η) / σ) + c], where the row lies between the cutpoints a
        and b, F is the link and σ is the error's scale. The small constant c bounds an outlier's
        score. `rows` is an (n,) mask, and `index` holds the linear index η of those rows only.
        """
        edges = np.concatenate([[-np.inf], fit.cutpoints, [np.inf]])
        error_scale = np.broadcast_to(self.error_scales(fit), len(rows))[rows]
        high = self.link.cdf((edges[self.cells.last[rows] + 1] - index) / error_scale)
        low = self.link.cdf((edges[self.cells.first[rows]] - index) / error_scale)
        return -np.log(high - low + _LEAST_PROBABILITY / len(self.cells))

    def first_guess(self, design: Design, columns: Array, null: Array) -> Fit | None:
        """Return starting values for a fit of `columns` by least squares, or None to start from 0.

        `null` holds the cutpoints of the model without columns, and the one above a row's response
        is a first guess at its g(y). These scores are regressed on the columns, and the residuals
        on any fixed effects. All estimates are then rescaled so that the residuals have the link's
        variance.

        This pays only if the response has many distinct values (cells). Starting from 0 is then
        slow, since a Newton step only doubles the latent scale. It needs each row's cell to be
        known.
        """
        if not len(columns) or len(self.cells) < _MANY_CELLS or not self.cells.known.all():
            return None
        # The highest cell has no cutpoint above it, and takes the one below.
        scores = np.append(null, null[-1])[self.cells.first]
        scores -= design.weights @ scores
        products = design.standard.products(columns, design.weights * scores)
        slopes = guarded_inverse(design.correlations(columns)) @ products
        scores -= design.standard.combine(columns, slopes)
        # Starting values have no loss yet. The status 0, converged, lets the solver accept them.
        guess = Fit(
            columns,
            slopes,
            cutpoints=null,
            loss=np.nan,
            status=0,
            error_scale=np.zeros(self.n_scale),
        )
        if (absorption := design.absorption) is not None:
            guess = replace(guess, effects=absorption.effects_of(scores, design.weights))
            scores -= absorption.by_row(guess.effects)
        residual_variance = design.weights @ scores**2
        # The floor keeps the starting slopes finite after an exact fit.
        return guess.scaled(np.sqrt(self.link.variance / max(residual_variance, 1e-3)))

    def restart(self, fit: Fit, old: Array, new: Array) -> Fit:
        """Return starting values for the (n,) row weights `new`, from a fit with the weights `old`.

        The gap between two cutpoints is roughly proportional to the weight of the responses between
        them. So each gap is stretched by the ratio of that new weight to the old one, which
        Newton's method would do slowly. About one cutpoint in each unit of the latent scale is held
        fixed, so that the changes do not accumulate into a drift.
        """
        cutpoints = fit.cutpoints
        ratio = (self.cells.weights_of_known_rows(new) + TINY) / (
            self.cells.weights_of_known_rows(old) + TINY
        )
        # The lowest and the highest cell are unbounded, and have no gap.
        stretched = np.append(0, np.cumsum(np.diff(cutpoints) * ratio[1:-1]))
        # The first cutpoint of each unit interval stays, as does the last of all. The others are
        # placed between these in proportion to the stretched gaps.
        fixed = np.append(np.unique(np.floor(cutpoints), return_index=True)[1], len(cutpoints) - 1)
        return replace(fit, cutpoints=np.interp(stretched, stretched[fixed], cutpoints[fixed]))
