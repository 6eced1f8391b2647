"""Laplace proposals for the colours' parameters, given the labels.

Colour c has parameters centre + spread * deviation_c, with standard normal deviations.
Each colour's likelihood has a Gaussian stand-in. Under those, the centre and deviations
are normal given the spreads, and `place` maps standard normal noise to them. Moves act on
the noise and the spreads, and a Metropolis-Hastings test removes the stand-ins' error.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesmix.coxpotts.kernels.hazards import Bounds, log_likelihood, score_and_information
from bayesmix.kernels import dense
from bayesmix.kernels.compiling import inner
from bayesmix.kernels.proposals import LIGHT_TAILS, chance_of, propose_student
from bayesmix.kernels.vectors import Floats, add_scaled, dot, multiply, set_scaled

_MOST_NEWTON_STEPS = 30
_KEPT = math.sqrt(1 - 0.45**2)


class Hierarchy(NamedTuple):
    """The prior. Arrays but the last have an element for each of a colour's parameters."""

    scale: Floats
    """Of the centre: a normal's SD, or where `fused` a Laplace's scale."""
    fused: NDArray[np.bool_]
    block: NDArray[np.int64]
    """Which tau is its spread; negative if it has none."""
    tau_scale: Floats


class Anchors(NamedTuple):
    """Fixed in warm-up, so that a stand-in depends on nothing but the labels."""

    mean: Floats
    precision: Floats
    """With `mean`, the normal prior under which each colour's mode is found."""
    starts: Floats
    walks: Floats
    """Step sizes for each log tau."""


class Sorted(NamedTuple):
    """The episodes by colour, and each colour's stand-in, b'theta - theta'H theta/2."""

    table: Floats
    bounds: Bounds
    mode: Floats
    linear: Floats
    matrix: Floats
    buffers: Floats
    vectors: Floats
    squares: Floats


class State(NamedTuple):
    """Parameters and what follows from them. Each field is a view of `storage`."""

    storage: Floats
    log_tau: Floats
    spread: Floats
    values: Floats
    """A row for each colour's deviation, and a last one for the centre."""
    noise: Floats
    theta: Floats
    roots: Floats
    """Factors of the precisions of the rows of `values`, each given the centre."""
    remainder: Floats
    """Each row's exact log density less its stand-in; then the spreads' marginal density."""
    whitened: Floats
    """The centre's linear term, solved by its factor."""


@inner
def _objective(work: Sorted, anchors: Anchors, c: int, theta: Floats) -> float:
    total = log_likelihood(work.table, work.bounds[c], theta, work.buffers[0])
    for k in range(len(theta)):
        total -= 0.5 * anchors.precision[k] * (theta[k] - anchors.mean[k]) ** 2
    return -math.inf if math.isnan(total) else total


@inner
def fit_stand_in(work: Sorted, anchors: Anchors, c: int) -> None:
    """Expand a colour's log-likelihood near its mode, found by Newton's method."""
    mode, score, matrix = work.mode[c], work.linear[c], work.matrix[c]
    step, trial, root = work.vectors[0], work.vectors[1], work.squares[0]
    at_start = _objective(work, anchors, c, anchors.starts[c])
    at_mean = _objective(work, anchors, c, anchors.mean)
    set_scaled(mode, 1.0, anchors.starts[c] if at_start > at_mean else anchors.mean)
    height = max(at_start, at_mean)
    for left in range(_MOST_NEWTON_STEPS, -1, -1):
        score_and_information(work.table, work.bounds[c], mode, score, matrix, work.buffers)
        for k in range(len(mode)):
            set_scaled(root[k], 1.0, matrix[k])
            root[k, k] += anchors.precision[k]
            step[k] = score[k] - anchors.precision[k] * (mode[k] - anchors.mean[k])
        dense.factorise(root)
        dense.solve_lower(root, step)
        if left == 0 or not dot(step, step) > 1.0:
            break
        dense.solve_upper(root, step)
        for halvings in range(40):
            set_scaled(trial, 1.0, mode)
            add_scaled(trial, 0.5**halvings, step)
            reached = _objective(work, anchors, c, trial)
            if reached > height:
                set_scaled(mode, 1.0, trial)
                height = reached
                break
    for k in range(len(mode)):
        score[k] += dot(mode, matrix[k])


@inner
def _stand_in_precision(prior: Hierarchy, k: int) -> float:
    return float((0.5 if prior.fused[k] else 1.0) / prior.scale[k] ** 2)


