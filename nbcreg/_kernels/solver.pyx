"""The base class of the two solvers: the iterate, the working set and the optimality conditions.

Both newton.pyx and paper.pyx minimize, over standardized slopes beta and cutpoints c,

    L(beta, c) + sum over candidates j of p(|beta_j|),    subject to C beta_free = t,

for a loss L (loss.pyx) and a penalty p (penalties.pyx). With the residual r = C beta_free - t, the
augmented Lagrangian adds multiplier'r + rho r'r / 2 to the objective. estimation/problem.py wraps
the solvers for the Python code.
"""

from libc.math cimport INFINITY, fabs

from .loss cimport Point
from .penalties cimport length, term_violation
from .runtime cimport copy, simd

import numpy as np

from .._support.positions import as_positions


cdef class Solver:
    """Minimizes the penalized loss. Each call to `solve` starts from the previous solution.

    The working set lists the unpenalized `free_columns` first. `screen` names the penalized
    candidates, and without it the fit has no penalty. A subclass supplies `run`.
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
        """Require matrix @ free slopes = target. The (r, n_free) `matrix` has orthonormal rows."""
        self.constraint, self.target, self.n_constraints = matrix, target, len(target)
        self.multiplier, self.residual = np.zeros(len(target)), np.zeros(len(target))

    def group(self, widths, rates):
        """Penalize each term, a run of adjacent columns, by the Euclidean norm of its slopes.

        Both arrays have shape (p,). Column j belongs to a term of `widths[j]` columns, whose lambda
        is multiplied by `rates[j]`. Only the fast solver supports terms.
        """
        self.widths, self.rates, self.has_terms = as_positions(widths), rates, True

    def start(
        self, given_columns, const double[::1] slopes, const double[::1] cutpoints
    ):
        """Set the starting values. `columns` must begin with the free columns."""
        cdef const Py_ssize_t[::1] columns = as_positions(given_columns)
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
        """Solve at `lam`, and return a `Status`.

        The solver has converged when no optimality condition or constraint is violated by more
        than `tolerance`. If the loss has a barrier, it solves again each time that is lowered.
        """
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
        """Return the free and the selected columns, their slopes, and the cutpoints."""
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
        """Return the candidate j with the largest factor[j] * |gradient[j]|, and that value."""
        cdef Py_ssize_t column
        with nogil:
            self.update_screen()
            column = self.screen.steepest(&factor[0])
        return column, factor[column] * fabs(self.screen.gradient[column])

    def largest_pull(self):
        """Return the largest absolute gradient: the lambda below which a candidate would enter."""
        return self.steepest(np.ones(self.likelihood.design.count))[1]

    cdef void update_screen(self) noexcept nogil:
        """Give the screen the rows' new derivatives, and the working set's exact gradients."""
        cdef Py_ssize_t j
        if self.screen.stale:
            self.screen.estimate(&self.row_slope[0])
            for j in range(self.n_free, self.n_working):
                self.screen.supply(self.columns[j], self.gradient[j])

    cdef int run(self, double lam, double tolerance) except -1 nogil:
        """Iterate at `lam` for the loss's current barrier, and return a `Status`."""
        with gil:
            raise NotImplementedError

    cdef void enlist(self, Py_ssize_t column) noexcept nogil:
        """Add a candidate to the working set, with slope 0."""
        self.columns[self.n_working], self.slopes[self.n_working] = column, 0
        self.working[column], self.has_hessian = True, False
        self.n_working += 1

    cdef int evaluate(self, bint hessian, bint same_index=False) except -1 nogil:
        """Evaluate the loss and gradient at the iterate, and the Hessian if `hessian`.

        `same_index` promises that only columns with slope 0 have changed since the last call.
        """
        cdef Point *point = &self.likelihood.point
        point.size, point.columns = self.n_working, &self.columns[0]
        point.slopes, point.cutpoints = &self.slopes[0], &self.cutpoints[0]
        point.same_index, self.has_hessian = same_index, hessian
        self.likelihood.evaluate(hessian)
        copy(self.likelihood.gradient, self.n_working, &self.gradient[0])
        self.adopt_loss()
        return 0

    cdef void adopt_loss(self) noexcept nogil:
        """Record the loss's latest value, and compute the constraint's residual."""
        cdef Py_ssize_t i
        self.loss = self.likelihood.value
        for i in range(self.n_constraints):
            self.residual[i] = (
                simd.dot(self.n_free, &self.constraint[i, 0], 0, &self.slopes[0]) - self.target[i]
            )
        self.evaluated = True

    cdef Py_ssize_t width(self, Py_ssize_t j) noexcept nogil:
        """Return the number of columns in the term at position j of the working set."""
        return self.widths[self.columns[j]] if self.has_terms else 1

    cdef double rate(self, Py_ssize_t j) noexcept nogil:
        """Return the factor on lambda for the term at position j of the working set."""
        return self.rates[self.columns[j]] if self.has_terms else 1

    cdef double weight(self, Py_ssize_t j) noexcept nogil:
        """Return the penalty's derivative for the term at position j, or 0 for a free column."""
        if j < self.n_free:
            return 0
        return self.penalty.slope(length(&self.slopes[j], self.width(j)), self.lam * self.rate(j))

    cdef double constraint_force(self, Py_ssize_t j) noexcept nogil:
        """Return entry j of C'(multiplier + rho r), the constraint's part of the gradient."""
        cdef Py_ssize_t i
        cdef double derivative = 0
        if j < self.n_free:
            for i in range(self.n_constraints):
                derivative += self.constraint[i, j] * (
                    self.multiplier[i] + self.rho * self.residual[i]
                )
        return derivative

    cdef double worst_violation(self) noexcept nogil:
        """Return the largest violation of an optimality condition within the working set."""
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
        """Return the largest absolute entry of the constraint's residual r."""
        cdef Py_ssize_t i
        cdef double worst = 0
        for i in range(self.n_constraints):
            worst = max(worst, fabs(self.residual[i]))
        return worst

    cdef void update_multiplier(self) noexcept nogil:
        """Take the augmented Lagrangian's step, multiplier <- multiplier + rho r."""
        cdef Py_ssize_t i
        for i in range(self.n_constraints):
            self.multiplier[i] += self.rho * self.residual[i]

    cdef Status runaway(self) noexcept nogil:
        """Return OVERSIZED or SEPARATED if the solver should give up, and otherwise CONVERGED."""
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
