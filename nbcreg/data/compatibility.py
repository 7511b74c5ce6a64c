"""The pairs of options that cannot go together. docs/options.md lists the same pairs."""

from collections.abc import Iterable

_NEED_FULL_LIKELIHOOD = ["status=", "upper=", "scale=", "absorb="]
# Any of these options makes the model use the full likelihood.
FULL = ["likelihood='full'", *_NEED_FULL_LIKELIHOOD]

# Each entry refuses any option of its first list together with any option of its second list. Its
# text gives the reason and a remedy.
REFUSED = [
    (
        _NEED_FULL_LIKELIHOOD,
        ["likelihood='composite'"],
        "The first needs the full likelihood. Leave out likelihood=, or pass 'full'.",
    ),
    (
        FULL,
        ["thresholds=", "threshold_weights="],
        "The full likelihood puts a cutpoint between every two neighbouring values of the "
        "response. Leave out thresholds= and threshold_weights=.",
    ),
    (
        ["status="],
        ["upper="],
        "Leave out status=, and write each censored row as an interval with an infinite end.",
    ),
    (["freq_weights="], ["weights="], "Give one of them, not both."),
    (
        [*FULL, "link='cloglog'", "link='loglog'"],
        ["solver='paper'"],
        "The paper's solver needs a loss of bounded curvature. Use solver='fast'.",
    ),
    (
        ["scale="],
        ["procedure='published'"],
        "The penalized slopes would depend on where the columns of the error scale are centred. "
        "Use procedure='double'.",
    ),
    (
        ["select='terms'", "bias_correction=True", "absorb="],
        ["procedure='published'"],
        "The paper's procedure penalizes single columns, and corrects no bias. Use "
        "procedure='double'.",
    ),
    (
        ["absorb="],
        ["scale="],
        "A level with few rows cannot separate its fixed effect from its error scale. Instead of "
        "absorbing the factor, write it in the formula as C(...).",
    ),
    (
        ["absorb="],
        ["criterion='cv'"],
        "A held-out row may belong to a level that has no fitted effect. Leave out criterion=, or "
        "write the factor in the formula as C(...) instead of absorbing it.",
    ),
    (
        ["absorb="],
        ["strata"],
        "The design's variance does not allow for absorbed effects. Write the factor in the "
        "formula as C(...) instead of absorbing it.",
    ),
    (
        ["scale=", "two-way groups"],
        ["cov_type='CR2'"],
        "The CR2 adjustment assumes one-way clusters and a constant error scale. Use "
        "cov_type='cluster'.",
    ),
    (
        ["freq_weights="],
        ["cov_type='HAC'"],
        "Frequency weights do not say how the repeated rows are ordered in time. Repeat the rows "
        "in the data, and leave out freq_weights=.",
    ),
    (
        ["controls='flexible'", "controls='regressor'"],
        ["scale=", "procedure='published'", "penalty=None"],
        "Nonlinear controls need the penalized double-selection procedure and a constant error "
        "scale. Leave out one of the two options.",
    ),
    (
        ["controls='regressor'"],
        ["status=", "upper=", "absorb="],
        "A scikit-learn regressor can use neither censored responses nor absorbed effects. Use "
        "controls='flexible'.",
    ),
]


def check_pairs(options: Iterable[str]) -> None:
    """Raise a ValueError if any of `options`, spelled as in `REFUSED`, cannot go together.

    The message covers every conflict, so that following its advice does not meet another refusal.
    """
    given = set(options)
    conflicts = []
    for first_options, second_options, advice in REFUSED:
        first = [option for option in first_options if option in given]
        second = [option for option in second_options if option in given]
        if first and second:
            # Of the first options the last is named, since it may have implied the earlier ones:
            # status= implies likelihood='full', which the user did not write.
            conflicts += [f"{first[-1]} and {option} cannot go together." for option in second]
            conflicts.append(advice)
    if conflicts:
        raise ValueError(" ".join(conflicts))
