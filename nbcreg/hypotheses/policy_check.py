"""The second opinion on a test that a policy has no effect."""

from dataclasses import replace

from .._support.warnings import NbcregWarning
from ..opinions.policy import find_policy
from ..opinions.policy_opinions import IN_FITTED_SCALE, policy_notes
from ..opinions.second_opinion import Answer
from .run import PreparedTest


def notes_on_policy(prepared: PreparedTest, pvalue: float) -> list[str | NbcregWarning]:
    """Check the test of a policy against other estimators, and return any warnings or notes.

    A *policy* is a treatment that some units of a panel adopt, in a model with unit and period
    effects. Its test is a difference in differences, which assumes parallel trends on the scale of
    the fitted transformation g. So its `pvalue` and slope are compared with a test on ranks, and
    for small counts with Poisson regression. A warning says if those contradict it, and a note if
    the check was skipped as too slow.

    `prepared` holds the fitted model, the hypothesis, and the test's `pair` of constrained and free
    fits. The list is empty for any other test than that one such slope is 0, for least squares,
    which fits no g, and for partitioned data, whose rows are not in memory.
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
