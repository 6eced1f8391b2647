"""A Gaussian approximation of any density, and an exact move that it guides."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.blas import dtrsv

from bayesmix.arrays import Floats

ValueAndGradient = Callable[[Floats], tuple[float, Floats]]

MAX_NEWTON_STEPS = 30
_MAX_HALVINGS = 40
# Squared distance to the mode, in posterior SDs. The centre only has to be near it.
_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Approximation:
    """A normal distribution whose precision is `factor @ factor.T`."""

    centre: Floats
    factor: Floats
    at_mode: bool


def approximate(
    density: ValueAndGradient, hessian: Callable[[Floats], Floats], start: Floats
) -> Approximation:
    """Search for the mode by damped Newton steps; failing that, centre on `start`.

    A search that fails has usually run down a funnel, and ends far from any typical value.
    """
    position = start
    value, gradient = density(position)
    factor = first_factor = precision_factor(-hessian(position))
    for _ in range(MAX_NEWTON_STEPS):
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            break
        step = cho_solve((factor, True), gradient, check_finite=False)
        distance = gradient @ step
        if distance < _TOLERANCE:
            return Approximation(position + step, factor, at_mode=True)
        for length in 0.5 ** np.arange(_MAX_HALVINGS):
            new_value, new_gradient = density(position + length * step)
            if new_value > value + 1e-4 * length * distance:
                break
        else:
            break
        position, value, gradient = position + length * step, new_value, new_gradient
        factor = precision_factor(-hessian(position))
    return Approximation(start, first_factor, at_mode=False)


def precision_factor(curvature: Floats) -> Floats:
    """Lower Cholesky factor of `curvature`, first made positive definite if it is not."""
    if not np.isfinite(curvature).all():
        return np.eye(len(curvature), order="F")
    try:
        return np.asfortranarray(np.linalg.cholesky(curvature), dtype=np.float64)
    except np.linalg.LinAlgError:
        # On a unit diagonal, the repair does not depend on the variables' units.
        scale = np.sqrt(np.abs(np.diag(curvature)))
        scale[scale < 1e-100] = 1.0
        values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
        values = np.abs(values)
        values[values < 1e-10 * max(values.max(), 1.0)] = max(1.0, 1e-10 * values.max())
        repaired = np.linalg.cholesky((vectors * values) @ vectors.T)
        return np.asfortranarray(scale[:, None] * repaired, dtype=np.float64)


def hamiltonian_move(
    density: ValueAndGradient,
    approximation: Approximation,
    position: Floats,
    step_size: float,
    n_steps: int,
    rng: np.random.Generator,
) -> tuple[Floats, float]:
    """Return the next position and the probability with which the proposal was accepted.

    In standardised coordinates the Gaussian part of the dynamics is a rotation, done
    exactly. What the approximation leaves out acts through kicks to the velocity.
    """
    centre, factor = approximation.centre, approximation.factor

    def evaluate(position: Floats, standard: Floats) -> tuple[float, Floats]:
        value, gradient = density(position)
        force = dtrsv(factor, gradient, lower=1) + standard
        # Any force that depends on position alone keeps the move exact.
        return value, force if np.isfinite(force).all() else np.zeros_like(force)

    standard = factor.T @ (position - centre)
    velocity = rng.standard_normal(position.size)
    value, force = evaluate(position, standard)
    initial_energy = 0.5 * velocity @ velocity - value

    cosine, sine = np.cos(step_size), np.sin(step_size)
    proposal = position
    for _ in range(n_steps):
        velocity = velocity + 0.5 * step_size * force
        standard, velocity = (
            cosine * standard + sine * velocity,
            cosine * velocity - sine * standard,
        )
        proposal = centre + dtrsv(factor, standard, lower=1, trans=1)
        if not np.isfinite(proposal).all():
            return position, 0.0
        value, force = evaluate(proposal, standard)
        velocity = velocity + 0.5 * step_size * force

    energy = 0.5 * velocity @ velocity - value
    if not np.isfinite(energy) or np.isnan(initial_energy):
        return position, 0.0
    probability = float(np.exp(np.minimum(initial_energy - energy, 0.0)))
    return (proposal if rng.random() < probability else position), probability
