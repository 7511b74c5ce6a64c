"""The kinds of result that can be stored, and the conversion of each to and from plain data."""

from collections.abc import Callable
from typing import Any

from .migrations import Document

_RESTORERS: dict[str, Callable[[Document], Any]] = {}


def register(kind: str, restore: Callable[[Document], Any]) -> None:
    """Name the function that builds a result from a document of this `kind`."""
    _RESTORERS[kind] = restore


def restore_result(document: Document) -> Any:
    """Build the public object that `document` describes."""
    return _RESTORERS[document["kind"]](document["result"])
