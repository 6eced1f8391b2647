"""The sampler of the Cox–Potts model whose clusters are the colours."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesmix.coxpotts.kernels.densities import (
    Densities,
    Moments,
    draw_log_density,
    gather_moments,
    log_evidence,
)
from bayesmix.coxpotts.kernels.hazards import Episodes, log_likelihood, sort_by_cluster
from bayesmix.coxpotts.kernels.hierarchy import (
    Anchors,
    Hierarchy,
    Sorted,
    State,
    fit_stand_in,
    integrate,
    move_parameters,
    place_all,
    standardise,
)
from bayesmix.coxpotts.kernels.regions import exchange_half, recolour_component
from bayesmix.coxpotts.kernels.splitting import Cut, split_or_merge
from bayesmix.kernels.compiling import entry, inner
from bayesmix.kernels.potts import Graph, gibbs_pass, swendsen_wang
from bayesmix.kernels.proposals import chance_of
from bayesmix.kernels.vectors import Floats, Positions, set_scaled

ACCEPTANCE, N_COMPONENTS, LOG_LIKELIHOOD, N_STATISTICS = range(4)
LOCAL, COMPONENT, HALF, SPLIT = range(4)
# With one colour, a new stand-in costs several iterations, so warm-up makes one only so often.
_REFIT_CHANCE = 0.15


class Problem(NamedTuple):
    """A model and its data. Chains share it, and never write to it."""

    episodes: Episodes
    graph: Graph
    densities: Densities
    prior: Hierarchy
    points: Floats
    """Each row's place in the graph's space."""
    tallies: Floats
    """Each row's events, and those that one constant hazard expects. They guide proposals."""


class Workspace(NamedTuple):
    """One chain's state and scratch space."""

    labels: Positions
    state: State
    proposed: State
    anchors: Anchors
    by_colour: Sorted
    moments: Moments
    field: Floats
    sums: Floats
    places: Positions
    affine: Floats
    previous: Positions
    cut: Cut
    chances: Floats
    """That an iteration makes each of the moves LOCAL, COMPONENT, HALF and SPLIT."""
    stale: NDArray[np.bool_]
    """Whether the anchors have changed since the stand-ins were fitted."""


@inner
def _move_labels(problem: Problem, work: Workspace, rng: np.random.Generator) -> int:
    episodes, field, buffers = problem.episodes, work.field, work.by_colour.buffers
    terms, by_row = buffers[0], buffers[1][: len(field)]
    with_densities = len(problem.densities.points) > 0
    if with_densities:
        gather_moments(problem.densities, work.labels, work.moments, work.affine[0])
    for c in range(field.shape[1]):
        if with_densities:
            draw_log_density(problem.densities, work.moments, c, work.affine, by_row, terms, rng)
        else:
            for i in range(len(by_row)):
                by_row[i] = 0.0
        log_likelihood(episodes.table, episodes.bounds, work.state.theta[c], terms)
        for e in range(len(episodes.row)):
            by_row[episodes.row[e]] += terms[e]
        for i in range(len(by_row)):
            field[i, c] = -math.inf if math.isnan(by_row[i]) else by_row[i]
    n_components = swendsen_wang(problem.graph, work.labels, field, work.places, work.sums, rng)
    gibbs_pass(problem.graph, work.labels, field, work.sums[0], rng)
    return n_components


@inner
def _covariate_evidence(problem: Problem, work: Workspace) -> float:
    if not len(problem.densities.points):
        return 0.0
    gather_moments(problem.densities, work.labels, work.moments, work.affine[0])
    return log_evidence(problem.densities, work.moments)


@inner
def _move_region(problem: Problem, work: Workspace, kind: int, rng: np.random.Generator) -> None:
    """Recolour a region, and let every parameter follow its Laplace approximation.

    The stand-ins must be those of the current labels. They are left spoilt.
    """
    labels, state, new, by_colour = work.labels, work.state, work.proposed, work.by_colour
    q, anchor = len(state.theta), int(rng.random() * len(labels))
    own = int(labels[anchor])
    other = (own + 1 + int(rng.random() * (q - 1))) % q
    change = -_covariate_evidence(problem, work)
    for c in range(q + 2):
        change -= state.remainder[c]
    for i in range(len(labels)):
        work.previous[i] = labels[i]
    if kind == COMPONENT:
        change += recolour_component(problem.graph, labels, anchor, other, work.places, rng)
    elif kind == SPLIT:
        rival = int(rng.random() * len(labels))
        other = other if labels[rival] == own else int(labels[rival])
        named, (graph, points) = (anchor, rival, own, other), (problem.graph, problem.points)
        change += split_or_merge(
            graph, points, problem.tallies, labels, named, q, work.places, work.cut, rng
        )
    else:
        change += exchange_half(
            problem.graph, problem.points, labels, anchor, other, work.places, rng
        )
    change += _covariate_evidence(problem, work)
    sort_by_cluster(problem.episodes, labels, by_colour.table, by_colour.bounds, work.places)
    fit_stand_in(by_colour, work.anchors, own)
    fit_stand_in(by_colour, work.anchors, other)
    set_scaled(new.storage, 1.0, state.storage)
    integrate(problem.prior, by_colour, new)
    if rng.random() < chance_of(change + place_all(problem.prior, by_colour, new)):
        set_scaled(state.storage, 1.0, new.storage)
        return
    for i in range(len(labels)):
        labels[i] = work.previous[i]


