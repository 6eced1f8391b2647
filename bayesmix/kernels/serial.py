"""Series whose neighbours, a gap d apart, have the correlation rho ** d or exp(-d / range)."""

import math

from bayesmix.kernels.compiling import inlined
from bayesmix.kernels.precisions import precision_weights
from bayesmix.kernels.rows import normaliser, row_likelihood
from bayesmix.kernels.vectors import Floats

CONTINUOUS, KNOWN_SD, N_GAPS, N_VALUES, GAPS = range(5)
"""The table of `series_weights`. The distinct gaps are followed by the count of each."""
RESPONSE, ROOT_WEIGHT, GAP, BACK, COUNTED = range(5)
"""The columns of `series_rows`. A row's predecessor lies BACK rows before it, and GAP in time."""
MODELLED, LINK = 2, 3
"""Its table has these after CONTINUOUS and KNOWN_SD. The link is a position in `LINK_NAMES`."""
LINK_NAMES = ("identity", "log", "sqrt")


@inlined
def _correlation(continuous: float, parameter: float, gap: float) -> tuple[float, float]:
    """And one less its square."""
    if continuous:
        return math.exp(-gap / parameter), -math.expm1(-2 * gap / parameter)
    correlation = parameter if gap == 1 else math.pow(parameter, gap)
    return correlation, 1 - correlation * correlation


@precision_weights
def series_weights(parameters: Floats, table: Floats, weights: Floats, _: Floats) -> float:
    """From rho or the range, and any SD: the weight of the identity, and for each gap those of
    its pairs' squares and of their products."""
    sd, count = table[KNOWN_SD] if table[KNOWN_SD] > 0 else parameters[1], int(table[N_GAPS])
    weights[0], total = 1 / (sd * sd), -table[N_VALUES] * math.log(sd)
    for k in range(count):
        correlation, rest = _correlation(table[CONTINUOUS], parameters[0], table[GAPS + k])
        weights[2 * k + 2] = -weights[0] * correlation / rest
        weights[2 * k + 1] = -weights[2 * k + 2] * correlation
        total -= 0.5 * table[GAPS + count + k] * math.log(rest)
    return float(total)


@normaliser
def series_constants(dispersion: Floats, table: Floats, shared: Floats) -> float:
    free = not (table[KNOWN_SD] or table[MODELLED])
    sd = dispersion[0] if free else table[KNOWN_SD] if table[KNOWN_SD] > 0 else 1.0
    shared[0], shared[1], shared[2] = 1 / (sd * sd), sd, dispersion[1 if free else 0]
    shared[3], shared[4], shared[5] = table[CONTINUOUS], table[MODELLED], table[LINK]
    return 0.0


@inlined
def _standard_error(
    i: int, n: int, eta: Floats, y: Floats, stride: int, shared: Floats
) -> tuple[float, float]:
    """A row's residual over its SD, and minus the derivative of that in the predictor."""
    scale = y[ROOT_WEIGHT * stride + i] * (math.exp(-eta[n + i]) if shared[4] else 1 / shared[1])
    mean, slope = eta[i], 1.0
    if shared[5] == 1:
        mean = slope = math.exp(eta[i])
    elif shared[5] == 2:
        mean, slope = eta[i] * eta[i] if eta[i] > 0 else math.nan, 2 * eta[i]
    return (y[i] - mean) * scale, slope * scale


@row_likelihood
def series_rows(
    n: int, eta: Floats, y: Floats, stride: int, shared: Floats, score: Floats
) -> float:
    """Each normal row given its predecessor. Any second predictor is log sigma."""
    total, last_gap, correlation, rest, height = 0.0, 0.0, 0.0, 1.0, 0.0
    for i in range(2 * n if shared[4] else n):
        score[i] = 0.0
    log_sd = math.log(shared[1])
    for i in range(n):
        if not y[COUNTED * stride + i]:
            continue
        gap, j = y[GAP * stride + i], i - int(y[BACK * stride + i])
        if gap != last_gap:
            correlation, rest = _correlation(shared[3], shared[2], gap) if gap else (0.0, 1.0)
            last_gap, height = gap, -0.5 * math.log(rest)
        error, slope = _standard_error(i, n, eta, y, stride, shared)
        earlier, earlier_slope = _standard_error(j, n, eta, y, stride, shared)
        pull = (error - correlation * earlier) / rest
        total += height - 0.5 * pull * pull * rest - (eta[n + i] if shared[4] else log_sd)
        score[i] += pull * slope
        score[j] -= pull * correlation * earlier_slope
        if shared[4]:
            score[n + i] += pull * error - 1
            score[n + j] -= pull * correlation * earlier
    return total
