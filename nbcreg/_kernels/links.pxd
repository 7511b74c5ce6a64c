from .runtime cimport RowBlock


cdef class RowLoss:
    cdef void observed(self, RowBlock *block) noexcept nogil
    cdef void expected(self, RowBlock *block) noexcept nogil
