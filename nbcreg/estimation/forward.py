"""Forward steps after the path.

A penalty weighs a column by its gradient alone, and so overlooks one that is correlated with
those in the model. These steps weigh it by the part that the model does not already hold.
"""

import math

import numpy as np

from .criteria import Criterion
from .design import ALIASED
from .fit import Fit
from .problem import FINAL_TOLERANCE, Problem, Solver, refit


def add_overlooked(problem: Problem, fit: Fit, margin: float) -> Fit:
    """Add the most promising column to an unpenalized fit while it gains `margin` times its cost.

    A lambda that the user fixed, or another criterion, is left to decide alone.
    """
    design = problem.design
    if problem.options.criterion != "calibrated" or problem.options.grid is not None:
        return fit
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
        gain = problem.nobs * (fit.loss - larger.loss)
        if gain <= margin * Criterion(problem, fit).cost or not larger.converged:
            break
        row = design.correlation_rows(column) - basis[:, column].T @ basis
        fit, basis = larger, np.vstack([basis, row / np.sqrt(left[column])])
    return fit
