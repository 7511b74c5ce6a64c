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
    """Return the effective number of rows below which an estimate gets a t distribution.

    A model-based variance pools all rows, so it needs t only below `FEW_EVENTS` events, each of
    which counts as two rows. A robust one needs t below `FEW_ROWS`, or below a higher limit if
    there are so many columns that a correction for testing them all reads the far tail.
    """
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
    """Flag the *events* (n,): the rows whose response differs from a value that most rows share.

    Return None if no value holds more than half of the rows, counting frequency weights. The result
    is cached for each likelihood.
    """
    likelihood = problem.likelihood
    if likelihood not in _EVENTS:
        level = likelihood.level
        counts = problem.design.counts
        order = np.argsort(level)
        frequencies = np.ones(len(level)) if counts is None else counts
        half = frequencies.sum() / 2
        # A value that more than half of the rows share must be the median.
        median = level[order[np.searchsorted(np.cumsum(frequencies[order]), half)]]
        events = level != median
        _EVENTS[likelihood] = events if frequencies @ events < half else None
    return _EVENTS[likelihood]


def _event_rate(problem: Problem, shares: Array) -> Array:
    """Return the share of each estimate's variance that lies in events, as an array (...).

    `shares` (..., n) are the rows' parts of the variance. An event is a row whose response differs
    from a value that most rows share. If there is no such value, every row counts.
    """
    events = event_rows(problem)
    if events is None:
        return np.ones(shares.shape[:-1])
    return shares @ events / np.maximum(shares.sum(axis=-1), TINY)


def informative_share(problem: Problem, observed_rate: Any) -> Any:
    """Return the share of an estimate's effective rows that count as informative.

    If most responses are tied at one value, only the other rows, the events, carry information. The
    share is twice the event rate, so that a balanced binary response counts in full, and at most 1.
    The rate is the whole sample's, as the null hypothesis expects, or the `observed_rate` among the
    rows behind an estimate if that is higher.
    """
    events = event_rows(problem)
    expected_rate = 1.0 if events is None else problem.design.weights @ events
    return np.minimum(2 * np.maximum(expected_rate, observed_rate), 1)


def needs_count(problem: Problem) -> bool:
    """Return whether the effective number of rows can matter to this problem's tests.

    A model-based variance pools all rows, so there it matters only if most responses are tied.
    """
    return not problem.covariance.model_based or event_rows(problem) is not None


def _has_several_thresholds(problem: Problem) -> bool:
    return isinstance(problem.likelihood, Composite) and problem.likelihood.n_intercepts > 1


def may_need_null_variance(problem: Problem) -> bool:
    """Return whether a nonrobust test may also need the variance under the null hypothesis.

    That is so under the composite likelihood with several thresholds, where the ratio of the
    score's variance to the curvature depends on the fit at which both are taken.
    """
    return problem.covariance.model_based and _has_several_thresholds(problem)


def needs_null_variance(problem: Problem, working: WorkingModel, directions: Array) -> bool:
    """Return whether a nonrobust test must also reject with the constrained fit's variance.

    Under the composite likelihood, the unconstrained fit moves a few tested rows to the outer
    thresholds, where their scores vary less, and so understates the variance. This matters if some
    combination of the tested `directions` (r, k) has under `FEW_FOR_THE_MODEL` effective rows.
    """
    if not may_need_null_variance(problem):
        return False
    return support_of(working, problem, directions, fitted=False).weakest < FEW_FOR_THE_MODEL


def under_null(problem: Problem, degrees: DegreesOfFreedom) -> DegreesOfFreedom:
    """Return the degrees of freedom of a test that takes its variance from the constrained fit.

    `degrees` are those at the unconstrained fit: `df` for the reference distribution t, and `rows`,
    the effective number of rows behind the estimate. The t distribution allows for a variance that
    is small by chance when the estimate is large. Under the null hypothesis a large estimate raises
    the variance, so t may only cost power. The result is `degrees` where t is still needed, and
    otherwise has df = inf, for the normal distribution.

    - `degrees` always stand if the user asked for t (`use_t`), under clusters, and if df is NaN,
      which means that there is no test.
    - A composite likelihood, which sums binary ones over several thresholds of y, keeps t only for
      a model-based variance with few effective rows.
    - Any other likelihood drops t only for a robust variance with few effective rows, in a sample
      that is not itself small.
    """
    covariance = problem.covariance
    if problem.options.use_t or covariance.n_clusters or math.isnan(degrees.df):
        return degrees
    # The effective rows are recorded only if they are few.
    has_few_rows = math.isfinite(degrees.rows)
    if _has_several_thresholds(problem):
        # A model-based variance has few rows only with very few events, whose scores are skewed.
        # Few residuals need no t here: the composite likelihood's variance under the null
        # hypothesis is large enough to allow for them.
        needs_t = has_few_rows and covariance.model_based
    else:
        # Unless the effective rows are few, a t is due to few residual degrees of freedom. The
        # sample is small if even a fit without slopes has few residuals for the error's scale.
        needs_t = (
            covariance.model_based or not has_few_rows or understates_scale(problem, n_columns=0)
        )
    return degrees if needs_t else DegreesOfFreedom(rows=degrees.rows)


