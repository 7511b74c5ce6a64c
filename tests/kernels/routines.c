/* The vector routines beside libm and plain loops, for processors that are only emulated. */
#include <math.h>
#include <stdio.h>

#include "simd.h"

enum { N = BLOCK_ROWS };
static int failures;

static void expect(const char *what, double found, double wanted, double tolerance) {
    if (fabs(found - wanted) <= tolerance * fabs(wanted)) return;
    printf("%s: %.17g, and not %.17g\n", what, found, wanted);
    failures++;
}

int main(void) {
    const Routines *simd = supported_routines(0);
    static double index[N], level[N], weight[N], out[9][BLOCK_STRIDE], cut[2];
    const double zero = 0, one = 1;
    double loss = 0, dot = 0, squares = 0, cross = 0;
    for (int i = 0; i < N; i++) index[i] = (i - 127.3) / 4.5, level[i] = i % 2, weight[i] = 1;
    RowBlock block = {N, 1, index, level, weight, &zero, &one, out[0], out[1], out[2], cut, cut + 1,
                      out[3], out[4], out[5], out[6], out[7], 0, 0};
    simd->observed(&block);
    for (int i = 0; i < N; i++) {
        const double sign = level[i] ? 1 : -1, margin = sign * index[i];
        const double chance = erfc(-margin / sqrt(2)) / 2;
        const double mills = exp(-margin * margin / 2) / sqrt(8 * atan(1)) / chance;
        expect("slope", block.row_slope[i], -sign * mills, 1e-12);
        expect("curvature", block.row_curvature[i], mills * (mills + margin), 1e-9);
        loss -= log(chance), squares += index[i] * index[i];
        dot += i < N - 3 ? (index[i] - 2) * level[i] : 0;
    }
    expect("loss", block.loss, loss, 1e-13);
    expect("dot", simd->dot(N - 3, index, 2, level), dot, 1e-12);
    expect("spread", simd->spread(N, index, 0, weight), squares, 1e-13);
    const Columns column = {index, 1, N};
    simd->cross(N, column, column, &cross, 1, 0);
    expect("cross", cross, squares, 1e-13);
    int8_t codes[N];
    const Rounding rounding = simd->coarsen(N, index, codes);
    for (int i = 0; i < N; i++)
        expect("code", codes[i], rint((index[i] - rounding.origin) / rounding.step), 0);
    printf("%s: %d failures\n", simd->name, failures);
    return failures > 0;
}
