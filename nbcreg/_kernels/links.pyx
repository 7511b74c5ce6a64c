"""The loss of a single row and its derivatives, for each error distribution F (each link).

The composite likelihood (thresholds.pyx) calls `observed` and `expected` on blocks of rows. The
full likelihood (intervals.pyx) calls `between` for each row. Least squares is here too, as a loss
with one cutpoint. estimation/links.py has the same distributions for the Python code.
"""

from libc.math cimport INFINITY, erfc, exp, expm1, fabs, log, log1p
from .runtime cimport BLOCK_ROWS, BLOCK_STRIDE, clear, copy, padded, simd

import numpy as np

cdef double LOG_ROOT_2PI = 0.91893853320467274178, ROOT_HALF = 0.70710678118654752440
cdef double[28] INVERSE = [1 / max(j, 1.0) for j in range(28)]


cdef class RowLoss:
    """The interface of a loss for a block of rows. simd.h defines the fields of `RowBlock`."""

    cdef void observed(self, RowBlock *block) noexcept nogil:
        """Fill the block with the loss and its first and second derivatives."""
        pass

    cdef void expected(self, RowBlock *block) noexcept nogil:
        """Fill the block with the expected second derivatives and the scores' covariances."""
        pass

    def terms(self, margins, bint reached=True):
        """Return the summed loss, and -L' and L'' at each margin, for a single threshold.

        A margin is the index minus the cutpoint. `reached` says whether the response is at or
        above the threshold. Both derivatives have the shape of `margins`.
        """
        cdef const double[::1] t = np.ascontiguousarray(margins, dtype=float).ravel()
        result = np.empty((2, t.shape[0]))
        cdef double[:, ::1] out = result
        cdef double[:, ::1] work = np.ones((6, BLOCK_STRIDE))
        cdef double zero = 0, one = 1, cut_slope = 0, cut_curvature = 0
        cdef Py_ssize_t first = 0, rows
        cdef RowBlock block
        block.index, block.level, block.weight = &work[0, 0], &work[1, 0], &work[2, 0]
        block.row_slope, block.row_curvature = &work[3, 0], &work[4, 0]
        block.slope = block.curvature = &work[5, 0]
        block.thresholds, block.cutpoint, block.threshold_weight = 1, &zero, &one
        block.cut_slope, block.cut_curvature = &cut_slope, &cut_curvature
        block.loss = block.misfit = 0
        work[1, :] = reached
        with nogil:
            while first < t.shape[0]:
                rows = min(<Py_ssize_t> BLOCK_ROWS, t.shape[0] - first)
                block.rows = padded(rows)
                copy(&t[first], rows, &work[0, 0])
                clear(&work[2, rows], block.rows - rows)
                self.observed(&block)
                simd.pack(rows, block.row_slope, 0, -1, &out[0, first])
                copy(block.row_curvature, rows, &out[1, first])
                first += rows
        return block.loss, *result.reshape(2, *np.shape(margins))


