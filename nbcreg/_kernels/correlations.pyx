"""The correlations of some columns with others, Z[:, left]' diag(w) Z[:, right].

Selection asks for those of a few columns with all p. Each side is divided into its dense and its
sparse columns (sparse.pyx), so that a product with a sparse column costs only its entries.
Correlations decide which columns are collinear, so their rounding error must not grow with n. All
sums therefore run over blocks, and not over all rows at once.
"""

from libc.stdlib cimport free
from libc.string cimport memset

from .design cimport SHORTEST_RUN
from .runtime cimport BLOCK_ROWS, Buffer, Columns, clear, padded, poll, reserve, simd
from .sparse cimport Entry, Listing, is_sparse

import numpy as np

from .._support.positions import as_positions

cpdef enum:
    # For up to this many columns, correlations with all other columns are limited by the speed
    # of memory, and are computed column by column. More go in tiles, which round differently.
    FEW_COLUMNS = 24

# Some columns of one side. Column `columns[i]` has its results `offsets[i]` into the output.
ctypedef struct Side:
    Py_ssize_t *columns
    Py_ssize_t *offsets
    Py_ssize_t count


def correlations_between(
    StandardColumns design, given_left, given_right=None, out=None
):
    """Return the correlations of columns `left` (in rows) with `right`, by default all."""
    cdef const Py_ssize_t[::1] left = as_positions(given_left)
    cdef const Py_ssize_t[::1] right = as_positions(given_right)
    cdef Py_ssize_t width = design.count if right is None else right.shape[0]
    result = np.empty((left.shape[0], width)) if out is None else out
    cdef double[:, ::1] rows = result
    cdef const Py_ssize_t *others = NULL
    if result.size:
        if right is not None:
            others = &right[0]
        with nogil:
            correlate(design, &left[0], left.shape[0], others, width, &rows[0, 0])
    return result


