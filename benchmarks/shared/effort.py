"""How much work a run does: a study's full size, a multiple of its samples, or a tiny size.

`run.py` puts its options in the environment, so that worker processes see them too.
"""

import os
from collections.abc import Iterable
from typing import TypeVar

Value = TypeVar("Value")

IS_TINY = os.environ.get("STUDY_IS_TINY") == "1"
JOBS = int(os.environ.get("STUDY_JOBS", -1))
_MULTIPLE = float(os.environ.get("STUDY_SAMPLES", 1))


def samples(count: int) -> int:
    """Return the number of samples to draw, where a full run draws `count`."""
    return 2 if IS_TINY else max(2, round(count * _MULTIPLE))


def sized(full: Value, tiny: Value) -> Value:
    """Return a setting, such as a number of rows, that a tiny run replaces."""
    return tiny if IS_TINY else full


def cases(every: Iterable[Value]) -> list[Value]:
    """Return all of a study's cases, or in a tiny run the first and the last."""
    listed = list(every)
    return [listed[0], listed[-1]] if IS_TINY and len(listed) > 2 else listed
