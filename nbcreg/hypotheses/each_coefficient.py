"""Test each column alone, and adjust for their number."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multitest_alias

from .._support.checks import check_choice, check_probability
from .._support.parallel import Workers
from .._support.typing import Array
from .._support.warnings import InferenceWarning, warn
from ..covariance.estimates import Estimates
from ..estimation.fit import without
from ..fitting.fitted import Fitted
from ..report.tables import confidence_limits
from . import hypothesis_messages
from .each import ALIASED_TEST, each_column, each_with_own_fit
from .familywise import adjust_pvalues, romano_wolf
from .omission import ColumnTest
from .statistics import METHODS


def each_coefficient(
    fitted: Fitted, names: Any, method: str, adjust: str | None, alpha: float, workers: Workers
) -> pd.DataFrame:
    check_choice("method", method, METHODS)
    check_choice("adjust", adjust, [None, "romano-wolf", *multitest_alias])
    check_probability("alpha", alpha)
    dataset, jointly = fitted.dataset, adjust == "romano-wolf"
    every = np.arange(len(fitted.names))
    every = without(every, fitted.controls.untestable(every))
    chosen = every.tolist() if names is None else dataset.as_given.columns("names", names)
    columns = list(dict.fromkeys(chosen))
    if fitted.controls.needs_own_fit(np.array(columns, np.intp)):
        tests = each_with_own_fit(fitted.controls, columns, method, jointly, workers)
    else:
        form = fitted.form_for(np.array(columns, np.intp))
        tests = each_column(form.problem, form.start, columns, method, jointly, workers)
    unidentified = set(fitted.unidentified.tolist())
    tests = [
        ALIASED_TEST if j in unidentified else own for j, own in zip(columns, tests, strict=True)
    ]
    units = fitted.per_standard_unit(columns)
    estimates = units * [test.estimate for test in tests]
    errors = units * np.sqrt(np.abs([test.variance for test in tests]))
    pvalues = np.array([test.pvalue for test in tests])
    if jointly:
        adjusted, level = _stepped_down(fitted, tests, pvalues, alpha)
    else:
        adjusted, level = adjust_pvalues(pvalues, adjust, alpha), alpha
    limits = confidence_limits(estimates, errors, level, np.array([test.df for test in tests]))
    if concerns := Counter(hypothesis_messages.BRIEF[c] for test in tests for c in test.concerns):
        counts = "; ".join(f"{concern} ({count})" for concern, count in concerns.items())
        doubtful = [j for j, test in zip(columns, tests, strict=True) if test.concerns]
        warn(
            InferenceWarning(
                f"The tests of {dataset.quote(doubtful)} are missing or doubtful: {counts}. "
                "See the column 'note', and linear_hypothesis() for the details of one."
            )
        )
    return pd.DataFrame(
        {
            "estimate": estimates,
            "std_err": errors,
            "statistic": [test.statistic for test in tests],
            "pvalue": pvalues,
            "pvalue_adj": adjusted,
            "ci_lower": limits[:, 0],
            "ci_upper": limits[:, 1],
            "n_controls": [test.n_controls for test in tests],
            "note": [
                "; ".join(hypothesis_messages.BRIEF[c] for c in test.concerns) for test in tests
            ],
        },
        fitted.names[columns],
    )


def _stepped_down(
    fitted: Fitted, tests: list[ColumnTest], pvalues: Array, alpha: float
) -> tuple[Array, float]:
    known, adjusted, problem = np.flatnonzero(~np.isnan(pvalues)), pvalues.copy(), fitted.problem
    if len(known) < 2:
        return adjusted, alpha
    scores = np.array([tests[i].influence for i in known])
    joint = Estimates.of_scores(pvalues[known], scores, problem.covariance, [])
    adjusted[known], level = romano_wolf(
        pvalues[known], joint.covariance, alpha, problem.options.seed
    )
    return adjusted, level
