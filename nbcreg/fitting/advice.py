"""Check that a remedy is available for a fit, before a message recommends it."""

from ..data.compatibility import check_pairs
from .fitted import Fitted


def would_accept(fitted: Fitted, option: str) -> bool:
    """Return whether `option`, written as for `check_pairs`, goes with the fit's other options."""
    problem = fitted.problem
    if option == "absorb=" and problem.likelihood.has_dispersion:
        return False  # The linear model has no such argument.
    if option == "penalty=None" and problem.design.n_usable + 2 > problem.nobs:
        return False
    in_use = [f"{name}={choice!r}" for name, choice in problem.options.kinds.items()]
    try:
        check_pairs([*fitted.dataset.arguments, *in_use, option])
    except ValueError:
        return False
    return True


def can_test_any_column(fitted: Fitted) -> bool:
    """Return False if a regressor fitted the controls, so only unpenalized columns have tests."""
    return fitted.problem.options.controls != "regressor"
