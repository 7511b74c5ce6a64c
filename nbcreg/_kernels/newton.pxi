# The fast solver: ALM, LLA and coordinate descent on the loss's local quadratic.

@cython.final
cdef class FastSolver(Solver):
    """Sweeps on the real curvature, and damps it toward the paper's bound when a step fails.

    The cutpoints and the free columns are profiled out of the quadratic, so they move exactly
    and the augmented Lagrangian can take a large rho without slowing the descent.
    """

    cdef Quadratic quadratic
    cdef Buffer buffer
    cdef double *factor          # the slopes' Hessian, its first n_free columns factored
    cdef double *cut_rows        # the Hessian's block between cutpoints and slopes
    cdef double *cut_inverse
    cdef double *reduced         # the gradient after profiling
    cdef double *origin          # slopes, cutpoints and the cutpoints' gradient before a step
    cdef double *step
    cdef double previous_lam

    def __cinit__(self):
        self.quadratic, self.rho = Quadratic(), 1e3

    def __dealloc__(self):
        free(self.buffer.memory)

    cdef int run(self, double lam, double tolerance) except -1 nogil:
        # The sequential strong rule, trusted no further than one step of a usual grid.
        cdef double strong = max(2 * lam - self.previous_lam, 0.92 * lam)
        cdef int status = CONVERGED
        self.lam = self.previous_lam = lam
        if not self.evaluated:
            status = self.descend(tolerance)
        while status == CONVERGED:
            if not self.has_candidates or lam == INFINITY:
                return CONVERGED if self.optimal(tolerance) else self.descend(tolerance)
            self.update_screen()
            self.screen.check(lam)
            if self.optimal(tolerance) and not self.outsider_violates(tolerance):
                break
            self.renew_working_set(min(strong, lam), not self.iterations)
            status = self.descend(tolerance)
        return status

    cdef inline bint optimal(self, double tolerance) noexcept nogil:
        return max(self.worst_violation(), self.worst_residual()) <= tolerance

    cdef bint outsider_violates(self, double tolerance) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.sample.design.count):
            if fabs(self.screen.gradient[j]) > self.lam + tolerance and not self.working[j]:
                return True
        return False

    cdef void renew_working_set(self, double level, bint prune) noexcept nogil:
        cdef Py_ssize_t j, kept = self.n_free, count = self.sample.design.count
        if prune:
            for j in range(self.n_free, self.n_working):
                if self.slopes[j] == 0:
                    self.working[self.columns[j]] = self.has_hessian = False
                else:
                    self.columns[kept], self.slopes[kept] = self.columns[j], self.slopes[j]
                    kept += 1
            self.n_working = kept
        level = level_of_largest(
            &self.screen.gradient[0], &self.working[0], count, level,
            max(24, self.n_working - self.n_free),
        )
        for j in range(count):
            if fabs(self.screen.gradient[j]) > level and not self.working[j]:
                self.enlist(j)

    cdef double objective(self) noexcept nogil:
        cdef Py_ssize_t j
        cdef double value = self.loss
        for j in range(self.n_free, self.n_working):
            value += self.penalty.value(fabs(self.slopes[j]), self.lam)
        for j in range(self.n_constraints):
            value += self.residual[j] * (self.multiplier[j] + 0.5 * self.rho * self.residual[j])
        return value

    cdef int descend(self, double tolerance) except -1 nogil:
        """Solve the problem on the working set."""
        cdef Py_ssize_t size = self.n_working, K = self.thresholds
        cdef bint cheap = size * (size + 2 * K) < 12 * K, refreshed = True
        cdef double worst, previous = INFINITY, before, length, damping = 0
        cdef int status
        if not (self.evaluated and self.has_hessian):
            self.evaluate(HESSIAN, self.evaluated)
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
            refreshed = cheap or damping > 0 or length > 0.1 or (
                not refreshed and worst > 0.1 * previous
            )
            self.evaluate(HESSIAN if refreshed else GRADIENT)
            if self.objective() <= before + 1e-13 * (1 + fabs(before)):
                previous, damping = worst, damping / 10 if damping > 1e-9 else 0
                continue
            copy(self.origin, size, &self.slopes[0])
            copy(self.origin + size, K, &self.cutpoints[0])
            self.evaluate(HESSIAN)
            previous, damping, refreshed = INFINITY, max(30 * damping, 1e-4), True

    cdef int factorize(self, double damping) except -1 nogil:
        """Profile the cutpoints and the free columns out of the latest Hessian."""
        cdef Py_ssize_t size = self.n_working, K = self.thresholds, n_free = self.n_free
        cdef Py_ssize_t order = size + K, penalized = size - n_free, i, j, k
        cdef const double *hessian = self.likelihood.sums.hessian
        cdef double *cursor = reserve(&self.buffer, size * order + 3 * order)
        cdef double *row
        cdef double diagonal
        cdef Sum profiled
        self.factor = carve(&cursor, size * size)
        self.cut_rows = carve(&cursor, K * size)
        self.cut_inverse = carve(&cursor, K)
        self.reduced = carve(&cursor, size)
        self.origin = carve(&cursor, size + 2 * K)
        self.step = cursor
        for k in range(K):
            copy(hessian + (size + k) * order, size, self.cut_rows + k * size)
            self.cut_inverse[k] = 1 / (
                hessian[(size + k) * (order + 1)]
                + (damping + 1e-15) * self.sample.threshold_weights[k]
            )
        self.quadratic.resize(penalized)
        for i in range(size):
            row = self.factor + i * size
            copy(hessian + i * order, i + 1, row)
            # The small ridge outweighs rounding, which could make the quadratic unbounded.
            row[i] += damping + 1e-13 * row[i] + 1e-16
            start_sum(&profiled, i + 1, row)
            for k in range(K):
                add_to_sum(
                    &profiled, self.cut_rows + k * size, 0,
                    -self.cut_rows[k * size + i] * self.cut_inverse[k],
                )
            finish_sum(&profiled)
            poll(&self.spent, i * (K + n_free))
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

    cdef void reduce_gradient(self) noexcept nogil:
        cdef Py_ssize_t size = self.n_working, K = self.thresholds, j, k
        copy(&self.slopes[0], size, self.origin)
        copy(&self.cutpoints[0], K, self.origin + size)
        copy(&self.cut_gradient[0], K, self.origin + size + K)
        for j in range(size):
            self.reduced[j] = self.gradient[j] + self.constraint_force(j)
        for k in range(K):
            simd.add(
                size, self.cut_rows + k * size, 0,
                -self.cut_gradient[k] * self.cut_inverse[k], self.reduced,
            )
        forward_solve(self.factor, size, self.n_free, self.reduced)
        for j in range(self.n_free, size):
            self.reduced[j] -= simd.dot(self.n_free, self.factor + j * size, 0, self.reduced)

    cdef double take_step(self, double tolerance) except -1 nogil:
        """Move to the minimum of the quadratic, and return the step's largest entry."""
        cdef Py_ssize_t size = self.n_working, K = self.thresholds, n_free = self.n_free, j, k
        cdef double change, length = 0
        for j in range(n_free, size):
            self.quadratic.x[j - n_free] = self.origin[j]
            self.quadratic.gradient[j - n_free] = self.reduced[j]
        for _ in range(100):  # LLA
            for j in range(size - n_free):
                self.quadratic.weight[j] = self.penalty.slope(fabs(self.quadratic.x[j]), self.lam)
            if not self.quadratic.minimize(tolerance):
                break
        simd.pack(n_free, self.reduced, 0, -1, self.step)
        for j in range(n_free, size):
            self.slopes[j] = self.quadratic.x[j - n_free]
            self.step[j] = self.slopes[j] - self.origin[j]
            simd.add(n_free, self.factor + j * size, 0, -self.step[j], self.step)
        backward_solve(self.factor, size, n_free, self.step)
        for j in range(size):
            if j < n_free:
                self.slopes[j] = self.origin[j] + self.step[j]
            length = max(length, fabs(self.step[j]))
        for k in range(K):
            change = self.cut_inverse[k] * (
                self.origin[size + K + k] + simd.dot(size, self.cut_rows + k * size, 0, self.step)
            )
            self.cutpoints[k] = self.origin[size + k] - change
            length = max(length, fabs(change))
        return length
