"""Steps after the path.

A penalty weighs a column by its gradient alone, and so overlooks one that is correlated with
those in the model. Forward steps weigh it by the part that the model does not already hold.
"""

import math

import numpy as np

from ..estimation.design import ALIASED
from ..estimation.fit import Fit, joined
from ..estimation.problem import FINAL_TOLERANCE, Problem, Solver, refit
from .criteria import Criterion


def takes_forward_steps(problem: Problem) -> bool:
    """A lambda that the user fixed, or another criterion, is left to decide alone."""
    return problem.options.criterion == "calibrated" and problem.options.grid is None


def add_overlooked(problem: Problem, fit: Fit, margin: float) -> tuple[Fit, float]:
    """Add the most promising column to a refit while it gains `margin` times its cost.

    Also return how many times its cost the next one would gain.
    """
    design = problem.design
    if not takes_forward_steps(problem):
        return fit, 0.0
    rows = design.correlation_rows(fit.columns)
    values, vectors = np.linalg.eigh(rows[:, fit.columns])
    basis = (vectors / np.sqrt(np.maximum(values, ALIASED))).T @ rows
    while fit.converged and 5 * (len(fit.columns) + 1) <= problem.informative_nobs:
        solver = Solver(problem, fit.columns, penalized=True)
        solver.start(fit.columns, fit)
        solver.kernel.solve(math.inf, 10 * FINAL_TOLERANCE)
        left = 1 - np.einsum("ij,ij->j", basis, basis)
        best, promise = solver.kernel.steepest(
            (left > 1e3 * ALIASED) / np.sqrt(np.maximum(left, ALIASED))
        )
        if not promise:
            break
        column = np.array([best])
        larger = refit(problem, np.append(fit.columns, column), fit)
        gain = problem.nobs * (fit.loss - larger.loss) / Criterion(problem, fit).cost
        if gain <= margin or not larger.converged:
            return fit, gain
        row = design.correlation_rows(column) - basis[:, column].T @ basis
        fit, basis = larger, np.vstack([basis, row / np.sqrt(left[column])])
    return fit, 0.0


def drop_chance_columns(problem: Problem, chosen: Fit, last: Fit) -> Fit:
    """Prune the `chosen` refit and the path's `last` fit, and return the better.

    Columns that enter late, as neighbours of opposite sign do, come with a crowd of chance ones.
    Under the paper's losses those leave again by themselves, as their gradients fade.
    """
    if problem.likelihood.is_papers or not (takes_forward_steps(problem) and chosen.converged):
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
