"""A sparse form for columns that mostly hold one value, as dummies do.

design.pyx and gram.pyx use it to skip the rows that hold the common value.
"""

cimport cython
from libc.math cimport fabs
from libc.stdlib cimport free, malloc

from .runtime cimport BLOCK_ROWS, poll

import numpy as np

cdef enum:
    RARITY = 6   # A column is sparse if at most one row in this many differs from the common value.
    VOTERS = 15  # The common value is taken to be the majority among this many first rows.


cdef Py_ssize_t count_uncommon(const double *x, Py_ssize_t n, double *common) noexcept nogil:
    """Find the `common` value of x, and return how many rows differ, or -1 if too many do.

    The value comes from Boyer and Moore's majority vote on the first rows.
    """
    cdef Py_ssize_t i, count = 0, lead = 0
    for i in range(min(n, VOTERS)):
        if not lead:
            common[0] = x[i]
        lead += 1 if x[i] == common[0] else -1
    for i in range(n):
        count += x[i] != common[0]
        if RARITY * count > n or (i == VOTERS and 2 * count > VOTERS):
            return -1
    return count


@cython.final
cdef class SparseColumns:
    """The sparse forms of those standardized columns that have one.

    A sparse column j equals `base[j]` in every row, plus the value of each entry in its row.
    """

    def __init__(
        self, const double[::1, :] matrix, const double[::1] center, const double[::1] inverse_scale
    ):
        cdef Py_ssize_t n = matrix.shape[0], p = matrix.shape[1], slots = 0, size = 0, count, i, j
        cdef double work_done = 0
        self.base, self.slot = np.zeros(p), np.full(p, -1, np.intp)
        for j in range(p):
            count = count_uncommon(&matrix[0, j], n, &self.base[j])
            # Under uneven weights the common value may lie far from the mean. Products would then
            # lose digits to cancellation, so such a column stays dense.
            if count >= 0 and fabs(self.base[j] - center[j]) * inverse_scale[j] <= 1:
                self.slot[j], slots, size = slots, slots + 1, size + count + 1
                poll(&work_done, n)
        self.block_start = np.empty((slots, (n + BLOCK_ROWS - 1) // BLOCK_ROWS), np.intp)
        self.entries = <Entry *> malloc((size + 1) * sizeof(Entry))
        if self.entries == NULL:
            raise MemoryError()
        cdef Entry *entry = self.entries
        for j in range(p):
            if self.slot[j] >= 0:
                for i in range(n):
                    if i % BLOCK_ROWS == 0:
                        self.block_start[self.slot[j], i // BLOCK_ROWS] = entry - self.entries
                    entry.row, entry.value = i, (matrix[i, j] - self.base[j]) * inverse_scale[j]
                    entry += matrix[i, j] != self.base[j]
                entry.row, self.base[j] = n, (self.base[j] - center[j]) * inverse_scale[j]
                entry += 1
                poll(&work_done, n)

    def __dealloc__(self):
        free(self.entries)
