# One pass over the rows gives the loss and its derivatives. The stacked design is never built.

cdef enum Want:
    GRADIENT      # the loss and its gradient
    HESSIAN       # and the observed Hessian
    ROBUST        # and the sum of the scores' outer products
    MODEL         # the loss, its gradient, the expected Hessian and the model's score variance
    RATIO         # the sums of the rows' expected curvatures and score variances alone


@cython.final
cdef class Sample:
    """The rows of one problem.

    `level` counts the thresholds at or below each response. With `squared` it is the response
    itself, the loss is half the squared error, and the one cutpoint is minus the intercept.
    """

    cdef StandardColumns design
    cdef const double[::1] level, weights, offset, threshold_weights
    cdef bint squared, has_offset
    cdef Py_ssize_t thresholds

    def __init__(self, design, level, weights, offset, threshold_weights, squared):
        self.design, self.level, self.weights, self.offset = design, level, weights, offset
        self.threshold_weights, self.squared = threshold_weights, squared
        self.has_offset = offset is not None
        self.thresholds = threshold_weights.shape[0]


ctypedef struct Request:
    Want want
    Py_ssize_t size
    const Py_ssize_t *columns
    const double *slopes
    const double *cutpoints
    const double *offset         # or NULL
    double *row_slope            # receives each row's derivative, unless NULL
    const double *score_factor   # ROBUST: multiplies each row's score
    const Py_ssize_t *cluster    # ROBUST: or NULL
    double *cluster_scores
    bint remembers               # keep the rows' derivatives for the next request
    bint same_point              # only the columns differ from the last request, not the index
    bint cancelled               # set from the main thread, which alone sees Ctrl-C


cdef void squared_error(RowBlock *block, bint expected) noexcept nogil:
    """Fill a block as the probit routines do, for least squares with error variance 1."""
    cdef Py_ssize_t i
    cdef double error, weight
    for i in range(block.rows):
        weight = block.weight[i]
        block.curvature[i] = block.row_curvature[i] = weight
        block.cut_curvature[0] += weight
        if expected:
            block.variance[i] = block.row_variance[i] = block.below[i] = weight
            block.above[i] = 1
        else:
            error = block.index[i] - block.cutpoint[0] - block.level[i]
            block.slope[i], block.row_slope[i] = error, weight * error
            block.cut_slope[0] -= weight * error
            block.loss += 0.5 * weight * error * error
    block.misfit = 1


