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
    """Return the fit from which to estimate the marginal effects of the variables in `names`.

    Selection may have dropped such a variable, or a control that confounds it, such as the group in
    a difference in differences. So the model is refitted by double selection (Belloni, Chernozhukov
    and Hansen, 2014): it holds the variables' main terms, the controls that predict the response,
    and those that predict the variables. This is the unconstrained fit of the test of those terms,
    whose columns are called `tested` below.

    The user's own fit, `fitted`, is returned in two cases:

    - Its procedure does not select controls for tests (`post_selection` is False).
    - It dropped none of the variables, and the refit barely changes their slopes and standard
      errors. The effects then agree with the coefficients that the user has seen.
    """
    if not fitted.procedure.post_selection:
        return fitted
    reported = fitted
    columns_of = fitted.dataset.as_given.variable_columns()
    # The number of variables that enter each column. A main term's columns have only one.
    n_variables_in = np.bincount(
        [column for columns in columns_of.values() for column in columns],
        minlength=len(fitted.names),
    )
    # The user's columns that are in the fit, directly or through derived splines and products.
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
    # `form_for` refits with splines and products of the untested columns only. It is skipped if a
    # tested column is in the model, because a selected variable's splines are part of its effect.
    if len(tested) and not np.isin(tested, in_model).any():
        fitted = fitted.form_for(tested)
    refitted = fit_of_test(fitted, tested)
    return refitted if is_any_dropped or not _agree(reported, refitted, tested) else reported


def _agree(reported: Fitted, refitted: Fitted, columns: Array) -> bool:
    """Return whether a refit with more controls leaves these columns' slopes all but unchanged.

    No slope may move by more than `_NEGLIGIBLE_SHIFT` of its refitted standard error, and no
    standard error may grow by more than the factor `_NEGLIGIBLE_WIDENING`. Only those of `columns`
    that are in both fits are compared.
    """
    if reported.fit is refitted.fit:
        return True
    columns = np.intersect1d(columns, np.intersect1d(reported.fit.columns, refitted.fit.columns))
    before, after = (
        fitted.linearized.parameters.take(pd.Index(fitted.fit.columns).get_indexer(columns))
        for fitted in (reported, refitted)
    )
    is_moved = np.abs(after.values - before.values) > _NEGLIGIBLE_SHIFT * after.standard_errors
    return not (
        is_moved | (after.standard_errors > _NEGLIGIBLE_WIDENING * before.standard_errors)
    ).any()


def fit_of_test(fitted: Fitted, columns: Array) -> Fitted:
    """Return the model refitted by double selection, to estimate the effects of these `columns`.

    Selection for the response alone may drop the columns, which are indices in the design, or their
    confounders. The refit holds them, the selected controls and the controls that predict them. It
    is the unconstrained fit of the test that their slopes are 0. The result is a copy of `fitted`
    in which it replaces `reported.fit`, the fit that estimates are read from.

    Constant, duplicate and aliased columns are not tested. `fitted` itself is returned if the
    remaining columns were all unpenalized, and so exempt from selection, or if the test cannot be
    fitted.
    """
    columns = columns[fitted.problem.design.usable[columns]]
    columns = columns[~np.isin(columns, fitted.reported.aliased)]
    if np.isin(columns, fitted.problem.unpenalized).all():
        return fitted
    try:
        pair = compare(fitted, Constraint.omitting(columns)).pair
    except (AliasedError, TooManyColumnsError):
        return fitted
    # A test compares a pair of fits, of which `free` is the unconstrained one.
    return replace(fitted, problem=pair.problem, reported=replace(fitted.reported, fit=pair.free))
