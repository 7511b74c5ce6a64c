"""Test a hypothesis, through its own two fits."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._support.checks import check_choice
from .._support.typing import Array
from .._support.warnings import InferenceWarning, NbcregWarning, warn
from ..data.hypotheses import Hypothesis
from ..estimation.fit import Constraint, without
from ..inference.statistics import METHODS
from ..report import notes
from ..selection.pairs import AliasedError
from .fitted import Fitted
from .hypothesis_test import HypothesisTest
from .identification import require_estimable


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
            comparison = fitted.compare(replace(constraint_of(fitted, hypothesis), barred=barred))
            break
        except AliasedError as error:
            reason = f"aliased, a linear combination of {dataset.quote(error.others)}"
            columns = error.columns
        hypothesis = _reduced(fitted, hypothesis, columns, reason, remarks)
    if design.n_usable < len(dataset.names):
        copies = np.flatnonzero(np.isin(design.original, hypothesis.columns) & ~design.usable)
        remarks += [notes.tested_duplicates(dataset.names_of(copies))] if len(copies) else []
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
