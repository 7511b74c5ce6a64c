"""What this feature says in its summaries and warnings."""

import math

from .._support.warnings import InferenceWarning
from ..estimation.cells import Cells


def unidentified(cells: Cells) -> str:
    ends = [f"below {cells.high[0]:g}"] * math.isinf(cells.low[0])
    ends += [f"above {cells.low[-1]:g}"] * math.isinf(cells.high[-1])
    return (
        f"The data do not identify the response's distribution {' or '.join(ends)}, where it is "
        "censored. Means are NaN, as are quantiles and probabilities out there. Use which='cdf' "
        "or a quantile, within the known range."
    )


def staggered(name: str, time: str) -> InferenceWarning:
    return InferenceWarning(
        f"Units adopt {name!r} at different times, so this effect also compares late adopters with "
        f"those already treated, and can be far off. Use event_study({name!r}, time={time!r})."
    )
