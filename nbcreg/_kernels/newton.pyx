"""The fast solver: ALM, LLA and coordinate descent on the loss's local quadratic."""

from libc.math cimport INFINITY, fabs
from libc.stdlib cimport free

from .cholesky cimport backward_solve, forward_solve, inverse_pivot
from .penalties cimport length as norm
from .runtime cimport carve, copy, poll, reserve, simd
from .screen cimport level_of_largest
from .solver cimport CONVERGED, EXHAUSTED


cdef class FastSolver(Solver):
    """Sweeps on the real curvature, and damps it toward the paper's bound when a step fails.

    The cutpoints and the free columns are profiled out of the quadratic, so they move exactly
    and the augmented Lagrangian can take a large rho without slowing the descent.
    """

    def __cinit__(self):
        self.quadratic, self.rho = Quadratic(), 1e3

    def __dealloc__(self):
        free(self.buffer.memory)
        free(self.term_pulls.memory)

    cdef int run(self, double lam, double tolerance) except -1 nogil:
        # The sequential strong rule, trusted no further than one step of a usual grid.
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
        return max(self.worst_violation(), self.worst_residual()) <= tolerance

    cdef const double *pulls(self) except NULL nogil:
        """Return each candidate's gradient, or its term's over its rate: exact where it matters."""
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
        """Return the lambda at which a candidate would first enter."""
        cdef const double *pulls
        if not self.has_terms:
            return super().largest_pull()
        self.lam = 0
        self.update_screen()
        pulls = self.pulls()
        return max([pulls[j] for j in range(self.likelihood.design.count)])

    cdef bint outsider_violates(self, const double *pulls, double tolerance) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.likelihood.design.count):
            if fabs(pulls[j]) > self.lam + tolerance and not self.working[j]:
                return True
        return False

    cdef void renew_working_set(self, const double *pulls, double level, bint prune) noexcept nogil:
        cdef Py_ssize_t j, kept = self.n_free, end = self.n_free, count = self.likelihood.design.count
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
        cdef Py_ssize_t j = self.n_free
        cdef double value = self.loss + self.likelihood.excess
        while j < self.n_working:
            value += self.penalty.value(norm(&self.slopes[j], self.width(j)), self.lam * self.rate(j))
            j += self.width(j)
        for j in range(self.n_constraints):
            value += self.residual[j] * (self.multiplier[j] + 0.5 * self.rho * self.residual[j])
        return value

    cdef int descend(self, double tolerance) except -1 nogil:
        """Solve the problem on the working set."""
        cdef Py_ssize_t size = self.n_working, K = self.n_cutpoints
        cdef bint cheap = size * (size + 2 * K) < 12 * K, refreshed = True
        # A concave penalty needs true Hessians, or it may settle in another minimum.
        cdef bint learns = size * size > 100 * K + 900 and not self.has_candidates
        cdef double worst, previous = INFINITY, before, length, damping = 0
        cdef int status, slow = 0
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
            if refreshed:
                self.profile(damping)
            elif learns:
                self.learn()
            if refreshed or learns:
                self.factorize(damping)
            if previous < INFINITY:
                self.update_multiplier()
            self.reduce_gradient()
            self.moved = True
            if self.has_candidates:
                self.screen.stale = True
            before = self.objective()
            length = self.take_step(max(0.05 * tolerance, 1e-3 * worst * worst))
            # After a short step the old Hessian serves, for as long as it converges fast.
            slow = 0 if refreshed else slow + (worst > (0.3 if learns else 0.1) * previous)
            refreshed = cheap or damping > 0 or length > (0.3 if learns else 0.1) or (
                slow > learns * size // 40
            )
            self.evaluate(refreshed)
            if self.objective() <= before + 1e-13 * (1 + fabs(before)):
                previous, damping = worst, damping / 10 if damping > 1e-9 else 0
                continue
            copy(self.origin, size, &self.slopes[0])
            copy(self.origin + size, K, &self.cutpoints[0])
            self.evaluate(True)
            previous, damping, refreshed = INFINITY, max(30 * damping, 1e-4), True

    cdef int profile(self, double damping) except -1 nogil:
        cdef Py_ssize_t size = self.n_working, order = size + self.n_cutpoints
        cdef double *cursor = reserve(&self.buffer, 2 * size * size + 2 * size + 2 * order)
        self.hessian, self.factor = carve(&cursor, size * size), carve(&cursor, size * size)
        self.profiled, self.reduced = carve(&cursor, size), carve(&cursor, size)
        self.origin, self.step = carve(&cursor, order), cursor
        return self.likelihood.profile(damping, self.hessian)

    cdef int learn(self) except -1 nogil:
        """Correct a Hessian that costs many gradients, by how the last step changed one (BFGS)."""
        cdef Py_ssize_t size = self.n_working, i
        cdef double *change = self.reduced
        cdef double *foreseen = self.profiled
        cdef double *row
        copy(&self.gradient[0], size, change)
        self.likelihood.reduce(change)
        simd.add(size, self.profiled, 0, -1, change)
        for i in range(size):
            self.step[i], row = self.slopes[i] - self.origin[i], self.hessian + i * size
            foreseen[i] = simd.dot(i + 1, row, 0, self.step)
            simd.add(i, row, 0, self.step[i], foreseen)
        cdef double actual = simd.dot(size, change, 0, self.step)
        cdef double expected = simd.dot(size, foreseen, 0, self.step)
        # Outside these limits the change came from the cutpoints, or from rounding.
        for i in range(size if 0.1 * expected < actual < 10 * expected else 0):
            simd.add(i + 1, change, 0, change[i] / actual, self.hessian + i * size)
            simd.add(i + 1, foreseen, 0, -foreseen[i] / expected, self.hessian + i * size)
        return 0

    cdef int factorize(self, double damping) except -1 nogil:
        """Profile the free columns out of the Hessian."""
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
            poll(&self.spent, i * n_free)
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
        cdef Py_ssize_t size = self.n_working, j
        copy(&self.slopes[0], size, self.origin)
        copy(&self.cutpoints[0], self.n_cutpoints, self.origin + size)
        copy(&self.gradient[0], size, self.profiled)
        self.likelihood.reduce(self.profiled)
        for j in range(size):
            self.reduced[j] = self.profiled[j] + self.constraint_force(j)
        forward_solve(self.factor, size, self.n_free, self.reduced)
        for j in range(self.n_free, size):
            self.reduced[j] -= simd.dot(self.n_free, self.factor + j * size, 0, self.reduced)
        return 0

    cdef void linearize_penalty(self) noexcept nogil:
        """A term that is no longer shrunk is just so many columns."""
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

    cdef double take_step(self, double tolerance) except -1 nogil:
        """Move to the minimum of the quadratic, and return the step's length."""
        cdef Py_ssize_t size = self.n_working, n_free = self.n_free, j
        cdef double share, length = 0
        for j in range(n_free, size):
            self.quadratic.x[j - n_free] = self.origin[j]
            self.quadratic.gradient[j - n_free] = self.reduced[j]
        for _ in range(100):  # LLA
            self.linearize_penalty()
            if not self.quadratic.minimize(tolerance):
                break
        simd.pack(n_free, self.reduced, 0, -1, self.step)
        for j in range(n_free, size):
            self.step[j] = self.quadratic.x[j - n_free] - self.origin[j]
            simd.add(n_free, self.factor + j * size, 0, -self.step[j], self.step)
        backward_solve(self.factor, size, n_free, self.step)
        share = self.likelihood.follow(self.step, self.step + size)
        simd.add(size, self.step, 0, share, &self.slopes[0])
        simd.add(self.n_cutpoints, self.step + size, 0, share, &self.cutpoints[0])
        for j in range(size, size + self.n_cutpoints):
            length += fabs(self.step[j]) / self.n_cutpoints
        for j in range(size):
            length = max(length, fabs(self.step[j]))
        return length
