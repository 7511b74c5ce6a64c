/* One instruction set's routines. simd.h defines ISA, TARGET, LANES and TILE first. */
#define NAME(name) JOIN(name, ISA)
#define vec NAME(vec)
#define bits NAME(bits)
#define INLINE static inline __attribute__((always_inline)) TARGET

typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef uint64_t bits __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#define AT(pointer) (*(vec *)(pointer))
#define ALL(value) ((value) - (vec){0})
#define PICK(mask, yes, no) \
    ((vec)(((bits)(mask) & (bits)(yes)) | (~(bits)(mask) & (bits)(no))))

INLINE double NAME(total)(vec v) {
#if LANES == 8
    return ((v[0] + v[4]) + (v[2] + v[6])) + ((v[1] + v[5]) + (v[3] + v[7]));
#elif LANES == 4
    return (v[0] + v[2]) + (v[1] + v[3]);
#else
    return v[0] + v[1];
#endif
}

#include "simd_linear.h"
#include "simd_probit.h"

static const Routines NAME(routines) = {
    QUOTE(ISA),   NAME(dot),   NAME(add),      NAME(pack),     NAME(multiply),
    NAME(spread), NAME(cross), NAME(observed), NAME(expected),
};

#undef NAME
#undef vec
#undef bits
#undef INLINE
#undef AT
#undef ALL
#undef PICK
#undef ISA
#undef TARGET
#undef LANES
#undef TILE
