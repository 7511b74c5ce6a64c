"""The rule for estimates that rest on few rows.

An estimate's error is about Σ vᵢ εᵢ, where εᵢ is row i's error. For one slope, vᵢ is the column's
residual on the other columns. The estimate's *effective number of rows* is

    m = (Σ vᵢ²)² / Σ vᵢ⁴,

which is about the number of ones in a rare 0/1 column, and n / 3 for a normal column. A robust
variance Σ vᵢ² ε̂ᵢ² is as noisy as a sample variance of m values (Satterthwaite, 1946). So:

- If m is below `row_limit`, the reference distribution is t with m - 1 degrees of freedom.
- If m is below `repair_limit`, the variance is also multiplied by m / (m - 1), and raised to the
  pooled variance if it is smaller. A few rows can have equal residuals by chance.
- If m is below 1.5, there is no p-value.

If most responses are tied at one value, only the other responses, the *events*, are informative.
Then m is at most twice the number of events among the m rows.

A model-based variance pools all rows, so it needs no such repair. Its reference is t only if the
events are very few, or by the rule of `few_residuals`. But under the composite likelihood, the free
fit moves a few tested rows to the outer thresholds, where their scores vary less. So the likelihood
ratio and score tests must then also reject with the variance under the null hypothesis.
"""

import math
from functools import singledispatch
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._support.tolerances import NEGLIGIBLE, TINY
from .._support.typing import Array
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.information import Information, NewtonStep, WorkingModel, single_row_weights
from ..estimation.likelihoods import Composite, Likelihood
from ..estimation.problem import Problem
from .clusters import whitening_of
from .few_residuals import far_tail_limit, pooled_degrees, understates_scale

# With this many effective rows, a 5% test by the normal distribution rejects about 6.3%.
FEW_ROWS = 30
# Cochran's (1954) rule for a chi-squared test: at least five expected events.
FEW_EVENTS = 5
# Below this many effective rows, the free fit understates the model's own variance.
FEW_FOR_THE_MODEL = 12
# The rows of largest leverage, among which a joint test's weakest direction is sought.
LEVERAGE_ROWS = 20
# The loadings of many estimates are computed in blocks of this many entries, 128 MB.
_BLOCK_ENTRIES = 2**24


def row_limit(problem: Problem) -> float:
    """Return the effective number of rows below which an estimate gets a t distribution."""
    if problem.covariance.model_based:
        return 2 * FEW_EVENTS
    return max(FEW_ROWS, far_tail_limit(problem.design.n_usable))


def repair_limit(nobs: float) -> float:
    """Return the effective number of rows below which a robust variance is given a floor.

    In a small sample an ordinary column has about n / 3 effective rows. The t distribution is
    enough for such a column, so its standard error stays the usual one.
    """
    # The limit is half of an ordinary column's n / 3.
    return min(FEW_ROWS, max(FEW_EVENTS, nobs / 6))


def effective_rows(shares: Array, counts: Array | None = None) -> Array:
    """Return (Σ s)² / Σ s² along the last axis, for the rows' shares s = v² of a variance.

    A row with frequency weight c counts as c rows, each with the share s / c. An estimate
    without variance gets inf.
    """
    squares = np.einsum("...n,...n->...", shares, shares if counts is None else shares / counts)
    return np.where(squares > 0, shares.sum(axis=-1) ** 2 / np.maximum(squares, TINY), np.inf)


def kish_rows(weights: Array, counts: Array | None) -> float:
    """Return (Σw)² / Σw², the number of equally weighted rows that is as precise (Kish, 1965).

    This is the ratio of `effective_rows`, taken of the (n,) weights and not of their squares.
    """
    return float(effective_rows(weights, counts))


_EVENTS: "WeakKeyDictionary[Likelihood, Array | None]" = WeakKeyDictionary()


def event_rows(problem: Problem) -> Array | None:
    """Flag the rows whose response differs from the majority's, or return None if it has none."""
    likelihood = problem.likelihood
    if likelihood not in _EVENTS:
        level = likelihood.level
        counts = problem.design.counts
        order = np.argsort(level)
        frequencies = np.ones(len(level)) if counts is None else counts
        half = frequencies.sum() / 2
        median = level[order[np.searchsorted(np.cumsum(frequencies[order]), half)]]
        events = level != median
        _EVENTS[likelihood] = events if frequencies @ events < half else None
    return _EVENTS[likelihood]


def _event_rate(problem: Problem, shares: Array) -> Array:
    """Return the share of each estimate's variance that lies in events, given `shares` (..., n)."""
    events = event_rows(problem)
    if events is None:
        return np.ones(shares.shape[:-1])
    return shares @ events / np.maximum(shares.sum(axis=-1), TINY)


