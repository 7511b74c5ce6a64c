"""The second opinion on a test that a policy has no effect."""

from dataclasses import replace

from .._support.warnings import NbcregWarning
from ..opinions.policy import find_policy
from ..opinions.policy_opinions import IN_FITTED_SCALE, policy_notes
from ..opinions.second_opinion import Answer
from .run import PreparedTest


def notes_on_policy(prepared: PreparedTest, pvalue: float) -> list[str | NbcregWarning]:
    """Return notes and warnings on whether other estimators agree with the test of a policy.

    A *policy* is a treatment that some units of a panel adopt, in a model with unit and period
    effects. Its test, with this `pvalue`, is a difference in differences, which assumes parallel
    trends on the scale of the fitted transformation g. The list is empty for any other test than
    that one such slope is 0, and for least squares, which fits no g.
    """
    fitted, hypothesis = prepared.fitted, prepared.hypothesis
    column = int(hypothesis.columns[0])
    is_one_slope = len(hypothesis.columns) == 1 and column < len(fitted.names)
    # Only least squares has a dispersion parameter.
    rests_on_g = not fitted.problem.likelihood.has_dispersion
    if not (is_one_slope and hypothesis.is_omission and rests_on_g and fitted.problem.in_memory):
        return []
    pair = prepared.comparison.pair
    # The comparison is with the test's own unconstrained fit, whose controls may differ from the
    # reported fit's. So `model` is the fitted model with that fit in its place.
    model = replace(fitted, problem=pair.problem, reported=replace(fitted.reported, fit=pair.free))
    policy = find_policy(model, column)
    if policy is None:
        return []
    assumption = IN_FITTED_SCALE
    # If units adopt at different times, one slope must serve all of those cohorts.
    if policy.is_staggered:
        assumption += ", and that the effect is the same in every cohort and period"
    answer = Answer(
        source="the model",
        assumption=assumption,
        value=model.slopes(pair.free)[column],
        pvalue=pvalue,
        units="in g(y)",
    )
    return policy_notes(model, policy, fitted.names[column], answer)
