"""The weighted lasso for a given Gram matrix: the inner problem of newton and scaled_lasso."""

cimport cython
from libc.math cimport sqrt
from libc.stdlib cimport free
from libc.string cimport memmove

from .cholesky cimport backward_solve, forward_solve, inverse_pivot
from .penalties cimport length as norm, soft_threshold, term_violation, violation
from .runtime cimport Sum, add_to_sum, carve, clear, finish_sum, poll, reserve, simd, start_sum


@cython.final
cdef class Quadratic:
    """Minimizes x'Gx / 2 - b'x + sum_j weight_j |x_j|.

    For a term of several coordinates, |x_j| is their Euclidean norm, as in the group lasso. The
    caller uses `resize`, fills in `gram`, `x`, `weight` and the `gradient` Gx - b, and then calls
    `minimize`.

    Coordinate descent finds the support, which is the set of nonzero coordinates. It is slow on
    correlated columns, so exact steps on the support follow it. They use a Cholesky factor that is
    updated as coordinates enter and leave. Penalized terms take proximal steps in between.
    """

    def __dealloc__(self):
        free(self.buffer.memory)

    cdef int resize(self, Py_ssize_t size) except -1 nogil:
        """Lay out the arrays for `size` single coordinates, and empty the factor."""
        cdef double *cursor = reserve(&self.buffer, 2 * size * size + 7 * size)
        cdef Py_ssize_t j
        self.size, self.rank = size, 0
        self.gram = carve(&cursor, size * size)
        self.factor = carve(&cursor, size * size)
        self.gradient = carve(&cursor, size)
        self.x = carve(&cursor, size)
        self.weight = carve(&cursor, size)
        self.step = carve(&cursor, size)
        self.support = <Py_ssize_t *> carve(&cursor, size)
        self.width = <Py_ssize_t *> carve(&cursor, size)
        self.factored = <Py_ssize_t *> cursor
        clear(cursor, size)
        for j in range(size):
            self.width[j] = 1
        return 0

    cdef void move(self, Py_ssize_t j, double value) noexcept nogil:
        """Set x[j] to `value`, and update the gradient."""
        simd.add(self.size, self.gram + j * self.size, 0, value - self.x[j], self.gradient)
        self.x[j] = value

    cdef double worst_violation(self) noexcept nogil:
        """Return the largest violation of an optimality condition."""
        cdef Py_ssize_t j
        cdef double worst = 0
        for j in range(self.size):
            if self.width[j]:
                worst = max(worst, term_violation(
                    self.gradient + j, self.x + j, self.width[j], self.weight[j]
                ))
        return worst

    cdef void sweep(self, double tolerance) noexcept nogil:
        """Run one cycle of coordinate descent over the single coordinates that are not optimal."""
        cdef Py_ssize_t j
        cdef double curvature
        for j in range(self.size):
            if self.width[j] == 1 and (
                violation(self.gradient[j], self.x[j], self.weight[j]) > tolerance
            ):
                curvature = max(self.gram[j * self.size + j], 1e-14)
                self.move(j, soft_threshold(
                    self.x[j] - self.gradient[j] / curvature, self.weight[j] / curvature
                ))

    cdef int descend_term(self, Py_ssize_t first, double tolerance) except -1 nogil:
        """Take three proximal gradient steps on the term that starts at coordinate `first`.

        The step size is 1 / bound, where `bound` exceeds the largest eigenvalue of the term's
        block of G. It depends only on the mean and variance of the eigenvalues, so rotating the
        term's basis does not change the steps.
        """
        cdef Py_ssize_t m = self.width[first], i
        cdef double weight = self.weight[first], mean = 0, squares = 0, bound, size
        cdef double *x = self.step
        cdef double *gradient = self.gradient + first
        cdef double *row
        if term_violation(gradient, self.x + first, m, weight) <= tolerance:
            return 0
        for i in range(m):
            row = self.gram + (first + i) * self.size + first
            mean, squares = mean + row[i] / m, squares + simd.dot(m, row, 0, row)
        bound = mean + sqrt(max(squares - m * mean * mean, 0.0) * (m - 1) / m) + 1e-14
        for _ in range(3):
            for i in range(m):
                x[i] = self.x[first + i] - gradient[i] / bound
            size = norm(x, m)
            size = 1 - weight / (bound * size) if bound * size > weight else 0
            for i in range(m):
                self.move(first + i, size * x[i])
        return poll(&self.work_done, 6 * m * self.size)

    cdef void append(self, Py_ssize_t j) noexcept nogil:
        """Add coordinate j to the support, as a new last row of the Cholesky factor."""
        cdef double *row = self.factor + self.rank * self.size
        cdef double diagonal = self.gram[j * self.size + j]
        cdef Py_ssize_t i
        for i in range(self.rank):
            row[i] = self.gram[j * self.size + self.support[i]]
        forward_solve(self.factor, self.size, self.rank, row)
        row[self.rank] = inverse_pivot(diagonal - simd.dot(self.rank, row, 0, row), diagonal)
        self.support[self.rank], self.factored[j] = j, True
        self.rank += 1

    cdef void remove(self, Py_ssize_t position) noexcept nogil:
        """Delete a row of the factor, and restore its triangular form by Givens rotations."""
        cdef Py_ssize_t i, k, stride = self.size
        cdef double *row
        cdef double a, b, length, cosine, sine
        self.factored[self.support[position]] = False
        self.rank -= 1
        for i in range(position, self.rank):
            self.support[i] = self.support[i + 1]
            row = self.factor + i * stride
            memmove(row, row + stride, (i + 2) * sizeof(double))
        for k in range(position, self.rank):
            row = self.factor + k * stride
            a, b = row[k], 1 / row[k + 1]
            length = sqrt(a * a + b * b)
            cosine, sine, row[k] = a / length, b / length, 1 / length
            for i in range(k + 1, self.rank):
                row = self.factor + i * stride
                row[k], row[k + 1] = (
                    cosine * row[k] + sine * row[k + 1], cosine * row[k + 1] - sine * row[k]
                )

    cdef int solve_on_support(self) except -1 nogil:
        """Minimize exactly over the nonzero single coordinates, with their signs fixed.

        The step solves G step = -(gradient + weight * sign(x)) on the support. If a penalized
        coordinate would cross zero, the step stops there, drops it, and is computed again.
        """
        cdef Py_ssize_t i, j, blocking
        cdef double length, value
        cdef Sum change
        for i in range(self.rank - 1, -1, -1):
            if self.x[self.support[i]] == 0 or self.width[self.support[i]] != 1:
                self.remove(i)
        for j in range(self.size):
            if self.x[j] != 0 and self.width[j] == 1 and not self.factored[j]:
                self.append(j)
                poll(&self.work_done, self.rank * self.rank)
        while True:
            for i in range(self.rank):
                j = self.support[i]
                self.step[i] = -self.gradient[j] - (
                    self.weight[j] if self.x[j] > 0 else -self.weight[j]
                )
            forward_solve(self.factor, self.size, self.rank, self.step)
            backward_solve(self.factor, self.size, self.rank, self.step)
            length, blocking = 1, -1
            for i in range(self.rank):
                j = self.support[i]
                if self.weight[j] > 0 and self.x[j] * (self.x[j] + length * self.step[i]) < 0:
                    length, blocking = -self.x[j] / self.step[i], i
            start_sum(&change, self.size, self.gradient)
            for i in range(self.rank):
                j = self.support[i]
                value = 0 if i == blocking else self.x[j] + length * self.step[i]
                add_to_sum(&change, self.gram + j * self.size, 0, value - self.x[j])
                self.x[j] = value
            finish_sum(&change)
            poll(&self.work_done, 4 * self.rank * self.size)
            if blocking < 0:
                return 0
            self.remove(blocking)

    cdef int minimize(self, double tolerance) except -1 nogil:
        """Minimize from the current x. Return 1 if x moved and reached the minimum, and else 0."""
        cdef Py_ssize_t rounds, j
        for rounds in range(300 if self.has_terms else 30):
            if self.worst_violation() <= tolerance:
                return rounds > 0
            # With a factor in hand, settle the support before letting others in.
            if rounds or not self.rank:
                self.sweep(tolerance)
            for j in range(self.size if self.has_terms else 0):
                if self.width[j] > 1:
                    self.descend_term(j, tolerance)
            self.solve_on_support()
        return False
