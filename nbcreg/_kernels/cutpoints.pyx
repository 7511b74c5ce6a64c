"""The full likelihood's Hessian in its cutpoints and absorbed effects, which is never built.

Slot 0 is minus infinity, the cutpoints follow, then plus infinity, then the effects. If each row
lies between neighbouring cutpoints and nothing is absorbed, the Hessian is tridiagonal. Otherwise
its tridiagonal part preconditions conjugate gradients, with the effects' diagonal or a `span` tree.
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


# Four vectors share the reading of the rows, and hide the latency of the recurrences.
ctypedef fused Lanes:
    One
    Four


@cython.final
cdef class CutpointSystem:
    """`low`, `high` and `effects` hold slots, all below `slots`."""

    def __init__(
        self, const int32_t[::1] low, const int32_t[::1] high, const int32_t[:, ::1] effects,
        Py_ssize_t n_cutpoints, Py_ssize_t slots, bint tridiagonal,
    ):
        cdef double[:, ::1] by_row = np.zeros((3, len(low))), by_slot = np.zeros((5, slots))
        self.held = low, high, effects, by_row, by_slot
        self.n_cutpoints, self.slots, self.tridiagonal = n_cutpoints, slots, tridiagonal
        self.rows.count, self.rows.factors = len(low), effects.shape[1]
        self.rows.low, self.rows.high = &low[0], &high[0]
        if self.rows.factors:
            self.rows.effects = &effects[0, 0]
        self.rows.top, self.rows.bottom = &by_row[0, 0], &by_row[1, 0]
        self.rows.stiffness = &by_row[2, 0]
        self.spring, self.values, self.link = &by_slot[0, 0], &by_slot[1, 0], &by_slot[2, 0]
        self.inverse_pivot, self.ridge = &by_slot[3, 0], &by_slot[4, 0]

    def __dealloc__(self):
        free(self.buffer.memory)

    def span(self, const int32_t[::1] order, const int32_t[::1] parent, const int32_t[::1] edge):
        """Precondition two factors by a spanning tree of their levels, which suits a long chain.

        All three number the effects. `order` lists parents before children, and `parent` is -1 at
        a root. `edge` gives the child at the end of each row's edge, or -1 if that is not in the tree.
        """
        self.order, self.parent, self.edge, self.has_tree = order, parent, edge, True
        return self

    def weigh(self, const double[::1] weights):
        """Make it the system of weighted least squares on the effects, for the two methods below."""
        copy(&weights[0], self.rows.count, self.rows.top)
        self.factorize()
        return self

    def weighted_residuals(self, double[::1, :] four):
        """Replace four columns of about unit variance by their residuals times the weights."""
        with nogil:
            self.respond(&four[0, 0], self.rows.count, 1e-8)

    def coefficients(self, const double[::1] values):
        cdef double[::1] nothing = np.zeros(self.rows.count)
        with nogil:
            clear(self.values, self.slots)
            self.push(self.rows.top, &nothing[0], &values[0])
            self.solve(1e-10, 0)
        return -np.asarray(<double[:self.slots]> self.values)[self.n_cutpoints + 2:]

    cdef void factorize(self) noexcept nogil:
        """Eliminate as along a chain of springs, in which no large terms are subtracted."""
        cdef Rows rows = self.rows
        cdef double *ground = self.inverse_pivot
        cdef double carried = 0
        cdef Py_ssize_t i, f, k
        clear(ground, self.slots)
        copy(self.spring, self.slots, self.link)
        for i in range(rows.count):
            if rows.high[i] == rows.low[i] + 1:
                self.link[rows.low[i]] += rows.stiffness[i]
            else:
                ground[rows.high[i]] += rows.stiffness[i]
                ground[rows.low[i]] += rows.stiffness[i]
            ground[rows.high[i]] += rows.top[i]
            ground[rows.low[i]] += rows.bottom[i]
            for f in range(rows.factors):
                ground[rows.effects[i * rows.factors + f]] += rows.top[i] + rows.bottom[i]
        ground[0] = ground[self.n_cutpoints + 1] = 0
        for k in range(1, self.n_cutpoints + 1):
            carried += ground[k]
            ground[k] = 1 / max(carried + self.link[k], 1e-18)
            carried *= self.link[k] * ground[k]
        for k in range(self.n_cutpoints + 2, self.slots):
            # A constant can pass between factors. The ridge holds it still.
            self.ridge[k] = 1e-11 * ground[k] + 1e-18
            ground[k] = 1 / (ground[k] + self.ridge[k])
        if self.has_tree:
            self.factorize_tree()

    cdef void factorize_tree(self) noexcept nogil:
        """A root is held by its own diagonal, and every other level by its parent alone."""
        cdef double *link = self.link + self.n_cutpoints + 2
        cdef double *inverse = self.inverse_pivot + self.n_cutpoints + 2
        cdef Py_ssize_t i, k
        for i in range(self.rows.count):
            if self.edge[i] >= 0:
                link[self.edge[i]] += self.rows.top[i] + self.rows.bottom[i]
        for i in range(self.order.shape[0]):
            k = self.order[i]
            if self.parent[k] >= 0:
                # An edge whose rows have no curvature must not cut the chain.
                link[k] = max(link[k], 1e-3 / inverse[k])
                inverse[k] = 1 / link[k]

    cdef void push(self, const double *upper, const double *lower, const double *by) noexcept nogil:
        """Add to `values` the rows' forces on their two cutpoints, each times `by` unless NULL."""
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
        """Return the length of `values` in the preconditioner's metric."""
        cdef double *scaled = reserve(&self.buffer, self.slots)
        precondition(self, <One *> self.values, <One *> scaled)
        return sqrt(max(simd.dot(self.slots, self.values, 0, scaled), 0.0))

    cdef int solve(self, double tolerance, double scale) except -1 nogil:
        """Stop at `tolerance` of the right side's length, or of `scale` if that is more."""
        cdef One *work = <One *> reserve(&self.buffer, 3 * self.slots)
        return solve_lanes(self, <One *> self.values, work, tolerance, scale)

    cdef int respond(self, double *four, Py_ssize_t stride, double tolerance) except -1 nogil:
        """Turn four changes of the index into the rows' forces on it, once the slots have moved."""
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
        return poll(&self.spent, 100 * rows.count)


