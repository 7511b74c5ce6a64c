"""What a censored response leaves unidentified."""

import math

from ..estimation.cells import Cells


def unidentified_range(cells: Cells) -> str:
    """Return a message on where censoring hides the response's distribution, and what to ask for.

    `cells` divides the response's range into K ordered values or intervals, with the ends `low` and
    `high` (K,). The first cell starts at -inf if the lowest responses are left-censored, and the
    last ends at inf if the highest are right-censored. Nothing is known inside such a cell.
    """
    ends = []
    if math.isinf(cells.low[0]):
        ends.append(f"below {cells.high[0]:g}")
    if math.isinf(cells.high[-1]):
        ends.append(f"above {cells.low[-1]:g}")
    return (
        f"The data do not identify the response's distribution {' or '.join(ends)}, where it is "
        "censored. Means are NaN, as are quantiles and probabilities out there. Use which='cdf' "
        "or a quantile, within the known range."
    )
