"""The check of an answer against estimators that make other assumptions.

Each verb states its own `Answer`, gathers the opinions that apply, and hands them to
`disagreement_warnings`. The check never changes a number.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from .._support.tolerances import TINY
from .._support.warnings import InferenceWarning, NbcregWarning, with_label
from ..covariance.null_distributions import two_sided

# Estimates in the same units disagree if their gap is significant at this familywise level, and
# at least this share of the answer. benchmarks/evidence/marginal_effects.py counts the warnings
# under a true model.
_GAP_LEVEL = 0.025
_MATERIAL_SHARE = 0.1
# Estimates in different units disagree if their tests at this level reach different conclusions,
# and their normal scores are this far apart. That is about one standard deviation of the gap
# between two valid tests of a policy, whose scores have a correlation of 0.8 on real panels.
# benchmarks/evidence/placebo_laws.py measures the false alarms, and the false findings that go
# unwarned.
TEST_LEVEL = 0.05
_SCORES_APART = 0.6
_MOST_SHOWN = 4


@dataclass(frozen=True)
class Answer:
    """An estimate, and what it rests on.

    Attributes
    ----------
    source : str
        The estimator, in words that follow "by", such as "the model".
    assumption : str
        What it needs, in words that follow "assumes that".
    value : float
    pvalue : float
        For the hypothesis of no effect.
    units : str
        Words that follow the value, if it is not in the units of the verb's own result.
    """

    source: str
    assumption: str
    value: float
    pvalue: float = math.nan
    units: str = ""

    @property
    def score(self) -> float:
        """The standard normal value that has the estimate's sign and its p-value."""
        return math.copysign(ndtri(max(self.pvalue, TINY) / 2), self.value)

    def __str__(self) -> str:
        pvalue = "" if math.isnan(self.pvalue) else f" (p = {self.pvalue:.2g})"
        return f"{self.value:.4g} {self.units}".rstrip() + f"{pvalue} by {self.source}"


@dataclass(frozen=True, kw_only=True)
class Opinion(Answer):
    """Another estimator's answer to the same question.

    Attributes
    ----------
    depends_on : str
        What decides between the two, in words that follow "depends on".
    advice : str
        A sentence that says how to get this estimate, or what to do instead.
    statistic : float
        The t statistic behind the p-value.
    gap_error : float or None
        The standard error of the difference from the answer. It is None if the two are in
        different units, so that only their tests can be compared.
    gap_df : float
        The degrees of freedom of `gap_error`.
    """

    depends_on: str
    advice: str
    statistic: float = math.nan
    gap_error: float | None = None
    gap_df: float = math.inf

    def contradicts(self, answer: Answer, n_checks: int = 1) -> bool:
        """Return whether the two differ by more than chance, and in a way that matters."""
        if self.gap_error is not None:
            gap = abs(self.value - answer.value)
            pvalue = two_sided(np.array(gap / max(self.gap_error, TINY)), self.gap_df)
            return bool(
                pvalue < _GAP_LEVEL / n_checks and gap > _MATERIAL_SHARE * abs(answer.value)
            )
        # A test that only has fewer degrees of freedom does not disagree, so its t statistic must
        # contradict the answer too.
        return all(
            abs(own - answer.score) > _SCORES_APART
            and _conclusion(own) != _conclusion(answer.score)
            for own in (self.score, self.statistic)
        )


def _conclusion(score: float) -> float:
    """Return the sign of a significant effect, or else 0."""
    return float(np.sign(score) * (abs(score) > -ndtri(TEST_LEVEL / 2)))


@dataclass(frozen=True)
class Check:
    """One effect's answer, and the opinions on it."""

    label: str
    answer: Answer
    opinions: list[Opinion]


def disagreement_warnings(checks: list[Check]) -> list[NbcregWarning]:
    """Return one warning for all answers that an opinion contradicts, or none.

    It gives both numbers, the assumption of each, and what to do.
    """
    n_checks = sum(bool(check.opinions) for check in checks)
    disputes = [
        (check, against)
        for check in checks
        if (against := [o for o in check.opinions if o.contradicts(check.answer, n_checks)])
    ]
    if not disputes:
        return []
    numbers = [
        f"{check.label!r} is {check.answer}, but {' and '.join(map(str, against))}"
        for check, against in disputes[:_MOST_SHOWN]
    ]
    if len(disputes) > _MOST_SHOWN:
        numbers.append(f"and so for {len(disputes) - _MOST_SHOWN} more")
    opinions = [opinion for _, against in disputes for opinion in against]
    assumptions = [
        f"{each.source[0].upper()}{each.source[1:]} assumes that {each.assumption}."
        for each in [check.answer for check, _ in disputes] + opinions
    ]
    sentences = [
        f"The effect depends on {opinions[0].depends_on}: {'; '.join(numbers)}.",
        *assumptions,
        *(opinion.advice for opinion in opinions),
    ]
    warning = InferenceWarning(" ".join(dict.fromkeys(sentences)))
    return [with_label(warning, "another estimator disagrees")]
