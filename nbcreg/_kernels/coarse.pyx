"""The design at one byte an entry: products with a known bound on their error, at an eighth of the
memory traffic. They only rule columns out; no result is computed from them."""

cimport cython
from libc.math cimport fabs, sqrt

from .design cimport StandardColumns
from .runtime cimport COARSE_GROUP, Rounding, poll, simd

import numpy as np


@cython.final
cdef class CoarseColumns:
    """Standardized column j is `origin[j] + step[j] * codes[j]`, to within a length `error[j]`."""

    def __init__(self, StandardColumns design):
        cdef Py_ssize_t j
        cdef Rounding rounding
        cdef double spent = 0
        self.rows, self.norm_bound = design.rows, design.norm_bound
        self.codes = np.zeros((design.count, -(-design.rows & -COARSE_GROUP)), np.int8)
        self.origin, self.step, self.error = np.empty((3, design.count))
        with nogil:
            for j in range(design.count):
                rounding = simd.coarsen(design.rows, &design.matrix[0, j], &self.codes[j, 0])
                self.origin[j] = (rounding.origin - design.center[j]) * design.inverse_scale[j]
                self.step[j] = rounding.step * design.inverse_scale[j]
                self.error[j] = self.step[j] * sqrt(rounding.squared_error)
                poll(&spent, 8 * design.rows)

    def products(self, const double[::1] values):
        """Return each column's product with `values`, and the bound on its error."""
        cdef CoarseProducts products = CoarseProducts(self)
        products.load(&values[0])
        return np.array([(products.of(j), products.bound(j)) for j in range(len(self.step))]).T


@cython.final
cdef class CoarseProducts:
    """The products of coarse columns with one vector, which is rounded to 16 bits."""

    def __init__(self, CoarseColumns columns):
        self.columns, self.codes = columns, np.zeros(columns.codes.shape[1], np.int16)

    cdef void load(self, const double *values) noexcept nogil:
        cdef Py_ssize_t i, n = self.columns.rows
        cdef double largest = 0, inverse
        cdef long long total = 0
        for i in range(n):
            largest = max(largest, fabs(values[i]))
        self.step = largest / 32767 + 1e-300
        inverse = 1 / self.step
        for i in range(n):
            self.codes[i] = <int16_t> (values[i] * inverse)
            total += self.codes[i]
        # Truncation shortens the vector, and moves no entry by more than a step.
        self.total, self.length = total, sqrt(simd.dot(n, values, 0, values))
        self.shared_bound = self.columns.norm_bound * self.step * sqrt(n)

    cdef double of(self, Py_ssize_t j) noexcept nogil:
        cdef double product = simd.coarse_dot(
            self.codes.shape[0], &self.columns.codes[j, 0], &self.codes[0]
        )
        return self.step * (self.columns.step[j] * product + self.columns.origin[j] * self.total)

    cdef double bound(self, Py_ssize_t j) noexcept nogil:
        return self.shared_bound + self.columns.error[j] * self.length
