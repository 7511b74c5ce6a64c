"""What this feature says in its summaries and warnings."""

from ..._support.checks import listing
from ..._support.warnings import InferenceWarning
from ...data.dataset import Dataset
from ..estimands import Functional

STILL_ROWS_REFUSED = (
    "Some absorbed levels have all of their responses at one end, and were not fitted. Their "
    "groups and their elasticities are unknown, so by= and method='eydx' or 'eyex' are not "
    "available. Fit each group apart with subset=, and use method='dydx'."
)


def of_margins(dataset: Dataset, functional: Functional, binary: list[str]) -> list[str]:
    text = [
        "These effects assume the model: that each variable only shifts g(y). treatment_effect() "
        "does not. Standard errors allow for the estimate of g, and take the selection as given."
    ]
    if binary:
        text.append(
            f"{listing(binary)} take only the values 0 and 1, and got a derivative. For the "
            "change from 0 to 1 pass dummy=True."
        )
    in_units = not functional.is_index and not functional.label.startswith("P(")
    return (
        text
        + dataset.response.code_note * in_units
        + still_rows(dataset) * (not functional.is_index)
    )


def still_rows(dataset: Dataset) -> list[str]:
    if not dataset.absorbed or dataset.absorbed.moving_share == 1:
        return []
    return [
        f"{1 - dataset.absorbed.moving_share:.0%} of the rows lie in levels whose responses are "
        "all at one end. They were left out of the fit, and count here with an effect of 0."
    ]


def contradicted(effects: dict[str, tuple[float, float]]) -> InferenceWarning:
    """`effects` holds the model's value and the corrected one."""
    shown = "; ".join(
        f"{label!r} is {model:.4g} by the model and {corrected:.4g} once corrected"
        for label, (model, corrected) in list(effects.items())[:4]
    )
    more = f"; and {len(effects) - 4} more" * (len(effects) > 4)
    return InferenceWarning(
        f"The residuals contradict the model's average effects: {shown}{more}. Use "
        "treatment_effect(), which holds when the model does not."
    )


def unidentified_effects(labels: list[str]) -> InferenceWarning:
    return InferenceWarning(
        f"The effects of {listing(labels)} are not identified, and are NaN: absorbed effects or "
        "other columns stand for them. Absorb fewer factors, or leave out an aliased column."
    )


def failed_resamples(failed: int, replications: int) -> InferenceWarning:
    return InferenceWarning(
        f"{failed} of {replications} resamples did not converge or gave no effect, and were left "
        "out."
    )


def resampling_fault(fault: str) -> InferenceWarning:
    return InferenceWarning(
        f"Resampled errors cannot follow the fit's covariance. {fault} Leave out replications=."
    )
