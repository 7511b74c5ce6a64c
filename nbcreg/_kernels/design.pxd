# Declarations for design.pyx, which documents the routines.

cimport cython

from .sparse cimport SparseColumns
from .stored cimport StoredColumns

cdef enum:
    # Columns that are stored by rows are read together if at least this many are adjacent, and
    # this many at a time at most.
    SHORTEST_RUN = 16
    LONGEST_RUN = 1024


@cython.final
cdef class StandardColumns:
    cdef StoredColumns stored
    cdef const double[::1] center, inverse_scale, weights
    cdef Py_ssize_t rows, count   # n and p
    cdef double norm_bound        # no standardized column has a larger Euclidean norm
    cdef readonly SparseColumns sparse

    cdef double dot(
        self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t rows, const double *values
    ) noexcept nogil
    cdef double sparse_dot(self, Py_ssize_t j, const double *values, double total) noexcept nogil
    cdef void add(
        self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t rows, double factor, double *out
    ) noexcept nogil
    cdef void add_combination(
        self, const Py_ssize_t *columns, const double *slopes, Py_ssize_t count,
        Py_ssize_t first, Py_ssize_t rows, double *out,
    ) noexcept nogil
    cdef void add_dots(
        self, const Py_ssize_t *columns, Py_ssize_t count, Py_ssize_t first, Py_ssize_t rows,
        const double *values, double *out,
    ) noexcept nogil
    cdef Py_ssize_t run_length(self, const Py_ssize_t *columns, Py_ssize_t count) noexcept nogil
    cdef void add_run_dots(
        self, Py_ssize_t j, Py_ssize_t width, Py_ssize_t first, Py_ssize_t rows,
        const double *values, double *out,
    ) noexcept nogil
    cdef void pack(
        self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t rows, double *out
    ) noexcept nogil
