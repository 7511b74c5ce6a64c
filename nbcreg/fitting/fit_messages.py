"""The warnings about a fit that tests and marginal effects repeat."""

from .._support.checks import listing
from .._support.warnings import InferenceWarning, SeparationWarning

UNCONVERGED = (
    "The solver did not converge, so these numbers are not to be relied on. Raise maxiter, or "
    "look for nearly collinear columns and extreme values."
)


def separation(names: list[str]) -> SeparationWarning:
    """Return the warning that these columns predict the response perfectly in every row."""
    return SeparationWarning(
        f"Perfect separation: the response is predicted without error by {listing(names)}, so the "
        "fit did not converge and has no standard errors or p-values. If a column is derived from "
        "the response, remove it; otherwise use fewer columns, or a penalty with a larger lam."
    )


def unbounded(names: list[str]) -> SeparationWarning:
    """Return the warning that these columns predict some rows perfectly."""
    return SeparationWarning(
        f"Quasi-separation: {listing(names)} predict some rows perfectly, so their coefficients "
        "are unbounded and have no standard errors. Merge rare levels, or remove those columns."
    )


def crowded(columns: int, rows: float) -> InferenceWarning:
    """Return the warning that there are too many columns for the informative rows."""
    return InferenceWarning(
        f"Too many controls for the sample: {columns} columns on {rows:.0f} informative rows. "
        "Tests reject too often beyond about one column in five rows; use fewer columns."
    )


def too_many_signals(n_found: int, n_candidates: int, rows: float, harm: str) -> InferenceWarning:
    """Return the warning that a selection has too few rows. `harm` says what can then go wrong."""
    return InferenceWarning(
        f"The signals may be too many for the rows: the search chose {n_found} of {n_candidates} "
        f"candidates on {rows:.0f} informative rows. {harm} Add rows, or leave out candidates on "
        "other grounds."
    )


def aliased_by_effects(names: list[str]) -> InferenceWarning:
    """Return the warning that a combination of these columns is collinear with absorbed effects."""
    return InferenceWarning(
        f"The absorbed effects stand for a combination of {listing(names)}, so none of these is "
        "identified, and they have no standard errors. Leave one out as the reference; for leads "
        "and lags, see event_study()."
    )
