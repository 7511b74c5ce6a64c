"""Products with the standardized design matrix Z, through which all kernels read the data.

The matrix is stored once, in the user's units (stored.pyx), and is standardized as it is read.
estimation/design.py wraps this module for the Python code.
"""

cimport cython
from libc.math cimport sqrt

from .runtime cimport (
    BLOCK_ROWS, PREFETCH, Four, Sum, add_to_sum, clear, finish_sum, padded, simd, start_sum,
)
from .sparse cimport Entry, Listing, entries_from, is_sparse
from .stored cimport Column, is_plain, is_strided

import numpy as np

from .._support.positions import as_positions

cdef enum:
    # A column that is not plain is converted to doubles this many rows at a time.
    CHUNK = 4 * BLOCK_ROWS


@cython.final
cdef class StandardColumns:
    """A view of an (n, p) matrix as Z, with z_j = (x_j - center[j]) * inverse_scale[j].

    The columns of Z have mean 0 and variance 1 under the row `weights`, which sum to 1. Methods
    that take `first` and `rows` work on that range of rows, and their vectors have length `rows`.
    """

    def __init__(self, StoredColumns stored, center, inverse_scale, weights):
        self.stored, self.center = stored, center
        self.inverse_scale, self.weights = inverse_scale, weights
        self.rows, self.count = stored.rows, stored.count
        self.norm_bound = 1 / sqrt(weights.min())
        self.sparse = SparseColumns(stored, center, inverse_scale)

    cdef double dot(
        self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t rows, const double *values
    ) noexcept nogil:
        """Return z_j' values."""
        cdef double scratch[CHUNK]
        cdef double total = 0
        cdef Py_ssize_t done = 0, size = rows if is_plain(self.stored.columns + j) else CHUNK
        while done < rows:
            size = min(size, rows - done)
            total += simd.dot(
                size, self.stored.read(j, first + done, size, scratch), self.center[j],
                values + done,
            )
            done += size
        return self.inverse_scale[j] * total

    cdef double sparse_dot(self, Py_ssize_t j, const double *values, double total) noexcept nogil:
        """Return z_j' values over all rows for a sparse column, given the values' `total`."""
        cdef const Listing *listing = self.sparse.listings + j
        cdef const Entry *entry = listing.entries
        cdef const Entry *last = entry + listing.count
        cdef const Entry *end
        cdef double product = 0, even, odd
        while entry < last:  # Sums by blocks keep the rounding error from growing with n.
            end, even, odd = entry + min(<Py_ssize_t> BLOCK_ROWS, last - entry), 0, 0
            while entry + 1 < end:
                even += entry[0].value * values[entry[0].row]
                odd += entry[1].value * values[entry[1].row]
                entry += 2
            if entry < end:
                even += entry.value * values[entry.row]
                entry += 1
            product += even + odd
        return product + self.sparse.base[j] * total

    cdef void add(
        self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t rows, double factor, double *out
    ) noexcept nogil:
        """Add factor * z_j to `out`."""
        cdef double scratch[CHUNK]
        cdef Py_ssize_t done = 0, size = rows if is_plain(self.stored.columns + j) else CHUNK
        while done < rows:
            size = min(size, rows - done)
            simd.add(
                size, self.stored.read(j, first + done, size, scratch), self.center[j],
                factor * self.inverse_scale[j], out + done,
            )
            done += size

    cdef void add_combination(
        self, const Py_ssize_t *columns, const double *slopes, Py_ssize_t count,
        Py_ssize_t first, Py_ssize_t rows, double *out,
    ) noexcept nogil:
        """Add Z[:, columns] @ slopes to `out`, for `count` columns."""
        cdef Py_ssize_t i, j
        cdef const Entry *entry
        cdef double constant = 0, slope
        cdef Sum total
        start_sum(&total, rows, out)
        for i in range(count):
            j, slope = columns[i], slopes[i]
            if slope == 0:
                continue
            if not is_sparse(self.sparse, j):
                if is_plain(self.stored.columns + j):
                    add_to_sum(
                        &total, <const double *> self.stored.columns[j].data + first,
                        self.center[j], slope * self.inverse_scale[j],
                    )
                else:
                    self.add(j, first, rows, slope, out)
                continue
            constant += slope * self.sparse.base[j]
            entry = entries_from(self.sparse, j, first)
            while entry.row < first + rows:
                out[entry.row - first] += slope * entry.value
                entry += 1
        finish_sum(&total)
        for i in range(rows if constant else 0):
            out[i] += constant

    cdef void add_dots(
        self, const Py_ssize_t *columns, Py_ssize_t count, Py_ssize_t first, Py_ssize_t rows,
        const double *values, double *out,
    ) noexcept nogil:
        """Add Z[:, columns]' values to `out`, which has length `count`."""
        cdef Py_ssize_t waiting = 0, done = 0, i, j, a
        cdef Py_ssize_t places[4]
        cdef double products[4]
        cdef const Entry *entry
        cdef double total = 0, product
        cdef bint has_total = False
        cdef Four four
        for i in range(count):
            j = columns[i]
            if i < done:  # It was part of a run.
                continue
            if is_sparse(self.sparse, j):
                if not has_total:
                    total, has_total = simd.sum(rows, values), True
                entry, product = entries_from(self.sparse, j, first), self.sparse.base[j] * total
                while entry.row < first + rows:
                    product += entry.value * values[entry.row - first]
                    entry += 1
                out[i] += product
                continue
            if not is_plain(self.stored.columns + j):
                a = self.run_length(columns + i, count - i)
                if a < SHORTEST_RUN:
                    out[i] += self.dot(j, first, rows, values)
                else:
                    self.add_run_dots(j, a, first, rows, values, out + i)
                    done = i + a
                continue
            places[waiting] = i
            four.x[waiting] = <const double *> self.stored.columns[j].data + first
            four.center[waiting], four.factor[waiting] = self.center[j], self.inverse_scale[j]
            waiting = (waiting + 1) % 4
            if not waiting:
                simd.dot_four(rows, &four, values, products)
                for a in range(4):
                    out[places[a]] += products[a]
        for a in range(waiting):
            out[places[a]] += self.dot(columns[places[a]], first, rows, values)

    cdef Py_ssize_t run_length(self, const Py_ssize_t *columns, Py_ssize_t count) noexcept nogil:
        """Return how many of `columns`, from the first on, lie side by side in each stored row."""
        cdef const Column *column = self.stored.columns + columns[0]
        cdef Py_ssize_t width = 1
        if not is_strided(column):
            return 0
        while (
            width < min(count, <Py_ssize_t> LONGEST_RUN) and columns[width] == columns[0] + width
            and column[width].data == column.data + width * column.size
            and column[width].step == column.step and column[width].kind == column.kind
        ):
            width += 1
        return width

    cdef void add_run_dots(
        self, Py_ssize_t j, Py_ssize_t width, Py_ssize_t first, Py_ssize_t rows,
        const double *values, double *out,
    ) noexcept nogil:
        """Do as `add_dots` does for the run of `width` columns from j on, row by row."""
        cdef const Column *column = self.stored.columns + j
        cdef double row[LONGEST_RUN]
        cdef double sums[LONGEST_RUN]
        cdef const char *data = column.data + first * column.step
        cdef Py_ssize_t i, a
        clear(sums, width)
        for i in range(rows):
            for a in range((width * column.size + 63) // 64 if i + 4 < rows else 0):
                PREFETCH(data + 4 * column.step + 64 * a)
            simd.widen(width, data, column.size, column.kind, row)
            simd.add(width, &self.center[j], 0, -1, row)
            simd.add(width, row, 0, values[i], sums)
            data += column.step
        for a in range(width):
            out[a] += sums[a] * self.inverse_scale[j + a]

    cdef void pack(
        self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t rows, double *out
    ) noexcept nogil:
        """Copy z_j to `out`, and pad it with zeros to a multiple of 8 rows."""
        cdef const Entry *entry
        cdef double base
        cdef Py_ssize_t i
        if is_plain(self.stored.columns + j) or not is_sparse(self.sparse, j):
            simd.pack(
                rows, self.stored.read(j, first, rows, out), self.center[j], self.inverse_scale[j],
                out,
            )
        else:
            entry, base = entries_from(self.sparse, j, first), self.sparse.base[j]
            for i in range(rows):
                out[i] = base
            while entry.row < first + rows:
                out[entry.row - first] += entry.value
                entry += 1
        clear(out + rows, padded(rows) - rows)

    def combine(self, given_columns, const double[::1] slopes):
        """Return Z[:, columns] @ slopes, with shape (n,)."""
        cdef const Py_ssize_t[::1] columns = as_positions(given_columns)
        result = np.zeros(self.rows)
        cdef double[::1] out = result
        if columns.shape[0]:
            with nogil:
                self.add_combination(
                    &columns[0], &slopes[0], columns.shape[0], 0, self.rows, &out[0]
                )
        return result

    def products(self, given_columns, const double[::1] values):
        """Return Z[:, columns]' values, for `values` of shape (n,). No weights are applied."""
        cdef const Py_ssize_t[::1] columns = as_positions(given_columns)
        result = np.zeros(columns.shape[0])
        cdef double[::1] out = result
        if columns.shape[0]:
            with nogil:
                self.add_dots(&columns[0], columns.shape[0], 0, self.rows, &values[0], &out[0])
        return result
