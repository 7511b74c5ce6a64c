"""Time and memory on sparse designs, large factors and genotypes. Name parts to run only those.

Times are CPU seconds on one thread. A peak is the largest resident memory of a new process that
does only that work, Python and the data included. It is read from /proc, so this needs Linux. The
peers are glmnet, which needs Rscript, and adelie.

| part | measures | target |
|---|---|---|
| peers | building and fitting four real designs | a median of 3 glmnet paths; 1 if quadratic |
| whole | a fit and a test of each, and of a formula | 3 more paths; 30 s and 1.5 GB at most |
| genotypes | 4,000 × 200,000 int8 | 2.2 GB; 0.6 GB beyond a mapped file |
| growth | ten times the nonzeros, or the levels | 15 times the time and the memory |
| ames | the default fit, and `test_each` | 1.2 glmnet paths; 20 tests' time |
| rare_words | the size of a test of a rare word | 5% |

SAMPLES sets the number of samples of `rare_words`, by default 400.
"""

import multiprocessing
import os
import re
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import designs
import numpy as np
import pandas as pd
from common import duration, in_turns, percents, repeat, run_parts, show
from scipy import sparse, stats
from sklearn.preprocessing import StandardScaler
from sparse_designs import DESIGNS, FLIGHTS_FORMULA, artworks, flight_frame
from speed import glmnet
from threadpoolctl import threadpool_limits

from nbcreg import NonparametricBoxCox, nbc


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _memory(field: str) -> float:
    """Return a field of this process's status, such as its peak "VmHWM", in bytes."""
    found = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    assert found is not None
    return 1024 * float(found.group(1))


def _quietly(work: Callable, *arguments: Any) -> Any:
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        return work(*arguments)


