# The loss and its derivatives over all rows.

@cython.final
cdef class Likelihood:
    """Sums a sample's slabs, on the threads of `pool` if there is one.

    The slabs depend on the number of rows alone, so the threads cannot change a result.
    """

    cdef Sample sample
    cdef list slabs
    cdef object pool
    cdef bint several
    cdef Slab sums
    cdef Request request

    def __init__(self, Sample sample, pool=None):
        cdef Py_ssize_t n = sample.design.rows, count = min(8, 2 * (n // 16384)) or 1, i
        cdef Slab slab
        self.sample, self.pool, self.slabs, self.several = sample, pool, [], count > 1
        for i in range(count):
            slab = Slab()
            slab.sample, slab.request = sample, &self.request
            slab.first, slab.last = i * n // count, (i + 1) * n // count
            self.slabs.append(slab)
        self.sums = self.slabs[0]
        if sample.has_offset:
            self.request.offset = &sample.offset[0]

    def cancel(self):
        self.request.cancelled = True

    cdef int run_slabs(self) except -1:
        cdef Slab slab
        # Slabs would race for a cluster's sums.
        if self.pool is None or self.request.cluster:
            for slab in self.slabs:
                slab.run()
        else:
            self.request.cancelled = False
            self.pool.run([slab.run for slab in self.slabs], self.cancel)
        for slab in self.slabs[1:]:
            simd.add(slab.sum_count, slab.totals, 0, 1, self.sums.totals)
        return 0

    cdef int evaluate(self, Want want) except -1 nogil:
        cdef Py_ssize_t k, size = self.request.size, order = size + self.sample.thresholds
        self.request.want = want
        if self.several:
            with gil:
                self.run_slabs()
        else:
            self.sums.accumulate()
        # A cutpoint enters the index with a minus sign.
        if want in (HESSIAN, ROBUST, MODEL):
            for k in range(size, order):
                simd.pack(size, self.sums.hessian + k * order, 0, -1, self.sums.hessian + k * order)
                if want != HESSIAN:
                    simd.pack(size, self.sums.meat + k * order, 0, -1, self.sums.meat + k * order)
        return 0

    cdef int evaluate_at(
        self, Want want, const Py_ssize_t[::1] columns, const double[::1] slopes,
        const double[::1] cutpoints,
    ) except -1:
        self.request.size, self.request.cutpoints = columns.shape[0], &cutpoints[0]
        if columns.shape[0]:
            self.request.columns, self.request.slopes = &columns[0], &slopes[0]
        with nogil:
            self.evaluate(want)
        return 0

    cdef tuple export(self):
        cdef Py_ssize_t order = self.sums.order, i, j
        result = np.empty((2 * order + 1, order))
        cdef double[:, ::1] out = result
        for i in range(order):
            out[2 * order, i] = self.sums.gradient[i]
            for j in range(i + 1):
                out[i, j] = out[j, i] = self.sums.hessian[i * order + j]
                out[order + i, j] = out[order + j, i] = self.sums.meat[i * order + j]
        return result[2 * order], result[:order], result[order:2 * order]

    def score_ratio(self, columns, slopes, cutpoints):
        """Return a null column's score variance over its curvature."""
        self.evaluate_at(RATIO, columns, slopes, cutpoints)
        return self.sums.totals[3] / max(self.sums.totals[2], 1e-300)

    def model_information(self, columns, slopes, cutpoints):
        """Return the gradient, the expected Hessian K and the model's score variance V."""
        self.evaluate_at(MODEL, columns, slopes, cutpoints)
        return self.export()

    def robust_information(
        self, columns, slopes, cutpoints, const double[::1] factor, const Py_ssize_t[::1] cluster
    ):
        """Return the gradient, the observed Hessian, and the scores' outer products.

        Each row's score is multiplied by `factor`, and summed within `cluster` if given.
        """
        cdef double[:, ::1] sums
        self.request.score_factor = &factor[0]
        if cluster is not None:
            scores = np.zeros((np.max(cluster) + 1, len(columns) + len(cutpoints)))
            sums = scores
            self.request.cluster, self.request.cluster_scores = &cluster[0], &sums[0, 0]
        self.evaluate_at(ROBUST, columns, slopes, cutpoints)
        self.request.cluster = NULL
        gradient, hessian, meat = self.export()
        return gradient, hessian, meat if cluster is None else scores.T @ scores


def probit_terms(margins):
    """Return L(t) summed, and -L'(t) and L''(t) at each margin t, for L = -log Phi."""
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
    with nogil:
        while first < t.shape[0]:
            rows = min(<Py_ssize_t> BLOCK_ROWS, t.shape[0] - first)
            block.rows = padded(rows)
            copy(&t[first], rows, &work[0, 0])
            clear(&work[2, rows], block.rows - rows)
            simd.observed(&block)
            simd.pack(rows, block.row_slope, 0, -1, &out[0, first])
            copy(block.row_curvature, rows, &out[1, first])
            first += rows
    return block.loss, result[0].reshape(np.shape(margins)), result[1].reshape(np.shape(margins))
