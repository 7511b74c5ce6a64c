cimport cython

from .design cimport StandardColumns
from .runtime cimport Buffer
from .sparse cimport Entry


@cython.final
cdef class Gram:
    cdef StandardColumns design
    cdef const Py_ssize_t *columns
    cdef Py_ssize_t n_dense, n_sparse, n_extra, stride, dense_stride, width
    cdef Py_ssize_t *places    # among `columns`: those of the dense ones, then of the sparse
    cdef double *out
    cdef double *dense_sums    # among the dense columns, with the extras' rows below
    cdef double *mixed_sums    # `width` for each sparse column, and then for the constant
    cdef double *packed
    cdef double *weighted
    cdef double *by_row        # `width` for each row: its weighted dense values, extras and weight
    cdef double *partial       # one block's share of a sparse column's sums
    cdef Entry *seen           # for each row, its sparse columns so far
    cdef Buffer buffer, run_sums
    cdef double spent

    cdef int start(
        self, const Py_ssize_t *columns, Py_ssize_t size, Py_ssize_t n_extra, double *out,
        Py_ssize_t stride,
    ) except -1 nogil
    # At most BLOCK_ROWS rows. The extras are BLOCK_STRIDE apart, and padded with zeros.
    cdef int add(
        self, Py_ssize_t first, Py_ssize_t rows, const double *weights, double *extras
    ) except -1 nogil
    cdef void finish(self) noexcept nogil
    # Write the lower triangle of these columns' correlations.
    cdef int correlate(self, const Py_ssize_t *columns, Py_ssize_t size, double *out) except -1 nogil

    cdef Py_ssize_t row_of(self, Py_ssize_t a) noexcept nogil
    cdef int add_dense(self, Py_ssize_t rows, double *extras) except -1 nogil
    cdef void transpose(self, Py_ssize_t rows, const double *weights, double *extras) noexcept nogil
    cdef int add_sparse(self, Py_ssize_t first, Py_ssize_t rows, const double *weights) except -1 nogil
