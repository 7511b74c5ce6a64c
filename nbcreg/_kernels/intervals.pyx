"""The full likelihood, in which each row contributes the probability of an interval.

Row i lies between the cutpoints c[low_i] and c[high_i], either of which may be infinite. With F
the error's distribution function, the loss is

    L = -sum_i w_i log[F((c[high_i] - eta_i) / sigma_i) - F((c[low_i] - eta_i) / sigma_i)].

The index eta_i includes the offset and the absorbed effects, and log sigma_i is linear in the
error scale's columns. There can be as many cutpoints as rows, so their Hessian is left to
cutpoints.pyx, which also defines the "slots". estimation/full.py builds this loss.
"""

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
    GROUP = 16  # The Hessian is computed for this many columns at a time, to limit memory.

# The relative tolerance of the linear solves within a Newton step, which need not be exact.
cdef double STEP_TOLERANCE = 1e-3


@cython.final
cdef class IntervalLoss(Loss):
    """The loss L above, with the interface that loss.pyx describes.

    The point's `cutpoints` are the K cutpoints followed by the absorbed effects. Column numbers
    from p on refer to the columns of `scale`, which is None if sigma is 1.

    Under censoring, the gap between two cutpoints may shrink to 0 if no row lies in that gap
    alone. A logarithmic barrier, -barrier * sum_k soft[k] log(c[k + 1] - c[k]), keeps such gaps
    open. The solver lowers `barrier` until it no longer affects the fit. `soft` may be None.
    """

    cdef Link link
    cdef CutpointSystem system
    cdef StandardColumns scale
    cdef const double[::1] soft
    cdef double[::1] slot, slot_gradient
    # For each row: the index without the effects, log sigma, and the weighted loss's derivatives
    # in the upper cutpoint, in the lower cutpoint and in log sigma.
    cdef double[::1] index, log_scale, d_upper, d_lower, d_scale
    # The derivatives of `d_scale` in the same three quantities.
    cdef double[::1] scale_upper, scale_lower, scale_twice
    cdef bint has_scale, has_soft
    cdef double barrier, fine_tolerance, worst, work_done
    cdef Buffer gradients, scratch

    def __init__(self, design, weights, offset, link, CutpointSystem system, scale, soft):
        super().__init__(design, weights, offset, system.slots - 2)
        self.link, self.system, self.scale, self.soft = link, system, scale, soft
        self.has_scale, self.has_soft = scale is not None, soft is not None
        self.slot, self.slot_gradient = np.zeros((2, system.slots))
        self.slot[0], self.slot[system.n_cutpoints + 1] = -INFINITY, INFINITY
        self.index, self.d_upper, self.d_lower = np.zeros((3, len(weights)))
        self.log_scale, self.d_scale, self.scale_upper, self.scale_lower, self.scale_twice = (
            np.zeros((5, len(weights) if self.has_scale else 1))
        )
        self.barrier = 1e-9
        # The tolerance of the solves behind standard errors. A variance is then accurate to the
        # square of this, and a covariance to better than this.
        self.fine_tolerance = min(1e-10 * len(weights), 1e-4)

    def __dealloc__(self):
        free(self.gradients.memory)
        free(self.scratch.memory)

    cdef bint approach(self, double tolerance) noexcept nogil:
        """Lower the barrier tenfold toward what `tolerance` needs, and return whether it changed.

        An infinite tolerance marks the start of a fit, and resets the barrier to its highest value.
        """
        cdef double target = 0.1 if tolerance == INFINITY else 1e-3 if tolerance > 1e-8 else 1e-9
        cdef double before = self.barrier
        self.barrier = target if before < 11 * target else before / 10
        return self.has_soft and self.barrier != before

    cdef void combine(self, const double *slopes, double *index, double *scale) noexcept nogil:
        """Add the design's columns times `slopes` to `index`, and set `scale` to log sigma.

        `slopes` has an entry for each of the point's columns. Both outputs have length n.
        """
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
        """Apply the transpose of `combine`, and add the result to `out`.

        A column of the design is multiplied by `index`, and one of the error scale by `scale`.
        """
        cdef Py_ssize_t n = self.design.rows, p = self.design.count, start = 0, j
        for j in range(self.point.size + 1):
            if j == self.point.size or self.point.columns[j] >= p:
                self.design.add_dots(
                    self.point.columns + start, j - start, 0, n, index, out + start
                )
                if j < self.point.size:
                    out[j] += self.scale.dot(self.point.columns[j] - p, 0, n, scale)
                start = j + 1

    cdef int evaluate(self, bint for_profile) except -1 nogil:
        """Set the loss and its derivatives at the point, and factor the cutpoints' system."""
        cdef Py_ssize_t n = self.design.rows, size = self.point.size, i
        if not self.point.same_index:
            self.load_point()
            self.differentiate_rows()
            self.differentiate_slots()
        self.gradient = reserve(&self.gradients, size + n)
        cdef double *row_slope = self.point.row_slope or self.gradient + size
        for i in range(n):
            row_slope[i] = -(self.d_upper[i] + self.d_lower[i])
        for i in range(n if self.point.row_curvature else 0):
            self.point.row_curvature[i] = self.system.rows.top[i] + self.system.rows.bottom[i]
        clear(self.gradient, size)
        self.project(row_slope, &self.d_scale[0], self.gradient)
        return poll(&self.work_done, n * (200 + 4 * size))

    cdef void load_point(self) noexcept nogil:
        """Copy the cutpoints and effects to their slots, and compute the index and log sigma."""
        cdef Py_ssize_t n = self.design.rows, K = self.system.n_cutpoints
        copy(self.point.cutpoints, K, &self.slot[1])
        copy(self.point.cutpoints + K, self.n_cutpoints - K, &self.slot[0] + K + 2)
        if self.point.offset:
            copy(self.point.offset, n, &self.index[0])
        else:
            clear(&self.index[0], n)
        self.combine(self.point.slopes, &self.index[0], &self.log_scale[0])

    cdef void differentiate_rows(self) noexcept nogil:
        """Sum the loss, and store each row's first and second derivatives in its cutpoints."""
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
            width = (high - low) * inverse
            low, high = (low - index) * inverse, (high - index) * inverse
            span = self.link.between(low, high, width) if weight else Span(0, 0, 0, 0, 0, 0)
            self.misfit += weight * (not low < 0 < high)
            partial += weight * span.loss
            if i % 1024 == 0:  # A long running sum would round away a step's gain.
                self.value, partial = self.value + partial, 0
            if self.has_scale:
                self.differentiate_scale(i, &span, low, high, weight, inverse)
            weight *= inverse
            self.d_upper[i], self.d_lower[i] = weight * span.upper, weight * span.lower
            weight *= inverse
            rows.top[i], rows.bottom[i] = weight * span.top, weight * span.bottom
            rows.stiffness[i] = weight * span.stiffness
        self.value += partial

    cdef inline void differentiate_scale(
        self, Py_ssize_t i, const Span *span, double low, double high, double weight, double inverse
    ) noexcept nogil:
        """Store row i's derivatives that involve log sigma, by the chain rule.

        `low` and `high` are the row's limits in units of sigma, and `inverse` is 1 / sigma.
        """
        low, high = 0 if low == -INFINITY else low, 0 if high == INFINITY else high
        cdef double tension = span.stiffness * (high - low)
        cdef double d_upper = span.upper + span.top * high + tension
        cdef double d_lower = span.lower + span.bottom * low - tension
        self.d_scale[i] = -weight * (span.upper * high + span.lower * low)
        self.scale_upper[i] = -weight * inverse * d_upper
        self.scale_lower[i] = -weight * inverse * d_lower
        self.scale_twice[i] = weight * (d_upper * high + d_lower * low)

    cdef int differentiate_slots(self) except -1 nogil:
        """Compute the gradient in the cutpoints and effects, with the barrier, and its size."""
        cdef double *gradient = self.system.values
        cdef double gap, barrier_slope, rounding = 0
        cdef Py_ssize_t k
        clear(gradient, self.system.slots)
        self.system.push(&self.d_upper[0], &self.d_lower[0], NULL)
        self.excess = 0
        for k in range(1, self.system.n_cutpoints if self.has_soft else 0):
            gap = self.slot[k + 1] - self.slot[k]
            barrier_slope = self.barrier * self.soft[k] / gap
            gradient[k] += barrier_slope
            gradient[k + 1] -= barrier_slope
            self.system.barrier_coupling[k] = barrier_slope / gap
            self.excess -= self.barrier * self.soft[k] * log(gap)
        copy(gradient, self.system.slots, &self.slot_gradient[0])
        self.system.factorize()
        for k in range(1, self.system.n_cutpoints):
            rounding += self.system.coupling[k] * (1 + self.slot[k] * self.slot[k])
        # Allow for rounding: a narrow gap is known to few digits, and so is its gradient.
        self.worst = max(self.system.decrement() - 1e-15 * sqrt(rounding), 0.0)
        return 0

    cdef double worst_cutpoint(self) noexcept nogil:
        """Return the Newton decrement of the cutpoints and effects, beyond rounding error."""
        return self.worst

    cdef int load_forces(self, const double *step, double *index, double *scale) except -1 nogil:
        """Add H_cs @ step, the change that a step of the slopes makes in the slots' gradient.

        The sum goes to the system's right-hand side. `index` receives minus the change in each
        row's index, and `scale` the change in its log sigma.
        """
        cdef Py_ssize_t n = self.design.rows
        clear(index, n)
        self.combine(step, index, scale)
        simd.pack(n, index, 0, -1, index)
        self.system.push(self.system.rows.top, self.system.rows.bottom, index)
        if self.has_scale:
            self.system.push(&self.scale_upper[0], &self.scale_lower[0], scale)
        return poll(&self.work_done, n * (20 + 2 * self.point.size))

    cdef void add_response(self, double *index, double *scale, double *out) noexcept nogil:
        """Add to `out` the change in the slopes' gradient, H_ss @ step - H_sc @ solution.

        `solution` is that of the cutpoints' system. `index` and `scale` describe the step as
        `load_forces` left them, or are 0 for no step. Both are overwritten.
        """
        cdef Rows rows = self.system.rows
        cdef const double *solution = self.system.values
        cdef double upper, lower
        cdef Py_ssize_t i
        for i in range(rows.count):
            upper = lower = index[i] + row_effect(&rows, i, solution)
            upper, lower = upper - solution[rows.high[i]], lower - solution[rows.low[i]]
            index[i] = -(rows.top[i] * upper + rows.bottom[i] * lower)
            if self.has_scale:
                index[i] -= (self.scale_upper[i] + self.scale_lower[i]) * scale[i]
                scale[i] *= self.scale_twice[i]
                scale[i] += self.scale_upper[i] * upper + self.scale_lower[i] * lower
        self.project(index, scale, out)

    cdef int profile(self, double damping, double *hessian) except -1 nogil:
        """Write the profiled Hessian, to the accuracy that a Newton step needs."""
        self.system.damping = damping
        return self.profile_to(STEP_TOLERANCE, hessian)

    cdef int profile_to(self, double tolerance, double *hessian) except -1 nogil:
        """Write the lower triangle of H_ss - H_sc H_cc^-1 H_cs, with solves to `tolerance`.

        The design's columns go in groups, and then the error scale's columns one at a time.
        """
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
        """Copy rows of the point's j-th column to `out`, or zeros if it is not in the design."""
        if j < self.point.size and self.point.columns[j] < self.design.count:
            self.design.pack(self.point.columns[j], first, rows, out)
        else:
            clear(out, padded(rows))

    cdef int profile_group(
        self, Py_ssize_t top, Py_ssize_t count, double tolerance, double *hessian
    ) except -1 nogil:
        """Fill `count` rows of the profiled Hessian, from row `top` on.

        Entry (j, k) is z_k' A z_j, where `CutpointSystem.respond` computes the product A z_j.
        """
        cdef Py_ssize_t n = self.design.rows, stride = padded(n) + 8, size = self.point.size
        cdef Py_ssize_t lanes = (count + 3) & ~3, block, first, rows, j
        cdef double *responses = reserve(
            &self.scratch, lanes * stride + (top + count) * BLOCK_STRIDE
        )
        cdef double *packed = responses + lanes * stride
        for j in range(lanes):
            self.pack(top + j, 0, n, responses + j * stride)
            if j % 4 == 3:
                self.system.respond(responses + (j - 3) * stride, stride, tolerance)
        for block in range((n + BLOCK_ROWS - 1) // BLOCK_ROWS):
            first = block * BLOCK_ROWS
            rows = min(<Py_ssize_t> BLOCK_ROWS, n - first)
            for j in range(top + count):
                self.pack(j, first, rows, packed + j * BLOCK_STRIDE)
            simd.cross(
                padded(rows), Columns(responses + first, count, stride), block_columns(packed, top),
                hessian + top * size, size, False,
            )
            simd.cross(
                padded(rows), Columns(responses + first, count, stride),
                block_columns(packed + top * BLOCK_STRIDE, count), hessian + top * size + top,
                size, True,
            )
            poll(&self.work_done, rows * count * (top + count))
        return 0

    cdef int reduce(self, double *gradient) except -1 nogil:
        """Subtract H_sc H_cc^-1 g_c from the slopes' gradient."""
        cdef Py_ssize_t n = self.design.rows
        cdef double *index = reserve(&self.scratch, 2 * n)
        copy(&self.slot_gradient[0], self.system.slots, self.system.values)
        self.system.solve(STEP_TOLERANCE, 0)
        clear(index, 2 * n)
        self.add_response(index, index + n, gradient)
        return 0

    cdef double follow(self, const double *step, double *change) except -1 nogil:
        """Set the change in the cutpoints and effects, and return the share of it to take.

        The share is the largest, up to 1, at which no gap between cutpoints shrinks by over 90%.
        """
        cdef Py_ssize_t n = self.design.rows, K = self.system.n_cutpoints, k
        cdef double *index = reserve(&self.scratch, 2 * n)
        cdef double *solution = self.system.values
        cdef double closing = 0.9
        copy(&self.slot_gradient[0], self.system.slots, solution)
        self.load_forces(step, index, index + n)
        self.system.solve(STEP_TOLERANCE, 0)
        simd.pack(K, solution + 1, 0, -1, change)
        simd.pack(self.n_cutpoints - K, solution + K + 2, 0, -1, change + K)
        for k in range(1, K):
            closing = max(
                closing, (solution[k + 1] - solution[k]) / (self.slot[k + 1] - self.slot[k])
            )
        return 0.9 / closing

    cdef int inform(self, double *curvature, double *variance) except -1 nogil:
        """Write the profiled Hessian. In a true likelihood it is the score's variance as well."""
        self.system.damping = 0
        self.evaluate(True)
        self.profile_to(self.fine_tolerance, curvature)
        if variance:
            copy(curvature, self.point.size * self.point.size, variance)
        return 0

    def through_cutpoints(self, const double[::1] gradient):
        """Return the delta-method terms of a function that depends on the cutpoints and effects.

        `gradient` is the function's gradient d in those parameters. The first result, of shape
        (n,), is each row's influence with the slopes held fixed: -d' H_cc^-1 g_ci, for the row's
        weighted gradient g_ci. The second is -H_sc H_cc^-1 d, which the cutpoints' dependence on
        the slopes adds to the function's gradient in the slopes. Call `information` first.
        """
        cdef Rows rows = self.system.rows
        cdef Py_ssize_t n = rows.count, K = self.system.n_cutpoints, i
        cdef double[::1] influence = np.empty(n), added = np.zeros(self.point.size + 1)
        cdef double *index = reserve(&self.scratch, 2 * n)
        cdef double *solution = self.system.values
        cdef double shift
        with nogil:
            clear(solution, self.system.slots)
            copy(&gradient[0], K, solution + 1)
            copy(&gradient[0] + K, self.n_cutpoints - K, solution + K + 2)
            self.system.solve(self.fine_tolerance, 0)
            for i in range(n):
                shift = row_effect(&rows, i, solution)
                influence[i] = (
                    self.d_upper[i] * (shift - solution[rows.high[i]])
                    + self.d_lower[i] * (shift - solution[rows.low[i]])
                )
            clear(index, 2 * n)
            self.add_response(index, index + n, &added[0])
        return np.asarray(influence), np.asarray(added)[:self.point.size]

    cdef int score(self, const double *directions, Py_ssize_t count, double *out) except -1 nogil:
        """Write the rows' profiled gradients along each direction to the (count, n) `out`."""
        cdef Rows rows = self.system.rows
        cdef Py_ssize_t n = rows.count, size = self.point.size, a, i
        cdef double *index = reserve(&self.scratch, 2 * n)
        cdef const double *solution = self.system.values
        cdef const double *direction
        cdef double shift
        for a in range(count):
            direction = directions + a * size
            clear(self.system.values, self.system.slots)
            self.load_forces(direction, index, index + n)
            self.system.solve(self.fine_tolerance, simd.dot(size, direction, 0, direction))
            for i in range(n):
                shift = index[i] + row_effect(&rows, i, solution)
                out[a * n + i] = (
                    self.d_upper[i] * (shift - solution[rows.high[i]])
                    + self.d_lower[i] * (shift - solution[rows.low[i]])
                    + (self.d_scale[i] * index[n + i] if self.has_scale else 0)
                )
        return 0
