"""The fit from which to estimate the effect of a variable that the user names."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._support.typing import Array
from ...estimation.fit import Constraint
from ...fitting.fitted import Fitted
from ...hypotheses.run import compare
from ...selection.pairs import AliasedError, TooManyColumnsError

# Controls that add little to the variance move an estimate by less than this, in standard errors,
# and widen its interval by less than this factor. A confounder does more of one or the other.
_NEGLIGIBLE_SHIFT = 0.75
_NEGLIGIBLE_WIDENING = 1.15


def fit_for_variables(fitted: Fitted, names: list[str]) -> Fitted:
    """Return a fit that includes these variables, and the controls that predict them.

    The reported fit may drop a variable, or a control that confounds it, such as the group in a
    difference in differences. The fit behind the test of the variables' main terms keeps both, by
    double selection (Belloni, Chernozhukov and Hansen, 2014). If that changes next to nothing, the
    reported fit is returned, so that the effects agree with its coefficients.
    """
    if not fitted.procedure.post_selection:
        return fitted
    reported = fitted
    columns_of = fitted.dataset.as_given.variable_columns()
    n_variables_in = np.bincount(
        [column for columns in columns_of.values() for column in columns],
        minlength=len(fitted.names),
    )
    in_model = fitted.dataset.source_columns(fitted.fit.columns)
    is_tested = np.zeros(len(fitted.names), bool)
    is_any_dropped = False
    for name in names:
        columns = np.array(columns_of.get(name, []), np.intp)
        main_columns = columns[n_variables_in[columns] == 1]
        is_dropped = len(columns) > 0 and not np.isin(columns, in_model).any()
        is_any_dropped |= is_dropped
        # A variable that the model holds only through splines or products keeps that form.
        if is_dropped or np.isin(columns, fitted.fit.columns).any():
            is_tested[main_columns if len(main_columns) else columns] = True
    tested = np.flatnonzero(is_tested)
    # Splines of a selected variable are part of its effect, so the fit keeps those that it has.
    if len(tested) and not np.isin(tested, in_model).any():
        fitted = fitted.form_for(tested)
    refitted = fit_of_test(fitted, tested)
    return refitted if is_any_dropped or not _agree(reported, refitted, tested) else reported


def _agree(reported: Fitted, refitted: Fitted, columns: Array) -> bool:
    """Return whether two fits give these columns all but the same slopes and standard errors."""
    if reported.fit is refitted.fit:
        return True
    columns = np.intersect1d(columns, np.intersect1d(reported.fit.columns, refitted.fit.columns))
    first, second = (
        fitted.linearized.parameters.take(pd.Index(fitted.fit.columns).get_indexer(columns))
        for fitted in (reported, refitted)
    )
    is_moved = np.abs(second.values - first.values) > _NEGLIGIBLE_SHIFT * second.standard_errors
    return not (
        is_moved | (second.standard_errors > _NEGLIGIBLE_WIDENING * first.standard_errors)
    ).any()


def fit_of_test(fitted: Fitted, columns: Array) -> Fitted:
    """Return the unconstrained fit of the test that these columns have slope 0.

    Return `fitted` itself if the columns were exempt from selection, or cannot be tested.
    """
    columns = columns[fitted.problem.design.usable[columns]]
    columns = columns[~np.isin(columns, fitted.reported.aliased)]
    if np.isin(columns, fitted.problem.unpenalized).all():
        return fitted
    try:
        pair = compare(fitted, Constraint.omitting(columns)).pair
    except (AliasedError, TooManyColumnsError):
        return fitted
    return replace(fitted, problem=pair.problem, reported=replace(fitted.reported, fit=pair.free))
