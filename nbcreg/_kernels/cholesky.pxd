# Declarations for cholesky.pyx, which documents the routines.

from libc.math cimport sqrt

cdef void forward_solve(
    const double *factor, Py_ssize_t stride, Py_ssize_t size, double *values
) noexcept nogil
cdef void backward_solve(
    const double *factor, Py_ssize_t stride, Py_ssize_t size, double *values
) noexcept nogil
cdef int factor_in_place(
    double *matrix, Py_ssize_t size, double least, double *share
) except -1 nogil


cdef inline double inverse_pivot(double pivot, double diagonal) noexcept nogil:
    """Return 1 / sqrt(pivot), the stored diagonal entry of a Cholesky factor.

    The pivot has a floor relative to the matrix's `diagonal` entry. A collinear direction then
    gives a long but finite step, which the lasso cuts short where a slope crosses zero.
    """
    return 1 / sqrt(max(pivot, 1e-14 * diagonal + 1e-18))
cdef void mirror(double *matrix, Py_ssize_t size) noexcept nogil
