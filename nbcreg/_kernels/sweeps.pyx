"""Stepwise selection on a quadratic approximation to the loss, for `solver="quadratic"`.

The sweep operator (Goodnight, 1979) adds a column to a regression, or removes one, in one update
of the (p + 1, p + 1) table that starts as [[H, b], [b', 0]]. The last row then holds the slopes of
the swept columns, and the last entry is twice the minimum of the quadratic.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from .runtime cimport copy, poll, simd

import numpy as np

from .._support.positions import as_positions

# A column is collinear with the model if its pivot is below this share of its diagonal entry.
cdef double COLLINEAR = 1e-8


@cython.final
cdef class StepwiseSearch:
    """Minimizes x'Hx / 2 - b'x plus the `costs` of the groups of columns that are in the model.

    `curvature` is H, of shape (p, p), and `pull` is b. Group g holds the columns from `starts[g]`
    up to `starts[g + 1]`. A cost of -inf forces a group in, and inf keeps it out. No group is
    added that would take the model beyond `most` columns.
    """

    cdef double[:, ::1] table, block
    cdef double[::1] row, floor
    cdef const double[::1] costs
    cdef const Py_ssize_t[::1] starts
    cdef unsigned char[::1] inside, swept
    cdef Py_ssize_t p, size, most
    cdef double total_cost, work_done

    def __init__(self, curvature, pull, starts, costs, Py_ssize_t most):
        self.p, self.starts, self.costs, self.most = len(pull), as_positions(starts), costs, most
        table = np.zeros((self.p + 1, self.p + 1))
        table[:self.p, :self.p] = curvature
        table[self.p, :self.p] = table[:self.p, self.p] = pull
        self.table, self.row = table, np.empty(self.p + 1)
        self.floor = COLLINEAR * curvature.diagonal() + 1e-300
        self.block = np.empty((np.diff(starts).max(initial=0) + 1,) * 2)
        self.inside, self.swept = np.zeros(len(costs), np.uint8), np.zeros(self.p, np.uint8)

    cdef int sweep(self, Py_ssize_t j) except -1 nogil:
        """Sweep column j into the model, or out of it if it is in."""
        cdef Py_ssize_t order = self.p + 1, i
        cdef double pivot = self.table[j, j], sign = -1 if self.swept[j] else 1
        cdef double *row = &self.row[0]
        copy(&self.table[j, 0], order, row)
        for i in range(order):
            simd.add(order, row, 0, -row[i] / pivot, &self.table[i, 0])
        for i in range(order):
            self.table[i, j] = self.table[j, i] = sign * row[i] / pivot
        self.table[j, j], self.swept[j] = -1 / pivot, not self.swept[j]
        self.size += <Py_ssize_t> sign
        return poll(&self.work_done, order * order)

    cdef int toggle(self, Py_ssize_t g) except -1 nogil:
        """Add group g to the model, without its collinear columns, or remove it if it is in."""
        cdef Py_ssize_t j
        for j in range(self.starts[g], self.starts[g + 1]):
            if self.swept[j] or (not self.inside[g] and self.table[j, j] > self.floor[j]):
                self.sweep(j)
        self.inside[g] = not self.inside[g]
        if fabs(self.costs[g]) < INFINITY:
            self.total_cost += self.costs[g] if self.inside[g] else -self.costs[g]
        return 0

    cdef double gain(self, Py_ssize_t g) noexcept nogil:
        """Return by how much the quadratic's minimum is lower with group g than without it."""
        cdef Py_ssize_t first = self.starts[g], width = self.starts[g + 1] - first, i, j
        cdef double sign = -1 if self.inside[g] else 1, total = 0, pivot
        for i in range(width):
            for j in range(i, width):
                self.block[i, j] = sign * self.table[first + i, first + j]
            self.block[i, width] = self.table[first + i, self.p]
        for i in range(width):
            pivot = self.block[i, i]
            # Skip collinear columns: a tiny pivot on entry, or never swept in on removal.
            if pivot > (
                0 if self.swept[first + i] else INFINITY if sign < 0 else self.floor[first + i]
            ):
                total += self.block[i, width] * self.block[i, width] / pivot
                for j in range(i + 1, width):
                    simd.add(
                        width + 1 - j, &self.block[i, j], 0, -self.block[i, j] / pivot,
                        &self.block[j, j],
                    )
        return total / 2

    cdef Py_ssize_t best_step(self, bint must_add) noexcept nogil:
        """Return the group whose entry or removal lowers the objective most, or -1 if none does.

        With `must_add`, return the best group to add even if it raises the objective.
        """
        cdef Py_ssize_t best = -1, g
        cdef double largest = -INFINITY if must_add else 0, gain, change
        for g in range(self.costs.shape[0]):
            if fabs(self.costs[g]) == INFINITY or (must_add and self.inside[g]):
                continue
            if not self.inside[g] and self.size + self.starts[g + 1] - self.starts[g] > self.most:
                continue
            gain = self.gain(g)
            change = self.costs[g] - gain if self.inside[g] else gain - self.costs[g]
            if change > largest + 1e-9 * self.costs[g] and (gain > 0 or self.inside[g]):
                best, largest = g, change
        return best

    cdef int steps(self, Py_ssize_t count, bint must_add) except -1 nogil:
        """Take up to `count` of the steps that `best_step` chooses."""
        cdef Py_ssize_t g
        for _ in range(count):
            g = self.best_step(must_add)
            if g < 0:
                break
            self.toggle(g)
        return 0

    def run(self, const unsigned char[::1] start, Py_ssize_t lookahead):
        """Search from the groups marked in `start`, and return the best groups and their slopes.

        Whenever no single step helps, the search adds `lookahead` more groups and goes on, since
        correlated columns may help only together. It stops when that finds nothing better.
        """
        cdef Py_ssize_t g, count = self.costs.shape[0]
        cdef double least = INFINITY
        inside, slopes = np.array(start, bool), np.zeros(self.p)
        for g in range(count):
            if self.costs[g] == -INFINITY:
                self.toggle(g)
        for g in range(count):
            if start[g] and fabs(self.costs[g]) < INFINITY:
                self.toggle(g)
        while True:
            with nogil:
                self.steps(4 * count, False)
            if not self.table[self.p, self.p] / 2 + self.total_cost < least - 1e-12:
                return inside, slopes
            least = self.table[self.p, self.p] / 2 + self.total_cost
            inside = np.array(self.inside, bool)
            slopes = np.asarray(self.table)[self.p, :self.p] * np.asarray(self.swept)
            with nogil:
                self.steps(lookahead, True)
