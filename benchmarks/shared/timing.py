"""Measure time and memory. Resident memory is read from /proc, which needs Linux."""

import multiprocessing
import statistics
import time
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from shared.effort import sized
from shared.findings import Table, by_row

Timer = Callable[[], float]


def timer(work: Callable[[], object], warm: bool = True) -> Timer:
    """Return a function that times `work`, by default after one run that is not counted."""

    def seconds() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    if warm:
        work()
    return seconds


def in_turns(rounds: int, *timers: Timer) -> list[float]:
    """Return the median times. Taking turns spreads a machine's slow spells over all of them."""
    times = [[seconds() for seconds in timers] for _ in range(sized(rounds, 1))]
    return [statistics.median(own) for own in zip(*times, strict=True)]


def cpu_seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    """Return the processor time of `work`, summed over threads, and its result."""
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def ratio(value: float) -> str:
    """Return a ratio to two significant digits."""
    return f"{float(f'{value:.2g}'):g}"


def comparison(times: dict[Any, list[float]], *labels: str, other: str = "the other") -> Table:
    """Return the table of pairs of times, nbcreg's and the other's, with their ratio."""
    frame = by_row(times, *labels, columns=["nbcreg", other])
    return Table(frame.assign(ratio=frame.nbcreg / frame[other]), None, {"ratio": ratio}, duration)


def allocated_bytes(work: Callable[[], object]) -> int:
    """Return the peak size of the arrays and other objects that `work` allocates."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def peak_bytes() -> int:
    """Return this process's largest resident memory so far."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def added_bytes(work: Callable[[], object]) -> int:
    """Return how far `work` raises the resident memory above its present size."""
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak to the present size.
    before = peak_bytes()
    work()
    return peak_bytes() - before


def _on_one_thread(work: Callable, *arguments: Any) -> Any:
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        return work(*arguments)


def alone(work: Callable, *arguments: Any) -> Any:
    """Return the result of `work` in a new process, whose peak memory is then its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_on_one_thread, work, *arguments).result()
