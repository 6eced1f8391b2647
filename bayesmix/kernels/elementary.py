"""Elementary functions without calls or branches, so that loops over rows vectorise.

Each is accurate to a few units in the last place of a double.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from bayesmix.kernels.compiling import elementwise
from bayesmix.kernels.intrinsics import from_bits, to_bits
from bayesmix.kernels.vectors import Floats

# log 2 in two parts; the first has trailing zeros, so whole multiples of it are exact.
_LOG2_HIGH = 0.6931471803691238
_LOG2_LOW = 1.9082149292705877e-10
# Adding this leaves a double's nearest integer in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SMALLEST = float(np.finfo(np.float64).tiny)

_EXP_SERIES = np.array([1.0 / math.factorial(power) for power in range(13)])
_ATANH_SERIES = 2.0 / np.arange(1, 20, 2)
_ERFCX_PIVOT = 3.75


def _erfcx_series() -> np.ndarray:
    """(1 + 2x) erfcx(x) is smooth in (x - 3.75)/(x + 3.75): Shepherd and Laframboise, 1981."""

    def smooth(t: Any) -> Any:
        x = _ERFCX_PIVOT * (1 + t) / (1 - t)
        return np.asarray((1 + 2 * x) * special.erfcx(x))

    return np.array(chebyshev.cheb2poly(chebyshev.chebinterpolate(smooth, 21))[::-1])


_ERFCX_SERIES = _erfcx_series()


@elementwise
def _cubic(series: Floats, first: int, x: float, square: float) -> float:
    """Four terms of a series. Written out, since a loop within would keep a loop over rows from
    vectorising; and in pairs, so that neither waits for the other."""
    low, high = series[first] + series[first + 1] * x, series[first + 2] + series[first + 3] * x
    total: float = low + high * square
    return total


@elementwise
def exp(x: float) -> float:
    """Exponential; zero below -708, and held at its value at 709 above that."""
    held = 709.0 if x > 709.0 else x  # noqa: FURB136 (min would lose a NaN)
    shifted = held * (1 / math.log(2)) + _ROUNDER
    twos = shifted - _ROUNDER
    rest = (held - twos * _LOG2_HIGH) - twos * _LOG2_LOW
    square = rest * rest
    total = _cubic(_EXP_SERIES, 9, rest, square)
    total = _cubic(_EXP_SERIES, 5, rest, square) + total * (square * square)
    total = _cubic(_EXP_SERIES, 1, rest, square) + total * (square * square)
    value: float = (1.0 + total * rest) * from_bits((to_bits(shifted) + 1023) << 52)
    return 0.0 if x < -708.0 else value


@elementwise
def log(x: float) -> float:
    """Logarithm; minus infinity for anything below the smallest normal double."""
    bits = to_bits(x)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = from_bits(bits - (exponent << 52))
    twos = from_bits(exponent + _ROUNDER_BITS) - _ROUNDER
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    fourth = square * square
    total = _ATANH_SERIES[8] + _ATANH_SERIES[9] * square
    total = _cubic(_ATANH_SERIES, 4, square, fourth) + total * (fourth * fourth)
    total = _cubic(_ATANH_SERIES, 0, square, fourth) + total * (fourth * fourth)
    value: float = twos * _LOG2_HIGH + (total * ratio + twos * _LOG2_LOW)
    value = value if x < math.inf else x
    return -math.inf if x < _SMALLEST else value


@elementwise
def log1p(x: float) -> float:
    """log(1 + x) for x above -1, with the rounding of the sum put back."""
    total = 1.0 + x
    return log(total) + (x - (total - 1.0)) / total


@elementwise
def one_minus_exp(x: float) -> float:
    """1 - exp(-x) for x of at least zero, to twelve digits or more."""
    series = x * (1.0 - x * (0.5 - x * (1 / 6 - x / 24)))
    direct = 1.0 - exp(-x)
    return series if x < 1e-3 else direct


@elementwise
def erfcx(x: float) -> float:
    """exp(x^2) erfc(x) for x of at least zero, to thirteen digits."""
    t = (x - _ERFCX_PIVOT) / (x + _ERFCX_PIVOT)
    # Two interleaved sums, so that neither waits on the last step of the other.
    odd, even = _ERFCX_SERIES[0], _ERFCX_SERIES[1]
    for k in range(1, len(_ERFCX_SERIES) // 2):
        odd = odd * (t * t) + _ERFCX_SERIES[2 * k]
        even = even * (t * t) + _ERFCX_SERIES[2 * k + 1]
    total: float = odd * t + even
    return total / (1.0 + 2.0 * x)


@elementwise
def _stirling(x: float) -> tuple[float, float]:
    """What log Gamma(x) has beyond (x - 1/2) log x - x, and its derivative, for x from 8."""
    u = 1 / x
    v = u * u
    series = 1 / 1680 - v * (1 / 1188 - v * 691 / 360360)
    value = u * (1 / 12 - v * (1 / 360 - v * (1 / 1260 - v * series)))
    series = 1 / 240 - v * (1 / 132 - v * 691 / 32760)
    return value, -v * (1 / 12 - v * (1 / 120 - v * (1 / 252 - v * series)))


@elementwise
def log_gamma(x: float) -> tuple[float, float]:
    """log Gamma(x) and its derivative, for x from 1e-300 to 1e35."""
    product, slope = 1.0, 0.0
    for k in range(8):
        product, slope = product * (x + k), slope * (x + k) + product
    far = x + 8
    log_far, (rest, rest_slope) = log(far), _stirling(far)
    value = (far - 0.5) * log_far - far + 0.5 * math.log(2 * math.pi) + rest - log(product)
    return value, log_far - 0.5 / far + rest_slope - slope / product


@elementwise
def log_rising_excess(shape: float, count: float) -> tuple[float, float]:
    """log of Gamma(shape + count) / (Gamma(shape) shape^count), and its slope in log shape.

    Two log-gammas would cancel at a large shape. Stirling's series for their difference,
    taken eight steps further on, does not.
    """
    low, high = shape + 8, shape + count + 8
    ratio, slope = 1.0, 0.0
    for k in range(8):
        step = 1 / (shape + count + k)
        ratio *= (shape + k) * step
        slope += count * step * (shape / (shape + k))
    (low_value, low_slope), (high_value, high_slope) = _stirling(low), _stirling(high)
    growth = log1p(count / low)
    value = (high - 0.5) * growth - count + count * log1p(8 / shape) + log(ratio)
    slope += shape * (growth + 0.5 * count / (low * high) + high_slope - low_slope) - count
    return value + high_value - low_value, slope
