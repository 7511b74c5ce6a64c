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
# On a coarse path, cross-validation tries this many values of λ from the criterion's choice on.
_FOLD_REACH = 4
# Each step of a path costs the cube of the columns in it. A term with more degrees of freedom than
# this is therefore left to the forward steps, if there are any, which judge it by a partial F test.
_WIDEST_ON_PATH = 256


def select(
    problem: Problem, free: Array, constraint: Constraint | None = None, workers: Workers = QUIET
) -> Path:
    """Return the penalized path with the columns `free` unpenalized, and with its λ chosen.

    λ minimizes the information criterion, or the held-out error under `criterion="cv"`. Any
    `constraint` holds in every fit, but is not supported where whole terms are selected.
    """
    if problem.terms is not None:
        return _select_terms(problem, problem.terms, free, workers)
    likelihood = problem.likelihood
    # This centres the columns z of any error scale exp(z'γ), and `from_path` undoes it at the end.
    # A fit could otherwise evade the penalty by shrinking the error and all slopes together.
    path_likelihood = likelihood.for_path()
    if path_likelihood is not likelihood:
        problem = replace(problem, likelihood=path_likelihood)
    path, tracer = trace_path(problem, free, constraint)
    if problem.options.criterion == "cv" and len(path.lams) > 1:
        # Under the full likelihood, a held-out response that no training row has would get the
        # probability 0. `for_folds` therefore groups the response's values into a few bins.
        fold_problem = replace(problem, likelihood=path_likelihood.for_folds(problem.weights))
        fold = assign_folds(problem)
        task = _RowFolds(fold_problem, free, constraint, lams=path.lams, fold=fold)
        path = task.choose(path, tracer.plan, count=fold.max() + 1, workers=workers)
    # If no unpenalized refit follows, this fit is reported, so it is solved to the final tolerance.
    if not tracer.plan.refits:
        path = tracer.polish(path)
    return path.converted(likelihood.from_path)


def with_penalty_groups(problem: Problem) -> Problem:
    """Return the problem with a group penalty that selects whole terms, if it has any `terms`.

    A term is a set of columns, such as a factor's dummies. Its λ is scaled so that an irrelevant
    term enters as rarely as an irrelevant column. A column lowers n times the mean loss by half of
    its χ² statistic, so it enters if that statistic is twice its cost in the "calibrated"
    information criterion. A term of d columns must reach the quantile of χ²(d) with the same tail
    probability. Under "gic" and "bic" it costs as much as d columns in the criterion (`by_column`).

    The groups refer to the terms' orthonormal bases, so the caller must replace the design too.
    """
    if (terms := problem.terms) is None:
        return problem
    groups = terms.penalty_groups(
        2 * column_cost("calibrated", problem.nobs, terms.count),
        by_column=problem.options.criterion in ("gic", "bic"),
    )
    return replace(problem, terms=None, penalty_groups=groups)


def _select_terms(problem: Problem, terms: Terms, free: Array, workers: Workers) -> Path:
    """Return the penalized path that selects whole terms, with its fits in the design's columns.

    A term is a set of columns, such as a factor's dummies. As in the group lasso, the penalty acts
    on the length of its coefficients in an orthonormal basis of that term, so the choice does not
    depend on how it is coded. `select` traces the path and chooses λ on a design of these bases.
    The terms of the columns `free` are unpenalized.
    """
    plan = PathPlan.of(problem)
    # A term with very many degrees of freedom (`widths`) is slow on the path. It is left to
    # forward selection if that will follow, which it does not on data with so many rows that the
    # loss is expanded around the fit of all columns (`Anchor.WHOLE`).
    is_left_out = terms.widths > _WIDEST_ON_PATH
    is_left_out &= plan.refits and plan.steps_forward and plan.anchor is not Anchor.WHOLE
    # The terms of the unpenalized columns always stay, and so do their lower-order terms.
    is_left_out[terms.owner[terms.completed(free)]] = False
    basis = terms.basis(left_out=np.flatnonzero(is_left_out))
    covariance = type(problem.covariance).of(basis, problem.options)
    # The option solver="paper" has no group penalty, so the default solver takes its place.
    on_basis = with_penalty_groups(problem.with_fast_solver())
    on_basis = replace(on_basis, design=basis, covariance=covariance)
    path = select(on_basis, free=terms.in_basis(free), constraint=None, workers=workers)
    return path.converted(terms.from_basis)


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
        """Return the `error` of the training fit at each λ, or inf where the path has ended.

        `training` is the problem without the held-out rows, and `error` scores a fit on those rows.
        If the procedure reports an unpenalized refit, that refit of the selected columns is scored,
        once for each distinct set of columns. Otherwise the penalized fit is.
        """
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
        """Return the path with its penalty λ chosen by cross-validation over `count` folds.

        `path` holds the fits on all rows, at falling λ. In the result, `criterion` is the held-out
        error at each λ, summed over the folds, and `chosen` is the position of its minimum.

        On entry, `path.chosen` comes from a lenient information criterion, and cross-validation
        seldom chooses a smaller λ. So if the plan trades precision for speed (`plan.slack` is not
        0), the path is cut off `_FOLD_REACH` values from that position. Every earlier λ is tried.
        """
        end = path.chosen + _FOLD_REACH if plan.slack else None
        task = replace(self, lams=path.lams[:end])
        batches = [[fold] for fold in range(count)]
        # Each fold gives `task.errors(fold)`, its held-out error at every λ.
        errors = np.sum(workers.map(_errors, task, batches, "folds"), axis=0)
        return Path(
            lams=task.lams, fits=path.fits[:end], criterion=errors, chosen=int(np.argmin(errors))
        )


def _errors(task: Folds, folds: Sequence[int]) -> list[Array]:
    """Return the errors of a batch of folds. This is the function that the workers run."""
    return [task.errors(fold) for fold in folds]


@dataclass(frozen=True, eq=False)
class _RowFolds(Folds):
    """Cross-validation on the rows, where `fold` gives each row's fold."""

    fold: Array

    def errors(self, fold: int) -> Array:
        """Return the weighted sum of the prediction errors of the rows in `fold`, at each λ.

        The path is fitted with those rows' weights set to 0. The likelihood defines the error: the
        ranked probability score, the log score or the squared error. The weights of all rows sum to
        1, so the folds' results add up to the mean held-out error.
        """
        problem = self.problem
        held_out = self.fold == fold

        def error(fit: Fit) -> float:
            index = problem.index(fit)[held_out]
            errors = problem.likelihood.prediction_errors(fit, index, held_out)
            return float(problem.weights[held_out] @ errors)

        return self.along_path(problem.reweighted(problem.weights * ~held_out), error)
