# Declarations for sparse.pyx, which documents the class.

cimport cython

from .runtime cimport BLOCK_ROWS


ctypedef struct Entry:
    Py_ssize_t row
    double value


@cython.final
cdef class SparseColumns:
    cdef Entry *entries                   # of all sparse columns, one column after another
    cdef double[::1] base                 # (p,): a sparse column's common value, standardized
    cdef Py_ssize_t[::1] slot             # (p,): its number among the sparse columns, or -1
    cdef Py_ssize_t[:, ::1] block_start   # the first entry of each slot in each block of rows


cdef inline bint is_sparse(SparseColumns columns, Py_ssize_t j) noexcept nogil:
    """Return whether column j has a sparse form."""
    return columns.slot[j] >= 0


cdef inline const Entry *entries_from(
    SparseColumns columns, Py_ssize_t j, Py_ssize_t first
) noexcept nogil:
    """Return a pointer to the first entry of sparse column j at or after row `first`.

    Each column's entries end with a sentinel whose row is n.
    """
    cdef const Entry *entry = columns.entries
    entry += columns.block_start[columns.slot[j], first // BLOCK_ROWS]
    while entry.row < first:
        entry += 1
    return entry
