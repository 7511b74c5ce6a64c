# Declarations for conjugate.pyx, which documents the routines.

cimport cython

from .design cimport StandardColumns
from .loss cimport Loss
from .runtime cimport Buffer


cdef void add_border(
    StandardColumns design, const Py_ssize_t *columns, Py_ssize_t size, Py_ssize_t first,
    Py_ssize_t rows, const double *by_row, Py_ssize_t width, double *scratch, double *out,
) noexcept nogil


@cython.final
cdef class ConjugateGradients:
    cdef const double *constraint
    cdef Py_ssize_t n_constraints
    cdef Py_ssize_t n_steps   # found so far in this fit; the caller sets it to 0 for a new one
    cdef double rho, damping, work_done
    cdef Buffer buffer
    cdef readonly Py_ssize_t n_products

    cdef int multiply(
        self, Loss likelihood, const double *diagonal, const double *x, double *out
    ) except -1 nogil
    cdef int solve(
        self, Loss likelihood, const double *diagonal, const double *gradient, double *step
    ) except -1 nogil
