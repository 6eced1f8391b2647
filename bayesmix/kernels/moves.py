"""The Metropolis-Hastings moves of one block of the Laplace-proposal sampler."""

import math
from typing import NamedTuple

import numpy as np

from bayesmix.kernels.cholesky import multiply_upper
from bayesmix.kernels.compiling import inner
from bayesmix.kernels.density import (
    Approximation,
    Frame,
    Point,
    Problem,
    evaluate,
    evaluate_chunk,
    flatten,
    move_frame,
)
from bayesmix.kernels.intrinsics import call_function
from bayesmix.kernels.layout import UNKNOWN
from bayesmix.kernels.proposals import (
    HEAVY_TAILS,
    LIGHT_TAILS,
    carry,
    chance_of,
    kick,
    kick_time,
    plan_path,
    propose_student,
    rotate,
)
from bayesmix.kernels.slopes import Slopes
from bayesmix.kernels.vectors import Floats, add_scaled, set_scaled

ACCEPTANCE, N_STEPS, PARAMETER_ACCEPTANCE = range(3)
STEP_SIZE, WALK_SIZE, GLIDE_SIZE, GLIDE_SHARE = range(4)

_TARGET_ACCEPTANCE = 0.8
_TARGET_WALK_ACCEPTANCE = 0.4
_TARGET_GLIDE_ACCEPTANCE = 0.5
_LARGEST_WALK = 0.9


class Schedule(NamedTuple):
    """The moves that make one sweep of a block."""

    jumps: int
    """Proposals of the parameters that do not stay near their current values."""
    walks: float
    """Proposals that keep part of the current values. A fraction is the chance of one more."""
    largest_step: float
    """Of the Hamiltonian move of the unknowns. At zero there is none."""
    by_chunk: bool
    """Accept each chunk's effects separately, and move coefficients with the parameters.

    Errors then do not add up over the groups, so more of them need no shorter steps.
    """
    first: int
    first_gliding: int
    last: int
    """The block moves these elements of t: by jumps and walks, and then along their gradient."""
    recoil: float = 0.0
    """A jump aims at this multiple of minus t, to offset the correlation that rejections cause."""


class Workspace(NamedTuple):
    """One chain's state in a block, and scratch space."""

    frame: Frame
    point: Point
    new_frame: Frame
    new: Point
    velocity: Floats
    buffers: Floats
    slopes: Slopes
    sizes: Floats
    """Indexed by STEP_SIZE, WALK_SIZE, GLIDE_SIZE and GLIDE_SHARE, the share of a whole path."""
    landings: Floats
    """The summed chances of the jumps, and their number."""
    effects: Floats
    """Those of all blocks, and then the coefficients."""


class Part(NamedTuple):
    """All that moves one block of one chain."""

    problem: Problem
    guide: Approximation
    work: Workspace
    schedule: Schedule
    first_effect: int
    find_slopes: int
    """The address of that function, if the block needs it."""


@inner
def complete(part: Part, from_unknowns: bool, stale: bool) -> None:
    """Compute the current frame and point, from t and either z or the unknowns."""
    problem, work, frame, point = part.problem, part.work, part.work.frame, part.work.point
    stale |= problem.rows_follow
    move_frame(problem, part.guide, frame, point.position, work.effects, stale, work.buffers)
    if from_unknowns:
        z = point.position[len(frame.parameters) :]
        set_scaled(z, 1.0, point.unknowns)
        multiply_upper(problem.layout, frame.factor, z)
        add_scaled(z, -1.0, frame.centre)
    evaluate(problem, part.guide, frame, point, work.buffers)


@inner
def _move_unknowns(part: Part, chunk: int, rng: np.random.Generator) -> tuple[float, int]:
    """Move z at fixed t: rotations for the Gaussian, kicks for the remainder.

    A negative `chunk` moves all of z. Return the chance of acceptance, and the steps taken.
    """
    problem, guide, work = part.problem, part.guide, part.work
    frame, point, new = work.frame, work.point, work.new
    k, first, last = len(frame.parameters), 0, len(point.unknowns)
    if chunk >= 0:
        first, last = problem.chunks[chunk, UNKNOWN], problem.chunks[chunk + 1, UNKNOWN]
    z, gradient = new.position[k + first : k + last], new.gradient[first:last]
    velocity = work.velocity[first:last]
    n_steps, angle = plan_path(velocity, work.sizes[STEP_SIZE], rng)
    gained = kick(velocity, gradient, kick_time(n_steps, n_steps, angle))
    for step in range(1, n_steps + 1):
        rotate(z, velocity, angle)
        if chunk >= 0:
            evaluate_chunk(problem, guide, frame, point, new, chunk, work.buffers)
        else:
            evaluate(problem, guide, frame, new, work.buffers)
        gained += kick(velocity, gradient, kick_time(step, n_steps, angle))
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
def _new_frame(part: Part) -> None:
    work = part.work
    position, stale = work.new.position, part.problem.rows_follow
    move_frame(
        part.problem, part.guide, work.new_frame, position, work.effects, stale, work.buffers
    )


@inner
def _test(part: Part, moved: bool, correction: float, rng: np.random.Generator) -> float:
    """Accept the new position or not, against the exact posterior. Return the chance."""
    work = part.work
    evaluate(
        part.problem, part.guide, work.new_frame if moved else work.frame, work.new, work.buffers
    )
    chance = chance_of(work.new.remainder[0] - work.point.remainder[0] + correction)
    if rng.random() < chance:
        set_scaled(work.point.storage, 1.0, work.new.storage)
        if moved:
            set_scaled(work.frame.storage, 1.0, work.new_frame.storage)
    return chance


