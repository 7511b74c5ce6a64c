"""Guards against rounding. None is meant to change a result in any digit that is printed."""

# A floor for a divisor that may be exactly 0.
TINY = 1e-300
# Of a quantity of order 1, or relative to the largest of its kind: less than this is rounding.
NEGLIGIBLE = 1e-12
# The same, after a factorization or a long sum has cost some digits.
ROUNDING = 1e-9
# Of a floating-point number: a few units in its last place.
LAST_DIGIT = 1e-15
# Of a quantity that an iterative solver or a squared length gave, which keep half of the digits.
HALF_THE_DIGITS = 1e-6
