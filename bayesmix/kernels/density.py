"""The exact posterior of a latent Gaussian model, in coordinates that make it nearly N(0, I).

The unknowns x (group effects, then coefficients) are x = L^-T (c + z), where L L' and
L c are the precision and linear term of the stand-in Gaussian given the parameters (SDs,
correlations, dispersion). The parameters are a fixed smooth function of t. Everything
here returns the *remainder*: the log posterior of (t, z) plus |t|^2/2 + |z|^2/2.

A `Problem` may hold one *block* of the effects. The others are then fixed, as part of the offset.

Linear constraints on x are directions in z, the frame's `normals`. The unknowns ignore z along
those, where it stays standard normal.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesmix.kernels.cholesky import factorise, solve_chunk, solve_lower, solve_upper
from bayesmix.kernels.compiling import inner
from bayesmix.kernels.intrinsics import call_function
from bayesmix.kernels.layout import UNKNOWN, Indices, Layout
from bayesmix.kernels.offsets import Outside, rebase
from bayesmix.kernels.precisions import WEIGHT, Terms, term_weights
from bayesmix.kernels.priors import constrain, log_prior
from bayesmix.kernels.rows import Moving, RowData, StandIn, row_remainder
from bayesmix.kernels.scales import Scales, add_scaled_products, scale_loadings
from bayesmix.kernels.vectors import Floats, Positions, add_scaled, dot, set_scaled

BEND = 2.0
"""The width, in SDs, over which a parameter's map changes from one slope to the other."""


class PriorTable(NamedTuple):
    """Independent priors on linear functions of the coefficients and the parameters."""

    own_kind: NDArray[np.int64]
    own_arguments: Floats
    """For each parameter, the prior that is on it alone. The other priors follow."""
    kind: NDArray[np.int64]
    arguments: Floats
    """Shape (priors, 4): the density's three arguments, and the function's constant."""
    range: Floats
    """Shape (priors, 2). The prior is on the function mapped to this range, by `constrain`."""
    on_coefficients: Floats
    on_parameters: Floats
    bounds: Floats
    """Shape (parameters, 2)."""
    stand_in: Floats
    """The precision of the Gaussian that stands in for the priors on the coefficients."""


class PriorEntries(NamedTuple):
    """The prior precision: `factor` times one of a term's weights, added at `place`."""

    place: Positions
    source: Positions
    factor: Floats
    pair: Positions
    """Shape (2, entries): the two unknowns of each."""


class Problem(NamedTuple):
    """A model and its data. Chains share it, and never write to it."""

    rows: RowData
    outside: Outside
    layout: Layout
    chunks: Indices
    """Each two neighbouring rows are a `Chunk`."""
    priors: PriorTable
    terms: Terms
    entries: PriorEntries
    pulls: PriorEntries
    """What correlated residuals add to `Frame.linear`, whose elements are the places."""
    seams: PriorEntries
    """The links between the patches of a map, which the stand-in leaves out."""
    anchor: Floats
    """The unknowns with which the stand-in pulls across the seams. Warm-up sets it."""
    constraints: Floats
    """Shape (constraints, unknowns)."""
    scales: Scales
    normaliser: int
    table: Floats
    first_dispersion: int
    """The family's own parameters start here, after those of the group terms."""
    rows_follow: bool
    """Whether the parameters change the rows' offset or loadings."""


class Approximation(NamedTuple):
    """The Gaussian that defines the coordinates. It affects speed, never the posterior."""

    rows: StandIn
    matrix: Floats
    """A'WA, in the factor's layout."""
    tilts: Floats
    """Further linear terms: one for each unit of a dispersion's y, and last a constant one."""
    carrying: Floats
    """Shape (2, elements of t that jump, unknowns): how the mean and the log SD of z follow each.
    It has no elements if z stays as it is."""
    mixing: Floats
    """Correlates the parameters: y = mixing @ t."""
    margins: Floats
    """Rows of centre, slope and skew, which map y to the unconstrained parameters."""


class Frame(NamedTuple):
    """All that depends on the parameters alone, in views of `storage`."""

    storage: Floats
    log_density: Floats
    parameters: Floats
    precision: Floats
    tilt: Floats
    centre: Floats
    factor: Floats
    stratum_scales: Floats
    normals: Floats
    """Orthonormal, and laid end to end."""
    linear: Floats
    """See `rebase`. This and `moving` lie outside `storage` where no parameter changes them."""
    moving: Moving


