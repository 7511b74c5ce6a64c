"""Size, bias and coverage with factors, absorbed effects and few clusters. Name parts to run."""

from typing import Any

import numpy as np
import pandas as pd
from calibration import REPLICATIONS, size_and_coverage
from common import percents, repeat, run_parts, show
from designs import CONTROLS, UNTUNED, with_controls
from full_likelihood import FULL

from nbcreg import nbc

BY_UNIT = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
METHODS = ["lr", "score", "wald", "wald_godambe", "score_godambe"]


def panel(
    rng: np.random.Generator, sizes: Any, slope: float = 0.0, spread: float = 1.0
) -> pd.DataFrame:
    """Units of so many rows, whose effects drive both x and y."""
    unit = np.repeat(np.arange(len(sizes)), sizes)
    effect = spread * rng.standard_normal(len(sizes))[unit]
    x, error = effect + rng.standard_normal(len(unit)), rng.standard_normal(len(unit))
    year = np.arange(len(unit)) - np.searchsorted(unit, unit)
    return pd.DataFrame(
        {"unit": unit, "year": year, "x": x, "y": np.exp(slope * x + effect + error)}
    )


def one_level(rng: np.random.Generator, levels: int, share: float) -> pd.DataFrame:
    """The reference level alone shifts x and y."""
    unit = rng.choice(levels, 600, p=[share] + [(1 - share) / (levels - 1)] * (levels - 1))
    x, latent = (unit == 0) + rng.standard_normal((2, 600))
    return pd.DataFrame({"unit": unit, "x": x, "y": np.exp(latent)})


def _rejections(rng: np.random.Generator, draw: Any, formula: str, options: dict) -> np.ndarray:
    """A missing p-value counts as a rejection."""
    test = nbc(formula, draw(rng), unpenalized=["x"]).fit(**options).linear_hypothesis("x")
    return ~(test.table().pvalue.to_numpy() >= 0.05)


def factors() -> None:
    designs = {
        "100 units of 6 rows": lambda r: panel(r, [6] * 100),
        "the same, effects of sd 0.3": lambda r: panel(r, [6] * 100, spread=0.3),
        "the same, no effects": lambda r: panel(r, [6] * 100, spread=0),
        "50 units of 20 rows": lambda r: panel(r, [20] * 50),
        "100 units of 1 to 12 rows": lambda r: panel(r, r.integers(1, 13, 100)),
        "5 levels of 120 rows": lambda r: panel(r, [120] * 5),
        "reference of 20 levels differs": lambda r: one_level(r, 20, 0.1),
        "reference of 4 levels differs": lambda r: one_level(r, 4, 0.25),
        "rare reference of 60 levels differs": lambda r: one_level(r, 60, 0.02),
    }
    rows = []
    for name, draw in designs.items():
        calls = {"C(unit)": ("y ~ x + C(unit)", {}), "absorbed": ("y ~ x | unit", {})}
        if "units" in name or "same" in name:
            calls |= {f"{k}, clustered": (formula, BY_UNIT) for k, (formula, _) in calls.items()}
        rates = {k: repeat(_rejections, REPLICATIONS, draw, *call) for k, call in calls.items()}
        rows.append({"design": name} | {k: percents(own[:, :3]) for k, own in rates.items()})
    show("Size with a factor", rows)


def coverage() -> None:
    rows = []
    for name, design in ({name: with_controls(name) for name in CONTROLS} | UNTUNED).items():
        composite = size_and_coverage(design, bias_correction=True)
        full = size_and_coverage(design, FULL, bias_correction=True)
        rows.append(
            {
                "design": name,
                "size": composite["size, β₁ = 0"],
                "composite": composite["coverage, β₂"],
                "full": full["coverage, β₂"],
            }
        )
    show("Coverage of β₂ with the correction", rows)


FEW_CLUSTERS = [(5, 10), (2, 10), (3, 20), (25, 50), (5, 50), (2, 50), (1, 50)]
FORMULAS = {"levels": "y ~ x + z", "differences": "y ~ x + z | unit + year"}


def treated_clusters(
    rng: np.random.Generator, treated: int, clusters: int, formula: str
) -> pd.DataFrame:
    unit, year = np.divmod(np.arange(20 * clusters), 20)
    z, error = rng.standard_normal((2, len(unit)))
    after = (year >= 10) | ("|" not in formula)
    shock = rng.standard_normal((clusters, 2))[unit, after * 1]
    data = pd.DataFrame({"unit": unit, "year": year, "x": 1.0 * (unit < treated) * after, "z": z})
    return data.assign(y=np.exp(0.5 * z + 0.5 * shock + error))


def _treated(rng: np.random.Generator, treated: int, clusters: int, formula: str) -> np.ndarray:
    model = nbc(formula, treated_clusters(rng, treated, clusters, formula))
    fits = (model.fit(**BY_UNIT | {"cov_type": kind}) for kind in ("cluster", "CR2"))
    return np.concatenate([fit.linear_hypothesis("x").table().pvalue for fit in fits])


def clusters() -> None:
    rows = []
    for treated, count in FEW_CLUSTERS:
        for name, formula in FORMULAS.items():
            pvalues = repeat(_treated, REPLICATIONS, treated, count, formula)
            rates = {"cluster, lr": pvalues[:, :1], "CR2, all five": pvalues[:, 5:]}
            rows.append(
                {"treated": f"{treated} of {count}", "design": name}
                | {k: percents(own < 0.05) for k, own in rates.items()}
                | {"no p-value": percents(np.isnan(pvalues[:, 5:6]))}
            )
    show("Few clusters", rows)


def _two_way(rng: np.random.Generator, ways: int, levels: int, shocks: float) -> list[float]:
    unit, year = np.divmod(np.arange(ways**2), ways)
    own, noise = rng.standard_normal((2, 2, ways)), rng.standard_normal((2, ways**2))
    k, y = shocks * (own[:, 0, unit] + own[:, 1, year]) + noise
    data = pd.DataFrame({"unit": unit, "year": year, "k": pd.qcut(k, levels, labels=False), "y": y})
    results = nbc("y ~ C(k)", data).fit(
        None, cov_type="cluster", cov_kwds={"groups": ["unit", "year"]}
    )
    return [results.wald_test("C(k)").pvalue, results.linear_hypothesis("C(k)").pvalue]


def two_way() -> None:
    rows = []
    for levels in (3, 5, 9):
        pvalues = {s: repeat(_two_way, REPLICATIONS, 32, levels, s) for s in (0, 0.7)}
        cells = {f"shocks of sd {s}": percents(~(own >= 0.05)) for s, own in pvalues.items()}
        rows.append({"restrictions": levels - 1} | cells)
    show("Joint tests with 32 clusters each way: wald_test / likelihood ratio", rows)


if __name__ == "__main__":
    run_parts(factors, coverage, clusters, two_way)
