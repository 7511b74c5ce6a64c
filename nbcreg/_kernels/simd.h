/* The vector routines, compiled once for each instruction set and chosen at run time. */
#ifndef NBCREG_SIMD_H
#define NBCREG_SIMD_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "probit_rational.h"

#define BLOCK_ROWS 256
/* Not a power of two, so that a block's columns fall in different cache sets. */
#define BLOCK_STRIDE 264
#define COARSE_GROUP 64
#define ROUNDER 6755399441055744.0 /* 1.5 * 2^52: adding it rounds to an integer */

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

typedef struct {
    double excess[BLOCK_ROWS], hazard[BLOCK_ROWS], denominator[BLOCK_ROWS], density[BLOCK_ROWS];
} __attribute__((aligned(64))) Tails;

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

#define JOIN_(a, b) a##_##b
#define JOIN(a, b) JOIN_(a, b)
#define QUOTE_(a) #a
#define QUOTE(a) QUOTE_(a)

#define ISA portable
#define TARGET
#define LANES 2
#define TILE 2
#include "simd_variant.h"

#if defined(__x86_64__)
#include <immintrin.h>

#define ISA avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#define TILE 2
#include "simd_variant.h"

#define ISA avx512
#define TARGET __attribute__((target("avx512f,avx512dq,avx512bw,avx2,fma")))
#define LANES 8
#define TILE 4
#include "simd_variant.h"
#endif

/* The routines of the given rank, slowest first, or NULL if this processor lacks them. */
static const Routines *supported_routines(int rank) {
    if (rank == 0) return &routines_portable;
#if defined(__x86_64__)
    __builtin_cpu_init();
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return NULL;
    if (rank == 1) return &routines_avx2;
    if (rank == 2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512bw"))
        return &routines_avx512;
#endif
    return NULL;
}

#endif
