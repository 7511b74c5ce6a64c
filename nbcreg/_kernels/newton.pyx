"""The default solver: a proximal Newton method on a working set of columns.

It solves the problem that solver.pyx states. Each iteration replaces the loss by its second-order
expansion, profiles out the cutpoints and the free columns, and minimizes the penalized quadratic
that remains. A concave penalty is handled by local linear approximation (LLA; Zou and Li, 2008),
as a sequence of weighted lassos that quadratic.pyx solves.
"""

from libc.math cimport INFINITY, fabs
from libc.stdlib cimport free

from .cholesky cimport backward_solve, forward_solve, inverse_pivot
from .loss cimport Point
from .penalties cimport length as norm
from .runtime cimport carve, copy, poll, reserve, simd
from .screen cimport level_of_largest
from .solver cimport CONVERGED, EXHAUSTED

cdef enum:
    # Up to this many columns, factoring the Hessian is as quick as conjugate gradients.
    MOST_FACTORED = 300
    # After more inaccurate steps than this, the Hessian is factored after all.
    MOST_FAILURES = 2


cdef class FastSolver(Solver):
    """Takes Newton steps with the true Hessian, and adds a ridge to it when a step fails.

    The cutpoints and the free columns are profiled out of the quadratic, so they move exactly.
    The augmented Lagrangian can therefore use a large rho without slowing the descent.
    """

    def __cinit__(self):
        self.quadratic, self.conjugate, self.rho = Quadratic(), ConjugateGradients(), 1e3

    def __dealloc__(self):
        free(self.buffer.memory)
        free(self.term_pulls.memory)

    cdef int run(self, double lam, double tolerance) except -1 nogil:
        """Solve at `lam`, and return the status.

        Solve on the working set, add the other candidates that violate their optimality
        conditions, and repeat until none does.
        """
        # The sequential strong rule (Tibshirani et al., 2012) admits the columns whose gradient
        # exceeds this level. The floor limits it to about one step of the usual grid.
        cdef double strong = max(2 * lam - self.previous_lam, 0.92 * lam)
        cdef int status = CONVERGED
        cdef const double *pulls
        self.lam = self.previous_lam = lam
        if not self.evaluated:
            status = self.descend(tolerance)
        while status == CONVERGED:
            if not self.has_candidates or lam == INFINITY:
                return CONVERGED if self.optimal(tolerance) else self.descend(tolerance)
            self.update_screen()
            pulls = self.pulls()
            if self.optimal(tolerance) and not self.outsider_violates(pulls, tolerance):
                break
            self.renew_working_set(pulls, min(strong, lam), not self.iterations)
            status = self.descend(tolerance)
        return status

    cdef bint optimal(self, double tolerance) noexcept nogil:
        """Return whether the working set meets its optimality conditions and the constraint."""
        return max(self.worst_violation(), self.worst_residual()) <= tolerance

    cdef const double *pulls(self) except NULL nogil:
        """Return each candidate's "pull", of shape (p,): it enters if |pull| exceeds lambda.

        A column's pull is its gradient. For a term of several columns it is the norm of their
        gradients over the term's rate. Pulls that cannot exceed lambda may be approximate.
        """
        cdef Py_ssize_t count = self.likelihood.design.count, first = 0, width, j
        cdef double *pulls = &self.screen.gradient[0]
        self.screen.check(self.lam)
        if not self.has_terms:
            return pulls
        pulls = reserve(&self.term_pulls, count)
        while first < count:
            width = self.widths[first]
            for j in range(first, first + width if width > 1 else first):
                if self.screen.bound[j] > 0:
                    self.screen.read_exactly(j)
            pulls[first] = norm(&self.screen.gradient[first], width) / self.rates[first]
            for j in range(first + 1, first + width):
                pulls[j] = pulls[first]
            first += width
        return pulls

    def largest_pull(self):
        """Return the lambda below which the first candidate column or term would enter."""
        cdef const double *pulls
        if not self.has_terms:
            return super().largest_pull()
        self.lam = 0
        self.update_screen()
        pulls = self.pulls()
        return max([pulls[j] for j in range(self.likelihood.design.count)])

    cdef bint outsider_violates(self, const double *pulls, double tolerance) noexcept nogil:
        """Return whether any column outside the working set has a pull above lambda."""
        cdef Py_ssize_t j
        for j in range(self.likelihood.design.count):
            if fabs(pulls[j]) > self.lam + tolerance and not self.working[j]:
                return True
        return False

    cdef void renew_working_set(self, const double *pulls, double level, bint prune) noexcept nogil:
        """Add the columns whose pull exceeds `level`. If `prune`, first drop the zero terms.

        If many qualify, only the strongest enter: about 24, or as many as are in already.
        """
        cdef Py_ssize_t j, kept = self.n_free, end = self.n_free
        cdef Py_ssize_t count = self.likelihood.design.count
        cdef bint active = False
        if prune:
            for j in range(self.n_free, self.n_working):
                if j == end:
                    end, active = j + self.width(j), norm(&self.slopes[j], self.width(j)) > 0
                if active:
                    self.columns[kept], self.slopes[kept] = self.columns[j], self.slopes[j]
                    kept += 1
                else:
                    self.working[self.columns[j]] = self.has_hessian = False
            self.n_working = kept
        level = level_of_largest(
            pulls, &self.working[0], count, level, max(24, self.n_working - self.n_free)
        )
        for j in range(count):
            if fabs(pulls[j]) > level and not self.working[j]:
                self.enlist(j)

    cdef double objective(self) noexcept nogil:
        """Return the loss plus any barrier, the penalty and the augmented Lagrangian's terms."""
        cdef Py_ssize_t j = self.n_free
        cdef double value = self.loss + self.likelihood.excess
        while j < self.n_working:
            value += self.penalty.value(
                norm(&self.slopes[j], self.width(j)), self.lam * self.rate(j)
            )
            j += self.width(j)
        for j in range(self.n_constraints):
            value += self.residual[j] * (self.multiplier[j] + 0.5 * self.rho * self.residual[j])
        return value

    cdef int descend(self, double tolerance) except -1 nogil:
        """Solve on the working set, and return the status.

        A large unpenalized fit of sparse columns tries conjugate gradients first.
        """
        cdef Point *point = &self.likelihood.point
        cdef int status
        point.size, point.columns = self.n_working, &self.columns[0]
        if self.has_candidates or point.size <= MOST_FACTORED or not self.likelihood.can_multiply():
            return self.iterate(tolerance)
        point.bordered, self.evaluated, self.failures, self.conjugate.n_steps = True, False, 0, 0
        try:
            status = self.iterate(tolerance)
        finally:
            point.bordered = self.has_hessian = False
        if self.failures <= MOST_FAILURES:
            return status
        self.evaluated = False
        return self.iterate(tolerance)

    cdef int iterate(self, double tolerance) except -1 nogil:
        """Take damped Newton steps until the working set is optimal, and return the status."""
        cdef Py_ssize_t size = self.n_working, K = self.n_cutpoints
        cdef bint bordered = self.likelihood.point.bordered
        cdef bint cheap_hessian = bordered or size * (size + 2 * K) < 12 * K, refreshed = True
        # Only unpenalized fits use BFGS, as it could lead a concave penalty to another minimum.
        cdef bint uses_bfgs = size * size > 100 * K + 900 and not self.has_candidates
        cdef double worst, previous = INFINITY, before, length, damping = 0
        cdef int status, slow_steps = 0
        if not (self.evaluated and self.has_hessian):
            self.evaluate(True, self.evaluated)
        while True:
            self.iterations += 1
            worst = max(self.worst_violation(), self.worst_residual())
            if worst <= tolerance:
                return CONVERGED if self.iterations <= self.max_iterations else EXHAUSTED
            status = self.runaway()
            if status != CONVERGED:
                return status
            if self.iterations > self.max_iterations:
                return EXHAUSTED
            if bordered and self.failures > MOST_FAILURES:
                return EXHAUSTED
            if refreshed:
                self.profile(damping)
            elif uses_bfgs:
                self.learn()
            if (refreshed or uses_bfgs) and not bordered:
                self.factorize(damping)
            if previous < INFINITY:
                self.update_multiplier()
            self.reduce_gradient()
            self.moved = True
            if self.has_candidates:
                self.screen.stale = True
            before = self.objective()
            length = self.take_step(max(0.05 * tolerance, 1e-3 * worst * worst))
            # After a short step, keep the old Hessian for as long as convergence stays fast.
            slow_steps = 0 if refreshed else slow_steps + (
                worst > (0.3 if uses_bfgs else 0.1) * previous
            )
            refreshed = cheap_hessian or damping > 0 or length > (0.3 if uses_bfgs else 0.1) or (
                slow_steps > uses_bfgs * size // 40
            )
            self.evaluate(refreshed)
            if self.objective() <= before + 1e-13 * (1 + fabs(before)):
                previous, damping = worst, damping / 10 if damping > 1e-9 else 0
                continue
            # The objective rose. Undo the step, and try again with more damping.
            copy(self.origin, size, &self.slopes[0])
            copy(self.origin + size, K, &self.cutpoints[0])
            self.evaluate(True)
            previous, damping, refreshed = INFINITY, max(30 * damping, 1e-4), True

    cdef int profile(self, double damping) except -1 nogil:
        """Lay out the scratch memory, and fetch the Hessian with the cutpoints profiled out."""
        cdef Py_ssize_t size = self.n_working, order = size + self.n_cutpoints
        cdef Py_ssize_t entries = size if self.likelihood.point.bordered else size * size
        cdef double *cursor = reserve(&self.buffer, 2 * entries + 2 * size + 2 * order)
        self.hessian, self.factor = carve(&cursor, entries), carve(&cursor, entries)
        self.conjugate.damping = damping
        self.profiled, self.reduced = carve(&cursor, size), carve(&cursor, size)
        self.origin, self.step = carve(&cursor, order), cursor
        return self.likelihood.profile(damping, self.hessian)

    cdef int learn(self) except -1 nogil:
        """Update the Hessian by the BFGS formula, which is cheaper than computing a large one.

        With s the last step and y the change in the profiled gradient,
        H <- H + y y' / (y's) - (Hs)(Hs)' / (s'Hs).
        """
        cdef Py_ssize_t size = self.n_working, i
        cdef double *change = self.reduced
        cdef double *predicted = self.profiled
        cdef double *row
        copy(&self.gradient[0], size, change)
        self.likelihood.reduce(change)
        simd.add(size, self.profiled, 0, -1, change)
        for i in range(size):
            self.step[i], row = self.slopes[i] - self.origin[i], self.hessian + i * size
            predicted[i] = simd.dot(i + 1, row, 0, self.step)
            simd.add(i, row, 0, self.step[i], predicted)
        cdef double actual = simd.dot(size, change, 0, self.step)
        cdef double expected = simd.dot(size, predicted, 0, self.step)
        # Outside these limits the change came from the cutpoints, or from rounding.
        for i in range(size if 0.1 * expected < actual < 10 * expected else 0):
            simd.add(i + 1, change, 0, change[i] / actual, self.hessian + i * size)
            simd.add(i + 1, predicted, 0, -predicted[i] / expected, self.hessian + i * size)
        return 0

    cdef int factorize(self, double damping) except -1 nogil:
        """Profile the free columns out of the Hessian, and pass the result to the quadratic.

        The free block gains rho C'C from the constraint, and the whole diagonal gains `damping`.
        A partial Cholesky factorization then leaves the penalized columns' Schur complement.
        """
        cdef Py_ssize_t size = self.n_working, n_free = self.n_free, penalized = size - n_free
        cdef Py_ssize_t i, j, k
        cdef double *row
        cdef double diagonal
        copy(self.hessian, size * size, self.factor)
        self.quadratic.resize(penalized)
        for i in range(size):
            row = self.factor + i * size
            # The small ridge outweighs rounding, which could make the quadratic unbounded.
            row[i] += damping + 1e-13 * row[i] + 1e-16
            poll(&self.work_done, i * n_free)
            if i < n_free:
                for k in range(self.n_constraints):
                    simd.add(
                        i + 1, &self.constraint[k, 0], 0, self.rho * self.constraint[k, i], row
                    )
                diagonal = row[i]
                forward_solve(self.factor, size, i, row)
                row[i] = inverse_pivot(diagonal - simd.dot(i, row, 0, row), diagonal)
                continue
            forward_solve(self.factor, size, n_free, row)
            for j in range(n_free, i + 1):
                if n_free:
                    row[j] -= simd.dot(n_free, row, 0, self.factor + j * size)
                self.quadratic.gram[(i - n_free) * penalized + j - n_free] = row[j]
                self.quadratic.gram[(j - n_free) * penalized + i - n_free] = row[j]
        return 0

    cdef int reduce_gradient(self) except -1 nogil:
        """Save the iterate, and profile the cutpoints and free columns out of the gradient."""
        cdef Py_ssize_t size = self.n_working, j
        copy(&self.slopes[0], size, self.origin)
        copy(&self.cutpoints[0], self.n_cutpoints, self.origin + size)
        copy(&self.gradient[0], size, self.profiled)
        self.likelihood.reduce(self.profiled)
        for j in range(size):
            self.reduced[j] = self.profiled[j] + self.constraint_force(j)
        if self.likelihood.point.bordered:
            return 0
        forward_solve(self.factor, size, self.n_free, self.reduced)
        for j in range(self.n_free, size):
            self.reduced[j] -= simd.dot(self.n_free, self.factor + j * size, 0, self.reduced)
        return 0

    cdef void linearize_penalty(self) noexcept nogil:
        """Set the lasso's weights to the penalty's derivative at the quadratic's current slopes.

        A term whose weight is 0 is no longer shrunk, so its columns are then treated separately.
        """
        cdef Py_ssize_t first = 0, width, j
        cdef double weight
        self.quadratic.has_terms = False
        while first < self.quadratic.size:
            width = self.width(self.n_free + first)
            weight = self.penalty.slope(
                norm(self.quadratic.x + first, width), self.lam * self.rate(self.n_free + first)
            )
            for j in range(first, first + width):
                self.quadratic.weight[j], self.quadratic.width[j] = weight, weight == 0
            if weight > 0:
                self.quadratic.width[first] = width
                self.quadratic.has_terms |= width > 1
            first += width

    cdef int minimize_quadratic(self, double tolerance) except -1 nogil:
        """Set the slopes' step to the minimum of the penalized quadratic."""
        cdef Py_ssize_t size = self.n_working, n_free = self.n_free, j
        if self.likelihood.point.bordered:
            self.conjugate.rho, self.conjugate.n_constraints = self.rho, self.n_constraints
            self.conjugate.constraint = &self.constraint[0, 0] if self.n_constraints else NULL
            self.failures += not self.conjugate.solve(
                self.likelihood, self.hessian, self.reduced, self.step
            )
            return 0
        for j in range(n_free, size):
            self.quadratic.x[j - n_free] = self.origin[j]
            self.quadratic.gradient[j - n_free] = self.reduced[j]
        for _ in range(100):  # Local linear approximation: reweight until nothing moves.
            self.linearize_penalty()
            if not self.quadratic.minimize(tolerance):
                break
        simd.pack(n_free, self.reduced, 0, -1, self.step)
        for j in range(n_free, size):
            self.step[j] = self.quadratic.x[j - n_free] - self.origin[j]
            simd.add(n_free, self.factor + j * size, 0, -self.step[j], self.step)
        backward_solve(self.factor, size, n_free, self.step)
        return 0

    cdef double take_step(self, double tolerance) except -1 nogil:
        """Move to the minimum of the penalized quadratic, and return the step's length.

        The length is the largest change in a slope, or the cutpoints' mean change if that is more.
        """
        cdef Py_ssize_t size = self.n_working, j
        cdef double share, length = 0
        self.minimize_quadratic(tolerance)
        share = self.likelihood.follow(self.step, self.step + size)
        simd.add(size, self.step, 0, share, &self.slopes[0])
        simd.add(self.n_cutpoints, self.step + size, 0, share, &self.cutpoints[0])
        for j in range(size, size + self.n_cutpoints):
            length += fabs(self.step[j]) / self.n_cutpoints
        for j in range(size):
            length = max(length, fabs(self.step[j]))
        return length
