"""A treatment or an instrument: its values, its arms, and the columns that it moves."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._support.checks import listing, suggestion
from ..._support.typing import Array
from ...data.dataset import Dataset
from ...data.frames import as_numbers
from ...data.labels import several
from ...estimation.design import NO_COLUMNS
from ..marginal.changes import raw_changes

# Each arm needs its own propensity score and regression. More suggest an identifier or a dose.
MOST_ARMS = 50
# Columns are compared with an instrument in this many rows first, which rules out nearly all.
_SCREENED_ROWS = 50


@dataclass(frozen=True, eq=False)
class Assignment:
    """A variable that is assigned to n rows: one of several arms, or a dose.

    Attributes
    ----------
    name : str
    labels : list of str
        The names of its effects: one for each arm but the reference, or one for a dose.
    values : ndarray of shape (n,)
        The dose, or the arm's number.
    columns : ndarray of shape (n, k)
        The design columns that the variable enters, as observed.
    positions : ndarray of int
        Those columns' positions in the design. An instrument may have none.
    main : ndarray of int
        The places in `columns` of those that involve no other variable.
    moves : list of ndarray of shape (n, k)
        For each arm, how the columns would change if all rows were in it. For a dose, one entry:
        the columns' derivatives, or their change for one more unit if `is_step`.
    arms : ndarray of shape (n,) or None
        Each row's arm, with 0 for the reference. It is None for a dose.
    levels : list or None
        The variable's value in each arm.
    is_step : bool
        Whether the formula jumps in the dose, so that it has no derivative.
    computed : list of int
        The positions of the columns that the user computed from the variable beforehand.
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
    is_step: bool = False
    computed: list[int] = field(default_factory=list)

    @classmethod
    def of_values(cls, name: str, values: Array, positions: Array = NO_COLUMNS) -> "Assignment":
        """Describe a variable whose only column is its (n,) `values`, at the design's `positions`.

        With two distinct values it has two arms, of which the lower is the reference. Putting a row
        in an arm changes the column by the arm's value less the row's own, and `moves` holds these
        changes. Any other variable is a dose, whose one entry of `moves` is the column's
        derivative, 1. `main` indexes the columns that no other variable enters: here the only one.
        """
        column = values[:, None]
        main = np.zeros(1, np.intp)
        levels = np.unique(values).tolist()
        if len(levels) != 2:
            return cls(name, [name], values, column, positions, main, moves=[np.ones_like(column)])
        arms = 1 * (values == levels[1])
        moves = [level - column for level in levels]
        label = name if levels == [0, 1] else f"{name} ({levels[0]:g} to {levels[1]:g})"
        levels = [int(level) if level.is_integer() else level for level in levels]
        return cls(name, [label], arms * 1.0, column, positions, main, moves, arms, levels)

    def arms_of(self, values: pd.Series) -> Array:
        """Return the arms of other rows, which are -1 at a level that no fitted row has."""
        are_numbers = self.levels is not None and as_numbers(pd.Series(self.levels)) is not None
        levels = pd.Index(self.levels or [], dtype=float if are_numbers else object)
        return levels.get_indexer(values.astype(levels.dtype))

    def as_dose(self) -> "Assignment":
        """Return a two-armed variable as a number, whose effect is per unit. A dose is unchanged.

        `moves[a]` (n, k) is the change in the variable's columns if all rows were put in arm a. The
        result's one entry is their derivative: the difference between the arms, divided by that in
        the first column, which is the variable itself.
        """
        if self.arms is None:
            return self
        step = self.moves[1] - self.moves[0]
        return replace(self, arms=None, levels=None, moves=[step / step[:, :1]])

    def with_columns(self, columns: Array, moves: list[Array]) -> "Assignment":
        """Return this treatment or instrument with more design columns that change when it does.

        An effect must count the change in every such column, for example a product with a control.
        `columns` (n, k) are the new ones as observed. `moves` has an (n, k) array for each arm:
        their change if all rows were put in that arm. For a continuous dose it has one array, their
        derivative in the dose.
        """
        return replace(
            self,
            columns=np.column_stack([self.columns, columns]),
            moves=list(map(np.column_stack, zip(self.moves, moves, strict=True))),
        )

    def subset(self, rows: Array) -> "Assignment":
        """Return this treatment or instrument for the `rows` that an (n,) mask picks.

        Four fields have an entry for each row: the variable's `values`, the design `columns` that
        it enters, those columns' counterfactual changes (`moves`), and the row's arm. A continuous
        dose has no `arms`.
        """
        return replace(
            self,
            values=self.values[rows],
            columns=self.columns[rows],
            moves=[move[rows] for move in self.moves],
            arms=None if self.arms is None else self.arms[rows],
        )

    def with_formula_as_treated(self) -> "Assignment":
        """Return the treatment with its two arms ordered so that the formula's 1 marks the treated.

        The effect on the treated averages over arm 1. By default arm 0 is the label that sorts
        first, which says nothing of who the treated are. If the formula has I(arm == 'a'), its 0/1
        column is 1 in arm 0, and the arms are swapped. A continuous dose (no `arms`), a variable
        that is itself coded 0/1, and any other coding are left as they are.

        `arms` and `values` (n,) both hold each row's arm number, and so are flipped. `levels` holds
        each arm's label and `moves` the design's change if all rows were in it, and so they are
        reversed.
        """
        if self.arms is None or self.levels is None or self.levels == [0, 1]:
            return self
        # The main columns are those that involve no other variable.
        column = self.columns[:, self.main]
        if len(self.levels) != 2 or not np.array_equal(column.ravel(), 1 - self.arms):
            return self
        return replace(
            self,
            labels=[f"{self.name}[T.{self.levels[0]}]"],
            values=1 - self.values,
            moves=self.moves[::-1],
            arms=1 - self.arms,
            levels=self.levels[::-1],
        )


