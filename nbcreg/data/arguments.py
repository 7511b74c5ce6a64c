"""Reading the per-row arguments of a model, and deciding which rows are fitted."""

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
    """Reads scale= in two steps, since its missing values affect which rows are fitted."""

    @property
    def text(self) -> str:
        """The formula of scale=, or "" if it was given as values."""

    def read(
        self, index: pd.Index, source: pd.DataFrame | None, positions: Any, missing: MissingRows
    ) -> None:
        """Evaluate scale= at `positions` of the data, and record its missing values."""

    def build(self, main: Dataset, kept: Array) -> Dataset:
        """Return the dataset of the error scale's columns, for the rows in the mask `kept`."""


class RowArguments:
    """The response and the per-row arguments, from which the fitted rows are chosen.

    It is used in three steps. The caller adds the covariates' missing values to `missing`, calls
    `choose_rows`, and then passes the design matrix of those rows to `dataset`.

    Parameters
    ----------
    response : Response
        The response in the m candidate rows.
    options : RowOptions
    index : Index
        The row labels of the user's data.
    source : DataFrame or None
        The user's frame, in which arguments can name a column.
    positions : ndarray of shape (m,)
        The positions of the candidate rows in the user's data: all rows, or those of subset=.
    error_scale : ErrorScaleReader or None
    """

    def __init__(
        self,
        response: Response,
        options: RowOptions,
        index: pd.Index,
        source: pd.DataFrame | None,
        positions: Array,
        error_scale: ErrorScaleReader | None,
    ) -> None:
        self._response = response
        self._options = options
        self._error_scale = error_scale
        self._index = index
        self._source = source
        self._positions = positions
        self._values = {
            argument: per_row_numbers(argument, value, index, source)[positions]
            for argument, value in options.given.items()
        }
        self._notes: list[NbcregWarning] = []
        self._absorbed: Absorbed | None = None
        # The name, variables, levels and codes of each factor of absorb=.
        self._factors: list[tuple[str, list[str], pd.Index, Array]] = []

        self.missing = MissingRows(len(positions))
        response_missing = np.isnan(response.values)
        self._check_censored_responses(response_missing)
        self.missing.add(response.name, response_missing)
        for argument, values in self._values.items():
            self.missing.add(argument, np.isnan(values))
        if options.absorb is not None:
            self._read_absorbed_factors()
        if error_scale is not None:
            error_scale.read(index, source, positions, self.missing)

    def _check_censored_responses(self, response_missing: Array) -> None:
        """Raise or warn if NaN seems to stand for censoring, as such rows must not be dropped."""
        if "upper" in self._values:
            n_one_sided = int((np.isnan(self._values["upper"]) != response_missing).sum())
            if n_one_sided:
                raise ValueError(
                    f"In {n_one_sided} rows only one of the response and upper is missing. For an "
                    "open-ended interval give -np.inf or np.inf; otherwise drop those rows."
                )
        is_censored = np.isin(self._values.get("status", 1), (0, -1))
        if n_censored := int((response_missing & is_censored).sum()):
            self._notes.append(
                DataWarning(
                    f"{self._response.name!r} is missing in {n_censored} rows that status calls "
                    "censored. Dropping them biases the fit. Give each the value at which it was "
                    "censored, such as the end of follow-up."
                )
            )

    def _read_absorbed_factors(self) -> None:
        """Number the levels of each factor of absorb=, and record missing or doubtful labels."""
        for variables, labels in factor_labels(self._options.absorb, self._index, self._source):
            codes, levels = numbered(labels.iloc[self._positions])
            self._factors.append((labels.name, variables, levels, codes))
            self.missing.add(labels.name, codes < 0)
            if len(variables) > 1:
                # The labels of a combination are tuples, so its variables are checked instead.
                for name in dict.fromkeys(variables):
                    values = per_row("absorb", name, self._index, self._source)
                    self._notes += identifier_warnings(name, values.iloc[self._positions])
            else:
                self._notes += identifier_warnings(labels.name, levels)

    def choose_rows(self, from_dot: set[str], notes: list[NbcregWarning]) -> Array:
        """Return an (m,) mask of the rows to fit, and append any warnings to `notes`.

        A row is fitted if it is complete, has positive weight, and is informative given the
        absorbed effects. `from_dot` names the columns that entered through a formula's '.'.
        """
        self.missing.check(self._options.missing, from_dot, notes)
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
        """Record the absorbed factors, and return the mask `complete` less uninformative rows.

        Singletons and groups with no variation in the outcome say nothing about the slopes once
        each level has a fixed effect, so they are dropped.
        """
        names, variables, levels, codes = map(list, zip(*self._factors, strict=True))
        arguments = self.restricted(complete)
        counts = arguments.get("freq_weights", np.ones(complete.sum()))
        is_informative, in_constant_group = informative_rows(
            [factor_codes[complete] for factor_codes in codes],
            counts,
            *self._response.restricted(complete).bounds(arguments),
        )
        if not is_informative.any():
            raise ValueError(
                f"No row is left once {listing(names)} are absorbed: each level has one row, or "
                "responses that all lie at one end. Absorb coarser factors."
            )
        kept = complete.copy()
        kept[complete] = is_informative

        constant_groups = None
        if in_constant_group.any():
            self._constant_rows = np.flatnonzero(complete)[in_constant_group]
            weights = arguments.get("weights", counts)
            shares = weights[in_constant_group] / weights[is_informative].sum()
            constant_groups = self._constant_groups(shares)

        # Renumber each factor, leaving out the levels that have no fitted row.
        for f, factor_codes in enumerate(codes):
            is_present = np.bincount(factor_codes[kept], minlength=len(levels[f])) > 0
            levels[f] = levels[f][is_present]
            codes[f] = (np.cumsum(is_present) - 1)[factor_codes[kept]]
        self._absorbed = Absorbed(
            names,
            variables,
            levels,
            np.column_stack(codes).astype(np.int32),
            singletons=int(counts @ (~is_informative & ~in_constant_group)),
            uninformative=int(counts @ in_constant_group),
            constant_groups=constant_groups,
        )
        return kept

    def _constant_groups(self, weights: Array) -> ConstantGroups:
        """Return the groups with no variation in the outcome. Their covariates are added later.

        `weights` has each such row's weight, divided by the total weight of the fitted rows.
        """
        rows = self._constant_rows
        labels = {
            name: pd.Series(levels.take(codes[rows])) for name, _, levels, codes in self._factors
        }
        return ConstantGroups(
            weights, self._response.values[rows], pd.DataFrame(labels), self._positions[rows]
        )

    def restricted(self, kept: Array) -> dict[str, Array]:
        """Return the values of each per-row argument in the rows of the mask `kept`."""
        return {argument: values[kept] for argument, values in self._values.items()}

    def dataset(
        self, kind: type[Dataset], kept: Array, data: Callable[[], pd.DataFrame], **columns: Any
    ) -> Dataset:
        """Return a dataset of class `kind` for the rows in the mask `kept`.

        `columns` are the dataset's fields that describe the design matrix. `data` returns the
        model's variables in all of the user's rows. It is called only if factors are absorbed.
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
        if self._absorbed is not None:
            is_dropped = ~kept
            if groups := self._absorbed.constant_groups:
                frame = data().iloc[groups.rows].reset_index(drop=True)
                names = [
                    name for name in dataset.variable_columns() if name not in groups.variables
                ]
                groups.variables = pd.concat([groups.variables, frame[names]], axis=1)
                is_dropped[self._constant_rows] = False
            if is_dropped.any():
                positions = self._positions[is_dropped]
                self._absorbed.dropped = self._variables_at(positions, dataset, data())
        if self._error_scale is not None:
            dataset.error_scale = self._error_scale.build(dataset, kept)
        return dataset

    def _variables_at(self, positions: Array, dataset: Dataset, data: pd.DataFrame) -> pd.DataFrame:
        """Return the absorbed labels and the model's variables at `positions` of the data."""
        factors = factor_labels(self._options.absorb, self._index, self._source)
        values = {labels.name: labels.iloc[positions].array for _, labels in factors}
        frame = data.iloc[positions]
        for name in dataset.variable_columns():
            if name not in values and name in frame:
                values[name] = frame[name].array
        return pd.DataFrame(values, index=positions)
