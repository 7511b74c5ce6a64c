"""The scaled lasso (Sun and Zhang, 2012), computed from correlations alone.

Double selection uses it to find the controls that predict a tested direction d, which is a linear
combination of columns. With d and the columns Z both residualized on the controls selected so
far, and with |.| the root mean square, it minimizes over gamma and sigma

    |d - Z gamma|^2 / (2 sigma) + sigma / 2 + sum_j rate_j |gamma_j|.

The penalty thus scales with the residual standard deviation sigma, and needs no tuning.
"""

cimport cython
from libc.math cimport fabs, sqrt
from libc.string cimport memset

from .correlations cimport correlate
from .design cimport StandardColumns
from .quadratic cimport Quadratic
from .runtime cimport clear, copy, poll, simd
from .screen cimport level_of_largest

import numpy as np

from .._support.positions import as_positions


@cython.final
cdef class ScaledLasso:
    """Finds the columns that predict a direction, given the controls that `basis` spans.

    `basis` has shape (rank, p), and holds the columns' products with an orthonormal basis of the
    controls. Row `slot[j]` of `known` holds column j's correlations with all p columns. Where
    `slot[j]` is negative, they are computed when they are needed.
    """

    cdef StandardColumns design
    cdef Quadratic quadratic
    cdef const double[:, ::1] basis, known
    cdef const Py_ssize_t[::1] slot
    cdef const double *inverse_rate
    # (p,) each: the columns' covariances with d, their covariances with the residual over their
    # rates, and the coefficients gamma of the working set.
    cdef double[::1] cross, score, coefficient
    cdef Py_ssize_t[::1] columns
    cdef unsigned char[::1] taken
    # Row i holds the partial covariances of the working set's i-th column with all p columns.
    cdef double[:, ::1] rows
    cdef Py_ssize_t size
    cdef double work_done

    def __init__(self, StandardColumns design, basis, known, slot):
        self.design, self.basis, self.known, self.slot = design, basis, known, slot
        self.quadratic = Quadratic()
        self.cross, self.score, self.coefficient = np.empty((3, design.count))
        self.columns = np.empty(design.count, np.intp)
        self.taken = np.empty(design.count, np.uint8)
        self.rows = np.empty((16, design.count))

    def predictors(
        self, given_columns, const double[:, ::1] weights,
        const double[:, ::1] inverse_rates, Py_ssize_t most, double aliased,
    ):
        """Return an (m, p) boolean array that marks the predictors of each of m directions.

        Direction i is Z[:, columns[i]] @ weights[i], and these columns' correlations must be
        known. `inverse_rates` has shape (m, p), and holds 1 / rate_j. A direction's first column
        is not a candidate. The search ends early once more than `most` columns are selected. A
        direction whose residual variance is below `aliased` has no predictors.
        """
        cdef const Py_ssize_t[:, ::1] columns = as_positions(given_columns)
        flags = np.zeros((columns.shape[0], self.design.count), np.uint8)
        cdef unsigned char[:, ::1] selected = flags
        cdef Py_ssize_t i, j
        cdef double variance
        for i in range(columns.shape[0]):
            for j in range(columns.shape[1]):
                if self.slot[columns[i, j]] < 0:
                    raise IndexError(f"The correlations of column {columns[i, j]} are not known.")
        with nogil:
            for i in range(columns.shape[0]):
                self.inverse_rate, self.size = &inverse_rates[i, 0], 0
                variance = self.aim(&columns[i, 0], &weights[i, 0], columns.shape[1])
                if variance >= aliased:
                    self.run(&self.cross[0], variance, columns[i, 0], most)
                for j in range(self.size):
                    selected[i, self.columns[j]] = self.coefficient[j] != 0
                poll(
                    &self.work_done, self.design.count * (self.basis.shape[0] + 8) * (self.size + 1)
                )
        return flags.view(bool)

    cdef double aim(
        self, const Py_ssize_t *columns, const double *weights, Py_ssize_t count
    ) noexcept nogil:
        """Set `cross` to the columns' partial covariances with d, and return d's variance."""
        cdef Py_ssize_t p = self.design.count, i, j
        cdef double loading, variance = 0
        clear(&self.cross[0], p)
        for i in range(count):
            simd.add(p, &self.known[self.slot[columns[i]], 0], 0, weights[i], &self.cross[0])
        for j in range(self.basis.shape[0]):
            loading = 0
            for i in range(count):
                loading += self.basis[j, columns[i]] * weights[i]
            simd.add(p, &self.basis[j, 0], 0, -loading, &self.cross[0])
        for i in range(count):
            variance += self.cross[columns[i]] * weights[i]
        return variance

    cdef int run(
        self, const double *cross, double variance, Py_ssize_t skip, Py_ssize_t most
    ) except -1 nogil:
        """Grow the working set and refit, until no column violates its optimality condition."""
        cdef Py_ssize_t p = self.design.count, j, active
        cdef double sigma = sqrt(variance)
        memset(&self.taken[0], 0, p)
        self.taken[skip] = True
        while True:
            copy(cross, p, &self.score[0])
            active = 0
            for j in range(self.size):
                if self.coefficient[j] != 0:
                    simd.add(p, &self.rows[j, 0], 0, -self.coefficient[j], &self.score[0])
                    active += 1
            simd.multiply(p, &self.score[0], self.inverse_rate, &self.score[0])
            if active > most or not self.admit(sigma * (1 + 1e-7)):
                return 0
            sigma = self.fit(cross, variance, sigma)

    cdef int admit(self, double level) except -1 nogil:
        """Add the columns whose scores exceed `level` the most, and return whether there were any.

        Few enter at a time, since each needs its correlations with the whole design.
        """
        cdef Py_ssize_t p = self.design.count, before = self.size, missing = 0, i, j
        level = level_of_largest(&self.score[0], &self.taken[0], p, level, 2 + before // 2)
        for j in range(p):
            if fabs(self.score[j]) > level and not self.taken[j]:
                self.columns[self.size], self.coefficient[self.size], self.taken[j] = j, 0, True
                if self.slot[j] < 0:  # Put it first, so that one pass computes all such rows.
                    self.columns[self.size] = self.columns[before + missing]
                    self.columns[before + missing] = j
                    missing += 1
                self.size += 1
        if self.size > self.rows.shape[0]:
            with gil:
                grown = np.empty((self.size + self.size // 2, p))
                grown[:before] = self.rows[:before]
                self.rows = grown
        if missing:
            correlate(self.design, &self.columns[before], missing, NULL, p, &self.rows[before, 0])
        for i in range(before, self.size):
            if i >= before + missing:
                copy(&self.known[self.slot[self.columns[i]], 0], p, &self.rows[i, 0])
            for j in range(self.basis.shape[0]):
                simd.add(p, &self.basis[j, 0], 0, -self.basis[j, self.columns[i]], &self.rows[i, 0])
        return self.size > before

    cdef double fit(
        self, const double *cross, double variance, double sigma
    ) except -1 nogil:
        """Alternate between the lasso on the working set and sigma, and return the final sigma."""
        cdef Py_ssize_t size = self.size, i, j
        cdef double residual_variance, previous
        self.quadratic.resize(size)
        for i in range(size):
            for j in range(size):
                self.quadratic.gram[i * size + j] = self.rows[i, self.columns[j]]
            self.quadratic.x[i] = self.coefficient[i]
            self.quadratic.gradient[i] = (
                simd.dot(size, self.quadratic.gram + i * size, 0, &self.coefficient[0])
                - cross[self.columns[i]]
            )
        for _ in range(200):
            for i in range(size):
                self.quadratic.weight[i] = sigma / self.inverse_rate[self.columns[i]]
            self.quadratic.minimize(1e-9 * sigma)
            residual_variance = variance
            for i in range(size):
                residual_variance += self.quadratic.x[i] * (
                    self.quadratic.gradient[i] - cross[self.columns[i]]
                )
            # The floor ends the search when the columns explain the direction exactly.
            previous, sigma = sigma, sqrt(max(residual_variance, 1e-8 * variance))
            if fabs(sigma - previous) <= 1e-6 * sigma:
                break
        copy(self.quadratic.x, size, &self.coefficient[0])
        return sigma
