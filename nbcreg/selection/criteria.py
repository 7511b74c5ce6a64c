"""Information criteria, n * loss + cost * columns, and the rules by which they end a path."""

import math

import numpy as np

from .._support.tolerances import NEGLIGIBLE, TINY
from .._support.typing import Array
from ..estimation.bias import MIN_FACTOR, analytic_factor, has_accurate_formula
from ..estimation.fit import Fit
from ..estimation.problem import Problem
from .sparsity import is_short_and_binary

# A path that is not exhaustive stops this many columns past the criterion's minimum. The design
# "ten" of benchmarks/evidence/correlated_controls.py, correlated slopes of alternating sign, needs
# over half of it.
COLUMNS_PAST_MINIMUM = 24
# No term enters that leaves less than this share of the degrees of freedom.
LEAST_RESIDUAL_SHARE = 0.25
# This floor keeps the cost finite at a fit with no residual degrees of freedom.
_FLOOR_OF_SHARE = 1e-3


def column_cost(criterion: str, nobs: float, n_columns: int) -> float:
    """Return the cost of one column in the information criterion n × mean loss + cost × columns.

    With n = `nobs` rows and p = `n_columns` candidate columns, it is

        "gic" (Zhou and Zou's)   max(log n, log log n · log p),
        "bic"                    log n,
        "calibrated"             (log max(n, p) + log p) / 2,
        "cv"                     1.

    A caller may still scale it to the noise at a fit, by `cost_rate`.

    A useless column lowers n times the loss by half of a χ² variable, and the largest of p such
    gains is near log p. The calibrated cost is never below that (Foster and George, 1994). If it
    were, each false column would shrink the error's estimated scale and so let the next one in.
    """
    log_n, log_p = math.log(nobs), math.log(max(n_columns, 1))
    if criterion == "gic":
        return max(log_n, math.log(max(log_n, 1)) * log_p)
    if criterion == "bic":
        return log_n
    # Under cross-validation this lenient cost only sets how far the path goes.
    return 0.5 * (max(log_n, log_p) + log_p) if criterion == "calibrated" else 1.0


def is_calibrated(problem: Problem) -> bool:
    """Return whether a column's cost is scaled to its gain by chance. GIC's and BIC's are not."""
    return problem.options.criterion in ("calibrated", "cv")


def cost_rate(problem: Problem, fit: Fit, calibrated: bool = True) -> float:
    """Return the factor ω̄ that scales a column's cost in the information criterion to the noise.

    At `fit`, an irrelevant column lowers n times the mean loss by about ω̄ χ²₁ / 2. Multiplying the
    cost by ω̄ keeps such columns equally unlikely to enter under any loss, weights or clusters. If
    `calibrated`,

        ω̄ = ω / s × (n / Kish's effective n) × the design effect of any clusters.

    Here ω is the variance of such a column's score divided by its curvature, and
    s = (n − k − 1) / n is the share of the degrees of freedom that k slopes and absorbed effects
    leave. Among many candidate columns, a binary response or a panel's tied one is overfitted by
    more than that, so s is lowered to the share of the error's variance that the fit leaves.
    `column_rate` returns ω / s, and `response_inflation` the design effect.

    If not `calibrated`, as for BIC, ω̄ is 1, or the error variance in least squares.
    """
    step = problem.step_at(fit)  # The rows' losses and their derivatives at the fit.
    share = max(problem.residual_share(len(fit.columns)), _FLOOR_OF_SHARE)
    if calibrated and _overfits_ties(problem):
        share = min(share, _share_left_by_fit(problem, fit, share))
    rate = problem.likelihood.column_rate(step.loss, fit, share, calibrated)
    if calibrated:
        rate *= problem.nobs / problem.design.effective_nobs
        rate *= problem.covariance.response_inflation(step)
    return float(rate)


def _overfits_ties(problem: Problem) -> bool:
    """Return whether a fit among many candidate columns overfits a tied response unduly.

    The fit then shrinks the error's scale far more than its degrees of freedom say, and false
    columns run on to separation. That happens with a binary response and few rows, and with the
    absorbed effects of a panel.

    A panel's ties are judged by `has_accurate_formula`. It is false if the effects are many for the
    rows, and the response is often tied, is censored or has a link other than the probit.
    """
    design = problem.design
    is_wide = design.n_usable > problem.nobs - design.n_absorbed
    is_wide_panel = design.absorption is not None and is_wide
    return is_short_and_binary(problem) or (is_wide_panel and not has_accurate_formula(problem, 0))


def _share_left_by_fit(problem: Problem, fit: Fit, residual_share: float) -> float:
    """Return the share of the error's variance that a fit of a tied response leaves.

    The fit's columns and absorbed effects overstate the slopes, in units of the error's scale, by
    1 / b, where b ≤ 1 is the factor that corrects that bias. The share is then b². In least squares
    that equals the `residual_share` of the degrees of freedom, s. A separated fit, whose slopes are
    unbounded, gets the least b.

    A binary response, for which `estimates_scale` is false, gets b√s. A column's cost is divided by
    this share, and with b² the selection in a panel would miss half of the true columns.
    """
    factor = MIN_FACTOR if fit.separated else analytic_factor(problem, fit)
    return factor * (factor if problem.likelihood.estimates_scale else math.sqrt(residual_share))


