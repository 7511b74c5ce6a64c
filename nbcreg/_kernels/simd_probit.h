/* The probit loss -log Phi and its derivatives, without branches.

   For t >= 0 let e = phi(t), D = phi(t) / Phi(-t) - t and h = t + D. Then Phi(-t) = e / h,
   Phi(t) = (h - e) / h, and the inverse Mills ratios are m(-t) = h and m(t) = e h / (h - e). */

#define LOG_ROOT_2PI 0.91893853320467274178
#define LN2_HIGH 6.93147180369123816490e-01
#define LN2_LOW 1.90821492927058770002e-10
#define ROUNDER 6755399441055744.0 /* 1.5 * 2^52: adding it rounds to an integer */

INLINE vec NAME(magnitude)(vec x) { return (vec)((bits)x & 0x7fffffffffffffffULL); }

/* D(t), as four interleaved Horner chains: one long chain would wait on its own latency. */
INLINE vec NAME(excess)(vec t) {
    vec u = 1.0 / (t + EXCESS_SHIFT), v = 1.0 - 2.0 * EXCESS_SHIFT * u;
    vec v2 = v * v, v4 = v2 * v2, chain[4];
    for (int c = 0; c < 4; c++) chain[c] = ALL(EXCESS[EXCESS_TERMS - 4 + c]);
#pragma GCC unroll 8
    for (int j = EXCESS_TERMS - 8; j >= 0; j -= 4)
        for (int c = 0; c < 4; c++) chain[c] = chain[c] * v4 + EXCESS[j + c];
    return u * ((chain[0] + v * chain[1]) + v2 * (chain[2] + v * chain[3]));
}

/* phi(t). It is 0 past 35.5, which keeps the callers' products clear of slow subnormals. */
INLINE vec NAME(density)(vec t) {
    bits inside = (bits)(t < 35.5);
    t = (vec)((bits)t & inside);
    /* The top half of t squares exactly; rounding t^2 would cost three digits at t = 35. */
    vec top = (vec)((bits)t & 0xfffffffff8000000ULL), power = -0.5 * top * top;
    vec shifted = power * 1.4426950408889634 + ROUNDER, twos = shifted - ROUNDER;
    vec r = (power - twos * LN2_HIGH) - (twos * LN2_LOW + 0.5 * (t - top) * (t + top));
    vec r2 = r * r, even = ALL(1.0 / 479001600), odd = ALL(1.0 / 39916800);
    even = even * r2 + 1.0 / 3628800, odd = odd * r2 + 1.0 / 362880;
    even = even * r2 + 1.0 / 40320, odd = odd * r2 + 1.0 / 5040;
    even = even * r2 + 1.0 / 720, odd = odd * r2 + 1.0 / 120;
    even = even * r2 + 1.0 / 24, odd = odd * r2 + 1.0 / 6;
    even = even * r2 + 0.5, odd = odd * r2 + 1.0;
    vec value = 0.3989422804014327 * (even * r2 + odd * r + 1.0);
    return (vec)(((bits)value + ((bits)shifted << 52)) & inside);
}

/* log x for a positive normal x, by the series of 2 atanh((f - 1) / (f + 1)). */
INLINE vec NAME(logarithm)(vec x) {
    bits exponent = ((bits)x + 0x00095f6200000000ULL) >> 52; /* puts f within sqrt 2 of 1 */
    vec f = (vec)((bits)x - ((exponent - 1023) << 52));
    vec twos = (vec)(exponent | 0x4330000000000000ULL) - (4503599627370496.0 + 1023);
    vec s = (f - 1.0) / (f + 1.0), s2 = s * s, series = ALL(1.0 / 21);
#pragma GCC unroll 10
    for (int j = 19; j >= 1; j -= 2) series = series * s2 + 1.0 / j;
    return twos * LN2_HIGH + (twos * LN2_LOW + 2.0 * s * series);
}

