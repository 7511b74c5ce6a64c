"""Which rows of two fits are the same, judged by what they hold and not by their labels alone.

Labels prove nothing: after a sort or a filter with `reset_index`, and in every polars frame, they
are only positions. So an effect keeps a hash of some columns of the user's data in each row. Two
effects' rows are paired by their labels, or by columns that tell the rows apart, whichever the
other columns bear out.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd

from ..._support.typing import Array
from ...data.dataset import Dataset

# The columns of a wide frame that are looked at, and the rows by which they are ranked.
_SCANNED_COLUMNS = 50
_SCANNED_ROWS = 1000
# So many columns are kept of each sort: the model's own, the most varied, and the constant ones.
_KEPT_OF_EACH_SORT = 4
# Values can repeat or coincide by chance. In this share of the rows they are ignored, since so few
# wrong pairs move a correlation by about as little.
_BY_CHANCE = 0.02
# A column beyond the scanned ones is looked at if it is constant within this many clusters.
_PROBED_CLUSTERS = 10

# The positions of the paired rows in one fit, and in the other.
Pairs = tuple[Array, Array]
_NO_PAIRS: Pairs = (np.empty(0, np.intp), np.empty(0, np.intp))


class UnknownRowsError(Exception):
    """Nothing tells whether two fits' rows are the same rows, or those of separate samples."""


