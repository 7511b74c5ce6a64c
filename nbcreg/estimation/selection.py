"""The choice of lambda, by an information criterion or by cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from .._parallel import Workers
from .._typing import Array
from .options import FitOptions
from .path import Path, PathSolver, trace_path
from .problem import Constraint, Fit, Problem, refit

QUIET = Workers(n_jobs=1, progress=False)
_FOLD_TOLERANCE = 1e-6


def select(
    problem: Problem,
    options: FitOptions,
    free: Array,
    constraint: Constraint | None = None,
    workers: Workers = QUIET,
) -> Path:
    """Return the path with `free` unpenalized, its lambda chosen as the options say."""
    path, tracer = trace_path(problem, options, free, constraint)
    if options.criterion == "cv" and len(path.lams) > 1:
        task = _Folds(problem, options, free, constraint, path.lams, assign_folds(problem, options))
        folds = [[fold] for fold in range(task.fold.max() + 1)]
        losses = np.sum(workers.map(_held_out_losses, task, folds, "folds"), axis=0)
        path = replace(path, criterion=losses, chosen=int(np.argmin(losses)))
    return path if options.refits else tracer.polish(path)


def assign_folds(problem: Problem, options: FitOptions) -> Array:
    """Deal whole clusters, or else rows evenly across the response's range, into folds."""
    generator = np.random.default_rng(options.seed)
    if options.groups is not None:
        return (generator.permutation(options.groups.max() + 1) % options.folds)[options.groups]
    n = len(problem.level)
    fold = np.empty(n, np.intp)
    fold[np.lexsort((generator.random(n), problem.level))] = np.arange(n) % options.folds
    return fold


@dataclass(frozen=True, eq=False)
class _Folds:
    problem: Problem
    options: FitOptions
    free: Array
    constraint: Constraint | None
    lams: Array
    fold: Array

    def __sizeof__(self) -> int:
        return self.problem.design.matrix.nbytes  # Dask shares only what it knows to be large.


def _held_out_losses(task: _Folds, folds: Sequence[int]) -> list[Array]:
    return [_held_out_loss(task, task.fold == fold) for fold in folds]


def _held_out_loss(task: _Folds, held_out: Array) -> Array:
    """Return the fold's share of the mean error at each lambda, of the fit that users would get."""
    problem, options = task.problem, task.options
    training = problem.reweighted(problem.weights * ~held_out)
    losses = np.full(len(task.lams), np.inf)
    known: dict[object, float] = {}
    latest = None
    tracer = PathSolver(training, options, task.free, task.constraint)
    for step, fit in enumerate(tracer.follow(task.lams, _FOLD_TOLERANCE)):
        key = frozenset(fit.columns.tolist()) if options.refits else step
        if key not in known:
            if options.refits:
                latest = refit(
                    training, options, fit.columns, latest, task.constraint, _FOLD_TOLERANCE
                )
            known[key] = _squared_error(problem, latest or fit, held_out)
        losses[step] = known[key]
    return losses


def _squared_error(problem: Problem, fit: Fit, rows: Array) -> float:
    """Of the response, or of the probabilities at the thresholds (the ranked probability score).

    Being bounded, that score is not decided by a few outliers, as the held-out likelihood is.
    """
    eta, level = fit.index(problem)[rows, None] - fit.cutpoints, problem.level[rows, None]
    errors = level - eta if problem.squared else (level > np.arange(eta.shape[1])) - ndtr(eta)
    return float(problem.weights[rows] @ errors**2 @ problem.threshold_weights)
