# Declarations for loss.pyx, which documents the methods that a loss must supply.

from .design cimport StandardColumns


ctypedef struct Point:
    # The parameters at which a loss is evaluated.
    Py_ssize_t size
    const Py_ssize_t *columns   # (size,): the columns in the model
    const double *slopes        # (size,): their standardized slopes
    const double *cutpoints     # (n_cutpoints,)
    const double *offset        # (n,), or NULL
    double *row_slope           # (n,): receives each row's derivative in its index, unless NULL
    double *row_curvature       # (n,): receives the second derivative, unless NULL
    bint remembered             # asks the loss to keep the rows' derivatives for the next call
    bint same_index             # only columns with slope 0 have changed, so those can be reused
    bint bordered               # asks for what `multiply` needs, in place of the whole Hessian


cdef class Loss:
    cdef StandardColumns design
    cdef const double[::1] weights, offset
    cdef Py_ssize_t n_cutpoints
    cdef const double *cut_bound   # bounds each cutpoint's curvature, for the paper's solver
    cdef Point point
    cdef object kept_alive

    # `evaluate` sets the five fields below at `point`.
    cdef readonly double value
    cdef double misfit          # 0 only if every row is predicted perfectly (separation)
    cdef double excess          # a barrier's part of the objective, which `value` leaves out
    cdef double *gradient       # in the slopes
    cdef double *cut_gradient   # in the cutpoints

    cdef int evaluate(self, bint for_profile) except -1 nogil
    cdef double worst_cutpoint(self) noexcept nogil
    cdef bint approach(self, double tolerance) noexcept nogil

    # The three parts of a Newton step with the cutpoints profiled out.
    cdef int profile(self, double damping, double *hessian) except -1 nogil
    cdef int reduce(self, double *gradient) except -1 nogil
    cdef double follow(self, const double *step, double *change) except -1 nogil

    # The same step without the Hessian, for conjugate.pyx.
    cdef bint can_multiply(self) noexcept nogil
    cdef int multiply(self, const double *x, double *out) except -1 nogil

    # What standard errors and tests need.
    cdef int inform(self, double *curvature, double *variance) except -1 nogil
    cdef int score(self, const double *directions, Py_ssize_t count, double *out) except -1 nogil
