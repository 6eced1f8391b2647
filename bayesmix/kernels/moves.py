"""The Metropolis-Hastings moves of the Laplace-proposal sampler."""

import math
from typing import NamedTuple

import numpy as np

from bayesmix.kernels.cholesky import multiply_upper
from bayesmix.kernels.compiling import entry, inner
from bayesmix.kernels.density import (
    TOTAL,
    Approximation,
    Frame,
    Point,
    Problem,
    differentiate_parameters,
    evaluate,
    move_frame,
)
from bayesmix.kernels.rows import record_scores
from bayesmix.kernels.vectors import Floats, add_scaled, dot, set_scaled

ACCEPTANCE, N_STEPS, JUMP_ACCEPTANCE = range(3)
STEP_SIZE, WALK_SIZE = range(2)
AS_IT_STANDS, FROM_POSITION, FROM_UNKNOWNS = range(3)
"""What is valid in the current point: all of it, (t, z), or t and the unknowns."""

_TARGET_ACCEPTANCE = 0.8
_TARGET_WALK_ACCEPTANCE = 0.35
_LARGEST_STEP = 2.2
_MOST_STEPS = 64
_JUMP_DEGREES = 8


class Schedule(NamedTuple):
    """The moves that make one draw."""

    sweeps: int
    joint: bool
    """Whether the Hamiltonian move carries the parameters as well as the unknowns."""
    jumps: int
    """Independent proposals of the parameters in each sweep."""
    walks: int
    """Random-walk proposals of the parameters in each sweep."""


class Workspace(NamedTuple):
    """One chain's state and scratch space."""

    current: tuple[Frame, Point]
    proposed: tuple[Frame, Point]
    scratch: tuple[Frame, Point]
    velocity: Floats
    buffers: Floats
    sizes: Floats
    """Indexed by STEP_SIZE and WALK_SIZE."""
    moments: Floats


@inner
def _settle(
    work: Workspace, log_ratio: float, moved: bool, rng: np.random.Generator
) -> tuple[float, bool]:
    """Accept or reject the proposal. One that cannot be evaluated is rejected."""
    chance = math.exp(min(log_ratio, 0.0)) if abs(log_ratio) < math.inf else 0.0
    accepted = rng.random() < chance
    if accepted:
        set_scaled(work.current[1].storage, 1.0, work.proposed[1].storage)
        if moved:
            set_scaled(work.current[0].storage, 1.0, work.proposed[0].storage)
    return chance, accepted


@inner
def _hamiltonian_move(
    problem: Problem, guide: Approximation, work: Workspace, joint: bool, rng: np.random.Generator
) -> tuple[float, int]:
    """About a quarter turn under N(0, I), followed exactly, with kicks from the remainder."""
    point = work.proposed[1]
    frame = work.proposed[0] if joint else work.current[0]
    first = 0 if joint else len(frame.mixed)
    set_scaled(point.storage, 1.0, work.current[1].storage)
    position, gradient = point.position[first:], point.gradient[first:]
    velocity = work.velocity[first:]
    for i in range(len(velocity)):
        velocity[i] = rng.standard_normal()

    turn = 0.5 * math.pi * (0.9 + 0.4 * rng.random())
    # Now and then take shorter steps, which get out of places where the walls are steep.
    longest = work.sizes[STEP_SIZE] * (0.4 if rng.random() < 0.08 else 1.0)
    n_steps = int(min(turn / longest + 1.0, _MOST_STEPS))
    angle = min(turn / n_steps, longest)
    cosine, sine = math.cos(angle), math.sin(angle)

    # Rotations conserve |position|^2 + |velocity|^2, so only kicks change that energy.
    log_ratio = -point.remainder[TOTAL]
    for step in range(n_steps + 1):
        kick = 0.5 * angle if step == 0 or step == n_steps else angle
        log_ratio -= kick * (dot(velocity, gradient) + 0.5 * kick * dot(gradient, gradient))
        if step == n_steps or not abs(log_ratio) < math.inf:
            break
        add_scaled(velocity, kick, gradient)
        for i in range(len(position)):
            here = position[i]
            position[i] = cosine * here + sine * velocity[i]
            velocity[i] = cosine * velocity[i] - sine * here
        if joint:
            move_frame(problem, guide, frame, point, work.buffers)
        evaluate(problem, guide, frame, point, work.buffers)
        if joint:
            differentiate_parameters(problem, guide, work.proposed, work.scratch, work.buffers)
    return _settle(work, log_ratio + point.remainder[TOTAL], joint, rng)[0], n_steps


