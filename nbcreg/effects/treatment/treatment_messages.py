"""What this feature says in its summaries and warnings."""

from ..._support.checks import listing
from ..._support.warnings import InferenceWarning
from ...data.dataset import Dataset
from ..subgroups import constant_groups_sentences as still_rows

# Staiger and Stock's (1997) rule for the first stage's F.
WEAK_INSTRUMENT = 10


REFUSALS = {
    "censored": "treatment_effect() needs the response of every row, and {y!r} is censored. Use "
    "get_margeff(which='cdf', y=...), which assumes the model.",
    "labels": "{y!r} holds labels, which have no units for a mean or a quantile. Use which='cdf' "
    "with a label as y=, or give the labels numbers.",
    "learner": "With controls= a regressor, the columns of {name!r}, and of an instrument in the "
    "formula, must be in unpenalized=. Name them there.",
    "quantiles of a number": "{name!r} is a number, which has no arms whose quantiles could be "
    "compared. Use which='cdf', or get_margeff(which='quantile'), which assumes the model.",
    "treated of a number": "{name!r} is a number, so no rows are the treated. Leave out on=, or "
    "name a group with by=.",
    "instrument": "instrument= gives the compliers' effect on the mean or a probability, and "
    "cannot go together with a quantile or on='treated'. Use which='mean' or 'cdf'.",
    "instrumented factor": "One instrument cannot identify each level of {name!r}. Make it 0/1 or "
    "a number.",
    "relative compliers": "relative=True with instrument= needs a 0/1 treatment, and {name!r} is a "
    "number. Leave out relative=.",
    "still rows": "Some absorbed levels have all of their responses at one end, and were not "
    "fitted, so by= and quantiles are not available. Write the factor as C(...).",
}


def assumptions(assigned: str, treatment: str, is_number: bool, dataset: Dataset) -> list[str]:
    given = "the controls" + " and the absorbed effects" * bool(dataset.absorbed)
    text = [f"Assumed: given {given}, {assigned!r} is as good as randomly assigned"]
    if assigned == treatment:
        text[0] += ". The model for the response need not be right."
    else:
        text[0] += f", acts only through {treatment!r}, and moves that one way."
        text.append(
            "Intervals and p-values are Anderson and Rubin's, and hold for a weak instrument."
        )
    if is_number or (dataset.absorbed and len(dataset.absorbed.names) > 1):
        text.append(
            "Where effects differ in ways that the model misses, rows count by how much of "
            f"{assigned!r} the controls leave unexplained, as in least squares."
        )
    return text + still_rows(dataset) * (assigned == treatment)


def empty_arm(name: str, in_group: bool, absorbed: bool) -> str:
    where = " in some group of by=" * in_group + ", within absorbed levels that hold all" * absorbed
    remedy = "Merge rare levels or groups" + ", or absorb a coarser factor" * absorbed
    return (
        f"A level of {name!r} has fewer than two rows{where}, so there is no comparison. {remedy}."
    )


def no_overlap(name: str) -> str:
    return (
        f"The controls or the absorbed effects determine {name!r}, so there is no overlap, and its "
        "effect is not identified. Leave out what it is computed from."
    )


def no_baseline(label: str, value: float) -> str:
    return (
        f"relative=True needs an untreated value above 0, and that of {label!r} "
        f"is {value:.4g}. Leave out relative=, or ask for a higher quantile."
    )


def no_first_stage(instrument: str, treatment: str) -> str:
    return f"{instrument!r} does not move {treatment!r} at all. Give another instrument."


def weak_instrument(name: str, statistic: float) -> InferenceWarning:
    return InferenceWarning(
        f"{name!r} is a weak instrument: its first stage has F = {statistic:.1f}. The estimate and "
        "its standard error are unreliable. Report conf_int(), which holds, and may be unbounded."
    )


def at_heaps(labels: list[str]) -> str:
    return (
        f"The quantiles of {listing(labels)} lie at or near tied values. Their intervals and "
        "p-values invert those of each arm's distribution function, and are conservative. The "
        "standard error only restates the interval's width, if it has one. See which='cdf'."
    )


def incomparable(name: str, rows: int) -> InferenceWarning:
    return InferenceWarning(
        f"{rows} rows lie in absorbed levels that lack a level of {name!r}. They allow no "
        "comparison, and the effect is that on the other rows. To keep them, absorb a coarser "
        "factor."
    )


def poor_overlap(arm: str, share: float) -> InferenceWarning:
    return InferenceWarning(
        f"Overlap is poor: {share:.0%} of the rows have almost no chance of {arm}. Their weights "
        "are capped, and their outcomes there are extrapolated. Try on='treated', or fit the rows "
        "that could be in either arm."
    )


def thin_arm(arm: str, rows: int) -> InferenceWarning:
    return InferenceWarning(
        f"The arm {arm} has only {rows} effective rows, so the intervals are too short. Merge "
        "arms, or add rows."
    )


def carried_by_few(labels: list[str], rows: float) -> InferenceWarning:
    return InferenceWarning(
        f"A few rows carry the estimate of {listing(labels)}: about {rows:.1f} make up its "
        "variance, so its interval may be too short. See which='median' or 'cdf', and look for "
        "errors among the extreme responses."
    )


def weak_baseline(labels: list[str]) -> InferenceWarning:
    return InferenceWarning(
        f"The untreated value of {listing(labels)} is poorly determined, so the ratio is too. Its "
        "interval is Fieller's, and may be unbounded. Prefer the effect without relative=."
    )
