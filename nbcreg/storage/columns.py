"""A design matrix in a saved file, where each block stays as compact as it is in memory."""

from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.stored import KINDS
from ..estimation.blocks import Coded, Compressed, Dense, StoredBlock
from ..estimation.store import ColumnStore
from .migrations import Document


def describe_store(store: ColumnStore) -> Any:
    """Return the document of a store. That of one array of doubles is the array itself."""
    if store.plain is not None:
        return store.plain
    return {
        "blocks": [_describe_block(block) for block in store.blocks],
        "owner": store.owner,
        "place": store.place,
        "memory_limit": store.memory_limit,
    }


def _describe_block(block: StoredBlock) -> Document:
    if isinstance(block, Dense):
        return {"kind": "dense", "values": block.values}
    if isinstance(block, Coded):
        return {"kind": "coded", "codes": block.codes, "width": block.width, "values": block.values}
    matrix = block.values
    arrays = {"values": matrix.data, "rows": matrix.indices, "starts": matrix.indptr}
    return {"kind": "compressed", "shape": list(matrix.shape)} | arrays


def restore_store(described: Any) -> ColumnStore | None:
    """Rebuild a store, or return None if its arrays do not fit together.

    The kernels do not check their indices, so every index is checked here.
    """
    if isinstance(described, np.ndarray):
        return ColumnStore.of(described) if described.ndim == 2 else None
    try:
        blocks = tuple(_restore_block(block) for block in described["blocks"])
        owner, place = (described[key].astype(np.intp) for key in ("owner", "place"))
        heights, widths = np.array([block.shape for block in blocks]).T
        is_inside = (owner >= 0) & (place >= 0) & (place < widths[owner])
    except (ValueError, IndexError):
        return None
    if np.ptp(heights) or not is_inside.all() or not owner.shape == place.shape == (owner.size,):
        return None
    return ColumnStore(blocks, owner, place, described["memory_limit"])


def _restore_block(described: Document) -> StoredBlock:
    """Rebuild a block, and raise ValueError if it is not a valid one."""
    values = described["values"]
    if described["kind"] == "compressed":
        arrays = values, described["rows"], described["starts"]
        return Compressed.of(sparse.csc_matrix(arrays, tuple(described["shape"])))
    if described["kind"] == "dense":
        dtype = values.dtype.newbyteorder("=")
        if values.ndim == 2 and dtype in KINDS:
            return Dense(np.asfortranarray(values, dtype))
    else:
        codes, width = described["codes"].astype(np.int32), described["width"]
        is_by_row = codes.ndim == 1 and (values is None or values.shape == codes.shape)
        if is_by_row and -1 <= codes.min() <= codes.max() < width:
            return Coded(codes, width, None if values is None else values.astype(float))
    raise ValueError("The block's arrays do not fit together.")