def may_be_few(problem: Problem, shares: Array) -> Array:
    """Flag the estimates (m,) that have so few informative rows that they may need t.

    `shares` (m, n) are the rows' parts s of each estimate's variance. The effective number of rows,
    (Σ s)² / Σ s², is discounted if most responses are tied, and compared with `row_limit`.
    """
    rows = effective_rows(shares, problem.design.counts)
    return rows * informative_share(problem, _event_rate(problem, shares)) < row_limit(problem)


def _variance_shares(loadings: Array) -> Array:
    """Return each row's part of the variance of r estimates, (r, n), up to a common factor.

    It is the square of the row's loading, the multiplier of its error in the estimate. `loadings`
    has shape (parts, n, r), and the parts, the index and any modelled error scale, are summed.
    """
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
    """Count the effective rows behind r estimates, to tell if they need small-sample corrections.

    `directions` (r, k) is CK⁻¹, for restrictions C and the Hessian K. In `working`, the fit's
    least-squares approximation, the estimates err by Σ vᵢεᵢ. The *loadings* vᵢ (r,) are those for
    errors of equal variance or, if `fitted`, of the variances that the fit implies. Once they are
    orthonormalized, sᵢ = |vᵢ|² is row i's share of the variance. The result holds five numbers:

    - `rank` counts the linearly independent estimates.
    - `total` is their effective number of rows, (Σ s)² / Σ s².
    - `weakest` is the least such count among the combinations vⱼ'(estimates), for the
      `LEVERAGE_ROWS` rows j of highest leverage.
    - `event_rate` is the share of Σ s in the rows whose response differs from a value that most
      rows have, or 1 if there is no such value.
    - `weight` is Σ s / Σ (s / w), a harmonic mean of the sampling weights w. Times n, it is their
      design effect.

    Data in partitions register their own version of this function, which works from sums.
    """
    counts = problem.design.counts  # The frequency weights, or None.
    loadings = (working.fitted_error_loadings if fitted else working.error_loadings)(directions)
    basis = loadings
    # The shape is (parts, n, r). The parts are the index and any modelled error scale.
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
    event_rate = float(_event_rate(problem, shares))
    return Support(rank, total, weakest, event_rate, float(weight))


def _larger_support(problem: Problem, working: WorkingModel, directions: Array) -> Support:
    """Count the effective rows behind r estimates in two ways, and return the larger count.

    A test on few rows needs a small-sample correction. An estimate with the error Σ vᵢεᵢ has
    (Σ v²)² / Σ v⁴ effective rows. The loadings v come from `working`, the fit's least-squares
    approximation, and `directions` (r, k), which is CK⁻¹ for restrictions C and the Hessian K.

    One count takes the errors' variances as equal, and the other as the fit implies them. An
    outlying row that the fit predicts with certainty dominates the first, although it has no
    influence. The result has the count for all r estimates together (`total`), and for their
    combination with the fewest rows (`weakest`), which decides between the two.
    """
    equal = support_of(working, problem, directions, fitted=False)
    # Only least squares has a dispersion. It implies equal variances, so the two counts agree.
    if problem.likelihood.has_dispersion:
        return equal
    fitted = support_of(working, problem, directions, fitted=True)
    return fitted if fitted.weakest > equal.weakest else equal


