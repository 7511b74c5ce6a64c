# Declarations for quadratic.pyx, which documents the routines.

cimport cython

from .runtime cimport Buffer


@cython.final
cdef class Quadratic:
    cdef Buffer buffer
    cdef Py_ssize_t size, rank   # the numbers of coordinates, and of those in the factor
    cdef double *gram            # (size, size): the Hessian G, with both triangles
    cdef double *gradient        # (size,): the quadratic's gradient at x
    cdef double *x               # (size,): the iterate
    cdef double *weight          # (size,): the lasso weights
    cdef double *factor          # the Cholesky factor of G on the support
    cdef double *step            # (size,): scratch space
    cdef Py_ssize_t *support     # (rank,): the coordinates in the factor, in its order
    cdef Py_ssize_t *factored    # (size,): whether each coordinate is in the factor
    # (size,): a penalized term's number of columns at its first coordinate, and 0 at its others.
    # A single coordinate has 1.
    cdef Py_ssize_t *width
    cdef bint has_terms
    cdef double work_done

    cdef int resize(self, Py_ssize_t size) except -1 nogil
    cdef void move(self, Py_ssize_t j, double value) noexcept nogil
    cdef double worst_violation(self) noexcept nogil
    cdef void sweep(self, double tolerance) noexcept nogil
    cdef int descend_term(self, Py_ssize_t first, double tolerance) except -1 nogil
    cdef void append(self, Py_ssize_t j) noexcept nogil
    cdef void remove(self, Py_ssize_t position) noexcept nogil
    cdef int solve_on_support(self) except -1 nogil
    cdef int minimize(self, double tolerance) except -1 nogil
