"""The estimands that the arguments which=, q= and y= ask for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._support.checks import check_choice, finite_array
from .._support.typing import Array
from ..data.response import Response
from .estimands import Functional, Index, Mean, Probability, Quantile

# Each value is an estimate with its own influence function, and all share one covariance.
MOST_VALUES = 500

FUNCTIONALS: dict[str, Callable[[Any], Functional]] = {
    "median": Quantile,
    "mean": lambda _: Mean(),
    "quantile": Quantile,
    "cdf": Probability,
    "linear": lambda _: Index(),
}


def read_q_or_y(which: str, q: Any, y: Any, response: Response) -> Array:
    """Check the arguments that choose a summary of the response, and return where to evaluate it.

    `which` is "mean", "median", "quantile", "cdf" or "linear" (the index x'β). A "quantile" needs
    the probabilities `q`, and a "cdf" needs the cutoffs `y` of P(response ≤ y). These are returned
    as floats, of shape () or (m,), with the `response`'s category labels replaced by their codes.
    The other three take neither, and get 0.5: the median's probability, which the mean and the
    index ignore.
    """
    check_choice("which", which, list(FUNCTIONALS))
    for argument, value, owner in (("q", q, "quantile"), ("y", y, "cdf")):
        if (value is None) == (which == owner):
            raise ValueError(f"{argument}= and which={owner!r} go together. Give both or neither.")
    if y is not None:
        at = response.numbers("y", y)
    else:
        at = finite_array("q", 0.5 if q is None else q)
        if ((at <= 0) | (at >= 1)).any():
            raise ValueError("q must lie strictly between 0 and 1.")
    if at.ndim > 1:
        raise ValueError("q and y must be numbers, or lists of numbers.")
    return at


def read_functionals(which: str, q: Any, y: Any, response: Response) -> list[Functional]:
    """Return the summaries of the response's distribution on which effects are to be estimated.

    `which="quantile"` gives one quantile for each probability in `q`, and "cdf" gives one
    P(response ≤ c) for each cutoff c in `y`. Either may be a number or a list, and a cutoff may be
    one of the `response`'s category labels. "mean", "median" and "linear" (the index x'β) each give
    a list of one. For those `at` is [0.5], which only the median reads.
    """
    at = np.atleast_1d(read_q_or_y(which, q, y, response)).tolist()
    if not at or np.isnan(at).any() or len(set(at)) < len(at):
        raise ValueError("q or y must be a number, or a list of different numbers.")
    if len(at) > MOST_VALUES:
        raise ValueError(
            f"{'q' if y is None else 'y'} has {len(at)} values, past the limit of {MOST_VALUES} "
            "for one table of effects. Give a coarser grid."
        )
    # Each cutoff also goes along as the user wrote it, for its label.
    if y is not None:
        return list(map(Probability, at, [y] if np.ndim(y) == 0 else list(y)))
    return list(map(FUNCTIONALS[which], at))
