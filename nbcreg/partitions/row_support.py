"""The number of rows behind an estimate, from sums over partitions.

`covariance.few_rows` states the rule and the notation. This module supplies its counts.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._support.tolerances import TINY
from .._support.typing import Array
from ..covariance import few_rows
from ..covariance.clusters import whitening_of
from ..covariance.few_rows import LEVERAGE_ROWS, Support
from ..estimation.fit import Fit
from ..estimation.information import single_row_weights
from ..estimation.problem import Problem
from .loss_sums import Block
from .summed_problem import SummedStep

# No pass is made if a bound puts the rows behind an estimate at this many times the rule's limit.
_MARGIN = 2


def _loadings(fit: Fit, center: Array, directions: Array, block: Block) -> Array:
    """Return the rows' loadings on r `directions`, for equal and for fitted errors, (2, n, r)."""
    design = block.design
    values = design.standardized(fit.columns) @ directions.T
    single = single_row_weights(design)
    curvatures = np.maximum(block.step_at(fit).row_derivatives[1], 0)
    return np.array(
        [
            values * np.sqrt(design.weights * single)[:, None],
            (values - directions @ center) * np.sqrt(curvatures * single)[:, None],
        ]
    )


def _share_sums(shares: Array, common_level: float | None, block: Block) -> Array:
    """Return Σ s, Σ s², Σ s over the events and Σ s / w, (4, ...), for `shares` s (..., n)."""
    design = block.design
    is_event = block.likelihood.level != common_level
    squares = shares**2 if design.counts is None else shares**2 / design.counts
    over_weights = shares @ (1 / single_row_weights(design))
    return np.array([shares.sum(axis=-1), squares.sum(axis=-1), shares @ is_event, over_weights])


@dataclass(frozen=True, eq=False)
class _Largest:
    """The `loadings` (rows, r) of the rows that have the largest `leverages`."""

    leverages: Array
    loadings: Array

    def __add__(self, other: "_Largest") -> "_Largest":
        leverages = np.append(self.leverages, other.leverages)
        return _Largest(leverages, np.vstack([self.loadings, other.loadings])).trimmed()

    def trimmed(self) -> "_Largest":
        kept = np.argsort(-self.leverages)[:LEVERAGE_ROWS]
        return _Largest(self.leverages[kept], self.loadings[kept])


def _of_each(loadings: Any, common_level: float | None, block: Block) -> Array:
    return _share_sums(loadings(block).swapaxes(1, 2) ** 2, common_level, block)


def _products(loadings: Any, block: Block) -> Array:
    values = loadings(block)
    return values.swapaxes(1, 2) @ values


def _of_basis(loadings: Any, mixing: list[Array], level: float | None, block: Block) -> Any:
    """Return the share sums of each kind's orthonormal basis, and its rows of largest leverage."""
    counts = 1 if block.rows.counts is None else block.rows.counts
    results = []
    for values, whitening in zip(loadings(block), mixing, strict=True):
        basis = values @ whitening
        shares = np.einsum("nr,nr->n", basis, basis)
        results.append(
            (_share_sums(shares, level, block), _Largest(shares / counts, basis).trimmed())
        )
    return tuple(results)


def _of_combinations(loadings: Any, mixing: list[Array], block: Block) -> Any:
    pairs = zip(loadings(block), mixing, strict=True)
    return tuple(_share_sums((values @ each).T ** 2, None, block) for values, each in pairs)


def _effective_rows(sums: Array) -> Any:
    return np.where(sums[1] > 0, sums[0] ** 2 / np.maximum(sums[1], TINY), np.inf)


def _support(rank: int, sums: Array, weakest: float | None = None) -> Support:
    total = float(_effective_rows(sums))
    event_rate, weight = sums[2] / max(sums[0], TINY), sums[0] / max(sums[3], TINY)
    return Support(rank, total, total if weakest is None else weakest, event_rate, weight)


def _is_surely_many(step: SummedStep, problem: Problem, directions: Array) -> bool:
    """Return whether a bound shows that the rule cannot apply to these `directions` (r, k).

    For a combination v of unit variance, the effective rows are at least Σ s / max s. That is at
    least w₀ / (w₁² max v²), if w₀ and w₁ are the least and the greatest weight of an observation.
    """
    correlations = problem.design.correlations(step.columns)
    basis = whitening_of(directions @ correlations @ directions.T).T @ directions
    largest = np.linalg.norm(basis, axis=0) @ step.rows.reach[step.columns]
    least_weight, greatest_weight = step.rows.weight_range
    informative = least_weight * few_rows.informative_share(problem, 0.0)
    limit = _MARGIN * max(few_rows.row_limit(problem), few_rows.FEW_FOR_THE_MODEL)
    return bool(informative >= limit * (greatest_weight * largest) ** 2)


def _common_level(problem: Problem) -> float | None:
    """Return the level of the response that most rows have, if there is one."""
    events = few_rows.event_rows(problem)
    return None if events is None else float(problem.likelihood.level[~events][0])


def _count_each(step: SummedStep, problem: Problem, directions: Array) -> None:
    """Record in `step.found` the supports of each of some single `directions`, in one pass."""
    loadings = partial(_loadings, step.fit, step.curvature_center, directions)
    sums = step.rows.total(partial(_of_each, loadings, _common_level(problem)))
    for i, direction in enumerate(directions):
        step.found[direction.tobytes()] = [_support(1, sums[:, kind, i]) for kind in (0, 1)]


def _count_jointly(step: SummedStep, problem: Problem, directions: Array) -> None:
    """Record in `step.found` the supports of several `directions` together, in three passes."""
    total = step.rows.total
    loadings = partial(_loadings, step.fit, step.curvature_center, directions)
    whitenings = list(map(whitening_of, total(partial(_products, loadings))))
    of_bases = total(partial(_of_basis, loadings, whitenings, _common_level(problem)))
    # A combination that rests on few rows gives those rows a high leverage.
    mixing = [w @ largest.loadings.T for w, (_, largest) in zip(whitenings, of_bases, strict=True)]
    of_combinations = total(partial(_of_combinations, loadings, mixing))
    step.found[directions.tobytes()] = [
        _support(whitening.shape[1], sums, float(_effective_rows(each).min()))
        for whitening, (sums, _), each in zip(whitenings, of_bases, of_combinations, strict=True)
    ]


@few_rows.support_of.register
def _(step: SummedStep, problem: Problem, directions: Array, fitted: bool) -> Support:
    if directions.tobytes() not in step.found:
        if _is_surely_many(step, problem, directions):
            return Support(len(directions), math.inf, math.inf, 0.0, 1 / problem.nobs)
        (_count_each if len(directions) == 1 else _count_jointly)(step, problem, directions)
    return step.found[directions.tobytes()][fitted]


@few_rows.screen.register
def _(step: SummedStep, problem: Problem, directions: Array) -> Array:
    is_doubtful = np.array([not _is_surely_many(step, problem, d[None]) for d in directions])
    if new := [d for d in directions[is_doubtful] if d.tobytes() not in step.found]:
        _count_each(step, problem, np.array(new))
    return is_doubtful
