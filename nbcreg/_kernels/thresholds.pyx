"""The composite likelihood of Zhou and Zou: K binary regressions that share their slopes.

With row weights w_i, threshold weights v_k, cutpoints c_k and the index eta_i, the loss is

    L = -sum_i sum_k w_i v_k log P_ik,

where P_ik is 1 - F(c_k - eta_i) if y_i reaches threshold k, and F(c_k - eta_i) otherwise. One pass
over blocks of rows serves all thresholds, and the stacked design of n K rows is never built. With
`SquaredError` as the row loss, the same code fits least squares. estimation/likelihoods.py builds
this loss, and loss.pyx defines the subscripts s and c. `SummedLoss` is the same loss for rows in
partitions, whose sums are taken elsewhere.
"""

cimport cython
from libc.math cimport fabs
from libc.stdlib cimport free

from .conjugate cimport add_border
from .design cimport StandardColumns
from .gram cimport Gram
from .links cimport RowLoss
from .loss cimport Loss, Point
from .runtime cimport (
    BLOCK_ROWS, BLOCK_STRIDE, Buffer, RowBlock, Sum, add_to_sum, block_columns, carve,
    clear, copy, finish_sum, padded, poll, reserve, simd, start_sum,
)
from .sparse cimport is_sparse

import numpy as np

cdef enum:
    # The most derivatives that are stored for reuse. Beyond the cache, recomputing is faster.
    MOST_REMEMBERED = 262144
    # A block holds few entries of a sparse column, and finding them takes longer than using them.
    # Columns that are mostly sparse are therefore read in *stretches* of this many rows.
    LONG_STRETCH = 8 * BLOCK_ROWS
    # With more parameters, a Hessian for each slab would take too much memory, so one takes all.
    MOST_IN_SLABS = 1000

# What a pass over the rows is to compute.
cdef enum Want:
    GRADIENT      # the loss and its gradient
    HESSIAN       # the loss, its gradient and the observed Hessian
    BORDER        # the loss, its gradient, and the observed Hessian's diagonal and block H_cs
    MODEL         # the loss, its gradient, the expected Hessian and the model's score variance
    RATIO         # the sums of the rows' expected curvatures and score variances alone
    SCORES        # the rows' gradients along some directions


# The inputs of a pass, which all slabs share.
ctypedef struct Request:
    Want want
    const Point *point
    Py_ssize_t thresholds
    const double *level
    const double *weights
    const double *threshold_weights
    const double *directions     # SCORES: of the slopes and cutpoints, a row for each
    Py_ssize_t n_directions
    double *scores
    bint releases                # whether to free the memory of earlier sums
    bint cancelled               # set from the main thread, which alone sees Ctrl-C


cdef bint is_mostly_sparse(StandardColumns design, const Point *point) noexcept nogil:
    """Return whether over two in three of the point's columns are sparse."""
    cdef Py_ssize_t count = 0, j
    for j in range(point.size if design.sparse.count else 0):
        count += is_sparse(design.sparse, point.columns[j])
    return 3 * count > 2 * point.size