/* Short separate loops overlap in the pipeline better than one long one. */
INLINE void NAME(tails)(const RowBlock *block, double cutpoint, double *excess,
                        double *density) {
    const double *index = block->index;
    const ptrdiff_t rows = block->rows;
    for (ptrdiff_t i = 0; i < rows; i += LANES)
        AT(excess + i) = NAME(excess)(NAME(magnitude)(AT(index + i) - cutpoint));
    for (ptrdiff_t i = 0; i < rows; i += LANES)
        AT(density + i) = NAME(density)(NAME(magnitude)(AT(index + i) - cutpoint));
}

/* The loss and its derivatives in the index. `slope` leaves the row weights out.
   `misfit` is the share of the loss's quadratic part, which is 0 only under separation. */
static TARGET void NAME(observed)(RowBlock *block) {
    const RowBlock b = *block;
    double excess[BLOCK_ROWS] __attribute__((aligned(64)));
    double density[BLOCK_ROWS] __attribute__((aligned(64)));
    double over[BLOCK_ROWS] __attribute__((aligned(64)));
    double under[BLOCK_ROWS] __attribute__((aligned(64)));
    vec logs = {0}, misfit = {0};
    for (ptrdiff_t i = 0; i < b.rows; i += LANES) {
        AT(b.row_slope + i) = AT(b.row_curvature + i) = ALL(0.0);
        AT(over + i) = AT(under + i) = ALL(1.0);
    }
    for (ptrdiff_t k = 0; k < b.thresholds; k++) {
        const double w = b.threshold_weight[k], cutpoint = b.cutpoint[k];
        vec slopes = {0}, curvatures = {0};
        NAME(tails)(&b, cutpoint, excess, density);
        for (ptrdiff_t i = 0; i < b.rows; i += LANES) {
            bits flip = (bits)(AT(b.level + i) <= (double)k) & 0x8000000000000000ULL;
            vec margin = (vec)((bits)(AT(b.index + i) - cutpoint) ^ flip);
            vec t = NAME(magnitude)(margin), d = AT(excess + i), e = AT(density + i);
            vec h = t + d, weight = AT(b.weight + i);
            bits wrong = (bits)(margin <= 0.0);
            vec mills = PICK(wrong, h, e * (h / (h - e)));
            vec curvature = (w * weight) * mills * PICK(wrong, d, mills + t);
            vec slope = (vec)((bits)(-w * mills) ^ flip);
            AT(over + i) *= h;
            AT(under + i) *= PICK(wrong, ALL(1.0), h - e);
            misfit += (w * weight) * (vec)(wrong & (bits)(0.5 * t * t + LOG_ROOT_2PI));
            AT(b.slope + k * BLOCK_STRIDE + i) = slope;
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
            logs += w * AT(b.weight + i) * NAME(logarithm)(AT(over + i) / AT(under + i));
            AT(over + i) = AT(under + i) = ALL(1.0);
        }
    }
    block->misfit += NAME(total)(misfit);
    block->loss += NAME(total)(logs + misfit);
}

/* The expected curvature, and the row sums of the score's covariance across thresholds,
   whose entry k <= l is below_k above_l. `below` carries the row weights. */
static TARGET void NAME(expected)(RowBlock *block) {
    const RowBlock b = *block;
    double excess[BLOCK_ROWS] __attribute__((aligned(64)));
    double density[BLOCK_ROWS] __attribute__((aligned(64)));
    double running[BLOCK_ROWS] __attribute__((aligned(64)));
    for (ptrdiff_t i = 0; i < b.rows; i += LANES)
        AT(b.row_curvature + i) = AT(b.row_variance + i) = AT(running + i) = ALL(0.0);
    for (ptrdiff_t k = 0; k < b.thresholds; k++) {
        const double w = b.threshold_weight[k];
        vec curvatures = {0};
        NAME(tails)(&b, b.cutpoint[k], excess, density);
        for (ptrdiff_t i = 0; i < b.rows; i += LANES) {
            const ptrdiff_t at = k * BLOCK_STRIDE + i;
            vec eta = AT(b.index + i) - b.cutpoint[k], e = AT(density + i);
            vec h = NAME(magnitude)(eta) + AT(excess + i), small = e * (h / (h - e));
            bits positive = (bits)(eta > 0.0);
            vec below = w * AT(b.weight + i) * PICK(positive, small, h);
            vec above = PICK(positive, h, small);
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
