"""The interface through which solvers and tests use a likelihood.

thresholds.pyx, intervals.pyx and gram_loss.pyx implement it. Write g and H for a loss's gradient
and Hessian, with the subscript s for the slopes and c for the cutpoints. A Newton step profiles
the cutpoints out, in three calls:

    profile:  H_ss - H_sc H_cc^-1 H_cs       the slopes' Hessian
    reduce:   g_s - H_sc H_cc^-1 g_c         their gradient
    follow:   -H_cc^-1 (g_c + H_cs step)     the cutpoints' change, given the slopes' step
"""

from .cholesky cimport mirror
from .runtime cimport copy

import numpy as np

from .._support.positions import as_positions


cdef class Loss:
    """A weighted mean of the rows' losses, as a function of slopes and cutpoints.

    The row `weights` have shape (n,) and sum to 1. `offset` has shape (n,), or is None.
    """

    def __init__(self, StandardColumns design, weights, offset, Py_ssize_t n_cutpoints):
        self.design, self.weights, self.n_cutpoints = design, weights, n_cutpoints
        if offset is not None:
            self.offset = offset
            self.point.offset = &self.offset[0]

    def move_to(
        self, given_columns, const double[::1] slopes, const double[::1] cutpoints
    ):
        """Set the point at which the other methods evaluate the loss, and return the loss."""
        cdef const Py_ssize_t[::1] columns = as_positions(given_columns)
        self.kept_alive = columns, slopes, cutpoints
        self.point.size, self.point.cutpoints = columns.shape[0], &cutpoints[0]
        if columns.shape[0]:
            self.point.columns, self.point.slopes = &columns[0], &slopes[0]
        return self

    def row_derivatives(self):
        """Return a (2, n) array: each row's weighted first and second derivative in its index."""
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
        """Return the gradient g_s, the curvature K and the score variance V of the k slopes.

        The shapes are (k,), (k, k) and (k, k), and the cutpoints are profiled out of K and V. The
        slopes' covariance is K^-1 V K^-1 / n. If `model_based`, K and V are those that the model
        implies. Otherwise K is the observed Hessian and V is 0, to be estimated from `row_scores`.
        """
        cdef Py_ssize_t size = self.point.size
        result = np.zeros((2 * size + 2, size))
        cdef double[:, ::1] out = result
        cdef double *first = &out[0, 0] if size else &self.value
        with nogil:
            self.inform(first, first + size * size if model_based else NULL)
            copy(self.gradient, size, first + 2 * size * size)
            mirror(first, size)
            if model_based:
                mirror(first + size * size, size)
        return result[2 * size], result[:size], result[size:2 * size]

    def row_scores(self, const double[:, ::1] directions):
        """Return each row's weighted, profiled gradient along each direction of the slopes.

        `directions` has shape (m, k), and the result (m, n). Call `information` first.
        """
        result = np.zeros((directions.shape[0], self.design.rows))
        cdef double[:, ::1] out = result
        if directions.size:
            with nogil:
                self.score(&directions[0, 0], directions.shape[0], &out[0, 0])
        return result

    cdef int evaluate(self, bint for_profile) except -1 nogil:
        """Set the value and gradients at the point, and prepare for `profile` if `for_profile`."""
        return unimplemented()

    cdef double worst_cutpoint(self) noexcept nogil:
        """Return how far the cutpoints are from their optimality conditions."""
        return 0

    cdef bint approach(self, double tolerance) noexcept nogil:
        """Move any barrier a step toward what `tolerance` needs, and return whether it changed."""
        return False

    cdef int profile(self, double damping, double *hessian) except -1 nogil:
        """Write the lower triangle of the profiled Hessian. `damping` inflates H_cc.

        If the point is `bordered`, write only the diagonal, as a vector.
        """
        return unimplemented()

    cdef int reduce(self, double *gradient) except -1 nogil:
        """Turn g_s into the profiled gradient in place, with the Hessian of the last `profile`."""
        return unimplemented()

    cdef double follow(self, const double *step, double *change) except -1 nogil:
        """Set the cutpoints' `change` for the slopes' `step`, and return the share to take."""
        return unimplemented()

    cdef bint can_multiply(self) noexcept nogil:
        """Return whether the loss accepts a `bordered` point, and so supplies `multiply`."""
        return False

    cdef int multiply(self, const double *x, double *out) except -1 nogil:
        """Set `out` to the Hessian of the last `profile` times x."""
        return unimplemented()

    cdef int inform(self, double *curvature, double *variance) except -1 nogil:
        """Evaluate, and write the lower triangles of K and, unless `variance` is NULL, of V."""
        return unimplemented()

    cdef int score(self, const double *directions, Py_ssize_t count, double *out) except -1 nogil:
        """Write the result of `row_scores` for `count` directions to `out`, which starts at 0."""
        return unimplemented()


cdef int unimplemented() except -1 nogil:
    """Raise NotImplementedError from code that does not hold the GIL."""
    with gil:
        raise NotImplementedError
