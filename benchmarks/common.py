"""Timing, and the tables that the benchmarks print."""

import platform
import re
import statistics
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import joblib
import pandas as pd

from nbcreg._kernels import core


def seconds(work: Callable[[], object], repeats: int = 5, warm: bool = True) -> float:
    """Return the median wall time, by default after one run that is not counted."""
    times = []
    for _ in range(repeats + warm):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times[warm:])


def duration(value: float) -> str:
    return f"{1000 * value:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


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
        f"{core.instruction_set()} kernels; Python {platform.python_version()}, {packages}"
    )
