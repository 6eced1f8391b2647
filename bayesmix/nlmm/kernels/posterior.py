"""Exact MCMC for a nonlinear mixed model, by per-subject Laplace proposals.

A frozen Gaussian stand-in for each subject's likelihood gives, for any population, a mean and
a covariance of that subject's parameters. The chain holds the standardised residuals from
those. So a move of the population carries the subjects along, and each subject's own move
is a draw from nearly its conditional distribution. Every move has a Metropolis test.

A move of all the population's values at once is refused when one of them is far out in a tail,
so they also move along one line at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmix.kernels.compiling import allocating, entry, inner
from bayesmix.kernels.dense import factorise, multiply_upper, solve_lower, solve_upper
from bayesmix.kernels.priors import log_prior
from bayesmix.kernels.vectors import Floats, dot
from bayesmix.nlmm.kernels.interpreter import (
    Indices,
    Program,
    Subjects,
    new_registers,
    sum_by_subject,
)
from bayesmix.nlmm.kernels.saem import fill_means

IDENTITY, LOG, LOGIT, PROBIT = range(4)
_DEGREES = 6.0
_ACCEPTANCE = 0.25
_SHORT_STEP = 0.5
_WHOLE, _LINE, _STANDARDISED_LINE = range(3)


class Target(NamedTuple):
    """The free values are the coefficients, the log SDs, and the partial correlations' logits."""

    density: Program
    subjects: Subjects
    design: Floats
    owner: Indices
    block: Indices
    prior_arguments: Floats
    """Row j times the free values, once back-transformed, is what prior j is on."""
    prior_kinds: Indices
    """As (prior, 2): the transform and the law."""
    prior_numbers: Floats
    """As (prior, 5): the law's three arguments, and its bounds."""
    is_sd: Indices
    """Marks the free values that are log SDs, the residual ones included."""
    sd_of: Indices
    """For each parameter that varies, the number of its SD."""
    n_errors: int


class Guide(NamedTuple):
    """What the proposals are made from. It affects speed, but not the distribution sampled."""

    anchor: Floats
    """As (subject, parameter): where each stand-in was taken."""
    slope: Floats
    curvature: Floats
    """As (subject, varying parameter, parameter)."""
    centre: Floats
    spread: Floats
    """`centre + spread @ position` gives the free values, but square roots in place of log SDs.

    The logarithm of an SD that may be zero has a long tail, in which chains stick.
    """


class Placed(NamedTuple):
    """All that follows from the population's position."""

    free: Floats
    root: Floats
    means: Floats
    factors: Floats
    """Of each subject's conditional precision, in units of the population's `root`."""
    shifts: Floats


@inner
def _log_prior(target: Target, free: Floats) -> float:
    total = 0.0
    for j in range(len(free)):
        x, transform = dot(free, target.prior_arguments[j]), target.prior_kinds[j, 0]
        value, numbers = x, target.prior_numbers[j]
        if transform == LOG:
            value, total = math.exp(x), total + x
        elif transform == LOGIT:
            value = 1 / (1 + math.exp(-x))
            total -= abs(x) + 2 * math.log1p(math.exp(-abs(x)))
        elif transform == PROBIT:
            value, total = math.erfc(-x / math.sqrt(2.0)) / 2, total - x * x / 2
        if not numbers[3] < value < numbers[4]:
            return -math.inf
        total += log_prior(target.prior_kinds[j, 1], numbers[0], numbers[1], numbers[2], value)[0]
    return total


