"""The checks that a new model and a new fit undergo, and the warnings that they give.

A *leak* is a column that was derived from the response, and so predicts it almost perfectly.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import stats

from .._support.checks import listing
from .._support.tolerances import HALF_THE_DIGITS, ROUNDING
from .._support.typing import Array
from .._support.warnings import (
    ConvergenceWarning,
    DataWarning,
    InferenceWarning,
    NbcregWarning,
    Notes,
    with_label,
)
from ..covariance.small_samples import few_clusters_warnings, small_sample_warnings
from ..data.dataset import Dataset
from ..data.frames import default_names
from ..estimation.bias import bias_factor, has_accurate_formula
from ..estimation.design import Design
from ..estimation.fit import Fit
from ..estimation.problem import is_crowded
from ..selection.term_search import neglected_factors
from . import fit_messages
from .advice import would_accept
from .fitted import Fitted

# The label of the warnings on constant columns, which the scikit-learn regressor holds back.
CONSTANT_COLUMNS = "constant columns"
# A relative bias of the slopes beyond this is warned of.
_MOST_BIAS = 0.05
# The simulated correction typically leaves this share of the bias, and at worst twice as much
# (benchmarks/evidence/bias_correction.py).
_SHARE_UNCORRECTED = 0.025
# With a bias of this many standard errors, a 95% interval covers 91% of the time.
_MOST_BIAS_IN_STANDARD_ERRORS = 0.6
# Pairs of transformations, of the response and of the columns, under which a leak may be linear.
_FORMS = [(np.positive, np.positive), (np.log, np.positive), (np.log, np.log)]
# A probit's loss on 19 thresholds is 0.1 when the columns explain 97% of the variance. Only a fit
# so close, or with so steep a standardized slope, is searched for a leak of the response.
_CLOSE_LOSS = 0.1
_STEEP_SLOPE = 5
# A rank correlation beyond the first is a leak. One below the second, in 500 rows, rules that out.
_LEAKING_CORRELATION = 0.999
_CLEAR_CORRELATION = 0.98


def report_data(dataset: Dataset, design: Design) -> None:
    """Record the columns that a new model leaves out, and issue all warnings about its data."""
    names = dataset.names
    redundant = np.flatnonzero(~design.usable).tolist()
    constant = [j for j in redundant if design.original[j] < 0]
    duplicates = {names[j]: names[design.original[j]] for j in redundant if design.original[j] >= 0}
    # A column that varies as given is constant only after the absorbed effects are removed.
    if dataset.absorbed and (absorbed := [j for j in constant if np.ptp(dataset.matrix[:, j]) > 0]):
        dataset.notes.append(
            DataWarning(
                f"The effects of {listing(dataset.absorbed.names)} absorb these columns, which are "
                f"left out ({len(absorbed)}): {listing(dataset.names_of(absorbed), 4)}. To "
                "estimate them, absorb fewer factors."
            )
        )
        constant = [j for j in constant if j not in absorbed]
    if constant:
        of_constants = _constant_column_warnings(dataset, constant)
        dataset.notes += [with_label(warning, CONSTANT_COLUMNS) for warning in of_constants]
    if duplicates:
        dataset.notes.append(_duplicate_column_warning(duplicates))
    Notes(dataset.notes).issue()


def _constant_column_warnings(dataset: Dataset, constant: list[int]) -> list[NbcregWarning]:
    """Warn that these columns are left out, and if they shift the default names of others."""
    names = dataset.names
    warnings: list[NbcregWarning] = []
    precedes_others = constant[0] < len(names) - 1
    if precedes_others and dataset.formula is None and names == default_names(len(names)):
        warnings.append(
            DataWarning(
                "The names x1, x2, ... count the constant column too, where statsmodels skips it. "
                "Leave out add_constant: the cutpoints stand for the intercept."
            )
        )
    warnings.append(
        DataWarning(
            f"Constant columns are left out ({len(constant)}): "
            f"{listing(dataset.names_of(constant), 4)}. The model needs no intercept column."
        )
    )
    return warnings


def _duplicate_column_warning(duplicates: dict[str, str]) -> DataWarning:
    """Warn of duplicates, given a dict from each one's name to that of the column that is kept."""
    pairs = ", ".join(f"{a!r} (as {b!r})" for a, b in list(duplicates.items())[:3])
    if len(duplicates) > 3:
        pairs += ", ..."
    return DataWarning(
        "Columns that duplicate another up to unit and origin are left out "
        f"({len(duplicates)}): {pairs}. The one that stays stands for both."
    )


