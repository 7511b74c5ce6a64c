"""Discoveries among correlated columns.

The columns are those of three real designs: gene expression ("tissue", 189 × 500), chemical
fingerprints ("permeability", 165 × 325), and biological and chemical measurements ("hepatic",
281 × 368). The response is simulated from a few of the columns, the signals. Alone, each signal
would have a t statistic of 8.5.

A reported group is false if it holds no signal, and the false share is the mean percentage of false
groups. With no signal, that is the percentage of samples in which anything is reported. A signal is
covered if some group holds it, and named alone if it is a group by itself.
"""

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from nbcreg import NonparametricBoxCox, NonparametricBoxCoxResults
from shared.effort import cases, samples, sized
from shared.findings import Findings, Table, at_least, at_most, by_row
from shared.simulate import rates, recorded_warnings, repeat
from shared.timing import cpu_seconds
from shared.wide_data import WIDE_DATA, planted_signals, wide_design

PEERS = ["hidimstat"]
SAMPLES = samples(200)
FIGURES = ["false share", "covered", "named alone"]
SIGNALS = sized([0, 2, 5, 10], [0, 2])


def _judge(groups: list[list[int]], signals: np.ndarray) -> list[float]:
    """Return `FIGURES` for one sample, as fractions. With no signal the last two are NaN."""
    false_share = np.mean([not set(group) & set(signals) for group in groups] or [0])
    covered = [any(j in group for group in groups) for j in signals]
    alone = [[j] in groups for j in signals]
    return [false_share, np.mean(covered or [np.nan]), np.mean(alone or [np.nan])]


def _discover(results: NonparametricBoxCoxResults) -> tuple[list[list[int]], bool]:
    """Return the columns of each group, and whether `discover` warned."""
    with recorded_warnings() as caught:
        groups = results.discover().groups
    return [[int(name[1:]) - 1 for name in group] for group in groups], bool(caught)


def _ours(rng: np.random.Generator, x: np.ndarray, n_signals: int, each: bool) -> dict[str, float]:
    y, signals = planted_signals(rng, x, n_signals)
    results = NonparametricBoxCox(y, x).fit(progress=False)
    groups, warned = _discover(results)
    found = {"warned": warned, **dict(zip(FIGURES, _judge(groups, signals), strict=True))}
    found["false share if not warned"] = np.nan if warned else found["false share"]
    if each:
        adjusted = results.test_each(adjust="fdr_bh", progress=False).pvalue_adj.to_numpy()
        false_share, _, alone = _judge([[j] for j in np.flatnonzero(adjusted < 0.05)], signals)
        found |= {"`test_each`: false share": false_share, "`test_each`: found": alone}
    return found


def _row(x: np.ndarray, n_signals: int, each: bool) -> pd.Series:
    return 100 * pd.DataFrame(list(repeat(_ours, SAMPLES, x, n_signals, each))).mean()


def accuracy() -> Findings:
    """Beside a test of each column.

    `test_each` uses the Benjamini-Hochberg adjustment.
    """
    rows = {
        (name, n_signals): _row(wide_design(name), n_signals, each=True)
        for name in cases(WIDE_DATA)
        for n_signals in SIGNALS
    }
    table = by_row(rows, "design", "signals")
    yield Table(table, SAMPLES)
    few = table.query("signals in (2, 5)").mean()
    yield Table(few.to_frame().T, caption="Means over the cells with 2 or 5 signals.")
    unwarned = table["false share if not warned"]
    yield at_most("The mean false share if not warned", unwarned.mean(), 6)
    yield at_most("That share in each cell", unwarned.dropna(), 12)
    yield at_most("The false share with no signal", table.xs(0, level=1)["false share"], 7)
    yield at_least("With 2 or 5 signals, the mean percentage covered", few.covered, 88)
    gain = few["named alone"] - few["`test_each`: found"]
    yield at_least("There, the gain over `test_each` in signals named alone", gain, 0)


