"""The Metropolis-Hastings moves of the Laplace-proposal sampler."""

import math
from typing import NamedTuple

import numpy as np

from bayesmix.kernels.cholesky import multiply_upper
from bayesmix.kernels.compiling import entry, inner
from bayesmix.kernels.density import (
    Approximation,
    Frame,
    Point,
    Problem,
    evaluate,
    evaluate_chunk,
    move_frame,
    rows_in,
)
from bayesmix.kernels.layout import UNKNOWN
from bayesmix.kernels.rows import record_scores
from bayesmix.kernels.vectors import Floats, add_scaled, dot, set_scaled

ACCEPTANCE, N_STEPS, PARAMETER_ACCEPTANCE = range(3)
STEP_SIZE, WALK_SIZE = range(2)
AS_IT_STANDS, FROM_POSITION, FROM_UNKNOWNS = range(3)
"""What is valid in the current point: all of it, (t, z), or t and the unknowns."""

_TARGET_ACCEPTANCE = 0.8
_TARGET_WALK_ACCEPTANCE = 0.4
_LARGEST_WALK = 0.9
_MOST_STEPS = 64


class Schedule(NamedTuple):
    """The moves that make one draw."""

    sweeps: int
    """Each is a Hamiltonian move of the unknowns, then moves of the parameters."""
    jumps: int
    """Proposals of the parameters, in each sweep, that ignore their current values."""
    walks: float
    """Proposals that keep part of the current values. A fraction is the chance of one more."""
    largest_step: float
    by_chunk: bool = False
    """Accept each chunk's effects separately, and move coefficients with the parameters.

    Errors then do not add up over the groups, so more of them need no shorter steps.
    """


class Workspace(NamedTuple):
    """One chain's state and scratch space."""

    current: tuple[Frame, Point]
    proposed: tuple[Frame, Point]
    velocity: Floats
    buffers: Floats
    sizes: Floats
    """Indexed by STEP_SIZE and WALK_SIZE."""
    moments: Floats


@inner
def chance_of(log_ratio: float) -> float:
    """The probability of accepting. A proposal that cannot be evaluated is rejected."""
    return math.exp(min(log_ratio, 0.0)) if abs(log_ratio) < math.inf else 0.0


@inner
def _kick(velocity: Floats, gradient: Floats, time: float) -> float:
    """Push the velocity, and return the kinetic energy that it gains."""
    gained = time * (dot(velocity, gradient) + 0.5 * time * dot(gradient, gradient))
    add_scaled(velocity, time, gradient)
    return gained


@inner
def _rotate(z: Floats, velocity: Floats, angle: float) -> None:
    """Follow the dynamics of N(0, I) exactly, which conserves their energy."""
    cosine, sine = math.cos(angle), math.sin(angle)
    for i in range(len(z)):
        z[i], velocity[i] = cosine * z[i] + sine * velocity[i], cosine * velocity[i] - sine * z[i]


@inner
def _plan_path(velocity: Floats, step_size: float, rng: np.random.Generator) -> tuple[int, float]:
    """Draw a velocity, and the number and angle of steps for about a quarter turn."""
    for i in range(len(velocity)):
        velocity[i] = rng.standard_normal()
    turn = 0.5 * math.pi * (0.9 + 0.4 * rng.random())
    # Now and then take shorter steps, which get out of places where the walls are steep.
    longest = step_size * (0.4 if rng.random() < 0.08 else 1.0)
    n_steps = int(min(turn / longest + 1.0, _MOST_STEPS))
    return n_steps, min(turn / n_steps, longest)


@inner
def propose_student(t: Floats, size: float, rng: np.random.Generator) -> float:
    """Move t reversibly for a multivariate Student-t, and return its part of the log ratio.

    The Student-t is a normal with a random scale. Draw the scale given t, then turn t
    towards fresh noise. At `size` 1, draw both afresh.
    """
    degrees, before = 8 + len(t), dot(t, t)
    n_squares, weight = (degrees, 0.0) if size == 1.0 else (degrees + len(t), before)
    chi_square = 0.0
    for _ in range(n_squares):
        noise = rng.standard_normal()
        chi_square += noise * noise
    spread, kept = size * math.sqrt((degrees + weight) / chi_square), math.sqrt(1 - size * size)
    for j in range(len(t)):
        t[j] = kept * t[j] + spread * rng.standard_normal()
    after = dot(t, t)
    tails = (degrees + len(t)) * math.log((degrees + after) / (degrees + before))
    return 0.5 * (tails - (after - before))


