"""The levels of categorical factors, and each row's code among them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._support.checks import listing
from .._support.typing import Array
from .._support.warnings import DataWarning, NbcregWarning
from ..data.text import level_warnings
from .factors import Factor


class UnseenLevelError(ValueError):
    """A row holds a level that no fitted row does."""


@dataclass
class Categories:
    """The evaluated values of a categorical factor.

    Attributes
    ----------
    values : Series
        Each row's level.
    declared : list or None
        The levels in order, if the dtype or C(..., levels=) declares them.
    contrast : object or None
        The contrast that was given to C(), in any form that patsy takes.
    """

    values: pd.Series
    declared: list[Any] | None = None
    contrast: Any = None

    def __getitem__(self, rows: Any) -> "Categories":
        return Categories(self.values.iloc[rows], self.declared, self.contrast)


def lacks_value(evaluated: Array | Categories) -> Array:
    """Return a mask of the rows with a missing value, in categories, numbers or level codes."""
    if isinstance(evaluated, Categories):
        return evaluated.values.isna().to_numpy()
    return evaluated < 0 if evaluated.ndim == 1 else np.asarray(np.isnan(evaluated).any(axis=1))


def contrast_of(factor: Factor, categories: Categories) -> Any:
    """Return the factor's declared contrast, adjusted for declared levels that have no rows.

    In patsy, a reference level given by position counts all declared levels. Since levels without
    rows are dropped here, such a position is replaced by the level that it points to.
    """
    contrast = categories.contrast
    declared = categories.declared
    levels = factor.levels or []
    position = getattr(contrast, "reference", getattr(contrast, "omit", None))
    by_position = isinstance(position, int) and declared and position not in levels
    if not (by_position and factor.absent and type(contrast) in (patsy.Treatment, patsy.Sum)):
        return contrast
    assert declared is not None and position is not None
    reference = [position] if position in declared else declared[position:][:1]
    if not reference or reference[0] not in levels:
        raise ValueError(
            f"The reference of {factor.label!r} has no rows. Name one of {listing(levels)}."
        )
    return type(contrast)(reference[0])


def as_categories(values: pd.Series) -> Categories:
    """Return a column as categories, with the levels that its dtype declares, if any."""
    declared = None
    if isinstance(values.dtype, pd.CategoricalDtype):
        declared = values.cat.categories.tolist()
    elif values.dtype.kind == "b":
        declared = [False, True]
    return Categories(values.reset_index(drop=True), declared)


def learn_levels(factor: Factor, categories: Categories, notes: list[NbcregWarning]) -> None:
    """Record the levels that the fitted rows hold, in their declared order or else sorted."""
    counts = categories.values.astype(object).value_counts(sort=False)
    seen = dict(zip(counts.index.tolist(), counts.tolist(), strict=True))
    if categories.declared is None:
        try:
            factor.levels = sorted(seen)
        except TypeError:
            factor.levels = sorted(seen, key=str)
    else:
        factor.levels = [level for level in categories.declared if level in seen]
        factor.absent = [level for level in categories.declared if level not in seen]
    notes += level_warnings(factor.label, factor.levels)
    if len(factor.levels) == 1:
        notes.append(DataWarning(f"{factor.label!r} is constant: it has one level, and no dummy."))
    elif seen_once := [level for level in factor.levels if seen[level] == 1]:
        notes.append(
            DataWarning(
                f"{factor.label!r} has levels seen only once: {listing(seen_once, 3)}. A "
                "coefficient for one of them would rest on a single row; consider merging rare "
                "levels."
            )
        )


def level_codes(factor: Factor, values: pd.Series, notes: list[NbcregWarning]) -> Array:
    """Return each row's position among the factor's levels, or -1 where it is missing."""
    codes, distinct = pd.factorize(values.astype(object))
    position = {level: i for i, level in enumerate(factor.levels or [])}
    if new := [level for level in distinct if level not in position]:
        if unseen := [level for level in new if level not in factor.absent]:
            raise UnseenLevelError(
                f"{factor.label!r} has levels that the model has not seen: {listing(unseen)}. "
                f"Recode them as one of {listing(position)}, or drop those rows."
            )
        notes.append(
            DataWarning(
                f"Levels {listing(new)} of {factor.label!r} had no rows in the fit, and are "
                f"predicted as the reference level, {list(position)[factor.reference]!r}."
            )
        )
    return np.array([*(position.get(level, factor.reference) for level in distinct), -1])[codes]
