"""Tables 1 to 5 of the paper, 600 replications a cell, beside the published rates.

published_rates.csv holds the rates, in percent, from Zhou and Zou, "A Non-Parametric Box-Cox
Approach to Robustifying High-Dimensional Linear Hypothesis Testing".
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import environment, show

from nbcreg import NonparametricBoxCox, PartialPenalizedOLS
from nbcreg.simulation import paper_design, paper_hypotheses, rejection_rates

REPLICATIONS = 600
SETTING = ["table", "n", "p", "rho", "transformation", "h1"]
METHODS = ["lr", "score", "wald"]


def simulate(published: pd.DataFrame, model: type, **options: object) -> pd.DataFrame:
    """Return the cells of `published` with our rate, from a seed of its own for each setting."""
    parts = []
    for seed, (setting, cells) in enumerate(published.groupby(SETTING)):
        _, n, p, rho, transformation, h1 = setting
        rates = rejection_rates(
            paper_design(n, p, rho, h1, transformation.replace("any", "g1")),
            paper_hypotheses(),
            REPLICATIONS,
            model=model,
            fit_options={"procedure": "published", **options},
            seed=seed,
            n_jobs=-1,
            progress=False,
        )
        parts.append(cells.merge(rates.assign(ours=100 * rates.rate)))
    cells = pd.concat(parts, ignore_index=True)
    pooled = (cells.ours + cells.paper) / 200
    error = 100 * np.sqrt(2 * pooled * (1 - pooled) / REPLICATIONS)
    return cells.assign(far=(cells.ours - cells.paper).abs() > 3 * error)


def side_by_side(cells: pd.DataFrame, across: str, columns: dict[str, str]) -> pd.DataFrame:
    def triples(rates: pd.Series) -> str:
        return " / ".join(f"{rate:.1f}" for rate in rates)

    table = {
        f"{value}, {label}": part.groupby(["hypothesis", "h1"])[column].agg(triples)
        for value, part in cells.groupby(across)
        for column, label in columns.items()
    }
    return pd.DataFrame(table).reset_index()


def report_distance(cells: pd.DataFrame, what: str) -> None:
    print(f"\n{what}: {(~cells.far).sum()} of {len(cells)} cells are within 3 standard errors.")
    if cells.far.any():
        columns = ["table", "p", "transformation", "hypothesis", "h1", "method", "paper", "ours"]
        show(f"{what}: the other cells", cells.loc[cells.far, columns].round(1))


def main() -> None:
    print(environment())
    wide = pd.read_csv(Path(__file__).with_name("published_rates.csv"))
    published = wide.melt([*SETTING, "hypothesis"], METHODS, "method", "paper")
    start = time.perf_counter()
    cells = simulate(published[published.table < 5], NonparametricBoxCox)
    tests = cells.replications.sum() // len(METHODS)
    print(f"\n{tests:,} tests took {(time.perf_counter() - start) / 60:.1f} minutes.")
    report_distance(cells, "Tables 1 to 4")
    for (table, n, rho), part in cells.groupby(["table", "n", "rho"]):
        part = part.assign(p="p = " + part.p.astype(str))
        columns = {"ours": "nbcreg", "paper": "paper"}
        show(f"Table {table}: n = {n}, ρ = {rho}", side_by_side(part, "p", columns))

    linear = published[published.table == 5]
    fixed = simulate(linear, PartialPenalizedOLS, scale=1)
    fixed["estimated"] = simulate(linear, PartialPenalizedOLS).ours
    report_distance(fixed, "Table 5")
    columns = {"ours": "variance 1", "paper": "paper", "estimated": "variance estimated"}
    show("Table 5: the linear model", side_by_side(fixed, "transformation", columns))


if __name__ == "__main__":
    main()
