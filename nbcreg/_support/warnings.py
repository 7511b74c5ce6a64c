"""The package's warnings."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from statsmodels.tools import sm_exceptions


class NbcregWarning(UserWarning):
    """The base of every warning that nbcreg issues."""

    # The same warning in the few words that a table's cell has room for.
    _label = ""


class DataWarning(NbcregWarning):
    """Rows, columns or levels were left out, or look like a mistake."""


class InferenceWarning(NbcregWarning):
    """A p-value or an interval is missing, or should not be taken at face value."""


class ConvergenceWarning(NbcregWarning, sm_exceptions.ConvergenceWarning):
    """The solver stopped before the optimality conditions held."""


class SeparationWarning(NbcregWarning, sm_exceptions.PerfectSeparationWarning):
    """Some columns predict the response perfectly, so their coefficients are unbounded."""


_IS_SILENCED: ContextVar[Callable[[NbcregWarning], bool] | None] = ContextVar(
    "is_silenced", default=None
)


@contextmanager
def silenced(is_silenced: Callable[[NbcregWarning], bool]) -> Iterator[None]:
    """Hold back the package's warnings for which `is_silenced` is true, in this thread alone.

    `warnings.catch_warnings` would change filters that all threads share, and threads that restore
    them in the wrong order leave them changed for good.
    """
    token = _IS_SILENCED.set(is_silenced)
    try:
        yield
    finally:
        _IS_SILENCED.reset(token)


def warn(warning: NbcregWarning) -> None:
    """Issue a warning from the user's line, however deep in the package it arose."""
    if (is_silenced := _IS_SILENCED.get()) and is_silenced(warning):
        return
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def with_label(warning: NbcregWarning, label: str) -> NbcregWarning:
    """Give a warning a short form, such as "rests on one cluster", for a column of notes."""
    warning._label = label
    return warning


class Notes:
    """What a result says about itself: explanatory sentences, and warnings.

    This is the one way to attach a warning to a result. A check returns warnings, the function
    that builds the result adds them here, and the public call ends with `issue`. The result's
    summary then prints every note, so a warning that scrolled past is not lost.
    """

    def __init__(self, notes: Iterable[str | NbcregWarning] = ()) -> None:
        self._by_text: dict[str, str | NbcregWarning] = {}
        self.add(*notes)

    def add(self, *notes: str | NbcregWarning) -> None:
        """Attach sentences or warnings. A text that is already attached is not repeated."""
        for note in notes:
            if not isinstance(self._by_text.get(str(note)), NbcregWarning):
                self._by_text[str(note)] = note

    @property
    def warnings(self) -> list[NbcregWarning]:
        """The notes that are warnings, in the order in which they were added."""
        return [note for note in self._by_text.values() if isinstance(note, NbcregWarning)]

    @property
    def sentences(self) -> list[str]:
        """The text of every note, for a summary."""
        return list(self._by_text)

    @property
    def labels(self) -> list[str]:
        """The short forms of the warnings that have one."""
        return [warning._label for warning in self.warnings if warning._label]

    def issue(self) -> None:
        """Issue each warning from the user's line."""
        for warning in self.warnings:
            warn(warning)
