"""Print ``nbcreg/_kernels/probit_polynomial.h``.

The kernels need D(t) = phi(t) / Phi(-t) - t for t >= 0. Approximating D itself, and not the
Mills ratio, keeps the loss's second derivative free of cancellation in the far tail.
"""

import mpmath

SHIFT = 4
TERMS = 28


def scaled_excess(v: mpmath.mpf) -> mpmath.mpf:
    """Return (t + SHIFT) D(t) at v = (t - SHIFT) / (t + SHIFT), which is smooth on [-1, 1]."""
    t = SHIFT * (1 + v) / (1 - v)
    return (t + SHIFT) * (mpmath.npdf(t) / mpmath.ncdf(-t) - t)


def main() -> None:
    mpmath.mp.dps = 60
    coefficients, error = mpmath.chebyfit(scaled_excess, [-1, 1 - 1e-9], TERMS, error=True)
    print(f"/* Written by benchmarks/probit_polynomial.py. Largest error: {float(error):.1e}. */")
    print(f"#define EXCESS_SHIFT {SHIFT}.0")
    print(f"#define EXCESS_TERMS {TERMS}")
    print("static const double EXCESS[EXCESS_TERMS] = {")
    for coefficient in reversed(coefficients):
        print(f"    {float(coefficient)!r},")
    print("};")


if __name__ == "__main__":
    main()
