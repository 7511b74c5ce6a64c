"""Linear systems in the full likelihood's Hessian H for the cutpoints and absorbed effects.

intervals.pyx solves these systems to profile the cutpoints and effects out of a Newton step, and
estimation/absorption.py solves them to demean columns. H is never built.

The unknowns are kept in one vector of *slots*: minus infinity, the K cutpoints, plus infinity, and
then the absorbed effects. The two infinite slots never move. Write e(s) for the unit vector of
slot s, and d_i for the sum of the unit vectors of row i's effects. Then

    a_i = e(high_i) - d_i,    b_i = e(low_i) - d_i,
    H = sum_i top_i a_i a_i' + bottom_i b_i b_i' + stiffness_i (a_i - b_i)(a_i - b_i)'.

If each row lies between neighbouring cutpoints and nothing is absorbed, H is tridiagonal and is
solved directly. Otherwise conjugate gradients solve it. Their preconditioner M is tridiagonal in
the cutpoints. In the effects it is diagonal, or follows a spanning tree (see `span`).
"""

cimport cython
from libc.math cimport sqrt
from libc.stdlib cimport free

from .runtime cimport PREFETCH, clear, copy, poll, reserve, simd

import numpy as np

cdef enum:
    MOST_ITERATIONS = 20000


ctypedef struct One:
    double lane[1]


ctypedef struct Four:
    double lane[4]


# The routines below solve for one right-hand side or for four at once, each in its own "lane".
# Four share one pass over the rows, and hide the latency of the recurrences.
ctypedef fused Lanes:
    One
    Four


