from .design cimport StandardColumns


ctypedef struct Point:
    Py_ssize_t size
    const Py_ssize_t *columns
    const double *slopes
    const double *cutpoints
    const double *offset    # or NULL
    double *row_slope       # receives each row's derivative in the index, unless NULL
    double *row_curvature   # and its second derivative
    bint remembered         # the next point may differ from this one in its columns alone
    bint same_index         # this one differs from the last in its columns alone


cdef class Loss:
    cdef StandardColumns design
    cdef const double[::1] weights, offset
    cdef Py_ssize_t n_cutpoints
    cdef const double *cut_bound   # on each cutpoint's curvature, for the paper's solver
    cdef Point point
    cdef object held

    # `evaluate` sets these at `point`. `misfit` is 0 only under separation.
    cdef readonly double value
    cdef double misfit
    cdef double excess   # a barrier's share of the objective, which `value` leaves out
    cdef double *gradient
    cdef double *cut_gradient

    cdef int evaluate(self, bint for_profile) except -1 nogil
    cdef double worst_cutpoint(self) noexcept nogil
    # Move any barrier a step toward what suits `tolerance`, and return whether it moved.
    cdef bint approach(self, double tolerance) noexcept nogil

    # Newton's step with the cutpoints profiled out: the slopes' Hessian (its lower triangle), the
    # correction to their gradient, and the cutpoints' change, with the share that may be taken.
    cdef int profile(self, double damping, double *hessian) except -1 nogil
    cdef int reduce(self, double *gradient) except -1 nogil
    cdef double follow(self, const double *step, double *change) except -1 nogil

    # Evaluate, and write the lower triangles of K and of the model's V, unless that is NULL.
    cdef int inform(self, double *curvature, double *variance) except -1 nogil
    cdef int score(self, const double *directions, Py_ssize_t count, double *out) except -1 nogil
