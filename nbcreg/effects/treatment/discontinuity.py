"""A regression discontinuity under a declared additive model: the jump is taken at the cutoff."""

from dataclasses import replace

import numpy as np

from ..._support.tolerances import ROUNDING
from ..._support.typing import Array
from ...data.dataset import Dataset
from ...estimation.projection import Projection
from .determination import Determination, best_split
from .sample import Sample


def cutoff_of(sample: Sample, found: Determination) -> float | None:
    """Return the cutoff of a regression discontinuity, or None unless there is exactly one.

    `found.controls` lists the controls that determine the assignment, which is the treatment or
    else its instrument. One cutoff needs an assignment of two values, and a numeric running
    variable as the only such control.

    The split that leaves the fewest rows on the wrong side only brackets the cutoff, between two
    adjacent values. It is taken as 0 if the bracket holds 0, since running variables are often
    centred. Otherwise it is the end on the treated side, as in "from the age of 65".
    """
    values = sample.assigned.values
    is_high = values == values.max()
    is_binary = (is_high | (values == values.min())).all()
    running = found.controls[-1]
    if running.numbers is None or not is_binary or len(found.controls) > 1:
        return None
    # `best_split` gives the misplaced rows' count, under the frequency weights `counts`, and then
    # the ranks next to the cutoff, the treated side's first. `numbers` has each rank's value.
    ranks_at_cutoff = best_split(is_high, running, sample.counts)[1:]
    bracket = running.numbers[list(ranks_at_cutoff)]
    return 0.0 if bracket[0] * bracket[1] <= 0 else float(bracket[0])


def at_cutoff(sample: Sample, found: Determination, dataset: Dataset) -> Sample:
    """Return the sample with the assignment's effect evaluated at a discontinuity's cutoff.

    The assignment d is the treatment, or the instrument if there is one. The running variable x is
    the last of the controls `found` to determine it. In "y ~ d * x" the effect is b + cx. Only its
    value at the cutoff is identified: its average over the rows would take a change of slope for a
    jump.

    An effect is the slopes of d's k columns times a contrast (n, k), which in that example has the
    rows (1, x). For a discrete d, `moves[a]` (n, k) is the change in those columns if all rows took
    arm a, so a contrast is `moves[a] - moves[0]`. A continuous d has no `arms`, and its contrast is
    the columns' derivative, `moves[0]`. Each column of a contrast that is a polynomial in x, up to
    the cube, is replaced by its value at the cutoff. Only `moves` changes in the result.
    """
    assigned = sample.assigned
    running = found.controls[-1]
    assert running.numbers is not None
    x = running.numbers[running.codes]  # The distinct values, at each row's rank.
    cutoff = cutoff_of(sample, found)
    moves = assigned.moves
    contrasts = moves if assigned.arms is None else [move - moves[0] for move in moves[1:]]
    of_running = dataset.variable_columns()[running.name]
    involves_running = np.isin(assigned.positions, of_running)
    # A treatment that is multiplied by x needs an assignment of two columns: a jump and a slope.
    if np.isin(sample.treatment.positions, of_running).any() and assigned.columns.shape[1] == 1:
        if sample.instrument is None:
            raise ValueError(
                f"The formula has {assigned.name!r} only in a product with {running.name!r}, so it "
                f"allows no jump at the cutoff. Write '{assigned.name} * {running.name}'."
            )
        raise ValueError(
            f"One instrument cannot also identify the product of {sample.treatment.name!r} with "
            f"{running.name!r}. For a slope on each side of the cutoff, write "
            f"'{running.name}:{assigned.name}' in its place."
        )
    # The powers are centred at the cutoff, so a fit's intercept is its value there. The scaling
    # leaves the column of ones, and so the intercept, as it is.
    powers = np.vander((x - (cutoff or 0)) / x.std(), 4, increasing=True)
    scales = np.sqrt(np.mean(powers**2, axis=0))
    cubic = Projection(powers / scales)

    def evaluated(contrast: Array) -> Array:
        """Replace each column (n, k) that is a cubic in x by its value at the cutoff."""
        is_cubic = np.mean(cubic.residuals(contrast) ** 2, axis=0) <= ROUNDING * contrast.var(
            axis=0
        )
        is_cubic &= np.ptp(contrast, axis=0) > ROUNDING
        # Every product with x must be such a polynomial, and then needs a single cutoff.
        if is_cubic.sum() < involves_running.sum() or (cutoff is None and is_cubic.any()):
            raise ValueError(
                f"design='additive' finds the jump at one cutoff, and only if {assigned.name!r} is "
                f"multiplied by powers of {running.name!r} up to the cube. Write those, or leave "
                "out the products, or use the package rdrobust."
            )
        return np.where(is_cubic, cubic.slopes(contrast)[0], contrast)

    contrasts = list(map(evaluated, contrasts))
    moves = contrasts if assigned.arms is None else [moves[0], *(moves[0] + c for c in contrasts)]
    moved = replace(assigned, moves=moves)
    return (
        replace(sample, instrument=moved) if sample.instrument else replace(sample, treatment=moved)
    )
