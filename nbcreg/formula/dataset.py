"""A dataset that a formula made, and can make again for new rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._support.typing import Array
from .._support.warnings import NbcregWarning
from ..data.dataset import Dataset, Variable
from .layout import Layout
from .variables import describe_variable


@dataclass(eq=False, kw_only=True)
class FormulaDataset(Dataset):
    layout: Layout

    @property
    def formula(self) -> str:
        return self.layout.formula

    def replay(self, frame: pd.DataFrame, columns: Array, notes: list[NbcregWarning]) -> Array:
        return self.layout.new_rows(frame, columns, notes)

    def variable_columns(self) -> dict[str, list[int]]:
        return self.layout.variable_columns()

    def variable(self, name: str) -> Variable:
        if name not in self.layout.training.columns:
            return Variable(
                pd.Series(self.matrix[:, self.layout.direct_at[self.layout.direct.index(name)]])
            )
        return describe_variable(self.layout, name)

    def change(self, name: str, values: Any, columns: Array) -> Array:
        if name not in self.layout.training.columns:
            return super().change(name, values, columns)
        moved = self.layout.with_variable(name, values, columns)
        if not np.isfinite(moved).all():
            raise ValueError(
                f"The formula is undefined when {name!r} changes. Leave it out of variables=."
            )
        return moved - self.matrix[:, columns]
