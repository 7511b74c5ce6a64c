"""The kinds of result that can be stored, and the conversion of each to and from plain data."""

import importlib
from typing import Any, ClassVar

import pandas as pd

from .archive import to_bytes, write_archive
from .migrations import Document

_CLASSES: dict[str, type["StoredResult"]] = {}


class StoredResult:
    """A result whose pickle holds a document of the public file format, and no private name.

    A subclass names its `kind` in its class statement, and converts to and from a document. The
    kind and the document's keys are part of the format: see docs/saving.md.
    """

    _kind: ClassVar[str]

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

    def save(self, fname: Any) -> None:
        """Save this result as plain data, which `nbcreg.load` opens in any later release.

        Parameters
        ----------
        fname : path or binary file
            An existing file is replaced only once the new one is complete.
        """
        write_archive({"kind": self._kind, "result": self._to_document()}, fname)

    def __reduce__(self) -> tuple[Any, ...]:
        archive = to_bytes({"kind": self._kind, "result": self._to_document()})
        # A pickle names a function by its public address, which lies above this layer.
        return importlib.import_module("nbcreg").load, (archive,)


class StoredFields(StoredResult):
    """A result whose document is its attributes, which are also its constructor's arguments."""

    def _to_document(self) -> Document:
        return dict(vars(self))

    @classmethod
    def _from_document(cls, document: Document) -> Any:
        return cls(**document)


def restore_result(document: Document) -> Any:
    """Build the public object that `document` describes."""
    return _CLASSES[document["kind"]]._from_document(document["result"])


def describe_frame(frame: pd.DataFrame | None) -> Document | None:
    """Return a frame with its index, which the encoding of a bare frame leaves out."""
    return None if frame is None else {"index": frame.index, "columns": frame}


def restore_frame(document: Document | None) -> Any:
    """Undo `describe_frame`."""
    return None if document is None else document["columns"].set_axis(document["index"])
