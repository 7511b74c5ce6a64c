"""Each row's influence on a table of effects, kept so that tables can be joined."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._support.typing import Array
from ...data.dataset import Dataset
from ...estimation.options import FitOptions
from ...estimation.problem import Problem
from ...storage.migrations import Document
from ..estimate import Estimate
from ..row_subsets import problem_of_rows
from .sample import Sample

# The options that say how rows depend on each other.
_DEPENDENCE = ("cov_type", "groups", "periods", "maxlags", "use_correction")


@dataclass(frozen=True, eq=False)
class RowInfluence:
    """The influence functions of m effects on n rows.

    Attributes
    ----------
    index : Index
        The labels of the fitted rows that come first among the n.
    values : ndarray of shape (m, n)
    weights, counts : ndarray of shape (n,)
        The rows' weights, and their frequency weights or None.
    dependence : dict
        The fit's options on clusters and lags.
    """

    index: pd.Index
    values: Array
    weights: Array
    counts: Array | None
    dependence: Document

    @classmethod
    def of_problem(cls, index: pd.Index, problem: Problem, values: Array) -> "RowInfluence":
        """Record influence functions on all rows of a problem."""
        dependence = {name: getattr(problem.options, name) for name in _DEPENDENCE}
        if problem.covariance.independent_rows:
            dependence = {"cov_type": "HC0"}
        return cls(index, values, problem.weights, problem.design.counts, dependence)

    @classmethod
    def of(
        cls, dataset: Dataset, whole: Sample, used: Sample, estimates: list[Estimate]
    ) -> "RowInfluence":
        """Record estimates from the `used` rows. Other rows of `whole` have no influence."""
        values = np.zeros((len(estimates), len(whole.rows)))
        values[:, used.rows] = [estimate.influence for estimate in estimates]
        return cls.of_problem(dataset.index, whole.problem, values)

    def has_rows_of(self, other: "RowInfluence") -> bool:
        """Return whether both are on the same rows, in the same order."""
        return self.index.equals(other.index) and len(self.weights) == len(other.weights)

    def has_dependence_of(self, other: "RowInfluence") -> bool:
        """Return whether both have the same frequency weights, clusters and lags."""
        ours: Document = {"counts": self.counts, **self.dependence}
        theirs: Document = {"counts": other.counts, **other.dependence}
        return all(np.array_equal(value, theirs.get(name, [])) for name, value in ours.items())

    def correlation(self) -> Array:
        """Return the effects' (m, m) correlation matrix, under the clusters or lags."""
        problem = problem_of_rows(self.weights, self.counts, None, FitOptions(**self.dependence))
        sizes = np.abs(self.values).max(axis=1, keepdims=True)
        variance = problem.covariance.variance_of(self.values / np.where(sizes > 0, sizes, 1))
        deviations = np.sqrt(np.abs(variance.diagonal()))
        deviations[deviations == 0] = np.inf
        return variance / np.outer(deviations, deviations)
