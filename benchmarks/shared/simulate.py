"""Seeded simulations, whose results do not depend on the number of cores."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import joblib
import numpy as np

from shared.effort import JOBS

SEED = 2026


def _quietly(work: Callable, *arguments: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return work(*arguments)


def in_parallel(work: Callable, items: Iterable, *arguments: Any) -> list:
    """Return `work(item, *arguments)` for each item, with warnings ignored."""
    return joblib.Parallel(JOBS)(joblib.delayed(_quietly)(work, own, *arguments) for own in items)


def repeat(work: Callable, count: int, *arguments: Any, seed: int = SEED) -> np.ndarray:
    """Return `work(generator, *arguments)` for `count` seeded generators, one in each row."""
    generators = (np.random.default_rng([seed, sample]) for sample in range(count))
    return np.array(in_parallel(work, generators, *arguments))


def rates(work: Callable, count: int, *arguments: Any) -> np.ndarray:
    """Return the percentage of samples in which each event that `work` returns occurs."""
    return 100 * repeat(work, count, *arguments).mean(axis=0)


@contextmanager
def recorded_warnings() -> Iterator[list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def mentions(caught: list[warnings.WarningMessage], phrase: str) -> bool:
    return any(phrase in str(warning.message) for warning in caught)
