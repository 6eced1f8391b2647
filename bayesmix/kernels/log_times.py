"""Positive values whose logarithm has a location and a scale: densities and tails, by row."""

import math

from bayesmix.kernels.compiling import inlined
from bayesmix.kernels.elementary import exp, log
from bayesmix.kernels.links import CLOGLOG, LOGIT, PROBIT, tails
from bayesmix.kernels.measures import by_row
from bayesmix.kernels.vectors import Floats


@inlined
def _standard(link: int, z: float) -> tuple[float, float]:
    """The log density whose distribution function is the link's inverse, and its slope."""
    if link == PROBIT:
        return -0.5 * (z * z + math.log(2 * math.pi)), -z
    if link == CLOGLOG:
        return z - exp(z), 1 - exp(z)
    below, above, rise, fall = tails(LOGIT, z)
    return below + above, rise - fall


@inlined
def _density(link: int, sign: float, n: int, eta: Floats, y: Floats, out: Floats) -> float:
    """The second predictor, times `sign`, is the log of the inverse scale."""
    for i in range(n):
        shape, log_y = exp(sign * eta[n + i]), log(y[i])
        z = shape * (log_y - eta[i])
        height, slope = _standard(link, z)
        out[i] = height + sign * eta[n + i] - log_y
        out[n + i], out[2 * n + i] = -slope * shape, sign * (1 + slope * z)
    return 0.0


@inlined
def _tail(
    link: int, sign: float, n: int, eta: Floats, at: Floats, side: Floats, out: Floats
) -> float:
    for i in range(n):
        shape = exp(sign * eta[n + i])
        z = shape * (log(at[i]) - eta[i])
        below, above, rise, fall = tails(link, z)
        slope = -fall if side[i] > 0 else rise
        out[i] = above if side[i] > 0 else below
        out[n + i], out[2 * n + i] = -slope * shape, sign * slope * z
    return 0.0


@by_row
def weibull_density(
    n: int, eta: Floats, y: Floats, _: Floats, __: Floats, ___: int, ____: Floats, out: Floats
) -> float:
    return _density(CLOGLOG, 1.0, n, eta, y, out)


@by_row
def weibull_tail(
    n: int, eta: Floats, at: Floats, side: Floats, _: Floats, __: int, ___: Floats, out: Floats
) -> float:
    return _tail(CLOGLOG, 1.0, n, eta, at, side, out)


@by_row
def lognormal_density(
    n: int, eta: Floats, y: Floats, _: Floats, __: Floats, ___: int, ____: Floats, out: Floats
) -> float:
    return _density(PROBIT, -1.0, n, eta, y, out)


@by_row
def lognormal_tail(
    n: int, eta: Floats, at: Floats, side: Floats, _: Floats, __: int, ___: Floats, out: Floats
) -> float:
    return _tail(PROBIT, -1.0, n, eta, at, side, out)


@by_row
def loglogistic_density(
    n: int, eta: Floats, y: Floats, _: Floats, __: Floats, ___: int, ____: Floats, out: Floats
) -> float:
    return _density(LOGIT, 1.0, n, eta, y, out)


@by_row
def loglogistic_tail(
    n: int, eta: Floats, at: Floats, side: Floats, _: Floats, __: int, ___: Floats, out: Floats
) -> float:
    return _tail(LOGIT, 1.0, n, eta, at, side, out)
