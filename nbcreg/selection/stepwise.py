"""Steps after the path.

A penalty weighs a column by its gradient alone, and so overlooks one that is correlated with
those in the model. Forward steps weigh it by the part that the model does not already hold.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from .._support.typing import Array
from ..estimation.design import ALIASED, ALL_BUT_ALIASED
from ..estimation.fit import Fit, joined
from ..estimation.problem import FINAL_TOLERANCE, ROWS_A_COLUMN, Problem, Solver, refit
from .criteria import Criterion
from .plan import PathPlan


@dataclass(frozen=True, eq=False)
class Selection:
    """An unpenalized fit, and the columns that were chosen with it but left out as aliased.

    A further forward step would gain at most `next_gain` times its cost.
    """

    fit: Fit
    aliased: Array
    next_gain: float = math.inf


def fit_independent(problem: Problem, columns: Array, start: Fit | None) -> Selection:
    independent = problem.design.independent(columns)
    return Selection(refit(problem, columns[independent], start), columns[~independent])


class Candidates(ABC):
    """What forward selection may add to a model, if it gains `margin` times its cost."""

    next_gain = math.inf

    def __init__(self, problem: Problem, chosen: Selection, margin: float) -> None:
        self.problem, self.margin = problem, margin

    @abstractmethod
    def most_promising(self, chosen: Selection) -> Array | None:
        """Return the columns to try next, or None to stop."""

    @abstractmethod
    def admit(self, chosen: Selection, added: Array) -> Selection:
        """Return the model with these columns, or else `chosen`."""


def forward_selection(
    kind: type[Candidates], problem: Problem, chosen: Selection, margin: float
) -> Selection:
    if not PathPlan.of(problem).steps_forward:
        return replace(chosen, next_gain=0.0)
    candidates = kind(problem, chosen, margin)
    while chosen.fit.converged and (added := candidates.most_promising(chosen)) is not None:
        chosen = candidates.admit(chosen, added)
    return replace(chosen, next_gain=candidates.next_gain)


class ColumnCandidates(Candidates):
    """The column of the steepest partial gradient is next. The first to fail ends the search."""

    next_gain, _failed = 0.0, False

    def __init__(self, problem: Problem, chosen: Selection, margin: float) -> None:
        super().__init__(problem, chosen, margin)
        rows = problem.design.correlation_rows(chosen.fit.columns)
        values, vectors = np.linalg.eigh(rows[:, chosen.fit.columns])
        self._span = (vectors / np.sqrt(np.maximum(values, ALIASED))).T @ rows

    def most_promising(self, chosen: Selection) -> Array | None:
        fit = chosen.fit
        if self._failed or ROWS_A_COLUMN * (len(fit.columns) + 1) > self.problem.informative_nobs:
            return None
        solver = Solver(self.problem, fit.columns, penalized=True)
        solver.start(fit.columns, fit)
        solver.kernel.solve(math.inf, 10 * FINAL_TOLERANCE)
        self._left = 1 - np.einsum("ij,ij->j", self._span, self._span)
        best, promise = solver.kernel.steepest(
            (self._left > ALL_BUT_ALIASED) / np.sqrt(np.maximum(self._left, ALIASED))
        )
        return np.array([best]) if promise else None

    def admit(self, chosen: Selection, added: Array) -> Selection:
        problem, fit = self.problem, chosen.fit
        larger = refit(problem, np.append(fit.columns, added), fit)
        gain = problem.nobs * (fit.loss - larger.loss) / Criterion(problem, fit).cost
        if gain <= self.margin or not larger.converged:
            self._failed, self.next_gain = True, gain
            return chosen
        row = problem.design.correlation_rows(added) - self._span[:, added].T @ self._span
        self._span = np.vstack([self._span, row / np.sqrt(self._left[added])])
        return replace(chosen, fit=larger)


def drop_chance_columns(problem: Problem, chosen: Fit, last: Fit) -> Fit:
    """Prune the `chosen` refit and the path's `last` fit, and return the better.

    Columns that enter late, as neighbours of opposite sign do, come with a crowd of chance ones.
    """
    if not (PathPlan.of(problem).steps_back and chosen.converged):
        return chosen
    best = _pruned(problem, chosen)
    criterion = Criterion(problem, best)
    if last.converged and last.loss < best.loss and problem.terms is None:
        columns = joined(problem.unpenalized, last.columns)
        wide = refit(problem, columns[problem.design.independent(columns)], last)
        if wide.converged and criterion.value(other := _pruned(problem, wide)) < criterion.value(
            best
        ):
            return other if other.converged else best
    return best


def _pruned(problem: Problem, fit: Fit) -> Fit:
    """Drop the weakest plain column while, by its Wald statistic, it gains less than it costs."""
    kept, slopes = np.ones(len(fit.columns), bool), fit.parameters
    open_to_drop = ~np.isin(fit.columns, problem.unpenalized)
    if (terms := problem.terms) is not None:
        compound = fit.columns[terms.is_compound[terms.owner[fit.columns]]]
        open_to_drop &= ~np.isin(fit.columns, terms.completed(compound))
    inverse, cost = problem.information(fit).inverse.copy(), Criterion(problem, fit).cost
    while len(places := np.flatnonzero(open_to_drop & kept)):
        gains = 0.5 * problem.nobs * slopes[places] ** 2 / np.abs(inverse[places, places])
        if gains.min() > cost:
            break
        j = places[gains.argmin()]
        kept[j], along = False, inverse[j] / inverse[j, j]
        slopes, inverse = slopes - slopes[j] * along, inverse - np.outer(inverse[j], along)
    return fit if kept.all() else refit(problem, fit.columns[kept], fit)