def correlations_of_pairs(
    StandardColumns design, given_left, given_right
):
    """Return the correlation of `left[i]` with `right[i]` for each i. Z must be centred."""
    cdef const Py_ssize_t[::1] left = as_positions(given_left)
    cdef const Py_ssize_t[::1] right = as_positions(given_right)
    result = np.empty(left.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(left.shape[0]):
            if is_sparse(design.sparse, left[i]) and is_sparse(design.sparse, right[i]):
                # The entries of a centred column have the weighted sum -base.
                out[i] = shared_entries(design, left[i], right[i]) - (
                    design.sparse.base[left[i]] * design.sparse.base[right[i]]
                )
            else:
                correlate(design, &left[i], 1, &right[i], 1, &out[i])
    return result


cdef double shared_entries(StandardColumns design, Py_ssize_t j, Py_ssize_t k) noexcept nogil:
    """Return the weighted sum of the products of two sparse columns' entries in the same row."""
    cdef const Listing *listing = design.sparse.listings + j
    cdef const Entry *other = design.sparse.listings[k].entries
    cdef double total = 0, part = 0
    cdef Py_ssize_t i
    for i in range(listing.count):
        while other.row < listing.entries[i].row:
            other += 1
        if other.row == listing.entries[i].row:
            part += design.weights[other.row] * other.value * listing.entries[i].value
        if i % BLOCK_ROWS == 0:
            total, part = total + part, 0
    return total + part


cdef int correlate(
    StandardColumns design, const Py_ssize_t *left, Py_ssize_t n_left,
    const Py_ssize_t *right, Py_ssize_t n_right, double *out,
) except -1 nogil:
    """Set the (n_left, n_right) `out` to the correlations. A NULL `right` means all columns."""
    cdef Buffer buffer = Buffer(NULL, NULL, 0)
    cdef Py_ssize_t *lists = <Py_ssize_t *> reserve(&buffer, 2 * (n_left + n_right))
    cdef Side dense_left, sparse_left, dense_right, sparse_right
    cdef bint few = n_left <= (3 if right else FEW_COLUMNS)
    divide(design, left, n_left, n_right, lists, &dense_left, &sparse_left)
    divide(design, right, n_right, 1, lists + 2 * n_left, &dense_right, &sparse_right)
    try:
        dense_by_sparse(design, dense_left, sparse_right, out)
        sparse_by_sparse(design, sparse_left, sparse_right, out)
        # Among many dense columns it is quicker to read each once, and treat all of `left` as
        # dense. The choice depends on the design alone, so that a column's results do too.
        if 2 * design.sparse.count < design.count:
            dense_left.count += sparse_left.count
        else:
            dense_by_sparse(design, dense_right, sparse_left, out)
        dense_by_dense(design, dense_left, dense_right, few, out)
    finally:
        free(buffer.memory)
    return 0


cdef void divide(
    StandardColumns design, const Py_ssize_t *columns, Py_ssize_t count, Py_ssize_t stride,
    Py_ssize_t *lists, Side *dense, Side *sparse,
) noexcept nogil:
    """Divide `columns`, whose results are `stride` apart, into the dense and the sparse ones.

    `lists` has room for 2 `count` numbers. In it the sparse columns follow the dense ones.
    """
    cdef Py_ssize_t n_sparse = 0, i, j
    cdef Side *side
    for i in range(count if design.sparse.count else 0):
        n_sparse += is_sparse(design.sparse, columns[i] if columns else i)
    dense[0] = Side(lists, lists + count, 0)
    sparse[0] = Side(lists + count - n_sparse, lists + 2 * count - n_sparse, 0)
    for i in range(count):
        j = columns[i] if columns else i
        side = sparse if n_sparse and is_sparse(design.sparse, j) else dense
        side.columns[side.count], side.offsets[side.count] = j, i * stride
        side.count += 1


cdef int dense_by_dense(
    StandardColumns design, Side left, Side right, bint few, double *out
) except -1 nogil:
    """Write the correlations of two sets of columns, all of whose rows are read."""
    if not left.count or not right.count:
        return 0
    cdef Py_ssize_t span = 8 * BLOCK_ROWS if few else BLOCK_ROWS, stride = span + 8
    cdef Py_ssize_t block, first, rows, start, width, i, j
    cdef Py_ssize_t breadth = 4 if few else 32
    cdef double work_done = 0
    # The sums go straight to `out` if these are all of its entries, in their order.
    cdef bint in_place = right.offsets[right.count - 1] == right.count - 1
    for i in range(left.count):
        in_place &= left.offsets[i] == i * right.count
    cdef Buffer buffer = Buffer(NULL, NULL, 0)
    cdef double *weighted = reserve(
        &buffer, (left.count + 32) * stride + (0 if in_place else left.count * right.count)
    )
    cdef double *packed = weighted + left.count * stride
    cdef double *sums = out if in_place else packed + 32 * stride
    clear(sums, left.count * right.count)
    try:
        for block in range((design.rows + span - 1) // span):
            first = block * span
            rows = min(span, design.rows - first)
            for i in range(left.count):
                design.pack(left.columns[i], first, rows, weighted + i * stride)
                simd.multiply(
                    rows, weighted + i * stride, &design.weights[first], weighted + i * stride
                )
            start = 0
            while start < right.count:
                width = design.run_length(right.columns + start, right.count - start) if few else 0
                if width < SHORTEST_RUN:
                    width = min(breadth, right.count - start)
                if few:
                    for i in range(left.count):
                        design.add_dots(
                            right.columns + start, width, first, rows, weighted + i * stride,
                            sums + i * right.count + start,
                        )
                else:
                    for j in range(width):
                        design.pack(right.columns[start + j], first, rows, packed + j * stride)
                    simd.cross(
                        padded(rows), Columns(weighted, left.count, stride),
                        Columns(packed, width, stride), sums + start, right.count, False,
                    )
                poll(&work_done, rows * width * (left.count + 4))
                start += width
        for i in range(0 if in_place else left.count):
            for j in range(right.count):
                out[left.offsets[i] + right.offsets[j]] = sums[i * right.count + j]
    finally:
        free(buffer.memory)
    return 0


cdef int dense_by_sparse(
    StandardColumns design, Side dense, Side sparse, double *out
) except -1 nogil:
    """Write the correlations of dense columns with sparse ones. Either may be the left side."""
    if not dense.count or not sparse.count:
        return 0
    cdef Py_ssize_t n = design.rows, i, j
    cdef Buffer buffer = Buffer(NULL, NULL, 0)
    cdef double *weighted = reserve(&buffer, padded(n))
    cdef double total, work_done = 0
    try:
        for i in range(dense.count):
            design.pack(dense.columns[i], 0, n, weighted)
            simd.multiply(n, weighted, &design.weights[0], weighted)
            total = sum_by_blocks(n, weighted)
            for j in range(sparse.count):
                out[dense.offsets[i] + sparse.offsets[j]] = design.sparse_dot(
                    sparse.columns[j], weighted, total
                )
            poll(&work_done, 3 * n + design.sparse.n_entries)
    finally:
        free(buffer.memory)
    return 0


cdef double sum_by_blocks(Py_ssize_t n, const double *values) noexcept nogil:
    cdef Py_ssize_t span = 16 * BLOCK_ROWS, block
    cdef double total = 0
    for block in range((n + span - 1) // span):
        total += simd.sum(min(span, n - block * span), values + block * span)
    return total


cdef int sparse_by_sparse(
    StandardColumns design, Side left, Side right, double *out
) except -1 nogil:
    """Write the correlations of two sets of sparse columns.

    With a sparse column z = b + e, for its base b and entries e, and with s = w'e and W = sum(w),

        z_j' diag(w) z_k = e_j' diag(w) e_k + b_j s_k + (s_j + b_j W) b_k.

    The left columns' entries are first listed by row. The first term then costs one step for each
    entry on the right, and one for each pair of entries that share a row.
    """
    if not left.count or not right.count:
        return 0
    cdef Py_ssize_t n = design.rows, k = left.count, size = 0, i, j, a, at
    cdef const Listing *listings = design.sparse.listings
    cdef const double *bases = &design.sparse.base[0]
    cdef const double *weights = &design.weights[0]
    cdef const Listing *listing
    cdef const Entry *entry
    cdef double weight_sum = sum_by_blocks(n, weights), entry_sum, part_sum, weighted, work_done = 0
    for i in range(k):
        size += listings[left.columns[i]].count
    cdef Buffer buffer = Buffer(NULL, NULL, 0)
    cdef double *left_bases = reserve(&buffer, 4 * k + 2 * size + n + 2)
    cdef double *left_sums = left_bases + k    # s + b W
    cdef double *sums = left_sums + k
    cdef double *part = sums + k
    # Row i's entries are `by_row[starts[i] : starts[i + 1]]`, with their columns' places as `row`.
    cdef Entry *by_row = <Entry *> (part + k)
    cdef Py_ssize_t *starts = <Py_ssize_t *> (by_row + size)
    memset(starts, 0, (n + 2) * sizeof(Py_ssize_t))
    for i in range(k):
        listing = listings + left.columns[i]
        for a in range(listing.count):
            starts[listing.entries[a].row + 2] += 1
        left_bases[i] = bases[left.columns[i]]
        left_sums[i] = design.sparse_dot(left.columns[i], weights, weight_sum)
    for i in range(n):
        starts[i + 2] += starts[i + 1]
    for i in range(k):
        listing = listings + left.columns[i]
        for a in range(listing.count):
            entry = listing.entries + a
            by_row[starts[entry.row + 1]] = Entry(i, entry.value)
            starts[entry.row + 1] += 1
    try:
        for j in range(right.count):
            listing, entry_sum, part_sum = listings + right.columns[j], 0, 0
            clear(sums, 2 * k)
            for a in range(listing.count):
                entry = listing.entries + a
                weighted = weights[entry.row] * entry.value
                part_sum += weighted
                for at in range(starts[entry.row], starts[entry.row + 1]):
                    part[by_row[at].row] += weighted * by_row[at].value
                if a % BLOCK_ROWS == BLOCK_ROWS - 1:
                    simd.add(k, part, 0, 1, sums)
                    clear(part, k)
                    entry_sum, part_sum = entry_sum + part_sum, 0
            entry_sum += part_sum
            for i in range(k):
                out[left.offsets[i] + right.offsets[j]] = (
                    sums[i] + part[i] + left_bases[i] * entry_sum
                    + left_sums[i] * bases[right.columns[j]]
                )
            poll(&work_done, 4 * k + listing.count * (4 + 2 * size // n))
    finally:
        free(buffer.memory)
    return 0
