"""Figures, from labelled numbers."""

from typing import Any

import numpy as np
import pandas as pd

from .._support.typing import Array


def make_axes(ax: Any, height: float = 4.2) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install it, or nbcreg's extra 'plot'.") from error
    return plt.subplots(figsize=(6.8, height), layout="constrained")[1]


def plain_text(name: object) -> str:
    return str(name).replace("$", r"\$")


def add_legend(ax: Any, lines: list[Any], names: list[Any]) -> None:
    # Labels go in by hand, since matplotlib hides those that start with an underscore.
    if lines:
        labels = [" " + plain_text(name) for name in names]
        above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3}
        ax.legend(lines, labels, fontsize="small", frameon=False, **above)


def coefficients(estimates: pd.Series, intervals: Array, label: str, ax: Any) -> Any:
    ax = make_axes(ax, max(2.4, 1 + 0.24 * len(estimates)))
    rows = np.arange(len(estimates))
    ax.errorbar(estimates, rows, xerr=np.abs(intervals.T - estimates.to_numpy()), fmt="o")
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set_yticks(rows, [plain_text(name) for name in estimates.index])
    ax.set(xlabel=plain_text(label), ylim=(max(len(rows), 1) - 0.5, -0.5))
    return ax.figure


def effect_curves(effects: pd.Series, intervals: Array, label: str, ax: Any) -> Any:
    """The index names each effect's curve, and then its place along that."""
    ax, lines = make_axes(ax), []
    curves, across = (effects.index.get_level_values(level) for level in (0, 1))
    for name in curves.unique():
        own = np.flatnonzero(curves == name)
        own = own[np.argsort(across[own])]
        (line,) = ax.plot(across[own], effects.iloc[own], marker="o")
        ax.fill_between(
            across[own], *intervals[own].T, color=line.get_color(), alpha=0.2, linewidth=0
        )
        lines.append(line)
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.set(xlabel={"q": "quantile", "y": "y, in P(Y <= y)"}[across.name], ylabel=plain_text(label))
    add_legend(ax, lines * (len(lines) > 1), curves.unique().tolist())
    return ax.figure


def event_study(effects: pd.Series, intervals: Array, label: str, ax: Any) -> Any:
    ax = make_axes(ax)
    for own, color in ((effects.index < 0, "0.45"), (effects.index >= 0, "C0")):
        margins = np.abs(intervals[own].T - effects[own].to_numpy())
        ax.errorbar(effects.index[own], effects[own], margins, fmt="o", color=color, capsize=3)
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.axvline(-0.5, color="0.3", linestyle="--", linewidth=0.8)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=effects.index.name, ylabel=plain_text(label))
    return ax.figure
