"""Covariate balance between arms, before and after weighting."""

from typing import Any

import numpy as np
import pandas as pd

from ..._support.tolerances import ROUNDING
from ..._support.typing import Array
from ...data.dataset import Dataset
from ...estimation.store import ColumnStore
from ...report.plots import make_axes, plain_text
from ..estimands import Mean
from .covariates import Covariates
from .doubly_robust import DoublyRobust
from .estimator import Estimator
from .sample import Sample

# The usual rule of thumb for a negligible standardized difference (Austin, 2009).
_NEGLIGIBLE_DIFFERENCE = 0.1
# The labels of more covariates would not fit on a page.
_MOST_PLOTTED = 40


def balance_table(dataset: Dataset, whole: Sample, estimator: Estimator) -> pd.DataFrame | None:
    """Return each covariate's standardized difference between arms, or None for a dose.

    The column "before" is (x̄₁ − x̄₀) / √((s₁² + s₀²) / 2), from the arms' means and variances
    under the sampling weights alone (Austin, 2009). They are those of the `whole` sample, before
    any rows were left out. In "after" the numerator is Σ cᵢxᵢ, for the estimator's weights c, which
    sum to 1 in the arm and to −1 in the reference. With several arms, the largest difference from
    the reference is reported.
    """
    arms = whole.assigned.arms
    if arms is None:
        return None
    names, columns = _with_every_level(dataset, whole.covariates)
    used_rows = estimator.sample.rows
    moments = [
        _mean_and_variance(columns, whole.problem.rows.weights * (arms == arm), whole.problem.nobs)
        # `moves` has one entry for each arm.
        for arm in range(len(whole.assigned.moves))
    ]
    before, after = [], []
    for arm in range(1, len(moments)):
        deviation = np.sqrt((moments[arm][1] + moments[0][1]) / 2)
        # A constant covariate gets a difference of 0.
        deviation[~columns.varies()] = np.inf
        weights = np.zeros(len(arms))
        weights[used_rows] = contrast_weights(estimator, arm)
        with np.errstate(divide="ignore", invalid="ignore"):
            before.append((moments[arm][0] - moments[0][0]) / deviation)
            # Centring at the reference's mean cancels any rounding in the weights' sum of 0.
            after.append((weights @ columns - weights.sum() * moments[0][0]) / deviation)
    return pd.DataFrame({"before": _largest(before), "after": _largest(after)}, names)


def _with_every_level(dataset: Dataset, covariates: Covariates) -> tuple[list[str], ColumnStore]:
    """Return the names and the (n, p) columns of a balance table, with every level of a factor.

    Balance should be checked in each level, but the formula's coding gives no indicator to the
    reference level, nor to any level under a coding such as `Sum`. The missing indicators are
    appended to the formula's columns, and are named like "region[north]". A factor of two levels
    needs none, since its one column says all.
    """
    names = list(covariates.names)
    columns = [covariates.matrix.take(columns=slice(len(names)))]
    for term, places in covariates.terms.items():
        # `places` are the term's columns in `covariates.matrix`. The formula's own columns come
        # first there, and `sources` has their positions in the design. Skip a term that has one
        # column, or whose columns run past the formula's.
        if not 1 < len(places) <= len(covariates.sources) - places[0]:
            continue
        if (coding := dataset.factor_coding(covariates.sources[places].tolist())) is None:
            continue
        levels, contrast = coding
        # `contrast` (levels, columns) holds each level's values in the term's columns. A column
        # indicates a level if its only nonzero entry is 1. The loop takes the other levels.
        is_indicator = ((contrast != 0).sum(axis=0) == 1) & (contrast.sum(axis=0) == 1)
        for level in np.flatnonzero(abs(contrast) @ (1.0 * is_indicator) == 0):
            # Find the rows whose columns equal the level's row of `contrast`. A sum with irrational
            # coefficients tells the levels apart, so one number per row is compared.
            mixture = np.sqrt(np.arange(len(places)) + np.pi)
            by_row = covariates.matrix.take(columns=places) @ mixture
            rows = np.isclose(by_row, (contrast @ mixture)[level], rtol=ROUNDING, atol=ROUNDING)
            names.append(f"{term}[{levels[level]}]")
            columns.append(ColumnStore.of(rows[:, None]))
    return names, ColumnStore.side_by_side(columns)


