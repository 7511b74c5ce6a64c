"""What a new model or a new fit must warn of."""

import numpy as np
from scipy import stats

from .._support.tolerances import HALF_THE_DIGITS, ROUNDING
from .._support.typing import Array
from .._support.warnings import (
    ConvergenceWarning,
    DataWarning,
    InferenceWarning,
    NbcregWarning,
    warn,
)
from ..covariance.small_samples import few_clusters_warnings, small_sample_warnings
from ..data.dataset import Dataset
from ..data.frames import default_names
from ..estimation.bias import bias_factor, is_known_right
from ..estimation.design import Design
from ..estimation.fit import Fit
from ..estimation.problem import is_crowded
from ..selection.term_search import neglected_factors
from . import fit_messages
from .advice import would_accept
from .fitted import Fitted

# A relative bias of the slopes beyond this is warned of.
_MOST_BIAS = 0.05
# The share of the bias that its simulation typically leaves, and at worst twice that
# (benchmarks/short_panels.py). The bias in standard errors at which a 95% interval covers 91%.
_LEFT_BY_SIMULATION, _MOST_BIAS_IN_ERRORS = 0.025, 0.6
# Of the response and of the columns, in which a leak may be linear.
_FORMS = [(np.positive, np.positive), (np.log, np.positive), (np.log, np.log)]
# A probit's loss on 19 thresholds is 0.1 when the columns explain 97% of the variance. Only a fit
# so close, or with so steep a standardized slope, is searched for a leak of the response.
_CLOSE_LOSS, _STEEP_SLOPE = 0.1, 5
# A rank correlation beyond the first is a leak. One below the second, in 500 rows, rules that out.
_LEAKING_CORRELATION, _CLEAR_CORRELATION = 0.999, 0.98


def report_data(dataset: Dataset, design: Design) -> None:
    """Record the columns that a new model leaves out, and issue all warnings about its data."""
    redundant, original, names = np.flatnonzero(~design.usable), design.original, dataset.names
    constant = [j for j in redundant if original[j] < 0]
    if dataset.absorbed and (absorbed := [j for j in constant if np.ptp(dataset.matrix[:, j]) > 0]):
        dataset.notes.append(
            fit_messages.absorbed_columns(dataset.names_of(absorbed), dataset.absorbed.names)
        )
        constant = [j for j in constant if j not in absorbed]
    if constant and constant[0] < len(names) - 1 and names == default_names(len(names)):
        dataset.notes += [DataWarning(fit_messages.SHIFTED_NAMES)] * (dataset.formula is None)
    dataset.notes += fit_messages.redundant_columns(
        dataset.names_of(constant),
        {names[j]: names[original[j]] for j in redundant if original[j] >= 0},
    )
    for note in dataset.notes:
        warn(note)


def fit_warnings(fitted: Fitted, unexplained: float) -> list[NbcregWarning]:
    """`unexplained` is the relative bias that a simulation could not account for."""
    fit, names_of = fitted.fit, fitted.dataset.names_of
    found = few_clusters_warnings(fitted.problem)
    if len(aliased := fitted.given(fitted.reported.aliased)):
        found.append(fit_messages.aliased_columns(names_of(aliased)))
    if len(fitted.unidentified):
        found.append(fit_messages.aliased_by_effects(names_of(fitted.unidentified)))
    if fit.separated:
        found.append(fit_messages.separation(fitted.leading_names(fit)))
    else:
        undetermined = fitted.undetermined.flags
        if undetermined.any():
            found.append(fit_messages.unbounded(names_of(fitted.positions(fit)[undetermined])))
        if not fitted.reported.converged:
            found.append(ConvergenceWarning(fit_messages.UNCONVERGED))
        found += _exact_leak(fitted) or _near_leak(fitted)
        found += _small_samples(fitted) + _bias(fitted, unexplained) + _hidden_factors(fitted)
    named = [j for own in fitted.named_terms.values() for j in own]
    in_use = fitted.dataset.source_columns(fit.columns)
    if fitted.dropped_named_terms and not np.isin(named, in_use).any():
        found.append(
            fit_messages.all_named_dropped(
                list(fitted.dropped_named_terms), would_accept(fitted, "penalty=None")
            )
        )
    if is_crowded(fitted.problem, len(fit.columns)):
        found.append(fit_messages.crowded(len(fit.columns), fitted.problem.informative_nobs))
    return found


def _is_close(fit: Fit) -> bool:
    return bool(len(fit.slopes)) and (
        fit.loss <= _CLOSE_LOSS or np.abs(fit.slopes).max() >= _STEEP_SLOPE
    )


