"""Figures of a fit, from labelled numbers."""

from typing import Any

import numpy as np
import pandas as pd

from .._support.typing import Array
from ..estimation.links import Link
from ..report.plots import add_legend, make_axes, plain_text

_MOST_POINTS = 2000


def transformation(estimate: pd.Series, power: pd.Series | None, ax: Any) -> Any:
    ax = make_axes(ax)
    marker = "o" if len(estimate) <= 30 else None
    ax.plot(estimate.index, estimate, marker=marker, label="estimated g")
    if power is not None:
        limits = ax.get_ylim()
        ax.plot(power.index, power, "--", label=power.name)
        ax.set_ylim(limits)
    ax.set(xlabel=plain_text(estimate.name), ylabel="g, in the error's units")
    ax.legend(frameon=False)
    return ax.figure


def path(coefficients: pd.DataFrame, criterion: pd.Series, chosen: int, ax: Any) -> Any:
    ax = make_axes(ax)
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
    add_legend(twin, lines, [*named, criterion.name, f"chosen λ = {lam:.3g}"])
    return ax.figure


def quantiles(residuals: Array, below: Array, link: Link, ax: Any) -> Any:
    """`below` is the share of the rows below each of the increasing `residuals`."""
    ax, expected = make_axes(ax), link.quantile(below)
    # Even steps on the link's scale thin the middle and keep the tails.
    wanted = np.linspace(expected[0], expected[-1], _MOST_POINTS)
    shown = (
        np.unique(np.searchsorted(expected, wanted)) if len(below) > _MOST_POINTS else slice(None)
    )
    ax.plot(expected[shown], residuals[shown], ".")
    ax.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    ax.set(xlabel=f"{link.distribution} quantile", ylabel="residual, g(y) less the index")
    return ax.figure


def slopes(own: pd.DataFrame, margins: pd.DataFrame, common: pd.Series, ax: Any) -> Any:
    ax, lines = make_axes(ax), []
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
        xlabel=f"threshold of {plain_text(own.index.name)}",
        ylabel="slope per standard deviation (dashed: common)",
    )
    add_legend(ax, lines, own.columns.tolist())
    return ax.figure


def shape(values: pd.Series, ax: Any) -> Any:
    ax = make_axes(ax)
    ax.plot(values.index, values)
    ax.plot(
        values.index,
        np.full(len(values), 0.02),
        "k|",
        alpha=0.4,
        transform=ax.get_xaxis_transform(),
    )
    ax.set(xlabel=plain_text(values.name), ylabel="mean change in x'β + f(x), in the error's units")
    return ax.figure