def informative_share(problem: Problem, observed_rate: Any) -> Any:
    """Return the share of an estimate's effective rows that count as informative.

    It is twice the event rate, and at most 1. The rate is the whole sample's, as the null
    hypothesis expects, or the `observed_rate` among the rows behind an estimate if that is higher.
    """
    events = event_rows(problem)
    expected_rate = 1.0 if events is None else problem.design.weights @ events
    return np.minimum(2 * np.maximum(expected_rate, observed_rate), 1)


def needs_count(problem: Problem) -> bool:
    """Return whether the effective number of rows can matter to this problem's tests."""
    return not problem.covariance.model_based or event_rows(problem) is not None


def _has_several_thresholds(problem: Problem) -> bool:
    return isinstance(problem.likelihood, Composite) and problem.likelihood.n_intercepts > 1


def may_need_null_variance(problem: Problem) -> bool:
    """Return whether the model's own variance, relative to its curvature, depends on the fit."""
    return problem.covariance.model_based and _has_several_thresholds(problem)


def needs_null_variance(problem: Problem, working: WorkingModel, directions: Array) -> bool:
    """Return whether a nonrobust test of these `directions` (r, k) rests on few rows."""
    if not may_need_null_variance(problem):
        return False
    return support_of(working, problem, directions, False).weakest < FEW_FOR_THE_MODEL


def under_null(problem: Problem, degrees: DegreesOfFreedom) -> DegreesOfFreedom:
    """Return the reference for a variance taken under the null hypothesis, given the free fit's.

    The t distribution allows for a variance that is small by chance when the estimate is large.
    Under the null hypothesis a large estimate raises the variance, so t would only cost power. It
    stays if the user asks for it, for clusters, and for the skewed scores of very few events. It
    also stays for an error scale from few residuals, except under the composite likelihood, whose
    variance under the null hypothesis is large enough to allow for that.
    """
    covariance = problem.covariance
    if problem.options.use_t or covariance.n_clusters or math.isnan(degrees.df):
        return degrees
    has_few_rows = math.isfinite(degrees.rows)
    if _has_several_thresholds(problem):
        needs_t = has_few_rows and covariance.model_based
    else:
        needs_t = covariance.model_based or not has_few_rows or understates_scale(problem, 0)
    return degrees if needs_t else DegreesOfFreedom(rows=degrees.rows)


def may_be_few(problem: Problem, shares: Array) -> Array:
    """Flag the estimates that `rows_behind` must examine, from their shares of variance (m, n)."""
    rows = effective_rows(shares, problem.design.counts)
    return rows * informative_share(problem, _event_rate(problem, shares)) < row_limit(problem)


def _variance_shares(loadings: Array) -> Array:
    """Turn loadings (parts, n, r) into each row's share of each variance, (r, n)."""
    return np.einsum("pnr,pnr->rn", loadings, loadings)


class Support(NamedTuple):
    """How the variance of one hypothesis, of one or more restrictions, spreads over the rows.

    Attributes
    ----------
    rank : int
        The number of independent restrictions.
    total : float
        The effective rows of all restrictions together.
    weakest : float
        The effective rows of the combination of restrictions that has the fewest.
    event_rate : float
        The share of the variance that lies in events.
    weight : float
        The harmonic mean of the observations' weights, each counted by its share of the variance.
    """

    rank: int
    total: float
    weakest: float
    event_rate: float
    weight: float


@singledispatch
def support_of(working: WorkingModel, problem: Problem, directions: Array, fitted: bool) -> Support:
    """Return the support of `directions` (r, k), for `fitted` error variances or for equal ones.

    This and `screen` are all that the rule reads of the rows. Rows in partitions register their own
    versions, which work from sums.
    """
    counts = problem.design.counts
    loadings = (working.fitted_error_loadings if fitted else working.error_loadings)(directions)
    basis = loadings
    if loadings.shape[2] > 1:
        basis = loadings @ whitening_of(np.sum([part.T @ part for part in loadings], axis=0))
    rank = basis.shape[2]
    shares = _variance_shares(basis).sum(axis=0)
    total = weakest = float(effective_rows(shares, counts))
    if rank > 1:
        # A combination that rests on few rows gives those rows a high leverage.
        leverages = shares if counts is None else shares / counts
        combinations = basis[:, np.argsort(-leverages)[:LEVERAGE_ROWS]].reshape(-1, rank)
        weakest = float(effective_rows(_variance_shares(basis @ combinations.T), counts).min())
    weight = shares.sum() / max((shares / single_row_weights(problem.design)).sum(), TINY)
    return Support(rank, total, weakest, float(_event_rate(problem, shares)), float(weight))


