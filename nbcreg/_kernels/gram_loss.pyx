"""A quadratic approximation to the loss, for which the solver never reads a row of the data.

selection/gram.py builds it, so that a path of penalties on tall data costs nothing per row.
"""

cimport cython

from .loss cimport Loss
from .runtime cimport clear, simd

import numpy as np


@cython.final
cdef class GramLoss(Loss):
    """The loss constant - b'x + x'Hx / 2 in the p slopes x. Its one cutpoint plays no part.

    `rows` is the (p + 1, p) matrix with H on top and -b' below, divided by `size`. It also stands
    in for the design matrix, with size * (x, 1) in place of the rows' derivatives. The product of
    the two is the gradient Hx - b, so that a `Screen` works on this loss unchanged.
    """

    cdef const double[::1, :] rows
    cdef double[::1] work, dense
    cdef double constant, size

    def __init__(self, design, weights, const double[::1, :] rows, double size, double constant):
        super().__init__(design, weights, None, 1)
        self.rows, self.size, self.constant, self.misfit = rows, size, constant, 1
        self.work, self.dense = np.zeros((2, rows.shape[0]))
        self.gradient = &self.work[0]

    cdef int evaluate(self, bint for_profile) except -1 nogil:
        """Set the value and the gradient Hx - b at the current point."""
        cdef Py_ssize_t count = self.rows.shape[0], j, column
        cdef double *x = self.point.row_slope or &self.dense[0]
        clear(x, count)
        x[count - 1], self.value = self.size, self.constant
        for j in range(self.point.size):
            x[self.point.columns[j]] = self.size * self.point.slopes[j]
        for j in range(self.point.size):
            column = self.point.columns[j]
            self.gradient[j] = simd.dot(count, &self.rows[0, column], 0, x)
            self.value += 0.5 * self.point.slopes[j] * (
                self.gradient[j] + self.size * self.rows[count - 1, column]
            )
        return 0

    cdef int profile(self, double damping, double *hessian) except -1 nogil:
        """Copy the lower triangle of H for the point's columns. There is nothing to profile out."""
        cdef Py_ssize_t size = self.point.size, i, j
        cdef const double *column
        for i in range(size):
            column = &self.rows[0, self.point.columns[i]]
            for j in range(i + 1):
                hessian[i * size + j] = self.size * column[self.point.columns[j]]
        return 0

    cdef int reduce(self, double *gradient) except -1 nogil:
        """Leave the gradient as it is, since the cutpoint plays no part."""
        return 0

    cdef double follow(self, const double *step, double *change) except -1 nogil:
        """Leave the cutpoint where it is, and allow the whole step."""
        change[0] = 0
        return 1