@dataclass(frozen=True, eq=False)
class RowIdentity:
    """What tells the n rows of a fit from each other, and from the rows of another sample.

    Attributes
    ----------
    index : Index
        The rows' labels in the user's data.
    hashes : dict of ndarray of shape (n,)
        By the column's name, a 32-bit hash of each row's value. An earlier release kept none.
    unreliable : list of str
        The columns whose name may stand for another variable in another fit: the response, which a
        loop over outcomes overwrites, and the columns of an array.
    cluster_names : list of str
        The columns that label the clusters.
    """

    index: pd.Index
    hashes: dict[str, Array]
    unreliable: list[str]
    cluster_names: list[str]

    @classmethod
    def of(
        cls, dataset: Dataset, rows: Array, clusters: Array | None, strata: Array | None = None
    ) -> "RowIdentity":
        """Return a fingerprint of a fit's n rows: their index labels, and hashes of a few columns.

        The covariance of two fits' effects depends on which rows and clusters they share, and their
        fingerprints tell that without the data. `rows` (n,) are positions among the fitted rows.
        Positions past those are rows of fixed-effect groups that were dropped for a constant
        outcome.

        A few columns of each sort are hashed: the model's own, the most varied (which may identify
        a row), and the constant ones (which may name the sample). So are the columns that group the
        rows just as the clusters or the strata do, since those can match the clusters of two fits.
        `clusters` has each row's cluster, with shape (n,) or for two-way clustering (n, 2), and
        `strata` has each cluster's stratum.
        """
        clusterings = [] if clusters is None else list(clusters.reshape(len(rows), -1).T)
        of_strata = [] if strata is None else [strata[clusters]]
        index, frame, in_model = _known_columns(dataset, rows, groupings=clusterings + of_strata)
        # For speed, the columns are judged on evenly spaced rows.
        spaced_rows = frame.iloc[:: len(frame) // _SCANNED_ROWS + 1]
        sampled = {name: _hashed(spaced_rows[name]) for name in frame}
        n_distinct = {name: len(np.unique(hashes)) for name, hashes in sampled.items()}
        most_varied = sorted(n_distinct, key=lambda name: -n_distinct[name])
        constant = [name for name, count in n_distinct.items() if count == 1]
        sorts = in_model, most_varied, constant
        kept = [name for sort in sorts for name in sort[:_KEPT_OF_EACH_SORT]]

        def naming(codes: Array, candidates: dict[str, Array]) -> list[str]:
            """Name the first few `candidates` that group the spaced rows as the (n,) `codes` do."""
            spaced = codes[:: len(frame) // _SCANNED_ROWS + 1]
            names = [name for name in candidates if is_same_partition(candidates[name], spaced)]
            return names[:_KEPT_OF_EACH_SORT]

        cluster_names = [name for codes in clusterings for name in naming(codes, sampled)]
        stratum_names = [name for codes in of_strata for name in naming(codes, sampled)]
        hashes = {
            name: _hashed(frame[name])
            for name in dict.fromkeys(kept + cluster_names + stratum_names)
        }
        # A survey numbers its clusters anew in each stratum, so it takes two columns to name one.
        for stratum in stratum_names:
            within = {name: _nested(sampled[name], sampled[stratum]) for name in frame}
            for name in naming(clusterings[0], within):
                cluster_names.append(f"{name} within {stratum}")
                hashes[cluster_names[-1]] = _nested(_hashed(frame[name]), hashes[stratum])
        # In another fit, the response's name may mean another variable. So may every column's, if
        # the data were arrays without labels.
        unreliable = [dataset.response.name] if dataset.labelled else list(hashes)
        return cls(index, hashes, unreliable, cluster_names)

    def extended(self, other: "RowIdentity", added: Array) -> "RowIdentity":
        """Return the record of the union of two fits' rows, over which their effects are stacked.

        A record has the rows' labels, `index`, and for some data columns the `hashes` of their
        values. The mask `added` flags the rows of `other` that this record lacks, and they are
        appended. Only a column that both records have is known in every row, so the rest are
        dropped.
        """
        return replace(
            self,
            index=self.index.append(other.index[added]),
            hashes={
                name: np.append(hashes, other.hashes[name][added])
                for name, hashes in self.hashes.items()
                if name in other.hashes
            },
        )


def _known_columns(
    dataset: Dataset, rows: Array, groupings: list[Array]
) -> tuple[pd.Index, pd.DataFrame, list[str]]:
    """Gather the data by which n rows of a fit may be recognized in another fit.

    Return the rows' index labels, a frame of n rows, and the names of its columns that are in the
    model. `rows` (n,) are positions among the fitted rows. Positions past those are the rows of
    `constant_groups`, the fixed-effect groups that were dropped for a constant outcome.

    The frame has the absorbed factors, the response, and the first `_SCANNED_COLUMNS` of the
    model's variables and of the user's columns. A later column is added if it may label one of the
    `groupings`, each of which is (n,) codes of clusters or strata. A fit loaded from a file has
    lost the user's frame, so it knows only the model's variables.
    """
    response = dataset.response
    values = {response.name: pd.Series(response.values)}
    for name in islice(dataset.variable_columns(), _SCANNED_COLUMNS):
        values[name] = dataset.variable(name).values
    if absorbed := dataset.absorbed:
        values = {name: absorbed.labels(f) for f, name in enumerate(absorbed.names)} | values
    in_model = list(values)
    # The fitted rows' labels, and their positions in the user's frame, which is `dataset.source`.
    index, positions = dataset.index, dataset.rows
    values = {name: column.reset_index(drop=True) for name, column in values.items()}
    if rows.max() >= len(index):  # Append the rows that the fit dropped.
        assert absorbed is not None and absorbed.constant_groups is not None
        dropped = absorbed.constant_groups
        # Only the columns that were stored for those rows too can be kept.
        known = dict(dropped.variables.items()) | {response.name: pd.Series(dropped.response)}
        values = {
            name: pd.concat([column, known[name]], ignore_index=True)
            for name, column in values.items()
            if name in known
        }
        if dropped.rows is None:  # A loaded fit does not know where those rows stood.
            labels = [f"row {i} with a constant outcome" for i in range(len(dropped.response))]
            index = index.append(pd.Index(labels))
        else:
            positions = np.append(positions, dropped.rows)
            index = dataset.source_index[positions]
    columns = {name: column.array[rows] for name, column in values.items()}
    # The user's frame can be read only if every row's position in it is known.
    if dataset.source is not None and len(positions) == len(index):
        for name, column in islice(dataset.source.items(), _SCANNED_COLUMNS):
            columns.setdefault(str(name), column.array[positions[rows]])
        for codes in groupings:
            labels_of_groups = _possible_labels(dataset.source, positions[rows], codes)
            for name, column in islice(labels_of_groups, _SCANNED_COLUMNS):
                columns.setdefault(name, column.array[positions[rows]])
    return index[rows], pd.DataFrame(columns), [name for name in in_model if name in columns]


def _possible_labels(
    frame: pd.DataFrame, positions: Array, codes: Array
) -> Iterator[tuple[str, pd.Series]]:
    """Yield the name and values of each column of a wide frame that may label some groups.

    `codes` (n,) are the groups, such as clusters, of the frame's rows at `positions` (n,). This is
    a cheap screen of the columns past the first `_SCANNED_COLUMNS`, which the caller reads anyway.
    A column passes if, in the few largest groups, it is equal in each group's first and last row
    and is not the same for all of those groups.
    """
    _, first, sizes = np.unique(codes, return_index=True, return_counts=True)
    last = len(codes) - 1 - np.unique(codes[::-1], return_index=True)[1]
    probed = np.argsort(-sizes, kind="stable")[:_PROBED_CLUSTERS]
    ends = positions[np.append(first[probed], last[probed])]
    for name, column in islice(frame.items(), _SCANNED_COLUMNS, None):
        at_first, at_last = np.asarray(column.array[ends]).astype(object).reshape(2, -1)
        texts = list(map(str, at_first))
        if len(set(texts)) > 1 and texts == list(map(str, at_last)):
            yield str(name), column


def _nested(inner: Array, outer: Array) -> Array:
    """Return a 32-bit hash of each row's pair of hashes."""
    return pd.util.hash_array(outer.astype(np.uint64) << np.uint64(32) | inner).astype(np.uint32)


def _hashed(column: pd.Series) -> Array:
    """Return a 32-bit hash of each value, as an array (n,), by which to compare two fits' data.

    The hash does not depend on how a value is stored: it is the same for 1, 1.0 and True, and for a
    category and its label. A missing value has the hash 0. For that a 0 is appended to the levels'
    hashes, where pandas' missing code −1 finds it.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.append(_hashed(pd.Series(column.cat.categories)), np.uint32(0))[column.cat.codes]
    if column.dtype.kind in "biuf":
        values = column.to_numpy(float, na_value=np.nan) + 0.0  # The sum turns -0 into 0.
        return np.where(np.isnan(values), 0, pd.util.hash_array(values)).astype(np.uint32)
    try:
        codes, levels = pd.factorize(column)
    except (TypeError, NotImplementedError):  # Cells such as lists cannot be hashed.
        codes, levels = pd.factorize(column.map(str))
    texts = np.array([str(level) for level in levels], object)
    return np.append(pd.util.hash_array(texts), np.uint64(0)).astype(np.uint32)[codes]


def is_same_partition(labels: Array, codes: Array) -> bool:
    """Return whether two labellings put the rows into the same groups."""
    return np.array_equal(pd.factorize(labels)[0], pd.factorize(codes)[0])


def paired_rows(first: RowIdentity, second: RowIdentity) -> tuple[Pairs, bool]:
    """Find the rows that two fits share, on which the covariance of their effects depends.

    Return two equally long arrays, of those rows' positions in each fit, and whether the data bear
    the pairing out. Each argument holds a fit's `index` labels and the `hashes` of some data
    columns. Labels alone prove nothing, since `reset_index` reuses them.

    A column *agrees* if it is equal in the rows with equal labels, and *confirms* the labels if it
    also varies there. It is *reliable* unless its name may mean another variable in the other fit,
    as the response's may. The first rule that holds decides:

    1. A column confirms the labels and all agree. The labels pair the rows.
    2. Some columns serve as a key, as in a database join. They pair the rows.
    3. The fits share no label, or no cluster. The samples are separate, with no pairs.
    4. A column confirms the labels, and all reliable ones with common values agree. As in 1.
    5. A reliable column has no value in common. Or the other columns tell the rows apart, match
       none of them, and do not confirm the labels. As in 3.
    6. A column confirms the labels, or there is no column. The labels pair the rows, but unsurely.

    If none holds, UnknownRowsError is raised.
    """
    columns = {
        name: (hashes, second.hashes[name])
        for name, hashes in first.hashes.items()
        if name in second.hashes
    }
    by_label = _pairs_by_label(first.index, second.index)
    confirming = _agreeing(columns, by_label)
    if confirming and all(_agrees(column, by_label) for column in columns.values()):
        return by_label, True  # Rule 1.

    # A column with no value in common was rewritten, or else the samples are separate.
    disjoint = {name for name, column in columns.items() if not _has_common_values(*column)}
    shared = {name: column for name, column in columns.items() if name not in disjoint}
    if (pairs := _pairs_by_best_key(shared)) is not None:
        return pairs, True  # Rule 2.

    unreliable = {*first.unreliable, *second.unreliable}
    cluster_columns = set(first.cluster_names) & set(second.cluster_names)
    key = list(shared.values())
    # Rules 3 and 5 are skipped if one fit's rows all recur in the other, as after a new index or a
    # centred column, unless a column names the samples by being a different constant in each.
    names_samples = any(
        not np.ptp(columns[name][0]) and not np.ptp(columns[name][1]) for name in disjoint
    )
    may_be_separate = names_samples or not _rows_recur(key)
    shares_no_label = not first.index.isin(second.index).any()
    if may_be_separate and (shares_no_label or (cluster_columns and cluster_columns <= disjoint)):
        return _NO_PAIRS, True  # Rule 3.
    if confirming and all(_agrees(shared[name], by_label) for name in set(shared) - unreliable):
        return by_label, True  # Rule 4.
    has_no_equal_rows = _identifies(key) and not len(_pairs_by_value(key)[0])
    if may_be_separate and (disjoint - unreliable or (has_no_equal_rows and not confirming)):
        return _NO_PAIRS, True  # Rule 5.
    if len(by_label[0]) and (confirming or not columns):
        return by_label, False  # Rule 6.
    raise UnknownRowsError


def _rows_recur(columns: list[Pairs]) -> bool:
    """Return whether every row of the smaller of two fits has its own equal row in the larger.

    That suggests that one sample is a part of the other. Each of the `columns` is a pair of arrays:
    the hashes of one data column in the first fit's rows, and in the second's. Rows of a few
    discrete values would recur in a separate sample too. So the answer is False unless the smaller
    fit has more distinct rows than half its size.
    """
    if not columns:
        return False
    smaller = min(_combined(columns), key=len)
    is_varied = len(pd.unique(smaller)) > len(smaller) / 2
    return is_varied and len(_pairs_by_value(columns)[0]) == len(smaller)


def _pairs_by_best_key(columns: dict[str, Pairs]) -> Pairs | None:
    """Match two fits' rows as a database join does, and return their positions in each, or None.

    `columns` maps each data column's name to two arrays of hashed values, one for each fit. The
    result is two equally long arrays of row positions, again one for each fit.

    Each column that tells the rows apart is a candidate key. If there is none, the one candidate is
    the shortest run of the most varied columns that does so. A key can match unrelated rows, as row
    numbers do in any two surveys. So it is accepted only if a column outside it varies and is equal
    in all matched rows, or if it leaves no varying column to check. Among the accepted keys, the
    one whose matched rows have the most equal values, over all columns, is used.
    """
    varying = [name for name, column in columns.items() if np.ptp(column[0])]
    varying.sort(key=lambda name: -len(pd.unique(columns[name][0])))
    keys = [[name] for name in varying if _identifies([columns[name]])]
    runs = (varying[:count] for count in range(2, len(varying) + 1))
    identifying_runs = (run for run in runs if _identifies([columns[name] for name in run]))
    keys = keys or list(islice(identifying_runs, 1))
    best, most_equal = None, 0
    for key in keys:
        matched = _pairs_by_value([columns[name] for name in key])
        leaves_none_to_check = len(key) == len(varying)
        # `_agreeing` names the columns that vary in the matched rows and are equal in all of them.
        is_accepted = leaves_none_to_check or set(_agreeing(columns, matched)) - set(key)
        n_equal = sum((a[matched[0]] == b[matched[1]]).sum() for a, b in columns.values())
        if is_accepted and n_equal > most_equal:
            best, most_equal = matched, n_equal
    return best


def _pairs_by_label(first: pd.Index, second: pd.Index) -> Pairs:
    """Return the positions in `first`, and in `second`, of the labels that both indexes hold.

    Repeated labels are ambiguous, so then no rows are paired unless the indexes are identical.
    """
    if first.equals(second):
        return np.arange(len(first)), np.arange(len(first))
    if not (first.is_unique and second.is_unique):
        return _NO_PAIRS
    places = first.get_indexer(second)
    return places[places >= 0], np.flatnonzero(places >= 0)


def _pairs_by_value(columns: list[Pairs]) -> Pairs:
    """Find the rows that two fits share by a join on `columns`, and return their positions.

    Each column is a pair of arrays: its values' hashes in the first fit's rows, and in the
    second's. The result is two equally long arrays. Duplicate rows are paired in their order, the
    k-th copy in one fit with the k-th in the other. Separate samples can have a few equal rows by
    coincidence. So no pairs are returned unless they exceed the share `_BY_CHANCE` of the smaller
    fit's rows, plus a margin if the join is on several columns.
    """
    first, second = (
        pd.MultiIndex.from_arrays([key, pd.Series(key).groupby(key).cumcount()])
        for key in _combined(columns)
    )
    pairs = _pairs_by_label(first, second)
    by_chance = _BY_CHANCE * min(len(first), len(second))
    if len(columns) > 1:
        # A key of several columns may only just tell rows apart. Its chance pairs are then a
        # Poisson count with a mean of up to `by_chance`, so allow four standard deviations.
        by_chance += 4 * np.sqrt(by_chance)
    return pairs if len(pairs[0]) > by_chance else _NO_PAIRS


def _agrees(column: Pairs, pairs: Pairs) -> bool:
    """Return whether a data column is equal in all rows that were paired between two fits.

    `column` holds its values' hashes in each fit, and `pairs` the paired rows' positions in each.
    """
    return np.array_equal(column[0][pairs[0]], column[1][pairs[1]])


def _agreeing(columns: dict[str, Pairs], pairs: Pairs) -> list[str]:
    """Name the columns that confirm a pairing of two fits' rows, by being equal in all pairs.

    Each column holds its values' hashes in each fit, and `pairs` the paired rows' positions in
    each. A column that is constant in those rows would agree under any pairing, so it does not
    count.
    """
    return [
        name
        for name, column in columns.items()
        if len(pairs[0]) and np.ptp(column[0][pairs[0]]) and _agrees(column, pairs)
    ]


def _has_common_values(first: Array, second: Array) -> bool:
    """Return whether a column's values in two fits, given as hashes, overlap beyond coincidence.

    They do if over the share `_BY_CHANCE` of either fit's rows have a value that the other has.
    """
    shares = pd.Series(first).isin(second).mean(), pd.Series(second).isin(first).mean()
    return bool(max(shares) > _BY_CHANCE)


def _combined(columns: list[Pairs]) -> Pairs:
    """Hash several columns into one key for each row, and return the keys of each of two fits.

    Each column is a pair of arrays: its values' hashes in the first fit's rows, and in the
    second's. Rows that are equal in all columns get the same key.
    """
    first, second = (
        pd.util.hash_pandas_object(pd.DataFrame(np.column_stack(side)), index=False).to_numpy()
        for side in zip(*columns, strict=True)
    )
    return first, second


def _identifies(columns: list[Pairs]) -> bool:
    """Return whether these columns together tell nearly all rows apart, in each of two fits.

    Each column is a pair of arrays: its values' hashes in the first fit's rows, and in the
    second's. Up to the share `_BY_CHANCE` of the rows may be in tied pairs. Each such pair loses
    one distinct value, hence the half.
    """
    return bool(columns) and all(
        len(pd.unique(key)) >= (1 - _BY_CHANCE / 2) * len(key) for key in _combined(columns)
    )
