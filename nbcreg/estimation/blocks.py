"""The three ways in which a block of columns is stored: dense, compressed, or as a factor's codes.

`store.py` joins blocks into a design matrix. Throughout, `rows` is a slice or an array of row
numbers, and `columns` is an array of column numbers within the block.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._support.typing import Array

ALL_ROWS = slice(None)
# More dummies than this are stored as codes. Fewer are as quick to read when they are dense.
MOST_DENSE_DUMMIES = 16
# A pass over all columns converts about this many entries to doubles at a time, 16 MB.
CHUNK_ENTRIES = 2_000_000


@dataclass(frozen=True, eq=False)
class Dense:
    """Columns of which every entry is stored.

    Attributes
    ----------
    values : ndarray, (n, width)
        Of float64, float32, int8, uint8 or bool. It is in column-major order, unless it is a
        memory map, which is read as it lies.
    """

    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def read(self, rows: Any, columns: Array) -> Array:
        """Return a copy of these entries, as an array of the block's own dtype."""
        if isinstance(rows, slice):
            return self.values[rows, columns]
        if self.values.flags.f_contiguous and np.array_equal(columns, np.arange(self.shape[1])):
            return self.values.T.take(rows, axis=1).T  # Several times faster than what follows.
        return self.values.T[np.ix_(columns, rows)].T

    def take(self, rows: Any, columns: Array) -> "Dense":
        """Return the block of these rows and columns."""
        return Dense(np.asfortranarray(self.read(rows, columns)))

    def extremes(self) -> tuple[Array, Array]:
        """Return each column's least and greatest value. Both are NaN if it holds a NaN."""
        return self.values.min(axis=0), self.values.max(axis=0)

    def times(self, slopes: Array) -> Array:
        """Return the block's product with a vector of one slope for each column."""
        product = np.zeros(len(self.values))
        for j in np.flatnonzero(slopes).tolist():
            product += np.multiply(self.values[:, j], slopes[j], dtype=float)
        return product

    def products(self, values: Array) -> Array:
        """Return the products of `values`, of shape (n,) or (k, n), with the block's columns."""
        n, width = self.shape
        step = max(CHUNK_ENTRIES // n, 1)
        chunks = (self.values[:, start : start + step] for start in range(0, width or 1, step))
        return np.concatenate([values @ chunk.astype(float, copy=False) for chunk in chunks], -1)


@dataclass(frozen=True, eq=False)
class Compressed:
    """Columns of which only the nonzero entries are stored.

    Attributes
    ----------
    values : scipy.sparse.csc_matrix, (n, width)
        Of float64, with each column's rows in order, and without duplicates or stored zeros.
    """

    values: Any

    @classmethod
    def of(cls, matrix: Any) -> "Compressed":
        """Return a copy of a SciPy sparse matrix of any format, with duplicate entries added up."""
        values = matrix.copy()
        if hasattr(values, "check_format"):  # Converting trusts the indices, as the kernels do.
            values.check_format()
        values = sparse.csc_matrix(values)
        values.sum_duplicates()  # In the matrix's own dtype, as `toarray` adds them.
        values = values.astype(float, copy=False)
        values.eliminate_zeros()
        return cls(values)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def nbytes(self) -> int:
        return self.values.data.nbytes + self.values.indices.nbytes + self.values.indptr.nbytes

    def compressed(self) -> Any:
        """Return the block as a matrix in compressed sparse column form."""
        return self.values

    def read(self, rows: Any, columns: Array) -> Array:
        """Return a dense copy of these rows and columns of the sparse block."""
        if len(columns) == 1:  # SciPy's indexing would take far longer than the copy.
            entries = slice(*self.values.indptr[columns[0] : columns[0] + 2])
            column = np.zeros((self.shape[0], 1))
            column[self.values.indices[entries], 0] = self.values.data[entries]
            return column[rows]
        return self.take(rows, columns).values.toarray(order="F")

    def take(self, rows: Any, columns: Array) -> "Compressed":
        """Return the sparse block of these rows and columns."""
        values = self.values[:, columns]
        if not (isinstance(rows, slice) and rows == ALL_ROWS):
            values = values[rows]
            values.sort_indices()
        return Compressed(values)

    def extremes(self) -> tuple[Array, Array]:
        """Return each column's least and greatest value, counting the zeros."""
        return self.values.min(axis=0).toarray()[0], self.values.max(axis=0).toarray()[0]

    def times(self, slopes: Array) -> Array:
        """Return the block's product with a vector of one slope for each column."""
        return self.values @ slopes

    def products(self, values: Array) -> Array:
        """Return `values @ X` for the block's columns X, given `values` of shape (n,) or (k, n)."""
        return (self.values.T @ values.T).T


@dataclass(frozen=True, eq=False)
class Coded:
    """A factor's dummies, or their products with one variable.

    Attributes
    ----------
    codes : ndarray of int32, (n,)
        The one column in which each row is not 0, or -1 if there is none, as at a reference level.
    width : int
        The number of columns.
    values : ndarray, (n,), or None
        Each row's value in that column. None stands for 1.
    """

    codes: Array
    width: int
    values: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.codes), self.width

    @property
    def nbytes(self) -> int:
        return self.codes.nbytes + (0 if self.values is None else self.values.nbytes)

    def _entries(self) -> tuple[Array, Array, Array]:
        """Return the rows, the columns and the values of the entries that are not 0.

        Row i has its one entry in the column `codes[i]`, or none if that is -1. The entry is
        `values[i]`, or 1 if there are no `values`.
        """
        has_entry = self.codes >= 0
        rows = np.flatnonzero(has_entry if self.values is None else has_entry & (self.values != 0))
        values = np.ones(len(rows)) if self.values is None else self.values[rows]
        return rows, self.codes[rows], values

    def compressed(self) -> Any:
        """Return the block as a matrix in compressed sparse column form."""
        rows, columns, values = self._entries()
        return sparse.csc_matrix((values, (rows, columns)), self.shape)

    def read(self, rows: Any, columns: Array) -> Array:
        """Return a dense copy of these rows and columns of a factor's dummies.

        A row can be coded to only one column, so repeated `columns` are read once and then copied.
        """
        distinct, places = np.unique(columns, return_inverse=True)
        part = self.take(rows, distinct)
        result = np.zeros(part.shape, order="F")
        at_rows, at_columns, values = part._entries()
        result[at_rows, at_columns] = values
        return result if np.array_equal(distinct, columns) else result[:, places]

    def take(self, rows: Any, columns: Array) -> "Coded":
        """Return the block of these rows and columns. The columns must be distinct.

        A row's code is the one column in which it is not 0. It becomes -1, for none, if that column
        is not taken.
        """
        new_code = np.full(self.width + 1, -1, np.int32)  # The last entry is that of the code -1.
        new_code[columns] = np.arange(len(columns))
        values = None if self.values is None else self.values[rows]
        return Coded(new_code[self.codes[rows]], len(columns), values)

    def extremes(self) -> tuple[Array, Array]:
        """Return each column's least and greatest value, counting the zeros."""
        return Compressed(self.compressed()).extremes()

    def times(self, slopes: Array) -> Array:
        """Return the (n,) product of a factor's dummies with one slope for each dummy.

        Each row takes the slope of the column `codes[i]`, times its value there if that is not 1.
        The code -1 stands for no column, and picks the appended 0.
        """
        by_row = np.append(slopes, 0)[self.codes]
        return by_row if self.values is None else by_row * self.values

    def products(self, values: Array) -> Array:
        """Return `values @ X` for the block's columns X, given `values` of shape (n,) or (k, n)."""
        return (self.compressed().T @ values.T).T


StoredBlock = Dense | Compressed | Coded
