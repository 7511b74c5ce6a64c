"""The full optimality check, reading only the columns that could fail it."""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from .coarse cimport CoarseColumns
from .runtime cimport copy, poll, simd

import numpy as np


@cython.final
cdef class Screen:
    """Gradients of all candidate columns at the rows' slopes r, each within its `bound`.

    Against a reference r0 whose gradients are known, |z'r - a z'r0| <= |z| |r - a r0| for any a.
    A column that this does not settle is read from the coarse design, if there is one, and
    exactly only if that does not settle it either.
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
        """Move to new rows' slopes, without reading the design."""
        cdef Py_ssize_t n = self.design.rows, j
        cdef const double *reference = &self.reference[0]
        cdef double shared = simd.dot(n, row_slope, 0, reference)
        cdef double length = simd.dot(n, row_slope, 0, row_slope)
        cdef double ratio = shared / max(simd.dot(n, reference, 0, reference), 1e-300)
        cdef double rest = max(length - ratio * shared, 0.0) + 1e-13 * length
        cdef double slack = self.design.norm_bound * sqrt(rest)
        cdef double *bound = &self.bound[0]
        cdef const double *reference_bound = &self.reference_bound[0]
        cdef const unsigned char *candidate = &self.candidate[0]
        simd.pack(self.design.count, &self.reference_gradient[0], 0, ratio, &self.gradient[0])
        for j in range(self.design.count):
            bound[j] = candidate[j] * slack + fabs(ratio) * reference_bound[j]
        self.row_slope, self.checked_level = row_slope, INFINITY
        self.stale = self.at_reference = self.coarse_loaded = False

    cdef void supply(self, Py_ssize_t j, double gradient) noexcept nogil:
        self.gradient[j], self.bound[j] = gradient, 0

    cdef int read_exactly(self, Py_ssize_t j) except -1 nogil:
        self.supply(j, self.design.dot(j, 0, self.design.rows, self.row_slope))
        return poll(&self.spent, 2 * self.design.rows)

    cdef int read_cheaply(self, Py_ssize_t j) except -1 nogil:
        if not self.has_coarse:
            return self.read_exactly(j)
        if not self.coarse_loaded:
            self.coarse.load(self.row_slope)
            self.coarse_loaded = True
        if self.coarse.bound(j) < self.bound[j]:
            self.gradient[j], self.bound[j] = self.coarse.of(j), self.coarse.bound(j)
        return poll(&self.spent, self.design.rows)

    cdef int renew_reference(self) except -1 nogil:
        cdef Py_ssize_t j
        if self.at_reference:
            return 0
        for j in range(self.design.count):
            if self.bound[j] > 0:
                self.read_cheaply(j)
        copy(self.row_slope, self.design.rows, &self.reference[0])
        copy(&self.gradient[0], self.design.count, &self.reference_gradient[0])
        copy(&self.bound[0], self.design.count, &self.reference_bound[0])
        self.at_reference = True
        return 0

    cdef bint doubtful(self, Py_ssize_t j, double level) noexcept nogil:
        return (fabs(self.gradient[j]) + self.bound[j] > level) & (self.bound[j] > 0)

    cdef int check(self, double level) except -1 nogil:
        """Make `gradient` exact wherever it may exceed `level`."""
        cdef Py_ssize_t j, count = 0
        if level >= self.checked_level:
            return 0
        self.checked_level = level
        for j in range(self.design.count):
            count += self.doubtful(j, level)
        if 4 * count > self.design.count:
            self.renew_reference()
        for j in range(self.design.count if count else 0):
            if self.doubtful(j, level):
                self.read_cheaply(j)
                if self.doubtful(j, level):
                    self.read_exactly(j)
        return 0

    cdef Py_ssize_t steepest(self, const double *factor) except -1 nogil:
        """Return the column whose gradient times `factor` is largest, and make that one exact."""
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
    """Raise `level` until about `most` of the values not `taken` exceed it in size."""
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
