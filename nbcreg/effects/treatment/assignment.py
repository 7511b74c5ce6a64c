"""A treatment or an instrument as a study sees it, and the controls that remain beside it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._support.checks import listing, suggestion
from ..._support.typing import Array
from ...data.dataset import Dataset
from ...data.expanded import ExpandedDataset
from ...data.frames import as_numbers
from ...estimation.design import NO_COLUMNS
from ...fitting.fitted import Fitted
from ..marginal.changes import raw_changes
from .nuisance import Covariates

MOST_ARMS = 50


@dataclass(frozen=True, eq=False)
class Assignment:
    """A variable with its `columns` as observed, at `positions` of the design if they are in it.

    `main` are the places of those that involve no other variable. With `arms`, `levels` names them
    and `moves` has the columns' change as all rows take each. Otherwise its one entry is their
    derivative, or their change for one more unit if that is a `step`.
    """

    name: str
    labels: list[str]
    values: Array
    columns: Array
    positions: Array
    main: Array
    moves: list[Array]
    arms: Array | None = None
    levels: list[Any] | None = None
    step: bool = False

    @classmethod
    def of_values(cls, name: str, values: Array, positions: Array = NO_COLUMNS) -> "Assignment":
        column, first = values[:, None], np.zeros(1, np.intp)
        if len(levels := np.unique(values)) != 2:
            return cls(name, [name], values, column, positions, first, [np.ones_like(column)])
        arms, moves = 1 * (values == levels[1]), [level - column for level in levels]
        label = name if levels.tolist() == [0, 1] else f"{name} ({levels[0]:g} to {levels[1]:g})"
        return cls(
            name,
            [label],
            arms * 1.0,
            column,
            positions,
            first,
            moves,
            arms,
            [int(v) if v.is_integer() else v for v in levels.tolist()],
        )

    def arms_of(self, values: pd.Series) -> Array:
        """Return the arms of other rows, which are -1 at a level that no fitted row has."""
        numbers = self.levels is not None and as_numbers(pd.Series(self.levels)) is not None
        levels = pd.Index(self.levels or [], dtype=float if numbers else object)
        return levels.get_indexer(values.astype(levels.dtype))

    def as_number(self) -> "Assignment":
        return replace(self, arms=None, levels=None, moves=[np.ones_like(self.columns)])


def variable_name(dataset: Dataset, name: Any, argument: str) -> str:
    """Return the variable that a name stands for, or the column if it is one of several."""
    entered = dataset.variable_columns()
    if isinstance(name, int | np.integer):
        name = dataset.names[dataset.columns(argument, name)[0]]
    if not isinstance(name, str):
        raise ValueError(f"{argument} must be the name of one variable, not {name!r}.")
    if name in entered:
        return name
    if (columns := dataset.find(name)) is None:
        if dataset.absorbed and name in dataset.absorbed.names:
            raise ValueError(
                f"{name!r} is absorbed, so it has no effect here. Put it before the bar."
            )
        raise ValueError(
            f"{argument} names {name!r}, which is not a variable or a column of the model. Add it "
            "to the formula." + suggestion(name, [*entered, *dataset.names])
        )
    owners = [variable for variable, own in entered.items() if set(columns) <= set(own)]
    if len(columns) > 1 and len(owners) != 1:
        raise ValueError(f"{name!r} is a term of several variables. Name one of {listing(owners)}.")
    if len(columns) == 1 and len(owners) == 1 and entered[owners[0]] != columns:
        raise ValueError(
            f"{name!r} is one of several columns of {owners[0]!r}, which cannot change apart. "
            f"Name {owners[0]!r}."
        )
    return owners[0] if len(columns) > 1 else dataset.names[columns[0]]


def read_treatment(dataset: Dataset, name: str) -> Assignment:
    entered, n = dataset.variable_columns(), len(dataset.rows)
    if name not in entered:  # A column that is made from variables.
        positions = np.array([dataset.position[name]])
        return Assignment.of_values(name, dataset.matrix[:, positions[0]], positions)
    positions, variable = np.array(entered[name], np.intp), dataset.variable(name)
    numbers, levels = as_numbers(variable.values), variable.levels
    if variable.direct and numbers is not None:
        return Assignment.of_values(name, numbers, positions)
    if not levels and (numbers is None or variable.values.nunique() == 2):
        levels = sorted(
            variable.values.dropna().unique().tolist(), key=str if numbers is None else None
        )
    if len(levels) > MOST_ARMS:
        raise ValueError(
            f"{name!r} has {len(levels)} levels, past the limit of {MOST_ARMS} arms. Merge some."
        )
    shared = [j for other, own in entered.items() if other != name for j in own]
    main, columns = np.flatnonzero(~np.isin(positions, shared)), dataset.matrix[:, positions]
    main = main if len(main) else np.arange(len(positions))
    if not levels:
        ((label, change),) = raw_changes(dataset, name, positions)
        moves, step = [change.by_row(change.step, n)], change.start is not None
        assert numbers is not None
        return Assignment(name, [label], numbers, columns, positions, main, moves, step=step)
    arms = pd.Index(levels, dtype=object).get_indexer(variable.values.astype(object))
    if (arms < 0).any():
        raise ValueError(f"{name!r} is missing in some fitted rows. Drop them before fitting.")
    each = pd.array(levels, variable.values.dtype)
    moves = [
        dataset.change(name, pd.Series(each.take(np.full(n, k))), positions)
        for k in range(len(levels))
    ]
    labels = [f"{name}[T.{level}]" for level in levels[1:]]
    if numbers is not None and levels == [0, 1]:
        labels = [name]
    return Assignment(name, labels, arms * 1.0, columns, positions, main, moves, arms, levels)


def read_instrument(dataset: Dataset, instrument: Any) -> Assignment:
    if isinstance(instrument, list | tuple) and len(instrument) != len(dataset.rows):
        if len(instrument) != 1:
            raise ValueError("instrument must be one column. Combine several into one index.")
        (instrument,) = instrument
    series = dataset.fitted_values("instrument", instrument)
    name = "instrument" if series.name is None else str(series.name)
    if series.isna().any():
        raise ValueError(
            f"instrument is missing in {int(series.isna().sum())} fitted rows. Drop those rows "
            "before fitting."
        )
    if (values := as_numbers(series)) is None and series.nunique() == 2:
        values = pd.factorize(series, sort=True)[0] * 1.0
    if values is None or not np.isfinite(values).all() or not np.ptp(values):
        raise ValueError(f"instrument {name!r} must vary, and hold finite numbers or two labels.")
    same = np.flatnonzero((dataset.matrix[:50] == values[:50, None]).all(axis=0)).tolist()
    names = [dataset.names[j] for j in same if np.array_equal(dataset.matrix[:, j], values)]
    entered = dataset.variable_columns()
    names += [instrument] * isinstance(instrument, str)
    positions = sorted({j for own in names for j in entered.get(own, [])})
    return Assignment.of_values(name, values, np.array(positions, np.intp))


def make_covariates(fitted: Fitted, treatment: Assignment, excluded: Array) -> Covariates:
    """Return the columns but the `excluded`, with what else the fit holds the treatment against."""
    dataset = fitted.dataset.as_given
    gone = np.isin(np.arange(len(dataset.names)), excluded)
    place = np.cumsum(~gone) - 1
    # An interaction at one value of the treatment is a control, which the formula may lack.
    crossed = np.setdiff1d(np.arange(len(treatment.positions)), treatment.main)
    parts = [dataset.matrix[:, ~gone]]
    if treatment.arms is not None:
        parts.append((treatment.columns + treatment.moves[-1])[:, crossed].round(12))
    kept = [place[j] for j in fitted.controls.problem.unpenalized if not gone[j]]
    if "offset" in dataset.per_row and dataset.offset_name != treatment.name:
        kept.append(sum(part.shape[1] for part in parts))
        parts.append(dataset.per_row["offset"][:, None])
    start = sum(part.shape[1] for part in parts)
    if isinstance(fitted.dataset, ExpandedDataset):
        parts.append(fitted.dataset.expansion.learned)
    matrix = np.asfortranarray(np.column_stack([part for part in parts if part.size] or parts[:1]))
    terms = {name: own for name, own in dataset.all_terms().items() if not gone[own].all()}
    number, margins = {name: t for t, name in enumerate(terms)}, dataset.term_margins()
    added, learned = np.arange((~gone).sum(), matrix.shape[1]), np.arange(start, matrix.shape[1])
    variables = dataset.variable_columns().values()
    return Covariates(
        matrix,
        [place[np.array(own)[~gone[own]]] for own in terms.values()] + list(added[:, None]),
        [[number[m] for m in margins.get(name, []) if m in number] for name in terms]
        + [[] for _ in added],
        [[place[j] for j in own if not gone[j]] for own in variables],
        np.array(kept, np.intp),
        learned,
    )
