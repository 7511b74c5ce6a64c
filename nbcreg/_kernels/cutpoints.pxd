# Declarations for cutpoints.pyx, which defines the slots and the matrix H.

cimport cython
from libc.stdint cimport int32_t

from .runtime cimport Buffer


ctypedef struct Rows:
    Py_ssize_t count, factors   # the numbers of rows and of absorbed factors
    const int32_t *low          # (count,): the slot of each row's lower cutpoint
    const int32_t *high         # (count,): the slot of its upper cutpoint
    const int32_t *effects      # (count, factors): the slots of its absorbed effects
    # (count,) each: the weighted second derivatives of the row's loss, as in `Span` of links.pxd.
    double *top
    double *bottom
    double *stiffness


@cython.final
cdef class CutpointSystem:
    cdef Rows rows
    cdef Py_ssize_t n_cutpoints, slots
    # Five vectors with an entry for each slot:
    cdef double *barrier_coupling   # a barrier's curvature in the gap to the next slot
    cdef double *values             # the right-hand side, which `solve` turns into the solution
    cdef double *coupling           # minus the preconditioner's entry for this slot and the next
    cdef double *inverse_pivot      # of the preconditioner's LDL' factorization
    cdef double *ridge              # added to the diagonal of the absorbed effects
    cdef double damping, work_done
    cdef bint tridiagonal
    # References to the arrays that the pointers point into.
    cdef object kept_alive
    cdef Buffer buffer

    # The spanning tree that `span` sets.
    cdef const int32_t[::1] order, parent, edge
    cdef bint has_tree

    cdef void factorize(self) noexcept nogil
    cdef void factorize_tree(self) noexcept nogil
    cdef void push(self, const double *upper, const double *lower, const double *by) noexcept nogil
    cdef double decrement(self) except -1 nogil
    cdef int solve(self, double tolerance, double scale) except -1 nogil
    cdef int respond(self, double *four, Py_ssize_t stride, double tolerance) except -1 nogil


cdef inline double row_effect(const Rows *rows, Py_ssize_t i, const double *values) noexcept nogil:
    """Return the sum of row i's absorbed effects, read from the vector of slots `values`."""
    cdef Py_ssize_t f
    cdef double total = 0
    for f in range(rows.factors):
        total += values[rows.effects[i * rows.factors + f]]
    return total
