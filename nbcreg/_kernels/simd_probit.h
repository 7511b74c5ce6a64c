/* The probit loss -log Phi and its derivatives for a block of rows, without branches. These are
   the vector forms of `Link.observed` and `Link.expected` in links.pyx. simd_variant.h includes
   this file and defines its macros.

   For t >= 0, write e = phi(t) for the normal density, h = e / Phi(-t) for the hazard, and
   D = h - t for the hazard's excess over t. probit_rational.h approximates D by a ratio of two
   polynomials. Everything else follows from e and h: Phi(-t) = e / h and Phi(t) = (h - e) / h,
   and the inverse Mills ratio m = phi / Phi is m(-t) = h and m(t) = e h / (h - e). */

#define LOG_2PI 1.83787706640934548356
#define LN2_HIGH 6.93147180369123816490e-01
#define LN2_LOW 1.90821492927058770002e-10

/* Return |x|, by clearing the sign bit. */
INLINE vec NAME(magnitude)(vec x) { return AS_VEC(AS_BITS(x) & 0x7fffffffffffffffULL); }

/* Return phi(t) for t >= 0, by writing -t^2 / 2 = twos log 2 + r and using a polynomial in r.
   The result is 0 beyond 35.5, which keeps the callers clear of slow subnormal numbers. */
INLINE vec NAME(density)(vec t) {
    vec half = -0.5 * t, shifted = (half * t) * 1.4426950408889634 + ROUNDER;
    vec twos = shifted - ROUNDER;
    /* Rounding t^2 would cost three digits at t = 35. */
#ifdef FUSED
    vec r = FUSED(half, t, twos * -LN2_HIGH) - twos * LN2_LOW;
#else
    vec top = AS_VEC(AS_BITS(t) & 0xfffffffff8000000ULL); /* squares exactly */
    vec r = (-0.5 * top * top - twos * LN2_HIGH) - (twos * LN2_LOW + 0.5 * (t - top) * (t + top));
#endif
    vec value = ALL(DENSITY[0]);
#pragma GCC unroll 16
    for (int j = 1; j < DENSITY_TERMS; j++) value = value * r + DENSITY[j];
    return PICK(AT_MOST(t, ALL(35.5)), AS_VEC(AS_BITS(value) + (AS_BITS(shifted) << 52)), ALL(0.0));
}

/* Return log x for a positive x that is not subnormal. With x = 2^twos f, log f comes from the
   series of 2 atanh((f - 1) / (f + 1)). */
INLINE vec NAME(logarithm)(vec x) {
    bits exponent = (AS_BITS(x) + 0x00095f6200000000ULL) >> 52; /* puts f within sqrt 2 of 1 */
    vec f = AS_VEC(AS_BITS(x) - ((exponent - 1023) << 52));
    vec twos = AS_VEC(exponent | 0x4330000000000000ULL) - (4503599627370496.0 + 1023);
    vec s = (f - 1.0) / (f + 1.0), s2 = s * s, series = ALL(1.0 / 21);
#pragma GCC unroll 10
    for (int j = 19; j >= 1; j -= 2) series = series * s2 + 1.0 / j;
    return twos * LN2_HIGH + (twos * LN2_LOW + 2.0 * s * series);
}

/* Fill `tails` at t = |index - cutpoint| for each row: phi(t), the numerators of D(t) and h(t),
   and their common denominator. The callers fold that into the one division that they need.
   Capping t prevents overflow, and is harmless because h D is 1 to rounding beyond the cap. */
INLINE void NAME(tails)(const RowBlock *block, double cutpoint, Tails *tails) {
    const double *index = block->index;
    const ptrdiff_t rows = block->rows;
    for (ptrdiff_t i = 0; i < rows; i += LANES) {
        vec t = LESSER(ALL(1e15), NAME(magnitude)(AT(index + i) - cutpoint));
        vec over = ALL(EXCESS_OVER[0]), under = t + EXCESS_UNDER[0];
#pragma GCC unroll 16
        for (int j = 1; j < EXCESS_DEGREE; j++)
            over = over * t + EXCESS_OVER[j], under = under * t + EXCESS_UNDER[j];
        AT(tails->excess + i) = over;
        AT(tails->hazard + i) = t * under + over;
        AT(tails->denominator + i) = under;
        AT(tails->density + i) = NAME(density)(t);
    }
}

/* Add the block's loss, and fill in its first and second derivatives.

   A row on the correct side of a threshold has the loss log(1 / Phi(t)). On the wrong side it has
   log h + (t^2 + log 2 pi) / 2. The arguments of the logarithms are multiplied over thresholds, so
   that few logarithms are needed. `misfit` sums the other part, and is 0 only under separation. */
