"""One bond component's posterior: its mode, Laplace evidence, and proposals."""

import math
from typing import NamedTuple

import numpy as np

from bayesmix.coxpotts.kernels.bond_prior import FusedPrior, add_derivatives, log_prior
from bayesmix.coxpotts.kernels.hazards import Bounds, log_likelihood, score_and_information
from bayesmix.kernels.compiling import inner
from bayesmix.kernels.dense import factorise, multiply_upper, solve_lower, solve_upper
from bayesmix.kernels.vectors import Floats, add_scaled, dot, set_scaled

_MOST_STEPS, _MOST_HALVINGS, _MOST_RIDGES = 60, 30, 40
_LONGEST_STEP = 2.0
_CONVERGED = 1e-4
_DEGREES = 12.0
_CANDIDATES = 8


class Component(NamedTuple):
    """The episodes of the component in hand, and its Laplace approximation."""

    source: Floats
    """The episodes of all rows."""
    episode: Bounds
    """Columns of `source`, or -1, as (layer, row). The first layer has the pseudo-events, and
    each interval has an equal number of the others."""
    table: Floats
    bounds: Bounds
    mode: Floats
    root: Floats
    """The lower Cholesky factor of the negative Hessian."""
    vectors: Floats
    buffers: Floats


@inner
def gather(part: Component, first: int, following: Bounds, pseudo: bool) -> None:
    """Take in hand the rows first, following[first], ..., which end at -1."""
    filled, depth = 0, (len(part.episode) - 1) // (len(part.bounds) - 1)
    for j in range(0 if pseudo else 1, len(part.episode)):
        row = first
        while row >= 0:
            column = part.episode[j, row]
            if column >= 0:
                for k in range(len(part.table)):
                    part.table[k, filled] = part.source[k, column]
                filled += 1
            row = following[row]
        if j:
            part.bounds[(j - 1) // depth + 1] = filled


@inner
def log_data(part: Component, theta: Floats) -> float:
    """The log-likelihood of the episodes in hand; minus infinity where it overflows."""
    value = log_likelihood(part.table, part.bounds, theta, part.buffers[0])
    return value if math.isfinite(value) else -math.inf


@inner
def _linearise(part: Component, prior: FusedPrior) -> float:
    """Leave the score in the first vector and factorise the curvature. Return log|root|."""
    score, matrix, n, ridge = part.vectors[0], part.root, prior.n_intervals, 0.0
    half_log_determinant = math.nan
    for _ in range(_MOST_RIDGES):
        score_and_information(part.table, part.bounds, part.mode, score, matrix, part.buffers)
        # The observed information differs from that matrix only among the shapes.
        for a in range(n * (len(prior.power) - 1)):
            for b in range(n):
                matrix[n + a, n + b] += score[max(a, b)] - score[n + max(a, b)]
        add_derivatives(prior, part.mode, score, matrix, part.vectors[1])
        for a in range(len(score)):
            matrix[a, a] += ridge
        half_log_determinant = factorise(matrix)
        if math.isfinite(half_log_determinant):
            break
        ridge = 4 * ridge + 0.5
    return half_log_determinant


@inner
def approximate(part: Component, prior: FusedPrior) -> tuple[float, bool]:
    """Find the mode. Return the log of Laplace's evidence, and whether the search converged.

    Every search starts at zero, so that a proposal depends on the component's rows alone.
    """
    mode, step, trial = part.mode, part.vectors[0], part.vectors[1]
    for a in range(len(mode)):
        mode[a] = 0.0
    height = log_data(part, mode) + log_prior(prior, mode, True)
    half_log_determinant, converged = 0.0, False
    for taken in range(_MOST_STEPS + 1):
        half_log_determinant = _linearise(part, prior)
        solve_lower(part.root, step)
        converged = dot(step, step) < _CONVERGED
        if converged or taken == _MOST_STEPS:
            break
        solve_upper(part.root, step)
        length = min(1.0, _LONGEST_STEP / math.sqrt(dot(step, step)))
        for _ in range(_MOST_HALVINGS):
            set_scaled(trial, 1.0, mode)
            add_scaled(trial, length, step)
            reached = log_data(part, trial) + log_prior(prior, trial, True)
            if reached > height:
                height = reached
                set_scaled(mode, 1.0, trial)
                break
            length /= 2
    height += log_prior(prior, mode, False) - log_prior(prior, mode, True)
    return height + len(mode) / 2 * math.log(2 * math.pi) - half_log_determinant, converged


@inner
def _scatter(part: Component, theta: Floats, spread: float, rng: np.random.Generator) -> None:
    for a in range(len(theta)):
        theta[a] = spread * rng.standard_normal()
    solve_upper(part.root, theta)
    add_scaled(theta, 1.0, part.mode)


@inner
def propose(part: Component, theta: Floats, rng: np.random.Generator) -> None:
    """Draw from a Student t at the mode."""
    _scatter(part, theta, math.sqrt(_DEGREES / 2 / rng.standard_gamma(_DEGREES / 2)), rng)


@inner
def log_weight(part: Component, prior: FusedPrior, theta: Floats) -> float:
    """The exact joint density over that of `propose`. Under `propose` its mean is the evidence."""
    gap, size = part.vectors[0], len(theta)
    set_scaled(gap, 1.0, theta)
    add_scaled(gap, -1.0, part.mode)
    multiply_upper(part.root, gap)
    half = (_DEGREES + size) / 2
    proposal = math.lgamma(half) - math.lgamma(_DEGREES / 2)
    proposal -= size / 2 * math.log(_DEGREES * math.pi)
    proposal -= half * math.log1p(dot(gap, gap) / _DEGREES)
    for a in range(size):
        proposal += math.log(part.root[a, a])
    return log_data(part, theta) + log_prior(prior, theta, False) - proposal


@inner
def draw_published(
    part: Component, prior: FusedPrior, theta: Floats, rng: np.random.Generator
) -> None:
    """Resample draws of the normal approximation, weighted by the exact over the smoothed prior."""
    candidate, total = part.vectors[0], 0.0
    for _ in range(_CANDIDATES):
        _scatter(part, candidate, 1.0, rng)
        weight = math.exp(log_prior(prior, candidate, False) - log_prior(prior, candidate, True))
        if math.isfinite(weight):
            total += weight
            if rng.random() * total <= weight:
                set_scaled(theta, 1.0, candidate)
