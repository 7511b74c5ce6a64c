"""What this feature says in its summaries and warnings."""

import math

from .._support.checks import listing
from .._support.warnings import DataWarning, InferenceWarning, NbcregWarning, SeparationWarning

SHIFTED_NAMES = (
    "The names x1, x2, ... count the constant column too, where statsmodels skips it. Leave out "
    "add_constant: the cutpoints stand for the intercept."
)


UNCONVERGED = (
    "The solver did not converge, so these numbers are not to be relied on. Raise maxiter, or "
    "look for nearly collinear columns and extreme values."
)


def redundant_columns(constant: list[str], duplicates: dict[str, str]) -> list[NbcregWarning]:
    notes: list[NbcregWarning] = []
    if constant:
        notes.append(
            DataWarning(
                f"Constant columns are left out ({len(constant)}): {listing(constant, 4)}. The "
                "model needs no intercept column."
            )
        )
    if duplicates:
        pairs = ", ".join(f"{a!r} (as {b!r})" for a, b in list(duplicates.items())[:3])
        notes.append(
            DataWarning(
                f"Columns that duplicate another up to unit and origin are left out "
                f"({len(duplicates)}): {pairs}{', ...' if len(duplicates) > 3 else ''}. The one "
                "that stays stands for both."
            )
        )
    return notes


def aliased_columns(names: list[str]) -> DataWarning:
    return DataWarning(
        f"Aliased columns, which are linear combinations of others, are left out ({len(names)}): "
        f"{listing(names, 4)}. To choose which go, remove some yourself."
    )


def separation(names: list[str]) -> SeparationWarning:
    return SeparationWarning(
        f"Perfect separation: the response is predicted without error by {listing(names)}, so the "
        "fit did not converge and has no standard errors or p-values. If a column is derived from "
        "the response, remove it; otherwise use fewer columns, or a penalty with a larger lam."
    )


def near_leak(name: str, correlation: float) -> DataWarning:
    return DataWarning(
        f"Column {name!r} all but determines the response (rank correlation {correlation:.4f}). "
        "If it is derived from the response, remove it."
    )


def exact_leak(names: list[str]) -> DataWarning:
    return DataWarning(
        f"The response is an exact function of {listing(names)}. If one of them is derived from "
        "the response, remove it."
    )


def unbounded(names: list[str]) -> SeparationWarning:
    return SeparationWarning(
        f"Quasi-separation: {listing(names)} predict some rows perfectly, so their coefficients "
        "are unbounded and have no standard errors. Merge rare levels, or remove those columns."
    )


def crowded(columns: int, rows: float) -> InferenceWarning:
    return InferenceWarning(
        f"Too many controls for the sample: {columns} columns on {rows:.0f} informative rows. "
        "Tests reject too often beyond about one column in five rows; use fewer columns."
    )


def absorbed_columns(names: list[str], factors: list[str]) -> DataWarning:
    return DataWarning(
        f"The effects of {listing(factors)} absorb these columns, which are left out "
        f"({len(names)}): {listing(names, 4)}. To estimate them, absorb fewer factors."
    )


def uncorrected_bias(bias: float, at_least: bool) -> InferenceWarning:
    size = f"{bias:.0%} or more" if at_least else f"about {bias:.0%}"
    return InferenceWarning(
        f"With so many columns or levels for the rows, every slope is overstated, by {size} "
        "(the incidental parameters bias). Pass bias_correction=True. Ratios of "
        "slopes, and the signs of slopes, are not affected."
    )


def inexact_factor(names: list[str], share: float) -> InferenceWarning:
    return InferenceWarning(
        f"The simulated bias correction may be off by up to {share:.1%}, which standard errors "
        f"leave out. Widen the intervals of {listing(names)} by that share of the slope. Tests "
        "that a slope is 0, and ratios of slopes, are not affected."
    )


def remaining_bias(share: float) -> InferenceWarning:
    missed = "did not converge" if math.isinf(share) else f"missed the estimate by {share:.0%}"
    return InferenceWarning(
        f"The slopes may stay biased: panels simulated from the fit {missed}, as happens with few "
        "rows a level and a nearly perfect fit. Rely on their signs and ratios, or absorb a "
        "coarser factor."
    )


def aliased_by_effects(names: list[str]) -> InferenceWarning:
    return InferenceWarning(
        f"The absorbed effects stand for a combination of {listing(names)}, so none of these is "
        "identified, and they have no standard errors. Leave one out as the reference; for leads "
        "and lags, see event_study()."
    )


FIRST_ORDER_ONLY = (
    "With this link or so many ties, the correction for so many columns may leave a bias over 5%."
)
ABSORB_THE_FACTOR = (
    " If they are a factor's dummies, absorb it after a bar, and the bias is found by simulation."
)


def all_named_dropped(names: list[str], can_unpenalize: bool) -> InferenceWarning:
    alternative = ", or pass penalty=None" if can_unpenalize else ""
    return InferenceWarning(
        f"The selection dropped every term that the formula names: {listing(names)}. summary() "
        f"shows their own tests. To keep them, name them in unpenalized={alternative}."
    )


def hidden_factor(names: list[str], can_absorb: bool) -> InferenceWarning:
    absorb = " pass it as absorb=," if can_absorb else ""
    return InferenceWarning(
        f"Columns {listing(names, 3)} look like the dummies of one factor. They were selected one "
        "by one, and the dropped ones matter jointly, which biases the tests. Write the factor as "
        f"C(...) in a formula with select='terms',{absorb} or name its columns in "
        "unpenalized=."
    )
