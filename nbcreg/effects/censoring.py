"""What a censored response leaves unidentified."""

import math

from ..estimation.cells import Cells


def unidentified_range(cells: Cells) -> str:
    """Say where censoring hides the response's distribution, and what can be asked instead."""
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
