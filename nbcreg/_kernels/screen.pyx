"""The optimality check of all candidate columns, which reads only those that could fail it.

A column outside the model is optimal if its gradient is at most lambda in absolute value. On wide
data, computing all p gradients at every step of a path would take most of the solver's time.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from .coarse cimport CoarseColumns
from .design cimport LONGEST_RUN, SHORTEST_RUN
from .runtime cimport clear, copy, poll, simd
from .sparse cimport is_sparse

import numpy as np


@cython.final
cdef class Screen:
    """Keeps an estimate of each candidate's gradient z'r, and a `bound` on the estimate's error.

    Here r, of shape (n,), holds the rows' derivatives of the loss. There are three stages:

    1. The gradients at an earlier reference r0 are known, and for any number a the Cauchy-Schwarz
       inequality gives |z'r - a z'r0| <= |z| |r - a r0|. This reads no data.
    2. A column that is still in doubt is read from the one-byte design, if there is one.
    3. A column that is in doubt even then is read exactly, and its bound becomes 0.
    """

    def __init__(self, StandardColumns design, candidate, CoarseColumns coarse):
        self.design, self.candidate, self.has_coarse = design, candidate, coarse is not None
        if self.has_coarse:
            self.coarse = CoarseProducts(coarse)
        self.gradient, self.bound = np.zeros(len(candidate)), np.zeros(len(candidate))
        self.reference_gradient = np.zeros(len(candidate))
        self.reference_bound = np.zeros(len(candidate))
        self.reference = np.zeros(self.design.rows)
        self.stale = True

    cdef void estimate(self, const double *row_slope) noexcept nogil:
        """Estimate all gradients at a new r by stage 1, with the least-squares value of a."""
        cdef Py_ssize_t n = self.design.rows, j
        cdef const double *reference = &self.reference[0]
        cdef double cross = simd.dot(n, row_slope, 0, reference)
        cdef double squares = simd.dot(n, row_slope, 0, row_slope)
        cdef double ratio = cross / max(simd.dot(n, reference, 0, reference), 1e-300)
        cdef double residual_squares = max(squares - ratio * cross, 0.0) + 1e-13 * squares
        cdef double slack = self.design.norm_bound * sqrt(residual_squares)
        cdef double *bound = &self.bound[0]
        cdef const double *reference_bound = &self.reference_bound[0]
        cdef const unsigned char *candidate = &self.candidate[0]
        simd.pack(self.design.count, &self.reference_gradient[0], 0, ratio, &self.gradient[0])
        for j in range(self.design.count):
            bound[j] = candidate[j] * slack + fabs(ratio) * reference_bound[j]
        self.row_slope, self.checked_level = row_slope, INFINITY
        self.slope_sum = simd.sum(n, row_slope) if self.design.sparse.count else 0
        self.stale = self.at_reference = self.coarse_loaded = False

    cdef void supply(self, Py_ssize_t j, double gradient) noexcept nogil:
        """Record the exact gradient of column j."""
        self.gradient[j], self.bound[j] = gradient, 0

    cdef int read_exactly(self, Py_ssize_t j) except -1 nogil:
        """Compute the exact gradient of column j from the design."""
        if is_sparse(self.design.sparse, j):
            self.supply(j, self.design.sparse_dot(j, self.row_slope, self.slope_sum))
            return poll(&self.work_done, 4 * self.design.sparse.listings[j].count)
        self.supply(j, self.design.dot(j, 0, self.design.rows, self.row_slope))
        return poll(&self.work_done, 2 * self.design.rows)

    cdef int read_cheaply(self, Py_ssize_t j) except -1 nogil:
        """Tighten column j's estimate from the one-byte design, or exactly if there is none."""
        if not self.has_coarse or self.coarse.columns.slot[j] < 0:
            return self.read_exactly(j)
        if not self.coarse_loaded:
            self.coarse.load(self.row_slope)
            self.coarse_loaded = True
        if self.coarse.bound(j) < self.bound[j]:
            self.gradient[j], self.bound[j] = self.coarse.of(j), self.coarse.bound(j)
        return poll(&self.work_done, self.design.rows)

    cdef int read_runs(self) except -1 nogil:
        """Compute the exact gradients of all columns that lie side by side in stored rows."""
        cdef Py_ssize_t columns[LONGEST_RUN]
        cdef Py_ssize_t n = self.design.rows, p = self.design.count, j = 0, width, a
        while j < p:
            width = min(<Py_ssize_t> LONGEST_RUN, p - j)
            for a in range(width):
                columns[a] = j + a
            width = max(self.design.run_length(columns, width), 1)
            if width >= SHORTEST_RUN:
                clear(&self.gradient[j], width)
                clear(&self.bound[j], width)
                self.design.add_run_dots(j, width, 0, n, self.row_slope, &self.gradient[j])
                for a in range(j, j + width):
                    self.gradient[a] *= self.candidate[a]
                poll(&self.work_done, n * width)
            j += width
        return 0

    cdef int renew_reference(self) except -1 nogil:
        """Read every inexact gradient cheaply, and make the current r the reference r0."""
        cdef Py_ssize_t j
        if self.at_reference:
            return 0
        if self.design.stored.has_rows_in_runs:
            self.read_runs()
        for j in range(self.design.count):
            if self.bound[j] > 0:
                self.read_cheaply(j)
        copy(self.row_slope, self.design.rows, &self.reference[0])
        copy(&self.gradient[0], self.design.count, &self.reference_gradient[0])
        copy(&self.bound[0], self.design.count, &self.reference_bound[0])
        self.at_reference = True
        return 0

    cdef bint doubtful(self, Py_ssize_t j, double level) noexcept nogil:
        """Return whether column j's gradient is inexact and could exceed `level` in size."""
        return (fabs(self.gradient[j]) + self.bound[j] > level) & (self.bound[j] > 0)

    cdef int check(self, double level) except -1 nogil:
        """Make `gradient` exact wherever its absolute value could exceed `level`."""
        cdef Py_ssize_t j, count = 0
        if level >= self.checked_level:
            return 0
        self.checked_level = level
        for j in range(self.design.count):
            count += self.doubtful(j, level)
        # Reading one column of a matrix stored by rows takes as long as reading 32 in a run.
        if (32 if self.design.stored.has_rows_in_runs else 4) * count > self.design.count:
            self.renew_reference()
        for j in range(self.design.count if count else 0):
            if self.doubtful(j, level):
                self.read_cheaply(j)
                if self.doubtful(j, level):
                    self.read_exactly(j)
        return 0

    cdef Py_ssize_t steepest(self, const double *factor) except -1 nogil:
        """Return the column j with the largest factor[j] * |gradient[j]|, which is made exact."""
        cdef Py_ssize_t j, best = 0
        cdef double certain = 0, largest = 0
        self.renew_reference()
        for j in range(self.design.count):
            certain = max(certain, factor[j] * (fabs(self.gradient[j]) - self.bound[j]))
        for j in range(self.design.count):
            if factor[j] > 0 and self.doubtful(j, certain / factor[j]):
                self.read_exactly(j)
            if factor[j] * fabs(self.gradient[j]) > largest:
                best, largest = j, factor[j] * fabs(self.gradient[j])
        return best


cdef double level_of_largest(
    const double *values, const unsigned char *taken, Py_ssize_t size, double level, Py_ssize_t most
) noexcept nogil:
    """Return a level, at least `level`, that about `most` of the absolute `values` exceed.

    Values that are marked as `taken` do not count. Bisection stops once between half of `most` and
    `most` values exceed the level. If ties prevent that, more values than `most` exceed it.
    """
    cdef Py_ssize_t j, count
    cdef double low = level, high = level
    for _ in range(30):
        count = 0
        for j in range(size):
            if fabs(values[j]) > level and not taken[j]:
                count += 1
                if level == low:
                    high = max(high, fabs(values[j]))
        if count <= most and (level == low or 2 * count >= most):
            return level
        if count > most:
            low = level
        else:
            high = level
        level = 0.5 * (low + high)
    return low
