"""Writing and reading the saved file: a zip of a JSON document and NumPy arrays.

The format is described in docs/saving.md.
"""

import importlib
import io
import json
import os
import shutil
import uuid
import zipfile
from functools import partial
from typing import IO, Any

import numpy as np

from .completeness import digest, require_old_keys
from .encoding import decode, encode
from .migrations import migrate

FORMAT_VERSION = 5
# NumPy pads the header of an array of bytes to this length.
_ARRAY_HEADER_BYTES = 128


def write_archive(document: dict[str, Any], target: Any) -> None:
    """Write a document to an open file or a path.

    A path is written through a temporary file, so it keeps its old contents if anything fails.
    """
    if hasattr(target, "write"):
        _write(document, target)
        return
    path = os.path.realpath(os.fspath(target))
    folder = os.path.dirname(path)
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"Cannot save to {str(target)!r}: its folder does not exist.")
    temporary = os.path.join(folder, f".nbcreg-{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            _write(document, file)
            file.flush()
            os.fsync(file.fileno())
        if os.path.exists(path):
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
    finally:
        if os.path.exists(temporary):
            os.remove(temporary)


def to_bytes(document: dict[str, Any]) -> bytes:
    """Return the contents of the file that `write_archive` would write."""
    buffer = io.BytesIO()
    _write(document, buffer)
    return buffer.getvalue()


def _write(document: dict[str, Any], file: IO[bytes]) -> None:
    """Write the zip, after checking that the document can be decoded again."""
    arrays: list[np.ndarray] = []
    release = document.get("release") or importlib.import_module("nbcreg").__version__
    content = encode(document | {"release": release}, arrays)
    header = {"format": "nbcreg", "version": FORMAT_VERSION}
    try:
        text = json.dumps(header | {"digest": digest(content), "content": content}, allow_nan=False)
        decode(json.loads(text)["content"], arrays.__getitem__)
    except Exception as error:
        raise ValueError(
            f"This fit cannot be saved, since it could not be read back ({error}). Convert the "
            "data's index and levels to text or numbers before fitting."
        ) from error
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("nbcreg.json", text, zipfile.ZIP_DEFLATED)
        for i, array in enumerate(arrays):
            with archive.open(f"{i}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(source: Any) -> dict[str, Any]:
    """Return the document in a path, an open file or bytes, converted to the current format."""
    label = repr(os.fspath(source)) if isinstance(source, str | os.PathLike) else "The data"
    if isinstance(source, str | os.PathLike):
        os.stat(source)  # A missing file is not a damaged one.
    file = io.BytesIO(source) if isinstance(source, bytes) else source
    try:
        with zipfile.ZipFile(file) as archive:
            _require_outermost(archive)
            header = json.loads(archive.read("nbcreg.json"))
            if header["version"] <= FORMAT_VERSION:
                return _read_document(archive, header)
    except PermissionError:
        raise
    except Exception as error:  # Damage surfaces as almost any kind of error.
        raise ValueError(
            f"{label} is truncated, damaged or not a file from nbcreg's save() ({error}). Copy or "
            "save it again; open a pickle with pickle.load."
        ) from error
    raise ValueError(
        f"{label} has format version {header['version']}, newer than this nbcreg reads "
        f"({FORMAT_VERSION}). Upgrade nbcreg."
    )


def _require_outermost(archive: zipfile.ZipFile) -> None:
    """Raise if the archive is itself an array of another one, whose end is lost.

    A zip is read from its end. A saved test holds its saved fit, so that is what a reader finds
    once the test's own end is cut off.
    """
    start = archive.getinfo("nbcreg.json").header_offset
    if start >= _ARRAY_HEADER_BYTES and archive.fp is not None:
        archive.fp.seek(start - _ARRAY_HEADER_BYTES)
        if archive.fp.read(_ARRAY_HEADER_BYTES).startswith(np.lib.format.MAGIC_PREFIX):
            raise ValueError("its end is missing")


def _read_document(archive: zipfile.ZipFile, header: dict[str, Any]) -> dict[str, Any]:
    """Return the complete document of an archive, in the current format."""
    version = header["version"]
    if version >= 5 and header["digest"] != digest(header["content"]):
        raise ValueError("a part is missing or altered")
    document = decode(header["content"], partial(_read_array, archive))
    if version in (3, 4):
        require_old_keys(document, version)
    return migrate(document, version)


def _read_array(archive: zipfile.ZipFile, number: int) -> np.ndarray:
    with archive.open(f"{number}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        # The zip's checksum is compared only at the member's end. A damaged header can stop short.
        if member.read(1):
            raise ValueError(f"array {number} is longer than its header says")
    return array
