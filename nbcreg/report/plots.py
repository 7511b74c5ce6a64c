"""Figures, from labelled numbers."""

from typing import Any

import numpy as np
import pandas as pd

from .._support.typing import Array
from ..estimation.links import Link

_MOST_POINTS = 2000


def _axes(ax: Any, height: float = 4.2) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install it, or nbcreg's extra 'plot'.") from error
    return plt.subplots(figsize=(6.8, height), layout="constrained")[1]


def _plain(name: object) -> str:
    return str(name).replace("$", r"\$")


def _legend(ax: Any, lines: list[Any], names: list[Any]) -> None:
    # Labels go in by hand, since matplotlib hides those that start with an underscore.
    if lines:
        labels = [" " + _plain(name) for name in names]
        above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3}
        ax.legend(lines, labels, fontsize="small", frameon=False, **above)


def transformation(estimate: pd.Series, power: pd.Series | None, ax: Any) -> Any:
    ax = _axes(ax)
    marker = "o" if len(estimate) <= 30 else None
    ax.plot(estimate.index, estimate, marker=marker, label="estimated g")
    if power is not None:
        limits = ax.get_ylim()
        ax.plot(power.index, power, "--", label=power.name)
        ax.set_ylim(limits)
    ax.set(xlabel=_plain(estimate.name), ylabel="g, in the error's units")
    ax.legend(frameon=False)
    return ax.figure


def path(coefficients: pd.DataFrame, criterion: pd.Series, chosen: int, ax: Any) -> Any:
    ax = _axes(ax)
    at_chosen = coefficients.iloc[chosen].abs().sort_values(ascending=False)
    named = at_chosen.index[at_chosen > 0][:8].tolist()
    others = coefficients.drop(columns=named)
    if others.shape[1]:
        ax.plot(others.index, others.to_numpy(), color="0.75", linewidth=0.8)
    lines = [ax.plot(coefficients.index, coefficients[name])[0] for name in named]
    twin = ax.twinx()
    lines += twin.plot(criterion.index, criterion, "k:")
    lam = coefficients.index[chosen]
    lines.append(ax.axvline(lam, color="k", linestyle="--", linewidth=0.8))
    twin.set_ylabel(str(criterion.name))
    ax.set(xlabel="λ", ylabel="coefficient per standard deviation")
    ax.set_xscale("log" if coefficients.index.min() > 0 else "linear")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" * (f"{x:e}"[0] in "25"))
    ax.invert_xaxis()
    _legend(twin, lines, [*named, criterion.name, f"chosen λ = {lam:.3g}"])
    return ax.figure


def coefficients(estimates: pd.Series, intervals: Array, label: str, ax: Any) -> Any:
    ax = _axes(ax, max(2.4, 1 + 0.24 * len(estimates)))
    rows = np.arange(len(estimates))
    ax.errorbar(estimates, rows, xerr=np.abs(intervals.T - estimates.to_numpy()), fmt="o")
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set_yticks(rows, [_plain(name) for name in estimates.index])
    ax.set(xlabel=_plain(label), ylim=(max(len(rows), 1) - 0.5, -0.5))
    return ax.figure


def effect_curves(effects: pd.Series, intervals: Array, label: str, ax: Any) -> Any:
    """The index names each effect's curve, and then its place along that."""
    ax, lines = _axes(ax), []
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
    ax.set(xlabel={"q": "quantile", "y": "y, in P(Y <= y)"}[across.name], ylabel=_plain(label))
    _legend(ax, lines * (len(lines) > 1), curves.unique().tolist())
    return ax.figure


def event_study(effects: pd.Series, intervals: Array, label: str, ax: Any) -> Any:
    ax = _axes(ax)
    for own, color in ((effects.index < 0, "0.45"), (effects.index >= 0, "C0")):
        margins = np.abs(intervals[own].T - effects[own].to_numpy())
        ax.errorbar(effects.index[own], effects[own], margins, fmt="o", color=color, capsize=3)
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.axvline(-0.5, color="0.3", linestyle="--", linewidth=0.8)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=effects.index.name, ylabel=_plain(label))
    return ax.figure


def quantiles(residuals: Array, below: Array, link: Link, ax: Any) -> Any:
    """`below` is the share of the rows below each of the increasing `residuals`."""
    ax, expected = _axes(ax), link.quantile(below)
    # Even steps on the link's scale thin the middle and keep the tails.
    wanted = np.linspace(expected[0], expected[-1], _MOST_POINTS)
    shown = (
        np.unique(np.searchsorted(expected, wanted)) if len(below) > _MOST_POINTS else slice(None)
    )
    ax.plot(expected[shown], residuals[shown], ".")
    ax.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    ax.set(xlabel=f"{link.law} quantile", ylabel="residual, g(y) less the index")
    return ax.figure


def slopes(own: pd.DataFrame, margins: pd.DataFrame, common: pd.Series, ax: Any) -> Any:
    ax, lines = _axes(ax), []
    for name in own:
        (line,) = ax.plot(own.index, own[name], marker=".")
        low, high = own[name] - margins[name], own[name] + margins[name]
        ax.fill_between(
            *map(np.asarray, (own.index, low, high)),
            color=line.get_color(),
            alpha=0.15,
            linewidth=0,
        )
        ax.axhline(common[name], color=line.get_color(), linestyle="--", linewidth=0.8)
        lines.append(line)
    ax.set(
        xlabel=f"threshold of {_plain(own.index.name)}",
        ylabel="slope per standard deviation (dashed: common)",
    )
    _legend(ax, lines, own.columns.tolist())
    return ax.figure


def shape(values: pd.Series, ax: Any) -> Any:
    ax = _axes(ax)
    ax.plot(values.index, values)
    ax.plot(
        values.index,
        np.full(len(values), 0.02),
        "k|",
        alpha=0.4,
        transform=ax.get_xaxis_transform(),
    )
    ax.set(xlabel=_plain(values.name), ylabel="mean change in x'β + f(x), in the error's units")
    return ax.figure
