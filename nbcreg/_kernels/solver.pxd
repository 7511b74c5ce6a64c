# Declarations for solver.pyx, which documents the routines.

from .loss cimport Loss
from .penalties cimport Lasso
from .screen cimport Screen


cpdef enum Status:
    CONVERGED
    EXHAUSTED   # out of iterations, or unable to descend
    SEPARATED   # every row is predicted perfectly, and no penalty or constraint bounds the slopes
    OVERSIZED   # more than `max_unshrunk` slopes are too large for the penalty to shrink them


cdef class Solver:
    cdef Loss likelihood
    cdef Lasso penalty
    cdef Screen screen
    cdef Py_ssize_t n_free, n_working, n_cutpoints, n_constraints
    cdef Py_ssize_t[::1] columns      # the working set; `slopes` and `gradient` follow its order
    cdef unsigned char[::1] working   # (p,): whether each candidate is in the working set
    cdef double[::1] slopes, gradient, cutpoints, row_slope
    cdef const double[:, ::1] constraint
    cdef const double[::1] target
    cdef const Py_ssize_t[::1] widths
    cdef const double[::1] rates
    # For each constraint: the Lagrange multiplier, and the residual C beta - t.
    cdef double[::1] multiplier, residual
    cdef double rho, lam, work_done
    cdef bint evaluated, has_candidates, has_terms
    cdef bint has_hessian   # whether the last evaluation gave the current working set's Hessian
    cdef readonly double loss
    cdef readonly bint moved   # whether the last call to `solve` changed the iterate
    cdef readonly Py_ssize_t iterations
    cdef public Py_ssize_t max_iterations, max_unshrunk

    cdef void update_screen(self) noexcept nogil
    cdef int run(self, double lam, double tolerance) except -1 nogil
    cdef void enlist(self, Py_ssize_t column) noexcept nogil
    cdef int evaluate(self, bint hessian, bint same_index=*) except -1 nogil
    cdef void adopt_loss(self) noexcept nogil
    cdef Py_ssize_t width(self, Py_ssize_t j) noexcept nogil
    cdef double rate(self, Py_ssize_t j) noexcept nogil
    cdef double weight(self, Py_ssize_t j) noexcept nogil
    cdef double constraint_force(self, Py_ssize_t j) noexcept nogil
    cdef double worst_violation(self) noexcept nogil
    cdef double worst_residual(self) noexcept nogil
    cdef void update_multiplier(self) noexcept nogil
    cdef Status runaway(self) noexcept nogil
