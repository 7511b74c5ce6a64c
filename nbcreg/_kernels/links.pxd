from .runtime cimport RowBlock


ctypedef struct Tail:
    # Of the probability p beyond a point: log p, the density over p, and -(log p)''.
    double log, ratio, curvature


ctypedef struct Span:
    # The loss -log(F(u) - F(l)) and its derivatives in u and l. Its quadratic is
    # top du^2 + bottom dl^2 + stiffness (du - dl)^2, in which narrow spans cancel nothing.
    double loss, upper, lower, top, bottom, stiffness


cdef class RowLoss:
    cdef void observed(self, RowBlock *block) noexcept nogil
    cdef void expected(self, RowBlock *block) noexcept nogil


cdef class Link(RowLoss):
    cdef Tail below(self, double t) noexcept nogil
    cdef Tail above(self, double t) noexcept nogil
    cdef Span between(self, double low, double high, double width) noexcept nogil
