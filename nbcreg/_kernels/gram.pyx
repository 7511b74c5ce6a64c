"""Weighted Gram matrices Z' diag(w) Z of some columns, accumulated over blocks of rows.

They give the correlation matrix of a set of columns, and the Hessian and score variance of the
composite likelihood in thresholds.pyx.
"""

cimport cython
from libc.stdlib cimport free
from libc.string cimport memset

from .cholesky cimport mirror
from .runtime cimport (
    BLOCK_ROWS, BLOCK_STRIDE, Columns, Sum, add_to_sum, block_columns, carve, clear, finish_sum,
    padded, poll, reserve, simd, start_sum,
)
from .sparse cimport entries_from, is_sparse

import numpy as np

from .._support.positions import as_positions

cdef enum:
    # Correlations decide which columns are collinear, so their rounding error must not grow with
    # n. They are therefore summed in separate runs of this many rows. With very many columns the
    # runs are longer, since each one ends with a pass over the whole matrix.
    RUN_ROWS = 64 * BLOCK_ROWS


def correlations(StandardColumns design, given_columns):
    """Return the (k, k) weighted correlation matrix of k `columns`."""
    cdef const Py_ssize_t[::1] columns = as_positions(given_columns)
    cdef Py_ssize_t size = columns.shape[0]
    result = np.empty((size, size))
    cdef double[:, ::1] out = result
    cdef Gram gram = Gram(design)
    if size:
        with nogil:
            gram.correlate(&columns[0], size, &out[0, 0])
            mirror(&out[0, 0], size)
    return result


