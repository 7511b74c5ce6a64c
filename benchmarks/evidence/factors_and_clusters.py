"""Factors, absorbed effects and few clusters."""

from typing import Any

import numpy as np
import pandas as pd

from nbcreg import nbc
from shared.effort import cases, samples
from shared.findings import ROBUST_SIZE, Findings, Table, at_most, by_row
from shared.panels import BY_UNIT, FEW_CLUSTERS, FORMULAS, panel, treated_clusters
from shared.simulate import rates

SAMPLES = samples(500)
METHODS = ["lr", "score", "wald", "wald_godambe", "score_godambe"]


def one_level(rng: np.random.Generator, levels: int, share: float) -> pd.DataFrame:
    """The reference level alone shifts x and y."""
    unit = rng.choice(levels, 600, p=[share] + [(1 - share) / (levels - 1)] * (levels - 1))
    x, latent = (unit == 0) + rng.standard_normal((2, 600))
    return pd.DataFrame({"unit": unit, "x": x, "y": np.exp(latent)})


def _rejections(rng: np.random.Generator, draw: Any, formula: str, options: dict) -> np.ndarray:
    """Return whether each statistic rejects. A missing p-value counts as a rejection."""
    test = nbc(formula, draw(rng), unpenalized=["x"]).fit(**options).linear_hypothesis("x")
    return ~(test.table().pvalue[METHODS[:3]].to_numpy() >= 0.05)


def factors() -> Findings:
    """Factors.

    In most designs either the levels' effects drive both x and y, or only the reference level
    differs from the others. The factor is written as `C(unit)` or is absorbed. A cell is the
    largest size of the likelihood ratio, score and Wald tests of x.
    """
    panels = {
        "100 units of 6 rows": lambda rng: panel(rng, [6] * 100),
        "the same, with small effects": lambda rng: panel(rng, [6] * 100, spread=0.3),
        "the same, with no effects": lambda rng: panel(rng, [6] * 100, spread=0),
        "50 units of 20 rows": lambda rng: panel(rng, [20] * 50),
        "100 units of 1 to 12 rows": lambda rng: panel(rng, rng.integers(1, 13, 100)),
    }
    others = {
        "5 levels of 120 rows": lambda rng: panel(rng, [120] * 5),
        "the reference of 20 levels differs": lambda rng: one_level(rng, 20, 0.1),
        "the reference of 4 levels differs": lambda rng: one_level(rng, 4, 0.25),
        "a rare reference of 60 levels differs": lambda rng: one_level(rng, 60, 0.02),
    }
    rows = {}
    for name, draw in cases((panels | others).items()):
        calls = {"`C(unit)`": ("y ~ x + C(unit)", {}), "absorbed": ("y ~ x | unit", {})}
        if name in panels:
            calls |= {f"{k}, clustered": (formula, BY_UNIT) for k, (formula, _) in calls.items()}
        rows[name] = {k: rates(_rejections, SAMPLES, draw, *own).max() for k, own in calls.items()}
    table = by_row(rows, "design")
    yield Table(table, SAMPLES)
    yield at_most("The size", table.stack().dropna(), ROBUST_SIZE)


def _treated(rng: np.random.Generator, treated: int, clusters: int, formula: str) -> list[bool]:
    model = nbc(formula, treated_clusters(rng, treated, clusters, formula))
    plain, adjusted = (
        model.fit(**BY_UNIT | {"cov_type": kind}).linear_hypothesis("x")
        for kind in ("cluster", "CR2")
    )
    return [plain.pvalue < 0.05, *(adjusted.table().pvalue[METHODS] < 0.05)]


def few_clusters() -> Findings:
    """Few clusters.

    Clusters have 20 rows. In the design "levels", a treated cluster is treated in all its rows. In
    the difference in differences (DiD), it is treated in its last ten periods, and the model
    absorbs unit and period effects. A design with one treated cluster gets no p-value.
    """
    rows = {
        (name, *counts): rates(_treated, SAMPLES, *counts, formula)
        for name, formula in FORMULAS.items()
        for counts in cases(FEW_CLUSTERS)
    }
    columns = ["cluster, lr", *(f"CR2, {method}" for method in METHODS)]
    table = by_row(rows, "design", "treated clusters", "all clusters", columns=columns)
    yield Table(table, SAMPLES)
    yield at_most("The size under CR2", table.filter(like="CR2"), ROBUST_SIZE)


def _two_way(rng: np.random.Generator, ways: int, levels: int, shocks: float) -> list[bool]:
    unit, year = np.divmod(np.arange(ways**2), ways)
    own, noise = rng.standard_normal((2, 2, ways)), rng.standard_normal((2, ways**2))
    k, y = shocks * (own[:, 0, unit] + own[:, 1, year]) + noise
    data = pd.DataFrame({"unit": unit, "year": year, "k": pd.qcut(k, levels, labels=False), "y": y})
    results = nbc("y ~ C(k)", data).fit(
        None, cov_type="cluster", cov_kwds={"groups": ["unit", "year"]}
    )
    tests = results.wald_test("C(k)"), results.linear_hypothesis("C(k)")
    return [not test.pvalue >= 0.05 for test in tests]


def two_way() -> Findings:
    """Two-way clustering.

    The table gives the size of joint tests with 32 clusters in each dimension. The clusters' shocks
    have a standard deviation of 0 or 0.7. The fit warns that these clusters are few.
    """
    rows = {
        (levels - 1, shocks): rates(_two_way, SAMPLES, 32, levels, shocks)
        for levels in cases([3, 5, 9])
        for shocks in (0, 0.7)
    }
    table = by_row(rows, "restrictions", "shocks", columns=["`wald_test`", "LR"])
    yield Table(table, SAMPLES)
    yield at_most("The likelihood ratio test's size", table.LR, ROBUST_SIZE)


PARTS = [factors, few_clusters, two_way]
