from libc.math cimport fabs, sqrt


cdef class Lasso:
    cdef double value(self, double size, double lam) noexcept nogil
    cdef double slope(self, double size, double lam) noexcept nogil


cdef inline double violation(double gradient, double value, double weight) noexcept nogil:
    """How far a coordinate with penalty `weight` |value| is from its optimality condition."""
    if value == 0:
        return max(fabs(gradient) - weight, 0.0)
    return fabs(gradient + (weight if value > 0 else -weight))


cdef inline double length(const double *values, Py_ssize_t count) noexcept nogil:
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
    """`violation` for a term of `count` columns, whose penalty is `weight` times their length."""
    cdef double size = length(values, count), total = 0, force
    cdef Py_ssize_t j
    if count == 1 or size == 0:
        return violation(gradient[0] if size else length(gradient, count), values[0], weight)
    for j in range(count):
        force = gradient[j] + weight * values[j] / size
        total += force * force
    return sqrt(total)


cdef inline double soft_threshold(double value, double by) noexcept nogil:
    return value - by if value > by else value + by if value < -by else 0
