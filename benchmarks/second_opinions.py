"""What the check against a second estimator adds to each verb's time.

    python benchmarks/second_opinions.py [UNITS ...]

prints processor time with and without the check, on panels of so many units over 8 years: 300 and
30,000 by default. The target is that the check adds at most half.
"""

import statistics
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from unittest import mock

import numpy as np
import pandas as pd
from common import duration, environment, show

from nbcreg import nbc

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


def seconds(data: pd.DataFrame, formula: str, verb: Callable, check: str | None) -> float:
    """Time a verb on a new fit, with the function `check` replaced by one that finds nothing."""
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
    results = nbc(formula, data).fit(penalty=None, progress=False, **clusters)
    with nullcontext() if check is None else mock.patch(check, return_value=[]):
        start = time.process_time()
        verb(results)
        return time.process_time() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(environment())
    for n_units in map(int, sys.argv[1:] or [300, 30_000]):
        data, rows = panel(n_units), []
        for name, (formula, verb, check) in VERBS.items():
            rounds = range(9 if n_units < 3000 else 2)
            times = [[seconds(data, formula, verb, c) for c in (None, check)] for _ in rounds]
            checked, plain = map(statistics.median, zip(*times, strict=True))
            added = f"{checked / plain - 1:.0%}"
            rows.append({"verb": name, "without": duration(plain), "the check adds": added})
        show(f"{len(data):,} rows", rows)