def variable_name(dataset: Dataset, name: Any, argument: str) -> str:
    """Return the name of the treatment that a user's `name` or column number stands for.

    That is a variable of the data if one is named, or if the name is that of a term whose several
    columns only that variable enters. It is a column's name if the term has one column, and the
    term's name if it crosses two variables into mutually exclusive dummies. Any other term is
    refused, as is one of several columns of a single variable. `argument` is for messages.
    """
    columns_of = dataset.variable_columns()
    if isinstance(name, int | np.integer):
        name = dataset.names[dataset.columns(argument, name)[0]]
    if not isinstance(name, str):
        raise ValueError(f"{argument} must be the name of one variable, not {name!r}.")
    if name in columns_of:
        return name
    if (columns := dataset.find(name)) is None:
        if dataset.absorbed and name in dataset.absorbed.names:
            raise ValueError(
                f"{name!r} is absorbed, so it has no effect here. Put it before the bar."
            )
        raise ValueError(
            f"{argument} names {name!r}, which is not a variable or a column of the model. Add it "
            "to the formula." + suggestion(name, [*columns_of, *dataset.names])
        )
    in_term = set(columns)
    # `in_all` lists the variables that enter all of the term's columns, and `in_any` any of them.
    in_all = [variable for variable in columns_of if in_term <= set(columns_of[variable])]
    # Without its margins, a:b has columns that stand for b's main effect, which a does not enter.
    in_any = [variable for variable in columns_of if not in_term.isdisjoint(columns_of[variable])]
    if len(columns) > 1 and (len(in_all) != 1 or len(in_any) > 1):
        is_dummy = np.isin(dataset.matrix[:, columns], (0, 1)).all()
        if is_dummy and len(in_all) == 2 and dataset.matrix[:, columns].sum(axis=1).max() == 1:
            return name
        raise ValueError(
            f"{name!r} is a term of several variables, with several columns. Name one of "
            f"{listing(in_any)}. For the effect of their product, code each as one numeric "
            f"column, and write {':'.join(in_any)!r}."
        )
    if len(columns) == 1 and len(in_all) == 1 and columns_of[in_all[0]] != columns:
        raise ValueError(
            f"{name!r} is one of several columns of {in_all[0]!r}, which cannot change apart. "
            f"Name {in_all[0]!r}."
        )
    return in_all[0] if len(columns) > 1 else dataset.names[columns[0]]


def read_treatment(dataset: Dataset, name: str) -> Assignment:
    """Return the treatment `name`, with its design columns and their counterfactual changes.

    The name is that of a variable, a column or an interaction. A factor, or a variable with two
    values, has arms. Then `moves[a]` (n, k) is the change in its k columns if every row were put in
    arm a. Any other number is a dose, and `moves[0]` is the columns' derivative in it, or their
    change for one more unit if the formula jumps. `main` indexes the columns that no other variable
    enters, or all of them if there is no such column. `positions` are the k columns' places in the
    design matrix, and the labels name the effects: one for a dose, or for each arm but the first.
    """
    columns_of = dataset.variable_columns()
    if name not in columns_of:  # A term that is made from variables, such as "group:post".
        positions = np.array(dataset.find(name))
        if len(positions) > 1:
            return _cells_of_interaction(dataset, name, positions)
        return Assignment.of_values(name, dataset.matrix[:, positions[0]], positions)
    positions = np.array(columns_of[name], np.intp)
    variable = dataset.variable(name)
    numbers = as_numbers(variable.values)
    # A direct variable enters the design only as one untransformed column.
    if variable.direct and numbers is not None:
        return Assignment.of_values(name, numbers, positions)

    of_others = [j for other in columns_of if other != name for j in columns_of[other]]
    main = np.flatnonzero(~np.isin(positions, of_others))
    if not len(main):
        main = np.arange(len(positions))
    columns = dataset.matrix[:, positions]
    levels = variable.levels
    if not levels and (numbers is None or variable.values.nunique() == 2):
        distinct = variable.values.dropna().unique().tolist()
        levels = sorted(distinct, key=str if numbers is None else None)
    if not levels:  # A dose has one effect, and so one change in the columns.
        assert numbers is not None
        ((label, change),) = raw_changes(dataset, name, positions)
        # `step` is the derivative or finite difference, which is broadcast to the n rows.
        moves = [change.by_row(change.step, len(numbers))]
        # Only a finite difference has a starting point. A derivative has none.
        is_step = change.start is not None
        return Assignment(name, [label], numbers, columns, positions, main, moves, is_step=is_step)

    arms = _arms(name, variable.values, levels)
    # Evaluate the formula with the variable set to each level in turn, in its own dtype.
    typed_levels = pd.array(levels, variable.values.dtype)
    moves = [
        dataset.change(name, pd.Series(typed_levels.take(np.full(len(arms), arm))), positions)
        for arm in range(len(levels))
    ]
    labels = [f"{name}[T.{level}]" for level in levels[1:]]
    if numbers is not None and levels == [0, 1]:
        labels = [name]
    return Assignment(name, labels, arms * 1.0, columns, positions, main, moves, arms, levels)


