"""The columns that a treatment effect is adjusted for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._support.tolerances import ROUNDING
from ..._support.typing import Array
from ...estimation.problem import Problem
from ..adjustment import Regression
from .nuisance import Covariates, Predictor

# A regression is trusted with one unshrunk column for so many effective rows.
ROWS_A_CONTROL = 4
# Among more covariates each would be shrunk to little, at a cost that grows with their square.
_MOST_SPARE = 64


def deviations(columns: Array, weights: Array) -> Array:
    found = np.sqrt(weights @ (columns - weights @ columns) ** 2)
    return np.where(np.ptp(columns, axis=0) > 0, found, np.inf)


def standardized(columns: Array, weights: Array) -> Array:
    """A constant column becomes 0."""
    return (columns - weights @ columns) / deviations(columns, weights)


def side_by_side(parts: list[Array]) -> Array:
    """Join columns as they are stored, which `np.column_stack` would transpose."""
    return np.concatenate([part.T for part in parts]).T


def _distinct(parts: list[Array]) -> tuple[Array, Array]:
    """Join standardized columns without repeats. Return them, and where each part's end."""
    waves = np.cos(np.arange(len(parts[0])))
    marks = np.concatenate([waves @ part for part in parts])
    first = np.sort(np.unique(marks.round(6), return_index=True)[1])
    ends = np.searchsorted(first, np.cumsum([part.shape[1] for part in parts]))
    columns = [column for part in parts for column in part.T]
    return side_by_side([parts[0][:, :0], *(columns[j][:, None] for j in first)]), ends


@dataclass(frozen=True, eq=False)
class Study:
    """What is adjusted for: standardized `controls`, the `predictor`, and any `groups` of rows.

    The first `n_given` controls were not selected. The `spare` columns were passed over, and serve
    only where they can be shrunk.
    """

    problem: Problem
    controls: Array
    n_given: int
    spare: Array
    predictor: Predictor | None
    groups: list[Array | None]

    @classmethod
    def of(
        cls,
        problem: Problem,
        covariates: Covariates,
        fitted: list[Array],
        predictor: Predictor | None,
        groups: list[Array | None],
    ) -> "Study":
        """`fitted` are the standardized controls of each of the effect's own fits."""
        matrix, selects = covariates.matrix, problem.options.penalty is not None
        few = matrix.shape[1] <= min(_MOST_SPARE, problem.nobs / ROWS_A_CONTROL)
        spare = standardized(matrix if selects and few else matrix[:, :0], problem.weights)
        kept = standardized(matrix[:, covariates.kept], problem.weights)
        columns, ends = _distinct([kept, *fitted, spare])
        controls, spare = np.split(columns, [ends[-2]], axis=1)
        return cls(problem, controls, ends[0 if selects else -2], spare, predictor, groups)

    @property
    def indicators(self) -> Array:
        """A column for each group, which together stand for the intercept."""
        ones = np.ones(len(self.controls))
        return np.column_stack([ones if rows is None else rows * ones for rows in self.groups])

    def target(self, group: int, weights: Array) -> Array:
        rows = self.groups[group]
        weights = weights if rows is None else weights * rows
        return weights / weights.sum()

    def regression(
        self, x: Array, weights: Array, rows: Any = slice(None), ridge: Array | None = None
    ) -> Regression:
        design, crossing = self.problem.design, None
        if design.absorption is not None:
            crossing = self.problem.covariance.crossing_factors(design.absorption)
            crossing &= design.absorption.ranks > 0
        selected = self.controls.shape[1] - self.n_given
        return Regression(
            x, weights, design.counts, rows, design.absorption, crossing, ROUNDING, ridge, selected
        )