static TARGET void NAME(observed)(RowBlock *block) {
    const RowBlock b = *block;
    Tails tails;
    double product[BLOCK_ROWS] ON_CACHE_LINE;
    vec logs = {0}, misfit = {0};
    for (ptrdiff_t i = 0; i < b.rows; i += LANES) {
        AT(b.row_slope + i) = AT(b.row_curvature + i) = ALL(0.0);
        AT(product + i) = ALL(1.0);
    }
    for (ptrdiff_t k = 0; k < b.thresholds; k++) {
        const double w = b.threshold_weight[k], cutpoint = b.cutpoint[k];
        vec slopes = {0}, curvatures = {0};
        NAME(tails)(&b, cutpoint, &tails);
        for (ptrdiff_t i = 0; i < b.rows; i += LANES) {
            vec sign = PICK(AT_MOST(AT(b.level + i), ALL((double)k)), ALL(1.0), ALL(-1.0));
            vec shortfall = sign * (AT(b.index + i) - cutpoint); /* minus the margin */
            vec e = AT(tails.density + i), under = AT(tails.denominator + i);
            vec h = AT(tails.hazard + i), weight = w * AT(b.weight + i);
            MASK wrong = AT_MOST(ALL(0.0), shortfall);
            /* D on the wrong side of the threshold, and 1 / Phi(t) on the right side. */
            vec ratio = PICK(wrong, AT(tails.excess + i), h) / PICK(wrong, under, h - e * under);
            vec mills = PICK(wrong, shortfall + ratio, e * ratio), slope = sign * mills;
            vec curvature =
                weight * LESSER(ALL(1.0), mills * PICK(wrong, ratio, mills - shortfall));
            AT(product + i) *= PICK(wrong, mills, ratio);
            misfit += weight * PICK(wrong, shortfall * shortfall + LOG_2PI, ALL(0.0));
            AT(b.slope + k * BLOCK_STRIDE + i) = w * slope;
            AT(b.curvature + k * BLOCK_STRIDE + i) = curvature;
            AT(b.row_slope + i) += weight * slope;
            AT(b.row_curvature + i) += curvature;
            slopes += weight * slope;
            curvatures += curvature;
        }
        b.cut_slope[k] -= NAME(total)(slopes);
        b.cut_curvature[k] += NAME(total)(curvatures);
        /* Thresholds of equal weight share one logarithm, 20 at most against overflow. */
        if (k + 1 < b.thresholds && b.threshold_weight[k + 1] == w && k % 20 != 19) continue;
        for (ptrdiff_t i = 0; i < b.rows; i += LANES) {
            logs += w * AT(b.weight + i) * NAME(logarithm)(AT(product + i));
            AT(product + i) = ALL(1.0);
        }
    }
    block->misfit += NAME(total)(0.5 * misfit);
    block->loss += NAME(total)(logs + 0.5 * misfit);
}

/* Fill in the block's expected curvatures and score variances. The scores of thresholds k <= l
   have covariance below_k above_l. The first loop sums that over the earlier thresholds, and the
   second over the later ones. */
static TARGET void NAME(expected)(RowBlock *block) {
    const RowBlock b = *block;
    Tails tails;
    double running[BLOCK_ROWS] ON_CACHE_LINE;
    for (ptrdiff_t i = 0; i < b.rows; i += LANES)
        AT(b.row_curvature + i) = AT(b.row_variance + i) = AT(running + i) = ALL(0.0);
    for (ptrdiff_t k = 0; k < b.thresholds; k++) {
        const double w = b.threshold_weight[k];
        vec curvatures = {0};
        NAME(tails)(&b, b.cutpoint[k], &tails);
        for (ptrdiff_t i = 0; i < b.rows; i += LANES) {
            const ptrdiff_t at = k * BLOCK_STRIDE + i;
            vec eta = AT(b.index + i) - b.cutpoint[k], e = AT(tails.density + i);
            vec h = NAME(magnitude)(eta) + AT(tails.excess + i) / AT(tails.denominator + i);
            vec small = e * (h / (h - e));
            MASK negative = AT_MOST(eta, ALL(0.0));
            vec below = w * AT(b.weight + i) * PICK(negative, h, small);
            vec above = PICK(negative, small, h);
            AT(running + i) += below;
            AT(b.below + at) = below;
            AT(b.above + at) = w * above;
            AT(b.curvature + at) = below * above;
            AT(b.variance + at) = AT(running + i) * w * above;
            AT(b.row_curvature + i) += below * above;
            curvatures += below * above;
        }
        b.cut_curvature[k] += NAME(total)(curvatures);
    }
    for (ptrdiff_t i = 0; i < b.rows; i += LANES) {
        vec later = {0}, sum = {0};
        for (ptrdiff_t k = b.thresholds - 1; k >= 0; k--) {
            const ptrdiff_t at = k * BLOCK_STRIDE + i;
            AT(b.variance + at) += AT(b.below + at) * later;
            sum += AT(b.variance + at);
            later += AT(b.above + at);
        }
        AT(b.row_variance + i) = sum;
    }
}
