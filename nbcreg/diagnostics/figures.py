"""Draw the diagnostic plots from the numbers that `plot` computes.

Each function draws on `ax`, or on new axes if that is None, and returns the figure.
"""

from typing import Any

import numpy as np
import pandas as pd

from .._support.typing import Array
from ..estimation.links import Link
from ..report.plots import add_legend, make_axes, plain_text

# A Q-Q plot is thinned to at most this many points.
_MOST_POINTS = 2000


def transformation(estimate: pd.Series, power: pd.Series | None, ax: Any) -> Any:
    """Plot the estimate of g against y, with the nearest Box-Cox `power` if there is one."""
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
    """Plot the coefficients and the criterion against λ, and mark the λ at position `chosen`.

    The eight largest coefficients at that λ are named, and the others are grey.
    """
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
    ax.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
    ax.invert_xaxis()
    add_legend(twin, lines, [*named, criterion.name, f"chosen λ = {lam:.3g}"])
    return ax.figure


def quantiles(residuals: Array, below: Array, link: Link, ax: Any) -> Any:
    """Draw a Q-Q plot of sorted `residuals` against the link's error distribution.

    `below` holds the plotting positions: the share of the rows below each residual.
    """
    ax = make_axes(ax)
    expected = link.quantile(below)
    # Even steps on the link's scale thin the middle and keep the tails.
    wanted = np.linspace(expected[0], expected[-1], _MOST_POINTS)
    shown = (
        np.unique(np.searchsorted(expected, wanted)) if len(below) > _MOST_POINTS else slice(None)
    )
    ax.plot(expected[shown], residuals[shown], ".")
    ax.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    ax.set(xlabel=f"{link.distribution} quantile", ylabel="residual, g(y) less the index")
    return ax.figure


def slopes(
    by_threshold: pd.DataFrame, half_widths: pd.DataFrame, common: pd.Series, ax: Any
) -> Any:
    """Plot each threshold's slopes with confidence bands, and the `common` slopes as dashes."""
    ax = make_axes(ax)
    lines = []
    for name in by_threshold:
        (line,) = ax.plot(by_threshold.index, by_threshold[name], marker=".")
        low = by_threshold[name] - half_widths[name]
        high = by_threshold[name] + half_widths[name]
        ax.fill_between(
            *map(np.asarray, (by_threshold.index, low, high)),
            color=line.get_color(),
            alpha=0.15,
            linewidth=0,
        )
        ax.axhline(common[name], color=line.get_color(), linestyle="--", linewidth=0.8)
        lines.append(line)
    ax.set(
        xlabel=f"threshold of {plain_text(by_threshold.index.name)}",
        ylabel="slope per standard deviation (dashed: common)",
    )
    add_legend(ax, lines, by_threshold.columns.tolist())
    return ax.figure


def shape(values: pd.Series, ax: Any) -> Any:
    """Plot a variable's contribution to the index, with a rug at the values used."""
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
