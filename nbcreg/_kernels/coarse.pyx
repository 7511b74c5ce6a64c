"""A copy of the design rounded to one byte an entry, for ruling columns out quickly.

Products with the copy read an eighth of the memory, and come with a bound on their error.
screen.pyx uses them to show that a column cannot enter the model. No result is computed from them.
"""

cimport cython
from libc.math cimport fabs, sqrt

from .design cimport StandardColumns
from .runtime cimport COARSE_GROUP, Rounding, poll, simd
from .stored cimport Column, is_strided

import numpy as np


@cython.final
cdef class CoarseColumns:
    """The standardized columns, each rounded to integers from -127 to 127.

    Column j is approximated by `origin[j] + step[j] * codes[slot[j]]`, and `error[j]` is the
    Euclidean norm of the difference. Only dense columns of floats that are stored by columns get a
    copy. Compressed columns, and those of single bytes, are as quick to read exactly.
    """

    def __init__(self, StandardColumns design):
        cdef Py_ssize_t count = 0, j
        cdef const Column *column
        cdef Rounding rounding
        cdef double work_done = 0
        cdef double[::1] scratch = np.empty(design.rows)
        self.rows, self.norm_bound = design.rows, design.norm_bound
        self.slot = np.full(design.count, -1, np.intp)
        for j in range(design.count):
            column = design.stored.columns + j
            if column.size > 1 and not column.rows and not is_strided(column):
                self.slot[j], count = count, count + 1
        self.codes = np.zeros((count, -(-design.rows & -COARSE_GROUP)), np.int8)
        self.origin, self.step, self.error = np.empty((3, design.count))
        with nogil:
            for j in range(design.count):
                if self.slot[j] < 0:
                    continue
                rounding = simd.coarsen(
                    design.rows, design.stored.read(j, 0, design.rows, &scratch[0]),
                    &self.codes[self.slot[j], 0],
                )
                self.origin[j] = (rounding.origin - design.center[j]) * design.inverse_scale[j]
                self.step[j] = rounding.step * design.inverse_scale[j]
                self.error[j] = self.step[j] * sqrt(rounding.squared_error)
                poll(&work_done, 8 * design.rows)

    def products(self, const double[::1] values):
        """Return the copied columns' approximate products Z' values, above their error bounds."""
        cdef CoarseProducts products = CoarseProducts(self)
        products.load(&values[0])
        copied = np.flatnonzero(np.asarray(self.slot) >= 0)
        return np.array([(products.of(j), products.bound(j)) for j in copied]).T


@cython.final
cdef class CoarseProducts:
    """Approximate products z_j'v of the rounded columns with one vector v, rounded to 16 bits."""

    def __init__(self, CoarseColumns columns):
        self.columns, self.codes = columns, np.zeros(columns.codes.shape[1], np.int16)

    cdef void load(self, const double *values) noexcept nogil:
        """Round the vector v = `values`, of length n, and keep it for the two methods below."""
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
        """Return the approximation to z_j'v, computed in integer arithmetic."""
        cdef double product = simd.coarse_dot(
            self.codes.shape[0], &self.columns.codes[self.columns.slot[j], 0], &self.codes[0]
        )
        return self.step * (self.columns.step[j] * product + self.columns.origin[j] * self.total)

    cdef double bound(self, Py_ssize_t j) noexcept nogil:
        """Return the error bound |z_j| |error of v| + |error of z_j| |v|, by Cauchy-Schwarz."""
        return self.shared_bound + self.columns.error[j] * self.length