def _exact_leak(fitted: Fitted) -> list[NbcregWarning]:
    """Look for a sum of columns, or a product of their powers, that gives the response."""
    y, columns = fitted.dataset.response.values, fitted.given(fitted.fit.columns)
    if not _is_close(fitted.fit) or not np.isfinite(y).all():
        return []
    usable = fitted.given(np.flatnonzero(fitted.problem.design.usable))
    columns = usable if len(usable) <= min(len(y) / 2, 300) else columns
    if 2 * len(columns) > len(y):
        return []
    x = fitted.dataset.columns_at(columns)
    # A sample of the rows, which is cheap, refutes nearly every form.
    some = slice(None, None, max(len(y) // (500 + 2 * len(columns)), 1))
    for of_y, of_x in _FORMS:
        with np.errstate(all="ignore"):
            if _exact_parts(of_y(y[some]), of_x(x[some]), HALF_THE_DIGITS) is None:
                continue
            if (parts := _exact_parts(of_y(y), of_x(x), ROUNDING / 10)) is not None:
                return [fit_messages.exact_leak(fitted.dataset.names_of(columns[parts]))]
    return []


def _exact_parts(target: Array, values: Array, most_left: float) -> Array | None:
    """Return the places of the columns that give `target`, if they leave less than this share."""
    if not np.isfinite(target).all():
        return None
    usable = np.flatnonzero(np.isfinite(values).all(axis=0) & (np.ptp(values, axis=0) > 0))
    if not np.ptp(target):  # Such rows refute nothing.
        return usable
    z, target = ((v - v.mean(axis=0)) / v.std(axis=0) for v in (values[:, usable], target))
    slopes = np.linalg.lstsq(z, target, rcond=None)[0]
    exact = np.mean((target - z @ slopes) ** 2) < most_left
    return usable[np.abs(slopes) > 1e-4] if exact else None


def _near_leak(fitted: Fitted) -> list[NbcregWarning]:
    if not _is_close(fitted.fit):
        return []
    sizes = np.abs(fitted.fit.slopes)
    column = fitted.fit.columns[sizes.argmax()]
    x, y = fitted.dataset.columns_at(column[None])[:, 0], fitted.dataset.response.values
    some = slice(None, None, max(len(y) // 500, 1))
    if (
        np.ptp(x[some])
        and len(np.unique(y[some])) > 1
        and abs(stats.spearmanr(x[some], y[some])[0]) < _CLEAR_CORRELATION
    ):
        return []
    correlation = stats.spearmanr(x, y)[0]
    leaks = abs(correlation) > _LEAKING_CORRELATION
    return [fit_messages.near_leak(fitted.dataset.names[column], correlation)] if leaks else []


def _small_samples(fitted: Fitted) -> list[NbcregWarning]:
    """Warn of the slopes that rest on one row, or on one or few clusters.

    A factor's levels, which often are the clusters, get a note in the summary and no warning.
    """
    if fitted.problem.covariance.model_based:
        return []
    levels = [j for columns in fitted.dataset.terms.values() if len(columns) > 2 for j in columns]
    positions = fitted.positions(fitted.fit)
    is_derived = (positions >= len(fitted.names)) & (positions < len(fitted.dataset.names))
    shown = np.flatnonzero(~np.isin(positions, levels) & ~is_derived)
    degrees = fitted.linearized.parameters.take(shown).degrees
    return small_sample_warnings(fitted.dataset.names_of(positions[shown]), degrees, fitted.problem)


def _bias(fitted: Fitted, unexplained: float) -> list[NbcregWarning]:
    problem, fit = fitted.problem, fitted.fit
    taken = (len(fit.columns) + problem.design.n_absorbed) / problem.informative_nobs
    if problem.likelihood.has_dispersion or not fitted.procedure.refits or taken < _MOST_BIAS / 2:
        return []
    if problem.options.bias_correction and problem.design.absorption is not None:
        return (
            [fit_messages.remaining_bias(unexplained)]
            if unexplained > _MOST_BIAS
            else _inexact(fitted)
        )
    if problem.options.bias_correction:
        doubtful = not is_known_right(problem, len(fit.columns))
        large = 1 / problem.bias_factor - 1 > 2 * _MOST_BIAS
        advice = fit_messages.ABSORB_THE_FACTOR if would_accept(fitted, "absorb=") else ""
        return (
            [InferenceWarning(fit_messages.FIRST_ORDER_ONLY + advice)] if doubtful and large else []
        )
    bias = 1 / bias_factor(problem, fit) - 1
    if at_least := problem.design.absorption is not None and not is_known_right(problem, 0):
        bias = problem.residual_share(len(fit.columns)) ** -0.5 - 1  # As in least squares.
    return [fit_messages.uncorrected_bias(bias, at_least)] if bias > _MOST_BIAS else []


def _inexact(fitted: Fitted) -> list[NbcregWarning]:
    """The simulated factor's error matters in a large panel, or if most units tell nothing."""
    factor, absorption = fitted.problem.options.simulated_bias, fitted.problem.design.absorption
    if factor is None or absorption is None:
        return []
    k = len(fitted.fit.columns)
    doubt = _LEFT_BY_SIMULATION * (1 / factor - 1) / absorption.fitted_share
    sharp = doubt * np.abs(fitted.linearized.parameters.statistics[:k]) > _MOST_BIAS_IN_ERRORS
    names = fitted.dataset.names_of(fitted.fit.columns[sharp])
    return [fit_messages.inexact_factor(names, 2 * doubt)] if names else []


def _hidden_factors(fitted: Fitted) -> list[NbcregWarning]:
    if not (fitted.procedure.post_selection and fitted.fit.converged):
        return []
    found = neglected_factors(fitted.problem, fitted.fit)
    return [
        fit_messages.hidden_factor(
            fitted.dataset.names_of(columns), would_accept(fitted, "absorb=")
        )
        for columns in found
    ]