def fit_warnings(
    fitted: Fitted, unexplained: float, sample: Dataset | None = None
) -> list[NbcregWarning]:
    """Run every check of a new fit, and return the warnings.

    `unexplained` is the relative bias that the simulated bias correction could not account for.
    If the fit's own rows are not in memory, a leak is sought in the `sample` of them.
    """
    fit = fitted.fit
    warnings = few_clusters_warnings(fitted.problem)
    warnings += _aliasing(fitted)
    if fit.separated:
        warnings.append(fit_messages.separation(fitted.leading_names(fit)))
    else:
        undetermined = fitted.undetermined.flags
        if undetermined.any():
            names = fitted.dataset.names_of(fitted.positions(fit)[undetermined])
            warnings.append(fit_messages.unbounded(names))
        if not fitted.reported.converged:
            warnings.append(ConvergenceWarning(fit_messages.UNCONVERGED))
        with_rows = fitted if sample is None else replace(fitted, dataset=sample)
        warnings += _exact_leak(with_rows) or _near_leak(with_rows)
        warnings += _small_samples(fitted)
        warnings += _incidental_parameters_bias(fitted, unexplained)
        warnings += _hidden_factors(fitted)
    warnings += _all_named_terms_dropped(fitted)
    if is_crowded(fitted.problem, len(fit.columns)):
        warnings.append(fit_messages.crowded(len(fit.columns), fitted.problem.informative_nobs))
    return warnings


def _aliasing(fitted: Fitted) -> list[NbcregWarning]:
    """Warn of columns that are collinear with other columns, or with the absorbed effects."""
    names_of = fitted.dataset.names_of
    warnings: list[NbcregWarning] = []
    if len(aliased := fitted.given(fitted.reported.aliased)):
        warnings.append(
            DataWarning(
                "Aliased columns, which are linear combinations of others, are left out "
                f"({len(aliased)}): {listing(names_of(aliased), 4)}. To choose which go, remove "
                "some yourself."
            )
        )
    if len(fitted.unidentified):
        warnings.append(fit_messages.aliased_by_effects(names_of(fitted.unidentified)))
    return warnings


def _all_named_terms_dropped(fitted: Fitted) -> list[NbcregWarning]:
    """Warn if the selection kept none of the terms that the formula names explicitly."""
    named = [j for columns in fitted.named_terms.values() for j in columns]
    in_use = fitted.dataset.source_columns(fitted.fit.columns)
    if not fitted.dropped_named_terms or np.isin(named, in_use).any():
        return []
    alternative = ", or pass penalty=None" if would_accept(fitted, "penalty=None") else ""
    return [
        InferenceWarning(
            "The selection dropped every term that the formula names: "
            f"{listing(list(fitted.dropped_named_terms))}. summary() shows their own tests. To "
            f"keep them, name them in unpenalized={alternative}."
        )
    ]


def _is_close(fit: Fit) -> bool:
    """Return whether the fit is good enough to be searched for a leak."""
    return bool(len(fit.slopes)) and (
        fit.loss <= _CLOSE_LOSS or np.abs(fit.slopes).max() >= _STEEP_SLOPE
    )