@inner
def _parameter_move(
    problem: Problem, guide: Approximation, work: Workspace, jump: bool, rng: np.random.Generator
) -> tuple[float, bool]:
    """Propose t at fixed z, which carries the unknowns along and so avoids the funnel."""
    (frame, point), current = work.proposed, work.current[1]
    set_scaled(point.position, 1.0, current.position)
    t = point.position[: len(frame.mixed)]
    before = dot(t, t)
    kept, spread = 1.0, work.sizes[WALK_SIZE]
    if jump:
        chi_square = 0.0
        for _ in range(_JUMP_DEGREES // 2):
            chi_square -= 2.0 * math.log(1.0 - rng.random())
        kept, spread = 0.0, math.sqrt(_JUMP_DEGREES / chi_square)
    for j in range(len(t)):
        t[j] = kept * t[j] + spread * rng.standard_normal()
    after = dot(t, t)
    move_frame(problem, guide, frame, point, work.buffers)
    evaluate(problem, guide, frame, point, work.buffers)
    log_ratio = point.remainder[TOTAL] - current.remainder[TOTAL] - 0.5 * (after - before)
    if jump:
        tails = (_JUMP_DEGREES + after) / (_JUMP_DEGREES + before)
        log_ratio += 0.5 * (_JUMP_DEGREES + len(t)) * math.log(tails)
    return _settle(work, log_ratio, True, rng)


@entry
def advance(
    problem: Problem,
    guide: Approximation,
    work: Workspace,
    schedule: Schedule,
    start: int,
    gain: float,
    draws: Floats,
    rng: np.random.Generator,
) -> None:
    """Complete the current point, then fill each row of `draws` with the next draw.

    A row holds the three statistics, t, the parameters and the unknowns. A positive
    `gain` adapts the step sizes and records the rows' scores, and so is for warm-up only.
    """
    frame, point = work.current
    k = len(frame.mixed)
    if start != AS_IT_STANDS:
        move_frame(problem, guide, frame, point, work.buffers)
        if start == FROM_UNKNOWNS:
            z = point.position[k:]
            set_scaled(z, 1.0, point.unknowns)
            multiply_upper(problem.layout, frame.factor, z)
            add_scaled(z, -1.0, frame.centre)
        evaluate(problem, guide, frame, point, work.buffers)
        if schedule.joint:
            differentiate_parameters(problem, guide, work.current, work.scratch, work.buffers)
    for row in range(len(draws)):
        draw = draws[row]
        acceptance, n_steps, jump_acceptance = 0.0, 0, 0.0
        for _ in range(schedule.sweeps):
            chance, steps = _hamiltonian_move(problem, guide, work, schedule.joint, rng)
            acceptance, n_steps, stale = acceptance + chance, n_steps + steps, False
            step_size = work.sizes[STEP_SIZE] * math.exp(gain * (chance - _TARGET_ACCEPTANCE))
            work.sizes[STEP_SIZE] = min(step_size, _LARGEST_STEP)
            for move in range(schedule.jumps + schedule.walks):
                jump = move < schedule.jumps
                chance, accepted = _parameter_move(problem, guide, work, jump, rng)
                stale = stale or accepted
                if jump:
                    jump_acceptance += chance / schedule.jumps
                else:
                    work.sizes[WALK_SIZE] *= math.exp(gain * (chance - _TARGET_WALK_ACCEPTANCE))
            if schedule.joint and stale:
                differentiate_parameters(problem, guide, work.current, work.scratch, work.buffers)
        if gain > 0 and problem.rows.likelihood != 0:
            record_scores(problem.rows, point.unknowns, frame.shared, work.moments, work.buffers)
        draw[ACCEPTANCE] = acceptance / schedule.sweeps
        draw[N_STEPS] = n_steps
        draw[JUMP_ACCEPTANCE] = jump_acceptance / schedule.sweeps
        set_scaled(draw[3 : 3 + k], 1.0, point.position)
        set_scaled(draw[3 + k : 3 + 2 * k], 1.0, frame.parameters)
        set_scaled(draw[3 + 2 * k :], 1.0, point.unknowns)
