"""Error rates when few rows or events carry an estimate.

    python benchmarks/few_rows.py [familywise] [power] [events] [quantiles]

Figures are percentages of 300 samples, at a nominal 5. SAMPLES in the environment changes that.
"""

import os

import numpy as np
import pandas as pd
from common import percents, repeat, run_parts, show
from wide_data import WIDE_DATA, wide_design

import nbcreg

SAMPLES = int(os.environ.get("SAMPLES", 300))
OPTIONS = ["default", "HC1", "HC3", "weights", "flexible"]


def _holm(rng: np.random.Generator, y: np.ndarray, x: np.ndarray, option: str) -> np.ndarray:
    weights = rng.uniform(0.5, 1.5, len(y)) if option == "weights" else None
    arguments = {"cov_type": option} if option.startswith("HC") else {}
    arguments |= {"controls": "flexible"} if option == "flexible" else {}
    results = nbcreg.NonparametricBoxCox(y, x, weights=weights).fit(progress=False, **arguments)
    return results.test_each(progress=False, n_jobs=1).pvalue_adj.to_numpy() < 0.05


def _any_discovery(rng: np.random.Generator, name: str, option: str) -> bool:
    x = 1.0 * (rng.random((400, 20)) < 0.015) if name == "rare" else wide_design(name)
    return bool(_holm(rng, np.exp(rng.standard_normal(len(x)) / 2), x, option).any())


def familywise() -> None:
    options = os.environ.get("OPTIONS", " ".join(OPTIONS)).split()
    rows = [
        {"design": name}
        | {option: percents(repeat(_any_discovery, SAMPLES, name, option)) for option in options}
        for name in [*WIDE_DATA, "rare"]
    ]
    show("Holm's familywise error with no signal", rows)


def _share_found(rng: np.random.Generator, option: str) -> float:
    x = rng.standard_normal((400, 20))
    y = np.exp(0.18 * x[:, :4].sum(axis=1) + rng.standard_normal(400))
    return float(_holm(rng, y, x, option)[:4].mean())


def power() -> None:
    found = {option: percents(repeat(_share_found, SAMPLES, option)) for option in OPTIONS}
    show("Holm's power on four of 20 normal columns", [found])


def _arms(rng: np.random.Generator, n_treated: int, y: np.ndarray) -> object:
    data = pd.DataFrame({"d": 1 * (np.arange(len(y)) < n_treated), "y": y})
    return nbcreg.nbc("y ~ d + x", data.assign(x=rng.normal(size=len(y)))).fit()


def _rejects_on_events(rng: np.random.Generator, n_treated: int, rate: float) -> list[bool]:
    y = 1 * (rng.random(1000) < rate)
    if y[n_treated:].sum() < 2:
        return [False] * 3
    results = _arms(rng, n_treated, y)
    effects = [results.treatment_effect("d", relative=relative) for relative in (False, True)]
    limits = [effect.conf_int().iloc[0] for effect in effects]
    return [
        *(low > 0 or high < 0 for low, high in limits),
        results.linear_hypothesis("d").pvalue < 0.05,
    ]


def events() -> None:
    rows = [
        {"treated": n_treated}
        | {
            f"rate {rate:.0%}": percents(repeat(_rejects_on_events, SAMPLES, n_treated, rate))
            for rate in (0.01, 0.02, 0.05, 0.1)
        }
        for n_treated in (10, 20, 50, 100)
    ]
    show("True nulls rejected among 1000 rows: difference / ratio / linear_hypothesis", rows)


QUANTILES = [0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99]


def _rejects_on_lognormal(rng: np.random.Generator, n_treated: int, n_rows: int) -> list[bool]:
    results = _arms(rng, n_treated, rng.lognormal(size=n_rows))
    effects = [
        results.treatment_effect("d", "quantile", q=QUANTILES),
        results.treatment_effect("d"),
    ]
    return [pvalue < 0.05 for effect in effects for pvalue in effect.pvalues]


def quantiles() -> None:
    rows = []
    for n_rows in (200, 1000):
        for n_treated in (10, 20, 30, 50, 100):
            rates = 100 * repeat(_rejects_on_lognormal, SAMPLES, n_treated, n_rows).mean(axis=0)
            by_estimand = dict(zip([*map(str, QUANTILES), "mean"], rates.round(1), strict=True))
            rows.append({"rows": n_rows, "treated": n_treated} | by_estimand)
    show("True nulls rejected for a lognormal response, by quantile", rows)


if __name__ == "__main__":
    run_parts(familywise, power, events, quantiles)
