# Declarations for penalties.pyx, and the optimality conditions that the solvers share.

from libc.math cimport fabs, sqrt


cdef class Lasso:
    cdef double value(self, double size, double lam) noexcept nogil
    cdef double slope(self, double size, double lam) noexcept nogil


cdef inline double violation(double gradient, double value, double weight) noexcept nogil:
    """Return how far a coordinate is from its optimality condition under weight * |value|.

    The condition is |gradient| <= weight at 0, and gradient + weight * sign(value) = 0 elsewhere.
    """
    if value == 0:
        return max(fabs(gradient) - weight, 0.0)
    return fabs(gradient + (weight if value > 0 else -weight))


cdef inline double length(const double *values, Py_ssize_t count) noexcept nogil:
    """Return the Euclidean norm of `count` values."""
    cdef double total = 0
    cdef Py_ssize_t j
    if count == 1:
        return fabs(values[0])
    for j in range(count):
        total += values[j] * values[j]
    return sqrt(total)


cdef inline double term_violation(
    const double *gradient, const double *values, Py_ssize_t count, double weight
) noexcept nogil:
    """Return `violation` for a term of `count` columns, whose penalty is weight * norm(values)."""
    cdef double size = length(values, count), total = 0, residual
    cdef Py_ssize_t j
    if count == 1 or size == 0:
        return violation(gradient[0] if size else length(gradient, count), values[0], weight)
    for j in range(count):
        residual = gradient[j] + weight * values[j] / size
        total += residual * residual
    return sqrt(total)


cdef inline double soft_threshold(double value, double by) noexcept nogil:
    """Return sign(value) * max(|value| - by, 0)."""
    return value - by if value > by else value + by if value < -by else 0