@cython.final
cdef class Gram:
    """Accumulates the lower triangle of Z' diag(w) Z, and below it E' Z for some extra columns E.

    Call `start`, then `add` for each block of rows, and then `finish`. Dense columns are
    multiplied in tiles. A sparse column is a constant base plus a few entries (see sparse.pyx):
    `add` sums over the entries alone, and `finish` adds the contribution of the base.
    """

    def __init__(self, StandardColumns design):
        self.design = design

    def __dealloc__(self):
        free(self.buffer.memory)
        free(self.run_sums.memory)

    cdef int start(
        self, const Py_ssize_t *columns, Py_ssize_t size, Py_ssize_t n_extra, double *out,
        Py_ssize_t stride,
    ) except -1 nogil:
        """Divide the `size` columns into dense and sparse ones, and lay out the scratch memory.

        `out` has size + n_extra rows, `stride` apart, and the caller must have set it to 0.
        """
        cdef Py_ssize_t sparse = 0, dense, j
        for j in range(size):
            sparse += is_sparse(self.design.sparse, columns[j])
        if 8 * sparse < size + 64:  # Too few sparse columns to repay transposing each block.
            sparse = 0
        dense = size - sparse
        self.columns, self.out, self.stride = columns, out, stride
        self.n_dense, self.n_sparse, self.n_extra = dense, sparse, n_extra
        self.width = padded(dense + n_extra + 1) if sparse else 0
        cdef Py_ssize_t sums = (
            (dense + n_extra) * dense + (sparse + 1) * self.width if sparse else 0
        )
        cdef double *cursor = reserve(
            &self.buffer,
            (2 * dense + self.width + 2 * sparse) * BLOCK_STRIDE + sums + self.width + 2 * size
        )
        self.packed = carve(&cursor, dense * BLOCK_STRIDE)
        self.weighted = carve(&cursor, dense * BLOCK_STRIDE)
        self.seen = <Entry *> carve(&cursor, 2 * sparse * BLOCK_STRIDE)
        clear(cursor, self.width * BLOCK_STRIDE + sums)
        self.by_row = carve(&cursor, self.width * BLOCK_STRIDE)
        self.mixed_sums = carve(&cursor, sums)
        self.partial = carve(&cursor, self.width + size)
        clear(self.partial, self.width + size)
        self.places = <Py_ssize_t *> cursor
        self.dense_sums = self.mixed_sums + (sparse + 1) * self.width if sparse else out
        self.dense_stride = dense if sparse else stride
        cdef Py_ssize_t next_dense = 0, next_sparse = dense
        for j in range(size):
            if sparse and is_sparse(self.design.sparse, columns[j]):
                self.places[next_sparse] = j
                next_sparse += 1
            else:
                self.places[next_dense] = j
                next_dense += 1
        return 0

    cdef int add(
        self, Py_ssize_t first, Py_ssize_t rows, const double *weights, double *extras
    ) except -1 nogil:
        """Add the block of at most BLOCK_ROWS rows that begins at row `first`.

        `weights` holds w for these rows. The columns of `extras` are BLOCK_STRIDE apart, and are
        padded with zeros to a multiple of 8 rows.
        """
        cdef Py_ssize_t a
        cdef double *weighted
        for a in range(self.n_dense):
            weighted = self.weighted + a * BLOCK_STRIDE
            self.design.pack(
                self.columns[self.places[a]], first, rows, self.packed + a * BLOCK_STRIDE
            )
            simd.multiply(rows, self.packed + a * BLOCK_STRIDE, weights, weighted)
            clear(weighted + rows, padded(rows) - rows)
        self.add_dense(padded(rows), extras)
        if self.n_sparse:
            self.transpose(rows, weights, extras)
            self.add_sparse(first, rows, weights)
        return 0

    cdef int add_dense(self, Py_ssize_t rows, double *extras) except -1 nogil:
        """Add the dense columns' products, in strips of 64 with checks for Ctrl-C in between."""
        cdef Py_ssize_t count = self.n_dense, stride = self.dense_stride, strip, top, height
        cdef double *out
        cdef Columns strip_columns
        for strip in range((count + 63) // 64):
            top = 64 * strip
            height, out = min(64, count - top), self.dense_sums + top * stride
            strip_columns = block_columns(self.weighted + top * BLOCK_STRIDE, height)
            simd.cross(rows, strip_columns, block_columns(self.packed, top), out, stride, False)
            simd.cross(
                rows, strip_columns, block_columns(self.packed + top * BLOCK_STRIDE, height),
                out + top, stride, True,
            )
            poll(&self.work_done, rows * height * (top + height) / 4)
        simd.cross(
            rows, block_columns(extras, self.n_extra), block_columns(self.packed, count),
            self.dense_sums + count * stride, stride, False,
        )
        return 0

    cdef void transpose(
        self, Py_ssize_t rows, const double *weights, double *extras
    ) noexcept nogil:
        """Copy the block into `by_row`, and add its column sums to the last row of `mixed_sums`."""
        cdef Py_ssize_t dense = self.n_dense, n_extra = self.n_extra, i, a
        cdef const double *weighted = self.weighted
        cdef double *row
        cdef double *constant = self.mixed_sums + self.n_sparse * self.width
        for a in range(dense):
            constant[a] += simd.sum(rows, weighted + a * BLOCK_STRIDE)
        for a in range(n_extra):
            constant[dense + a] += simd.sum(rows, extras + a * BLOCK_STRIDE)
        constant[dense + n_extra] += simd.sum(rows, weights)
        for i in range(rows):
            row = self.by_row + i * self.width
            for a in range(dense):
                row[a] = weighted[a * BLOCK_STRIDE + i]
            for a in range(n_extra):
                row[dense + a] = extras[a * BLOCK_STRIDE + i]
            row[dense + n_extra] = weights[i]

    cdef int add_sparse(
        self, Py_ssize_t first, Py_ssize_t rows, const double *weights
    ) except -1 nogil:
        """Add the products of the block's sparse entries with each other and with `by_row`.

        Each block is summed separately, since one long sum would round enough to hide an exact
        collinearity.
        """
        cdef Py_ssize_t n_seen[BLOCK_ROWS]
        cdef Py_ssize_t room = (self.n_sparse - 1) | 1, s, place, i, k, work
        cdef const Entry *entry
        cdef const Entry *start
        cdef Entry *seen
        cdef double *out
        cdef double *pairs = self.partial + self.width
        cdef double weighted
        cdef Sum total
        memset(n_seen, 0, sizeof(n_seen))
        for s in range(self.n_sparse):
            place, work = self.places[self.n_dense + s], 0
            start = entry = entries_from(self.design.sparse, self.columns[place], first)
            if entry.row >= first + rows:
                continue
            clear(self.partial, self.width)
            start_sum(&total, self.width, self.partial)
            while entry.row < first + rows:
                i = entry.row - first
                seen, weighted = self.seen + i * room, weights[i] * entry.value
                seen[n_seen[i]] = Entry(place, entry.value)
                n_seen[i] += 1
                for k in range(n_seen[i]):
                    pairs[seen[k].row] += weighted * seen[k].value
                add_to_sum(&total, self.by_row + i * self.width, 0, entry.value)
                entry, work = entry + 1, work + n_seen[i]
            finish_sum(&total)
            simd.add(self.width, self.partial, 0, 1, self.mixed_sums + s * self.width)
            # Move `pairs` to the result and leave it at 0, either whole or where it was touched.
            out = self.out + place * self.stride
            if place < 8 * work:
                simd.add(place + 1, pairs, 0, 1, out)
                clear(pairs, place + 1)
                start = entry
            while start < entry:
                i = start.row - first
                seen = self.seen + i * room
                for k in range(n_seen[i]):
                    out[seen[k].row] += pairs[seen[k].row]
                    pairs[seen[k].row] = 0
                start += 1
            poll(&self.work_done, work * (self.width + 8))
        return 0

    cdef Py_ssize_t row_of(self, Py_ssize_t a) noexcept nogil:
        """Return the row of `out` for the a-th of the dense columns and then the extras."""
        return self.places[a] if a < self.n_dense else a + self.n_sparse

    cdef void finish(self) noexcept nogil:
        """Move the sums into `out`, and add the terms of the sparse columns' bases."""
        if not self.n_sparse:  # The dense sums went straight to `out`.
            return
        cdef Py_ssize_t dense = self.n_dense, stride = self.stride
        cdef Py_ssize_t last = dense + self.n_extra, a, b, s, place, other
        cdef const double *constant = self.mixed_sums + self.n_sparse * self.width
        cdef const double *bases = &self.design.sparse.base[0]
        cdef double *sums
        cdef double base, total
        for a in range(last):
            place = self.row_of(a)
            for b in range(min(a + 1, dense)):
                self.out[place * stride + self.places[b]] = self.dense_sums[a * dense + b]
        for s in range(self.n_sparse):
            place, sums = self.places[dense + s], self.mixed_sums + s * self.width
            base = bases[self.columns[place]]
            simd.add(last, constant, 0, base, sums)
            for a in range(last):
                other = self.row_of(a)
                self.out[max(place, other) * stride + min(place, other)] = sums[a]
            total = sums[last] + base * constant[last]
            for b in range(s + 1):
                other = self.places[dense + b]
                self.out[place * stride + other] += (
                    base * self.mixed_sums[b * self.width + last]
                    + bases[self.columns[other]] * total
                )

    cdef int correlate(
        self, const Py_ssize_t *columns, Py_ssize_t size, double *out
    ) except -1 nogil:
        """Write the lower triangle of the columns' correlations to the (size, size) `out`."""
        cdef Py_ssize_t n = self.design.rows, first = 0, end, rows
        cdef double *sums = out
        while first < n:
            clear(sums, size * size)
            self.start(columns, size, 0, sums, size)
            end = min(first + max(<Py_ssize_t> RUN_ROWS, 64 * size), n)
            while first < end:
                rows = min(<Py_ssize_t> BLOCK_ROWS, end - first)
                self.add(first, rows, &self.design.weights[first], NULL)
                first += rows
            self.finish()
            if sums != out:
                simd.add(size * size, sums, 0, 1, out)
            elif first < n:
                sums = reserve(&self.run_sums, size * size)
        return 0
