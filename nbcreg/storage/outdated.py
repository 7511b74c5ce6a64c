"""Telling the reader of an older file that a later release corrected results like it.

A result lists the corrections that concern it in its method `_corrections`. It lists one only if
its own design is of the kind that was wrong, so that a file whose numbers were right opens in
silence.
"""

import importlib
import re
from typing import Any, NamedTuple

from .._support.warnings import InferenceWarning, warn


class Correction(NamedTuple):
    """A wrong result that `release` corrected. `subject` completes "Release 0.5.0 corrected"."""

    release: str
    subject: str


def warn_if_outdated(result: Any, release: str) -> None:
    """Warn of the corrections that concern a result which `release` computed.

    The result then remembers that release, so that saving it again does not make it look current.
    """
    if release == importlib.import_module("nbcreg").__version__:
        return
    later = [
        f"Release {correction.release} corrected {correction.subject}."
        for correction in result._corrections()
        if _numbers(correction.release) > _numbers(release)
    ]
    if not later:
        return
    object.__setattr__(result, "_computed_by", release)  # Some results are frozen dataclasses.
    warn(
        InferenceWarning(
            f"This result was saved by nbcreg {release}. {' '.join(later)} Fit the model again "
            "and repeat the call before you rely on it. The manual's page on upgrading has the "
            "details."
        )
    )


def _numbers(release: str) -> list[int]:
    """Return a release's major, minor and patch numbers, by which releases are ordered."""
    return [int(number) for number in re.findall(r"\d+", release)[:3]]
