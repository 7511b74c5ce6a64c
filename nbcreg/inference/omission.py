"""The short route for a test that one slope is zero: `Statistics`, in the regular case alone."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from .._kernels import core
from ..estimation.options import FitOptions
from ..estimation.problem import FINAL_TOLERANCE, Fit, Problem
from .sandwich import UNBOUNDED, dispersion, score_factors, variance_factor
from .statistics import ALL_BUT_EXPLAINED, fitting_factor, is_crowded


class ColumnTest(NamedTuple):
    """In the solver's units. `concerns` are those of `Statistics.concerns`, or why it failed."""

    concerns: tuple[str, ...]
    estimate: float = math.nan
    variance: float = math.nan
    statistic: float = math.nan
    pvalue: float = math.nan
    n_controls: int = 0


def has_short_route(options: FitOptions, start: Fit) -> bool:
    return options.refits and options.solver == "fast" and options.groups is None and start.steers


def short_tests(
    problem: Problem, options: FitOptions, start: Fit, method: str, models: dict[int, list[int]]
) -> dict[int, ColumnTest]:
    """Test each key of `models` given its controls, leaving out those that need the long route."""
    models = {j: held for j, held in models.items() if not is_crowded(problem, len(held) + 1)}
    slopes = np.zeros(len(problem.design.scale))
    slopes[start.columns] = start.slopes
    fits = core.OmissionFits(
        problem.sample,
        slopes,
        start.cutpoints,
        None if options.cov_type == "nonrobust" else score_factors(problem, options),
        method.startswith("score"),
        FINAL_TOLERANCE,
        options.maxiter,
        problem.pool,
    )
    rows = fits.fit(
        np.array([j for column, held in models.items() for j in (*held, column)], np.intp),
        np.cumsum([0, *(len(held) + 1 for held in models.values())], dtype=np.intp),
    )
    return {
        column: test
        for (column, held), row in zip(models.items(), rows.tolist(), strict=True)
        if (test := _from_row(problem, options, method, len(held) + 1, row))
    }


def _from_row(
    problem: Problem, options: FitOptions, method: str, size: int, row: list[float]
) -> ColumnTest | None:
    share, slope, loss, psi, tee, _, _, null_loss, _, null_tee, step, score = row
    if not (psi <= UNBOUNDED and tee > 0 and null_loss > loss * (1 - 1e-12)):
        return None
    scale = dispersion(problem, options, size, loss)
    factor = variance_factor(problem, options, size, scale) * fitting_factor(problem, options, size)
    tee, null_tee = factor * tee, max(factor * null_tee, 1e-300)
    per_row = {
        "lr": max(2 * (null_loss - loss) / scale, 0.0),
        "score": score / scale,
        "wald": slope * slope / psi / scale,
        "wald_godambe": slope * slope / tee,
        "score_godambe": step * step / null_tee,
    }
    statistic = problem.nobs * per_row[method]
    weight = 1.0 if method.endswith("godambe") else tee / psi / scale
    concerns = ("explained",) if share < ALL_BUT_EXPLAINED else ()
    pvalue = float(chdtrc(1, statistic / weight))
    return ColumnTest(concerns, slope, tee / problem.nobs, statistic, pvalue, size - 1)
