"""Choose λ by an information criterion or by cross-validation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._support.parallel import Workers
from .._support.typing import Array
from ..estimation.fit import Constraint, Fit
from ..estimation.problem import Problem, Task, refit
from ..estimation.terms import Terms
from .criteria import column_cost
from .path import Path, PathSolver, trace_path
from .plan import Anchor, PathPlan

QUIET = Workers(n_jobs=1, progress=False)
# A fold's fit only ranks the values of λ, so it needs fewer digits than one that is reported.
_FOLD_TOLERANCE = 1e-6
# Cross-validation seldom chooses a smaller λ than the lenient criterion does. On a coarse path it
# therefore tries only this many values from that one on.
_FOLD_REACH = 4
# Each step of a path costs the cube of the columns in it. A term with more degrees of freedom than
# this is therefore left to the forward steps, if there are any, which judge it by a partial F test.
_WIDEST_ON_PATH = 256


def select(
    problem: Problem, free: Array, constraint: Constraint | None = None, workers: Workers = QUIET
) -> Path:
    """Return the path with the columns `free` unpenalized, and λ chosen as the options say."""
    if problem.terms is not None:
        return _select_terms(problem, problem.terms, free, workers)
    likelihood = problem.likelihood
    path_likelihood = likelihood.for_path()
    if path_likelihood is not likelihood:
        problem = replace(problem, likelihood=path_likelihood)
    path, tracer = trace_path(problem, free, constraint)
    if problem.options.criterion == "cv" and len(path.lams) > 1:
        fold_problem = replace(problem, likelihood=path_likelihood.for_folds(problem.weights))
        fold = assign_folds(problem)
        task = _RowFolds(fold_problem, free, constraint, path.lams, fold)
        path = task.choose(path, tracer.plan, fold.max() + 1, workers)
    if not tracer.plan.refits:
        path = tracer.polish(path)
    return path.converted(likelihood.from_path)


def with_penalty_groups(problem: Problem) -> Problem:
    """Return the problem with a group penalty in place of its terms, if it has any.

    The groups refer to the terms' basis, so the caller must replace the design too.
    """
    if (terms := problem.terms) is None:
        return problem
    groups = terms.penalty_groups(
        2 * column_cost("calibrated", problem.nobs, terms.count),
        by_column=problem.options.criterion in ("gic", "bic"),
    )
    return replace(problem, terms=None, penalty_groups=groups)


def _select_terms(problem: Problem, terms: Terms, free: Array, workers: Workers) -> Path:
    """Return the path of a group penalty on the terms' basis, converted back to the design.

    The paper's solver has no group penalty, so the default solver takes its place.
    """
    plan = PathPlan.of(problem)
    is_left_out = terms.widths > _WIDEST_ON_PATH
    is_left_out &= plan.refits and plan.steps_forward and plan.anchor is not Anchor.WHOLE
    is_left_out[terms.owner[terms.completed(free)]] = False
    basis = terms.basis(np.flatnonzero(is_left_out))
    covariance = type(problem.covariance).of(basis, problem.options)
    on_basis = with_penalty_groups(problem.with_fast_solver())
    on_basis = replace(on_basis, design=basis, covariance=covariance)
    return select(on_basis, terms.in_basis(free), None, workers).converted(terms.from_basis)


def assign_folds(problem: Problem) -> Array:
    """Return each row's fold, drawn with the options' seed."""
    generator = np.random.default_rng(problem.options.seed)
    return problem.covariance.folds(problem.likelihood.level, generator)


@dataclass(frozen=True, eq=False)
class Folds(Task, ABC):
    """Cross-validation of the fit that would be reported: the refit, if the procedure refits.

    Attributes
    ----------
    free : ndarray of int
        The unpenalized columns.
    constraint : Constraint or None
        A constraint on every fit.
    lams : ndarray
        The values of λ to compare.
    """

    free: Array
    constraint: Constraint | None
    lams: Array

    @abstractmethod
    def errors(self, fold: int) -> Array:
        """Return this fold's contribution to the mean held-out error at each λ."""

    def along_path(self, training: Problem, error: Callable[[Fit], float]) -> Array:
        """Return the `error` of the training fit at each λ, or inf where the path has ended."""
        errors = np.full(len(self.lams), np.inf)
        tracer = PathSolver(training, self.free, self.constraint)
        tolerance = max(tracer.plan.tolerance, _FOLD_TOLERANCE)
        error_by_model: dict[frozenset[int], float] = {}
        refitted = None
        for step, fit in enumerate(tracer.follow(self.lams, _FOLD_TOLERANCE)):
            if not tracer.plan.refits:
                errors[step] = error(fit)
                continue
            model = frozenset(fit.columns.tolist())
            if model not in error_by_model:
                refitted = refit(training, fit.columns, refitted, self.constraint, tolerance)
                error_by_model[model] = error(refitted)
            errors[step] = error_by_model[model]
        return errors

    def choose(self, path: Path, plan: PathPlan, count: int, workers: Workers) -> Path:
        """Return the path with the λ that has the least error over `count` folds."""
        end = path.chosen + _FOLD_REACH if plan.slack else None
        task = replace(self, lams=path.lams[:end])
        batches = [[fold] for fold in range(count)]
        errors = np.sum(workers.map(_errors, task, batches, "folds"), axis=0)
        return Path(task.lams, path.fits[:end], errors, int(np.argmin(errors)))


def _errors(task: Folds, folds: Sequence[int]) -> list[Array]:
    """Return the errors of a batch of folds. This is the function that the workers run."""
    return [task.errors(fold) for fold in folds]


@dataclass(frozen=True, eq=False)
class _RowFolds(Folds):
    """Cross-validation on the rows, where `fold` gives each row's fold."""

    fold: Array

    def errors(self, fold: int) -> Array:
        problem = self.problem
        held_out = self.fold == fold

        def error(fit: Fit) -> float:
            index = problem.index(fit)[held_out]
            errors = problem.likelihood.prediction_errors(fit, index, held_out)
            return float(problem.weights[held_out] @ errors)

        return self.along_path(problem.reweighted(problem.weights * ~held_out), error)
