# The two fits behind each of many tests that one slope is zero, in one call without the GIL.

@cython.final
cdef class OmissionFits:
    """Fits models with and without their last column, from the dense `slopes` and `cutpoints`.

    It takes the regular course only, and gives up on anything that would need a warning. K and V
    are the robust ones if there is a `score_factor`, and are also taken at the constrained fit if
    `at_null`.
    """

    cdef FastSolver solver
    cdef const double[::1] slopes, cutpoints, score_factor
    cdef Want information
    cdef bint at_null
    cdef double tolerance
    cdef Buffer buffer

    def __init__(
        self, Sample sample, slopes, cutpoints, score_factor, at_null, tolerance, limit, pool
    ):
        self.solver = FastSolver(sample, np.arange(sample.design.count), pool=pool)
        self.solver.max_iterations = limit
        self.slopes, self.cutpoints = slopes, cutpoints
        self.at_null, self.tolerance, self.information = at_null, tolerance, MODEL
        if score_factor is not None:
            self.score_factor, self.information = score_factor, ROBUST
            self.solver.likelihood.request.score_factor = &self.score_factor[0]

    def __dealloc__(self):
        free(self.buffer.memory)

    def fit(self, const Py_ssize_t[::1] columns, const Py_ssize_t[::1] starts):
        """Return a row for each model `columns[starts[i]:starts[i + 1]]`, or NaN if irregular.

        A row holds the last column's unexplained share and its slope, then for the free fit and
        the constrained one the loss and what `project` gives.
        """
        result = np.zeros((starts.shape[0] - 1, 12))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t i
        with nogil:
            for i in range(out.shape[0]):
                if not self.fit_both(&columns[starts[i]], starts[i + 1] - starts[i], &out[i, 0]):
                    out[i, :] = NAN
        return result

    cdef bint fit_both(
        self, const Py_ssize_t *columns, Py_ssize_t size, double *out
    ) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(size):
            self.solver.columns[j], self.solver.slopes[j] = columns[j], self.slopes[columns[j]]
        copy(&self.cutpoints[0], self.solver.thresholds, &self.solver.cutpoints[0])
        self.solver.evaluated = False
        if not self.independent(size, out):
            return False
        # Whichever fit is nearer the start goes first.
        if self.solver.slopes[size - 1] == 0:
            return self.fit_null(size, out + 7) and self.fit_free(size, out + 1)
        return self.fit_free(size, out + 1) and self.fit_null(size, out + 7)

    cdef bint independent(self, Py_ssize_t size, double *last_share) except -1 nogil:
        cdef const Py_ssize_t *columns = &self.solver.columns[0]
        cdef double *share = reserve(&self.buffer, size + size * size)
        cdef Py_ssize_t j
        self.solver.sample.design.correlate(columns, size, columns, size, share + size)
        factor_in_place(share + size, size, 1e-9, share)
        last_share[0] = share[size - 1]
        for j in range(size):
            if not share[j] >= 1e-9:
                return False
        return True

    cdef bint solve(self, Py_ssize_t size) except -1 nogil:
        self.solver.n_free = self.solver.n_working = size
        self.solver.iterations, self.solver.has_hessian = 0, False
        return self.solver.descend(self.tolerance) == CONVERGED

    cdef bint fit_free(self, Py_ssize_t size, double *out) except -1 nogil:
        if not self.solve(size):
            return False
        out[0], out[1] = self.solver.slopes[size - 1], self.solver.loss
        return self.project(size, out + 2)

    cdef bint fit_null(self, Py_ssize_t size, double *out) except -1 nogil:
        self.solver.slopes[size - 1], self.solver.evaluated = 0, False
        if not self.solve(size - 1):
            return False
        out[0] = self.solver.loss
        return not self.at_null or self.project(size, out + 1)

    cdef bint project(self, Py_ssize_t size, double *out) except -1 nogil:
        """Write the last slope's entries of K^-1, K^-1 V K^-1 and K^-1 g, and then g' K^-1 g."""
        cdef Py_ssize_t order = size + self.solver.thresholds, i
        cdef double *row = reserve(&self.buffer, 2 * order)
        cdef double *pivot = row + order
        self.solver.likelihood.request.size = size
        self.solver.likelihood.evaluate(self.information)
        cdef double *factor = self.solver.likelihood.sums.hessian
        cdef double *gradient = self.solver.likelihood.sums.gradient
        cdef const double *meat = self.solver.likelihood.sums.meat
        for i in range(order):
            row[i] = factor[i * order + i]
        factor_in_place(factor, order, 1e-300, pivot)
        for i in range(order):
            if not pivot[i] > 1e-9 * row[i] + 1e-14:
                return False
            row[i] = i == size - 1
        forward_solve(factor, order, order, row)
        backward_solve(factor, order, order, row)
        out[0], out[1], out[2] = row[size - 1], 0, simd.dot(order, row, 0, gradient)
        for i in range(order):
            out[1] += row[i] * (
                2 * simd.dot(i, meat + i * order, 0, row) + meat[i * order + i] * row[i]
            )
        forward_solve(factor, order, order, gradient)
        out[3] = simd.dot(order, gradient, 0, gradient)
        return True
