"""A dataset that a formula made, and can make again for new rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from .._support.typing import Array
from .._support.warnings import NbcregWarning
from ..data.dataset import Dataset, Move
from .layout import Layout
from .variables import variable_moves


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

    def moves(self, name: str, columns: Array, dummy: bool) -> Iterator[Move]:
        if name not in self.layout.training.columns:
            return super().moves(name, columns, dummy)
        return variable_moves(self.layout, name, columns, self.matrix[:, columns], dummy)
