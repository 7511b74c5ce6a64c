"""What summaries and warnings say."""

import math

from .._support.checks import listing
from .._support.warnings import (
    ConvergenceWarning,
    DataWarning,
    InferenceWarning,
    NbcregWarning,
    SeparationWarning,
)
from ..covariance.clusters import FEW_CLUSTERS
from ..estimation.cells import Cells
from ..estimation.likelihoods import Likelihood
from ..estimation.problem import Problem

SCALE = (
    "Signs, ratios and hypotheses like 'a = 0' or 'a = 2*b' mean what they do in OLS; "
    "'a = 0.3' is a statement on this scale."
)
PUBLISHED = (
    "The published procedure drops controls of moderate size, and can then reject a true "
    "hypothesis far too often. procedure='double' guards against that."
)
SHIFTED_NAMES = (
    "The names x1, x2, ... count the constant column too, where statsmodels skips it. Leave out "
    "add_constant: the cutpoints stand for the intercept."
)
UNCONVERGED = (
    "The solver did not converge, so these numbers are not to be relied on. Raise maxiter, or "
    "look for nearly collinear columns and extreme values."
)

# What `Comparison.concerns` can name, in the few words that a table has room for.
BRIEF = {
    "aliased": "constant or aliased",
    "separated": "perfect separation",
    "unbounded": "unbounded estimate",
    "unconverged": "not converged",
    "negative": "negative likelihood ratio",
    "crowded": "too many controls",
    "explained": "all but explained by the controls",
    "clusters": "too few clusters",
    "one cluster": "rests on one cluster",
    "few clusters": "few effective clusters",
    "restrictions": "many restrictions for the clusters",
}


def on_scale(likelihood: Likelihood) -> list[str]:
    if likelihood.has_dispersion:
        return []
    where = " That holds where the columns of scale are 0." * bool(likelihood.error_scale)
    return [f"{likelihood.link.meaning}{where} {SCALE}"]


def unidentified(cells: Cells) -> str:
    ends = [f"below {cells.high[0]:g}"] * math.isinf(cells.low[0])
    ends += [f"above {cells.low[-1]:g}"] * math.isinf(cells.high[-1])
    return (
        f"The data do not identify the response's distribution {' or '.join(ends)}, where it is "
        "censored. Means are NaN, as are quantiles and probabilities out there. Use which='cdf' "
        "or a quantile, within the known range."
    )


def selection(dropped: int, shown: int, protected: list[str]) -> list[str]:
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
    return [
        f"{count} dropped by the selection{hidden}. The selected rows' p-values take the selection "
        f"as given{exception}. For p-values that allow for it, for dropped columns too, use "
        "test_each() or linear_hypothesis()."
    ]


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


def tested_duplicates(names: list[str]) -> InferenceWarning:
    return InferenceWarning(
        f"A tested column is aliased with its duplicates {listing(names)}, which were left out. "
        "The test is about their combined effect."
    )