@inner
def _leap(part: Part, kept: float, rng: np.random.Generator) -> float:
    """A walk, if `kept` is positive, or a jump. The effects follow, so there is no funnel."""
    schedule, position = part.schedule, part.work.new.position
    set_scaled(position, 1.0, part.work.point.position)
    moved, correction = schedule.first_gliding > schedule.first, 0.0
    z, carrying = position[len(part.work.frame.parameters) :], part.guide.carrying
    n_carried = part.problem.layout.n_sparse if schedule.by_chunk else len(z)
    if moved:
        # An SD's logarithm can have a long tail, which walks must be able to enter and leave.
        t = position[schedule.first : schedule.first_gliding]
        correction = propose_student(t, kept, HEAVY_TAILS if kept > 0 else LIGHT_TAILS, rng)
        if carrying.shape[1]:
            before = part.work.point.position[schedule.first :]
            correction += carry(z[:n_carried], carrying, before, t, part.work.buffers)
        _new_frame(part)
    if schedule.by_chunk:
        shared = z[n_carried:]
        for j in range(len(shared)):
            shared[j] = kept * shared[j] + math.sqrt(1 - kept * kept) * rng.standard_normal()
    return _test(part, moved, correction, rng)


@inner
def _glide(part: Part, rng: np.random.Generator) -> tuple[float, float]:
    """Move many parameters along the stand-in's gradient, which needs no pass over the rows.

    Return the chance of acceptance, and what it would be if the stand-in were exact.
    """
    work, first, last = part.work, part.schedule.first_gliding, part.schedule.last
    position, gradient = work.new.position, work.slopes.gradient[first:last]
    set_scaled(position, 1.0, work.point.position)
    velocity, frame, gained = work.velocity[: last - first], work.frame, 0.0
    n_steps, angle = plan_path(velocity, work.sizes[GLIDE_SIZE] / work.sizes[GLIDE_SHARE], rng)
    angle *= work.sizes[GLIDE_SHARE]
    for step in range(n_steps + 1):
        if step:
            rotate(position[first:last], velocity, angle)
            _new_frame(part)
            frame = work.new_frame
        call_function(part.find_slopes, (part.problem, part.guide, frame, work.slopes))
        gained += kick(velocity, gradient, kick_time(step, n_steps, angle))
        if not abs(gained) < math.inf:
            return 0.0, 0.0
    if_exact = chance_of(frame.log_density[0] - work.frame.log_density[0] - gained)
    return _test(part, n_steps > 0, -gained, rng), if_exact


@inner
def _adapt(sizes: Floats, which: int, step: float, most: float) -> None:
    sizes[which] = min(sizes[which] * math.exp(step), most)


@inner
def sweep(part: Part, gain: float, share: float, totals: Floats, rng: np.random.Generator) -> None:
    """Make a block's moves, and add a `share` of their acceptance to `totals`."""
    schedule, work, sizes = part.schedule, part.work, part.work.sizes
    # The unknowns do not record z along a constraint's normal, so it is drawn afresh.
    z, normals = work.point.position[len(work.frame.parameters) :], work.frame.normals
    flatten(normals, z)
    for start in range(0, len(normals), max(len(z), 1)):
        add_scaled(z, rng.standard_normal(), normals[start:])
    if schedule.largest_step > 0:
        set_scaled(work.new.storage, 1.0, work.point.storage)
        chance, n_chunks = 0.0, len(work.point.pieces) if schedule.by_chunk else 1
        for chunk in range(n_chunks):
            one, n_steps = _move_unknowns(part, chunk if schedule.by_chunk else -1, rng)
            chance += one / n_chunks
            totals[N_STEPS] += n_steps / n_chunks
        totals[ACCEPTANCE] += share * chance
        _adapt(sizes, STEP_SIZE, gain * (chance - _TARGET_ACCEPTANCE), schedule.largest_step)

    landed = 0.0
    for move in range(schedule.jumps + int(schedule.walks + rng.random())):
        # Some walks are short, since a long one can seldom leave a heavy tail.
        short = move >= schedule.jumps and rng.random() < 0.2
        size = sizes[WALK_SIZE] * (0.35 if short else 1.0)
        kept = -schedule.recoil if move < schedule.jumps else math.sqrt(1 - size * size)
        chance = _leap(part, kept, rng)
        if move == 0:
            landed = chance
            work.landings[0] += chance
            work.landings[1] += 1
        if move >= schedule.jumps and not short:
            _adapt(sizes, WALK_SIZE, gain * (chance - _TARGET_WALK_ACCEPTANCE), _LARGEST_WALK)
    if schedule.last > schedule.first_gliding:
        landed, if_exact = _glide(part, rng)
        # Smaller steps cannot mend the stand-in's own error, but a shorter path can.
        _adapt(sizes, GLIDE_SIZE, gain * (if_exact - _TARGET_ACCEPTANCE), 1.0)
        _adapt(sizes, GLIDE_SHARE, gain * (landed - _TARGET_GLIDE_ACCEPTANCE), 1.0)
    totals[PARAMETER_ACCEPTANCE] += share * landed
