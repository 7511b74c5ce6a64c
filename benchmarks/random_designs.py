"""Size, power, coverage and exceptions on designs that are drawn at random.

    python benchmarks/random_designs.py [sweep] [added_row]

`sweep` prints the designs on which a verb fails, by the rules in tests/drawn_designs.py. In the
environment, FIRST is the number of the first design (0), DESIGNS their count (100) and SAMPLES the
samples of each (100). Choose numbers that have not been run before.

`added_row` adds one typical row to a sample of every size from 12 to 180 rows, which spans every
rule for small samples, and to one sample of each drawn design. No answer should move by a standard
error.
"""

import os
import runpy
import warnings
from dataclasses import asdict, replace
from pathlib import Path

import joblib
import numpy as np
from common import run_parts, show

Design = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "drawn_designs.py"))["Design"]
FIRST, DESIGNS, SAMPLES = (
    int(os.environ.get(name, default))
    for name, default in [("FIRST", 0), ("DESIGNS", 100), ("SAMPLES", 100)]
)
NUMBERS = range(FIRST, FIRST + DESIGNS)
PARALLEL = joblib.Parallel(int(os.environ.get("JOBS", -1)))


def _faults(number: int) -> list[str]:
    warnings.simplefilter("ignore")
    return Design.drawn(number).faults(SAMPLES, number)


def sweep() -> None:
    found = PARALLEL(joblib.delayed(_faults)(number) for number in NUMBERS)
    failing = [
        {"number": number, **asdict(Design.drawn(number)), "fault": "; ".join(faults)}
        for number, faults in zip(NUMBERS, found, strict=True)
        if faults
    ]
    show(f"{len(failing)} of {DESIGNS} designs fail", failing)


def _largest_move(design: Design) -> float:
    """Return the largest move in standard errors, or NaN if there is no estimate to move."""
    warnings.simplefilter("ignore")
    try:
        return float(np.nanmax(design.moves(design.rows)))
    except ValueError:
        return np.nan


def added_row() -> None:
    narrow = Design(0, 4, confounding=0.5, unequal_effects=True)
    kinds = {
        "4 controls": narrow,
        "4 controls, HC1": replace(narrow, dependence="HC1"),
        "200 controls": replace(narrow, controls=200),
    }
    families = {
        name: [replace(design, rows=n) for n in range(12 if design.controls < 12 else 40, 181)]
        for name, design in kinds.items()
    }
    families["drawn at random"] = list(map(Design.drawn, NUMBERS))
    rows = []
    for name, designs in families.items():
        moves = np.array(PARALLEL(map(joblib.delayed(_largest_move), designs)))
        rows.append(
            {
                "designs": name,
                "samples": np.isfinite(moves).sum(),
                "median move": round(np.nanmedian(moves), 2),
                "largest move": round(np.nanmax(moves), 2),
                "rows at a move over 1": [designs[i].rows for i in np.flatnonzero(moves > 1)],
            }
        )
    show("Moves from one added row, in standard errors", rows)


if __name__ == "__main__":
    run_parts(sweep, added_row)
