"""Select columns on a quadratic approximation of the loss (after Wang and Leng, 2007).

The loss is expanded to second order around a fit, the *anchor*. The path, the stepwise search and
cross-validation then need only one Gram matrix, so the rows are read just a few times. The
approximation is used only to select: the reported model is refitted on the data.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._kernels.sweeps import StepwiseSearch
from .._support.parallel import Workers
from .._support.typing import Array
from ..estimation.fit import Fit, joined
from ..estimation.information import NewtonStep
from ..estimation.problem import PATH_TOLERANCE, ROWS_PER_COLUMN, Problem, refit
from ..estimation.terms import Terms
from .criteria import column_cost, cost_rate
from .gram import Moments, Quadratic
from .path import Path, trace_path
from .plan import Anchor, PathPlan
from .stepwise import Selection, fit_independent
from .tuning import Folds, assign_folds, with_penalty_groups

# Correlated columns may help only together, so a search that has stalled tries this many more.
_LOOKAHEAD = 8
# At most this many models are refitted. benchmarks/evidence/quadratic_solver.py compares the
# resulting criterion.
_MAX_ROUNDS = 3
# A row that the anchor predicts very well has almost no curvature. It gets this share of the mean.
_MIN_CURVATURE = 0.02
# The anchor only centres the approximation, so it need not be precise.
_ANCHOR_TOLERANCE = 2e-3
# An anchor with a smaller loss is taken to predict every row. At its tolerance, such a loss cannot
# be told from 0.
_LEAST_ANCHOR_LOSS = 2e-3
# Least squares is taken to leave at least this share of the variance. After an exact fit, columns
# would otherwise cost nothing, and the starting slopes would be infinite.
_LEAST_UNEXPLAINED = 2e-3


def _dense(fit: Fit, p: int) -> Array:
    """Return the slopes of all p columns, with 0 for those that are not in the fit."""
    slopes = np.zeros(p)
    slopes[fit.columns] = fit.slopes
    return slopes


def _most_columns(problem: Problem) -> int:
    """Return the size of the largest model that a stepwise search may reach."""
    return int((problem.informative_nobs - problem.design.n_absorbed) / ROWS_PER_COLUMN)


def normal_scores(problem: Problem) -> Array:
    """Return the response's normal scores, less their mean and any absorbed effects."""
    absorption = problem.design.absorption
    scores = problem.likelihood.latent_scores(problem.weights)
    scores = scores - problem.weights @ scores
    if absorption is not None:
        scores -= absorption.by_row(absorption.effects_of(scores, problem.weights))
    return scores


def _least_squares_search(problem: Problem) -> tuple[Array, float]:
    """Regress the response's normal scores on the columns by stepwise least squares.

    The search minimizes RSS / (2σ²) + cost · columns, with the calibrated `column_cost`. Return
    the (p,) slopes of all columns, and the ratio of the total to the residual variance σ².
    """
    design = problem.design
    p = len(design.scale)
    scores = normal_scores(problem)
    products = design.standard.products(np.arange(p), problem.weights * scores)
    total_variance = float(problem.weights @ scores**2)
    cost = column_cost("calibrated", problem.nobs, p + problem.n_unlisted)
    costs = np.where(design.usable, cost, np.inf)
    costs[problem.unpenalized] = -np.inf
    # A column's cost is in units of the residual variance, which the first round estimates.
    residual_variance = total_variance
    selected = np.zeros(p, bool)
    for _ in range(2):
        search = StepwiseSearch(
            design.correlations(np.arange(p)),
            products,
            np.arange(p + 1),
            costs * residual_variance / design.effective_nobs,
            _most_columns(problem),
        )
        selected, slopes = search.run(selected.view(np.uint8), 0)
        residual_variance = max(
            total_variance - slopes @ products, _LEAST_UNEXPLAINED * total_variance
        )
    return slopes, total_variance / residual_variance


def _proposal(problem: Problem) -> Fit:
    """Fit the columns that least squares on the response's normal scores selects."""
    design = problem.design
    likelihood = problem.likelihood
    slopes, variance_ratio = _least_squares_search(problem)
    columns = joined(problem.unpenalized, np.flatnonzero(slopes))
    columns = columns[design.independent(columns)]
    start = None
    if problem.offset is None and design.absorption is None and not likelihood.has_dispersion:
        # Rescale the least-squares fit so that its residuals have the variance of the error.
        start = Fit(
            columns,
            slopes[columns] * likelihood.link.variance**0.5,
            problem.null_cutpoints,
            loss=math.nan,
            status=0,
            error_scale=np.zeros(likelihood.n_scale),
        ).scaled(variance_ratio**0.5)
    return refit(problem, columns, start, tolerance=_ANCHOR_TOLERANCE)


