"""The algorithm of Zhou and Zou's section "Computing Algorithms", which `solver="paper"` runs.

It solves the problem that solver.pyx states, and serves as a check on the fast solver. There are
three nested loops. The augmented Lagrangian method (ALM), with rho = 1, enforces the constraint.
Local linear approximation (LLA) turns the penalty into a weighted lasso. Coordinate majorization
descent (CMD) solves that lasso, using the fact that the probit loss's curvature is at most 1.
"""

cimport cython
from libc.math cimport INFINITY

from .loss cimport Loss
from .penalties cimport soft_threshold, violation
from .runtime cimport clear, copy, poll
from .solver cimport CONVERGED, EXHAUSTED, Solver

import numpy as np


@cython.final
cdef class PaperSolver(Solver):
    """Updates one slope at a time, cycling over every column.

    The solver keeps the rows' index up to date itself, and gives it to the loss as an offset.
    `weights` holds the lasso weights of the current LLA step.
    """

    cdef double[::1] index, weights
    cdef const double *offset

    def __init__(self, Loss likelihood, *args, **kwargs):
        super().__init__(likelihood, *args, **kwargs)
        self.rho = 1
        self.index, self.row_slope = np.zeros((2, likelihood.design.rows))
        self.weights = np.zeros(self.slopes.shape[0])
        self.likelihood.point.row_slope = &self.row_slope[0]
        self.offset, likelihood.point.offset = likelihood.point.offset, &self.index[0]

    cdef int refresh(self) except -1 nogil:
        """Evaluate the loss and the rows' derivatives at the current index and cutpoints."""
        self.likelihood.point.size = 0
        self.likelihood.point.cutpoints = &self.cutpoints[0]
        self.likelihood.evaluate(False)
        self.adopt_loss()
        return 0

    cdef inline double column_gradient(self, Py_ssize_t j) noexcept nogil:
        """Return the loss's derivative in the j-th slope of the working set."""
        cdef Py_ssize_t n = self.index.shape[0]
        return self.likelihood.design.dot(self.columns[j], 0, n, &self.row_slope[0])

    cdef int update_slope(self, Py_ssize_t j) except -1 nogil:
        """Take one CMD step: slope <- soft_threshold(slope - gradient / bound, weight / bound).

        `bound` is 1 for the loss's curvature, plus that of the augmented Lagrangian's terms.
        """
        cdef double bound = 1, value
        cdef Py_ssize_t i
        if j < self.n_free:
            for i in range(self.n_constraints):
                bound += self.rho * self.constraint[i, j] * self.constraint[i, j]
        value = soft_threshold(
            self.slopes[j] - (self.column_gradient(j) + self.constraint_force(j)) / bound,
            self.weights[j] / bound,
        )
        if value != self.slopes[j]:
            self.likelihood.design.add(
                self.columns[j], 0, self.index.shape[0], value - self.slopes[j], &self.index[0]
            )
            self.slopes[j] = value
            self.refresh()
        return poll(&self.work_done, 2 * self.index.shape[0])

    cdef double weighted_violation(self) noexcept nogil:
        """Return the largest violation of the current weighted lasso's optimality conditions."""
        cdef Py_ssize_t j
        cdef double worst = self.likelihood.worst_cutpoint()
        for j in range(self.n_working):
            self.gradient[j] = self.column_gradient(j)
            worst = max(worst, violation(
                self.gradient[j] + self.constraint_force(j), self.slopes[j], self.weights[j]
            ))
        return worst

    cdef int descend(self, double tolerance) except -1 nogil:
        """Solve the weighted lasso by CMD, and return the status."""
        cdef Py_ssize_t j, k
        while self.weighted_violation() > tolerance:
            # The limit counts the fast solver's steps, each of which is worth many sweeps.
            if self.iterations >= 1000 * self.max_iterations:
                return EXHAUSTED
            self.iterations += 1
            self.moved = True
            for j in range(self.n_free, self.n_working):
                self.update_slope(j)
            for j in range(self.n_free):
                self.update_slope(j)
            for k in range(self.n_cutpoints):
                self.cutpoints[k] -= self.likelihood.cut_gradient[k] / self.likelihood.cut_bound[k]
            self.refresh()
            if self.runaway() != CONVERGED:
                return self.runaway()
        return CONVERGED

    cdef int restart(self) except -1 nogil:
        """Compute the index afresh from the offset and the slopes, and evaluate the loss."""
        cdef Py_ssize_t n = self.index.shape[0]
        clear(&self.index[0], n)
        if self.offset:
            copy(self.offset, n, &self.index[0])
        self.likelihood.design.add_combination(
            &self.columns[0], &self.slopes[0], self.n_working, 0, n, &self.index[0]
        )
        return self.refresh()

    cdef int run(self, double lam, double tolerance) except -1 nogil:
        """Solve at `lam` with all candidates in the working set, and return the status."""
        cdef Py_ssize_t j
        cdef int status
        self.lam = lam
        if self.has_candidates:
            self.screen.stale = True
            for j in range(self.likelihood.design.count):
                if self.screen.candidate[j] and not self.working[j] and lam < INFINITY:
                    self.enlist(j)
        self.restart()
        for _ in range(1000 * self.max_iterations):
            for j in range(self.n_working):
                self.weights[j] = self.weight(j)
            status = self.descend(0.5 * tolerance)
            if status != CONVERGED:
                return status
            if self.worst_violation() > tolerance:
                continue  # Another LLA step, with new weights.
            if self.worst_residual() <= tolerance:
                return CONVERGED
            self.update_multiplier()  # Another ALM step.
        return EXHAUSTED
