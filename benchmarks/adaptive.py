"""Power, size and cost of the adaptive test, on real responses with made-up treatments.

    python benchmarks/adaptive.py [power] [held_out] [size] [speed]

Each effect is sized so that least squares expects t = 2.5 on the best of four scales. A treated
outcome is rounded at random to a value that the response really takes, so that no test can spot
the treated rows by their digits. SAMPLES in the environment changes the 500 samples a cell.
"""

import os

import numpy as np
import pandas as pd
from common import duration, in_turns, percents, repeat, run_parts, show, timer
from populations import DEVELOPED_ON, HELD_OUT, population
from scipy import optimize, stats

from nbcreg import NonparametricBoxCox

SAMPLES = int(os.environ.get("SAMPLES", 500))
SHAPES = ["added", "scaled", "shifted", "top", "bottom", "narrowed"]


def _scales(y: np.ndarray) -> np.ndarray:
    normal_scores = stats.norm.ppf(stats.rankdata(y) / (len(y) + 1))
    return np.column_stack([y, np.sqrt(y - min(y.min(), 0)), np.arcsinh(y), normal_scores])


def _treated(rng: np.random.Generator, y: np.ndarray, shape: str, size: float) -> np.ndarray:
    rank = (stats.rankdata(y + 1e-9 * y.std() * rng.random(len(y))) - 0.5) / len(y)
    if shape in ("shifted", "narrowed"):
        z = stats.norm.ppf(rank)
        z = z + size if shape == "shifted" else z * np.exp(-size) + size / 2
        wanted = np.interp(stats.norm.cdf(z), np.linspace(0, 1, len(y)), np.sort(y))
    else:
        gains = {
            "added": y.std(),
            "scaled": y,
            "top": 4 * y.std() * np.clip((rank - 0.65) / 0.2, 0, 1),
            "bottom": 2 * y.std() * np.clip((0.45 - rank) / 0.2, 0, 1),
        }
        wanted = y + size * gains[shape]
    support = np.unique(y)
    wanted = np.clip(wanted, support[0], support[-1])
    above = np.clip(np.searchsorted(support, wanted), 1, len(support) - 1)
    low, high = support[above - 1], support[above]
    return np.where(rng.random(len(y)) < (wanted - low) / (high - low), high, low)


def _residuals(x: np.ndarray, columns: np.ndarray) -> np.ndarray:
    x = np.column_stack([np.ones(len(x)), x])
    return columns - x @ np.linalg.lstsq(x.T @ x, x.T @ columns, rcond=None)[0]