cdef class Link(RowLoss):
    """An error distribution F. A subclass defines `below` and `above`, or one if F is symmetric."""

    cdef Tail below(self, double t) noexcept nogil:
        """Return the lower tail F(t), as a `Tail`."""
        return self.above(-t)

    cdef Tail above(self, double t) noexcept nogil:
        """Return the upper tail 1 - F(t), as a `Tail`."""
        return self.below(-t)

    cdef Span between(self, double low, double high, double width) noexcept nogil:
        """Return -log(F(high) - F(low)) and its derivatives. Either limit may be infinite.

        The difference is taken in the nearer tail, where it keeps its digits. `width` is
        high - low, which the caller can compute more accurately.
        """
        cdef Tail empty = Tail(-INFINITY, 0, 0)
        cdef Span span
        if low == -INFINITY and high == INFINITY:
            return Span(0, 0, 0, 0, 0, 0)
        if low + high <= 0:
            return tail_less_tail(self.below(high), empty if low == -INFINITY else self.below(low))
        span = tail_less_tail(self.above(low), empty if high == INFINITY else self.above(high))
        return Span(span.loss, -span.lower, -span.upper, span.bottom, span.top, span.stiffness)

    def spans(self, low, high):
        """Return an (m, 6) array with the fields of `Span` for m intervals, for use in tests."""
        cdef Span span
        rows = []
        for a, b in zip(low, high):
            span = self.between(a, b, b - a)
            rows.append([span.loss, span.upper, span.lower, span.top, span.bottom, span.stiffness])
        return np.array(rows)

    cdef void observed(self, RowBlock *block) noexcept nogil:
        """Fill the block with the composite loss and its derivatives.

        At threshold k, with t = cutpoint[k] - index, a row's loss is -log(1 - F(t)) if its
        response reaches the threshold, and -log F(t) otherwise.
        """
        cdef Py_ssize_t i, k
        cdef double w, weight, slope, margin
        cdef Tail tail
        clear(block.row_slope, block.rows)
        clear(block.row_curvature, block.rows)
        for k in range(block.thresholds):
            w = block.threshold_weight[k]
            for i in range(block.rows):
                margin, weight = block.cutpoint[k] - block.index[i], w * block.weight[i]
                tail = self.above(margin) if block.level[i] > k else self.below(margin)
                if weight == 0:  # A row of padding may lie so far out that its loss overflows.
                    tail = Tail(0, 0, 0)
                slope = -tail.ratio if block.level[i] > k else tail.ratio
                block.slope[k * BLOCK_STRIDE + i] = w * slope
                block.curvature[k * BLOCK_STRIDE + i] = weight * tail.curvature
                block.row_slope[i] += weight * slope
                block.row_curvature[i] += weight * tail.curvature
                block.cut_slope[k] -= weight * slope
                block.cut_curvature[k] += weight * tail.curvature
                block.loss -= weight * tail.log
                block.misfit += weight * ((block.level[i] > k) == (margin >= 0))

    cdef void expected(self, RowBlock *block) noexcept nogil:
        """Fill the block with the expected curvatures and the covariances of the scores.

        The scores of thresholds k <= l have covariance f_k / (1 - F_k) * f_l / F_l, which is
        below[k] * above[l] once the weights are included. Running sums over the earlier and the
        later thresholds give the sum over all pairs in time proportional to K.
        """
        cdef Py_ssize_t i, k, at
        cdef double w, margin, above, earlier, later
        for i in range(block.rows):
            block.row_curvature[i] = block.row_variance[i] = earlier = later = 0
            for k in range(block.thresholds):
                at, w = k * BLOCK_STRIDE + i, block.threshold_weight[k]
                margin = block.cutpoint[k] - block.index[i]
                above = self.below(margin).ratio
                block.below[at] = w * block.weight[i] * self.above(margin).ratio
                block.above[at], block.curvature[at] = w * above, block.below[at] * above
                earlier += block.below[at]
                block.variance[at] = earlier * w * above
                block.row_curvature[i] += block.curvature[at]
                block.cut_curvature[k] += block.curvature[at]
            for k in range(block.thresholds - 1, -1, -1):
                at = k * BLOCK_STRIDE + i
                block.variance[at] += block.below[at] * later
                block.row_variance[i] += block.variance[at]
                later += block.above[at]


cdef inline Span tail_less_tail(Tail outer, Tail inner) noexcept nogil:
    """Return the `Span` of the probability P_outer - P_inner, from two lower tails."""
    cdef double odds = 1 / expm1(outer.log - inner.log), both = odds * (1 + odds)
    if odds == 0:
        return Span(-outer.log, -outer.ratio, 0, outer.curvature, 0, 0)
    return Span(
        log1p(odds) - outer.log,
        -outer.ratio * (1 + odds),
        inner.ratio * odds,
        outer.curvature * (1 + odds) + outer.ratio * (outer.ratio - inner.ratio) * both,
        inner.ratio * (inner.ratio - outer.ratio) * both - inner.curvature * odds,
        outer.ratio * inner.ratio * both,
    )


