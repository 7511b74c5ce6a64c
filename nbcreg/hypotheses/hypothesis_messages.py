"""What this feature says in its summaries and warnings."""

from .._support.checks import listing
from .._support.warnings import (
    ConvergenceWarning,
    InferenceWarning,
    NbcregWarning,
    SeparationWarning,
)
from ..covariance.small_samples import few_effective_clusters, one_cluster, one_row
from ..estimation.likelihoods import Likelihood
from ..estimation.problem import Problem
from ..fitting.fit_messages import UNCONVERGED

SCALE = (
    "Signs, ratios and hypotheses like 'a = 0' or 'a = 2*b' mean what they do in OLS; "
    "'a = 0.3' is a statement on this scale."
)


PUBLISHED = (
    "The published procedure drops controls of moderate size, and can then reject a true "
    "hypothesis far too often. procedure='double' guards against that."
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
    "one row": "rests on one row",
    "few clusters": "few effective clusters",
    "restrictions": "many restrictions for the clusters",
}


def on_scale(likelihood: Likelihood) -> list[str]:
    if likelihood.has_dispersion:
        return []
    where = " That holds where the columns of scale are 0." * bool(likelihood.error_scale)
    return [f"{likelihood.link.meaning}{where} {SCALE}"]


def tested_duplicates(names: list[str]) -> InferenceWarning:
    return InferenceWarning(
        f"A tested column is aliased with its duplicates {listing(names)}, which were left out. "
        "The test is about their combined effect."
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


def doubtful_terms(doubts: dict[str, str], missing: list[str], method: str) -> InferenceWarning:
    name = next(iter(missing or doubts))
    text = f"Terms {listing(missing)} cannot be tested, and are NaN. " * bool(missing)
    others = [term for term in doubts if term not in missing]
    text += f"The tests of {listing(others)} are doubtful. " * bool(others)
    offer = " For the likelihood ratio's table call wald_test_terms(method='lr')." * (
        method != "lr"
    )
    return InferenceWarning(f"{text}For {name!r}: {doubts.get(name, '')}{offer}")


def hypothesis_concern(
    concern: str, tested: list[str], value: float, remedy: Problem
) -> NbcregWarning:
    """`value` is the number that the concern is about, where there is one."""
    names = listing(tested)
    return {
        "one cluster": one_cluster(tested),
        "one row": one_row(tested),
        "few clusters": few_effective_clusters(tested, value, remedy),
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
