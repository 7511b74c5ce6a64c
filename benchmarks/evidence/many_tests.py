"""Many tests at once.

The familywise error rate is the percentage of samples in which any true hypothesis is rejected.
"""

import numpy as np
import pandas as pd

import nbcreg
from nbcreg import NonparametricBoxCox
from shared.effort import cases, samples, sized
from shared.findings import ROBUST_SIZE, Findings, Table, at_least, at_most, by_row
from shared.simulate import rates
from shared.wide_data import WIDE_DATA, wide_design

OPTIONS = ["default", "HC1", "HC3", "weights", "flexible"]
OUTCOMES = [f"y{k}" for k in range(5)]


def _outcomes(rng: np.random.Generator, correlation: float) -> list[float]:
    """Of ten columns, the first three have a slope. Their estimates share one correlation."""
    covariance = np.linalg.inv(correlation + (1 - correlation) * np.eye(10))
    x = rng.multivariate_normal(np.zeros(10), covariance, 400)
    y = np.exp(0.14 * x[:, :3].sum(axis=1) + rng.standard_normal(400))
    results = NonparametricBoxCox(y, x).fit(penalty=None)
    tables = [results.test_each(adjust=adjust) for adjust in ("holm", "romano-wolf")]
    rejected = [table.pvalue_adj.to_numpy() < 0.05 for table in tables]
    return [own[3:].any() for own in rejected] + [own[:3].mean() for own in rejected]


def adjustments() -> Findings:
    """Holm's adjustment beside Romano and Wolf's.

    `test_each` tests ten columns in 400 rows. Three of them have a nonzero slope.
    """
    count = samples(1000)
    rows = {correlation: rates(_outcomes, count, correlation) for correlation in (0, 0.8)}
    columns = [f"{what}, {how}" for what in ("error", "power") for how in ("Holm", "Romano-Wolf")]
    table = by_row(rows, "correlation of the estimates", columns=columns)
    yield Table(table, count)
    yield at_most("The familywise error rate", table.filter(like="error"), ROBUST_SIZE)


def _holm(rng: np.random.Generator, y: np.ndarray, x: np.ndarray, option: str) -> np.ndarray:
    weights = rng.uniform(0.5, 1.5, len(y)) if option == "weights" else None
    arguments = {"cov_type": option} if option.startswith("HC") else {}
    arguments |= {"controls": "flexible"} if option == "flexible" else {}
    results = nbcreg.NonparametricBoxCox(y, x, weights=weights).fit(progress=False, **arguments)
    return results.test_each(progress=False, n_jobs=1).pvalue_adj.to_numpy() < 0.05


def _any_discovery(rng: np.random.Generator, name: str, option: str) -> bool:
    x = 1.0 * (rng.random((400, 20)) < 0.015) if name == "rare" else wide_design(name)
    return bool(_holm(rng, np.exp(rng.standard_normal(len(x)) / 2), x, option).any())


def _share_found(rng: np.random.Generator, option: str) -> float:
    x = rng.standard_normal((400, 20))
    y = np.exp(0.18 * x[:, :4].sum(axis=1) + rng.standard_normal(400))
    return float(_holm(rng, y, x, option)[:4].mean())


def rare_columns() -> Findings:
    """Columns that few rows carry.

    The table gives the familywise error rate of `test_each` with Holm's adjustment when the
    response is pure noise. The first three designs are [real and wide](discoveries.md). The design
    "rare" has 400 rows and 20 columns that are 1 in about six rows each. The second table gives the
    power on four of 20 normal columns.
    """
    count = samples(100)
    rows = {
        name: {option: rates(_any_discovery, count, name, option) for option in cases(OPTIONS)}
        for name in sized([*WIDE_DATA, "rare"], ["rare"])
    }
    table = by_row(rows, "design")
    yield Table(table, count)
    power = {option: rates(_share_found, count, option) for option in cases(OPTIONS)}
    yield Table(pd.DataFrame([power]), count, caption="Power.")
    yield at_most("The mean error rate under each option", table.mean(), 7)
    yield at_most("The error rate in each cell", table, 10)


def _null_effects(rng: np.random.Generator, is_clustered: bool) -> dict[str, object]:
    """Five outcomes with correlation 0.7, each missing in 5% of the rows."""
    school = np.arange(600) // 6
    shocks = rng.normal(size=(600, 6)) + is_clustered * 0.5 * rng.normal(size=(100, 6))[school]
    latent = np.sqrt(0.7) * shocks[:, :1] + np.sqrt(0.3) * shocks[:, 1:]
    data = pd.DataFrame(np.exp(latent / 2), columns=OUTCOMES).mask(rng.random((600, 5)) < 0.05)
    data["d"] = rng.permutation(100)[school] % 2 if is_clustered else rng.integers(2, size=600)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": school}} if is_clustered else {}
    fits = {y: nbcreg.nbc(f"{y} ~ d", data).fit(None, **options) for y in OUTCOMES}
    return {y: results.treatment_effect("d") for y, results in fits.items()}


def _any_rejection(rng: np.random.Generator, is_clustered: bool) -> list[bool]:
    both = nbcreg.joint(_null_effects(rng, is_clustered))
    return [both.pvalues.min() < 0.05, 5 * both.pvalues.min() < 0.05, both.pvalues_adj.min() < 0.05]


def several_outcomes() -> Findings:
    """Several outcomes.

    The table gives the familywise error rate of `nbcreg.joint`. There are five outcomes with a
    correlation of 0.7, each is missing in 5% of the rows, and the treatment has no effect.
    """
    count = samples(2000)
    rows = {label: rates(_any_rejection, count, label != "none") for label in ("none", "100")}
    table = by_row(rows, "clusters", columns=["unadjusted", "Holm", "Romano-Wolf"])
    yield Table(table, count)
    yield at_most("Romano and Wolf's error rate", table["Romano-Wolf"], 6)
    yield at_least("The same rate", table["Romano-Wolf"], 4)


PARTS = [adjustments, rare_columns, several_outcomes]
