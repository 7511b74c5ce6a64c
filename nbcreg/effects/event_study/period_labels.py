"""Integer labels of event times that statsmodels' `summary_col` can search for text."""

from collections.abc import Iterator
from typing import Any

import pandas as pd


class _Period(int):
    """An integer that "contains" the formula terms, such as "C(unit)", of its fixed effects."""

    fixed_effects: tuple[str, ...] = ()

    def __contains__(self, text: str) -> bool:
        return text in self.fixed_effects

    def __reduce__(self) -> tuple[Any, ...]:
        return int, (int(self),)


class _PeriodIndex(pd.Index):
    """An index of plain int64 values, which yields them as `_Period` when it is iterated over."""

    fixed_effects: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[Any]:
        """Yield an event study's integer periods in a form that statsmodels can search for text.

        To report which fixed effects a model has, `summary_col` evaluates ``"C(unit)" in label``
        for each label of its coefficients, which raises TypeError on a plain integer. A `_Period`
        is an int for which that test works, and is true of the terms in `fixed_effects`, such as
        "C(unit)".
        """
        for value in super().__iter__():
            if type(value) is int:
                value = _Period(value)
                value.fixed_effects = self.fixed_effects
            yield value

    def __repr__(self) -> str:
        return repr(pd.Index(self.to_numpy(), name=self.name))

    def __reduce__(self) -> Any:
        return pd.Index(self.to_numpy(), name=self.name).__reduce__()


def searchable_periods(periods: pd.Index, absorbed: list[str]) -> pd.Index:
    """Return a copy of an integer index for which ``summary_col(fixed_effects=...)`` works.

    That function decides whether a model has the fixed effects of "unit" by evaluating
    ``"C(unit)" in label`` for each label of its params, which fails on a plain integer.
    """
    index = periods.copy()
    index.__class__ = _PeriodIndex
    index.fixed_effects = tuple(f"C({name})" for name in absorbed)
    return index
