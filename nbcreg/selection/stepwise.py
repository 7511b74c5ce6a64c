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
    """Return the model `chosen` after forward selection, which adds what the penalty missed.

    A penalty can miss a column that is correlated with those in the model. `kind` is the class that
    proposes single columns or whole terms. It admits one that lowers n × mean loss by more than
    `margin` times its cost in the information criterion. No steps are taken if the user fixed λ or
    chose a criterion other than "calibrated" (`steps_forward`).

    The result's `next_gain` is the multiple of its cost that a further step would gain, or inf if
    that is unknown, or 0 if no steps are to be taken. It tells a later search with a lower margin
    whether resuming can pay.
    """
    if not PathPlan.of(problem).steps_forward:
        return replace(chosen, next_gain=0.0)
    candidates = kind(problem, chosen, margin)
    while chosen.fit.converged and (added := candidates.most_promising(chosen)) is not None:
        chosen = candidates.admit(chosen, added)
    return replace(chosen, next_gain=candidates.next_gain)


class ColumnCandidates(ForwardCandidates):
    """Single columns as candidates. The search ends at the first one that is rejected."""

    next_gain = 0.0
    _failed = False

    def __init__(self, problem: Problem, chosen: Selection, margin: float) -> None:
        """Prepare forward selection from the model `chosen`, whose k columns it projects out.

        `_span` is Q'X, (k, p), for the standardized design X and an orthonormal basis Q of the
        model's columns. If their correlation matrix is VΛV', it is Λ^(-1/2) V' times their (k, p)
        correlations with all columns. The floor on Λ guards against collinear columns. A candidate
        must gain `margin` times its cost in the information criterion.
        """
        super().__init__(problem, chosen, margin)
        rows = problem.design.correlation_rows(chosen.fit.columns)
        values, vectors = np.linalg.eigh(rows[:, chosen.fit.columns])
        self._span = (vectors / np.sqrt(np.maximum(values, ALIASED))).T @ rows

    def most_promising(self, chosen: Selection) -> Array | None:
        """Return the column that forward selection should try next, as an array of one, or None.

        To avoid a refit for every candidate, it takes the one with the largest |gⱼ| / sⱼ, as a
        score test would. gⱼ is the loss's gradient in slope j at the current fit, `chosen.fit`. sⱼ²
        is the residual variance of the standardized column j on the model's columns. `_span` is
        Q'X, (k, p), for the standardized design X and an orthonormal basis Q of those columns, so
        sⱼ² = 1 - Σᵢ `_span`[i, j]². It is stored in `_unexplained`, for use if the column is
        admitted.

        None ends the search. That happens after a rejected column (`_failed`), or if one more would
        leave under `ROWS_PER_COLUMN` rows for each column, after a discount for tied or censored
        responses.
        """
        fit = chosen.fit
        if self._failed or ROWS_PER_COLUMN * (len(fit.columns) + 1) > self.problem.informative_nobs:
            return None
        # At an infinite λ no column enters, but the solver then knows every column's gradient.
        solver = Solver(self.problem, fit.columns, penalized=True)
        solver.start(fit.columns, fit)
        # The tolerance is looser than the fit's own, so that the solver accepts it as it stands.
        solver.kernel.solve(math.inf, 10 * FINAL_TOLERANCE)
        self._unexplained = 1 - np.einsum("ij,ij->j", self._span, self._span)
        # A column that the model all but determines gets the factor 0, and so is never chosen.
        is_eligible = self._unexplained > ALL_BUT_ALIASED
        deviations = np.sqrt(np.maximum(self._unexplained, ALIASED))
        # This gives the candidate with the largest |gⱼ| × factor, and that product.
        best, steepness = solver.kernel.steepest(is_eligible / deviations)
        return np.array([best]) if steepness else None

    def admit(self, chosen: Selection, added: Array) -> Selection:
        """Take a step of forward selection: return the refit with the column `added`, if it pays.

        `added` (1,) is the column's index. Its gain is n times the fall in the mean loss, as a
        multiple of a column's cost in the information criterion. It is admitted if that exceeds
        `margin` and the refit converges.

        Otherwise `chosen` is returned as it is, and `_failed` ends the search. The gain is kept in
        `next_gain`, so that a later search with a lower margin knows whether resuming can pay.
        """
        problem = self.problem
        fit = chosen.fit
        larger = refit(problem, np.append(fit.columns, added), fit)
        gain = problem.nobs * (fit.loss - larger.loss) / Criterion(problem, fit).cost
        if gain <= self.margin or not larger.converged:
            self._failed = True
            self.next_gain = gain
            return chosen
        # The next step ranks the columns by their residuals on the model. For that `_span` is Q'X,
        # (k, p), with X the standardized design and Q an orthonormal basis of the model. Extend Q
        # by the new column's residual (Gram-Schmidt), whose variance is in `_unexplained` (p,).
        row = problem.design.correlation_rows(added) - self._span[:, added].T @ self._span
        self._span = np.vstack([self._span, row / np.sqrt(self._unexplained[added])])
        return replace(chosen, fit=larger)


