"""Selection on the loss's quadratic approximation at an anchor (after Wang and Leng, 2007).

The rows are read a few times in all. The path, the stepwise search and the folds then run on one
Gram matrix. It only selects: what is reported is refitted on the data.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.sweeps import StepwiseSearch
from .._support.parallel import Workers
from .._support.typing import Array
from ..estimation.fit import Fit, joined
from ..estimation.problem import PATH_TOLERANCE, ROWS_A_COLUMN, Problem, refit
from ..estimation.terms import Terms
from .criteria import column_cost, cost_rate
from .gram import Moments, Quadratic
from .path import Path, trace_path
from .plan import Anchor, PathPlan
from .stepwise import Selection, fit_independent
from .tuning import Folds, assign_folds, with_penalty_groups

# Correlated columns may help only together, so a search that has ended tries so many more.
_LOOKAHEAD = 8
# The most models that are refitted. benchmarks/quadratic.py compares the criterion that results.
_MOST_ROUNDS = 3
# Of the mean curvature: a floor for rows that the anchor predicts so well that it has none.
_LEAST_CURVATURE = 0.02
# An anchor only centres an approximation.
_ANCHOR_TOLERANCE = 2e-3


def _dense(fit: Fit, p: int) -> Array:
    slopes = np.zeros(p)
    slopes[fit.columns] = fit.slopes
    return slopes


def _most_columns(problem: Problem) -> int:
    return int((problem.informative_nobs - problem.design.n_absorbed) / ROWS_A_COLUMN)


def _proposal(problem: Problem) -> Fit:
    """Fit the columns that least squares on the response's normal scores selects."""
    design, likelihood, p = problem.design, problem.likelihood, len(problem.design.scale)
    scores = likelihood.latent_scores(problem.weights)
    scores = scores - problem.weights @ scores
    if design.absorption is not None:
        scores -= design.absorption.by_row(design.absorption.effects_of(scores, problem.weights))
    pull = design.standard.products(np.arange(p), problem.weights * scores)
    total = left = float(problem.weights @ scores**2)
    costs = np.where(design.usable, column_cost("calibrated", problem.nobs, p), np.inf)
    costs[problem.unpenalized], inside = -np.inf, np.zeros(p, bool)
    for _ in range(2):  # A column's cost is in units of the residual variance.
        rates = costs * left / design.effective_nobs
        search = StepwiseSearch(
            design.correlations(np.arange(p)), pull, np.arange(p + 1), rates, _most_columns(problem)
        )
        inside, slopes = search.run(inside.view(np.uint8), 0)
        left = max(total - slopes @ pull, _ANCHOR_TOLERANCE * total)
    columns = joined(problem.unpenalized, np.flatnonzero(slopes))
    columns, start = columns[design.independent(columns)], None
    if problem.offset is None and design.absorption is None and not likelihood.has_dispersion:
        start = Fit(columns, slopes[columns], problem.null_cutpoints, math.nan, 0)
        start = replace(start, error_scale=np.zeros(likelihood.n_scale))
        start = replace(start, slopes=start.slopes * likelihood.link.variance**0.5)
        start = start.scaled((total / left) ** 0.5)
    return refit(problem, columns, start, tolerance=_ANCHOR_TOLERANCE)