@dataclass(frozen=True, eq=False)
class Approximation:
    """A quadratic approximation of a problem's loss.

    Attributes
    ----------
    problem : Problem
        The problem whose loss is approximated.
    anchor : Fit
        The fit around which the loss is expanded.
    quadratic : Quadratic
        The approximation of the loss minus `floor`, in the slopes of all columns.
    floor : float
        The loss of the model with all columns if that is the anchor, and otherwise 0.
    working : NewtonStep or None
        The rows' derivatives at the anchor. It is None if the anchor has all columns.
    """

    problem: Problem
    anchor: Fit
    quadratic: Quadratic
    floor: float = 0.0
    working: NewtonStep | None = None

    @classmethod
    def of(cls, problem: Problem) -> "Approximation | None":
        """Return the approximation, or None if the plan has none or the anchor's fit fails."""
        if (kind := PathPlan.of(problem).anchor) is None:
            return None
        return cls._at_whole_model(problem) if kind is Anchor.WHOLE else cls._at_proposal(problem)

    @classmethod
    def _at_whole_model(cls, problem: Problem) -> "Approximation | None":
        """Expand around the fit of all columns, with the cutpoints and error scale profiled out."""
        problem = replace(problem, likelihood=problem.likelihood.for_path())
        usable = np.flatnonzero(problem.design.usable)
        p = len(problem.design.scale)
        anchor = refit(
            problem, usable[problem.design.independent(usable)], tolerance=PATH_TOLERANCE
        )
        if not anchor.is_good_start:
            return None
        anchor = anchor.led_by(np.arange(p))
        _, hessian, _ = problem.loss_at(anchor).information(False)
        # The error scale's coefficients follow the p slopes. A Schur complement profiles them out.
        curvature = hessian[:p, :p] - hessian[:p, p:] @ np.linalg.solve(
            hessian[p:, p:], hessian[p:, :p]
        )
        quadratic = Quadratic.through(anchor.slopes, 0.0, np.zeros(p), curvature)
        return cls(problem, anchor, quadratic, anchor.loss)

    @classmethod
    def _at_proposal(cls, problem: Problem) -> "Approximation | None":
        """Expand around the fit of the proposed columns, with g held fixed up to a shift."""
        anchor = _proposal(problem)
        # A fit that predicts every row has no curvature, so its quadratic would be flat, and no
        # column would seem worth its cost. Its solver may stop before it reports a separation.
        if not anchor.is_good_start or anchor.loss < _LEAST_ANCHOR_LOSS:
            return None
        step = problem.step_at(anchor)
        moments = Moments(step.total(partial(_working_moments, anchor, step.mean_curvature)))
        quadratic = _tangent(anchor, step, moments.least_squares().curvature)
        return cls(problem, anchor, quadratic, working=step)

    def _gram_problem(self) -> Problem:
        """Return the problem whose loss is the quadratic, in the terms' basis if there is one."""
        rate = cost_rate(self.problem, self.anchor)
        quadratic = self.quadratic.in_basis(self.problem.terms)
        return quadratic.as_problem(with_penalty_groups(self.problem), rate)

    def _free(self) -> Array:
        """Return the unpenalized columns, as they are numbered in `_gram_problem`."""
        terms = self.problem.terms
        unpenalized = self.problem.unpenalized
        return unpenalized if terms is None else terms.in_basis(unpenalized)

    def _on_data(self, fit: Fit) -> Fit:
        """Convert a fit of `_gram_problem` to a start on the data, with the anchor's cutpoints."""
        if self.problem.terms is not None:
            fit = self.problem.terms.from_basis(fit)
        loss = max(self.floor + fit.loss, 0.0)
        return replace(
            self.anchor, columns=fit.columns, slopes=fit.slopes, loss=loss, status=fit.status
        )

    def select(self, given: Problem, workers: Workers) -> tuple[Path, Selection | None]:
        """Return the path, and the result of a stepwise search from its choice if one is made.

        `given` is the problem that was passed to `of`, in whose parametrization the fits return.
        """
        problem = self.problem
        gram_problem = self._gram_problem()
        path, _ = trace_path(gram_problem, self._free())
        if problem.options.criterion == "cv" and len(path.lams) > 1:
            path = self._cross_validated(gram_problem, path, workers)
        chosen = None
        if self.working is not None and PathPlan.of(problem).steps_forward:
            chosen = self._search(gram_problem, path.best)
        if problem.likelihood is given.likelihood:
            return path.converted(self._on_data), chosen
        return path.converted(lambda fit: given.likelihood.from_path(self._on_data(fit))), chosen

    def _search(self, gram_problem: Problem, start: Fit) -> Selection:
        """Return the best of the models that stepwise searches on the quadratic lead to.

        Each round searches, refits the result on the data, and moves the expansion to that fit
        without changing its curvature. The rounds end early if a model repeats.
        """
        problem = self.problem
        terms = problem.terms
        starts, sizes = _groups(gram_problem, terms, self._free())
        selected = np.add.reduceat(np.isin(np.arange(starts[-1]), start.columns), starts[:-1]) > 0
        cost = column_cost("calibrated", problem.nobs, gram_problem.n_candidates) / problem.nobs
        cost *= cost_rate(gram_problem, start)
        quadratic = self.quadratic
        latest = self.anchor
        visited: dict[bytes, tuple[float, Selection]] = {}
        for round_number in range(_MAX_ROUNDS):
            if round_number > 0:
                quadratic = _tangent(latest, problem.step_at(latest), quadratic.curvature)
            in_basis = quadratic.in_basis(terms)
            search = StepwiseSearch(
                in_basis.curvature, in_basis.pull, starts, cost * sizes, _most_columns(problem)
            )
            selected, _ = search.run(selected.view(np.uint8), _LOOKAHEAD)
            if selected.tobytes() in visited:
                break
            columns = np.flatnonzero(np.repeat(selected, np.diff(starts)))
            if terms is not None:
                columns = terms.columns_in_basis(columns)
            chosen = fit_independent(problem, joined(problem.unpenalized, columns), latest)
            criterion = math.inf
            if chosen.fit.converged:
                criterion = chosen.fit.loss + cost * np.maximum(sizes[selected], 0).sum()
            visited[selected.tobytes()] = criterion, chosen
            if not chosen.fit.is_good_start:
                break
            latest = chosen.fit
        _, best = min(visited.values(), key=lambda visit: visit[0])
        # A term may still matter through one level, which only the tests' forward steps look for.
        return replace(best, next_gain=0.0 if terms is None else math.inf)

    def _cross_validated(self, gram_problem: Problem, path: Path, workers: Workers) -> Path:
        """Return the path with λ chosen by cross-validation of the working least squares."""
        assert self.working is not None
        design = self.problem.design
        fold = assign_folds(self.problem)
        working = _working_rows(self.anchor, self.working.mean_curvature, self.working)
        folds = [Moments.of(design, *working, np.flatnonzero(fold == k)) for k in np.unique(fold)]
        task = _GramFolds(self.problem, self._free(), None, path.lams, folds)
        return task.choose(path, PathPlan.of(gram_problem), len(folds), workers)


