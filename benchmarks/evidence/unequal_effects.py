"""Effects that differ between rows.

It then matters how an estimator weights the rows. `benchmarks/shared/unequal_effects.py` defines
the designs.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

import nbcreg
from shared.effort import cases, samples
from shared.findings import Findings, Table, at_least, at_most, by_row
from shared.simulate import recorded_warnings, repeat
from shared.unequal_effects import DECLARED, DESIGNS, OUTCOMES, with_dummies

SPELLINGS = ["+ C(block)", "+ name", "+ {dummies}", "| block"]
# A frame whose last row is the added one, and a formula.
Draw = Callable[[np.random.Generator], tuple[pd.DataFrame, str]]


def _outcome(rng: np.random.Generator, name: str, design: str) -> list[float]:
    """Return the estimate, whether it covers, and whether it warns. A refusal has no estimate."""
    study = DESIGNS[name](rng)
    results = nbcreg.nbc(study.formula, study.data).fit(progress=False)
    with recorded_warnings() as caught:
        try:
            effect = results.treatment_effect(**study.call, design=design)
        except ValueError:
            return [np.nan, 0, 0]
    low, high = effect.conf_int().iloc[0]
    warns = any(issubclass(warning.category, nbcreg.NbcregWarning) for warning in caught)
    return [effect.params.iloc[0], low <= study.truth <= high, warns]


def coverage() -> Findings:
    """Coverage of the average effect.

    A sample is right if the interval holds the average effect. Where the default call cannot give
    that average, a warning or a refusal is right too. In blocks of fixed sizes the intervals are
    conservative, since they allow for sampling the blocks' effects too.
    """
    rows, count = {}, samples(200)
    for name in cases(DESIGNS):
        for design in dict.fromkeys(["auto", DECLARED.get(name, "auto")]):
            estimates, covers, warns = repeat(_outcome, count, name, design).T
            refuses = np.isnan(estimates)
            may_decline = OUTCOMES[name] != "estimate" and design == "auto"
            right = covers + (warns + refuses) * may_decline > 0
            shares = {"covers": covers, "warns": warns, "refuses": refuses, "right": right}
            rows[name.replace("_", " "), design] = {
                "truth": float(DESIGNS[name](np.random.default_rng(0)).truth),
                "mean estimate": np.nanmean(estimates),
                **{label: 100 * np.mean(share) for label, share in shares.items()},
            }
    table = by_row(rows, "study", "`design`")
    yield Table(table, count, {"truth": ".2f", "mean estimate": ".2f"})
    yield at_least("The percentage of samples that are right", table.right, 90)


def in_blocks(
    rng: np.random.Generator, block: np.ndarray, rates: np.ndarray, spelling: str
) -> tuple[pd.DataFrame, str]:
    """Treat each block at its rate. The effect is 0 at the highest rate, and 4 at the lowest."""
    n = len(block)
    d = 1 * (rng.random(n) < rates[block])
    gains = 4 * (rates.max() - rates) / np.ptp(rates)
    data = pd.DataFrame({"block": block, "d": d, "x": rng.normal(size=n)})
    data["y"] = rng.normal(size=len(rates))[block] + data.x + gains[block] * d + rng.normal(size=n)
    data["name"] = "block " + data.block.astype(str)
    data, dummies = with_dummies(data, "block")
    return data, "y ~ d + x " + spelling.format(dummies=dummies)


def equal_blocks(count: int, size: int, low: float, added_block: int = 0) -> Draw:
    """Return a design in which even blocks treat half of their rows, and odd ones `low`."""

    def draw(rng: np.random.Generator) -> tuple[pd.DataFrame, str]:
        block = np.append(np.repeat(np.arange(count), size), added_block)
        rates = np.resize([0.5, low], block.max() + 1)
        return in_blocks(rng, block, rates, rng.choice(SPELLINGS[:3]))

    return draw


def random_blocks(rng: np.random.Generator) -> tuple[pd.DataFrame, str]:
    count = int(np.exp(rng.uniform(np.log(3), np.log(80))))
    n = int(np.clip(count * np.exp(rng.uniform(np.log(4), np.log(100))), 100, 2000))
    rates = rng.uniform(rng.choice([0.05, 0.2]), 0.6, count)
    return in_blocks(rng, rng.integers(count, size=n + 1), rates, rng.choice(SPELLINGS))


def level_without_treated_rows(rng: np.random.Generator) -> tuple[pd.DataFrame, str]:
    """One small level has no treated row, at about the size at which chance could explain that."""
    block = np.append(np.arange(400) % 4, np.full(rng.integers(10, 17), 4))
    return in_blocks(rng, block, np.array([0.5, 0.2, 0.5, 0.2, 0]), "+ C(block)")


def difference(rng: np.random.Generator, units: int, years: int) -> pd.DataFrame:
    """Odd units adopt halfway, and their effects differ."""
    unit, year = np.divmod(np.arange(units * years), years)
    data = pd.DataFrame({"unit": unit, "year": year, "group": unit % 2})
    data = data.assign(post=1 * (year >= years / 2)).eval("d = group * post")
    gains = rng.uniform(0, 4, units)[unit]
    return data.assign(y=data.group + year / years + gains * data.d + rng.normal(size=len(unit)))


def stray_row(rng: np.random.Generator) -> tuple[pd.DataFrame, str]:
    """A difference in differences gains a treated row in a comparison unit."""
    data = difference(rng, 2 * rng.integers(10, 40), 2 * rng.integers(2, 6))
    stray = data[data.group == 0].sample(1, random_state=rng).eval("d = 1").eval("y = y + 2")
    terms = ["+ group + post", "+ C(unit) + C(year)", "| unit + year", "+ year | unit"]
    return pd.concat([data, stray], ignore_index=True), f"y ~ d {rng.choice(terms)}"


def as_many_years_as_units(rng: np.random.Generator) -> tuple[pd.DataFrame, str]:
    """A panel with a trend and a random treatment gains its first row of a further year."""
    unit = np.append(np.repeat(np.arange(24), 24), 0)
    data, _ = in_blocks(rng, unit, np.resize([0.5, 0.125], 24), "")
    return data.assign(year=data.groupby("block").cumcount()), "y ~ d + x + year | block"


def repeated_year(rng: np.random.Generator) -> tuple[pd.DataFrame, str]:
    """A panel with a random treatment gains a second row for one unit and year."""
    unit = np.append(np.repeat(np.arange(40), 16), 0)
    data, _ = in_blocks(rng, unit, np.resize([0.5, 0.125], 40), "")
    data["year"] = data.groupby("block").cumcount() % 16
    return data, f"y ~ d + x {rng.choice(['+ C(block) + C(year)', '+ year | block'])}"


def partial_compliance(rng: np.random.Generator) -> tuple[pd.DataFrame, str]:
    """In a difference in differences, about as many rows stray as make the design unclear."""
    data = difference(rng, 60, 6)
    strays = rng.choice(len(data), rng.integers(5, 30), replace=False)
    data.loc[strays, "d"] = 1 - data.d[strays]
    order = np.append(np.setdiff1d(data.index, strays[0]), strays[0])
    return data.iloc[order], f"y ~ d {rng.choice(['+ group + post', '+ year | unit'])}"


ADDED_ROWS: dict[str, Draw] = {
    "blocks drawn at random": random_blocks,
    "40 blocks of 25 rows": equal_blocks(40, 25, 0.125),
    "the same, many with no treated row": equal_blocks(40, 25, 0.04),
    "10 blocks of 25 rows": equal_blocks(10, 25, 0.125),
    "a tenth block": equal_blocks(9, 16, 0.2, added_block=9),
    "a level with no treated row": level_without_treated_rows,
    "a stray row in a difference in differences": stray_row,
    "one of many stray rows": partial_compliance,
    "as many years as units": as_many_years_as_units,
    "a unit's year twice": repeated_year,
}


def move(rng: np.random.Generator, name: str) -> float:
    """Return the change in standard errors, which is NaN if either call is refused."""
    data, formula = ADDED_ROWS[name](rng)
    try:
        before, after = (
            nbcreg.nbc(formula, rows).fit(progress=False).treatment_effect("d")
            for rows in (data.iloc[:-1], data)
        )
    except ValueError:
        return np.nan
    return abs(after.params["d"] - before.params["d"]) / max(before.bse["d"], after.bse["d"])


def added_row() -> Findings:
    """One added row.

    One row is added to designs that are drawn at random, or placed at a threshold that chooses the
    estimator or the design. Moves are in standard errors. "Refused" counts the samples in which
    `design=` had to be declared, before the added row or after it.
    """
    rows, count = {}, samples(100)
    for name in cases(ADDED_ROWS):
        moves = pd.Series(repeat(move, count, name))
        rows[name] = [moves.isna().sum(), moves.median(), moves.max()]
    table = by_row(rows, "study", columns=["refused", "median move", "largest move"])
    yield Table(table, count, default=".2f")
    yield at_most("The largest move", table["largest move"], 1, ".2f")


PARTS = [coverage, added_row]
