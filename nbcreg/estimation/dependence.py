"""The interface of the covariance estimators, which are implemented in `nbcreg.covariance`.

K is the Hessian of the mean loss and V is n times the variance of its gradient, so the estimates
have the covariance K⁻¹VK⁻¹ / n. The module `information` explains directions.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._support.typing import Array
from .absorption import Absorption
from .design import Design
from .information import Information, NewtonStep
from .known_rows import Rows
from .options import FitOptions


class DegreesOfFreedom(NamedTuple):
    """The degrees of freedom of an estimated variance, which set a test's null distribution.

    Attributes
    ----------
    df : float
        The denominator degrees of freedom. They are inf for the asymptotic distribution, and NaN if
        a single row or cluster determines the estimate.
    clusters : float
        The effective number of clusters behind the estimate, or inf if they were not counted.
    hotelling : bool
        Whether the variance of several restrictions is treated as Wishart, as in Hotelling's T².
        Otherwise it is treated as a known matrix times one estimated scale, as in an F test.
    rows : float
        The effective number of rows behind the estimate, or inf if they were not counted.
    """

    df: float = math.inf
    clusters: float = math.inf
    hotelling: bool = True
    rows: float = math.inf

    @property
    def on_one_row(self) -> bool:
        """Whether there is no reference distribution because one row determines the estimate.

        `df` is then NaN. `rows`, the effective number of rows, is finite only if rows were counted.
        """
        return math.isnan(self.df) and math.isfinite(self.rows)

    @property
    def on_one_cluster(self) -> bool:
        """Whether there is no reference distribution because one cluster determines it."""
        return math.isnan(self.df) and not self.on_one_row


def outer(scores: Array) -> Array:
    """Return the sum of the outer products of the columns of `scores`, which may be a stack."""
    return scores @ scores.swapaxes(-1, -2)


def row_variance(rows: Rows, scores: Array) -> Array:
    """Return V = n Σᵢ sᵢsᵢ' / mᵢ, the middle of the sandwich for independent rows, as (r, r).

    Column i of the (r, n) `scores` is sᵢ, row i's score times its weight. A row with the frequency
    weight mᵢ counts as mᵢ independent rows, each with the score sᵢ / mᵢ.
    """
    return rows.nobs * outer(scores if rows.counts is None else scores / rows.counts**0.5)


class Covariance:
    """A covariance estimator. This base class is the sandwich estimator for independent rows.

    It also tells selection, cross-validation and the bootstrap how the rows depend on each other.

    Parameters
    ----------
    rows : Rows
        The rows' weights, clusters and absorbed factors, from which every variance is computed.
    options : FitOptions
        The kind of covariance and its corrections.
    design : Design, optional
        The columns. Only the design effects of columns need them, for selection and its tests.

    Attributes
    ----------
    model_based : bool
        Whether K and V are expectations under the model, instead of sample values.
    stacks : bool
        Whether it works on a stack of fits, which has only the information and the rows' scores.
    suits_null_fit : bool
        Whether V may be evaluated at a constrained fit. Otherwise the unconstrained fit is used.
    corrects_leverage : bool
        Whether `scores` enlarges each row's score for its leverage.
    n_clusters : int or None
        The number of independent units, if those are not the rows.
    independent_rows : bool
        Whether the rows are assumed to be independent.
    resampling_fault : str or None
        A message that says why `resample` does not reproduce the dependence, if it does not.
    """

    model_based = False
    stacks = True
    suits_null_fit = True
    corrects_leverage = False
    n_clusters: int | None = None
    independent_rows = True
    resampling_fault: str | None = None

    def __init__(self, rows: Rows, options: FitOptions, design: Design | None = None) -> None:
        self.rows = rows
        self.options = options
        self._design = design

    @classmethod
    def of(cls, design: Design, options: FitOptions) -> "Covariance":
        """Return the estimator for a design's rows, grouped as the options say."""
        return cls(Rows.of(design, options), options, design)

    @property
    def design(self) -> Design:
        """The columns, which an estimator that was made from rows alone does not have."""
        assert self._design is not None
        return self._design

    def variance(self, information: Information, directions: Array, dispersion: Any) -> Array:
        """Return the (r, r) variance of the scores along the (r, k) `directions`, times n.

        That is DVD', where D is `directions` and V is the middle of the sandwich K⁻¹VK⁻¹ / n. Only
        a model-based estimator uses `dispersion`, the error variance of least squares.
        """
        return self.variance_of(self.scores(information, directions))

    def scores(self, information: Information, directions: Array) -> Array:
        """Return each row's weighted score times each of the (r, k) `directions`, as (r, n).

        An estimator that corrects for leverage overrides this, and enlarges them.
        """
        return information.row_scores(directions)

    def variance_of(self, scores: Array) -> Array:
        """Return n times the variance of the sum of `scores`, which have a column for each row."""
        return row_variance(self.rows, scores)

    def small_sample_factor(self, n_parameters: Any) -> Any:
        """Return the finite-sample factor on the variance, such as n / (n - k). Here there is none.

        `n_parameters` excludes the absorbed effects.
        """
        return 1.0

    @property
    def factor_for_means(self) -> float:
        """The small-sample factor for scores that are already corrected for leverage."""
        return 1.0

    def crossing_factors(self, absorption: Absorption) -> Array:
        """Return whether each absorbed factor has a level that spans independent units.

        The units here are the rows, so every factor is taken to have one.
        """
        return np.ones(len(absorption.sizes), bool)

    def nested_columns(self, columns: Array) -> int:
        """Return how many of these columns are constant within clusters. Here there are none."""
        return 0

    def degrees_of_freedom(
        self, information: Information, directions: Array
    ) -> list[DegreesOfFreedom]:
        """Return the degrees of freedom of the estimated variance, for each of several hypotheses.

        `directions` has one leading entry for each hypothesis. Here all get the default, which is
        infinite and so gives the asymptotic normal or χ² reference.
        """
        return [DegreesOfFreedom()] * len(directions)

    def joint_df(self, restrictions: int) -> float:
        """Return the denominator degrees of freedom of a joint test of so many `restrictions`.

        Only an estimator with a rule of its own, such as two-way clustering, gives a finite value.
        """
        return math.inf

    def fitting_factor(self, factor: Any, columns: Array, directions: Array) -> Any:
        """Return the factor by which to enlarge the scores' variance, for having fitted `columns`.

        `factor` is the one that applies to a model-based variance, and `directions` are the tested
        ones. The plain sandwich for independent rows is not enlarged.
        """
        return 1.0

    def response_inflation(self, step: NewtonStep) -> float:
        """Return the design effect of the rows' dependence on the variance of a column's score.

        `step` has the derivatives of the rows' losses at the fit. Independent rows give 1.
        """
        return 1.0

    def direction_inflation(self, columns: Array, weights: Array) -> Array | float:
        """Return the design effects on the columns' products with `X[:, columns[i]] @ weights[i]`.

        The result broadcasts to an array with a row for each i and a column for each column of the
        design X. A design effect is a variance over that for independent rows, so here it is 1.
        """
        return 1.0

    def folds(self, level: Array, generator: np.random.Generator) -> Array:
        """Return each row's cross-validation fold, stratified by the response's `level`.

        The rows are sorted by the (n,) `level`, with ties in random order, and are dealt to the
        folds in turn.
        """
        n = len(level)
        fold = np.empty(n, np.intp)
        fold[np.lexsort((generator.random(n), level))] = np.arange(n) % self.options.folds
        return fold

    def resample(self, generator: np.random.Generator) -> Array:
        """Return the (n,) row weights of one draw of the Bayesian bootstrap, not normalized.

        Each row's weight is multiplied by a standard exponential. A row with the frequency weight m
        gets the sum of m of them, which is gamma. Unlike resampled counts, such weights are never
        0, so no draw loses a rare level of a factor or a value of the response.
        """
        if self.rows.counts is not None:
            return generator.gamma(self.rows.counts)
        return self.rows.weights * generator.exponential(size=len(self.rows.weights))
