"""How time and memory grow.

The data are simulated. Each row of a table is measured in a new process.
"""

import tempfile
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from nbcreg import NonparametricBoxCox, nbc
from shared.effort import sized
from shared.findings import Findings, Table, at_most, by_row
from shared.panels import BY_UNIT, large_panel
from shared.populations import population
from shared.timing import added_bytes, allocated_bytes, alone, cpu_seconds, duration, peak_bytes

Work = Callable[[], object]


def _dense(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Return data that are drawn without a temporary array as large as themselves."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, p))
    x[:, 1] = 0.5 * x[:, 0] + 0.75**0.5 * x[:, 1]
    return 2 * x[:, 0] - 2 * x[:, 1] + rng.standard_normal(n), x


def _tested(n: int, p: int) -> Work:
    y, x = _dense(n, p)
    return lambda: (
        NonparametricBoxCox(y, x).fit(progress=False).linear_hypothesis("x1 + x2").table()
    )


def _full_likelihood(n: int) -> Work:
    y, x = _dense(n, 50)
    return lambda: NonparametricBoxCox(y, x, likelihood="full").fit(None, progress=False).bse


def _absorbed(n: int) -> Work:
    data = large_panel(n)
    return lambda: nbc("y ~ . | unit + year", data).fit(None, progress=False, **BY_UNIT).bse


def _chain(n: int) -> Work:
    """Each worker links a firm to the next, which is the slowest way for two factors to connect."""
    rng, worker = np.random.default_rng(0), np.arange(n) // 10
    data = pd.DataFrame({"worker": worker, "firm": worker + np.arange(n) % 2})
    data["x"] = rng.standard_normal(n)
    data["y"] = data.x + rng.standard_normal(n)
    return lambda: nbc("y ~ x | worker + firm", data).fit(None, progress=False).bse


def _treatment_effect(n: int) -> Work:
    frame = population("CPS1988").draw(np.random.default_rng(0), "confounded", "added", n)
    model = partial(NonparametricBoxCox, frame.y, frame.drop(columns="y"))
    return lambda: model().fit(solver="quadratic", progress=False).treatment_effect("d")


def _treated_rows(rng: np.random.Generator, n: int) -> pd.DataFrame:
    data = pd.DataFrame({"d": rng.integers(2, size=n), "x": rng.normal(size=n)})
    return data.assign(y=0.6 * data.d + data.x + rng.normal(size=n))


def _nonzeros(count: int) -> Work:
    rng, n = np.random.default_rng(0), count // 10
    data = _treated_rows(rng, n)
    positions = rng.integers(n, size=count), rng.integers(n // 5, size=count)
    ones = sparse.csc_matrix((np.ones(count), positions))
    y, x = np.exp(data.y), sparse.hstack([data[["d", "x"]].to_numpy(), ones], "csc")
    return lambda: NonparametricBoxCox(y, x).fit(progress=False).linear_hypothesis("x1")


def _factor(levels: int, spread: float) -> Work:
    rng, n = np.random.default_rng(0), sized(50_000, 1000)
    data = _treated_rows(rng, n).assign(k=np.arange(n) % levels)
    data["y"] = np.exp(data.y + spread * rng.normal(size=levels)[data.k])
    return lambda: nbc("y ~ d + x + C(k)", data).fit(progress=False).linear_hypothesis("d")


# What makes the work of a given size, and the larger of the two sizes.
GROWING = {
    "rows, with 50 columns": (partial(_tested, p=50), 1_000_000),
    "columns, with 1000 rows": (partial(_tested, 1000), 100_000),
    "rows under the full likelihood, unpenalized": (_full_likelihood, 1_000_000),
    "rows of a panel with absorbed units and years": (_absorbed, 1_000_000),
    "rows with two factors connected as a chain": (_chain, 100_000),
    "rows of a treatment effect on CPS1988": (_treatment_effect, 1_000_000),
    "nonzeros, with the rows and columns": (_nonzeros, 2_000_000),
    "levels of an irrelevant factor": (partial(_factor, spread=0), 5000),
    "levels of a factor that is selected": (partial(_factor, spread=1), 5000),
}


def _cost(name: str, size: int) -> tuple[float, float]:
    """Return the least of up to three times, and the memory that the first run adds, in MB."""
    work = GROWING[name][0](size)
    seconds, added = cpu_seconds(lambda: added_bytes(work))
    times = [seconds]
    while len(times) < 3 and sum(times) < 4:
        times.append(cpu_seconds(work)[0])
    return min(times), added / 1e6


def growth() -> Findings:
    """Ten times the size.

    The work is to build the model, fit it, and compute a test, standard errors or an effect. The
    ratios are to the same work at a tenth of the size. The memory is the peak beyond the user's own
    data. The dense arrays of the first two rows take 400 and 800 MB, and the factors have 50,000
    rows.
    """
    rows = {}
    for name, (_, full_size) in GROWING.items():
        size = sized(full_size, max(full_size // 500, 50))
        measure = sized(partial(alone, _cost), _cost)
        small, large = (np.array(measure(name, own)) for own in (sized(size // 10, size), size))
        (time, memory), (time_ratio, memory_ratio) = large, large / small
        rows[name] = [f"{size:,}", time, time_ratio, memory, memory_ratio]
    columns = ["to", "time", "ratio of times", "added memory, MB", "ratio of memory"]
    table = by_row(rows, "what grows", columns=columns)
    yield Table(table, None, {"time": duration, "added memory, MB": ".0f"})
    yield at_most("The ratio of times", table["ratio of times"], 15)
    yield at_most("The ratio of memory", table["ratio of memory"], 15)


def _fit_genotypes(folder: str, how: str) -> list[float]:
    x = np.load(f"{folder}/x.npy", mmap_mode="r" if how == "a memory map" else None)
    model = partial(NonparametricBoxCox, np.load(f"{folder}/y.npy"), x)
    seconds, _ = cpu_seconds(lambda: model().fit(progress=False).linear_hypothesis("x1"))
    return [seconds, peak_bytes() / 1e9, (peak_bytes() - x.nbytes) / 1e9]


def genotypes() -> Findings:
    """Genotypes.

    They are 4,000 × 200,000 independent bytes stored by rows, which is 0.8 GB, and ten of the
    columns matter. An array is copied once. The peak is that of the whole process.
    """
    rng, (n, p) = np.random.default_rng(0), sized((4000, 200_000), (200, 1000))
    thresholds = rng.integers(13, 128, p).astype(np.uint8)  # Frequencies from 0.05 to 0.5.
    with tempfile.TemporaryDirectory() as folder:
        x = np.lib.format.open_memmap(f"{folder}/x.npy", "w+", np.int8, (n, p))
        for row in x:
            row[:] = (rng.integers(256, size=(2, p), dtype=np.uint8) < thresholds).sum(axis=0)
        np.save(f"{folder}/y.npy", np.exp(0.3 * x[:, :: p // 10].sum(axis=1) + rng.normal(size=n)))
        x.flush()
        del x, row
        rows = {how: alone(_fit_genotypes, folder, how) for how in ("an array", "a memory map")}
    table = by_row(rows, "input", columns=["fit and test", "peak, GB", "beyond the input, GB"])
    yield Table(table, None, {"fit and test": duration}, ".2f")
    yield at_most("The peak from an array, in GB,", table.iloc[0, 1], 2.2, ".2f")
    yield at_most("The peak beyond a mapped file, in GB,", table.iloc[1, 2], 0.6, ".2f")


def _many_levels(levels: int) -> list[float]:
    data = large_panel(5000).assign(k=np.arange(5000) % levels)
    clustered = nbc("y ~ x1 + C(k)", data).fit(None, **BY_UNIT | {"cov_type": "CR2"})
    interacted = nbc("y ~ C(k) * x1", data).fit(None, bias_correction=True)
    works = (
        lambda: clustered.linear_hypothesis("C(k)").pvalue,
        lambda: interacted.get_margeff("k"),
    )
    return [allocated_bytes(work) / 1e6 for work in works]


def factors() -> Findings:
    """Memory for all levels of a factor.

    The table gives the megabytes that are allocated on 5000 rows.
    """
    rows = {levels: _many_levels(levels) for levels in sized([50, 100, 200], [3, 12])}
    columns = ["a joint CR2 test", "marginal effects, with an interaction"]
    table = by_row(rows, "levels", columns=columns)
    yield Table(table, default=".0f")
    yield at_most("The ratio for four times the levels", table.iloc[-1] / table.iloc[0], 6)


PARTS = [growth, genotypes, factors]
