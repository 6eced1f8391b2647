"""The two samplers of the bond model: the exact local one, and the published one."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesmix.coxpotts.kernels import bond_laplace as laplace
from bayesmix.coxpotts.kernels.bond_laplace import Component
from bayesmix.coxpotts.kernels.bond_prior import FusedPrior
from bayesmix.coxpotts.kernels.bond_rows import Bonds, Search, move_rows
from bayesmix.coxpotts.kernels.hazards import Bounds
from bayesmix.kernels.compiling import entry, inner
from bayesmix.kernels.potts import Graph, join, signed
from bayesmix.kernels.vectors import Floats, Positions, set_scaled

N_STATISTICS = 5
LOG_LIKELIHOOD, ACCEPTANCE, PARAMETER_ACCEPTANCE, CHANGED, FAILED_SEARCHES = range(N_STATISTICS)
_LOCAL_PROPOSALS = 8


class Problem(NamedTuple):
    """What all chains share."""

    graph: Graph
    mirror: Bounds
    """The position of each edge's reverse."""
    colours: int
    prior: FusedPrior


class Workspace(NamedTuple):
    """One chain's state and scratch space."""

    state: Bonds
    proposed: Bonds
    part: Component
    search: Search
    colour: Bounds
    changed: NDArray[np.bool_]


@inner
def _name_components(graph: Graph, bonds: Bonds, labels: Positions) -> None:
    """Label each row with its component's first, and link the rows of each in order."""
    for row in range(len(labels)):
        labels[row], bonds.following[row] = row, -1
        for edge in range(graph.start[row], graph.start[row + 1]):
            other = signed(graph.neighbour[edge])
            if other > row:
                break
            if bonds.bonded[edge] and labels[other] != labels[row]:
                join(labels, row, other)
    for row in range(len(labels)):
        labels[row] = labels[labels[row]]
    for row in range(len(labels) - 1, -1, -1):
        if labels[row] != row:
            bonds.following[row], bonds.following[labels[row]] = bonds.following[labels[row]], row


@inner
def _rename(graph: Graph, state: Bonds, spare: Bonds) -> None:
    """Name the components by their first rows, and move their parameters to match."""
    _name_components(graph, state, spare.labels)
    for row in range(len(state.labels)):
        if spare.labels[row] == row:
            set_scaled(spare.theta[row], 1.0, state.theta[state.labels[row]])
    for row in range(len(state.labels)):
        state.labels[row] = spare.labels[row]
        if spare.labels[row] == row:
            set_scaled(state.theta[row], 1.0, spare.theta[row])


@inner
def _propose_bonds(
    problem: Problem, work: Workspace, whole: bool, rng: np.random.Generator
) -> None:
    """Recolour; then redraw, under the prior, all bonds or those of a random neighbourhood."""
    graph, labels, bonded = problem.graph, work.state.labels, work.proposed.bonded
    for row in range(len(labels)):
        first = labels[row] == row
        work.colour[row] = (
            int(rng.random() * problem.colours) if first else work.colour[labels[row]]
        )
        work.changed[row] = whole
    for edge in range(len(bonded)):
        bonded[edge] = work.state.bonded[edge]
    centre, share = int(rng.random() * len(labels)), rng.random()
    work.changed[centre] = True
    for edge in range(graph.start[centre], graph.start[centre + 1]):
        work.changed[graph.neighbour[edge]] |= rng.random() < share
    for row in range(len(labels)):
        if work.changed[row]:
            for edge in range(graph.start[row], graph.start[row + 1]):
                alike = work.colour[graph.neighbour[edge]] == work.colour[row]
                bond = alike and rng.random() < graph.bond_chance[edge]
                bonded[edge] = bonded[problem.mirror[edge]] = bond
            work.changed[row] = False
    _name_components(graph, work.proposed, work.proposed.labels)