@cython.final
cdef class CutpointSystem:
    """The system H x = values, as the module's docstring defines it.

    `low` and `high` have shape (n,), and `effects` has shape (n, factors). All three hold slot
    numbers below `slots`. The caller fills in the second derivatives in `rows`, calls `factorize`,
    builds the right-hand side with `push`, and calls `solve`.
    """

    def __init__(
        self, const int32_t[::1] low, const int32_t[::1] high, const int32_t[:, ::1] effects,
        Py_ssize_t n_cutpoints, Py_ssize_t slots, bint tridiagonal,
    ):
        cdef double[:, ::1] by_row = np.zeros((3, len(low))), by_slot = np.zeros((5, slots))
        self.kept_alive = low, high, effects, by_row, by_slot
        self.n_cutpoints, self.slots, self.tridiagonal = n_cutpoints, slots, tridiagonal
        self.rows.count, self.rows.factors = len(low), effects.shape[1]
        self.rows.low, self.rows.high = &low[0], &high[0]
        if self.rows.factors:
            self.rows.effects = &effects[0, 0]
        self.rows.top, self.rows.bottom = &by_row[0, 0], &by_row[1, 0]
        self.rows.stiffness = &by_row[2, 0]
        self.barrier_coupling = &by_slot[0, 0]
        self.values, self.coupling = &by_slot[1, 0], &by_slot[2, 0]
        self.inverse_pivot, self.ridge = &by_slot[3, 0], &by_slot[4, 0]

    def __dealloc__(self):
        free(self.buffer.memory)

    def span(self, const int32_t[::1] order, const int32_t[::1] parent, const int32_t[::1] edge):
        """Precondition the effects of two factors by a spanning tree of their levels.

        Levels are nodes, and each row is an edge between its two levels. A tree suits graphs with
        long paths, on which a diagonal preconditioner is slow. All three arrays number the effects
        from 0. `order` lists parents before children, and `parent` is -1 at a root. `edge[i]` is
        the child end of row i's edge, or -1 if that edge is not in the tree. Returns the system.
        """
        self.order, self.parent, self.edge, self.has_tree = order, parent, edge, True
        return self

    def weigh(self, const double[::1] weights):
        """Set H = D' diag(weights) D, for the effects' dummies D, and return the system.

        This is weighted least squares on the effects, which the next two methods solve.
        """
        copy(&weights[0], self.rows.count, self.rows.top)
        self.factorize()
        return self

    def weighted_residuals(self, double[::1, :] four):
        """Replace the (n, 4) columns by their residuals on the effects, times the weights.

        The tolerance assumes that the columns have a variance of about 1.
        """
        with nogil:
            self.respond(&four[0, 0], self.rows.count, 1e-8)

    def coefficients(self, const double[::1] values):
        """Return the effects that fit `values`, of shape (n,), by weighted least squares."""
        cdef double[::1] zeros = np.zeros(self.rows.count)
        with nogil:
            clear(self.values, self.slots)
            self.push(self.rows.top, &zeros[0], &values[0])
            self.solve(1e-10, 0)
        return -np.asarray(<double[:self.slots]> self.values)[self.n_cutpoints + 2:]

    cdef void factorize(self) noexcept nogil:
        """Build the preconditioner M from the rows' second derivatives, and factor it as LDL'.

        With r_k the sum of M's row k and c_k = -M[k, k + 1], pivot k is s_k + c_k, where
        s_k = r_k + s_(k-1) c_(k-1) / pivot_(k-1). Unlike the usual recurrence this subtracts
        nothing, so it stays accurate when narrow gaps between cutpoints make c huge.
        """
        cdef Rows rows = self.rows
        cdef double *row_sum = self.inverse_pivot
        cdef double carried = 0
        cdef Py_ssize_t i, f, k
        clear(row_sum, self.slots)
        copy(self.barrier_coupling, self.slots, self.coupling)
        for i in range(rows.count):
            if rows.high[i] == rows.low[i] + 1:
                self.coupling[rows.low[i]] += rows.stiffness[i]
            else:
                row_sum[rows.high[i]] += rows.stiffness[i]
                row_sum[rows.low[i]] += rows.stiffness[i]
            row_sum[rows.high[i]] += rows.top[i]
            row_sum[rows.low[i]] += rows.bottom[i]
            for f in range(rows.factors):
                row_sum[rows.effects[i * rows.factors + f]] += rows.top[i] + rows.bottom[i]
        row_sum[0] = row_sum[self.n_cutpoints + 1] = 0
        for k in range(1, self.n_cutpoints + 1):
            carried += row_sum[k]
            row_sum[k] = 1 / max(carried + self.coupling[k], 1e-18)
            carried *= self.coupling[k] * row_sum[k]
        for k in range(self.n_cutpoints + 2, self.slots):
            # The effects are identified only up to constants, so H needs a ridge to be regular.
            self.ridge[k] = 1e-11 * row_sum[k] + 1e-18
            row_sum[k] = 1 / (row_sum[k] + self.ridge[k])
        if self.has_tree:
            self.factorize_tree()

    cdef void factorize_tree(self) noexcept nogil:
        """Set the effects' pivots for the tree preconditioner.

        A root keeps its diagonal entry. Any other level's pivot is the summed curvature of the
        rows that join it to its parent.
        """
        cdef double *coupling = self.coupling + self.n_cutpoints + 2
        cdef double *inverse = self.inverse_pivot + self.n_cutpoints + 2
        cdef Py_ssize_t i, k
        for i in range(self.rows.count):
            if self.edge[i] >= 0:
                coupling[self.edge[i]] += self.rows.top[i] + self.rows.bottom[i]
        for i in range(self.order.shape[0]):
            k = self.order[i]
            if self.parent[k] >= 0:
                # The floor keeps the tree connected where an edge's rows have no curvature.
                coupling[k] = max(coupling[k], 1e-3 / inverse[k])
                inverse[k] = 1 / coupling[k]

    cdef void push(self, const double *upper, const double *lower, const double *by) noexcept nogil:
        """Add sum_i by_i (upper_i a_i + lower_i b_i) to `values`. A NULL `by` means 1.

        This is the chain rule from derivatives in each row's two limits to derivatives in the
        slots. The three arrays have length n.
        """
        cdef Rows rows = self.rows
        cdef Py_ssize_t i, f
        cdef double factor
        for i in range(rows.count):
            factor = by[i] if by else 1
            self.values[rows.high[i]] += factor * upper[i]
            self.values[rows.low[i]] += factor * lower[i]
            for f in range(rows.factors):
                self.values[rows.effects[i * rows.factors + f]] -= factor * (upper[i] + lower[i])

    cdef double decrement(self) except -1 nogil:
        """Return sqrt(values' M^-1 values), which approximates a gradient's Newton decrement."""
        cdef double *scaled = reserve(&self.buffer, self.slots)
        precondition(self, <One *> self.values, <One *> scaled)
        return sqrt(max(simd.dot(self.slots, self.values, 0, scaled), 0.0))

    cdef int solve(self, double tolerance, double scale) except -1 nogil:
        """Replace `values` by H^-1 values / (1 + damping).

        `conjugate_gradients` explains `tolerance` and `scale`.
        """
        cdef One *work = <One *> reserve(&self.buffer, 3 * self.slots)
        return solve_lanes(self, <One *> self.values, work, tolerance, scale)

    cdef int respond(self, double *four, Py_ssize_t stride, double tolerance) except -1 nogil:
        """Multiply four vectors x, in place, by the profiled Hessian in the rows' indices.

        The result is (W - B' H^-1 B) x, where W = diag(top + bottom) and column i of B is
        top_i a_i + bottom_i b_i. It is the change in the rows' gradients when their indices
        change by x and the slots adjust. The vectors have length n, and are `stride` apart.
        """
        cdef Rows rows = self.rows
        cdef Py_ssize_t vectors = 1 if self.tridiagonal else 4, i, f, a
        cdef Four *slot = <Four *> reserve(&self.buffer, 4 * vectors * self.slots)
        cdef Four x
        clear(slot.lane, 4 * self.slots)
        for i in range(rows.count):
            fetch_ahead(&rows, i, slot)
            for a in range(4):
                x.lane[a] = four[a * stride + i]
            add_lanes(slot + rows.high[i], -rows.top[i], x)
            add_lanes(slot + rows.low[i], -rows.bottom[i], x)
            for f in range(rows.factors):
                add_lanes(
                    slot + rows.effects[i * rows.factors + f], rows.top[i] + rows.bottom[i], x
                )
        solve_lanes(self, slot, slot + self.slots, tolerance, 1)
        for i in range(rows.count):
            fetch_ahead(&rows, i, slot)
            for a in range(4):
                x.lane[a] = four[a * stride + i]
            for f in range(rows.factors):
                add_lanes(&x, -1, slot[rows.effects[i * rows.factors + f]])
            for a in range(4):
                four[a * stride + i] = (
                    rows.top[i] * (x.lane[a] + slot[rows.high[i]].lane[a])
                    + rows.bottom[i] * (x.lane[a] + slot[rows.low[i]].lane[a])
                )
        return poll(&self.work_done, 100 * rows.count)