def _mean_and_variance(columns: ColumnStore, weights: Array, nobs: int) -> tuple[Array, Array]:
    """Return the (p,) weighted means and unbiased variances of the columns in one arm.

    The (n,) `weights` are 0 outside the arm, and sum to its share of the `nobs` observations. The
    arm counts as at least 2 of them, so that Bessel's correction m / (m − 1) is finite.
    """
    n_rows = max(weights.sum() * nobs, 2)
    mean, variance = columns.moments(weights)
    return mean, variance * n_rows / (n_rows - 1)


def contrast_weights(estimator: Estimator, arm: int) -> Array:
    """Return the (n,) weights c with which an estimator compares `arm` with the reference arm 0.

    They sum to 1 in `arm` and to -1 in the reference, so Σ cᵢxᵢ is the imbalance in a covariate x
    that the weighting leaves. For a doubly robust estimator they are the inverse-propensity
    weights, normalized in each arm. Its `treated=` names the arm whose rows the ATT averages over.

    For a regression they are the c for which its estimated effect on the mean is Σ cᵢyᵢ. Each
    subgroup of by= has its own c, and these are averaged in proportion to the subgroups' total
    sampling weights.
    """
    sample = estimator.sample
    if isinstance(estimator, DoublyRobust):
        treated, control = (estimator.arm_weights(arm=side, treated=arm) for side in (arm, 0))
        return treated / treated.sum() - control / control.sum()
    # `effect` returns the effect and its baseline, and the effect's `weights` are c.
    weights_by_group = [
        estimator.effect(sample.response, Mean(), treated=arm, group=group)[0].weights
        for group in range(len(sample.groups))
    ]
    return np.average(
        weights_by_group, axis=0, weights=sample.problem.rows.weights @ sample.group_indicators()
    )


def _largest(differences: list[Array]) -> Array:
    """Return at each position the entry of largest magnitude among (p,) arrays, with its sign."""
    stacked = np.array(differences)
    return np.take_along_axis(stacked, np.abs(stacked).argmax(axis=0)[None], axis=0)[0]


def plot_balance(table: pd.DataFrame, ax: Any) -> Any:
    """Draw a Love plot, which shows whether weighting balanced the arms, and return its figure.

    `table` has a row for each covariate, with its standardized difference in means between the arms
    ``before`` and ``after`` weighting. The `_MOST_PLOTTED` covariates with the largest difference
    in either column are drawn, sorted by its size before. Dashed lines at ±0.1 mark the usual limit
    of a negligible difference. If `ax` is None, new axes are made.
    """
    shown = table.loc[table.abs().max(axis=1).sort_values().index[-_MOST_PLOTTED:]]
    shown = shown.loc[shown.before.abs().sort_values().index]
    # The height of a new figure grows with the number of covariates.
    ax = make_axes(ax, max(2.4, 1.2 + 0.24 * len(shown)))
    rows = np.arange(len(shown))
    ax.plot(shown.before, rows, "o", color="0.45", fillstyle="none", label="before weighting")
    ax.plot(shown.after, rows, "o", color="C0", label="after weighting")
    ax.axvline(0, color="0.3", linewidth=0.8)
    for side in (-1, 1):
        ax.axvline(side * _NEGLIGIBLE_DIFFERENCE, color="0.6", linestyle="--", linewidth=0.8)
    ax.set_yticks(rows, [plain_text(name) for name in shown.index])
    label = "standardized difference in means"
    if len(shown) < len(table):
        label += f" (the largest {len(shown)} of {len(table)})"
    ax.set(xlabel=label)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax.figure


def plot_propensity(rows: pd.DataFrame, ax: Any) -> Any:
    """Draw a histogram of the propensity score in each arm, as shares of that arm.

    `rows` has each row's ``arm`` and ``score``, and the ``frequency`` that is its weight.
    """
    ax = make_axes(ax)
    bins = np.linspace(0, min(1.05 * rows.score.max(), 1), 41)
    for arm, in_arm in rows.groupby("arm", observed=True):
        shares = in_arm.frequency / in_arm.frequency.sum()
        ax.hist(in_arm.score, bins, weights=shares, alpha=0.5, label=plain_text(arm))
    ax.set(xlabel="propensity score", ylabel="share of the arm")
    ax.legend(frameon=False)
    return ax.figure
