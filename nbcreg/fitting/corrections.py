"""The corrections to the inference of fits and tests, and the designs that each concerns."""

import math

from ..covariance.few_residuals import pooled_degrees
from ..covariance.tied_panels import factor_for_ties
from ..estimation.dependence import DegreesOfFreedom
from ..selection.sparsity import is_short_and_binary
from ..storage.outdated import Correction
from .fitted import Fitted

_FEW_ROWS = Correction(
    "0.4.0",
    "the standard errors and p-values of estimates that rest on few rows or events, which were "
    "too small",
)
_WIDE_SELECTION = Correction(
    "0.5.0",
    "the selection among more columns than rows, or over half as many for a binary response, which "
    "kept false columns and so gave intervals that were too short",
)
_SMALL_SAMPLE = Correction(
    "0.5.0",
    "the standard errors and p-values of small samples, which counted every cutpoint as a "
    "parameter or took the error's scale as known",
)
_TIED_PANEL = Correction(
    "0.5.0",
    "the nonrobust standard errors of a binary, tied or censored response with absorbed effects, "
    "which were too small",
)


def corrections_to_inference(fitted: Fitted, degrees: list[DegreesOfFreedom]) -> list[Correction]:
    """Return the corrections that concern estimates of this fit with these degrees of freedom."""
    problem = fitted.problem
    options = problem.options
    is_calibrated = options.penalty is not None and options.criterion == "calibrated"
    is_wide = problem.design.n_usable > problem.nobs or is_short_and_binary(problem)
    concerns = {
        _FEW_ROWS: any(math.isfinite(each.rows) and not math.isinf(each.df) for each in degrees),
        _WIDE_SELECTION: is_calibrated and is_wide,
        _SMALL_SAMPLE: _is_small_sample(fitted),
        _TIED_PANEL: _is_overfitted_panel(fitted),
    }
    return [correction for correction, applies in concerns.items() if applies]


def _is_overfitted_panel(fitted: Fitted) -> bool:
    """Return whether absorbed effects overfit the response so that its variance is enlarged."""
    problem = fitted.problem
    if problem.design.absorption is None:
        return False
    step = problem.step_at(fitted.fit)
    return factor_for_ties(problem, step, len(fitted.fit.columns)) is not None


def _is_small_sample(fitted: Fitted) -> bool:
    """Return whether the rule for few residuals, or the cap on the cutpoints' count, applies."""
    problem = fitted.problem
    n_columns = len(fitted.fit.columns)
    is_capped = problem.cutpoint_df < problem.likelihood.n_intercepts
    counts_parameters = problem.options.use_t or problem.options.cov_type in ("HC1", "cluster")
    has_t = math.isfinite(pooled_degrees(problem, n_columns).df)
    return (is_capped and counts_parameters) or (has_t and problem.likelihood.estimates_scale)