@inner
def _place(target: Target, guide: Guide, position: Floats, placed: Placed, work: Floats) -> float:
    """Fill `placed`. Return the log prior and the log Jacobians of the chain's coordinates."""
    free, root, d = placed.free, placed.root, len(placed.root)
    total = 0.0
    for j in range(len(free)):
        free[j] = guide.centre[j] + dot(position, guide.spread[j])
        if target.is_sd[j]:
            if free[j] <= 0:
                return -math.inf
            free[j] = 2 * math.log(free[j])
            total -= free[j] / 2
    next_pair = len(target.owner) + target.sd_of[d - 1] + 1
    for j in range(d):
        remaining = math.exp(free[len(target.owner) + target.sd_of[j]])
        for k in range(j):
            if target.block[j] == target.block[k]:
                root[j, k] = remaining * math.tanh(free[next_pair] / 2)
                remaining /= math.cosh(free[next_pair] / 2)
                next_pair += 1
        root[j, j] = remaining
    fill_means(target.design, target.owner, free, placed.means)
    total += _log_prior(target, free)
    n_parameters = placed.means.shape[1]
    for i in range(len(placed.means)):
        curvature, factor, shift = guide.curvature[i], placed.factors[i], placed.shifts[i]
        for j in range(d):
            work[j] = guide.slope[i, j]
        for k in range(n_parameters):
            gap = guide.anchor[i, k] - placed.means[i, k]
            if k >= n_parameters - target.n_errors:
                # A residual SD that nears zero stops pulling on the subjects.
                gap = min(gap, 1.0)
            for j in range(d):
                work[j] += curvature[j, k] * gap
        for j in range(d):
            shift[j] = 0.0
            for k in range(j, d):
                shift[j] += root[k, j] * work[k]
        for j in range(d):
            for k in range(d):
                work[k] = 0.0
                for m in range(j, d):
                    work[k] += root[m, j] * curvature[m, k]
            for k in range(j + 1):
                factor[j, k] = 1.0 if j == k else 0.0
                for m in range(k, d):
                    factor[j, k] += work[m] * root[m, k]
        total -= factorise(factor)
        solve_lower(factor, shift)
    return total


@allocating
def _score_subjects(
    target: Target,
    placed: Placed,
    residuals: Floats,
    registers: Floats,
    values: Floats,
    scores: Floats,
) -> float:
    """Write each subject's parameters, and its log density given the population."""
    d = len(placed.root)
    standard, penalties = np.empty(d), np.empty(len(values))
    for i in range(len(values)):
        for j in range(d):
            standard[j] = placed.shifts[i, j] + residuals[i, j]
        solve_upper(placed.factors[i], standard)
        penalties[i] = dot(standard, standard) / 2
        for j in range(values.shape[1]):
            values[i, j, 0] = placed.means[i, j] + (dot(standard, placed.root[j]) if j < d else 0.0)
    sum_by_subject(target.density, registers, target.subjects, values, scores)
    total = 0.0
    for i in range(len(values)):
        score = scores[i, 0, 0] - penalties[i]
        scores[i, 0, 0] = score if math.isfinite(score) else -math.inf
        total += scores[i, 0, 0]
    return total


@allocating
def _propose(old: Floats, new: Floats, step: float, rng: np.random.Generator) -> float:
    """An autoregressive move that keeps a Student-t law; at a step of 1, nearly a fresh draw.

    Returns the log ratio of that law's density at the old and the new point.
    """
    shape, before = (_DEGREES + len(old)) / 2, _DEGREES + dot(old, old)
    noise = step * math.sqrt(before / (2 * rng.standard_gamma(shape)))
    kept = math.sqrt(1 - step * step)
    for j in range(len(old)):
        new[j] = kept * old[j] + noise * rng.standard_normal()
    return shape * math.log((_DEGREES + dot(new, new)) / before)


@allocating
def _propose_along(old: Floats, new: Floats, axis: Floats, rng: np.random.Generator) -> float:
    """`_propose` on one line only."""
    norm = math.sqrt(dot(axis, axis))
    before, after = np.full(1, dot(old, axis) / norm), np.empty(1)
    ratio = _propose(before, after, min(math.exp(rng.standard_normal()), 1.0), rng)
    for j in range(len(old)):
        new[j] = old[j] + (after[0] - before[0]) * axis[j] / norm
    return ratio


@allocating
def _hold_standardised(here: Placed, there: Placed, old: Floats, new: Floats) -> float:
    """Write residuals that leave each subject as many SDs from the population's mean.

    This suits discrete responses, whose effects and thresholds can all grow together.
    Returns the log Jacobian.
    """
    d, total = len(here.root), 0.0
    for i in range(len(old)):
        residual = new[i]
        for j in range(d):
            residual[j] = here.shifts[i, j] + old[i, j]
        solve_upper(here.factors[i], residual)
        multiply_upper(there.factors[i], residual)
        for j in range(d):
            residual[j] -= there.shifts[i, j]
            total += math.log(there.factors[i, j, j] / here.factors[i, j, j])
    return total