class Point(NamedTuple):
    """A position (t, z) and what follows from it. Each field is a view of `storage`."""

    storage: Floats
    remainder: Floats
    pieces: Floats
    """The part of the remainder that each chunk's rows make."""
    position: Floats
    gradient: Floats
    """Of the remainder, in z."""
    unknowns: Floats


@inner
def free_parameter(guide: Approximation, j: int, t: Floats) -> tuple[float, float, float, float]:
    """A parameter's y, its unconstrained value, and two derivatives of that in y."""
    y, slope, skew = dot(guide.mixing[j], t), guide.margins[1, j], guide.margins[2, j]
    radius = math.sqrt(BEND * BEND + y * y)
    free = guide.margins[0, j] + slope * y + skew * (radius - BEND)
    return y, free, slope + skew * y / radius, skew * BEND * BEND / (radius * radius * radius)


@inner
def flatten(normals: Floats, vector: Floats) -> None:
    """Remove a vector's parts along some orthonormal directions."""
    for start in range(0, len(normals), max(len(vector), 1)):
        add_scaled(vector, -dot(vector, normals[start:]), normals[start:])


@inner
def _constrain_frame(problem: Problem, frame: Frame) -> float:
    """Find the normals, and return what the constraints add to the log density."""
    total, size = 0.0, len(frame.centre)
    for r in range(len(problem.constraints)):
        normal = frame.normals[r * size : (r + 1) * size]
        set_scaled(normal, 1.0, problem.constraints[r])
        solve_lower(problem.layout, frame.factor, normal)
        flatten(frame.normals[: r * size], normal)
        length = math.sqrt(dot(normal, normal))
        set_scaled(normal, 1 / length, normal)
        total -= math.log(length)
    flatten(frame.normals, frame.centre)
    return total


@inner
def _pull_seams(seams: PriorEntries, weights: Floats, unknowns: Floats, gradient: Floats) -> float:
    """Return the seams' part of the log prior, and add to its `gradient`."""
    total = 0.0
    for e in range(len(seams.source)):
        a, b, entry = seams.pair[0, e], seams.pair[1, e], seams.factor[e] * weights[seams.source[e]]
        gradient[a] -= entry * unknowns[b]
        gradient[b] -= entry * unknowns[a]
        total -= entry * unknowns[a] * unknowns[b]
    return total


@inner
def move_frame(
    problem: Problem,
    guide: Approximation,
    frame: Frame,
    position: Floats,
    effects: Floats,
    stale: bool,
    buffers: Floats,
) -> None:
    """Compute the frame for the t with which `position` starts.

    `effects` are those of all blocks. `stale` says that the linear term must be found again.
    """
    total, first, priors = 0.0, problem.first_dispersion, problem.priors
    parameters, moving, terms = frame.parameters, frame.moving, problem.terms
    set_scaled(frame.tilt, 1.0, guide.tilts[-1])
    for j in range(len(parameters)):
        y, free, slope, _ = free_parameter(guide, j, position)
        parameters[j], _, log_slope, _ = constrain(free, priors.bounds[j, 0], priors.bounds[j, 1])
        given = priors.own_arguments[j]
        total += log_prior(priors.own_kind[j], given[0], given[1], given[2], parameters[j])[0]
        total += log_slope + math.log(slope) + 0.5 * position[j] * position[j]
        if j >= first:
            add_scaled(frame.tilt, y, guide.tilts[j - first])
    for t in range(len(terms.starts) - 1):
        weights = frame.precision[terms.starts[t, WEIGHT] :]
        total += term_weights(terms, t, parameters, weights, buffers)
    total += call_function(problem.normaliser, (parameters[first:], problem.table, moving.shared))

    scale, entries, scales, rows = moving.shared[0], problem.entries, problem.scales, problem.rows
    set_scaled(frame.factor, scale, guide.matrix)
    for e in range(len(entries.place)):
        frame.factor[entries.place[e]] += entries.factor[e] * frame.precision[entries.source[e]]
    if len(scales.column):
        scale_loadings(scales, rows, parameters, frame.stratum_scales, moving.loading)
        add_scaled_products(scales, rows, guide.rows, moving.loading, scale, frame.factor)
    if stale:
        outside, weights, linear = problem.outside, frame.precision, frame.linear
        rebase(rows, outside, guide.rows, effects, parameters, weights, moving, linear, buffers)
    total -= factorise(problem.layout, frame.factor)
    _pull_seams(problem.seams, frame.precision, problem.anchor, frame.tilt)
    set_scaled(frame.centre, scale, frame.linear)
    add_scaled(frame.centre, 1.0, frame.tilt)
    squares, pulls = scale * frame.linear[-1], problem.pulls
    for e in range(len(pulls.place)):
        pull = pulls.factor[e] * frame.precision[pulls.source[e]]
        if pulls.place[e] < len(frame.centre):
            frame.centre[pulls.place[e]] += pull
        else:
            squares += pull
    solve_lower(problem.layout, frame.factor, frame.centre)
    total += _constrain_frame(problem, frame)
    frame.log_density[0] = total + 0.5 * (dot(frame.centre, frame.centre) - squares)


