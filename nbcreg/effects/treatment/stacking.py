"""The influence functions of several tables of effects, on the union of their rows."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._support.typing import Array
from ...storage.migrations import Document
from .row_identity import RowIdentity, UnknownRowsError, is_same_partition, paired_rows
from .row_influence import RowInfluence


class MismatchError(Exception):
    """Tables cannot be stacked. The message says why, and what to do."""


@dataclass(frozen=True, eq=False)
class Union:
    """The rows of several parts, each row once.

    Attributes
    ----------
    identity : RowIdentity
    places : list of ndarray
        For each part, the positions of its rows in the union.
    samples : list of int
        For each part, the number of the first part of its sample. Samples have no row in common.
    is_confirmed : bool
        Whether the data's columns bear out every pairing of rows.
    """

    identity: RowIdentity
    places: list[Array]
    samples: list[int]
    is_confirmed: bool

    @classmethod
    def of(cls, parts: list[RowIdentity]) -> "Union":
        """Return the union of the rows of several fits, the `parts`, with each shared row once.

        Each part's rows are matched with those of the earlier parts, and the unmatched ones are
        appended. The result holds the position in the union of every part's rows. Parts that share
        rows, directly or through another part, get one sample number: the position of the first of
        them. Raise MismatchError if the data do not tell which rows are the same.
        """
        identity, is_confirmed = parts[0], True
        places: list[Array] = [np.arange(len(identity.index))]
        samples = [0]
        for j, part in enumerate(parts[1:], start=1):
            place = np.full(len(part.index), -1)  # In the union. It is -1 until a row is matched.
            samples.append(j)
            for i, earlier in enumerate(parts[:j]):
                if place.min() >= 0:
                    break
                try:
                    (theirs, ours), confirms = paired_rows(earlier, part)
                except UnknownRowsError:
                    raise MismatchError(
                        "their labels are at odds with their data, and no column tells which "
                        "rows are the same. Fit them on pandas frames that keep one index, without "
                        "reset_index(), or that have a column which identifies each row. For "
                        "separate samples, add a column that names the sample"
                    ) from None
                # A row keeps its first match, and no two rows of one part take the same place.
                is_new = (place[ours] < 0) & ~np.isin(places[i][theirs], place)
                place[ours[is_new]] = places[i][theirs[is_new]]
                is_confirmed &= confirms
                if len(ours):
                    joined = samples[i], samples[j]
                    samples = [min(joined) if own in joined else own for own in samples]
            added = place < 0
            place[added] = len(identity.index) + np.arange(added.sum())
            identity = identity.extended(part, added)
            places.append(place)
        return cls(identity, places, samples, is_confirmed)

    @property
    def n_rows(self) -> int:
        return len(self.identity.index)


def stacked(parts: list[RowInfluence], union: Union) -> RowInfluence:
    """Stack several fits' influence functions on the `union` of their rows, for a joint covariance.

    Each of the `parts` has an array (its effects, its rows), and the result has one of shape (all
    effects, rows of the union). A row has an influence of 0 on an effect whose fit did not have it.
    Raise MismatchError if the fits disagree on the weights, clusters or lags.
    """
    dependence = _linked_dependence(parts, union)
    weights = _linked_weights([part.weights for part in parts], union)
    counts = None
    if any(part.counts is not None for part in parts):
        each = [
            np.ones(len(part.weights)) if part.counts is None else part.counts for part in parts
        ]
        counts = _in_all_rows(each, union, "their freq_weights")
    blocks = [np.zeros((len(part.values), union.n_rows)) for part in parts]
    for block, part, rows in zip(blocks, parts, union.places, strict=True):
        block[:, rows] = part.values
    return RowInfluence(union.identity, np.vstack(blocks), weights, counts, dependence)


def _differ_in(what: str) -> MismatchError:
    return MismatchError(f"they differ in {what}. Fit them with the same")


def _in_all_rows(by_part: list[Array], union: Union, what: str) -> Array:
    """Merge one array for each fit, with an entry for each of its rows, into one for their union.

    `union.places` has the positions of each fit's rows in the union. If two fits disagree in a row
    that they share, raise MismatchError, whose message calls the values `what`.
    """
    values = np.empty((union.n_rows, *by_part[0].shape[1:]), by_part[0].dtype)
    for rows, own in zip(union.places, by_part, strict=True):
        values[rows] = own
    # A later fit has overwritten any shared rows, so reading them back shows a disagreement.
    if not all(map(np.array_equal, (values[rows] for rows in union.places), by_part)):
        raise _differ_in(what)
    return values


def _linked_dependence(parts: list[RowInfluence], union: Union) -> Document:
    """Return the covariance options of several fits, `parts`, restated for the union of their rows.

    The fits must have the same kind of covariance and the same lags. Their clusters and strata are
    numbered anew across the fits. Under HAC they must all have the same rows in the same periods.
    Otherwise MismatchError is raised. `union.places` has the positions of each fit's rows in the
    union.
    """
    for name in ("cov_type", "maxlags"):
        if len({part.dependence.get(name) for part in parts}) > 1:
            raise _differ_in("their cov_type or clusters")
    dependence = dict(parts[0].dependence)
    if dependence.get("groups") is not None:
        groups = [part.dependence["groups"] for part in parts]
        dependence["groups"] = _linked_groups(parts, groups, union, "clusters")
        dependence["strata"] = _linked_strata(parts, dependence["groups"], union)
    elif dependence["cov_type"] == "HAC":
        what = "their rows or periods, which HAC needs alike"
        if any(len(rows) < union.n_rows for rows in union.places):
            raise _differ_in(what)
        periods = [part.dependence["periods"] for part in parts]
        if all(own is None for own in periods):  # The rows' order is their order in time.
            if not all(np.array_equal(rows, union.places[0]) for rows in union.places):
                raise _differ_in(what)
        elif any(own is None for own in periods):
            raise _differ_in(what)
        else:
            dependence["periods"] = _in_all_rows(periods, union, what)
    return dependence


def _linked_weights(weights: list[Array], union: Union) -> Array:
    """Return weights that sum to 1 on the union of several fits' rows, from each fit's `weights`.

    A fit's weights sum to 1 on its own rows, so they are known only up to a factor. Each fit is
    rescaled to equal the earlier ones in the rows that it shares with them, and MismatchError is
    raised if no one factor does that. A fit that shares no row is rescaled to a mean weight of 1.
    `union.places` has the positions of each fit's rows in the union.
    """
    linked = np.full(union.n_rows, np.nan)
    waiting = list(range(len(weights)))
    while waiting:
        # Two fits with no row in common get their relative scale from a third that spans both. So a
        # fit that shares rows with the linked ones goes before any that does not.
        j = min(waiting, key=lambda j: np.isnan(linked[union.places[j]]).all())
        waiting.remove(j)
        part, rows = weights[j], union.places[j]
        is_shared = ~np.isnan(linked[rows])
        ratios = linked[rows][is_shared] / part[is_shared] if is_shared.any() else [len(part)]
        if not np.allclose(ratios, ratios[0]):
            raise _differ_in("their weights")
        linked[rows] = part * ratios[0]
    return linked / linked.sum()


def _linked_strata(parts: list[RowInfluence], clusters: Array, union: Union) -> Array | None:
    """Return the survey stratum of each cluster in the union of several fits' rows, or None.

    `clusters` has the cluster of each row of the union, numbered from 0. A stratified variance also
    counts the design's clusters that have no row, as in the analysis of a subpopulation. So entries
    for those are appended, until each stratum has as many clusters as any of the fits, the `parts`,
    gave it. The result is None if no fit has strata.
    """
    strata = [
        part.dependence["strata"] for part in parts if part.dependence.get("strata") is not None
    ]
    if not strata:
        return None
    if len(strata) < len(parts):
        raise _differ_in("their strata")
    # In a fit's own numbering, "strata" has each cluster's stratum and "groups" each row's cluster.
    by_row = [own[part.dependence["groups"]] for own, part in zip(strata, parts, strict=True)]
    stratum_of_row = _linked_groups(parts, by_row, union, what="strata")
    first_rows = np.unique(clusters, return_index=True)[1]
    stratum_of_cluster = stratum_of_row[first_rows]
    # Count each stratum's clusters: those that have rows, and the most that any fit's design has.
    n_with_rows = np.bincount(stratum_of_cluster)
    n_in_design = n_with_rows.copy()
    for own, own_by_row, rows_in_union in zip(strata, by_row, union.places, strict=True):
        np.maximum.at(n_in_design, stratum_of_row[rows_in_union], np.bincount(own)[own_by_row])
    of_empty_clusters = np.repeat(np.arange(len(n_with_rows)), n_in_design - n_with_rows)
    return np.append(stratum_of_cluster, of_empty_clusters)


def _linked_groups(
    parts: list[RowInfluence], groups: list[Array], union: Union, what: str
) -> Array:
    """Number the clusters, or the strata, in the union of several fits' rows.

    Each of the fits, `parts`, numbered its own as `groups`, of shape (its rows,) or for two-way
    clustering (its rows, 2). The result has the same form for the union's rows. Two fits' clusters
    are one if they share a row, or a name in the data: a village's men and its women depend on each
    other, although they are in separate samples. So the new clusters are the connected components
    of a graph with those links.

    If that merges two clusters of one fit, the fits were clustered differently. MismatchError is
    then raised, and its message calls the groups `what`.
    """
    by_part = [own.reshape(len(own), -1) for own in groups]
    if len({own.shape[1] for own in by_part}) > 1:
        raise _differ_in(f"their {what}")
    ways = []
    for way in range(by_part[0].shape[1]):
        codes = [own[:, way] for own in by_part]
        # The graph's nodes are the union's rows, and then each part's clusters. An edge joins each
        # of a part's rows, at its position `union.places`, to its cluster.
        starts = union.n_rows + np.cumsum([0, *(own.max() + 1 for own in codes)])
        nodes = [start + own for start, own in zip(starts, codes, strict=False)]
        edges = list(zip(union.places, nodes, strict=True))
        edges += _links_by_name([part.identity for part in parts], nodes, union)
        heads, tails = map(np.concatenate, zip(*edges, strict=True))
        shape = 2 * (starts[-1],)  # The last start is the number of nodes.
        graph = sparse.coo_matrix((np.ones(len(heads), bool), (heads, tails)), shape)
        linked = connected_components(graph, directed=False)[1][: union.n_rows]
        for own, rows in zip(codes, union.places, strict=True):
            if len(np.unique(linked[rows])) < len(np.unique(own)):
                raise _differ_in(f"their {what}")
        ways.append(np.unique(linked, return_inverse=True)[1])
    return ways[0] if len(ways) == 1 else np.column_stack(ways)


def _links_by_name(
    parts: list[RowIdentity], clusters: list[Array], union: Union
) -> list[tuple[Array, Array]]:
    """Return the pairs of clusters, from different fits, that have the same name in the data.

    `clusters` has an array for each of the fits, `parts`, with each row's cluster. A column names
    the clusters of two fits if it groups the rows of each just as they do, and is equal in the rows
    that the fits share. Among such columns, the one that matches the most clusters is used. An
    entry of the result is two equally long arrays, of the matched clusters in two fits.

    `part.hashes` has a fit's hashed data columns, `union.places` the positions of each fit's rows
    in the union of all, and `union.samples` a number for each fit's sample. Separate samples have
    no rows to link their clusters, so without such a column they raise MismatchError.
    """
    naming = [
        {name for name, hashes in part.hashes.items() if is_same_partition(hashes, own)}
        for part, own in zip(parts, clusters, strict=True)
    ]
    links = []
    for i, j in combinations(range(len(parts)), 2):
        _, in_i, in_j = np.intersect1d(union.places[i], union.places[j], return_indices=True)
        matches = []
        for name in sorted(naming[i] & naming[j]):
            first, second = parts[i].hashes[name], parts[j].hashes[name]
            if np.array_equal(first[in_i], second[in_j]):
                _, of_i, of_j = np.intersect1d(first, second, return_indices=True)
                matches.append((clusters[i][of_i], clusters[j][of_j]))
        if matches:
            links.append(max(matches, key=lambda match: len(match[0])))
        elif union.samples[i] != union.samples[j]:
            raise MismatchError(
                "they are separate samples, and no column of both tells which clusters they share. "
                "Give groups as the name of a column that labels each cluster, and estimate the "
                "effects from new fits"
            )
    return links
