"""The two unpenalized fits behind each of many tests that one slope is zero.

`test_each` needs a fit with and a fit without the tested column for every column. These fits are
small, so a whole batch runs here in one call that does not hold the GIL.
"""

cimport cython
from libc.stdlib cimport free

from .cholesky cimport factor_in_place
from .gram cimport Gram
from .newton cimport FastSolver
from .runtime cimport Buffer, copy, reserve
from .solver cimport CONVERGED

import numpy as np

from .._support.positions import as_positions


@cython.final
cdef class StackedFits:
    """The results of `count` fits of up to `size` columns, each with its tested column first.

    `loss` has shape (count,), `slopes` and `gradient` (count, size), and `cutpoints` (count, K).
    `curvature` and `variance` are (count, size, size), as `Loss.information` defines them. A
    smaller model's curvature is padded with the identity matrix, and its other arrays with zeros.
    """

    cdef readonly double[::1] loss
    cdef readonly double[:, ::1] slopes, cutpoints, gradient
    cdef readonly double[:, :, ::1] curvature, variance

    def __init__(self, count, size, n_cutpoints):
        self.loss, self.cutpoints = np.zeros(count), np.zeros((count, n_cutpoints))
        self.slopes, self.gradient = np.zeros((2, count, size))
        self.curvature = np.tile(np.eye(size), (count, 1, 1))
        self.variance = np.zeros((count, size, size))


@cython.final
cdef class OmissionFits:
    """Fits many models, each with (`free`) and without (`null`) its last column, the tested one.

    Every fit starts from `slopes`, of shape (p,), and `cutpoints`. `unexplained` holds 1 - R^2 of
    each tested column on the model's other columns. It is NaN if the model's columns are collinear
    or a fit did not converge. Unless `at_null`, only the loss and cutpoints of a null fit are kept.
    """

    cdef FastSolver solver
    cdef Gram gram
    cdef const double[::1] slopes, cutpoints
    cdef bint model_based, at_null
    cdef double tolerance
    cdef Buffer buffer
    cdef readonly StackedFits free, null
    cdef readonly double[::1] unexplained

    def __init__(self, FastSolver solver, slopes, cutpoints, model_based, at_null, tolerance):
        self.solver, self.slopes, self.cutpoints = solver, slopes, cutpoints
        self.model_based, self.at_null, self.tolerance = model_based, at_null, tolerance
        self.gram = Gram(solver.likelihood.design)

    def __dealloc__(self):
        free(self.buffer.memory)

    def fit(self, given_columns, given_starts):
        """Fit each model `columns[starts[i]:starts[i + 1]]`, and store the results."""
        cdef const Py_ssize_t[::1] columns = as_positions(given_columns)
        cdef const Py_ssize_t[::1] starts = as_positions(given_starts)
        cdef Py_ssize_t count = starts.shape[0] - 1, i
        shape = count, np.diff(starts).max(), self.cutpoints.shape[0]
        self.free, self.null = StackedFits(*shape), StackedFits(*shape)
        self.unexplained = np.full(count, np.nan)
        with nogil:
            for i in range(count):
                self.fit_both(i, &columns[starts[i]], starts[i + 1] - starts[i])

    cdef int fit_both(
        self, Py_ssize_t i, const Py_ssize_t *columns, Py_ssize_t size
    ) except -1 nogil:
        """Check model i for collinearity, and fit it with and without its last column."""
        cdef double *shares = reserve(&self.buffer, size + 2 * size * size)
        cdef Py_ssize_t j
        self.gram.correlate(columns, size, shares + size)
        factor_in_place(shares + size, size, 1e-9, shares)
        for j in range(size):
            if not shares[j] >= 1e-9:
                return 0
            self.solver.columns[j], self.solver.slopes[j] = columns[j], self.slopes[columns[j]]
        copy(&self.cutpoints[0], self.cutpoints.shape[0], &self.solver.cutpoints[0])
        self.solver.evaluated = False
        # Whichever fit is nearer the start goes first.
        cdef bint null_first = self.solver.slopes[size - 1] == 0
        if self.solve(i, size, null_first) and self.solve(i, size, not null_first):
            self.unexplained[i] = shares[size - 1]
        return 0

    cdef bint solve(self, Py_ssize_t i, Py_ssize_t size, bint null) except -1 nogil:
        """Fit model i, without its last column if `null`, and return whether the fit converged."""
        if null:
            self.solver.slopes[size - 1], self.solver.evaluated = 0, False
        self.solver.n_free = self.solver.n_working = size - null
        self.solver.iterations, self.solver.has_hessian = 0, False
        if self.solver.descend(self.tolerance) != CONVERGED:
            return False
        if null:
            self.record(self.null, i, size, self.at_null)
        else:
            self.record(self.free, i, size, True)
        return True

    cdef int record(
        self, StackedFits fits, Py_ssize_t i, Py_ssize_t size, bint with_information
    ) except -1 nogil:
        """Store the solver's fit as fit i, reversing the columns to put the tested one first."""
        cdef double *curvature = self.buffer.data + size
        cdef double *variance = curvature + size * size
        cdef Py_ssize_t last = size - 1, j, k, at
        fits.loss[i] = self.solver.loss
        copy(&self.solver.cutpoints[0], self.cutpoints.shape[0], &fits.cutpoints[i, 0])
        if not with_information:
            return 0
        self.solver.likelihood.point.size, self.solver.likelihood.point.same_index = size, False
        self.solver.likelihood.inform(curvature, variance if self.model_based else NULL)
        for j in range(size):
            fits.slopes[i, j] = self.solver.slopes[last - j]
            fits.gradient[i, j] = self.solver.likelihood.gradient[last - j]
            for k in range(j, size):
                at = (last - j) * size + last - k
                fits.curvature[i, j, k] = fits.curvature[i, k, j] = curvature[at]
                if self.model_based:
                    fits.variance[i, j, k] = fits.variance[i, k, j] = variance[at]
        return 0
