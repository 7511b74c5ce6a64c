# Declarations for sparse.pyx, which documents the class.

cimport cython

from .stored cimport StoredColumns


ctypedef struct Entry:
    Py_ssize_t row
    double value


ctypedef struct Listing:
    # Where a column's entries are. Those from row i on start at or soon after
    # `entries + marks[i >> shift]`. `entries` is NULL if the column has no sparse form.
    Entry *entries
    Py_ssize_t *marks
    Py_ssize_t count, shift


@cython.final
cdef class SparseColumns:
    cdef Listing *listings    # (p,)
    cdef Entry *entries       # of all sparse columns, one column after another
    cdef Py_ssize_t *marks
    cdef double[::1] base     # (p,): a sparse column's common value, standardized
    cdef readonly Py_ssize_t count, n_entries   # of the sparse columns

    cdef int fill(
        self, StoredColumns stored, Py_ssize_t j, double inverse_scale
    ) except -1 nogil


cdef inline bint is_sparse(SparseColumns columns, Py_ssize_t j) noexcept nogil:
    """Return whether column j has a sparse form."""
    return columns.listings[j].entries != NULL


cdef inline const Entry *entries_from(
    SparseColumns columns, Py_ssize_t j, Py_ssize_t first
) noexcept nogil:
    """Return a pointer to the first entry of sparse column j at or after row `first`.

    Each column's entries end with a sentinel whose row is n.
    """
    cdef const Listing *listing = columns.listings + j
    cdef const Entry *entry = listing.entries + listing.marks[first >> listing.shift]
    while entry.row < first:
        entry += 1
    return entry
