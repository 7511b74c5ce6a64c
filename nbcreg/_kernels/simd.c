/* Compiles the vector routines of simd.h once for each instruction set, by including
   simd_variant.h with different macros. runtime.pyx chooses among the versions at import. */
#include "simd.h"

#include "probit_rational.h"

#define ROUNDER 6755399441055744.0 /* 1.5 * 2^52: adding it rounds to an integer */

/* Without GNU's vector extensions, as under MSVC, a vector is one double in standard C. */
#if defined(__GNUC__) && !defined(NBCREG_PLAIN_C)
#define VECTORS
#define ON_CACHE_LINE __attribute__((aligned(64)))
#else
#include <string.h>
#define ON_CACHE_LINE
#endif

/* The normal tails of one block of rows at one threshold, which simd_probit.h defines. */
typedef struct {
    double excess[BLOCK_ROWS], hazard[BLOCK_ROWS], denominator[BLOCK_ROWS], density[BLOCK_ROWS];
} ON_CACHE_LINE Tails;

#define JOIN_(a, b) a##_##b
#define JOIN(a, b) JOIN_(a, b)
#define QUOTE_(a) #a
#define QUOTE(a) QUOTE_(a)

#define ISA portable
#define TARGET
#ifdef VECTORS
#define LANES 2 /* SSE2 or NEON */
#else
#define LANES 1
#endif
#define TILE 2
#include "simd_variant.h"

#if defined(__x86_64__) && defined(VECTORS)
#include <immintrin.h>

#define ISA avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#define TILE 3
#include "simd_variant.h"

#define ISA avx512
#define TARGET __attribute__((target("avx512f,avx512dq,avx512bw,avx2,fma")))
#define LANES 8
#define TILE 4
#include "simd_variant.h"
#endif

const Routines *supported_routines(int rank) {
    if (rank == 0) return &routines_portable;
#if defined(__x86_64__) && defined(VECTORS)
    __builtin_cpu_init();
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return NULL;
    if (rank == 1) return &routines_avx2;
    if (rank == 2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512bw"))
        return &routines_avx512;
#endif
    return NULL;
}
