"""Whether a difference in differences depends on the scale in which trends are parallel."""

from ..._support.warnings import InferenceWarning, NbcregWarning
from ...fitting.fitted import Fitted
from ..estimands import Mean
from ..estimate import with_covariance
from ..marginal.refitting import fit_of_test
from .assignment import Assignment
from .estimator import Estimator

# The two estimates disagree if they are this many standard errors apart.
_APART = 2


def scale_warnings(
    fitted: Fitted, treatment: Assignment, estimator: Estimator
) -> list[NbcregWarning]:
    """Warn if parallel trends in g(y) would give another ATT than parallel trends in y.

    The data cannot say which holds (Roth and Sant'Anna, 2023), so the reader needs both.
    """
    # The user's fit may have dropped the treatment, or a control that determines it.
    model = fit_of_test(fitted, treatment.positions[treatment.main])
    fit = model.fit
    if not fit.converged or not model.procedure.refits:
        return []
    problem = model.problem
    slopes = fit.slopes_of(treatment.positions) / problem.design.scale[treatment.positions]
    index = problem.index(fit)
    scale = problem.likelihood.error_scales(fit)
    treated, untreated = (
        Mean().value(model.transformation, index + shift, scale)
        for shift in (0.0, treatment.moves[0] @ slopes)
    )
    sample = estimator.sample
    estimates = with_covariance(
        sample.problem, [estimator.effect(sample.response, Mean(), 1, 0)[0]]
    )
    # The sample may hold groups that the model dropped, in which its effect is 0.
    treated_weight = sample.share * (sample.problem.rows.weights @ sample.treatment.values)
    att = float((problem.weights * treatment.values) @ (treated - untreated) / treated_weight)
    if not abs(att - estimates.values[0]) > _APART * estimates.standard_errors[0]:
        return []
    return [
        InferenceWarning(
            f"This effect depends on the response's scale. It is {estimates.values[0]:.4g} if "
            f"trends are parallel in {fitted.dataset.response.name!r} itself, as assumed here, and "
            f"about {att:.4g} on the treated if they are parallel in the fitted g(y). The "
            "data cannot say which holds. event_study() gives the second with its interval."
        )
    ]
