"""The penalties p(t), each given by its value and its derivative.

The argument t, called `size`, is the absolute value of a standardized slope, or the Euclidean norm
of a term's slopes. The solvers use the derivative as the weight of a weighted lasso.
"""


cdef class Lasso:
    """The lasso, p(t) = lam * t, which is also the base class of the concave penalties."""

    cdef double value(self, double size, double lam) noexcept nogil:
        """Return the penalty p(size)."""
        return lam * size

    cdef double slope(self, double size, double lam) noexcept nogil:
        """Return the derivative p'(size)."""
        return lam


cdef class Scad(Lasso):
    """SCAD (Fan and Li, 2001): p'(t) = min(lam, max(a lam - t, 0) / (a - 1)), with a = 3.7."""

    cdef double value(self, double size, double lam) noexcept nogil:
        if size <= lam:
            return lam * size
        size = min(size, 3.7 * lam)
        return (2 * 3.7 * lam * size - size * size - lam * lam) / (2 * 2.7)

    cdef double slope(self, double size, double lam) noexcept nogil:
        return lam if size <= lam else max(3.7 * lam - size, 0.0) / 2.7


cdef class Mcp(Lasso):
    """The minimax concave penalty (Zhang, 2010): p'(t) = max(lam - t / gamma, 0), for gamma = 3."""

    cdef double value(self, double size, double lam) noexcept nogil:
        size = min(size, 3 * lam)
        return lam * size - size * size / 6

    cdef double slope(self, double size, double lam) noexcept nogil:
        return max(lam - size / 3, 0.0)
