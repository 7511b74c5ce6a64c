# Declarations for newton.pyx, which documents the routines.

from .conjugate cimport ConjugateGradients
from .quadratic cimport Quadratic
from .runtime cimport Buffer
from .solver cimport Solver


cdef class FastSolver(Solver):
    cdef Quadratic quadratic
    cdef readonly ConjugateGradients conjugate
    cdef readonly int failures   # of conjugate gradients to find an accurate step
    cdef Buffer buffer
    cdef double *hessian         # of the slopes, with the cutpoints profiled out
    cdef double *profiled        # the slopes' gradient, with the cutpoints profiled out
    cdef double *factor          # the Hessian after Cholesky elimination of the free columns
    cdef double *reduced         # the gradient after the same elimination
    cdef double *origin          # slopes and cutpoints before a step
    cdef double *step            # the change in the slopes, and then in the cutpoints
    cdef double previous_lam
    cdef Buffer term_pulls

    cdef int run(self, double lam, double tolerance) except -1 nogil
    cdef bint optimal(self, double tolerance) noexcept nogil
    cdef const double *pulls(self) except NULL nogil
    cdef bint outsider_violates(self, const double *pulls, double tolerance) noexcept nogil
    cdef void renew_working_set(self, const double *pulls, double level, bint prune) noexcept nogil
    cdef double objective(self) noexcept nogil
    cdef int descend(self, double tolerance) except -1 nogil
    cdef int iterate(self, double tolerance) except -1 nogil
    cdef int profile(self, double damping) except -1 nogil
    cdef int learn(self) except -1 nogil
    cdef int factorize(self, double damping) except -1 nogil
    cdef int reduce_gradient(self) except -1 nogil
    cdef void linearize_penalty(self) noexcept nogil
    cdef int minimize_quadratic(self, double tolerance) except -1 nogil
    cdef double take_step(self, double tolerance) except -1 nogil
