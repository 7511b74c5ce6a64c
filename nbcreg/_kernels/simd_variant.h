/* The routines for one instruction set. simd.c includes this file once for each, after defining

     ISA      the name of the instruction set, which NAME appends to each routine's name
     TARGET   the attribute that lets the compiler use the instruction set
     LANES    the number of doubles in a vector
     TILE     the number of rows in a tile of the matrix product `cross`

   This file defines the type `vec` of LANES doubles, the type `bits` of their bit patterns, and
   the operations that simd_coarse.h, simd_linear.h and simd_probit.h are written in:

     AT(pointer)           the vector at that address, to read or to assign
     ALL(value)            a vector with that value in every lane
     LANE(v, a)            lane a of v
     AT_MOST(a, b)         a MASK of the lanes in which a <= b
     PICK(mask, yes, no)   `yes` in the lanes of the mask, and `no` in the others
     LESSER(a, b)          the minimum in each lane
     FUSED(a, b, c)        a * b + c with one rounding, where the processor has it */
#define NAME(name) JOIN(name, ISA)
#define vec NAME(vec)
#define bits NAME(bits)

#if LANES == 1
#define INLINE static inline
typedef double vec;
typedef uint64_t bits;
INLINE bits NAME(as_bits)(vec x) { bits b; memcpy(&b, &x, sizeof b); return b; }
INLINE vec NAME(as_vec)(bits b) { vec x; memcpy(&x, &b, sizeof x); return x; }
#define AS_BITS NAME(as_bits)
#define AS_VEC NAME(as_vec)
#define LANE(v, a) (v)
#else
#define INLINE static inline __attribute__((always_inline)) TARGET
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef uint64_t bits __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define AS_BITS(x) ((bits)(x))
#define AS_VEC(b) ((vec)(b))
#define LANE(v, a) (v)[a]
#endif

#define AT(pointer) (*(vec *)(pointer))
#define ALL(value) ((value) - (vec){0})

/* The compilers' vector extensions lack these operations, or compile them poorly. A NaN must reach
   the loss, so AT_MOST is true of a NaN, and LESSER returns a NaN in its second argument. */
#if LANES == 8
#define MASK __mmask8
#define AT_MOST(a, b) _mm512_cmp_pd_mask(a, b, _CMP_NGT_UQ)
#define PICK(mask, yes, no) _mm512_mask_blend_pd(mask, no, yes)
#define LESSER _mm512_min_pd
#define FUSED _mm512_fmadd_pd
#elif LANES == 4
#define MASK __m256d
#define AT_MOST(a, b) _mm256_cmp_pd(a, b, _CMP_NGT_UQ)
#define PICK(mask, yes, no) _mm256_blendv_pd(no, yes, mask)
#define LESSER _mm256_min_pd
#define FUSED _mm256_fmadd_pd
#elif LANES == 1
#define MASK int
#define AT_MOST(a, b) (!((a) > (b)))
#define PICK(mask, yes, no) ((mask) ? (yes) : (no))
#define LESSER(a, b) PICK(AT_MOST(b, a), b, a)
#else
#define MASK bits
#define AT_MOST(a, b) (~(bits)((a) > (b)))
#define PICK(mask, yes, no) ((vec)(((mask) & (bits)(yes)) | (~(mask) & (bits)(no))))
#define LESSER(a, b) PICK(AT_MOST(b, a), b, a)
#endif

/* Return the sum of the lanes of v. */
INLINE double NAME(total)(vec v) {
#if LANES == 8
    return _mm512_reduce_add_pd(v);
#elif LANES == 4
    return (v[0] + v[2]) + (v[1] + v[3]);
#elif LANES == 1
    return v;
#else
    return v[0] + v[1];
#endif
}

/* Set out[a] to the sum of the lanes of v[a], for four vectors at once. */
INLINE void NAME(totals)(const vec *v, double *out) {
#if LANES == 8
    vec low = _mm512_unpacklo_pd(v[0], v[1]) + _mm512_unpackhi_pd(v[0], v[1]);
    vec high = _mm512_unpacklo_pd(v[2], v[3]) + _mm512_unpackhi_pd(v[2], v[3]);
    vec both = _mm512_shuffle_f64x2(low, high, 0x88) + _mm512_shuffle_f64x2(low, high, 0xdd);
    both = _mm512_shuffle_f64x2(both, both, 0xd8);
    _mm256_storeu_pd(out, _mm512_castpd512_pd256(both) + _mm512_extractf64x4_pd(both, 1));
#elif LANES == 4
    vec low = _mm256_hadd_pd(v[0], v[1]), high = _mm256_hadd_pd(v[2], v[3]);
    AT(out) = _mm256_permute2f128_pd(low, high, 0x20) + _mm256_permute2f128_pd(low, high, 0x31);
#else
    for (int a = 0; a < 4; a++) out[a] = NAME(total)(v[a]);
#endif
}

#include "simd_coarse.h"
#include "simd_linear.h"
#include "simd_probit.h"

static const Routines NAME(routines) = {
    QUOTE(ISA),     NAME(sum),      NAME(dot),      NAME(add),        NAME(dot_four),
    NAME(add_four), NAME(pack),     NAME(widen),    NAME(multiply),   NAME(spread),
    NAME(cross),    NAME(observed), NAME(expected), NAME(coarsen),    NAME(coarse_dot),
};

#undef NAME
#undef vec
#undef bits
#undef INLINE
#undef AS_BITS
#undef AS_VEC
#undef LANE
#undef AT
#undef ALL
#undef MASK
#undef AT_MOST
#undef PICK
#undef LESSER
#undef FUSED
#undef ISA
#undef TARGET
#undef LANES
#undef TILE
