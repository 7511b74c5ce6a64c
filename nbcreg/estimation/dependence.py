"""The covariance seam: how the rows depend on each other. Its kinds are in `covariance`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._support.typing import Array
from .absorption import Absorption
from .design import Design
from .information import Information
from .options import FitOptions


class DegreesOfFreedom(NamedTuple):
    """The degrees of freedom of a statistic's variance, and the clusters that it rests on.

    `df` is inf for the asymptotic law, and NaN if one cluster is all there is. With `hotelling`
    the variance of several restrictions is taken to be Wishart, and not one scale times a known
    one.
    """

    df: float = math.inf
    clusters: float = math.inf
    hotelling: bool = True
    rows: float = math.inf

    @property
    def on_one_row(self) -> bool:
        """Whether there is no reference distribution because one row determines the estimate."""
        return math.isnan(self.df) and math.isfinite(self.rows)

    @property
    def on_one_cluster(self) -> bool:
        """Whether there is no reference distribution because one cluster determines it."""
        return math.isnan(self.df) and not self.on_one_row


def outer(scores: Array) -> Array:
    return scores @ scores.swapaxes(-1, -2)


def row_variance(design: Design, scores: Array) -> Array:
    """Sum the rows' outer products. A row that occurs several times is several rows."""
    return design.nobs * outer(scores if design.counts is None else scores / design.counts**0.5)


class Covariance:
    """The answers given here are those for independent rows."""

    # Whether K and V are the model's expectations, and not what the rows show.
    model_based = False
    # Whether it needs only what a stack of fits has: the information and the rows' scores.
    stacks = True
    # Whether V means anything at a constrained fit, or must be taken at the free one.
    suits_null_fit = True
    # Whether `scores` enlarges each row's score for its leverage.
    corrects_leverage = False
    # The number of independent units, where they are not the rows.
    n_clusters: int | None = None
    independent_rows = True
    # How a bootstrap falls short of it, if it does.
    resampling_fault: str | None = None

    def __init__(self, design: Design, options: FitOptions) -> None:
        self.design, self.options = design, options

    def variance(self, information: Information, directions: Array, dispersion: Any) -> Array:
        """Return the variance of the summed score along `directions`, over the number of rows."""
        return self.variance_of(self.scores(information, directions))

    def scores(self, information: Information, directions: Array) -> Array:
        """Return the rows' scores along `directions`, enlarged for their leverage if need be."""
        return information.row_scores(directions)

    def variance_of(self, scores: Array) -> Array:
        """Return n times the variance of the sum of `scores`, which have a column for each row."""
        return row_variance(self.design, scores)

    def small_sample_factor(self, n_parameters: Any) -> Any:
        """`n_parameters` leaves out the absorbed effects."""
        return 1.0

    @property
    def factor_for_means(self) -> float:
        """The small-sample factor of scores whose rows' own leverage is allowed for already."""
        return 1.0

    def crossing_factors(self, absorption: Absorption) -> Array:
        """Return whether each absorbed factor has a level that spans independent units."""
        return np.ones(len(absorption.sizes), bool)

    def nested_columns(self, columns: Array) -> int:
        """Return how many of these columns are constant within the independent units."""
        return 0

    def degrees_of_freedom(
        self, information: Information, directions: Array
    ) -> list[DegreesOfFreedom]:
        """Return the reference of each hypothesis in a stack of `directions`."""
        return [DegreesOfFreedom()] * len(directions)

    def joint_df(self, restrictions: int) -> float:
        """Return the degrees of freedom of a joint test that inverts V, if it needs its own."""
        return math.inf

    def fitting_factor(self, factor: Any, columns: Array, directions: Array) -> Any:
        """Return how much V understates the variance, as `columns` were fitted.

        `factor` is the answer for a model's own V, and `directions` are the tested ones.
        """
        return 1.0

    def response_inflation(self, row_slopes: Callable[[], Array]) -> float:
        """Return the design effect on a column's score, given what finds the rows' own."""
        return 1.0

    def direction_inflation(self, columns: Array, weights: Array) -> Array | float:
        """Return the design effects on each column's product with each direction."""
        return 1.0

    def folds(self, level: Array, generator: np.random.Generator) -> Array:
        """Deal the rows into folds, evenly across the response's range."""
        fold, n = np.empty(len(level), np.intp), len(level)
        fold[np.lexsort((generator.random(n), level))] = np.arange(n) % self.options.folds
        return fold

    def resample(self, generator: np.random.Generator) -> Array:
        """Draw exponential weights: unlike counts, they never lose a rare level or a bin."""
        if self.design.counts is not None:
            return generator.gamma(self.design.counts)
        return self.design.weights * generator.exponential(size=len(self.design.weights))
