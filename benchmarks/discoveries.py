"""`discover` on real wide designs, beside `test_each` and hidimstat's desparsified lasso.

    python benchmarks/discoveries.py [accuracy] [kinds] [peer] [crowded] [speed]

The response is made up. Alone, each of its signals would have a t statistic of 8.5. A reported
group is false if it holds no signal. SAMPLES in the environment changes the 200 samples a cell.
"""

import os
import time
import warnings

import numpy as np
from common import duration, in_turns, repeat, run_parts, show, timer
from statsmodels.stats.multitest import multipletests
from wide_data import WIDE_DATA, wide_design

from nbcreg import NonparametricBoxCox

SAMPLES = int(os.environ.get("SAMPLES", 200))
FIGURES = ["any false", "false share", "covered", "named alone"]


def _draw(rng: np.random.Generator, x: np.ndarray, n_signals: int) -> tuple[np.ndarray, np.ndarray]:
    signals = rng.choice(x.shape[1], n_signals, replace=False)
    index = x[:, signals] @ rng.choice([-1, 1], n_signals) * 0.6 * np.sqrt(200 / len(x))
    return np.exp((index + rng.standard_normal(len(x))) / 2), signals


def _judge(groups: list[list[int]], signals: np.ndarray) -> list[float]:
    false = [not set(group) & set(signals) for group in groups]
    covered = [any(j in group for group in groups) for j in signals]
    alone = [[j] in groups for j in signals]
    return [any(false), *(sum(flags) / max(len(flags), 1) for flags in (false, covered, alone))]


def _discover(results: object) -> tuple[list[list[int]], bool]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        groups = results.discover().groups
    return [[int(name[1:]) - 1 for name in group] for group in groups], bool(caught)


def _ours(rng: np.random.Generator, x: np.ndarray, n_signals: int, each: bool) -> list[float]:
    y, signals = _draw(rng, x, n_signals)
    results = NonparametricBoxCox(y, x).fit(progress=False)
    groups, warned = _discover(results)
    singles = []
    if each:
        adjusted = results.test_each(adjust="fdr_bh", progress=False).pvalue_adj.to_numpy()
        singles = [[j] for j in np.flatnonzero(adjusted < 0.05)]
    return [warned, *_judge(groups, signals), *_judge(singles, signals)]


def _percents(values: np.ndarray, prefix: str = "") -> dict[str, str]:
    means = 100 * values.mean(axis=0) if len(values) else np.full(len(FIGURES), np.nan)
    return {prefix + name: f"{mean:.1f}" for name, mean in zip(FIGURES, means, strict=True)}


def _row(x: np.ndarray, n_signals: int, each: bool) -> dict[str, object]:
    draws = repeat(_ours, SAMPLES, x, n_signals, each)
    unwarned = _percents(draws[draws[:, 0] == 0, 1:5])["false share"]
    row = {"signals": n_signals, "warned": f"{100 * draws[:, 0].mean():.0f}"}
    row |= _percents(draws[:, 1:5]) | {"false share if not warned": unwarned}
    if each:
        theirs = _percents(draws[:, 5:])
        row |= {f"test_each: {name}": theirs[name] for name in ("false share", "named alone")}
    return row


def accuracy() -> None:
    each = not os.environ.get("QUICK")
    rows = [
        {"design": name} | _row(wide_design(name), n_signals, each)
        for name in WIDE_DATA
        for n_signals in (0, 2, 5, 10)
    ]
    show(f"discover, in percent of {SAMPLES} samples", rows)


def crowded() -> None:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(64, 8)) @ rng.normal(size=(8, 2000)) / 3 + rng.normal(size=(64, 2000))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    show("64 rows and 2000 made-up columns", [_row(x, k, False) for k in (0, 2, 5, 10)])


def _other_kind(rng: np.random.Generator, x: np.ndarray, kind: str) -> list[float]:
    """Three signals, twice as strong for a binary response."""
    y, signals = _draw(rng, x * (2 if kind == "binary" else 1), 3)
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


def kinds() -> None:
    x = wide_design("tissue")
    rows = [
        {"kind": kind} | _percents(repeat(_other_kind, SAMPLES, x, kind))
        for kind in ("count", "binary", "censored", "weights", "clusters", "absorbed", "skewed")
    ]
    show("Other responses and options, with three signals on the design 'tissue'", rows)


def _hidimstat(rng: np.random.Generator, x: np.ndarray, n_signals: int) -> list[float]:
    from hidimstat import DesparsifiedLasso

    warnings.simplefilter("ignore")
    y, signals = _draw(rng, x, n_signals)
    start = time.process_time()
    _discover(NonparametricBoxCox(y, x).fit(progress=False))
    middle = time.process_time()
    peer = DesparsifiedLasso(random_state=0)
    peer.fit_importance(x, np.log(y))
    pvalues = np.nan_to_num(peer.pvalues_, nan=1.0)
    singles = [[j] for j in np.flatnonzero(multipletests(pvalues, 0.05, "fdr_bh")[0])]
    return [middle - start, time.process_time() - middle, *_judge(singles, signals)]


def peer() -> None:
    """The peer gets the true scale, log y. It is slow, so it gets a twentieth of the samples."""
    rows = []
    for name in WIDE_DATA:
        for n_signals in (0, 2, 5, 10):
            draws = repeat(_hidimstat, SAMPLES // 20, wide_design(name), n_signals)
            share = f"{draws[:, 0].sum() / draws[:, 1].sum():.3f}"
            cell = {"design": name, "signals": n_signals, "our time over its": share}
            rows.append(cell | _percents(draws[:, 2:]))
    show(f"hidimstat's desparsified lasso, in percent of {SAMPLES // 20} samples", rows)


def speed() -> None:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((500, 30_000))
    y, _ = _draw(rng, x, 5)
    results = NonparametricBoxCox(y, x).fit(progress=False)
    fit = timer(lambda: NonparametricBoxCox(y, x).fit(progress=False))
    fitting, searching = in_turns(5, fit, timer(results.discover))
    times = {"build and fit": duration(fitting), "discover": duration(searching)}
    show("500 rows and 30,000 columns", [times | {"ratio": f"{searching / fitting:.2f}"}])


if __name__ == "__main__":
    run_parts(accuracy, kinds, peer, crowded, speed)
