"""A quadratic loss that is given by its Gram matrix, and never reads a row of the data."""

cimport cython

from .loss cimport Loss
from .runtime cimport clear, simd

import numpy as np


@cython.final
cdef class GramLoss(Loss):
    """constant - b'x + x'Hx / 2. Its one cutpoint plays no part.

    The design's rows are those of H and then -b, all over `size`. Their products with
    `size` * (x, 1) are the gradient, which is how a screen reads it.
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
        cdef Py_ssize_t size = self.point.size, i, j
        cdef const double *column
        for i in range(size):
            column = &self.rows[0, self.point.columns[i]]
            for j in range(i + 1):
                hessian[i * size + j] = self.size * column[self.point.columns[j]]
        return 0

    cdef int reduce(self, double *gradient) except -1 nogil:
        return 0

    cdef double follow(self, const double *step, double *change) except -1 nogil:
        change[0] = 0
        return 1