@cython.final
cdef class Slab:
    """A run of rows with its own sums. Matrices fill their lower triangle, slopes first."""

    cdef Sample sample
    cdef Py_ssize_t first, last, order
    cdef Request *request
    cdef Buffer scratch, sums, memory
    cdef RowBlock block
    cdef double *totals    # loss, misfit, summed curvature, summed variance
    cdef double *gradient
    cdef double *hessian
    cdef double *meat
    cdef double *packed
    cdef double *weighted
    cdef double *rows
    cdef Py_ssize_t sum_count
    cdef double spent

    def __dealloc__(self):
        free(self.scratch.memory)
        free(self.sums.memory)
        free(self.memory.memory)

    def run(self):
        with nogil:
            self.accumulate()

    cdef int allocate(self) except -1 nogil:
        cdef Py_ssize_t size = self.request.size, K = self.sample.thresholds
        cdef Py_ssize_t order = size + K
        cdef Want want = self.request.want
        cdef Py_ssize_t matrices = 2 if want in (ROBUST, MODEL) else want == HESSIAN
        cdef Py_ssize_t wide = size if matrices else 0
        cdef double *cursor = reserve(&self.scratch, (6 + 6 * K + 2 * wide) * BLOCK_STRIDE)
        self.rows = carve(&cursor, 3 * BLOCK_STRIDE)
        self.block.index = self.rows
        self.block.level = self.rows + BLOCK_STRIDE
        self.block.weight = self.rows + 2 * BLOCK_STRIDE
        self.block.row_slope = carve(&cursor, BLOCK_STRIDE)
        self.block.row_curvature = carve(&cursor, BLOCK_STRIDE)
        self.block.row_variance = carve(&cursor, BLOCK_STRIDE)
        self.block.slope = carve(&cursor, K * BLOCK_STRIDE)
        self.block.curvature = carve(&cursor, K * BLOCK_STRIDE)
        self.block.variance = carve(&cursor, K * BLOCK_STRIDE)
        self.block.below = carve(&cursor, K * BLOCK_STRIDE)
        self.block.above = carve(&cursor, K * BLOCK_STRIDE)
        self.packed = carve(&cursor, wide * BLOCK_STRIDE)
        self.weighted = cursor

        self.order = order
        self.sum_count = 4 + K + order + matrices * order * order
        cursor = reserve(&self.sums, self.sum_count)
        clear(cursor, self.sum_count)
        self.totals = carve(&cursor, 4)
        self.block.cut_curvature = carve(&cursor, K)
        self.gradient = carve(&cursor, order)
        self.hessian = cursor
        self.meat = cursor + order * order if matrices == 2 else NULL
        self.block.cut_slope = self.gradient + size
        self.block.thresholds = K
        self.block.threshold_weight = &self.sample.threshold_weights[0]
        self.block.cutpoint = self.request.cutpoints
        self.block.loss = self.block.misfit = 0
        return 0

    cdef int accumulate(self) except -1 nogil:
        cdef Py_ssize_t first = self.first, rows, k, size = self.request.size
        cdef Want want = self.request.want
        cdef bint matrices = want in (HESSIAN, ROBUST, MODEL)
        cdef bint remembers = self.request.remembers and want in (GRADIENT, HESSIAN)
        cdef bint recalls = remembers and self.request.same_point
        self.allocate()
        while first < self.last and not self.request.cancelled:
            rows = min(<Py_ssize_t> BLOCK_ROWS, self.last - first)
            self.block.rows = padded(rows)
            if remembers:
                self.point_to_memory((first - self.first) // BLOCK_ROWS)
            if matrices:
                self.pack(first, rows)
            if not recalls:
                self.load(first, rows)
                if want != RATIO:
                    self.differentiate(want == MODEL)
            if want != RATIO:
                self.add_gradient(first, rows)
            if want in (MODEL, RATIO):
                self.add_expectations()
            if matrices:
                self.add_slope_rows(self.block.row_curvature, self.block.curvature, self.hessian)
            if want == MODEL:
                self.add_slope_rows(self.block.row_variance, self.block.variance, self.meat)
                simd.cross(
                    self.block.rows, block_columns(self.block.above, self.block.thresholds),
                    block_columns(self.block.below, self.block.thresholds),
                    self.meat + size * self.order + size, self.order, True,
                )
            elif want == ROBUST:
                self.add_scores(first, rows)
            poll(&self.spent, rows * (40 * self.block.thresholds + 4 * size))
            first += rows
        self.totals[0], self.totals[1] = self.block.loss, self.block.misfit
        if remembers:
            self.exchange_totals(recalls)
        if matrices:
            for k in range(self.block.thresholds):
                self.hessian[(size + k) * (self.order + 1)] = self.block.cut_curvature[k]
        return 0

    cdef int point_to_memory(self, Py_ssize_t block) except -1 nogil:
        """Give a block's derivatives a place of their own, after that of `exchange_totals`."""
        cdef Py_ssize_t K = self.block.thresholds, size = (K + 2) * BLOCK_STRIDE
        cdef Py_ssize_t blocks = (self.last - self.first + BLOCK_ROWS - 1) // BLOCK_ROWS
        cdef double *cursor = reserve(&self.memory, padded(2 + 2 * K) + blocks * size)
        cursor += padded(2 + 2 * K) + block * size
        self.block.row_slope = carve(&cursor, BLOCK_STRIDE)
        self.block.row_curvature = carve(&cursor, BLOCK_STRIDE)
        self.block.curvature = cursor
        return 0

    cdef void exchange_totals(self, bint recall) noexcept nogil:
        """Remember or recall the sums that do not depend on the columns."""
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

    cdef void pack(self, Py_ssize_t first, Py_ssize_t rows) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.request.size):
            self.sample.design.pack(
                self.request.columns[j], first, rows, self.packed + j * BLOCK_STRIDE
            )

    cdef void load(self, Py_ssize_t first, Py_ssize_t rows) noexcept nogil:
        cdef Request *request = self.request
        clear(self.rows, 3 * BLOCK_STRIDE)
        if request.offset:
            copy(request.offset + first, rows, self.rows)
        copy(&self.sample.level[first], rows, self.rows + BLOCK_STRIDE)
        copy(&self.sample.weights[first], rows, self.rows + 2 * BLOCK_STRIDE)
        self.sample.design.add_combination(
            request.columns, request.slopes, request.size, first, rows, self.rows
        )

    cdef void differentiate(self, bint expected) noexcept nogil:
        cdef double *cut_curvature = self.block.cut_curvature
        if expected:  # The observed curvature must not join the expected one.
            self.block.cut_curvature = self.block.variance
        if self.sample.squared:
            squared_error(&self.block, False)
        else:
            simd.observed(&self.block)
        self.block.cut_curvature = cut_curvature

    cdef void add_gradient(self, Py_ssize_t first, Py_ssize_t rows) noexcept nogil:
        self.sample.design.add_dots(
            self.request.columns, self.request.size, first, rows, self.block.row_slope,
            self.gradient,
        )
        if self.request.row_slope:
            copy(self.block.row_slope, rows, self.request.row_slope + first)

    cdef void add_expectations(self) noexcept nogil:
        cdef Py_ssize_t i
        if self.sample.squared:
            squared_error(&self.block, True)
        else:
            simd.expected(&self.block)
        for i in range(self.block.rows):
            self.totals[2] += self.block.row_curvature[i]
            self.totals[3] += self.block.row_variance[i]

    cdef int add_products(
        self, double *left, double *right, Py_ssize_t count, double *out
    ) except -1 nogil:
        """Add the lower triangle of left' right in strips, between which Ctrl-C can land."""
        cdef Py_ssize_t strip, top, height
        cdef Columns rows
        for strip in range((count + 63) // 64):
            top = 64 * strip
            height = min(64, count - top)
            rows = block_columns(left + top * BLOCK_STRIDE, height)
            simd.cross(
                self.block.rows, rows, block_columns(right, top),
                out + top * self.order, self.order, False,
            )
            simd.cross(
                self.block.rows, rows, block_columns(right + top * BLOCK_STRIDE, height),
                out + top * self.order + top, self.order, True,
            )
            poll(&self.spent, self.block.rows * height * (top + height) / 4)
        return 0

    cdef int add_slope_rows(
        self, double *by_row, double *by_threshold, double *out
    ) except -1 nogil:
        """Add a matrix's slope block and its block between cutpoints and slopes."""
        cdef Py_ssize_t j, size = self.request.size, rows = self.block.rows
        for j in range(size):
            simd.multiply(
                rows, self.packed + j * BLOCK_STRIDE, by_row, self.weighted + j * BLOCK_STRIDE
            )
        self.add_products(self.weighted, self.packed, size, out)
        # The sign of this block is put right once, by `Likelihood.evaluate`.
        simd.cross(
            rows, block_columns(by_threshold, self.block.thresholds),
            block_columns(self.packed, size), out + size * self.order, self.order, False,
        )
        return 0

    cdef int add_scores(self, Py_ssize_t first, Py_ssize_t rows) except -1 nogil:
        cdef Py_ssize_t i, j, k, size = self.request.size, K = self.block.thresholds
        cdef double *factor = self.block.variance
        cdef double *summed = self.block.row_variance
        cdef double *scores = self.weighted
        cdef double *sums
        clear(factor, self.block.rows)
        clear(summed, self.block.rows)
        copy(self.request.score_factor + first, rows, factor)
        for k in range(K):
            simd.multiply(
                self.block.rows, self.block.slope + k * BLOCK_STRIDE, factor,
                scores + (size + k) * BLOCK_STRIDE,
            )
            simd.add(self.block.rows, scores + (size + k) * BLOCK_STRIDE, 0, 1, summed)
        for j in range(size):
            simd.multiply(
                self.block.rows, self.packed + j * BLOCK_STRIDE, summed, scores + j * BLOCK_STRIDE
            )
        if not self.request.cluster:
            return self.add_products(scores, scores, self.order, self.meat)
        for i in range(rows):
            sums = self.request.cluster_scores + self.request.cluster[first + i] * self.order
            for j in range(self.order):
                sums[j] += scores[j * BLOCK_STRIDE + i] * (1 if j < size else -1)
        return 0
