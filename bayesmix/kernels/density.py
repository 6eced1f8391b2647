"""The exact posterior of a latent Gaussian model, in coordinates that make it nearly N(0, I).

The unknowns x (group effects, then coefficients) are x = L^-T (c + z), where L L' and
L c are the precision and linear term of the stand-in Gaussian given the parameters (SDs,
correlations, dispersion). The parameters are a fixed smooth function of t. Everything
here returns the *remainder*: the log posterior of (t, z) plus |t|^2/2 + |z|^2/2.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesmix.kernels.cholesky import factorise, solve_lower, solve_upper
from bayesmix.kernels.compiling import inner
from bayesmix.kernels.intrinsics import call_function
from bayesmix.kernels.layout import Layout
from bayesmix.kernels.priors import Covariance, constrain, fill_precisions, log_prior
from bayesmix.kernels.rows import RowData, StandIn, row_remainder
from bayesmix.kernels.vectors import Floats, Positions, add_scaled, clear, dot, set_scaled

BEND = 2.0
"""The width, in SDs, over which a parameter's map changes from one slope to the other."""

_DIFFERENCE = 1e-4
PRIOR, ROWS, TOTAL = range(3)


class PriorTable(NamedTuple):
    """Independent priors on linear functions of the coefficients and the parameters."""

    kind: NDArray[np.int64]
    arguments: Floats
    """Shape (priors, 4): the density's three arguments, and the function's constant."""
    on_coefficients: Floats
    on_parameters: Floats
    bounds: Floats
    """Shape (parameters, 2)."""
    stand_in: Floats
    """Shape (coefficients + 1, coefficients): a Gaussian's precision, then linear term."""


class PriorEntries(NamedTuple):
    """The prior precision: `factor` times an entry of a term's precision, added at `place`."""

    place: Positions
    source: Positions
    factor: Floats


class Problem(NamedTuple):
    """A model and its data. Chains share it, and never write to it."""

    rows: RowData
    layout: Layout
    priors: PriorTable
    covariance: Covariance
    entries: PriorEntries
    normaliser: int
    table: Floats
    first_dispersion: int
    """The family's own parameters start here, after the SDs and correlations."""


class Approximation(NamedTuple):
    """The Gaussian that defines the coordinates. It affects speed, never the posterior."""

    rows: StandIn
    matrix: Floats
    """A'WA, in the factor's layout."""
    linear: Floats
    squares: float
    mixing: Floats
    """Correlates the parameters: y = mixing @ t."""
    margins: Floats
    """Rows of centre, slope and skew, which map y to the unconstrained parameters."""


class Frame(NamedTuple):
    """All that depends on the parameters alone. Each field is a view of `storage`."""

    storage: Floats
    log_density: Floats
    mixed: Floats
    parameters: Floats
    shared: Floats
    precision: Floats
    centre: Floats
    factor: Floats


class Point(NamedTuple):
    """A position (t, z) and what follows from it. Each field is a view of `storage`."""

    storage: Floats
    remainder: Floats
    """Indexed by PRIOR, ROWS and TOTAL."""
    position: Floats
    gradient: Floats
    unknowns: Floats
    row_gradient: Floats


@inner
def _fill_frame(problem: Problem, guide: Approximation, frame: Frame, buffers: Floats) -> None:
    """Compute a frame from its `mixed` coordinates."""
    total = 0.0
    for j in range(len(frame.mixed)):
        y, slope, skew = frame.mixed[j], guide.margins[1, j], guide.margins[2, j]
        radius = math.sqrt(BEND * BEND + y * y)
        free = guide.margins[0, j] + slope * y + skew * (radius - BEND)
        bounds = problem.priors.bounds[j]
        frame.parameters[j], log_slope = constrain(free, bounds[0], bounds[1])
        total += log_slope + math.log(slope + skew * y / radius)
    total += fill_precisions(problem.covariance, frame.parameters, frame.precision, buffers[0])
    dispersion = frame.parameters[problem.first_dispersion :]
    total += call_function(problem.normaliser, (dispersion, problem.table, frame.shared))

    scale, entries, stand_in = frame.shared[0], problem.entries, problem.priors.stand_in
    set_scaled(frame.factor, scale, guide.matrix)
    for e in range(len(entries.place)):
        frame.factor[entries.place[e]] += entries.factor[e] * frame.precision[entries.source[e]]
    total -= factorise(problem.layout, frame.factor)
    set_scaled(frame.centre, scale, guide.linear)
    add_scaled(frame.centre[len(frame.centre) - stand_in.shape[1] :], 1.0, stand_in[-1])
    solve_lower(problem.layout, frame.factor, frame.centre)
    frame.log_density[0] = total + 0.5 * (dot(frame.centre, frame.centre) - scale * guide.squares)


