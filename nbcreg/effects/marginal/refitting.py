"""The fit from which to estimate the effect of a variable that the user names."""

from dataclasses import replace

import numpy as np

from ..._support.typing import Array
from ...estimation.fit import Constraint
from ...fitting.fitted import Fitted
from ...hypotheses.run import compare
from ...selection.pairs import AliasedError, TooManyColumnsError


def fit_for_variables(fitted: Fitted, names: list[str]) -> Fitted:
    """Return a fit that holds these variables, even if the selection dropped some of them.

    A dropped variable has an effect of exactly 0 in the reported fit, and no interval. The fit
    behind the test of its main term holds it, with the controls of double selection (Belloni,
    Chernozhukov and Hansen, 2014).
    """
    if not fitted.procedure.post_selection:
        return fitted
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
        is_tested[main_columns if len(main_columns) else columns] = True
        is_any_dropped |= len(columns) > 0 and not np.isin(columns, in_model).any()
    if not is_any_dropped:
        return fitted
    tested = np.flatnonzero(is_tested)
    # Splines of a selected variable are part of its effect, so the fit keeps those that it has.
    if not np.isin(tested, in_model).any():
        fitted = fitted.form_for(tested)
    return fit_of_test(fitted, tested)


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
