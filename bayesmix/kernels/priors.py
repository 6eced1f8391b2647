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
def constrain(free: float, lower: float, upper: float) -> tuple[float, float]:
    """Map the real line to a parameter's range as PyMC does. Also give the log slope."""
    if lower == -math.inf:
        return free, 0.0
    if upper == math.inf:
        return lower + math.exp(free), free
    log_slope = math.log(upper - lower) - abs(free) - 2 * math.log1p(math.exp(-abs(free)))
    return lower + (upper - lower) / (1 + math.exp(-free)), log_slope
