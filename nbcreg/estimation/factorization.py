"""Cholesky factors of the large matrices that a model with hundreds of dummies leads to."""

import numpy as np
from scipy.linalg import blas, lapack

from .._kernels.cholesky import cholesky, symmetrize
from .._support.typing import Array


def whitened_rows(gram: Array, rows: Array, aliased: float) -> Array:
    """Return L⁻¹ `rows`, for the Cholesky factor L of the (k, k) `gram`, which is overwritten.

    `gram` is the correlation matrix of k columns, and `rows` (k, p) has a row for each. A column
    whose 1 - R² on the earlier ones is below `aliased` is collinear. It is left out with its row,
    so the result may have fewer than k rows.
    """
    # The matrix is symmetric, so whichever of it and its transpose is stored by rows will do.
    factor = np.ascontiguousarray(gram.T if gram.flags.f_contiguous else gram)
    shares = cholesky(factor, aliased)
    if not (kept := shares >= aliased).all():
        factor = factor[np.ix_(kept, kept)]
    # `shares` are the squares of L's diagonal, in whose place the kernel stores reciprocals.
    np.fill_diagonal(factor, np.sqrt(shares[kept]))
    # BLAS reads by columns, so it solves X L' = rows' for the transpose.
    return blas.dtrsm(1.0, factor.T, rows[kept].T, side=1, overwrite_b=True).T


def positive_inverse(matrix: Array, ridge: Array) -> Array | None:
    """Return the inverse of a symmetric matrix with `ridge` added to its diagonal.

    Return None unless that sum is positive definite.
    """
    inverse = np.array(matrix, order="C")
    np.fill_diagonal(inverse, matrix.diagonal() + ridge)
    # LAPACK works in place on the transpose, whose upper triangle is this array's lower one.
    factor, failed = lapack.dpotrf(inverse.T, clean=False, overwrite_a=True)
    if failed:
        return None
    inverse = lapack.dpotri(factor, overwrite_c=True)[0].T
    symmetrize(inverse)
    return inverse
