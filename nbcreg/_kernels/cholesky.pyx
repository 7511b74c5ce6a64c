"""Cholesky factorization A = L L' and triangular solves, for the solvers and for selection.

A factor L is stored by rows in a lower triangle. Its diagonal holds 1 / L[i, i], so that a solve
needs no division, and a stored 0 leaves a collinear column out of the system.
"""

from libc.math cimport sqrt

from .runtime cimport Columns, Four, clear, poll, simd

import numpy as np

cdef enum:
    PANEL = 64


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
    cdef Py_ssize_t breadth = PANEL if size > 3 * PANEL else size, top = 0, left, height, i
    cdef double work_done = 0
    cdef double *row
    # A large matrix is factored in square panels, so that most of the work stays in the cache.
    while top < size:
        height, left = min(breadth, size - top), 0
        while left <= top:
            subtract_products(matrix, size, top, height, left, min(breadth, size - left))
            for i in range(top, top + height):
                row = matrix + i * size + left
                forward_solve(matrix + left * (size + 1), size, min(breadth, i - left), row)
                if left == top:
                    share[i] = row[i - left] - simd.dot(i - left, row, 0, row)
                    row[i - left] = 1 / sqrt(share[i]) if share[i] >= least else 0
            poll(&work_done, height * breadth * (left + breadth) / 4)
            left += breadth
        top += breadth
    return 0


cdef void subtract_products(
    double *matrix, Py_ssize_t size, Py_ssize_t top, Py_ssize_t height, Py_ssize_t left,
    Py_ssize_t width,
) noexcept nogil:
    """Subtract L[i, :left] L[j, :left]' from each entry (i, j) of the panel at (top, left)."""
    cdef double products[PANEL * PANEL]
    cdef Py_ssize_t done = 0, length, i
    if not left:
        return
    clear(products, PANEL * PANEL)
    while done < left:
        length = min(<Py_ssize_t> (8 * PANEL), left - done)
        simd.cross(
            length, Columns(matrix + top * size + done, height, size),
            Columns(matrix + left * size + done, width, size), products, PANEL, left == top,
        )
        done += length
    for i in range(height):
        simd.add(width, products + i * PANEL, 0, -1, matrix + (top + i) * size + left)


cdef void mirror(double *matrix, Py_ssize_t size) noexcept nogil:
    """Copy the lower triangle of the (size, size) `matrix` to the upper, strip by strip."""
    cdef Py_ssize_t strip, i, j
    for strip in range((size + 15) // 16):
        for i in range(16 * strip, size):
            for j in range(16 * strip, min(16 * strip + 16, i)):
                matrix[j * size + i] = matrix[i * size + j]


def symmetrize(double[:, ::1] matrix):
    """Copy the lower triangle of a square matrix to the upper one."""
    mirror(&matrix[0, 0], matrix.shape[0])


def cholesky(double[:, ::1] matrix, double aliased):
    """Factor a (k, k) matrix as `factor_in_place` does, and return the shares."""
    result = np.empty(matrix.shape[0])
    cdef double[::1] share = result
    if matrix.shape[0]:
        with nogil:
            factor_in_place(&matrix[0, 0], matrix.shape[0], aliased, &share[0])
    return result


def unexplained_shares(correlations, double aliased):
    """Return 1 - R^2 of each column's regression on the columns before it, with shape (k,).

    `correlations` has shape (k, k). A column whose 1 - R^2 is below `aliased` counts as collinear,
    and is not used as a regressor for later columns.
    """
    return cholesky(np.array(correlations, order="C"), aliased)
