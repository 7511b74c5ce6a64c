# Declarations for design.pyx, which documents the routines.

cimport cython

from .sparse cimport SparseColumns


@cython.final
cdef class StandardColumns:
    cdef const double[::1, :] matrix
    cdef const double[::1] center, inverse_scale, weights
    cdef Py_ssize_t rows, count   # n and p
    cdef double norm_bound        # no standardized column has a larger Euclidean norm
    cdef SparseColumns sparse

    cdef double dot(
        self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t rows, const double *values
    ) noexcept nogil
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
    cdef void pack(
        self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t rows, double *out
    ) noexcept nogil
    cdef int correlate(
        self, const Py_ssize_t *left, Py_ssize_t n_left,
        const Py_ssize_t *right, Py_ssize_t n_right, double *out,
    ) except -1 nogil