@inner
def _prior_remainder(
    priors: PriorTable, coefficients: Floats, parameters: Floats, gradient: Floats
) -> float:
    """The priors less their stand-in, and the gradient of that in the coefficients."""
    total = 0.0
    for j in range(len(coefficients)):
        product, linear = dot(coefficients, priors.stand_in[j]), priors.stand_in[-1, j]
        total += coefficients[j] * (0.5 * product - linear)
        gradient[j] = product - linear
    for j in range(len(priors.kind)):
        given = priors.arguments[j]
        x = given[3] + dot(coefficients, priors.on_coefficients[j])
        x += dot(parameters, priors.on_parameters[j])
        value, slope = log_prior(priors.kind[j], given[0], given[1], given[2], x)
        total += value
        add_scaled(gradient, slope, priors.on_coefficients[j])
    return total


@inner
def _place(problem: Problem, frame: Frame, z: Floats, point: Point) -> None:
    """Set the unknowns, the prior's remainder, and its gradient in the unknowns."""
    set_scaled(point.unknowns, 1.0, z)
    add_scaled(point.unknowns, 1.0, frame.centre)
    solve_upper(problem.layout, frame.factor, point.unknowns)
    n_effects = len(z) - len(problem.rows.fixed)
    gradient = point.gradient[len(frame.mixed) :]
    clear(gradient[:n_effects])
    point.remainder[PRIOR] = frame.log_density[0] + _prior_remainder(
        problem.priors, point.unknowns[n_effects:], frame.parameters, gradient[n_effects:]
    )


@inner
def move_frame(
    problem: Problem, guide: Approximation, frame: Frame, point: Point, buffers: Floats
) -> None:
    """Compute the frame of a point whose t has changed."""
    for j in range(len(frame.mixed)):
        frame.mixed[j] = dot(guide.mixing[j], point.position)
    _fill_frame(problem, guide, frame, buffers)


@inner
def evaluate(
    problem: Problem, guide: Approximation, frame: Frame, point: Point, buffers: Floats
) -> None:
    """Compute a point's remainder, and its gradient in z."""
    k = len(frame.mixed)
    t, gradient = point.position[:k], point.gradient[k:]
    _place(problem, frame, point.position[k:], point)
    point.remainder[ROWS] = row_remainder(
        problem.rows, guide.rows, point.unknowns, frame.shared, point.row_gradient, buffers
    )
    point.remainder[TOTAL] = point.remainder[PRIOR] + point.remainder[ROWS] + 0.5 * dot(t, t)
    add_scaled(gradient, 1.0, point.row_gradient)
    solve_lower(problem.layout, frame.factor, gradient)


@inner
def differentiate_parameters(
    problem: Problem,
    guide: Approximation,
    at: tuple[Frame, Point],
    scratch: tuple[Frame, Point],
    buffers: Floats,
) -> None:
    """Complete an evaluated point's gradient with its t part, by forward differences.

    Their error costs no exactness: a leapfrog path is reversible under any force that
    depends on position alone, and the acceptance test uses the true density.
    """
    (frame, point), (near_frame, near) = at, scratch
    k = len(frame.mixed)
    gradient = point.gradient[:k]
    set_scaled(gradient, 1.0, point.position)
    for j in range(k):
        set_scaled(near_frame.mixed, 1.0, frame.mixed)
        near_frame.mixed[j] += _DIFFERENCE
        _fill_frame(problem, guide, near_frame, buffers)
        _place(problem, near_frame, point.position[k:], near)
        change = near.remainder[PRIOR] - point.remainder[PRIOR]
        if j < problem.first_dispersion:
            # An SD or a correlation reaches the rows only by moving the unknowns.
            add_scaled(near.unknowns, -1.0, point.unknowns)
            change += dot(near.unknowns, point.row_gradient)
        else:
            change -= point.remainder[ROWS]
            change += row_remainder(
                problem.rows,
                guide.rows,
                near.unknowns,
                near_frame.shared,
                near.row_gradient,
                buffers,
            )
        add_scaled(gradient, change / _DIFFERENCE, guide.mixing[j])
