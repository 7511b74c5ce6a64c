"""A regression discontinuity under a declared additive model: the jump is taken at the cutoff."""

from dataclasses import replace

import numpy as np

from ..._support.tolerances import ROUNDING
from ..._support.typing import Array
from ...data.dataset import Dataset
from ...estimation.projection import Projection
from .assignment import Assignment
from .determination import Determination, best_split
from .sample import Sample


def cutoff_of(assigned: Assignment, found: Determination) -> float | None:
    """Return the value at which the assignment steps, or None unless there is exactly one.

    The data only bracket it. It is 0 if that fits, since running variables are often centred.
    Otherwise it is the nearest value on the treated side, as in "from the age of 65".
    """
    is_high = assigned.values == assigned.values.max()
    is_binary = (is_high | (assigned.values == assigned.values.min())).all()
    running = found.controls[-1]
    if running.numbers is None or not is_binary or len(found.controls) > 1:
        return None
    edges = running.numbers[list(best_split(is_high, running)[1:])]
    return 0.0 if edges[0] * edges[1] <= 0 else float(edges[0])


def at_cutoff(sample: Sample, found: Determination, dataset: Dataset) -> Sample:
    """Let the assignment's products with the running variable change as they do at the cutoff.

    In "y ~ d * x" the effect is b + cx. Only its value at the cutoff is identified: its average
    over the rows would take a change of slope for a jump.
    """
    assigned = sample.assigned
    running = found.controls[-1]
    assert running.numbers is not None
    x = running.numbers[running.codes]
    cutoff = cutoff_of(assigned, found)
    moves = assigned.moves
    contrasts = moves if assigned.arms is None else [move - moves[0] for move in moves[1:]]
    of_running = dataset.variable_columns()[running.name]
    is_written = np.isin(assigned.positions, of_running)
    if np.isin(sample.treatment.positions, of_running).any() and assigned.columns.shape[1] == 1:
        raise ValueError(
            f"One instrument cannot also identify the product of {sample.treatment.name!r} with "
            f"{running.name!r}. For a slope on each side of the cutoff, write "
            f"'{running.name}:{assigned.name}' in its place."
        )
    powers = np.vander((x - (cutoff or 0)) / x.std(), 4, increasing=True)
    scales = np.sqrt(np.mean(powers**2, axis=0))
    cubic = Projection(powers / scales)

    def evaluated(contrast: Array) -> Array:
        """Replace each column (n, k) that is a cubic in x by its value at the cutoff."""
        is_cubic = np.mean(cubic.residuals(contrast) ** 2, axis=0) <= ROUNDING * contrast.var(
            axis=0
        )
        is_cubic &= np.ptp(contrast, axis=0) > ROUNDING
        if is_cubic.sum() < is_written.sum() or (cutoff is None and is_cubic.any()):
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
