"""Stochastic approximation EM (Kuhn and Lavielle, 2005), with saemix's three kernels."""

import math
from typing import NamedTuple

import numpy as np

from bayesmix.kernels.compiling import allocating, entry, inner
from bayesmix.kernels.dense import factorise, solve_lower, solve_upper
from bayesmix.kernels.vectors import Floats, add_scaled
from bayesmix.nlmm.kernels.interpreter import (
    Indices,
    Program,
    Subjects,
    new_registers,
    sum_by_subject,
)

_ACCEPTANCE = 0.4
_MOST_HALVINGS = 6


class Problem(NamedTuple):
    """Parameters are in order: those that vary, those that do not, and those of the error."""

    density: Program
    derivatives: Program
    """See `Structure.fixed_derivatives`."""
    subjects: Subjects
    design: Floats
    """As (subject, coefficient)."""
    owner: Indices
    """The parameter that each coefficient belongs to."""
    reach: Floats
    """The most that each coefficient may move in one Newton step."""
    block: Indices
    """Parameters are correlated only if they have the same number here."""
    sd_of: Indices
    """For each parameter that varies, the number of its SD. One parameter's occasions share one."""


class State(NamedTuple):
    """Everything that an iteration changes. `n` is the number of parameters taken as random."""

    coefficients: Floats
    covariance: Floats
    """As (n, n)."""
    values: Floats
    """As (subject, parameter, chain)."""
    first_moment: Floats
    scatter: Floats
    """These two are by subject. A raw second moment would cancel for a parameter far from zero."""
    scales: Floats
    """Of the walks, as (block size, n)."""


@inner
def fill_means(design: Floats, owner: Indices, coefficients: Floats, means: Floats) -> None:
    """Each subject's expected parameters, as (subject, parameter)."""
    means.fill(0.0)
    for i in range(len(design)):
        for k in range(len(owner)):
            means[i, owner[k]] += design[i, k] * coefficients[k]


@inner
def _copy_fixed(means: Floats, n_random: int, values: Floats) -> None:
    for i in range(len(values)):
        for j in range(n_random, values.shape[1]):
            for chain in range(values.shape[2]):
                values[i, j, chain] = means[i, j]


@inner
def _fill_penalties(values: Floats, means: Floats, root: Floats, work: Floats) -> None:
    """Leave minus the population's log density, by subject and chain, in the last row of `work`."""
    (n_subjects, _, n_chains), total = values.shape, work[-1]
    total.fill(0.0)
    for j in range(len(root)):
        rest, reciprocal = work[j], 1 / root[j, j]
        for chain in range(n_chains):
            for i in range(n_subjects):
                rest[chain * n_subjects + i] = values[i, j, chain] - means[i, j]
        for k in range(j):
            add_scaled(rest, -root[j, k], work[k])
        for case in range(len(rest)):
            rest[case] *= reciprocal
            total[case] += 0.5 * rest[case] * rest[case]


@allocating
def _simulate(
    problem: Problem,
    state: State,
    means: Floats,
    root: Floats,
    registers: Floats,
    current: Floats,
    iteration: int,
    repeats: int,
    rng: np.random.Generator,
) -> None:
    """Repeat each: a draw from the population, a walk on each parameter, and one on a block."""
    values, n = state.values, len(root)
    n_subjects, _, n_chains = values.shape
    proposal, proposed, work = values.copy(), current.copy(), np.empty(n)
    old, new = np.empty((n + 1, n_subjects * n_chains)), np.empty((n + 1, n_subjects * n_chains))
    _fill_penalties(values, means, root, old)
    for move in range(repeats * (n + 1 + (n > 1))):
        kind = move // repeats - 1
        size = 1 if kind < n else 2 + iteration % (n - 1)
        first = kind if kind < n else int(rng.random() * n)
        for i in range(n_subjects):
            for chain in range(n_chains):
                for j in range(n):
                    value = values[i, j, chain]
                    if kind < 0:
                        work[j], value = rng.standard_normal(), means[i, j]
                        for k in range(j + 1):
                            value += root[j, k] * work[k]
                    elif j - first + n * (j < first) < size:
                        value += state.scales[size - 1, j] * rng.standard_normal()
                    proposal[i, j, chain] = value
        sum_by_subject(problem.density, registers, problem.subjects, proposal, proposed)
        _fill_penalties(proposal, means, root, new)
        accepted = 0
        for i in range(n_subjects):
            for chain in range(n_chains):
                gain, case = proposed[i, 0, chain] - current[i, 0, chain], chain * n_subjects + i
                if kind >= 0:
                    gain += old[n, case] - new[n, case]
                lost = not math.isfinite(current[i, 0, chain])
                if math.isfinite(proposed[i, 0, chain]) and (
                    lost or gain > -rng.standard_exponential()
                ):
                    accepted += 1
                    current[i, 0, chain], old[n, case] = proposed[i, 0, chain], new[n, case]
                    for j in range(n):
                        values[i, j, chain] = proposal[i, j, chain]
        if kind >= 0:
            excess = accepted / (n_subjects * n_chains) - _ACCEPTANCE
            for j in range(size):
                state.scales[size - 1, (first + j) % n] *= 1 + 0.4 * excess


