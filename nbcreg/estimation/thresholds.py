"""Choose and validate the thresholds of the composite likelihood, and their weights."""

import numbers
from typing import Any

import numpy as np

from .._support.checks import check_count, finite_array, listing
from .._support.typing import Array

# Every fifth percentile, as in Zhou and Zou's paper.
DEFAULT_THRESHOLDS = 19
# Each threshold is a pass over the rows, so more would be a mistake that only shows as a long wait.
MOST_THRESHOLDS = 100_000


def order_statistics(response: Array, count: int, row_weights: Array | None = None) -> Array:
    """Return `count` evenly spaced quantiles of the (n,) response, to serve as thresholds.

    They are the values of zero-based rank ceil((n - 1) k / (count + 1)), for k = 1, ..., count. A
    row of weight w counts as w rows. Every row reaches a threshold at the minimum, so such a value
    moves up to the next distinct one.
    """
    steps = np.arange(1, count + 1)
    # Both branches take the ceiling in integers, as ceil(a / b) = -(-a // b).
    if row_weights is None:
        ordered = np.sort(response)
        values = ordered[-((1 - len(response)) * steps // (count + 1))]
    else:
        order = np.argsort(response)
        ordered = response[order]
        cumulative_weights = np.cumsum(row_weights[order])
        ranks = -((1 - round(cumulative_weights[-1])) * steps // (count + 1))
        # The small shift keeps rounding in the cumulative weights from changing a rank.
        positions = np.searchsorted(cumulative_weights, ranks + 1e-7, side="right")
        values = ordered[np.minimum(positions, len(ordered) - 1)]
    return np.maximum(values, ordered[np.searchsorted(ordered, ordered[0], side="right")])


def make_thresholds(
    response: Array, thresholds: Any, weights: Any, row_weights: Array | None
) -> tuple[Array, Array]:
    """Return the increasing thresholds, and their weights, which sum to 1.

    `thresholds` is a count of quantiles of the (n,) `response` under `row_weights`, or a list of
    values. `weights` has one entry for each threshold, or is None for equal weights. Thresholds of
    weight 0 are dropped. Those that split the sample in the same way are merged, and their weights
    are added.
    """
    if isinstance(thresholds, numbers.Number):
        check_count("thresholds, unless it lists values of the response,", thresholds)
        if thresholds > MOST_THRESHOLDS:  # type: ignore[operator]
            raise ValueError(
                f"thresholds={thresholds} passes the limit of {MOST_THRESHOLDS:,}. For a cutpoint "
                "at every value use likelihood='full'."
            )
        values = order_statistics(response, int(thresholds), row_weights)  # type: ignore[call-overload]
    else:
        values = _given_thresholds(response, thresholds)
    shares = np.ones(len(values)) if weights is None else _given_weights(weights, len(values))
    order = np.argsort(values, kind="stable")
    order = order[shares[order] > 0]
    values = values[order]
    shares = shares[order]
    # Entry k counts the rows between thresholds k - 1 and k. If there are none, the two merge.
    rows_between = np.bincount(threshold_levels(response, values), minlength=len(values) + 1)
    starts = np.flatnonzero(rows_between[:-1])
    return values[starts], np.add.reduceat(shares, starts) / shares.sum()


def threshold_levels(response: Array, thresholds: Array) -> Array:
    """Count the thresholds at or below each response."""
    return np.searchsorted(thresholds, response, side="right")


def _given_thresholds(response: Array, thresholds: Any) -> Array:
    """Return the user's list of thresholds, after checking that each splits the sample."""
    values = finite_array("thresholds", thresholds)
    if values.ndim != 1 or not len(values):
        raise ValueError("thresholds must be a count, or a list of values of the response.")
    outside = values[(values <= response.min()) | (values > response.max())]
    if len(outside):
        raise ValueError(
            f"thresholds {listing(outside)} leave every row on one side. Give values above the "
            f"response's minimum, {response.min():g}, and up to its maximum, {response.max():g}."
        )
    return values


def _given_weights(weights: Any, count: int) -> Array:
    """Return the user's threshold weights, after checking their number and signs."""
    shares = finite_array("threshold_weights", weights)
    if shares.shape != (count,):
        raise ValueError(
            f"threshold_weights has shape {shares.shape}. Give one weight for each of the "
            f"{count} thresholds."
        )
    if (shares < 0).any() or not shares.any():
        raise ValueError("threshold_weights must be 0 or more, and not all 0.")
    return shares
