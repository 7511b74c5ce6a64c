"""What a part of a study yields: tables, and targets that its figures meet or miss."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

# A format specification such as ".2f", or a function from a number to its text.
Format = str | Callable[[float], str]
Figures = float | pd.Series | pd.DataFrame

# Bradley (1978) calls a 5% test robust, by his liberal criterion, if its size is at most this.
ROBUST_SIZE = 7.5
# A missed target names at most this many of the cells that miss it.
_MOST_NAMED = 6


def formatted(value: object, how: Format) -> str:
    """Return a cell's text. Only floats are formatted, and a missing one is blank."""
    if not isinstance(value, float | np.floating):
        return "" if value is None else str(value)
    if np.isnan(value):
        return ""
    return how(value) if callable(how) else format(value, how)


@dataclass(frozen=True, eq=False)
class Table:
    """A frame whose named index labels the rows.

    `samples` is the number of samples behind each cell. `formats` gives the format of the columns
    that it names, and `default` that of the others.
    """

    frame: pd.DataFrame
    samples: int | None = None
    formats: Mapping[str, Format] = field(default_factory=dict)
    default: Format = ".1f"
    caption: str = ""

    def markdown(self) -> str:
        labels = [name for name in self.frame.index.names if name is not None]
        frame = self.frame.reset_index(drop=not labels)
        formats = dict.fromkeys(labels, "g") | dict(self.formats)
        columns = [
            [str(name), "---", *(formatted(cell, formats.get(name, self.default)) for cell in own)]
            for name, own in frame.items()
        ]
        rows = "\n".join(f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))
        count = f"Samples in each cell: {self.samples}." if self.samples else ""
        return f"{self.caption} {count}".strip() + "\n\n" * bool(self.caption or count) + rows


def by_row(rows: Mapping[Any, Any], *labels: str, columns: Sequence | None = None) -> pd.DataFrame:
    """Return a frame with a row for each item. Keys are tuples if there are several `labels`."""
    frame = pd.DataFrame(list(rows.values()), columns=columns)
    keys = [key if len(labels) > 1 else (key,) for key in rows]
    index = pd.MultiIndex.from_tuples(keys, names=labels)
    return frame.set_axis(index if len(labels) > 1 else index.get_level_values(0))


def with_mean(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with a last row of the columns' means."""
    n_labels = frame.index.nlevels
    key = ("mean", *[""] * (n_labels - 1)) if n_labels > 1 else "mean"
    return pd.concat([frame, by_row({key: frame.mean(numeric_only=True)}, *frame.index.names)])


@dataclass(frozen=True)
class Target:
    statement: str
    measured: str
    is_met: bool


Findings = Iterator[Table | Target]


def _cells(figures: Figures) -> dict[str, float]:
    """Return each figure under the labels of its row and column, or under "" if it is alone."""

    def label(*keys: object) -> str:
        parts = [part for key in keys for part in (key if isinstance(key, tuple) else [key])]
        return ", ".join(formatted(part, "g") for part in parts)

    if isinstance(figures, pd.DataFrame):
        return {label(i, j): x for j, own in figures.items() for i, x in own.items()}
    if isinstance(figures, pd.Series):
        return {label(i): x for i, x in figures.items()}
    return {"": figures}


def _bound(what: str, figures: Figures, limit: float, how: Format, sign: int) -> Target:
    """Return the target that sign × figure ≤ sign × limit in every cell. NaN misses it."""
    cells = _cells(figures)
    # The rounding keeps a rate that equals its limit from missing it by floating-point error.
    excess = {
        key: np.inf if np.isnan(x) else round(sign * (x - limit) / (abs(limit) or 1), 9)
        for key, x in cells.items()
    }
    worst_first = sorted(cells, key=excess.__getitem__, reverse=True)
    missed = [key for key in worst_first if excess[key] > 0]
    texts = [
        (formatted(float(cells[key]), how) or "no figure") + f" ({key})" * bool(key)
        for key in missed[:_MOST_NAMED] or worst_first[:1]
    ]
    if len(missed) > _MOST_NAMED:
        texts.append(f"and {len(missed) - _MOST_NAMED} more of the {len(cells)} cells")
    statement = f"{what} is at {'most' if sign > 0 else 'least'} {limit:g}"
    return Target(statement, "; ".join(texts) or "no figure", bool(cells) and not missed)


def at_most(what: str, figures: Figures, limit: float, how: Format = ".1f") -> Target:
    """Return the target that no figure exceeds `limit`."""
    return _bound(what, figures, limit, how, 1)


def at_least(what: str, figures: Figures, limit: float, how: Format = ".1f") -> Target:
    """Return the target that no figure is below `limit`."""
    return _bound(what, figures, limit, how, -1)


def holds(statement: str, is_true: bool) -> Target:
    return Target(statement, "yes" if is_true else "no", bool(is_true))