def crowded() -> Findings:
    """Too many signals for the rows.

    The design has 64 rows and 2000 simulated columns, which share eight factors.
    """
    rng = np.random.default_rng(0)
    x = rng.normal(size=(64, 8)) @ rng.normal(size=(8, 2000)) / 3 + rng.normal(size=(64, 2000))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    table = by_row({count: _row(x, count, each=False) for count in SIGNALS}, "signals")
    yield Table(table, SAMPLES)
    yield at_most("The false share if not warned", table["false share if not warned"].dropna(), 12)


def _other_kind(rng: np.random.Generator, x: np.ndarray, kind: str) -> list[float]:
    """Three signals, twice as strong for a binary response."""
    y, signals = planted_signals(rng, x * (2 if kind == "binary" else 1), 3)
    if kind == "skewed":  # Each signal acts through its logarithm.
        return _judge(_discover(NonparametricBoxCox(y, np.exp(x)).fit(progress=False))[0], signals)
    model, fit = {}, {}
    groups = np.arange(len(y)) // 4
    if kind == "count":
        y = np.floor(y)
    elif kind == "binary":
        y = 1.0 * (y > 1)
    elif kind == "censored":
        limit = np.exp(rng.normal(0.5, 0.5, len(y)))
        y, model = np.minimum(y, limit), {"status": y <= limit}
    elif kind == "weights":
        model = {"weights": rng.uniform(0.5, 1.5, len(y))}
    elif kind == "absorbed":
        y, model = y * rng.lognormal(size=len(y))[groups], {"absorb": groups}
    else:
        y = y * rng.lognormal(0, 0.3, len(y))[groups]
        fit = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    results = NonparametricBoxCox(y, x, **model).fit(progress=False, **fit)
    return _judge(_discover(results)[0], signals)


def kinds() -> Findings:
    """Other responses and options.

    There are three signals on the design "tissue". In the last row the columns are skewed, and the
    signals act through their logarithms.
    """
    names = ["count", "binary", "censored", "weights", "clusters", "absorbed", "skewed"]
    rows = {kind: rates(_other_kind, SAMPLES, wide_design("tissue"), kind) for kind in cases(names)}
    table = by_row(rows, "response or option", columns=FIGURES)
    yield Table(table, SAMPLES)
    yield at_most("The false share", table["false share"], 12)


def _hidimstat(rng: np.random.Generator, x: np.ndarray, n_signals: int) -> list[float]:
    from hidimstat import DesparsifiedLasso

    y, signals = planted_signals(rng, x, n_signals)
    ours, _ = cpu_seconds(lambda: _discover(NonparametricBoxCox(y, x).fit(progress=False)))
    peer = DesparsifiedLasso(random_state=0)
    theirs, _ = cpu_seconds(lambda: peer.fit_importance(x, np.log(y)))
    pvalues = np.nan_to_num(peer.pvalues_, nan=1.0)
    singles = [[j] for j in np.flatnonzero(multipletests(pvalues, 0.05, "fdr_bh")[0])]
    false_share, _, alone = _judge(singles, signals)
    return [false_share, alone, ours / theirs]


def beside_hidimstat() -> Findings:
    """Beside hidimstat's desparsified lasso.

    The peer is given the true scale, log y. It is slow, so it gets few samples and its figures are
    rough. A row is a mean over the three designs. The last column is the time of a fit and
    `discover`, in percent of the peer's.
    """
    count = samples(4)
    designs = [wide_design(name)[:, : sized(None, 20)] for name in WIDE_DATA]
    rows = {
        n_signals: np.mean([rates(_hidimstat, count, x, n_signals) for x in designs], axis=0)
        for n_signals in cases([2, 5, 10])
    }
    table = by_row(rows, "signals", columns=["its false share", "it finds", "our time"])
    yield Table(table, count * len(designs))
    yield at_most("Our time, in percent of the peer's,", table["our time"], 5)


PARTS = [accuracy, crowded, kinds, beside_hidimstat]
