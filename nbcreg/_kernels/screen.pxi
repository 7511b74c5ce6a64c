# The full optimality check, reading only the columns that could fail it.

@cython.final
cdef class Screen:
    """Gradients of all columns at the current rows' slopes r.

    Against a reference r0 whose gradients are known, |z'r - a z'r0| <= |z| |r - a r0| for any a.
    A column that this bound keeps below the level is never read.
    """

    cdef StandardColumns design
    cdef const unsigned char[::1] candidate
    cdef double[::1] gradient, reference_gradient, reference
    cdef unsigned char[::1] exact
    cdef bint has_reference, stale
    cdef double slack, checked_level, spent

    def __init__(self, StandardColumns design, candidate):
        self.design, self.candidate = design, candidate
        self.gradient, self.reference_gradient = np.zeros((2, design.count))
        self.reference = np.empty(design.rows)
        self.exact = np.zeros(design.count, np.uint8)
        self.stale = True

    cdef int read_all(self, const double *row_slope) except -1 nogil:
        cdef Py_ssize_t j, n = self.design.rows
        for j in range(self.design.count):
            if self.candidate[j]:
                self.gradient[j] = self.reference_gradient[j] = self.design.dot(j, 0, n, row_slope)
                poll(&self.spent, 2 * n)
        copy(row_slope, n, &self.reference[0])
        self.has_reference, self.stale, self.checked_level = True, False, -INFINITY
        return 0

    cdef void estimate(self, const double *row_slope) noexcept nogil:
        cdef Py_ssize_t n = self.design.rows
        cdef const double *reference = &self.reference[0]
        cdef double shared = simd.dot(n, row_slope, 0, reference)
        cdef double length = simd.dot(n, row_slope, 0, row_slope)
        cdef double ratio = shared / max(simd.dot(n, reference, 0, reference), 1e-300)
        self.slack = self.design.norm_bound * sqrt(max(length - ratio * shared, 0.0) + 1e-13 * length)
        simd.pack(self.design.count, &self.reference_gradient[0], 0, ratio, &self.gradient[0])
        memset(&self.exact[0], 0, self.design.count)
        self.stale, self.checked_level = False, INFINITY

    cdef inline bint doubtful(self, Py_ssize_t j, double level) noexcept nogil:
        return fabs(self.gradient[j]) + self.slack > level and self.candidate[j] and not self.exact[j]

    cdef int check(self, const double *row_slope, double level) except -1 nogil:
        """Make `gradient` exact wherever it may exceed `level`, and an estimate elsewhere."""
        cdef Py_ssize_t j, count = 0
        if not self.has_reference:
            return self.read_all(row_slope)
        if self.stale:
            self.estimate(row_slope)
        if level >= self.checked_level:
            return 0
        for j in range(self.design.count):
            count += self.doubtful(j, level)
        if 4 * count > self.design.count:
            return self.read_all(row_slope)
        for j in range(self.design.count):
            if self.doubtful(j, level):
                self.gradient[j] = self.design.dot(j, 0, self.design.rows, row_slope)
                self.exact[j] = True
                poll(&self.spent, 2 * self.design.rows)
        self.checked_level = level
        return 0


cdef double level_of_largest(
    const double *values, const unsigned char *taken, Py_ssize_t size, double level, Py_ssize_t most
) noexcept nogil:
    """Raise `level` until about `most` of the values not `taken` exceed it in size."""
    cdef Py_ssize_t j, count
    cdef double low = level, high = level
    for _ in range(30):
        count = 0
        for j in range(size):
            if fabs(values[j]) > level and not taken[j]:
                count += 1
                if level == low:
                    high = max(high, fabs(values[j]))
        if count <= most and (level == low or 2 * count >= most):
            return level
        if count > most:
            low = level
        else:
            high = level
        level = 0.5 * (low + high)
    return low