@inner
def integrate(prior: Hierarchy, work: Sorted, state: State) -> None:
    """Integrate the deviations and centre out of the stand-ins, at the state's taus."""
    q, size = len(state.theta), len(state.spread)
    spread, linear, matrix = state.spread, state.whitened, state.roots[q]
    solved, pulled = work.squares[0], work.vectors[0]
    total = 0.0
    for b in range(len(state.log_tau)):
        total += state.log_tau[b] - 0.5 * (math.exp(state.log_tau[b]) / prior.tau_scale[b]) ** 2
    for k in range(size):
        spread[k] = math.exp(state.log_tau[prior.block[k]]) if prior.block[k] >= 0 else 0.0
        linear[k] = 0.0
        for j in range(size):
            matrix[k, j] = _stand_in_precision(prior, k) if j == k else 0.0
    for c in range(q):
        root = state.roots[c]
        for k in range(size):
            set_scaled(solved[k], 1.0, work.matrix[c][k])
            multiply(solved[k], spread)
            set_scaled(root[k], spread[k], solved[k])
            root[k, k] += 1.0
            pulled[k] = spread[k] * work.linear[c, k]
        total -= dense.factorise(root)
        dense.solve_lower(root, pulled)
        total += 0.5 * dot(pulled, pulled)
        for k in range(size):
            dense.solve_lower(root, solved[k])
            linear[k] += work.linear[c, k] - dot(solved[k], pulled)
            for j in range(k + 1):
                matrix[k, j] += work.matrix[c, k, j] - dot(solved[k], solved[j])
    total -= dense.factorise(matrix)
    dense.solve_lower(matrix, linear)
    state.remainder[q + 1] = total + 0.5 * dot(linear, linear)


@inner
def _shift(work: Sorted, state: State, c: int, shift: Floats) -> None:
    """Find the mean of a row of `values` given the centre, times its factor's transpose."""
    q = len(state.theta)
    if c == q:
        set_scaled(shift, 1.0, state.whitened)
        return
    for k in range(len(shift)):
        shift[k] = state.spread[k] * (work.linear[c, k] - dot(state.values[q], work.matrix[c][k]))
    dense.solve_lower(state.roots[c], shift)


@inner
def place(prior: Hierarchy, work: Sorted, state: State, c: int) -> None:
    """Compute a row of `values` from its noise, and its remainder."""
    q, values, total = len(state.theta), state.values[c], 0.0
    _shift(work, state, c, values)
    add_scaled(values, 1.0, state.noise[c])
    dense.solve_upper(state.roots[c], values)
    if c == q:
        for k in range(len(values)):
            if prior.fused[k]:
                total += 0.5 * _stand_in_precision(prior, k) * values[k] ** 2
                total -= abs(values[k]) / prior.scale[k]
    else:
        theta = state.theta[c]
        for k in range(len(theta)):
            theta[k] = state.values[q, k] + state.spread[k] * values[k]
        total = log_likelihood(work.table, work.bounds[c], theta, work.buffers[0])
        for k in range(len(theta)):
            total += theta[k] * (0.5 * dot(theta, work.matrix[c][k]) - work.linear[c, k])
    state.remainder[c] = total


@inner
def place_all(prior: Hierarchy, work: Sorted, state: State) -> float:
    """Place the centre and then each colour. Return the log density, less that of the noise."""
    total = float(state.remainder[-1])
    for c in range(len(state.theta), -1, -1):
        place(prior, work, state, c)
        total += state.remainder[c]
    return total


@inner
def standardise(prior: Hierarchy, work: Sorted, state: State) -> bool:
    """Find the noise that gives the state's values under new stand-ins, if there is any."""
    integrate(prior, work, state)
    for c in range(len(state.values)):
        set_scaled(state.noise[c], 1.0, state.values[c])
        dense.multiply_upper(state.roots[c], state.noise[c])
        _shift(work, state, c, work.vectors[0])
        add_scaled(state.noise[c], -1.0, work.vectors[0])
    return math.isfinite(state.remainder[-1])


@inner
def move_parameters(
    prior: Hierarchy,
    work: Sorted,
    anchors: Anchors,
    state: State,
    new: State,
    gain: float,
    rng: np.random.Generator,
) -> float:
    """Move the centre, each tau and each colour. Return the acceptance of fresh proposals."""
    q, accepted = len(state.theta), 0.0
    density = place_all(prior, work, state)
    for move in range(2 + len(state.log_tau)):
        set_scaled(new.storage, 1.0, state.storage)
        correction, block = 0.0, move - 2
        if block < 0:
            correction = propose_student(new.noise[q], _KEPT if move else 0.0, LIGHT_TAILS, rng)
        else:
            new.log_tau[block] += anchors.walks[block] * rng.standard_normal()
            integrate(prior, work, new)
        proposed = place_all(prior, work, new)
        chance = chance_of(proposed - density + correction)
        if rng.random() < chance:
            set_scaled(state.storage, 1.0, new.storage)
            density = proposed
        if block >= 0:
            anchors.walks[block] *= math.exp(gain * (chance - 0.44))

    set_scaled(new.storage, 1.0, state.storage)
    for c in range(q):
        for move in range(2):
            set_scaled(new.noise[c], 1.0, state.noise[c])
            correction = propose_student(new.noise[c], _KEPT if move else 0.0, LIGHT_TAILS, rng)
            place(prior, work, new, c)
            chance = chance_of(new.remainder[c] - state.remainder[c] + correction)
            if rng.random() < chance:
                state.remainder[c] = new.remainder[c]
                set_scaled(state.noise[c], 1.0, new.noise[c])
                set_scaled(state.values[c], 1.0, new.values[c])
                set_scaled(state.theta[c], 1.0, new.theta[c])
            accepted += 0.0 if move else chance / q
    return accepted
