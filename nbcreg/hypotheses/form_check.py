"""Whether flexible controls would overturn a test with linear ones."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from .._support.tolerances import TINY
from ..covariance.kinds import with_options
from ..data.problems import make_controls, make_terms
from ..fitting.fit_arguments import robust_covariance_type
from ..fitting.fitted import Fitted
from ..selection.pairs import AliasedError, TooManyColumnsError
from ..selection.procedures import procedure_of
from .comparison import Comparison

_LEVEL = 0.05
# Two honest tests near the critical value often fall on either side of it. They must also be this
# far apart, as normal scores.
_APART = 0.5


def is_quick(fitted: Fitted, comparison: Comparison) -> bool:
    """Whether the check takes about a second or less, by the size of its fits."""
    n, p = fitted.problem.design.matrix.shape
    held = len(comparison.pair.free.columns) + 10
    work = n * (p + 150 + held**2 / 20) * (5 if fitted.problem.design.absorption else 1)
    return work < (1.2e7 if fitted.problem.likelihood.link.name == "probit" else 2e6)


def flexible_pvalue(fitted: Fitted, comparison: Comparison, method: str) -> float:
    """Return the p-value that `fit(controls="flexible")` would give, or NaN if there is none."""
    options = fitted.problem.with_fast_solver().options
    options = replace(
        options,
        penalty=options.penalty or "scad",
        procedure="double",
        criterion="calibrated",
        grid=None,
        controls="flexible",
        cov_type=robust_covariance_type(fitted.dataset, options, "flexible"),
    )
    terms = fitted.problem.terms or make_terms(fitted.dataset, fitted.problem.design)
    problem = with_options(replace(fitted.problem.with_bias_factor(1), terms=terms), options)
    constraint = comparison.pair.constraint.on_scale(1 / comparison.problem.bias_factor)
    try:
        controls = make_controls(fitted.dataset, problem)
        problem, reported, _ = controls.fit(tested=np.sort(constraint.columns))
        procedure = procedure_of(problem)
        pair = procedure.fit_pair(procedure.start_for_tests(reported), constraint)
        return Comparison(pair).pvalue(method)
    except (AliasedError, TooManyColumnsError):
        return math.nan


def overturns(linear: float, flexible: float) -> bool:
    apart = abs(ndtri(max(linear, TINY) / 2) - ndtri(max(flexible, TINY) / 2))
    return bool((linear < _LEVEL) != (flexible < _LEVEL) and apart > _APART)
