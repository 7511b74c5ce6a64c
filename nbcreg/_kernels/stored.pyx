"""Where each column of the design lies in memory, and how to read it as doubles.

This is the kernels' view of a `ColumnStore` (estimation/store.py). A column is either dense, with
values of any supported type at any spacing, or compressed, with its nonzero values and their rows.
"""

cimport cython
from libc.stdlib cimport calloc, free

from .runtime cimport (
    BLOCK_ROWS, FLOAT32, INT8, UINT8, Buffer, clear, poll, reserve, simd,
)

import numpy as np

from .._support.positions import as_positions

cdef enum:
    # A compressed column is quicker to read as a dense one if over one row in this many is stored.
    CROWDED = 6
    # Dense copies of such columns may take this many entries (32 MB), or as many as are stored.
    SPARE_ENTRIES = 4194304
    # Columns that must be converted are read this many at a time, so that a matrix stored by rows
    # is read in whole cache lines.
    PANEL = 64

# The types in which a dense block can be read.
KINDS = {
    np.dtype(np.float64): FLOAT64,
    np.dtype(np.float32): FLOAT32,
    np.dtype(np.int8): INT8,
    np.dtype(np.uint8): UINT8,
    np.dtype(np.bool_): UINT8,
}


def copy_by_columns(const unsigned char[:, :, :] source, unsigned char[:, :, ::1] target):
    """Copy the bytes of an (n, p) matrix, as (n, p, size), to those of its transpose (p, n, size).

    It works in tiles that fit the cache, unlike NumPy's copy. The size is 1, 4 or 8.
    """
    cdef Py_ssize_t rows = source.shape[0], columns = source.shape[1], size = source.shape[2]
    cdef Py_ssize_t across, down, top, height, step = source.strides[0], i, j
    cdef const unsigned char *values
    cdef unsigned char *out
    cdef double work_done = 0
    with nogil:
        for across in range((columns + 63) // 64):
            for down in range((rows + 127) // 128):
                top = 128 * down
                height = min(128, rows - top)
                for j in range(64 * across, min(64 * across + 64, columns)):
                    values, out = &source[top, j, 0], &target[j, top, 0]
                    if size == 8:
                        for i in range(height):
                            (<double *> out)[i] = (<const double *> (values + i * step))[0]
                    elif size == 4:
                        for i in range(height):
                            (<float *> out)[i] = (<const float *> (values + i * step))[0]
                    else:
                        for i in range(height):
                            out[i] = values[i * step]
                poll(&work_done, 8e4)


@cython.final
cdef class StoredColumns:
    """The addresses of p columns of n rows, which `add_dense` and `add_compressed` fill in.

    In both, column `places[i]` of the block becomes column `positions[i]` of the design.
    """

    def __init__(self, Py_ssize_t n, Py_ssize_t p):
        self.rows, self.count, self.kept_alive = n, p, []
        self.columns = <Column *> calloc(p + 1, sizeof(Column))
        if self.columns == NULL:
            raise MemoryError()

    def __dealloc__(self):
        free(self.columns)

    def add_dense(self, block, given_places, given_positions):
        """Add columns of an aligned array of n rows, whose dtype is among `KINDS`."""
        cdef const Py_ssize_t[::1] places = as_positions(given_places)
        cdef const Py_ssize_t[::1] positions = as_positions(given_positions)
        cdef Py_ssize_t address = block.__array_interface__["data"][0], i
        cdef Py_ssize_t size = block.itemsize, between = block.strides[1]
        cdef Py_ssize_t step = block.strides[0] if self.rows > 1 else size
        cdef int kind = KINDS[block.dtype]
        self.kept_alive.append(block)
        self.has_rows_in_runs |= step != size
        for i in range(places.shape[0]):
            self.columns[positions[i]] = Column(
                <const char *> (address + places[i] * between), NULL, self.rows, step, size, kind
            )

    def add_compressed(self, block, given_places, given_positions):
        """Add columns of a CSC matrix of doubles, with sorted rows and no duplicate entries."""
        cdef const Py_ssize_t[::1] places = as_positions(given_places)
        cdef const Py_ssize_t[::1] positions = as_positions(given_positions)
        # The spare entry gives even an empty block an address.
        is_empty = not len(block.data)
        cdef const double[::1] values = np.ascontiguousarray([0.0] if is_empty else block.data)
        cdef const int32_t[::1] rows = np.ascontiguousarray(
            [0] if is_empty else block.indices, np.int32
        )
        cdef const Py_ssize_t[::1] starts = block.indptr.astype(np.intp)
        cdef Py_ssize_t spare = max(<Py_ssize_t> SPARE_ENTRIES, values.shape[0]), i, start, count
        cdef double[::1] copy
        self.kept_alive += [values, rows]
        for i in range(places.shape[0]):
            start = starts[places[i]]
            count = starts[places[i] + 1] - start
            self.columns[positions[i]] = Column(
                <const char *> (&values[0] + start), &rows[0] + start, count, 8, 8, FLOAT64
            )
            if CROWDED * count > self.rows and spare >= self.rows:
                copy, spare = np.empty(self.rows), spare - self.rows
                self.read(positions[i], 0, self.rows, &copy[0])
                self.kept_alive.append(copy)
                self.columns[positions[i]] = Column(
                    <const char *> &copy[0], NULL, self.rows, 8, 8, FLOAT64
                )

    cdef const double *read(
        self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t rows, double *scratch
    ) noexcept nogil:
        """Return `rows` values of column j from row `first` on, in `scratch` unless it is plain."""
        cdef const Column *column = self.columns + j
        cdef Py_ssize_t low = 0, high = column.count, middle
        if is_plain(column):
            return <const double *> column.data + first
        if not column.rows:
            simd.widen(rows, column.data + first * column.step, column.step, column.kind, scratch)
            return scratch
        while low < high:  # Find the first entry at or after row `first`.
            middle = (low + high) // 2
            if column.rows[middle] < first:
                low = middle + 1
            else:
                high = middle
        clear(scratch, rows)
        while low < column.count and column.rows[low] < first + rows:
            scratch[column.rows[low] - first] = (<const double *> column.data)[low]
            low += 1
        return scratch

    def exclusive_runs(self, given_columns):
        """Return the number of each column's run, as `ColumnStore.exclusive_runs` defines it."""
        cdef const Py_ssize_t[::1] columns = as_positions(given_columns)
        cdef Py_ssize_t n = self.rows, run = 0, count, a, i
        result = np.empty(columns.shape[0], np.intp)
        cdef Py_ssize_t[::1] runs = result
        cdef Py_ssize_t[::1] last_run = np.full(n, -1, np.intp)  # The last run to cover each row.
        cdef int32_t[::1] found = np.empty(n + 1, np.int32)
        cdef double[::1] scratch = np.empty(n)
        cdef const int32_t *rows
        cdef const double *x
        cdef bint overlaps
        cdef double work_done = 0
        for a in range(columns.shape[0]):
            if columns[a] < 0:
                run += 1
                runs[a] = run
                continue
            rows, count = self.columns[columns[a]].rows, self.columns[columns[a]].count
            poll(&work_done, 4 * count)
            if not rows:
                x, rows, count = self.read(columns[a], 0, n, &scratch[0]), &found[0], 0
                for i in range(n):
                    found[count] = i
                    count += x[i] != 0
            overlaps = False
            for i in range(count):
                overlaps |= last_run[rows[i]] == run
            run += overlaps
            runs[a] = run
            for i in range(count):
                last_run[rows[i]] = run
        return result

    def moments(self, const double[::1] weights, const double[:, ::1] probes):
        """Return a (4, p) array: each column's weighted mean, variance, and two fingerprints.

        The n `weights` sum to 1. A fingerprint is the centred column's product with a row of the
        (2, n) `probes`, and serves to find duplicate columns.
        """
        cdef Py_ssize_t n = self.rows, p = self.count, j = 0, width, block, first, a
        cdef Py_ssize_t widest = min(<Py_ssize_t> PANEL, SPARE_ENTRIES // n + 1), stride = n + 8
        result = np.empty((4, p))
        cdef double[:, ::1] out = result
        cdef Vectors by_row = Vectors(
            &weights[0], &probes[0, 0], &probes[1, 0],
            simd.sum(n, &probes[0, 0]), simd.sum(n, &probes[1, 0]),
        )
        cdef Buffer buffer = Buffer(NULL, NULL, 0)
        cdef double *panel
        cdef double work_done = 0
        try:
            with nogil:
                while j < p:
                    width = 0
                    while j + width < p and width < widest and is_strided(self.columns + j + width):
                        width += 1
                    if width:
                        panel = reserve(&buffer, width * stride)
                        for block in range((n + BLOCK_ROWS - 1) // BLOCK_ROWS):
                            first = block * BLOCK_ROWS
                            for a in range(width):
                                self.read(
                                    j + a, first, min(<Py_ssize_t> BLOCK_ROWS, n - first),
                                    panel + a * stride + first,
                                )
                        for a in range(width):
                            dense_moments(panel + a * stride, n, &by_row, &out[0, j + a], p)
                    elif not compressed_moments(self.columns + j, n, &by_row, &out[0, j], p):
                        panel = NULL if is_plain(self.columns + j) else reserve(&buffer, n)
                        dense_moments(self.read(j, 0, n, panel), n, &by_row, &out[0, j], p)
                    poll(&work_done, 5 * self.columns[j].count * max(width, 1))
                    j += max(width, 1)
        finally:
            free(buffer.memory)
        return result


# The vectors that `moments` multiplies the columns by, and the sums of the two probes.
ctypedef struct Vectors:
    const double *weights
    const double *probe
    const double *second_probe
    double probe_sum, second_probe_sum


cdef void dense_moments(
    const double *x, Py_ssize_t n, const Vectors *by_row, double *out, Py_ssize_t stride
) noexcept nogil:
    """Write the four numbers of `moments` for the n values x, `stride` apart."""
    # Measuring from the first value makes a constant column's variance exactly 0.
    cdef double mean = x[0] + simd.dot(n, x, x[0], by_row.weights)
    out[0], out[stride] = mean, simd.spread(n, x, mean, by_row.weights)
    out[2 * stride] = simd.dot(n, x, mean, by_row.probe)
    out[3 * stride] = simd.dot(n, x, mean, by_row.second_probe)


cdef bint compressed_moments(
    const Column *column, Py_ssize_t n, const Vectors *by_row, double *out, Py_ssize_t stride
) noexcept nogil:
    """Do as `dense_moments` does from a compressed column's entries alone, or else return False.

    The zeros' weight is 1 less that of the entries, which is accurate only if it is not small.
    """
    if not column.rows or CROWDED * column.count > n:
        return False
    cdef const double *values = <const double *> column.data
    cdef double weights[BLOCK_ROWS]
    cdef double share = 0, mean = 0, squares = 0, probed = 0, second_probed = 0
    cdef Py_ssize_t blocks = (column.count + BLOCK_ROWS - 1) // BLOCK_ROWS, block, first, size, i
    # Sums by blocks keep the rounding error from growing with n. The mean takes the first sweep.
    for sweep in range(2):
        for block in range(blocks):
            first = block * BLOCK_ROWS
            size = min(<Py_ssize_t> BLOCK_ROWS, column.count - first)
            for i in range(size):
                weights[i] = by_row.weights[column.rows[first + i]]
            if sweep:
                squares += simd.spread(size, values + first, mean, weights)
            else:
                share += simd.sum(size, weights)
                mean += simd.dot(size, values + first, 0, weights)
    if share > 0.5:
        return False
    for i in range(column.count):
        probed += values[i] * by_row.probe[column.rows[i]]
        second_probed += values[i] * by_row.second_probe[column.rows[i]]
    out[0], out[stride] = mean, squares + (1 - share) * mean * mean
    out[2 * stride] = probed - mean * by_row.probe_sum
    out[3 * stride] = second_probed - mean * by_row.second_probe_sum
    return True
