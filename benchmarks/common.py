"""Timing, and the tables that the benchmarks print."""

import os
import platform
import re
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

import nbcreg
from nbcreg._kernels import runtime

Timer = Callable[[], float]


def timer(work: Callable[[], object], warm: bool = True) -> Timer:
    """Return what times `work`, by default after one run that is not counted."""

    def seconds() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    if warm:
        work()
    return seconds


def in_turns(rounds: int, *timers: Timer) -> list[float]:
    """Return the median times. Taking turns spreads a machine's slow spells over all of them."""
    times = [[seconds() for seconds in timers] for _ in range(rounds)]
    return [statistics.median(own) for own in zip(*times, strict=True)]


def duration(value: float) -> str:
    return f"{1000 * value:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def row(work: str, ours: float, peer: float) -> dict[str, str]:
    times = {"nbcreg": duration(ours), "peer": duration(peer)}
    return {"work": work, **times, "ratio": f"{float(f'{ours / peer:.2g}'):g}×"}


def show(title: str, table: pd.DataFrame | list[dict]) -> None:
    """Print a Markdown table."""
    frame = pd.DataFrame(table).fillna("").astype(str)
    lines = [list(frame.columns), ["---"] * frame.shape[1], *frame.to_numpy().tolist()]
    print(f"\n### {title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def environment() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ", ".join(f"{n} {version(n)}" for n in ("numpy", "scipy", "pandas", "statsmodels"))
    return (
        f"{found.group(1) if found else platform.processor()}, {joblib.cpu_count()} cores, "
        f"{runtime.instruction_set()} kernels; Python {platform.python_version()}, {packages}"
    )


def repeat(work: Callable, count: int, *arguments: object, seed: int = 2026) -> np.ndarray:
    """Return `work(generator, *arguments)` for so many seeded generators, on JOBS cores or all."""

    def quietly(replication: int) -> object:
        warnings.simplefilter("ignore", nbcreg.NbcregWarning)
        return work(np.random.default_rng([seed, replication]), *arguments)

    return np.array(
        joblib.Parallel(int(os.environ.get("JOBS", -1)))(
            joblib.delayed(quietly)(i) for i in range(count)
        )
    )


def run_parts(*parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or else all."""
    print(environment())
    by_name = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or by_name:
        by_name[name]()


def percents(outcomes: np.ndarray) -> str:
    return " / ".join(f"{100 * share:.1f}" for share in np.atleast_1d(outcomes.mean(axis=0)))