def drop_spurious_columns(problem: Problem, chosen: Fit, last: Fit) -> Fit:
    """Return the selected model after backward elimination of columns not worth their cost.

    `chosen` is the unpenalized refit of the model that was picked on the path of penalties λ, and
    `last` is the path's fit at its smallest λ. Some relevant columns enter the path late, such as
    correlated ones with slopes of opposite sign. Many irrelevant ones have entered by then, so the
    criterion, n × mean loss + cost × columns, rejects that part of the path. Elimination therefore
    starts from both fits, and the result with the lower criterion is returned.

    The `plan` follows from the fit's options and the data's shape. With few rows and many columns
    it `refits_each_step`, and `_best_submodel` does the whole search. Otherwise it `steps_back`
    only for the full likelihood under the calibrated criterion, and else `chosen` is returned as it
    is.
    """
    plan = PathPlan.of(problem)
    if plan.refits_each_step:
        return _best_submodel(problem.with_fast_solver(), chosen, last)
    if not (plan.steps_back and chosen.converged):
        return chosen
    best = _backward_elimination(problem, chosen)
    # The second start is tried only if it fits better, and only in selection of single columns.
    if not (last.converged and last.loss < best.loss and problem.terms is None):
        return best
    # Refit the last model without the penalty, and without any collinear columns.
    largest = fit_independent(problem, joined(problem.unpenalized, last.columns), last).fit
    if not largest.converged:
        return best
    alternative = _backward_elimination(problem, largest)
    criterion = Criterion(problem, best)
    if alternative.converged and criterion.value(alternative) < criterion.value(best):
        return alternative
    return best


def _is_droppable(problem: Problem, columns: Array) -> Array:
    """Flag the `columns` of a model that backward elimination may drop one at a time.

    They are the penalized columns, except where whole terms are selected. There a factor, spline or
    interaction in the model must stay whole, and keep its lower-order terms, such as a for a:b.
    """
    droppable = ~np.isin(columns, problem.unpenalized)
    if (terms := problem.terms) is not None:
        # `owner` gives each column's term. `completed` adds all that those terms need.
        compound = columns[terms.is_compound[terms.owner[columns]]]
        droppable &= ~np.isin(columns, terms.completed(compound))
    return droppable


def _weakest(slopes: Array, inverse: Array, positions: Array) -> tuple[int, float]:
    """Return the one of `positions` whose column lowers the loss least, and by about how much.

    If the loss is quadratic, column j lowers it by βⱼ² / (2 Aⱼⱼ), for the (k,) `slopes` β and the
    (k, k) `inverse` Hessian A. That is its Wald statistic over 2n.
    """
    # The absolute value guards against a diagonal entry that rounding has made negative.
    falls = 0.5 * slopes[positions] ** 2 / np.abs(inverse[positions, positions])
    return int(positions[falls.argmin()]), float(falls.min())


def _backward_elimination(problem: Problem, fit: Fit) -> Fit:
    """Return the refit after backward elimination among the fit's droppable columns.

    With the slopes β and the inverse Hessian A, dropping column j raises the mean loss by about
    βⱼ² / (2 Aⱼⱼ). The weakest column is dropped as long as n times that is at most a column's cost
    in the information criterion, which is held at its value at `fit`.

    Between steps nothing is refitted. β and A are updated as if the loss were quadratic:
    β ← β − βⱼ Aⱼ / Aⱼⱼ and A ← A − Aⱼ Aⱼ' / Aⱼⱼ, where Aⱼ is column j of A.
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
    """Return the best model on the way of backward elimination, for few rows and many columns.

    `chosen` is the model picked on the path of penalties, and `last` is the path's least penalized
    fit. One descent starts from `chosen`. A second starts from `largest`, which adds the columns of
    `last` that may be dropped singly, and is not itself a candidate. Each step drops the penalized
    column of least Wald statistic, and refits.

    Models are judged by n × mean loss + cost × columns. The cost scales with the noise that a fit
    leaves, so it is lower at a closer fit. With few rows, a handful of false columns can predict
    the response almost perfectly, and so look worth their cost. Each descent therefore goes all the
    way down. The models are then compared from the smallest up, and one replaces the best so far
    only if it wins at both models' costs. None may add to the smallest more than one column for
    every `ROWS_PER_COLUMN` rows, after a discount for tied or censored responses.
    """
    late = last.columns[_is_droppable(problem, last.columns)]
    largest = fit_independent(problem, joined(chosen.columns, late), chosen).fit
    models = {frozenset(chosen.columns.tolist()): chosen}
    for fit in (chosen, largest):
        while (smaller := _without_weakest(problem, fit)) is not None:
            # The rest of the way down is known once the second descent meets the first.
            if (model := frozenset(smaller.tolist())) in models:
                break
            fit = models[model] = refit(problem, smaller, fit)
    fits = [fit for fit in models.values() if fit.converged or fit.separated] or [chosen]
    fits.sort(key=lambda fit: (len(fit.columns), fit.loss))
    criterion = Criterion(problem, fits[0])
    for fit in fits[1:]:
        best = criterion.best
        n_added = len(fit.columns) - len(fits[0].columns)
        # No larger model can improve on one that predicts the response perfectly.
        if best.separated or ROWS_PER_COLUMN * n_added > problem.informative_nobs:
            break
        # `Criterion(problem, f)` evaluates the cost at the fit f, and holds f as its `best`.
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
