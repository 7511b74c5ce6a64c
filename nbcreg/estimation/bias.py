"""Correct the incidental parameters bias, by which all slopes are too large by one factor.

A fit with many columns or fixed effects understates the error, and so stretches the latent scale.
The first-order relative bias r of that scale follows from the third derivatives of the rows' losses
(Hahn and Newey, 2004; Fernández-Val and Weidner, 2016). The slopes are then multiplied by
√(1 - 2r). For a continuous response under the probit, this is the factor √(1 - k / n) of least
squares with k parameters and n rows. In other cases, short panels need the factor from
`simulated_bias`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._support.tolerances import NEGLIGIBLE, ROUNDING
from .._support.typing import Array
from .fit import Fit
from .links import PROBIT
from .problem import Problem, refit
from .simulated_bias import simulated_bias

# The step of the central differences.
_STEP = 1e-3
# A first-order expansion cannot be trusted to give a factor much below one half.
MIN_FACTOR = 0.45
# With fewer parameters per row than this, the analytic factor is so near 1 that it needs no check.
_FEW_PARAMETERS = 0.02
# Under the probit it is exact but for ties. It needs no check either while the parameters per row,
# times the probability of a tie, are below this.
_FEW_TIES = 0.01
# Otherwise it is kept if it differs from the simulated factor by less than this proportion.
_AGREEMENT = 0.015


def bias_factor(problem: Problem, fit: Fit) -> float:
    """Return the factor by which to multiply an unpenalized fit's slopes to remove their bias.

    Many columns or fixed effects overfit, which understates the error's scale and inflates all
    slopes alike: the incidental parameters bias. In least squares with d residual degrees of
    freedom, the factor that undoes this is √(d / n). `analytic_factor` generalizes that to first
    order, and is the default.

    The options may instead hold a factor b, found by simulation, for the G levels of the largest
    absorbed factor alone. The other parameters take the degrees of freedom from n - G down to d, so
    the result is then b √(d / (n - G)).
    """
    absorption = problem.design.absorption
    if problem.options.simulated_bias is not None and absorption is not None:
        # The simulation covers only the factor with the most levels. The columns and the other
        # factors get the degrees-of-freedom correction of least squares.
        within_df = problem.nobs - absorption.sizes.max()
        residual_df = problem.residual_share(len(fit.columns)) * problem.nobs
        return problem.options.simulated_bias * math.sqrt(min(residual_df / within_df, 1))
    return analytic_factor(problem, fit)


def analytic_factor(problem: Problem, fit: Fit) -> float:
    """Return √(1 - 2r), by which to multiply the slopes to remove their first-order bias.

    Here r is the relative amount by which estimating many parameters inflates all slopes. To first
    order the factor is 1 - r, and the root matches the √(1 - k / n) of least squares with k
    parameters. It never enlarges the slopes, and is at least `MIN_FACTOR`, below which the
    expansion cannot be trusted.
    """
    relative_bias = _relative_bias(problem, fit)
    return float(np.sqrt(np.clip(1 - 2 * relative_bias, MIN_FACTOR**2, 1)))


class _Derivatives(NamedTuple):
    """Derivatives of the loss in each row's index η, and in a stretch s of the latent scale.

    The stretch multiplies the index and the cutpoints alike. The arrays have shape (n,), and
    include the rows' weights.

    Attributes
    ----------
    score, curvature, third : ndarray
        The first three derivatives of each row's loss in η.
    score_by_stretch, curvature_by_stretch : ndarray
        The derivatives of `score` and `curvature` in s.
    stretch_curvature : float
        The second derivative of the mean loss in s.
    """

    score: Array
    curvature: Array
    third: Array
    score_by_stretch: Array
    curvature_by_stretch: Array
    stretch_curvature: float


def _derivatives(problem: Problem, fit: Fit) -> _Derivatives:
    """Return the derivatives of the loss at a fit that the first-order bias formula needs.

    Let ηᵢ be row i's fitted linear index, and b the cutpoints. The loss is evaluated at the indices
    s ηᵢ + δ and the cutpoints s b, so that s stretches the latent scale and δ shifts every index.
    The compiled loss gives each row's weighted first and second derivatives in its index: the score
    and the curvature, both (n,). Central differences about s = 1 and δ = 0 give the curvature's
    derivative in δ, the derivatives of both in s, and the mean loss's second derivative in s.
    """
    index = problem.index(fit)
    offset = np.empty(len(index))  # Changed in place, since a new loss costs as much as a pass.
    # The offset carries the whole index, so this loss has no slopes and no fixed effects. It keeps
    # only the model of the error's scale, if there is one.
    loss = replace(problem, design=replace(problem.design, absorption=None), offset=offset).loss()

    def evaluate(stretch: float, shift: float) -> tuple[float, Array, Array]:
        offset[:] = index * stretch + shift
        loss.move_to(problem.scale_columns, fit.error_scale, stretch * fit.cutpoints)
        score, curvature = loss.row_derivatives()
        return loss.value, score, curvature

    value, score, curvature = evaluate(stretch=1, shift=0)
    wide_value, wide_score, wide_curvature = evaluate(stretch=1 + _STEP, shift=0)
    narrow_value, narrow_score, narrow_curvature = evaluate(stretch=1 - _STEP, shift=0)
    _, _, curvature_above = evaluate(stretch=1, shift=_STEP)
    _, _, curvature_below = evaluate(stretch=1, shift=-_STEP)
    return _Derivatives(
        score=score,
        # The floor lets the bias formula divide by the curvature.
        curvature=np.maximum(curvature, NEGLIGIBLE * problem.weights),
        third=(curvature_above - curvature_below) / (2 * _STEP),
        score_by_stretch=(wide_score - narrow_score) / (2 * _STEP),
        curvature_by_stretch=(wide_curvature - narrow_curvature) / (2 * _STEP),
        stretch_curvature=(wide_value - 2 * value + narrow_value) / _STEP**2,
    )


def _relative_bias(problem: Problem, fit: Fit) -> float:
    """Return the first-order relative bias r of the latent scale, or 0 if it cannot be estimated.

    All slopes are too large by about the factor 1 + r (Hahn and Newey, 2004; Fernández-Val and
    Weidner, 2016). Let uᵢ and hᵢ be the first and second derivatives of row i's weighted loss in
    its linear index. A stretch multiplies the index and the cutpoints alike. Let D be the total
    derivative in the stretch, as the fixed effects or the intercept are refitted, and let the
    information I be the second such derivative of the loss. Then

        r = Σᵢ (aᵢ uᵢ Duᵢ / mᵢ - ω vᵢ Dhᵢ / 2) / I + c / n.

    Here aᵢ (`sensitivity`) is the row's leverage divided by hᵢ, mᵢ is its frequency weight, and
    ω vᵢ is the variance of its fitted index. The ratio ω of a score's variance to its curvature is
    1 for a true likelihood. The term c / n is the bias from estimating the cutpoints, for Kish's
    effective n.
    """
    design = problem.design
    derivatives = _derivatives(problem, fit)
    curvature = derivatives.curvature
    # A name that ends in `_by_stretch` is a partial derivative, with the effects held. To keep
    # their scores at 0, the refitted effects move each row's index by `shift` per unit of stretch.
    shift = -_project_on_effects(problem, derivatives.score_by_stretch / curvature, curvature)
    information = derivatives.stretch_curvature - curvature @ shift**2
    if not (fit.converged and information > ROUNDING):
        return 0.0
    # Duᵢ and Dhᵢ, by the chain rule. `third` is the derivative of hᵢ in the index.
    score_change = derivatives.score_by_stretch + curvature * shift
    curvature_change = derivatives.curvature_by_stretch + derivatives.third * shift

    # The weight of one occurrence of each row, so that single_weights / weights is 1 / mᵢ.
    single_weights = problem.weights / (1 if design.counts is None else design.counts)
    sensitivity, variance = _index_sensitivity(problem, len(fit.columns), curvature, single_weights)
    score_ratio = problem.likelihood.score_ratio(problem.loss_at(fit))
    score_bias = (score_change * derivatives.score * single_weights / problem.weights) @ sensitivity
    score_bias -= 0.5 * score_ratio * curvature_change @ variance
    cutpoint_bias = problem.likelihood.cutpoint_bias(problem.weights) / design.effective_nobs
    return score_bias / information + cutpoint_bias


def _project_on_effects(problem: Problem, values: Array, weights: Array) -> Array:
    """Return the weighted least-squares fit of `values` on the fixed effects, or on a constant."""
    if (absorption := problem.design.absorption) is None:
        return np.full(len(values), weights @ values / weights.sum())
    return absorption.by_row(absorption.effects_of(values, weights))


def _index_sensitivity(
    problem: Problem, n_columns: int, curvature: Array, single_weights: Array
) -> tuple[Array, Array]:
    """Return how far each row's score moves its own fitted index, and that index's variance.

    The incidental parameters bias arises from these two: a row's index x'β plus fixed effects is
    correlated with its own error, and is noisy. Let hᵢ be the `curvature`, the second derivative of
    row i's weighted loss in its index. Let wᵢ be the `single_weights`, the row's weight divided by
    any frequency count.

    An intercept shared by some rows has the error -Σ scores / H, for H = Σ hᵢ. Under a true
    likelihood their summed scores have the variance S = Σ wᵢhᵢ. So that intercept adds 1 / H to
    each row's sensitivity aᵢ, and S / H² to its variance vᵢ. Summing over all parameters gives

        aᵢ = (k + 1) / H + Σ_f d_f / H_f(i),
        vᵢ = (k + 1) S / H² + Σ_f d_f S_f(i) / H_f(i)².

    The k = `n_columns` slopes are each counted like the overall intercept, with H and S summed over
    all rows. For an absorbed factor f, H_f(i) and S_f(i) are the sums within row i's level, and d_f
    is the factor's degrees of freedom (`ranks`) over its number of levels (`sizes`). The arguments
    h and w and the results a and v have shape (n,).
    """
    sensitivity = np.full(len(curvature), (n_columns + 1) / curvature.sum())
    variance = sensitivity * (single_weights @ curvature) / curvature.sum()
    if (absorption := problem.design.absorption) is not None:
        level_curvature = absorption.level_sums(curvature)
        level_score_variance = absorption.level_sums(single_weights * curvature)
        level_df = np.repeat(absorption.ranks / absorption.sizes, absorption.sizes)
        sensitivity += absorption.by_row(level_df / level_curvature)
        variance += absorption.by_row(level_df * level_score_variance / level_curvature**2)
    return sensitivity, variance


def corrected(problem: Problem, fit: Fit) -> tuple[Problem, Fit]:
    """Return the problem with the factor that corrects the slopes' bias, and the matching fit.

    Both are unchanged unless the options ask for the bias correction. The fit's own slopes stay
    uncorrected. An offset must have the coefficient 1 after the correction, so the problem divides
    it by the factor. That changes the fit, and so the factor and the fit are updated in turn.
    """
    if not problem.options.bias_correction:
        return problem, fit
    # Each round costs a fit. Four are taken to be enough, and convergence is not tested.
    for _ in range(1 if problem.offset is None else 4):
        problem = problem.with_bias_factor(bias_factor(problem, fit))
        if problem.offset is not None:
            fit = refit(problem, fit.columns, fit)
    return problem, fit


def has_accurate_formula(problem: Problem, n_columns: int) -> bool:
    """Return whether the analytic bias factor is accurate enough to need no simulation.

    It is near 1, so that its error cannot matter, if the `n_columns` slopes and the absorbed
    effects are few for the number of rows. For an uncensored response under the probit, it is the
    factor of least squares and is exact but for ties. There it is enough that the parameters per
    row, times the probability that two rows tie, are few.
    """
    if _parameters_per_row(problem, n_columns) < _FEW_PARAMETERS:
        return True
    return problem.likelihood.link is PROBIT and has_few_ties(problem, n_columns)


def has_few_ties(problem: Problem, n_columns: int) -> bool:
    """Return whether a response is uncensored, and too seldom tied for ties to add to the bias.

    The measure is the probability that two rows tie, times the parameters for each row. Those are
    the `n_columns` slopes and the absorbed effects.
    """
    shares = problem.likelihood.level_shares(problem.weights)
    tie_probability = float(shares @ shares)
    are_few = _parameters_per_row(problem, n_columns) * tie_probability < _FEW_TIES
    return problem.likelihood.is_uncensored and are_few


def _parameters_per_row(problem: Problem, n_columns: int) -> float:
    return (n_columns + problem.design.n_absorbed) / problem.informative_nobs


def calibrated(problem: Problem, fit: Fit) -> tuple[Problem, float]:
    """Check the analytic bias factor by simulation, and use the simulated one if they disagree.

    The factor multiplies the slopes, to remove the incidental parameters bias of fixed effects. Its
    first-order formula can fail in short panels. The simulation (indirect inference) searches for
    the true slopes at which a simulated panel gives the estimates of `fit`. It is skipped if no
    panel is to be corrected, the fit did not converge, or the formula is known to be accurate.

    Return the problem, with `options.simulated_bias` set if the two factors differ by the
    proportion `_AGREEMENT` or more. Also return how far the search ended from a match, so that the
    caller can warn: |gap|, where the gap is the log of the last simulated estimate over the
    observed one. It is inf if the simulation failed, and 0 if it was skipped.
    """
    corrects_panel = problem.options.bias_correction and problem.design.absorption is not None
    # The simulation covers only the absorbed effects, so the columns are counted as 0.
    if not (corrects_panel and fit.converged) or has_accurate_formula(problem, n_columns=0):
        return problem, 0.0
    simulation = simulated_bias(problem, fit)
    if math.isnan(simulation.factor):
        return problem, math.inf
    options = replace(problem.options, simulated_bias=simulation.factor)
    with_simulated_factor = replace(problem, options=options)
    ratio = bias_factor(with_simulated_factor, fit) / bias_factor(problem, fit)
    if abs(ratio - 1) < _AGREEMENT:
        return problem, abs(simulation.gap)
    return with_simulated_factor, abs(simulation.gap)