def rows_behind(problem: Problem, working: WorkingModel, directions: Array) -> DegreesOfFreedom:
    """Return the denominator degrees of freedom for a t or F test that may rest on few rows.

    `directions` (r, k) is CK⁻¹, for the r restrictions C and the Hessian K. In `working`, the fit's
    least-squares approximation, an estimate has the error Σ vᵢεᵢ, and (Σ v²)² / Σ v⁴ effective
    rows. If most responses are tied at one value, only a share a of these is informative: twice the
    rate of the other responses, and at most 1.

    - If every combination of the restrictions has enough informative rows, df = inf. Enough is
      `row_limit`: 10 for a model-based variance, and 30 or more for a robust one.
    - Otherwise a robust variance has df = m - r (Satterthwaite, 1946), for the m effective rows of
      all restrictions together. Below r / 2 the rows are fitted almost exactly, so there is no test
      and df is NaN.
    - If a < 1, or the variance is model-based, df is then capped at max(a m, 1).

    If the informative rows are few, the result also records their least number as `rows`.
    """
    # Its `total` is m, its `rank` is r, and its `weakest` is the least count of any combination.
    support = _larger_support(problem, working, directions)
    informative = float(informative_share(problem, support.event_rate))
    rows = support.weakest * informative
    if not rows < row_limit(problem):
        return DegreesOfFreedom()
    # In a one-way layout, m - r are the degrees of freedom within the tested groups. A model-based
    # variance pools all rows instead.
    df = math.inf if problem.covariance.model_based else support.total - support.rank
    if df < support.rank / 2:
        return DegreesOfFreedom(math.nan, rows=rows)
    if informative < 1 or problem.covariance.model_based:
        df = min(df, max(support.total * informative, 1))
    # A joint test then refers to F(r, df), and not to Hotelling's T².
    return DegreesOfFreedom(df, hotelling=False, rows=rows)


def row_degrees_of_freedom(
    problem: Problem, information: Information, directions: Array, n_columns: int
) -> list[DegreesOfFreedom]:
    """Return the denominator degrees of freedom of m t or F tests, at a fit without clusters.

    They allow for the noise in the estimated variance. Each test gets the smaller of two numbers:

    - The residual degrees of freedom of the fit, which has `n_columns` slopes, or inf if they are
      too many to matter.
    - Satterthwaite's, from the effective rows (Σ v²)² / Σ v⁴ of an estimate with the error Σ vᵢεᵢ,
      or inf if those are many. They are few for the slope of a rare 0/1 column.

    The loadings v come from `information.working`, the fit's least-squares approximation, and
    `directions` (m, r, k), which holds CK⁻¹ for each test's r restrictions C and the Hessian K.
    """
    working = information.working
    assert working is not None
    usual = pooled_degrees(problem, n_columns)
    degrees = [usual] * len(directions)
    # A model-based variance pools all rows, so it needs no count unless most responses are tied.
    if not len(directions) or not needs_count(problem):
        return degrees
    # Single restrictions are screened all at once, which spares most of them the full count.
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
    """Flag those of m estimates that may rest on few effective rows, as an array (m,).

    Each row of `directions` (m, k) is K⁻¹c, for an estimate c'β̂ and the Hessian K. In `working`,
    the fit's least-squares approximation, that estimate errs by Σ vᵢεᵢ. With errors of equal
    variance, the loadings v give the rows the shares v² of the variance, and (Σ v²)² / Σ v⁴ rows
    are effective. The estimates are taken in blocks to bound the memory.
    """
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

    `directions` (r, k) is CK⁻¹ and `bread` is CK⁻¹C', for restrictions C and the Hessian K. The
    correction is m / (m - r), for the m effective rows behind them. It applies only `at_free_fit`,
    the unconstrained fit, since one under the null hypothesis does not shrink the tested rows'
    residuals. HC3 has made its own.

    A few rows can have small residuals by chance. So the floor is the pooled variance: `bread`
    times the residual variance of `working`, the fit's least-squares approximation, times the
    design effect of the sampling weights. For r > 1 the larger of the two matrices is taken entry
    by entry, in the basis that makes both diagonal.
    """
    assert isinstance(working, NewtonStep)
    # Its `total` is m and its `rank` is r. Its `weight` is the harmonic mean of those rows'
    # sampling weights, which is 1 / n if all are equal.
    support = _larger_support(problem, working, directions)
    if at_free_fit and not problem.covariance.corrects_leverage:
        # Below m - r = r / 2 there is no test, and the divisor is only kept positive.
        variance = variance * support.total / max(support.total - support.rank, support.rank / 2)
    design_effect = problem.nobs * support.weight
    pooled = working.residual_variance * design_effect * bread
    if len(variance) == 1:
        return np.maximum(variance, pooled)
    # With pooled = LL', `whiten` is L⁻ᵀ and `ratios` are the eigenvalues of L⁻¹ variance L⁻ᵀ.
    # The `shortfall` raises those below 1 to 1. L is found from correlations, which have no units.
    deviations = np.sqrt(np.maximum(pooled.diagonal(), TINY))
    eigenvalues, vectors = np.linalg.eigh(pooled / np.outer(deviations, deviations))
    roots = np.sqrt(np.maximum(eigenvalues, NEGLIGIBLE))
    whiten = vectors / roots / deviations[:, None]
    ratios, rotation = np.linalg.eigh(whiten.T @ variance @ whiten)
    shortfall = (
        (vectors * roots * deviations[:, None]) @ rotation * np.sqrt(np.maximum(1 - ratios, 0))
    )
    return variance + shortfall @ shortfall.T
