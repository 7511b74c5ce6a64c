"""The incidental parameters bias: many columns or effects inflate every slope by one factor.

The fit understates the error, so its latent scale is too large. The first-order bias along that
scale follows from the rows' third derivatives (Hahn and Newey, 2004; Fernández-Val and Weidner,
2016). If it is b, the slopes are multiplied by sqrt(1 - 2b), which for a continuous response and
the probit is least squares' own sqrt(1 - k / n). Elsewhere, short panels need the simulated factor.
"""

import math
from dataclasses import replace

import numpy as np

from .._support.tolerances import NEGLIGIBLE, ROUNDING
from .._support.typing import Array
from .fit import Fit
from .links import PROBIT
from .problem import Problem, refit
from .simulated_bias import simulated_bias

_STEP = 1e-3
# Under half, a first-order expansion says nothing.
_LEAST_FACTOR = 0.45
# The analytic factor stands with fewer parameters a row than the first; under the probit, if
# that times the chance of a tie is below the second; or within the third of the simulated one.
_FEW_PARAMETERS, _FEW_TIES, _AGREEMENT = 0.02, 0.01, 0.015


def bias_factor(problem: Problem, fit: Fit) -> float:
    """Return the factor that removes the bias of an unpenalized fit."""
    design = problem.design
    if problem.options.simulated_bias is not None and design.absorption is not None:
        # The columns and the coarser effects take what they would in least squares.
        left = problem.nobs - design.absorption.sizes.max()
        return problem.options.simulated_bias * math.sqrt(
            min(problem.residual_share(len(fit.columns)) * problem.nobs / left, 1)
        )
    index = problem.index(fit)
    offset = np.empty(len(index))  # Changed in place, since a new loss costs as much as a pass.
    loss = replace(problem, design=replace(design, absorption=None), offset=offset).loss()

    def at(stretch: float, shift: float) -> tuple[float, Array]:
        offset[:] = index * stretch + shift
        loss.move_to(problem.scale_columns, fit.error_scale, stretch * fit.cutpoints)
        derivatives = loss.row_derivatives()
        return loss.value, derivatives

    value, (slope, curvature) = at(1, 0)
    (wider, up), (narrower, down) = at(1 + _STEP, 0), at(1 - _STEP, 0)
    by_scale = (up - down) / (2 * _STEP)
    third = (at(1, _STEP)[1][1] - at(1, -_STEP)[1][1]) / (2 * _STEP)
    curvature = np.maximum(curvature, NEGLIGIBLE * problem.weights)
    shift = -_projection(problem, by_scale[0] / curvature, curvature)
    information = (wider - 2 * value + narrower) / _STEP**2 - curvature @ shift**2
    if not (fit.converged and information > ROUNDING):
        return 1.0
    single = problem.weights / (1 if design.counts is None else design.counts)
    reach, variance = _leverages(problem, len(fit.columns), curvature, single)
    score_ratio = problem.likelihood.score_ratio(problem.loss_at(fit))
    bias = ((by_scale[0] + curvature * shift) * slope * single / problem.weights) @ reach
    bias -= 0.5 * score_ratio * (by_scale[1] + third * shift) @ variance
    bias = (
        bias / information
        + problem.likelihood.cutpoint_bias(problem.weights) / design.effective_nobs
    )
    return float(np.sqrt(np.clip(1 - 2 * bias, _LEAST_FACTOR**2, 1)))


def _projection(problem: Problem, values: Array, weights: Array) -> Array:
    if (absorption := problem.design.absorption) is None:
        return np.full(len(values), weights @ values / weights.sum())
    return absorption.by_row(absorption.effects_of(values, weights))


def _leverages(
    problem: Problem, n_columns: int, curvature: Array, single: Array
) -> tuple[Array, Array]:
    """Return how far each row's own gradient moves its index, and the variance of that index.

    A column's leverage is taken to be the same in every row.
    """
    reach = np.full(len(curvature), (n_columns + 1) / curvature.sum())
    variance = reach * (single @ curvature) / curvature.sum()
    if (absorption := problem.design.absorption) is not None:
        totals, shares = (
            absorption.level_sums(curvature),
            np.repeat(absorption.ranks / absorption.sizes, absorption.sizes),
        )
        reach = reach + absorption.by_row(shares / totals)
        variance = variance + absorption.by_row(
            shares * absorption.level_sums(single * curvature) / totals**2
        )
    return reach, variance


def corrected(problem: Problem, fit: Fit) -> tuple[Problem, Fit]:
    """Return the problem with the fit's factor, if the options ask for one, and the fit to match.

    An offset's coefficient is 1 after the correction, so the fit's own must be larger.
    """
    if not problem.options.bias_correction:
        return problem, fit
    for _ in range(1 if problem.offset is None else 4):
        problem = problem.with_bias_factor(bias_factor(problem, fit))
        fit = fit if problem.offset is None else refit(problem, fit.columns, fit)
    return problem, fit


def is_known_right(problem: Problem, n_columns: int) -> bool:
    """Whether the analytic factor is exact, or so near 1 that its own error cannot matter."""
    likelihood, design = problem.likelihood, problem.design
    if (taken := (n_columns + design.n_absorbed) / problem.informative_nobs) < _FEW_PARAMETERS:
        return True
    shares = likelihood.level_shares(problem.weights)
    ties = taken * float(shares @ shares)
    return likelihood.link is PROBIT and likelihood.is_uncensored and ties < _FEW_TIES


def calibrated(problem: Problem, fit: Fit) -> tuple[Problem, float]:
    """Return the problem with a simulated factor, where that shows the analytic one wrong.

    Also return the relative bias that the simulation leaves unexplained: inf if it failed.
    """
    wanted = problem.options.bias_correction and problem.design.absorption is not None
    if not (wanted and fit.converged) or is_known_right(problem, 0):
        return problem, 0.0
    found = simulated_bias(problem, fit)
    if math.isnan(found.factor):
        return problem, math.inf
    other = replace(problem, options=replace(problem.options, simulated_bias=found.factor))
    agree = abs(bias_factor(other, fit) / bias_factor(problem, fit) - 1) < _AGREEMENT
    return problem if agree else other, abs(found.gap)