def _cells_of_interaction(dataset: Dataset, name: str, positions: Array) -> Assignment:
    """Return an interaction of exclusive 0/1 columns, such as "group:C(post)", as arms.

    Each of the design's k columns at `positions` is an arm, and the reference is the rows outside
    all of them. Where the formula lacks "group" itself, patsy gives every period a column, and then
    the first column belongs to the reference too. `main` indexes the columns that are arms.

    `moves[a]` (n, k) is the change in the columns if every row were put in arm a. Going to the
    reference clears a row's 1, or shifts it to the first column if that is the reference's. Going
    to another arm adds a step from there: +1 in the arm's column, and −1 in any of the reference.
    """
    columns = dataset.matrix[:, positions]
    names = dataset.names_of(positions)
    # Patsy writes "[T." in a name only if it has left out a reference level.
    n_in_reference = int(not any("[T." in column for column in names))
    main = np.arange(n_in_reference, len(positions))
    arms = (columns[:, main] @ (1 + np.arange(len(main)))).astype(np.intp)
    is_reference = 1.0 * (np.arange(len(positions)) < n_in_reference)
    to_reference = columns.sum(axis=1, keepdims=True) * is_reference - columns
    steps = np.eye(len(positions))[main] - is_reference
    moves = [to_reference, *(to_reference + step for step in steps)]
    labels = [names[j] for j in main]
    levels = [0, 1] if len(main) == 1 else ["reference", *labels]
    return Assignment(name, labels, arms * 1.0, columns, positions, main, moves, arms, levels)


def _arms(name: str, values: pd.Series, levels: list[Any]) -> Array:
    """Number each row's level from 0, refusing too many levels or a missing value."""
    if len(levels) > MOST_ARMS:
        raise ValueError(
            f"{name!r} has {len(levels)} levels, past the limit of {MOST_ARMS} arms. Merge some."
        )
    arms = pd.Index(levels, dtype=object).get_indexer(values.astype(object))
    if (arms < 0).any():
        raise ValueError(f"{name!r} is missing in some fitted rows. Drop them before fitting.")
    return arms


def read_instrument(dataset: Dataset, instrument: Any, treatment: Assignment) -> Assignment:
    """Return the instrument, with its products with controls that the formula holds.

    `instrument` is a name or a column of values. It is matched to the model's variables by its
    name, and by any design column that has the same values. The result's `positions` are those of
    all design columns that these variables enter, which must not serve as controls. A product such
    as z:x becomes a further column of the instrument z, so that it changes when z does.
    """
    instruments = several(instrument, "instrument", (len(dataset.rows), len(dataset.source_index)))
    if len(instruments) != 1:
        raise ValueError(
            "instrument must be one column. For several instruments use IV2SLS or IVLIML of the "
            "package linearmodels, or combine them into one index."
        )
    (instrument,) = instruments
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
    # Comparing the first rows rules out nearly all columns cheaply.
    first_rows = slice(_SCREENED_ROWS)
    candidates = np.flatnonzero(
        (dataset.matrix[first_rows] == values[first_rows, None]).all(axis=0)
    )
    names = [dataset.names[j] for j in candidates if np.array_equal(dataset.matrix[:, j], values)]
    if isinstance(instrument, str):
        names.append(instrument)
    columns_of = dataset.variable_columns()
    variables = [variable for variable in dict.fromkeys(names) if variable in columns_of]
    positions = sorted({j for variable in variables for j in columns_of[variable]})
    assigned = Assignment.of_values(name, values, np.array(positions, np.intp))
    # A product is a column that a control enters too. One with the treatment stays the treatment's.
    controls = set(columns_of) - {*variables, treatment.name}
    of_controls = np.setdiff1d([j for c in controls for j in columns_of[c]], treatment.positions)
    for variable in variables:
        if (is_product := np.isin(columns_of[variable], of_controls)).any():
            in_formula = read_treatment(dataset, variable)
            # `moves` has the columns' change for each arm, or a dose's one derivative. They carry
            # over only if the formula codes the variable as the instrument is coded: with the same
            # values and arms, and not as a step function of a dose.
            if np.array_equal(in_formula.values, assigned.values) and not in_formula.is_step:
                moves = [move[:, is_product] for move in in_formula.moves]
                if len(moves) == len(assigned.moves):
                    assigned = assigned.with_columns(in_formula.columns[:, is_product], moves)
    return assigned
