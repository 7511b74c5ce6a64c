"""Newton steps for hundreds or thousands of sparse columns, without forming their Hessian.

Factoring the Hessian of k columns costs k^3 / 3. A product with it costs only the columns' entries,
so newton.pyx finds the step of a large unpenalized fit by conjugate gradients (Hestenes and
Stiefel, 1952). The dummies of one factor have a nearly diagonal Hessian, and the diagonal is
therefore a good preconditioner. A loss need only compute that diagonal and the *border* H_cs, which
links the cutpoints to the slopes.
"""

cimport cython
from libc.stdlib cimport free

from .runtime cimport (
    Sum, add_to_sum, carve, clear, copy, finish_sum, poll, reserve, simd, start_sum,
)
from .sparse cimport Entry, entries_from, is_sparse

cdef enum:
    MOST_ITERATIONS = 400

# A step is accurate enough once the gradient of the quadratic has fallen to this share of its
# size. The next Newton step corrects what is left, so more digits would be wasted.
cdef double FORCING = 3e-3


cdef void add_border(
    StandardColumns design, const Py_ssize_t *columns, Py_ssize_t size, Py_ssize_t first,
    Py_ssize_t rows, const double *by_row, Py_ssize_t width, double *scratch, double *out,
) noexcept nogil:
    """Add some rows' part of the border and of the diagonal to the (size + 1, width) `out`.

    Row i of the (rows, width) `by_row` begins with the curvature h_i in the index, then has a 0,
    and then the curvature at each threshold. Row j of `out` gains the sum of z_ij times that, with
    the sum of h_i z_ij^2 in place of the 0. For a sparse column z is its entries without the base,
    and the last row of `out` gains the sums that the base is to be multiplied by. `scratch` has
    room for the rows, padded.
    """
    cdef Py_ssize_t i, j
    cdef const Entry *entry
    cdef const double *row
    cdef double squares
    cdef Sum total
    for j in range(size + 1):
        squares = 0
        start_sum(&total, width, out + j * width)
        if j == size:
            for i in range(rows):
                add_to_sum(&total, by_row + i * width, 0, 1)
        elif is_sparse(design.sparse, columns[j]):
            entry = entries_from(design.sparse, columns[j], first)
            while entry.row < first + rows:
                row = by_row + (entry.row - first) * width
                add_to_sum(&total, row, 0, entry.value)
                squares += row[0] * entry.value * entry.value
                entry += 1
        else:
            design.pack(columns[j], first, rows, scratch)
            for i in range(rows):
                add_to_sum(&total, by_row + i * width, 0, scratch[i])
                squares += by_row[i * width] * scratch[i] * scratch[i]
        finish_sum(&total)
        out[j * width + 1] += squares


@cython.final
cdef class ConjugateGradients:
    """Solves (H + rho C'C + damping I) step = -gradient, for the loss's profiled Hessian H.

    The (n_constraints, size) `constraint` is C. The caller sets the attributes.
    """

    def __dealloc__(self):
        free(self.buffer.memory)

    cdef int multiply(
        self, Loss likelihood, const double *diagonal, const double *x, double *out
    ) except -1 nogil:
        """Set `out` to the system's matrix times x, given the diagonal of H."""
        cdef Py_ssize_t size = likelihood.point.size, i
        cdef const double *row
        likelihood.multiply(x, out)
        for i in range(size):
            out[i] += ridge(diagonal[i], self.damping) * x[i]
        for i in range(self.n_constraints):
            row = self.constraint + i * size
            simd.add(size, row, 0, self.rho * simd.dot(size, row, 0, x), out)
        return poll(&self.work_done, 50 * likelihood.design.rows)

    cdef int solve(
        self, Loss likelihood, const double *diagonal, const double *gradient, double *step
    ) except -1 nogil:
        """Set `step`, and return 1 if it is accurate. Otherwise it still lowers the quadratic."""
        cdef Py_ssize_t size = likelihood.point.size, i
        cdef double *cursor = reserve(&self.buffer, 5 * size)
        cdef double *inverse = carve(&cursor, size)
        cdef double *residual = carve(&cursor, size)
        cdef double *scaled = carve(&cursor, size)
        cdef double *direction = carve(&cursor, size)
        cdef double *product = cursor
        cdef double squares, previous, curvature, enough
        for i in range(size):
            inverse[i] = 1 / (max(diagonal[i], 0.0) + ridge(diagonal[i], self.damping))
        clear(step, size)
        simd.pack(size, gradient, 0, -1, residual)
        simd.multiply(size, residual, inverse, direction)
        squares = simd.dot(size, residual, 0, direction)
        # A constraint's part of the gradient is rho times too large, and is soon removed.
        enough = FORCING * FORCING * squares / (self.rho if self.n_constraints else 1)
        for _ in range(MOST_ITERATIONS):
            if squares <= enough:
                return 1
            self.multiply(likelihood, diagonal, direction, product)
            curvature = simd.dot(size, direction, 0, product)
            if not curvature > 0:
                break
            simd.add(size, direction, 0, squares / curvature, step)
            simd.add(size, product, 0, -squares / curvature, residual)
            simd.multiply(size, residual, inverse, scaled)
            previous, squares = squares, simd.dot(size, residual, 0, scaled)
            simd.add(size, direction, 0, squares / previous, scaled)
            copy(scaled, size, direction)
        return 0


cdef inline double ridge(double diagonal, double damping) noexcept nogil:
    """Return what newton.pyx adds to a diagonal entry of the Hessian before it factors that."""
    return damping + 1e-13 * max(diagonal, 0.0) + 1e-16
