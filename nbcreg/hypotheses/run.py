"""Test a hypothesis, through its own two fits."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .._support.checks import check_choice
from .._support.tolerances import HALF_THE_DIGITS
from .._support.typing import Array
from .._support.warnings import InferenceWarning, NbcregWarning, warn
from ..estimation.fit import Constraint, without
from ..fitting import fit_messages
from ..fitting.fitted import Fitted
from ..selection.pairs import AliasedError
from . import hypothesis_messages
from .comparison import Comparison
from .hypothesis import Hypothesis
from .hypothesis_test import HypothesisTest
from .statistics import METHODS


def constraint_of(fitted: Fitted, hypothesis: Hypothesis) -> Constraint:
    """The hypothesis must have the error scale's columns last."""
    columns, p = hypothesis.columns, len(fitted.dataset.names)
    rows = hypothesis.matrix * fitted.per_standard_unit(columns)
    return Constraint.from_rows(
        columns[columns < p], rows, hypothesis.target, columns[columns >= p] - p
    )


def run_test(fitted: Fitted, hypothesis: Hypothesis, method: str) -> HypothesisTest:
    test = make_test(fitted, hypothesis, method)
    for warning in test._remarks:
        warn(warning)
    return test


def make_test(fitted: Fitted, hypothesis: Hypothesis, method: str) -> HypothesisTest:
    """Return the test, and leave its warnings to the caller."""
    check_choice("method", method, METHODS)
    fitted = fitted.form_for(hypothesis.columns)
    dataset, design = fitted.dataset, fitted.problem.design
    hypothesis = hypothesis.independent(dataset.parameter_names).with_last(len(dataset.names))
    require_estimable(fitted, hypothesis)
    remarks: list[NbcregWarning] = []
    written = hypothesis.columns
    if redundant := _redundant(fitted, hypothesis.columns):
        twins = [design.original[j] for j in redundant if design.original[j] not in (-1, j)]
        reason = "constant or aliased" + (
            f", a duplicate of {dataset.quote(twins)}" if twins else ""
        )
        hypothesis = _reduced(fitted, hypothesis, redundant, reason, remarks)
    while True:
        try:
            barred = without(written, hypothesis.columns)
            comparison = compare(fitted, replace(constraint_of(fitted, hypothesis), barred=barred))
            break
        except AliasedError as error:
            reason = f"aliased, a linear combination of {dataset.quote(error.others)}"
            columns = error.columns
        hypothesis = _reduced(fitted, hypothesis, columns, reason, remarks)
    if design.n_usable < len(dataset.names):
        copies = np.flatnonzero(np.isin(design.original, hypothesis.columns) & ~design.usable)
        remarks += (
            [hypothesis_messages.tested_duplicates(dataset.names_of(copies))] if len(copies) else []
        )
    return HypothesisTest(fitted, hypothesis, comparison, method, remarks)


def _redundant(fitted: Fitted, columns: Array) -> list[int]:
    usable, aliased = fitted.problem.design.usable, fitted.start.aliased.tolist()
    return [j for j in columns.tolist() if j < len(usable) and (not usable[j] or j in aliased)]


def _reduced(
    fitted: Fitted, hypothesis: Hypothesis, columns: Any, reason: str, remarks: list[NbcregWarning]
) -> Hypothesis:
    """Leave aliased columns out of a test that all are zero, or refuse any other."""
    rest = hypothesis.columns[~np.isin(hypothesis.columns, columns)]
    message = f"The hypothesis involves {fitted.dataset.quote(columns)}: {reason}"
    if not hypothesis.is_omission or not len(rest):
        raise ValueError(
            f"{message}. The data cannot identify such a coefficient; remove the redundant "
            "columns from the model, or test the ones that stand for them."
        )
    remarks.append(InferenceWarning(f"{message}. The test covers its other {len(rest)} columns."))
    return Hypothesis.zero(rest)


def require_estimable(fitted: Fitted, hypothesis: Hypothesis) -> None:
    if not len(fitted.null_directions):
        return
    slopes = hypothesis.columns < len(fitted.dataset.names)
    columns = hypothesis.columns[slopes]
    rows = hypothesis.matrix[:, slopes] * fitted.per_standard_unit(columns)
    gaps, sizes = rows @ fitted.null_directions[:, columns].T, np.abs(rows).max(axis=1, initial=0)
    whole = hypothesis.is_omission and np.isin(fitted.unidentified, columns).all()
    if not whole and (np.abs(gaps) > 100 * HALF_THE_DIGITS * sizes[:, None]).any():
        raise ValueError(
            str(fit_messages.aliased_by_effects(fitted.dataset.names_of(fitted.unidentified)))
        )


_REMEMBERED_HYPOTHESES = 64
_COMPARERS: "WeakKeyDictionary[Fitted, Callable[[Constraint], Comparison]]" = WeakKeyDictionary()


def compare(fitted: Fitted, constraint: Constraint) -> Comparison:
    """Return the fits with and without a constraint, which are remembered for later tests."""
    if fitted not in _COMPARERS:
        # The closure must not hold `fitted`, or the weak reference would never expire.
        procedure, start = fitted.procedure, fitted.start
        _COMPARERS[fitted] = lru_cache(_REMEMBERED_HYPOTHESES)(
            lambda constraint: Comparison(procedure.fit_pair(start, constraint))
        )
    return _COMPARERS[fitted](constraint)
