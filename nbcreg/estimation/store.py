"""The design matrix, with each column kept in the form in which it came."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from .._kernels.stored import StoredColumns
from .._support.typing import Array
from .blocks import ALL_ROWS, CHUNK_ENTRIES, Compressed, Dense, StoredBlock

# The default limit on the size of a design matrix, in bytes.
MEMORY_LIMIT = 4e9


@dataclass(frozen=True, eq=False)
class ColumnStore:
    """An (n, p) matrix whose columns lie in dense, compressed or coded blocks. It never changes.

    As dense doubles the matrix may be thousands of times larger than it is here, so ask only for
    what is needed:

    - ``store[:, columns]``, ``store[:, j]`` and ``store[rows, columns]`` give a few entries as an
      array of doubles. Unlike in NumPy, two arrays pick a rectangle. Do not write to the result
      unless it was picked by an array, since a slice may be a view.
    - `take`, `replacing` and `side_by_side` give another store, which is as compact as this one.
    - `extremes`, `moments`, `chunks`, ``store @ slopes`` and ``values @ store`` read all columns in
      bounded memory. For standardized products, see `Design.standard`.
    - `dense` gives the whole matrix, if `memory_limit` allows it.

    Attributes
    ----------
    blocks : tuple of Dense, Compressed or Coded
        The blocks, each of n rows. Stores share them, so some of their columns may be unused.
    owner, place : ndarray of int, (p,)
        Column j is column `place[j]` of block `owner[j]`.
    memory_limit : float
        The most bytes that the matrix may take when it is made dense.
    """

    blocks: tuple[StoredBlock, ...]
    owner: Array
    place: Array
    memory_limit: float = MEMORY_LIMIT

    @classmethod
    def of(cls, matrix: Any, memory_limit: float = MEMORY_LIMIT) -> "ColumnStore":
        """Return the store of one block, sparse matrix or (n, p) array. A store is returned as is.

        An array is held as column-major doubles, and is not copied if it is so already. Column j of
        a store is column `place[j]` of its storage block `owner[j]`, and here there is one block.
        """
        if isinstance(matrix, ColumnStore):
            return matrix
        if sparse.issparse(matrix):
            matrix = Compressed.of(matrix)
        elif isinstance(matrix, np.ndarray):
            matrix = Dense(np.require(matrix, float, ["F", "A"]))
        p = matrix.shape[1]
        return cls(
            blocks=(matrix,),
            owner=np.zeros(p, np.intp),
            place=np.arange(p),
            memory_limit=memory_limit,
        )

    @classmethod
    def of_blocks(
        cls, placed: Sequence[tuple[StoredBlock, Array]], memory_limit: float
    ) -> "ColumnStore":
        """Return the store of these blocks, each given with its columns' numbers in the matrix."""
        owner, place = np.empty((2, sum(len(columns) for _, columns in placed)), np.intp)
        for number, (_, columns) in enumerate(placed):
            owner[columns], place[columns] = number, np.arange(len(columns))
        return cls(tuple(block for block, _ in placed), owner, place, memory_limit)

    @classmethod
    def side_by_side(cls, parts: Sequence[Any]) -> "ColumnStore":
        """Join stores or (n, k) arrays, without copying. The first one's limit is kept.

        Column j of a store is column `place[j]` of its block `owner[j]`, so each store's `owner` is
        shifted by the number of blocks before it.
        """
        stores = [cls.of(part) for part in parts]
        stores = [stores[0], *(store for store in stores[1:] if store.shape[1])]
        firsts = np.cumsum([0, *(len(store.blocks) for store in stores)])
        return cls(
            tuple(block for store in stores for block in store.blocks),
            np.concatenate([store.owner + firsts[i] for i, store in enumerate(stores)]),
            np.concatenate([store.place for store in stores]),
            stores[0].memory_limit,
        )

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached attributes out of a pickle, as some hold addresses in memory."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def shape(self) -> tuple[int, int]:
        return self.blocks[0].shape[0], len(self.owner)

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def size(self) -> int:
        """The number of entries, n p, whether or not they are stored."""
        return self.shape[0] * self.shape[1]

    @property
    def nbytes(self) -> int:
        """The memory that the blocks take."""
        return sum(block.nbytes for block in self.blocks)

    @cached_property
    def plain(self) -> Array | None:
        """The matrix itself if it is stored as one array of doubles, and otherwise None."""
        block = self.blocks[0]
        if len(self.blocks) > 1 or not isinstance(block, Dense) or block.values.dtype != float:
            return None
        return block.values if np.array_equal(self.place, np.arange(block.shape[1])) else None

    @cached_property
    def stored(self) -> StoredColumns:
        """The same matrix in the form that the compiled code reads.

        Each storage block is registered as dense or as sparse. Its columns `places` are the
        matrix's columns `positions`.
        """
        stored = StoredColumns(*self.shape)
        for block, places, positions in self.parts():
            if isinstance(block, Dense):
                stored.add_dense(block.values, places, positions)
            else:
                stored.add_compressed(block.compressed(), places, positions)
        return stored

    def parts(self, columns: Any = slice(None)) -> Iterator[tuple[StoredBlock, Array, Array]]:
        """Yield each storage block that holds some of `columns`, with two arrays of equal length.

        The first has those columns' numbers within the block, and the second their positions among
        `columns`. Column j of the matrix is column `place[j]` of block `owner[j]`.
        """
        owner, place = self.owner[columns], np.ascontiguousarray(self.place[columns])
        if len(self.blocks) == 1:
            yield self.blocks[0], place, np.arange(len(place))
            return
        for number in np.flatnonzero(np.bincount(owner)).tolist():
            positions = np.flatnonzero(owner == number)
            yield self.blocks[number], place[positions], positions

    def __getitem__(self, key: Any) -> Array:
        """Return `matrix[rows, columns]` as dense doubles, gathered from the storage blocks.

        Each index is a slice, a mask, a number or an array. Unlike in NumPy, two arrays pick a
        rectangle. If the matrix is stored as one array, `plain`, a slice of it may be a view.
        """
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        if self.plain is not None and (isinstance(rows, slice) or isinstance(columns, slice)):
            return self.plain[rows, columns]
        n, p = self.shape
        at_rows: Any = rows if isinstance(rows, slice) else _numbers(rows, n)
        at_columns = _numbers(columns, p)
        shape = len(range(n)[rows] if isinstance(rows, slice) else at_rows), len(at_columns)
        # A low memory_limit is meant for the whole design, and does not bar the selected columns.
        self._check_size(shape, max(self.memory_limit, MEMORY_LIMIT), "This step")
        result = np.empty(shape, order="F")
        for block, places, positions in self.parts(at_columns):
            result[:, positions] = block.read(at_rows, places)
        return result[_kept_axis(rows), _kept_axis(columns)]

    def _check_size(self, shape: tuple[int, int], limit: float, need: str) -> None:
        """Raise if a dense array of this shape is larger than both `limit` and the store."""
        if (size := 8.0 * shape[0] * shape[1]) > limit and size > self.nbytes:
            raise ValueError(
                f"{need} needs {shape[1]:,} columns as dense numbers. They would take "
                f"{size / 1e9:.3g} GB, which passes memory_limit={self.memory_limit:.3g} bytes. "
                "Raise memory_limit, or give fewer columns."
            )

    def check_dense(self, n_columns: int, need: str) -> None:
        """Raise if `memory_limit` does not allow so many dense columns. `need` is as in `dense`."""
        self._check_size((len(self), n_columns), self.memory_limit, need)

    def dense(self, need: str) -> Array:
        """Return the whole matrix as doubles, not to be written to, or raise if it is too large.

        `need` names the option that needs it, such as "absorb=", for the error's message.
        """
        self.check_dense(self.shape[1], need)
        if self.plain is not None:
            return self.plain
        result = np.empty(self.shape, order="F")
        for columns, values in self.chunks():
            result[:, columns] = values
        return result

    def is_sparse(self) -> Array:
        """Return whether each column is stored without its zeros."""
        return np.array([not isinstance(block, Dense) for block in self.blocks])[self.owner]

    def compressed(self) -> Any:
        """Return the matrix in SciPy's CSC form. All of its columns must be sparse."""
        parts: list[Any] = list(self.parts())
        matrix = sparse.hstack([block.compressed()[:, places] for block, places, _ in parts], "csc")
        return matrix[:, np.argsort(np.concatenate([positions for _, _, positions in parts]))]

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """Yield all columns, a few at a time, as a slice of their numbers and an (n, k) array."""
        n, p = self.shape
        width = max(CHUNK_ENTRIES // max(n, 1), 1)
        for start in range(0, p, width):
            columns = slice(start, min(start + width, p))
            yield columns, self[:, columns]

    def take(self, rows: Any = ALL_ROWS, columns: Any = slice(None)) -> "ColumnStore":
        """Return the store of some rows and columns. With all rows, nothing is copied.

        Column j is column `place[j]` of block `owner[j]`, so choosing columns only subsets those
        two arrays. Choosing rows copies from each block the distinct columns that are needed.
        """
        owner, place = self.owner[columns], self.place[columns]
        if isinstance(rows, slice) and rows == ALL_ROWS:
            return replace(self, owner=owner, place=place)
        rows = rows if isinstance(rows, slice) else _numbers(rows, len(self))
        blocks: list[StoredBlock] = []
        owner, place = owner.copy(), place.copy()
        for block, places, positions in self.parts(columns):
            distinct, place[positions] = np.unique(places, return_inverse=True)
            owner[positions] = len(blocks)
            blocks.append(block.take(rows, distinct))
        # A store without columns keeps one empty block, which tells its number of rows.
        return ColumnStore(
            tuple(blocks) or (self.blocks[0].take(rows, place),), owner, place, self.memory_limit
        )

    def replacing(self, columns: Array, values: Any = None) -> "ColumnStore":
        """Return the store with `columns` replaced by the (n, k) `values`, or else by zeros."""
        n, p = self.shape
        if values is None:
            values = Compressed(sparse.csc_matrix((n, len(columns))))
        order = np.arange(p)
        order[columns] = p + np.arange(len(columns))
        return ColumnStore.side_by_side([self, values]).take(columns=order)

    def extremes(self) -> tuple[Array, Array]:
        """Return each column's least and greatest value. Both are NaN if it holds a NaN."""
        least, greatest = np.empty((2, self.shape[1]))
        for block, places, positions in self.parts():
            least[positions], greatest[positions] = (each[places] for each in block.extremes())
        return least, greatest

    def varies(self) -> Array:
        """Return whether each column holds more than one value."""
        least, greatest = self.extremes()
        return least < greatest

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """Return each column's mean and variance under `weights`, which need not sum to 1."""
        # The kernel also takes products with two given vectors, which are not needed here.
        means, variances, *_ = self.stored.moments(
            weights / weights.sum(), np.zeros((2, len(self)))
        )
        return means, variances

    def exclusive_runs(self, columns: Array) -> Array:
        """Number the runs of consecutive `columns` of which no two are nonzero in the same row.

        An entry of -1 among `columns` starts a new run, and has no rows itself.
        """
        return self.stored.exclusive_runs(np.ascontiguousarray(columns, np.intp))

    def __matmul__(self, slopes: Array) -> Array:
        """Return the matrix's product with p `slopes`. Equal rows give exactly equal numbers."""
        product = np.zeros(len(self))
        for block, places, positions in self.parts():
            # One slope for each of the block's columns: 0 if it is unused, and a sum if it is used
            # twice.
            product += block.times(np.bincount(places, slopes[positions], block.shape[1]))
        return product

    # This makes ``array @ store`` call the next method, and other arithmetic raise.
    __array_ufunc__ = None

    def __rmatmul__(self, values: Array) -> Array:
        """Return the products of `values`, of shape (n,) or (k, n), with the p columns."""
        products = np.empty((*values.shape[:-1], self.shape[1]))
        for block, places, positions in self.parts():
            products[..., positions] = block.products(values)[..., places]
        return products

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NoReturn:
        """Raise, or NumPy would read the store row by row as if it were a list."""
        raise TypeError("A ColumnStore is no array. Ask it for some columns, or call dense().")


def _numbers(index: Any, count: int) -> Array:
    """Return the numbers that a slice, a mask, a number or an array picks among `count`."""
    if isinstance(index, slice):
        return np.arange(*index.indices(count))
    index = np.ravel(index)
    if index.dtype == bool:
        return np.flatnonzero(index)
    return np.where(index < 0, index + count, index).astype(np.intp)


def _kept_axis(index: Any) -> Any:
    """Return the index that drops an axis which was picked by one number, as NumPy does."""
    return 0 if isinstance(index, int | np.integer) else slice(None)
