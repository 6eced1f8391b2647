"""The parts of a count's log probability that do not depend on its mean."""

import math

import numpy as np
from scipy import special

from bayesmix.kernels.compiling import inlined
from bayesmix.kernels.elementary import exp, log, log_rising_excess
from bayesmix.kernels.intrinsics import from_bits, to_bits
from bayesmix.kernels.vectors import Floats

TABULATED = 128
# Beyond this the counts are Poisson to working precision.
_LARGEST_LOG_SHAPE = 100.0
_LOG_FACTORIALS = special.gammaln(np.arange(1.0, 257.0))


@inlined
def log_factorial(count: float) -> float:
    """Infinite below zero, which gives an impossible count no probability."""
    if 0 <= count < len(_LOG_FACTORIALS):
        return float(_LOG_FACTORIALS[int(count)])
    return math.lgamma(count + 1) if count > 0 else math.inf


@inlined
def rising_terms(n: int, log_shape: Floats, counts: Floats, work: Floats, table: Floats) -> None:
    """Fill the rows of `work` with the shape; `log_rising_excess`, less the log factorial; and
    its slope. `table` is room for twice `TABULATED` numbers."""
    shape, value, slope, differ, bits = work[0], work[1], work[2], 0, 0
    for i in range(n):
        differ += (log_shape[i] != log_shape[0]) | (counts[i] < 0)
        # Counts are in the order of their bits, whose maximum vectorises.
        bits = max(bits, to_bits(counts[i]))
    most = int(min(from_bits(bits), TABULATED))
    if differ or most >= TABULATED:
        for i in range(n):
            shape[i] = exp(min(log_shape[i], _LARGEST_LOG_SHAPE))
        for i in range(n):
            value[i], slope[i] = log_rising_excess(shape[i], counts[i])
        for i in range(n):
            value[i] = (value[i] if counts[i] > 0 else 0.0) - log_factorial(counts[i])
        return
    values, slopes, one = (
        table[:TABULATED],
        table[TABULATED:],
        exp(min(log_shape[0], _LARGEST_LOG_SHAPE)),
    )
    values[0] = slopes[0] = 0.0
    for k in range(most):
        values[k + 1], slopes[k + 1] = log((1 + k / one) / (k + 1)), -k / (one + k)
    for k in range(most):
        values[k + 1] += values[k]
        slopes[k + 1] += slopes[k]
    for i in range(n):
        at = np.uint32(counts[i])
        shape[i], value[i], slope[i] = one, values[at], slopes[at]
