"""The full likelihood: each row is the chance of an interval between two cutpoints."""

cimport cython
from libc.math cimport INFINITY, exp, log, sqrt
from libc.stdlib cimport free

from .cutpoints cimport CutpointSystem, Rows, row_effect
from .design cimport StandardColumns
from .links cimport Link, Span
from .loss cimport Loss
from .runtime cimport (
    BLOCK_ROWS, BLOCK_STRIDE, PREFETCH, Buffer, Columns, block_columns, clear, copy, padded, poll,
    reserve, simd,
)

import numpy as np

cdef enum:
    GROUP = 16  # columns whose forces are held at once

# Of the linear solves for a Newton step.
cdef double ROUGH = 1e-3


@cython.final
cdef class IntervalLoss(Loss):
    """The cutpoints are followed by the absorbed effects. Columns past the design's are `scale`'s.

    A gap between cutpoints that no row needs may close. `soft` weighs the barrier that keeps such
    gaps open, which the solver lowers until it no longer matters.
    """

    cdef Link link
    cdef CutpointSystem system
    cdef StandardColumns scale
    cdef const double[::1] soft
    cdef double[::1] slot, slot_gradient
    # By row: the index, the log scale, and the loss's derivatives in the upper and the lower
    # cutpoint, in the log scale, and in that again with each of the three.
    cdef double[::1] index, log_scale, upper, lower, by_scale
    cdef double[::1] scale_upper, scale_lower, scale_twice
    cdef bint has_scale, has_soft
    cdef double barrier, exact, worst, spent
    cdef Buffer gradients, scratch

    def __init__(self, design, weights, offset, link, CutpointSystem system, scale, soft):
        super().__init__(design, weights, offset, system.slots - 2)
        self.link, self.system, self.scale, self.soft = link, system, scale, soft
        self.has_scale, self.has_soft = scale is not None, soft is not None
        self.slot, self.slot_gradient = np.zeros((2, system.slots))
        self.slot[0], self.slot[system.n_cutpoints + 1] = -INFINITY, INFINITY
        self.index, self.upper, self.lower = np.zeros((3, len(weights)))
        self.log_scale, self.by_scale, self.scale_upper, self.scale_lower, self.scale_twice = (
            np.zeros((5, len(weights) if self.has_scale else 1))
        )
        self.barrier = 1e-9
        # The error of a variance is the square of this, and that of a covariance less than it.
        self.exact = min(1e-10 * len(weights), 1e-4)

    def __dealloc__(self):
        free(self.gradients.memory)
        free(self.scratch.memory)

    cdef bint approach(self, double tolerance) noexcept nogil:
        cdef double target = 0.1 if tolerance == INFINITY else 1e-3 if tolerance > 1e-8 else 1e-9
        cdef double before = self.barrier
        self.barrier = target if before < 11 * target else before / 10
        return self.has_soft and self.barrier != before

    cdef void combine(self, const double *slopes, double *index, double *scale) noexcept nogil:
        """Add the columns times `slopes` to `index`, and set `scale` to the scale's part."""
        cdef Py_ssize_t n = self.design.rows, p = self.design.count, start = 0, j
        if self.has_scale:
            clear(scale, n)
        for j in range(self.point.size + 1):
            if j == self.point.size or self.point.columns[j] >= p:
                self.design.add_combination(
                    self.point.columns + start, slopes + start, j - start, 0, n, index
                )
                if j < self.point.size:
                    self.scale.add(self.point.columns[j] - p, 0, n, slopes[j], scale)
                start = j + 1

    cdef void project(self, const double *index, const double *scale, double *out) noexcept nogil:
        """Add each column's product with the rows' forces on the index or on the scale."""
        cdef Py_ssize_t n = self.design.rows, p = self.design.count, start = 0, j
        for j in range(self.point.size + 1):
            if j == self.point.size or self.point.columns[j] >= p:
                self.design.add_dots(self.point.columns + start, j - start, 0, n, index, out + start)
                if j < self.point.size:
                    out[j] += self.scale.dot(self.point.columns[j] - p, 0, n, scale)
                start = j + 1

    cdef int evaluate(self, bint for_profile) except -1 nogil:
        cdef Py_ssize_t n = self.design.rows, size = self.point.size, i
        if not self.point.same_index:
            self.load_point()
            self.differentiate_rows()
            self.differentiate_slots()
        self.gradient = reserve(&self.gradients, size + n)
        cdef double *row_slope = self.point.row_slope or self.gradient + size
        for i in range(n):
            row_slope[i] = -(self.upper[i] + self.lower[i])
        for i in range(n if self.point.row_curvature else 0):
            self.point.row_curvature[i] = self.system.rows.top[i] + self.system.rows.bottom[i]
        clear(self.gradient, size)
        self.project(row_slope, &self.by_scale[0], self.gradient)
        return poll(&self.spent, n * (200 + 4 * size))

    cdef void load_point(self) noexcept nogil:
        cdef Py_ssize_t n = self.design.rows, K = self.system.n_cutpoints
        copy(self.point.cutpoints, K, &self.slot[1])
        copy(self.point.cutpoints + K, self.n_cutpoints - K, &self.slot[0] + K + 2)
        if self.point.offset:
            copy(self.point.offset, n, &self.index[0])
        else:
            clear(&self.index[0], n)
        self.combine(self.point.slopes, &self.index[0], &self.log_scale[0])

    cdef void differentiate_rows(self) noexcept nogil:
        cdef Rows rows = self.system.rows
        cdef const double *slot = &self.slot[0]
        cdef double index, low, high, width, weight, inverse = 1, partial = 0
        cdef Py_ssize_t i
        cdef Span span
        self.value = self.misfit = 0
        for i in range(rows.count):
            PREFETCH(slot + rows.low[min(i + 16, rows.count - 1)])
            index, weight = self.index[i] + row_effect(&rows, i, slot), self.weights[i]
            if self.has_scale:
                inverse = exp(-self.log_scale[i])
            low, high = slot[rows.low[i]], slot[rows.high[i]]
            low, high, width = (low - index) * inverse, (high - index) * inverse, (high - low) * inverse
            span = self.link.between(low, high, width) if weight else Span(0, 0, 0, 0, 0, 0)
            self.misfit += weight * (not low < 0 < high)
            partial += weight * span.loss
            if i % 1024 == 0:  # A long running sum would round away a step's gain.
                self.value, partial = self.value + partial, 0
            if self.has_scale:
                self.differentiate_scale(i, &span, low, high, weight, inverse)
            weight *= inverse
            self.upper[i], self.lower[i] = weight * span.upper, weight * span.lower
            weight *= inverse
            rows.top[i], rows.bottom[i] = weight * span.top, weight * span.bottom
            rows.stiffness[i] = weight * span.stiffness
        self.value += partial

    cdef inline void differentiate_scale(
        self, Py_ssize_t i, const Span *span, double low, double high, double weight, double inverse
    ) noexcept nogil:
        low, high = 0 if low == -INFINITY else low, 0 if high == INFINITY else high
        cdef double tension = span.stiffness * (high - low)
        cdef double upper = span.upper + span.top * high + tension
        cdef double lower = span.lower + span.bottom * low - tension
        self.by_scale[i] = -weight * (span.upper * high + span.lower * low)
        self.scale_upper[i] = -weight * inverse * upper
        self.scale_lower[i] = -weight * inverse * lower
        self.scale_twice[i] = weight * (upper * high + lower * low)

    cdef int differentiate_slots(self) except -1 nogil:
        cdef double *gradient = self.system.values
        cdef double gap, force, rounding = 0
        cdef Py_ssize_t k
        clear(gradient, self.system.slots)
        self.system.push(&self.upper[0], &self.lower[0], NULL)
        self.excess = 0
        for k in range(1, self.system.n_cutpoints if self.has_soft else 0):
            gap = self.slot[k + 1] - self.slot[k]
            force = self.barrier * self.soft[k] / gap
            gradient[k], gradient[k + 1] = gradient[k] + force, gradient[k + 1] - force
            self.system.spring[k] = force / gap
            self.excess -= self.barrier * self.soft[k] * log(gap)
        copy(gradient, self.system.slots, &self.slot_gradient[0])
        self.system.factorize()
        for k in range(1, self.system.n_cutpoints):
            rounding += self.system.link[k] * (1 + self.slot[k] * self.slot[k])
        # A narrow gap is known to few digits, and so is the gradient that it gives.
        self.worst = max(self.system.decrement() - 1e-15 * sqrt(rounding), 0.0)
        return 0

    cdef double worst_cutpoint(self) noexcept nogil:
        return self.worst

    cdef int load_forces(self, const double *step, double *index, double *scale) except -1 nogil:
        """Set the changes by row of a step in the slopes, and add its forces to the system's."""
        cdef Py_ssize_t n = self.design.rows
        clear(index, n)
        self.combine(step, index, scale)
        simd.pack(n, index, 0, -1, index)
        self.system.push(self.system.rows.top, self.system.rows.bottom, index)
        if self.has_scale:
            self.system.push(&self.scale_upper[0], &self.scale_lower[0], scale)
        return poll(&self.spent, n * (20 + 2 * self.point.size))

    cdef void add_response(self, double *index, double *scale, double *out) noexcept nogil:
        """Add the gradient's change, as the slots move by minus the system's solution.

        `index` holds minus the rows' own change, and `scale` theirs. Both are overwritten.
        """
        cdef Rows rows = self.system.rows
        cdef const double *moved = self.system.values
        cdef double upper, lower
        cdef Py_ssize_t i
        for i in range(rows.count):
            upper = lower = index[i] + row_effect(&rows, i, moved)
            upper, lower = upper - moved[rows.high[i]], lower - moved[rows.low[i]]
            index[i] = -(rows.top[i] * upper + rows.bottom[i] * lower)
            if self.has_scale:
                index[i] -= (self.scale_upper[i] + self.scale_lower[i]) * scale[i]
                scale[i] *= self.scale_twice[i]
                scale[i] += self.scale_upper[i] * upper + self.scale_lower[i] * lower
        self.project(index, scale, out)

    cdef int profile(self, double damping, double *hessian) except -1 nogil:
        self.system.damping = damping
        return self.profile_to(ROUGH, hessian)

    cdef int profile_to(self, double tolerance, double *hessian) except -1 nogil:
        cdef Py_ssize_t n = self.design.rows, size = self.point.size, group, j, k
        clear(hessian, size * size)
        for group in range((size + GROUP - 1) // GROUP):
            self.profile_group(group * GROUP, min(GROUP, size - group * GROUP), tolerance, hessian)
        cdef double *index = reserve(&self.scratch, 2 * n + 2 * size)
        cdef double *step = index + 2 * n
        for j in range(size):
            if self.point.columns[j] >= self.design.count:
                clear(step, 2 * size)
                step[j] = 1
                clear(self.system.values, self.system.slots)
                self.load_forces(step, index, index + n)
                self.system.solve(tolerance, 1)
                self.add_response(index, index + n, step + size)
                for k in range(size):
                    hessian[max(j, k) * size + min(j, k)] = step[size + k]
        return 0

    cdef inline void pack(
        self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t rows, double *out
    ) noexcept nogil:
        if j < self.point.size and self.point.columns[j] < self.design.count:
            self.design.pack(self.point.columns[j], first, rows, out)
        else:
            clear(out, padded(rows))

    cdef int profile_group(
        self, Py_ssize_t top, Py_ssize_t count, double tolerance, double *hessian
    ) except -1 nogil:
        """Fill `count` rows of the Hessian: the columns' forces, times the columns up to them."""
        cdef Py_ssize_t n = self.design.rows, stride = padded(n) + 8, size = self.point.size
        cdef Py_ssize_t lanes = (count + 3) & ~3, block, first, rows, j
        cdef double *forces = reserve(&self.scratch, lanes * stride + (top + count) * BLOCK_STRIDE)
        cdef double *packed = forces + lanes * stride
        for j in range(lanes):
            self.pack(top + j, 0, n, forces + j * stride)
            if j % 4 == 3:
                self.system.respond(forces + (j - 3) * stride, stride, tolerance)
        for block in range((n + BLOCK_ROWS - 1) // BLOCK_ROWS):
            first = block * BLOCK_ROWS
            rows = min(<Py_ssize_t> BLOCK_ROWS, n - first)
            for j in range(top + count):
                self.pack(j, first, rows, packed + j * BLOCK_STRIDE)
            simd.cross(
                padded(rows), Columns(forces + first, count, stride), block_columns(packed, top),
                hessian + top * size, size, False,
            )
            simd.cross(
                padded(rows), Columns(forces + first, count, stride),
                block_columns(packed + top * BLOCK_STRIDE, count), hessian + top * size + top,
                size, True,
            )
            poll(&self.spent, rows * count * (top + count))
        return 0

    cdef int reduce(self, double *gradient) except -1 nogil:
        cdef Py_ssize_t n = self.design.rows
        cdef double *index = reserve(&self.scratch, 2 * n)
        copy(&self.slot_gradient[0], self.system.slots, self.system.values)
        self.system.solve(ROUGH, 0)
        clear(index, 2 * n)
        self.add_response(index, index + n, gradient)
        return 0

    cdef double follow(self, const double *step, double *change) except -1 nogil:
        cdef Py_ssize_t n = self.design.rows, K = self.system.n_cutpoints, k
        cdef double *index = reserve(&self.scratch, 2 * n)
        cdef double *moved = self.system.values
        cdef double closing = 0.9
        copy(&self.slot_gradient[0], self.system.slots, moved)
        self.load_forces(step, index, index + n)
        self.system.solve(ROUGH, 0)
        simd.pack(K, moved + 1, 0, -1, change)
        simd.pack(self.n_cutpoints - K, moved + K + 2, 0, -1, change + K)
        for k in range(1, K):
            closing = max(closing, (moved[k + 1] - moved[k]) / (self.slot[k + 1] - self.slot[k]))
        return 0.9 / closing

    cdef int inform(self, double *curvature, double *variance) except -1 nogil:
        self.system.damping = 0
        self.evaluate(True)
        self.profile_to(self.exact, curvature)
        if variance:
            copy(curvature, self.point.size * self.point.size, variance)
        return 0

    def through_cutpoints(self, const double[::1] gradient):
        """For a function with this gradient in the cutpoints and effects, return how they move it.

        That is each row's influence given the slopes, and what they add to its gradient in the
        slopes. `information` must have been called at this point.
        """
        cdef Rows rows = self.system.rows
        cdef Py_ssize_t n = rows.count, K = self.system.n_cutpoints, i
        cdef double[::1] influence = np.empty(n), added = np.zeros(self.point.size + 1)
        cdef double *index = reserve(&self.scratch, 2 * n)
        cdef double *moved = self.system.values
        cdef double shift
        with nogil:
            clear(moved, self.system.slots)
            copy(&gradient[0], K, moved + 1)
            copy(&gradient[0] + K, self.n_cutpoints - K, moved + K + 2)
            self.system.solve(self.exact, 0)
            for i in range(n):
                shift = row_effect(&rows, i, moved)
                influence[i] = (
                    self.upper[i] * (shift - moved[rows.high[i]])
                    + self.lower[i] * (shift - moved[rows.low[i]])
                )
            clear(index, 2 * n)
            self.add_response(index, index + n, &added[0])
        return np.asarray(influence), np.asarray(added)[:self.point.size]

    cdef int score(self, const double *directions, Py_ssize_t count, double *out) except -1 nogil:
        cdef Rows rows = self.system.rows
        cdef Py_ssize_t n = rows.count, size = self.point.size, a, i
        cdef double *index = reserve(&self.scratch, 2 * n)
        cdef const double *moved = self.system.values
        cdef const double *direction
        cdef double shift
        for a in range(count):
            direction = directions + a * size
            clear(self.system.values, self.system.slots)
            self.load_forces(direction, index, index + n)
            self.system.solve(self.exact, simd.dot(size, direction, 0, direction))
            for i in range(n):
                shift = index[i] + row_effect(&rows, i, moved)
                out[a * n + i] = (
                    self.upper[i] * (shift - moved[rows.high[i]])
                    + self.lower[i] * (shift - moved[rows.low[i]])
                    + (self.by_scale[i] * index[n + i] if self.has_scale else 0)
                )
        return 0
