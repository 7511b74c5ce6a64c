"""The linear hypothesis Cβ = t, and how it is read from each form that users may write."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from .._support.checks import finite_array
from .._support.tolerances import ROUNDING
from .._support.typing import Array
from .._support.warnings import InferenceWarning, warn
from ..data.dataset import Dataset
from .equations import parse_equations


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """The r restrictions `matrix @ params[columns] == target`, in the user's units.

    Attributes
    ----------
    columns : ndarray of shape (q,)
        The positions of the coefficients that are involved.
    matrix : ndarray of shape (r, q)
        The matrix C, for those coefficients only.
    target : ndarray of shape (r,)
        The right side t.
    """

    columns: Array
    matrix: Array
    target: Array

    @classmethod
    def zero(cls, columns: Any) -> "Hypothesis":
        """Return the hypothesis that the coefficients of all these columns are 0."""
        return cls(np.asarray(columns, np.intp), np.eye(len(columns)), np.zeros(len(columns)))

    @property
    def is_omission(self) -> bool:
        """Whether the hypothesis sets all its coefficients to 0.

        Cβ = t says so if t is 0 and C is square, provided that its rows are independent.
        """
        return len(self.matrix) == len(self.columns) and not self.target.any()

    def with_last(self, first: int) -> "Hypothesis":
        """Return the same hypothesis, with the columns numbered `first` or higher moved last."""
        order = np.argsort(self.columns >= first, kind="stable")
        return Hypothesis(self.columns[order], self.matrix[:, order], self.target)

    def row(self, i: int) -> "Hypothesis":
        """Return restriction `i` as a hypothesis by itself."""
        used = self.matrix[i] != 0
        return Hypothesis(self.columns[used], self.matrix[i : i + 1, used], self.target[i : i + 1])

    def labels(self, names: list[str]) -> list[str]:
        """Return the left side of each restriction in Cβ = t as text, such as "a - 2*b".

        `self.matrix` (r, q) is C for the q coefficients involved, and `self.columns` (q,) are their
        positions in `names`, the names of all coefficients. Multipliers of 0 are left out.
        """
        labels = []
        for row in self.matrix:
            text = ""
            for j, value in zip(self.columns[row != 0].tolist(), row[row != 0], strict=True):
                sign = "-" if value < 0 else "+"
                multiplier = "" if abs(value) == 1 else f"{abs(value):g}*"
                text += f" {sign} {multiplier}{names[j]}"
            # The text opens with " + " or " - ". Drop the first, and shorten the second to "-".
            labels.append(text[3:] if text.startswith(" +") else "-" + text[3:])
        return labels

    def equations(self, names: list[str]) -> list[str]:
        """Return each restriction as text, such as "a - 2*b = 0"."""
        # Adding 0 turns -0.0 into 0.0, which prints without a sign.
        return [f"{a} = {b + 0:g}" for a, b in zip(self.labels(names), self.target, strict=True)]

    def independent(self, names: list[str]) -> "Hypothesis":
        """Return Cβ = t without the rows that earlier ones imply, or raise if they contradict.

        The rows of C (`matrix`) are orthogonalized in order by Gram-Schmidt, and the same steps are
        applied to t (`target`). A row with no residual depends on the earlier ones. It contradicts
        them if its entry of t still has a residual, beyond rounding. `names` are for the message.
        """
        if len(self.matrix) == 1 and self.matrix.any():
            return self
        # Equilibrate, so that the columns' units do not decide what counts as dependent.
        sizes = np.abs(self.matrix).max(axis=0, initial=0)
        rows = self.matrix / np.where(sizes > 0, sizes, 1)
        basis = np.empty((0, rows.shape[1]))
        basis_targets: Array = np.empty(0)
        kept = []
        for i, (row, target) in enumerate(zip(rows, self.target, strict=True)):
            loadings = basis @ row
            residual = row - loadings @ basis
            target_residual = target - loadings @ basis_targets
            length = np.linalg.norm(residual)
            if length > ROUNDING * np.linalg.norm(row):
                basis = np.vstack([basis, residual / length])
                basis_targets = np.append(basis_targets, target_residual / length)
                kept.append(i)
            elif abs(target_residual) > 10 * ROUNDING * (
                abs(target) + np.linalg.norm(row) * np.linalg.norm(basis_targets)
            ):
                raise ValueError(
                    f"The hypothesis is inconsistent: row {i + 1}, "
                    f"'{self.equations(names)[i]}', contradicts the others. Remove or correct it."
                )
        if not kept:
            raise ValueError("The hypothesis restricts no coefficient: C is all zeros.")
        return Hypothesis(self.columns, self.matrix[kept], self.target[kept])


def read_hypothesis(dataset: Dataset, C: Any, t: Any = None, columns: Any = None) -> Hypothesis:
    """Return the linear hypothesis Cβ = t, read from any form in which a user may write it.

    `C` may be one or more texts such as "a = 2*b", a DataFrame, Series or dict of multipliers by
    coefficient name, or an array with a row for each restriction. An array covers the coefficients
    named in `columns`, or by default all slopes. statsmodels' pair (R, q) and patsy's constraints
    are accepted too. `t` is a number or has one for each restriction, and None means 0.

    `dataset` supplies the names. The result holds the positions (q,) of the coefficients involved,
    C (r, q) for those, and t (r,). Rows that others imply are kept.
    """
    C, t = _unpack(C, t)
    texts = [C] if isinstance(C, str) else C
    is_text = isinstance(texts, list | tuple | pd.Index | np.ndarray) and (
        len(texts) > 0 and all(isinstance(text, str) for text in texts)
    )
    if columns is not None and (is_text or isinstance(C, pd.DataFrame)):
        raise ValueError("columns= goes with an array C. This C names its own columns.")
    if is_text:
        return _from_text(dataset, texts, t)
    return _from_matrix(dataset, C, t, columns)


def _unpack(C: Any, t: Any) -> tuple[Any, Any]:
    """Return C and t of a user's hypothesis Cβ = t, with C as text, an array or a DataFrame.

    A pair (R, q) and a patsy constraint contain the right side, which becomes `t` unless that was
    given too. A sparse matrix becomes dense. A dict or Series of multipliers by coefficient name
    becomes a DataFrame of one row, which is one restriction. statsmodels reads a dict differently,
    so one without `t` draws a warning. Anything else is returned as it is.
    """
    if isinstance(C, tuple) and len(C) == 2 and np.ndim(C[0]) > 0 and t is None:
        C, t = C  # statsmodels' (R, q)
    if issparse(C):
        C = C.toarray()
    if hasattr(C, "coefs") and t is None:  # patsy's LinearConstraint
        t = C.constants
        C = C.coefs
    if isinstance(C, Mapping) and t is None:
        warn(
            InferenceWarning(
                "A dict gives the weights of one restriction, sum(weight * slope) = t, where "
                "statsmodels reads it as slope = value for each. Write equalities as text, such "
                "as 'a = 1, b = 0.5', or give t=0 to keep this reading."
            )
        )
    if isinstance(C, Mapping | pd.Series):
        C = pd.DataFrame([dict(C)])
    return C, t


def _from_matrix(dataset: Dataset, C: Any, t: Any, columns: Any) -> Hypothesis:
    """Return the linear hypothesis Cβ = t, for a matrix `C` with a row for each restriction.

    A DataFrame's column labels name the coefficients that it multiplies. An array multiplies those
    named in `columns`, or by default all slopes. `dataset.columns` turns names into positions, and
    with `error_scale=True` also accepts the coefficients of the model for the error's scale. `t` is
    a number or has one for each row, and None means 0.

    The result holds the positions (q,) of the coefficients involved, C (r, q) for those, and t
    (r,). A coefficient whose multipliers are all 0 is left out, unless `columns` names it.
    """
    matrix = np.atleast_2d(finite_array("C", C))
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError("C must be a matrix with a row for each restriction.")
    positions: Sequence[int]
    if isinstance(C, pd.DataFrame):
        positions = dataset.columns("C", [str(name) for name in C.columns], error_scale=True)
    elif columns is None:
        positions = range(len(dataset.names))
    else:
        positions = dataset.columns("columns", columns, error_scale=True)
    if matrix.shape[1] != len(positions):
        raise ValueError(
            f"C has {matrix.shape[1]} columns where {len(positions)} are expected. Give one for "
            "each coefficient, or name the coefficients that it covers with columns=."
        )
    if not isinstance(positions, range) and len(set(positions)) < len(positions):
        raise ValueError("The hypothesis names a column twice. Name each once.")
    # A column that is named in columns= is kept even if its multipliers are all 0.
    used = matrix.any(axis=0) | (columns is not None)
    return Hypothesis(
        np.asarray(positions, np.intp)[used], matrix[:, used], _target(t, len(matrix))
    )


def _target(t: Any, rows: int) -> Array:
    """Return the right side of a hypothesis Cβ = t as an array, for a C with this many `rows`.

    The user's `t` may have a value for each row, or be one number for all, or be None for 0. The
    result has shape (rows,). Raise ValueError if `t` has another size or is not finite.
    """
    target = np.zeros(rows) if t is None else finite_array("t", t)
    if target.ndim == 0:
        return np.full(rows, float(target))
    if target.size != rows:
        raise ValueError(f"t has {target.size} values. Give one for each of C's {rows} rows.")
    return target.ravel()


def _from_text(dataset: Dataset, texts: Any, t: Any) -> Hypothesis:
    """Return the linear hypothesis Cβ = t that `texts` such as ["a = 2*b", "c"] state.

    A text may hold several equations, and a term's name gives one for each of its columns. Their
    right sides are either written with "=" (`has_sides`) or given as `t`, and are otherwise 0.
    Constants are moved to the right side.

    The result holds the positions (q,) in `dataset` of the coefficients involved, in order of
    appearance, then C (r, q) for those, and t (r,).
    """
    equations = []
    for text in texts:
        # A text that is a column's whole name, such as "1" or "a, b", is quoted with Q() so that it
        # is not parsed as an expression.
        is_one_name = text in dataset.position and not text.isidentifier()
        equations += parse_equations(f"Q('{text}')" if is_one_name else text, dataset)
    if not equations:
        raise ValueError(f"The hypothesis {texts[0]!r} has no columns: the term is constant.")
    if t is not None and any(equation.has_sides for equation in equations):
        raise ValueError("The hypothesis has right-hand sides already. Leave out t.")
    # An equation's `form` is its left side less its right: a multiplier for each column, and the
    # constant under the key None.
    named = dict.fromkeys(j for e in equations for j, v in e.form.items() if j is not None and v)
    slot = {column: j for j, column in enumerate(named)}
    matrix = np.zeros((len(equations), len(slot)))
    target = _target(t, len(equations))
    for i, equation in enumerate(equations):
        for column, value in equation.form.items():
            if column is None:
                target[i] -= value
            elif value:
                matrix[i, slot[column]] = value
    finite_array("The hypothesis", np.append(matrix, target))
    return Hypothesis(np.fromiter(named, np.intp), matrix, target)
