"""Checks of arguments, with messages that name the argument and the remedy."""

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .typing import Array


def listing(names: Iterable[object], most: int = 6) -> str:
    """Quote the first few names, and count the rest."""
    quoted = [repr(name.item() if isinstance(name, np.generic) else name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the nearest known names, or nothing."""
    by_lower = {str(option).lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=3, cutoff=0.5)
    return f" Did you mean {listing(by_lower[match] for match in nearest)}?" if nearest else ""


def check_choice(argument: str, value: object, choices: Sequence[str | None]) -> None:
    """Raise ValueError, with the nearest choices, unless `value` is one of `choices`."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(
            f"{argument}={value!r} is not one of {listing(choices, len(choices))}."
            + suggestion(value, choices)
        )


def check_probability(argument: str, value: Any) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{argument} must be a number strictly between 0 and 1, not {value!r}.")


def check_count(argument: str, value: Any, least: int = 1, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{argument} must be an integer of at least {least}, not {value!r}.")
    if int(value) > most:
        raise ValueError(f"{argument}={value} passes the limit of {most:,}. Give fewer.")


def finite_array(argument: str, values: Any) -> Array:
    """Return a float copy of `values`, all of which must be finite numbers."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must hold numbers only, in a regular shape.") from error
    if not np.isfinite(array).all():
        raise ValueError(f"{argument} holds NaN or inf. Give finite numbers.")
    return array
