"""Textbook designs with a constant effect, on which least squares is known to be right.

A design draws a frame with the treatment `d` and the untreated outcome `y`. It also gives the
formula and the column of clusters, if any. The tests use them too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd


class Study(NamedTuple):
    data: pd.DataFrame
    formula: str
    clusters: str | None = None

    def with_effect(self, effect: float) -> "Study":
        return self._replace(data=self.data.assign(y=self.data.y + effect * self.data.d))

    @property
    def covariance(self) -> dict:
        if self.clusters is None:
            return {}
        return {"cov_type": "cluster", "cov_kwds": {"groups": self.clusters}}


DESIGNS = {}
# What identifies each design's effect: "overlap", "additive", or an additive model that must be
# "declared".
CASES = {}
# The designs that have absorbed units and years, and a treatment that stays on.
EVENT_STUDIES = set()


def design(case: str, event_study: bool = False) -> Callable:
    def register(draw: Callable) -> Callable:
        DESIGNS[draw.__name__] = draw
        CASES[draw.__name__] = case
        if event_study:
            EVENT_STUDIES.add(draw.__name__)
        return draw

    return register


def people(rng: np.random.Generator, n: int = 600) -> pd.DataFrame:
    data = pd.DataFrame({"x": rng.normal(size=n), "d": rng.integers(2, size=n)})
    return data.assign(y=data.x + rng.normal(size=n))


def panel(rng: np.random.Generator, n_units: int, n_years: int) -> pd.DataFrame:
    """Odd units have higher outcomes, and all share a trend."""
    unit, year = np.divmod(np.arange(n_units * n_years), n_years)
    data = pd.DataFrame({"unit": unit, "year": year, "x": rng.normal(size=len(unit))})
    unit_effects = rng.normal(size=n_units)[unit] + 0.5 * (unit % 2)
    return data.assign(y=unit_effects + 0.2 * year + rng.normal(size=len(unit)))


@design("overlap")
def experiment(rng: np.random.Generator) -> Study:
    return Study(people(rng), "y ~ d + x")


@design("overlap")
def rare_treatment(rng: np.random.Generator) -> Study:
    return Study(people(rng, 1000).assign(d=1 * (rng.random(1000) < 0.03)), "y ~ d + x")


@design("overlap")
def confounded(rng: np.random.Generator) -> Study:
    data = people(rng)
    return Study(data.assign(d=1 * (0.6 * data.x + rng.normal(size=600) > 0)), "y ~ d + x")


@design("overlap")
def cluster_trial(rng: np.random.Generator) -> Study:
    data = panel(rng, 60, 10)
    return Study(data.assign(d=rng.permutation(60)[data.unit] % 2), "y ~ d", "unit")


@design("overlap")
def unequal_blocks(rng: np.random.Generator) -> Study:
    data = panel(rng, 30, 20)
    treated = rng.random(600) < 0.25 + 0.5 * (data.unit % 2)
    return Study(data.assign(d=1 * treated), "y ~ d | unit")


@design("additive")
def crossover(rng: np.random.Generator) -> Study:
    data = panel(rng, 150, 2)
    treated = (rng.integers(2, size=150)[data.unit] + data.year) % 2
    return Study(data.assign(d=treated), "y ~ d + year | unit", "unit")


@design("overlap")
def arms_as_columns(rng: np.random.Generator) -> Study:
    data, arm = people(rng, 900), rng.integers(3, size=900)
    data = data.assign(d=1 * (arm == 1), other=1 * (arm == 2), y=data.y + 2 * (arm == 2))
    return Study(data, "y ~ d + other + x")


@design("additive", event_study=True)
def two_period_difference(rng: np.random.Generator) -> Study:
    data = panel(rng, 200, 2)
    return Study(data.assign(d=data.unit % 2 * data.year), "y ~ d | unit + year", "unit")


@design("additive", event_study=True)
def long_difference(rng: np.random.Generator) -> Study:
    data = panel(rng, 60, 10)
    return Study(data.assign(d=data.unit % 2 * (data.year >= 5)), "y ~ d | unit + year", "unit")


@design("additive")
def difference_with_dummies(rng: np.random.Generator) -> Study:
    data = panel(rng, 40, 8)
    data["d"] = data.unit % 2 * (data.year >= 4)
    return Study(data, "y ~ d + C(unit) + C(year)", "unit")


@design("additive")
def difference_with_groups(rng: np.random.Generator) -> Study:
    data = panel(rng, 300, 2)
    data = data.assign(group=data.unit % 2, d=data.unit % 2 * data.year)
    return Study(data, "y ~ d + group + year", "unit")


@design("additive", event_study=True)
def staggered(rng: np.random.Generator) -> Study:
    data = panel(rng, 60, 10)
    data["d"] = 1 * (data.year >= np.array([3, 6, 99])[data.unit % 3])
    return Study(data, "y ~ d | unit + year", "unit")


@design("overlap")
def dose_in_a_panel(rng: np.random.Generator) -> Study:
    data = panel(rng, 100, 5)
    data["d"] = data.unit % 2 + 0.2 * data.year + rng.normal(size=500)
    return Study(data, "y ~ d | unit + year", "unit")


@design("declared")
def discontinuity(rng: np.random.Generator) -> Study:
    data = people(rng, 1000)
    return Study(data.assign(d=1 * (data.x > 0)), "y ~ d + x")


@design("overlap")
def matched_pairs(rng: np.random.Generator) -> Study:
    data = panel(rng, 150, 2)
    data["y"] += data.x - 0.2 * data.year
    data["d"] = (rng.integers(2, size=150)[data.unit] + data.year) % 2
    return Study(data, "y ~ d + x | unit")


@design("overlap")
def pairs_as_dummies(rng: np.random.Generator) -> Study:
    data = panel(rng, 60, 2)
    data["y"] -= 0.2 * data.year
    data["d"] = (rng.integers(2, size=60)[data.unit] + data.year) % 2
    return Study(data, "y ~ d + C(unit)")


@design("overlap")
def factorial(rng: np.random.Generator) -> Study:
    data, other = people(rng), rng.integers(2, size=600)
    return Study(data.assign(other=other, y=data.y + other), "y ~ d + other + x")


@design("overlap")
def four_arms_as_columns(rng: np.random.Generator) -> Study:
    data, arm = people(rng, 800), rng.integers(4, size=800)
    data = data.assign(d=1 * (arm == 1), b=1 * (arm == 2), c=1 * (arm == 3))
    return Study(data.assign(y=data.y + data.b - 2 * data.c), "y ~ b + d + x + c")


@design("overlap")
def small_experiment(rng: np.random.Generator) -> Study:
    return Study(people(rng, 60).assign(d=np.arange(60) % 2), "y ~ d + x")


@design("overlap")
def confounded_dose(rng: np.random.Generator) -> Study:
    data = people(rng)
    return Study(data.assign(d=0.7 * data.x + rng.normal(size=600)), "y ~ d + x")


@design("additive")
def repeated_cross_sections(rng: np.random.Generator) -> Study:
    data = people(rng, 1200).assign(
        state=rng.integers(6, size=1200), year=rng.integers(5, size=1200)
    )
    data["y"] += 0.3 * data.state + 0.4 * np.sin(data.year)
    data["d"] = 1 * ((data.state >= 3) & (data.year >= 3))
    return Study(data, "y ~ d + x + C(state) + C(year)")


@design("additive")
def triple_difference(rng: np.random.Generator) -> Study:
    data = people(rng, 1600)
    data[["state", "post", "young"]] = rng.integers(2, size=(1600, 3))
    data["y"] += data.state * data.post - data.post * data.young + 0.5 * data.state
    data["d"] = data.state * data.post * data.young
    return Study(data, "y ~ d + x + (state + post + young)**2")


@design("additive")
def difference_with_a_trend(rng: np.random.Generator) -> Study:
    data = panel(rng, 60, 10)
    data["d"] = data.unit % 2 * (data.year >= 5)
    return Study(data, "y ~ d + year | unit", "unit")


@design("additive", event_study=True)
def unbalanced_difference(rng: np.random.Generator) -> Study:
    data = panel(rng, 80, 8)
    data["d"] = data.unit % 2 * (data.year >= 4)
    data["x"] += 0.5 * data.d
    data["y"] += data.x
    return Study(data[rng.random(640) < 0.8], "y ~ d + x | unit + year", "unit")


@design("additive")
def difference_with_own_dummies(rng: np.random.Generator) -> Study:
    data = panel(rng, 40, 6)
    dummies = pd.get_dummies(data[["unit", "year"]].astype(str), drop_first=True, dtype=int)
    data = data.join(dummies).assign(d=data.unit % 2 * (data.year >= 3))
    return Study(data, f"y ~ d + {' + '.join(dummies)}", "unit")


@design("additive")
def intensity_times_period(rng: np.random.Generator) -> Study:
    data = panel(rng, 250, 2)
    data["intensity"] = rng.uniform(0, 2, 250)[data.unit]
    data["y"] += 0.5 * data.intensity
    return Study(data.assign(d=data.intensity * data.year), "y ~ d + intensity + year", "unit")


@design("additive", event_study=True)
def stepped_wedge(rng: np.random.Generator) -> Study:
    data = panel(rng, 48, 7)
    data["d"] = 1 * (data.year >= 1 + data.unit % 6)
    return Study(data, "y ~ d | unit + year", "unit")


@design("declared")
def interrupted_series(rng: np.random.Generator) -> Study:
    data = people(rng, 800).assign(month=np.arange(800) // 40)
    data["y"] += 0.05 * data.month
    return Study(data.assign(d=1 * (data.month >= 10)), "y ~ d + month + x")
