# Declarations for coarse.pyx, which documents the classes.

cimport cython
from libc.stdint cimport int8_t, int16_t


@cython.final
cdef class CoarseColumns:
    # A row for each column that has a copy, with n rounded up to a multiple of COARSE_GROUP.
    cdef int8_t[:, ::1] codes
    cdef Py_ssize_t[::1] slot   # (p,): each column's row of `codes`, or -1
    cdef double[::1] origin, step, error
    cdef Py_ssize_t rows
    cdef double norm_bound


@cython.final
cdef class CoarseProducts:
    cdef CoarseColumns columns
    cdef int16_t[::1] codes
    # The vector's rounding unit, the sum of its codes, its Euclidean norm, and the part of the
    # error bound that is the same for all columns.
    cdef double step, total, length, shared_bound

    cdef void load(self, const double *values) noexcept nogil
    cdef double of(self, Py_ssize_t j) noexcept nogil
    cdef double bound(self, Py_ssize_t j) noexcept nogil
