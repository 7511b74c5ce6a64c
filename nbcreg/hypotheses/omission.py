"""The short route for many tests that one slope is zero: stacked fits, in the regular case."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from .._kernels.omission import OmissionFits
from .._support.tolerances import NEGLIGIBLE
from .._support.typing import Array
from ..covariance.sandwich import UNBOUNDED, Sandwich, make_sandwich, variance_factor
from ..estimation.design import NO_COLUMNS
from ..estimation.fit import Fit
from ..estimation.information import Information
from ..estimation.problem import FINAL_TOLERANCE, Problem, Solver, is_crowded
from ..selection.procedures import procedure_of
from .comparison import ALL_BUT_EXPLAINED
from .statistics import Evidence


class ColumnTest(NamedTuple):
    """In the solver's units. `concerns` are those of `Comparison.concerns`, or why it failed."""

    concerns: tuple[str, ...]
    n_controls: int = 0
    estimate: float = math.nan
    variance: float = math.nan
    statistic: float = math.nan
    pvalue: float = math.nan
    df: float = math.inf
    influence: Array | None = None


def has_short_route(problem: Problem, start: Fit) -> bool:
    plain = (
        procedure_of(problem).refits
        and problem.options.solver != "paper"
        and problem.likelihood.is_plain
    )
    asymptotic = problem.covariance.stacks and not problem.options.use_t
    unscaled = problem.design.absorption is None and not problem.options.bias_correction
    return plain and asymptotic and unscaled and start.is_good_start


def short_tests(
    problem: Problem, start: Fit, method: str, controls: dict[int, list[int]]
) -> dict[int, ColumnTest]:
    """Test each key of `controls` given its value, leaving out those that need the long route."""
    models = [[*held, j] for j, held in controls.items() if not is_crowded(problem, len(held) + 1)]
    if not models:
        return {}
    fits = _fit_all(problem, start, models, at_null=method.startswith("score"))
    regular = np.flatnonzero(np.isfinite(fits.unexplained))
    if not len(regular):
        return {}
    models = [models[i] for i in regular]
    sizes, free_loss = np.array(list(map(len, models))), np.asarray(fits.free.loss)[regular]
    dispersion = problem.dispersion(sizes, free_loss)
    factor = variance_factor(
        problem, sizes, procedure_of(problem).post_selection, NO_COLUMNS, NO_COLUMNS
    )

    def sandwich(stack: Any) -> Sandwich:
        information = _information(problem, stack, regular, models)
        first = np.eye(1, information.gradient.shape[1])
        return make_sandwich(problem, information, first, dispersion, factor)

    gain, gap = np.asarray(fits.null.loss)[regular] - free_loss, np.asarray(fits.free.slopes)
    free, null = sandwich(fits.free), cache(lambda: sandwich(fits.null))
    evidence = Evidence(problem.nobs, dispersion, gain, gap[regular, :1], free, null)
    with np.errstate(all="ignore"):
        statistic = np.maximum(evidence.statistic(method), 0)
        pvalue = chdtrc(1, statistic / evidence.weights(method, free)[:, 0])
    bread, variance = free.bread[:, 0, 0], free.covariance[:, 0, 0] / problem.nobs
    sound = (bread > 0) & (bread <= UNBOUNDED) & (variance > 0) & (gain > -NEGLIGIBLE * free_loss)
    explained = np.asarray(fits.unexplained)[regular] < ALL_BUT_EXPLAINED
    numbers = np.column_stack([evidence.gap[:, 0], variance, statistic, pvalue]).tolist()
    return {
        models[i][-1]: ColumnTest(
            ("explained",) if explained[i] else (), len(models[i]) - 1, *numbers[i]
        )
        for i in np.flatnonzero(sound).tolist()
    }


def _fit_all(problem: Problem, start: Fit, models: list[list[int]], at_null: bool) -> OmissionFits:
    slopes = np.zeros(len(problem.design.scale))
    slopes[start.columns] = start.slopes
    solver, model_based = Solver(problem, np.arange(len(slopes))), problem.covariance.model_based
    fits = OmissionFits(
        solver.kernel, slopes, start.cutpoints, model_based, at_null, FINAL_TOLERANCE
    )
    starts = np.cumsum([0, *map(len, models)], dtype=np.intp)
    fits.fit(np.array([j for model in models for j in model], np.intp), starts)
    return fits


def _information(problem: Problem, stack: Any, rows: Array, models: list[list[int]]) -> Information:
    gradient, curvature, variance, slopes, cutpoints = (
        np.asarray(getattr(stack, name))[rows]
        for name in ("gradient", "curvature", "variance", "slopes", "cutpoints")
    )

    def row_scores(directions: Array) -> Array:
        loss, scores = problem.loss(), []
        for i, model in enumerate(models):
            loss.move_to(np.array(model[::-1], np.intp), slopes[i], cutpoints[i]).information(False)
            scores.append(loss.row_scores(directions[i, :, : len(model)].copy()))
        return np.array(scores)

    return Information(gradient, curvature, variance, row_scores)
