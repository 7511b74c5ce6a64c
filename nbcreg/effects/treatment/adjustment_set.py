"""The columns for which a treatment effect is adjusted by regression."""

from dataclasses import dataclass

import numpy as np

from ..._support.typing import Array
from ...estimation.projection import Projection, standardized
from .sample import Sample

# A regression is trusted with one unshrunk column for this many effective rows.
ROWS_PER_CONTROL = 4
# Among more covariates each would be shrunk to little, at a cost that grows with their square.
_MOST_UNSELECTED = 64


def side_by_side(parts: list[Array]) -> Array:
    """Join matrices that are stored by columns, which `np.column_stack` would transpose."""
    return np.concatenate([part.T for part in parts]).T


def distinct_columns(parts: list[Array]) -> tuple[Array, Array]:
    """Join standardized (n, kⱼ) `parts`, without the columns that are 0 or repeat earlier ones.

    Return the joined columns, and for each part the position at which its columns end. Columns are
    compared by their product with one fixed vector, so that no pair needs a pass over the rows.
    """
    probe = np.cos(np.arange(len(parts[0])))
    fingerprints = np.concatenate([probe @ part for part in parts])
    # Rounding joins the copies of a column that differ only in their last digits.
    first = np.sort(np.unique(fingerprints.round(6), return_index=True)[1])
    first = first[fingerprints[first] != 0]
    ends = np.searchsorted(first, np.cumsum([part.shape[1] for part in parts]))
    columns = [column for part in parts for column in part.T]
    return side_by_side([parts[0][:, :0], *(columns[j][:, None] for j in first)]), ends


@dataclass(frozen=True, eq=False)
class AdjustmentSet:
    """Standardized columns to adjust for.

    Attributes
    ----------
    controls : ndarray of shape (n, k)
        The columns that the user protected from selection, and then the selected ones.
    n_given : int
        How many of `controls` were not chosen by looking at the data.
    unselected : ndarray of shape (n, m)
        The other covariates, if they are few. They serve only where they can be shrunk.
    """

    controls: Array
    n_given: int
    unselected: Array

    @classmethod
    def of(cls, sample: Sample, selected: list[Array]) -> "AdjustmentSet":
        """Return the controls for a treatment effect's regression, standardized and not repeated.

        `controls` (n, k) starts with the covariates that are exempt from selection,
        `covariates.kept`. Then come the `selected` ones: standardized (n, kⱼ) columns from each
        auxiliary fit, such as that of the response. `n_given` counts the leading controls that no
        selection chose: the exempt ones, or all if the user's fit has no penalty.

        Selection can miss weak confounders. So if the fit selects and the covariates are few, the
        rest are kept as `unselected` (n, m), to enter under a ridge penalty. They include a dummy
        for each factor's reference level, so that the penalty shrinks all levels alike.
        """
        problem = sample.problem
        matrix = sample.covariates.matrix
        selects = problem.options.penalty is not None
        are_few = matrix.shape[1] <= min(_MOST_UNSELECTED, problem.nobs / ROWS_PER_CONTROL)
        others = matrix[:, :0]
        if selects and are_few:
            others = side_by_side([matrix[:, :], _reference_indicators(sample)])
        exempt = standardized(matrix[:, sample.covariates.kept], problem.rows.weights)
        # Repeats are dropped, so of `others` only the columns that were not yet taken remain.
        columns, ends = distinct_columns(
            [exempt, *selected, standardized(others, problem.rows.weights)]
        )
        # `ends[0]` is where the exempt columns end, and `ends[-2]` where the selected ones do.
        controls, unselected = np.split(columns, [ends[-2]], axis=1)
        return cls(controls, n_given=int(ends[0 if selects else -2]), unselected=unselected)

    @property
    def n_selected(self) -> int:
        """How many of `controls` were chosen for their fit to these rows."""
        return self.controls.shape[1] - self.n_given

    def leaves_variation_in(self, sample: Sample, columns: Array) -> bool:
        """Return whether the controls leave the slopes of the (n, k) `columns` identified.

        That holds if the columns vary, and their residuals on the controls and any absorbed fixed
        effects have the same rank as they do.
        """
        rows = sample.problem.rows
        columns = standardized(columns, rows.weights)
        residuals = Projection(self.controls, rows.weights, rows.absorption).residuals(columns)
        return (
            0 < Projection(columns, rows.weights).rank == Projection(residuals, rows.weights).rank
        )


def _reference_indicators(sample: Sample) -> Array:
    """Return a 0/1 column for the reference level of each factor, as an array (n, factors).

    A factor is a term of several 0/1 columns, and its reference level is the rows in which all are
    0. With this column added, a ridge penalty shrinks all levels alike.
    """
    matrix = sample.covariates.matrix
    indicators = [matrix[:, :0]]
    for columns in sample.covariates.terms.values():
        if len(columns) > 1 and np.isin(matrix[:, columns], (0, 1)).all():
            indicators.append(np.where(matrix[:, columns].any(axis=1, keepdims=True), 0.0, 1.0))
    return side_by_side(indicators)
