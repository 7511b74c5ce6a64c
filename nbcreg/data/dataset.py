"""The checked data of a model, however it arrived."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import listing, suggestion
from .._support.typing import Array
from .._support.warnings import NbcregWarning
from .frames import named_rows, read_numbers
from .rows import MissingRows, RowOptions, cluster_codes, per_row, per_row_numbers

# A label, and the columns' derivative and None, or their change to one value and to another.
Move = tuple[str, Array, Array | None]


@dataclass(eq=False)
class Response:
    """The response as floats. An ordered categorical of labels is coded 0, 1, ... by `labels`."""

    name: str
    values: Array
    labels: list[Any] | None = None

    @classmethod
    def read(cls, name: str, series: pd.Series, notes: list[NbcregWarning]) -> "Response":
        if isinstance(series.dtype, pd.CategoricalDtype) and series.cat.ordered:
            categories = series.cat.categories
            codes = series.cat.codes.to_numpy()
            if categories.dtype.kind in "fiu" and categories.is_monotonic_increasing:
                return cls(name, np.append(categories.to_numpy(dtype=float), np.nan)[codes])
            return cls(name, np.where(codes < 0, np.nan, codes), categories.tolist())
        values = read_numbers(series, name, notes)
        if values is None:
            raise ValueError(
                f"The response {name!r} is text or an unordered categorical, and needs an order. "
                "Use numbers, or pd.Categorical(values, categories=[low, ..., high], ordered=True)."
            )
        return cls(name, values)

    def restricted(self, rows: Any) -> "Response":
        values = np.array(self.values[rows])
        if np.isinf(values).any():
            raise ValueError(
                f"The response {self.name!r} holds inf. Drop those rows. If it is a logarithm, "
                "use the variable itself: the model finds the transformation."
            )
        if values.min() == values.max():
            raise ValueError(
                f"The response {self.name!r} is constant. It needs two values or more."
            )
        return Response(self.name, values, self.labels)

    def numbers(self, argument: str, values: Any) -> Array:
        """Return values of the response as floats, translating labels."""
        if self.labels is not None:
            code = {label: j for j, label in enumerate(self.labels)}
            flat = [code.get(value, value) for value in np.ravel(np.asarray(values, dtype=object))]
            values = np.reshape(np.array(flat, dtype=object), np.shape(values))
        try:
            if isinstance(values, pd.Series):
                return values.to_numpy(dtype=float, na_value=np.nan)
            return np.asarray(values, dtype=float)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{argument} must hold values of the response {self.name!r}."
            ) from error


@dataclass(eq=False)
class Dataset:
    """`rows` are the fitted rows' positions in the user's data, whose labels are `source_index`.

    `terms` gives the columns of each term that is not itself a column. `labelled` says whether
    results carry pandas labels. `source` is the user's frame, for finding columns by name.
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
        return self.all_terms()

    def moves(self, name: str, columns: Array, dummy: bool) -> Iterator[Move]:
        """Yield how the design `columns` that involve a variable move with it."""
        values = self.matrix[:, columns]
        if dummy and len(columns) and np.isin(values, (0, 1)).all():
            yield name, 1 - values, -values
        else:
            yield name, np.ones((1, len(columns))), None

    @property
    def formula(self) -> str | None:
        return None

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

    def unknown(self, argument: str, name: object) -> ValueError:
        return ValueError(
            f"{argument} names {name!r}, which is not a column or a term of the model."
            + (" The cutpoints take the intercept's place." if name == "Intercept" else "")
            + suggestion(name, [*self.names, *self.terms])
        )

    def columns(self, argument: str, keys: Any) -> list[int]:
        """Return the positions of terms, column names or positions."""
        found: list[int] = []
        for key in [keys] if isinstance(keys, str) or np.ndim(keys) == 0 else keys:
            if isinstance(key, int | np.integer) and not isinstance(key, bool):
                if not -len(self.names) <= key < len(self.names):
                    raise ValueError(
                        f"{argument} has position {key}, and there are {len(self.names)} columns."
                    )
                found.append(int(key) % len(self.names))
            elif isinstance(key, str) and (columns := self.find(key)) is not None:
                found += columns
            else:
                raise self.unknown(argument, key)
        return found

    def names_of(self, columns: Any) -> list[str]:
        return [self.names[j] for j in columns]

    def quote(self, columns: Any) -> str:
        return listing(self.names_of(columns))

    def clusters(self, groups: Any) -> Array:
        """Number the fitted rows' clusters, given for all of the data or for those rows alone."""
        if not isinstance(groups, str) and np.ndim(groups) and len(groups) == len(self.rows):
            is_fitted = len(groups) != len(self.source_index) or (
                isinstance(groups, pd.Series) and groups.index.equals(self.index)
            )
            if is_fitted:
                return cluster_codes(per_row("groups", groups, self.index, self.source))
        return cluster_codes(
            per_row("groups", groups, self.source_index, self.source).iloc[self.rows]
        )


def _squeezed(name: str) -> str:
    return ":".join(sorted("".join(name.split()).replace('"', "'").split(":")))


class RowArguments:
    """Weights and offset, read for the rows at `positions`."""

    def __init__(
        self, options: RowOptions, index: pd.Index, frame: pd.DataFrame | None, positions: Any
    ) -> None:
        self._values = {
            argument: per_row_numbers(argument, value, index, frame)[positions]
            for argument, value in options.given.items()
        }
        self.offset_name = options.offset if isinstance(options.offset, str) else None

    def add_missing(self, missing: MissingRows) -> None:
        for argument, values in self._values.items():
            missing.add(argument, np.isnan(values))

    def kept(self, missing: MissingRows) -> Array:
        """Return which rows are complete and have some weight."""
        kept = ~missing.mask
        for argument, values in self._values.items():
            if argument != "offset":
                kept &= values > 0
                if not kept.any():
                    raise ValueError(f"{argument} is 0 in every row. Give some rows weight.")
        return kept

    def restricted(self, kept: Array) -> dict[str, Array]:
        return {argument: values[kept] for argument, values in self._values.items()}
