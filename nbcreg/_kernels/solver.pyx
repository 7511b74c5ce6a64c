"""What the fast solver and the paper's share: the iterate and its optimality conditions."""

from libc.math cimport INFINITY, fabs

from .loss cimport Point
from .penalties cimport length, term_violation
from .runtime cimport copy, simd

import numpy as np


cdef class Solver:
    """Minimizes the loss plus a penalty on `screen`'s candidates, warm from call to call.

    The working set lists the `free` columns first. `constrain` binds those.
    """

    def __init__(self, Loss likelihood, free_columns, Lasso penalty=None, Screen screen=None):
        self.likelihood, likelihood.point.remembered = likelihood, True
        self.penalty = Lasso() if penalty is None else penalty
        self.screen, self.has_candidates = screen, screen is not None
        self.n_free = self.n_working = len(free_columns)
        self.n_cutpoints = likelihood.n_cutpoints
        room = 1 + self.n_free + (likelihood.design.count if self.has_candidates else 0)
        columns = np.empty(room, np.intp)
        columns[:self.n_free] = free_columns
        self.columns = columns
        self.slopes, self.gradient = np.zeros(room), np.zeros(room)
        self.cutpoints = np.zeros(self.n_cutpoints)
        self.max_iterations, self.max_unshrunk = 200, room
        if self.has_candidates:
            self.working = np.zeros(likelihood.design.count, np.uint8)
            self.row_slope = np.empty(likelihood.design.rows)
            self.likelihood.point.row_slope = &self.row_slope[0]

    def constrain(self, matrix, target):
        """Require `matrix` times the free slopes to equal `target`. Its rows are orthonormal."""
        self.constraint, self.target, self.n_constraints = matrix, target, len(target)
        self.multiplier, self.residual = np.zeros(len(target)), np.zeros(len(target))

    def group(self, widths, rates):
        """Penalize runs of columns by their length: column j is in a run of `widths[j]`.

        Its lambda is multiplied by `rates[j]`. Only the fast solver takes such terms.
        """
        self.widths, self.rates, self.has_terms = widths, rates, True

    def start(
        self, const Py_ssize_t[::1] columns, const double[::1] slopes, const double[::1] cutpoints
    ):
        """Set the iterate. `columns` begins with the free ones."""
        cdef Py_ssize_t j
        for j in range(self.n_free, self.n_working):
            self.working[self.columns[j]] = False
        self.n_working = self.n_free
        for j in range(columns.shape[0]):
            if j >= self.n_free:
                self.enlist(columns[j])
            self.slopes[j] = slopes[j]
        self.cutpoints[:] = cutpoints
        self.likelihood.approach(INFINITY)
        self.evaluated = False
        if self.has_candidates:
            self.screen.stale = True

    def solve(self, double lam, double tolerance):
        """Run until no optimality condition or constraint is off by more than `tolerance`."""
        cdef int status
        self.moved, self.iterations = not self.evaluated, 0
        with nogil:
            status = self.run(lam, tolerance)
            while status == CONVERGED and self.likelihood.approach(tolerance):
                self.evaluated, self.moved, self.iterations = False, True, 0
                if self.has_candidates:
                    self.screen.stale = True
                status = self.run(lam, tolerance)
        return status

    def solution(self):
        """Return the free and nonzero columns, their slopes, and the cutpoints."""
        cdef Py_ssize_t j, count = 0
        columns_out, slopes_out = np.empty(self.n_working, np.intp), np.empty(self.n_working)
        cdef Py_ssize_t[::1] columns = columns_out
        cdef double[::1] slopes = slopes_out
        for j in range(self.n_working):
            if j < self.n_free or self.slopes[j] != 0:
                columns[count], slopes[count] = self.columns[j], self.slopes[j]
                count += 1
        return columns_out[:count], slopes_out[:count], np.array(self.cutpoints)

    def steepest(self, const double[::1] factor):
        """Return the candidate with the largest gradient times `factor`, and that size."""
        cdef Py_ssize_t column
        with nogil:
            self.update_screen()
            column = self.screen.steepest(&factor[0])
        return column, factor[column] * fabs(self.screen.gradient[column])

    def largest_pull(self):
        """Return the lambda at which a candidate would first enter."""
        return self.steepest(np.ones(self.likelihood.design.count))[1]

    cdef void update_screen(self) noexcept nogil:
        cdef Py_ssize_t j
        if self.screen.stale:
            self.screen.estimate(&self.row_slope[0])
            for j in range(self.n_free, self.n_working):
                self.screen.supply(self.columns[j], self.gradient[j])

    cdef int run(self, double lam, double tolerance) except -1 nogil:
        with gil:
            raise NotImplementedError

    cdef void enlist(self, Py_ssize_t column) noexcept nogil:
        self.columns[self.n_working], self.slopes[self.n_working] = column, 0
        self.working[column], self.has_hessian = True, False
        self.n_working += 1

    cdef int evaluate(self, bint hessian, bint same_index=False) except -1 nogil:
        cdef Point *point = &self.likelihood.point
        point.size, point.columns = self.n_working, &self.columns[0]
        point.slopes, point.cutpoints = &self.slopes[0], &self.cutpoints[0]
        point.same_index, self.has_hessian = same_index, hessian
        self.likelihood.evaluate(hessian)
        copy(self.likelihood.gradient, self.n_working, &self.gradient[0])
        self.adopt_loss()
        return 0

    cdef void adopt_loss(self) noexcept nogil:
        cdef Py_ssize_t i
        self.loss = self.likelihood.value
        for i in range(self.n_constraints):
            self.residual[i] = (
                simd.dot(self.n_free, &self.constraint[i, 0], 0, &self.slopes[0]) - self.target[i]
            )
        self.evaluated = True

    cdef Py_ssize_t width(self, Py_ssize_t j) noexcept nogil:
        """Of the penalized term that starts at place j of the working set."""
        return self.widths[self.columns[j]] if self.has_terms else 1

    cdef double rate(self, Py_ssize_t j) noexcept nogil:
        return self.rates[self.columns[j]] if self.has_terms else 1

    cdef double weight(self, Py_ssize_t j) noexcept nogil:
        if j < self.n_free:
            return 0
        return self.penalty.slope(length(&self.slopes[j], self.width(j)), self.lam * self.rate(j))

    cdef double constraint_force(self, Py_ssize_t j) noexcept nogil:
        """The augmented Lagrangian's share of a slope's gradient."""
        cdef Py_ssize_t i
        cdef double force = 0
        if j < self.n_free:
            for i in range(self.n_constraints):
                force += self.constraint[i, j] * (self.multiplier[i] + self.rho * self.residual[i])
        return force

    cdef double worst_violation(self) noexcept nogil:
        cdef Py_ssize_t j
        cdef double worst = self.likelihood.worst_cutpoint()
        for j in range(self.n_free):
            worst = max(worst, fabs(self.gradient[j] + self.constraint_force(j)))
        j = self.n_free
        while j < self.n_working:
            worst = max(worst, term_violation(
                &self.gradient[j], &self.slopes[j], self.width(j), self.weight(j)
            ))
            j += self.width(j)
        # A NaN would pass every comparison above.
        return worst if self.loss == self.loss else INFINITY

    cdef double worst_residual(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef double worst = 0
        for i in range(self.n_constraints):
            worst = max(worst, fabs(self.residual[i]))
        return worst

    cdef void update_multiplier(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n_constraints):
            self.multiplier[i] += self.rho * self.residual[i]

    cdef Status runaway(self) noexcept nogil:
        """Say why iterating further is pointless, or return CONVERGED if it is not."""
        cdef Py_ssize_t j = self.n_free
        cdef double unshrunk = 0
        cdef bint shrunk = False
        while j < self.n_working:
            if self.weight(j) == 0:
                unshrunk += self.rate(j) * self.rate(j)
            else:
                shrunk |= length(&self.slopes[j], self.width(j)) > 0
            j += self.width(j)
        if unshrunk > self.max_unshrunk:
            return OVERSIZED
        if self.likelihood.misfit == 0 and not shrunk and not self.n_constraints:
            return SEPARATED
        return CONVERGED
