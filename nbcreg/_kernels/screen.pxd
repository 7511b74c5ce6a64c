# Declarations for screen.pyx, which documents the routines.

cimport cython

from .coarse cimport CoarseProducts
from .design cimport StandardColumns


@cython.final
cdef class Screen:
    cdef StandardColumns design
    cdef CoarseProducts coarse
    cdef const unsigned char[::1] candidate
    # `reference` is r0, of shape (n,). The other four have shape (p,).
    cdef double[::1] gradient, bound, reference, reference_gradient, reference_bound
    cdef const double *row_slope
    # `stale` means that the solver has moved since the last call to `estimate`.
    cdef bint has_coarse, coarse_loaded, stale, at_reference
    cdef double slope_sum, checked_level, work_done

    cdef void estimate(self, const double *row_slope) noexcept nogil
    cdef void supply(self, Py_ssize_t j, double gradient) noexcept nogil
    cdef int read_exactly(self, Py_ssize_t j) except -1 nogil
    cdef int read_cheaply(self, Py_ssize_t j) except -1 nogil
    cdef int read_runs(self) except -1 nogil
    cdef int renew_reference(self) except -1 nogil
    cdef bint doubtful(self, Py_ssize_t j, double level) noexcept nogil
    cdef int check(self, double level) except -1 nogil
    cdef Py_ssize_t steepest(self, const double *factor) except -1 nogil


cdef double level_of_largest(
    const double *values, const unsigned char *taken, Py_ssize_t size, double level, Py_ssize_t most
) noexcept nogil
