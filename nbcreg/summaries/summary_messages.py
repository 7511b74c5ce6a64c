"""What this feature says in its summaries and warnings."""

from .._support.checks import listing
from .._support.warnings import InferenceWarning


def selection(dropped: int, shown: int, protected: list[str], testable: bool) -> list[str]:
    """Say what was dropped and which p-values allow for it."""
    if not dropped:
        return []
    exception = ""
    if protected:
        exception = f", except those of {listing(protected)}, whose predictors were added"
    count = "1 column was" if dropped == 1 else f"{dropped} columns were"
    hidden = (
        " and not shown" if not shown else f", and {dropped - shown} not shown" * (dropped > shown)
    )
    advice = (
        " For p-values that allow for it, for dropped columns too, use test_each() or "
        "linear_hypothesis()."
    )
    return [
        f"{count} dropped by the selection{hidden}. The selected rows' p-values take the selection "
        f"as given{exception}.{advice if testable else ''}"
    ]


def collinear(names: list[str]) -> InferenceWarning:
    return InferenceWarning(
        f"Nearly collinear columns in the model: {listing(names)}. Others explain over 99.9% of "
        "each, so their separate coefficients are poorly determined; test them jointly."
    )


def model_rejected(pvalue: float, effects: str) -> str:
    return (
        f"The data reject the model (p {'< 1e-300' if pvalue < 1e-300 else f'= {pvalue:.1g}'} in "
        f"test_constant_slopes()). Tests that a variable has no effect at all still hold{effects}. "
        "get_margeff() and predictions rely on the model, and may be off."
    )
