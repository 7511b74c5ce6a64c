"""Partial R^2: the share of a residual's variance that candidate columns would explain.

Selection uses it to rank the columns and terms that could join a model. Each row of the argument
`rows` describes one candidate direction of unit variance. Its first `rank` entries, s, are the
products with an orthonormal basis of the model's columns. Its other m entries, c, are the products
with m residuals that have unit variance and are orthogonal to the model.
"""

from .cholesky cimport factor_in_place, forward_solve
from .runtime cimport simd

import numpy as np

# A direction is collinear with the model if less than this share of its variance is unexplained.
cdef double EXPLAINED = 1e-9


def single_shares(const double[:, ::1] rows, Py_ssize_t rank):
    """Return the partial R^2, c^2 / (1 - s's), with shape (directions, m).

    It is 0 for a direction that is collinear with the model.
    """
    result = np.zeros((rows.shape[0], rows.shape[1] - rank))
    cdef double[:, ::1] share = result
    cdef Py_ssize_t i, k
    cdef double unexplained
    for i in range(rows.shape[0]):
        unexplained = 1 - simd.dot(rank, &rows[i, 0], 0, &rows[i, 0])
        for k in range(rank, rows.shape[1] if unexplained > EXPLAINED else rank):
            share[i, k - rank] = rows[i, k] * rows[i, k] / unexplained
    return result


def joint_share(rows, Py_ssize_t rank, double explained=EXPLAINED):
    """Return the joint partial R^2 of orthonormal directions, and their degrees of freedom.

    With the directions' s as the rows of S, the share of each residual is c' (I - S S')^-1 c. The
    shares have shape (m,). The degrees of freedom leave out directions that the model spans,
    which are those with less than the share `explained` of their variance left.
    """
    span, products, width = rows[:, :rank], rows[:, rank:], len(rows)
    if width <= rank:
        shares, nullity = inverse_forms(span @ span.T, products.T.copy(), explained)
    else:  # Woodbury's identity, so that a term of many levels needs no matrix of their square.
        shares, nullity = inverse_forms(span.T @ span, products.T @ span, explained)
        shares += (products * products).sum(axis=0)
    return shares, width - nullity


cdef inverse_forms(double[:, ::1] overlap, double[:, ::1] vectors, double explained):
    """Return v' (I - overlap)^-1 v for each row v of `vectors`, and the nullity of I - overlap.

    Both arguments are overwritten.
    """
    cdef Py_ssize_t size = overlap.shape[0], nullity = 0, i
    cdef double[::1] pivots = np.empty(size)
    result = np.zeros(vectors.shape[0])
    if not size:
        return result, 0
    for i in range(size):
        simd.pack(size, &overlap[i, 0], 0, -1, &overlap[i, 0])
        overlap[i, i] += 1
    factor_in_place(&overlap[0, 0], size, explained, &pivots[0])
    for i in range(size):
        nullity += pivots[i] < explained
    for i in range(vectors.shape[0]):
        forward_solve(&overlap[0, 0], size, size, &vectors[i, 0])
        result[i] = simd.dot(size, &vectors[i, 0], 0, &vectors[i, 0])
    return result, nullity
