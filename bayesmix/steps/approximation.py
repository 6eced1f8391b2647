"""A Gaussian approximation of any density, and an exact move that it guides."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.linalg.blas import dtrsv

from bayesmix.arrays import Floats

ValueAndGradient = Callable[[Floats], tuple[float, Floats]]
Hessian = Callable[[Floats], Floats]

MAX_NEWTON_STEPS = 30
_MAX_HALVINGS = 40
_MOST_HESSIANS = 32
# Squared distance to the mode, in posterior SDs. The centre only has to be near it.
_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Approximation:
    """A normal distribution whose precision is `factor @ factor.T`."""

    centre: Floats
    factor: Floats
    at_mode: bool
    """Whether the search for a mode succeeded."""


def approximate(density: ValueAndGradient, hessian: Hessian, start: Floats) -> Approximation:
    """Search for the mode by damped Newton steps; failing that, centre on `start`.

    A search that fails has usually run down a funnel, and ends far from any typical value.
    """
    first_factor = None
    for position, factor, step, distance in _newton_path(density, hessian, start):
        if distance < _TOLERANCE:
            return Approximation(position + step, factor, at_mode=True)
        first_factor = factor if first_factor is None else first_factor
    assert first_factor is not None
    return Approximation(start, first_factor, at_mode=False)


def walk_in(density: ValueAndGradient, hessian: Hessian, start: Floats) -> Approximation:
    """Climb from `start` only while it is far from typical, and centre on where that ends.

    The mode itself need not be typical. That of effects and their SD has a large SD, under
    which a group can settle in a mode of its own that the posterior all but rules out.
    """
    for position, factor, _, distance in _newton_path(density, hessian, start, cautious=True):
        found = Approximation(position, factor, at_mode=False)
        if distance < 50 + 2 * start.size:
            break
    return found


def _newton_path(
    density: ValueAndGradient, hessian: Hessian, position: Floats, cautious: bool = False
) -> Iterator[tuple[Floats, Floats, Floats, float]]:
    """Each position, its precision's factor, its full step, and that step's squared length."""
    value, gradient = density(position)
    for _ in range(MAX_NEWTON_STEPS):
        factor = precision_factor(-hessian(position), cautious)
        step = cho_solve((factor, True), gradient, check_finite=False)
        distance = float(gradient @ step) if np.isfinite(value) else np.nan
        yield position, factor, step, distance
        if not np.isfinite(distance):
            return
        for length in 0.5 ** np.arange(_MAX_HALVINGS):
            new_value, new_gradient = density(position + length * step)
            if new_value > value + 1e-4 * length * distance:
                break
        else:
            return
        position, value, gradient = position + length * step, new_value, new_gradient


def fit_to_draws(density: ValueAndGradient, hessian: Hessian, draws: Floats) -> Approximation:
    """The better of the mode's approximation and one that averages over (draw, value).

    The second matches the mean gradient and Hessian, so both are exact for a Gaussian.
    """
    at_mode = approximate(density, hessian, draws.mean(axis=0))
    gradients = np.array([density(draw)[1] for draw in draws])
    some = draws[:: -(-len(draws) // _MOST_HESSIANS)]
    factor = precision_factor(-sum(map(hessian, some), np.zeros(())) / len(some))
    shift = cho_solve((factor, True), gradients.mean(axis=0), check_finite=False)
    averaged = replace(at_mode, centre=draws.mean(axis=0) + shift, factor=factor)

    def misfit(each: Approximation) -> float:
        forces = solve_triangular(each.factor, gradients.T, lower=True, check_finite=False)
        return float(np.square(forces.T + (draws - each.centre) @ each.factor).sum())

    return averaged if misfit(averaged) < misfit(at_mode) else at_mode


def precision_factor(curvature: Floats, cautious: bool = False) -> Floats:
    """Lower Cholesky factor of `curvature`, first made positive definite if it is not.

    A `cautious` repair also stiffens the flat directions, along which a step would leap.
    """
    if not np.isfinite(curvature).all():
        return np.eye(len(curvature), order="F")
    try:
        return np.asfortranarray(np.linalg.cholesky(curvature), dtype=np.float64)
    except np.linalg.LinAlgError:
        # On a unit diagonal, the repair does not depend on the variables' units.
        scale = np.sqrt(np.abs(np.diag(curvature)))
        scale[scale < 1e-100] = 1.0
        values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
        values = np.maximum(np.abs(values), 1.0 if cautious else 0.0)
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
