"""The adaptive test: score tests for a shift of the whole distribution, its top and its bottom."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._support.tolerances import NEGLIGIBLE, ROUNDING
from .._support.typing import Array
from .._support.warnings import InferenceWarning, NbcregWarning, with_label
from ..covariance import small_samples
from ..covariance.few_residuals import n_residuals
from ..covariance.few_rows import FEW_ROWS
from ..covariance.null_distributions import pvalue
from ..covariance.weighted_sums import ErrorOfSums
from ..distribution.transformation import Transformation
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.fit import Constraint
from ..estimation.links import LINKS, PROBIT
from ..estimation.problem import Problem
from ..estimation.projection import Projection
from .comparison import Comparison
from .evidence import quadratic_form
from .likelihood_statistics import Score
from .statistic import Outcome, Statistic
from .union_probability import union_probability

COMPONENTS = pd.Index(["whole", "top", "bottom"], name="component")
# The components' shares of the level. The model's own alternative gets the most.
_SHARES = np.array([4, 1, 1]) / 6
# A shift of the top has the shape Φ(steepness · (z − onset)) in the normal score z. It is 12%
# complete at the median, half at the 73rd percentile, and 91% at the 90th. Both values are
# judgements: a later or steeper rise would rest on fewer rows, and an earlier or flatter one would
# repeat the shift of the whole.
_ONSET = 0.6
_STEEPNESS = 2
# The logistic distribution with this slope is close to the normal, but its scores are bounded.
_LOGISTIC_SLOPE = 1.8
# The quantiles of the linear index at which its spline has knots. The first gives the index itself.
_INDEX_KNOTS = [0.0, 0.2, 0.5, 0.8]
# If the spline explains this share of a tested column, the column is an interaction of controls,
# as in a difference in differences. The spline would then remove the very effect that is tested.
_MOST_EXPLAINED = 0.2
# With few rows the spline explains more by chance, but seldom this much.
_MOST_EXPLAINED_IN_FEW_ROWS = 0.6
# Below this many rows a normal column, with n / 3 effective rows, rests on few rows.
_FEW_ROWS = 3 * FEW_ROWS
# Beyond this many units of the latent scale, an edge stands for infinity.
_FAR = 1e3


class Adaptive(Statistic):
    """A test that the tested columns have no effect at any threshold of the response.

    It combines score tests for a shift of the whole distribution, of its top and of its bottom.
    `row_scores` defines those shifts, and `evaluate` the combination.
    """

    name = "adaptive"
    follows_estimate = False

    def require_support(self, problem: Problem, constraint: Constraint) -> None:
        """Refuse a linear model, and any hypothesis but that some slopes are all 0."""
        problem.require_rows("method='adaptive'")
        if problem.likelihood.has_dispersion:
            raise ValueError(
                "method='adaptive' needs the thresholds of the Box-Cox model, and "
                "PartialPenalizedOLS has none. Fit NonparametricBoxCox, or use method='lr'."
            )
        if not constraint.is_omission:
            raise ValueError(
                "method='adaptive' tests that some columns or terms have no effect at all, as in "
                "'a = 0' or 'a = 0, b = 0'. For another value, a contrast or the error scale, use "
                "method='lr'."
            )

    def evaluate(self, comparison: Comparison) -> Outcome:
        """Test that r slopes are 0, with power also against an effect in only one tail.

        `comparison` holds the fits with and without the r columns, and `pair.null` is the one
        without. Three score tests, the *components*, test for a shift of the response's whole
        distribution, of its top and of its bottom. With their p-values pₖ and their shares aₖ of
        the level (`_SHARES`), let m = minₖ pₖ / aₖ. The test's p-value is the null probability that
        pₖ ≤ m·aₖ for some k, given the components' correlation.

        The result holds a statistic and its null distribution Σⱼ weightsⱼ χ²(1), which finite
        `degrees` of freedom widen as F does. Here the weights are r ones, and the statistic is the
        χ²(r) value that has the test's p-value. It is NaN under perfect separation, or with too few
        rows or clusters.
        """
        n_tested = comparison.df
        # `cells` are the response's distinct values. With two, the three shifts coincide.
        if len(comparison.cells) == 2:
            return _at_one_threshold(Score().evaluate(comparison))
        outcome = Outcome(math.nan, np.ones(n_tested), comparison.degrees, comparison.warnings())
        if comparison.pair.null.separated or comparison.too_few_clusters:
            return replace(outcome, components=_frame(math.nan, math.nan))

        residuals = _residualized(comparison)
        statistics, degrees, correlation = _components(comparison, residuals)
        if math.isnan(degrees.df):
            # A single row or cluster determines a component, so it has no null distribution. Say
            # so, unless the comparison's own warnings do.
            warnings = outcome.warnings
            if degrees.on_one_row and not comparison.degrees.on_one_row:
                warnings.append(small_samples.one_row(comparison.tested_names))
            return replace(outcome, degrees=degrees, components=_frame(statistics, math.nan))
        pvalues = np.array([pvalue(value, outcome.weights, degrees) for value in statistics])
        smallest = (pvalues / _SHARES).min()
        combined = union_probability(np.minimum(smallest * _SHARES, 1), correlation, n_tested)
        # Where the p-value underflows, the largest component is the statistic to many digits.
        value = special.chdtri(n_tested, combined) if combined > 1e-290 else statistics.max()
        # An interaction of controls, or two-way fixed effects, compare groups across periods. A
        # rejection led by a tail (component 1 or 2) may then reflect only their unequal spreads.
        absorption = comparison.problem.design.absorption
        is_like_diff_in_diff = residuals.is_interaction or not (
            absorption is None or absorption.is_one_way
        )
        if is_like_diff_in_diff and combined < 0.05 and np.argmin(pvalues / _SHARES) > 0:
            outcome.warnings.append(_unequal_spreads())
        return replace(
            outcome,
            value=float(value),
            # The components' p-values already allow for finite degrees of freedom.
            degrees=DegreesOfFreedom(),
            components=_frame(statistics, pvalues),
            sentences=_explanation(pvalues, combined),
        )


def _frame(statistics: Array | float, pvalues: Array | float) -> pd.DataFrame:
    return pd.DataFrame({"statistic": statistics, "pvalue": pvalues}, COMPONENTS)


def _at_one_threshold(score_test: Outcome) -> Outcome:
    """Return the adaptive test of a binary response: each component is the `score_test`."""
    sentence = "The response has two values, so the three components are the ordinary score test."
    components = _frame(score_test.value, score_test.pvalue)
    return replace(score_test, components=components, sentences=[sentence])


def _unequal_spreads() -> NbcregWarning:
    """Warn that a rejection in a tail may come from the groups' or periods' spreads."""
    warning = InferenceWarning(
        "The evidence lies in a tail, and the comparison is across groups and periods, as in a "
        "difference in differences. The adaptive test then also rejects if those differ in the "
        "spread of the response for any other reason. Compare treatment_effect(), or model the "
        "spread with scale=."
    )
    return with_label(warning, "may be unequal spreads")


def row_scores(comparison: Comparison, bounded: bool = True) -> Array:
    """Return the rows' scores (n, 3) for shifts of the whole distribution, its top and bottom.

    The adaptive test correlates them with the tested columns. They are taken at the fit without
    those columns, in which P(Y ≤ c) = F((g(c) − x'β) / σ). A shift lowers the cutpoint g(c) by
    θ·a(c). With z = Φ⁻¹ of the response's overall P(Y ≤ c), the shapes are a = 1 for the whole, and
    the smooth steps Φ(2(z − 0.6)) for the top and Φ(2(−z − 0.6)) for the bottom. A row's response
    lies between two cutpoints. With l and u for (g − x'β) / σ at those, its score for θ is

        [f(l)·a(l) − f(u)·a(u)] / (σ [F(u) − F(l)]),

    where f and F are the error's density and distribution function. For `bounded` scores, normal
    errors are taken as logistic with about the same spread, so that outliers weigh less. A censored
    row's score has mean 0 only under the fitted distribution, so with censoring that is kept.
    """
    problem = comparison.problem
    fit = comparison.pair.null
    cells = comparison.cells
    g = Transformation(problem, fit, cells)
    # `masses` are the overall probabilities of the response's ordered values, so this is z.
    normal_scores = special.ndtri(
        np.clip(np.append(0, np.cumsum(g.masses)), ROUNDING, 1 - ROUNDING)
    )
    top, bottom = (special.ndtr(_STEEPNESS * (side * normal_scores - _ONSET)) for side in (1, -1))
    shapes = np.column_stack([np.ones_like(top), top, bottom])

    link, slope = g.link, 1.0
    if bounded and link is PROBIT and cells.are_exact:
        link, slope = LINKS["logit"], _LOGISTIC_SLOPE
    # Cell k, a value or an interval of the response, lies between the cutpoints k and k + 1 of
    # `edges`. A row spans the cells `first` to `last`, which differ only if it is censored.
    edges = np.concatenate([[-_FAR], g.edges, [_FAR]])
    index = problem.index(fit)
    scale = problem.likelihood.error_scales(fit) / slope
    below, above = cells.first, cells.last + 1
    low, high = (
        np.clip((edges[k] - index) / scale, -link.reach, link.reach) for k in (below, above)
    )
    # In the upper tail, the survival function avoids subtracting two numbers near 1.
    probability = np.where(low > 0, link.sf(low) - link.sf(high), link.cdf(high) - link.cdf(low))
    numerators = (
        link.density(low)[:, None] * shapes[below] - link.density(high)[:, None] * shapes[above]
    )
    return numerators / (np.maximum(probability, NEGLIGIBLE) * scale)[:, None]


class _Residuals(NamedTuple):
    """The tested columns and the scores, each less its regression on the controls.

    Attributes
    ----------
    tested : ndarray of shape (n, r)
    scores : ndarray of shape (n, 3)
    n_fitted : int
        The rank of the regressors.
    is_interaction : bool
        Whether a spline of the index explains a tested column, as in a difference in differences.
    """

    tested: Array
    scores: Array
    n_fitted: int
    is_interaction: bool


class _Sum(NamedTuple):
    """One tested column's sum Σ wᵢsᵢ of one component's scores, as a `WeightedSum`."""

    influence: Array
    weights: Array
    residuals: Array
    arms: Array


def _has_few_rows(problem: Problem) -> bool:
    """Return whether the rows, net of absorbed effects, need the small-sample form of the test.

    Clustered rows never do, since the clusters' own degrees of freedom apply to them.
    """
    n_rows = problem.nobs - problem.design.n_absorbed
    return n_rows < _FEW_ROWS and problem.covariance.n_clusters is None


def _residualized(comparison: Comparison) -> _Residuals:
    """Partial the controls out of the tested columns (n, r) and the rows' scores (n, 3).

    The adaptive test sums the products of these residuals, which allows for the controls' slopes
    being estimated. The scores are for a shift of the response's whole distribution, of its top and
    of its bottom. The regressors are the other columns of the constrained and the free fit, any
    absorbed effects, and a linear spline of the constrained fit's index x'β. The row weights sum to
    1.

    The spline takes out what a wrong error distribution leaves in the scores' mean. With it the
    scores are `bounded`: normal errors are taken as logistic, so that outliers weigh less. It is
    left out with few rows, where it costs more power than that bias costs size. It is also left out
    if it explains much of a tested column, since it would remove the tested effect. That column is
    taken for an interaction of controls, which the result reports beside the regression's rank.
    """
    problem = comparison.problem
    design = problem.design
    weights = design.weights
    null = comparison.pair.null
    tested_columns = comparison.pair.constraint.columns
    control_columns = np.setdiff1d(
        np.union1d(null.columns, comparison.pair.free.columns), tested_columns
    )
    index = problem.index(null)
    order = np.argsort(index)
    cumulative_weights = np.cumsum(weights[order])
    # The knots are weighted quantiles of the index.
    knots = index[order[np.searchsorted(cumulative_weights, np.array(_INDEX_KNOTS) - ROUNDING)]]

    def centred(columns: Array) -> Array:
        return columns - weights @ columns

    tested = design.standardized(tested_columns)
    controls = design.standardized(control_columns)
    spline = np.maximum(index[:, None] - knots, 0)
    linear, with_spline = (
        Projection(centred(columns), weights, design.absorption)
        for columns in (controls, np.column_stack([controls, spline]))
    )
    given_controls, given_spline = (fit.residuals(centred(tested)) for fit in (linear, with_spline))
    # This is 1 less the spline's partial R², for each tested column.
    kept_share = (weights @ given_spline**2) / np.maximum(weights @ given_controls**2, NEGLIGIBLE)
    has_few_rows = _has_few_rows(problem)
    most_explained = _MOST_EXPLAINED_IN_FEW_ROWS if has_few_rows else _MOST_EXPLAINED
    is_interaction = bool(kept_share.min() < 1 - most_explained)
    has_spline = not (is_interaction or has_few_rows)
    fit, tested = (with_spline, given_spline) if has_spline else (linear, given_controls)
    scores = fit.residuals(centred(row_scores(comparison, bounded=has_spline)))
    return _Residuals(tested, scores, fit.rank, is_interaction)


def _components(
    comparison: Comparison, residuals: _Residuals
) -> tuple[Array, DegreesOfFreedom, Array]:
    """Return three score statistics (3,), their degrees of freedom, and their correlation (3, 3).

    They test for a shift of the whole distribution, of its top and of its bottom, and the adaptive
    test needs the correlation to combine their p-values. `residuals` holds the tested columns v
    (n, r) and the three shifts' scores s (n, 3), both less their regression on `n_fitted` controls.
    With row weights w that sum to 1, a shift's statistic is U'V⁻¹U for U = Σ wᵢvᵢsᵢ, and is
    asymptotically χ²(r).

    In a large sample V is the robust variance of U. With few rows the effect itself would make up
    much of that V, and no statistic could be large. So s is then first regressed on v too. If the
    fit's covariance is model-based, V is then the homoskedastic var(s) I / n for orthonormal v,
    which gives least squares' F test of s on v.
    """
    problem = comparison.problem
    covariance = problem.covariance
    weights = problem.design.weights
    tested, scores, n_fitted, _ = residuals
    n_tested = tested.shape[1]
    # Uncorrelated tested columns let the components' correlation be averaged over them.
    variances, directions = np.linalg.eigh((tested.T * weights) @ tested)
    tested = tested @ (directions / np.sqrt(np.maximum(variances, NEGLIGIBLE))) @ directions.T
    loadings = tested.T * weights
    sums = loadings @ scores
    if has_few_rows := _has_few_rows(problem):
        # The tested columns are now orthonormal, so `sums` (r, 3) are the regression slopes.
        scores = scores - tested @ sums
        n_fitted += n_tested

    # This is n / (n − k − 1), for k regressors.
    factor = 1 / problem.residual_share(n_fitted)
    if has_few_rows and covariance.model_based:
        pooled = (scores.T * weights) @ scores * (factor / problem.nobs)
        variance = np.kron(pooled, np.eye(n_tested))
        degrees = DegreesOfFreedom(float(n_residuals(problem, n_fitted)), hotelling=False)
    else:
        if covariance.n_clusters is not None:
            factor = covariance.small_sample_factor(n_fitted + 1)
        # `ErrorOfSums` gives the robust covariance (3r, 3r) of the entries of the three U. It asks
        # which treatment arm each row is in, and here there is only one.
        one_arm = np.zeros(len(weights), np.intp)
        terms = [
            _Sum(influence=wv * s, weights=wv, residuals=s, arms=one_arm)
            for s in scores.T
            for wv in loadings
        ]
        error = ErrorOfSums(problem, terms, factor)
        variance = error.covariance
        # With clusters the slopes' degrees of freedom serve, and otherwise the least of any sum.
        degrees = comparison.degrees if covariance.n_clusters else _fewest(error.degrees)

    # Two components' correlation is that of their (r, r) blocks of V, averaged over the diagonal.
    blocks = variance.reshape(3, n_tested, 3, n_tested)
    traces = np.einsum("ajbj->ab", blocks)
    deviations = np.sqrt(np.maximum(traces.diagonal(), NEGLIGIBLE * traces.max()))
    correlation = np.clip(traces / np.outer(deviations, deviations), -1, 1)
    statistics = np.array([quadratic_form(sums[:, k], blocks[k, :, k]) for k in range(3)])
    return statistics, degrees, correlation


def _fewest(degrees: list[DegreesOfFreedom]) -> DegreesOfFreedom:
    """Return the reference with the fewest degrees of freedom, counting NaN as fewest of all."""
    return min(degrees, key=lambda each: (not math.isnan(each.df), each.df))


def _explanation(pvalues: Array, combined: float) -> list[str]:
    """Return the summary's sentences: what the test is, and where any evidence lies."""
    places = ["for a shift of the whole", "at the top of the", "at the bottom of the"]
    sentences = [
        "The adaptive test combines score tests for a shift of the whole distribution, of its top "
        "and of its bottom. A change in the spread alone also rejects it. The estimates above are "
        "the model's single shift, so their intervals need not agree with this test."
    ]
    if combined < 0.05:
        where = places[np.argmin(pvalues / _SHARES)]
        sentences.append(
            f"The evidence is strongest {where} distribution. To see the effect at each quantile, "
            "use treatment_effect(..., which='quantile', q=[0.1, 0.25, 0.5, 0.75, 0.9]). If the "
            "treatment is a dose, use which='cdf'."
        )
    return sentences