@allocating
def _new_placed(guide: Guide) -> Placed:
    n_subjects, d, n_parameters = guide.curvature.shape
    return Placed(
        np.empty(len(guide.centre)),
        np.zeros((d, d)),
        np.empty((n_subjects, n_parameters)),
        np.empty((n_subjects, d, d)),
        np.empty((n_subjects, d)),
    )


@entry
def find_residuals(target: Target, guide: Guide, position: Floats, standard: Floats) -> None:
    """Turn effects, in units of the population's root, into the chain's residuals, in place."""
    placed = _new_placed(guide)
    _place(target, guide, position, placed, np.empty(standard.shape[1]))
    for i in range(len(standard)):
        multiply_upper(placed.factors[i], standard[i])
        for j in range(standard.shape[1]):
            standard[i, j] -= placed.shifts[i, j]


@entry
def advance(
    target: Target,
    guide: Guide,
    position: Floats,
    residuals: Floats,
    step: Floats,
    rounds: int,
    gain: float,
    draws: Floats,
    rng: np.random.Generator,
) -> None:
    """Fill each row of `draws`: two acceptance rates, the free values and the group effects.

    A draw takes `rounds` moves of every subject, and as many of each kind of the population.
    With a positive `gain`, the length of the whole population's move, `step[0]`, is tuned.
    """
    n_subjects, d, n_parameters = guide.curvature.shape
    here, there, registers = _new_placed(guide), _new_placed(guide), new_registers(target.density)
    values, scores = np.empty((n_subjects, n_parameters, 1)), np.empty((n_subjects, 1, 1))
    new_values, new_scores = values.copy(), scores.copy()
    new_position, new_residuals = position.copy(), residuals.copy()
    ratios, work = np.empty(n_subjects), np.empty(d)
    common = _place(target, guide, position, here, work)
    _score_subjects(target, here, residuals, registers, values, scores)
    for draw in draws:
        moved = subjects_moved = 0.0
        for turn in range(3 * rounds):
            number, kind = divmod(turn, 3)
            if kind == _WHOLE:
                length = _SHORT_STEP * rng.random() if number % 3 == 2 else 1.0
                for i in range(n_subjects):
                    ratios[i] = _propose(residuals[i], new_residuals[i], length, rng)
                _score_subjects(target, here, new_residuals, registers, new_values, new_scores)
                for i in range(n_subjects):
                    change = new_scores[i, 0, 0] - scores[i, 0, 0] + ratios[i]
                    if change > -rng.standard_exponential():
                        subjects_moved += 1 / (rounds * n_subjects)
                        scores[i, 0, 0] = new_scores[i, 0, 0]
                        for j in range(d):
                            residuals[i, j] = new_residuals[i, j]
                            values[i, j, 0] = new_values[i, j, 0]
                length = min(step[0] * math.exp(0.5 * rng.standard_normal()), 1.0)
                change = _propose(position, new_position, length, rng)
            else:
                # One free value moves, and the others follow their regression on it.
                axis = guide.spread[int(rng.random() * len(position))]
                change = _propose_along(position, new_position, axis, rng)
            new_common = _place(target, guide, new_position, there, work)
            if new_common == -math.inf:
                continue
            change += new_common - common
            carried = residuals
            if kind == _STANDARDISED_LINE:
                carried = new_residuals
                change += _hold_standardised(here, there, residuals, carried)
            change += _score_subjects(target, there, carried, registers, new_values, new_scores)
            for i in range(n_subjects):
                change -= scores[i, 0, 0]
            if change > -rng.standard_exponential():
                moved += (kind == _WHOLE) / rounds
                here, there, common = there, here, new_common
                values, new_values, scores, new_scores = new_values, values, new_scores, scores
                for j in range(len(position)):
                    position[j] = new_position[j]
                if kind == _STANDARDISED_LINE:
                    for i in range(n_subjects):
                        for j in range(d):
                            residuals[i, j] = carried[i, j]
        step[0] = min(step[0] * math.exp(gain * (moved - _ACCEPTANCE)), 2.0)
        draw[0], draw[1] = subjects_moved, moved
        for j in range(len(position)):
            draw[2 + j] = here.free[j]
        for i in range(n_subjects):
            for j in range(d):
                draw[2 + len(position) + i * d + j] = values[i, j, 0] - here.means[i, j]
