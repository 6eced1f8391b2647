"""Prior log densities, up to a constant, and the maps to a bounded range."""

import math

from bayesmix.kernels.compiling import inner

FLAT, NORMAL, STUDENT, LAPLACE, LOGISTIC, GAMMA, INVERSE_GAMMA, LOG_NORMAL, WEIBULL, BETA = range(
    10
)


@inner
def log_prior(kind: int, a: float, b: float, c: float, x: float) -> tuple[float, float]:
    """Log density and its derivative at x, which the caller keeps inside the support.

    For a location-scale family, `a` is the location, `b` the scale and `c` any shape.
    """
    if kind == FLAT:
        return 0.0, 0.0
    z = (x - a) / b
    if kind == NORMAL:
        return -0.5 * z * z, -z / b
    if kind == STUDENT:
        return -0.5 * (c + 1) * math.log1p(z * z / c), -(c + 1) * z / (c + z * z) / b
    if kind == LAPLACE:
        return -abs(z), -math.copysign(1.0, z) / b
    if kind == LOGISTIC:
        return -abs(z) - 2 * math.log1p(math.exp(-abs(z))), -math.tanh(z / 2) / b
    log_x = math.log(x)
    if kind == GAMMA:
        return (a - 1) * log_x - b * x, (a - 1) / x - b
    if kind == INVERSE_GAMMA:
        return -(a + 1) * log_x - b / x, (b / x - a - 1) / x
    if kind == LOG_NORMAL:
        z = (log_x - a) / b
        return -0.5 * z * z - log_x, -(z / b + 1) / x
    if kind == WEIBULL:
        power = math.exp(a * (log_x - math.log(b)))
        return (a - 1) * log_x - power, (a - 1 - a * power) / x
    return (a - 1) * log_x + (b - 1) * math.log1p(-x), (a - 1) / x - (b - 1) / (1 - x)


@inner
def constrain(free: float, lower: float, upper: float) -> tuple[float, float, float, float]:
    """Map the real line to a range as PyMC does.

    Also give the map's slope, the logarithm of that slope's size, and the logarithm's own slope.
    """
    if lower == -math.inf and upper == math.inf:
        return free, 1.0, 0.0, 0.0
    if lower == -math.inf or upper == math.inf:
        step = math.exp(free) if upper == math.inf else -math.exp(free)
        return (lower if upper == math.inf else upper) + step, step, free, 1.0
    odds = math.exp(-abs(free))
    share = (1.0 if free > 0 else odds) / (1 + odds)
    log_slope = math.log((upper - lower) / ((1 + odds) * (1 + odds))) - abs(free)
    slope = (upper - lower) * odds / ((1 + odds) * (1 + odds))
    return lower + (upper - lower) * share, slope, log_slope, 1 - 2 * share
