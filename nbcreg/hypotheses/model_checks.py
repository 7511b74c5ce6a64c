"""Checks of the model behind a test: are linear controls enough, and is one shift enough?"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtri

from .._support.tolerances import TINY
from ..covariance.kinds import with_options
from ..data.problems import make_controls, make_terms
from ..fitting.fit_arguments import robust_covariance_type
from ..fitting.fitted import Fitted
from ..selection.pairs import AliasedError, TooManyColumnsError
from ..selection.procedures import procedure_of
from .by_threshold import chi2_statistic, constancy_scores
from .comparison import Comparison
from .statistic import Statistic

# The checks ask whether a conclusion holds at the conventional level.
_LEVEL = 0.05
# Two honest tests near the critical value often fall on either side of it. They must also be this
# far apart, as normal scores.
_APART = 0.5
# The work of a flexible fit that takes about a second, with the probit link and with the others.
_QUICK_WORK = 1.2e7
_QUICK_WORK_OF_OTHER_LINKS = 2e6


def is_quick(fitted: Fitted, comparison: Comparison) -> bool:
    """Return whether a test's summary can afford to check its model, in about a second or less.

    The cost is taken to be that of repeating the test with splines and interactions of the
    controls. For n rows, p columns in all and k in the test's unconstrained fit, the work is
    counted as

        n (p + 150 + (k + 10)² / 20),

    and five times that with absorbed effects, which every step must solve for. The terms stand for
    the passes over all columns, a fixed cost for each row, and the Hessians of a model that gains
    some ten columns. Their coefficients are rough. The limit is the work that takes about a second,
    which is more with the probit link, whose fits are faster. The work is counted and not timed, so
    that every machine makes the same checks.
    """
    design = fitted.problem.design
    n_rows, n_columns = design.matrix.shape
    n_held = len(comparison.pair.free.columns) + 10
    work = n_rows * (n_columns + 150 + n_held**2 / 20) * (5 if design.absorption else 1)
    is_probit = fitted.problem.likelihood.link.name == "probit"
    return work < (_QUICK_WORK if is_probit else _QUICK_WORK_OF_OTHER_LINKS)


def flexible_pvalue(fitted: Fitted, comparison: Comparison, statistic: Statistic) -> float:
    """Return a test's p-value with flexible controls, to see if it depends on their being linear.

    `comparison` is the original test: its `pair` of fits, their constraint Cβ = t, and the
    response's distinct values, `cells`. The model is selected again as under
    `fit(controls="flexible")`, by double selection with splines and interactions of the controls
    among the candidates. None of those is derived from a tested column. The same `statistic` then
    compares new fits with and without the constraint. The result is NaN if the new controls are
    collinear with a tested column, or are too many for the rows.
    """
    fitted.problem.require_rows("form_sensitive")
    options = fitted.problem.with_fast_solver().options
    # These are double selection's defaults, whatever procedure, criterion and λ the first fit had.
    options = replace(
        options,
        penalty=options.penalty or "scad",
        procedure="double",
        criterion="calibrated",
        grid=None,
        controls="flexible",
        cov_type=robust_covariance_type(fitted.dataset, options, "flexible"),
    )
    # Selection here takes whole terms, such as a factor. A bias factor of 1 is no correction.
    terms = fitted.problem.terms or make_terms(fitted.dataset, fitted.problem.design)
    problem = with_options(replace(fitted.problem.with_bias_factor(1), terms=terms), options)
    # The constraint was rescaled for the first fit's bias correction. The new fit makes its own.
    constraint = comparison.pair.constraint.on_scale(1 / comparison.problem.bias_factor)
    try:
        controls = make_controls(fitted.dataset, problem)
        problem, reported, _ = controls.fit(tested=np.sort(constraint.columns))
        # `reported` is the newly selected model, from which the test chooses its controls.
        procedure = procedure_of(problem)
        pair = procedure.fit_pair(procedure.start_for_tests(reported), constraint)
        return statistic.evaluate(Comparison(pair, comparison.cells)).pvalue
    except (AliasedError, TooManyColumnsError):
        return math.nan


def overturns(linear: float, flexible: float) -> bool:
    """Return whether two p-values lie on opposite sides of 5%, and clearly apart."""
    # The distance is between the z statistics that have these two-sided p-values.
    apart = abs(ndtri(max(linear, TINY) / 2) - ndtri(max(flexible, TINY) / 2))
    return bool((linear < _LEVEL) != (flexible < _LEVEL) and apart > _APART)


def varying_slope_sentences(fitted: Fitted, comparison: Comparison) -> list[str]:
    """Suggest the adaptive test, if the tested columns' slopes differ across the thresholds.

    The model says that the binary regressions of y >= c share their slopes at every threshold c.
    The check is a χ² score test at 5%, against slopes that are linear in the threshold's cutpoint.
    It is made only for a hypothesis that slopes are 0, which the adaptive test requires. The fit
    must be unpenalized (`refits`), converged and finite, with several thresholds, no modelled error
    scale (`n_scale`) or absorbed effects, and more clusters, if any, than restrictions (`df`).
    """
    problem = comparison.problem
    pair = comparison.pair
    can_check = (
        pair.constraint.is_omission
        and len(pair.free.cutpoints) > 1
        and pair.converged
        and fitted.procedure.refits
        and not comparison.unbounded
        and not problem.likelihood.n_scale
        and problem.design.absorption is None
        and (problem.covariance.n_clusters or math.inf) > comparison.df
    )
    if not can_check:
        return []
    scores = constancy_scores(problem, pair.free, pair.constraint.columns, degree=1)
    statistic, df = chi2_statistic(*scores)
    pvalue = chdtrc(df, statistic)
    if not pvalue < _LEVEL:
        return []
    return [
        f"The tested slopes differ across the response's thresholds (p = {pvalue:.2g} in the check "
        "of constant slopes), and this test looks only for one shift. method='adaptive' also finds "
        "an effect on the top or the bottom of the distribution."
    ]
