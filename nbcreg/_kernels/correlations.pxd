# Declarations for correlations.pyx, which documents the routine.

from .design cimport StandardColumns


cdef int correlate(
    StandardColumns design, const Py_ssize_t *left, Py_ssize_t n_left,
    const Py_ssize_t *right, Py_ssize_t n_right, double *out,
) except -1 nogil