def alone(work: Callable, *arguments: Any) -> Any:
    """Return the result of `work` in a new process, whose peak is then its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_quietly, work, *arguments).result()


def _fit(y: np.ndarray, x: Any, solver: str = "fast") -> Any:
    return NonparametricBoxCox(y, x).fit(solver=solver)


def _adelie(y: np.ndarray, x: sparse.csc_matrix) -> None:
    """Fit the path that glmnet fits: logistic, on scaled columns.

    The intercept centres them. adelie's own standardized view takes several times as long.
    """
    import adelie

    adelie.grpnet(
        adelie.matrix.sparse(sparse.csc_matrix(StandardScaler(with_mean=False).fit_transform(x))),
        adelie.glm.binomial(1.0 * (y > np.median(y))),
        lmda_path_size=50,
        min_ratio=0.05,
        progress_bar=False,
    )


def peers() -> None:
    rows, ratios = [], []
    for name, design in DESIGNS.items():
        y, x = design()
        works = [partial(_fit, y, x), partial(_fit, y, x, "quadratic"), partial(_adelie, y, x)]
        with glmnet(y, x, "logistic", "cpu") as (peer, _):
            *others, path = in_turns(3, *(partial(cpu_seconds, work) for work in works), peer)
        ratios.append(np.divide(others, path))
        size = f"{x.shape[0]:,} × {x.shape[1]:,}"
        rows.append({"design": name, "size": size, "glmnet": duration(path)})
    rows.append({"design": "median"})
    for row, own in zip(rows, [*ratios, np.median(ratios, axis=0)], strict=True):
        labels = ("default", "quadratic", "adelie")
        row |= {label: f"{ratio:.2f}×" for label, ratio in zip(labels, own, strict=True)}
    show("Building and fitting, over one glmnet path", rows)


def _fit_and_test(name: str) -> dict[str, Any]:
    if name in DESIGNS:
        build, tested = partial(NonparametricBoxCox, *DESIGNS[name]()), "x1"
    else:
        build, tested = partial(nbc, FLIGHTS_FORMULA, flight_frame()), "distance"
    start = time.process_time()
    results = build().fit()
    fitted = time.process_time()
    test = results.linear_hypothesis(tested)
    return {
        "design": name,
        "build and fit": duration(fitted - start),
        "one test": duration(time.process_time() - fitted),
        "selected": int((results.params != 0).sum()),
        "in the test": len(test._comparison.pair.free.columns),
        "peak": f"{_memory('VmHWM') / 1e9:.2f} GB",
    }


def whole() -> None:
    names = [*DESIGNS, "flights, formula"]
    show("The default fit and one test", [alone(_fit_and_test, name) for name in names])


def _fit_genotypes(folder: str, how: str) -> dict[str, str]:
    x = np.load(f"{folder}/x.npy", mmap_mode="r" if how == "memory map" else None)
    y = np.load(f"{folder}/y.npy")
    seconds = cpu_seconds(lambda: _fit(y, x).linear_hypothesis("x1"))
    peak = _memory("VmHWM")
    return {
        "input": how,
        "fit and test": duration(seconds),
        "peak": f"{peak / 1e9:.2f} GB",
        "beyond the input": f"{(peak - x.nbytes) / 1e9:.2f} GB",
    }


def genotypes(n: int = 4000, p: int = 200_000) -> None:
    """The genotypes are independent and stored by rows, and ten of them matter."""
    rng = np.random.default_rng(0)
    thresholds = rng.integers(13, 128, p).astype(np.uint8)  # Frequencies from 0.05 to 0.5.
    with tempfile.TemporaryDirectory() as folder:
        x = np.lib.format.open_memmap(f"{folder}/x.npy", "w+", np.int8, (n, p))
        for row in x:
            row[:] = (rng.integers(256, size=(2, p), dtype=np.uint8) < thresholds).sum(axis=0)
        np.save(f"{folder}/y.npy", np.exp(0.3 * x[:, :: p // 10].sum(axis=1) + rng.normal(size=n)))
        x.flush()
        del x, row
        show("Genotypes", [alone(_fit_genotypes, folder, how) for how in ("array", "memory map")])


def _growing(kind: str, size: int) -> tuple[float, float]:
    """Return the least of three times of a fit and a test, and the memory that they add."""
    rng = np.random.default_rng(0)
    n = size // 10 if kind == "nonzeros" else 50_000
    d, x = rng.integers(2, size=n), rng.normal(size=n)
    latent = 0.6 * d + x + rng.normal(size=n)
    if kind == "nonzeros":
        at = rng.integers(n, size=size), rng.integers(n // 5, size=size)
        columns = sparse.hstack([np.c_[d, x], sparse.csc_matrix((np.ones(size), at))], "csc")
        build, tested = partial(NonparametricBoxCox, np.exp(latent), columns), "x1"
    else:
        level = np.arange(n) % size
        latent += (kind == "levels that matter") * rng.normal(size=size)[level]
        data = pd.DataFrame({"y": np.exp(latent), "d": d, "x": x, "k": level})
        build, tested = partial(nbc, "y ~ d + x + C(k)", data), "d"
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
    before = _memory("VmRSS")
    times = [cpu_seconds(lambda: build().fit().linear_hypothesis(tested))]
    added = _memory("VmHWM") - before
    while len(times) < 3 and sum(times) < 5:
        times.append(cpu_seconds(lambda: build().fit().linear_hypothesis(tested)))
    return min(times), added


def growth() -> None:
    rows = []
    for kind, size in (("nonzeros", 200_000), ("levels", 500), ("levels that matter", 500)):
        small, large = (np.array(alone(_growing, kind, each)) for each in (size, 10 * size))
        rows.append(
            {
                "what grows": f"{kind}, from {size:,}",
                "time": duration(large[0]),
                "ratio of times": f"{large[0] / small[0]:.1f}×",
                "memory": f"{large[1] / 1e6:.0f} MB",
                "ratio of memory": f"{large[1] / small[1]:.1f}×",
            }
        )
    show("Ten times the size", rows)


def ames() -> None:
    model = nbc("Sale_Price ~ Lot_Area + .", designs.ames())
    y, x = model.endog, np.ascontiguousarray(model.exog)
    tested = f"x{model.exog_names.index('Lot_Area') + 1}"
    works = [partial(_fit, y, x), model.fit, lambda: _fit(y, x).linear_hypothesis(tested)]
    with glmnet(y, x, "logistic", "cpu") as (peer, _):
        arrays, formula, tested_once, path = in_turns(
            15, *(partial(cpu_seconds, work) for work in works), peer
        )
    each = in_turns(3, partial(cpu_seconds, lambda: _fit(y, x).test_each(progress=False)))[0]
    comparisons = [
        ("building and fitting, from arrays", arrays, "a glmnet path", path),
        ("fitting, from the formula", formula, "a glmnet path", path),
        ("a fit and test_each, from arrays", each, "a fit and a test", tested_once),
    ]
    rows = [
        {"work": work, "time": duration(ours), "against": other, "ratio": f"{ours / theirs:.2f}×"}
        for work, ours, other, theirs in comparisons
    ]
    show("ames", rows)


def _rejections(rng: np.random.Generator, x: Any, signals: np.ndarray, pools: list) -> list[bool]:
    """Test an irrelevant word from each pool. Least squares is told g and the relevant columns."""
    relevant = x[:, signals].toarray()
    latent = relevant @ rng.choice([-0.6, 0.6], len(signals)) + rng.normal(size=x.shape[0])
    results = _fit(np.exp(latent), x)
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


def rare_words() -> None:
    """The design is the words of the artworks' media and titles. Ten common words matter."""
    x = artworks()[1][:, :1500]
    x = x[:, NonparametricBoxCox(np.arange(x.shape[0]), x)._problem.design.usable]
    counts = np.diff(x.indptr)
    signals = np.argsort(-counts)[:100:10]
    ranges = [(3, 4), (5, 9), (10, 30)]
    pools = [np.flatnonzero((counts >= low) & (counts <= high)) for low, high in ranges]
    samples = int(os.environ.get("SAMPLES", 400))
    draws = repeat(_rejections, samples, x, signals, pools).reshape(samples, len(pools), 3)
    rows = [
        {"texts with the word": f"{low} to {high}"}
        | dict(zip(("nbcreg", "least squares", "refused"), map(percents, own.T), strict=True))
        for (low, high), own in zip(ranges, draws.swapaxes(0, 1), strict=True)
    ]
    show(f"Rejections of a true hypothesis at 5%, {samples} samples", rows)


if __name__ == "__main__":
    _quietly(run_parts, peers, whole, genotypes, growth, ames, rare_words)
