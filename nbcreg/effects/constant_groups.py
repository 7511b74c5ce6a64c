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
    """Turn an average θ over the fitted rows into the average sθ + (1 − s)m over all rows.

    A fit with fixed effects leaves out the groups whose outcomes are all at one end of the range,
    since their effects are infinite. The fitted rows are the `share` s of all rows. The average in
    the others is m = `in_constant_groups`: 0 for an effect, and their mean outcome for a baseline.
    `target` (n,) holds the fitted rows' weights t in θ, which sum to 1.

    An estimate's variance is the sum of squares of its rows' `influence`, taken by cluster if there
    are any. The share is estimated too, with the variance s(1 − s) / N among N independent units,
    which adds (θ − m)² s(1 − s) / N to the result's. The dropped rows have no entries to carry
    that, so each fitted row gets the further influence tᵢ s(θ − m)√(1 − s). With sN fitted units of
    weight about 1 / sN, the squares of these sum to that amount.
    """
    if share == 1:
        return estimate
    gap = estimate.value - in_constant_groups
    scaled = estimate.times(share, value=in_constant_groups + share * gap)
    return replace(scaled, influence=scaled.influence + target * share * gap * math.sqrt(1 - share))


def constant_groups_sentences(dataset: Dataset, count_as_zero: bool = True) -> list[str]:
    """Return a summary's note on the rows dropped for a constant outcome, or [] if there are none.

    A level of an absorbed factor has an infinite fixed effect if its responses are all at one end
    of the range, so the fit leaves its rows out. `fitted_share` is the weighted share of the rows
    that remain. The note gives the dropped share, and says whether the reported averages count
    those rows with an effect of 0 (`count_as_zero`) or omit them.
    """
    if not dataset.absorbed or dataset.absorbed.fitted_share == 1:
        return []
    here = "count here with an effect of 0" if count_as_zero else "out of these averages"
    return [
        f"{1 - dataset.absorbed.fitted_share:.0%} of the rows lie in levels whose responses are "
        f"all at one end. They were left out of the fit, and {here}."
    ]
