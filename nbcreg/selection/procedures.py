"""The two procedures: which columns a fit or a test uses, and how it estimates them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.cholesky import unexplained_shares
from .._support.parallel import Workers
from .._support.typing import Array
from ..estimation.bias import corrected
from ..estimation.design import ALIASED, NO_COLUMNS
from ..estimation.fit import Constraint, Fit, joined
from ..estimation.problem import Problem, refit
from .by_columns import Selection, fit_independent
from .by_terms import selector
from .path import Path
from .quadratic import is_tall
from .stepwise import drop_chance_columns
from .tuning import select


class AliasedError(ValueError):
    """The tested `columns` are linear combinations of the columns `others`."""

    def __init__(self, columns: Array, others: Array) -> None:
        super().__init__(columns, others)
        self.columns, self.others = columns, others


class TooManyColumnsError(ValueError):
    """An unpenalized fit would have no residual degrees of freedom."""


@dataclass(frozen=True, eq=False)
class ReportedFit:
    """A reported fit, the path behind it, and the columns left out of it as aliased.

    `screened` is the fit before the predictors of the unpenalized columns joined it, and
    `next_gain` is that of its `Selection`.
    """

    fit: Fit
    screened: Fit
    path: Path | None
    aliased: Array
    next_gain: float = math.inf

    @property
    def converged(self) -> bool:
        return self.fit.converged and (self.path is None or self.path.complete)


@dataclass(frozen=True, eq=False)
class FitPair:
    """The fits without and with a constraint. Its columns lead both.

    `problem` and `constraint` are on the scale of this pair's own bias correction.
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
    if n_columns + problem.design.n_absorbed + 2 > problem.nobs:
        raise TooManyColumnsError(
            f"{n_columns} columns would be fitted without a penalty on {problem.nobs:g} rows, "
            "which is too many. Use a penalty with a larger lam, or name fewer columns in "
            "unpenalized= and in the hypothesis."
        )


def estimate(problem: Problem, workers: Workers) -> ReportedFit:
    check_capacity(problem, len(problem.unpenalized))
    if problem.options.penalty is None:
        columns = joined(problem.unpenalized, np.flatnonzero(problem.design.usable))
        chosen = _refit_independent(problem, columns, None)
        return ReportedFit(chosen.fit, chosen.fit, None, chosen.aliased)
    path = select(problem, problem.unpenalized, workers=workers)
    if not problem.options.refits:
        return ReportedFit(path.best, path.best, path, NO_COLUMNS)
    # The unpenalized columns go first, so that they are not the ones left out as aliased.
    chosen = _refit_independent(problem, joined(problem.unpenalized, path.best.columns), path.best)
    if not is_tall(problem):  # There a step costs a fit, and the path is cheap enough to go far.
        chosen = replace(chosen, fit=drop_chance_columns(problem, chosen.fit, path.fits[-1]))
        # Only what the path plainly missed: the reported model should hold few columns by chance.
        chosen = selector(problem).forward(chosen, margin=2)
    if not len(predictors := selector(problem).predictors_of_unpenalized(chosen)):
        return ReportedFit(chosen.fit, chosen.fit, path, chosen.aliased, chosen.next_gain)
    whole = _refit_independent(problem, joined(chosen.fit.columns, predictors), chosen.fit)
    return ReportedFit(whole.fit, chosen.fit, path, chosen.aliased, chosen.next_gain)


def _refit_independent(problem: Problem, columns: Array, start: Fit | None) -> Selection:
    check_capacity(problem, len(columns))
    return fit_independent(problem, columns, start)


def start_for_tests(problem: Problem, reported: ReportedFit) -> ReportedFit:
    """Return what every test starts from: under double selection, the response's predictors.

    They are chosen once, with no regard to any hypothesis. Choosing them with the tested columns
    held in favours columns that make those look significant, and raised the size by a point.
    """
    if not problem.options.selects_twice:
        return reported
    chosen = Selection(reported.screened, reported.aliased)
    if reported.next_gain > 1:
        chosen = selector(problem).forward(chosen, margin=1)
    return replace(reported, fit=chosen.fit, aliased=chosen.aliased)


def fit_pair(
    problem: Problem, start: ReportedFit, constraint: Constraint, controls: Array | None = None
) -> FitPair:
    """Make the two fits behind a hypothesis, from `start_for_tests`, on any known `controls`."""
    if not problem.options.refits:
        return _penalized_pair(problem, start, constraint)
    predictors, chosen = NO_COLUMNS, Selection(start.fit, start.aliased)
    if controls is None:
        controls = selector(problem).controls(chosen, constraint)
        check_capacity(problem, len(constraint.columns) + len(controls))
        if problem.options.penalty is not None:
            predictors = selector(problem).predictors(chosen, constraint, controls)
    return _refit_pair(problem, constraint, controls, predictors, start.fit)


def _penalized_pair(problem: Problem, reported: ReportedFit, constraint: Constraint) -> FitPair:
    """The paper's pair: each fit has its own path and its own lambda."""
    tested, path = constraint.columns, reported.path
    assert path is not None
    free = joined(tested, problem.unpenalized)
    check_capacity(problem, len(free))
    _independent_controls(problem, tested, free[len(tested) :])
    unconstrained = path if len(free) == len(problem.unpenalized) else select(problem, free)
    # If the reported path never used the tested columns, it is the path with them held at 0.
    if (
        constraint.is_omission
        and problem.options.criterion != "cv"
        and not np.isin(tested, path.columns).any()
    ):
        constrained = path
    else:
        constrained = select(problem, free, constraint)
    return FitPair(
        problem,
        constraint,
        unconstrained.best.led_by(tested),
        constrained.best.led_by(tested),
        NO_COLUMNS,
        unconstrained.complete and constrained.complete,
    )


def _refit_pair(
    problem: Problem, constraint: Constraint, controls: Array, predictors: Array, start: Fit
) -> FitPair:
    """Fit both models on one set of columns, without a penalty."""
    tested = constraint.columns
    check_capacity(problem, len(tested) + len(controls) + len(predictors))
    controls = _independent_controls(problem, tested, np.concatenate([controls, predictors]))
    columns = np.concatenate([tested, controls])
    if constraint.is_omission and len(start.columns) <= len(controls):
        # `start` is then nearer the constrained fit, which needs no multiplier.
        null = refit(problem, controls, start).led_by(tested)
        scaled, free = corrected(problem, refit(problem, columns, null))
        if scaled.offset is not problem.offset:
            null = refit(scaled, controls, null).led_by(tested)
        return FitPair(scaled, constraint, free, null, predictors)
    problem, free = corrected(problem, refit(problem, columns, start))
    constraint = constraint.on_scale(problem.bias_factor)
    return FitPair(problem, constraint, free, refit(problem, columns, free, constraint), predictors)


def _independent_controls(problem: Problem, tested: Array, controls: Array) -> Array:
    """Drop the controls that repeat others. A tested column must not be one that they explain."""
    columns = np.concatenate([controls, tested])
    correlations = problem.design.correlations(columns)
    independent = unexplained_shares(correlations, ALIASED) >= ALIASED
    if independent[len(controls) :].all():
        return controls[independent[: len(controls)]]
    aliased = ~independent & (np.arange(len(columns)) >= len(controls))
    loadings = np.linalg.solve(
        correlations[np.ix_(independent, independent)], correlations[np.ix_(independent, aliased)]
    )
    raise AliasedError(columns[aliased], columns[independent][np.abs(loadings).max(axis=1) > 1e-5])
