"""The note on slopes that look significant only because their aliases were not selected."""

import numpy as np

from .._support.checks import listing
from .._support.tolerances import NEGLIGIBLE, ROUNDING
from .._support.typing import Array
from ..estimation.fit import without
from ..fitting.advice import can_test_any_column
from ..fitting.fitted import Fitted
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.hypothesis_test import HypothesisTest

# The most columns whose correlation matrix is searched for exact dependencies.
_MOST_COLUMNS = 1000
# The most rows times columns times tests that a summary spends on this check: about half a second.
_MOST_WORK = 3e7


def aliasing_notes(fitted: Fitted, shown: Array) -> list[str]:
    """Name the `shown` columns of a penalized fit that are linear combinations of other columns.

    Such a column has an ordinary standard error as long as one of the others is not selected,
    although the data cannot tell its effect from theirs.
    """
    usable = fitted.given(np.flatnonzero(fitted.problem.design.usable))
    candidates = without(usable, fitted.reported.aliased)
    n_rows = fitted.problem.design.n_rows
    if not len(shown):
        return []
    if len(candidates) <= min(n_rows - 2, _MOST_COLUMNS):
        aliased = np.intersect1d(_linearly_dependent(fitted, candidates), shown)
    elif fitted.controls.is_linear and n_rows * len(candidates) * len(shown) <= _MOST_WORK:
        # Among more columns than rows every column is a combination of others, so the question
        # is whether the few controls of its own test already explain it.
        aliased = shown[[_test_is_refused(fitted, column) for column in shown.tolist()]]
    else:
        return [_unchecked_note(fitted)]
    if not len(aliased):
        return []
    names = fitted.dataset.names_of(aliased)
    return [
        f"These columns are aliased: {listing(names, len(names))}. Each is a linear combination "
        "of other columns, some of which were not selected. Its coefficient stands for those "
        "columns too, so its p-value is no evidence about this column alone."
    ]


def _linearly_dependent(fitted: Fitted, columns: Array) -> Array:
    """Return the columns that take part in an exact linear dependency among `columns`."""
    eigenvalues, eigenvectors = np.linalg.eigh(fitted.problem.design.correlations(columns))
    null_space = eigenvectors[:, eigenvalues < 10 * NEGLIGIBLE]
    return columns[(null_space**2).sum(axis=1) > 10 * ROUNDING]


def _test_is_refused(fitted: Fitted, column: int) -> bool:
    """Return whether the test that this column's slope is 0 is refused as aliased."""
    try:
        HypothesisTest(fitted, Hypothesis.zero([column]), "lr")
    except ValueError as refusal:
        return "aliased" in str(refusal)
    return False


def _unchecked_note(fitted: Fitted) -> str:
    """Say that the design is too large for the search for aliased columns."""
    note = (
        "With so many columns, it was not checked whether a selected column is a linear "
        "combination of dropped ones."
    )
    if can_test_any_column(fitted):
        note += " test_each(results.selected) reports any that is."
    return note
