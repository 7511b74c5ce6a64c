"""Forward selection and backward elimination, which follow the path.

A penalty judges a column by its gradient alone, and so can miss one that is correlated with the
columns in the model. A forward step judges it by its residual on those columns.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from .._support.typing import Array
from ..estimation.design import ALIASED, ALL_BUT_ALIASED
from ..estimation.fit import Fit, joined
from ..estimation.problem import FINAL_TOLERANCE, ROWS_PER_COLUMN, Problem, Solver, refit
from .criteria import Criterion
from .plan import PathPlan


@dataclass(frozen=True, eq=False)
class Selection:
    """A selected model.

    Attributes
    ----------
    fit : Fit
        Its fit, without a penalty.
    aliased : ndarray of int
        The selected columns that were left out because they are collinear with others.
    next_gain : float
        A further forward step would gain at most this many times its cost. It is inf if unknown.
    """

    fit: Fit
    aliased: Array
    next_gain: float = math.inf


def fit_independent(problem: Problem, columns: Array, start: Fit | None) -> Selection:
    """Fit `columns` without a penalty, leaving out those that are collinear with earlier ones."""
    independent = problem.design.independent(columns)
    return Selection(refit(problem, columns[independent], start), columns[~independent])


class ForwardCandidates(ABC):
    """The columns or terms that forward selection may add to a model.

    A candidate must lower n times the loss by `margin` times its cost. After the search,
    `next_gain` has the meaning that it has in `Selection`.
    """

    next_gain = math.inf

    def __init__(self, problem: Problem, chosen: Selection, margin: float) -> None:
        self.problem = problem
        self.margin = margin

    @abstractmethod
    def most_promising(self, chosen: Selection) -> Array | None:
        """Return the columns to try next, or None to stop."""

    @abstractmethod
    def admit(self, chosen: Selection, added: Array) -> Selection:
        """Return the model with the columns `added`, or `chosen` itself if they are rejected."""


def forward_selection(
    kind: type[ForwardCandidates], problem: Problem, chosen: Selection, margin: float
) -> Selection:
    """Add candidates of this `kind` until none qualifies, if the plan has forward steps."""
    if not PathPlan.of(problem).steps_forward:
        return replace(chosen, next_gain=0.0)
    candidates = kind(problem, chosen, margin)
    while chosen.fit.converged and (added := candidates.most_promising(chosen)) is not None:
        chosen = candidates.admit(chosen, added)
    return replace(chosen, next_gain=candidates.next_gain)


class ColumnCandidates(ForwardCandidates):
    """Single columns as candidates. The search ends at the first one that is rejected.

    The next to be tried has the largest absolute gradient, relative to the standard deviation of
    its residual on the model's columns.
    """

    next_gain = 0.0
    _failed = False

    def __init__(self, problem: Problem, chosen: Selection, margin: float) -> None:
        super().__init__(problem, chosen, margin)
        # The span of the model's columns, as in `predictors.span_of`.
        rows = problem.design.correlation_rows(chosen.fit.columns)
        values, vectors = np.linalg.eigh(rows[:, chosen.fit.columns])
        self._span = (vectors / np.sqrt(np.maximum(values, ALIASED))).T @ rows

    def most_promising(self, chosen: Selection) -> Array | None:
        fit = chosen.fit
        if self._failed or ROWS_PER_COLUMN * (len(fit.columns) + 1) > self.problem.informative_nobs:
            return None
        # At an infinite λ no column enters, but the solver then knows every column's gradient.
        solver = Solver(self.problem, fit.columns, penalized=True)
        solver.start(fit.columns, fit)
        # The tolerance is looser than the fit's own, so that the solver accepts it as it stands.
        solver.kernel.solve(math.inf, 10 * FINAL_TOLERANCE)
        self._unexplained = 1 - np.einsum("ij,ij->j", self._span, self._span)
        is_eligible = self._unexplained > ALL_BUT_ALIASED
        deviations = np.sqrt(np.maximum(self._unexplained, ALIASED))
        best, steepness = solver.kernel.steepest(is_eligible / deviations)
        return np.array([best]) if steepness else None

    def admit(self, chosen: Selection, added: Array) -> Selection:
        problem = self.problem
        fit = chosen.fit
        larger = refit(problem, np.append(fit.columns, added), fit)
        gain = problem.nobs * (fit.loss - larger.loss) / Criterion(problem, fit).cost
        if gain <= self.margin or not larger.converged:
            self._failed = True
            self.next_gain = gain
            return chosen
        # One step of Gram-Schmidt extends the span by the new column's standardized residual.
        row = problem.design.correlation_rows(added) - self._span[:, added].T @ self._span
        self._span = np.vstack([self._span, row / np.sqrt(self._unexplained[added])])
        return replace(chosen, fit=larger)


def drop_spurious_columns(problem: Problem, chosen: Fit, last: Fit) -> Fit:
    """Apply backward elimination to `chosen` and to the path's `last` fit, and return the better.

    Some relevant columns enter the path late, such as correlated ones with slopes of opposite sign.
    Many irrelevant columns have entered by then, so the criterion rejects that part of the path.
    """
    plan = PathPlan.of(problem)
    if plan.refits_each_step:
        return _best_submodel(problem.with_fast_solver(), chosen, last)
    if not (plan.steps_back and chosen.converged):
        return chosen
    best = _backward_elimination(problem, chosen)
    if not (last.converged and last.loss < best.loss and problem.terms is None):
        return best
    largest = fit_independent(problem, joined(problem.unpenalized, last.columns), last).fit
    if not largest.converged:
        return best
    alternative = _backward_elimination(problem, largest)
    criterion = Criterion(problem, best)
    if alternative.converged and criterion.value(alternative) < criterion.value(best):
        return alternative
    return best


def _is_droppable(problem: Problem, columns: Array) -> Array:
    """Flag the `columns` that are penalized, and belong to no factor, spline or interaction."""
    droppable = ~np.isin(columns, problem.unpenalized)
    if (terms := problem.terms) is not None:
        compound = columns[terms.is_compound[terms.owner[columns]]]
        droppable &= ~np.isin(columns, terms.completed(compound))
    return droppable


def _weakest(slopes: Array, inverse: Array, positions: Array) -> tuple[int, float]:
    """Return the one of `positions` whose column lowers the loss least, and by about how much.

    If the loss is quadratic, column j lowers it by βⱼ² / (2 Aⱼⱼ), for the (k,) `slopes` β and the
    (k, k) `inverse` Hessian A. That is its Wald statistic over 2n.
    """
    falls = 0.5 * slopes[positions] ** 2 / np.abs(inverse[positions, positions])
    return int(positions[falls.argmin()]), float(falls.min())


def _backward_elimination(problem: Problem, fit: Fit) -> Fit:
    """Drop the weakest plain column as long as it gains no more than it costs, and then refit.

    After column j is dropped, the slopes β and the inverse Hessian A are updated as if the loss
    were quadratic: β ← β − βⱼ Aⱼ / Aⱼⱼ and A ← A − Aⱼ Aⱼ' / Aⱼⱼ, where Aⱼ is column j of A.
    """
    droppable = _is_droppable(problem, fit.columns)
    kept = np.ones(len(fit.columns), bool)
    slopes = fit.parameters
    inverse = problem.information(fit).inverse.copy()
    cost = Criterion(problem, fit).cost
    while len(positions := np.flatnonzero(droppable & kept)):
        j, fall = _weakest(slopes, inverse, positions)
        if problem.nobs * fall > cost:
            break
        kept[j] = False
        loadings = inverse[j] / inverse[j, j]
        slopes = slopes - slopes[j] * loadings
        inverse = inverse - np.outer(inverse[j], loadings)
    return fit if kept.all() else refit(problem, fit.columns[kept], fit)


def _best_submodel(problem: Problem, chosen: Fit, last: Fit) -> Fit:
    """Return the best of the models on the way down from `chosen`, and from the path's `last` fit.

    With few rows, a handful of false columns can predict the response almost perfectly. At such a
    fit every column looks strong and costs little, so elimination that stops at the first column
    worth its cost would stop at once. Here it goes all the way down. The models are then compared
    from the smallest up, and a larger one must win at the higher of the two models' costs. As in
    forward selection, none may add more than one column for five rows.
    """
    late = last.columns[_is_droppable(problem, last.columns)]
    largest = fit_independent(problem, joined(chosen.columns, late), chosen).fit
    models = {frozenset(chosen.columns.tolist()): chosen}
    for fit in (chosen, largest):
        while (smaller := _without_weakest(problem, fit)) is not None:
            if (model := frozenset(smaller.tolist())) in models:
                break
            fit = models[model] = refit(problem, smaller, fit)
    fits = [fit for fit in models.values() if fit.converged or fit.separated] or [chosen]
    fits.sort(key=lambda fit: (len(fit.columns), fit.loss))
    criterion = Criterion(problem, fits[0])
    for fit in fits[1:]:
        best = criterion.best
        n_added = len(fit.columns) - len(fits[0].columns)
        if best.separated or ROWS_PER_COLUMN * n_added > problem.informative_nobs:
            break
        if criterion.value(fit) < criterion.value(best):
            own = Criterion(problem, fit)
            criterion = own if own.value(fit) < own.value(best) else criterion
    return criterion.best


def _without_weakest(problem: Problem, fit: Fit) -> Array | None:
    """Return the fit's columns without the droppable one of least Wald statistic, if it has one."""
    positions = np.flatnonzero(_is_droppable(problem, fit.columns))
    if not len(positions):
        return None
    j, _ = _weakest(fit.slopes, problem.information(fit).inverse, positions)
    return np.delete(fit.columns, j)
