"""Designs drawn at random.

A design has 16 to 1000 rows and 2 to 2000 controls. It mixes kinds of response, censoring, links,
factors, weights, clusters, time series, absorbed effects, and effects that differ between rows.
`benchmarks/shared/drawn_designs.py` draws them by number.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from shared.drawn_designs import Design
from shared.effort import cases, samples
from shared.findings import Findings, Table, at_most, by_row
from shared.simulate import in_parallel

SAMPLES = samples(100)
# Numbers under 240 were seen while the methods were developed. After a change that these designs
# prompted, add numbers that have not been run.
NUMBERS = cases(range(200, 280))


def _faults(number: int) -> list[str]:
    return Design.drawn(number).faults(SAMPLES, number)


def sweep() -> Findings:
    """Size, coverage and power.

    A design fails if a test or an interval errs in over 14 of 100 samples, if a call raises an
    error in over 10, or if a test has 30 points less power than least squares that is told the true
    columns. So few samples detect only gross faults.
    """
    faults = dict(zip(NUMBERS, in_parallel(_faults, NUMBERS), strict=True))
    failing = {
        number: [repr(Design.drawn(number)).removeprefix("Design"), "; ".join(own)]
        for number, own in faults.items()
        if own
    }
    yield Table(pd.DataFrame({"designs": [len(faults)], "failing": [len(failing)]}), SAMPLES)
    if failing:
        yield Table(by_row(failing, "number", columns=["design", "fault"]))
    yield at_most("The percentage of designs that fail", 100 * len(failing) / len(faults), 5)


def _largest_move(design: Design) -> float:
    """Return the largest move in standard errors, or NaN if there is no estimate to move."""
    try:
        return float(np.nanmax(design.moves(design.rows)))
    except ValueError:
        return np.nan


def added_row() -> Findings:
    """One added row.

    One typical row is added to a sample of every size from 12 to 180 rows, which spans every rule
    for small samples, and to one sample of each drawn design. Moves are in standard errors.
    """
    narrow = Design(0, 4, confounding=0.5, unequal_effects=True)
    families = {
        name: [replace(design, rows=n) for n in cases(range(fewest_rows, 181))]
        for name, design, fewest_rows in [
            ("4 controls", narrow, 12),
            ("4 controls, HC1", replace(narrow, dependence="HC1"), 12),
            ("200 controls", replace(narrow, controls=200), 40),
        ]
    }
    families["drawn at random"] = list(map(Design.drawn, NUMBERS))
    rows = {}
    for name, designs in families.items():
        moves = pd.Series(in_parallel(_largest_move, designs)).dropna()
        rows[name] = [len(moves), moves.median(), moves.max(), (moves > 1).sum()]
    columns = ["samples", "median move", "largest move", "moves past 1"]
    table = by_row(rows, "designs", columns=columns)
    yield Table(table, default=".2f")
    yield at_most("The largest move", table["largest move"], 1, ".2f")


PARTS = [sweep, added_row]
