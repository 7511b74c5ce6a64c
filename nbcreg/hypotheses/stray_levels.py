"""Levels of a factor that are too rare to test beside the others.

The degrees of freedom of a joint test are those of its weakest direction. A level that occurs once,
such as a typing error, would therefore take all power from the test of its factor. Merging it with
another level keeps the test valid, since under the null hypothesis all levels are alike.
"""

import numpy as np

from .._support.typing import Array
from ..covariance.few_rows import FEW_EVENTS
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.problem import Problem
from ..estimation.store import ColumnStore

# Rare levels are strays only if together they hold at most this share of the rows. Beyond it they
# are a part of the factor that a test should not lose.
_MOST_STRAY_SHARE = 0.05
# How the warning about them begins. Saved tests hold it too.
MERGES = "The test merges"


def is_weakened(degrees: DegreesOfFreedom) -> bool:
    """Return whether a test has no p-value (NaN), or under 10 denominator degrees of freedom."""
    return not degrees.df >= 2 * FEW_EVENTS


def stray_columns(problem: Problem, matrix: ColumnStore, columns: Array) -> Array:
    """Return those of a factor's dummies to leave out of its joint test, so that no level is rare.

    A joint test has the degrees of freedom of its weakest direction, so one rare level would take
    its power. Leaving out a dummy merges its level with the reference, which is valid since all
    levels are alike under the null hypothesis. A rare reference is merged with the commonest level.

    `columns` are the dummies' indices in `matrix` (n, p). A level is rare if it has under
    `FEW_EVENTS` rows, or lies in one cluster, so the response plays no part. The result is empty if
    the columns are not one factor's dummies, if the rare levels together hold many rows, or if no
    dummy would be left to test.
    """
    none = columns[:0]
    if len(columns) < 2 or columns.max() >= matrix.shape[1]:
        return none
    # Number each row's level, with 0 for the reference. Dummies are 0 or 1, and never overlap.
    level = np.zeros(len(matrix), np.intp)
    for number, column in enumerate(columns.tolist(), start=1):
        values = matrix[:, column]
        if (values[values != 0] != 1).any() or level[values != 0].any():
            return none
        level[values != 0] = number
    sizes = np.bincount(level, problem.rows.counts, len(columns) + 1)
    is_rare = sizes < FEW_EVENTS
    if (groups := problem.options.groups) is not None:
        for clusters in groups.reshape(len(level), -1).T:
            level_cluster_pairs = np.unique(np.column_stack([level, clusters]), axis=0)
            is_rare |= np.bincount(level_cluster_pairs[:, 0], minlength=len(sizes)) < 2
    # Rare levels that together hold many rows are a part of the factor that a test should keep.
    if sizes[is_rare].sum() > _MOST_STRAY_SHARE * sizes.sum():
        return none
    is_merged = is_rare[1:].copy()
    if is_rare[0] and sizes[0]:
        is_merged[sizes[1:].argmax()] = True
    return none if is_merged.all() else columns[is_merged]
