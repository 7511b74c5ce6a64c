"""The checked data of a model, however it arrived."""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import listing, suggestion
from .._support.typing import Array
from .._support.warnings import NbcregWarning, warn
from ..estimation.cells import Cells
from .frames import as_frame, as_matrix, default_names, is_frame, named_rows
from .labels import Absorbed, cluster_codes, several
from .response import Response
from .rows import per_row
from .text import identifier_warnings


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable's fitted rows, and how it enters: by `levels`, the reference first; through
    `jumps`; or as it stands, if `direct`."""

    values: pd.Series
    levels: list[Any] = field(default_factory=list)
    jumps: bool = False
    direct: bool = True


@dataclass(eq=False)
class Dataset:
    """`rows` are the fitted rows' positions in the user's data, whose labels are `source_index`.

    `terms` gives the columns of each term that is not itself a column. `labelled` says whether
    results carry pandas labels. `source` is the user's frame, for finding columns by name.
    `error_scale` holds the columns of the error scale, which hypotheses number after the design's.
    """

    response: Response
    matrix: Array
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

    @cached_property
    def cells(self) -> Cells:
        return self.response.cells(self.per_row)

    @property
    def as_given(self) -> "Dataset":
        """The dataset without any derived columns."""
        return self

    def source_columns(self, columns: Array) -> Array:
        """Return these columns, with any derived one replaced by those that it is made of."""
        return columns

    def describe_derived(self, selected: list[str]) -> list[str]:
        """Return a summary's note on the derived columns, of which these are in the model."""
        return []

    @property
    def arguments(self) -> list[str]:
        """The arguments by row that were given, as `check_pairs` takes them."""
        return (
            [f"{name}=" for name in self.per_row]
            + ["scale="] * bool(self.error_scale)
            + ["absorb="] * bool(self.absorbed)
        )

    @cached_property
    def parameter_names(self) -> list[str]:
        return self.names + [
            f"scale({name})" for name in (self.error_scale.names if self.error_scale else [])
        ]

    @cached_property
    def index(self) -> pd.Index:
        everything = np.array_equal(self.rows, np.arange(len(self.source_index)))
        return self.source_index if everything else self.source_index[self.rows]

    @cached_property
    def row_weights(self) -> Array | None:
        """Frequencies, or sampling weights of mean 1."""
        if "weights" in self.per_row:
            return self.per_row["weights"] / self.per_row["weights"].mean()
        return self.per_row.get("freq_weights")

    def all_terms(self) -> dict[str, list[int]]:
        """Return every term that has columns, in their order."""
        grouped = {j for columns in self.terms.values() for j in columns}
        singles = {name: [j] for j, name in enumerate(self.names) if j not in grouped}
        terms = [(name, columns) for name, columns in (singles | self.terms).items() if columns]
        return dict(sorted(terms, key=lambda term: term[1][0]))

    def variable_columns(self) -> dict[str, list[int]]:
        """Return the design columns that each variable of the data enters."""
        return self._terms_in_order

    @cached_property
    def _terms_in_order(self) -> dict[str, list[int]]:
        return self.all_terms()

    def variable(self, name: str) -> Variable:
        return Variable(pd.Series(self.matrix[:, self.variable_columns()[name][0]], copy=False))

    def change(self, name: str, values: Any, columns: Array) -> Array:
        """Return how design `columns`, which involve a variable, change as it takes `values`."""
        return np.asarray(values, dtype=float).reshape(-1, 1) - self.matrix[:, columns]

    @property
    def formula(self) -> str | None:
        return None

    def columns_at(self, columns: Array) -> Array:
        return self.matrix[:, columns]

    def new_rows(
        self, exog: Any, columns: Array, transform: bool, notes: list[NbcregWarning]
    ) -> tuple[Array, pd.DataFrame | None]:
        """Return design `columns` and one more, which is NaN in incomplete rows, and any frame."""
        names = self.names
        if isinstance(exog, pd.Series):
            single_row = self.formula is not None or len(names) > 1
            exog = exog.to_frame().T.infer_objects() if single_row else exog.to_frame(names[0])
        elif isinstance(exog, dict) and is_frame(exog) and not any(map(np.ndim, exog.values())):
            exog = pd.DataFrame([exog])
        frame = as_frame(exog, "exog") if is_frame(exog) else None
        if self.formula is not None and transform:
            if frame is None:
                raise TypeError(
                    "exog must be a DataFrame with the formula's variables. For a ready design "
                    "matrix pass transform=False."
                )
            return self.replay(frame, columns, notes), frame
        if frame is None or (names == default_names(len(names)) and names[0] not in frame.columns):
            values = as_matrix(exog, "exog")
            if values.ndim == 1:
                values = values[:, None] if len(names) == 1 else values[None]
            if values.shape[1] != len(names):
                raise ValueError(f"exog has {values.shape[1]} columns, and the model {len(names)}.")
            return named_rows(names, pd.DataFrame(values, columns=names), columns, notes), frame
        return named_rows(names, frame, columns, notes), frame

    def replay(self, frame: pd.DataFrame, columns: Array, notes: list[NbcregWarning]) -> Array:
        """Return design `columns` of new data and one more, which is NaN in incomplete rows."""
        return named_rows(self.names, frame, columns, notes)

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.names)}

    @cached_property
    def _by_squeezed_name(self) -> dict[str, list[int]]:
        """Columns and terms, however the user spaces, quotes and orders them."""
        named = {**self.terms, **{name: [j] for name, j in self.position.items()}}
        return {_squeezed(name): columns for name, columns in named.items()}

    def find(self, name: str) -> list[int] | None:
        """Return the columns of a column's or a term's name."""
        if name in self.position:
            return [self.position[name]]
        if name in self.terms:
            return self.terms[name]
        if name.startswith(("Q('", 'Q("')) and name[3:-2] in self.position:
            return [self.position[name[3:-2]]]
        return self._by_squeezed_name.get(_squeezed(name))

    def find_parameter(self, name: str) -> list[int] | None:
        """As `find`, but scale(name) is a column or a term of the error scale, and scale is all."""
        if (found := self.find(name)) is not None or self.error_scale is None:
            return found
        if name == "scale":
            found = list(range(len(self.error_scale.names)))
        elif name.startswith("scale(") and name.endswith(")"):
            found = self.error_scale.find(name[6:-1].strip())
        return found and [len(self.names) + j for j in found]

    def unknown(self, argument: str, name: object) -> ValueError:
        return ValueError(
            f"{argument} names {name!r}, which is not a column or a term of the model."
            + (" The cutpoints take the intercept's place." if name == "Intercept" else "")
            + suggestion(name, [*self.parameter_names, *self.terms])
        )

    def columns(self, argument: str, keys: Any, error_scale: bool = False) -> list[int]:
        """Return the positions of terms, column names or positions; with `error_scale`, its too."""
        find = self.find_parameter if error_scale else self.find
        found: list[int] = []
        for key in [keys] if isinstance(keys, str) or np.ndim(keys) == 0 else keys:
            if isinstance(key, int | np.integer) and not isinstance(key, bool):
                if not -len(self.names) <= key < len(self.names):
                    raise ValueError(
                        f"{argument} has position {key}, and there are {len(self.names)} columns."
                    )
                found.append(int(key) % len(self.names))
            elif isinstance(key, str) and (columns := find(key)) is not None:
                found += columns
            else:
                raise self.unknown(argument, key)
        return found

    def names_of(self, columns: Any) -> list[str]:
        return [self.parameter_names[j] for j in columns]

    def quote(self, columns: Any) -> str:
        return listing(self.names_of(columns))

    @property
    def has_compound_terms(self) -> bool:
        """Whether a term has several columns, or several factors."""
        return False

    def factor_coding(self, columns: list[int]) -> tuple[list[Any], Array] | None:
        """Return the levels, and each one's values in `columns`, if those are one factor."""
        return None

    def with_value(self, name: str, value: Any) -> "Dataset":
        """Return the dataset in which a variable has one value in every row."""
        columns, moved = np.array(self.variable_columns()[name], np.intp), copy.copy(self)
        moved.matrix = self.matrix.copy(order="F")
        moved.matrix[:, columns] += self.change(name, [value] * len(self.rows), columns)
        return moved

    def named_terms(self) -> dict[str, list[int]]:
        """Return the terms that a formula names by hand, and not through a dot."""
        return {}

    def term_margins(self) -> dict[str, list[str]]:
        """Return the margins of each term that is an interaction."""
        return {}

    def clusters(self, groups: Any) -> Array:
        """Number the fitted rows' clusters, in two columns if there are two ways."""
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

    def _clusters(self, groups: Any) -> Array:
        return cluster_codes(self.identifiers("groups", groups))

    def identifiers(self, argument: str, value: Any) -> pd.Series:
        """Return `fitted_values` that label groups of rows, having warned of doubtful labels."""
        labels = self.fitted_values(argument, value)
        known = set(map(str, self.notes))
        for warning in identifier_warnings(
            argument if labels.name is None else str(labels.name), labels
        ):
            if str(warning) not in known:
                warn(warning)
        return labels

    def fitted_values(self, argument: str, value: Any) -> pd.Series:
        """Return the fitted rows' values, from a name, or from values for all rows or for those."""
        if isinstance(value, str):
            if self.absorbed and value in self.absorbed.names:
                return self.absorbed.labels(self.absorbed.names.index(value))
            in_data = self.source is not None and value in self.source.columns
            if not in_data and value in self.variable_columns():
                return self.as_given.variable(value).values.rename(value)
        elif np.ndim(value) and len(value) == len(self.rows):
            is_fitted = len(value) != len(self.source_index) or (
                isinstance(value, pd.Series) and value.index.equals(self.index)
            )
            if is_fitted:
                return per_row(argument, value, self.index, self.source)
        return per_row(argument, value, self.source_index, self.source).iloc[self.rows]


def _squeezed(name: str) -> str:
    return ":".join(sorted("".join(name.split()).replace('"', "'").split(":")))
