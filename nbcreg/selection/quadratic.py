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
from .criteria import column_cost, cost_rate, is_calibrated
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
# The least curvature of a row in the working least squares, as a share of the mean.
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
    """Return the size of the largest model that a stepwise search may reach.

    It is one column for every `ROWS_PER_COLUMN` rows, after the rows are discounted for tied or
    censored responses and the absorbed effects are subtracted.
    """
    return int((problem.informative_nobs - problem.design.n_absorbed) / ROWS_PER_COLUMN)


def normal_scores(problem: Problem) -> Array:
    """Return the response's (n,) normal scores, less their mean and any absorbed effects.

    They are Φ⁻¹ of the rows' mid-ranks, and serve as a first guess at g(y). Under least squares
    they are the standardized response itself.
    """
    absorption = problem.design.absorption
    scores = problem.likelihood.latent_scores(problem.weights)
    scores = scores - problem.weights @ scores
    if absorption is not None:
        scores -= absorption.by_row(absorption.effects_of(scores, problem.weights))
    return scores


def _least_squares_search(problem: Problem) -> tuple[Array, float]:
    """Regress the response's normal scores on the columns by stepwise least squares.

    The search minimizes RSS / (2σ²) + cost · columns, with the calibrated `column_cost`. It runs
    twice: first with the scores' total variance as σ², and then with the residual variance of that
    first result. Return the (p,) slopes of all columns, and the ratio of the total to the residual
    variance.
    """
    design = problem.design
    p = len(design.scale)
    scores = normal_scores(problem)
    products = design.standard.products(np.arange(p), problem.weights * scores)
    total_variance = float(problem.weights @ scores**2)
    # Candidates that an earlier screening left out of this design count too.
    cost = column_cost("calibrated", problem.nobs, p + problem.n_unlisted)
    # An infinite cost keeps a constant or duplicate column out, and -inf forces a column in.
    costs = np.where(design.usable, cost, np.inf)
    costs[problem.unpenalized] = -np.inf
    residual_variance = total_variance
    selected = np.zeros(p, bool)
    for _ in range(2):
        # The kernel minimizes RSS / (2n) + costs, from X'X / n and X'y / n, so the costs are
        # multiplied by σ² / n. It adds and drops groups of columns, here of one column each.
        group_starts = np.arange(p + 1)
        search = StepwiseSearch(
            design.correlations(np.arange(p)),
            products,
            group_starts,
            costs * residual_variance / design.effective_nobs,
            _most_columns(problem),
        )
        lookahead = 0  # The search stops as soon as no single step helps.
        selected, slopes = search.run(selected.view(np.uint8), lookahead)
        # The floor keeps an exact fit from making the columns free.
        residual_variance = max(
            total_variance - slopes @ products, _LEAST_UNEXPLAINED * total_variance
        )
    return slopes, total_variance / residual_variance


