"""The arguments that give a value for each row, and the rows that remain."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._support.checks import listing
from .._support.typing import Array
from .._support.warnings import DataWarning, NbcregWarning
from ..estimation.absorption import informative_rows
from .dataset import Dataset
from .labels import Absorbed, ConstantGroups, factor_labels, numbered
from .response import Response
from .rows import MissingRows, RowOptions, per_row, per_row_numbers
from .text import identifier_warnings


class ErrorScaleReader(Protocol):
    """Reads `scale=`, whose missing values must be known before any columns are built."""

    @property
    def text(self) -> str: ...

    def read(
        self, index: pd.Index, source: pd.DataFrame | None, positions: Any, missing: MissingRows
    ) -> None: ...

    def build(self, main: Dataset, kept: Array) -> Dataset: ...


class RowArguments:
    """The response and the arguments by row, at `positions` of the data's `index`."""

    def __init__(
        self,
        response: Response,
        options: RowOptions,
        index: pd.Index,
        source: pd.DataFrame | None,
        positions: Array,
        error_scale: ErrorScaleReader | None,
    ) -> None:
        self._response, self._options, self._error_scale = response, options, error_scale
        self._index, self._source, self._positions = index, source, positions
        self._values = {
            argument: per_row_numbers(argument, value, index, source)[positions]
            for argument, value in options.given.items()
        }
        self.missing, lacking = MissingRows(len(positions)), np.isnan(response.values)
        if "upper" in self._values and (
            half := int((np.isnan(self._values["upper"]) != lacking).sum())
        ):
            raise ValueError(
                f"In {half} rows only one of the response and upper is missing. For an open-ended "
                "interval give -np.inf or np.inf; otherwise drop those rows."
            )
        self._notes: list[NbcregWarning] = []
        if censored := int((lacking & np.isin(self._values.get("status", 1), (0, -1))).sum()):
            self._notes.append(
                DataWarning(
                    f"{response.name!r} is missing in {censored} rows that status calls censored. "
                    "Dropping them biases the fit. Give each the value at which it was censored, "
                    "such as the end of follow-up."
                )
            )
        self.missing.add(response.name, lacking)
        for argument, values in self._values.items():
            self.missing.add(argument, np.isnan(values))
        self._absorbed: Absorbed | None = None
        self._factors = []
        if options.absorb is not None:
            for variables, labels in factor_labels(options.absorb, index, source):
                codes, levels = numbered(labels.iloc[positions])
                self._factors.append((labels.name, variables, levels, codes))
                self.missing.add(labels.name, codes < 0)
                parts = {labels.name: levels}
                if len(variables) > 1:
                    parts = {
                        n: per_row("absorb", n, index, source).iloc[positions] for n in variables
                    }
                self._notes += [w for part in parts.items() for w in identifier_warnings(*part)]
        if error_scale is not None:
            error_scale.read(index, source, positions, self.missing)

    def settle(self, swept: set[str], notes: list[NbcregWarning]) -> Array:
        """Return which rows are complete and have some weight."""
        self.missing.settle(self._options.missing, swept, notes)
        notes += self._notes
        kept = ~self.missing.mask
        for argument, values in self._values.items():
            if argument.endswith("weights"):
                kept &= values > 0
                if not kept.any():
                    raise ValueError(f"{argument} is 0 in every row. Give some rows weight.")
        self._response.restricted(kept).check(self.restricted(kept))
        return self._absorb(kept) if self._factors else kept

    def _absorb(self, complete: Array) -> Array:
        names, variables, levels, codes = map(list, zip(*self._factors, strict=True))
        given = self.restricted(complete)
        counts = given.get("freq_weights", np.ones(complete.sum()))
        useful, at_end = informative_rows(
            [own[complete] for own in codes],
            counts,
            *self._response.restricted(complete).bounds(given),
        )
        if not useful.any():
            raise ValueError(
                f"No row is left once {listing(names)} are absorbed: each level has one row, or "
                "responses that all lie at one end. Absorb coarser factors."
            )
        kept = complete.copy()
        kept[complete] = useful
        dropped, still = [int(counts @ rows) for rows in (~useful & ~at_end, at_end)], None
        if at_end.any():
            self._still, weights = np.flatnonzero(complete)[at_end], given.get("weights", counts)
            labels = {n: levels[f].take(codes[f][self._still]) for f, n in enumerate(names)}
            still = ConstantGroups(
                weights[at_end] / weights[useful].sum(),
                self._response.values[self._still],
                pd.DataFrame({name: pd.Series(own) for name, own in labels.items()}),
            )
        for f, own in enumerate(codes):
            present = np.bincount(own[kept], minlength=len(levels[f])) > 0
            levels[f], codes[f] = levels[f][present], (np.cumsum(present) - 1)[own[kept]]
        self._absorbed = Absorbed(
            names,
            variables,
            levels,
            np.column_stack(codes).astype(np.int32),
            dropped[0],
            dropped[1],
            still,
        )
        return kept

    def restricted(self, kept: Array) -> dict[str, Array]:
        return {argument: values[kept] for argument, values in self._values.items()}

    def dataset(
        self, kind: type[Dataset], kept: Array, data: Callable[[], pd.DataFrame], **columns: Any
    ) -> Dataset:
        """Return the dataset of the `kept` rows, given the fields that describe its columns.

        `data` gives the variables in all rows.
        """
        offset = self._options.offset
        dataset = kind(
            response=self._response.restricted(kept),
            rows=self._positions[kept],
            source_index=self._index,
            n_missing=int(self.missing.mask.sum()),
            per_row=self.restricted(kept),
            offset_name=offset if isinstance(offset, str) else None,
            source=self._source,
            absorbed=self._absorbed,
            **columns,
        )
        if self._absorbed and (still := self._absorbed.constant_groups):
            frame = data().iloc[self._positions[self._still]].reset_index(drop=True)
            names = [name for name in dataset.variable_columns() if name not in still.variables]
            still.variables = pd.concat([still.variables, frame[names]], axis=1)
        if self._absorbed is not None:
            is_dropped = ~kept
            if self._absorbed.constant_groups is not None:
                self._absorbed.constant_groups.rows = self._positions[self._still]
                is_dropped[self._still] = False
            if is_dropped.any():
                positions = self._positions[is_dropped]
                factors = factor_labels(self._options.absorb, self._index, self._source)
                values = {labels.name: labels.iloc[positions].array for _, labels in factors}
                frame = data().iloc[positions]
                for name in dataset.variable_columns():
                    if name not in values and name in frame:
                        values[name] = frame[name].array
                self._absorbed.dropped = pd.DataFrame(values, index=positions)
        if self._error_scale is not None:
            dataset.error_scale = self._error_scale.build(dataset, kept)
        return dataset
