"""Second opinions on a treatment effect: ranks for a policy, and 2SLS for an instrument."""

from dataclasses import replace

import numpy as np

from ..._support.typing import Array
from ..._support.warnings import NbcregWarning
from ...covariance.estimates import Estimates
from ...fitting.fitted import Fitted
from ...opinions.policy import find_policy
from ...opinions.policy_opinions import EffectOnMean, policy_notes
from ...opinions.second_opinion import Answer, Check, Opinion, disagreement_warnings
from ..estimate import Estimate, with_covariance
from ..marginal.refitting import fit_of_test
from .assignment import Assignment
from .identification_step import Identification
from .sample import Sample


def notes_on_trends(
    fitted: Fitted,
    treatment: Assignment,
    identification: Identification,
    estimates: Estimates,
    relative: bool,
    on_treated: bool,
) -> list[str | NbcregWarning]:
    """Check a difference in differences on the mean, which is the one effect of `estimates`.

    Parallel trends in y rule them out on most other scales (Roth and Sant'Anna, 2023).
    """
    tested = treatment.positions[treatment.main]
    columns_of = fitted.dataset.as_given.variable_columns()
    variables = [c.name for c in identification.controls if not c.is_absorbed]
    variables = [name for name in variables if name in columns_of]
    policy = find_policy(fitted, int(tested[0]), variables)
    if policy is None:
        return []
    first_row_agrees = policy.treated[0] == (treatment.values[0] == 1)
    policy = replace(policy, sign=1 if first_row_agrees else -1)
    own_columns = {j for name in variables for j in columns_of[name]} | set(treatment.positions)
    if len(fitted.names) > len(own_columns):
        # The user's fit may have dropped the treatment, or a control that predicts it.
        fitted = fit_of_test(fitted.form_for(tested), tested)
    value = estimates.values[0]
    assumption = f"trends are parallel in {fitted.dataset.response.name!r} itself"
    answer = Answer("least squares", assumption, value, estimates.pvalues[0])
    effect = None
    if not relative:
        effect = EffectOnMean(value * policy.sign * policy.treated, is_relative=False)
    elif on_treated and policy.sign == 1 and value > -1:
        amount = policy.treated_mean * value / (1 + value)
        effect = EffectOnMean(amount * policy.treated, is_relative=True)
    return policy_notes(fitted, policy, treatment.labels[0], answer, effect)


def warnings_on_instrument(
    whole: Sample, labels: list[str], ours: list[Estimate], linear: list[Estimate]
) -> list[NbcregWarning]:
    """Check effects with an instrument against those of two-stage least squares, `linear`.

    All estimates are on the rows of `whole`. The two share most of their error, so their gap is
    judged by its own influence function, as in Hausman's (1978) test.
    """
    gaps = with_covariance(whole.problem, [a - b for a, b in zip(ours, linear, strict=True)])
    checks = []
    for i, label in enumerate(labels):
        answer = Answer(
            "the estimate reported here",
            "rows with like controls occur with every value of the instrument, or that the fitted "
            "curves hold where they do not",
            ours[i].value,
        )
        opinion = Opinion(
            "two-stage least squares",
            "the controls enter linearly, and that the effect does not vary with them",
            linear[i].value,
            depends_on="how the controls enter",
            advice="If a control all but determines the instrument, as at a cutoff, pass "
            "design='additive'. Otherwise report both: the second is in least_squares.",
            gap_error=gaps.standard_errors[i],
            gap_df=gaps.df[i],
        )
        checks.append(Check(label, answer, [opinion]))
    return disagreement_warnings(checks)


def on_all_rows(estimate: Estimate, rows: Array, n_rows: int) -> Estimate:
    """Return an estimate from some `rows` as one from all, in which the others have no part."""

    def spread(values: Array) -> Array:
        result = np.zeros(n_rows, values.dtype)
        result[rows] = values
        return result

    parts = estimate.influence, estimate.weights, estimate.residuals, estimate.arms
    return Estimate(estimate.value, *map(spread, parts))