@allocating
def _approximate(state: State, gain: float) -> None:
    values, n = state.values, len(state.covariance)
    n_chains, mean = values.shape[2], np.empty(n)
    for i in range(len(values)):
        first = state.first_moment[i]
        for j in range(n):
            total = 0.0
            for chain in range(n_chains):
                total += values[i, j, chain]
            mean[j] = total / n_chains
            for k in range(j + 1):
                total = 0.0
                for chain in range(n_chains):
                    total += (values[i, j, chain] - mean[j]) * (values[i, k, chain] - mean[k])
                new = total / n_chains + (1 - gain) * (mean[j] - first[j]) * (mean[k] - first[k])
                state.scatter[i, j, k] += gain * (new - state.scatter[i, j, k])
        for j in range(n):
            first[j] += gain * (mean[j] - first[j])


@allocating
def _update_means(problem: Problem, state: State, root: Floats, products: Floats) -> None:
    """Generalised least squares for the coefficients of the random parameters."""
    design, owner, n = problem.design, problem.owner, len(root)
    precision = np.zeros((n, n))
    for j in range(n):
        precision[j, j] = 1.0
        solve_lower(root, precision[j])
        solve_upper(root, precision[j])
    matrix, right = np.zeros((len(owner), len(owner))), np.zeros(len(owner))
    for k in range(len(owner)):
        if owner[k] >= n:
            matrix[k, k], right[k] = 1.0, state.coefficients[k]
            continue
        for other in range(k + 1):
            if owner[other] < n:
                matrix[k, other] = products[k, other] * precision[owner[k], owner[other]]
        for i in range(len(design)):
            for j in range(n):
                right[k] += design[i, k] * precision[owner[k], j] * state.first_moment[i, j]
    if math.isfinite(factorise(matrix)):
        solve_lower(matrix, right)
        solve_upper(matrix, right)
        for k in range(len(owner)):
            state.coefficients[k] = right[k]


@inner
def _update_covariance(
    problem: Problem, state: State, means: Floats, cooling: float, fading: float
) -> None:
    covariance, first, sd_of = state.covariance, state.first_moment, problem.sd_of
    for j in range(len(covariance)):
        for k in range(j + 1):
            total = 0.0
            for i in range(len(means)):
                total += state.scatter[i, j, k]
                total += (first[i, j] - means[i, j]) * (first[i, k] - means[i, k])
            total = total / len(means) if problem.block[j] == problem.block[k] else 0.0
            if j == k:
                total = max(total * (1 + 1e-8), max(cooling, 0.01) * covariance[j, j])
                total = total if j < len(sd_of) else fading * covariance[j, j]
            covariance[j, k] = covariance[k, j] = total
    start = 0
    for end in range(1, len(sd_of) + 1):
        if end == len(sd_of) or sd_of[end] != sd_of[start]:
            total = 0.0
            for j in range(start, end):
                total += covariance[j, j]
            for j in range(start, end):
                covariance[j, j] = total / (end - start)
            start = end


