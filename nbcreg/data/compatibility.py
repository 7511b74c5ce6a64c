"""The pairs of options that cannot go together. docs/options.md lists them."""

from collections.abc import Iterable

_NEED_FULL = ["status=", "upper=", "scale=", "absorb="]
FULL = ["likelihood='full'", *_NEED_FULL]

# Any option of the first list with any of the second, and what to do.
REFUSED = [
    (
        _NEED_FULL,
        ["likelihood='composite'"],
        "The composite likelihood cannot serve it. Leave out likelihood=, or pass 'full'.",
    ),
    (
        FULL,
        ["thresholds=", "threshold_weights="],
        "The full likelihood has a cutpoint between each two values. Leave out the second.",
    ),
    (["status="], ["upper="], "Write a censored row as an interval with an infinite end."),
    (["freq_weights="], ["weights="], "Give one of them, not both."),
    (
        [*FULL, "link='cloglog'", "link='loglog'"],
        ["solver='paper'"],
        "That solver needs a loss of bounded curvature. Use solver='fast'.",
    ),
    (
        ["scale="],
        ["procedure='published'"],
        "A penalized slope depends on the origin of the error scale's columns. Use "
        "procedure='double'.",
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
        "A few rows of a level cannot tell its effect from its scale. Write the factor as C(...).",
    ),
    (
        ["absorb="],
        ["criterion='cv'"],
        "A held-out row's level may have no effect. Use another criterion, or write the factor "
        "as C(...).",
    ),
    (
        ["scale=", "two-way groups"],
        ["cov_type='CR2'"],
        "Its adjustment is for one clustering of homoscedastic errors. Use cov_type='cluster'.",
    ),
    (
        ["freq_weights="],
        ["cov_type='HAC'"],
        "Repeated rows have no order in time. Repeat them in the data.",
    ),
    (
        ["controls='flexible'", "controls='regressor'"],
        ["scale=", "procedure='published'", "penalty=None"],
        "Such controls are chosen by the double procedure, for homoscedastic errors. Leave out "
        "the second.",
    ),
    (
        ["controls='regressor'"],
        ["status=", "upper=", "absorb="],
        "A regressor needs the response of every row, and has no effects. Use controls='flexible'.",
    ),
]


def check_pairs(options: Iterable[str]) -> None:
    """Refuse the first pair of `options`, written as in `REFUSED`, that cannot go together."""
    given = set(options)
    for first, second, remedy in REFUSED:
        # The last of a list is the most particular: the option that the user did write.
        if (a := [o for o in first if o in given]) and (b := [o for o in second if o in given]):
            raise ValueError(f"{a[-1]} and {b[-1]} cannot go together. {remedy}")
