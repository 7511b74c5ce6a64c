"""Each row's influence on a table of effects, kept so that tables can be joined."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._support.typing import Array
from ...data.dataset import Dataset
from ...estimation.known_rows import Rows
from ...estimation.options import FitOptions
from ...estimation.problem import RowProblem
from ...storage.migrations import Document
from ..estimate import Estimate
from ..row_subsets import problem_of_rows
from .sample import Sample

# The options that say how rows depend on each other.
_DEPENDENCE = ("cov_type", "groups", "periods", "maxlags", "use_correction")


class MismatchError(Exception):
    """Two tables' rows cannot be aligned. The message says in what they differ."""


@dataclass(frozen=True, eq=False)
class RowInfluence:
    """The influence functions of m effects on n rows.

    Attributes
    ----------
    index : Index
        The rows' labels in the user's data.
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
    def of_problem(cls, index: pd.Index, problem: RowProblem, values: Array) -> "RowInfluence":
        """Record influence functions on all rows of a problem."""
        dependence = {name: getattr(problem.options, name) for name in _DEPENDENCE}
        if problem.covariance.independent_rows:
            dependence = {"cov_type": "HC0"}
        return cls(index, values, problem.rows.weights, problem.rows.counts, dependence)

    @classmethod
    def of(
        cls, dataset: Dataset, whole: Sample, used: Sample, estimates: list[Estimate]
    ) -> "RowInfluence":
        """Record estimates from the `used` rows. Other rows of `whole` have no influence."""
        values = np.zeros((len(estimates), len(whole.rows)))
        values[:, used.rows] = [estimate.influence for estimate in estimates]
        index = dataset.index
        if n_added := len(whole.rows) - len(index):
            assert dataset.absorbed is not None and dataset.absorbed.constant_groups is not None
            added = dataset.absorbed.constant_groups.rows
            # A fit from an earlier release's file does not know the labels of those rows.
            unknown = pd.Index([f"row {i} with a constant outcome" for i in range(n_added)])
            index = index.append(unknown if added is None else dataset.source_index[added])
        return cls.of_problem(index, whole.problem, values)

    def correlation(self) -> Array:
        """Return the effects' (m, m) correlation matrix, under the clusters or lags."""
        options = FitOptions(**self.dependence)
        problem = problem_of_rows(Rows(self.weights, self.counts).grouped_as(options), options)
        sizes = np.abs(self.values).max(axis=1, keepdims=True)
        variance = problem.covariance.variance_of(self.values / np.where(sizes > 0, sizes, 1))
        deviations = np.sqrt(np.abs(variance.diagonal()))
        deviations[deviations == 0] = np.inf
        return variance / np.outer(deviations, deviations)


def stacked(parts: list[RowInfluence]) -> RowInfluence:
    """Stack influence functions on the union of their rows, or raise MismatchError.

    A row has no influence on an effect whose fit dropped it.
    """
    first = parts[0]
    has_same_rows = all(part.index.equals(first.index) for part in parts)
    index = first.index
    places = [np.arange(len(index))] * len(parts)
    if not has_same_rows:
        if not all(part.index.is_unique for part in parts):
            raise MismatchError(
                "their rows, and the index repeats labels. Call reset_index() first"
            )
        index = reduce(lambda a, b: a.union(b, sort=False), (part.index for part in parts))
        places = [index.get_indexer(part.index) for part in parts]
        if len(index) == sum(map(len, places)):
            raise MismatchError("all of their rows. Fit them on one frame")

    for name in ("cov_type", "maxlags"):
        if len({part.dependence.get(name) for part in parts}) > 1:
            raise MismatchError("their cov_type or clusters. Fit them with the same")
    dependence = dict(first.dependence)
    if dependence.get("groups") is not None:
        dependence["groups"] = _linked_clusters(parts, places, len(index))
    elif dependence["cov_type"] == "HAC":
        periods = [part.dependence["periods"] for part in parts]
        if not has_same_rows or not all(np.array_equal(periods[0], other) for other in periods):
            raise MismatchError("their rows or periods, which HAC needs alike. Fit the same rows")

    weights = _linked_weights([part.weights for part in parts], places, len(index))
    counts = None
    if any(part.counts is not None for part in parts):
        counts = np.ones(len(index))
        each = [np.ones(len(part.index)) if part.counts is None else part.counts for part in parts]
        for rows, part_counts in zip(places, each, strict=True):
            counts[rows] = part_counts
        if not all(np.array_equal(counts[rows], c) for rows, c in zip(places, each, strict=True)):
            raise MismatchError("their freq_weights. Fit them with the same")
    blocks = [np.zeros((len(part.values), len(index))) for part in parts]
    for block, part, rows in zip(blocks, parts, places, strict=True):
        block[:, rows] = part.values
    return RowInfluence(index, np.vstack(blocks), weights, counts, dependence)


def _linked_weights(weights: list[Array], places: list[Array], n_rows: int) -> Array:
    """Return weights for all rows, if the fits' weights are proportional in the rows they share."""
    linked = np.full(n_rows, np.nan)
    for part, rows in zip(weights, places, strict=True):
        is_shared = ~np.isnan(linked[rows])
        ratios = linked[rows][is_shared] / part[is_shared] if is_shared.any() else np.ones(1)
        if not np.allclose(ratios, ratios[0]):
            raise MismatchError("their weights. Fit them with the same")
        linked[rows] = part * ratios[0]
    return linked / linked.sum()


def _linked_clusters(parts: list[RowInfluence], places: list[Array], n_rows: int) -> Array:
    """Number the clusters of all rows. Each fit numbered its own, and shared rows link them."""
    by_part = [part.dependence["groups"].reshape(len(part.index), -1) for part in parts]
    if len({groups.shape[1] for groups in by_part}) > 1:
        raise MismatchError("their clusters. Fit them with the same")
    ways = []
    for way in range(by_part[0].shape[1]):
        codes = [groups[:, way] for groups in by_part]
        starts = n_rows + np.cumsum([0, *(part.max() + 1 for part in codes)])
        nodes = np.concatenate([start + part for start, part in zip(starts, codes, strict=False)])
        edges = np.ones(len(nodes), bool), (np.concatenate(places), nodes)
        graph = sparse.coo_matrix(edges, (starts[-1], starts[-1]))
        linked = connected_components(graph, directed=False)[1][:n_rows]
        for part, rows in zip(codes, places, strict=True):
            if len(np.unique(linked[rows])) <= part.max():
                raise MismatchError("their clusters. Fit them with the same")
        ways.append(np.unique(linked, return_inverse=True)[1])
    return ways[0] if len(ways) == 1 else np.column_stack(ways)