def _larger_support(problem: Problem, working: WorkingModel, directions: Array) -> Support:
    """Count with equal error variances and with the fitted ones, and keep the larger count.

    An outlying row that the fit predicts with certainty has a large v but no influence.
    """
    equal = support_of(working, problem, directions, False)
    if problem.likelihood.has_dispersion:
        return equal
    fitted = support_of(working, problem, directions, True)
    return fitted if fitted.weakest > equal.weakest else equal


def rows_behind(problem: Problem, working: WorkingModel, directions: Array) -> DegreesOfFreedom:
    """Return the reference of one hypothesis, whose restrictions have these `directions` (r, k).

    It is the asymptotic one, unless the weakest combination of the restrictions has fewer
    informative rows than `row_limit`. A robust variance then has m - r degrees of freedom, for the
    m effective rows of all restrictions together, and no reference if those are under r / 2. With
    few events, or a model-based variance, they are at most the informative part of m.
    """
    support = _larger_support(problem, working, directions)
    informative = float(informative_share(problem, support.event_rate))
    rows = support.weakest * informative
    if not rows < row_limit(problem):
        return DegreesOfFreedom()
    # In a one-way layout, these are the degrees of freedom within the tested groups.
    df = math.inf if problem.covariance.model_based else support.total - support.rank
    if df < support.rank / 2:
        return DegreesOfFreedom(math.nan, rows=rows)
    if informative < 1 or problem.covariance.model_based:
        df = min(df, max(support.total * informative, 1))
    return DegreesOfFreedom(df, hotelling=False, rows=rows)


def row_degrees_of_freedom(
    problem: Problem, information: Information, directions: Array, n_columns: int
) -> list[DegreesOfFreedom]:
    """Apply the rule to each hypothesis in a stack of `directions` (m, r, k) at a fit."""
    working = information.working
    assert working is not None
    usual = pooled_degrees(problem, n_columns)
    degrees = [usual] * len(directions)
    if not len(directions) or not needs_count(problem):
        return degrees
    if directions.shape[1] == 1:
        doubtful = screen(working, problem, directions[:, 0])
    else:
        doubtful = np.ones(len(directions), bool)
    for i in np.flatnonzero(doubtful):
        degrees[i] = fewer_degrees(rows_behind(problem, working, directions[i]), usual)
    return degrees


def fewer_degrees(by_rows: DegreesOfFreedom, pooled: DegreesOfFreedom) -> DegreesOfFreedom:
    """Return `by_rows`, with its degrees of freedom capped at those of `pooled`."""
    return by_rows._replace(df=pooled.df, hotelling=False) if pooled.df < by_rows.df else by_rows


@singledispatch
def screen(working: WorkingModel, problem: Problem, directions: Array) -> Array:
    """Flag those of the single `directions` (m, k) that may rest on few rows, as an array (m,)."""
    block = max(_BLOCK_ENTRIES // len(problem.weights), 1)
    flags = []
    for start in range(0, len(directions), block):
        loadings = working.error_loadings(directions[start : start + block])
        flags.append(may_be_few(problem, _variance_shares(loadings)))
    return np.concatenate(flags)


def needs_repair(problem: Problem, degrees: DegreesOfFreedom) -> bool:
    """Return whether a variance is robust, and estimated from few rows."""
    return degrees.rows < repair_limit(problem.nobs) and not problem.covariance.model_based


def repaired_variance(
    problem: Problem,
    working: WorkingModel | None,
    directions: Array,
    variance: Array,
    bread: Array,
    at_free_fit: bool = True,
) -> Array:
    """Return a robust `variance` (r, r) from few rows, corrected for leverage and given a floor.

    With K the Hessian and D the `directions` (r, k), `bread` is D K D'. The floor is the pooled
    variance φ D K D' times the design effect of the weights, where φ is the working model's
    residual variance. The result is the smallest matrix that is at least as large as both,
    in the basis that makes both diagonal. A fit under the null hypothesis does not shrink the
    tested rows' residuals, so leverage is corrected only `at_free_fit`.
    """
    assert isinstance(working, NewtonStep)
    support = _larger_support(problem, working, directions)
    if at_free_fit and not problem.covariance.corrects_leverage:
        variance = variance * support.total / max(support.total - support.rank, support.rank / 2)
    design_effect = problem.nobs * support.weight
    pooled = working.residual_variance * design_effect * bread
    if len(variance) == 1:
        return np.maximum(variance, pooled)
    sizes = np.sqrt(np.maximum(pooled.diagonal(), TINY))
    values, vectors = np.linalg.eigh(pooled / np.outer(sizes, sizes))
    roots = np.sqrt(np.maximum(values, NEGLIGIBLE))
    whiten = vectors / roots / sizes[:, None]
    ratios, rotation = np.linalg.eigh(whiten.T @ variance @ whiten)
    shortfall = (vectors * roots * sizes[:, None]) @ rotation * np.sqrt(np.maximum(1 - ratios, 0))
    return variance + shortfall @ shortfall.T
