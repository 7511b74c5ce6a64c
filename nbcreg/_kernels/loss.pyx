"""What solvers and tests ask of a likelihood. loss.pxd lists what a new one must supply."""

from .runtime cimport copy

import numpy as np


cdef class Loss:
    """A mean over weighted rows, as a function of some columns' slopes and of the cutpoints."""

    def __init__(self, StandardColumns design, weights, offset, Py_ssize_t n_cutpoints):
        self.design, self.weights, self.n_cutpoints = design, weights, n_cutpoints
        if offset is not None:
            self.offset = offset
            self.point.offset = &self.offset[0]

    def move_to(
        self, const Py_ssize_t[::1] columns, const double[::1] slopes, const double[::1] cutpoints
    ):
        """Set the point of the methods below."""
        self.held = columns, slopes, cutpoints
        self.point.size, self.point.cutpoints = columns.shape[0], &cutpoints[0]
        if columns.shape[0]:
            self.point.columns, self.point.slopes = &columns[0], &slopes[0]
        return self

    def row_derivatives(self):
        """Return each row's first and second derivative in its index, times its weight."""
        result = np.empty((2, self.design.rows))
        cdef double[:, ::1] out = result
        self.point.row_slope, self.point.row_curvature = &out[0, 0], &out[1, 0]
        try:
            with nogil:
                self.evaluate(False)
        finally:
            self.point.row_slope = self.point.row_curvature = NULL
        return result

    def information(self, bint model_based):
        """Return the slopes' gradient, and K and V with the cutpoints profiled out.

        Unless `model_based`, K is the observed Hessian and V is 0.
        """
        cdef Py_ssize_t size = self.point.size, i, j
        result = np.zeros((2 * size + 2, size))
        cdef double[:, ::1] out = result
        cdef double *first = &out[0, 0] if size else &self.value
        with nogil:
            self.inform(first, first + size * size if model_based else NULL)
            copy(self.gradient, size, first + 2 * size * size)
            for i in range(size):
                for j in range(i):
                    out[j, i], out[size + j, i] = out[i, j], out[size + i, j]
        return result[2 * size], result[:size], result[size:2 * size]

    def row_scores(self, const double[:, ::1] directions):
        """Return the rows' weighted, profiled gradients along each direction of the slopes.

        `information` must have been called at this point.
        """
        result = np.zeros((directions.shape[0], self.design.rows))
        cdef double[:, ::1] out = result
        if directions.size:
            with nogil:
                self.score(&directions[0, 0], directions.shape[0], &out[0, 0])
        return result

    cdef int evaluate(self, bint for_profile) except -1 nogil:
        return unimplemented()

    cdef double worst_cutpoint(self) noexcept nogil:
        return 0

    cdef bint approach(self, double tolerance) noexcept nogil:
        return False

    cdef int profile(self, double damping, double *hessian) except -1 nogil:
        return unimplemented()

    cdef int reduce(self, double *gradient) except -1 nogil:
        return unimplemented()

    cdef double follow(self, const double *step, double *change) except -1 nogil:
        return unimplemented()

    cdef int inform(self, double *curvature, double *variance) except -1 nogil:
        return unimplemented()

    cdef int score(self, const double *directions, Py_ssize_t count, double *out) except -1 nogil:
        return unimplemented()


cdef int unimplemented() except -1 nogil:
    with gil:
        raise NotImplementedError
