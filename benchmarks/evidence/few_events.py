"""Estimates that rest on few rows or events.

Every hypothesis here is true, so the tables give sizes.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import nbcreg
from shared.effort import cases, samples
from shared.findings import ROBUST_SIZE, Findings, Table, at_most, by_row
from shared.simulate import rates
from shared.sparse_data import artworks

SAMPLES = samples(300)
QUANTILES = [0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99]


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


def events() -> Findings:
    """Rare events.

    The response is 0 or 1 in 1000 rows. The first two columns are for `treatment_effect`.
    """
    rows = {
        (n_treated, f"{rate:.0%}"): rates(_rejects_on_events, SAMPLES, n_treated, rate)
        for n_treated in cases([10, 20, 50, 100])
        for rate in cases([0.01, 0.02, 0.05, 0.1])
    }
    columns = ["difference", "ratio", "`linear_hypothesis`"]
    table = by_row(rows, "treated rows", "event rate", columns=columns)
    yield Table(table, SAMPLES)
    yield at_most("The size", table, 7)


def _rejects_on_lognormal(rng: np.random.Generator, n_treated: int, n_rows: int) -> list[bool]:
    results = _arms(rng, n_treated, rng.lognormal(size=n_rows))
    effects = [
        results.treatment_effect("d", "quantile", q=QUANTILES),
        results.treatment_effect("d"),
    ]
    return [pvalue < 0.05 for effect in effects for pvalue in effect.pvalues]


def quantiles() -> Findings:
    """Quantiles in a small arm.

    The response is log-normal. The columns are the effects on its quantiles and on its mean.
    """
    rows = {
        (n_rows, n_treated): rates(_rejects_on_lognormal, SAMPLES, n_treated, n_rows)
        for n_rows in (200, 1000)
        for n_treated in cases([10, 20, 30, 50, 100])
    }
    table = by_row(rows, "rows", "treated rows", columns=[*map(str, QUANTILES), "mean"])
    yield Table(table, SAMPLES)
    yield at_most("The size", table, 7)


def _rejections(rng: np.random.Generator, x: Any, signals: np.ndarray, pools: list) -> list[bool]:
    """Test an irrelevant word from each pool. Least squares is told g and the relevant columns."""
    relevant = x[:, signals].toarray()
    latent = relevant @ rng.choice([-0.6, 0.6], len(signals)) + rng.normal(size=x.shape[0])
    results = nbcreg.NonparametricBoxCox(np.exp(latent), x).fit()
    rejected = []
    for pool in pools:
        word = int(rng.choice(pool))
        columns = np.column_stack([x[:, word].toarray(), relevant, np.ones(len(latent))])
        inverse = np.linalg.inv(columns.T @ columns)
        oracle = 2 * stats.norm.sf(abs(inverse[0] @ columns.T @ latent) / inverse[0, 0] ** 0.5)
        try:
            pvalue = results.linear_hypothesis(f"x{word + 1}").pvalue
        except ValueError:  # Other words add up to this one.
            pvalue = np.nan
        rejected += [pvalue < 0.05, oracle < 0.05, np.isnan(pvalue)]
    return rejected


def rare_words() -> Findings:
    """Rare words.

    The design is 1500 words of the media and titles of artworks, as a sparse matrix. The response
    is simulated from ten common words. Least squares is told g and those words. A test is refused
    if other words add up to the tested one.
    """
    x = artworks()[1][:, :1500]
    x = x[:, nbcreg.NonparametricBoxCox(np.arange(x.shape[0]), x)._problem.design.usable]
    counts = np.diff(x.indptr)
    signals = np.argsort(-counts)[:100:10]
    ranges, count = [(3, 4), (5, 9), (10, 30)], samples(400)
    pools = [np.flatnonzero((counts >= low) & (counts <= high)) for low, high in ranges]
    shares = rates(_rejections, count, x, signals, pools).reshape(len(pools), 3)
    rows = {f"{low} to {high}": own for (low, high), own in zip(ranges, shares, strict=True)}
    table = by_row(rows, "texts with the word", columns=["nbcreg", "least squares", "refused"])
    yield Table(table, count)
    yield at_most("The size", table.nbcreg, ROBUST_SIZE)


PARTS = [events, quantiles, rare_words]