def separation(names: list[str]) -> SeparationWarning:
    return SeparationWarning(
        f"Perfect separation: the response is predicted without error by {listing(names)}, so the "
        "fit did not converge and has no standard errors or p-values. If a column is derived from "
        "the response, remove it; otherwise use fewer columns or a larger lam."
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


def unidentified_slopes(names: list[str]) -> str:
    return (
        f"{listing(names)} are aliased: each is a linear combination of other columns, some of "
        "which were not selected. Their coefficients stand for those columns too."
    )


def unbounded(names: list[str]) -> SeparationWarning:
    return SeparationWarning(
        f"Quasi-separation: {listing(names)} predict some rows perfectly, so their coefficients "
        "are unbounded and have no standard errors. Merge rare levels, or remove those columns."
    )


def collinear(names: list[str]) -> InferenceWarning:
    return InferenceWarning(
        f"Nearly collinear columns in the model: {listing(names)}. Others explain over 99.9% of "
        "each, so their separate coefficients are poorly determined; test them jointly."
    )


def crowded(columns: int, rows: float) -> InferenceWarning:
    return InferenceWarning(
        f"Too many controls for the sample: {columns} columns on {rows:.0f} informative rows. "
        "Tests reject too often beyond about one column in five rows; use fewer columns."
    )


def few_clusters_remedy(problem: Problem) -> str:
    if problem.likelihood.error_scale is not None:
        return "Pass use_t=True, or leave out scale= and use cov_type='CR2'."
    if problem.options.groups is not None and problem.options.groups.ndim == 2:
        return "Pass use_t=True, or cluster one way with cov_type='CR2'."
    return "Use cov_type='CR2'."


def few_clusters(count: int, remedy: str) -> InferenceWarning:
    return InferenceWarning(
        f"There are only {count} clusters. With fewer than {FEW_CLUSTERS}, cluster-robust "
        f"p-values are too small. {remedy}"
    )


def few_effective(names: list[str], clusters: float, remedy: str) -> InferenceWarning:
    return InferenceWarning(
        f"The estimate for {listing(names)} rests on about {clusters:.1f} effective clusters, so "
        f"cov_type='cluster' gives p-values that are too small. {remedy}"
    )


def one_cluster(names: list[str]) -> InferenceWarning:
    return InferenceWarning(
        f"The estimate for {listing(names)} rests on one cluster, whose own shock cannot be told "
        "from the effect. No cluster covariance can measure its error, so there is no p-value or "
        "interval. Add treated clusters, or cluster at a finer level if that can be defended."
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
    "With this link or so many ties, the correction for so many columns may leave a bias over 5%. "
    "If they are a factor's dummies, absorb it after a bar, and the bias is found by simulation."
)
FORM_UNCHECKED = (
    "The controls are linear. Whether splines and interactions would overturn this result was "
    "not checked, as that takes a while: ask for the test's form_sensitive, or fit "
    "with controls='flexible'."
)


def form_sensitive(pvalue: float) -> str:
    return (
        f"This result depends on the controls being linear. With splines and interactions, the "
        f"p-value is {pvalue:.2g}. Prefer fit(controls='flexible')."
    )


def all_named_dropped(names: list[str]) -> InferenceWarning:
    return InferenceWarning(
        f"The selection dropped every term that the formula names: {listing(names)}. summary() "
        "shows their own tests. To keep them, name them in unpenalized=, or pass penalty=None."
    )


def model_rejected(pvalue: float) -> str:
    return (
        f"The data reject the model (p {'< 1e-300' if pvalue < 1e-300 else f'= {pvalue:.1g}'} in "
        "test_constant_slopes()). Tests that a variable has no effect at all still hold, and so "
        "does treatment_effect(). get_margeff() and predictions rely on the model, and may be off."
    )


def doubtful_terms(doubts: dict[str, str], missing: list[str], method: str) -> InferenceWarning:
    name = next(iter(missing or doubts))
    text = f"Terms {listing(missing)} cannot be tested, and are NaN. " * bool(missing)
    others = [term for term in doubts if term not in missing]
    text += f"The tests of {listing(others)} are doubtful. " * bool(others)
    offer = " For the likelihood ratio's table call wald_test_terms(method='lr')." * (
        method != "lr"
    )
    return InferenceWarning(f"{text}For {name!r}: {doubts.get(name, '')}{offer}")


def hidden_factor(names: list[str]) -> InferenceWarning:
    return InferenceWarning(
        f"Columns {listing(names, 3)} look like the dummies of one factor. They were selected one "
        "by one, and the dropped ones matter jointly, which biases the tests. Write the factor as "
        "C(...) in a formula with select='terms', pass it as absorb=, or name its columns in "
        "unpenalized=."
    )


def hypothesis_concern(concern: str, tested: list[str], value: float, remedy: str) -> NbcregWarning:
    """`value` is the number that the concern is about, where there is one."""
    names = listing(tested)
    return {
        "one cluster": one_cluster(tested),
        "few clusters": few_effective(tested, value, remedy),
        "unbounded": SeparationWarning(
            f"Quasi-separation: the estimate for {names} is unbounded, so the Wald tests and "
            "intervals are NaN. Use method='lr' or 'score' where they have a value, or merge "
            "rare levels."
        ),
        "unconverged": ConvergenceWarning(UNCONVERGED),
        "negative": InferenceWarning(
            f"The likelihood ratio is negative ({value:.3g}) and is reported as 0: the "
            "constrained fit selected other columns than the free one, or shrank them less, and "
            "fits better. procedure='double' fits both on the same columns."
        ),
        "explained": InferenceWarning(
            f"The tested direction of {names} is all but explained by the controls, which leave "
            f"{value:.2%} of its variance. The test has little power; consider testing the "
            "related columns jointly."
        ),
        "restrictions": InferenceWarning(
            "The clusters are few for so many restrictions, so this Wald or score test rejects "
            "too often. Use linear_hypothesis(method='lr'), or test fewer restrictions."
        ),
        "clusters": InferenceWarning(
            "The hypothesis has as many rows as there are clusters to inform it, so the Godambe "
            "tests are NaN and the others unreliable. Test fewer restrictions."
        ),
    }[concern]
