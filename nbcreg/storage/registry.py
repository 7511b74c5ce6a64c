"""The kinds of result that can be stored, and the conversion of each to and from plain data."""

import importlib
from typing import Any, ClassVar

import pandas as pd

from .archive import to_bytes, write_archive
from .migrations import Document
from .outdated import Correction, warn_if_outdated

_CLASSES: dict[str, type["StoredResult"]] = {}


class StoredResult:
    """A result whose pickle holds a document of the public file format, and no private name.

    A subclass names its `kind` in its class statement, and converts to and from a document. The
    kind and the document's keys are part of the format: see docs/saving.md.
    """

    _kind: ClassVar[str]
    # The release behind a loaded result that a later one corrected. None stands for this release.
    _computed_by: str | None = None

    def __init_subclass__(cls, kind: str | None = None, **others: Any) -> None:
        super().__init_subclass__(**others)
        if kind is not None:
            cls._kind = kind
            _CLASSES[kind] = cls

    def _to_document(self) -> Document:
        raise NotImplementedError

    @classmethod
    def _from_document(cls, document: Document) -> Any:
        raise NotImplementedError

    def _corrections(self) -> list[Correction]:
        """Return the corrections of all releases to results like this one: see `outdated`."""
        return []

    def _whole_document(self) -> Document:
        return {"kind": self._kind, "result": self._to_document(), "release": self._computed_by}

    def save(self, fname: Any) -> None:
        """Save this result as plain data, which `nbcreg.load` opens in any later release.

        Parameters
        ----------
        fname : path or binary file
            An existing file is replaced only once the new one is complete.
        """
        write_archive(self._whole_document(), fname)

    def __reduce__(self) -> tuple[Any, ...]:
        archive = to_bytes(self._whole_document())
        # A pickle names a function by its public address, which lies above this layer.
        return importlib.import_module("nbcreg").load, (archive,)


class StoredFields(StoredResult):
    """A result whose document is its attributes, which are also its constructor's arguments."""

    def _to_document(self) -> Document:
        return {name: value for name, value in vars(self).items() if name != "_computed_by"}

    @classmethod
    def _from_document(cls, document: Document) -> Any:
        return cls(**document)


def restore_result(document: Document) -> Any:
    """Build the public object that `document` describes, and warn if it is outdated."""
    result = _CLASSES[document["kind"]]._from_document(document["result"])
    warn_if_outdated(result, document["release"])
    return result


def describe_frame(frame: pd.DataFrame | None) -> Document | None:
    """Return a frame with its index, which the encoding of a bare frame leaves out."""
    return None if frame is None else {"index": frame.index, "columns": frame}


def restore_frame(document: Document | None) -> Any:
    """Undo `describe_frame`."""
    return None if document is None else document["columns"].set_axis(document["index"])
