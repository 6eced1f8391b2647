"""The fused-lasso prior of a bond component, as a density of `hazards`' parameters."""

import math
from typing import NamedTuple

import numpy as np

from bayesmix.kernels.compiling import inner
from bayesmix.kernels.vectors import Floats

SHARPNESS = 5.0
"""Mode searches replace |w| by log(2 + 2 cosh(SHARPNESS w)) / SHARPNESS."""


class FusedPrior(NamedTuple):
    """Its blocks are the rates and then, unless hazards are exponential, the shapes."""

    n_intervals: int
    power: Floats
    rate: Floats
    """For each block, the shape and rate of the gamma prior on the lasso's own rate."""
    beta_scale: Floats
    log_constant: float


@inner
def _log_block(steps: Floats, power: float, rate: float, smooth: bool) -> tuple[float, float]:
    """The log density with its Jacobian, and the bracket q + v_1 + sum |v_j - v_(j-1)|."""
    level = jacobian = steps[0]
    previous = math.exp(level)
    bracket = rate + previous
    for j in range(1, len(steps)):
        level += steps[j]
        jacobian += level
        gap, previous = abs(math.exp(level) - previous), math.exp(level)
        bracket += gap + smooth * 2 * math.log1p(math.exp(-SHARPNESS * gap)) / SHARPNESS
    return jacobian - (len(steps) + power) * math.log(bracket), bracket


@inner
def log_prior(prior: FusedPrior, theta: Floats, smooth: bool) -> float:
    """The normalised log density, or its smoothed form."""
    total, n = prior.log_constant, prior.n_intervals
    for b in range(len(prior.power)):
        total += _log_block(theta[b * n : b * n + n], prior.power[b], prior.rate[b], smooth)[0]
    for k in range(len(prior.beta_scale)):
        total -= 0.5 * (theta[len(prior.power) * n + k] / prior.beta_scale[k]) ** 2
    return total


@inner
def add_derivatives(
    prior: FusedPrior, theta: Floats, score: Floats, matrix: Floats, slope: Floats
) -> None:
    """Add the smoothed density's gradient and negative Hessian. `slope` is scratch."""
    n = prior.n_intervals
    for block in range(len(prior.power)):
        at, exponent = block * n, n + prior.power[block]
        bracket = _log_block(theta[at : at + n], prior.power[block], prior.rate[block], True)[1]
        value = math.exp(theta[at])
        for a in range(n):
            slope[a] = (a == 0) * value / bracket
        for j in range(1, n):
            previous, value = value, value * math.exp(theta[at + j])
            side = math.tanh(SHARPNESS * (value - previous) / 2)
            bend = exponent * SHARPNESS * (1 - side * side) / (2 * bracket)
            for a in range(j + 1):
                change = value - (a < j) * previous
                slope[a] += side * change / bracket
                for b in range(j + 1):
                    matrix[at + a, at + b] += bend * change * (value - (b < j) * previous)
        for a in range(n):
            score[at + a] += n - a - exponent * slope[a]
            for b in range(n):
                matrix[at + a, at + b] += exponent * (slope[max(a, b)] - slope[a] * slope[b])
    for k in range(len(prior.beta_scale)):
        at, precision = len(prior.power) * n + k, 1 / prior.beta_scale[k] ** 2
        score[at] -= precision * theta[at]
        matrix[at, at] += precision


@inner
def draw_prior(prior: FusedPrior, theta: Floats, rng: np.random.Generator) -> None:
    """Draw exactly: a Laplace random walk, begun again whenever it falls below zero."""
    n = prior.n_intervals
    for block in range(len(prior.power)):
        j, previous = 0, 0.0
        while j < n:
            step = rng.standard_exponential()
            value = previous + (step if j == 0 or rng.random() < 0.5 else -step)
            if value > 0:
                theta[block * n + j] = math.log(value / previous if j else value)
                j, previous = j + 1, value
            else:
                j, previous = 0, 0.0
        theta[block * n] += math.log(prior.rate[block] / rng.standard_gamma(prior.power[block]))
    for k in range(len(prior.beta_scale)):
        theta[len(prior.power) * n + k] = prior.beta_scale[k] * rng.standard_normal()
