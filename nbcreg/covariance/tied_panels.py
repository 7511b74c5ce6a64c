"""The variance of a panel whose absorbed effects overfit a tied or censored response."""

import numpy as np

from ..estimation.bias import has_few_ties
from ..estimation.information import NewtonStep, WorkingModel
from ..estimation.problem import Problem

# The usual factor n / (n − k − 1) has no sampling error, so it is kept unless ω exceeds it by this
# proportion. As ω runs about 5% too high, a 5% test with the usual factor has a size under 6%.
_NEGLIGIBLE_EXCESS = 0.1


def factor_for_ties(problem: Problem, step: WorkingModel | None, n_columns: int) -> float | None:
    """Return the factor on a model-based variance, if n / (n − k − 1) is too small for this panel.

    That usual factor takes all n rows to be equally informative. With ties or censoring, a row that
    the fit predicts well tells little, so each absorbed effect uses up more of what its unit tells.
    Let uᵢ and hᵢ be the first two derivatives of row i's loss in its index, from the Newton `step`
    at a fit of k = `n_columns` slopes. Let ℓᵢ be the row's leverage under the weights h. The score
    of an irrelevant column then has the variance Σ uᵢ², and its curvature is Σ hᵢ (1 − ℓᵢ). The
    factor is their ratio,

        ω = Σ uᵢ² / Σ hᵢ (1 − ℓᵢ).

    It is n / (n − k − 1) in least squares, and 2 for a binary logit with two rows a unit. The
    result is None if there are no absorbed effects or few ties, if the variance is a robust one, or
    if ω is not clearly above the usual factor.
    """
    design = problem.design
    if design.absorption is None or not problem.covariance.model_based:
        return None
    # Under least squares, and where the responses are distinct, all rows tell about as much.
    if problem.likelihood.has_dispersion or has_few_ties(problem, n_columns=0):
        return None
    assert isinstance(step, NewtonStep)  # Only a stack of fits has none, and it absorbs nothing.
    curvatures = step.row_derivatives[1]
    # The columns' leverage is spread over the rows in proportion to h. A row with a frequency
    # weight shares its leverage among its repetitions.
    leverages = step.absorbed_leverages + n_columns * curvatures / step.mean_curvature
    leverages = leverages / (1 if design.counts is None else design.counts)
    net_curvature = float(curvatures @ np.maximum(1 - leverages, 0))
    usual = 1 / problem.residual_share(n_columns)
    score_variance = step.mean_square_score
    # A separated fit has no curvature, and no standard errors to enlarge.
    if net_curvature > 0 and score_variance > (1 + _NEGLIGIBLE_EXCESS) * usual * net_curvature:
        return score_variance / net_curvature
    return None
