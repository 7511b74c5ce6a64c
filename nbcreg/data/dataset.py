"""The checked data of a model, whether they came from arrays or from a formula.

The base class `Dataset` holds data that were given as arrays. `FormulaDataset` adds what a formula
knows about the columns, and `ExpandedDataset` adds the derived columns of nonlinear controls.
"""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from .._support.checks import listing, suggestion
from .._support.typing import Array
from .._support.warnings import NbcregWarning, warn
from ..estimation.cells import Cells
from ..estimation.store import MEMORY_LIMIT, ColumnStore
from .frames import as_frame, as_matrix, default_names, is_frame, named_rows
from .labels import Absorbed, cluster_codes, several
from .response import Response
from .rows import per_row
from .stores import missing_in, sparse_store
from .text import identifier_warnings


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable of the user's data, and how it enters the design matrix.

    Attributes
    ----------
    values : Series of length n
        Its values in the fitted rows.
    levels : list
        Its levels, with the reference level first. Empty unless it enters as a categorical factor.
    jumps : bool
        Whether some design column is a discontinuous function of it, as ``I(x > 0)`` is.
    direct : bool
        Whether it enters only as one untransformed column.
    """

    values: pd.Series
    levels: list[Any] = field(default_factory=list)
    jumps: bool = False
    direct: bool = True


@dataclass(eq=False)
class Dataset:
    """The response, the design matrix and the per-row arguments of the n fitted rows.

    Attributes
    ----------
    response : Response
    matrix : ColumnStore of shape (n, p)
        The design matrix, neither centred nor scaled.
    names : list of str
        The names of the design columns.
    rows : ndarray of shape (n,)
        The positions of the fitted rows in the user's data.
    source_index : Index
        The row labels of the user's data, including the rows that were not fitted.
    labelled : bool
        Whether results carry pandas labels.
    n_missing : int
        The number of rows that were dropped for missing values.
    per_row : dict of ndarray of shape (n,)
        Those of freq_weights, weights, offset, status and upper that were given.
    offset_name : str or None
        The column of the user's data that holds the offset, if it was given by name.
    terms : dict of list of int
        The columns of each term that is not itself a column, such as a factor's dummies.
    notes : list of NbcregWarning
        The warnings that arose while the data were read.
    source : DataFrame or None
        The user's frame, in which later arguments such as groups= can name a column.
    error_scale : Dataset or None
        The columns of scale=. Hypotheses number them after the p design columns.
    absorbed : Absorbed or None
        The factors whose fixed effects are absorbed.
    """

    response: Response
    matrix: ColumnStore
    names: list[str]
    rows: Array
    source_index: pd.Index
    labelled: bool
    n_missing: int
    per_row: dict[str, Array]
    offset_name: str | None = None
    terms: dict[str, list[int]] = field(default_factory=dict)
    notes: list[NbcregWarning] = field(default_factory=list)
    source: pd.DataFrame | None = None
    error_scale: "Dataset | None" = None
    absorbed: Absorbed | None = None

    def __post_init__(self) -> None:
        self.matrix = ColumnStore.of(self.matrix)

    @cached_property
    def cells(self) -> Cells:
        """The ordered values, or intervals if some are censored, in which the responses lie."""
        return self.response.cells(self.per_row)

    @property
    def as_given(self) -> "Dataset":
        """The dataset without any derived columns."""
        return self

    def source_columns(self, columns: Array) -> Array:
        """Return `columns`, with each derived column replaced by those it is computed from."""
        return columns

    def describe_derived(self, selected: list[str]) -> list[str]:
        """Return the summary's notes on derived columns, given the names of the selected ones."""
        return []

    @property
    def arguments(self) -> list[str]:
        """The per-row arguments that were given, spelled as `check_pairs` takes them."""
        given = [f"{name}=" for name in self.per_row]
        if self.error_scale:
            given.append("scale=")
        if self.absorbed:
            given.append("absorb=")
        return given

    @cached_property
    def parameter_names(self) -> list[str]:
        """The names of the slopes, followed by those of the error scale's coefficients."""
        scale_names = self.error_scale.names if self.error_scale else []
        return self.names + [f"scale({name})" for name in scale_names]

    @cached_property
    def index(self) -> pd.Index:
        """The labels of the fitted rows."""
        all_rows_fitted = np.array_equal(self.rows, np.arange(len(self.source_index)))
        return self.source_index if all_rows_fitted else self.source_index[self.rows]

    @cached_property
    def row_weights(self) -> Array | None:
        """The frequency weights, or the sampling weights scaled to mean 1, or None."""
        if "weights" in self.per_row:
            return self.per_row["weights"] / self.per_row["weights"].mean()
        return self.per_row.get("freq_weights")

    def all_terms(self) -> dict[str, list[int]]:
        """Return the columns of every term that has any, in the order of the design matrix."""
        grouped = {j for columns in self.terms.values() for j in columns}
        single_columns = {name: [j] for j, name in enumerate(self.names) if j not in grouped}
        terms = [
            (name, columns) for name, columns in (single_columns | self.terms).items() if columns
        ]
        return dict(sorted(terms, key=lambda term: term[1][0]))

    def variable_columns(self) -> dict[str, list[int]]:
        """Return the design columns that each variable of the data enters."""
        return self._terms_in_order

    @cached_property
    def _terms_in_order(self) -> dict[str, list[int]]:
        return self.all_terms()

    def variable(self, name: str) -> Variable:
        """Return a variable's fitted values, and how it enters the design matrix."""
        return Variable(pd.Series(self.matrix[:, self.variable_columns()[name][0]], copy=False))

    def change(self, name: str, values: Any, columns: Array) -> Array:
        """Return the change in design `columns` when variable `name` is set to `values`.

        All of `columns` must involve the variable. The result has shape (n, len(columns)).
        """
        return np.asarray(values, dtype=float).reshape(-1, 1) - self.matrix[:, columns]

    @property
    def formula(self) -> str | None:
        """The model's formula, or None if the data were given as arrays."""
        return None

    def columns_at(self, columns: Array) -> Array:
        """Return the fitted rows' values of `columns`, as an array (n, len(columns))."""
        return self.matrix[:, columns]

    def new_rows(
        self, exog: Any, columns: Array, transform: bool, notes: list[NbcregWarning]
    ) -> tuple[Array, pd.DataFrame | None]:
        """Return design `columns` for the new data `exog`, and `exog` as a frame if it is one.

        The array has an extra last column, which is NaN in incomplete rows and 0 elsewhere.
        It marks those rows even if `columns` is empty. With ``transform=False``, `exog` is a ready
        design matrix and no formula is applied. Warnings are appended to `notes`.
        """
        names = self.names
        if isinstance(exog, pd.Series):
            single_row = self.formula is not None or len(names) > 1
            exog = exog.to_frame().T.infer_objects() if single_row else exog.to_frame(names[0])
        elif isinstance(exog, dict) and is_frame(exog) and not any(map(np.ndim, exog.values())):
            exog = pd.DataFrame([exog])
        frame = as_frame(exog, "exog") if is_frame(exog) else None
        if frame is not None:
            self._check_new_size(len(frame), columns)
        if self.formula is not None and transform:
            if frame is None:
                raise TypeError(
                    "exog must be a DataFrame with the formula's variables. For a ready design "
                    "matrix pass transform=False."
                )
            return self.replay(frame, columns, notes), frame
        if frame is None or (names == default_names(len(names)) and names[0] not in frame.columns):
            return self._rows_of_matrix(exog, columns, notes), frame
        return named_rows(names, frame, columns, notes), frame

    def _check_new_size(self, n: int, columns: Array) -> None:
        """Raise if n new rows of `columns` are too large, as those of a large factor may be."""
        limit = max(self.matrix.memory_limit, MEMORY_LIMIT)
        if self.matrix.plain is None and (size := 8.0 * n * len(columns)) > limit:
            raise ValueError(
                f"The model's {len(columns):,} columns would take {size / 1e9:.3g} GB in {n:,} new "
                f"rows, which passes memory_limit={self.matrix.memory_limit:.3g} bytes. Predict "
                f"at most {int(limit / 8 / len(columns)):,} rows at a time."
            )

    def _rows_of_matrix(self, exog: Any, columns: Array, notes: list[NbcregWarning]) -> Array:
        """Do as `new_rows` does for a dense or sparse design matrix without names."""
        p = len(self.names)
        values = exog if issparse(exog) else as_matrix(exog, "exog")
        if len(values.shape) == 1:
            values = values.reshape((-1, 1) if p == 1 else (1, -1))
        if values.shape[1] != p:
            raise ValueError(f"exog has {values.shape[1]} columns, and the model {p}.")
        if issparse(values):
            self._check_new_size(values.shape[0], columns)
            values = sparse_store(values, "exog", self.matrix.memory_limit)
        elif values.dtype.kind not in "fiub":
            return named_rows(self.names, pd.DataFrame(values, columns=self.names), columns, notes)
        out = np.zeros((len(values), len(columns) + 1), order="F")
        out[:, :-1] = values[:, columns]
        out[missing_in(values)[0]] = np.nan
        return out

    def replay(self, frame: pd.DataFrame, columns: Array, notes: list[NbcregWarning]) -> Array:
        """Return design `columns` for a frame of variables, with the extra column of `new_rows`."""
        return named_rows(self.names, frame, columns, notes)

    @cached_property
    def position(self) -> dict[str, int]:
        """The position of each design column, by name."""
        return {name: j for j, name in enumerate(self.names)}

    @cached_property
    def _by_normalized_name(self) -> dict[str, list[int]]:
        """The columns of each term and column, by its name in the form of `_normalized`."""
        named = {**self.terms, **{name: [j] for name, j in self.position.items()}}
        return {_normalized(name): columns for name, columns in named.items()}

    def find(self, name: str) -> list[int] | None:
        """Return the positions of the column or term with this name, or None if there is none."""
        if name in self.position:
            return [self.position[name]]
        if name in self.terms:
            return self.terms[name]
        if name.startswith(("Q('", 'Q("')) and name[3:-2] in self.position:
            return [self.position[name[3:-2]]]
        return self._by_normalized_name.get(_normalized(name))

    def find_parameter(self, name: str) -> list[int] | None:
        """Return the positions in `parameter_names` that a name stands for, or None.

        Besides the names that `find` knows, "scale(z)" is a column or term of the error scale, and
        "scale" is all of its columns.
        """
        if (columns := self.find(name)) is not None or self.error_scale is None:
            return columns
        if name == "scale":
            columns = list(range(len(self.error_scale.names)))
        elif name.startswith("scale(") and name.endswith(")"):
            columns = self.error_scale.find(name[6:-1].strip())
        return columns and [len(self.names) + j for j in columns]

    def unknown(self, argument: str, name: object) -> ValueError:
        """Return the error to raise when `argument` names something that the model lacks."""
        message = f"{argument} names {name!r}, which is not a column or a term of the model."
        if name == "Intercept":
            message += " The cutpoints take the intercept's place."
        return ValueError(message + suggestion(name, [*self.parameter_names, *self.terms]))

    def columns(self, argument: str, keys: Any, error_scale: bool = False) -> list[int]:
        """Return the column positions for `keys`: one or more terms, column names or positions.

        With `error_scale`, the keys may also name columns of the error scale. `argument` is the
        name of the user's argument, for error messages.
        """
        find = self.find_parameter if error_scale else self.find
        positions: list[int] = []
        for key in [keys] if isinstance(keys, str) or np.ndim(keys) == 0 else keys:
            if isinstance(key, bool | np.bool_):
                raise ValueError(
                    f"{argument} takes names or positions of columns, not True or False. In place "
                    "of a mask, pass np.flatnonzero(mask)."
                )
            if isinstance(key, int | np.integer):
                if not -len(self.names) <= key < len(self.names):
                    raise ValueError(
                        f"{argument} has position {key}, and there are {len(self.names)} columns."
                    )
                positions.append(int(key) % len(self.names))
            elif isinstance(key, str) and (columns := find(key)) is not None:
                positions += columns
            else:
                raise self.unknown(argument, key)
        return positions

    def names_of(self, columns: Any) -> list[str]:
        return [self.parameter_names[j] for j in columns]

    def quote(self, columns: Any) -> str:
        """Return the names of `columns` as a short list for a message."""
        return listing(self.names_of(columns))

    @property
    def has_compound_terms(self) -> bool:
        """Whether any term has several columns or is an interaction."""
        return False

    def factor_coding(self, columns: list[int]) -> tuple[list[Any], Any] | None:
        """Return the levels and the contrast matrix if `columns` code one factor, and else None.

        The contrast matrix is a sparse array in CSR form. It has a row for each level, which holds
        that level's values in `columns`.
        """
        return None

    def with_value(self, name: str, value: Any) -> "Dataset":
        """Return a copy of the dataset in which variable `name` equals `value` in every row."""
        columns = np.array(self.variable_columns()[name], np.intp)
        counterfactual = copy.copy(self)
        change = self.change(name, [value] * len(self.rows), columns)
        counterfactual.matrix = self.matrix.replacing(columns, self.matrix[:, columns] + change)
        return counterfactual

    def named_terms(self) -> dict[str, list[int]]:
        """Return the columns of the terms that a formula names explicitly, and not through '.'."""
        return {}

    def term_margins(self) -> dict[str, list[str]]:
        """Return the lower-order terms of each interaction, such as a and b for a:b."""
        return {}

    def clusters(self, groups: Any) -> Array:
        """Return the fitted rows' cluster codes, of shape (n,), or (n, 2) for two-way clusters."""
        ways = [
            self._clusters(way)
            for way in several(groups, "groups", (len(self.rows), len(self.source_index)))
        ]
        if len(ways) not in (1, 2):
            raise ValueError(
                "groups must be one or two columns, each a name or a label for each of the "
                f"{len(self.source_index)} rows."
            )
        return ways[0] if len(ways) == 1 else np.column_stack(ways)

    def clusters_with_constant_groups(self, groups: Any) -> Array | None:
        """Return cluster codes for the fitted rows, and then for those of the constant groups.

        Those are the absorbed levels that the fit drops because their outcome never varies. Return
        None if there are none, or if `groups` does not give a label to each of their rows.
        """
        added = self.absorbed.constant_groups if self.absorbed else None
        if added is None or added.rows is None:
            return None
        rows = np.append(self.rows, added.rows)
        try:
            ways = [
                cluster_codes(per_row("groups", way, self.source_index, self.source).iloc[rows])
                for way in several(groups, "groups", (len(self.rows), len(self.source_index)))
            ]
        except ValueError:
            return None
        return ways[0] if len(ways) == 1 else np.column_stack(ways)

    def _clusters(self, groups: Any) -> Array:
        return cluster_codes(self.identifiers("groups", groups))

    def identifiers(self, argument: str, value: Any) -> pd.Series:
        """Return the fitted rows' group labels, and warn of any that look like data errors."""
        labels = self.fitted_values(argument, value)
        already_warned = set(map(str, self.notes))
        name = argument if labels.name is None else str(labels.name)
        for warning in identifier_warnings(name, labels):
            if str(warning) not in already_warned:
                warn(warning)
        return labels

    def fitted_values(self, argument: str, value: Any) -> pd.Series:
        """Return the values that a per-row argument takes in the fitted rows.

        `value` is the name of a variable, or holds a value for each row of the user's data, or
        holds a value for each fitted row.
        """
        if isinstance(value, str):
            if self.absorbed and value in self.absorbed.names:
                return self.absorbed.labels(self.absorbed.names.index(value))
            in_data = self.source is not None and value in self.source.columns
            if not in_data and value in self.variable_columns():
                return self.as_given.variable(value).values.rename(value)
        elif np.ndim(value) and len(value) == len(self.rows):
            covers_fitted_rows = len(value) != len(self.source_index) or (
                isinstance(value, pd.Series) and value.index.equals(self.index)
            )
            if covers_fitted_rows:
                return per_row(argument, value, self.index, self.source)
        return per_row(argument, value, self.source_index, self.source).iloc[self.rows]


def _normalized(name: str) -> str:
    """Return a name in a form that ignores spaces, the kind of quotes and the order of factors."""
    return ":".join(sorted("".join(name.split()).replace('"', "'").split(":")))
