"""The piecewise Weibull likelihood of one cluster, with its score and information.

A cluster's parameters are its log rate in the first interval and the steps to each later
one; the same for its log shape, unless hazards are exponential; then its coefficients.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesmix.kernels.compiling import inner
from bayesmix.kernels.elementary import exp
from bayesmix.kernels.vectors import Floats, Positions, add_scaled, dot, set_scaled

LOG_START, LOG_STOP, EVENT, OFFSET, COVARIATES = range(5)
LOG_ZERO = -1e30
"""Stands for the logarithm of time zero, and stays finite when squared."""
N_BUFFERS = 4

Bounds = NDArray[np.int64]


class Episodes(NamedTuple):
    """Follow-up, cut so that each piece lies in one interval, and sorted by interval."""

    table: Floats
    """One column for each episode. Its rows are named above; the covariates come last."""
    row: Positions
    bounds: Bounds
    """Interval j has the episodes from `bounds[j]` up to `bounds[j + 1]`."""


@inner
def _baseline(table: Floats, n_intervals: int, theta: Floats, j: int) -> tuple[float, float]:
    """The log rate and log shape of interval j."""
    weibull = len(theta) - (len(table) - COVARIATES) > n_intervals
    log_rate = log_shape = 0.0
    for i in range(j + 1):
        log_rate += theta[i]
        if weibull:
            log_shape += theta[n_intervals + i]
    return log_rate, log_shape


@inner
def _predictor(table: Floats, start: int, theta: Floats, predictor: Floats) -> None:
    set_scaled(predictor, 1.0, table[OFFSET][start:])
    for k in range(COVARIATES, len(table)):
        add_scaled(predictor, theta[len(theta) - len(table) + k], table[k][start:])


@inner
def log_likelihood(table: Floats, bounds: Bounds, theta: Floats, terms: Floats) -> float:
    """Sum over the episodes within `bounds`, and leave each one's term in `terms`."""
    total = 0.0
    for j in range(len(bounds) - 1):
        start, term = bounds[j], terms[bounds[j] : bounds[j + 1]]
        log_rate, log_shape = _baseline(table, len(bounds) - 1, theta, j)
        shape = math.exp(log_shape)
        _predictor(table, start, theta, term)
        begin, end, event = table[LOG_START][start:], table[LOG_STOP][start:], table[EVENT][start:]
        for i in range(len(term)):
            level = term[i] + log_rate
            at_end = exp(level + shape * end[i])
            spent = at_end * (1 - exp(shape * (begin[i] - end[i])))
            term[i] = event[i] * (level + log_shape + (shape - 1) * end[i]) - spent
            total += term[i]
    return total


@inner
def score_and_information(
    table: Floats, bounds: Bounds, theta: Floats, score: Floats, matrix: Floats, buffers: Floats
) -> None:
    """Fill the score, and the integral of h (d log h)(d log h)' over follow-up.

    That matrix is never indefinite, and with one interval it is minus the Hessian at the
    maximum.
    """
    n_intervals, first = len(bounds) - 1, len(theta) - (len(table) - COVARIATES)
    weibull = first > n_intervals
    for a in range(len(theta)):
        score[a] = 0.0
        for b in range(len(theta)):
            matrix[a, b] = 0.0
    for j in range(n_intervals):
        start, size = bounds[j], bounds[j + 1] - bounds[j]
        log_rate, log_shape = _baseline(table, n_intervals, theta, j)
        shape = math.exp(log_shape)
        residual, spent = buffers[0][:size], buffers[1][:size]
        tilted, weighted = buffers[2][:size], buffers[3][:size]
        _predictor(table, start, theta, residual)
        begin, end, event = table[LOG_START][start:], table[LOG_STOP][start:], table[EVENT][start:]
        of_rate = of_shape = rate_rate = rate_shape = shape_shape = 0.0
        for i in range(size):
            u, v = shape * end[i], shape * begin[i]
            high, low = exp(residual[i] + log_rate + u), exp(residual[i] + log_rate + v)
            spent[i], tilted[i] = high - low, high * u - low * v
            residual[i] = event[i] - spent[i]
            of_rate += residual[i]
            of_shape += event[i] * (1 + u) - tilted[i]
            rate_rate += spent[i]
            rate_shape += tilted[i]
            shape_shape += high * (1 + u * u) - low * (1 + v * v)
        # Every step up to this interval moves its baseline alike.
        for a in range(j + 1):
            score[a] += of_rate
            if weibull:
                score[n_intervals + a] += of_shape
            for b in range(j + 1):
                matrix[a, b] += rate_rate
                if weibull:
                    matrix[n_intervals + a, b] += rate_shape
                    matrix[n_intervals + a, n_intervals + b] += shape_shape
        for k in range(first, len(theta)):
            x = table[COVARIATES + k - first][start:]
            score[k] += dot(residual, x)
            with_rate, with_shape = dot(spent, x), dot(tilted, x)
            for a in range(j + 1):
                matrix[k, a] += with_rate
                if weibull:
                    matrix[k, n_intervals + a] += with_shape
            for i in range(size):
                weighted[i] = spent[i] * x[i]
            for b in range(first, k + 1):
                matrix[k, b] += dot(weighted, table[COVARIATES + b - first][start:])
    for a in range(len(theta)):
        for b in range(a):
            matrix[b, a] = matrix[a, b]


@inner
def sort_by_cluster(
    episodes: Episodes, labels: Positions, table: Floats, bounds: Bounds, place: Positions
) -> None:
    """Copy the episodes to `table`, so that `bounds[c]` delimits those of cluster c."""
    n_clusters, n_intervals = len(bounds), len(episodes.bounds) - 1
    for c in range(n_clusters):
        for j in range(n_intervals + 1):
            bounds[c, j] = 0
    for j in range(n_intervals):
        for e in range(episodes.bounds[j], episodes.bounds[j + 1]):
            bounds[labels[episodes.row[e]], j + 1] += 1
    done = 0
    for c in range(n_clusters):
        bounds[c, 0] = done
        for j in range(n_intervals):
            # Each end starts at its interval's beginning, and moves on as that is filled.
            bounds[c, j + 1], done = done, done + bounds[c, j + 1]
    for j in range(n_intervals):
        for e in range(episodes.bounds[j], episodes.bounds[j + 1]):
            c = labels[episodes.row[e]]
            place[e] = bounds[c, j + 1]
            bounds[c, j + 1] += 1
    for k in range(len(table)):
        source, target = episodes.table[k], table[k]
        for e in range(len(source)):
            target[place[e]] = source[e]
