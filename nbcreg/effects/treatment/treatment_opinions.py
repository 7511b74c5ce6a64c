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
    Sant'Anna, 2023). So `policy_notes` compares its effect, the only one in `estimates`, with a
    test that needs no scale: whether the adopters' ranks among the other units change. Small counts
    also get Poisson regression. Both need a policy, which is a treatment that stays on once a unit
    of a panel adopts it. Without one there are no notes.

    The effect's size is compared too, if it gives the policy's effect δ in the response's units. A
    `relative` effect r on the treated is δ / (ȳ − δ), for their mean ȳ, so that δ = ȳr / (1 + r).
    """
    tested = treatment.positions[treatment.main]  # The design's columns for its main effect.
    columns_of = fitted.dataset.as_given.variable_columns()
    # The panel's units and periods are absorbed, or among the controls that determine treatment.
    variables = [c.name for c in identification.controls if not c.is_absorbed]
    variables = [name for name in variables if name in columns_of]
    policy = find_policy(fitted, column=int(tested[0]), variables=variables)
    if policy is None:
        return []
    # `policy.treated` marks the rows under the policy. The sign is -1 if they are the treatment's
    # reference arm 0, and not its arm 1. With two arms, one row tells which.
    first_row_agrees = policy.treated[0] == (treatment.values[0] == 1)
    policy = replace(policy, sign=1 if first_row_agrees else -1)
    panel_columns = {j for name in variables for j in columns_of[name]} | set(treatment.positions)
    has_other_controls = len(fitted.names) > len(panel_columns)
    if has_other_controls:
        # The other estimators take those controls from the fit, whose selection may have dropped
        # the treatment or a confounder. So use the double-selection fit, which holds the treatment
        # and the controls that predict it or the response. None of them is derived from it.
        with_treatment_linear = fitted.form_for(tested)
        fitted = fit_of_test(with_treatment_linear, tested)
    value = estimates.values[0]
    assumption = f"trends are parallel in {fitted.dataset.response.name!r} itself"
    answer = Answer("least squares", assumption, value, estimates.pvalues[0])
    effect = None
    if not relative:
        effect = EffectOnMean(by_row=value * policy.sign * policy.treated, is_relative=False)
    elif on_treated and policy.sign == 1 and value > -1:
        # Only with the sign 1 is r an effect on the rows under the policy, whose mean is ȳ.
        amount = policy.treated_mean * value / (1 + value)
        effect = EffectOnMean(by_row=amount * policy.treated, is_relative=True)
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

    Two estimates from different subsamples can then be subtracted row by row, which gives the
    standard error of their gap. `rows` are the subsample's positions among all rows.

    The arrays hold each row's influence, the weight on its outcome, its residual, and its arm (its
    side of the comparison). The influences are defined by value − truth ≈ Σ influence, with no
    factor 1 / n, so they need no rescaling. The other rows get 0 in all four arrays. Their arm 0 is
    only a placeholder, since they have no weight.
    """

    def spread(values: Array) -> Array:
        result = np.zeros(n_rows, values.dtype)
        result[rows] = values
        return result

    parts = estimate.influence, estimate.weights, estimate.residuals, estimate.arms
    return Estimate(estimate.value, *map(spread, parts))
