"""Test each column alone, and adjust for their number."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multitest_alias

from .._support.checks import check_choice, check_probability
from .._support.parallel import Workers
from .._support.typing import Array
from .._support.warnings import InferenceWarning, Notes, warn
from ..covariance.sampling_error import ErrorOfScores
from ..estimation.fit import Constraint, without
from ..fitting.fitted import Fitted
from ..report.tables import confidence_limits
from ..selection.tuning import QUIET
from .each import ALIASED_TEST, each_column, each_with_own_fit
from .familywise import adjust_pvalues, romano_wolf
from .methods import statistic_named
from .omission import ColumnTest
from .run import selection_warnings


def each_coefficient(
    fitted: Fitted, names: Any, method: str, adjust: str | None, alpha: float, workers: Workers
) -> pd.DataFrame:
    """Return the table of `test_each`: for each named column, a test that its slope is 0.

    With `names` None, every column that has a slope is tested. The other columns are a test's
    candidate controls. `fitted.controls` says how they enter: linearly, with derived splines and
    products ("flexible"), or through a machine-learning regressor. `method` names the statistic,
    and `adjust` the correction of the p-values for their number. `workers` run the tests.

    The table has a row for each column: the slope and its standard error in the user's units, the
    statistic, the raw and adjusted p-values, an interval, the number of controls in the test, and
    any warnings. The intervals have coverage 1 − `alpha` each, or jointly under Romano and Wolf's
    correction. That needs each estimate's influence function, and a statistic that is
    asymptotically a quadratic form in the estimate (`follows_estimate`).
    """
    statistic = statistic_named(method)
    # Whether the statistic is supported does not depend on the column, so the first stands for all.
    statistic.require_support(fitted.problem, Constraint.omitting(np.zeros(1, np.intp)))
    check_choice("adjust", adjust, [None, "romano-wolf", *multitest_alias])
    check_probability("alpha", alpha)
    dataset = fitted.dataset
    jointly = adjust == "romano-wolf"
    if jointly:
        fitted.problem.require_rows("adjust='romano-wolf'")
    if jointly and not statistic.follows_estimate:
        raise ValueError(
            f"adjust='romano-wolf' and method={method!r} cannot go together: the adjustment uses "
            "the correlations of the estimates, which that test does not follow. Use adjust='holm'."
        )
    every: Array = np.arange(len(fitted.names))
    # A machine-learning regressor gives its inputs no slopes, which leaves only the columns that
    # the user named in unpenalized=.
    every = without(every, fitted.controls.untestable(every))
    chosen = every.tolist() if names is None else dataset.as_given.columns("names", names)
    columns = list(dict.fromkeys(chosen))
    # Flexible controls must be refitted for each column, so that none is derived from it.
    if fitted.controls.needs_own_fit(np.array(columns, np.intp)):
        tests = each_with_own_fit(
            fitted.controls, columns, statistic, with_influence=jointly, workers=workers
        )
    else:
        # All tests can share one fit. `form` is `fitted` itself: the call only refuses any column
        # that has no slope.
        form = fitted.form_for(np.array(columns, np.intp))
        # Dask spreads each pass over its own workers, and the bar counts those passes.
        own_workers = workers if fitted.problem.in_memory else QUIET
        with fitted.showing_progress(workers.progress):
            tests = each_column(
                form.problem,
                form.start,
                dataset.cells,
                columns,
                statistic,
                with_influence=jointly,
                workers=own_workers,
            )
    Notes(selection_warnings(fitted)).issue()
    # These columns are collinear with the absorbed fixed effects, alone or together.
    unidentified = set(fitted.unidentified.tolist())
    tests = [
        ALIASED_TEST if j in unidentified else test for j, test in zip(columns, tests, strict=True)
    ]
    # The tests are of standardized columns, and `units` converts their slopes to the user's units.
    units = fitted.per_standard_unit(columns)
    estimates = units * [test.estimate for test in tests]
    errors = units * np.sqrt(np.abs([test.variance for test in tests]))
    pvalues = np.array([test.pvalue for test in tests])
    if jointly:
        adjusted, level = _stepped_down(fitted, tests, pvalues, alpha)
    else:
        adjusted, level = adjust_pvalues(pvalues, adjust, alpha), alpha
    limits = confidence_limits(estimates, errors, level, np.array([test.df for test in tests]))
    # A test's `labels` are the short forms of its warnings.
    if labels := Counter(label for test in tests for label in test.labels):
        counts = "; ".join(f"{label} ({count})" for label, count in labels.items())
        doubtful = [j for j, test in zip(columns, tests, strict=True) if test.labels]
        advice = ""
        if ALIASED_TEST.labels[0] in labels and not fitted.problem.likelihood.has_dispersion:
            advice = " To find which groups of aliased columns matter, use discover()."
        warn(
            InferenceWarning(
                f"The tests of {dataset.quote(doubtful)} are missing or doubtful: {counts}. "
                f"See the column 'note', and linear_hypothesis() for the details of one.{advice}"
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
            "note": ["; ".join(test.labels) for test in tests],
        },
        fitted.names[columns],
    )


def _stepped_down(
    fitted: Fitted, tests: list[ColumnTest], pvalues: Array, alpha: float
) -> tuple[Array, float]:
    """Return Romano and Wolf's step-down p-values (m,), and the α for simultaneous intervals.

    The adjustment controls the familywise error rate of m `tests` of single slopes, whose raw
    `pvalues` (m,) are given. If each slope's interval has the coverage 1 − α, all cover jointly
    with probability 1 − `alpha`.

    Both need the estimates' correlations. These come from separate fits, so their covariance is the
    sum of products of each test's `influence` (n,), the rows' contributions to its error.
    `ErrorOfScores` forms it with the fit's clusters or other dependence. A test whose p-value is
    NaN keeps it, and does not count.
    """
    problem = fitted.problem
    known = np.flatnonzero(~np.isnan(pvalues))
    adjusted = pvalues.copy()
    if len(known) < 2:
        return adjusted, alpha
    scores = np.array([tests[i].influence for i in known])
    covariance = ErrorOfScores(problem, scores).covariance
    adjusted[known], level = romano_wolf(pvalues[known], covariance, alpha, problem.options.seed)
    return adjusted, level
