"""Time beside DoubleML.

DoubleML's learner is LightGBM.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from nbcreg import NonparametricBoxCox
from shared.effort import cases, sized
from shared.findings import Findings, Table, at_most, by_row
from shared.peers import DOUBLE_ML, doubly_robust_limits, partially_linear
from shared.placebo import draw, nonlinear
from shared.populations import DEVELOPED_ON, QUANTILES, population
from shared.timing import comparison, cpu_seconds, duration, in_turns, timer

PEERS = DOUBLE_ML


def _our_limits(frame: pd.DataFrame, quantiles: bool) -> np.ndarray:
    results = NonparametricBoxCox(frame.y, frame.drop(columns="y")).fit(solver="quadratic")
    asked = {"which": "quantile", "q": QUANTILES} if quantiles else {}
    return results.treatment_effect("d", **asked).conf_int().to_numpy()


def _time_and_width(limits: Callable, frame: pd.DataFrame, quantiles: bool) -> list[float]:
    seconds, found = cpu_seconds(lambda: limits(frame, quantiles))
    return [seconds, np.ptp(found, axis=1).sum()]


def _compare(quantiles: bool, n: int) -> dict[str, float]:
    widths, times = {}, []
    for name in sized(list(DEVELOPED_ON), ["CPS1988"]):
        ratios = []
        for seed in range(1 if quantiles else sized(4, 1)):
            frame = population(name).draw(np.random.default_rng(seed), "confounded", "added", n)
            (our_time, our_width), (their_time, their_width) = (
                _time_and_width(own, frame, quantiles)
                for own in (_our_limits, doubly_robust_limits)
            )
            ratios.append(our_width / their_width)
            times.append([our_time, their_time])
        widths[name] = np.mean(ratios)
    ours, theirs = np.mean(times, axis=0)
    return widths | {"time": ours, "time over DoubleML's": ours / theirs}


def effects() -> Findings:
    """Treatment effects.

    The work is a fit with the quadratic solver and an effect, under a confounded treatment as in
    [treatment effects](treatment_effects.md). The columns named after data sets give the width of
    nbcreg's interval divided by DoubleML's. NMES1988 and MedExp have many tied responses, at which
    nbcreg's intervals for quantile effects are conservative.
    """
    _compare(False, 300)  # The first calls import and compile.
    rows = {
        (effect, f"{n:,}"): _compare(effect != "mean", n)
        for effect in ("mean", "three quantiles")
        for n in sized([1000, 10_000], [300])
    }
    table = by_row(rows, "effect", "rows")
    yield Table(table, None, {"time": duration, "time over DoubleML's": ".3f"}, ".2f")
    widths, times = table.filter(DEVELOPED_ON).mean(axis=1), table["time over DoubleML's"]
    yield at_most("The mean width over DoubleML's", widths, 1, ".2f")
    yield at_most("The time for a mean, over DoubleML's,", times["mean"], 0.15, ".3f")
    yield at_most("That for quantiles", times["three quantiles"], 0.02, ".3f")


def _flexible_test(y: np.ndarray, x: np.ndarray) -> float:
    results = NonparametricBoxCox(y, x, unpenalized=[0]).fit(controls="flexible")
    return results.linear_hypothesis("x1").pvalue


def flexible() -> Findings:
    """A fit and a test with flexible controls."""
    rng, many = np.random.default_rng(0), sized(10_000, 300)
    data = {
        (name, f"{n:,}"): draw(rng, name, "bent", n)[:2]
        for name, n in [("Boston", 500), ("ames", 500), ("diamonds", many)]
    }
    data["20 normal columns", f"{many:,}"] = nonlinear(rng, many, "kinked")
    times = {
        key: in_turns(
            3,
            timer(partial(_flexible_test, *own)),
            timer(partial(partially_linear, *own, "LightGBM")),
        )
        for key, own in cases(data.items())
    }
    yield (table := comparison(times, "data", "rows", other="DoubleML"))
    yield at_most("The ratio", table.frame.ratio, 1, ".2f")


PARTS = [effects, flexible]
