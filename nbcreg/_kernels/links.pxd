# Declarations for links.pyx, which documents the classes.

from .runtime cimport RowBlock


ctypedef struct Tail:
    # For a tail probability P(t), which is F(t) or 1 - F(t), and the density f(t):
    # log P, the ratio f / P, and the second derivative of -log P.
    double log, ratio, curvature


ctypedef struct Span:
    # The loss -log(F(u) - F(l)) of an interval (l, u], and its derivatives in u and in l. Its
    # second differential is top du^2 + bottom dl^2 + stiffness (du - dl)^2. In this form only
    # `stiffness` grows as the interval narrows, so that no large terms cancel.
    double loss, upper, lower, top, bottom, stiffness


cdef class RowLoss:
    cdef void observed(self, RowBlock *block) noexcept nogil
    cdef void expected(self, RowBlock *block) noexcept nogil


cdef class Link(RowLoss):
    cdef Tail below(self, double t) noexcept nogil
    cdef Tail above(self, double t) noexcept nogil
    cdef Span between(self, double low, double high, double width) noexcept nogil
