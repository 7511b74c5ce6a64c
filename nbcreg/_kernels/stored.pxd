# Declarations for stored.pyx, which documents the routines.

cimport cython
from libc.stdint cimport int32_t

from .runtime cimport FLOAT64


ctypedef struct Column:
    const char *data        # the first value
    const int32_t *rows     # the rows of a compressed column's values, or NULL if it is dense
    Py_ssize_t count        # the number of stored values
    Py_ssize_t step, size   # the bytes from one value to the next, and the bytes of a value
    int kind                # the values' type, as simd.h numbers them


@cython.final
cdef class StoredColumns:
    cdef Column *columns
    cdef Py_ssize_t rows, count   # n and p
    cdef bint has_rows_in_runs    # whether any block is stored by rows
    cdef list kept_alive

    cdef const double *read(
        self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t rows, double *scratch
    ) noexcept nogil


cdef inline bint is_plain(const Column *column) noexcept nogil:
    """Return whether the column is n consecutive doubles, which can be read where they lie."""
    return column.kind == FLOAT64 and column.step == sizeof(double) and not column.rows


cdef inline bint is_strided(const Column *column) noexcept nogil:
    """Return whether other columns' values lie between this one's, as in a matrix by rows."""
    return column.step != column.size
