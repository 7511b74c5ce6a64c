"""A sparse form for columns that mostly hold one value, as dummies and counts of words do.

design.pyx, correlations.pyx and gram.pyx use it to skip the rows that hold the common value. A
column has this form because of its values, whether it is stored dense or compressed.
"""

cimport cython
from libc.math cimport fabs
from libc.stdlib cimport calloc, free, malloc

from .runtime cimport BLOCK_ROWS, poll
from .stored cimport Column, is_strided

import numpy as np

cdef enum:
    RARITY = 6   # A column is sparse if at most one row in this many differs from the common value.
    VOTERS = 15  # The common value is taken to be the majority among this many first rows.
    # In a design of more entries than this, the sparse form of a dense column may take only a
    # third of the column's own memory. That is a stricter rule for values of under 8 bytes.
    SMALL_DESIGN = 33554432
    LEAST_SHIFT = 8  # Rows are asked for in blocks of 2**8, so closer marks would not help.


cdef Py_ssize_t count_uncommon(StoredColumns stored, Py_ssize_t j, double *common) noexcept nogil:
    """Find column j's `common` value, and return how many rows differ, or -1 if too many do.

    The value is 0 if the column is compressed and has few entries. Otherwise it comes from Boyer
    and Moore's majority vote on the first rows.
    """
    cdef const Column *column = stored.columns + j
    cdef Py_ssize_t n = stored.rows, most = n // RARITY, first = 0, rows, i, count = 0, lead = 0
    cdef double scratch[BLOCK_ROWS]
    cdef double value = 0
    if column.rows and column.count <= most:
        common[0] = 0
        return column.count
    if n * stored.count > SMALL_DESIGN:
        if is_strided(column):  # Reading these one by one would take longer than a fit.
            return -1
        most = most * column.size // sizeof(double)
    rows = min(n, VOTERS + 1)
    cdef const double *x = stored.read(j, 0, rows, scratch)
    for i in range(min(n, VOTERS)):
        if not lead:
            value = x[i]
        lead += 1 if x[i] == value else -1
    common[0] = value
    while rows:
        for i in range(rows):
            count += x[i] != value
        if count > most or (not first and 2 * count > VOTERS):
            return -1
        first += rows
        rows = min(<Py_ssize_t> BLOCK_ROWS, n - first)
        x = stored.read(j, first, rows, scratch)
    return count


@cython.final
cdef class SparseColumns:
    """The sparse forms of those standardized columns that have one.

    A sparse column j equals `base[j]` in every row, plus the value of each entry in its row. The
    memory that they take is proportional to the number of entries.
    """

    def __init__(
        self, StoredColumns stored, const double[::1] center, const double[::1] inverse_scale
    ):
        cdef Py_ssize_t n = stored.rows, p = stored.count, n_marks = 0, j
        cdef Listing *listing
        cdef double work_done = 0
        self.base = np.zeros(p)
        self.listings = <Listing *> calloc(p + 1, sizeof(Listing))
        if self.listings == NULL:
            raise MemoryError()
        for j in range(p):
            listing = self.listings + j
            listing.count = count_uncommon(stored, j, &self.base[j])
            # Under uneven weights the common value may lie far from the mean. Products would then
            # lose digits to cancellation, so such a column stays dense.
            if not fabs(self.base[j] - center[j]) * inverse_scale[j] <= 1:
                listing.count = -1
            if listing.count >= 0:
                listing.shift = LEAST_SHIFT
                while n >> listing.shift > listing.count:
                    listing.shift += 1
                n_marks += (n >> listing.shift) + 1
                self.count, self.n_entries = self.count + 1, self.n_entries + listing.count
                poll(&work_done, stored.columns[j].count)
        self.entries = <Entry *> malloc((self.n_entries + self.count + 1) * sizeof(Entry))
        self.marks = <Py_ssize_t *> malloc((n_marks + 1) * sizeof(Py_ssize_t))
        if self.entries == NULL or self.marks == NULL:
            raise MemoryError()
        cdef Entry *entries = self.entries
        cdef Py_ssize_t *marks = self.marks
        for j in range(p):
            listing = self.listings + j
            if listing.count >= 0:
                listing.entries, listing.marks = entries, marks
                entries, marks = entries + listing.count + 1, marks + (n >> listing.shift) + 1
                self.fill(stored, j, inverse_scale[j])
                self.base[j] = (self.base[j] - center[j]) * inverse_scale[j]
                poll(&work_done, stored.columns[j].count)

    def __dealloc__(self):
        free(self.listings)
        free(self.entries)
        free(self.marks)

    cdef int fill(self, StoredColumns stored, Py_ssize_t j, double inverse_scale) except -1 nogil:
        """Write column j's entries and marks. `base[j]` holds its common value as it is stored."""
        cdef const Column *column = stored.columns + j
        cdef Listing *listing = self.listings + j
        cdef Entry *entries = listing.entries
        cdef Py_ssize_t n = stored.rows, count = 0, block, first, rows, i
        cdef double common = self.base[j]
        cdef double scratch[BLOCK_ROWS]
        cdef const double *x = <const double *> column.data
        if column.rows and column.count == listing.count and common == 0:
            for i in range(column.count):
                entries[i] = Entry(column.rows[i], x[i] * inverse_scale)
        else:
            for block in range((n + BLOCK_ROWS - 1) // BLOCK_ROWS):
                first = block * BLOCK_ROWS
                rows = min(<Py_ssize_t> BLOCK_ROWS, n - first)
                x = stored.read(j, first, rows, scratch)
                for i in range(rows):
                    entries[count] = Entry(first + i, (x[i] - common) * inverse_scale)
                    # A mapped file that changes must not lead to a write past the entries.
                    count += (x[i] != common) & (count < listing.count)
            listing.count = count
        entries[listing.count] = Entry(n, 0)
        count = 0
        for i in range((n >> listing.shift) + 1):
            while entries[count].row < i << listing.shift:
                count += 1
            listing.marks[i] = count
        return 0
