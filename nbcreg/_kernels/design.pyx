"""Products with the standardized design matrix Z, through which all kernels read the data.

The matrix is stored once, by columns and in the user's units, and is standardized as it is read.
estimation/design.py wraps this module for the Python code.
"""

cimport cython
from libc.math cimport sqrt
from libc.stdlib cimport free

from .runtime cimport (
    BLOCK_ROWS, Buffer, Columns, Four, Sum, add_to_sum, clear, finish_sum, padded, poll, reserve,
    simd, start_sum,
)
from .sparse cimport Entry, entries_from, is_sparse

import numpy as np

cpdef enum:
    # For up to this many columns, correlations with all other columns are limited by the speed
    # of memory, and are computed column by column. More go in tiles, which round differently.
    FEW_COLUMNS = 24


def copy_by_columns(const double[:, :] source, double[::1, :] target):
    """Copy a matrix of any layout to `target`, in tiles that fit the cache, unlike NumPy's copy."""
    cdef Py_ssize_t rows = source.shape[0], columns = source.shape[1], top, left, i, j
    cdef Py_ssize_t across, down
    cdef double work_done = 0
    with nogil:
        for across in range((columns + 63) // 64):
            left = 64 * across
            for down in range((rows + 127) // 128):
                top = 128 * down
                for j in range(left, min(left + 64, columns)):
                    for i in range(top, min(top + 128, rows)):
                        target[i, j] = source[i, j]
                poll(&work_done, 8e4)


def column_moments(
    const double[::1, :] matrix, const double[::1] weights, const double[:, ::1] probes
):
    """Return a (4, p) array: each column's weighted mean, variance, and two fingerprints.

    `matrix` is (n, p), and the n `weights` sum to 1. A fingerprint is the centred column's
    product with a row of the (2, n) `probes`, and serves to find duplicate columns.
    """
    cdef Py_ssize_t n = matrix.shape[0], j
    result = np.empty((4, matrix.shape[1]))
    cdef double[:, ::1] out = result
    cdef const double *x
    cdef double work_done = 0
    with nogil:
        for j in range(matrix.shape[1]):
            x = &matrix[0, j]
            # Measuring from the first value makes a constant column's variance exactly 0.
            out[0, j] = x[0] + simd.dot(n, x, x[0], &weights[0])
            out[1, j] = simd.spread(n, x, out[0, j], &weights[0])
            out[2, j] = simd.dot(n, x, out[0, j], &probes[0, 0])
            out[3, j] = simd.dot(n, x, out[0, j], &probes[1, 0])
            poll(&work_done, 5 * n)
    return result


@cython.final
cdef class StandardColumns:
    """A view of an (n, p) matrix as Z, with z_j = (x_j - center[j]) * inverse_scale[j].

    The columns of Z have mean 0 and variance 1 under the row `weights`, which sum to 1. Methods
    that take `first` and `rows` work on that range of rows, and their vectors have length `rows`.
    """

    def __init__(self, matrix, center, inverse_scale, weights):
        self.matrix, self.center = matrix, center
        self.inverse_scale, self.weights = inverse_scale, weights
        self.rows, self.count = matrix.shape
        self.norm_bound = 1 / sqrt(weights.min())
        self.sparse = SparseColumns(matrix, center, inverse_scale)

    cdef double dot(
        self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t rows, const double *values
    ) noexcept nogil:
        """Return z_j' values."""
        return self.inverse_scale[j] * simd.dot(
            rows, &self.matrix[first, j], self.center[j], values
        )

    cdef void add(
        self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t rows, double factor, double *out
    ) noexcept nogil:
        """Add factor * z_j to `out`."""
        simd.add(rows, &self.matrix[first, j], self.center[j], factor * self.inverse_scale[j], out)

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
                add_to_sum(
                    &total, &self.matrix[first, j], self.center[j], slope * self.inverse_scale[j]
                )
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
        cdef Py_ssize_t waiting = 0, i, j, a
        cdef Py_ssize_t places[4]
        cdef double products[4]
        cdef const Entry *entry
        cdef double total = 0, product
        cdef bint has_total = False
        cdef Four four
        for i in range(count):
            j = columns[i]
            if is_sparse(self.sparse, j):
                if not has_total:
                    total, has_total = simd.sum(rows, values), True
                entry, product = entries_from(self.sparse, j, first), self.sparse.base[j] * total
                while entry.row < first + rows:
                    product += entry.value * values[entry.row - first]
                    entry += 1
                out[i] += product
                continue
            places[waiting], four.x[waiting] = i, &self.matrix[first, j]
            four.center[waiting], four.factor[waiting] = self.center[j], self.inverse_scale[j]
            waiting = (waiting + 1) % 4
            if not waiting:
                simd.dot_four(rows, &four, values, products)
                for a in range(4):
                    out[places[a]] += products[a]
        for a in range(waiting):
            out[places[a]] += self.dot(columns[places[a]], first, rows, values)

    cdef void pack(
        self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t rows, double *out
    ) noexcept nogil:
        """Copy z_j to `out`, and pad it with zeros to a multiple of 8 rows."""
        simd.pack(rows, &self.matrix[first, j], self.center[j], self.inverse_scale[j], out)
        clear(out + rows, padded(rows) - rows)

    cdef int correlate(
        self, const Py_ssize_t *left, Py_ssize_t n_left,
        const Py_ssize_t *right, Py_ssize_t n_right, double *out,
    ) except -1 nogil:
        """Set the (n_left, n_right) `out` to Z[:, left]' diag(weights) Z[:, right].

        A NULL `right` means all columns.
        """
        cdef Buffer buffer = Buffer(NULL, NULL, 0)
        cdef bint few = n_left <= (3 if right else FEW_COLUMNS)
        cdef Py_ssize_t span = 8 * BLOCK_ROWS if few else BLOCK_ROWS, stride = span + 8
        cdef Py_ssize_t block, first, rows, group, start, width, i, j
        cdef Py_ssize_t columns[32]
        cdef Py_ssize_t breadth = 4 if few else 32
        cdef double work_done = 0
        cdef double *weighted = reserve(&buffer, (n_left + (0 if few else 32)) * stride)
        cdef double *packed = weighted + n_left * stride
        clear(out, n_left * n_right)
        try:
            for block in range((self.rows + span - 1) // span):
                first = block * span
                rows = min(span, self.rows - first)
                for i in range(n_left):
                    self.pack(left[i], first, rows, weighted + i * stride)
                    simd.multiply(
                        rows, weighted + i * stride, &self.weights[first], weighted + i * stride
                    )
                for group in range((n_right + breadth - 1) // breadth):
                    start = breadth * group
                    width = min(breadth, n_right - start)
                    for j in range(width):
                        columns[j] = right[start + j] if right else start + j
                    if few:
                        for i in range(n_left):
                            self.add_dots(
                                columns, width, first, rows, weighted + i * stride,
                                out + i * n_right + start,
                            )
                    else:
                        for j in range(width):
                            self.pack(columns[j], first, rows, packed + j * stride)
                        simd.cross(
                            padded(rows), Columns(weighted, n_left, stride),
                            Columns(packed, width, stride), out + start, n_right, False,
                        )
                    poll(&work_done, rows * width * (n_left + 4))
        finally:
            free(buffer.memory)
        return 0

    def correlations(self, const Py_ssize_t[::1] left, const Py_ssize_t[::1] right=None, out=None):
        """Return the correlations of columns `left` (in rows) with `right`, by default all."""
        cdef Py_ssize_t width = self.count if right is None else right.shape[0]
        result = np.empty((left.shape[0], width)) if out is None else out
        cdef double[:, ::1] rows = result
        cdef const Py_ssize_t *others = NULL
        if result.size:
            if right is not None:
                others = &right[0]
            with nogil:
                self.correlate(&left[0], left.shape[0], others, width, &rows[0, 0])
        return result

    def combine(self, const Py_ssize_t[::1] columns, const double[::1] slopes):
        """Return Z[:, columns] @ slopes, with shape (n,)."""
        result = np.zeros(self.rows)
        cdef double[::1] out = result
        if columns.shape[0]:
            with nogil:
                self.add_combination(
                    &columns[0], &slopes[0], columns.shape[0], 0, self.rows, &out[0]
                )
        return result

    def products(self, const Py_ssize_t[::1] columns, const double[::1] values):
        """Return Z[:, columns]' values, for `values` of shape (n,). No weights are applied."""
        result = np.zeros(columns.shape[0])
        cdef double[::1] out = result
        if columns.shape[0]:
            with nogil:
                self.add_dots(&columns[0], columns.shape[0], 0, self.rows, &values[0], &out[0])
        return result