def _proposal(problem: Problem) -> Fit:
    """Return a rough unpenalized fit of the columns that least squares on normal scores selects.

    It uses the problem's own loss, and is the point around which that loss is then expanded.
    """
    design = problem.design
    likelihood = problem.likelihood
    slopes, variance_ratio = _least_squares_search(problem)
    columns = joined(problem.unpenalized, np.flatnonzero(slopes))
    columns = columns[design.independent(columns)]
    start = None
    if problem.offset is None and design.absorption is None and not likelihood.has_dispersion:
        # Start from the least-squares fit, rescaled so that its residuals have the variance of the
        # link's error: the slopes are multiplied by √(error variance × total / residual variance).
        # The cutpoints of the model without columns grow by √(total / residual variance). This
        # start is not used with an offset or fixed effects, or if the loss is least squares itself.
        start = Fit(
            columns=columns,
            slopes=slopes[columns] * likelihood.link.variance**0.5,
            cutpoints=problem.null_cutpoints,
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
        """Return the loss's expansion around the fit of all columns, or None if that fit fails.

        With very many rows, selecting columns on this quadratic is cheaper than on the loss itself.
        The gradient is 0 at that fit's slopes b̂, so the loss exceeds its minimum by about
        (b − b̂)'H(b − b̂) / 2 (Wang and Leng, 2007). H is the (p, p) observed Hessian in the
        slopes, with all other parameters profiled out. The result holds the fit (`anchor`), this
        quadratic, and the minimum itself as `floor`.
        """
        # This centres the columns z of any error scale exp(z'γ). A penalized fit could otherwise
        # evade the penalty by shrinking the error and all slopes together.
        problem = replace(problem, likelihood=problem.likelihood.for_path())
        usable = np.flatnonzero(problem.design.usable)
        p = len(problem.design.scale)
        anchor = refit(
            problem, usable[problem.design.independent(usable)], tolerance=PATH_TOLERANCE
        )
        if not anchor.is_good_start:
            return None
        # Put all p columns in their order, with the slope 0 for those that were left out.
        anchor = anchor.led_by(np.arange(p))
        model_based = False  # The observed Hessian is wanted, and not its expectation.
        _gradient, hessian, _score_variance = problem.loss_at(anchor).information(model_based)
        # That Hessian comes with the cutpoints already profiled out. It covers the p slopes and
        # then γ, which a Schur complement profiles out too.
        curvature = hessian[:p, :p] - hessian[:p, p:] @ np.linalg.solve(
            hessian[p:, p:], hessian[p:, :p]
        )
        quadratic = Quadratic.through(
            anchor.slopes, value=0.0, gradient=np.zeros(p), curvature=curvature
        )
        return cls(problem, anchor, quadratic, floor=anchor.loss)

    @classmethod
    def _at_proposal(cls, problem: Problem) -> "Approximation | None":
        """Return a quadratic approximation of the loss around a sparse fit, or None if that fails.

        Columns can be selected on it with few further passes over the rows. The fit, or anchor, has
        the columns that stepwise least squares on the response's normal scores selects. The
        quadratic has the loss's value and gradient there, in the slopes of all p columns. Its
        curvature is X'HX, as in iteratively reweighted least squares: H holds the rows' second
        derivatives in the index, and X is centred with those weights. So the response's
        transformation g is held fixed up to a shift. The rows' derivatives are kept as `working`,
        for cross-validation.
        """
        anchor = _proposal(problem)
        # A fit that predicts every row has no curvature, so its quadratic would be flat, and no
        # column would seem worth its cost. Its solver may stop before it reports a separation.
        if not anchor.is_good_start or anchor.loss < _LEAST_ANCHOR_LOSS:
            return None
        derivatives = problem.step_at(anchor)
        # These are Z'HZ for Z = [X, working response, 1], summed over any partitions of the rows.
        # The mean curvature sets a floor on the entries of H.
        cross_products = derivatives.total(
            partial(_working_moments, anchor, derivatives.mean_curvature)
        )
        curvature = Moments(cross_products).least_squares().curvature
        return cls(problem, anchor, _tangent(anchor, derivatives, curvature), working=derivatives)

    def _gram_problem(self) -> Problem:
        """Return a problem whose loss is the quadratic approximation, so that it needs no rows.

        If whole terms are selected, its columns are the terms' orthonormal bases, under a group
        penalty. The factor on a column's cost in the criterion needs the rows, so it is fixed at
        its value at the anchor, the fit around which the loss is expanded.
        """
        rate = cost_rate(self.problem, self.anchor, is_calibrated(self.problem))
        quadratic = self.quadratic.in_basis(self.problem.terms)
        return quadratic.as_problem(with_penalty_groups(self.problem), rate)

    def _free(self) -> Array:
        """Return the unpenalized columns, as they are numbered in `_gram_problem`."""
        terms = self.problem.terms
        unpenalized = self.problem.unpenalized
        return unpenalized if terms is None else terms.in_basis(unpenalized)

    def _on_data(self, fit: Fit) -> Fit:
        """Convert a fit of the quadratic approximation to starting values for a fit on the data.

        The quadratic has only slopes, so the cutpoints and other parameters are those of the
        anchor, the fit around which it was expanded. It approximates the loss less the constant
        `floor`, which is added back. If whole terms are selected, `fit` is in an orthonormal basis
        of each term, and is first converted to the design's columns.
        """
        if self.problem.terms is not None:
            fit = self.problem.terms.from_basis(fit)
        # A quadratic can fall below 0, which the loss cannot.
        loss = max(self.floor + fit.loss, 0.0)
        return replace(
            self.anchor, columns=fit.columns, slopes=fit.slopes, loss=loss, status=fit.status
        )

    def select(self, given: Problem, workers: Workers) -> tuple[Path, Selection | None]:
        """Select columns on the quadratic approximation of the loss, which is faster than on it.

        The first result is the path: the penalized fits at falling λ, with one chosen by the
        information criterion or by cross-validation. Its fits are converted to starting values for
        the `given` problem. `self.problem` may differ from that by centring the columns of the
        error's scale, which `from_path` undoes.

        The second is the model that a stepwise search reaches from the chosen fit, `path.best`,
        refitted on the data without a penalty. It is None unless the options call for forward steps
        and the loss was expanded around a sparse fit. Only such an expansion keeps the rows'
        derivatives, `working`.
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
        """Select columns by stepwise searches on the quadratic, and return their unpenalized fit.

        The criterion is the mean loss plus `cost` for each penalized column. A search minimizes it
        with the loss replaced by the quadratic c − a'b + b'Hb / 2 in the slopes b, for a = `pull`
        and H = `curvature`. It adds and drops groups, which are single columns or whole terms (each
        as the vectors of an orthonormal basis). The first search begins at the columns of `start`,
        a fit of `gram_problem`, whose loss is that quadratic.

        The quadratic is accurate only near the fit at which it was expanded, at first `anchor`. So
        each round searches, refits the result on the data (`problem`), and moves the expansion to
        that fit without changing H. The rounds end early if a model repeats or a refit fails. The
        refit with the least criterion under the exact loss is returned.
        """
        problem = self.problem
        terms = problem.terms
        # Group g has the columns from `starts[g]` up to `starts[g + 1]`. It costs `multiples[g]`
        # times as much as one column, where -inf forces it in and inf keeps it out.
        starts, multiples = _groups(gram_problem, terms, free=self._free())
        is_in_start = np.isin(np.arange(starts[-1]), start.columns)
        selected = np.add.reduceat(is_in_start, starts[:-1]) > 0
        cost = column_cost("calibrated", problem.nobs, gram_problem.n_candidates) / problem.nobs
        # An irrelevant column lowers n times the loss by about ω χ²(1) / 2, so the cost is
        # multiplied by ω, as estimated at the anchor.
        cost *= cost_rate(gram_problem, start)
        quadratic = self.quadratic
        expanded_at = self.anchor
        visited: dict[bytes, tuple[float, Selection]] = {}
        for round_number in range(_MAX_ROUNDS):
            if round_number > 0:
                quadratic = _tangent(expanded_at, problem.step_at(expanded_at), quadratic.curvature)
            in_basis = quadratic.in_basis(terms)
            search = StepwiseSearch(
                in_basis.curvature, in_basis.pull, starts, cost * multiples, _most_columns(problem)
            )
            selected, _slopes = search.run(selected.view(np.uint8), _LOOKAHEAD)
            if selected.tobytes() in visited:
                break
            columns = np.flatnonzero(np.repeat(selected, np.diff(starts)))
            if terms is not None:
                # Go back from basis vectors to the design's columns of their terms.
                columns = terms.columns_in_basis(columns)
            chosen = fit_independent(
                problem, joined(problem.unpenalized, columns), start=expanded_at
            )
            criterion = math.inf
            if chosen.fit.converged:
                # The floor at 0 makes the forced groups free.
                criterion = chosen.fit.loss + cost * np.maximum(multiples[selected], 0).sum()
            visited[selected.tobytes()] = criterion, chosen
            if not chosen.fit.is_good_start:
                break
            expanded_at = chosen.fit
        _, best = min(visited.values(), key=lambda visit: visit[0])
        # `next_gain` bounds the ratio of a further step's gain to its cost. Above 1, forward
        # selection resumes before any test. Single columns need no more steps. Terms do, since this
        # search judged each as a whole, and may have missed one that matters through one level.
        return replace(best, next_gain=0.0 if terms is None else math.inf)

    def _cross_validated(self, gram_problem: Problem, path: Path, workers: Workers) -> Path:
        """Return the path with λ chosen by cross-validation of the quadratic approximation.

        The quadratic is the weighted least-squares problem of one step of iteratively reweighted
        least squares from the anchor, the fit around which the loss is expanded. The rows'
        derivatives there, `working`, give its weights and response, which are not estimated again
        without the held-out fold. The chosen λ has the least held-out squared error in that
        problem. Each fold is reduced to its cross products, so the rows are read only once. `path`
        holds the fits on all rows of `gram_problem`, whose loss is the quadratic.
        """
        assert self.working is not None
        design = self.problem.design
        fold = assign_folds(self.problem)
        # The mean curvature sets a floor on the weights, which keeps the response finite.
        weights, response = _working_rows(self.anchor, self.working.mean_curvature, self.working)
        folds = [
            Moments.of(design, weights, response, rows=np.flatnonzero(fold == k))
            for k in np.unique(fold)
        ]
        task = _GramFolds(
            self.problem, free=self._free(), constraint=None, lams=path.lams, folds=folds
        )
        return task.choose(path, PathPlan.of(gram_problem), count=len(folds), workers=workers)


def _working_rows(fit: Fit, mean_curvature: float, step: NewtonStep) -> tuple[Array, Array]:
    """Return the working weights and the working response of iterated least squares, each (n,).

    With uᵢ and hᵢ for the first and second derivatives of row i's weighted loss in its index, the
    weight is hᵢ and the response is xᵢ'β − uᵢ / hᵢ. `step` holds these derivatives at `fit`. A row
    that is predicted very well has almost no curvature, so for each unit of its weight hᵢ is raised
    to the share `_MIN_CURVATURE` of `mean_curvature`. That keeps its response finite.
    """
    design = step.design
    row_gradients, weights = step.row_derivatives
    weights = np.maximum(weights, _MIN_CURVATURE * mean_curvature * design.weights)
    return weights, design.standard.combine(fit.columns, fit.slopes) - row_gradients / weights


def _working_moments(fit: Fit, mean_curvature: float, step: NewtonStep) -> Array:
    """Return Z'HZ, (p + 2, p + 2), for Z = [X, z, 1], summed over the rows of `step`.

    X is the standardized design. H and z are the working weights and the working response of
    iteratively reweighted least squares at `fit`.
    """
    return Moments.of(step.design, *_working_rows(fit, mean_curvature, step)).table


def _tangent(fit: Fit, step: NewtonStep, curvature: Array) -> Quadratic:
    """Return the quadratic with this curvature that is tangent to the loss at the fit."""
    return Quadratic.through(_dense(fit, len(curvature)), fit.loss, step.gradient_of_all, curvature)


def _groups(gram_problem: Problem, terms: Terms | None, free: Array) -> tuple[Array, Array]:
    """Return the bounds and the costs of the G groups that a stepwise search adds or drops.

    A group is a term's basis if there are `terms`, and else a single column. Group g holds the
    columns `starts[g]` up to `starts[g + 1]` of `gram_problem`, so `starts` has shape (G + 1,). The
    (G,) costs are in units of one column's cost in the criterion. They are -inf for a group with an
    unpenalized (`free`) column, which forces it in, and inf for a constant or duplicate column.
    """
    p = len(gram_problem.design.scale)
    groups = gram_problem.penalty_groups
    # A term without degrees of freedom repeats a start, and makes no group.
    starts = np.arange(p + 1) if terms is None else np.unique(terms.starts)
    costs = np.where(gram_problem.design.usable, 1.0 if groups is None else groups.costs, np.inf)
    costs[free] = -np.inf
    return starts, np.add.reduceat(costs, starts[:-1])


@dataclass(frozen=True, eq=False)
class _GramFolds(Folds):
    """Cross-validation on the working least squares, given the moments of each of the `folds`."""

    folds: list[Moments]

    def errors(self, fold: int) -> Array:
        """Return half the weighted sum of squared errors in the held-out `fold`, at each λ.

        This cross-validates the least-squares problem that approximates the loss, with the working
        response y and weights W of iteratively reweighted least squares. Each fold's `table` is
        Z'WZ for Z = [X, y, 1], so its last entry is the fold's total weight, and the training rows'
        table is the total less the held-out one. A penalized path on that table selects the
        columns, and their unpenalized refit is scored. If whole terms are selected, the path runs
        on an orthonormal basis of each, with a group penalty.
        """
        terms = self.problem.terms
        held_out = self.folds[fold]
        total = np.sum([moments.table for moments in self.folds], axis=0)
        # The training rows are scaled up to the total weight, so that λ keeps its meaning.
        training_share = 1 - held_out.table[-1, -1] / total[-1, -1]
        training = Moments((total - held_out.table) / training_share)
        quadratic = training.least_squares().in_basis(terms)
        # `rate` scales the information criterion, which is not evaluated here.
        gram_problem = quadratic.as_problem(with_penalty_groups(self.problem), rate=1.0)

        def error(fit: Fit) -> float:
            slopes = _dense(fit, len(gram_problem.design.scale))
            # The intercept, like the slopes, comes from the training rows.
            return held_out.error(slopes if terms is None else terms.to_columns(slopes), training)

        return self.along_path(gram_problem, error)