cdef class Probit(Link):
    """The standard normal distribution. Blocks of rows use the vector code in simd_probit.h."""

    cdef Tail below(self, double t) noexcept nogil:
        cdef double beyond, ratio, excess = 0
        cdef int j
        if t < -8:  # Use Laplace's continued fraction for the Mills ratio.
            for j in range(20, 0, -1):
                excess = j / (excess - t)
            ratio = excess - t
            return Tail(-0.5 * t * t - LOG_ROOT_2PI - log(ratio), ratio, ratio * excess)
        beyond = 0.5 * erfc(fabs(t) * ROOT_HALF)
        ratio = exp(-0.5 * t * t - LOG_ROOT_2PI) / (beyond if t < 0 else 1 - beyond)
        return Tail(log(beyond) if t < 0 else log1p(-beyond), ratio, ratio * (ratio + t))

    cdef Span between(self, double low, double high, double width) noexcept nogil:
        """Return the interval's loss, by a series if the interval is narrow.

        The density is expanded about the midpoint in Hermite polynomials. This avoids the
        difference of two nearly equal probabilities, and needs only one logarithm.
        """
        cdef double middle = 0.5 * (low + high), half = 0.5 * width, tilt = middle * half
        if not fabs(tilt) + half < 0.5:
            return Link.between(self, low, high, width)
        cdef double square = half * half, term = 1, odd_term = tilt
        cdef double even = 1, odd = tilt, mean = 1, inverse, at_high, at_low
        cdef int j
        for j in range(2, 28, 2):
            term = (tilt * odd_term - square * term) * INVERSE[j]
            odd_term = (tilt * term - square * odd_term) * INVERSE[j + 1]
            even, odd, mean = even + term, odd + odd_term, mean + term * INVERSE[j + 1]
            if fabs(term) + fabs(odd_term) < 1e-16 * half:
                break
        inverse = 1 / (width * mean)
        at_high, at_low, odd = (even - odd) * inverse, (even + odd) * inverse, 2 * odd * inverse
        return Span(
            0.5 * middle * middle + LOG_ROOT_2PI + log(inverse), -at_high, at_low,
            at_high * (high - odd), at_low * (odd - low), at_high * at_low,
        )

    cdef void observed(self, RowBlock *block) noexcept nogil:
        simd.observed(block)

    cdef void expected(self, RowBlock *block) noexcept nogil:
        simd.expected(block)


cdef class Logit(Link):
    """The standard logistic distribution, F(t) = 1 / (1 + exp(-t))."""

    cdef Tail below(self, double t) noexcept nogil:
        cdef double odds = exp(-fabs(t)), larger = 1 / (1 + odds)
        return Tail(
            min(t, 0.0) - log1p(odds), larger if t < 0 else odds * larger, odds * larger * larger
        )


cdef class Cloglog(Link):
    """The Gumbel distribution of minima, F(t) = 1 - exp(-exp(t))."""

    cdef Tail below(self, double t) noexcept nogil:
        cdef double x = exp(min(t, 7.0)), ratio, excess
        if x < 0.05:  # x / expm1(x) is 1 - x + excess.
            excess = x * (0.5 + x * (1 / 12.0 - x * x * (1 / 720.0 - x * x / 30240)))
            return Tail(t - log1p(excess), 1 - x + excess, (1 - x + excess) * excess)
        ratio = x / expm1(x)
        return Tail(log1p(-exp(-x)), ratio, ratio * (ratio + x - 1))

    cdef Tail above(self, double t) noexcept nogil:
        cdef double x = exp(min(t, 300.0))
        return Tail(-x, x, x)


cdef class Loglog(Link):
    """The Gumbel distribution of maxima, F(t) = exp(-exp(-t)), which mirrors `Cloglog`."""

    cdef Link mirror

    def __cinit__(self):
        self.mirror = Cloglog()

    cdef Tail below(self, double t) noexcept nogil:
        return self.mirror.above(-t)

    cdef Tail above(self, double t) noexcept nogil:
        return self.mirror.below(-t)


cdef class SquaredError(RowLoss):
    """The least-squares loss (index - cutpoint - y)^2 / 2.

    The block's `level` holds y, and the one cutpoint is minus the intercept.
    """

    cdef void observed(self, RowBlock *block) noexcept nogil:
        """Fill the block with the loss, the residuals as slopes, and unit curvatures."""
        cdef Py_ssize_t i
        cdef double error, weight
        for i in range(block.rows):
            weight, error = block.weight[i], block.index[i] - block.cutpoint[0] - block.level[i]
            block.curvature[i] = block.row_curvature[i] = weight
            block.slope[i], block.row_slope[i] = error, weight * error
            block.cut_curvature[0] += weight
            block.cut_slope[0] -= weight * error
            block.loss += 0.5 * weight * error * error
        block.misfit = 1

    cdef void expected(self, RowBlock *block) noexcept nogil:
        """Fill the block with unit curvatures and unit score variances, times the weights."""
        cdef Py_ssize_t i
        for i in range(block.rows):
            block.curvature[i] = block.row_curvature[i] = block.weight[i]
            block.variance[i] = block.row_variance[i] = block.below[i] = block.weight[i]
            block.cut_curvature[0] += block.weight[i]
            block.above[i] = 1