@allocating
def _newton_direction(problem: Problem, state: State, registers: Floats) -> Floats:
    """For the coefficients of parameters that are not random, at the current draws."""
    design, owner, n = problem.design, problem.owner, len(state.covariance)
    n_subjects, n_parameters, n_chains = state.values.shape
    sums = np.empty((n_subjects, len(problem.derivatives.outputs), n_chains))
    sum_by_subject(problem.derivatives, registers, problem.subjects, state.values, sums)
    curvature, direction = np.zeros((len(owner), len(owner))), np.zeros(len(owner))
    for k in range(len(owner)):
        if owner[k] < n:
            continue
        row = 1 + n_parameters * (1 + owner[k] - len(problem.sd_of))
        for i in range(n_subjects):
            for chain in range(n_chains):
                direction[k] += design[i, k] * sums[i, 1 + owner[k], chain]
                for other in range(k + 1):
                    if owner[other] >= n:
                        weight = design[i, k] * design[i, other]
                        curvature[k, other] -= weight * sums[i, row + owner[other], chain]
    # Marquardt's damping, for as long as the curvature is not positive.
    damping = 1e-8
    while damping < 1e8:
        root = curvature.copy()
        for k in range(len(owner)):
            root[k, k] += damping * (abs(root[k, k]) + problem.reach[k] ** -2)
        if math.isfinite(factorise(root)):
            solve_lower(root, direction)
            solve_upper(root, direction)
            return direction
        damping *= 10
    return np.zeros(len(owner))


@inner
def _total(sums: Floats) -> float:
    total = 0.0
    for i in range(len(sums)):
        for chain in range(sums.shape[2]):
            total += sums[i, 0, chain]
    return total


@entry
def iterate(
    problem: Problem,
    state: State,
    gains: Floats,
    cooling: float,
    fading: float,
    rng: np.random.Generator,
) -> Floats:
    """Run one iteration for each gain; zero only simulates. Return the estimates after each.

    While annealing, no variance or error may fall below `cooling` times its last value. A
    parameter that does not vary may be taken as random, with a variance that shrinks by `fading`.
    """
    design, owner, coefficients = problem.design, problem.owner, state.coefficients
    n_subjects, n_parameters, n_chains = state.values.shape
    n, d, n_coefficients = len(state.covariance), len(problem.sd_of), len(owner)
    registers, wide_registers = new_registers(problem.density), new_registers(problem.derivatives)
    means, current = np.empty((n_subjects, n_parameters)), np.empty((n_subjects, 1, n_chains))
    products = np.zeros((n_coefficients, n_coefficients))
    for i in range(n_subjects):
        for k in range(n_coefficients):
            for other in range(k + 1):
                products[k, other] += design[i, k] * design[i, other]
    trace = np.empty((len(gains), n_coefficients + d * d))
    fill_means(design, owner, coefficients, means)
    _copy_fixed(means, n, state.values)
    sum_by_subject(problem.density, registers, problem.subjects, state.values, current)
    for iteration in range(len(gains)):
        gain, root = gains[iteration], state.covariance.copy()
        factorise(root)
        # Two dimensions mix soon. Between annealing and averaging, there is only a slow drift.
        repeats = 1 if n <= 2 or (gain == 1 and cooling == 0) else 2
        _simulate(problem, state, means, root, registers, current, iteration, repeats, rng)
        if gain > 0:
            _approximate(state, gain)
            _update_means(problem, state, root, products)
            fill_means(design, owner, coefficients, means)
            _update_covariance(problem, state, means, cooling, fading)
        if gain > 0 and n < n_parameters:
            direction = _newton_direction(problem, state, wide_registers)
            before, height, longest = coefficients.copy(), _total(current), 1.0
            for k in range(n_coefficients):
                longest = max(longest, abs(direction[k]) / problem.reach[k])
                if cooling > 0:
                    direction[k] = max(direction[k], math.log(cooling) * longest)
            for halving in range(_MOST_HALVINGS + 1):
                for k in range(n_coefficients):
                    step = gain * direction[k] / longest * 0.5**halving
                    coefficients[k] = before[k] + (step if halving < _MOST_HALVINGS else 0.0)
                fill_means(design, owner, coefficients, means)
                _copy_fixed(means, n, state.values)
                sum_by_subject(problem.density, registers, problem.subjects, state.values, current)
                if _total(current) >= height:
                    break
        for k in range(n_coefficients):
            trace[iteration, k] = coefficients[k]
        for k in range(d * d):
            trace[iteration, n_coefficients + k] = state.covariance[k // d, k % d]
    return trace
