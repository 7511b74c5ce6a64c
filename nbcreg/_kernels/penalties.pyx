"""A penalty is its value and its derivative in the size of a column's slope, or of a term's."""


cdef class Lasso:
    """The lasso, lam |beta|, and the base of the folded concave penalties."""

    cdef double value(self, double size, double lam) noexcept nogil:
        return lam * size

    cdef double slope(self, double size, double lam) noexcept nogil:
        return lam


cdef class Scad(Lasso):
    """SCAD (Fan and Li, 2001) with a = 3.7."""

    cdef double value(self, double size, double lam) noexcept nogil:
        if size <= lam:
            return lam * size
        size = min(size, 3.7 * lam)
        return (2 * 3.7 * lam * size - size * size - lam * lam) / (2 * 2.7)

    cdef double slope(self, double size, double lam) noexcept nogil:
        return lam if size <= lam else max(3.7 * lam - size, 0.0) / 2.7


cdef class Mcp(Lasso):
    """The minimax concave penalty (Zhang, 2010) with gamma = 3."""

    cdef double value(self, double size, double lam) noexcept nogil:
        size = min(size, 3 * lam)
        return lam * size - size * size / 6

    cdef double slope(self, double size, double lam) noexcept nogil:
        return max(lam - size / 3, 0.0)