@inner
def evaluate(
    problem: Problem, guide: Approximation, frame: Frame, point: Point, buffers: Floats
) -> None:
    """Compute a point's unknowns, its remainder, and the gradient of that."""
    unknowns, gradient, priors = point.unknowns, point.gradient, problem.priors
    set_scaled(unknowns, 1.0, point.position[len(frame.parameters) :])
    add_scaled(unknowns, 1.0, frame.centre)
    flatten(frame.normals, unknowns)
    solve_upper(problem.layout, frame.factor, unknowns)

    total = frame.log_density[0] - dot(frame.tilt, unknowns)
    set_scaled(gradient, -1.0, frame.tilt)
    total += _pull_seams(problem.seams, frame.precision, unknowns, gradient)
    n_effects = len(unknowns) - len(priors.stand_in)
    coefficients, of_coefficients = unknowns[n_effects:], gradient[n_effects:]
    for j in range(len(coefficients)):
        product = dot(coefficients, priors.stand_in[j])
        total += 0.5 * coefficients[j] * product
        of_coefficients[j] += product
    for j in range(len(priors.kind)):
        given = priors.arguments[j]
        x = given[3] + dot(coefficients, priors.on_coefficients[j])
        x += dot(frame.parameters, priors.on_parameters[j])
        at, stretch, log_stretch, bend = constrain(x, priors.range[j, 0], priors.range[j, 1])
        value, slope = log_prior(priors.kind[j], given[0], given[1], given[2], at)
        total += value + log_stretch
        add_scaled(of_coefficients, slope * stretch + bend, priors.on_coefficients[j])
    if problem.rows.likelihood != 0:
        for c in range(len(point.pieces)):
            chunk = problem.chunks[c : c + 2]
            point.pieces[c] = row_remainder(
                problem.rows, frame.moving, guide.rows, chunk, unknowns, gradient, buffers
            )
            total += point.pieces[c]
    point.remainder[0] = total
    solve_lower(problem.layout, frame.factor, gradient)
    flatten(frame.normals, gradient)


@inner
def evaluate_chunk(
    problem: Problem,
    guide: Approximation,
    frame: Frame,
    old: Point,
    new: Point,
    c: int,
    buffers: Floats,
) -> None:
    """`evaluate` for a point whose z differs from an old one's in chunk c alone.

    The gradient is valid in that chunk only.
    """
    chunk, k = problem.chunks[c : c + 2], len(frame.parameters)
    first, last = chunk[0, UNKNOWN], chunk[1, UNKNOWN]
    unknowns = new.unknowns[first:last]
    set_scaled(unknowns, 1.0, new.position[k + first :])
    add_scaled(unknowns, -1.0, old.position[k + first :])
    solve_chunk(problem.layout, frame.factor, new.unknowns, chunk, np.bool_(True))
    tilted = dot(unknowns, frame.tilt[first:])
    add_scaled(unknowns, 1.0, old.unknowns[first:])
    set_scaled(new.gradient[first:last], -1.0, frame.tilt[first:])
    new.pieces[c] = row_remainder(
        problem.rows, frame.moving, guide.rows, chunk, new.unknowns, new.gradient, buffers
    )
    new.remainder[0] = old.remainder[0] + (new.pieces[c] - old.pieces[c] - tilted)
    solve_chunk(problem.layout, frame.factor, new.gradient, chunk, np.bool_(False))
