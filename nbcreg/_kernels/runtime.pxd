# Declarations for runtime.pyx, and small inline helpers that all kernels use.
# simd.h documents the structures and vector routines that are declared first.

from libc.stdint cimport int8_t, int16_t
from libc.string cimport memcpy, memset


cdef extern from "simd.h" nogil:
    enum:
        BLOCK_ROWS
        BLOCK_STRIDE
        COARSE_GROUP
        FLOAT64 "KIND_FLOAT64"
        FLOAT32 "KIND_FLOAT32"
        INT8 "KIND_INT8"
        UINT8 "KIND_UINT8"

    ctypedef struct RowBlock:
        Py_ssize_t rows, thresholds
        const double *index
        const double *level
        const double *weight
        const double *cutpoint
        const double *threshold_weight
        double *row_slope
        double *row_curvature
        double *row_variance
        double *cut_slope
        double *cut_curvature
        double *slope
        double *curvature
        double *variance
        double *below
        double *above
        double loss, misfit

    ctypedef struct Rounding:
        double origin, step, squared_error

    ctypedef struct Four:
        const double *x[4]
        double center[4]
        double factor[4]

    ctypedef struct Columns:
        double *data
        Py_ssize_t count, stride

    ctypedef struct Routines:
        const char *name
        double (*sum)(Py_ssize_t, const double *) noexcept nogil
        double (*dot)(Py_ssize_t, const double *, double, const double *) noexcept nogil
        void (*add)(Py_ssize_t, const double *, double, double, double *) noexcept nogil
        void (*dot_four)(Py_ssize_t, const Four *, const double *, double *) noexcept nogil
        void (*add_four)(Py_ssize_t, const Four *, double *) noexcept nogil
        void (*pack)(Py_ssize_t, const double *, double, double, double *) noexcept nogil
        void (*widen)(Py_ssize_t, const char *, Py_ssize_t, int, double *) noexcept nogil
        void (*multiply)(Py_ssize_t, const double *, const double *, double *) noexcept nogil
        double (*spread)(Py_ssize_t, const double *, double, const double *) noexcept nogil
        void (*cross)(Py_ssize_t, Columns, Columns, double *, Py_ssize_t, int) noexcept nogil
        void (*observed)(RowBlock *) noexcept nogil
        void (*expected)(RowBlock *) noexcept nogil
        Rounding (*coarsen)(Py_ssize_t, const double *, int8_t *) noexcept nogil
        double (*coarse_dot)(Py_ssize_t, const int8_t *, const int16_t *) noexcept nogil

    const Routines *supported_routines(int rank)
    void PREFETCH(const void *) noexcept nogil


# The vector routines of the instruction set in use.
cdef const Routines *simd


# Scratch memory that `reserve` grows. `data` is aligned, and the owner must free `memory`.
ctypedef struct Buffer:
    void *memory
    double *data
    Py_ssize_t capacity


cdef double *reserve(Buffer *buffer, Py_ssize_t count) except NULL nogil
cdef int check_signals() except -1 nogil


cdef inline double *carve(double **cursor, Py_ssize_t count) noexcept nogil:
    """Return the next `count` doubles of a scratch buffer, and move the cursor past them."""
    cursor[0] += count
    return cursor[0] - count


cdef inline void clear(double *values, Py_ssize_t count) noexcept nogil:
    """Set `count` values to 0."""
    memset(values, 0, count * sizeof(double))


cdef inline void copy(const double *source, Py_ssize_t count, double *target) noexcept nogil:
    """Copy `count` values from `source` to `target`, which must not overlap."""
    memcpy(target, source, count * sizeof(double))


cdef inline Py_ssize_t padded(Py_ssize_t rows) noexcept nogil:
    """Round `rows` up to a multiple of 8, the widest vector."""
    return (rows + 7) & ~7


cdef inline Columns block_columns(double *data, Py_ssize_t count) noexcept nogil:
    """Describe `count` columns of one block of rows, stored BLOCK_STRIDE apart."""
    cdef Columns columns
    columns.data, columns.count, columns.stride = data, count, BLOCK_STRIDE
    return columns


ctypedef struct Sum:
    # Accumulates a linear combination of columns in `out`. Columns wait until there are four,
    # so that `out` is read and written a quarter as often.
    Four four
    Py_ssize_t waiting, rows
    double *out


cdef inline void start_sum(Sum *total, Py_ssize_t rows, double *out) noexcept nogil:
    """Begin adding columns of length `rows` to `out`."""
    total.waiting, total.rows, total.out = 0, rows, out


cdef inline void add_to_sum(
    Sum *total, const double *x, double center, double factor
) noexcept nogil:
    """Add (x - center) * factor to the sum. x must stay unchanged until `finish_sum`."""
    cdef Py_ssize_t a = total.waiting
    total.four.x[a], total.four.center[a], total.four.factor[a] = x, center, factor
    total.waiting = (a + 1) % 4
    if a == 3:
        simd.add_four(total.rows, &total.four, total.out)


cdef inline void finish_sum(Sum *total) noexcept nogil:
    """Add the columns that are still waiting."""
    cdef Py_ssize_t a
    for a in range(total.waiting):
        simd.add(total.rows, total.four.x[a], total.four.center[a], total.four.factor[a], total.out)


cdef inline int poll(double *work_done, double operations) except -1 nogil:
    """Count `operations` in `work_done`, and check for Ctrl-C after every 1e8 of them.

    The check needs the GIL, so it must be rare or threads would queue for it.
    """
    work_done[0] += operations
    if work_done[0] > 1e8:
        work_done[0] = 0
        check_signals()
    return 0