@dataclass(frozen=True, eq=False)
class Approximation:
    """The loss of `problem` less `floor`, near the fit `anchor`.

    `working` holds the weights and the response of the least-squares problem that gave it, if one
    did.
    """

    problem: Problem
    anchor: Fit
    quadratic: Quadratic
    floor: float = 0.0
    working: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, problem: Problem) -> "Approximation | None":
        """Return None if the plan has no anchor, or the anchor no minimum."""
        if (kind := PathPlan.of(problem).anchor) is None:
            return None
        return cls._at_whole_model(problem) if kind is Anchor.WHOLE else cls._at_proposal(problem)

    @classmethod
    def _at_whole_model(cls, problem: Problem) -> "Approximation | None":
        """The curvature is the exact one, with the cutpoints and error scale profiled out."""
        problem = replace(problem, likelihood=problem.likelihood.for_path())
        usable, p = np.flatnonzero(problem.design.usable), len(problem.design.scale)
        whole = refit(problem, usable[problem.design.independent(usable)], tolerance=PATH_TOLERANCE)
        if not whole.is_good_start:
            return None
        whole = whole.led_by(np.arange(p))
        curvature = problem.loss_at(whole).information(False)[1]
        curvature = curvature[:p, :p] - curvature[:p, p:] @ np.linalg.solve(
            curvature[p:, p:], curvature[p:, :p]
        )
        quadratic = Quadratic.through(whole.slopes, 0.0, np.zeros(p), curvature)
        return cls(problem, whole, quadratic, whole.loss)

    @classmethod
    def _at_proposal(cls, problem: Problem) -> "Approximation | None":
        """The curvature is the rows' own in their index, with g held still."""
        if not (anchor := _proposal(problem)).is_good_start:
            return None
        design, (slopes, weights) = problem.design, problem.loss_at(anchor).row_derivatives()
        weights = np.maximum(weights, _LEAST_CURVATURE * weights.sum() * problem.weights)
        response = design.standard.combine(anchor.columns, anchor.slopes) - slopes / weights
        curvature = Moments.of(design, weights, response).least_squares().curvature
        quadratic = _tangent(problem, anchor, slopes, curvature)
        return cls(problem, anchor, quadratic, working=(weights, response))

    def _small(self, quadratic: Quadratic, rate: float) -> Problem:
        terms = self.problem.terms
        return quadratic.in_basis(terms).as_problem(with_penalty_groups(self.problem), rate)

    def _free(self) -> Array:
        terms, free = self.problem.terms, self.problem.unpenalized
        return free if terms is None else terms.in_basis(free)

    def _lifted(self, fit: Fit) -> Fit:
        """Return a fit on the data with these slopes, good as a start."""
        terms = self.problem.terms
        fit = fit if terms is None else terms.from_basis(fit)
        loss = max(self.floor + fit.loss, 0.0)
        return replace(
            self.anchor, columns=fit.columns, slopes=fit.slopes, loss=loss, status=fit.status
        )

    def select(self, given: Problem, workers: Workers) -> tuple[Path, Selection | None]:
        """Return the path, and the model that steps from its choice lead to, if any are taken."""
        problem, free = self.problem, self._free()
        small = self._small(self.quadratic, cost_rate(problem, self.anchor))
        path = trace_path(small, free)[0]
        if problem.options.criterion == "cv" and len(path.lams) > 1:
            path = self._cross_validated(small, path, workers)
        steps = self.working is not None and PathPlan.of(problem).steps_forward
        chosen = self._search(small, path.best) if steps else None
        if problem.likelihood is given.likelihood:
            return path.converted(self._lifted), chosen
        return path.converted(lambda fit: given.likelihood.from_path(self._lifted(fit))), chosen

    def _search(self, small: Problem, start: Fit) -> Selection:
        """Step on the quadratic, refit, and move the quadratic there, until a model repeats."""
        problem, terms, quadratic = self.problem, self.problem.terms, self.quadratic
        starts, sizes = _groups(small, terms, self._free())
        inside = np.add.reduceat(np.isin(np.arange(starts[-1]), start.columns), starts[:-1]) > 0
        latest, visited = self.anchor, dict[bytes, tuple[float, Selection]]()
        cost = column_cost("calibrated", problem.nobs, small.n_candidates) / problem.nobs
        rate = cost_rate(small, start)
        for round_ in range(_MOST_ROUNDS):
            if round_:
                slopes = problem.loss_at(latest).row_derivatives()[0]
                quadratic = _tangent(problem, latest, slopes, quadratic.curvature)
            own = quadratic.in_basis(terms)
            search = StepwiseSearch(
                own.curvature, own.pull, starts, cost * rate * sizes, _most_columns(problem)
            )
            inside = search.run(inside.view(np.uint8), _LOOKAHEAD)[0]
            if inside.tobytes() in visited:
                break
            columns = np.flatnonzero(np.repeat(inside, np.diff(starts)))
            columns = columns if terms is None else terms.columns_in_basis(columns)
            chosen = fit_independent(problem, joined(problem.unpenalized, columns), latest)
            paid = cost * rate * np.maximum(sizes[inside], 0).sum()
            visited[inside.tobytes()] = (
                chosen.fit.loss + paid if chosen.fit.converged else math.inf,
                chosen,
            )
            if not chosen.fit.is_good_start:
                break
            latest = chosen.fit
        best = min(visited.values(), key=lambda own: own[0])[1]
        # A term may still matter through one level, which only the tests' own steps look for.
        return replace(best, next_gain=0.0 if terms is None else math.inf)

    def _cross_validated(self, small: Problem, path: Path, workers: Workers) -> Path:
        assert self.working is not None
        fold, design = assign_folds(self.problem), self.problem.design
        folds = [
            Moments.of(design, *self.working, np.flatnonzero(fold == k)) for k in np.unique(fold)
        ]
        task = _GramFolds(self.problem, self._free(), None, path.lams, folds)
        return task.choose(path, PathPlan.of(small), len(folds), workers)


def _tangent(problem: Problem, fit: Fit, row_slopes: Array, curvature: Array) -> Quadratic:
    p = len(curvature)
    gradient = problem.design.standard.products(np.arange(p), row_slopes)
    return Quadratic.through(_dense(fit, p), fit.loss, gradient, curvature)


def _groups(small: Problem, terms: Terms | None, free: Array) -> tuple[Array, Array]:
    """Return where each column or term starts, and how many columns' cost it has."""
    p, groups = len(small.design.scale), small.penalty_groups
    starts = np.arange(p + 1) if terms is None else np.unique(terms.starts)
    costs = np.where(small.design.usable, 1.0 if groups is None else groups.costs, np.inf)
    costs[free] = -np.inf
    return starts, np.add.reduceat(costs, starts[:-1])


@dataclass(frozen=True, eq=False)
class _GramFolds(Folds):
    folds: list[Moments]

    def errors(self, fold: int) -> Array:
        terms, held_out = self.problem.terms, self.folds[fold]
        whole = np.sum([own.table for own in self.folds], axis=0)
        training = Moments((whole - held_out.table) / (1 - held_out.table[-1, -1] / whole[-1, -1]))
        quadratic = training.least_squares().in_basis(terms)
        small = quadratic.as_problem(with_penalty_groups(self.problem), 1.0)

        def error(fit: Fit) -> float:
            slopes = _dense(fit, len(small.design.scale))
            return held_out.error(slopes if terms is None else terms.mixing @ slopes, training)

        return self.along_path(small, error)
