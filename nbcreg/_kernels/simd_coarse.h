/* Columns rounded to one byte an entry, for coarse.pyx. simd_variant.h includes this file and
   defines its macros. The compiler vectorizes the loops over integers. */

/* Round the n values of x to `codes` from -127 to 127, spread evenly over the range of x, and
   return the origin, step and error of that rounding. */
static TARGET Rounding NAME(coarsen)(ptrdiff_t n, const double *x, int8_t *restrict codes) {
    vec least = ALL(x[0]), negated_most = ALL(-x[0]), squares = {0};
    double low = x[0], high = x[0], rounded[BLOCK_ROWS];
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES) {
        least = LESSER(least, AT(x + i));
        negated_most = LESSER(negated_most, -AT(x + i));
    }
    for (; i < n; i++) low = x[i] < low ? x[i] : low, high = x[i] > high ? x[i] : high;
    for (int a = 0; a < LANES; a++) {
        low = LANE(least, a) < low ? LANE(least, a) : low;
        high = -LANE(negated_most, a) > high ? -LANE(negated_most, a) : high;
    }
    Rounding rounding = {0.5 * low + 0.5 * high, 0, 0};
    /* The midpoint is rounded too, so measure the farther end. */
    const double up = high - rounding.origin, down = rounding.origin - low;
    rounding.step = (up > down ? up : down) / 127 + 1e-300;
    const double inverse = 1 / rounding.step;
    for (ptrdiff_t first = 0; first < n; first += BLOCK_ROWS) {
        const ptrdiff_t rows = n - first < BLOCK_ROWS ? n - first : BLOCK_ROWS;
        for (i = 0; i + LANES <= rows; i += LANES) {
            PREFETCH(x + n + first + i); /* the next column */
            vec exact = (AT(x + first + i) - rounding.origin) * inverse;
            AT(rounded + i) = (exact + ROUNDER) - ROUNDER;
            squares += (exact - AT(rounded + i)) * (exact - AT(rounded + i));
        }
        for (; i < rows; i++) {
            double exact = (x[first + i] - rounding.origin) * inverse;
            rounded[i] = (exact + ROUNDER) - ROUNDER;
            rounding.squared_error += (exact - rounded[i]) * (exact - rounded[i]);
        }
        for (i = 0; i < rows; i++) codes[first + i] = (int8_t)(int32_t)rounded[i];
    }
    rounding.squared_error += NAME(total)(squares);
    return rounding;
}

/* Return sum x[i] y[i] exactly. `n` is a multiple of COARSE_GROUP. The sum runs in chunks of 512
   products, which cannot overflow 32 bits. */
static TARGET double NAME(coarse_dot)(ptrdiff_t n, const int8_t *x, const int16_t *y) {
    int64_t total = 0;
    for (ptrdiff_t first = 0; first < n; first += 512) {
        const ptrdiff_t rows = (n - first < 512 ? n - first : 512) & -COARSE_GROUP;
        int32_t sum = 0;
        for (ptrdiff_t i = 0; i < rows; i++) sum += (int16_t)x[first + i] * y[first + i];
        total += sum;
    }
    return (double)total;
}
