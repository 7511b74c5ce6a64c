"""Adding back the absorbed groups whose outcome never varies, which a fit leaves out.

Such a group's responses are all at one end of their range. Its effect in the model is infinite, so
no variable moves its outcome. An average of effects counts its rows with an effect of 0, through
`with_constant_groups`.

That step would not do for an additive model, as in a difference in differences. There the groups'
rows also inform the other effects, such as the periods', so no multiple of the estimate without
them equals the estimate with them. Least squares is then fitted to those rows too, wherever
`Sample.with_dropped_rows` can rebuild them.
"""

import math
from dataclasses import replace

from .._support.typing import Array
from ..data.dataset import Dataset
from .estimate import Estimate


def with_constant_groups(
    estimate: Estimate, target: Array, share: float, in_constant_groups: float = 0.0
) -> Estimate:
    """Turn an average θ over fitted rows into the average sθ + (1 − s)m over all rows.

    The fit leaves out groups whose outcome never varies, and m is the average in their rows. The
    `share` s of the fitted rows is an estimate too, with the variance s(1 − s) / N among N units.
    Each fitted row gets the further influence tᵢ s(θ − m)√(1 − s), for its `target` weight t. The
    sN fitted units then have about 1 / sN of it each, which adds (θ − m)² times that variance.

    Parameters
    ----------
    estimate : Estimate
    target : ndarray of shape (n,)
        The weights, which sum to 1, of the fitted rows that it averages over.
    share : float
    in_constant_groups : float
        The average m in the other rows: 0 for an effect, and their mean outcome for a baseline.
    """
    if share == 1:
        return estimate
    gap = estimate.value - in_constant_groups
    scaled = estimate.times(share, value=in_constant_groups + share * gap)
    return replace(scaled, influence=scaled.influence + target * share * gap * math.sqrt(1 - share))


def constant_groups_sentences(dataset: Dataset, count_as_zero: bool = True) -> list[str]:
    """Say how many rows were dropped from the fit because their group's outcome never varies."""
    if not dataset.absorbed or dataset.absorbed.fitted_share == 1:
        return []
    here = "count here with an effect of 0" if count_as_zero else "out of these averages"
    return [
        f"{1 - dataset.absorbed.fitted_share:.0%} of the rows lie in levels whose responses are "
        f"all at one end. They were left out of the fit, and {here}."
    ]
