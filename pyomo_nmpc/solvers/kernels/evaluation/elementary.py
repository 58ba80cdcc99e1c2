"""exp, log and sin of a vector, to about one unit in the last place. LLVM would call the C library for each lane."""

import math

from pyomo_nmpc.solvers.kernels.compilation.compiling import helper
from pyomo_nmpc.solvers.kernels.compilation.simd import (
    Vector,
    absolute,
    exponent_of,
    fma,
    nearest_integer,
    two_to,
    zero8,
)

SMALLEST = 1e-300  # the least argument of log
LARGEST = 1e300  # the greatest
WIDEST = 700.0  # the greatest magnitude of exp's argument
WIDEST_ANGLE = 1e5
# ln 2, split so that a whole number times the first part is exact
_LN2_HIGH = round(math.log(2) * 2**32) / 2**32
_LN2_LOW = -4.2009150726810846e-11
# pi / 2 likewise
_RIGHT_ANGLE = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_SINE_SERIES = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(17, 1, -2))
_COSINE_SERIES = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(16, 0, -2))
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, 1, -1))
_LOG_SERIES = tuple(2 / n for n in range(21, 1, -2))
_LOG2_E = 1 / math.log(2)
_ROOT_2 = math.sqrt(2)


@helper
def exponential(large: Vector, small: Vector) -> Vector:
    """exp(large + small) = 2^k exp(r), with |r| <= ln 2 / 2."""
    zero = zero8()
    k = nearest_integer(large * _LOG2_E)
    r = fma(-_LN2_HIGH, k, large) + fma(-_LN2_LOW, k, small)
    series = zero
    for coefficient in _EXP_SERIES:
        series = fma(series, r, zero + coefficient)
    return (fma(series, r * r, r) + 1.0) * two_to(k)


@helper
def logarithm(x: Vector) -> tuple[Vector, Vector]:
    """Two parts of log x = k ln 2 + 2 artanh s, for x = 2^k (1 + f) with 1 + f near 1, and s = f / (2 + f)."""
    zero = zero8()
    k = exponent_of(x * _ROOT_2)
    f = x * two_to(zero - k) - 1.0
    s = f / (f + 2.0)
    series = zero
    for coefficient in _LOG_SERIES:
        series = fma(series, s * s, zero + coefficient)
    # 2 s = f - s f, in which the exact f carries most of the value
    return k * _LN2_HIGH, f - fma(s, f - series * (s * s), k * -_LN2_LOW)


@helper
def _parity(whole: Vector) -> Vector:
    return absolute(fma(-2.0, nearest_integer(whole * 0.5), whole))


@helper
def sine(x: Vector, right_angles: float) -> Vector:
    """sin(x + right_angles pi / 2), which is +-sin r or +-cos r for x = r + k pi / 2 with |r| <= pi / 4."""
    zero = zero8()
    k = nearest_integer(x * (2 / math.pi))
    r = x
    for part in _RIGHT_ANGLE:
        r = fma(-part, k, r)
    square = r * r
    odd_series = zero
    even_series = zero
    for i in range(len(_SINE_SERIES)):
        odd_series = fma(odd_series, square, zero + _SINE_SERIES[i])
        even_series = fma(even_series, square, zero + _COSINE_SERIES[i])
    quadrant = k + right_angles
    is_cosine = _parity(quadrant)
    size = fma(is_cosine, fma(even_series, square, zero + 1.0), (1.0 - is_cosine) * fma(odd_series * square, r, r))
    return size * (1.0 - 2.0 * _parity((quadrant - is_cosine) * 0.5))
