"""Designs whose effect differs between rows, so that it matters how an estimator weights them.

A design draws a frame, and gives the formula, the true effect and the arguments of the call.
The tests use them too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd


class Study(NamedTuple):
    data: pd.DataFrame
    formula: str
    truth: float
    arguments: dict | None = None

    @property
    def call(self) -> dict:
        return {"variable": "d", **(self.arguments or {})}


DESIGNS = {}
# What the default call must do: "estimate" the average effect, "warn" or "refuse".
OUTCOMES = {}
# The design that must be declared to get the truth, where the default does not give it.
DECLARED = {}


def design(outcome: str = "estimate", declared: str | None = None) -> Callable:
    def register(draw: Callable) -> Callable:
        DESIGNS[draw.__name__] = draw
        OUTCOMES[draw.__name__] = outcome
        if declared:
            DECLARED[draw.__name__] = declared
        return draw

    return register


def blocks(rng: np.random.Generator, count: int, size: int) -> pd.DataFrame:
    """Even blocks treat half of their rows, to no effect. Odd ones treat an eighth, adding 4."""
    block = np.repeat(np.arange(count), size)
    n_treated = np.where(block % 2, max(size // 8, 1), size // 2)
    d = 1 * (np.tile(np.arange(size), count) < n_treated)
    data = pd.DataFrame({"block": block, "d": d, "x": rng.normal(size=len(block))})
    untreated = rng.normal(size=count)[block] + data.x + rng.normal(size=len(block))
    return data.assign(y=untreated + 4 * (block % 2) * d)


def with_dummies(data: pd.DataFrame, name: str) -> tuple[pd.DataFrame, str]:
    """Return the frame with a 0/1 column for each level but the first, and their sum as terms."""
    dummies = pd.get_dummies(data[name], prefix=name, drop_first=True, dtype=int)
    return data.join(dummies), " + ".join(dummies)


def cutoff(rng: np.random.Generator, x: np.ndarray) -> pd.DataFrame:
    """Crossing x = 0 raises take-up and bends the response, which does not jump."""
    data = pd.DataFrame({"x": x, "z": 1 * (x > 0), "xz": x * (x > 0)})
    return data.assign(
        d=1 * (rng.random(len(x)) < 0.2 + 0.5 * data.z),
        y=0.2 * x + 0.3 * data.xz + rng.normal(size=len(x)),
    )


@design()
def few_large_blocks(rng: np.random.Generator) -> Study:
    return Study(blocks(rng, 6, 160), "y ~ d + x + C(block)", 2)


@design()
def small_blocks_as_a_factor(rng: np.random.Generator) -> Study:
    return Study(blocks(rng, 40, 24), "y ~ d + x + C(block)", 2)


@design()
def small_blocks_absorbed(rng: np.random.Generator) -> Study:
    return Study(blocks(rng, 40, 24), "y ~ d + x | block", 2)


@design("warn", declared="overlap")
def blocks_and_days_absorbed(rng: np.random.Generator) -> Study:
    data = blocks(rng, 20, 48)
    return Study(data.assign(day=rng.integers(5, size=len(data))), "y ~ d + x | block + day", 2)


@design()
def effect_follows_the_confounder(rng: np.random.Generator) -> Study:
    x = rng.normal(size=1500)
    d = 1 * (0.6 * x - 0.7 + rng.normal(size=1500) > 0)
    y = x + (1 + x) * d + rng.normal(size=1500)
    return Study(pd.DataFrame({"x": x, "d": d, "y": y}), "y ~ d + x", 1)


@design("refuse", declared="additive")
def discontinuity_in_whole_years(rng: np.random.Generator) -> Study:
    return Study(cutoff(rng, rng.integers(-4, 10, 2000) + 0.5), "y ~ z * x", 0, {"variable": "z"})


@design("refuse", declared="additive")
def fuzzy_discontinuity(rng: np.random.Generator) -> Study:
    data = cutoff(rng, rng.uniform(-10, 10, 2000))
    return Study(data, "y ~ d + x + xz", 0, {"instrument": "z"})


@design()
def selection_within_cells(rng: np.random.Generator) -> Study:
    """Applicants in 12 cells, named by text, enlist at rates that fall as their gain rises."""
    cell = rng.integers(12, size=1200)
    gains = np.linspace(0, 3, 12)
    d = 1 * (rng.random(1200) < np.linspace(0.55, 0.1, 12)[cell])
    y = np.cos(cell) + gains[cell] * d + rng.normal(size=1200)
    data = pd.DataFrame({"cell": [f"cell {j}" for j in cell], "d": d, "y": y})
    return Study(data, "y ~ d + cell", gains.mean())


@design()
def schools_as_dummy_columns(rng: np.random.Generator) -> Study:
    """Each of 60 schools has 10 small classes. Large schools gain, and none starts higher."""
    sizes = np.resize([20, 60], 60)
    school = np.repeat(np.arange(60), sizes)
    d = np.concatenate([1 * (np.arange(size) < 10) for size in sizes])
    gains = 1.0 * (school % 2)
    data = pd.DataFrame({"school": school, "d": d, "y": gains * d + rng.normal(size=len(d))})
    data, terms = with_dummies(data, "school")
    return Study(data, f"y ~ d + {terms}", gains.mean())


@design()
def matched_sets(rng: np.random.Generator) -> Study:
    """Each treated row has one match or five, and gains more if it has five."""
    sizes = np.resize([2, 6], 150)
    matched = np.repeat(np.arange(150), sizes)
    d = np.concatenate([1 * (np.arange(size) == 0) for size in sizes])
    y = rng.normal(size=150)[matched] + 3 * (matched % 2) * d + rng.normal(size=len(d))
    data = pd.DataFrame({"matched": matched, "d": d, "y": y})
    return Study(data, "y ~ d + C(matched)", 1.5, {"on": "treated"})


@design()
def admission_lotteries(rng: np.random.Generator) -> Study:
    """Lotteries make offers at different rates, and 70% of the applicants comply."""
    data = blocks(rng, 50, 24).rename(columns={"d": "offer", "block": "lottery"})
    data["d"] = data.offer * (rng.random(len(data)) < 0.7)
    data["y"] -= 4 * (data.lottery % 2) * (data.offer - data.d)
    return Study(data, "y ~ d + x + C(lottery)", 2, {"instrument": "offer"})


@design()
def two_treatments_in_strata(rng: np.random.Generator) -> Study:
    """The second treatment's unequal effects leak into least squares' estimate of the first."""
    stratum = np.repeat(np.arange(40), 20)
    arms = np.array([[0] * 9 + [1] * 9 + [2] * 2, [0] * 4 + [1] * 4 + [2] * 12])
    d = arms[np.arange(40) % 2].ravel()
    y = rng.normal(size=40)[stratum] + (d == 1) + 5 * (stratum % 2) * (d == 2)
    data = pd.DataFrame({"stratum": stratum, "d": d, "y": y + rng.normal(size=800)})
    return Study(data, "y ~ C(d) + C(stratum)", 1)


@design()
def unequal_adopters_with_a_trend(rng: np.random.Generator) -> Study:
    """Three of six units adopt together. Their effects differ, and average 1."""
    unit, t = np.divmod(np.arange(360), 60)
    d = unit % 2 * (t >= 30)
    y = rng.normal(size=6)[unit] + t / 60 + d * (unit + 1) / 4 + rng.normal(size=360) / 2
    return Study(pd.DataFrame({"unit": unit, "t": t, "d": d, "y": y}), "y ~ d + t | unit", 1)


@design("warn")
def dose_that_varies_more_in_some_blocks(rng: np.random.Generator) -> Study:
    """The dose works only where it varies least, so no regression gives the average slope."""
    block = np.repeat(np.arange(30), 30)
    d = np.where(block % 2, 0.5, 1.0) * rng.normal(size=900)
    y = rng.normal(size=30)[block] + 2 * (block % 2) * d + rng.normal(size=900)
    return Study(pd.DataFrame({"block": block, "d": d, "y": y}), "y ~ d | block", 1)
