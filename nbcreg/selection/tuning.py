"""The choice of lambda, by an information criterion or by cross-validation."""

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
from .plan import PathPlan

QUIET = Workers(n_jobs=1, progress=False)
_FOLD_TOLERANCE = 1e-6
# Folds seldom choose a later lambda than the lenient criterion did, so they try this many from it.
_FOLD_REACH = 4


def select(
    problem: Problem, free: Array, constraint: Constraint | None = None, workers: Workers = QUIET
) -> Path:
    """Return the path with `free` unpenalized, its lambda chosen as the options say."""
    if problem.terms is not None:
        return _select_terms(problem, problem.terms, free, workers)
    given = problem.likelihood
    if (suited := given.for_path()) is not given:
        problem = replace(problem, likelihood=suited)
    path, tracer = trace_path(problem, free, constraint)
    if problem.options.criterion == "cv" and len(path.lams) > 1:
        coarse = replace(problem, likelihood=suited.for_folds(problem.weights))
        task = _RowFolds(coarse, free, constraint, path.lams, fold := assign_folds(problem))
        path = task.choose(path, tracer.plan, fold.max() + 1, workers)
    return (path if tracer.plan.refits else tracer.polish(path)).converted(given.from_path)


def with_penalty_groups(problem: Problem) -> Problem:
    """Return the options' part of the problem on the terms' basis, if terms are selected."""
    if (terms := problem.terms) is None:
        return problem
    groups = terms.penalty_groups(
        2 * column_cost("calibrated", problem.nobs, terms.count),
        by_column=problem.options.criterion in ("gic", "bic"),
    )
    return replace(problem, terms=None, penalty_groups=groups)


def _select_terms(problem: Problem, terms: Terms, free: Array, workers: Workers) -> Path:
    """Follow the path of a group penalty on the terms' basis. The paper's solver has none."""
    covariance = type(problem.covariance)(terms.basis, problem.options)
    on_basis = with_penalty_groups(problem.with_fast_solver())
    on_basis = replace(on_basis, design=terms.basis, covariance=covariance)
    return select(on_basis, terms.in_basis(free), None, workers).converted(terms.from_basis)


def assign_folds(problem: Problem) -> Array:
    generator = np.random.default_rng(problem.options.seed)
    return problem.covariance.folds(problem.likelihood.level, generator)


@dataclass(frozen=True, eq=False)
class Folds(Task, ABC):
    """Cross-validation over `lams`, of the fit that users would get."""

    free: Array
    constraint: Constraint | None
    lams: Array

    @abstractmethod
    def errors(self, fold: int) -> Array:
        """Return the fold's share of the mean error at each lambda."""

    def along_path(self, training: Problem, error: Callable[[Fit], float]) -> Array:
        errors, known = np.full(len(self.lams), np.inf), dict[object, float]()
        tracer = PathSolver(training, self.free, self.constraint)
        latest, tolerance = None, max(tracer.plan.tolerance, _FOLD_TOLERANCE)
        for step, fit in enumerate(tracer.follow(self.lams, _FOLD_TOLERANCE)):
            key = frozenset(fit.columns.tolist()) if tracer.plan.refits else step
            if key not in known:
                if tracer.plan.refits:
                    latest = refit(training, fit.columns, latest, self.constraint, tolerance)
                known[key] = error(latest or fit)
            errors[step] = known[key]
        return errors

    def choose(self, path: Path, plan: PathPlan, count: int, workers: Workers) -> Path:
        end = path.chosen + _FOLD_REACH if plan.slack else None
        task, folds = replace(self, lams=path.lams[:end]), [[fold] for fold in range(count)]
        errors = np.sum(workers.map(_errors, task, folds, "folds"), axis=0)
        return Path(task.lams, path.fits[:end], errors, int(np.argmin(errors)))


def _errors(task: Folds, folds: Sequence[int]) -> list[Array]:
    return [task.errors(fold) for fold in folds]


@dataclass(frozen=True, eq=False)
class _RowFolds(Folds):
    fold: Array

    def errors(self, fold: int) -> Array:
        problem, held_out = self.problem, self.fold == fold

        def error(fit: Fit) -> float:
            index = problem.index(fit)[held_out]
            errors = problem.likelihood.prediction_errors(fit, index, held_out)
            return float(problem.weights[held_out] @ errors)

        return self.along_path(problem.reweighted(problem.weights * ~held_out), error)
