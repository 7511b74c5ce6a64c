"""The corrections to the inference of fits and tests, and the designs that each concerns."""

import math

from ..estimation.dependence import DegreesOfFreedom
from ..storage.outdated import Correction
from .fitted import Fitted

_FEW_ROWS = Correction(
    "0.4.0",
    "the standard errors and p-values of estimates that rest on few rows or events, which were "
    "too small",
)
_WIDE_SELECTION = Correction(
    "0.5.0",
    "the selection among more columns than rows, which kept false columns and so gave intervals "
    "that were too short",
)


def corrections_to_inference(fitted: Fitted, degrees: list[DegreesOfFreedom]) -> list[Correction]:
    """Return the corrections that concern estimates of this fit with these degrees of freedom."""
    problem = fitted.problem
    options = problem.options
    is_calibrated = options.penalty is not None and options.criterion == "calibrated"
    concerns = {
        _FEW_ROWS: any(math.isfinite(each.rows) and not math.isinf(each.df) for each in degrees),
        _WIDE_SELECTION: is_calibrated and problem.design.n_usable > problem.nobs,
    }
    return [correction for correction, applies in concerns.items() if applies]