def _working_rows(fit: Fit, mean_curvature: float, step: NewtonStep) -> tuple[Array, Array]:
    """Return the working weights and the working response of iterated least squares, each (n,).

    With uᵢ and hᵢ for the first and second derivatives of row i's weighted loss in its index, the
    weight is hᵢ and the response is xᵢ'β − uᵢ / hᵢ. The hᵢ have the floor `_MIN_CURVATURE`.
    """
    design = step.design
    row_gradients, weights = step.row_derivatives
    weights = np.maximum(weights, _MIN_CURVATURE * mean_curvature * design.weights)
    return weights, design.standard.combine(fit.columns, fit.slopes) - row_gradients / weights


def _working_moments(fit: Fit, mean_curvature: float, step: NewtonStep) -> Array:
    """Return the table of `Moments` of those working rows, which is a sum over them."""
    return Moments.of(step.design, *_working_rows(fit, mean_curvature, step)).table


def _tangent(fit: Fit, step: NewtonStep, curvature: Array) -> Quadratic:
    """Return the quadratic with this curvature that is tangent to the loss at the fit."""
    return Quadratic.through(_dense(fit, len(curvature)), fit.loss, step.gradient_of_all, curvature)


def _groups(gram_problem: Problem, terms: Terms | None, free: Array) -> tuple[Array, Array]:
    """Return where each column or term starts, and its cost in units of one column's.

    The cost is -inf for one that must be in the model, and inf for one that cannot be.
    """
    p = len(gram_problem.design.scale)
    groups = gram_problem.penalty_groups
    starts = np.arange(p + 1) if terms is None else np.unique(terms.starts)
    costs = np.where(gram_problem.design.usable, 1.0 if groups is None else groups.costs, np.inf)
    costs[free] = -np.inf
    return starts, np.add.reduceat(costs, starts[:-1])


@dataclass(frozen=True, eq=False)
class _GramFolds(Folds):
    """Cross-validation on the working least squares, given the moments of each of the `folds`."""

    folds: list[Moments]

    def errors(self, fold: int) -> Array:
        terms = self.problem.terms
        held_out = self.folds[fold]
        total = np.sum([moments.table for moments in self.folds], axis=0)
        # The training rows are scaled up to the total weight, so that λ keeps its meaning.
        training_share = 1 - held_out.table[-1, -1] / total[-1, -1]
        training = Moments((total - held_out.table) / training_share)
        quadratic = training.least_squares().in_basis(terms)
        gram_problem = quadratic.as_problem(with_penalty_groups(self.problem), 1.0)

        def error(fit: Fit) -> float:
            slopes = _dense(fit, len(gram_problem.design.scale))
            return held_out.error(slopes if terms is None else terms.to_columns(slopes), training)

        return self.along_path(gram_problem, error)
