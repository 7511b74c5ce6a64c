"""Figures, from labelled numbers."""

from typing import Any

import numpy as np
import pandas as pd

from .._support.typing import Array

# An unbounded interval is drawn this share of the finite values' range beyond them.
_OVERHANG = 0.15


def make_axes(ax: Any, height: float = 4.2) -> Any:
    """Return the user's axes, or those of a new figure that is this many inches high."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install it, or nbcreg's extra 'plot'.") from error
    return plt.subplots(figsize=(6.8, height), layout="constrained")[1]


def plain_text(name: object) -> str:
    """Escape dollar signs, which matplotlib would read as mathematics."""
    return str(name).replace("$", r"\$")


def add_legend(ax: Any, lines: list[Any], names: list[Any]) -> None:
    """Put a legend above the axes, if there are lines to name."""
    # Labels go in by hand, since matplotlib hides those that start with an underscore.
    if lines:
        labels = [" " + plain_text(name) for name in names]
        above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3}
        ax.legend(lines, labels, fontsize="small", frameon=False, **above)


def _drawable(estimates: pd.Series, intervals: Array) -> Array:
    """Replace infinite limits by values beyond all finite ones. matplotlib would skip them."""
    values = np.concatenate([[0.0], estimates.to_numpy(), intervals.ravel()])
    finite = values[np.isfinite(values)]
    overhang = _OVERHANG * (np.ptp(finite) or 1.0)
    return np.clip(intervals, finite.min() - overhang, finite.max() + overhang)


def _mark_unbounded(
    ax: Any, places: Any, intervals: Array, drawn: Array, color: Any, is_vertical: bool = True
) -> None:
    """End each unbounded side of an interval in an arrowhead."""
    for side, marker in enumerate("v^" if is_vertical else "<>"):
        is_open = np.isinf(intervals[:, side])
        if is_open.any():
            points = np.asarray(places)[is_open], drawn[is_open, side]
            ax.plot(*(points if is_vertical else points[::-1]), marker, color=color)


def coefficients(estimates: pd.Series, intervals: Array, label: str, ax: Any) -> Any:
    """Draw estimates with their (m, 2) intervals as a list, from the top down."""
    ax = make_axes(ax, max(2.4, 1 + 0.24 * len(estimates)))
    rows = np.arange(len(estimates))
    drawn = _drawable(estimates, intervals)
    bars = ax.errorbar(estimates, rows, xerr=np.abs(drawn.T - estimates.to_numpy()), fmt="o")
    _mark_unbounded(ax, rows, intervals, drawn, bars[0].get_color(), is_vertical=False)
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set_yticks(rows, [plain_text(name) for name in estimates.index])
    ax.set(xlabel=plain_text(label), ylim=(max(len(rows), 1) - 0.5, -0.5))
    return ax.figure


def effect_curves(effects: pd.Series, intervals: Array, label: str, ax: Any) -> Any:
    """Draw effects as curves with bands. The index holds each one's curve, and its q or y."""
    ax = make_axes(ax)
    curves = effects.index.get_level_values(0)
    places = effects.index.get_level_values(1)
    drawn = _drawable(effects, intervals)
    lines = []
    for name in curves.unique():
        rows = np.flatnonzero(curves == name)
        rows = rows[np.argsort(places[rows])]
        (line,) = ax.plot(places[rows], effects.iloc[rows], marker="o")
        color = line.get_color()
        ax.fill_between(places[rows], *drawn[rows].T, color=color, alpha=0.2, linewidth=0)
        _mark_unbounded(ax, places[rows], intervals[rows], drawn[rows], color)
        lines.append(line)
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.set(xlabel={"q": "quantile", "y": "y, in P(Y <= y)"}[places.name], ylabel=plain_text(label))
    if len(lines) > 1:
        add_legend(ax, lines, curves.unique().tolist())
    return ax.figure


def event_study(effects: pd.Series, intervals: Array, label: str, ax: Any) -> Any:
    """Draw effects by the periods since adoption, with the leads in grey."""
    ax = make_axes(ax)
    for rows, color in ((effects.index < 0, "0.45"), (effects.index >= 0, "C0")):
        margins = np.abs(intervals[rows].T - effects[rows].to_numpy())
        ax.errorbar(effects.index[rows], effects[rows], margins, fmt="o", color=color, capsize=3)
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.axvline(-0.5, color="0.3", linestyle="--", linewidth=0.8)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=effects.index.name, ylabel=plain_text(label))
    return ax.figure