cdef inline void fetch_ahead(const Rows *rows, Py_ssize_t i, const Four *slot) noexcept nogil:
    """The rows meet their cutpoints in no order, and a million of those outgrow the cache."""
    i = min(i + 24, rows.count - 1)
    PREFETCH(slot + rows.low[i])
    PREFETCH(slot + rows.high[i])


cdef inline void add_lanes(Lanes *out, double factor, Lanes x) noexcept nogil:
    cdef size_t a
    for a in range(sizeof(Lanes) // sizeof(double)):
        out.lane[a] += factor * x.lane[a]


cdef inline Lanes times(double factor, Lanes x) noexcept nogil:
    cdef size_t a
    for a in range(sizeof(Lanes) // sizeof(double)):
        x.lane[a] *= factor
    return x


cdef void precondition(CutpointSystem system, Lanes *right, Lanes *out) noexcept nogil:
    """`out` may be `right`."""
    cdef const double *link = system.link
    cdef const double *inverse = system.inverse_pivot
    cdef Py_ssize_t k
    cdef Lanes running = times(0, right[0]), value
    out[0] = running
    for k in range(1, system.n_cutpoints + 1):
        value = times(inverse[k], right[k])
        add_lanes(&value, link[k - 1] * inverse[k], running)
        out[k] = running = value
    for k in range(system.n_cutpoints - 1, 0, -1):
        value = out[k]
        add_lanes(&value, link[k] * inverse[k], running)
        out[k] = running = value
    if system.has_tree:
        k = system.n_cutpoints + 2
        out[k - 1] = times(0, right[0])
        along_tree(system, right + k, out + k, inverse + k)
        return
    for k in range(system.n_cutpoints + 1, system.slots):
        out[k] = times(inverse[k], right[k])


cdef void along_tree(
    CutpointSystem system, Lanes *right, Lanes *out, const double *inverse
) noexcept nogil:
    """A row holds the sum of its two levels, so a force changes sign from child to parent."""
    cdef Py_ssize_t count = system.order.shape[0], i, k
    for k in range(count):
        out[k] = right[k]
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
    cdef Py_ssize_t k, factors = system.rows.factors
    cdef Lanes gap
    for k in range(system.slots):
        out[k] = times(system.ridge[k], x[k])
    for k in range(1, system.n_cutpoints):
        gap = x[k + 1]
        add_lanes(&gap, -1, x[k])
        add_lanes(out + k + 1, system.spring[k], gap)
        add_lanes(out + k, -system.spring[k], gap)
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
    cdef Py_ssize_t size = system.slots, width = sizeof(Lanes) // sizeof(double), k, a
    cdef Lanes *residual = work
    cdef Lanes *direction = work + size
    cdef Lanes *product = work + 2 * size
    cdef Lanes energy, enough, previous, length
    cdef bint done
    copy(x.lane, width * size, residual.lane)
    clear(x.lane, width * size)
    precondition(system, residual, direction)
    enough = energy = inner(size, residual, direction)
    for a in range(width):
        enough.lane[a] = max(tolerance * tolerance * max(energy.lane[a], scale), 1e-26)
    for _ in range(MOST_ITERATIONS):
        done = True
        for a in range(width):
            done &= not energy.lane[a] > enough.lane[a]
        if done:
            return 0
        multiply(system, direction, product)
        length, previous = inner(size, direction, product), energy
        for a in range(width):
            done = not (energy.lane[a] > enough.lane[a] and length.lane[a] > 0)
            length.lane[a] = 0 if done else energy.lane[a] / length.lane[a]
        for k in range(size):
            for a in range(width):
                x[k].lane[a] += length.lane[a] * direction[k].lane[a]
                residual[k].lane[a] -= length.lane[a] * product[k].lane[a]
        precondition(system, residual, product)
        energy = inner(size, residual, product)
        for a in range(width):
            if length.lane[a] == 0:
                energy.lane[a] = 0
            length.lane[a] = energy.lane[a] / max(previous.lane[a], 1e-300)
        for k in range(size):
            for a in range(width):
                direction[k].lane[a] = product[k].lane[a] + length.lane[a] * direction[k].lane[a]
        poll(&system.spent, 30 * width * system.rows.count)
    with gil:
        raise ValueError(
            "The equations of the cutpoints and absorbed effects did not converge. Absorb fewer "
            "factors, or keep only their well connected levels."
        )
