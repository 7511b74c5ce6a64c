"""The quadratic solver beside the default."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from nbcreg import NonparametricBoxCox, nbc
from nbcreg.selection.criteria import Criterion
from shared.controls import UNTUNED
from shared.effort import cases, samples
from shared.findings import Findings, Table, at_most, by_row
from shared.placebo import DEVELOPED, HELD_OUT, TREATMENTS, draw
from shared.public_data import drawn_data_sets, formula_and_data
from shared.simulate import in_parallel, repeat

QUADRATIC = {"solver": "quadratic"}


def _excess(data_set: tuple[str, str]) -> float:
    """The quadratic solver's criterion less the default's, in columns at the default's cost."""
    if (found := formula_and_data(*data_set)) is None:
        return np.nan
    try:
        usual, ours = (nbc(*found).fit(**options) for options in ({}, QUADRATIC))
    except ValueError:
        return np.nan
    if not usual.converged:
        return np.nan
    judge = Criterion(usual._fitted.problem, usual._fitted.fit)
    return (judge.value(ours._fitted.fit) - judge.value(usual._fitted.fit)) / judge.cost


def criterion() -> Findings:
    """The selected model.

    Both solvers fit each of the [public data sets](public_data.md) that the default can fit. The
    excess is the information criterion of the quadratic solver's model less the default's, in units
    of the cost of one column, so lower is better.
    """
    excess = pd.Series(in_parallel(_excess, drawn_data_sets())).dropna().round(2)
    counts = {"better": excess < 0, "the same": excess == 0, "worse": excess > 0}
    row = {name: own.sum() for name, own in counts.items()}
    row |= {"mean excess": excess.mean(), "largest excess": excess.max()}
    yield Table(pd.DataFrame([row]))
    yield at_most("The mean excess", excess.mean(), 0)


def _rejections(rng: np.random.Generator, design: Callable, options: dict) -> list[bool]:
    y, x = design(rng)[:2]
    model = NonparametricBoxCox(y, x, unpenalized=[0])
    fits = (model.fit(**options, **solver) for solver in ({}, QUADRATIC))
    return [not results.linear_hypothesis("x1").pvalue >= 0.05 for results in fits]


def size() -> Findings:
    """Size.

    Both solvers test a true hypothesis about an unpenalized column, on the same samples. The
    designs are the tall ones of [correlated controls](correlated_controls.md), and the [placebo
    studies](flexible_controls.md). With under two rows a column the quadratic solver falls back on
    the default.
    """
    groups = {k: ([UNTUNED[k]], 1000, {}) for k in ("moderate, 100 × 50", "collinear, 1000 × 60")}
    placebos = [partial(draw, name=n, kind=k) for n in DEVELOPED | HELD_OUT for k in TREATMENTS]
    groups["placebo studies, linear"] = placebos, 50, {}
    groups["placebo studies, flexible"] = placebos, 50, {"controls": "flexible"}
    rows = {}
    for name, (designs, count, options) in groups.items():
        draws = np.vstack([repeat(_rejections, samples(count), d, options) for d in cases(designs)])
        rows[name] = [len(draws), *(100 * draws.mean(axis=0))]
    table = by_row(rows, "design", columns=["samples", "default", "quadratic"])
    yield Table(table)
    yield at_most("The difference in size", (table.quadratic - table.default).abs(), 1)


PARTS = [criterion, size]
