cimport cython

from .runtime cimport Buffer


@cython.final
cdef class Quadratic:
    cdef Buffer buffer
    cdef Py_ssize_t size, rank
    cdef double *gram
    cdef double *gradient    # of the quadratic, at x
    cdef double *x
    cdef double *weight
    cdef double *factor
    cdef double *step
    cdef Py_ssize_t *support
    cdef Py_ssize_t *factored
    cdef Py_ssize_t *width   # of the shrunk term that starts here; 0 inside one, and else 1
    cdef bint has_terms
    cdef double spent

    cdef int resize(self, Py_ssize_t size) except -1 nogil
    cdef void move(self, Py_ssize_t j, double value) noexcept nogil
    cdef double worst_violation(self) noexcept nogil
    cdef void sweep(self, double tolerance) noexcept nogil
    cdef int descend_term(self, Py_ssize_t first, double tolerance) except -1 nogil
    cdef void append(self, Py_ssize_t j) noexcept nogil
    cdef void remove(self, Py_ssize_t position) noexcept nogil
    cdef int solve_on_support(self) except -1 nogil
    cdef int minimize(self, double tolerance) except -1 nogil
