"""Prior log densities, up to a constant, and the covariance of group effects."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesmix.kernels.compiling import inner
from bayesmix.kernels.vectors import Floats

FLAT, NORMAL, STUDENT, LAPLACE, LOGISTIC, GAMMA, INVERSE_GAMMA, LOG_NORMAL, WEIBULL, BETA = range(
    10
)


class Covariance(NamedTuple):
    """Where each group term finds its SDs and partial correlations among the parameters."""

    size: NDArray[np.int64]
    n_levels: NDArray[np.int64]
    first_sd: NDArray[np.int64]
    first_correlation: NDArray[np.int64]
    """Negative for an uncorrelated term."""
    scatter: Floats
    """For an inverse Wishart prior: it adds minus half of this times the precisions."""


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


@inner
def fill_precisions(
    terms: Covariance, parameters: Floats, precision: Floats, root: Floats
) -> float:
    """Write each term's precision matrix in turn. Return their part of the log density.

    Partial correlations are stored as (1 + r)/2, below the diagonal, row by row.
    """
    log_density = 0.0
    done = 0
    for term in range(len(terms.size)):
        size, next_correlation = terms.size[term], terms.first_correlation[term]
        for i in range(size):
            row = root[i * size :]
            remaining = parameters[terms.first_sd[term] + i]
            for j in range(i):
                row[j] = 0.0
                if next_correlation >= 0:
                    share = parameters[next_correlation]
                    row[j] = remaining * (2 * share - 1)
                    remaining *= 2 * math.sqrt(share * (1 - share))
                    next_correlation += 1
            log_density -= terms.n_levels[term] * math.log(remaining)
            # Replace this row of the covariance factor by that of its inverse.
            for j in range(i):
                total = 0.0
                for k in range(j, i):
                    total += row[k] * root[k * size + j]
                row[j] = -total / remaining
            row[i] = 1 / remaining
        for i in range(size):
            for j in range(i + 1):
                total = 0.0
                for k in range(i, size):
                    total += root[k * size + i] * root[k * size + j]
                precision[done + i * size + j] = total
                log_density -= 0.5 * terms.scatter[done + i * size + j] * total
        done += size * size
    return log_density
