"""Newton steps for hundreds or thousands of sparse columns, without forming their Hessian.

Factoring the Hessian of k columns costs k^3 / 3. A product with it costs only the columns' entries,
so newton.pyx finds the step of a large unpenalized fit by conjugate gradients.
The dummies of one factor have a nearly diagonal Hessian, and the diagonal is
therefore a good preconditioner. A loss need only compute that diagonal and the *border* H_cs, which
links the cutpoints to the slopes.
"""

cimport cython
from libc.math cimport sqrt
from libc.stdlib cimport free

from .runtime cimport (
    Sum, add_to_sum, carve, clear, copy, finish_sum, poll, reserve, simd, start_sum,
)
from .sparse cimport Entry, entries_from, is_sparse

cdef enum:
    MOST_ITERATIONS = 400
    REMEMBERED = 4  # the earlier steps that a search builds on

# A step is accurate enough once the gradient of the quadratic has fallen to this share of its
# size. The next Newton step corrects what is left, so more digits would be wasted.
cdef double FORCING = 3e-2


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
        self.n_products += 1
        for i in range(size):
            out[i] += ridge(diagonal[i], self.damping) * x[i]
        for i in range(self.n_constraints):
            row = self.constraint + i * size
            simd.add(size, row, 0, self.rho * simd.dot(size, row, 0, x), out)
        return poll(&self.work_done, 50 * likelihood.design.rows)

    cdef int solve(
        self, Loss likelihood, const double *diagonal, const double *gradient, double *step
    ) except -1 nogil:
        """Set `step`, and return 1 if it is accurate. Otherwise it still lowers the quadratic.

        Where a rare level predicts its rows perfectly, many Newton steps go the same way, and that
        way is the hardest to find. The search therefore starts at the best combination of the
        latest steps, and its directions are kept conjugate to them.
        """
        cdef Py_ssize_t size = likelihood.point.size, count = 0, i, a
        cdef double *cursor = reserve(&self.buffer, (5 + 3 * REMEMBERED) * size)
        cdef double *steps = carve(&cursor, REMEMBERED * size)
        # A basis of those steps that is orthonormal under the matrix, and its products with that.
        cdef double *basis = carve(&cursor, REMEMBERED * size)
        cdef double *images = carve(&cursor, REMEMBERED * size)
        cdef double *inverse = carve(&cursor, size)
        cdef double *residual = carve(&cursor, size)
        cdef double *scaled = carve(&cursor, size)
        cdef double *direction = carve(&cursor, size)
        cdef double *product = cursor
        cdef double squares = 1, previous, curvature, enough, length
        cdef bint is_accurate = False
        for i in range(size):
            inverse[i] = 1 / (max(diagonal[i], 0.0) + ridge(diagonal[i], self.damping))
        clear(step, size)
        simd.pack(size, gradient, 0, -1, residual)
        simd.multiply(size, residual, inverse, scaled)
        # A constraint's part of the gradient is rho times too large, and is soon removed.
        enough = FORCING * FORCING * simd.dot(size, residual, 0, scaled)
        enough /= self.rho if self.n_constraints else 1

        for a in range(min(self.n_steps, <Py_ssize_t> REMEMBERED)):
            copy(steps + a * size, size, direction)
            length = make_conjugate(direction, basis, images, count, size)
            self.multiply(likelihood, diagonal, direction, product)
            curvature = simd.dot(size, direction, 0, product)
            if curvature > 1e-8 * length:  # Otherwise the basis already spans this step.
                simd.pack(size, direction, 0, 1 / sqrt(curvature), basis + count * size)
                simd.pack(size, product, 0, 1 / sqrt(curvature), images + count * size)
                length = simd.dot(size, basis + count * size, 0, residual)
                simd.add(size, basis + count * size, 0, length, step)
                simd.add(size, images + count * size, 0, -length, residual)
                count += 1

        clear(direction, size)
        for _ in range(MOST_ITERATIONS):
            simd.multiply(size, residual, inverse, scaled)
            previous, squares = squares, simd.dot(size, residual, 0, scaled)
            if squares <= enough:
                is_accurate = True
                break
            make_conjugate(scaled, basis, images, count, size)
            simd.add(size, direction, 0, squares / previous, scaled)
            copy(scaled, size, direction)
            self.multiply(likelihood, diagonal, direction, product)
            curvature = simd.dot(size, direction, 0, product)
            if not curvature > 0:
                break
            simd.add(size, direction, 0, squares / curvature, step)
            simd.add(size, product, 0, -squares / curvature, residual)
        copy(step, size, steps + self.n_steps % REMEMBERED * size)
        self.n_steps += 1
        return is_accurate


cdef double make_conjugate(
    double *x, const double *basis, const double *images, Py_ssize_t count, Py_ssize_t size
) noexcept nogil:
    """Remove from x its part in `count` rows of `basis`, and return that part's squared length."""
    cdef double squares = 0, loading
    cdef Py_ssize_t a
    for a in range(count):
        loading = simd.dot(size, images + a * size, 0, x)
        simd.add(size, basis + a * size, 0, -loading, x)
        squares += loading * loading
    return squares


cdef inline double ridge(double diagonal, double damping) noexcept nogil:
    """Return what newton.pyx adds to a diagonal entry of the Hessian before it factors that."""
    return damping + 1e-13 * max(diagonal, 0.0) + 1e-16
