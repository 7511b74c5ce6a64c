"""The share of a residual that further directions explain, once a span is projected out.

Each row belongs to a direction of unit variance. It holds its products with the span's `rank`
orthonormal vectors, and then with some residuals of unit variance.
"""

from .cholesky cimport factor_in_place, forward_solve
from .runtime cimport simd

import numpy as np

# A direction is in the span if less than this share of its variance is left.
cdef double EXPLAINED = 1e-9


def single_shares(const double[:, ::1] rows, Py_ssize_t rank):
    """Return the share of each residual that each direction explains alone, a row for each."""
    result = np.zeros((rows.shape[0], rows.shape[1] - rank))
    cdef double[:, ::1] share = result
    cdef Py_ssize_t i, k
    cdef double left
    for i in range(rows.shape[0]):
        left = 1 - simd.dot(rank, &rows[i, 0], 0, &rows[i, 0])
        for k in range(rank, rows.shape[1] if left > EXPLAINED else rank):
            share[i, k - rank] = rows[i, k] * rows[i, k] / left
    return result


def joint_share(rows, Py_ssize_t rank):
    """Return the shares that orthogonal directions explain together, and how many are left."""
    span, products, width = rows[:, :rank], rows[:, rank:], len(rows)
    if width <= rank:
        shares, lost = inverse_forms(span @ span.T, products.T.copy())
    else:  # Woodbury's identity, so that a term of many levels needs no matrix of their square.
        shares, lost = inverse_forms(span.T @ span, products.T @ span)
        shares += (products * products).sum(axis=0)
    return shares, width - lost


cdef inverse_forms(double[:, ::1] overlap, double[:, ::1] vectors):
    """Return v' (I - overlap)^-1 v for each vector, and the matrix's nullity. Both are spent."""
    cdef Py_ssize_t size = overlap.shape[0], lost = 0, i
    cdef double[::1] pivots = np.empty(size)
    result = np.zeros(vectors.shape[0])
    if not size:
        return result, 0
    for i in range(size):
        simd.pack(size, &overlap[i, 0], 0, -1, &overlap[i, 0])
        overlap[i, i] += 1
    factor_in_place(&overlap[0, 0], size, EXPLAINED, &pivots[0])
    for i in range(size):
        lost += pivots[i] < EXPLAINED
    for i in range(vectors.shape[0]):
        forward_solve(&overlap[0, 0], size, size, &vectors[i, 0])
        result[i] = simd.dot(size, &vectors[i, 0], 0, &vectors[i, 0])
    return result, lost