@inner
def _move_bonds(
    problem: Problem, work: Workspace, published: bool, figures: Floats, rng: np.random.Generator
) -> bool:
    """Propose bonds, and test them on the components that change. Say if they are accepted."""
    _propose_bonds(problem, work, published, rng)
    state, proposed, part, prior = work.state, work.proposed, work.part, problem.prior
    differs, log_ratio = False, 0.0
    for row in range(len(state.labels)):
        if state.labels[row] != proposed.labels[row]:
            work.changed[state.labels[row]] = work.changed[proposed.labels[row]] = differs = True
    for sign in (-1, 1):
        side = proposed if sign > 0 else state
        for row in range(len(state.labels)):
            if not (work.changed[row] and side.labels[row] == row):
                continue
            laplace.gather(part, row, side.following, True)
            evidence, converged = laplace.approximate(part, prior)
            figures[FAILED_SEARCHES] += not converged
            if not published:
                if sign > 0:
                    laplace.propose(part, side.theta[row], rng)
                evidence = laplace.log_weight(part, prior, side.theta[row])
            log_ratio += sign * evidence
    if not math.log(rng.random()) < log_ratio:
        return False
    for edge in range(len(state.bonded)):
        state.bonded[edge] = proposed.bonded[edge]
    for row in range(len(state.labels)):
        state.labels[row], state.following[row] = proposed.labels[row], proposed.following[row]
        if work.changed[row]:
            set_scaled(state.theta[row], 1.0, proposed.theta[row])
    figures[CHANGED] = max(figures[CHANGED], 1.0 * differs)
    return True


@inner
def _move_parameters(
    prior: FusedPrior, work: Workspace, exact: bool, figures: Floats, rng: np.random.Generator
) -> None:
    """Redraw each component's parameters; if `exact`, subject to a Metropolis-Hastings test."""
    state, part, candidate = work.state, work.part, work.proposed.theta[0]
    accepted = count = 0
    for row in range(len(state.labels)):
        if state.labels[row] != row:
            continue
        theta, accept = state.theta[row], True
        laplace.gather(part, row, state.following, True)
        figures[FAILED_SEARCHES] += not laplace.approximate(part, prior)[1]
        if exact:
            laplace.propose(part, candidate, rng)
            gain = laplace.log_weight(part, prior, candidate)
            accept = math.log(rng.random()) < gain - laplace.log_weight(part, prior, theta)
            if accept:
                set_scaled(theta, 1.0, candidate)
        else:
            laplace.draw_published(part, prior, theta, rng)
        accepted, count = accepted + accept, count + 1
        laplace.gather(part, row, state.following, False)
        figures[LOG_LIKELIHOOD] += laplace.log_data(part, theta)
    figures[PARAMETER_ACCEPTANCE] = accepted / count


@entry
def start(problem: Problem, work: Workspace, evidences: Floats) -> None:
    """Find the components of the bonds, their modes and, at their first rows, log evidences."""
    state = work.state
    _name_components(problem.graph, state, state.labels)
    for row in range(len(state.labels)):
        if state.labels[row] == row:
            laplace.gather(work.part, row, state.following, True)
            evidences[row] = laplace.approximate(work.part, problem.prior)[0]
            set_scaled(state.theta[row], 1.0, work.part.mode)


@entry
def iterate(
    problem: Problem, work: Workspace, published: bool, figures: Floats, rng: np.random.Generator
) -> None:
    """Make one draw, and add its statistics to `figures`."""
    graph, mirror, colours, prior = problem.graph, problem.mirror, problem.colours, problem.prior
    if not published:
        moved = move_rows(graph, mirror, colours, prior, work.part, work.state, work.search, rng)
        figures[CHANGED] = moved
        _rename(graph, work.state, work.proposed)
    proposals = 1 if published else _LOCAL_PROPOSALS
    accepted = 0
    for _ in range(proposals):
        accepted += _move_bonds(problem, work, published, figures, rng)
    figures[ACCEPTANCE] = accepted / proposals
    _move_parameters(prior, work, not published, figures, rng)
