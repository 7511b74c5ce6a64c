# Declarations for gram.pyx, which documents the routines.

cimport cython

from .design cimport StandardColumns
from .runtime cimport Buffer
from .sparse cimport Entry


@cython.final
cdef class Gram:
    cdef StandardColumns design
    cdef const Py_ssize_t *columns
    cdef Py_ssize_t n_dense, n_sparse, n_extra, stride, dense_stride, width
    cdef Py_ssize_t *places    # the positions in `columns` of the dense columns, then of the sparse
    cdef double *out
    cdef double *dense_sums    # products among the dense columns, and below them with the extras
    cdef double *mixed_sums    # (n_sparse + 1, width): sparse columns and a constant times `by_row`
    cdef double *packed        # the current block's standardized dense columns
    cdef double *weighted      # the same, times the row weights
    cdef double *by_row        # (rows, width): each row's weighted dense values, extras and weight
    cdef double *partial       # the current block's contribution to one sparse column's sums
    cdef Entry *seen           # for each row, the (position, value) of its sparse entries so far
    cdef Buffer buffer, run_sums
    cdef double work_done

    cdef int start(
        self, const Py_ssize_t *columns, Py_ssize_t size, Py_ssize_t n_extra, double *out,
        Py_ssize_t stride,
    ) except -1 nogil
    cdef int add(
        self, Py_ssize_t first, Py_ssize_t rows, const double *weights, double *extras
    ) except -1 nogil
    cdef void finish(self) noexcept nogil
    cdef int correlate(
        self, const Py_ssize_t *columns, Py_ssize_t size, double *out
    ) except -1 nogil

    cdef Py_ssize_t row_of(self, Py_ssize_t a) noexcept nogil
    cdef int add_dense(self, Py_ssize_t rows, double *extras) except -1 nogil
    cdef void transpose(self, Py_ssize_t rows, const double *weights, double *extras) noexcept nogil
    cdef int add_sparse(
        self, Py_ssize_t first, Py_ssize_t rows, const double *weights
    ) except -1 nogil
