"""The choice of lambda, by an information criterion or by cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._support.parallel import Workers
from .._support.typing import Array
from ..estimation.fit import Constraint
from ..estimation.problem import Problem, Task, refit
from ..estimation.terms import Terms
from .criteria import column_cost
from .path import Path, PathSolver, trace_path
from .quadratic import Surrogate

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
    if (surrogate := Surrogate.of(problem)) is not None:
        return trace_path(surrogate.problem, free)[0].converted(
            lambda fit: given.from_path(surrogate.lift(fit))
        )
    path, tracer = trace_path(problem, free, constraint)
    if problem.options.criterion == "cv" and len(path.lams) > 1:
        if tracer.plan.slack:
            path = replace(
                path,
                lams=path.lams[: path.chosen + _FOLD_REACH],
                fits=path.fits[: path.chosen + _FOLD_REACH],
            )
        coarse = replace(problem, likelihood=suited.for_folds(problem.weights))
        task = _Folds(coarse, free, constraint, path.lams, assign_folds(problem))
        folds = [[fold] for fold in range(task.fold.max() + 1)]
        losses = np.sum(workers.map(_held_out_losses, task, folds, "folds"), axis=0)
        path = replace(path, criterion=losses, chosen=int(np.argmin(losses)))
    return (path if tracer.plan.refits else tracer.polish(path)).converted(given.from_path)


def _select_terms(problem: Problem, terms: Terms, free: Array, workers: Workers) -> Path:
    """Follow the path of a group penalty on the terms' basis. The paper's solver has none."""
    problem, basis, free = problem.with_fast_solver(), terms.basis, terms.in_basis(free)
    on_basis = replace(
        problem,
        design=basis,
        covariance=type(problem.covariance)(basis, problem.options),
        terms=None,
        penalty_groups=terms.penalty_groups(
            2 * column_cost("calibrated", problem.nobs, terms.count),
            by_column=problem.options.criterion in ("gic", "bic"),
        ),
    )
    return select(on_basis, free, None, workers).converted(terms.from_basis)


def assign_folds(problem: Problem) -> Array:
    generator = np.random.default_rng(problem.options.seed)
    return problem.covariance.folds(problem.likelihood.level, generator)


@dataclass(frozen=True, eq=False)
class _Folds(Task):
    free: Array
    constraint: Constraint | None
    lams: Array
    fold: Array


def _held_out_losses(task: _Folds, folds: Sequence[int]) -> list[Array]:
    return [_held_out_loss(task, task.fold == fold) for fold in folds]


def _held_out_loss(task: _Folds, held_out: Array) -> Array:
    """Return the fold's share of the mean error at each lambda, of the fit that users would get."""
    problem = task.problem
    training = problem.reweighted(problem.weights * ~held_out)
    losses = np.full(len(task.lams), np.inf)
    known: dict[object, float] = {}
    tracer = PathSolver(training, task.free, task.constraint)
    latest, tolerance = None, max(tracer.plan.tolerance, _FOLD_TOLERANCE)
    for step, fit in enumerate(tracer.follow(task.lams, _FOLD_TOLERANCE)):
        key = frozenset(fit.columns.tolist()) if tracer.plan.refits else step
        if key not in known:
            if tracer.plan.refits:
                latest = refit(training, fit.columns, latest, task.constraint, tolerance)
            shown = latest or fit
            index = problem.index(shown)[held_out]
            errors = problem.likelihood.prediction_errors(shown, index, held_out)
            known[key] = float(problem.weights[held_out] @ errors)
        losses[step] = known[key]
    return losses