class Criterion:
    """An information criterion that keeps track of the best fit along a path.

    A column's cost is multiplied by `cost_rate`, which falls as the fit improves. The cost is
    therefore evaluated at the best fit so far. Another fit replaces that one if it wins at the
    geometric mean of their two costs.

    Attributes
    ----------
    best : Fit
        The best fit so far. At first it is the fit `null`, which has no penalized columns.
    loss_floor : float
        A lower bound on the loss of any model. A caller may raise it, to end the path sooner.
    """

    def __init__(self, problem: Problem, null: Fit) -> None:
        """Set up the information criterion n × mean loss + cost × size, to rank a path's fits.

        A fit's size is its number of columns, or under a group penalty its groups' cost in units of
        one column. `null` is the fit without penalized columns, and is the best fit until another
        beats it.

        A column's cost is `_base_cost`, which depends only on n and the number of candidates, times
        a factor that is evaluated at the best fit. If `_calibrated`, that factor scales the cost to
        what an irrelevant column gains by chance. `_cost` caches the product. `loss_floor` is a
        lower bound on any model's loss, which a caller may raise to end the path sooner.
        """
        name = problem.options.criterion
        self._problem = problem
        self._calibrated = is_calibrated(problem)
        self._base_cost = column_cost(name, problem.nobs, problem.n_candidates)
        self._null_size = problem.size(null)
        self._cost: float | None = None
        self.best = null
        self.loss_floor = 0.0

    @property
    def cost(self) -> float:
        """A column's cost at the best fit. It is computed lazily, as it reads all the rows."""
        if self._cost is None:
            self._cost = self._cost_at(self.best)
        return self._cost

    def _cost_bound(self, fit: Fit) -> float:
        """Return a cheap upper bound on a column's cost in the information criterion, or else inf.

        The exact cost takes a pass over the rows, and the bound often settles a comparison of `fit`
        with the best fit so far without it. The cost at a fit is

            base cost × ω × (n / Kish's effective n) × the clusters' design effect / s,

        where ω is the ratio of a score's variance to its curvature, and s is the share of the
        degrees of freedom that the fit leaves. For independent rows the design effect is 1, and if
        the likelihood `has_unit_rate` then ω ≤ 1. The bound puts ω = 1 and takes s at the larger of
        the two fits, so it holds at both.
        """
        problem = self._problem
        if not problem.covariance.independent_rows or not problem.likelihood.has_unit_rate:
            return math.inf
        # Where a tied response is overfitted, s is lowered by an amount that depends on the rows,
        # so no bound is known.
        if _overfits_ties(problem):
            return math.inf
        share = problem.residual_share(max(len(fit.columns), len(self.best.columns)))
        return self._base_cost * max(problem.nobs / problem.design.effective_nobs, 1) / share

    def _cost_at(self, fit: Fit) -> float:
        """Return a column's cost at `fit`, with a floor since it is 0 at a perfect fit."""
        return max(self._base_cost * cost_rate(self._problem, fit, self._calibrated), NEGLIGIBLE)

    def value(self, fit: Fit) -> float:
        """Return n × mean loss + cost × size for `fit`, at the best fit's cost of a column."""
        return self._problem.nobs * fit.loss + self.cost * self._problem.size(fit)

    def values(self, fits: list[Fit]) -> Array:
        return np.array([self.value(fit) for fit in fits])

    def consider(self, fit: Fit) -> None:
        """Make `fit` the best fit on the path if it beats the current one in the criterion.

        The criterion is n × mean loss + cost × size, where the size counts columns. A column's cost
        is scaled to the noise that a fit leaves, so it is c = `self.cost` at the current best fit
        and c' at `fit`. The two are compared at the geometric mean, so `fit` wins if

            n × (fall in the mean loss) > (added size) × √(c c').

        Computing c' takes a pass over the rows, so an upper and a lower bound on √(c c') are tried
        first. `_cost` caches the best fit's cost, and is None until that is needed.
        """
        gain = self._problem.nobs * (self.best.loss - fit.loss)
        added = self._problem.size(fit) - self._problem.size(self.best)
        # The fit wins even at the highest possible cost. Charging at least one column keeps this
        # shortcut valid if `added` is 0 or negative.
        if gain > max(added, 1) * self._cost_bound(fit):
            self.best = fit
            self._cost = None
            return
        # The cost is taken to fall no faster than the loss, so that c' ≥ c × `loss_ratio`.
        # A quadratic approximation to the loss can fall below 0, if only by rounding.
        loss_ratio = min(max(fit.loss, 0) / max(self.best.loss, TINY), 1)
        if gain <= added * self.cost * math.sqrt(loss_ratio):
            return
        cost = self._cost_at(fit)
        # A separated fit predicts every row, so its c' can be 0. It is charged c instead.
        if gain > added * (self.cost if fit.separated else math.sqrt(cost * self.cost)):
            self.best = fit
            self._cost = cost

    def most_columns(self, exhaustive: bool) -> int:
        """Return the number of penalized columns beyond which the path should stop.

        Let the best fit so far have k penalized columns and the mean loss L. A model with more than
        k + n (L − `loss_floor`) / cost cannot beat it, since no loss is below `loss_floor`. Unless
        the path is `exhaustive`, it also stops max(`COLUMNS_PAST_MINIMUM`, k / 2) columns past the
        best fit. It never uses more than half of the degrees of freedom that the unpenalized
        columns and the absorbed effects leave.
        """
        max_gain = self._problem.nobs * max(self.best.loss - self.loss_floor, 0)
        n_selected = self._problem.size(self.best) - self._null_size
        n_further = math.inf if exhaustive else max(COLUMNS_PAST_MINIMUM, n_selected // 2)
        # Compute the cost only if its bound shows that it could matter.
        if self._cost is not None or max_gain / self._cost_bound(self.best) < n_further:
            n_further = min(n_further, max_gain / self.cost)
        available_df = self._problem.nobs - self._problem.design.n_absorbed - self._null_size
        return int(min(n_selected + n_further, available_df / 2))
