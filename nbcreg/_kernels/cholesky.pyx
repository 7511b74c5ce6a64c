"""Cholesky factorization A = L L' and triangular solves, for the solvers and for selection.

A factor L is stored by rows in a lower triangle. Its diagonal holds 1 / L[i, i], so that a solve
needs no division, and a stored 0 leaves a collinear column out of the system.
"""

from libc.math cimport sqrt

from .runtime cimport Four, poll, simd

import numpy as np


cdef void forward_solve(
    const double *factor, Py_ssize_t stride, Py_ssize_t size, double *values
) noexcept nogil:
    """Solve L x = values in place, with the leading (size, size) block of the factor L."""
    cdef Py_ssize_t top = 0, height, i, j
    cdef const double *row
    cdef double solved_part[4]
    cdef double value
    cdef Four four
    for i in range(4):
        four.center[i], four.factor[i], solved_part[i] = 0, 1, 0
    # Four rows at a time, or each product would wait for the one before it.
    while top < size:
        height = min(4, size - top)
        if top:
            for i in range(4):
                four.x[i] = factor + (top + min(i, height - 1)) * stride
            simd.dot_four(top, &four, values, solved_part)
        for i in range(top, top + height):
            row, value = factor + i * stride, values[i] - solved_part[i - top]
            for j in range(top, i):
                value -= row[j] * values[j]
            values[i] = value * row[i]
        top += 4


cdef void backward_solve(
    const double *factor, Py_ssize_t stride, Py_ssize_t size, double *values
) noexcept nogil:
    """Solve L' x = values in place, with the leading (size, size) block of the factor L."""
    cdef Py_ssize_t i
    for i in range(size - 1, -1, -1):
        values[i] *= factor[i * stride + i]
        simd.add(i, factor + i * stride, 0, -values[i], values)


cdef int factor_in_place(
    double *matrix, Py_ssize_t size, double least, double *share
) except -1 nogil:
    """Overwrite the lower triangle of the (size, size) `matrix` with its Cholesky factor.

    `share[i]` receives L[i, i]^2. For a correlation matrix this is 1 - R^2 in the regression of
    column i on the earlier columns. A column whose share is below `least` is left out.
    """
    cdef Py_ssize_t i
    cdef double work_done = 0
    cdef double *row
    for i in range(size):
        row = matrix + i * size
        forward_solve(matrix, size, i, row)
        share[i] = row[i] - simd.dot(i, row, 0, row)
        row[i] = 1 / sqrt(share[i]) if share[i] >= least else 0
        poll(&work_done, i * i)
    return 0


def unexplained_shares(correlations, double aliased):
    """Return 1 - R^2 of each column's regression on the columns before it, with shape (k,).

    `correlations` has shape (k, k). A column whose 1 - R^2 is below `aliased` counts as collinear,
    and is not used as a regressor for later columns.
    """
    cdef double[:, ::1] factor = np.array(correlations, order="C")
    result = np.empty(factor.shape[0])
    cdef double[::1] share = result
    if factor.shape[0]:
        with nogil:
            factor_in_place(&factor[0, 0], factor.shape[0], aliased, &share[0])
    return result
