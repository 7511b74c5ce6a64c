"""The paper's tables.

These are the simulations of Zhou and Zou, "A Non-Parametric Box-Cox Approach to Robustifying
High-Dimensional Linear Hypothesis Testing", under `procedure="published"`. Their rates are in
`benchmarks/evidence/published_rates.csv`. A cell agrees if the two rejection rates differ by less
than three standard errors.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from nbcreg import NonparametricBoxCox, PartialPenalizedOLS
from nbcreg.simulation import paper_design, paper_hypotheses, rejection_rates
from shared.effort import JOBS, cases, samples
from shared.findings import Findings, Table, at_least

PAPERS_SAMPLES = 600
SAMPLES = samples(PAPERS_SAMPLES)
SETTING = ["table", "n", "p", "rho", "transformation", "h1"]
METHODS = ["lr", "score", "wald"]


def _published(tables: list[int]) -> pd.DataFrame:
    """Return a row for each cell of the paper's tables."""
    rates = pd.read_csv(Path(__file__).with_name("published_rates.csv"))
    return rates[rates.table.isin(tables)].melt(
        [*SETTING, "hypothesis"], METHODS, "method", "paper"
    )


def _simulate(published: pd.DataFrame, model: type, **options: object) -> pd.DataFrame:
    """Return the cells of `published` with our rate, from a seed of its own for each setting."""
    parts = []
    for seed, (setting, cells) in cases(enumerate(published.groupby(SETTING))):
        _, n, p, rho, transformation, h1 = setting
        rates = rejection_rates(
            paper_design(n, p, rho, h1, transformation.replace("any", "g1")),
            paper_hypotheses(),
            SAMPLES,
            model=model,
            fit_options={"procedure": "published", **options},
            seed=seed,
            n_jobs=JOBS,
            progress=False,
        )
        parts.append(cells.merge(rates.assign(nbcreg=100 * rates.rate)))
    cells = pd.concat(parts, ignore_index=True)
    pooled = (cells.nbcreg + cells.paper) / 200
    error = 100 * np.sqrt(pooled * (1 - pooled) * (1 / SAMPLES + 1 / PAPERS_SAMPLES))
    return cells.assign(agrees=(cells.nbcreg - cells.paper).abs() <= 3 * error)


def _agreement(cells: pd.DataFrame) -> Findings:
    yield Table(pd.DataFrame({"cells": [len(cells)], "agreeing": [cells.agrees.sum()]}), SAMPLES)
    if not cells.agrees.all():
        labels = ["table", "p", "transformation", "hypothesis", "h1", "method"]
        others = cells[~cells.agrees].set_index(labels)[["paper", "nbcreg"]]
        yield Table(others, caption="The cells that do not agree.")
    yield at_least("The percentage of cells that agree", 100 * cells.agrees.mean(), 98)


def _side_by_side(cells: pd.DataFrame, across: str, sources: list[str], caption: str) -> Table:
    table = cells.pivot_table(sources, [across, "hypothesis", "h1"], "method")
    table = table[[(source, method) for method in METHODS for source in sources]]
    return Table(table.set_axis([f"{m}, {s}" for s, m in table], axis=1), caption=caption)


def box_cox() -> Findings:
    """Tables 1 to 4: the non-parametric Box-Cox model."""
    cells = _simulate(_published([1, 2, 3, 4]), NonparametricBoxCox)
    yield from _agreement(cells)
    for (table, n, rho), part in cells.groupby(["table", "n", "rho"]):
        yield _side_by_side(part, "p", ["nbcreg", "paper"], f"Table {table}: n = {n}, ρ = {rho}.")


def linear() -> Findings:
    """Table 5: the linear model.

    The column "nbcreg" fixes the error variance at 1, and "estimated" estimates it.
    """
    cells = _simulate(_published([5]), PartialPenalizedOLS, scale=1)
    cells["estimated"] = _simulate(_published([5]), PartialPenalizedOLS).nbcreg
    yield from _agreement(cells)
    yield _side_by_side(cells, "transformation", ["nbcreg", "paper", "estimated"], "Table 5.")


PARTS = [box_cox, linear]
