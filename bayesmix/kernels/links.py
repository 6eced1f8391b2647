"""Distribution functions that turn a linear predictor into a probability."""

import math

from bayesmix.kernels.compiling import elementwise
from bayesmix.kernels.elementary import erfcx, exp, log, log1p, one_minus_exp

LOGIT, PROBIT, CLOGLOG = range(3)

Tails = tuple[float, float, float, float]


@elementwise
def _logistic(x: float) -> Tails:
    odds = exp(-abs(x))
    log_large, large = -log1p(odds), 1.0 / (1.0 + odds)
    log_small, small = log_large - abs(x), odds * large
    return (log_large, log_small, small, large) if x > 0 else (log_small, log_large, large, small)


@elementwise
def _normal(x: float) -> Tails:
    scaled_tail, bell = 0.5 * erfcx(abs(x) * math.sqrt(0.5)), exp(-0.5 * x * x)
    log_small, log_large = log(scaled_tail) - 0.5 * x * x, log1p(-scaled_tail * bell)
    height = 1 / math.sqrt(2 * math.pi)
    steep, gentle = height / scaled_tail, height * bell / (1.0 - scaled_tail * bell)
    return (log_large, log_small, gentle, steep) if x > 0 else (log_small, log_large, steep, gentle)


@elementwise
def _gumbel(x: float) -> Tails:
    hazard = exp(x)
    below = one_minus_exp(hazard)
    log_below, slope = log(below), hazard * exp(-hazard) / below
    return (x, -hazard, 1.0, hazard) if x < -40.0 else (log_below, -hazard, slope, hazard)


@elementwise
def tails(link: int, x: float) -> Tails:
    """log F, log(1 - F), f/F and f/(1 - F) at x, each accurate far into both tails."""
    if link == LOGIT:
        return _logistic(x)
    if link == PROBIT:
        return _normal(x)
    return _gumbel(x)