cdef inline void fetch_ahead(const Rows *rows, Py_ssize_t i, const Four *slot) noexcept nogil:
    """Prefetch a later row's slots, since rows read them in no order and they outgrow the cache."""
    i = min(i + 24, rows.count - 1)
    PREFETCH(slot + rows.low[i])
    PREFETCH(slot + rows.high[i])


cdef inline void add_lanes(Lanes *out, double factor, Lanes x) noexcept nogil:
    """Add factor * x to `out`, in every lane."""
    cdef size_t a
    for a in range(sizeof(Lanes) // sizeof(double)):
        out.lane[a] += factor * x.lane[a]


cdef inline Lanes times(double factor, Lanes x) noexcept nogil:
    """Return factor * x, in every lane."""
    cdef size_t a
    for a in range(sizeof(Lanes) // sizeof(double)):
        x.lane[a] *= factor
    return x


cdef void precondition(CutpointSystem system, Lanes *rhs, Lanes *out) noexcept nogil:
    """Set out = M^-1 rhs, by forward and back substitution. `out` may be `rhs` itself."""
    cdef const double *coupling = system.coupling
    cdef const double *inverse = system.inverse_pivot
    cdef Py_ssize_t k
    cdef Lanes running = times(0, rhs[0]), value
    out[0] = running
    for k in range(1, system.n_cutpoints + 1):
        value = times(inverse[k], rhs[k])
        add_lanes(&value, coupling[k - 1] * inverse[k], running)
        out[k] = running = value
    for k in range(system.n_cutpoints - 1, 0, -1):
        value = out[k]
        add_lanes(&value, coupling[k] * inverse[k], running)
        out[k] = running = value
    if system.has_tree:
        k = system.n_cutpoints + 2
        out[k - 1] = times(0, rhs[0])
        along_tree(system, rhs + k, out + k, inverse + k)
        return
    for k in range(system.n_cutpoints + 1, system.slots):
        out[k] = times(inverse[k], rhs[k])


cdef void along_tree(
    CutpointSystem system, Lanes *rhs, Lanes *out, const double *inverse
) noexcept nogil:
    """Solve the effects' block of the preconditioner: from the leaves to the roots, and back.

    A row's index holds the sum of its two effects, so signs alternate between child and parent.
    """
    cdef Py_ssize_t count = system.order.shape[0], i, k
    for k in range(count):
        out[k] = rhs[k]
    for i in range(count - 1, -1, -1):
        k = system.order[i]
        if system.parent[k] >= 0:
            add_lanes(out + system.parent[k], -1, out[k])
    for i in range(count):
        k = system.order[i]
        out[k] = times(inverse[k], out[k])
        if system.parent[k] >= 0:
            add_lanes(out + k, -1, out[system.parent[k]])


cdef void multiply(CutpointSystem system, Lanes *x, Lanes *out) noexcept nogil:
    """Set out = H x, with the ridge and the barrier's curvature included."""
    cdef Py_ssize_t k, factors = system.rows.factors
    cdef Lanes gap
    for k in range(system.slots):
        out[k] = times(system.ridge[k], x[k])
    for k in range(1, system.n_cutpoints):
        gap = x[k + 1]
        add_lanes(&gap, -1, x[k])
        add_lanes(out + k + 1, system.barrier_coupling[k], gap)
        add_lanes(out + k, -system.barrier_coupling[k], gap)
    # Constant arguments let the compiler unroll the usual cases.
    if not system.n_cutpoints:
        if factors == 2:
            multiply_rows(system.rows, 2, False, x, out)
        else:
            multiply_rows(system.rows, factors, False, x, out)
    elif factors == 1:
        multiply_rows(system.rows, 1, True, x, out)
    elif factors == 2:
        multiply_rows(system.rows, 2, True, x, out)
    else:
        multiply_rows(system.rows, factors, True, x, out)


cdef inline void multiply_rows(
    Rows rows, Py_ssize_t factors, bint has_cutpoints, Lanes *x, Lanes *out
) noexcept nogil:
    """Add the rows' part of H x to `out`, in one pass over the rows."""
    cdef Py_ssize_t i, f
    cdef const int32_t *effects = rows.effects
    cdef Lanes upper, lower, gap, effect
    for i in range(rows.count):
        effect = x[effects[0]] if factors else times(0, x[0])
        for f in range(1, factors):
            add_lanes(&effect, 1, x[effects[f]])
        if has_cutpoints:
            gap = upper = x[rows.high[i]]
            lower = x[rows.low[i]]
            add_lanes(&gap, -1, lower)
            add_lanes(&upper, -1, effect)
            add_lanes(&lower, -1, effect)
            effect = upper = times(rows.top[i], upper)
            lower = times(rows.bottom[i], lower)
            add_lanes(&effect, 1, lower)
            add_lanes(&upper, rows.stiffness[i], gap)
            add_lanes(&lower, -rows.stiffness[i], gap)
            add_lanes(out + rows.high[i], 1, upper)
            add_lanes(out + rows.low[i], 1, lower)
        else:
            effect = times(-(rows.top[i] + rows.bottom[i]), effect)
        for f in range(factors):
            add_lanes(out + effects[f], -1, effect)
        effects += factors


cdef inline Lanes inner(Py_ssize_t size, Lanes *x, Lanes *y) noexcept nogil:
    """Return the inner product x'y, in every lane."""
    cdef Lanes total = times(0, x[0])
    cdef Py_ssize_t k
    cdef size_t a
    for k in range(size):
        for a in range(sizeof(Lanes) // sizeof(double)):
            total.lane[a] += x[k].lane[a] * y[k].lane[a]
    return total


cdef int solve_lanes(
    CutpointSystem system, Lanes *x, Lanes *work, double tolerance, double scale
) except -1 nogil:
    """Replace x by H^-1 x / (1 + damping). `work` is scratch space for three such vectors."""
    cdef Py_ssize_t k
    if system.tridiagonal:
        precondition(system, x, x)
    else:
        conjugate_gradients(system, x, work, tolerance, scale)
    for k in range(system.slots if system.damping else 0):
        x[k] = times(1 / (1 + system.damping), x[k])
    return 0


cdef int conjugate_gradients(
    CutpointSystem system, Lanes *x, Lanes *work, double tolerance, double scale
) except -1 nogil:
    """Replace x by H^-1 x, by preconditioned conjugate gradients.

    `norm2` is r' M^-1 r for the residual r. A lane stops once this is at most tolerance^2 times
    its first value, or times `scale` if that is larger.
    """
    cdef Py_ssize_t size = system.slots, width = sizeof(Lanes) // sizeof(double), k, a
    cdef Lanes *residual = work
    cdef Lanes *direction = work + size
    cdef Lanes *product = work + 2 * size
    cdef Lanes norm2, target, previous, step
    cdef bint done
    copy(x.lane, width * size, residual.lane)
    clear(x.lane, width * size)
    precondition(system, residual, direction)
    target = norm2 = inner(size, residual, direction)
    for a in range(width):
        target.lane[a] = max(tolerance * tolerance * max(norm2.lane[a], scale), 1e-26)
    for _ in range(MOST_ITERATIONS):
        done = True
        for a in range(width):
            done &= not norm2.lane[a] > target.lane[a]
        if done:
            return 0
        multiply(system, direction, product)
        step, previous = inner(size, direction, product), norm2
        for a in range(width):
            done = not (norm2.lane[a] > target.lane[a] and step.lane[a] > 0)
            step.lane[a] = 0 if done else norm2.lane[a] / step.lane[a]
        for k in range(size):
            for a in range(width):
                x[k].lane[a] += step.lane[a] * direction[k].lane[a]
                residual[k].lane[a] -= step.lane[a] * product[k].lane[a]
        precondition(system, residual, product)
        norm2 = inner(size, residual, product)
        for a in range(width):
            if step.lane[a] == 0:
                norm2.lane[a] = 0
            step.lane[a] = norm2.lane[a] / max(previous.lane[a], 1e-300)
        for k in range(size):
            for a in range(width):
                direction[k].lane[a] = product[k].lane[a] + step.lane[a] * direction[k].lane[a]
        poll(&system.work_done, 30 * width * system.rows.count)
    with gil:
        raise ValueError(
            "The equations of the cutpoints and absorbed effects did not converge. Absorb fewer "
            "factors, or keep only their well connected levels."
        )
