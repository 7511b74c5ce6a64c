"""A row's loss at each threshold: that of a link, or the squared error."""

from .runtime cimport BLOCK_ROWS, BLOCK_STRIDE, clear, copy, padded, simd

import numpy as np


cdef class RowLoss:
    """Fills a block with the loss's derivatives, or with their expectations: see simd.h."""

    cdef void observed(self, RowBlock *block) noexcept nogil:
        pass

    cdef void expected(self, RowBlock *block) noexcept nogil:
        pass

    def terms(self, margins):
        """Return L(t) summed, and -L'(t) and L''(t) at each margin t, for L = -log F."""
        cdef const double[::1] t = np.ascontiguousarray(margins, dtype=float).ravel()
        result = np.empty((2, t.shape[0]))
        cdef double[:, ::1] out = result
        cdef double[:, ::1] work = np.ones((6, BLOCK_STRIDE))
        cdef double zero = 0, one = 1, cut_slope = 0, cut_curvature = 0
        cdef Py_ssize_t first = 0, rows
        cdef RowBlock block
        block.index, block.level, block.weight = &work[0, 0], &work[1, 0], &work[2, 0]
        block.row_slope, block.row_curvature = &work[3, 0], &work[4, 0]
        block.slope = block.curvature = &work[5, 0]
        block.thresholds, block.cutpoint, block.threshold_weight = 1, &zero, &one
        block.cut_slope, block.cut_curvature = &cut_slope, &cut_curvature
        block.loss = block.misfit = 0
        with nogil:
            while first < t.shape[0]:
                rows = min(<Py_ssize_t> BLOCK_ROWS, t.shape[0] - first)
                block.rows = padded(rows)
                copy(&t[first], rows, &work[0, 0])
                clear(&work[2, rows], block.rows - rows)
                self.observed(&block)
                simd.pack(rows, block.row_slope, 0, -1, &out[0, first])
                copy(block.row_curvature, rows, &out[1, first])
                first += rows
        return block.loss, *result.reshape(2, *np.shape(margins))


cdef class Probit(RowLoss):
    cdef void observed(self, RowBlock *block) noexcept nogil:
        simd.observed(block)

    cdef void expected(self, RowBlock *block) noexcept nogil:
        simd.expected(block)


cdef class SquaredError(RowLoss):
    """Half the squared error. The level is the response, and the cutpoint minus the intercept."""

    cdef void observed(self, RowBlock *block) noexcept nogil:
        cdef Py_ssize_t i
        cdef double error, weight
        for i in range(block.rows):
            weight, error = block.weight[i], block.index[i] - block.cutpoint[0] - block.level[i]
            block.curvature[i] = block.row_curvature[i] = weight
            block.slope[i], block.row_slope[i] = error, weight * error
            block.cut_curvature[0] += weight
            block.cut_slope[0] -= weight * error
            block.loss += 0.5 * weight * error * error
        block.misfit = 1

    cdef void expected(self, RowBlock *block) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(block.rows):
            block.curvature[i] = block.row_curvature[i] = block.weight[i]
            block.variance[i] = block.row_variance[i] = block.below[i] = block.weight[i]
            block.cut_curvature[0] += block.weight[i]
            block.above[i] = 1
