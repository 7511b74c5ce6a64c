from libc.math cimport fabs


cdef class Lasso:
    cdef double value(self, double size, double lam) noexcept nogil
    cdef double slope(self, double size, double lam) noexcept nogil


cdef inline double violation(double gradient, double value, double weight) noexcept nogil:
    """How far a coordinate with penalty `weight` |value| is from its optimality condition."""
    if value == 0:
        return max(fabs(gradient) - weight, 0.0)
    return fabs(gradient + (weight if value > 0 else -weight))


cdef inline double soft_threshold(double value, double by) noexcept nogil:
    return value - by if value > by else value + by if value < -by else 0
