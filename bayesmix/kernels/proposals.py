"""Proposals for a target that is nearly N(0, I)."""

import math

import numpy as np

from bayesmix.kernels.compiling import inner
from bayesmix.kernels.elementary import exp
from bayesmix.kernels.vectors import Floats, add_scaled, dot

_MOST_STEPS = 64
LIGHT_TAILS, HEAVY_TAILS = 8, 1


@inner
def chance_of(log_ratio: float) -> float:
    """The probability of accepting. A proposal that cannot be evaluated is rejected."""
    return math.exp(min(log_ratio, 0.0)) if abs(log_ratio) < math.inf else 0.0


@inner
def kick(velocity: Floats, gradient: Floats, time: float) -> float:
    """Push the velocity, and return the kinetic energy that it gains."""
    gained = time * (dot(velocity, gradient) + 0.5 * time * dot(gradient, gradient))
    add_scaled(velocity, time, gradient)
    return gained


@inner
def kick_time(step: int, n_steps: int, angle: float) -> float:
    """How long the kick after some steps of a path lasts.

    Leapfrog's two outer kicks give a little time to their neighbours, which lessens the error
    where the kicks are small. The times are symmetric, so the path is reversible.
    """
    if step == 0 or step == n_steps:
        return angle * (0.5 if n_steps == 1 else 0.45)
    return angle * (1.0 + 0.05 * ((step == 1) + (step == n_steps - 1)))


@inner
def rotate(z: Floats, velocity: Floats, angle: float) -> None:
    """Follow the dynamics of N(0, I) exactly, which conserves their energy."""
    cosine, sine = math.cos(angle), math.sin(angle)
    for i in range(len(z)):
        z[i], velocity[i] = cosine * z[i] + sine * velocity[i], cosine * velocity[i] - sine * z[i]


@inner
def plan_path(velocity: Floats, step_size: float, rng: np.random.Generator) -> tuple[int, float]:
    """Draw a velocity, and the number and angle of steps for about a quarter turn."""
    for i in range(len(velocity)):
        velocity[i] = rng.standard_normal()
    turn = 0.5 * math.pi * (1.0 + 0.4 * rng.random())
    # Now and then take shorter steps, which get out of places where the walls are steep.
    longest = step_size * (0.4 if rng.random() < 0.08 else 1.0)
    n_steps = int(min(turn / longest + 1.0, _MOST_STEPS))
    return n_steps, min(turn / n_steps, longest)


@inner
def propose_student(t: Floats, kept: float, least: int, rng: np.random.Generator) -> float:
    """Move t reversibly for a multivariate Student-t, and return its part of the log ratio.

    The Student-t is a normal with a random scale. Draw the scale given t, then turn t
    towards fresh noise, until `kept` times its old value remains. If nothing is kept, draw both
    afresh. It has `least` more degrees of freedom than t has elements.
    """
    degrees, before = least + len(t), dot(t, t)
    n_squares, weight = (degrees, 0.0) if kept == 0.0 else (degrees + len(t), before)
    chi_square = 0.0
    for _ in range(n_squares):
        noise = rng.standard_normal()
        chi_square += noise * noise
    spread = math.sqrt((1 - kept * kept) * (degrees + weight) / chi_square)
    for j in range(len(t)):
        t[j] = kept * t[j] + spread * rng.standard_normal()
    after = dot(t, t)
    tails = (degrees + len(t)) * math.log((degrees + after) / (degrees + before))
    return 0.5 * (tails - (after - before))


@inner
def carry(z: Floats, carrying: Floats, before: Floats, after: Floats, sums: Floats) -> float:
    """Shift and stretch z as t moves, and return that map's part of the log ratio.

    The opposite move of t undoes it. `sums` has two rows of scratch space.
    """
    total = 0.0
    for first in range(0, len(z), sums.shape[1]):
        own, shifts, stretches = z[first : first + sums.shape[1]], sums[0], sums[1]
        for i in range(len(own)):
            shifts[i] = stretches[i] = 0.0
        for j in range(carrying.shape[1]):
            add_scaled(shifts[: len(own)], 0.5 * (after[j] - before[j]), carrying[0, j][first:])
            add_scaled(stretches[: len(own)], after[j] - before[j], carrying[1, j][first:])
        for i in range(len(own)):
            moved = (own[i] + shifts[i]) * exp(stretches[i]) + shifts[i]
            total += stretches[i] + 0.5 * (own[i] * own[i] - moved * moved)
            own[i] = moved
    return total
