"""The time of second opinions."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

from nbcreg import nbc
from shared.effort import sized
from shared.findings import Findings, Table, at_most, by_row
from shared.panels import BY_UNIT
from shared.timing import cpu_seconds, in_turns

POLICY = "{} ~ d | unit + year"
TEST = "nbcreg.hypotheses.hypothesis_test.notes_on_policy"
STUDY = "nbcreg.effects.event_study.model_study.policy_notes"
EFFECT = "nbcreg.effects.treatment.treatment."
MARGIN = "nbcreg.effects.marginal.margin_opinions.MarginOpinions.examine"
# The formula, the verb, and the function that makes its check.
VERBS = {
    "a test, one date": (POLICY.format("y"), lambda r: r.linear_hypothesis("d"), TEST),
    "a test, three dates": ("y ~ late | unit + year", lambda r: r.linear_hypothesis("late"), TEST),
    "a test, a control": ("y ~ d + x | unit + year", lambda r: r.linear_hypothesis("d"), TEST),
    "a test of counts": (POLICY.format("count"), lambda r: r.linear_hypothesis("d"), TEST),
    "an event study": ("y ~ late | unit + year", lambda r: r.event_study("late", "year"), STUDY),
    "a difference in differences": (
        POLICY.format("y"),
        lambda r: r.treatment_effect("d"),
        EFFECT + "notes_on_trends",
    ),
    "an effect with an instrument": (
        "y ~ takes + x",
        lambda r: r.treatment_effect("takes", instrument="offer"),
        EFFECT + "warnings_on_instrument",
    ),
    "a marginal effect": ("y ~ x | unit + year", lambda r: r.get_margeff("x"), MARGIN),
    "an elasticity": ("y ~ x | unit + year", lambda r: r.get_margeff("x", method="eydx"), MARGIN),
}


def panel(n_units: int) -> pd.DataFrame:
    """Return a panel in which higher units adopt more often, and the policy does nothing."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(8 * n_units), 8)
    level, x = rng.normal(size=n_units), rng.normal(size=len(unit))
    adopts = (level + rng.normal(size=n_units) > 0.4)[unit]
    index = level[unit] + year / 4 + x / 4
    offer = 1 * (rng.random(len(unit)) < 0.5)
    columns = {
        "d": 1 * (adopts & (year >= 4)),
        "late": 1 * (adopts & (year >= 3 + unit % 3)),
        "y": np.exp((index + rng.normal(size=len(unit))) / 2),
        "count": rng.poisson(np.exp(index / 2)),
        "takes": offer * (rng.random(len(unit)) < 0.7),
    }
    return pd.DataFrame({"unit": unit, "year": year, "x": x, "offer": offer, **columns})


def _seconds(data: pd.DataFrame, formula: str, verb: Callable, check: str | None) -> float:
    """Time a verb on a new fit, with the function `check` replaced by one that finds nothing."""
    results = nbc(formula, data).fit(penalty=None, progress=False, **BY_UNIT)
    with nullcontext() if check is None else mock.patch(check, return_value=[]):
        return cpu_seconds(lambda: verb(results))[0]


def added_time() -> Findings:
    """What the check adds.

    This is the time that the check against another estimator adds to each call, in percent, in a
    panel of 8 periods.
    """
    rows: dict[str, dict[str, float]] = {name: {} for name in VERBS}
    for n_units, rounds in sized([(300, 9), (12_000, 3)], [(100, 1)]):
        data = panel(n_units)
        for name, (formula, verb, check) in VERBS.items():
            timers = (partial(_seconds, data, formula, verb, own) for own in (None, check))
            checked, plain = in_turns(rounds, *timers)
            rows[name][f"{len(data):,} rows"] = 100 * (checked / plain - 1)
    table = by_row(rows, "call")
    yield Table(table, default=".0f")
    yield at_most("The added percentage", table, 50, ".0f")


PARTS = [added_time]
