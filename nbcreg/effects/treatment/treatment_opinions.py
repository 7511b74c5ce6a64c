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
    """Warn if estimators with other assumptions contradict a difference in differences in means.

    Least squares assumes parallel trends in y, which rules them out on most other scales (Roth and
    Sant'Anna, 2023). So its effect, the only one in `estimates`, is compared with others, such as
    that of the test on ranks. That needs a policy: a treatment that stays on once a unit of a panel
    adopts it. Without one there are no notes.

    The size of the effect is compared too, if it can be put in the response's units. A `relative`
    effect r on the treated is δ / (ȳ − δ), for their observed mean ȳ, so that δ = ȳr / (1 + r).
    """
    tested = treatment.positions[treatment.main]
    columns_of = fitted.dataset.as_given.variable_columns()
    # Besides the absorbed factors, these controls may be the panel's units and periods.
    variables = [c.name for c in identification.controls if not c.is_absorbed]
    variables = [name for name in variables if name in columns_of]
    policy = find_policy(fitted, int(tested[0]), variables)
    if policy is None:
        return []
    # The sign is -1 if the rows under the policy are the treatment's reference arm.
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
    """Warn of instrumented effects, `ours`, that disagree with two-stage least squares, `linear`.

    Both lists have an estimate for each of the `labels`, with its influence function on the rows of
    the sample `whole`. The two estimators share most of their error, so the standard error of their
    gap comes from the difference of their influence functions, as in Hausman's (1978) test. The
    texts state what each estimator assumes, for the warning.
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
    """Return an estimate from a subsample, with its per-row arrays extended to all `n_rows` rows.

    `rows` are the subsample's positions. The other rows get an influence, a weight and a residual
    of 0, so that estimates from different subsamples can be subtracted.
    """

    def spread(values: Array) -> Array:
        result = np.zeros(n_rows, values.dtype)
        result[rows] = values
        return result

    parts = estimate.influence, estimate.weights, estimate.residuals, estimate.arms
    return Estimate(estimate.value, *map(spread, parts))
