"""Each row's influence on a table of effects, kept so that tables can be joined."""

from dataclasses import dataclass

import numpy as np

from ..._support.typing import Array
from ...covariance.sampling_error import ErrorOfScores
from ...data.dataset import Dataset
from ...estimation.known_rows import Rows
from ...estimation.options import FitOptions
from ...estimation.problem import RowProblem
from ...storage.migrations import Document
from ..estimate import Estimate
from ..row_subsets import problem_of_rows
from .row_identity import RowIdentity
from .sample import Sample

# The options that say how rows depend on each other.
_DEPENDENCE = ("cov_type", "groups", "periods", "maxlags", "use_correction", "strata")


@dataclass(frozen=True, eq=False)
class RowInfluence:
    """The influence functions of m effects on n rows.

    Attributes
    ----------
    identity : RowIdentity
    values : ndarray of shape (m, n)
    weights, counts : ndarray of shape (n,)
        The rows' weights, and their frequency weights or None.
    dependence : dict
        The fit's options on clusters and lags.
    """

    identity: RowIdentity
    values: Array
    weights: Array
    counts: Array | None
    dependence: Document

    @classmethod
    def of_problem(
        cls, dataset: Dataset, rows: Array, problem: RowProblem, values: Array
    ) -> "RowInfluence":
        """Record the influence functions `values` (m, n) of m effects, on all rows of a problem.

        They are kept with what a later joint covariance needs: the rows' weights, their clusters or
        lags, and what identifies them in the user's data. `rows` (n,) are their positions among the
        fitted rows. Positions past those are rows that the fit dropped for a constant outcome.
        """
        dependence = {name: getattr(problem.options, name) for name in _DEPENDENCE}
        # One name for every covariance of independent rows lets such fits be joined.
        if problem.covariance.independent_rows:
            dependence = {"cov_type": "HC0"}
        identity = RowIdentity.of(dataset, rows, dependence.get("groups"), dependence.get("strata"))
        return cls(identity, values, problem.rows.weights, problem.rows.counts, dependence)

    @classmethod
    def of(
        cls, dataset: Dataset, whole: Sample, used: Sample, estimates: list[Estimate]
    ) -> "RowInfluence":
        """Record the influence functions of m `estimates` on the `whole` sample, as (m, n).

        The estimates come from the subsample `used`, such as the rows left after trimming. The
        other rows have an influence of 0.
        """
        values = np.zeros((len(estimates), len(whole.rows)))
        values[:, used.rows] = [estimate.influence for estimate in estimates]
        return cls.of_problem(dataset, np.arange(len(whole.rows)), whole.problem, values)

    def to_document(self) -> Document:
        """Return plain data, whose keys are part of the file format."""
        return vars(self) | {"identity": vars(self.identity)}

    @classmethod
    def from_document(cls, document: Document) -> "RowInfluence":
        """Undo `to_document`."""
        parts: Document = document | {"identity": RowIdentity(**document["identity"])}
        return cls(**parts)

    def correlation(self) -> Array:
        """Return the effects' (m, m) correlation matrix, from their influence functions.

        `values` (m, n) holds each row's contribution to each effect's error. For independent rows
        the covariance is proportional to Σᵢ ψᵢψᵢ', over its columns ψᵢ. Otherwise it is the cluster
        or HAC estimate that `dependence` names. An effect with no variance has a row and a column
        of 0.
        """
        options = FitOptions(**self.dependence)
        problem = problem_of_rows(Rows(self.weights, self.counts).grouped_as(options), options)
        # Rescaling each effect changes no correlation, and keeps the squares from overflowing.
        sizes = np.abs(self.values).max(axis=1, keepdims=True)
        variance = ErrorOfScores(problem, self.values / np.where(sizes > 0, sizes, 1)).covariance
        deviations = np.sqrt(np.abs(variance.diagonal()))
        deviations[deviations == 0] = np.inf
        return variance / np.outer(deviations, deviations)