def _exact_leak(fitted: Fitted) -> list[NbcregWarning]:
    """Warn if the response is exactly linear in the columns, perhaps after taking logarithms."""
    y = fitted.dataset.response.values
    columns = fitted.given(fitted.fit.columns)
    if not _is_close(fitted.fit) or not np.isfinite(y).all():
        return []
    usable = fitted.given(np.flatnonzero(fitted.problem.design.usable))
    columns = usable if len(usable) <= min(len(y) / 2, 300) else columns
    if 2 * len(columns) > len(y):
        return []
    x = fitted.dataset.columns_at(columns)
    # A sample of the rows, which is cheap, refutes nearly every form.
    sample = slice(None, None, max(len(y) // (500 + 2 * len(columns)), 1))
    for transform_y, transform_x in _FORMS:
        with np.errstate(all="ignore"):
            if (
                _exact_parts(transform_y(y[sample]), transform_x(x[sample]), HALF_THE_DIGITS)
                is None
            ):
                continue
            if (
                involved := _exact_parts(transform_y(y), transform_x(x), ROUNDING / 10)
            ) is not None:
                names = fitted.dataset.names_of(columns[involved])
                return [
                    DataWarning(
                        f"The response is an exact function of {listing(names)}. If one of them "
                        "is derived from the response, remove it."
                    )
                ]
    return []


def _exact_parts(target: Array, values: Array, tolerance: float) -> Array | None:
    """Return the positions of the columns of `values` of which `target` is a linear function.

    Return None if least squares leaves more than the share `tolerance` of the variance unexplained.
    """
    if not np.isfinite(target).all():
        return None
    usable = np.flatnonzero(np.isfinite(values).all(axis=0) & (np.ptp(values, axis=0) > 0))
    if not np.ptp(target):  # A constant target cannot rule out a leak.
        return usable
    z, target = ((v - v.mean(axis=0)) / v.std(axis=0) for v in (values[:, usable], target))
    slopes = np.linalg.lstsq(z, target, rcond=None)[0]
    exact = np.mean((target - z @ slopes) ** 2) < tolerance
    return usable[np.abs(slopes) > 1e-4] if exact else None


def _near_leak(fitted: Fitted) -> list[NbcregWarning]:
    """Warn if the column with the largest slope has almost the same ranks as the response."""
    if not _is_close(fitted.fit):
        return []
    sizes = np.abs(fitted.fit.slopes)
    column = fitted.fit.columns[sizes.argmax()]
    x = fitted.dataset.columns_at(column[None])[:, 0]
    y = fitted.dataset.response.values
    sample = slice(None, None, max(len(y) // 500, 1))
    if (
        np.ptp(x[sample])
        and len(np.unique(y[sample])) > 1
        and abs(stats.spearmanr(x[sample], y[sample])[0]) < _CLEAR_CORRELATION
    ):
        return []
    correlation = stats.spearmanr(x, y)[0]
    if not abs(correlation) > _LEAKING_CORRELATION:
        return []
    return [
        DataWarning(
            f"Column {fitted.dataset.names[column]!r} all but determines the response (rank "
            f"correlation {correlation:.4f}). If it is derived from the response, remove it."
        )
    ]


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


def _incidental_parameters_bias(fitted: Fitted, unexplained: float) -> list[NbcregWarning]:
    """Warn if estimating many slopes or absorbed effects may leave every slope inflated."""
    problem = fitted.problem
    n_parameters = len(fitted.fit.columns) + problem.design.n_absorbed
    parameters_per_row = n_parameters / problem.informative_nobs
    if (
        problem.likelihood.has_dispersion
        or not fitted.procedure.refits
        or parameters_per_row < _MOST_BIAS / 2
    ):
        return []
    if not problem.options.bias_correction:
        return _uncorrected_bias(fitted)
    if problem.design.absorption is None:
        return _bias_after_analytic_correction(fitted)
    if unexplained > _MOST_BIAS:
        return [_failed_simulation(unexplained)]
    return _bias_after_simulated_correction(fitted)


def _uncorrected_bias(fitted: Fitted) -> list[NbcregWarning]:
    """Warn of a large bias in a fit without the bias correction."""
    problem = fitted.problem
    is_lower_bound = not problem.in_memory or (
        problem.design.absorption is not None and not has_accurate_formula(problem, 0)
    )
    if is_lower_bound:
        bias = problem.residual_share(len(fitted.fit.columns)) ** -0.5 - 1  # As in least squares.
    else:
        bias = 1 / bias_factor(problem, fitted.fit) - 1
    if not bias > _MOST_BIAS:
        return []
    remedy = "Pass" if problem.in_memory else "Fit the rows in memory, with"
    size = f"{bias:.0%} or more" if is_lower_bound else f"about {bias:.0%}"
    return [
        InferenceWarning(
            f"With so many columns or levels for the rows, every slope is overstated, by {size} "
            f"(the incidental parameters bias). {remedy} bias_correction=True. Ratios of "
            "slopes, and the signs of slopes, are not affected."
        )
    ]


def _bias_after_analytic_correction(fitted: Fitted) -> list[NbcregWarning]:
    """Warn if the first-order correction is large, and not known to be accurate for this model."""
    problem = fitted.problem
    is_large = 1 / problem.bias_factor - 1 > 2 * _MOST_BIAS
    if has_accurate_formula(problem, len(fitted.fit.columns)) or not is_large:
        return []
    message = (
        "With this link or so many ties, the correction for so many columns may leave a bias "
        "over 5%."
    )
    if would_accept(fitted, "absorb="):
        message += (
            " If they are a factor's dummies, absorb it after a bar, and the bias is found by "
            "simulation."
        )
    return [InferenceWarning(message)]


def _failed_simulation(unexplained: float) -> InferenceWarning:
    """Return the warning that simulated panels could not reproduce the estimate."""
    if math.isinf(unexplained):
        outcome = "did not converge"
    else:
        outcome = f"missed the estimate by {unexplained:.0%}"
    return InferenceWarning(
        f"The slopes may stay biased: panels simulated from the fit {outcome}, as happens with few "
        "rows a level and a nearly perfect fit. Rely on their signs and ratios, or absorb a "
        "coarser factor."
    )


def _bias_after_simulated_correction(fitted: Fitted) -> list[NbcregWarning]:
    """Warn of the slopes whose standard errors are small beside the correction's own inaccuracy.

    This happens in a large panel, or if the outcome does not vary in most units.
    """
    factor = fitted.problem.options.simulated_bias
    absorption = fitted.problem.design.absorption
    if factor is None or absorption is None:
        return []
    relative_bias = _SHARE_UNCORRECTED * (1 / factor - 1) / absorption.fitted_share
    t_statistics = fitted.linearized.parameters.statistics[: len(fitted.fit.columns)]
    is_affected = relative_bias * np.abs(t_statistics) > _MOST_BIAS_IN_STANDARD_ERRORS
    names = fitted.dataset.names_of(fitted.fit.columns[is_affected])
    if not names:
        return []
    return [
        InferenceWarning(
            f"The simulated bias correction may be off by up to {2 * relative_bias:.1%}, which "
            f"standard errors leave out. Widen the intervals of {listing(names)} by that share of "
            "the slope. Tests that a slope is 0, and ratios of slopes, are not affected."
        )
    ]


def _hidden_factors(fitted: Fitted) -> list[NbcregWarning]:
    """Warn of dummies that were dropped one by one, although they matter jointly as a factor."""
    if not (fitted.procedure.post_selection and fitted.fit.converged):
        return []
    warnings: list[NbcregWarning] = []
    for columns in neglected_factors(fitted.problem, fitted.fit):
        absorb = " pass it as absorb=," if would_accept(fitted, "absorb=") else ""
        warnings.append(
            InferenceWarning(
                f"Columns {listing(fitted.dataset.names_of(columns), 3)} look like the dummies of "
                "one factor. They were selected one by one, and the dropped ones matter jointly, "
                "which biases the fit's slopes. linear_hypothesis and test_each control for all of "
                "them if the rows suffice. Write the factor as C(...) in a formula with "
                f"select='terms',{absorb} or name its columns in unpenalized=."
            )
        )
    return warnings
