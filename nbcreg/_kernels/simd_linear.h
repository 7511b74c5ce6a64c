/* Sums and products of columns of length n. simd_variant.h includes this file and defines its
   macros. Columns are centred as they are read, so that the design is stored once, as given.
   BLAS is not used, because its threads would compete with ours and change the order of sums. */

/* Return sum x[i]. */
static TARGET double NAME(sum)(ptrdiff_t n, const double *x) {
    vec a = {0}, b = {0};
    ptrdiff_t i = 0;
    for (; i + 2 * LANES <= n; i += 2 * LANES) a += AT(x + i), b += AT(x + i + LANES);
    double sum = NAME(total)(a + b);
    for (; i < n; i++) sum += x[i];
    return sum;
}

/* Return sum (x[i] - center) y[i]. */
static TARGET double NAME(dot)(ptrdiff_t n, const double *x, double center, const double *y) {
    vec a = {0}, b = {0}, c = {0}, d = {0};
    ptrdiff_t i = 0;
    for (; i + 4 * LANES <= n; i += 4 * LANES) {
        a += (AT(x + i) - center) * AT(y + i);
        b += (AT(x + i + LANES) - center) * AT(y + i + LANES);
        c += (AT(x + i + 2 * LANES) - center) * AT(y + i + 2 * LANES);
        d += (AT(x + i + 3 * LANES) - center) * AT(y + i + 3 * LANES);
    }
    for (; i + LANES <= n; i += LANES) a += (AT(x + i) - center) * AT(y + i);
    double sum = NAME(total)((a + b) + (c + d));
    for (; i < n; i++) sum += (x[i] - center) * y[i];
    return sum;
}

/* Set out[a] = factor[a] sum (x[a][i] - center[a]) y[i] for four columns, reading y only once. */
static TARGET void NAME(dot_four)(ptrdiff_t n, const Four *four, const double *y, double *out) {
    const Four f = *four;
    vec sum[4] = {ALL(0.0), ALL(0.0), ALL(0.0), ALL(0.0)};
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES)
        for (int a = 0; a < 4; a++) sum[a] += (AT(f.x[a] + i) - f.center[a]) * AT(y + i);
    double totals[4];
    NAME(totals)(sum, totals);
    for (; i < n; i++)
        for (int a = 0; a < 4; a++) totals[a] += (f.x[a][i] - f.center[a]) * y[i];
    for (int a = 0; a < 4; a++) out[a] = totals[a] * f.factor[a];
}

/* Return sum weight[i] (x[i] - center)^2. */
static TARGET double NAME(spread)(ptrdiff_t n, const double *x, double center,
                                  const double *weight) {
    vec a = {0}, b = {0};
    ptrdiff_t i = 0;
    for (; i + 2 * LANES <= n; i += 2 * LANES) {
        vec u = AT(x + i) - center, v = AT(x + i + LANES) - center;
        a += u * u * AT(weight + i);
        b += v * v * AT(weight + i + LANES);
    }
    double sum = NAME(total)(a + b);
    for (; i < n; i++) sum += (x[i] - center) * (x[i] - center) * weight[i];
    return sum;
}

/* Add (x - center) * factor to `out`. */
static TARGET void NAME(add)(ptrdiff_t n, const double *x, double center, double factor,
                             double *out) {
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES) AT(out + i) += (AT(x + i) - center) * factor;
    for (; i < n; i++) out[i] += (x[i] - center) * factor;
}

/* Apply `add` to four columns, reading and writing `out` only once. */
static TARGET void NAME(add_four)(ptrdiff_t n, const Four *four, double *out) {
    const Four f = *four;
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES) {
        vec sum = AT(out + i);
        for (int a = 0; a < 4; a++) sum += (AT(f.x[a] + i) - f.center[a]) * f.factor[a];
        AT(out + i) = sum;
    }
    for (; i < n; i++)
        for (int a = 0; a < 4; a++) out[i] += (f.x[a][i] - f.center[a]) * f.factor[a];
}

/* Set out = (x - center) * factor. */
static TARGET void NAME(pack)(ptrdiff_t n, const double *x, double center, double factor,
                              double *out) {
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES) AT(out + i) = (AT(x + i) - center) * factor;
    for (; i < n; i++) out[i] = (x[i] - center) * factor;
}

/* Convert n values of the type `kind`, which lie `step` bytes apart, to doubles. The compiler
   vectorizes the loops over adjacent values. */
#define WIDEN(type)                                                                      \
    if (step == sizeof(type))                                                            \
        for (ptrdiff_t i = 0; i < n; i++) out[i] = ((const type *)x)[i];                 \
    else                                                                                 \
        for (ptrdiff_t i = 0; i < n; i++) out[i] = *(const type *)(x + i * step);        \
    break
static TARGET void NAME(widen)(ptrdiff_t n, const char *restrict x, ptrdiff_t step, int kind,
                               double *restrict out) {
    switch (kind) {
    case KIND_FLOAT64: WIDEN(double);
    case KIND_FLOAT32: WIDEN(float);
    case KIND_INT8: WIDEN(int8_t);
    default: WIDEN(uint8_t);
    }
}
#undef WIDEN

/* Set out[i] = x[i] y[i]. */
static TARGET void NAME(multiply)(ptrdiff_t n, const double *x, const double *y, double *out) {
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES) AT(out + i) = AT(x + i) * AT(y + i);
    for (; i < n; i++) out[i] = x[i] * y[i];
}

/* Add the matrix product left' right to `out`, or only its lower triangle if `lower`. `rows` is a
   multiple of 8. Each tile of TILE by 4 entries is summed in registers. */
static TARGET void NAME(cross)(ptrdiff_t rows, Columns left, Columns right, double *out,
                               ptrdiff_t out_stride, int lower) {
    for (ptrdiff_t i = 0; i < left.count; i += TILE) {
        ptrdiff_t stop = lower && i + TILE < right.count ? i + TILE : right.count;
        /* A tile that overhangs the edge repeats a column and discards the result. */
        const double *x[TILE], *y[4];
        for (int a = 0; a < TILE; a++)
            x[a] = left.data + (i + a < left.count ? i + a : i) * left.stride;
        for (ptrdiff_t j = 0; j < stop; j += 4) {
            vec sum[TILE][4];
            for (int b = 0; b < 4; b++) {
                y[b] = right.data + (j + b < stop ? j + b : j) * right.stride;
                for (int a = 0; a < TILE; a++) sum[a][b] = ALL(0.0);
            }
            for (ptrdiff_t r = 0; r < rows; r += LANES)
                for (int b = 0; b < 4; b++)
                    for (int a = 0; a < TILE; a++) sum[a][b] += AT(x[a] + r) * AT(y[b] + r);
#pragma GCC unroll 4
            for (int a = 0; a < TILE; a++) {
                if (i + a >= left.count) break;
                double totals[4], *target = out + (i + a) * out_stride + j;
                ptrdiff_t width = (lower && i + a < stop ? i + a + 1 : stop) - j;
                NAME(totals)(sum[a], totals);
                if (width >= 4)
                    for (int b = 0; b < 4; b++) target[b] += totals[b];
                else
                    for (int b = 0; b < width; b++) target[b] += totals[b];
            }
        }
    }
}
