/* What the vector routines offer. simd.c defines them. */
#ifndef NBCREG_SIMD_H
#define NBCREG_SIMD_H

/* They round by adding and subtracting a constant, and let NaN reach the loss. */
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(_M_FP_FAST) || \
    (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "nbcreg gives wrong numbers under -ffast-math, -Ofast or /fp:fast. Remove it from CFLAGS."
#endif

#include <stddef.h>
#include <stdint.h>

#define BLOCK_ROWS 256
/* Not a power of two, so that a block's columns fall in different cache sets. */
#define BLOCK_STRIDE 264
#define COARSE_GROUP 64

#if defined(__GNUC__) && !defined(NBCREG_PLAIN_C)
#define PREFETCH(pointer) __builtin_prefetch(pointer, 0, 2)
#else
#define PREFETCH(pointer) ((void)0)
#endif

/* One block of rows. `rows` is a multiple of 8; rows of padding have weight 0. */
typedef struct {
    ptrdiff_t rows, thresholds;
    const double *index, *level, *weight, *cutpoint, *threshold_weight;
    double *row_slope, *row_curvature, *row_variance; /* by row, summed over thresholds */
    double *cut_slope, *cut_curvature;                /* by threshold, accumulated */
    double *slope, *curvature, *variance;             /* by threshold and row */
    double *below, *above;                            /* by threshold and row */
    double loss, misfit;
} RowBlock;

/* A column is `origin + step * codes`, but for errors whose squares, in steps, sum to
   `squared_error`. */
typedef struct {
    double origin, step, squared_error;
} Rounding;

/* Four columns (x - center) factor. */
typedef struct {
    const double *x[4];
    double center[4], factor[4];
} Four;

/* `count` columns, `stride` apart. */
typedef struct {
    double *data;
    ptrdiff_t count, stride;
} Columns;

typedef struct {
    const char *name;
    double (*sum)(ptrdiff_t, const double *);
    double (*dot)(ptrdiff_t, const double *, double, const double *);
    void (*add)(ptrdiff_t, const double *, double, double, double *);
    void (*dot_four)(ptrdiff_t, const Four *, const double *, double *);
    void (*add_four)(ptrdiff_t, const Four *, double *);
    void (*pack)(ptrdiff_t, const double *, double, double, double *);
    void (*multiply)(ptrdiff_t, const double *, const double *, double *);
    double (*spread)(ptrdiff_t, const double *, double, const double *);
    void (*cross)(ptrdiff_t, Columns, Columns, double *, ptrdiff_t, int);
    void (*observed)(RowBlock *);
    void (*expected)(RowBlock *);
    Rounding (*coarsen)(ptrdiff_t, const double *, int8_t *);
    double (*coarse_dot)(ptrdiff_t, const int8_t *, const int16_t *);
} Routines;

/* The routines of the given rank, slowest first, or NULL if this processor lacks them. */
const Routines *supported_routines(int rank);

#endif
