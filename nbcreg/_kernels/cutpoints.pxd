cimport cython
from libc.stdint cimport int32_t

from .runtime cimport Buffer


ctypedef struct Rows:
    Py_ssize_t count, factors
    const int32_t *low       # the slots of each row's two cutpoints
    const int32_t *high
    const int32_t *effects   # and of its absorbed effects, `factors` a row
    double *top              # its quadratic, as in `links.Span`
    double *bottom
    double *stiffness


@cython.final
cdef class CutpointSystem:
    cdef Rows rows
    cdef Py_ssize_t n_cutpoints, slots
    cdef double *spring      # further stiffness between each slot and the next
    cdef double *values      # a vector on the slots, which `solve` turns into the solution
    cdef double *link
    cdef double *inverse_pivot
    cdef double *ridge
    cdef double damping, spent
    cdef bint tridiagonal
    cdef object held
    cdef Buffer buffer

    cdef const int32_t[::1] order, parent, edge
    cdef bint has_tree

    cdef void factorize(self) noexcept nogil
    cdef void factorize_tree(self) noexcept nogil
    cdef void push(self, const double *upper, const double *lower, const double *by) noexcept nogil
    cdef double decrement(self) except -1 nogil
    cdef int solve(self, double tolerance, double scale) except -1 nogil
    cdef int respond(self, double *four, Py_ssize_t stride, double tolerance) except -1 nogil


cdef inline double row_effect(const Rows *rows, Py_ssize_t i, const double *values) noexcept nogil:
    cdef Py_ssize_t f
    cdef double total = 0
    for f in range(rows.factors):
        total += values[rows.effects[i * rows.factors + f]]
    return total
