"""The summary's rows for terms that the formula names but the selection dropped.

Such a term has no estimate in the fit, so its row comes from a separate test of that term.
"""

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from .._support.checks import check_probability, listing
from .._support.typing import Array
from ..fitting.coefficients import estimates_at
from ..fitting.fitted import Fitted
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.hypothesis_test import HypothesisTest
from ..report.tables import coefficient_frame, estimates_frame, tidy_frame

# A summary shows at most this many rows for dropped terms.
_MOST_ROWS = 20
# The most rows times columns times tests that a summary spends on them: about a second.
_MOST_WORK = 1.5e7
# A test with flexible controls costs about this many tests with linear ones.
_FLEXIBLE_COST = 8


@dataclass(frozen=True, eq=False)
class DroppedRows:
    """The results of testing the dropped terms.

    Attributes
    ----------
    columns : ndarray of shape (m,)
        The terms' columns.
    numbers : ndarray of shape (m, 4)
        Each column's estimate, standard error, degrees of freedom and p-value.
    notes : list of str
        The sentences that the summary prints about these rows.
    """

    columns: Array
    numbers: Array
    notes: list[str]

    def frame(self, labels: pd.Index, alpha: float) -> pd.DataFrame:
        """Return the rows as a coefficient table, with the tests' p-values in place of Wald's."""
        estimates, standard_errors, df, pvalues = self.numbers.T
        frame = coefficient_frame(estimates, standard_errors, labels[self.columns], alpha, df)
        frame.iloc[:, -3] = pvalues
        return frame


_CACHE: "WeakKeyDictionary[Fitted, DroppedRows]" = WeakKeyDictionary()


def dropped_rows(fitted: Fitted) -> DroppedRows:
    """Return the rows for a fit's dropped terms, which are computed once for each fit."""
    if fitted not in _CACHE:
        _CACHE[fitted] = _test_dropped_terms(fitted)
    return _CACHE[fitted]


def keep_dropped_rows(fitted: Fitted, rows: DroppedRows) -> None:
    """Give a loaded fit the rows that it reported when it was saved."""
    _CACHE[fitted] = rows


def _test_dropped_terms(fitted: Fitted) -> DroppedRows:
    """Test each dropped term, unless there are too many to show or they would take too long."""
    terms = {
        name: columns
        for name, columns in fitted.dropped_named_terms.items()
        if len(columns) <= _MOST_ROWS
    }
    if sum(map(len, terms.values())) > _MOST_ROWS:
        terms = {name: columns for name, columns in terms.items() if len(columns) == 1}
    if not 0 < len(terms) <= _MOST_ROWS:
        return DroppedRows(np.empty(0, np.intp), np.empty((0, 4)), [])
    all_columns = np.concatenate(list(terms.values()))
    work = fitted.problem.design.n_rows * (len(fitted.fit.columns) + 20) * len(terms)
    if not fitted.controls.is_linear:
        work *= _FLEXIBLE_COST
    if work > _MOST_WORK:
        note = f"Testing {listing(terms)} would take a while. Call linear_hypothesis() for each."
        return DroppedRows(all_columns, _blank_numbers(len(all_columns)), [note])
    blocks = []
    notes = [
        "Rows that were not selected come from each term's own test, as by linear_hypothesis()."
    ]
    for columns in terms.values():
        numbers, test_notes = _test_term(fitted, columns)
        blocks.append(numbers)
        notes += test_notes
    return DroppedRows(all_columns, np.vstack(blocks), notes)


def _blank_numbers(n_columns: int) -> Array:
    """Return the `numbers` of columns that were not tested."""
    return np.full((n_columns, 4), [math.nan, math.nan, math.inf, math.nan])


def _test_term(fitted: Fitted, columns: Array) -> tuple[Array, list[str]]:
    """Return the `numbers` and the notes from testing that one term's slopes are 0."""
    numbers = _blank_numbers(len(columns))
    try:
        test = HypothesisTest(fitted, Hypothesis.zero(columns), "lr")
    except ValueError as error:
        return numbers, [str(error)]
    pvalues = test.tidy()["Pr(>|t|)"]
    tested = np.isin(columns, test._hypothesis.columns)
    numbers[tested] = np.column_stack([test.effect, test.sd, test._row_df, pvalues])
    return numbers, test._notes.sentences


def tidy_fit(fitted: Fitted, alpha: float) -> pd.DataFrame:
    """Return the table of `tidy`: the coefficients and the dropped terms, in column order."""
    check_probability("alpha", alpha)
    in_model = np.append(fitted.given(fitted.fit.columns), fitted.problem.scale_columns)
    selected = estimates_frame(
        estimates_at(fitted, in_model), fitted.dataset.names_of(in_model), alpha
    )
    dropped = dropped_rows(fitted)
    parts = [
        tidy_frame(frame, alpha).assign(Selected=frame is selected)
        for frame in (selected, dropped.frame(fitted.names, alpha))
        if len(frame) or frame is selected
    ]
    table = pd.concat([part for part in parts if len(part)] or parts)
    return table.iloc[np.argsort(np.append(in_model, dropped.columns))]
