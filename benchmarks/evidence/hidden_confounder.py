"""Sensitivity intervals."""

import numpy as np
import pandas as pd
from scipy import special

import nbcreg
from shared.effort import samples
from shared.findings import Findings, Table, at_least, by_row
from shared.simulate import rates


def _population(rng: np.random.Generator, n: int, strength: float, is_dose: bool) -> pd.DataFrame:
    """The effect of d is 1. The confounder u is never given to the fit."""
    x, u, noise = rng.normal(size=(3, n))
    index = 0.5 * x + strength * u
    d = index + rng.normal(size=n) if is_dose else 1.0 * (rng.random(n) < special.ndtr(index))
    return pd.DataFrame({"x": x, "u": u, "d": d, "y": d + x + strength * u + noise})


def _true_shares(strength: float, is_dose: bool) -> tuple[float, float]:
    """Return cf_y and cf_d. For arms, they are computed from a million rows."""
    if is_dose:
        share = strength**2 / (1 + strength**2)
        return share / (1 + share), share
    data = _population(np.random.default_rng(0), 10**6, strength, False)
    long = special.ndtr(0.5 * data.x + strength * data.u)
    short = special.ndtr(0.5 * data.x / np.hypot(1, strength))
    squares = [np.mean(1 / (score * (1 - score))) for score in (short, long)]
    cells = [data.d, pd.qcut(data.x, 200, labels=False)]
    hidden_variance = (strength * (data.u - data.u.groupby(cells).transform("mean"))).var()
    return hidden_variance / (1 + hidden_variance), 1 - squares[0] / squares[1]


def _holds(rng: np.random.Generator, strength: float, is_dose: bool, shares: tuple) -> list[bool]:
    results = nbcreg.nbc("y ~ d + x", _population(rng, 2000, strength, is_dose)).fit()
    effect = results.treatment_effect("d")
    limits = [effect.conf_int(), effect.sensitivity(*shares).conf_int()]
    return [low <= 1 <= high for low, high in (frame.iloc[0] for frame in limits)]


def coverage() -> Findings:
    """Coverage under a hidden confounder.

    A confounder of known strength is hidden from the fit, in samples of 2000 rows. The sensitivity
    interval is given that strength.
    """
    rows, count = {}, samples(500)
    for treatment in ("0/1", "dose"):
        for strength in (0.2, 0.4):
            shares = _true_shares(strength, treatment == "dose")
            rows[(treatment, *shares)] = rates(_holds, count, strength, treatment == "dose", shares)
    columns = ["usual interval", "sensitivity interval"]
    table = by_row(rows, "treatment", "`cf_y`", "`cf_d`", columns=columns)
    yield Table(table, count, {"`cf_y`": ".3f", "`cf_d`": ".3f"})
    yield at_least("The sensitivity interval's coverage", table[columns[1]].droplevel([1, 2]), 95)


PARTS = [coverage]