@inner
def _move_unknowns(
    problem: Problem,
    guide: Approximation,
    work: Workspace,
    chunk: int,
    rng: np.random.Generator,
) -> tuple[float, int]:
    """Move z at fixed t: rotations for the Gaussian, kicks for the remainder.

    A negative `chunk` moves all of z. Return the chance of acceptance, and the steps taken.
    """
    (frame, point), new = work.current, work.proposed[1]
    k, first, last = len(frame.parameters), 0, len(point.unknowns)
    if chunk >= 0:
        first, last = problem.chunks[chunk, UNKNOWN], problem.chunks[chunk + 1, UNKNOWN]
    z, gradient = new.position[k + first : k + last], new.gradient[first:last]
    velocity = work.velocity[first:last]
    n_steps, angle = _plan_path(velocity, work.sizes[STEP_SIZE], rng)
    gained = _kick(velocity, gradient, 0.5 * angle)
    for left in range(n_steps, 0, -1):
        _rotate(z, velocity, angle)
        if chunk >= 0:
            evaluate_chunk(problem, guide, frame, point, new, chunk, work.buffers)
        else:
            evaluate(problem, guide, frame, new, work.buffers)
        gained += _kick(velocity, gradient, angle if left > 1 else 0.5 * angle)
    chance = chance_of(new.remainder[0] - point.remainder[0] - gained)
    if rng.random() >= chance:
        return chance, n_steps
    if chunk >= 0:
        set_scaled(point.position[k + first : k + last], 1.0, z)
        set_scaled(point.gradient[first:last], 1.0, gradient)
        set_scaled(point.unknowns[first:last], 1.0, new.unknowns[first:])
        point.pieces[chunk], point.remainder[0] = new.pieces[chunk], new.remainder[0]
    else:
        set_scaled(point.storage, 1.0, new.storage)
    return chance, n_steps


@inner
def _record(problem: Problem, work: Workspace) -> None:
    (frame, point), rows = work.current, rows_in(problem, work.current[0])
    for c in range(len(point.pieces)):
        chunk = problem.chunks[c : c + 2]
        record_scores(rows, chunk, point.unknowns, frame.shared, work.moments, work.buffers)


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
    (frame, point), (new_frame, new) = work.current, work.proposed
    k, sizes, buffers = len(frame.parameters), work.sizes, work.buffers
    if start != AS_IT_STANDS:
        move_frame(problem, guide, frame, point.position, buffers)
        if start == FROM_UNKNOWNS:
            z = point.position[k:]
            set_scaled(z, 1.0, point.unknowns)
            multiply_upper(problem.layout, frame.factor, z)
            add_scaled(z, -1.0, frame.centre)
        evaluate(problem, guide, frame, point, buffers)

    for row in range(len(draws)):
        draw = draws[row]
        draw[ACCEPTANCE] = draw[N_STEPS] = draw[PARAMETER_ACCEPTANCE] = 0.0
        for _ in range(schedule.sweeps):
            set_scaled(new.storage, 1.0, point.storage)
            chance, n_chunks = 0.0, len(point.pieces) if schedule.by_chunk else 1
            for chunk in range(n_chunks):
                one, n_steps = _move_unknowns(
                    problem, guide, work, chunk if schedule.by_chunk else -1, rng
                )
                chance += one / n_chunks
                draw[N_STEPS] += n_steps / n_chunks
            draw[ACCEPTANCE] += chance / schedule.sweeps
            adapted = sizes[STEP_SIZE] * math.exp(gain * (chance - _TARGET_ACCEPTANCE))
            sizes[STEP_SIZE] = min(adapted, schedule.largest_step)

            # Move t at fixed z, which carries the unknowns along and so avoids the funnel.
            for move in range(schedule.jumps + int(schedule.walks + rng.random())):
                # Some walks are short, since a long one can seldom leave a heavy tail.
                short = move >= schedule.jumps and rng.random() < 0.2
                size = 1.0 if move < schedule.jumps else sizes[WALK_SIZE] * (0.35 if short else 1.0)
                set_scaled(new.position, 1.0, point.position)
                correction = propose_student(new.position[:k], size, rng)
                if schedule.by_chunk:
                    for j in range(k + problem.layout.n_sparse, len(new.position)):
                        new.position[j] *= math.sqrt(1 - size * size)
                        new.position[j] += size * rng.standard_normal()
                move_frame(problem, guide, new_frame, new.position, buffers)
                evaluate(problem, guide, new_frame, new, buffers)
                chance = chance_of(new.remainder[0] - point.remainder[0] + correction)
                if rng.random() < chance:
                    set_scaled(point.storage, 1.0, new.storage)
                    set_scaled(frame.storage, 1.0, new_frame.storage)
                if move == 0:
                    draw[PARAMETER_ACCEPTANCE] += chance / schedule.sweeps
                if move >= schedule.jumps and not short:
                    adapted = size * math.exp(gain * (chance - _TARGET_WALK_ACCEPTANCE))
                    sizes[WALK_SIZE] = min(adapted, _LARGEST_WALK)
        if gain > 0 and problem.rows.likelihood != 0:
            _record(problem, work)
        set_scaled(draw[3 : 3 + k], 1.0, point.position)
        set_scaled(draw[3 + k : 3 + 2 * k], 1.0, frame.parameters)
        set_scaled(draw[3 + 2 * k :], 1.0, point.unknowns)
