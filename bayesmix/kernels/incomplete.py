"""Logarithms of the tails of the gamma and beta distributions, by continued fractions."""

import math

from bayesmix.kernels.compiling import inner

_MOST_TERMS = 20_000
_TINY, _SETTLED = 1e-300, 3e-16


@inner
def _other_tail(log_tail: float) -> float:
    return math.log1p(-math.exp(log_tail)) if log_tail < -1 else math.log(-math.expm1(log_tail))


@inner
def _lentz(above: float, below: float, c: float, d: float) -> tuple[float, float]:
    c, d = below + above / c, below + above * d
    return (c if abs(c) > _TINY else _TINY), 1 / (d if abs(d) > _TINY else _TINY)


@inner
def log_gamma_tail(shape: float, x: float, upper: bool) -> float:
    """Of a gamma variable with rate 1, above or below x."""
    if not 0 < x < math.inf:
        return 0.0 if upper == (x <= 0) else -math.inf
    front = shape * math.log(x) - x - math.lgamma(shape)
    if x < shape + 1:
        total = term = 1 / shape
        for k in range(1, _MOST_TERMS):
            term *= x / (shape + k)
            total += term
            if term < _SETTLED * total:
                below = front + math.log(total)
                return _other_tail(below) if upper else below
        return math.nan
    c, d = 1 / _TINY, 1 / (x + 1 - shape)
    total = d
    for k in range(1, _MOST_TERMS):
        c, d = _lentz(-k * (k - shape), x + 1 - shape + 2 * k, c, d)
        total *= c * d
        if abs(c * d - 1) < _SETTLED:
            above = front + math.log(total)
            return above if upper else _other_tail(above)
    return math.nan


@inner
def log_beta_tail(a: float, b: float, x: float, rest: float, upper: bool) -> float:
    """Of a beta variable, above or below x. `rest` is 1 - x, without its rounding."""
    if x > (a + 1) / (a + b + 2):
        a, b, x, rest, upper = b, a, rest, x, not upper
    if x <= 0:
        return 0.0 if upper else -math.inf
    front = a * math.log(x) + b * math.log(rest) - math.log(a)
    front += math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    c, d = 1.0, 1 / (1 - (a + b) * x / (a + 1))
    total = d
    for k in range(1, _MOST_TERMS):
        c, d = _lentz(k * (b - k) * x / ((a + 2 * k - 1) * (a + 2 * k)), 1.0, c, d)
        total *= c * d
        c, d = _lentz(-(a + k) * (a + b + k) * x / ((a + 2 * k) * (a + 2 * k + 1)), 1.0, c, d)
        total *= c * d
        if abs(c * d - 1) < _SETTLED:
            below = front + math.log(total)
            return _other_tail(below) if upper else below
    return math.nan
