"""A normal density of the covariates for each colour, under a conjugate prior.

Covariance ~ inverse Wishart(degrees, scale I), mean ~ N(0, covariance / prior_rows), and
the colours' shares ~ Dirichlet(concentration).
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmix.kernels import dense
from bayesmix.kernels.compiling import inner
from bayesmix.kernels.elementary import log1p
from bayesmix.kernels.vectors import Floats, Positions, add_scaled, set_scaled


class Densities(NamedTuple):
    """The covariates, as (covariate, row), and the prior. With no covariates there is none."""

    points: Floats
    degrees: float
    scale: float
    prior_rows: float
    concentration: float


class Moments(NamedTuple):
    """Each colour's count, and the posterior mean and Cholesky factor of its scatter."""

    rows: Floats
    mean: Floats
    root: Floats


@inner
def gather_moments(prior: Densities, labels: Positions, moments: Moments, point: Floats) -> None:
    """Update the prior with each colour's rows. `point` is scratch, as long as a mean."""
    size = len(prior.points)
    for c in range(len(moments.rows)):
        moments.rows[c] = 0.0
        for a in range(size):
            moments.mean[c, a] = 0.0
            for b in range(size):
                moments.root[c, a, b] = prior.scale if a == b else 0.0
    for i in range(len(labels)):
        c = labels[i]
        moments.rows[c] += 1
        for a in range(size):
            point[a] = prior.points[a, i]
            moments.mean[c, a] += point[a]
            for b in range(a + 1):
                moments.root[c, a, b] += point[a] * point[b]
    for c in range(len(moments.rows)):
        weight, mean = moments.rows[c] + prior.prior_rows, moments.mean[c]
        set_scaled(mean, 1 / weight, mean)
        for a in range(size):
            add_scaled(moments.root[c][a], -weight * mean[a], mean)
        dense.factorise(moments.root[c])


@inner
def _invert(root: Floats, mean: Floats, rows: Floats) -> float:
    """Write the affine map x -> L^-1 (x - mean), with its constants last. Return log|L|."""
    size, log_determinant = len(mean), 0.0
    for a in range(size):
        for b in range(size):
            rows[a, b] = 1.0 if a == b else 0.0
        rows[a, size] = -mean[a]
        for b in range(a):
            add_scaled(rows[a], -root[a, b], rows[b])
        set_scaled(rows[a], 1 / root[a, a], rows[a])
        log_determinant += math.log(root[a, a])
    return log_determinant


@inner
def _squared_lengths(rows: Floats, points: Floats, squares: Floats, scratch: Floats) -> None:
    """Apply a lower triangular affine map to every point, and square the results' lengths."""
    scratch = scratch[: len(squares)]
    for i in range(len(squares)):
        squares[i] = 0.0
    for a in range(len(points)):
        set_scaled(scratch, rows[a, 0], points[0])
        for b in range(1, a + 1):
            add_scaled(scratch, rows[a, b], points[b])
        constant = rows[a, len(points)]
        for i in range(len(squares)):
            squares[i] += (scratch[i] + constant) ** 2


@inner
def draw_log_density(
    prior: Densities,
    moments: Moments,
    c: int,
    rows: Floats,
    result: Floats,
    scratch: Floats,
    rng: np.random.Generator,
) -> None:
    """Draw a colour's share, mean and covariance; write its log density at every row."""
    size, count = len(prior.points), moments.rows[c]
    height = -_invert(moments.root[c], moments.mean[c], rows)
    # Bartlett's decomposition, from the last row up so that the map stays lower triangular.
    for a in range(size - 1, -1, -1):
        pivot = math.sqrt(2 * rng.standard_gamma((prior.degrees + count - (size - 1 - a)) / 2))
        set_scaled(rows[a], pivot, rows[a])
        for b in range(a):
            add_scaled(rows[a], rng.standard_normal(), rows[b])
        rows[a, size] += rng.standard_normal() / math.sqrt(count + prior.prior_rows)
        height += math.log(pivot)
    # A gamma of small shape would underflow; this is its logarithm.
    shape = prior.concentration + count
    height += math.log(rng.standard_gamma(shape + 1)) + math.log(1 - rng.random()) / shape
    _squared_lengths(rows, prior.points, result, scratch)
    for i in range(len(result)):
        result[i] = height - 0.5 * result[i]


@inner
def _predictive_height(prior: Densities, count: float) -> float:
    size, degrees, weight = len(prior.points), prior.degrees + count, prior.prior_rows + count
    height = math.lgamma((degrees + 1) / 2) - math.lgamma((degrees + 1 - size) / 2)
    return height + math.log(prior.concentration + count) - 0.5 * size * math.log1p(1 / weight)


@inner
def predictive_log_density(
    prior: Densities,
    moments: Moments,
    c: int,
    points: Floats,
    own: Positions,
    rows: Floats,
    result: Floats,
    scratch: Floats,
) -> None:
    """Write a colour's share times its Student-t predictive density at some points, as logs.

    A point whose element of `own` is this colour is first taken out of the moments.
    """
    count = moments.rows[c]
    weight, degrees = count + prior.prior_rows, count + prior.degrees
    log_determinant = _invert(moments.root[c], moments.mean[c], rows)
    _squared_lengths(rows, points, scratch[: len(result)], result)
    height = _predictive_height(prior, count) - log_determinant
    for i in range(len(result)):
        result[i] = height - 0.5 * (degrees + 1) * log1p(scratch[i] * weight / (weight + 1))
    height = _predictive_height(prior, max(count - 1, 0.0)) - log_determinant
    for i in range(len(result)):
        if own[i] == c:
            shrinkage = max(1 - scratch[i] * weight / (weight - 1), 1e-300)
            result[i] = height + 0.5 * (degrees - 1) * math.log(shrinkage)


@inner
def log_evidence(prior: Densities, moments: Moments) -> float:
    """The covariates' log density given the labels, up to a constant."""
    size, total = len(prior.points), 0.0
    for c in range(len(moments.rows)):
        count = moments.rows[c]
        total += math.lgamma(count + prior.concentration)
        total -= 0.5 * size * math.log(count + prior.prior_rows)
        for a in range(size):
            total += math.lgamma((prior.degrees + count - a) / 2)
            total -= (prior.degrees + count) * math.log(moments.root[c, a, a])
    return total
