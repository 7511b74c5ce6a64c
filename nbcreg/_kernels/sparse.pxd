cimport cython

from .runtime cimport BLOCK_ROWS


ctypedef struct Entry:
    Py_ssize_t row
    double value


@cython.final
cdef class SparseColumns:
    cdef Entry *entries
    cdef double[::1] base
    cdef Py_ssize_t[::1] slot
    cdef Py_ssize_t[:, ::1] block_start


cdef inline bint is_sparse(SparseColumns columns, Py_ssize_t j) noexcept nogil:
    return columns.slot[j] >= 0


cdef inline const Entry *entries_from(
    SparseColumns columns, Py_ssize_t j, Py_ssize_t first
) noexcept nogil:
    """Return a sparse column's entries from row `first` on. The last lies past every row."""
    cdef const Entry *entry = columns.entries
    entry += columns.block_start[columns.slot[j], first // BLOCK_ROWS]
    while entry.row < first:
        entry += 1
    return entry