@cython.final
cdef class Slab:
    """A range of rows with separate sums, so that each slab can run on its own thread.

    The gradient has length `order` = size + K, with the slopes first. The Hessian and the score
    variance are (order, order), and only their lower triangles are filled. For BORDER, `hessian`
    holds the sums of `add_border` instead.
    """

    cdef StandardColumns design
    cdef RowLoss loss
    cdef Py_ssize_t first, last, order
    cdef Request *request
    cdef Buffer scratch, sums, memory
    cdef RowBlock block
    cdef double *totals    # loss, misfit, summed curvature, summed variance
    cdef double *gradient
    cdef double *hessian
    cdef double *meat      # the score variance V, the middle of the sandwich
    cdef Gram hessian_gram, meat_gram
    cdef double *rows
    # By row of the current stretch: the index, its derivative, and the `by_row` of `add_border`.
    cdef double *index
    cdef double *row_slope
    cdef double *by_row
    cdef double *curvatures    # BORDER: receives the curvature of each of the n rows
    cdef Py_ssize_t stretch
    cdef Py_ssize_t sum_count
    cdef double work_done

    def __dealloc__(self):
        free(self.scratch.memory)
        free(self.sums.memory)
        free(self.memory.memory)

    def run(self):
        """Make one pass over the slab's rows, without holding the GIL."""
        with nogil:
            self.accumulate()

    cdef int allocate(self) except -1 nogil:
        """Lay out the scratch memory for the request, and set the sums to 0."""
        cdef Py_ssize_t size = self.request.point.size, K = self.request.thresholds
        cdef Py_ssize_t order = size + K
        cdef Want want = self.request.want
        cdef Py_ssize_t matrices = 2 if want == MODEL else want == HESSIAN
        cdef Py_ssize_t width = padded(K + 2) if want == BORDER else 0
        self.stretch = BLOCK_ROWS
        if is_mostly_sparse(self.design, self.request.point):
            self.stretch = LONG_STRETCH
        cdef double *cursor = reserve(
            &self.scratch, (5 + 5 * K) * BLOCK_STRIDE + (2 + width) * self.stretch
        )
        self.index, self.row_slope = carve(&cursor, self.stretch), carve(&cursor, self.stretch)
        self.by_row = carve(&cursor, width * self.stretch)
        clear(self.by_row, width * self.stretch)
        self.rows = carve(&cursor, 2 * BLOCK_STRIDE)
        self.block.level, self.block.weight = self.rows, self.rows + BLOCK_STRIDE
        self.block.row_slope = carve(&cursor, BLOCK_STRIDE)
        self.block.row_curvature = carve(&cursor, BLOCK_STRIDE)
        self.block.row_variance = carve(&cursor, BLOCK_STRIDE)
        self.block.slope = carve(&cursor, K * BLOCK_STRIDE)
        self.block.curvature = carve(&cursor, K * BLOCK_STRIDE)
        self.block.variance = carve(&cursor, K * BLOCK_STRIDE)
        self.block.below = carve(&cursor, K * BLOCK_STRIDE)
        self.block.above = cursor

        self.order = order
        self.sum_count = 4 + K + order + matrices * order * order + (size + 1) * width
        if self.request.releases:
            free(self.sums.memory)
            self.sums = Buffer(NULL, NULL, 0)
        cursor = reserve(&self.sums, self.sum_count)
        clear(cursor, self.sum_count)
        self.totals = carve(&cursor, 4)
        self.block.cut_curvature = carve(&cursor, K)
        self.gradient = carve(&cursor, order)
        self.hessian = cursor
        self.meat = cursor + order * order if matrices == 2 else NULL
        self.block.cut_slope = self.gradient + size
        self.block.thresholds = K
        self.block.threshold_weight = self.request.threshold_weights
        self.block.cutpoint = self.request.point.cutpoints
        self.block.loss = self.block.misfit = 0
        # A cutpoint enters with a minus sign, which the stored blocks H_cs and V_cs leave out.
        if matrices:
            self.hessian_gram.start(self.request.point.columns, size, K, self.hessian, order)
        if matrices == 2:
            self.meat_gram.start(self.request.point.columns, size, K, self.meat, order)
        return 0

    cdef int accumulate(self) except -1 nogil:
        """Sum what the request wants over the slab's rows, one block at a time."""
        cdef Py_ssize_t first = self.first, start = 0, end = 0, rows, k
        cdef Py_ssize_t size = self.request.point.size
        cdef Want want = self.request.want
        cdef bint matrices = want in (HESSIAN, MODEL)
        cdef bint remembers = (
            self.request.point.remembered and want in (GRADIENT, HESSIAN)
            and self.design.rows * (self.request.thresholds + 2) <= MOST_REMEMBERED
        )
        cdef bint recalls = remembers and self.request.point.same_index
        self.allocate()
        while first < self.last and not self.request.cancelled:
            rows = min(<Py_ssize_t> BLOCK_ROWS, self.last - first)
            self.block.rows = padded(rows)
            if first >= end:
                start, end = first, min(first + self.stretch, self.last)
                if not recalls:
                    self.combine(start, end - start)
            if remembers:
                self.point_to_memory((first - self.first) // BLOCK_ROWS)
            if not recalls:
                self.block.index = self.index + (first - start)
                self.load(first, rows)
                if want != RATIO:
                    self.differentiate(want == MODEL)
            if want != RATIO:
                self.pass_on(first, rows, first - start)
                if first + rows == end:
                    self.add_products(start, end - start)
            if want in (MODEL, RATIO):
                self.add_expectations()
            if matrices:
                self.hessian_gram.add(first, rows, self.block.row_curvature, self.block.curvature)
            if want == MODEL:
                self.meat_gram.add(first, rows, self.block.row_variance, self.block.variance)
                simd.cross(
                    self.block.rows, block_columns(self.block.above, self.block.thresholds),
                    block_columns(self.block.below, self.block.thresholds),
                    self.meat + size * self.order + size, self.order, True,
                )
            elif want == SCORES:
                self.add_scores(first, rows)
            poll(&self.work_done, rows * (40 * self.block.thresholds + 4 * size))
            first += rows
        self.totals[0], self.totals[1] = self.block.loss, self.block.misfit
        if remembers:
            self.exchange_totals(recalls)
        if want == MODEL:
            self.meat_gram.finish()
        if matrices:
            self.hessian_gram.finish()
            for k in range(self.block.thresholds):
                self.hessian[(size + k) * (self.order + 1)] = self.block.cut_curvature[k]
        return 0

    cdef int point_to_memory(self, Py_ssize_t block) except -1 nogil:
        """Direct a block's derivatives to lasting memory, where the next pass can reuse them.

        The start of that memory is reserved for `exchange_totals`.
        """
        cdef Py_ssize_t K = self.block.thresholds, size = (K + 2) * BLOCK_STRIDE
        cdef Py_ssize_t blocks = (self.last - self.first + BLOCK_ROWS - 1) // BLOCK_ROWS
        cdef double *cursor = reserve(&self.memory, padded(2 + 2 * K) + blocks * size)
        cursor += padded(2 + 2 * K) + block * size
        self.block.row_slope = carve(&cursor, BLOCK_STRIDE)
        self.block.row_curvature = carve(&cursor, BLOCK_STRIDE)
        self.block.curvature = cursor
        return 0

    cdef void exchange_totals(self, bint recall) noexcept nogil:
        """Save the sums that do not depend on the columns, or restore them if `recall`."""
        cdef Py_ssize_t K = self.block.thresholds
        cdef double *kept = self.memory.data
        if recall:
            copy(kept, 2, self.totals)
            copy(kept + 2, K, self.block.cut_slope)
            copy(kept + 2 + K, K, self.block.cut_curvature)
        else:
            copy(self.totals, 2, kept)
            copy(self.block.cut_slope, K, kept + 2)
            copy(self.block.cut_curvature, K, kept + 2 + K)

    cdef void combine(self, Py_ssize_t first, Py_ssize_t rows) noexcept nogil:
        """Compute the index of a stretch of rows."""
        cdef const Point *point = self.request.point
        clear(self.index, padded(rows))
        if point.offset:
            copy(point.offset + first, rows, self.index)
        self.design.add_combination(
            point.columns, point.slopes, point.size, first, rows, self.index
        )

    cdef void load(self, Py_ssize_t first, Py_ssize_t rows) noexcept nogil:
        """Fill the block with its rows' level and weight."""
        if rows < BLOCK_ROWS:
            clear(self.rows, 2 * BLOCK_STRIDE)
        copy(self.request.level + first, rows, self.rows)
        copy(self.request.weights + first, rows, self.rows + BLOCK_STRIDE)

    cdef void differentiate(self, bint expected) noexcept nogil:
        """Compute the block's loss and observed derivatives.

        `expected` says that the pass is summing the expected curvature instead of the observed.
        """
        cdef double *cut_curvature = self.block.cut_curvature
        if expected:  # Divert the observed curvature to scratch space, to keep it out of the sums.
            self.block.cut_curvature = self.block.variance
        self.loss.observed(&self.block)
        self.block.cut_curvature = cut_curvature

    cdef void pass_on(self, Py_ssize_t first, Py_ssize_t rows, Py_ssize_t place) noexcept nogil:
        """Copy the block's derivatives to their `place` in the stretch, and to whoever asked."""
        cdef const Point *point = self.request.point
        cdef Py_ssize_t K = self.block.thresholds, width = padded(K + 2), i, k
        cdef double *row
        copy(self.block.row_slope, rows, self.row_slope + place)
        if point.row_slope:
            copy(self.block.row_slope, rows, point.row_slope + first)
        if point.row_curvature:
            copy(self.block.row_curvature, rows, point.row_curvature + first)
        if self.request.want == BORDER:
            copy(self.block.row_curvature, rows, self.curvatures + first)
            for i in range(rows):
                row = self.by_row + (place + i) * width
                row[0] = self.block.row_curvature[i]
                for k in range(K):
                    row[2 + k] = self.block.curvature[k * BLOCK_STRIDE + i]

    cdef void add_products(self, Py_ssize_t first, Py_ssize_t rows) noexcept nogil:
        """Add a stretch's part of the slopes' gradient, and of the border if that is wanted."""
        cdef const Point *point = self.request.point
        self.design.add_dots(point.columns, point.size, first, rows, self.row_slope, self.gradient)
        if self.request.want == BORDER:
            add_border(
                self.design, point.columns, point.size, first, rows, self.by_row,
                padded(self.block.thresholds + 2), self.index, self.hessian,
            )

    cdef void add_expectations(self) noexcept nogil:
        """Compute the block's expected curvatures and score variances, and total them."""
        cdef Py_ssize_t i
        self.loss.expected(&self.block)
        for i in range(self.block.rows):
            self.totals[2] += self.block.row_curvature[i]
            self.totals[3] += self.block.row_variance[i]

    cdef void add_scores(self, Py_ssize_t first, Py_ssize_t rows) noexcept nogil:
        """Write the gradient of each of the block's rows along each requested direction."""
        cdef Py_ssize_t size = self.request.point.size, a, k
        cdef const double *direction
        cdef double *out
        cdef double *through_cutpoints = self.block.variance
        for a in range(self.request.n_directions):
            direction = self.request.directions + a * self.order
            out = self.request.scores + a * self.design.rows + first
            self.design.add_combination(
                self.request.point.columns, direction, size, first, rows, out
            )
            simd.multiply(rows, out, self.block.row_slope, out)
            clear(through_cutpoints, rows)
            for k in range(self.block.thresholds):
                simd.add(
                    rows, self.block.slope + k * BLOCK_STRIDE, 0, direction[size + k],
                    through_cutpoints,
                )
            simd.multiply(rows, through_cutpoints, self.block.weight, through_cutpoints)
            simd.add(rows, through_cutpoints, 0, 1, out)


cdef class ThresholdLoss(Loss):
    """The loss L above, with the interface that loss.pyx describes.

    `level`, of shape (n,), counts the thresholds at or below each response. The rows are divided
    into slabs, which run on the threads of `pool` unless that is None. The division depends on n
    alone, so the number of threads cannot change a result.
    """

    cdef const double[::1] level, threshold_weights
    cdef list slabs
    cdef object pool
    cdef bint several
    cdef Slab sums
    cdef Request request
    cdef Buffer buffer, row_buffer
    cdef double *cut_rows        # (K, size): H_cs
    cdef double *cut_inverse     # (K,): the inverse of H_cc, which is diagonal

    def __init__(self, design, weights, offset, RowLoss rows, level, threshold_weights, pool):
        cdef Py_ssize_t n = len(weights), count = min(8, 2 * (n // 16384)) or 1, i
        cdef Slab slab
        super().__init__(design, weights, offset, len(threshold_weights))
        self.level, self.threshold_weights = level, threshold_weights
        self.request.point, self.request.thresholds = &self.point, self.n_cutpoints
        self.request.level, self.request.weights = &self.level[0], &self.weights[0]
        self.request.threshold_weights = self.cut_bound = &self.threshold_weights[0]
        self.pool, self.slabs, self.several = pool, [], count > 1
        for i in range(count):
            slab = Slab()
            slab.design, slab.loss, slab.request = design, rows, &self.request
            slab.hessian_gram, slab.meat_gram = Gram(design), Gram(design)
            slab.first, slab.last = i * n // count, (i + 1) * n // count
            self.slabs.append(slab)
        self.sums = self.slabs[0]

    def __dealloc__(self):
        free(self.buffer.memory)
        free(self.row_buffer.memory)

    def score_ratio(self):
        """Return an irrelevant column's score variance divided by its expected curvature."""
        with nogil:
            self.run(RATIO)
        return self.sums.totals[3] / max(self.sums.totals[2], 1e-300)

    def joint_sums(self, bint expected):
        """Return the sums over the rows, before the cutpoints are profiled out.

        They add up over sets of rows whose weights share one scale. The parameters are the k slopes
        and then the K cutpoints with their signs reversed, so m = k + K.

        Returns
        -------
        totals : ndarray, (4,)
            The loss and the misfit, and if `expected` the rows' curvatures and score variances.
        gradient : ndarray, (m,)
        matrices : ndarray, (1, m, m) or (2, m, m)
            The observed Hessian, or if `expected` the model's Hessian and its score variance.
        """
        cdef Py_ssize_t order = self.point.size + self.n_cutpoints, count = 1 + expected
        with nogil:
            self.run(MODEL if expected else HESSIAN)
        cdef double[::1] out = np.empty(4 + order + count * order * order)
        copy(self.sums.totals, 4, &out[0])
        copy(self.sums.gradient, out.shape[0] - 4, &out[4])
        totals, gradient, matrices = np.split(np.asarray(out), [4, 4 + order])
        gradient[self.point.size:] *= -1
        matrices = matrices.reshape(count, order, order)
        return totals, gradient, np.tril(matrices) + np.tril(matrices, -1).swapaxes(1, 2)

    def joint_scores(self, const double[:, ::1] directions):
        """Return each row's weighted gradient along r `directions` (r, m), as an array (r, n).

        The parameters are those of `joint_sums`.
        """
        result = np.zeros((directions.shape[0], self.design.rows))
        cdef double[:, ::1] out = result
        self.request.directions, self.request.scores = &directions[0, 0], &out[0, 0]
        self.request.n_directions = directions.shape[0]
        with nogil:
            self.run(SCORES)
        return result

    def cancel(self):
        """Tell the slabs that are running to stop after their current block."""
        self.request.cancelled = True

    cdef int run_slabs(self) except -1:
        """Run all slabs, and add their sums to those of the first, in a fixed order."""
        cdef Slab slab
        for slab in self.slabs:
            slab.curvatures = self.row_buffer.data
        if self.pool is None:
            for slab in self.slabs:
                slab.run()
        else:
            self.request.cancelled = False
            self.pool.run([slab.run for slab in self.slabs], self.cancel)
        for slab in self.slabs[1:]:
            simd.add(slab.sum_count, slab.totals, 0, 1, self.sums.totals)
        return 0

    cdef int run(self, Want want) except -1 nogil:
        """Make one pass over all rows, and set the loss's value and gradients."""
        cdef Py_ssize_t last = self.sums.last
        self.request.want = want
        if want == BORDER:  # The second half is for `multiply`.
            self.sums.curvatures = reserve(&self.row_buffer, 2 * self.design.rows)
        if self.several and (want not in (HESSIAN, MODEL) or self.point.size <= MOST_IN_SLABS):
            with gil:
                self.run_slabs()
        else:
            self.sums.last = self.design.rows
            try:
                self.sums.accumulate()
            finally:
                self.sums.last = last
        self.value, self.misfit = self.sums.totals[0], self.sums.totals[1]
        self.gradient, self.cut_gradient = self.sums.gradient, self.sums.block.cut_slope
        return 0

    cdef int evaluate(self, bint for_profile) except -1 nogil:
        """Compute the loss and gradient at the point, and the Hessian if `for_profile`."""
        if not for_profile:
            return self.run(GRADIENT)
        return self.run(BORDER if self.point.bordered else HESSIAN)

    cdef double worst_cutpoint(self) noexcept nogil:
        """Return the largest gradient in a cutpoint, divided by that threshold's weight.

        Without the division, a threshold of small weight would be left unconverged.
        """
        cdef Py_ssize_t k
        cdef double worst = 0
        for k in range(self.n_cutpoints):
            worst = max(worst, fabs(self.cut_gradient[k]) / self.threshold_weights[k])
        return worst

    cdef int profile(self, double damping, double *hessian) except -1 nogil:
        """Write the lower triangle of H_ss - H_sc H_cc^-1 H_cs, and keep H_cs and H_cc^-1."""
        cdef Py_ssize_t size = self.point.size, K = self.n_cutpoints, order = size + K, i, k
        cdef const double *joint = self.sums.hessian
        cdef double *row
        cdef Sum profiled
        self.cut_rows = reserve(&self.buffer, K * size + K)
        self.cut_inverse = self.cut_rows + K * size
        if self.request.want == BORDER:
            return self.profile_border(damping, hessian)
        for k in range(K):
            # A cutpoint enters the index with a minus sign.
            simd.pack(size, joint + (size + k) * order, 0, -1, self.cut_rows + k * size)
            self.cut_inverse[k] = 1 / (
                joint[(size + k) * (order + 1)] + (damping + 1e-15) * self.threshold_weights[k]
            )
        for i in range(size):
            row = hessian + i * size
            copy(joint + i * order, i + 1, row)
            start_sum(&profiled, i + 1, row)
            for k in range(K):
                add_to_sum(
                    &profiled, self.cut_rows + k * size, 0,
                    -self.cut_rows[k * size + i] * self.cut_inverse[k],
                )
            finish_sum(&profiled)
            poll(&self.sums.work_done, i * K)
        return 0

    cdef int profile_border(self, double damping, double *diagonal) except -1 nogil:
        """Do as `profile` does from the sums of `add_border`, but write only the diagonal."""
        cdef Py_ssize_t size = self.point.size, K = self.n_cutpoints, width = padded(K + 2), j, k
        cdef const double *totals = self.sums.hessian + size * width
        cdef const double *sums
        cdef double base, link
        for k in range(K):
            self.cut_inverse[k] = 1 / (
                self.sums.block.cut_curvature[k] + (damping + 1e-15) * self.threshold_weights[k]
            )
        for j in range(size):
            sums, base = self.sums.hessian + j * width, 0
            if is_sparse(self.design.sparse, self.point.columns[j]):
                base = self.design.sparse.base[self.point.columns[j]]
            diagonal[j] = sums[1] + base * (2 * sums[0] + base * totals[0])
            for k in range(K):
                link = self.cut_rows[k * size + j] = -(sums[2 + k] + base * totals[2 + k])
                diagonal[j] -= link * link * self.cut_inverse[k]
        return 0

    cdef bint can_multiply(self) noexcept nogil:
        """Return whether products with the Hessian are cheap, as they are for sparse columns."""
        return is_mostly_sparse(self.design, &self.point)

    cdef int multiply(self, const double *x, double *out) except -1 nogil:
        """Set `out` to (Z' diag(h) Z - H_sc H_cc^-1 H_cs) x, where h are the rows' curvatures."""
        cdef Py_ssize_t n = self.design.rows, size = self.point.size, first = 0, rows, k
        cdef const Py_ssize_t *columns = self.point.columns
        cdef double *by_row = self.row_buffer.data + n
        clear(out, size)
        # Each visit to a column waits for memory, so the rows go in few, long parts.
        while first < n:
            rows = min(<Py_ssize_t> (256 * LONG_STRETCH), n - first)
            clear(by_row, rows)
            self.design.add_combination(columns, x, size, first, rows, by_row)
            simd.multiply(rows, by_row, self.row_buffer.data + first, by_row)
            self.design.add_dots(columns, size, first, rows, by_row, out)
            first += rows
        for k in range(self.n_cutpoints):
            simd.add(size, self.cut_rows + k * size, 0, -self.response(k, x), out)
        return 0

    cdef int reduce(self, double *gradient) except -1 nogil:
        """Subtract H_sc H_cc^-1 g_c from the slopes' gradient."""
        cdef Py_ssize_t size = self.point.size, k
        for k in range(self.n_cutpoints):
            simd.add(
                size, self.cut_rows + k * size, 0, -self.cut_gradient[k] * self.cut_inverse[k],
                gradient,
            )
        return 0

    cdef inline double response(self, Py_ssize_t k, const double *step) noexcept nogil:
        """Return entry k of H_cc^-1 H_cs step: how far cutpoint k falls for the slopes' step."""
        cdef Py_ssize_t size = self.point.size
        return self.cut_inverse[k] * simd.dot(size, self.cut_rows + k * size, 0, step)

    cdef double follow(self, const double *step, double *change) except -1 nogil:
        """Set the cutpoints' change, -H_cc^-1 (g_c + H_cs step), and allow the whole step."""
        cdef Py_ssize_t k
        for k in range(self.n_cutpoints):
            change[k] = -self.cut_inverse[k] * self.cut_gradient[k] - self.response(k, step)
        return 1

    cdef int inform(self, double *curvature, double *variance) except -1 nogil:
        """Write the profiled Hessian, and unless `variance` is NULL the profiled score variance.

        The Hessian is the expected one if the variance is wanted, and the observed one otherwise.
        """
        cdef Py_ssize_t size = self.point.size, K = self.n_cutpoints, order = size + K, i, j, k
        self.run(MODEL if variance else HESSIAN)
        self.profile(0, curvature)
        if not variance:
            return self.release()
        # With R = H_cc^-1 H_cs and M = -V_cs + V_cc R / 2, the profiled V is V_ss + R'M + M'R.
        cdef double *joint = self.sums.meat
        cdef double *cut = joint + size * order
        for k in range(K):
            for j in range(K):
                simd.add(
                    size, self.cut_rows + j * size, 0,
                    0.5 * self.cut_inverse[j] * cut[max(j, k) * order + size + min(j, k)],
                    cut + k * order,
                )
        for i in range(size):
            copy(joint + i * order, i + 1, variance + i * size)
            for k in range(K):
                simd.add(
                    i + 1, cut + k * order, 0, self.cut_inverse[k] * self.cut_rows[k * size + i],
                    variance + i * size,
                )
                simd.add(
                    i + 1, self.cut_rows + k * size, 0, self.cut_inverse[k] * cut[k * order + i],
                    variance + i * size,
                )
        return self.release()

    cdef int release(self) except -1 nogil:
        """Free the sums of very many columns, by a pass that needs none. The loss may live long."""
        if self.point.size > MOST_IN_SLABS:
            self.request.releases = True
            self.run(GRADIENT)
            self.request.releases = False
        return 0

    cdef int score(self, const double *directions, Py_ssize_t count, double *out) except -1 nogil:
        """Extend each direction to the cutpoints, and write the rows' gradients along it."""
        cdef Py_ssize_t size = self.point.size, order = size + self.n_cutpoints, a, k
        cdef Buffer buffer = Buffer(NULL, NULL, 0)
        cdef double *joint = reserve(&buffer, count * order)
        for a in range(count):
            copy(directions + a * size, size, joint + a * order)
            for k in range(self.n_cutpoints):
                joint[a * order + size + k] = self.response(k, directions + a * size)
        self.request.directions, self.request.n_directions, self.request.scores = joint, count, out
        try:
            return self.run(SCORES)
        finally:
            free(buffer.memory)


@cython.final
cdef class SummedLoss(ThresholdLoss):
    """The same loss for rows that lie elsewhere, whose sums a Python function supplies.

    `supply(columns, slopes, cutpoints, expected)` returns what `joint_sums` would on all rows. The
    solver and the information need no more. There are no derivatives or scores of single rows.
    """

    cdef object supply

    def __init__(self, design, weights, RowLoss rows, level, threshold_weights, supply):
        super().__init__(design, weights, None, rows, level, threshold_weights, None)
        self.supply = supply

    cdef int run(self, Want want) except -1 nogil:
        """Fill the sums from `supply`, and set the loss's value and gradients."""
        with gil:
            if want == SCORES or self.point.row_slope:
                raise NotImplementedError("A loss of sums has no values for single rows.")
            self.fetch(want == MODEL or want == RATIO)
        self.value, self.misfit = self.sums.totals[0], self.sums.totals[1]
        self.gradient, self.cut_gradient = self.sums.gradient, self.sums.block.cut_slope
        return 0

    cdef bint can_multiply(self) noexcept nogil:
        """Return False, since each product would be a pass over all rows."""
        return False

    cdef int fetch(self, bint expected) except -1:
        """Ask for the sums at the point, and lay them out as a pass over the rows would."""
        cdef Py_ssize_t size = self.point.size, order = size + self.n_cutpoints, j
        totals, gradient, matrices = self.supply(
            np.array([self.point.columns[j] for j in range(size)], np.intp),
            np.array([self.point.slopes[j] for j in range(size)], float),
            np.array([self.point.cutpoints[j] for j in range(self.n_cutpoints)]),
            expected,
        )
        cdef double[::1] sums = np.concatenate(
            [totals, gradient[:size], -gradient[size:], np.ravel(matrices)]
        )
        if sums.shape[0] != 4 + order + (1 + expected) * order * order:
            raise ValueError("The supplied sums do not match the parameters.")
        self.request.want = MODEL if expected else HESSIAN
        self.sums.allocate()
        copy(&sums[0], 4, self.sums.totals)
        copy(&sums[4], sums.shape[0] - 4, self.sums.gradient)
        return 0
