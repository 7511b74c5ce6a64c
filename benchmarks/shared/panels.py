"""Simulated panels and clusters."""

from typing import Any

import numpy as np
import pandas as pd

from nbcreg.estimation.links import LINKS

BY_UNIT = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
# The numbers of treated clusters and of all clusters.
FEW_CLUSTERS = [(5, 10), (2, 10), (3, 20), (25, 50), (5, 50), (2, 50)]
FORMULAS = {"levels": "y ~ x + z", "DiD": "y ~ x + z | unit + year"}
SHORT_PANEL_SLOPE = 0.7
# The year of adoption of a unit that never adopts.
NEVER = 99
SHAPES = {
    "linear": lambda index: 12 + index,
    "exponential": lambda index: np.exp(index / 2),
    "zeros": lambda index: np.maximum(index, 0) ** 1.5,
}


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


def treated_clusters(
    rng: np.random.Generator, treated: int, clusters: int, formula: str
) -> pd.DataFrame:
    unit, year = np.divmod(np.arange(20 * clusters), 20)
    z, error = rng.standard_normal((2, len(unit)))
    after = (year >= 10) | ("|" not in formula)
    shock = rng.standard_normal((clusters, 2))[unit, after * 1]
    data = pd.DataFrame({"unit": unit, "year": year, "x": 1.0 * (unit < treated) * after, "z": z})
    return data.assign(y=np.exp(0.5 * z + 0.5 * shock + error))


def short_panel(
    rng: np.random.Generator, link: str, response: str, skewed: bool, rows: int, n: int = 2400
) -> pd.DataFrame:
    unit = np.arange(n) // rows
    effects = (rng.exponential(size=n) - 1 if skewed else rng.standard_normal(n))[unit]
    x = 0.5 * effects + rng.standard_normal(n)
    y, seen = (
        SHORT_PANEL_SLOPE * x + effects + LINKS[link].quantile(rng.random(n)),
        np.ones(n, bool),
    )
    if response == "censored":
        limits = y.mean() + y.std() * (0.5 + rng.standard_normal(n))
        y, seen = np.minimum(y, limits), y <= limits
    elif response == "30% at a floor":
        y = np.maximum(y, np.quantile(y, 0.3))
    elif response != "continuous":
        y = pd.qcut(y, 2 if response == "binary" else 5, labels=False)
    return pd.DataFrame({"unit": unit, "x": x, "y": y, "seen": seen})


def staggered_panel(
    rng: np.random.Generator, shape: str, law: str, units: int = 300
) -> tuple[pd.DataFrame, float]:
    """Trends are parallel in g(y), early adopters start higher, and the effect on y grows."""
    start = rng.choice([4, 6, NEVER], units)
    own = rng.exponential(size=units) - 1 if law == "skewed" else rng.standard_normal(units)
    own *= np.where((law == "unequal") & (start == 4), 1.6, 1)
    unit, year = np.divmod(np.arange(8 * units), 8)
    index = (own + (start == 4) + 0.5 * (start == 6))[unit] + 0.15 * year
    y, since = SHAPES[shape](index + rng.standard_normal(len(unit))), year - start[unit]
    gain = 0.1 * y.std() * np.maximum(1 + since, 0)
    data = pd.DataFrame({"unit": unit, "year": year, "d": since >= 0, "y": y + gain})
    return data, gain[since >= 0].mean()


def coded_panel(rng: np.random.Generator, n: int = 1500) -> pd.DataFrame:
    """Return units of ten rows with a treatment d, and with y also censored and in bands."""
    data = panel(rng, [10] * (n // 10), slope=0.5, spread=0.5)
    data["d"] = 1.0 * (rng.random(n) < 0.4)
    data["y"] = (data.y * np.exp(0.5 * data.d)) ** 0.4
    limit = rng.uniform(1, 4, n)
    low = np.floor(3 * data.y) / 3
    return data.assign(
        time=data.y.clip(upper=limit), seen=data.y <= limit, low=low, high=low + 1 / 3
    )


def large_panel(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    unit, year = np.arange(n) // 10, rng.integers(20, size=n)
    effect = rng.standard_normal(n // 10)[unit] + rng.standard_normal(20)[year] / 2
    x = rng.standard_normal((n, 10)) + effect[:, None] / 2
    y = np.exp((x @ np.linspace(0, 0.3, 10) + effect + rng.standard_normal(n)) / 2)
    return pd.DataFrame(x).add_prefix("x").assign(y=y, unit=unit, year=year)