@inner
def _advance(
    problem: Problem,
    work: Workspace,
    restart: bool,
    gain: float,
    draws: Floats,
    labels: np.ndarray,
    rng: np.random.Generator,
) -> None:
    state, by_colour, anchors = work.state, work.by_colour, work.anchors
    q, size = state.theta.shape
    for row in range(len(draws)):
        draw, fresh = draws[row], restart and row == 0
        local = q > 1 and not fresh and rng.random() < work.chances[LOCAL]
        draw[N_COMPONENTS] = _move_labels(problem, work, rng) if local else 1
        if q > 1 or work.stale[0]:
            work.stale[0] = False
            sort_by_cluster(
                problem.episodes, work.labels, by_colour.table, by_colour.bounds, work.places
            )
            for c in range(q):
                fit_stand_in(by_colour, anchors, c)
        if fresh:
            integrate(problem.prior, by_colour, state)
            for c in range(q + 1):
                set_scaled(state.noise[c], 0.0, anchors.mean)
            if not math.isfinite(place_all(problem.prior, by_colour, state)):
                for k in range(len(state.log_tau), len(state.storage)):
                    state.storage[k] = 0.0
        # If rounding defeats a stand-in, stay. Moves to such a state are rejected likewise.
        draw[ACCEPTANCE] = 0.0
        placed = standardise(problem.prior, by_colour, state)
        if placed:
            draw[ACCEPTANCE] = move_parameters(
                problem.prior, by_colour, anchors, state, work.proposed, gain, rng
            )
        if q > 1 and placed and not fresh:
            turn, kind = rng.random(), COMPONENT
            while kind <= SPLIT and turn >= work.chances[kind]:
                turn, kind = turn - work.chances[kind], kind + 1
            if kind <= SPLIT:
                _move_region(problem, work, kind, rng)
                sort_by_cluster(
                    problem.episodes, work.labels, by_colour.table, by_colour.bounds, work.places
                )

        first = N_STATISTICS + len(state.log_tau)
        set_scaled(draw[N_STATISTICS:first], 1.0, state.log_tau)
        set_scaled(draw[first : first + size], 1.0, state.values[q])
        draw[LOG_LIKELIHOOD] = 0.0
        for c in range(q):
            set_scaled(draw[first + (c + 1) * size :][:size], 1.0, state.theta[c])
            draw[LOG_LIKELIHOOD] += log_likelihood(
                by_colour.table, by_colour.bounds[c], state.theta[c], by_colour.buffers[0]
            )
        for i in range(len(work.labels)):
            labels[row, i] = work.labels[i]
        if gain > 0 and (q > 1 or fresh or rng.random() < _REFIT_CHANCE):
            work.stale[0], pace = True, gain if q > 1 else min(gain / _REFIT_CHANCE, 1.0)
            for c in range(q):
                set_scaled(anchors.starts[c], 1.0, state.theta[c])
            for k in range(size):
                anchors.mean[k] += pace * (state.values[q, k] - anchors.mean[k])
                variance = 1 / anchors.precision[k]
                if q > 1:
                    variance += gain * (state.spread[k] ** 2 + 0.01 - variance)
                anchors.precision[k] = 1 / variance


@entry
def advance(
    problem: Problem,
    work: Workspace,
    restart: bool,
    gain: float,
    draws: Floats,
    labels: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Fill each row of `draws` and `labels` with the next draw.

    A row of `draws` holds the statistics, each log tau, the centre and each colour's
    parameters. `restart` first puts the parameters at their mode, given the labels. A
    positive `gain` adapts the anchors, and so is for warm-up only.
    """
    _advance(problem, work, restart, gain, draws, labels, rng)
