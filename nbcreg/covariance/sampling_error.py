"""The one route from the rows' scores to a variance and its reference distribution.

The error of every estimate in this package is about a sum of scores, one for each row. Four steps
turn those scores into a standard error and a t statistic's degrees of freedom:

1. The fit's `Covariance` estimates the sum's variance, allowing for any clusters or lags.
2. The degrees of freedom come from the clusters behind the estimate if there are clusters, and
   else from the rows behind it. Under `use_t` they are never infinite.
3. A robust variance that rests on few rows is raised to a floor.
4. A small-sample factor makes up for the parameters that were fitted.

`SamplingError` takes those steps. Its subclasses say what the scores are: those of a likelihood
(`fit_error`), those of a weighted sum of outcomes (`weighted_sums`), or any that a caller already
has (`ErrorOfScores`).
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .._support.typing import Array
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.problem import RowProblem
from .estimates import Estimates
from .null_distributions import conventional_df


class SamplingError(ABC):
    """The sampling error of r estimates.

    Parameters
    ----------
    problem : RowProblem
        The rows, their covariance estimator and the fit's options.
    n_columns : int
        The number of slopes that were fitted to get the estimates.
    """

    def __init__(self, problem: RowProblem, n_columns: int) -> None:
        self.problem = problem
        self.n_columns = n_columns

    @abstractmethod
    def _variance(self) -> Array:
        """Return n times the estimates' covariance, (r, r), before any floor or factor."""

    @abstractmethod
    def _degrees(self) -> list[DegreesOfFreedom]:
        """Return each estimate's degrees of freedom, from the clusters or rows behind it."""

    @abstractmethod
    def _repaired(self, i: int, variance: float) -> float:
        """Return estimate i's entry of `_variance`, enlarged if it rests on few rows."""

    @abstractmethod
    def _factor(self) -> float:
        """Return the small-sample factor."""

    @property
    def _is_clustered(self) -> bool:
        return self.problem.covariance.n_clusters is not None

    def _under_use_t(self, degrees: DegreesOfFreedom) -> DegreesOfFreedom:
        """Return `degrees`, with inf replaced by G - 1 or n - k if the user asked for `use_t`.

        As in statsmodels, a joint test then uses the plain F distribution and not Hotelling's.
        """
        if not (self.problem.options.use_t and math.isinf(degrees.df)):
            return degrees
        return degrees._replace(df=conventional_df(self.problem, self.n_columns), hotelling=False)

    @cached_property
    def degrees(self) -> list[DegreesOfFreedom]:
        """The degrees of freedom of each estimate's own t statistic."""
        return list(map(self._under_use_t, self._degrees()))

    @cached_property
    def covariance(self) -> Array:
        """The covariance (r, r) of r estimates, with the corrections for small samples.

        `_variance()` is n times their uncorrected covariance, such as a sandwich estimate. A robust
        variance that rests on few rows can be small by chance, so `_repaired` raises such a
        diagonal entry to a floor, such as the variance under homoskedastic errors. Raising only the
        diagonal keeps the matrix positive semidefinite. It is then divided by n, and multiplied by
        a factor that makes up for the k fitted parameters, such as HC1's n / (n - k).
        """
        variance = self._variance()
        variance = (variance + variance.T) / 2
        repaired = [self._repaired(i, value) for i, value in enumerate(variance.diagonal())]
        np.fill_diagonal(variance, repaired)
        return variance * (self._factor() / self.problem.nobs)

    def estimates(self, values: Array) -> Estimates:
        """Return the estimates `values` (r,) with their covariance and degrees of freedom."""
        return Estimates(values, self.covariance, list(self.degrees))


class ErrorOfScores(SamplingError):
    """The sampling error of the sums of given scores, without the rules for few rows or clusters.

    Those rules need the weights or the fit behind the scores. So this serves for correlations, for
    one part of a variance, and for a check, but not for an interval that is reported.

    Parameters
    ----------
    problem : RowProblem
    scores : ndarray of shape (r, n)
        Each row's contribution to each estimate's error, as `Covariance.scores` returns them.
    factor : float
        The small-sample factor.
    """

    def __init__(self, problem: RowProblem, scores: Array, factor: float = 1.0) -> None:
        super().__init__(problem, n_columns=0)
        self._scores = scores
        self._given_factor = factor

    def _variance(self) -> Array:
        return self.problem.covariance.variance_of(self._scores) if len(self._scores) else np.eye(0)

    def _degrees(self) -> list[DegreesOfFreedom]:
        return [DegreesOfFreedom()] * len(self._scores)

    def _repaired(self, i: int, variance: float) -> float:
        return variance

    def _factor(self) -> float:
        return self._given_factor
