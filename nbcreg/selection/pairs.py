"""Fit the model with and without a hypothesis's constraint, once the controls are chosen."""

from dataclasses import dataclass

import numpy as np

from .._kernels.cholesky import unexplained_shares
from .._support.tolerances import HALF_THE_DIGITS
from .._support.typing import Array
from ..estimation.bias import corrected
from ..estimation.design import ALIASED
from ..estimation.fit import Constraint, Fit, without
from ..estimation.problem import Problem, refit


class AliasedError(ValueError):
    """The tested `columns` are linear combinations of the columns `others`."""

    def __init__(self, columns: Array, others: Array) -> None:
        super().__init__(columns, others)
        self.columns = columns
        self.others = others


class TooManyColumnsError(ValueError):
    """An unpenalized fit would have no residual degrees of freedom."""


@dataclass(frozen=True, eq=False)
class FitPair:
    """The two fits that a test compares. The constraint's columns come first in both.

    Attributes
    ----------
    problem : Problem
        The problem, with the bias factor of this pair's unconstrained fit.
    constraint : Constraint
        The hypothesis, on the scale of the fits before that correction.
    free, null : Fit
        The unconstrained and the constrained fit.
    predictors : ndarray of int
        The controls that were added because they predict what is tested.
    paths_complete : bool
        Whether the paths behind penalized fits ended by their rule, without the solver giving up.
    """

    problem: Problem
    constraint: Constraint
    free: Fit
    null: Fit
    predictors: Array
    paths_complete: bool = True

    @property
    def converged(self) -> bool:
        return self.free.converged and self.null.converged and self.paths_complete


def check_capacity(problem: Problem, n_columns: int) -> None:
    """Raise `TooManyColumnsError` if so many columns leave no residual degrees of freedom."""
    # The 2 counts an intercept and one residual degree of freedom.
    if n_columns + problem.design.n_absorbed + 2 > problem.nobs:
        raise TooManyColumnsError(
            f"{n_columns} columns would be fitted without a penalty on {problem.nobs:g} rows, "
            "which is too many. Use a penalty with a larger lam, or name fewer columns in "
            "unpenalized= and in the hypothesis."
        )


def refit_pair(
    problem: Problem, constraint: Constraint, controls: Array, predictors: Array, start: Fit
) -> FitPair:
    """Return the unpenalized free and constrained fits, on the tested columns and the controls.

    `controls` are the columns that predict the response, and `predictors` the further ones that
    predict what is tested. Both are fitted, except any that are collinear with earlier ones.
    `start` gives starting values, and the tested columns come first in both fits.

    If the options ask for a bias correction, `corrected` estimates its factor on the slopes from
    the free fit, and stores it in the problem. The fits' own slopes stay uncorrected.

    Raise `AliasedError` if a tested column is collinear with the controls, and
    `TooManyColumnsError` if they leave no residual degrees of freedom.
    """
    tested = constraint.columns
    check_capacity(problem, len(tested) + len(controls) + len(predictors))
    controls = independent_controls(problem, tested, np.concatenate([controls, predictors]))
    columns = np.concatenate([tested, controls])
    if constraint.is_omission and len(without(tested, start.columns)):
        # The hypothesis sets the tested slopes to 0, and `start` lacks one of them, so it is nearer
        # the constrained fit. That fit comes first. It leaves the tested columns out, and `led_by`
        # lists them with the slope 0.
        null = refit(problem, controls, start).led_by(tested)
        corrected_problem, free = corrected(problem, refit(problem, columns, null))
        # The bias correction rescales any offset, and both fits must have the same one.
        if corrected_problem.offset is not problem.offset:
            null = refit(corrected_problem, controls, null).led_by(tested)
        return FitPair(corrected_problem, constraint, free, null, predictors)
    problem, free = corrected(problem, refit(problem, columns, start))
    # The hypothesis is about the corrected slopes, and the solver fits the uncorrected ones.
    constraint = constraint.on_scale(problem.bias_factor)
    null = refit(problem, columns, free, constraint)
    return FitPair(problem, constraint, free, null, predictors)


def independent_controls(problem: Problem, tested: Array, controls: Array) -> Array:
    """Return the controls without those that are collinear with earlier ones.

    Raise `AliasedError` if a tested column is collinear with the controls and other tested columns.
    """
    columns = np.concatenate([controls, tested])
    correlations = problem.design.correlations(columns)
    # A column is collinear if 1 − R² of its regression on those before it is below `ALIASED`.
    independent = unexplained_shares(correlations, ALIASED) >= ALIASED
    if independent[len(controls) :].all():
        return controls[independent[: len(controls)]]
    aliased = ~independent & (np.arange(len(columns)) >= len(controls))
    # For the error's message, regress each collinear tested column on the independent columns.
    # Those with a coefficient beyond rounding are the ones that it depends on.
    loadings = np.linalg.solve(
        correlations[np.ix_(independent, independent)], correlations[np.ix_(independent, aliased)]
    )
    is_involved = np.abs(loadings).max(axis=1) > 10 * HALF_THE_DIGITS
    raise AliasedError(columns[aliased], columns[independent][is_involved])
