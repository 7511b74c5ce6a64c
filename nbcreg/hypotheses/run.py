"""From a hypothesis to its two fits."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._support.checks import listing
from .._support.tolerances import HALF_THE_DIGITS
from .._support.typing import Array
from .._support.warnings import InferenceWarning, NbcregWarning, Notes, with_label
from ..estimation.fit import Constraint, without
from ..fitting import fit_messages
from ..fitting.fitted import Fitted
from ..selection.pairs import AliasedError, independent_controls
from ..selection.sparsity import has_too_many_signals
from .comparison import Comparison
from .hypothesis import Hypothesis
from .statistic import Statistic
from .stray_levels import MERGES, is_weakened, stray_columns

# Other statistics of one hypothesis reuse its two fits. The limit bounds the memory that they hold.
_REMEMBERED_HYPOTHESES = 64
_COMPARERS: "WeakKeyDictionary[Fitted, Callable[[Constraint], Comparison]]" = WeakKeyDictionary()


class PreparedTest(NamedTuple):
    """The fit in which a hypothesis is tested, its testable part, and its pair of fits."""

    fitted: Fitted
    hypothesis: Hypothesis
    comparison: Comparison
    warnings: list[NbcregWarning]


def constraint_of(fitted: Fitted, hypothesis: Hypothesis) -> Constraint:
    """Restate the user's hypothesis Cβ = t for the solver, which fits standardized columns.

    β holds the coefficients at the positions `hypothesis.columns`, in the user's units, and C is
    `hypothesis.matrix`. A standardized slope bⱼ gives βⱼ = uⱼbⱼ, where u (`per_standard_unit`)
    undoes the scaling of the column and of the response. So the constraint is C diag(u) b = t,
    which `from_rows` rewrites with orthonormal rows.

    Positions beyond the dataset's columns are coefficients of the model of the error's scale. They
    must come last in the hypothesis, and the constraint numbers them separately from 0.
    """
    columns = hypothesis.columns
    n_columns = len(fitted.dataset.names)
    rows = hypothesis.matrix * fitted.per_standard_unit(columns)
    of_scale = columns[columns >= n_columns] - n_columns
    return Constraint.from_rows(columns[columns < n_columns], rows, hypothesis.target, of_scale)


def prepare_test(fitted: Fitted, hypothesis: Hypothesis, statistic: Statistic) -> PreparedTest:
    """Reduce a hypothesis Cβ = t to what the data can test, and fit the models to compare.

    The result holds the selected model in which the test is run, the reduced hypothesis, the
    unconstrained and constrained fits (`comparison`), and the warnings to issue. `statistic`, such
    as Wald's or the likelihood ratio, is only asked whether it can test such a hypothesis.

    Rows of C that others imply are dropped. A test that several slopes are all 0 (`is_omission`)
    also drops, with a warning, its columns that are constant or *aliased*, which means linear
    combinations of others. Any other hypothesis on them raises ValueError. If a factor's very rare
    levels leave its test few degrees of freedom (`is_weakened`), they are merged with the reference
    level.
    """
    # Select again if any control, such as a spline or a product, may derive from a tested column.
    fitted = fitted.form_for(hypothesis.columns)
    dataset = fitted.dataset
    design = fitted.problem.design
    # Coefficients of the error's scale are numbered after the slopes, and are moved to the end.
    hypothesis = hypothesis.independent(dataset.parameter_names).with_last(len(dataset.names))
    statistic.require_support(fitted.problem, constraint_of(fitted, hypothesis))
    _require_estimable(fitted, hypothesis)
    notes = Notes(selection_warnings(fitted))
    written = hypothesis.columns
    if redundant := _redundant(fitted, written):
        # `original` maps a duplicate to the column that it copies, and a constant to -1.
        twins = [design.original[j] for j in redundant if design.original[j] not in (-1, j)]
        reason = "constant or aliased"
        if twins:
            reason += f", a duplicate of {dataset.quote(twins)}"
        elif len(partners := _aliased_with(fitted, redundant[0])):
            reason += f", a linear combination of {dataset.quote(partners)}"
        hypothesis = _without_aliased(fitted, hypothesis, redundant, reason, notes)
    # Some aliasing shows only once the controls are chosen, so drop columns until the fits exist. A
    # dropped column is `barred` from coming back as a control.
    while True:
        barred = without(written, hypothesis.columns)
        try:
            comparison = compare(fitted, replace(constraint_of(fitted, hypothesis), barred=barred))
            break
        except AliasedError as error:
            reason = f"aliased, a linear combination of {dataset.quote(error.others)}"
            aliased = error.columns
        hypothesis = _without_aliased(fitted, hypothesis, aliased, reason, notes)
    if hypothesis.is_omission and is_weakened(comparison.degrees):
        hypothesis, comparison = _without_strays(fitted, hypothesis, comparison, notes)
    # A column is not `usable` if it is constant or a copy. A tested one then stands for its copies.
    if design.n_usable < len(dataset.names):
        copies = np.flatnonzero(np.isin(design.original, hypothesis.columns) & ~design.usable)
        if len(copies):
            notes.add(
                InferenceWarning(
                    "A tested column is aliased with its duplicates "
                    f"{listing(dataset.names_of(copies))}, which were left out. The test is about "
                    "their combined effect."
                )
            )
    return PreparedTest(fitted, hypothesis, comparison, notes.warnings)


def selection_warnings(fitted: Fitted) -> list[NbcregWarning]:
    """Warn if the rows are too few for the selection of the controls to be trusted.

    Finding s signals among p candidates takes rows in proportion to s log p. The counts are of
    terms if whole terms are selected, and otherwise of columns.
    """
    if not fitted.procedure.post_selection:
        return []
    problem = fitted.problem
    chosen = without(fitted.start.fit.columns, problem.unpenalized)
    if (terms := problem.terms) is None:
        n_found, n_candidates = len(chosen), problem.design.n_usable
    else:
        n_found, n_candidates = len(np.unique(terms.owner[chosen])), terms.count
    n_rows = problem.informative_nobs - problem.design.n_absorbed
    if not has_too_many_signals(n_found, n_candidates, n_rows):
        return []
    harm = (
        "It can then miss a control that matters, so that tests reject too often and intervals "
        "cover too seldom."
    )
    warning = fit_messages.too_many_signals(n_found, n_candidates, n_rows, harm)
    return [with_label(warning, "too many signals for the rows")]


def _without_strays(
    fitted: Fitted, hypothesis: Hypothesis, comparison: Comparison, notes: Notes
) -> tuple[Hypothesis, Comparison]:
    """Return the hypothesis that a factor has no effect, and its fits, with rare levels merged.

    Such *stray* levels would leave the joint test few degrees of freedom. Their dummies are left
    out of the hypothesis and barred from the controls, which merges them with the reference level.
    The test stays valid, since all levels are alike under its null hypothesis.
    """
    strays = stray_columns(fitted.problem, fitted.dataset.matrix, hypothesis.columns)
    if not len(strays):
        return hypothesis, comparison
    merged = Hypothesis.zero(without(hypothesis.columns, strays))
    barred = np.union1d(comparison.pair.constraint.barred, strays)
    notes.add(
        InferenceWarning(
            f"{MERGES} {fitted.dataset.quote(strays)} with the reference level, because one "
            "of those levels has very few rows or lies in one cluster. It covers the other "
            f"{len(merged.columns)} columns. To choose otherwise, recode or drop the rare levels."
        )
    )
    return merged, compare(fitted, replace(constraint_of(fitted, merged), barred=barred))


def _redundant(fitted: Fitted, columns: Array) -> list[int]:
    """Return the columns that are constant, duplicates, or left out of the model as aliased."""
    usable = fitted.problem.design.usable
    aliased = fitted.start.aliased.tolist()
    return [j for j in columns.tolist() if j < len(usable) and (not usable[j] or j in aliased)]


def _aliased_with(fitted: Fitted, column: int) -> Array:
    """Return the design's columns of which `column` is a linear combination, to name in a message.

    They are sought among the columns selected for the response, `fitted.start.fit.columns`.
    `independent_controls` is called only for its error, which it raises if the tested column is
    collinear with those, and which lists the ones involved as `others`. The result is empty if
    there are none, or if `column` is a constant or an exact copy, and so not `usable`.
    """
    design = fitted.problem.design
    if design.usable[column]:
        try:
            independent_controls(
                fitted.problem, tested=np.array([column]), controls=fitted.start.fit.columns
            )
        except AliasedError as error:
            return error.others
    return np.empty(0, np.intp)


def _without_aliased(
    fitted: Fitted, hypothesis: Hypothesis, columns: Any, reason: str, notes: Notes
) -> Hypothesis:
    """Leave aliased columns out of a test that all are zero, or refuse any other hypothesis."""
    rest = hypothesis.columns[~np.isin(hypothesis.columns, columns)]
    message = f"The hypothesis involves {fitted.dataset.quote(columns)}: {reason}"
    if not hypothesis.is_omission or not len(rest):
        advice = ""
        if not fitted.problem.likelihood.has_dispersion:
            advice = " To find which groups of such columns matter, use discover()."
        raise ValueError(
            f"{message}. The data cannot identify such a coefficient; remove the redundant "
            f"columns from the model, or test the ones that stand for them.{advice}"
        )
    notes.add(InferenceWarning(f"{message}. The test covers its other {len(rest)} columns."))
    return Hypothesis.zero(rest)


def _require_estimable(fitted: Fitted, hypothesis: Hypothesis) -> None:
    """Raise ValueError if absorbed fixed effects leave Cβ unidentified.

    Each row d of `null_directions` is a change of the standardized slopes that the effects make up
    for, so that no fitted value moves. Cβ is estimable only if Cd = 0 for each, up to rounding. The
    `unidentified` columns are those with a nonzero entry in some d. A test that sets all of them to
    0 is allowed, since its aliased columns are dropped later.
    """
    if not len(fitted.null_directions):
        return
    is_slope = hypothesis.columns < len(fitted.dataset.names)
    columns = hypothesis.columns[is_slope]
    if hypothesis.is_omission and np.isin(fitted.unidentified, columns).all():
        return
    # This is C for the slopes of the standardized columns.
    rows = hypothesis.matrix[:, is_slope] * fitted.per_standard_unit(columns)
    sizes = np.abs(rows).max(axis=1, initial=0)
    loadings = rows @ fitted.null_directions[:, columns].T
    if (np.abs(loadings) > 100 * HALF_THE_DIGITS * sizes[:, None]).any():
        names = fitted.dataset.names_of(fitted.unidentified)
        raise ValueError(str(fit_messages.aliased_by_effects(names)))


def compare(fitted: Fitted, constraint: Constraint) -> Comparison:
    """Return the unconstrained and the constrained fit, which a test of `constraint` compares.

    `constraint` is a linear hypothesis on the standardized slopes. The fit's selection `procedure`
    chooses the controls of both fits, beginning from `start`, its model for the response. The
    `Comparison` derives the test statistics from the pair. It also gets the response's distinct
    values (`cells`), and a function that names columns in warnings.

    Other statistics for the same hypothesis need the same two fits, so the latest pairs are cached.
    `_COMPARERS` is a weak dictionary, which holds each model's cache for as long as that lives.
    """
    if fitted not in _COMPARERS:
        # The closure must not hold `fitted`, or the weak reference would never expire.
        procedure, start, dataset = fitted.procedure, fitted.start, fitted.dataset

        def fit_both(constraint: Constraint) -> Comparison:
            return Comparison(
                procedure.fit_pair(start, constraint), dataset.cells, dataset.names_of
            )

        _COMPARERS[fitted] = lru_cache(_REMEMBERED_HYPOTHESES)(fit_both)
    return _COMPARERS[fitted](constraint)
