"""The two loops that the estimators share: quasi-Newton ascent, and a fixed point."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from bayesmix.arrays import Floats

Objective = Callable[[Floats], tuple[float, Floats]]
"""A log-likelihood and its gradient. The value is not finite where there is none."""

_MOST_ITERATIONS = 3000
_DIVERGED = 1e4


@dataclass(frozen=True, eq=False)
class Outcome:
    point: Floats
    iterations: int
    converged: bool


def maximise(
    objective: Objective, start: Floats, lower: Floats | None = None, slope: float = 1e-5
) -> Outcome:
    if not len(start):
        return Outcome(start, 0, True)
    worst = -objective(start)[0]

    def negated(point: Floats) -> tuple[float, Floats]:
        value, gradient = objective(point)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return -value, -gradient
        # A finite wall, from which the line search can come back.
        return worst + 10 * (1 + abs(worst)), np.zeros(len(point))

    bounds = None if lower is None else [(bound, None) for bound in lower]
    options = {"ftol": 1e-14, "gtol": slope, "maxiter": 500, "maxcor": 30}
    found = optimize.minimize(
        negated, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )  # type: ignore[call-overload]
    return Outcome(found.x, int(found.nit), bool(np.isfinite(found.fun)) and found.nit < 500)


def curvature(
    objective: Objective, point: Floats, lower: Floats, nudge: float
) -> tuple[Floats, float]:
    """The inverse negative Hessian, and what one more Newton step would gain.

    Parameters at a bound are held there. The covariance is NaN unless this is a maximum.
    """
    gradient, free = objective(point)[1], point > lower
    steps = nudge * np.eye(len(point))[free]
    hessian = np.array([gradient - objective(point + step)[1] for step in steps]) / nudge
    hessian = hessian.reshape(len(steps), len(point))[:, free]
    covariance = np.zeros((len(point), len(point)))
    if not np.isfinite(hessian).all():
        return covariance * np.nan, np.inf
    values, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    # A zero SD leaves its correlations without any effect, and so flat directions.
    if values.min(initial=0.0) < -1e-3 - 1e-6 * values.max(initial=0.0):
        return covariance * np.nan, np.inf
    covariance[np.ix_(free, free)] = (axes / np.maximum(values, 1e-6)) @ axes.T
    return covariance, float(gradient @ covariance @ gradient) / 2


def fixed_point(
    step: Callable[[Floats], Floats], start: Floats, tolerance: float, accelerate: bool
) -> Outcome:
    """Iterate until nothing changes by `tolerance`, with SQUAREM (Varadhan and Roland, 2008)."""
    point, iterations, longest = start, 0, 1.0

    def advance(origin: Floats) -> Floats | None:
        nonlocal iterations
        iterations += 1
        with np.errstate(all="ignore"):
            reached = step(origin)
        return reached if (np.abs(reached) < _DIVERGED).all() else None

    while iterations < _MOST_ITERATIONS and (first := advance(point)) is not None:
        if np.abs(first - point).max(initial=0.0) < tolerance:
            return Outcome(first, iterations, True)
        if not accelerate or iterations < 4:
            point = first
            continue
        if (second := advance(first)) is None:
            break
        change, bend = first - point, second - 2 * first + point
        length = np.clip(np.linalg.norm(change) / (np.linalg.norm(bend) + 1e-300), 1.0, longest)
        leap = point + 2 * length * change + length**2 * bend
        landed = advance(leap)
        if landed is not None and np.linalg.norm(landed - leap) < 2 * np.linalg.norm(change):
            point, longest = landed, longest * (3 if length == longest else 1)
        else:
            point, longest = second, max(length / 3, 1.0)
    return Outcome(point, iterations, False)
