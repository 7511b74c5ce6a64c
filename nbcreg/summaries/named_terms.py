"""Rows for the terms that a formula names and the selection dropped, from their own tests."""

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

# More rows than this are no longer read one by one.
_MOST_ROWS = 20
# Rows times columns times tests: about a second. A flexible test costs several plain ones.
_MOST_WORK, _FLEXIBLE_COST = 1.5e7, 8


@dataclass(frozen=True, eq=False)
class DroppedRows:
    """`numbers` has each column's estimate, error, degrees of freedom and p-value."""

    columns: Array
    numbers: Array
    notes: list[str]

    def frame(self, labels: pd.Index, alpha: float) -> pd.DataFrame:
        estimates, errors, df, pvalues = self.numbers.T
        frame = coefficient_frame(estimates, errors, labels[self.columns], alpha, df)
        frame.iloc[:, -3] = pvalues
        return frame


_KNOWN: "WeakKeyDictionary[Fitted, DroppedRows]" = WeakKeyDictionary()


def dropped_rows(fitted: Fitted) -> DroppedRows:
    if fitted not in _KNOWN:
        _KNOWN[fitted] = _dropped_rows(fitted)
    return _KNOWN[fitted]


def _dropped_rows(fitted: Fitted) -> DroppedRows:
    terms = {k: own for k, own in fitted.dropped_named_terms.items() if len(own) <= _MOST_ROWS}
    if sum(map(len, terms.values())) > _MOST_ROWS:
        terms = {name: own for name, own in terms.items() if len(own) == 1}
    if not 0 < len(terms) <= _MOST_ROWS:
        return DroppedRows(np.empty(0, np.intp), np.empty((0, 4)), [])
    columns = np.concatenate(list(terms.values()))
    work = len(fitted.problem.weights) * (len(fitted.fit.columns) + 20) * len(terms)
    if work * (1 if fitted.controls.is_linear else _FLEXIBLE_COST) > _MOST_WORK:
        note = f"Testing {listing(terms)} would take a while. Call linear_hypothesis() for each."
        return DroppedRows(
            columns, np.full((len(columns), 4), [math.nan, math.nan, math.inf, math.nan]), [note]
        )
    parts = [_tested(fitted, own) for own in terms.values()]
    text = [
        "Rows that were not selected come from each term's own test, as by linear_hypothesis()."
    ]
    text += [note for _, own in parts for note in own]
    return DroppedRows(columns, np.vstack([numbers for numbers, _ in parts]), text)


def _tested(fitted: Fitted, columns: Array) -> tuple[Array, list[str]]:
    numbers = np.full((len(columns), 4), [math.nan, math.nan, math.inf, math.nan])
    try:
        test = HypothesisTest(fitted, Hypothesis.zero(columns), "lr")
    except ValueError as error:
        return numbers, [str(error)]
    pvalues = test.tidy()["Pr(>|t|)"]
    tested = np.isin(columns, test._hypothesis.columns)
    numbers[tested] = np.column_stack([test.effect, test.sd, test._row_df, pvalues])
    return numbers, test._notes.sentences


def tidy_fit(fitted: Fitted, alpha: float) -> pd.DataFrame:
    check_probability("alpha", alpha)
    at = np.append(fitted.given(fitted.fit.columns), fitted.problem.scale_columns)
    held = estimates_frame(estimates_at(fitted, at), fitted.dataset.names_of(at), alpha)
    dropped = dropped_rows(fitted)
    parts = [
        tidy_frame(frame, alpha).assign(Selected=frame is held)
        for frame in (held, dropped.frame(fitted.names, alpha))
        if len(frame) or frame is held
    ]
    table = pd.concat([part for part in parts if len(part)] or parts)
    return table.iloc[np.argsort(np.append(at, dropped.columns))]
