"""Print ``nbcreg/_kernels/probit_rational.h``.

The kernels need D(t) = phi(t) / Phi(-t) - t for t >= 0. Approximating D itself, and not the
Mills ratio, keeps the loss's second derivative free of cancellation in the far tail.
"""

import mpmath

DEGREE = 11
DENSITY_TERMS = 11


def excess(t: mpmath.mpf) -> mpmath.mpf:
    return mpmath.npdf(t) / mpmath.ncdf(-t) - t


def nodes(count: int) -> list[mpmath.mpf]:
    """Chebyshev points, mapped to the half line."""
    return [4 * mpmath.tan(mpmath.pi * (j + 0.5) / (2 * count)) ** 2 for j in range(count)]


def fit(points: list[mpmath.mpf]) -> tuple[list[mpmath.mpf], list[mpmath.mpf]]:
    """Return P and a monic Q, highest power first, by reweighted least squares on D Q - P."""
    values, weights = [excess(t) for t in points], [mpmath.mpf(1)] * len(points)
    powers, under = range(DEGREE - 1, -1, -1), [1] * (DEGREE + 1)
    for step in range(25):
        rows, sides = [], []
        for t, value, weight in zip(points, values, weights, strict=True):
            scale = mpmath.sqrt(weight) / (value * mpmath.polyval(under, t))
            rows.append([scale * factor * t**j for factor in (1, -value) for j in powers])
            sides.append(scale * value * t**DEGREE)
        solution = list(mpmath.lu_solve(mpmath.matrix(rows), mpmath.matrix(sides)))
        over, under = solution[:DEGREE], [1, *solution[DEGREE:]]
        if step > 4:  # Lawson's weights level the error.
            errors = [error(over, under, t) for t in points]
            weights = [w * e / max(errors) for w, e in zip(weights, errors, strict=True)]
    return over, under


def error(over: list[mpmath.mpf], under: list[mpmath.mpf], t: mpmath.mpf) -> mpmath.mpf:
    return abs(mpmath.polyval(over, t) / mpmath.polyval(under, t) / excess(t) - 1)


def print_array(declaration: str, values: list[mpmath.mpf]) -> None:
    print(f"static const double {declaration} = {{")
    print(*(f"    {float(value)!r}," for value in values), "};", sep="\n")


def main() -> None:
    mpmath.mp.dps = 120
    over, under = fit(nodes(160))
    worst = max(error(over, under, t) for t in nodes(1000))
    print(
        f"/* Written by benchmarks/tools/probit_rational.py. Relative error: {float(worst):.1e}. */"
    )
    print(f"#define EXCESS_DEGREE {DEGREE}")
    print_array("EXCESS_OVER[EXCESS_DEGREE]", over)
    print_array("EXCESS_UNDER[EXCESS_DEGREE]", under[1:])
    print("/* exp(r) / sqrt(2 pi) for |r| <= log(2) / 2 */")
    print(f"#define DENSITY_TERMS {DENSITY_TERMS}")
    density = mpmath.chebyfit(
        lambda r: mpmath.exp(r) * mpmath.npdf(0), [-0.35, 0.35], DENSITY_TERMS
    )
    print_array("DENSITY[DENSITY_TERMS]", density)


if __name__ == "__main__":
    main()
