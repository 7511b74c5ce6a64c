/* The interface of the vector (SIMD) routines, the innermost loops of all kernels. simd.c compiles
   them, and runtime.pxd declares them for Cython. */
#ifndef NBCREG_SIMD_H
#define NBCREG_SIMD_H

/* The routines round by adding and subtracting a constant, and rely on NaN reaching the loss.
   Options that relax floating-point arithmetic would break both. */
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(_M_FP_FAST) || \
    (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "nbcreg gives wrong numbers under -ffast-math, -Ofast or /fp:fast. Remove it from CFLAGS."
#endif

#include <stddef.h>
#include <stdint.h>

/* Rows are processed in blocks of this many, so that intermediate results stay in the cache. */
#define BLOCK_ROWS 256
/* The distance between a block's columns in scratch memory. It is not a power of two, so that the
   columns fall in different cache sets. */
#define BLOCK_STRIDE 264
/* A column of one-byte codes is padded to a multiple of this many rows. */
#define COARSE_GROUP 64

#if defined(__GNUC__) && !defined(NBCREG_PLAIN_C)
#define PREFETCH(pointer) __builtin_prefetch(pointer, 0, 2)
#else
#define PREFETCH(pointer) ((void)0)
#endif

/* The inputs and outputs of the composite loss for one block of rows. `rows` is a multiple of 8,
   and rows of padding have weight 0. An array by threshold and row holds entry (k, i) at
   k * BLOCK_STRIDE + i. A "slope" is a first derivative of the loss, and a "curvature" is a second
   derivative. Both are in the index, except that `cut_` marks derivatives in the cutpoints.
   Outputs include the threshold weights, and all but `slope` and `above` the row weights too. */
typedef struct {
    ptrdiff_t rows, thresholds;
    /* Inputs: three by row, and two by threshold. `level` counts the thresholds reached. */
    const double *index, *level, *weight, *cutpoint, *threshold_weight;
    double *row_slope, *row_curvature, *row_variance; /* by row, summed over thresholds */
    double *cut_slope, *cut_curvature;                /* by threshold, accumulated */
    double *slope, *curvature, *variance;             /* by threshold and row */
    /* By threshold and row: f / (1 - F) and f / F at the cutpoint minus the index. The scores of
       thresholds k <= l have covariance below_k above_l, and `variance` sums that over l. */
    double *below, *above;
    /* Both are accumulated. `misfit` stays 0 only if every row is predicted perfectly. */
    double loss, misfit;
} RowBlock;

/* A rounded column is origin + step * codes. `squared_error` is the sum of its squared rounding
   errors, in units of `step`. */
typedef struct {
    double origin, step, squared_error;
} Rounding;

/* The types in which a dense column may be stored. A boolean is read as an unsigned byte. */
enum { KIND_FLOAT64, KIND_FLOAT32, KIND_INT8, KIND_UINT8 };

/* Four columns, each read as (x - center) * factor. */
typedef struct {
    const double *x[4];
    double center[4], factor[4];
} Four;

/* `count` columns whose starts are `stride` doubles apart. */
typedef struct {
    double *data;
    ptrdiff_t count, stride;
} Columns;

/* One instruction set's routines. simd_linear.h documents those from `sum` to `cross`,
   simd_probit.h the next two, and simd_coarse.h the last two. */
typedef struct {
    const char *name;
    double (*sum)(ptrdiff_t, const double *);
    double (*dot)(ptrdiff_t, const double *, double, const double *);
    void (*add)(ptrdiff_t, const double *, double, double, double *);
    void (*dot_four)(ptrdiff_t, const Four *, const double *, double *);
    void (*add_four)(ptrdiff_t, const Four *, double *);
    void (*pack)(ptrdiff_t, const double *, double, double, double *);
    void (*widen)(ptrdiff_t, const char *, ptrdiff_t, int, double *);
    void (*multiply)(ptrdiff_t, const double *, const double *, double *);
    double (*spread)(ptrdiff_t, const double *, double, const double *);
    void (*cross)(ptrdiff_t, Columns, Columns, double *, ptrdiff_t, int);
    void (*observed)(RowBlock *);
    void (*expected)(RowBlock *);
    Rounding (*coarsen)(ptrdiff_t, const double *, int8_t *);
    double (*coarse_dot)(ptrdiff_t, const int8_t *, const int16_t *);
} Routines;

/* Return the routines of rank 0 (portable), 1 (AVX2) or 2 (AVX-512), or NULL if this processor
   cannot run them. */
const Routines *supported_routines(int rank);

#endif
