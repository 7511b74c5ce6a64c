"""Parallel execution: threads within one fit, and joblib for independent tasks."""

import importlib
import os
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, TypeVar

import joblib
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")


class RowThreads:
    """A pool of threads that run compiled kernels, which release the GIL, on slabs of rows."""

    def __init__(self, count: int) -> None:
        self._executor = ThreadPoolExecutor(count, thread_name_prefix="nbcreg")

    def run(self, slabs: Sequence[Callable[[], object]], cancel: Callable[[], None]) -> None:
        """Make every call and wait for all. After an error or an interrupt, `cancel` stops them."""
        futures = [self._executor.submit(slab) for slab in slabs]
        try:
            for future in futures:
                future.result()
        except BaseException:
            # Slabs that are still running must stop before their memory is freed.
            cancel()
            for future in futures:
                future.cancel()
            wait(futures)
            raise


@cache
def _row_threads(count: int, process: int) -> RowThreads:
    """Return a shared pool. The cache is keyed by process, since threads do not survive a fork."""
    return RowThreads(count)


def row_threads(n_jobs: int | None) -> RowThreads | None:
    """Return the pool for `n_jobs`, or None for one thread. As in joblib, -1 means all cores."""
    count = joblib.cpu_count() + 1 + n_jobs if n_jobs and n_jobs < 0 else n_jobs or 1
    return _row_threads(count, os.getpid()) if count > 1 else None


def run_on_threads(calls: Sequence[Callable[[], object]], n_jobs: int | None) -> None:
    """Make short kernel calls on this machine, whatever joblib's backend."""
    if (pool := row_threads(n_jobs)) is not None:
        pool.run(calls, cancel=lambda: None)
    else:
        for call in calls:
            call()


class _OneBlasThread:
    """A context manager that limits BLAS to one thread, so that tasks do not compete for cores.

    The limit is global, so it is lifted only when the last caller on any thread has left.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0

    @cached_property
    def _controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit = self._controller.limit(limits=1)
            self._callers += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()


ONE_BLAS_THREAD = _OneBlasThread()


_IMPORTING_TQDM = threading.Lock()


def progress_bar(total: int | None, description: str, progress: bool | None) -> Any:
    """Return a tqdm progress bar. See `Workers` for the meaning of `progress`."""
    # All threads share the warning filters, so they are changed once, and by one thread.
    with _IMPORTING_TQDM:
        if "tqdm.auto" not in sys.modules:
            with warnings.catch_warnings():
                # Without ipywidgets tqdm complains, then draws a text bar that works all the same.
                warnings.filterwarnings("ignore", "IProgress not found")
                importlib.import_module("tqdm.auto")
    from tqdm.auto import tqdm

    # By default `disable` is not passed, so that the variable TQDM_DISABLE can set it.
    options = {"delay": 2} if progress is None else {"disable": not progress}
    return tqdm(total=total, desc=description, **options)


@cache
def _default_sklearn_settings() -> dict[str, Any]:
    """Return the scikit-learn configuration that a new thread starts with."""
    with ThreadPoolExecutor(1) as new_thread:
        return new_thread.submit(sys.modules["sklearn"].get_config).result()


def _changed_sklearn_settings() -> dict[str, Any]:
    """Return the scikit-learn settings that the user has changed in this thread.

    They are local to a thread, so they must be sent along with each task. The result is usually
    empty, and then the workers do not import scikit-learn.
    """
    sklearn = sys.modules.get("sklearn")
    if sklearn is None:
        return {}
    defaults = _default_sklearn_settings()
    return {key: value for key, value in sklearn.get_config().items() if value != defaults[key]}


def _run_batch(
    function: Callable[[Any, Any], list[Result]],
    sklearn_settings: dict[str, Any],
    shared: object,
    batch: Sequence[Any],
) -> list[Result]:
    """Run one batch on a worker, under the caller's scikit-learn settings."""
    if not sklearn_settings:
        return function(shared, batch)
    import sklearn

    with sklearn.config_context(**sklearn_settings):
        return function(shared, batch)


def _make_parallel(n_jobs: int | None, prefer: str) -> joblib.Parallel:
    """Return a joblib runner that suits the backend which the user has configured."""
    try:
        backend = get_active_backend(prefer=prefer)[0]
    except ValueError:
        # joblib refuses a preference for processes under parallel_config(require="sharedmem").
        prefer = "threads"
        backend = get_active_backend(prefer=prefer)[0]
    # Dask frees a worker's copy of the shared data, and sends it again, unless tasks are always
    # waiting for it.
    is_dask = type(backend).__name__ == "DaskDistributedBackend"
    can_stream = getattr(backend, "supports_return_generator", False)
    return joblib.Parallel(
        n_jobs,
        prefer=prefer,
        return_as="generator" if can_stream else "list",
        batch_size=1,
        pre_dispatch="all" if is_dask else "2 * n_jobs",
    )


@dataclass(frozen=True)
class Workers:
    """The settings for running independent tasks, such as folds or bootstrap replications.

    Attributes
    ----------
    n_jobs : int, optional
        The number of workers, as in joblib.
    progress : bool, optional
        Whether to show a progress bar. By default it appears after two seconds.
    """

    n_jobs: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.n_jobs is not None and (not hasattr(self.n_jobs, "__index__") or not self.n_jobs):
            raise ValueError(
                f"n_jobs={self.n_jobs!r} must be a number of cores, -1 for all, or None."
            )

    def map(
        self,
        function: Callable[[Any, Any], list[Result]],
        shared: object,
        batches: Sequence[Sequence[Any]],
        description: str,
        prefer: str = "threads",
    ) -> list[Result]:
        """Call `function(shared, batch)` for each batch, and concatenate the lists in order.

        `shared` is one object for all batches, so Dask sends it to each worker only once.
        `description` labels the progress bar, and `prefer` is joblib's hint for the backend.
        """
        parallel = _make_parallel(self.n_jobs, prefer)
        settings = _changed_sklearn_settings()
        tasks = (joblib.delayed(_run_batch)(function, settings, shared, batch) for batch in batches)
        results: list[Result] = []
        total = sum(map(len, batches))
        with ONE_BLAS_THREAD, progress_bar(total, description, self.progress) as bar:
            for done in parallel(tasks):
                results.extend(done)
                bar.update(len(done))
        return results


def in_batches(items: Sequence[Any], size: int) -> list[Sequence[Any]]:
    """Split `items` into batches of at most `size`.

    The batches shrink toward the end, so that the workers finish at about the same time.
    """
    batches = []
    start = 0
    while start < len(items):
        step = min(size, max((len(items) - start) // 8, size // 5, 1))
        batches.append(items[start : start + step])
        start += step
    return batches