def _effect_size(x: np.ndarray, y: np.ndarray, shape: str) -> float:
    copies = max(1, 30_000 // len(y))

    def excess(size: float) -> float:
        after = [_treated(np.random.default_rng(k), y, shape, size) for k in range(copies)]
        both = _scales(np.concatenate([np.tile(y, copies), *after]))
        arms = _residuals(np.tile(x, (2 * copies, 1)), both).reshape(2, len(y) * copies, -1)
        t = (arms[1].mean(axis=0) - arms[0].mean(axis=0)) / np.sqrt(
            arms.var(axis=1).sum(axis=0) / 500
        )
        return np.abs(t).max() - 2.5

    return optimize.brentq(excess, 0, 2, rtol=0.01)


def _fit(y: np.ndarray, d: np.ndarray, x: np.ndarray, **options: object) -> object:
    columns = np.column_stack([d, x[:, x.std(axis=0) > 0]])
    return NonparametricBoxCox(y, columns).fit(progress=False, **options)


def _rejections(rng: np.random.Generator, name: str, shape: str, size: float) -> list[bool]:
    """Return whether the adaptive test, the likelihood ratio and each scale's t test reject."""
    people = population(name)
    rows = rng.integers(len(people.y), size=1000)
    d = 1.0 * (rng.random(1000) < 0.5)
    y = np.where(d == 1, _treated(rng, people.y, shape, size)[rows], people.y[rows])
    x = people.x[rows]
    results = _fit(y, d, x)
    ours = [results.linear_hypothesis("x1", method=m).pvalue < 0.05 for m in ("adaptive", "lr")]
    v, scales = np.split(_residuals(x, np.column_stack([d, _scales(y)])), [1], axis=1)
    sums = (v * scales).sum(axis=0)
    scores = v * (scales - v * sums / (v**2).sum())
    t = sums / np.sqrt((scores**2).sum(axis=0) * 1000 / (998 - x.shape[1]))
    return [*ours, *(np.abs(t) > 1.96)]


def _power(title: str, names: dict) -> None:
    cells = {}
    for name in names:
        people = population(name)
        for shape in SHAPES:
            size = _effect_size(people.x, people.y, shape)
            rates = 100 * repeat(_rejections, SAMPLES, name, shape, size).mean(axis=0)
            cells[shape, name] = {
                "lr": rates[1],
                "best scale": rates[2:].max(),
                "adaptive": rates[0],
            }
    table = pd.DataFrame(cells).T
    means = table.groupby(level=0, sort=False).mean()
    means.loc["mean"] = table.mean()
    shortfall = table["best scale"] - table["adaptive"]
    worst = f"its largest shortfall is {shortfall.max():.1f}, in {shortfall.idxmax()}"
    show(f"{title}; {worst}", means.round(1).rename_axis("effect").reset_index())


def power() -> None:
    _power("Power on the data that the test was developed on", DEVELOPED_ON)


def held_out() -> None:
    _power("Power on other data", HELD_OUT)


def _false_rejection(rng: np.random.Generator, name: str, design: str) -> bool:
    people = population(name)
    n = 200 if design == "200 rows" else 1000
    rows = rng.integers(len(people.y), size=n)
    index = people.index[rows]
    propensities = {
        "10% treated": 0.1,
        "confounded": 1 / (1 + np.exp(0.4 - 0.8 * index)),
        "bent": 0.15 + 0.6 * (1 - np.exp(-(index**2))),
    }
    d = 1.0 * (rng.random(n) < propensities.get(design, 0.5))
    options: dict[str, object] = (
        {"controls": "flexible"} if design in ("confounded", "bent") else {}
    )
    if design == "30 clusters":  # They differ in their responses, and are treated whole.
        latent = stats.norm.ppf(stats.rankdata(people.y[rows]) / (n + 1)) + 3 * rng.normal(size=n)
        clusters = (stats.rankdata(latent, "ordinal") - 1) * 30 // n
        d = 1.0 * (rng.permutation(30)[clusters] % 2)
        options = {"cov_type": "cluster", "cov_kwds": {"groups": clusters}}
    results = _fit(people.y[rows], d, people.x[rows], **options)
    return results.linear_hypothesis("x1", method="adaptive").pvalue < 0.05


def size() -> None:
    designs = ["1000 rows", "200 rows", "10% treated", "30 clusters", "confounded", "bent"]
    rows = [
        {"design": design}
        | {name: percents(repeat(_false_rejection, SAMPLES, name, design)) for name in DEVELOPED_ON}
        for design in designs
    ]
    show("True nulls rejected at 5%", rows)


def speed() -> None:
    rows = []
    rng = np.random.default_rng(0)
    for name, n in [*((name, 1000) for name in DEVELOPED_ON), ("CPS1988", 100_000)]:
        people = population(name)
        sample = rng.integers(len(people.y), size=n)
        data = people.y[sample], 1.0 * rng.integers(2, size=n), people.x[sample]
        timers = [
            timer(lambda m=method, data=data: _fit(*data).linear_hypothesis("x1", method=m))
            for method in ("lr", "adaptive")
        ]
        lr, adaptive = in_turns(21, *timers)
        rows.append(
            {"data": name, "rows": n, "fit and lr": duration(lr), "ratio": f"{adaptive / lr:.2f}"}
        )
    show("A fit and the adaptive test, over a fit and the likelihood ratio test", rows)


if __name__ == "__main__":
    run_parts(power, held_out, size, speed)
